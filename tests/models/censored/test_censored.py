"""Censored quantile regression, against crq, Kaplan and Meier, the ordinary fit and known truths."""

import itertools
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from oracles import awkward_data, golden, highs_minimum, pinball
from scipy import stats
from sklearn.utils.estimator_checks import parametrize_with_checks

from siqr_cvx import CensoredQuantileRegressor as Censored
from siqr_cvx import LinearQuantileRegressor, MultiQuantile, datasets
from siqr_cvx.exceptions import InfeasibleError
from siqr_cvx.solvers import warm

METHODS = ["portnoy", "peng_huang", "powell"]
UIS = "log(TIME) ~ AGE + BECK + NDT + IV3 + TREAT + SITE + LEN_T"
LUNG = "log(time) ~ age + female + ecog"


def simulate(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 2))
    response, limit = 1 + X @ [1, -0.5] + rng.normal(size=n_rows), rng.uniform(0, 3.94, n_rows)
    return X, np.minimum(response, limit), limit


def coefficients(model):
    return np.append(model.intercept_, model.coef_)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize(
    ("name", "formula", "event"), [("uis", UIS, "CENSOR"), ("lung", LUNG, "died")]
)
def test_within_half_a_standard_error_of_crq(name, formula, event, method):
    crq, frame = golden("censored")[name][method], getattr(datasets, f"load_{name}")()
    table = Censored(method=method, formula=formula).fit(frame, event=event).coef_table(crq["taus"])
    assert np.all(np.abs(table.to_numpy().T - crq["coef"]) < 0.5 * np.array(crq["std_err"]))


@pytest.mark.parametrize("name", ["boston", "uis_year"])
def test_powell_is_near_crq_and_no_worse(name, boston):
    frame, formula, limit = boston, "medv ~ rm + lstat + ptratio", 50
    if name == "uis_year":
        frame, formula = datasets.load_uis(), "log(days) ~ AGE + BECK + LEN_T"
        frame["days"], limit = frame.TIME.clip(upper=365), np.log(365)
    crq = golden("censored")[name]["powell"]
    for tau, coef, errors in zip(crq["taus"], crq["coef"], crq["std_err"], strict=True):
        model = Censored(tau, method="powell", formula=formula).fit(frame, limit=limit)
        fitted = np.minimum(limit, coef[0] + model.data_.X @ coef[1:])
        assert model.loss_ <= pinball(model.data_.y - fitted, tau) * (1 + 1e-8)
        assert np.all(np.abs(coefficients(model) - coef) < 0.5 * np.array(errors))


@pytest.mark.parametrize("seed", range(5))
def test_powell_finds_the_global_minimum_of_small_problems(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=40)
    y = np.maximum(0, 0.5 + x + rng.normal(size=40) / 2)
    i, j = np.array(list(itertools.combinations(range(40), 2))).T  # a minimum passes through two
    lines = y[i, None] + ((y[j] - y[i]) / (x[j] - x[i]))[:, None] * (x - x[i, None])
    least = min(pinball(y - np.maximum(0, line), 0.5) for line in lines)
    model = Censored(method="powell", censoring="left").fit(x[:, None], y, event=y > 0)
    assert model.loss_ == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_without_censoring_it_is_the_ordinary_fit(method, seed):
    X, y, tau, weights = awkward_data(seed, 150)
    model = Censored(tau + 0.0012, method=method).fit(X, y, weights, event=np.ones(150))
    least = highs_minimum(np.column_stack([np.ones(150), X]), y, tau + 0.0012, weights)
    assert pinball(y - model.predict(X), tau + 0.0012, weights) == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_recovers_the_truth_where_the_ordinary_fit_is_biased(method):
    X, y, limit = simulate(4000)
    assert np.mean(y == limit) == pytest.approx(0.3, abs=0.02)
    model, truth = Censored(method=method).fit(X, y, limit=limit), [1, 1, -0.5]
    assert coefficients(model) == pytest.approx(truth, abs=0.07)
    assert np.abs(coefficients(LinearQuantileRegressor().fit(X, y)) - truth).max() > 0.25


@pytest.mark.parametrize("method", METHODS[:2])
def test_groups_follow_kaplan_and_meier(method):
    lung, taus = datasets.load_lung(), np.arange(1, 8) / 10
    model = Censored(method=method, formula="time ~ female", n_steps=500).fit(lung, event="died")
    table = model.coef_table(taus)
    for female, rows in lung.groupby("female"):
        law = stats.ecdf(stats.CensoredData.right_censored(rows.time, rows.died == 0)).cdf
        quantiles = table.loc["Intercept"] + female * table.loc["female"]
        assert np.all(law.evaluate(quantiles - 1e-6) < taus + 0.003)
        assert np.all(law.evaluate(quantiles + 1e-6) > taus - 0.003)


@pytest.mark.parametrize("method", METHODS)
def test_left_censoring_mirrors_right_and_units_do_not_matter(method):
    X, y, limit = simulate(200)
    right = Censored(0.4, method=method).fit(X, y, limit=limit)
    other = X * [1e-8, 1e3] + [0, 1e9]
    left = Censored(0.6, method=method, censoring="left").fit(other, -1e6 * y, limit=-1e6 * limit)
    assert left.predict(other) / -1e6 == pytest.approx(right.predict(X), abs=1e-6)
    assert left.tau_limit() == pytest.approx(1 - right.tau_limit())


@pytest.mark.parametrize("method", METHODS)
def test_weights_repeat_rows_and_cvxpy_agrees(method):
    X, y, limit = simulate(90, seed=1)
    counts = np.random.default_rng(0).integers(0, 4, 90)
    model, rows = Censored(0.37, method=method, n_steps=20), np.repeat(np.arange(90), counts)
    weighted = coefficients(model.fit(X, y, counts, limit=limit))
    assert coefficients(model.fit(X[rows], y[rows], limit=limit[rows])) == pytest.approx(weighted)
    model.set_params(presolve=False).fit(X, y, counts, limit=limit)
    assert coefficients(model) == pytest.approx(weighted, abs=1e-6)


def test_a_wrong_walk_is_not_accepted(monkeypatch):
    X, y, limit = simulate(90)
    model, walk = Censored(0.37, n_steps=10), warm.walk_edges
    expected = coefficients(model.fit(X, y, limit=limit))

    def astray(*arguments):
        found = walk(*arguments)
        return found and (found[0] + 0.01, found[1])

    monkeypatch.setattr(warm, "walk_edges", astray)
    assert coefficients(model.fit(X, y, limit=limit)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("censoring", "word"), [("right", "largest"), ("left", "smallest")])
def test_an_unidentified_tau_gives_the_last_one(method, censoring, word):
    sign, group = 1 if censoring == "right" else -1, np.repeat([0.0, 1.0], 100)
    y = sign * np.minimum(np.tile(np.arange(100.0), 2) + 20 * group, 79.5)  # 60% of group 1 is seen
    model = Censored(0.5 + 0.4 * sign, method=method, censoring=censoring)
    with pytest.raises(ValueError, match=f"too heavily censored.*{word}") as error:
        model.fit(group[:, None], y, event=sign * y < 79.5)
    last = float(re.search(r"identify is ([\d.]+)\.$", str(error.value))[1])
    assert last == pytest.approx(0.5 + 0.1 * sign, abs=0.0101)
    model.set_params(tau=last).fit(group[:, None], y, event=sign * y < 79.5)
    assert model.tau_limit() == last
    assert sign * last >= np.max(sign * model.coef_table().columns.to_numpy())


@pytest.mark.parametrize("method", ["portnoy", "powell"])
@pytest.mark.parametrize("censoring", ["right", "left"])
def test_constraints(method, censoring):
    X, y, limit = simulate(100)
    sign = 1 if censoring == "right" else -1
    model = Censored(method=method, censoring=censoring, n_steps=10, constraints="x0 <= 0.5")
    assert model.fit(sign * X, sign * y, limit=sign * limit).coef_[0] == pytest.approx(0.5)
    with pytest.raises(InfeasibleError, match="x0 >= 1"):
        model.set_params(constraints=["x0 <= 0", "x0 >= 1"]).fit(X, y)


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({}, {"event": [1, 2] * 10}, r"event must be 1 \(seen\) or 0.*10 of 20 rows hold 2"),
        ({}, {"event": ["dead", "alive"] * 10}, "hold 'dead', 'alive'"),
        ({}, {"event": [1, np.nan] * 10}, r"NaN or infinity in 'event' \(10 rows\)"),
        ({}, {"event": np.zeros(20)}, "no events"),
        ({}, {"event": [1, 0]}, "one value per row, 20"),
        ({}, {"event": "died"}, "needs formula="),
        ({}, {"event": np.arange(20) < 10}, "identify no tau"),
        ({}, {"limit": 3.0}, "no y may lie above its limit"),
        ({"method": "powell"}, {"event": [1, 0] * 10}, "needs every row's limit"),
        ({"method": "cox"}, {}, "method must be one of"),
        ({"censoring": "both"}, {}, "censoring must be one of"),
        ({"method": "peng_huang", "constraints": "x0 >= 0"}, {}, "no constraints"),
        ({"tau": 50}, {}, "between 0 and 1"),
    ],
)
def test_bad_input(options, given, message):
    with pytest.raises(ValueError, match=message):
        Censored(**options).fit((np.arange(20) >= 10)[:, None], np.arange(20.0), **given)


def test_bootstrap_errors_are_near_those_of_crq():
    crq = golden("censored")["lung"]["portnoy"]
    model = Censored(formula=LUNG, n_steps=40).fit(datasets.load_lung(), event="died")
    summary = model.summary(n_boot=60, random_state=0)
    ratios = summary.table.std_err / crq["std_err"][crq["taus"].index(0.5)]
    assert list(ratios.index) == ["Intercept", "age", "female", "ecog"]
    assert ratios.between(0.65, 1.5).all()
    several = model.summary(n_boot=60, random_state=0, taus=[0.25, 0.5]).table
    pd.testing.assert_frame_equal(several.loc[0.5], summary.table)
    with pytest.raises(ValueError, match="censoring hides"):
        model.summary(scheme="wild")


def test_plots_and_multi_quantile():
    lung = datasets.load_lung()
    model = Censored(formula=LUNG, n_steps=20).fit(lung, event="died")
    assert len(model.plot().collections[-1].get_offsets()) == (lung.died == 0).sum()
    axes = model.plot_coefficients(taus=[0.2, 0.43], n_boot=5, random_state=0)
    assert [ax.get_title() for ax in axes] == ["Intercept", "age", "female", "ecog"]
    multi = MultiQuantile(model, [0.2, 0.43]).fit(lung, event="died")
    assert axes[2].lines[0].get_ydata() == pytest.approx(multi.coef_[:, 1])
    assert pickle.loads(pickle.dumps(model)).coef_table().equals(model.coef_table())


WIDE = {"check_sample_weight_equivalence_on_dense_data": "The check fits 30 columns to 15 rows."}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([Censored(n_steps=4)], expected_failed_checks=lambda _: WIDE)
def test_check_estimator(estimator, check):
    check(estimator)
