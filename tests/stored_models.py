"""The models whose files are kept in tests/storage/version_1, and the rows that they predict.

Run this to add the file of a new case. It never writes over one: those stand for users' files.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import siqr_cvx as siqr

FOLDER = Path(__file__).parent / "storage" / "version_1"
FORMULA = "y ~ a + C(g, contr.treatment('mid')) + bs(b, df=4)"
ALL_TERMS = (
    "y ~ center(a):g + ns(b, df=3) + poly(c, 2) + C(k, contr.sum) + I(a > 0) + halved(`net pay`)"
    " + cr(c, df=3, constraints='center'):flag"
)


def halved(x):
    return x / 2


def plane(X, params):
    return np.exp(params[0] + np.asarray(X) @ np.asarray(params)[1:])


FUNCTIONS = {"halved": halved, "function": plane}


def rows(n_rows, seed, reach=1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-reach, reach, (n_rows, 3)), columns=["a", "b", "c"])
    frame["net pay"] = rng.uniform(1e4, 5e4, n_rows)
    frame["g"] = np.resize(["low", "mid", "hôhe"], n_rows)
    frame["k"], frame["flag"] = rng.integers(1, 4, n_rows), rng.random(n_rows) < 0.5
    frame["dose"] = 2 + frame.a
    index = frame.a + np.sin(2 * frame.b) + (frame.g == "low") / 2
    frame["y"] = 6 + index + np.tanh(index) + 0.2 * rng.normal(size=n_rows)
    return frame


def series(n_rows, seed, reach=1.0):
    start = "2001-01-01" if n_rows > 50 else "2009-03-01"
    return rows(n_rows, seed, reach).set_axis(pd.date_range(start, periods=n_rows, freq="MS"))


def panel(n_rows, seed, reach=1.0):
    frame = rows(n_rows, seed, reach).assign(year=2000 + seed + np.arange(n_rows) // 3)
    return siqr.as_panel(frame, "g", time="year")


def firms(n_rows, seed, reach=1.0):
    frame, numbers = rows(n_rows, seed, reach), np.arange(n_rows) % 10 + seed
    return frame.assign(firm=[f"firm {number}" for number in numbers], y=frame.y + np.sin(numbers))


def instrumented(n_rows, seed, reach=1.0):
    frame = rows(n_rows, seed, reach)
    return frame.assign(d=frame.a + frame.c / 4)


def case(kind, formula=FORMULA, make_rows=rows, fit=None, **options):
    def fitted():
        model = getattr(siqr, f"{kind}QuantileRegressor")(formula=formula, **options)
        return model.fit(make_rows(90, 0), **fit or {})

    return fitted, make_rows


def several():
    model = siqr.MultiQuantile(siqr.LinearQuantileRegressor(formula=FORMULA), [0.9, 0.1, 0.5])
    return model.fit(rows(90, 0)).calibrate(rows(40, 2))


def chosen_scales():
    frame = rows(150, 0)
    frame["y"] = np.exp(frame.a + np.sin(4 * frame.b * frame.c) + frame.y / 50)
    options = {"taus": [0.25, 0.75], "transformation": "auto"}
    formula = "y ~ I(exp(3 * a)) + b + c"
    return siqr.AdditiveIndexQuantileRegressor(formula=formula, **options).fit(frame)


def expectile_index():  # a function, since importing the losses imports cvxpy
    return case("SingleIndex", loss=siqr.losses.Expectile(), n_anchors=12, **ONE_START)[0]()


ONE_START = {"bandwidth": 0.3, "init": "linear", "max_iter": 3}
CASES = {
    "linear": case("Linear", ALL_TERMS, functions={"halved": halved}),
    "penalized": case("Linear", penalty=lambda b: b.abs().sum(), alpha=0.01),
    "fixed_effects": case("Linear", "y ~ a + bs(b, df=4) | g + k"),
    "series": case("Linear", "y ~ lag(y) + diff(a) + trend() + harmonic(12)", series),
    "panel": case("Linear", "y ~ a + lag(b) + trend() | g", panel),
    "single_index": case("SingleIndex", n_anchors="all", kernel="epanechnikov", **ONE_START),
    "anchors": case("SingleIndex", n_anchors=12, **ONE_START),
    "shared_index": case("SingleIndex", taus=[0.75, 0.25], n_anchors=12, **ONE_START),
    "index_per_tau": case(
        "SingleIndex", taus=[0.25, 0.75], shared=False, n_anchors=12, **ONE_START
    ),
    "expectile_index": (expectile_index, rows),
    "censored_index": case(
        "SingleIndex", fit={"event": np.arange(90) % 9 > 0}, n_anchors=12, **ONE_START
    ),
    "sliced": case("SlicedInverse", n_slices=4, n_directions=2),
    "local_linear": case("LocalLinear", "y ~ a", bandwidth=0.3),
    "composite": case("Composite", taus=[0.25, 0.75]),
    "noncrossing": case("NonCrossing", taus=[0.75, 0.25]),
    "transformed": case("Transformed", lambdas=[0.5]),
    "bounded": case("Transformed", family="proposal_1", bounded=(0, 20), lambdas=[0.5]),
    "additive": case(
        "Additive", f"{FORMULA} + c", smooth=["a", "c"], shape={"c": "step"}, alpha=0.002
    ),
    "triogram": case("Additive", "y ~ a + b + g", smooth=[("a", "b")], alpha=0.002),
    "additive_index": case(
        "AdditiveIndex", "y ~ index(a, b) + s(c, by=flag) + g + ns(`net pay`, df=2)"
    ),
    "ordered_links": case("AdditiveIndex", "y ~ index(a, b) + g", taus=[0.25, 0.75]),
    "nonlinear": case("Nonlinear", function=plane, init=[2.0, *[0.0] * 7]),
    "growth": case("Nonlinear", "y ~ dose", function="michaelis_menten"),
    "censored": case("Censored", fit={"event": np.arange(90) % 9 > 0}, n_steps=20),
    "surface": case("AdditiveIndex", "y ~ s(a, b) + s(c, period=1.5) + g"),
    "random_effects": case("AdditiveIndex", "y ~ s(b) + a + re(firm) + re(firm, a)", firms),
    "centiles": case("AdditiveIndex", "y ~ s(b) + s(b, by=g)", taus=[0.75, 0.25]),
    "chosen_scales": (chosen_scales, rows),
    "instrumental": case("Instrumental", "y ~ bs(b, df=4) + g + [d ~ a]", instrumented),
    "several": (several, rows),
}


def new_rows(name):
    """Rows that the fit has not seen, some of them beyond its range."""
    return CASES[name][1](24, 1, 1.3)


def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return CASES[name][0]()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in CASES:
        if not (path := FOLDER / f"{name}.siqr").exists():
            model = fitted(name)
            model.save(path)
            path.with_suffix(".json").write_text(json.dumps(model.predict(new_rows(name)).tolist()))
