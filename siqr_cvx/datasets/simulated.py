"""Simulated single-index samples. Each generator returns X, y and the true coefficients."""

from collections.abc import Callable

import numpy as np

from siqr_cvx.support.checks import check_choice, check_count, check_positive
from siqr_cvx.support.types import Array, ArrayLike, Seed

LINKS: dict[str, Callable[[Array], Array]] = {
    "linear": np.positive,
    "sine": np.sin,
    "square": np.square,
    "exp": np.exp,
    "tanh": np.tanh,
}


def sine_bump(index: Array) -> Array:
    """Return the link of Carroll et al. (1997): one arch over the bulk of the index."""
    low, high = np.sqrt(3) / 2 + np.array([-1.645, 1.645]) / np.sqrt(12)
    return np.sin(np.pi * (index - low) / (high - low))


def make_sine_bump(
    n_samples: int = 400, *, amplitude: float = 1.0, noise: float = 0.1, random_state: Seed = None
) -> tuple[Array, Array, Array]:
    """Draw ``y = amplitude * sine_bump(x @ b) + noise * N(0, 1)``, with x uniform on [0, 1]^3.

    The paper prints an amplitude of 5 (equation 10), but its Table 1 fits an amplitude of 1.

    Parameters
    ----------
    n_samples
        How many rows to draw.
    amplitude
        The height of the curve.
    noise
        The standard deviation of the errors.
    random_state
        A seed or a generator, which makes the result repeatable.

    Returns
    -------
    X, y, coef : arrays
        The covariates, the response, and the true b, of unit norm.

    Examples
    --------
    >>> X, y, coef = make_sine_bump(100, random_state=0)
    >>> X.shape, coef.round(3)
    ((100, 3), array([0.577, 0.577, 0.577]))
    """
    rng, coef = np.random.default_rng(random_state), np.ones(3) / np.sqrt(3)
    X = rng.uniform(size=(n_samples, 3))
    return X, amplitude * sine_bump(X @ coef) + noise * rng.normal(size=n_samples), coef


def make_cosine(
    n_samples: int = 400, *, scale: float = 1.0, random_state: Seed = None
) -> tuple[Array, Array, Array]:
    """Draw ``y = 5 cos(u) + exp(-u**2) + E``, with u = x @ b and E exponential with mean 2.

    The two covariates are normal with standard deviation `scale`. The paper prints 0.25
    (equation 11), at which the index cannot be identified; its results fit 1.

    Parameters
    ----------
    n_samples
        How many rows to draw.
    scale
        The standard deviation of each covariate.
    random_state
        A seed or a generator, which makes the result repeatable.

    Returns
    -------
    X, y, coef : arrays
        The covariates, the response, and the true b, of unit norm.

    Examples
    --------
    >>> make_cosine(100, random_state=0)[2].round(3)
    array([0.447, 0.894])
    """
    rng, coef = np.random.default_rng(random_state), np.array([1.0, 2.0]) / np.sqrt(5)
    X = rng.normal(scale=scale, size=(n_samples, 2))
    index = X @ coef
    return X, 5 * np.cos(index) + np.exp(-(index**2)) + rng.exponential(2.0, n_samples), coef


def make_single_index(
    n_samples: int = 400,
    coef: ArrayLike = (1.0, 2.0, -2.0, 0.0),
    *,
    link: str | Callable[[Array], Array] = "sine",
    correlation: float = 0.0,
    noise: float | Callable[[Array, np.random.Generator], Array] = 0.3,
    random_state: Seed = None,
) -> tuple[Array, Array, Array]:
    """Draw ``y = link(x @ b) + error``, with standard normal columns and b of unit norm.

    Parameters
    ----------
    n_samples
        How many rows to draw.
    coef
        The direction of b, with an entry for each column.
    link
        "linear", "sine", "square", "exp", "tanh", or a function of the index.
    correlation
        Between columns j and k it is ``correlation ** abs(j - k)``.
    noise
        The standard deviation of normal errors; or a function of the index and a random
        generator, which returns the errors.
    random_state
        A seed or a generator, which makes the result repeatable.

    Returns
    -------
    X, y, coef : arrays
        The covariates, the response, and the true b.

    Examples
    --------
    >>> X, y, coef = make_single_index(50, [3, 4], noise=lambda u, rng: rng.standard_t(3, len(u)))
    >>> X.shape, coef
    ((50, 2), array([0.6, 0.8]))
    """
    rng, direction = np.random.default_rng(random_state), _direction("coef", coef)
    if direction.ndim != 1:
        raise ValueError(f"coef must be one vector; got shape {direction.shape}.")
    if not -1 < correlation < 1:
        raise ValueError(f"correlation must lie strictly between -1 and 1; got {correlation!r}.")
    curve = link if callable(link) else LINKS[check_choice("link", link, LINKS, "a function")]
    X = rng.normal(size=(check_count("n_samples", n_samples, 1), len(direction)))
    for column in range(1, len(direction)):
        X[:, column] = correlation * X[:, column - 1] + np.sqrt(1 - correlation**2) * X[:, column]
    index = X @ direction
    if callable(noise):
        return X, curve(index) + noise(index, rng), direction
    errors = check_positive("noise", noise, allow_zero=True) * rng.normal(size=n_samples)
    return X, curve(index) + errors, direction


def direction_error(coef: ArrayLike, truth: ArrayLike) -> float | Array:
    """Return the distance between two directions at unit norm, whatever their signs.

    It runs from 0 to the root of 2, and is about their angle in radians if that is small.

    Parameters
    ----------
    coef, truth
        Vectors of any scale. A matrix has a direction in each row, and gives a distance for each.

    Examples
    --------
    >>> direction_error([-3, -4], [0.6, 0.8])
    0.0
    """
    first, second = _direction("coef", coef), _direction("truth", truth)
    if first.shape[-1] != second.shape[-1]:
        raise ValueError(
            f"coef and truth need as many columns; got {first.shape[-1]} and {second.shape[-1]}."
        )
    errors = np.linalg.norm([first - second, first + second], axis=-1).min(axis=0)
    return errors if errors.ndim else float(errors)


def _direction(name: str, values: ArrayLike) -> Array:
    vectors = np.atleast_1d(np.asarray(values, dtype=float))
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    if not np.all(np.isfinite(lengths) & (lengths > 0)):
        raise ValueError(f"{name} must be finite, and not all zeros; got {values!r}.")
    return vectors / lengths
