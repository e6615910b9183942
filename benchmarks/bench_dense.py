"""Linear fits that use many columns, beside rehline and R's conquer. CPU seconds on one thread."""

import time

import cvxpy as cp
import numpy as np
from harness import peak_megabytes, report, run_r
from pandas import DataFrame
from rehline import plqERM_ElasticNet, plqERM_Ridge
from threadpoolctl import threadpool_limits

from siqr_cvx import LinearQuantileRegressor, penalties

TAU, LOSS = 0.75, {"name": "QR", "qt": 0.75}
CONQUER = """
data <- as.matrix(read.csv(commandArgs(TRUE)[1])); y <- data[, 1]; X <- data[, -1]
run <- function() conquer::conquer.reg(X, y, lambda = 0.03, tau = 0.75, penalty = "group",
                                       group = rep(1:100, each = 5))
run() -> first
cat(system.time(for (k in 1:5) run())[["user.self"]] / 5, "\\n")
"""


def sample(n_rows, n_columns, is_dense):
    """Return columns with correlation 0.5 between neighbours, and a response with heavy tails."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns))
    for j in range(1, n_columns):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    coef = (
        rng.normal(size=n_columns) / np.sqrt(n_columns) if is_dense else np.arange(n_columns) < 10
    )
    return X, X @ coef + rng.standard_t(4, n_rows)


def seconds(model, X, y):
    began = time.process_time()
    model.fit(X, y)
    return time.process_time() - began


def row(work, ours, name, theirs):
    return {"work": work, "ours, s": ours, "peer": name, "its s": theirs, "ratio": ours / theirs}


def group_rows():
    (X, y), groups = sample(500, 500, False), np.arange(500).reshape(100, 5).tolist()
    theirs, before = float(run_r(CONQUER, DataFrame(np.c_[y, X]))), peak_megabytes()
    for work, penalty in {
        "group lasso, 500 x 500": penalties.GroupLasso(groups),
        "the same, as a lambda": lambda b: np.sqrt(5) * sum(cp.norm2(b[g]) for g in groups),
    }.items():
        ours = seconds(LinearQuantileRegressor(TAU, penalty=penalty, alpha=0.03), X, y)
        yield row(work, ours, "conquer", theirs) | {"extra MB": peak_megabytes() - before}


def ridge_rows():
    for n_rows, n_columns in ((2000, 1000), (10_000, 200)):
        X, y = sample(n_rows, n_columns, True)
        ours = seconds(LinearQuantileRegressor(TAU, penalty="ridge", alpha=0.01), X, y)
        peer = plqERM_Ridge(LOSS, C=1 / (0.02 * n_rows), max_iter=100_000)
        theirs = seconds(peer, np.c_[X, np.ones(n_rows)], y)
        yield row(f"ridge, {n_rows:,} x {n_columns:,}", ours, "rehline", theirs)
    X, y = sample(500, 2000, False)
    ours = seconds(LinearQuantileRegressor(TAU, penalty=penalties.ElasticNet(), alpha=0.02), X, y)
    peer = plqERM_ElasticNet(LOSS, C=1 / (0.02 * 500), l1_ratio=0.5, max_iter=100_000)
    yield row("elastic net, 500 x 2,000", ours, "rehline", seconds(peer, np.c_[X, np.ones(500)], y))


with threadpool_limits(1):
    LinearQuantileRegressor(penalty=cp.norm2, alpha=0.01).fit(*sample(100, 20, True))
    LinearQuantileRegressor(penalty="lasso", alpha=0.01).fit(*sample(100, 20, True))
    report("Many columns in use", [*group_rows(), *ridge_rows()])
