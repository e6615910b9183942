"""The additive model with total-variation penalties (Koenker, Ng and Portnoy, 1994)."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from siqr_cvx.models.additive.terms import PiecewiseLinear, Term
from siqr_cvx.problem.atoms import check_loss
from siqr_cvx.problem.readable import shown
from siqr_cvx.problem.step import Given, line


def additive_problem(
    X: Given, y: Given, weights: Given, tau: Given, terms: Mapping[str, Term], alpha: cp.Parameter
) -> cp.Problem:
    """State ``y ~ intercept + X @ coef + sum_j g_j``, at the cost ``sum_j alpha[j] * TV(g_j)``.

    Each g_j is a variable that holds its values at its knots. A curve has its slopes too, and its
    total variation TV is that of the slopes.
    """
    residuals, costs, constraints = y - line(X), [], []
    for j, (name, term) in enumerate(terms.items()):
        g = varied = coordinates = cp.Variable(len(term.knots), f"g({name})")
        at_rows = shown(term.at(term.x) @ g, str(g))
        residuals -= at_rows
        if isinstance(term, PiecewiseLinear):
            varied = cp.Variable(len(term.knots) - 1, f"g'({name})")
            rises = cp.diff(g) == cp.multiply(np.diff(term.knots), varied)
            constraints.append(shown(rises, f"diff({g}) == diff(knots) * {varied}"))
            coordinates = cp.hstack([g, term.spread * varied])
        constraints.append(shown(weights @ at_rows == 0, f"mean({g}) == 0"))
        for shape, rows in term.inequalities.items():
            if rows.shape[0]:
                constraints.append(shown(rows @ coordinates >= 0, f"{g} is {shape}"))
        if term.jumps.shape[0]:
            cost = alpha[j] / term.spread * cp.norm1(term.jumps @ coordinates)
            text = f"TV({'gradient of ' * (term.x.ndim == 2)}{varied})"
            costs.append(shown(cost, f"{alpha.name()}[{j}] * {text}"))
    return cp.Problem(cp.Minimize(sum(costs, check_loss(residuals, tau, weights))), constraints)
