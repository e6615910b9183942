"""A step's variable, with the user's penalty and constraints stated on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from siqr_cvx._typing import Array
from siqr_cvx.coefficients import Coefficients
from siqr_cvx.constraints import as_constraints
from siqr_cvx.exceptions import InfeasibleError
from siqr_cvx.penalties import Penalty, Reweighted, as_penalty
from siqr_cvx.presolve.conic import Conic
from siqr_cvx.steps.standard_form import StandardForm
from siqr_cvx.steps.stating import state_constraints, state_penalty

# Costs above this (the scaled loss has slope about 1) drown the loss. Capping one is exact as long
# as its term ends at zero; otherwise the cap is raised and the step solved again.
FIRST_CAP = 1e3
MAX_COST = 1e12


@dataclass(frozen=True)
class Strength:
    """How hard the penalty pulls: alpha, and the estimates that reweighted penalties look at."""

    alpha: float = 0.0
    pilot: Array | None = None
    estimate: Array | None = None


@dataclass(frozen=True)
class _Part:
    factor: float
    penalty: Penalty
    block: int
    terms: cp.Expression
    sizes: Array  # of the terms, for a variable of order one
    weights: cp.Parameter


class Regularizer:
    """The variable of a step, and ``alpha * penalty(b)`` and ``constraints(b)`` on its slopes.

    The variable holds `n_free` entries that nothing restricts, such as intercepts, and then
    `n_blocks` vectors of scaled slopes. Each block times `units` is one `b`.

    Attributes
    ----------
    variable : cvxpy.Variable
    blocks : list of Coefficients
    cost : cvxpy.Expression
        The penalty with alpha folded into parameters, which keeps problems DPP.
    constraints : list of cvxpy.Constraint
        A step may append its own, with parameters, before its first solve.
    """

    def __init__(
        self,
        units: Array,
        penalty: Any = None,
        constraints: Any = None,
        names: Sequence[str] | None = None,
        n_free: int = 0,
        n_blocks: int = 1,
    ) -> None:
        self.units, self.n_free = units, n_free
        n_blocks = n_blocks if len(units) else 0  # a model with an intercept alone has no b
        self.variable = cp.Variable(n_free + n_blocks * len(units))
        edges = n_free + len(units) * np.arange(n_blocks)
        self.blocks = [Coefficients(self.variable[k : k + len(units)], units, names) for k in edges]
        self._probes = np.random.default_rng(0).uniform(-1, 1, (4, self.variable.size))
        self._parts = [
            self._part(factor, part, block)
            for factor, part in (() if penalty is None else as_penalty(penalty).parts())
            for block in range(n_blocks)
            if factor > 0
        ]
        self.cost = sum((part.weights @ part.terms for part in self._parts), cp.Constant(0.0))
        self.stated = [
            labelled
            for function in as_constraints(constraints)
            for b in self.blocks
            for labelled in state_constraints(function, b)
        ]
        self.constraints = [self._balanced(constraint) for _, constraint in self.stated]
        self._planes: dict[int, cp.Parameter] = {}
        self.set_strength(Strength())

    @property
    def is_plain(self) -> bool:
        """Whether there is neither a penalty nor a constraint."""
        return not self._parts and not self.constraints

    def set_strength(self, strength: Strength | float, loss_scale: float = 1.0) -> None:
        """Set alpha and the weights, for a loss that was divided by `loss_scale`."""
        strength = strength if isinstance(strength, Strength) else Strength(float(strength))
        self._wanted = [
            np.minimum(self._weights(part, strength) / loss_scale, MAX_COST / part.sizes)
            for part in self._parts
        ]
        self._cap = FIRST_CAP

    def load(self, scale: float = 1.0) -> None:
        """Give the parameters their values, for an objective that is multiplied by `scale`."""
        for part, wanted in zip(self._parts, self._wanted, strict=True):
            part.weights.value = scale * np.minimum(wanted, self._cap / part.sizes)

    @property
    def largest_cost(self) -> float:
        """The largest slope of the penalty as loaded, for a variable of order one."""
        costs = (np.max(w * part.sizes) for part, w in zip(self._parts, self._wanted, strict=True))
        return float(min(max(costs, default=0.0), self._cap))

    def raise_cap(self, x: Array) -> bool:
        """Raise the cap on costs if it changed the solution `x`; return whether it did."""
        for part, wanted in zip(self._parts, self._wanted, strict=True):
            capped = wanted * part.sizes > self._cap
            if capped.any():
                self.variable.value = x
                unpaid = np.abs(part.terms.value) * (wanted - self._cap / part.sizes)
                if not part.terms.is_nonneg() or unpaid[capped].sum() > 1e-10:
                    self._cap *= 30
                    return True
        return False

    def penalty_value(self, slopes: Array, strength: Strength) -> float:
        """Return ``alpha * penalty`` for slopes in the user's units, one row per block."""
        self.variable.value = self.embed(slopes)
        total = 0.0
        for part in self._parts:
            terms = part.terms.value
            total += self._weights(part, strength)[terms != 0] @ terms[terms != 0]
        return float(total)

    def violations(self, slopes: Array) -> list[tuple[str, float]]:
        """Return each of the user's constraints with its violation, in the user's units."""
        self.variable.value = self.embed(slopes)
        return [(label, float(np.max(item.violation()))) for label, item in self.stated]

    def evaluate(self, x: Array) -> tuple[float, float]:
        """Return the cost as loaded, and the largest violation of any constraint, at `x`."""
        if self.is_plain:
            return 0.0, 0.0
        self.variable.value = x
        violation = max((np.max(item.violation()) for item in self.constraints), default=0.0)
        return float(self.cost.value), float(violation)

    def embed(self, slopes: Array) -> Array:
        """Return the variable's value for given slopes, with the free entries at zero."""
        return np.concatenate([np.zeros(self.n_free), np.ravel(slopes / self.units)])

    def infeasible(self, where: str = "") -> InfeasibleError:
        """Return the error that lists the constraints."""
        labels = "; ".join(dict.fromkeys(label for label, _ in self.stated))
        return InfeasibleError(
            f"The constraints cannot all hold{where} (infeasible): {labels}. Relax or remove one."
        )

    def add_plane(self) -> cp.Parameter:
        """Add the constraint ``plane[1:] @ variable == plane[0]``, and return that parameter."""
        plane = cp.Parameter(self.variable.size + 1, value=np.zeros(self.variable.size + 1))
        self.constraints.append(plane[1:] @ self.variable == plane[0])
        self._planes[self.constraints[-1].id] = plane
        return plane

    def conic(self) -> Conic | None:
        """Return the penalty and constraints as arrays, or None if the guide cannot use them."""
        self.load()
        conic = self._form.arrays()
        planes = [plane.value for plane in self._planes.values()]
        return conic.with_equalities(np.array(planes)) if conic is not None and planes else conic

    @cached_property
    def _form(self) -> StandardForm:
        # The planes change at every solve, and need no translating.
        others = [item for item in self.constraints if item.id not in self._planes]
        return StandardForm(self.variable, self.cost, others)

    def _part(self, factor: float, penalty: Penalty, block: int) -> _Part:
        terms = state_penalty(penalty, self.blocks[block], self.variable)
        sizes = self._sizes(terms)
        return _Part(factor, penalty, block, terms, sizes, cp.Parameter(terms.size, nonneg=True))

    def _weights(self, part: _Part, strength: Strength) -> Array:
        penalty, weights = part.penalty, np.ones(part.terms.size)
        if strength.alpha == 0:
            return 0 * weights
        if isinstance(penalty, Reweighted):
            estimate = strength.pilot if penalty.source == "pilot" else strength.estimate
            if estimate is None and penalty.source == "pilot":
                raise ValueError(f"{penalty!r} needs a pilot: pass Strength(alpha, pilot=coef).")
            estimate = np.atleast_2d(0 * self.units if estimate is None else estimate)
            row = estimate[min(part.block, len(estimate) - 1)]
            weights = np.ravel(penalty.weights(row, strength.alpha)).astype(float)
            if len(weights) != part.terms.size or not np.all(weights >= 0):
                raise ValueError(
                    f"{penalty!r} must return {part.terms.size} weights of at least 0; "
                    f"it returned {weights!r}."
                )
        return strength.alpha * part.factor * weights

    def _sizes(self, expression: cp.Expression) -> Array:
        """Return how much each entry of an expression moves when the variable moves by one."""
        values = []
        for probe in (0 * self._probes[0], *self._probes):
            self.variable.value = probe
            with np.errstate(all="ignore"):
                values.append(expression.value)
        if values[0] is None:  # it has variables of the user's own
            return np.ones(expression.shape)
        sizes = np.abs(np.array(values[1:]) - values[0]).max(axis=0)
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)

    def _balanced(self, constraint: cp.Constraint) -> cp.Constraint:
        """Scale a linear constraint's rows, so that it binds equally in any units."""
        kinds = (cp.constraints.Inequality, cp.constraints.Equality)
        if not isinstance(constraint, kinds) or not constraint.expr.is_affine():
            return constraint
        scaled = cp.multiply(1 / self._sizes(constraint.expr), constraint.expr)
        return scaled <= 0 if isinstance(constraint, kinds[0]) else scaled == 0
