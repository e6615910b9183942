"""Fit an estimator at many taus, each from its neighbour where that only saves time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from sklearn import config_context, get_config
from sklearn.base import clone

from siqr_cvx.base.fitted import OneModel
from siqr_cvx.inference.multi import final_step
from siqr_cvx.support.ledger import recording
from siqr_cvx.support.parallel import parallel_map
from siqr_cvx.support.types import Table
from siqr_cvx.support.warning import held_warnings

MAX_RUN = 25  # taus that one worker takes in a row; fixed, so that workers do not matter
NEAR = 0.06  # a fit at a tau further off saves too little

Arguments = tuple[Table, Any, dict[str, Any]]  # of `fit`: X, y and the keywords


class FitAtTau(NamedTuple):
    """A fit with its warnings and its solves, which a worker could not show the caller."""

    model: Any
    warnings: list[tuple[type[Warning], str]]
    solves: list[tuple[str, str, float, int]]


def fit_each_tau(
    estimator: Any, taus: list[float], arguments: Arguments, n_jobs: int | None
) -> list[FitAtTau]:
    """Return a fitted copy of the estimator for each of the different `taus`, in their order."""
    shares_work = isinstance(estimator, OneModel) and estimator.has_neighbours
    ordered, longest = sorted(taus), MAX_RUN if shares_work else 1
    runs = [ordered[:1]]
    for tau in ordered[1:]:
        if len(runs[-1]) == longest or tau - runs[-1][-1] > NEAR:
            runs.append([])
        runs[-1].append(tau)
    fit_run = partial(_fit_run, get_config(), estimator, arguments)
    fits = [fit for run in parallel_map(fit_run, runs, n_jobs, "quantiles") for fit in run]
    return [fits[ordered.index(tau)] for tau in taus]


def _fit_run(
    config: dict[str, Any], estimator: Any, arguments: Arguments, taus: list[float]
) -> list[FitAtTau]:
    X, y, keywords = arguments

    def fit_afresh(tau: float) -> Any:
        model = clone(estimator)
        final_step(model).set_params(tau=tau)
        model.fit(X, y, **keywords)
        return model

    with config_context(**config):
        first = _watched(partial(fit_afresh, taus[0]))
        # A warning about the rows holds at every tau, and only reading them gives it.
        is_shared = len(taus) > 1 and not first.warnings
        others = first.model.neighbours(taus[1:]) if is_shared else iter(())

        def fit_next(tau: float) -> Any:
            return next(others, None) or fit_afresh(tau)

        return [first, *(_watched(partial(fit_next, tau)) for tau in taus[1:])]


def _watched(fit: Callable[[], Any]) -> FitAtTau:
    with held_warnings() as held, recording(alone=True) as ledger:
        model = fit()
    return FitAtTau(model, [(type(warning), str(warning)) for warning in held], ledger.entries())
