"""Run somebody's fitting function over many problems, and tabulate the verdicts."""

import html
import inspect
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from siqr_cvx.data.scaling import unit
from siqr_cvx.models.linear.estimator import LinearQuantileRegressor
from siqr_cvx.models.single_index.estimator import SingleIndexQuantileRegressor
from siqr_cvx.models.single_index.probes import probes
from siqr_cvx.support.checks import check_positive
from siqr_cvx.support.parallel import progress
from siqr_cvx.support.types import Estimator, Seed
from siqr_cvx.verification.answer import AnswerError, as_numbers
from siqr_cvx.verification.cases import Case, battery
from siqr_cvx.verification.judge import verify
from siqr_cvx.verification.report import Report

COLUMNS = ["rows", "columns", "tau", "verdict", "gap", "violation", "warned", "remark"]


@dataclass(frozen=True, repr=False)
class Audit:
    """The verdicts on one function. It is true if all are "ok", so that pytest can assert it.

    Attributes
    ----------
    table : DataFrame
        One row per problem. The verdict is "ok", "wrong", "error" (the function raised one, or
        returned unusable numbers) or "skipped" (the estimator refuses these data).
    reports : dict
        The `Report` of each problem that was judged.
    conclusion : str
        For a single index: one sentence on what the function computes.
    """

    table: pd.DataFrame
    reports: dict[str, Report]
    conclusion: str = ""

    @property
    def ok(self) -> bool:
        """Whether something was judged, and nothing was wrong or an error."""
        return bool(self.reports) and bool(self.table["verdict"].isin(["ok", "skipped"]).all())

    def __bool__(self) -> bool:
        return self.ok

    def assert_ok(self) -> None:
        """Raise an `AssertionError` that shows the table, unless the audit is `ok`."""
        if not self.ok:
            raise AssertionError(repr(self))

    def __repr__(self) -> str:
        formats = {"gap": "{:.1e}".format, "violation": "{:.2g}".format}
        table = self.table.drop(columns="remark").to_string(formatters=formats, na_rep="")
        remarks = [f"{name}: {text}" for name, text in self.table["remark"].items() if text]
        passed = int((self.table["verdict"] == "ok").sum())
        remarks += textwrap.wrap(self.conclusion, 88)
        return "\n".join([f"{passed} of {len(self.table)} problems verified", table, *remarks])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def audit(
    fit: Callable[..., Any],
    estimator: Estimator | None = None,
    *,
    cases: Sequence[Case] | None = None,
    rtol: float = 1e-5,
    random_state: Seed = 0,
) -> Audit:
    """Verify ``fit(X, y, tau)`` on a battery of easy and nasty problems.

    Parameters
    ----------
    fit : function
        Returns the coefficients with the intercept first, the slopes alone, a pair of slopes and
        intercept, or an object with `coef_` and `intercept_`. X has no column of ones. A
        single-index function may have a parameter `start`. It then returns a row for each iterate,
        or the result of one step, and every step is judged.
    estimator : estimator, optional
        States the problem that `fit` claims to solve; plain linear regression by default.
        Each case sets its tau.
    cases : list of Case, optional
        By default, ``battery(random_state)``. For a single index, the data and the starts on
        which the known conventions differ most.
    rtol : float
        As for `verify`.
    random_state
        The seed of the default cases.

    Returns
    -------
    Audit
        A row and a `Report` for each case.

    Examples
    --------
    >>> def least_squares(X, y, tau):
    ...     return np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y)[0]
    >>> audit(least_squares, cases=battery()[:2]).table["verdict"].tolist()
    ['wrong', 'wrong']
    """
    if not callable(fit):
        raise ValueError(f"fit must be a function of (X, y, tau); got {fit!r}.")
    check_positive("rtol", rtol)
    estimator = LinearQuantileRegressor() if estimator is None else estimator
    is_index = isinstance(estimator, SingleIndexQuantileRegressor)
    if cases is None:
        cases = probes(estimator, random_state) if is_index else battery(random_state)
    if len({case.name for case in cases}) < len(cases):
        raise ValueError("The names of the cases must differ: they label the table's rows.")
    rows, reports = {}, {}
    for case in progress(cases, "problems", len(cases)):
        row, report = _judge(fit, clone(estimator).set_params(tau=case.tau), case, rtol)
        rows[case.name] = dict(zip(COLUMNS, (*np.shape(case.X), case.tau), strict=False)) | row
        if report is not None:
            reports[case.name] = report
    table = pd.DataFrame(rows.values(), list(rows), COLUMNS)
    return Audit(table, reports, _conclude(list(reports.values())) if is_index else "")


def _conclude(reports: list[Report]) -> str:
    """Return one sentence on what a single-index function computes."""
    if not reports:
        return "The function gave no answer that could be judged."
    has_steps = all(report.steps is not None for report in reports)
    subject = "The function " + ("computes the steps" if has_steps else "ends at stationary points")
    failed = [report for report in reports if not report.ok]
    if not failed:
        shared = [t for t in reports[0].undecided if all(t in each.undecided for each in reports)]
        doubt = f", but its answers pass as well {'; '.join(shared)}" * bool(shared)
        return f"{subject} of the stated alternation{doubt}."
    kinds = defaultdict(list)  # the texts of like conventions, whose numbers may differ
    for report in failed:
        for each in report.conventions:
            settings = [
                (k, v if isinstance(v, str | bool) else "") for k, v in each.changes.items()
            ]
            kinds[frozenset(settings)].append(each.text)
    texts = max(kinds.values(), key=len, default=[])
    if 2 * len(texts) <= len(failed):
        return (
            f"The function fails on {len(failed)} of {len(reports)} problems, and no one known "
            "convention explains that."
        )
    text = max(texts, key=texts.count)
    varies = " (the number varies with the data)" * (len(set(texts)) > 1)
    extent = f", on {len(texts)} of the {len(failed)} problems that it fails" * (
        len(texts) < len(failed)
    )
    return f"The function computes the alternation {text}{varies}{extent}."


def _judge(
    fit: Callable[..., Any], estimator: Any, case: Case, rtol: float
) -> tuple[dict[str, Any], Report | None]:
    start = {"start": case.start.copy()} if case.start is not None and _takes_start(fit) else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, error = fit(case.X.copy(), case.y.copy(), case.tau, **start), None
        except Exception as raised:  # whatever the function raises is a finding
            error = f"{type(raised).__name__}: {raised}"
    row = {"warned": bool(caught)}
    if error is not None:
        return row | {"verdict": "error", "remark": error}, None
    try:
        if start:
            report = _verify_steps(estimator, case, result, rtol)
        else:
            report = verify(estimator, case.X, case.y, *_unpack(result), rtol=rtol)
    except AnswerError as unusable:
        return row | {"verdict": "error", "remark": str(unusable)}, None
    except ValueError as refusal:
        return row | {"verdict": "skipped", "remark": str(refusal)}, None
    found = {"gap": report.gap, "violation": report.violation, "remark": " ".join(report.hints)}
    return row | found | {"verdict": "ok" if report.ok else "wrong"}, report


def _takes_start(fit: Callable[..., Any]) -> bool:
    return "start" in inspect.signature(fit).parameters


def _verify_steps(estimator: Any, case: Case, result: Any, rtol: float) -> Report:
    """Judge the iterates from a case's start. One vector is the next iterate, or else the last."""
    iterates = list(np.atleast_2d(as_numbers("the result", getattr(result, "coef_", result))))
    start = np.asarray(case.start)
    has_start = len(iterates) > 1 and iterates[0].shape == start.shape
    has_start = has_start and np.allclose(unit(iterates[0]), unit(start))
    judge = partial(verify, estimator, case.X, case.y, rtol=rtol)
    report = judge(history=iterates if has_start else [start, *iterates])
    if len(iterates) == 1 and not report.ok and not report.hints:
        final = judge(coef=iterates[0])
        return final if final.ok or final.hints else report
    return report


def _unpack(result: Any) -> tuple[Any, Any]:
    """Return the coefficients and the intercept, if that came separately."""
    if hasattr(result, "coef_"):
        return result.coef_, getattr(result, "intercept_", None)
    if isinstance(result, tuple) and len(result) == 2 and max(map(np.ndim, result)):
        return result if np.ndim(result[0]) else result[::-1]
    return result, None
