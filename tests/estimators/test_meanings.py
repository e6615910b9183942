"""A result is what its name says."""

import os
import subprocess
import sys
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold, cross_validate

from siqr_cvx import AdditiveIndexQuantileRegressor, MultiQuantile, inference, losses, plotting
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx.constraints import AtMost
from siqr_cvx.exceptions import FitWarning


def sample(seed=0, n=200):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"firm": np.arange(n) // 4, "year": np.arange(n) % 4 + 1})
    frame["x"], frame["z"] = rng.normal(size=(2, n))
    return frame.assign(y=frame.x + 2.0 * frame.year + rng.normal(0, 0.3, n))


@pytest.mark.parametrize(
    "formula",
    ["y ~ x:C(year) | firm + year", "y ~ x + C(year.astype(str))", "y ~ x + I(year == 4)"],
)
def test_the_effect_of_a_code_is_a_contrast_with_its_fixed_effects(formula):
    frame = sample()
    model = Linear(formula=formula).fit(frame)
    rows = model.predict(frame.assign(year=4)) - model.predict(frame.assign(year=1))
    np.testing.assert_allclose(model.marginal_effects(frame)["year[T.4]"], rows)
    table = inference.average_effects(model).table
    assert table.coef["year[T.4]"] == pytest.approx(rows.mean())
    assert np.isnan(table.std_err["year[T.4]"]) == ("|" in formula) and table.std_err["x"] > 0
    heights = plotting.plot_effect(model, "year", se=None).lines[0].get_ydata()
    assert heights[3] - heights[0] == pytest.approx(rows.mean(), abs=0.1)


def test_expectiles_make_no_interval_unless_it_is_calibrated():
    frame, new = sample(), sample(1, 2000)
    multi = MultiQuantile(Linear(formula="y ~ x + year", loss=losses.Expectile()), [0.05, 0.95])
    for call in (multi.fit(frame).prediction_interval, lambda rows: multi.cdf(rows, [0.0])):
        with pytest.raises(ValueError, match="are expectiles"):
            call(new)
    lower, upper = multi.calibrate(sample(2, 1000)).prediction_interval(new).T
    assert np.mean((lower <= new.y) & (new.y <= upper)) == pytest.approx(0.9, abs=0.03)
    with pytest.warns(FitWarning, match="may differ from them"):
        multi.set_params(estimator__loss=losses.Huber(1.0)).fit(frame).prediction_interval(new)


@pytest.mark.parametrize("link", [{"x": "increasing"}, "increasing"])
def test_a_shape_holds_at_every_level_of_by(link):
    frame = sample().assign(g=np.resize(["a", "b", "c"], 200))
    frame["y"] = frame.x * frame.g.map({"a": 2, "b": -1, "c": 1}) + 0.2 * frame.z
    model = AdditiveIndexQuantileRegressor(formula="y ~ s(x) + s(x, by=g)", link=link).fit(frame)
    for level, slope in (("a", 2), ("b", 0), ("c", 1)):
        curve = model.predict(pd.DataFrame({"x": np.linspace(-1.5, 1.5, 50), "g": level}))
        assert np.diff(curve).min() > -1e-7
        assert (curve[-1] - curve[0]) / 3 == pytest.approx(slope, abs=0.25)


@pytest.mark.parametrize("is_centred", [False, True])
def test_best_subset_through_the_origin_of_columns_with_large_offsets(is_centred):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(100, 5)) + 1e5 * rng.uniform(0.5, 2, 5)
    y = X @ [2, -1, 0, 0, 0.3] + rng.normal(size=100)
    y -= y.mean() * is_centred
    subsets = combinations(range(5), 2)
    best = min(Linear(fit_intercept=False).fit(X[:, list(pair)], y).loss_ for pair in subsets)
    assert Linear(fit_intercept=False, constraints=AtMost(2)).fit(X, y).loss_ == pytest.approx(best)


def test_select_from_model_picks_the_columns_of_the_frame():
    X, y = sample()[["x", "z"]], sample().y - 2 * sample().year
    selector = SelectFromModel(Linear(formula="z + x"), max_features=1, threshold=-np.inf)
    assert list(selector.fit(X, y).get_feature_names_out()) == ["x"]
    with pytest.raises(ValueError, match="one coefficient for each column"):
        selector.set_params(estimator__formula="z + I(x**3)").fit(X, y)


def test_several_quantiles_route_metadata_and_share_generated_splits():
    frame = sample()
    X, y, weights = frame[["x", "z"]], frame.y, np.exp(frame.z)
    with sklearn.config_context(enable_metadata_routing=True):
        inner = Linear().set_fit_request(sample_weight="w").set_score_request(sample_weight=False)
        found = cross_validate(
            MultiQuantile(inner, [0.3]), X, y, cv=2, params={"w": weights}, return_estimator=True
        )
    expected = Linear(0.3).fit(X[100:], y[100:], weights[100:])
    np.testing.assert_allclose(found["estimator"][0].coef_[0], expected.coef_)
    coefs = []
    for kind in (iter, list):
        splits = kind(GroupKFold(3).split(X, groups=frame.firm))
        model = Linear(penalty="lasso", alpha=[0.01, 0.1], cv=splits)
        coefs.append(MultiQuantile(model, [0.25, 0.75]).fit(X, y).coef_)
    np.testing.assert_array_equal(*coefs)


def test_a_column_that_two_factors_absorb_is_named_as_such():
    frame = sample().assign(age=lambda f: 20 + f.firm + f.year)
    with pytest.raises(ValueError, match="one value for each of those factors: 'age'"):
        Linear(formula="y ~ x + age | firm + year").fit(frame)


@pytest.mark.parametrize("width", [1e-7, 1e-9, 1e-11])
def test_a_very_narrow_huber_loss_gives_the_quantile(width):
    frame = sample()
    model = Linear(0.8, formula="y ~ x + z", loss=losses.Huber(width)).fit(frame)
    assert model.loss_ == pytest.approx(Linear(0.8, formula="y ~ x + z").fit(frame).loss_, 1e-6)


def test_an_emptied_file_of_the_kernels_cache_is_written_again(tmp_path):
    script = tmp_path / "double.py"
    script.write_text(
        "from siqr_cvx.solvers.compiled import kernel\n"
        "@kernel\ndef double(x):\n    return 2 * x\nassert double(2) == 4\n"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for emptied in ("none", "*.nbi", "*.nbc"):
        for path in tmp_path.rglob(emptied):
            path.write_bytes(b"")
        subprocess.run([sys.executable, script], env=environment, check=True)
        assert [path.stat().st_size > 0 for path in tmp_path.rglob("*.nb?")] == [True, True]
