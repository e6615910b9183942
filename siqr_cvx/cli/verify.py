"""``siqr verify``: judge given coefficients against the exact solution."""

from argparse import Namespace
from typing import Any

from siqr_cvx.cli.answers import Record, read_answers, read_iterates
from siqr_cvx.cli.dataset import Dataset, load
from siqr_cvx.cli.formula import without_point
from siqr_cvx.cli.messages import as_options
from siqr_cvx.cli.models import adapt, build_estimator, read_taus
from siqr_cvx.cli.output import to_json
from siqr_cvx.cli.results import PER_DEVIATION
from siqr_cvx.support.checks import check_level
from siqr_cvx.tables.names import find_name
from siqr_cvx.verification import verify

NOT_VERIFIED = 1


def run(args: Namespace) -> int:
    """Print a report for each tau. The status is 0 only if all pass."""
    estimator, answers = build_estimator(args), _answers(args)
    data = load(args, estimator)
    options: dict[str, Any] = dict(data.keywords)
    options |= {} if args.rtol is None else {"rtol": args.rtol}
    if args.history:
        options["history"] = [_coef(each, data) for each in read_iterates(args.history)]
    reports = {}
    for tau, answer in answers.items():
        intercept = answer.get("intercept") if args.intercept is None else args.intercept
        problem = adapt(estimator, data, args).set_params(tau=tau)
        report = verify(problem, data.X, None, _coef(answer, data), intercept, **options)
        report.hints[:] = map(as_options, report.hints)
        report.notes[:] = [*map(as_options, report.notes), *[PER_DEVIATION] * args.standardize]
        reports[tau] = report
    if args.json:
        print(to_json([{"tau": tau} | report.to_dict() for tau, report in reports.items()]), end="")
    else:
        print(*reports.values(), sep="\n\n\n")
    return 0 if all(reports.values()) else NOT_VERIFIED


def _answers(args: Namespace) -> dict[float, Record]:
    if not args.history:
        return _by_tau(read_answers(args.coef), args)
    if args.model == "linear":
        raise ValueError("--history is for the single-index and sliced models. Pass --coef.")
    if len(taus := read_taus(args)) > 1:
        raise ValueError(f"--history goes with one tau; got {len(taus)}.")
    return {taus[0]: {"coef": None}}


def _by_tau(answers: list[Record], args: Namespace) -> dict[float, Record]:
    """Pair each tau with its answer. Without --tau, a file's own taus are used."""
    for answer in answers:
        if answer.get("standardized", args.standardize) != args.standardize:
            raise ValueError(
                f"The coefficients were fitted with{'out' * args.standardize} --standardize: "
                "verify them the same way."
            )
    stated = {check_level(a["tau"]): a for a in answers if a.get("tau") is not None}
    taus = read_taus(args) if args.tau or not stated else list(stated)
    if len(taus) > 1 and args.intercept is not None:
        raise ValueError("--intercept goes with one tau.")
    if len(taus) == len(answers) == 1:
        return {taus[0]: answers[0]}
    if absent := [tau for tau in taus if tau not in stated]:
        raise ValueError(
            f"--coef has no coefficients marked as those for tau {absent[0]:g}. Verify one tau at "
            "a time, or pass a file such as siqr fit --output writes."
        )
    return {tau: stated[tau] for tau in taus}


def _coef(answer: Record, data: Dataset) -> Any:
    """Return the coefficients, with any names spelt as the model spells them."""
    coef, names = answer.get("directions", answer["coef"]), data.rows.names
    if not isinstance(coef, dict):
        return coef
    return {
        find_name(without_point(name, names), names) or name: number
        for name, number in coef.items()
    }
