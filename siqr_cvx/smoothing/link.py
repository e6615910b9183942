"""The fitted link: a function of the index that is defined everywhere."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from siqr_cvx.data.dataset import Data
from siqr_cvx.smoothing.local import Lines, LocalLinearStep
from siqr_cvx.smoothing.settings import Smoothing
from siqr_cvx.support.types import Array, ArrayLike

MAX_GAP = 3.0  # in Gaussian bandwidths; half of it lies within every kernel's reach


@dataclass(frozen=True)
class Link:
    """The link g. Call it for values, and `derivative` for the local slopes.

    With every row as an anchor and no shape, g(u) is the local linear fit at u itself. Otherwise,
    and across gaps in the data of over three Gaussian bandwidths, it joins the anchors by straight
    lines, so that no window is empty. Beyond the outer anchors it follows their local lines.

    Parameters
    ----------
    lines
        The local lines at the anchors.
    offset
        The lines were fitted on ``u - offset``.
    refits
        Whether to fit a new line at each u, and not to join the anchors.
    n_neighbors
        For those new lines, as in `steps.LocalLinearStep`.
    """

    lines: Lines
    offset: float = 0.0  # the index that the lines were fitted on is u - offset
    refits: bool = False
    n_neighbors: int = 0

    @property
    def anchors(self) -> Array:
        """The values of the index at which local lines were fitted."""
        return self.lines.anchors + self.offset

    def __call__(self, u: Any) -> Array:
        return self._evaluate(u)[0]

    def derivative(self, u: ArrayLike) -> Array:
        """Return the slope of the local line at `u`.

        Returns
        -------
        array
            In the shape of `u`.
        """
        return self._evaluate(u)[1]

    def _evaluate(self, u: Any) -> tuple[Array, Array]:
        u, lines = np.asarray(u, dtype=float), self.lines
        if not np.isfinite(u).all():
            raise ValueError("The index contains NaN or infinity.")
        at, anchors, widths = u.ravel() - self.offset, lines.anchors, lines.windows.widths
        values, slopes = lines.at(at)
        if self.refits and len(anchors) > 1:
            right = np.searchsorted(anchors, at).clip(1, len(anchors) - 1)
            low, high = anchors[right - 1], anchors[right]
            width = np.minimum(widths[right - 1], widths[right])
            is_between = np.minimum(at - low, high - at) > 1e-9 * width
            new = np.flatnonzero(is_between & (high - low <= MAX_GAP * width))
            if len(new):
                centres, first, inverse = np.unique(at[new], return_index=True, return_inverse=True)
                fitted = self._refit(centres, (values[new[first]], slopes[new[first]]))
                values[new], slopes[new] = fitted[0][inverse], fitted[1][inverse]
        return values.reshape(u.shape)[()], slopes.reshape(u.shape)[()]

    def _refit(self, centres: Array, start: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        lines = self.lines
        windows = lines.windows_at(centres, self.n_neighbors)
        return LocalLinearStep(lines.y, lines.tau).fit(windows, lines.y, start)


def fit_link(
    index: Array,
    data: Data,
    tau: float,
    smoothing: Smoothing,
    n_anchors: int | None,
    offset: float = 0.0,
    coef: Array | None = None,
    **options: Any,
) -> Link:
    """Fit the link on the index of `coef`, less its `offset`. `options` go to `LocalLinearStep`."""
    options |= {
        "n_anchors": n_anchors,
        "n_neighbors": smoothing.n_neighbors,
        "kernel": smoothing.kernel,
    }
    bandwidth = smoothing.bandwidth(index, data.weights, coef)
    lines = LocalLinearStep(data.y, tau, bandwidth, data.weights, **options).solve(index)
    return Link(lines, offset, n_anchors is None, smoothing.n_neighbors)
