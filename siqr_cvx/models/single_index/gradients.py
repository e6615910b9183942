"""Directions from local gradients, which see a link that a straight line is blind to.

All functions take standardised columns and return coefficients for them.
"""

import numpy as np

from siqr_cvx.data.dataset import evenly_spaced
from siqr_cvx.data.scaling import whitener
from siqr_cvx.models.linear.problems import RegressionStep
from siqr_cvx.support.loss import weighted_quantile
from siqr_cvx.support.types import Array

MAX_COLUMNS = 20  # local fits use at most this many: those that matter most on their own
N_CENTRES = 100


def outer_product_directions(X: Array, y: Array, weights: Array, tau: float) -> list[Array]:
    """Return the outer product of gradients estimate (Xia et al., 2002), and a Hessian direction.

    The Hessian direction (Li, 1992) is the better of the two for a weak, symmetric link.
    """
    normalized_weights, responses = weights / weights.sum(), _responses(y, weights, tau)
    Z, back = _whitened(X, responses, normalized_weights)
    n_rows, n_columns = Z.shape
    design, centres = np.column_stack([np.ones(n_rows), Z]), _centres(Z)
    squares = (design[:, :, None] * design[:, None, :]).reshape(n_rows, -1)
    products = (design[:, :, None] * responses[:, None, :]).reshape(n_rows, -1)
    distances = _squared_distances(centres, Z) / max(1.0, n_columns / 4)
    direction = np.zeros(n_columns)
    for sharpness in (0.0, 2.0, 6.0):  # each pass narrows the kernel along the last direction
        along = _squared_distances(centres @ direction[:, None], Z @ direction[:, None])
        kernel = normalized_weights * np.exp(
            -0.5 * (distances / (1 + sharpness) + sharpness * along)
        )
        gram = (kernel @ squares).reshape(len(centres), n_columns + 1, -1)
        masses = gram[:, 0, 0].copy()
        gram += np.eye(n_columns + 1) * (1e-3 * masses[:, None, None] + 0.1 / n_rows)
        moments = (kernel @ products).reshape(len(centres), n_columns + 1, -1)
        gradients = np.linalg.solve(gram, moments)[:, 1:]
        outer = np.einsum("c,cir,cjr->ij", masses, gradients, gradients)
        direction = np.linalg.eigh(outer)[1][:, -1]
    residuals = responses[:, 0] - Z @ (normalized_weights * responses[:, 0] @ Z)
    values, vectors = np.linalg.eigh((Z.T * (normalized_weights * residuals)) @ Z)
    return [back @ direction, back @ vectors[:, np.argmax(np.abs(values))]]


def average_derivative(X: Array, y: Array, weights: Array, tau: float, solver: str | None) -> Array:
    """Return the mean gradient of local linear quantile fits (Chaudhuri, Doksum and Samarov, 1997)."""
    Z, back = _whitened(X, _responses(y, weights, tau), weights / weights.sum())
    step, line, total = RegressionStep(Z, y, tau, solver=solver), None, np.zeros(Z.shape[1])
    for distances in _squared_distances(_centres(Z)[::2], Z) / max(1.0, Z.shape[1] / 4):
        kernel = weights * np.exp(-0.5 * distances)
        line = step.solve(sample_weight=kernel, start=line)
        total += kernel.sum() * line.coef  # thin regions count less, in place of trimming them
    return back @ total


def relevance(X: Array, y: Array, weights: Array, tau: float) -> Array:
    """Return how much of the response each column explains alone, as a line or a parabola."""
    return _relevance(X, _responses(y, weights, tau), weights / weights.sum())


def _relevance(X: Array, responses: Array, weights: Array) -> Array:
    X = X.clip(-3, 3)
    bent = X**2 - weights @ X**2
    bent /= np.sqrt(weights @ bent**2) + 1e-3
    return sum(((responses.T * weights) @ terms) ** 2 for terms in (X, bent)).sum(axis=0)  # type: ignore[union-attr]


def _responses(y: Array, weights: Array, tau: float) -> Array:
    """Return two bounded versions of y: with its tails pulled in, and its side of the quantile."""
    low, level, high = (weighted_quantile(y, q, weights) for q in (0.02, tau, 0.98))
    responses = np.column_stack([y.clip(low, high) - level, np.sign(y - level)])
    responses -= np.average(responses, axis=0, weights=weights)
    scales = np.sqrt(np.average(responses**2, axis=0, weights=weights))
    return responses / np.where(scales > 0, scales, 1.0) * [1.0, 0.5]


def _whitened(X: Array, responses: Array, weights: Array) -> tuple[Array, Array]:
    """Return uncorrelated combinations of the most relevant columns, and the map to coefficients."""
    count = min(MAX_COLUMNS, max(2, len(X) // 10))
    chosen = np.sort(np.argsort(-_relevance(X, responses, weights) - X.any(axis=0))[:count])
    mixing = whitener(X[:, chosen], weights, 1e-8)
    back = np.zeros((X.shape[1], mixing.shape[1]))
    back[chosen] = mixing
    return X @ back, back


def _centres(Z: Array) -> Array:
    return Z[evenly_spaced(len(Z), N_CENTRES)]


def _squared_distances(centres: Array, Z: Array) -> Array:
    return (centres**2).sum(axis=1)[:, None] - 2 * centres @ Z.T + (Z**2).sum(axis=1)
