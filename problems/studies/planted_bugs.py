"""
Planted bugs
============

How often ``verify(..., history=)`` finds the first wrong step of an alternation, and names the cause.
"""

import argparse

import numpy as np
import pandas as pd
from _alternation import alternate

from siqr_cvx import SingleIndexQuantileRegressor, verify

N_ROWS, TAU, H, ALPHA = 60, 0.3, 0.5, 0.03
LASSO = {"alpha": ALPHA}
BOTH = {"local_tau": 0.7, "pooled_tau": 0.7}
LOCAL_SQUARES = {"local_loss": ..., "local_tau": 0.5}
POOLED_SQUARES = {"pooled_loss": ..., "pooled_tau": 0.5}
# name: the switches, the first wrong iterate, and the changes that the first hint should name
CORRECT = {"correct": ({}, None, None), "correct, lasso": (LASSO, None, None)}
KNOWN = {
    "1 - tau in the local step": ({"local_tau": 0.7}, 1, {"local_tau": 0.7}),
    "1 - tau in the pooled step": ({"pooled_tau": 0.7}, 1, {"pooled_tau": 0.7}),
    "1 - tau in both": (BOTH, 1, BOTH),
    "the median from step 2": ({"pooled_tau": 0.5, "from_step": 2}, 2, {"pooled_tau": 0.5}),
    "weights normalised by row": ({"weights": "by_row"}, 1, {"pooled_weights": "by_row"}),
    "pooled weights not updated": ({"stale": "pooled"}, 2, {"stale_weights": "pooled"}),
    "no weights updated": ({"stale": "both"}, 2, {"stale_weights": "both"}),
    "iterates not normalised": ({"not_normalized": True}, 2, {"normalizes": False}),
    "alpha on a summed loss": (
        LASSO | {"alpha_used": ALPHA / N_ROWS},
        1,
        {"alpha": ALPHA / N_ROWS},
    ),
    "no tangent plane": (LASSO | {"no_plane": True}, 1, {"tangent_plane": False}),
    "least squares lines": ({"local_squared": True}, 1, LOCAL_SQUARES),
    "least squares pooled step": ({"pooled_squared": True}, 1, POOLED_SQUARES),
    "smoothed loss": ({"smoothed": 0.25}, 1, {"pooled_loss": ...}),
    "damped steps": ({"damped": True}, 1, {"is_damped": True}),
    "1 - tau and a bandwidth": (
        {"pooled_tau": 0.7, "bandwidth": 0.63},
        1,
        {"pooled_tau": 0.7, "bandwidth": 0.63},
    ),
    "1 - tau and raw weights": (
        {"local_tau": 0.7, "weights": "unnormalized"},
        1,
        {"local_tau": 0.7, "pooled_weights": "unnormalized"},
    ),
}
UNKNOWN = {
    "the row's slope for the anchor's": ({"wrong_slope": True}, 1, None),
    "values off by one row": ({"off_by_one": True}, 1, None),
}
UNDECLARED = {
    "bandwidth 0.63": ({"bandwidth": 0.63}, 1, {"bandwidth": 0.63}),
    "bandwidth 0.3172": ({"bandwidth": 0.3172}, 1, {"bandwidth": 0.3172}),
    "Epanechnikov, 1.317": (
        {"kernel": "epanechnikov", "bandwidth": 1.317},
        1,
        {"kernel": "epanechnikov", "bandwidth": 1.317},
    ),
    "bandwidth 0.27 sd": (
        {"bandwidth": 0.27, "relative": True},
        1,
        {"bandwidth": 0.27, "is_relative": True},
    ),
    "weights not normalised": ({"weights": "unnormalized"}, 1, {"pooled_weights": "unnormalized"}),
    "the R package's weights": ({"weights": "slope"}, 1, {"pooled_weights": "slope"}),
    "standardised columns": (LASSO | {"standardize": True}, 1, {"standardize": True}),
    "alpha 0.011": (LASSO | {"alpha_used": 0.011}, 1, {"alpha": 0.011}),
}
GROUPS = {"correct": CORRECT, "known": KNOWN, "unknown": UNKNOWN, "undeclared": UNDECLARED}


def sample(seed):
    """Return columns of unlike scales, a response, and a start about 25 degrees off."""
    rng, scales = np.random.default_rng(seed), np.array([1.0, 0.6, 1.5, 2.0])
    X, truth = rng.normal(size=(N_ROWS, 4)), np.array([1.0, 2.0, -2.0, 0.0]) / 3
    y = X @ truth + np.sin(1.5 * X @ truth) + 0.4 * rng.normal(size=N_ROWS)
    return X * scales, y, (truth + 0.25 * rng.normal(size=4)) / scales


def is_named(changes, expected):
    """Return whether a hint names the expected settings, with any number right within 5%."""

    def agrees(found, value):
        if isinstance(value, float):
            return np.isclose(found, value, rtol=0.05, atol=0)
        return value is ... or found == value

    is_alike = expected is not None and set(changes) == set(expected)
    return is_alike and all(agrees(changes[name], expected[name]) for name in expected)


def judge(switches, position, expected, seed):
    X, y, start = sample(seed)
    history = alternate(X, y, start, TAU, H, **switches)[0]
    terms = {"penalty": "lasso", "alpha": ALPHA} if "alpha" in switches else {}
    problem = SingleIndexQuantileRegressor(TAU, bandwidth=H, init=start, max_iter=0, **terms)
    report = verify(problem, X, y, history=history)
    is_right = bool(report.hints) and is_named(report.conventions[0].changes, expected)
    return {
        "runs": 1,
        "right step": report.first_wrong == position,
        "right hint": is_right,
        "wrong hint": bool(report.hints) and not is_right,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=5)
    parser.add_argument("--groups", nargs="+", default=list(GROUPS), choices=list(GROUPS))
    arguments = parser.parse_args()
    runs = pd.DataFrame(
        {"group": group, "program": name} | judge(*case, seed)
        for group in arguments.groups
        for name, case in GROUPS[group].items()
        for seed in range(arguments.replications)
    )
    table = runs.groupby(["group", "program"], sort=False).sum()
    print(table.to_string(), table.groupby("group", sort=False).sum().to_string(), sep="\n\n")
