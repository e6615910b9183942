"""The default additive-index fit beside one index, a quantile forest and LightGBM, on real data."""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from harness import report
from real_data import DEVELOPMENT, HELD_OUT, MOST_ROWS, TAUS, fold_losses, load

import siqr_cvx as siqr


def at_each_tau(make):
    return lambda X, y, new: np.column_stack([make(tau).fit(X, y).predict(new) for tau in TAUS])


def at_all_taus(X, y, new):
    model = siqr.AdditiveIndexQuantileRegressor(taus=TAUS, transformation="auto")
    return model.fit(X, y).predict(new)


def forest(X, y, new):
    from quantile_forest import RandomForestQuantileRegressor

    model = RandomForestQuantileRegressor(min_samples_leaf=5, max_samples_leaf=None, random_state=0)
    return model.fit(X, y).predict(new, quantiles=TAUS)


def boosting(tau):
    from lightgbm import LGBMRegressor

    return LGBMRegressor(objective="quantile", alpha=tau, n_jobs=1, random_state=0, verbose=-1)


METHODS = {
    "linear": at_each_tau(siqr.LinearQuantileRegressor),
    "additive index": at_each_tau(lambda tau: siqr.AdditiveIndexQuantileRegressor(tau)),
    "transformed": at_each_tau(
        lambda tau: siqr.AdditiveIndexQuantileRegressor(tau, transformation="auto")
    ),
    "transformed, one fit": at_all_taus,
    "single index": at_each_tau(siqr.SingleIndexQuantileRegressor),
    "forest": forest,
    "LightGBM": at_each_tau(boosting),
}


def losses(name, columns, method, cache):
    """Return a method's losses on a data set, from the folder `cache` if they are there."""
    path = cache and cache / f"{name} {method}.json".replace(":", "_")
    if path and path.exists():
        return np.array(json.loads(path.read_text()))
    found = fold_losses(METHODS[method], *load(name, columns))
    if path:
        path.write_text(json.dumps(found))
    return np.array(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--development", action="store_true", help="the data that chose the rules")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the losses between runs")
    parser.add_argument("--most-rows", type=int, default=MOST_ROWS, help="skip larger data sets")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows, ratios = [], {method: [] for method in options.methods if method != "linear"}
    data_sets = DEVELOPMENT if options.development else HELD_OUT
    for name, columns in data_sets.items():
        if len(load(name, columns)[1]) > options.most_rows:
            continue
        linear = losses(name, columns, "linear", options.cache)
        row = {"data": name, "rows x columns": "{} x {}".format(*load(name, columns)[0].shape)}
        for method, found in ratios.items():
            found.append(losses(name, columns, method, options.cache) / linear)
            row[method] = ", ".join(f"{ratio:.2f}" for ratio in found[-1])
        rows.append(row)
    means = {method: f"{np.exp(np.log(found).mean()):.3f}" for method, found in ratios.items()}
    worst = {method: f"{np.max(found):.3f}" for method, found in ratios.items()}
    rows += [{"data": "geometric mean"} | means, {"data": "largest"} | worst]
    report("Five-fold check loss relative to the linear model, at tau 0.1, 0.5 and 0.9", rows)


if __name__ == "__main__":
    main()
