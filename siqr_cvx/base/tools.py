"""What every fitted estimator can show of itself: a summary, a plot, and its problem."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Unpack

import cvxpy as cp
import pandas as pd

from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.base.transaction import Certified
from siqr_cvx.data.dataset import Data
from siqr_cvx.inference.options import SummaryOptions
from siqr_cvx.inference.summarizer import Summarizer
from siqr_cvx.inference.summary import Summary
from siqr_cvx.plotting.band import PlotOptions
from siqr_cvx.plotting.link import plot_fit
from siqr_cvx.problem.prices import shadow_prices
from siqr_cvx.support.sealing import as_fitted
from siqr_cvx.support.types import Axes


class SharedTools(Certified):
    """The part of an estimator that hands its `model_` and `solution_` to the shared tools."""

    summarizer: ClassVar[type[Summarizer]] = Summarizer  # a family's formulas and facts
    _plot: ClassVar[Callable[..., Axes]] = plot_fit  # a family's own picture
    data_: Data
    model_: Model

    if TYPE_CHECKING:

        @property
        def solution_(self) -> Fit: ...

    def summary(
        self, se: str | None = "auto", level: float = 0.95, **options: Unpack[SummaryOptions]
    ) -> Summary:
        """Return the estimates with standard errors and intervals, and facts about the fit.

        Parameters
        ----------
        se : "auto", "asymptotic", "bootstrap", "cluster", "hac", "split" or None
            "asymptotic" is the model's formula, if it has one. "auto" is that formula, or else
            the bootstrap; for a sliced fit, whose refits are slow, it is no errors. "cluster"
            and "hac" allow for `clusters`, or for `lags` of serial dependence: by the formula, or
            without one by a bootstrap of clusters or of blocks. "split" holds after a penalty
            has selected the columns: it selects on half the rows, and estimates on the others.
        level : float
            Of the intervals.
        n_boot, scheme, clusters, block_length, subsample, random_state, n_jobs
            For the bootstrap, as in `inference.bootstrap`.
        lags : int, optional
            For "hac": how many periods apart rows may still depend on each other.
        n_splits : int, optional
            For "split": 9 by default.
        interval : {"percentile", "normal"}, optional
            The bootstrap's: its quantiles, or a multiple of its standard errors. By default,
            percentiles for index and transformation models and for your own, else normal.

        Returns
        -------
        Summary
            With `table`, `cov`, `facts` and `notes`; after a bootstrap, also `replicates`.
        """
        return self.summarizer(as_fitted(self), level, options).summary(se)

    def plot(self, ax: Axes | None = None, **options: Unpack[PlotOptions]) -> Axes:
        """Plot the data and the fit against the index, or against the only column.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; a new figure by default.
        band : {"pointwise", "simultaneous", "both"}, optional
            Add a bootstrap confidence band for the fitted quantile.
        level : float
            The probability with which the band should cover; 0.95 by default.
        replicates : Bootstrap, optional
            For a link of local lines: an earlier ``inference.bootstrap(model)`` to use.
        **options
            The keywords of `inference.bootstrap`, such as `n_boot` and `random_state`.
        """
        return self._plot(ax, **options)

    def problem(self) -> cp.Problem:
        """Return the convex problem that the fit solves, to read, to add to, or to solve yourself.

        For a convex model it is the whole problem, whose value is `objective_`. For any other, it
        is the last step, stated at the solution.

        Returns
        -------
        cvxpy.Problem
            A fresh one, in the units of the data. Its ``var_dict`` has "coef" and, where the model
            has one, "intercept".
        """
        fit = self.solution_
        return self.model_.bind(self.data_).problem(fit)

    def shadow_prices(self) -> pd.DataFrame:
        """Return what each of your constraints costs. This solves `problem` at full size.

        Returns
        -------
        DataFrame
            A row per scalar constraint, with its `slack`, and its `price`: the fall in the objective
            per unit by which it is relaxed, or by which an equality's right side is raised.
        """
        return shadow_prices(self.problem(), self.model_.solver)
