"""
Variants of the single index, and the choice of alpha under any penalty
=======================================================================

``--part variants`` fits each variant where it should help, beside the plain fit. ``--part alpha``
compares the default alpha with the best fixed one, under penalties that set no coefficient to zero.
Errors are distances between directions of unit norm.
"""

import argparse
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd

from siqr_cvx import SingleIndexQuantileRegressor as Index
from siqr_cvx import losses, penalties
from siqr_cvx.datasets import direction_error, make_single_index

TAUS = [0.1, 0.3, 0.5, 0.7, 0.9]


def link(u):
    return u + np.sin(1.5 * u)


def variants(seed):
    """Yield each design's name, and the errors of the plain fit and of the variant."""
    rng = np.random.default_rng([seed, 1])
    X, y, truth = make_single_index(200, link=link, noise=0.7, random_state=seed)

    def error(model, y=y, X=X, truth=truth, **keywords):
        return np.mean(direction_error(model.fit(X, y, **keywords).coef_, truth))

    plain = error(Index())
    yield "composite", plain, error(Index(taus=TAUS))
    yield "expectile", plain, error(Index(loss=losses.Expectile()))
    apart = {"taus": [0.25, 0.5, 0.75], "shared": False}
    fused = Index(**apart, penalty=penalties.AcrossTaus("fused"), alpha=0.1)
    yield "a direction per tau, fused", error(Index(**apart)), error(fused)

    limit = link(X @ truth) + 0.5 + X[:, 3] + 0.5 * rng.normal(size=200)
    seen = np.minimum(y, limit)
    yield "censored", error(Index(), seen), error(Index(), seen, event=y <= limit)

    # The covariance of the true quantile with the last column is taken as known.
    covariance = np.cov(link(X @ truth), X[:, 3], bias=True)[0, 1]
    centred = (X[:, 3] - X[:, 3].mean()) / 200
    yield (
        "a known moment",
        plain,
        error(Index(constraints=lambda b, fitted: centred @ fitted == covariance)),
    )

    coef = [1, -1, 1, 0.5, 0, 0, 0, 0]
    X, y, truth = make_single_index(400, coef, link=lambda u: np.sin(3 * u), random_state=seed)
    yield "sin 3u, more starts", error(Index(n_starts=1), y, X, truth), error(Index(), y, X, truth)


def structures():
    """Yield each penalty, with a truth that has its structure and one that has it in part."""
    source = np.linspace(1, -1, 12) / np.linalg.norm(np.linspace(1, -1, 12))
    shift = 0.25 * (np.arange(12) % 4 == 1)
    yield "transfer", lambda b: cp.norm1(b - source), source, source + shift
    tent = 1.2 - 3 * np.abs(np.linspace(0, 1, 12) - 0.4)
    yield "trend", lambda b: cp.norm1(cp.diff(b, 2)), tent, tent + shift
    matrix = np.outer([1, -1, 0.5, 1], [1, 0.5, -1]).ravel()
    yield (
        "nuclear",
        lambda b: cp.normNuc(cp.reshape(b, (4, 3), order="C")),
        matrix,
        matrix + 2 * shift,
    )


def tuning(seed, alphas):
    """Yield the errors of the default alpha, and of the fixed ones."""
    for name, penalty, *truths in structures():
        for coef in truths:
            X, y, truth = make_single_index(120, coef, link=link, noise=0.7, random_state=seed)
            models = [Index(penalty=penalty, alpha=a, n_anchors=30) for a in ("bic", *alphas)]
            yield name, *(direction_error(model.fit(X, y).coef_, truth) for model in models)


parser = argparse.ArgumentParser()
parser.add_argument("--part", choices=["variants", "alpha"], default="variants")
parser.add_argument("--replications", type=int, default=3)
options = parser.parse_args()
warnings.simplefilter("ignore")  # of single starts that fail, which the table shows
seeds = range(options.replications)
if options.part == "variants":
    rows = [row for seed in seeds for row in variants(seed)]
    table = (
        pd.DataFrame(rows, columns=["design", "without", "with"])
        .groupby("design", sort=False)
        .mean()
    )
else:
    ALPHAS = [0.0, 0.03, 0.1, 0.3, 1.0]
    rows = [row for seed in seeds for row in tuning(seed, ALPHAS)]
    table = (
        pd.DataFrame(rows, columns=["penalty", "default", *ALPHAS])
        .groupby("penalty", sort=False)
        .mean()
    )
    table["ratio"] = table["default"] / table[ALPHAS].min(axis=1)
print(table.round(3).to_string())
