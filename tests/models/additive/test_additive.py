"""Additive quantile regression, against rqss, the full cvxpy problem and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import awkward_data, golden, pinball
from sklearn.utils.estimator_checks import parametrize_with_checks

from siqr_cvx import AdditiveQuantileRegressor as Additive
from siqr_cvx import LinearQuantileRegressor, datasets
from siqr_cvx.exceptions import FitWarning, InfeasibleError, TooLargeError
from siqr_cvx.models.additive import mixed
from siqr_cvx.models.additive import step as additive

SHAPES = [None, "increasing", "decreasing", "convex", "concave", ["increasing", "convex"]]
SHAPES += [["decreasing", "concave"], ["increasing", "concave"], ["decreasing", "convex"]]


def simulate(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n_rows, 3)), columns=["wave", "line", "z"])
    return X, np.sin(8 * X.wave) + X.line + 2 * X.z + 0.2 * rng.normal(size=n_rows)


@pytest.mark.parametrize("case", golden("additive"), ids=lambda c: f"{c['data']}{c['shape']}")
def test_objective_matches_rqss(case, boston):
    frame = boston if case["data"] == "boston" else datasets.load_motorcycle()
    X, y = frame[case["smooth"] + case["linear"]], frame[case["response"]]
    shape = {name: text.split() for name, text in zip(case["smooth"], case["shape"], strict=True)}
    model = Additive(case["tau"], smooth=case["smooth"], alpha=case["alpha"], shape=shape).fit(X, y)
    objective = pinball(y - model.predict(X), case["tau"])
    for name, alpha in zip(case["smooth"], case["alpha"], strict=True):
        x, first = np.unique(X[name], return_index=True)
        slopes = np.diff(model.components(X)[name].to_numpy()[first]) / np.diff(x)
        objective += alpha * np.abs(np.diff(slopes)).sum()
        for order, sign in map(additive.SHAPES.get, shape[name]):
            assert np.all(sign * np.diff(slopes, order) > -1e-8)
    assert [objective, model.objective_] == pytest.approx([case["objective"]] * 2, rel=1e-7)
    assert case["data"] == "mcycle" or model.df_ == case["edf"]  # rqss counts tied rows too


@pytest.mark.parametrize("seed", range(27))
def test_the_fast_path_matches_the_full_problem(seed):
    X, y, tau, weights = awkward_data(seed, 130)
    shape = {0: SHAPES[seed % 9], 1: SHAPES[seed // 3]}
    model = Additive(tau, smooth=[0, 1], alpha=[(1e-2, 1e-3, 0)[seed // 9], 3e-3], shape=shape)
    fast = model.fit(X, y, weights).objective_
    full = model.set_params(presolve=False).fit(X, y, weights).objective_
    assert full * (1 - 1e-6) <= fast <= full * (1 + 1e-9)


@pytest.mark.parametrize("shape", [None, {"wave": "convex", "line": "decreasing"}])
def test_knots_are_also_found_from_the_dual_values_of_cvxpy(shape, monkeypatch):
    X, y = simulate(150)
    model = Additive(smooth=["wave", "line"], alpha=1e-3, shape=shape)
    expected = model.fit(X, y).objective_
    monkeypatch.setattr(additive, "MAX_COLUMNS", 0)
    monkeypatch.setattr(mixed, "EASY_FILL", 0)
    assert model.fit(X, y).objective_ == pytest.approx(expected, rel=1e-7)


def test_one_sparse_problem_serves_the_path():
    X, y = simulate(60)
    step = additive.AdditiveStep(X[["wave"]], y, presolve=False)
    problem = step.problem
    rough, straight = (step.solve([alpha]).splines[0] for alpha in (1e-3, 1.0))
    assert step.problem is problem and problem.is_dpp()
    assert len(rough.knots) > len(straight.knots) == 2


def test_extreme_alphas():
    X, y = simulate(100)
    model = Additive(alpha=1e12).fit(X, y)
    assert model.objective_ == pytest.approx(LinearQuantileRegressor().fit(X, y).loss_)
    assert model.edf_.tolist() == [1, 1, 1] and model.df_ == 4
    assert Additive(alpha=0, smooth="wave").fit(X, y).loss_ < 1e-8


@pytest.mark.parametrize("alpha", ["bic", {"line": 1.0}, ["cv", 1.0]])
def test_each_term_gets_its_own_alpha(alpha):
    X, y = simulate(300)
    model = Additive(smooth=["wave", "line"], alpha=alpha).fit(X, y)
    truth = np.sin(8 * X.wave) - np.sin(8 * X.wave).mean()
    assert np.abs(model.components(X).wave - truth).mean() < 0.06
    assert model.edf_[0] >= 5 and model.edf_[1] <= 2
    assert model.linear_ == ["z"] and model.coef_ == pytest.approx([2], abs=0.15)
    assert model.paths_["wave"].alphas[model.paths_["wave"].best] == model.alpha_[0]
    again = Additive(smooth=["wave", "line"], alpha=model.alpha_).fit(X, y)
    assert again.objective_ == pytest.approx(model.objective_)


@pytest.mark.parametrize("far", [1e6, -1e6])
def test_a_far_row_hardly_changes_the_choice(far):
    X, y = simulate(200)
    expected = Additive(smooth="wave").fit(X, y).predict(X)
    model = Additive(smooth="wave").fit(X.assign(wave=np.append(far, X.wave[1:])), y)
    assert np.abs(model.predict(X) - expected).mean() < 0.1


def test_bic_does_not_wrap_a_tail():
    model = Additive(0.1, formula="accel ~ times").fit(datasets.load_motorcycle())
    assert 5 <= model.df_ <= 13


def test_components_add_up_and_continue_straight():
    X, y = simulate(100)
    model = pickle.loads(pickle.dumps(Additive(smooth=[0, 1], alpha=1e-3).fit(X, y)))
    far = pd.DataFrame({"wave": [2.0, 3, 4], "line": 0.5, "z": 1.0})
    total = model.intercept_ + model.coef_[0] + model.components(far).sum(axis=1)
    assert model.predict(far) == pytest.approx(total)
    assert np.diff(total) == pytest.approx(model.splines_["wave"].slopes[-1])
    assert model.components(X).mean().abs().max() < 1e-12


def test_units_and_weights():
    X, y = simulate(120)
    counts = np.random.default_rng(0).integers(0, 4, 120)
    model, rows = Additive(0.3, smooth=[0, 1]), np.repeat(np.arange(120), counts)
    expected = model.fit(X, y, counts).predict(X)
    assert model.fit(X.iloc[rows], y.iloc[rows]).predict(X) == pytest.approx(expected)
    other = X * [1e4, 1e-8, 1e9] + [1e9, 0, 0]
    assert model.fit(other, 1e6 * y, counts).predict(other) / 1e6 == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize("slope", [0, 2])
def test_a_response_that_is_fitted_exactly(slope):
    X, _ = simulate(50)
    model = Additive(smooth="wave").fit(X, 3 + slope * X.wave)
    assert model.loss_ < 1e-9 and model.summary().table.std_err.isna().all()
    with pytest.warns(FitWarning, match="no bands"):
        model.plot()


def test_constraints_on_the_linear_terms():
    X, y = simulate(100)
    model = Additive(smooth=[0, 1], alpha=1e-3, constraints="z <= 1").fit(X, y)
    assert model.coef_ == pytest.approx([1]) and "bootstrap" in model.summary().notes[0]
    with pytest.raises(InfeasibleError, match="z >= 2"):
        model.set_params(constraints=["z <= 1", "z >= 2"]).fit(X, y)


def test_bands_cover_the_truth_and_agree_with_the_bootstrap():
    X, y = simulate(400)
    model = Additive(smooth="wave", alpha=1e-4).fit(X, y)
    band = model.bands()["wave"]
    truth = np.sin(8 * band.index) - np.sin(8 * X.wave).mean()
    assert np.mean((band.lower < truth) & (truth < band.upper)) > 0.85
    bootstrap = {"se": "bootstrap", "n_boot": 30, "random_state": 0}
    assert 0.7 < (band.std_err / model.bands(**bootstrap)["wave"].std_err).median() < 1.4
    ratios = model.summary().table.std_err / model.summary(**bootstrap).table.std_err
    assert list(ratios.index) == ["Intercept", "line", "z"] and ratios.between(0.6, 1.6).all()


def test_plot_has_a_panel_and_a_band_per_term():
    model = Additive(smooth=["wave", "line"], alpha=1e-3).fit(*simulate(200))
    axes = model.plot()
    assert [(ax.get_xlabel(), len(ax.collections)) for ax in axes] == [("wave", 2), ("line", 2)]
    with pytest.raises(ValueError, match="one Axes per smooth term"):
        model.plot(axes[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": "wav"}, "Did you mean 'wave'"),
        ({"smooth": [7]}, "positions below 3"),
        ({"smooth": ["wave", 0]}, "twice"),
        ({"smooth": []}, "no smooth term"),
        ({"shape": {"wave": "up"}}, "shape must be one of"),
        ({"smooth": "wave", "shape": {"z": "convex"}}, "add that to smooth="),
        ({"alpha": -1}, "at least 0"),
        ({"alpha": np.nan}, "finite number"),
        ({"alpha": [1, 2]}, "needs 3 values"),
        ({"alpha": "gcv"}, "alpha must be one of"),
        ({"constraints": "z >= 0"}, "there are none"),
        ({"formula": "z ~ wave + I(2 * wave)"}, "collinear"),
    ],
)
def test_bad_input(options, message):
    X, y = simulate(30)
    with pytest.raises(ValueError, match=message):
        Additive(**options).fit(X, None if "formula" in options else y)


def test_a_dense_full_problem_is_refused():
    with pytest.raises(TooLargeError, match="presolve=True"):
        Additive(alpha=1e-3, presolve=False).fit(*simulate(6000))


WIDE = {"check_sample_weight_equivalence_on_dense_data": "The check fits 30 columns to 15 rows."}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([Additive(alpha=0.05)], expected_failed_checks=lambda _: WIDE)
def test_check_estimator(estimator, check):
    check(estimator)
