"""The variables of a problem as one vector z, and the scaled vector x that the solvers see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.data.scaling import MAX_DRIFT
from siqr_cvx.support.types import Array, Matrix


class Layout:
    """Where each variable lies in z. A matrix is stored by rows."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables, self.places, self.size = list(variables), dict[int, slice](), 0
        for variable in variables:
            self.places[variable.id] = slice(self.size, self.size + variable.size)
            self.size += variable.size

    def holds(self, item: Any) -> bool:
        """Return whether all variables of an expression or a constraint are in z."""
        return all(variable.id in self.places for variable in item.variables())

    def join(self, values: Mapping[str, Any]) -> Array:
        """Return z from the variables' values, by name; zeros for those that are left out."""
        z = np.zeros(self.size)
        for variable in self.variables:
            value = values.get(variable.name())
            z[self.places[variable.id]] = 0.0 if value is None else np.ravel(value)
        return z

    def split(self, z: Array) -> dict[str, Array]:
        """Return the variables' values, by name."""
        return {v.name(): z[self.places[v.id]].reshape(v.shape) for v in self.variables}


@dataclass(frozen=True)
class Scaling:
    """``z = shift + units * x``, less ``means @ z`` in the first entries, which are intercepts.

    So x is that of a regression on centred columns of deviation one, whose response is divided by
    `scale`. `means` has a row for each intercept, and zeros in the intercepts' own columns.
    """

    scale: float
    units: Array
    shift: Array
    means: Array

    def decode(self, x: Array) -> Array:
        """Return z."""
        z = self.shift + self.units * x
        z[: len(self.means)] -= self.means @ z
        return z

    def encode(self, z: Array) -> Array:
        """Return x."""
        centred = z - self.shift
        centred[: len(self.means)] += self.means @ z
        return centred / self.units

    def slopes(self, gradient: Array) -> Array:
        """Return the gradient in x of a function with this gradient in z."""
        return (gradient - gradient[: len(self.means)] @ self.means) * self.units

    def matrix(self) -> Matrix:
        """Return the derivative of z in x."""
        means = sparse.csr_array(self.means * self.units)
        means.resize(len(self.units), len(self.units))
        return sparse.diags_array(self.units, format="csr") - means

    def expression(self, x: cp.Variable, place: slice, shape: tuple[int, ...]) -> cp.Expression:
        """Return the variable that lies at `place` in z, as an expression in x."""
        entries = cp.multiply(self.units[place], x[place])
        if place.start < len(self.means):
            entries = entries - (self.means[place] * self.units) @ x
        entries = entries + self.shift[place] if self.shift[place].any() else entries
        return entries if entries.shape == shape else cp.reshape(entries, shape, order="C")

    def is_near(self, other: "Scaling") -> bool:
        """Return whether problems that were stated for this scaling serve for the other one too."""
        is_centred = np.all(np.abs(other.shift - self.shift) < MAX_DRIFT * self.units)
        return bool(is_centred) and have_like_sizes(self.units, other.units)


def have_like_sizes(first: Array, second: Array) -> bool:
    """Return whether two vectors of units differ by no more than a solver can bear."""
    return first.shape == second.shape and bool(
        np.all(np.abs(np.log(first / second)) < np.log(MAX_DRIFT))
    )
