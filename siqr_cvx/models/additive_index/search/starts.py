"""Directions to start a new index from, whatever the shape of its link."""

import numpy as np

from siqr_cvx.data.scaling import whitener
from siqr_cvx.support.types import Array

DEGREE = 4  # of the polynomial that stands in for the link: enough for a wave, or a double well
N_POLISHED, N_STEPS = 4, 6
MOST_PAIRED = 12  # columns whose sums and differences are tried


def pursue(Z: Array, target: Array, weights: Array, factor: Array | None = None) -> Array:
    """Return a direction along which ``polynomial(Z @ direction) * factor`` fits the target well.

    The candidates are the least-squares slopes, which find a link that rises; the principal Hessian
    directions (Li, 1992), which find a symmetric one; and single columns and pairs. The best few
    are improved by Gauss-Newton steps.
    """
    factor = np.ones(len(Z)) if factor is None else factor
    target = target - factor * (weights @ (factor * target)) / (weights @ factor**2)
    basis = whitener(Z, weights, 1e-6)
    white, gradient = Z @ basis, weights * factor * target
    tame = white / np.sqrt(1 + np.square(white).mean(axis=1, keepdims=True) / 4)  # far rows
    values, vectors = np.linalg.eigh((tame.T * gradient) @ tame)
    strongest = vectors[:, np.argsort(-np.abs(values))[:3]].T
    fits = [gradient @ white, (gradient * np.square(tame).sum(axis=1)) @ tame, *strongest]
    candidates = np.array([*(basis @ each for each in fits), gradient @ Z, *_pairs(Z, gradient)])
    candidates = candidates[np.square(candidates @ (Z.T * weights) @ white).sum(axis=1) > 1e-20]
    roots = np.sqrt(weights)
    problem = roots * target, roots * factor
    losses = np.array([_polynomial(Z @ each, weights, *problem)[0] for each in candidates])
    chosen = candidates[np.argsort(losses.round(12), kind="stable")[:N_POLISHED]]
    polished = [_polish(Z, weights, each, *problem) for each in chosen]
    return min(polished, key=lambda found: round(found[0], 12))[1]


def _pairs(Z: Array, gradient: Array) -> list[Array]:
    """Return each column, and the sums and differences of the pairs whose products fit best."""
    eye, bounded = np.eye(Z.shape[1]), np.tanh(Z / 2)
    products = np.abs((bounded.T * gradient) @ bounded)
    pairs = np.transpose(np.triu_indices(len(eye), 1))
    pairs = pairs[np.argsort(-products[tuple(pairs.T)], kind="stable")]
    singles = np.argsort(-np.diag(products), kind="stable")[:MOST_PAIRED]
    return [*eye[singles], *(eye[i] + s * eye[j] for i, j in pairs[:6] for s in (1, -1))]


def _polynomial(
    index: Array, weights: Array, target: Array, factor: Array
) -> tuple[float, Array, Array]:
    """Return the loss of the best polynomial, its design, and its slope in the index at each row."""
    spread = np.sqrt(weights @ index**2)
    bounded = np.tanh(index / (3 * spread))  # so that no far row decides a power
    powers = np.vander(bounded, DEGREE + 1, increasing=True)
    design = powers * factor[:, None]
    coef = _least_squares(design, target)
    slopes = (
        powers[:, :-1] @ (coef[1:] * np.arange(1, DEGREE + 1)) * (1 - bounded**2) / (3 * spread)
    )
    return float(np.sum((target - design @ coef) ** 2)), design, slopes * factor


def _polish(
    Z: Array, weights: Array, direction: Array, target: Array, factor: Array
) -> tuple[float, Array]:
    loss, design, slopes = _polynomial(Z @ direction, weights, target, factor)
    length = 1.0
    for _ in range(N_STEPS):
        index = Z @ direction
        across = Z - np.outer(index, (weights * index) @ Z / (weights @ index**2))
        step = _least_squares(np.hstack([across * slopes[:, None], design]), target)
        trial = direction + length * step[: len(direction)]
        found = _polynomial(Z @ trial, weights, target, factor)
        if found[0] < loss:
            direction, (loss, design, slopes) = trial, found
        else:
            length /= 3
    return loss, direction / np.sqrt(weights @ (Z @ direction) ** 2)


def _least_squares(design: Array, target: Array) -> Array:
    gram = design.T @ design
    ridge = 1e-6 * np.diag(gram) + 1e-12 * np.trace(gram)
    return np.linalg.solve(gram + np.diag(ridge), target @ design)
