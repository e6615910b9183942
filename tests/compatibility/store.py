"""Run by a released version: store one fit of every estimator, and list what it documents."""

import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import siqr_cvx as siqr
from siqr_cvx.cli import main
from siqr_cvx.cli.parser import build


def bent(X, params):
    return params["level"] + params["gain"] * np.tanh(X["a"])


def sample(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-2, 2, (60, 3)), columns=["a", "b", "c"])
    index = frame.to_numpy() @ [0.8, -0.36, 0.48]
    frame["y"] = 10 + index + np.sin(1.5 * index) / 2 + 0.3 * rng.normal(size=60)
    frame["2 b"] = 2 * frame.b
    frame.index = pd.period_range("2000Q2", periods=60, freq="Q") + 60 * seed
    return frame.assign(g=np.resize(["u", "v", "w"], 60), seen=np.arange(60) % 7 > 0)


def since_0_2():
    linear, curved = siqr.LinearQuantileRegressor, siqr.AdditiveIndexQuantileRegressor
    return {
        "additive index": curved(formula="y ~ index(a, b) + s(c) + g"),
        "chosen terms": curved(formula="y ~ a + b + c"),
        "fixed effects": linear(0.33, formula="y ~ a + b | g"),
        "Huber": linear(formula="y ~ a + b", loss=siqr.losses.Huber(0.3), penalty="lasso"),
        "standardised": linear(formula="y ~ a + b", penalty="ridge", alpha=0.1, standardize=True),
        "time series": linear(formula="y ~ scale(lag(a)) + scale(`2 b`) + trend() + season()"),
    }


def fits(frame, function):
    """Return each fitted model, with the columns that it takes."""
    plain, rich = {"formula": "y ~ a + b + c"}, {"formula": "log(y) ~ bs(a, df=4) + center(b) + g"}
    terms = {
        "penalty": siqr.penalties.Lasso({"a": 2}) + 0.1 * siqr.penalties.GroupLasso([["b", "c"]]),
        "constraints": ["a >= 0", siqr.constraints.Bounds(upper={"c": 0.45})],
    }
    index, taus = siqr.SingleIndexQuantileRegressor, [0.3, 0.6]
    models = {
        "linear": siqr.LinearQuantileRegressor(0.3, **rich),
        "penalised linear": siqr.LinearQuantileRegressor(**plain, **terms),
        "single index": index(**plain),
        "penalised index": index(**plain, **terms, alpha=0.01, link="increasing"),
        "sliced": siqr.SlicedInverseQuantileRegressor(**plain, n_slices=5),
        "two directions": siqr.SlicedInverseQuantileRegressor(**plain, n_slices=5, n_directions=2),
        "local linear": siqr.LocalLinearQuantileRegressor(formula="y ~ a"),
        "composite": siqr.CompositeQuantileRegressor(taus, **plain),
        "non-crossing": siqr.NonCrossingQuantileRegressor(taus, **plain),
        "transformed": siqr.TransformedQuantileRegressor(**plain, lambdas=[-1, 0, 1, 2]),
        "additive": siqr.AdditiveQuantileRegressor(**plain, smooth=["a"]),
        "nonlinear": siqr.NonlinearQuantileRegressor(
            formula="y ~ a", function=function, init={"level": 10, "gain": 1}
        ),
        "several taus": siqr.MultiQuantile(siqr.LinearQuantileRegressor(**plain), taus),
    }
    found = {name: (model.fit(frame), list(frame)) for name, model in models.items()}
    censored = siqr.CensoredQuantileRegressor(**plain, n_steps=20)
    found["censored"] = censored.fit(frame, event="seen"), list(frame)
    weighted = siqr.LinearQuantileRegressor().fit(frame[["a", "b"]], frame.y, 1 + frame.c**2)
    if hasattr(siqr, "AdditiveIndexQuantileRegressor"):
        found |= {name: (model.fit(frame), list(frame)) for name, model in since_0_2().items()}
    return found | {"weighted, without a formula": (weighted, ["a", "b"])}


def results(model):
    """Return the public fitted attributes that are plain numbers."""
    found = {name: value for name, value in vars(model).items() if name.endswith("_")}
    return {name: value for name, value in found.items() if isinstance(value, float | np.ndarray)}


def arguments(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return [(p.name, p.kind != p.KEYWORD_ONLY, p.default is not p.empty) for p in named]


def interface(module):
    """Yield the dotted name of everything public, with its arguments if it has any."""
    own = [n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__]
    for name in getattr(module, "__all__", own):
        thing, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(thing):
            yield from interface(thing)
            continue
        yield path, arguments(thing)
        for owner in getattr(thing, "__mro__", ()):
            for member in vars(owner) if owner.__module__.startswith("siqr_cvx") else ():
                if not member.startswith(("_", "set_")):
                    yield f"{path}.{member}", arguments(getattr(thing, member))


def flags(parser):
    """Return the options of each subcommand."""
    commands = next(action.choices for action in parser._actions if action.choices)
    return {name: sorted(command._option_string_actions) for name, command in commands.items()}


COMMANDS = {
    "linear": "--columns a b g --model linear --tau 0.25 0.75",
    "lasso": "--columns a b c --model linear --standardize --penalty lasso --alpha 0.02",
    "index": "--columns a b c",
    "sliced": "--columns a b c --model sliced",
}

if __name__ == "__main__":
    import store  # so that the pickles name `bent` in a module that can be imported

    folder, frame, new = Path(sys.argv[1]), sample(0), sample(1)
    assert folder in Path(siqr.__file__).parents
    stored = {}
    for name, (model, columns) in fits(frame, store.bent).items():
        table = model.summary(se=None) if name != "several taus" else None
        stored[name] = {
            "pickle": pickle.dumps(model),
            "columns": columns,
            "predictions": model.predict(new[columns]),
            "results": results(model),
            "table": getattr(table, "table", None),
        }
    (folder / "fits.pickle").write_bytes(pickle.dumps(stored))
    found = {"names": dict(interface(siqr)), "flags": flags(build())}
    (folder / "interface.json").write_text(json.dumps(found))
    frame.to_csv(folder / "sample.csv", index=False)
    for name, options in COMMANDS.items():
        files = [str(folder / "sample.csv"), "--output", str(folder / f"{name}.json")]
        assert main(["fit", *files, "--response", "y", *options.split()]) == 0
