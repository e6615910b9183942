"""The cusum and Khmaladze tests, location, scale and shape, and the scripts that use them."""

import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scripts import script_path
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import siqr_cvx
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import TransformedQuantileRegressor as Transformed
from siqr_cvx import datasets
from siqr_cvx.exceptions import FitWarning
from siqr_cvx.inference import cusum_process as cusum
from siqr_cvx.inference import khmaladze, lack_of_fit, location_scale_shape, sample_shape
from siqr_cvx.models.linear.location_shift import limit_draws, martingale

OZONE, FAITHFUL = datasets.load_ozone(), datasets.load_faithful()
FORMULA = "Ozone ~ Solar.R"
VIGNETTE = {"formula": FORMULA, "family": "proposal_1", "lambdas": np.arange(200, 601) / 200}


def simulated(n_rows, stretch=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, 2))
    return X, X.sum(axis=1) + (1 + stretch * X[:, 0]) * rng.normal(size=n_rows)


@pytest.mark.parametrize(
    ("tau", "linear", "transformed", "critical"),
    [
        (0.1, 0.10567328, 0.12642970, 0.033),
        (0.5, 0.19720606, 0.14647107, 0.084),
        (0.9, 0.04567061, 0.02014153, 0.032),
    ],
)
def test_ozone_lack_of_fit(tau, linear, transformed, critical):
    first = lack_of_fit(Linear(tau, formula=FORMULA).fit(OZONE))
    second = lack_of_fit(Transformed(tau, **VIGNETTE).fit(OZONE))
    assert (first.statistic, second.statistic) == pytest.approx((linear, transformed), rel=1e-6)
    assert first.facts["5% critical value"] == pytest.approx(critical, rel=0.15)
    assert first.p_value < 0.05 and (second.p_value > 0.05) == (tau == 0.9)


def test_statistic_with_two_columns_follows_its_definition(monkeypatch):
    X, y = simulated(90)
    X[:, 0] = np.round(4 * X[:, 0])
    model, z = Linear(0.3).fit(X, y), []
    for column in (np.ones(90), *X.T):
        rest = column - sum(np.mean(column * done) * done for done in z)
        z.append(rest / np.sqrt(np.mean(rest**2)))
    z, psi = np.array(z).T, 0.3 - (y - model.predict(X) < 1e-9)
    R = np.array([(psi * (z <= t).all(axis=1)) @ z for t in z]) / np.sqrt(90)
    expected = np.linalg.eigvalsh(R.T @ R / 90)[-1]
    assert lack_of_fit(model, 10).statistic == pytest.approx(expected)
    monkeypatch.setattr(cusum, "MAX_POINTS", 45)
    assert lack_of_fit(model, 10).statistic == pytest.approx(expected, rel=0.2)


def test_lack_of_fit_ignores_units_and_counts_weights():
    X, y = simulated(80)
    X, counts = np.round(1000 * X), np.arange(80) % 3
    rows = np.repeat(np.arange(80), counts)
    fits = [
        Linear(0.3).fit(X, y, counts),
        Linear(0.3).fit(X[rows], y[rows]),
        Linear(0.3).fit(X * [1e-8, 1] + [0, 1e9], y * 1e6, counts),
    ]
    first, *others = (lack_of_fit(fit, 100) for fit in fits)
    for other in others:
        assert (other.statistic, other.p_value) == pytest.approx((first.statistic, first.p_value))


def test_lack_of_fit_says_what_it_cannot_do():
    X, y = simulated(100)
    with pytest.raises(ValueError, match="nothing to test"):
        lack_of_fit(Linear().fit(X[:, :1] > 0.5, y))
    with pytest.raises(ValueError, match="got StandardScaler"):
        lack_of_fit(StandardScaler())
    with pytest.warns(FitWarning, match="residuals are zero"):
        lack_of_fit(Linear().fit(X, np.round(y / 3)), 10)
    with pytest.warns(FitWarning, match="penalty"):
        lack_of_fit(Linear(penalty="lasso", alpha=0.01).fit(X, y), 10)


def test_martingale_transform_gives_brownian_motion_exactly():
    taus = np.r_[0.05, 0.1, 0.2, 0.35, 0.5, 0.6, 0.8, 0.9, 0.95]
    q = stats.norm.ppf(taus)
    nuisance = np.column_stack([stats.norm.pdf(q), q * stats.norm.pdf(q)])
    assert np.abs(martingale(nuisance, nuisance, taus)).max() < 1e-12
    operator = martingale(np.eye(len(taus)), nuisance, taus)
    bridge, kept = np.minimum.outer(taus, taus) - np.outer(taus, taus), taus[: len(operator)]
    assert operator @ bridge @ operator.T == pytest.approx(np.minimum.outer(kept, kept))


def test_critical_values_are_near_the_published_ones():
    """Koenker (2005), table B.1, which is for a finer grid."""
    joint, single = limit_draws(tuple(np.arange(5, 96) / 100), 3, 20_000, 0)
    assert np.quantile(single, [0.9, 0.95]) == pytest.approx([1.872, 2.140], rel=0.03)
    assert np.quantile(joint, [0.9, 0.95]) == pytest.approx([4.091, 4.523], rel=0.03)


def test_old_faithful():
    X, y = FAITHFUL[["eruptions"]] >= 3, FAITHFUL.waiting
    fits = [Linear(tau).fit(X, y) for tau in (0.1, 0.25, 0.5, 0.75, 0.9)]
    assert [fit.intercept_ for fit in fits] == pytest.approx([47, 50, 54, 59, 63])
    assert [fit.coef_[0] for fit in fits] == pytest.approx([26, 26, 26, 25, 25])
    result = khmaladze(X, y)
    assert result.p_value > 0.1
    assert khmaladze(X, 60 * y + 7).statistic == pytest.approx(result.statistic)
    assert khmaladze(fits[0]).statistic == result.statistic


@pytest.mark.parametrize("hypothesis", ["location", "location_scale"])
def test_khmaladze_ignores_units_and_order_and_counts_weights(hypothesis):
    X, y = simulated(150, stretch=1)
    counts = np.arange(150) % 3
    rows = np.repeat(np.arange(150), counts)
    first = khmaladze(X, y, counts, hypothesis=hypothesis)
    other = khmaladze(X[rows, ::-1] * [1e9, 1e-8], 1e-6 * y[rows] + 1, hypothesis=hypothesis)
    assert other.statistic == pytest.approx(first.statistic, rel=1e-5)
    assert other.table.to_numpy()[::-1] == pytest.approx(first.table.to_numpy(), rel=1e-5)


def test_khmaladze_finds_the_column_that_stretches():
    X, y = simulated(1000, stretch=3)
    result = khmaladze(X, y)
    assert result.p_value < 0.001
    assert (result.table.p_value < 0.01).tolist() == [True, False]
    assert khmaladze(X, y, hypothesis="location-scale").p_value > 0.05


def test_khmaladze_refuses_bad_input():
    X, y = simulated(100)
    for arguments, options, message in [
        ((X, y), {"hypothesis": "scale"}, "hypothesis must be"),
        ((X, y), {"taus": [0.5, 0.4]}, "increasing"),
        ((X, np.ones(100)), {}, "no density"),
        ((X, X.sum(axis=1)), {}, "no density"),
        ((X[:, [0, 0]], y), {}, "collinear"),
        ((Linear(fit_intercept=False).fit(X, y),), {}, "intercept"),
    ]:
        with pytest.raises(ValueError, match=message):
            khmaladze(*arguments, **options)
    with pytest.warns(FitWarning, match="is one value"):
        khmaladze(X, np.round(y))


@pytest.mark.filterwarnings("ignore::siqr_cvx.exceptions.FitWarning")
def test_ozone_location_scale_shape():
    means = location_scale_shape(Transformed(**VIGNETTE), OZONE, tails=[0.05, 0.1]).table["mean"]
    expected = [30.22580, 43.40648, 88.02909, 0.5497365, 1.960315, 73.93430, 0.5180108, 1.661648]
    assert means.to_numpy() == pytest.approx(expected, rel=1e-6)


def test_shape_intervals_cover_a_known_truth_and_are_plotted():
    X, y = simulated(1500, stretch=2)
    at = pd.DataFrame({"a": [0.2, 0.5, 0.8], "b": 0.5})
    options = {"at": at, "n_boot": 20, "level": 0.99, "random_state": 0}
    shape = location_scale_shape(Linear(), pd.DataFrame(X, columns=["a", "b"]), y, **options)
    scale = 1 + 2 * at.a.to_numpy()
    truth = np.column_stack([at.a + 0.5, 1.349 * scale, 2.563 * scale, 0 * scale, 1.9 + 0 * scale])
    assert (np.abs(shape.values - truth) < shape.upper - shape.lower).all(axis=None)
    assert (shape.upper - shape.lower < 0.25 * (truth + 1)).all(axis=None)
    assert shape.table["mean"].between(shape.table.lower, shape.table.upper).all()
    assert shape.plot()[0, 1].lines[0].get_ydata() == pytest.approx(shape.values.iqr)
    with pytest.raises(ValueError, match="column must be"):
        shape.plot("c")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["SingleIndex", "Composite", "NonCrossing", "pipeline"])
def test_shape_takes_any_estimator(name):
    X, y = simulated(150)
    estimator = make_pipeline(StandardScaler(), Linear())
    if name != "pipeline":
        estimator = getattr(siqr_cvx, f"{name}QuantileRegressor")()
    means = location_scale_shape(estimator, X, 4 * X[:, 0] + y).table["mean"]
    truth = (X.mean(axis=0) @ [5, 1], 1.35)
    assert (means["median"], means["iqr"]) == pytest.approx(truth, abs=0.3)


def test_shape_reports_crossings_and_zero_ranges():
    X, y = simulated(200, stretch=5)
    far = np.array([[-9.0, 0.0]])
    with pytest.warns(FitWarning, match="cross at 1 rows"):
        assert location_scale_shape(Linear(), X, y, at=far).values.iqr[0] < 0
    assert location_scale_shape(Linear(), X, y, at=far, rearrange=True).values.iqr[0] > 0
    with pytest.warns(FitWarning, match="range is zero at 200 rows"):
        location_scale_shape(Linear(), X, np.ones(200))
    with pytest.raises(ValueError, match=r"between 0 and 0\.5"):
        location_scale_shape(Linear(), X, y, tails=0.9)


def test_sample_shape_of_the_exponential_law():
    sample = stats.expon.ppf(np.linspace(0, 1, 1001)[:-1])
    expected = [np.log(2), np.log(3), np.log(9), np.log(25 / 9) / np.log(9), 2]
    assert sample_shape(sample).to_numpy() == pytest.approx(expected, rel=0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("ozone", ["--replications", "2", "--plot", "figure.png"], "30.226"),
        ("old_faithful", [], "location-scale shift"),
        ("chemistry", ["scores.csv", "--plot", "figure.png"], "Proposal II, direct"),
        ("size_and_power", ["--replications", "1"], "power"),
    ],
)
def test_scripts_run(name, arguments, expected, tmp_path, monkeypatch, capsys):
    X, y = simulated(60)
    scores = pd.DataFrame({"score": np.clip(2 * np.round(y), 0, 10), "gcsescore": X[:, 0]})
    scores.to_csv(tmp_path / "scores.csv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(script_path(name), run_name="__main__")
    assert expected in capsys.readouterr().out
