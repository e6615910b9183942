"""Inference by regression rank scores, which needs no estimate of the density."""

import numpy as np
from scipy import linalg, stats

from siqr_cvx.exceptions import TooLargeError, UnboundedError
from siqr_cvx.models.linear.fitted import LinearFit
from siqr_cvx.models.linear.pivots import Trim, check_process_size, pivot_through, score_function
from siqr_cvx.solvers.parametric import Vertex, decorrelated
from siqr_cvx.support.matrices import dense, scale_rows
from siqr_cvx.support.parallel import progress
from siqr_cvx.support.types import Array, Matrix

MAX_WORK = 2e10  # rows to the power 1.5, times coefficients squared


def rank_intervals(fit: LinearFit, level: float) -> tuple[Array, Array]:
    """Return each coefficient's values that the rank test does not reject (Koenker, 1994).

    With coefficient j held at b, the statistic is ``X[:, j] @ (dual - (1 - tau))`` over its
    standard deviation. It is a step function of b, and a limit is interpolated between the two
    steps around the critical value. A limit is infinite where the test never rejects.
    """
    limit = int(min((MAX_WORK / fit.n_coef**2) ** (2 / 3), (MAX_WORK / fit.n_coef**4) ** 2))
    if fit.n_rows > limit:
        raise TooLargeError(
            f"se='rank' is limited to {limit:,} rows for {fit.n_coef:,} coefficients; got "
            f"{fit.n_rows:,}. Use se='nid'."
        )
    design, back = decorrelated(fit.design)
    gram, hessian = _grams(design, fit)
    # Column j, less its projection on the others, is in proportion to design @ inverse @ row j.
    inverse = np.linalg.inv(hessian)
    critical = stats.t.isf((1 - level) / 2, fit.df) * np.sqrt(fit.tau * (1 - fit.tau))
    moment = (1 - fit.tau) * design.sum(axis=0)
    centre, limits = Vertex(design, fit.target, np.linalg.solve(back, fit.x), moment), []
    for row in progress(fit.to_user @ back, "rank intervals", fit.n_coef):
        edge = inverse @ row
        push = critical * np.sqrt(edge @ gram @ edge) / (row @ edge) * row
        limits.append([_limit(centre.copy(), row, moment, sign * push) for sign in (1, -1)])
    lower, upper = np.transpose(limits) + fit.offset
    return lower, upper


def _limit(vertex: Vertex, row: Array, moment: Array, push: Array) -> float:
    """Return ``row @ x`` where the statistic is critical: at the moment ``moment + push``."""
    reach, tie = 1e3, 1e-10 * np.abs(row).max()  # the walk may go far past the critical value, 1
    values: list[float] = []
    ends: list[float] = []
    try:
        for piece in vertex.follow(moment + reach * push):
            if values and abs(row @ piece.x - values[-1]) <= tie:  # a pivot between tied rows
                ends[-1] = reach * piece.end
            elif ends and ends[-1] >= 1:
                break
            else:
                values.append(float(row @ piece.x))
                ends.append(reach * piece.end)
    except UnboundedError:
        if ends[-1] < 1:
            return float(np.copysign(np.inf, -row @ push))
    return float(np.interp(1.0, ends[-2:], values[-2:]))


def rank_statistic(
    small: LinearFit, large: LinearFit, nesting: Array, score: str, trim: Trim = None
) -> float:
    """Return the chi-square statistic of Gutenbrunner, Jureckova, Koenker and Portnoy (1993).

    The small model's design is ``large.design @ nesting``.
    """
    antiderivative, variance = score_function(score, small.tau, trim)
    if score == "tau":
        ranks = small.dual[0] - (1 - small.tau)
    else:
        check_process_size(small.n_rows, small.n_coef, "Use score='tau' or test='wald'.")
        ranks = -pivot_through(small.design, small.target).integrate(antiderivative)
    design, back = decorrelated(large.design)
    gram, hessian = _grams(design, small)
    kept, added = np.hsplit(linalg.qr(np.linalg.solve(back, nesting))[0], [small.n_coef])
    rest = added - kept @ np.linalg.solve(kept.T @ hessian @ kept, kept.T @ hessian @ added)
    sums = (design.T @ ranks) @ rest
    return float(sums @ np.linalg.solve(rest.T @ gram @ rest, sums) / variance)


def _grams(design: Matrix, fit: LinearFit) -> tuple[Array, Array]:
    """Return the Gram matrix, and the one that projects the tested columns on the others.

    For nid errors, the second has the fit's densities as weights (Koenker and Machado, 1999).
    """
    gram = dense(design.T @ design)
    if fit.options.iid:
        return gram, gram
    densities = fit.densities()
    densities = np.maximum(densities, 1e-8 * densities.max() or 1.0)
    return gram, dense(design.T @ scale_rows(design, densities))
