"""The model of an estimator that states its convex problem, and nothing else."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import pandas as pd

from siqr_cvx.base.contract import Fit, Model, count_distinct
from siqr_cvx.exceptions import InfeasibleError
from siqr_cvx.problem import api, solver
from siqr_cvx.problem.lowering import Lowered, Terms, has_check_loss
from siqr_cvx.problem.matrix_loss import MatrixLoss
from siqr_cvx.problem.objective import terms_of
from siqr_cvx.problem.readable import ReadableProblem, with_terms_of
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.types import Array, Design
from siqr_cvx.support.warning import warn

NAME = "stated problem"
NOISE = 1e-8  # of a typical slope: what an interior-point solver leaves of a zero


@dataclass
class StatedModel(Model):
    """Solves ``state(X, y, weights, **keywords)`` with the penalty and constraints on its "coef".

    The data's `extras` are further keywords. If the problem has a level of tau for each row of
    "coef", or for each entry of "intercept", `tau` becomes the array of those levels.
    """

    _: KW_ONLY
    state: Callable[..., cp.Problem]
    keywords: dict[str, Any] = field(default_factory=dict)
    path_ratio: ClassVar[float] = 1.3

    @cached_property
    def statement(self) -> cp.Problem:
        """The problem without the user's penalty and constraints."""
        return self._stated()

    def _stated(self) -> cp.Problem:
        data, n_columns = self.data, len(self.data.names)
        problem = self.state(data.X, data.y, data.weights, **self.keywords, **(data.extras or {}))
        api.check_problem(problem, "What state() returns")
        names = [variable.name() for variable in problem.variables()]
        if names.count("coef") != 1 or names.count("intercept") > 1:
            raise ValueError(
                "The problem of state() must have one variable named 'coef', as in "
                f"cp.Variable(X.shape[1], 'coef'), and at most one 'intercept'; it has {names}."
            )
        coef, level = problem.var_dict["coef"], problem.var_dict.get("intercept")
        if coef.ndim not in (1, 2) or coef.shape[-1] != n_columns:
            raise ValueError(
                f"'coef' must have the shape ({n_columns},), or (levels, {n_columns}), with an entry "
                f"for each column; got {coef.shape}."
            )
        if level is not None and (
            level.ndim > 1 or (coef.ndim == 2 and level.size not in (1, coef.shape[0]))
        ):
            raise ValueError(
                f"'intercept' must be a number, or one per level; got shape {level.shape}."
            )
        return problem

    @property
    def n_levels(self) -> int:
        """How many quantiles the model predicts for each row."""
        coef, level = self.statement.var_dict["coef"], self.statement.var_dict.get("intercept")
        return coef.shape[0] if coef.ndim == 2 else 1 if level is None else level.size

    def with_levels(self) -> "StatedModel":
        """Take `tau` from the problem's check losses, if each level that it predicts has one."""
        if self._lowered is None or not isinstance(source := self._lowered.source, MatrixLoss):
            return self
        source.read()
        variables, layout = self.statement.var_dict, source.layout
        if source.n_intercepts and "intercept" not in variables:
            warn(
                f"The variable {layout.variables[0].name()} of state() shifts all residuals, but "
                "predictions leave it out. If it is the intercept, write cp.Variable(name='intercept')."
            )
        by = variables["coef" if variables["coef"].ndim == 2 or self.n_levels == 1 else "intercept"]
        place, found = layout.places[by.id], [set[float]() for _ in range(self.n_levels)]
        for column, taus in zip(source.columns, source.taus, strict=False):
            entries = np.append(column.level_places, column.places)
            is_own = (entries >= place.start) & (entries < place.stop)
            signs = np.append(column.level_factors, column.factors)[is_own]
            levels = (entries[is_own] - place.start) // (by.size // self.n_levels)
            for level, sign in set(zip(levels, np.sign(signs), strict=True)):
                found[level] |= set(np.unique(taus if sign > 0 else 1 - taus).round(12))
        if all(len(each) == 1 and 0 < min(each) < 1 for each in found):
            taus = np.array([min(each) for each in found])
            if len(set(taus)) == len(taus):
                self.tau = taus if len(taus) > 1 else float(taus[0])
        return self

    @cached_property
    def terms(self) -> Terms:
        coef, given = self.statement.var_dict["coef"], (self.penalty, self.constraints)
        blocks = [f"{label:g}" for label in self._labels] if coef.ndim == 2 else []
        return Terms(self.data.names, *given, self.solver, self.presolve, NAME, blocks)

    @cached_property
    def _lowered(self) -> Lowered | None:
        return Lowered(self.statement, self.terms) if has_check_loss(self.statement) else None

    def solve(self, strength: Strength, start: Fit | None = None, is_final: bool = True) -> Fit:
        statement, lowered = self.statement, self._lowered
        coef, level = statement.var_dict["coef"], statement.var_dict.get("intercept")
        if lowered is None:
            solver.solve(with_terms_of(statement, self.terms, strength), self.solver, NAME)
            coef.save_value(
                np.where(np.abs(coef.value) < NOISE * self.typical_coef, 0.0, coef.value)
            )
        else:
            near = None
            if start is not None:
                near = lowered.layout.join({"coef": start.coef, "intercept": start.intercept})
            values = lowered.values(lowered.solve(strength, near))
            for variable in statement.variables():
                variable.save_value(values[variable.id])
        slopes = np.array(coef.value)
        intercept = None if level is None else np.array(level.value)[()]
        count: float = count_distinct(slopes) / len(np.atleast_2d(slopes)) if slopes.any() else 0
        if slopes.ndim == 1 and strength.alpha:
            count = self.penalty_curvature.count(slopes)
        return Fit(slopes, _value(statement), count + (level is not None), strength, intercept)

    def problem(self, fit: Fit) -> ReadableProblem:
        return with_terms_of(self._stated(), self.terms, fit.strength)

    def predict(self, fit: Fit, X: Design) -> Array:
        slopes = X @ fit.coef.T
        if fit.intercept is None:
            return slopes
        return (slopes if np.size(fit.intercept) == 1 else np.c_[slopes]) + fit.intercept

    @property
    def _labels(self) -> Array:
        return self.tau if np.ndim(self.tau) else np.arange(self.n_levels)

    def parameters(self, fit: Fit) -> pd.Series:
        names, levels = self.data.names, np.ravel([] if fit.intercept is None else fit.intercept)
        if fit.coef.ndim == 1:
            first = (
                ["Intercept"] if len(levels) == 1 else [f"Intercept[{k:g}]" for k in self._labels]
            )
            return pd.Series(np.append(levels, fit.coef), first[: len(levels)] + names)
        values = np.column_stack(
            [np.resize(levels, (len(fit.coef), min(len(levels), 1))), fit.coef]
        )
        labels = [self._labels, ["Intercept"] * bool(len(levels)) + names]
        kind = "tau" if np.ndim(self.tau) else "level"
        return pd.Series(values.ravel(), pd.MultiIndex.from_product(labels, names=[kind, None]))

    def held_out_loss(self, fit: Fit, rows: Array) -> float:
        """Return the objective on some rows. Variables but "coef" and "intercept" may adapt to them."""
        return _value(
            minimize_the_rest(self.bind(self.data.take(rows)).statement, fit, self.solver)
        )

    def penalty_value(self, coef: Array, strength: Strength) -> float:
        return super().penalty_value(
            np.broadcast_to(coef, self.statement.var_dict["coef"].shape), strength
        )

    @cached_property
    def _regularizer(self) -> Regularizer:
        n_blocks = max(len(self.terms.blocks), 1)
        return Regularizer(
            self.typical_coef, self.penalty, names=self.data.names, n_blocks=n_blocks
        )

    @cached_property
    def null_loss(self) -> float:
        try:
            return replace(self, penalty=None, constraints=lambda b: b == 0).solve(Strength()).loss
        except InfeasibleError:  # the problem's own constraints need slopes
            return self.loss_function.of_best_constant(
                self.data.y, np.median(self.tau), self.weights
            )

    @cached_property
    def why_unidentified(self) -> str | None:
        problem = self.statement
        if problem.constraints or not all(term.is_loss for term in terms_of(problem.objective)):
            return None  # its own terms may settle the coefficients
        return replace(self.data, has_intercept="intercept" in problem.var_dict).why_unidentified()


def minimize_the_rest(problem: cp.Problem, fit: Fit, solver: str | None) -> cp.Problem:
    """Return a problem with a fit in place of "coef" and "intercept", solved in any other variables."""
    given = {"coef": fit.coef, "intercept": fit.intercept}
    fixed = {
        id(variable): cp.Constant(np.broadcast_to(given[name], variable.shape))
        for name, variable in problem.var_dict.items()
        if given.get(name) is not None
    }
    objective = problem.objective.tree_copy(fixed)
    constraints = [item.tree_copy(fixed) for item in problem.constraints]
    rest = cp.Problem(objective, [item for item in constraints if item.variables()])
    if rest.variables():
        try:
            api.solve(rest, solver)
        except InfeasibleError:  # the fit breaks a constraint, which its judge will see
            api.solve(rest := cp.Problem(objective), solver)
    return rest


def _value(problem: cp.Problem) -> float:
    """Return the present value of what is minimised."""
    return float(problem.objective.value) * (
        1 if isinstance(problem.objective, cp.Minimize) else -1
    )
