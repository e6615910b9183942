"""
Calibration of tests, intervals and bands
=========================================

How often each method errs at a nominal 5%, on designs where it is not at home.

A test errs if it rejects a true hypothesis, and an interval or a band if it misses the truth. A
result has a caveat if it comes with a warning, or with a note that calls it unreliable. The script
ends by listing the public estimators and functions of `inference` that no cell calls.
"""

import argparse
import inspect
import re
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import siqr_cvx
from siqr_cvx import (
    AdditiveIndexQuantileRegressor,
    AdditiveQuantileRegressor,
    CensoredQuantileRegressor,
    CompositeQuantileRegressor,
    LinearQuantileRegressor,
    MultiQuantile,
    NonCrossingQuantileRegressor,
    SingleIndexQuantileRegressor,
    SlicedInverseQuantileRegressor,
    TransformedQuantileRegressor,
    constraints,
    inference,
)

Linear, SingleIndex = LinearQuantileRegressor, SingleIndexQuantileRegressor
AdditiveIndex = AdditiveIndexQuantileRegressor
NAMES = [f"x{k}" for k in range(10)]
INDEX = f"y ~ index({', '.join(NAMES)}) + z"
MIXTURE = {"normalize": "sum", "constraints": {"index1": constraints.Bounds(lower=0)}}
CAVEAT = re.compile("unreliable|too small|run small|few rows beyond")


def noise(rng, n, kind="normal", tau=0.5):
    """Return errors whose tau-quantile is zero."""
    law = stats.expon() if kind == "skewed" else stats.norm()
    return law.rvs(n, random_state=rng) - law.ppf(tau)


def columns(rng, n=300, shared=0.0):
    X = rng.normal(size=(n, 10)) + shared * rng.normal(size=(n, 1))
    return pd.DataFrame(X, columns=NAMES).assign(z=0.5 * X[:, 0] + rng.normal(size=n))


# A cell returns whether the method erred, whether it found a true effect, and the result's notes.


def interval(summary, name, truth):
    row = summary.table.loc[name]
    return not row.lower <= truth <= row.upper, row.lower > 0 or row.upper < 0, summary.notes


def size_and_power(p_value, rng, *arguments, **options):
    """Run a test on a sample of the null hypothesis, and on one that departs from it."""
    null, other = (p_value(rng, departs, *arguments, **options) for departs in (0, 1))
    return null <= 0.05, other <= 0.05, []


def slope(rng, model, se="auto", kind="normal", weighted=False, name="x0", **options):
    tau = getattr(model, "tau", 0.5)
    data = columns(rng).iloc[:, :3]
    weights = rng.uniform(0.2, 1.8, 300) if weighted else None
    y = 0.3 * data.x0 + noise(rng, 300, kind, tau)
    return interval(model.fit(data, y, sample_weight=weights).summary(se, **options), name, 0.3)


def censored_slope(rng):
    data = columns(rng).iloc[:, :3]
    y, limit = 0.3 * data.x0 + noise(rng, 300), rng.normal(1, 1, 300)
    model = CensoredQuantileRegressor().fit(data, np.minimum(y, limit), event=y <= limit)
    return interval(model.summary(n_boot=30, random_state=rng), "x0", 0.3)


def transformed_slope(rng):
    data = columns(rng).iloc[:, :3]
    y = np.exp(0.5 * data.x0 + 0.5 * noise(rng, 300))
    erred, _, notes = interval(TransformedQuantileRegressor().fit(data, y).summary(), "x1", 0)
    return erred, np.nan, notes


def dependent_rows(rng, kind):
    """Return rows in 25 clusters, in time, or of 30 firms by 25 years; and the summary's options."""
    if kind == "hac":
        shocks = rng.normal(size=(402, 11))
        return shocks[2:] + shocks[1:-1] + shocks[:-2], {"se": "hac"}
    firm, year = np.divmod(np.arange(750), 25)
    values = rng.normal(size=(750, 11)) + 0.7 * rng.normal(size=(25, 11))[year]
    if kind == "two ways":
        values += 0.7 * rng.normal(size=(30, 11))[firm]
        return values, {"se": "cluster", "clusters": [firm, year]}
    return values, {"se": "cluster", "clusters": year % 8 if kind == "few" else year}


def wald(rng, departs, kind, count=10):
    values, options = dependent_rows(rng, kind)
    model = Linear().fit(values[:, 1:], values[:, 0] + departs * 0.4 * values[:, 1])
    return model.summary(**options).test([f"x{k} = 0" for k in range(count)]).p_value


def equal_slopes(rng, departs):
    values, options = dependent_rows(rng, "cluster")
    y = values[:, 0] * np.exp(departs * 0.25 * values[:, 1])
    multi = MultiQuantile(Linear(), [0.25, 0.5, 0.75]).fit(values[:, 1:6], y)
    return inference.equal_slopes(multi, **options).p_value


def linear_test(rng, departs, test):
    X = rng.normal(size=(200, 10))
    y = departs * 0.4 * (X[:, 0] ** 2 if test == "lack of fit" else X[:, 1])
    y = y + X[:, 0] + noise(rng, 200, "skewed")
    small = Linear().fit(X[:, :1], y)
    if test == "lack of fit":
        return inference.lack_of_fit(small, 199, rng).p_value
    return inference.compare(small, Linear().fit(X, y), test).p_value


def khmaladze(rng, departs):
    x = rng.uniform(size=(300, 1))
    y = x[:, 0] + (1 + 3 * departs * x[:, 0]) * noise(rng, 300)
    return inference.khmaladze(Linear().fit(x, y)).p_value


def term_test(rng, departs):
    X = rng.uniform(-2, 2, (200, 2))
    y = X[:, 0] + departs * 0.5 * np.sin(2 * X[:, 1]) + noise(rng, 200)
    return AdditiveQuantileRegressor().fit(X, y).term_tests().p_value.iloc[1]


def dimension(rng, departs):
    X = rng.normal(size=(300, 5))
    model = SlicedInverseQuantileRegressor().fit(X, departs * 0.4 * X[:, 0] + noise(rng, 300))
    return inference.dimension_tests(model).p_value[0]


def hill(rng):
    X = rng.uniform(size=(500, 10))
    found = inference.tail_index(Linear(0.95).fit(X, (1 + X[:, 0]) * rng.random(500) ** -0.5))
    return not found.lower <= 0.5 <= found.upper, np.nan, []


def index_test(rng, departs, model, link=np.positive, kind="normal"):
    data = columns(rng, shared=2.0 * (kind == "mixture"))
    u = data[NAMES[:4]].sum(axis=1)
    errors, weights, options = noise(rng, 300, kind, model.tau), None, {}
    if kind == "spread":
        errors *= np.exp(0.5 * data.x0)
    elif kind == "weights":
        weights = 1 / rng.uniform(0.2, 0.8, 300)
    elif kind == "clusters":
        options["clusters"] = firm = np.arange(300) // 10
        data[NAMES] += rng.normal(size=(30, 10))[firm]
        errors += rng.normal(size=30)[firm]
    data["y"] = departs * 0.3 * link(u / u.std()) + errors + data.z * ("z" in model.formula)
    model.fit(data, sample_weight=weights)
    return inference.index_test(model, 199, rng, **options).p_value


def index_effect(rng, size):
    data = columns(rng)
    u = data[NAMES[:4]].sum(axis=1) / 2
    model = AdditiveIndex(formula=INDEX).fit(data.assign(y=size * u + data.z + noise(rng, 300)))
    row = inference.index_test(model, 199, rng).table.iloc[0]
    sign = np.sign(model.directions_[:4, 0].sum())
    truth = sign * size * np.diff(np.quantile(u, [0.25, 0.75]))[0]
    is_found = (row.lower > 0 or row.upper < 0) if size else np.nan
    return not row.lower <= truth <= row.upper, is_found, []


def noise_index(rng, what):
    """Some weight has p < 0.05, or the simultaneous band holds no flat line."""
    data = columns(rng)
    model = AdditiveIndex(formula=INDEX, **MIXTURE).fit(data.assign(y=data.z + noise(rng, 300)))
    if what == "band":
        band = model.bands(simultaneous=True)["index1"]
        return band.lower.max() > band.upper.min(), np.nan, []
    summary = model.summary()
    return (summary.table.p_value[NAMES] < 0.05).any(), np.nan, summary.notes


def index_weight(rng, model, truth, size=1.0, shared=0.0):
    data = columns(rng, 400, shared)
    weights = np.append(truth, np.full(9, (1 - truth) / 9))
    u = data[NAMES] @ weights
    data["y"] = size * u / u.std() + noise(rng, 400) + data.z * ("z" in model.formula)
    truth /= 1 if model.normalize == "sum" else np.linalg.norm(weights)
    summary = model.fit(data).summary()
    erred, is_found, notes = interval(summary, "x0", truth * np.sign(model.coef_[:10].sum()))
    return erred, is_found if truth else np.nan, notes


def linear_on_bound(rng):
    data = columns(rng, shared=1.0)[NAMES]
    model = Linear(constraints=constraints.Bounds(lower=0))
    summary = model.fit(data, 0.05 * data.sum(axis=1) + noise(rng, 300)).summary()
    return interval(summary, "x0", 0.05)


def additive_index_test(rng, departs, test):
    data = columns(rng)
    data["y"] = np.tanh(data.x0 + data.x1) + data.z + 0.5 * noise(rng, 300)
    data["y"] += departs * (0.2 * data.x2 if test == "compare" else 0.4 * data.x0 * data.z)
    small = AdditiveIndex(formula="y ~ index(x0, x1) + z").fit(data)
    if test == "lack of fit":
        return inference.lack_of_fit(small, 199, rng).p_value
    large = AdditiveIndex(formula="y ~ index(x0, x1) + index(x2, x3, x4) + z").fit(data)
    return inference.compare(small, large, n_boot=199, random_state=rng).p_value


def average_effect(rng):
    data = columns(rng).assign(y=lambda d: 0.3 * d.x0 + 0.2 * d.x0**2 + noise(rng, 300, "skewed"))
    summary = inference.average_effects(Linear(formula="y ~ x0 + I(x0**2)").fit(data))
    return interval(summary, "x0", 0.3 + 0.4 * data.x0.mean())


def panel(rng, n_units, length, tau, kind, spread=1.0, **options):
    unit = np.arange(n_units * length) // length
    x, law = rng.uniform(0, 2, len(unit)), stats.expon() if kind == "skewed" else stats.norm()
    errors = (0.5 + spread * x) * law.rvs(len(x), random_state=rng)
    data = pd.DataFrame({"y": rng.normal(size=n_units)[unit] + x + errors, "x": x, "unit": unit})
    model = Linear(tau, formula="y ~ x | unit", **options).fit(data)
    return interval(model.summary(), "x", 1 + spread * law.ppf(tau))


def cells():
    """Return the function of each method and design."""
    test = partial(partial, size_and_power)
    tested = lambda function, **options: test(partial(function, **options))  # noqa: E731
    single = partial(SingleIndex, formula=f"y ~ {' + '.join(NAMES)}")
    additive, mixture = AdditiveIndex(formula=INDEX), AdditiveIndex(formula=INDEX, **MIXTURE)
    found = {
        ("index_test, single", "noise"): tested(index_test, model=single()),
        ("index_test, single", "noise; a parabola for power"): tested(
            index_test, model=single(), link=np.square
        ),
        ("index_test, single", "tau 0.9, skewed"): tested(
            index_test, model=single(0.9), kind="skewed"
        ),
        ("index_test, additive", "mixture"): tested(index_test, model=mixture, kind="mixture"),
        ("index_test, effect", "noise"): partial(index_effect, size=0),
        ("index_test, effect", "weak signal"): partial(index_effect, size=0.3),
        ("index_test, effect", "strong signal"): partial(index_effect, size=1),
        ("mixture, any weight's p-value", "noise"): partial(noise_index, what="weights"),
        ("mixture, simultaneous band", "noise"): partial(noise_index, what="band"),
        ("mixture, weight", "truth near a bound"): partial(
            index_weight, model=mixture, truth=0.1, shared=2.0
        ),
        ("mixture, weight", "truth on a bound"): partial(
            index_weight, model=mixture, truth=0.0, shared=2.0
        ),
        ("single index, coefficient", "ordinary"): partial(index_weight, model=single(), truth=0.1),
        ("single index, coefficient", "weak signal"): partial(
            index_weight, model=single(), truth=0.1, size=0.3
        ),
        ("linear, slope", "truth near a bound"): linear_on_bound,
    }
    for kind in ("spread", "weights", "clusters"):
        found["index_test, additive", kind] = tested(index_test, model=additive, kind=kind)
    for name in ("compare", "lack of fit"):
        found[f"additive index, {name}", "ordinary"] = tested(additive_index_test, test=name)
    for se in ("nid", "kernel", "iid", "rank"):
        found[f"linear, {se}", "tau 0.95, skewed"] = partial(
            slope, model=Linear(0.95), se=se, kind="skewed"
        )
    found |= {
        ("linear, nid", "ordinary"): partial(slope, model=Linear()),
        ("linear, nid", "weights"): partial(slope, model=Linear(), weighted=True),
        ("linear, bootstrap", "tau 0.95, skewed"): partial(
            slope, model=Linear(0.95), se="bootstrap", kind="skewed", n_boot=50, random_state=0
        ),
        ("composite, slope", "skewed"): partial(
            slope, model=CompositeQuantileRegressor(), kind="skewed"
        ),
        ("non-crossing, slope", "tau 0.9, skewed"): partial(
            slope, model=NonCrossingQuantileRegressor([0.5, 0.9]), kind="skewed", name=(0.9, "x0")
        ),
        ("censored, slope", "a quarter censored"): censored_slope,
        ("transformed, slope", "an idle column"): transformed_slope,
        ("average_effects", "skewed"): average_effect,
        ("Wald, 10 restrictions", "25 clusters"): tested(wald, kind="cluster"),
        ("Wald, 10 restrictions", "time series"): tested(wald, kind="hac"),
        ("Wald, 10 restrictions", "two-way clusters"): tested(wald, kind="two ways"),
        ("Wald, 3 restrictions", "25 clusters"): tested(wald, kind="cluster", count=3),
        ("Wald, 1 restriction", "two-way clusters"): tested(wald, kind="two ways", count=1),
        ("Wald, 3 restrictions", "8 clusters"): tested(wald, kind="few", count=3),
        ("equal_slopes, 10 restrictions", "25 clusters"): tested(equal_slopes),
        ("compare, Wald, 9 restrictions", "skewed"): tested(linear_test, test="wald"),
        ("compare, rank, 9 restrictions", "skewed"): tested(linear_test, test="rank"),
        ("lack_of_fit, linear", "skewed"): tested(linear_test, test="lack of fit"),
        ("khmaladze", "ordinary"): tested(khmaladze),
        ("additive, term_tests", "an idle column"): tested(term_test),
        ("dimension_tests", "noise"): tested(dimension),
        ("tail_index, Hill", "10 columns"): hill,
    }
    panels = {
        "ordinary, 100 units of 8": (100, 8, 0.25, "normal", 0.0),
        "500 units of 5, skewed": (500, 5, 0.5, "skewed"),
        "400 units of 20, tau 0.25": (400, 20, 0.25, "normal"),
    }
    for design, arguments in panels.items():
        for method, correction in (("fixed effects", None), ("jackknife", "jackknife")):
            found[method, design] = lambda rng, a=arguments, c=correction: panel(
                rng, *a, bias_correction=c
            )
    return found


def run(cell, replications, seconds):
    """Return a cell's rates, from as many replications as the time allows."""
    rows, start = [], time.process_time()
    for seed in range(replications):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                erred, is_found, notes = cell(np.random.default_rng([29, seed]))
            except ValueError as refusal:  # which counts as a caveat
                erred, is_found, notes = False, False, [f"unreliable: {refusal}"]
        is_warned = any(issubclass(w.category, siqr_cvx.exceptions.FitWarning) for w in caught)
        has_caveat = is_warned or bool(CAVEAT.search(" ".join(notes)))
        rows.append((erred, has_caveat, erred and not has_caveat, is_found))
        if time.process_time() - start > seconds:
            break
    return len(rows), *np.mean(np.array(rows, dtype=float), axis=0)


def not_called():
    """Return the public estimators, and functions that take a fit, which this file does not call."""
    text = Path(__file__).read_text()
    names = [name for name in siqr_cvx.__all__ if re.fullmatch(r"\w+QuantileRegressor", name)]
    for name in inference.__all__:
        item = getattr(inference, name)
        if inspect.isfunction(item) and {"model", "multi"} & {*inspect.signature(item).parameters}:
            names.append(f"inference.{name}")
    return [name for name in names if name not in text]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--seconds", type=float, default=np.inf, help="of CPU time, for each cell")
    parser.add_argument("--cells", default="", help="a pattern in 'method | design'")
    arguments = parser.parse_args()
    print("| method | design | samples | errs | caveat | errs without one | power |")
    print("|---" * 7 + "|")
    for (method, design), cell in cells().items():
        if re.search(arguments.cells, f"{method} | {design}"):
            count, *rates = run(cell, arguments.replications, arguments.seconds)
            shown = " | ".join("" if np.isnan(rate) else f"{rate:.0%}" for rate in rates)
            print(f"| {method} | {design} | {count} | {shown} |", flush=True)
    print("\nNot studied:", ", ".join(not_called()))


if __name__ == "__main__":
    main()
