"""
Instruments, unconditional effects and predicted distributions
==============================================================

The coverage of 95% intervals of instrumented and unconditional fits, and the uniformity of the
probabilities of held-out rows. Weak instruments and small units are among the designs.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from _study import replicate
from scipy import stats

from siqr_cvx import (
    InstrumentalQuantileRegressor,
    LinearQuantileRegressor,
    MultiQuantile,
    UnconditionalQuantileRegressor,
)
from siqr_cvx.models.instrumental.confidence_set import ScoreTest
from siqr_cvx.support.warning import held_warnings


def covers(table, name, truth):
    return table.lower[name] <= truth <= table.upper[name]


def instrumented(tau, n_rows, strength, n_instruments, size, seed):
    """The effect of d is 1 + norm.ppf(tau) / 5. Rows in a cluster share z and half of their error."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(n_rows) // size
    Z, shared = rng.normal(size=(n_rows, n_instruments))[cluster], rng.normal(size=n_rows)[cluster]
    x, own, v = rng.normal(size=(3, n_rows))
    u = (shared + own) / np.sqrt(2)
    d = 4 * stats.norm.cdf(strength * Z.mean(axis=1) + 0.7 * u + 0.5 * v + 0.3 * x)
    model, truth = InstrumentalQuantileRegressor(tau, endogenous=1), 1 + stats.norm.ppf(tau) / 5
    clusters = cluster if size > 1 else None
    with held_warnings() as held:
        model.fit(np.c_[x, d], 2 * x + d + (1 + d / 5) * u, instruments=Z)
        summary = model.summary("cluster", clusters=cluster) if size > 1 else model.summary()
    # The set holds the truth if the test that it inverts accepts it, which saves the grid.
    statistic = ScoreTest(model.model_, clusters)(np.array([truth]))
    return {
        "interval": covers(summary.table, "x1", truth),
        "set": statistic <= stats.chi2.ppf(0.95, n_instruments),
        "warned": bool(held),
        "F": model.first_stage_f_,
    }


def unconditional(tau, n_rows, is_skewed, size, seed):
    """Raising x by one raises each quantile of y by 1, or that of exp(y / 2) by half of itself."""
    rng = np.random.default_rng(seed)
    unit, (x, noise, effects) = np.arange(n_rows) // size, rng.normal(size=(3, n_rows))
    y = x + (noise + effects[unit]) / np.sqrt(2)
    truth = np.exp(stats.norm.ppf(tau) / np.sqrt(2)) / 2 if is_skewed else 1.0
    frame = pd.DataFrame({"x": x, "unit": unit, "y": np.exp(y / 2) if is_skewed else y})
    if size > 1:
        model = UnconditionalQuantileRegressor(tau, formula="y ~ x | unit").fit(frame)
    else:
        model = UnconditionalQuantileRegressor(tau).fit(frame[["x"]], frame.y)
    return {"interval": covers(model.summary().table, "x", truth), "ratio": model.coef_[0] / truth}


def decomposed(tau, seed):
    """The second group has an x that is higher by 0.5, and a response higher by a further 1."""
    rng = np.random.default_rng(seed)
    group, (x, noise) = np.arange(2000) % 2, rng.normal(size=(2, 2000))
    x += 0.5 * group
    table = (
        UnconditionalQuantileRegressor(tau)
        .fit(x[:, None], x + group + noise)
        .decompose(group)
        .table
    )
    return {
        "interval": covers(table, "explained", 0.5),
        "unexplained": covers(table, "unexplained", 1),
    }


def held_out(law, seed):
    """Fit 19 taus on 1,000 rows, calibrate on 200, and judge 1,000 more."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 2, (2200, 1))
    y = X[:, 0] + (1 + X[:, 0]) * law.rvs(2200, random_state=rng)
    model = MultiQuantile(LinearQuantileRegressor(), np.arange(1, 20) / 20).fit(X[:1000], y[:1000])
    found = model.predict_distribution(X[1200:]).cdf(y[1200:])
    lower, upper = model.calibrate(X[1000:1200], y[1000:1200]).prediction_interval(X[1200:], 0.8).T
    shares = {f"below {p:g}": np.mean(found <= p) for p in (0.01, 0.125, 0.5, 0.875, 0.99)}
    return shares | {"calibrated 80%": np.mean((lower <= y[1200:]) & (y[1200:] <= upper))}


STUDIES = {
    "instruments": {
        "strong, tau 0.5": partial(instrumented, 0.5, 500, 1.0, 1, 1),
        "strong, tau 0.15": partial(instrumented, 0.15, 500, 1.0, 1, 1),
        "weak": partial(instrumented, 0.5, 500, 0.06, 1, 1),
        "five weak": partial(instrumented, 0.5, 500, 0.15, 5, 1),
        "100 clusters of 5": partial(instrumented, 0.5, 500, 1.0, 1, 5),
    },
    "unconditional": {
        "normal, tau 0.5": partial(unconditional, 0.5, 1000, False, 1),
        "normal, tau 0.9": partial(unconditional, 0.9, 1000, False, 1),
        "skewed, tau 0.1": partial(unconditional, 0.1, 1000, True, 1),
        "skewed, tau 0.9": partial(unconditional, 0.9, 1000, True, 1),
        "500 units of 2": partial(unconditional, 0.25, 1000, False, 2),
        "decomposition, tau 0.75": partial(decomposed, 0.75),
    },
    "distributions": {
        "normal": partial(held_out, stats.norm()),
        "gamma(2)": partial(held_out, stats.gamma(2)),
        "t(3)": partial(held_out, stats.t(3)),
    },
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--studies", nargs="+", default=list(STUDIES), choices=list(STUDIES))
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    for study in arguments.studies:
        rows = {name: replicate(run, arguments).mean() for name, run in STUDIES[study].items()}
        print(f"\n{study}\n{pd.DataFrame(rows).T.round(3).to_string(na_rep='')}", flush=True)
