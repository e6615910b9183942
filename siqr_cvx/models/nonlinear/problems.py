"""The linear step of a nonlinear fit, in a trust region (Madsen, 1975; Fletcher, 1987)."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from siqr_cvx.constraints import Constraint, as_constraints
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import has_drifted
from siqr_cvx.exceptions import InfeasibleError
from siqr_cvx.models.nonlinear.curve import Curve
from siqr_cvx.problem.minimize import CheckLossStep
from siqr_cvx.problem.readable import (
    ReadableProblem,
    rho,
    shown,
    weighted_mean,
    with_terms,
)
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.solver import solve
from siqr_cvx.solvers.warm import box, certified_walk
from siqr_cvx.support.checks import check_level
from siqr_cvx.support.coefficients import Coefficients
from siqr_cvx.support.ledger import COMPILED, record
from siqr_cvx.support.types import Array, ConstraintsLike

# Near a minimum that is no vertex, the tangent problem is almost flat far beyond where it holds.
TRUSTED = 0.1  # of a typical residual: how far each parameter may shift the fit


def tangent_problem(
    data: Data, tau: float, curve: Curve, params: Array, constraints: Any
) -> ReadableProblem:
    """State the linear problem that touches the nonlinear one at `params`, in a trust region."""
    values = curve.finite(data.X, params, "Those parameters cannot be a solution.")
    jacobian, shares = curve.derivatives(data.X, params, values), data.weights / data.weights.sum()
    shift, pulls = TRUSTED * shares @ np.abs(data.y - values), shares @ np.abs(jacobian)
    radius = np.divide(shift, pulls, out=np.abs(params) + 1.0, where=pulls > 0)
    coef = cp.Variable(len(params), "coef")
    residuals = data.y - values - jacobian @ (coef - params)
    losses = rho(residuals, tau, "y - fitted - jacobian @ (coef - fitted_coef)")
    region = shown(cp.abs(coef - params) <= radius, "abs(coef - fitted_coef) <= radius")
    loss = weighted_mean(losses, data.weights)
    return with_terms(loss, coef, curve.names, constraints=constraints, own=[region])


class TrustRegionStep:
    """Minimise ``mean(rho(residuals - jacobian @ move))`` over ``|move| <= radius * units``.

    The constraints hold for ``params + move`` as they are stated: they are convex, so only the
    model is linearised.

    Parameters
    ----------
    tau : float
        The quantile level, strictly between 0 and 1.
    constraints, solver, presolve
        As for the estimators.
    names : list of str, optional
        The parameters' names, for the constraints.

    Examples
    --------
    >>> step, ones = TrustRegionStep(0.5), np.ones((3, 1))
    >>> step.solve(np.zeros(1), ones, np.array([1.0, 2.0, 9.0]), np.ones(1), radius=1.5).round(9)
    array([1.5])
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        constraints: ConstraintsLike = None,
        names: Sequence[str] | None = None,
        solver: str | None = None,
        presolve: bool = True,
    ) -> None:
        self.tau, self._names = check_level(tau), names
        self._constraints, self._options = as_constraints(constraints), (solver, presolve)
        self._core: CheckLossStep | None = None

    @property
    def problem(self) -> cp.Problem:
        """The full-size problem of the last solve, in scaled moves."""
        if self._core is None:
            raise ValueError("The step has no problem until its first solve.")
        return self._core.problem(*self._last)

    def solve(
        self,
        params: Array,
        jacobian: Array,
        residuals: Array,
        units: Array,
        radius: float,
        weights: Array | None = None,
    ) -> Array:
        """Return the best move. One of each parameter's `units` should move the fit equally far.

        Parameters
        ----------
        params
            The current values of the parameters.
        jacobian
            The derivatives of the fit at `params`, rows by parameters.
        residuals
            The response less the fit at `params`.
        units
            A typical move of each parameter.
        radius
            How many `units` each parameter may move.
        weights
            One per row, of any scale.

        Returns
        -------
        array
        """
        core = self._load(params, units, radius)
        weights = np.ones(len(residuals)) if weights is None else weights
        shares, units = weights / weights.sum(), core.regularizer.units
        design = jacobian * units
        scale = float(shares @ np.abs(design).max(axis=1)) or 1.0
        self._last = design / scale, residuals / scale, self.tau, shares
        if core.presolve and self._options[0] is None:  # a named solver makes every solve
            found = certified_walk(*self._last, np.zeros(len(units)), walls=box(self._box.value))
            if found is not None and self._violation(found.x) <= 0:
                record(core.name, COMPILED, found.gap)
                return found.x * units
        return core.solve(*self._last) * units

    def project(self, params: Array, units: Array) -> Array:
        """Return the parameters nearest to `params`, in `units`, that meet the constraints.

        Parameters
        ----------
        params
            The current values of the parameters.
        units
            A typical move of each parameter.

        Returns
        -------
        array
        """
        if not self._constraints:
            return params
        core = self._load(params, units, 1.0)
        if self._violation(np.zeros(len(units))) <= 0:
            return params
        move = core.regularizer.variable
        distance = cp.norm1(move) if core.regularizer.has_integers else cp.norm2(move)
        problem = cp.Problem(cp.Minimize(distance), core.regularizer.constraints[:-2])
        try:
            solve(problem, core.solver, "projection onto the constraints")
        except InfeasibleError:
            raise core.regularizer.infeasible() from None
        return params + move.value * core.regularizer.units

    def _load(self, params: Array, units: Array, radius: float) -> CheckLossStep:
        """Set the region's centre and size. The problem is built again if the units drift."""
        core = self._core
        if core is None or any(map(has_drifted, units, core.regularizer.units)):
            self._centre = cp.Parameter(len(units), "centre", value=params / units)
            self._box = cp.Parameter(len(units), "radius", nonneg=True)
            shifted = [_Shifted(function, self._centre) for function in self._constraints]
            # Errors quote a built-in's own text, but must spell out what a plain function states.
            stated = [f if isinstance(f.function, Constraint) else f.__call__ for f in shifted]
            regularizer = Regularizer(units, None, stated, self._names)
            move = regularizer.variable
            regularizer.constraints += [move <= self._box, -move <= self._box]
            core = self._core = CheckLossStep(regularizer, *self._options, "trust-region step")
        self._centre.value = params / core.regularizer.units
        self._box.value = radius * units / core.regularizer.units
        return core

    def _violation(self, x: Array) -> float:
        """Return the largest violation of the user's constraints."""
        assert self._core is not None
        return max((size for _, size in self._core.regularizer.violations_at(x)), default=0.0)


class _Shifted(Constraint):
    """A constraint on the parameters, stated on the move away from `centre`."""

    def __init__(self, function: Callable[[Coefficients], Any], centre: cp.Parameter) -> None:
        self.function, self.centre = function, centre

    def __call__(self, b: Coefficients) -> Any:
        return self.function(Coefficients(b.scaled + self.centre, b.units, b.names))

    def __repr__(self) -> str:
        return repr(self.function)
