"""What the variants of the single-index model share: several taus, another loss, censoring."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from siqr_cvx.base.alpha import fit_penalized
from siqr_cvx.base.alternation import Run
from siqr_cvx.base.contract import Fit
from siqr_cvx.data.dataset import Data
from siqr_cvx.models.single_index.algorithm import SingleIndexModel
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing.link import Link
from siqr_cvx.support.types import Array, ArrayLike, Design

N_ANCHORS = 40  # by default; some variants write out every pair of a row and an anchor


@dataclass(frozen=True)
class Links:
    """The link of a variant or, with several taus, that of each. Call it for values.

    It is no `Link`, whose bands refit plain local lines of one quantile to the response.
    """

    links: Sequence[Link]

    def __call__(self, u: ArrayLike) -> Array:
        """Return the values at an index: rows by taus, if there are several.

        Each tau may have its own column of `u`. Each row is sorted by tau, so that no quantiles
        cross (Chernozhukov, Fernandez-Val and Galichon, 2010).
        """
        return self._evaluate(u)[0]

    def derivative(self, u: ArrayLike) -> Array:
        """Return the slopes at an index, in the shape of the values."""
        return self._evaluate(u)[1]

    def _evaluate(self, u: ArrayLike) -> tuple[Array, Array]:
        if len(self.links) == 1:
            return self.links[0](u), self.links[0].derivative(u)
        index = np.atleast_1d(np.asarray(u, float))
        columns = (
            index.T if index.shape[1:] == (len(self.links),) else [index.ravel()] * len(self.links)
        )
        pairs = list(zip(self.links, columns, strict=True))
        values = np.column_stack([link(column) for link, column in pairs])
        slopes = np.column_stack([link.derivative(column) for link, column in pairs])
        ranks = np.argsort(np.argsort([link.lines.tau for link in self.links]))
        order = np.argsort(values, axis=1)[:, ranks]
        return np.take_along_axis(values, order, 1), np.take_along_axis(slopes, order, 1)


@dataclass
class Variant(SingleIndexModel):
    """The same alternation on other local lines. A fit's `state` holds its `Links`."""

    def anchor_count(self) -> int | None:
        if self.n_anchors == "auto" and self.link is None:
            return min(N_ANCHORS, len(self.data.y) - 1)
        return super().anchor_count()

    def links(self, coef: Array, lines: Any) -> Links:
        """Return the links that join the local lines on the index of `coef`."""
        return Links([Link(lines, self.offset(coef))])

    def _is_as_published(self, lines: Any) -> bool:
        return False

    def _as_fit(self, run: Run, strength: Strength) -> Fit:
        state, df = run.state, self.degrees_of_freedom(run.state, strength)
        links = self.links(state.coef, state.fitted)
        link = None if np.ndim(self.tau) else links
        return Fit(state.coef, state.loss, df, strength, link=link, run=run, state=links)

    def predict(self, fit: Fit, X: Design) -> Array:
        quantiles = fit.state(X @ fit.coef)
        return np.c_[quantiles] if np.ndim(self.tau) else quantiles

    def refitter(self, fit: Fit) -> Callable[[Data], Fit]:
        whole = replace(self, start=fit.coef, refines_start=True, verbose=0)

        def refit(data: Data) -> Fit:
            model = whole.bind(data)
            if not fit.strength.alpha and model.why_unidentified:
                raise ValueError(model.why_unidentified)
            return fit_penalized(model, fit.strength.alpha)[0]

        return refit
