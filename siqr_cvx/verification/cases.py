"""A seeded battery of regression problems, easy and nasty."""

from dataclasses import dataclass

import numpy as np

from siqr_cvx.support.parallel import spawn_seeds
from siqr_cvx.support.types import Array, Seed


@dataclass(frozen=True, repr=False)
class Case:
    """One problem of the battery. `X` has no column of ones.

    Parameters
    ----------
    name
        What is hard about it.
    X, y
        The columns and the response.
    tau
        The quantile level, strictly between 0 and 1.
    start
        For a single index: the first coefficients, which a function with a parameter `start` gets.
    """

    name: str
    X: Array
    y: Array
    tau: float
    start: Array | None = None

    def __repr__(self) -> str:
        return self.name


def battery(random_state: Seed = 0) -> list[Case]:
    """Return twenty problems, each with one difficulty that programs are known to stumble on.

    Parameters
    ----------
    random_state
        A seed or a generator, which makes the result repeatable.

    Returns
    -------
    list of Case
        For `audit`, or for a test suite of your own.

    Examples
    --------
    >>> battery()[:3]
    [median, lower quartile, heteroscedastic]
    """
    rng = np.random.default_rng(spawn_seeds(random_state, 1)[0])

    def draw(n_rows: int, n_columns: int) -> tuple[Array, Array, Array]:
        X = rng.normal(size=(n_rows, n_columns))
        return X, 1 + X @ np.linspace(2, -1, n_columns), rng.normal(size=n_rows)

    X, signal, noise = draw(200, 3)
    y, first = signal + noise, np.array([1.0, 0.0, 0.0])
    dummies = np.eye(4)[np.arange(200) % 4, 1:]
    twin = np.column_stack([X[:, :2], X[:, 1] + 1e-4 * X[:, 2]])
    few, wide, long = draw(8, 3), draw(120, 40), draw(5000, 5)
    problems = {
        "median": (X, y, 0.5),
        "lower quartile": (X, y, 0.25),
        "heteroscedastic": (X, signal + np.exp(X[:, 0]) * noise, 0.9),
        "tau = 0.01": (X, y, 0.01),
        "tau = 0.995": (X, y, 0.995),
        "Cauchy noise": (X, signal + rng.standard_cauchy(200), 0.75),
        "leverage points": (X * np.where(np.arange(200) < 3, 100, 1)[:, None], y, 0.5),
        "integer response": (np.round(X), np.round(y / 3), 0.3),
        "mostly zeros": (X, np.maximum(y - 3, 0), 0.5),
        "many optima": (dummies, dummies @ [1.0, 2.0, 3.0] + noise, 0.5),
        "repeated rows": (np.repeat(X[:20], 10, axis=0), np.repeat(y[:20], 10), 0.4),
        "exact fit": (X, signal, 0.6),
        "nearly collinear": (twin, y, 0.5),
        "columns in units of 1e-6 and 1e6": (X * [1e-6, 1.0, 1e6], y, 0.5),
        "column with an offset of 1e6": (X + 1e6 * first, y, 0.5),
        "response in units of 1e-6": (X, 1e-6 * y, 0.25),
        "response in units of 1e9": (X, 1e9 * y, 0.25),
        "8 rows": (few[0], few[1] + few[2], 0.35),
        "40 columns": (wide[0], wide[1] + wide[2], 0.7),
        "5,000 rows": (long[0], long[1] + long[2], 0.1),
    }
    return [Case(name, *problem) for name, problem in problems.items()]
