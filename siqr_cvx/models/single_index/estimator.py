"""Single-index quantile regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import TransformerMixin

from siqr_cvx.base.alpha import Path
from siqr_cvx.base.contract import Fit
from siqr_cvx.base.estimator import QuantileRegressor
from siqr_cvx.base.folds import Folds
from siqr_cvx.base.tuning import Alpha, Splitter
from siqr_cvx.constraints import as_constraints, only_counts
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.new_rows import nan_where_incomplete
from siqr_cvx.data.scaling import deviations, unit
from siqr_cvx.models.single_index.algorithm import SingleIndexModel, is_falling
from siqr_cvx.models.single_index.inference import SingleIndexSummarizer
from siqr_cvx.models.single_index.problems import POOLED_WEIGHTS
from siqr_cvx.models.single_index.start import choose_start
from siqr_cvx.models.single_index.verify import state_single_index
from siqr_cvx.problem.meaning import (
    warn_of_constraints_on_sphere,
    warn_of_penalty_on_sphere,
    warn_of_unstable_scale,
    warn_of_wide_sum,
)
from siqr_cvx.problem.normalization import MEANINGS, UNIT, Normalization
from siqr_cvx.smoothing.bandwidth import check_bandwidth, smoothing_of_index
from siqr_cvx.smoothing.kernels import KernelLike
from siqr_cvx.smoothing.link import Link
from siqr_cvx.smoothing.settings import Smoothing
from siqr_cvx.smoothing.shape import as_shapes
from siqr_cvx.support.checks import check_choice, check_count, check_positive
from siqr_cvx.support.types import Array, ArrayLike, ConstraintsLike, PenaltyLike, Seed, Table
from siqr_cvx.support.warning import warn


class SingleIndexQuantileRegressor(TransformerMixin, QuantileRegressor):
    """The tau-quantile of y is ``g(x @ b)``, for an unknown link g and b of unit norm.

    Alternates between local lines (a_j, b_j) for g and the b that minimises
    ``sum_ij w_ij rho(y_i - a_j - b_j (x_i - x_j) @ b) + alpha * penalty(b)`` under the constraints,
    where the kernel weights w sum to one (Wu, Yu and Yu, 2010).

    Parameters
    ----------
    tau : float
        The quantile level, strictly between 0 and 1.
    formula : str, optional
        Such as ``"y ~ a + log(b)"``; then call ``fit(frame)``.
    normalize : {"unit", "sum", "first", "variance"}
        What fixes the scale of b: unit norm, a sum of 1, a first entry of 1, or an index of
        variance 1. The penalty, the constraints and a given bandwidth see b on that scale.
    bandwidth : "cv", "plugin" or float
        On the index: the Gaussian kernel's standard deviation, or another's half-width. "cv" uses
        leave-one-out check loss and widens windows where data are thin. "plugin" and a number are
        the paper's fixed window.
    kernel : {"gaussian", "epanechnikov", "biweight", "uniform"} or function
        A function takes an array of distances in bandwidths, and returns their weights.
    init : "auto", "linear", "ade", "sir", array or dict
        The start: the best of several, the linear fit, the average derivative, sliced inverse
        regression, or your own, in order or by name.
    link : "increasing", "decreasing", "convex", "concave", a function, or a list, optional
        A shape for g. A function takes the link's `values` and `slopes` at the anchors, as cvxpy
        vectors, and returns constraints.
    n_anchors : "auto", "all" or int
        How many local lines to fit. "auto" takes every row up to 1,000 rows, and 200 beyond;
        with a shape, 30.
    pooled_weights : {"normalized", "slope"}
        The paper's weights, or those of the R package siqr.
    penalty : str, Penalty or function of b, optional
        A name such as "lasso", an object from `penalties`, or a convex function of b.
    alpha : float, list of floats, "bic", "aic" or "cv"
        The penalty's weight, or the rule that chooses it.
    standardize : bool
        True fits on columns scaled to a standard deviation of 1, whose normalised coefficients the
        penalty and a given bandwidth then see. `coef_` is in the units of the data, normalised.
    constraints : str, Constraint, function of b, or a list of these, optional
        They hold on `coef_`.
    max_iter, tol
        Stop when the squared change of the unit-norm coefficients of the standardised columns is
        below `tol`.
    solver : str, optional
        Any installed cvxpy solver; Clarabel by default.
    presolve : bool
        False gives cvxpy every step at full size: slow, and the reference for the fast path.
    warm_start : bool
        True starts from the last fit in place of `init`, if that had the same columns, as on
        rolling windows. The problem is not convex, so the result can depend on the start.
    n_jobs, random_state
        For ``alpha="cv"``. None uses a fixed seed.
    verbose : int
        Print each iteration.
    missing, functions, cv, cv_rule
        As for `LinearQuantileRegressor`.

    Attributes
    ----------
    coef_ : array
        Normalised. Where the sign is free, the first nonzero entry is positive.
    link_ : Link
        ``link_(u)`` and ``link_.derivative(u)``.
    bandwidth_, n_iter_, converged_
    history_ : DataFrame
        Loss, objective, squared change and coefficients after each iteration.
    alpha_, path_
        The alpha used, and the fits that it was chosen from (None for a given alpha).
    loss_, objective_
        The mean check loss, and that plus ``alpha_ * penalty``.

    Examples
    --------
    >>> from siqr_cvx import SingleIndexQuantileRegressor, datasets
    >>> X, y, truth = datasets.make_sine_bump(300, random_state=0)
    >>> model = SingleIndexQuantileRegressor().fit(X, y)
    >>> bool(model.coef_ @ truth > 0.999)
    True
    """

    summarizer = SingleIndexSummarizer
    link_: Link
    # For pickles and subclasses that lack these arguments.
    normalize: str = "unit"
    kernel: KernelLike = "gaussian"

    state_answer = state_single_index

    def __init__(
        self,
        tau: float = 0.5,
        *,
        formula: str | None = None,
        normalize: str = "unit",
        bandwidth: float | str = "cv",
        kernel: KernelLike = "gaussian",
        init: ArrayLike | Mapping[str, float] = "auto",
        link: ConstraintsLike = None,
        n_anchors: int | str = "auto",
        pooled_weights: str = "normalized",
        penalty: PenaltyLike = None,
        alpha: Alpha = "bic",
        standardize: bool = False,
        cv: Splitter = 5,
        cv_rule: str = "min",
        constraints: ConstraintsLike = None,
        max_iter: int = 100,
        tol: float = 1e-8,
        solver: str | None = None,
        presolve: bool = True,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "raise",
        functions: dict[str, Any] | None = None,
    ) -> None:
        self.tau = tau
        self.formula = formula
        self.normalize = normalize
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.init = init
        self.link = link
        self.n_anchors = n_anchors
        self.pooled_weights = pooled_weights
        self.penalty = penalty
        self.alpha = alpha
        self.standardize = standardize
        self.cv = cv
        self.cv_rule = cv_rule
        self.constraints = constraints
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.presolve = presolve
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.missing = missing
        self.functions = functions

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_bandwidth(self.bandwidth)
        check_choice("normalize", self.normalize, MEANINGS)
        check_choice("pooled_weights", self.pooled_weights, POOLED_WEIGHTS)
        check_count("max_iter", self.max_iter, 0)
        check_positive("tol", self.tol, allow_zero=True)

    def _prepare(self) -> Data:
        data = self.data_.for_index()
        warn_of_wide_sum(self.penalty, data, self.normalize)
        self._check_anchors(data, self.n_anchors, bool(as_shapes(self.link)))
        self._require_identified(data.why_unidentified())  # before the search for a start
        return data

    def _check_model(self, model: Any) -> None:
        """The rows were checked already."""

    def _estimate(self, model: Any, folds: Folds) -> tuple[Fit, Path | None]:
        fit, path = self._tune(model, folds)  # a warm start is in the model
        fit = model.with_sign_convention(fit)
        self._warn_of_empty_terms(model, fit)
        self.smoothing_, self.bandwidth_ = model.smoothing, fit.link.lines.bandwidth
        return fit, path

    def other_conventions(self) -> list[tuple[str, dict[str, object]]]:
        other, source = "slope", "the R package siqr 0.8.1, not of the paper's equation 6"
        if self.pooled_weights == "slope":
            other, source = "normalized", "the paper's equation 6"
        return [
            (f"with pooled_weights={other!r}, the weights of {source}", {"pooled_weights": other})
        ]

    def bind(self, data: Data) -> SingleIndexModel:
        rule = Normalization.on(self.normalize, data.X, data.weights)
        scales = deviations(data.X, data.weights)
        last = self._last_fit
        if last is not None and np.ptp(data.X @ last.coef) > 0:
            start = unit(last.coef)
        else:
            is_scaled = self.standardize and isinstance(self.init, str)
            start = self._start(data, scales if is_scaled else None)
        start = start if rule.is_unit else rule.start_from(start, scales)
        working = rule.standardized(scales) if self.standardize else rule
        smoothing = smoothing_of_index(self.bandwidth, self.kernel, data, self.tau, start, working)
        return self._as_standardized(self._model(data, start, smoothing, rule))

    def _start(self, data: Data, scales: Array | None) -> Array:
        """Return the start, as chosen on the columns over their `scales`, if any."""
        if scales is not None:
            return unit(self._start(replace(data, X=data.X / scales), None) / scales)
        return choose_start(
            data,
            self.tau,
            self.init,
            penalty=self.penalty,
            alpha=self.alpha,
            solver=self.solver,
            presolve=self.presolve,
        )

    def _model(
        self, data: Data, start: Array, smoothing: Smoothing, rule: Normalization = UNIT
    ) -> SingleIndexModel:
        return SingleIndexModel(
            data,
            self.tau,
            self.penalty,
            self.constraints,
            self.solver,
            self.presolve,
            normalization=rule,
            start=start,
            smoothing=smoothing,
            n_anchors=self.n_anchors,
            pooled_weights=self.pooled_weights,
            link=self.link,
            max_iter=self.max_iter,
            tol=self.tol,
            verbose=self.verbose,
            refines_start=isinstance(self.init, str) and self.init == "auto",
        )

    def _model_of_old_pickle(self) -> SingleIndexModel:
        return self._model(self.data_, self.coef_, self.smoothing_)

    def _warn_of_empty_terms(self, model: SingleIndexModel, fit: Fit) -> None:
        warn_of_unstable_scale(model.normalization, fit.coef, model.data, self.tau, fit.loss)
        if fit.strength.alpha > 0:
            warn_of_penalty_on_sphere(model.penalty, model.data, fit.coef, model.normalization)
        if not as_constraints(self.constraints):
            return
        warn_of_constraints_on_sphere(model.sphere_step, fit.coef)
        is_sign_free = self.link is None and not model.normalization.is_linear
        if is_sign_free and not only_counts(self.constraints) and is_falling(fit.link.lines):
            warn(
                "The fitted link falls, so each coefficient acts on y against its sign: the "
                "constraints may have been met by reversing the index. "
                "Pass link='increasing' to rule that out."
            )

    @nan_where_incomplete
    def transform(self, X: Table) -> Array:
        """Return the index ``X @ coef_``, as one column.

        Parameters
        ----------
        X
            Rows with the columns that `fit` had.

        Returns
        -------
        array of shape (n_rows, n_indices)
            A column per index.
        """
        return (self.design_matrix(X) @ self.coef_)[:, None]

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the name of the one column of `transform`.

        Parameters
        ----------
        input_features
            Ignored; scikit-learn passes it.

        Returns
        -------
        array of str
            One per index.
        """
        return np.array(["index"], dtype=object)
