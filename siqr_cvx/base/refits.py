"""The refits of a backtest: which rows each may see, and its forecasts from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from siqr_cvx.base.multi_quantile import MultiQuantile
from siqr_cvx.base.neighbours import is_built_in, predict_each
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.training import AlreadyRead
from siqr_cvx.inference.multi import final_step
from siqr_cvx.support.checks import check_taus
from siqr_cvx.support.parallel import single_blas_thread
from siqr_cvx.support.types import Array
from siqr_cvx.support.warning import held_warnings


class Origin(NamedTuple):
    """One refit: it sees the rows from `first` up to `end`, and forecasts `ahead`."""

    first: int
    end: int
    ahead: range


@dataclass(frozen=True)
class Refits:
    """A model and all the rows.

    `lag` is the longest in its formula. `predict` `needs_past` rows for lags and trends, and to
    give NaN for a row that is incomplete.
    `whole` holds the rows, already read, if each window's design is just a part of theirs.
    A formula `is_doubtful` if a fit warns, as of ``x - x.mean()``: a row's value might then depend
    on later rows, so each forecast is made without them.
    """

    model: Any
    X: Any
    y: Any
    keywords: Mapping[str, Any]
    lag: int = 0
    needs_past: bool = False
    is_doubtful: bool = False
    whole: AlreadyRead | None = None

    def fit(self, origin: Origin) -> Any:
        """Return a copy of the model that has read and fitted one window by itself."""
        X, y, keywords = self._rows(origin)
        return clone(self.model).fit(X, y, **keywords)

    def window(self, origin: Origin) -> Data:
        """Return the rows of `whole` that a fit of one window would have."""
        assert self.whole is not None
        rows = self.whole.data.rows
        is_inside = (rows >= origin.first + self.lag) & (rows < origin.end)
        part = self.whole.data.take(np.flatnonzero(is_inside))
        count, forgotten = len(part.y), dict.fromkeys(("labels", "variables", "groupings"))
        counts = {"n_given": count, "n_dropped": 0, "n_used_up": 0}
        return replace(part, rows=np.arange(count), **counts, **forgotten)  # type: ignore[arg-type]

    def run(self, origins: list[Origin]) -> tuple[Array, list[Warning]]:
        """Return the forecasts of consecutive refits, each started from the last, and any warnings."""
        parts, found, fits = self._parts(), [], None
        with held_warnings() as held, single_blas_thread():
            for origin in origins:
                try:
                    if self.whole is None:
                        found.append(self._from_rows(parts, origin))
                    else:
                        forecasts, fits = self._from_design(parts, origin, fits)
                        found.append(forecasts)
                except ValueError as error:
                    error.add_note(f"In the refit on the rows {origin.first} to {origin.end - 1}.")
                    raise
        return np.vstack(found), list(held)

    def _parts(self) -> list[Any]:
        """Return the estimators to refit: the model, or a `MultiQuantile`'s own at each tau."""
        model = self.model
        parts = [clone(model)]
        if type(model) is MultiQuantile and is_built_in(model.estimator, "design_matrix"):
            taus = check_taus(model.taus).tolist()
            parts = [clone(model.estimator).set_params(tau=tau) for tau in taus]
        for part in map(final_step, parts):
            if "warm_start" in part.get_params(deep=False) and is_built_in(part, "fit"):
                part.set_params(warm_start=True)
        return parts

    def _shares_reading(self, estimator: Any) -> bool:
        has_formula = is_built_in(estimator, "fit") and bool(estimator.formula)
        return has_formula and set(self.keywords) <= {"sample_weight"}

    def _rows(self, origin: Origin) -> tuple[Any, Any, dict[str, Any]]:
        def cut(values: Any) -> Any:
            is_by_row = np.shape(values)[:1] == np.shape(self.X)[:1]
            return _safe_indexing(values, slice(origin.first, origin.end)) if is_by_row else values

        return cut(self.X), cut(self.y), {name: cut(v) for name, v in self.keywords.items()}

    def _from_rows(self, parts: list[Any], origin: Origin) -> Array:
        X, y, keywords = self._rows(origin)
        if len(parts) > 1 and self._shares_reading(parts[0]):
            X, y, keywords = AlreadyRead.by(clone(parts[0]), X, y, **keywords), None, {}
        for part in parts:
            part.fit(X, y, **keywords)
        first = origin.first if self.needs_past else origin.ahead.start
        stops = [row + 1 for row in origin.ahead] if self.is_doubtful else [origin.ahead.stop]
        found = [predict_each(parts, _safe_indexing(self.X, slice(first, stop))) for stop in stops]
        return np.vstack([rows[-(len(origin.ahead) // len(stops)) :] for rows in found])

    def _from_design(
        self, parts: list[Any], origin: Origin, fits: list[Any] | None
    ) -> tuple[Array, list[Any] | None]:
        """Return the forecasts; for plain linear fits, also the `Fit`s to start the next from."""
        assert self.whole is not None
        data, whole, first = self.window(origin), self.whole.data, parts[0]
        is_ahead = (whole.rows >= origin.ahead.start) & (whole.rows < origin.ahead.stop)
        design = whole.X[is_ahead]
        if fits is not None:
            data = replace(data, has_intercept=first.data_.has_intercept)
        if fits is not None and data.why_unidentified() is None:
            model = first.model_.bind(data)
            fits = model.solve_each([part.tau for part in parts], fits)
            columns = [model.predict(fit, design) for fit in fits]
        else:
            for part in parts:
                part.fit(self.whole._replace(data=data))
            columns = [part.predict_design(design) for part in parts]
            fits = [part.solution_ for part in parts] if _is_plain(first) else None
        quantiles = np.column_stack(columns)
        forecasts = np.full((len(origin.ahead), quantiles.shape[1]), np.nan)
        forecasts[whole.rows[is_ahead] - origin.ahead.start] = quantiles
        return forecasts, fits


def _is_plain(fitted: Any) -> bool:
    """Return whether a fit has neighbours, and so a model with `solve_each`."""
    is_default = fitted.has_neighbours and fitted.presolve and fitted.solver is None
    return is_default and next(fitted.neighbours([fitted.tau]), None) is not None
