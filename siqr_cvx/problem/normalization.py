"""What fixes the scale of an index, which a free link leaves open."""

from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import cvxpy as cp
import numpy as np

from siqr_cvx.data.scaling import standardize, unit
from siqr_cvx.support.checks import check_choice
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array, Design

MEANINGS = {
    "unit": "unit norm",
    "sum": "sum 1",
    "first": "first entry 1",
    "variance": "index variance 1",
}
VANISHED = 1e-12  # a cosine this small is zero but for rounding
Vector = TypeVar("Vector", Array, cp.Expression)
NUDGE = 0.05  # the least cosine of a start, from which the iteration can leave in either direction


@dataclass(frozen=True)
class Normalization:
    """The rule ``size(coef) == 1``, for a size that grows in proportion to the coefficients.

    The size is a norm ("unit", "variance") or a linear function ("sum", "first"). Either way,
    ``normal(around) @ coef == 1`` is the tangent plane at `around`, which a convex step can impose.

    Attributes
    ----------
    kind : {"unit", "sum", "first", "variance"}
        As for the argument `normalize`.
    root : array, optional
        For "variance": ``norm(root @ coef)`` is the standard deviation of the index.
    scales : array, optional
        The size is that of ``coef * scales``: the rule holds for the standardised columns.

    Examples
    --------
    >>> Normalization("sum")(np.array([-1.0, -3.0]))
    array([0.25, 0.75])
    """

    kind: str = "unit"
    root: Array | None = field(default=None, repr=False, compare=False)
    scales: Array | None = field(default=None, repr=False, compare=False)

    @classmethod
    def on(
        cls, kind: "str | Normalization", X: Design, weights: Array | None = None
    ) -> "Normalization":
        """Return the rule that the argument `normalize` stands for, on the columns X.

        Parameters
        ----------
        kind
            A name, or a rule, which is returned as it is.
        X, weights
            The design matrix and the weights of its rows, which "variance" needs.
        """
        if isinstance(kind, Normalization):
            return kind
        if check_choice("normalize", kind, MEANINGS) != "variance":
            return cls(kind)
        columns, _, scales = standardize(dense(X), weights)
        weights = np.ones(len(columns)) if weights is None else weights
        rows = columns * np.sqrt(weights / weights.sum())[:, None]
        return cls(kind, np.asarray(np.linalg.qr(rows, mode="r")) * scales)

    def standardized(self, scales: Array) -> Self:
        """Return the same rule for the columns divided by `scales`. A variance stays what it is.

        Parameters
        ----------
        scales
            The standard deviations of the columns.
        """
        return self if self.kind == "variance" else replace(self, scales=scales)

    @property
    def is_linear(self) -> bool:
        """Whether the rule is a plane. It then fixes the sign of the index too."""
        return self.kind in ("sum", "first")

    @property
    def is_unit(self) -> bool:
        """Whether the rule is the default: unit norm, in the units of the data."""
        return self.kind == "unit" and self.scales is None

    def image(self, coef: Vector) -> Vector:
        """Return the vector whose norm, sum or first entry is the size; also of a cvxpy vector."""
        if self.root is not None:
            return self.root @ coef
        if self.scales is None:
            return coef
        return (
            cp.multiply(self.scales, coef)
            if isinstance(coef, cp.Expression)
            else coef * self.scales
        )

    def size(self, coef: Array) -> float:
        """Return what `coef` must be divided by. For a plane it can be negative."""
        if self.is_linear:
            return float(self.normal(coef) @ coef)
        return float(np.linalg.norm(self.image(coef)))

    def normal(self, coef: Array) -> Array:
        """Return the gradient of the size at `coef`."""
        scales = 1.0 if self.scales is None else self.scales
        if self.is_linear:
            return scales * (np.ones(len(coef)) if self.kind == "sum" else np.eye(1, len(coef))[0])
        direction = self.image(coef) / self.size(coef)
        return scales * direction if self.root is None else self.root.T @ direction

    def bend(self, coef: Array) -> Array:
        """Return the Hessian of the size, at normalised coefficients."""
        if self.is_linear:
            return np.zeros((len(coef),) * 2)
        matrix = self.image(np.eye(len(coef)))
        return matrix.T @ matrix - np.outer(self.normal(coef), self.normal(coef))

    def __call__(self, coef: Array) -> Array:
        """Return `coef` rescaled to meet the rule; each column, if it is a matrix."""
        if coef.ndim == 2:
            return np.column_stack([self(column) for column in coef.T])
        if self.kind != "unit" and not self.can_rescale(coef):
            raise ValueError(
                f"normalize={self.kind!r} cannot be met: no multiple of the coefficients "
                f"{np.round(coef, 3)} has {MEANINGS[self.kind]}. Use normalize='unit'."
            )
        return coef / self.size(coef)

    def can_rescale(self, coef: Array) -> bool:
        """Return whether some multiple of `coef` meets the rule."""
        rounding = VANISHED * np.abs(self.normal(coef)) @ np.abs(coef) if self.is_linear else 0.0
        return bool(abs(self.size(coef)) > rounding)

    def start_from(self, coef: Array, scales: Array) -> Array:
        """Return a start that meets the rule, moved off the directions that no multiple can.

        Parameters
        ----------
        coef
            The coefficients of an index, in the units of the data.
        scales
            The standard deviations of the columns.
        """
        if self.is_linear:
            towards, standardized = unit(self.normal(coef) / scales), unit(coef * scales)
            if abs(towards @ standardized) < VANISHED**0.5:
                coef = (standardized + NUDGE * towards) / scales
        return self(coef)


UNIT = Normalization()
