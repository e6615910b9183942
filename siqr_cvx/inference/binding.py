"""The constraints that bind at a fit, which a sandwich covariance treats as equalities."""

import cvxpy as cp
import numpy as np

from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.support.types import Array

ACTIVE, STEP = 1e-7, 1e-5  # for coefficients of order one: the slack that binds; a small move


class NoBandsError(ValueError):
    """A fit's curves have no asymptotic bands; the message says why."""


class NoSandwichError(Exception):
    """The plug-in covariance would not be valid; the message says why."""


def active_constraints(regularizer: Regularizer, coef: Array) -> tuple[list[Array], list[str]]:
    """Return the gradients, in scaled coefficients, and the labels of the constraints that bind."""
    point, moves = regularizer.embed(coef), STEP * np.eye(len(coef))
    normals, labels = [], []
    if any(regularizer.lifted_move(probe).any() for probe in (*(point + moves), *(point - moves))):
        raise NoSandwichError("a constraint with variables of its own binds")
    for label, constraint in regularizer.stated:
        if regularizer.is_lifted(constraint):
            continue
        is_plain = isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality)
        values = []
        for probe in (point, *(point + moves), *(point - moves)):
            regularizer.variable.value = probe
            values.append(np.ravel(constraint.expr.value if is_plain else constraint.violation()))
        ahead, behind = np.split(np.array(values[1:]) - values[0], 2)
        gradients = (ahead - behind).T / (2 * STEP)
        lengths = np.linalg.norm(gradients, axis=1)
        curvatures = np.abs(ahead + behind).max(axis=0) / STEP
        binds = np.abs(values[0]) < ACTIVE * (lengths + curvatures)
        if (binds & (curvatures > 0.01 * lengths)).any():
            raise NoSandwichError(f"the fit lies on a corner of the constraint {label}")
        normals.extend(gradients[binds])
        labels.extend([label] * bool(binds.any()))
    return normals, list(dict.fromkeys(labels))
