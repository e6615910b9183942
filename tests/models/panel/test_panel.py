"""Fixed effects, against the same model with dummies and against its cvxpy problem."""

import pickle

import numpy as np
import pandas as pd
import pytest

from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import MultiQuantile, inference, plotting, quantile_process, verify
from siqr_cvx.exceptions import FitWarning

BAR = "y ~ a + b | unit"


def panel(n_units=30, length=7, seed=0):
    rng, unit = np.random.default_rng(seed), np.arange(n_units * length) // length
    effects, year = rng.normal(size=n_units)[unit], np.arange(len(unit)) % length
    a, b, errors = rng.normal(size=(3, len(unit)))
    columns = {"y": 3 * effects + a - b + errors, "a": a + effects, "b": b, "year": year}
    return pd.DataFrame(columns | {"unit": [f"u{k}" for k in unit], "size": unit % 5 * 1.5})


FRAME = panel().drop([3, 4, 50, 120]).reset_index(drop=True)
WEIGHTS = np.random.default_rng(1).uniform(0.5, 3, len(FRAME))
MODEL = Linear(0.3, formula=BAR).fit(FRAME)


@pytest.mark.parametrize("tau", [0.1, 0.5])
@pytest.mark.parametrize("factors", [["unit"], ["year", "unit"], ["unit", "size"]])
def test_the_bar_is_the_model_with_dummies(tau, factors):
    model = Linear(tau, formula=f"y ~ a + b | {' + '.join(factors)}").fit(FRAME, None, WEIGHTS)
    dummies = " + ".join(f"C({name})" for name in factors if name != "size")  # unit implies size
    expected = Linear(tau, formula=f"y ~ a + b + {dummies}").fit(FRAME, None, WEIGHTS)
    assert list(model.certificate_.engine) == ["compiled"]
    np.testing.assert_allclose(model.coef_, expected.coef_[:2], rtol=1e-7)
    np.testing.assert_allclose(model.predict(FRAME), expected.predict(FRAME), atol=1e-6)
    assert model.aic_ == pytest.approx(expected.aic_)
    assert list(model.summary(None).table.index) == ["a", "b"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shrinkage": 0.7},
        {"shrinkage": 0.7, "formula": "y ~ a + size | unit + year", "solver": "HIGHS"},
        {"shrinkage": 0.7, "penalty": "lasso", "alpha": 0.1},
        {"constraints": "a + b = 0.5", "penalty": "ridge", "alpha": 0.1, "standardize": True},
    ],
)
def test_the_fit_solves_its_stated_problem(options):
    model = Linear(0.3, **({"formula": BAR} | options)).fit(FRAME, None, WEIGHTS)
    assert model.problem().solve("CLARABEL") == pytest.approx(model.objective_, rel=1e-6)
    assert verify(model, FRAME, coef=model.coef_, sample_weight=WEIGHTS).ok
    assert not verify(
        model, FRAME, coef=model.coef_ + np.array([0.1, -0.1]), sample_weight=WEIGHTS
    ).ok


def test_each_of_many_effects_is_the_middle_of_its_range():
    frame = panel(3000, 20)
    model = Linear(formula=BAR).fit(frame)
    medians = (frame.y - model.predict(frame)).groupby(frame.unit).median()
    np.testing.assert_allclose(medians, 0, atol=1e-9)


def test_strong_shrinkage_pools_the_units():
    model = Linear(0.3, formula=BAR, shrinkage=100).fit(FRAME)
    assert not model.effects_["unit"].any()
    np.testing.assert_allclose(model.coef_, Linear(0.3, formula="y ~ a + b").fit(FRAME).coef_)


def test_raw_units_change_nothing():
    raw = FRAME.assign(y=1e9 + 1e5 * FRAME.y, a=1e-6 * FRAME.a, b=2000 + FRAME.b)
    model, factors = Linear(0.3, formula=BAR).fit(raw), np.array([1e11, 1e5])
    for column in ("coef", "std_err"):
        expected = MODEL.summary().table[column] * factors
        np.testing.assert_allclose(model.summary().table[column], expected, rtol=1e-5)


def test_a_new_unit_is_the_average_one():
    model = pickle.loads(pickle.dumps(MODEL))
    with pytest.warns(FitWarning, match="'other'"):
        new = model.predict(FRAME.assign(unit="other"))
    assert new.mean() == pytest.approx(model.predict(FRAME).mean())
    np.testing.assert_allclose(model.predict(FRAME) - new, model.effects_["unit"][FRAME.unit])


def test_a_row_without_a_unit_can_be_dropped():
    frame = FRAME.assign(unit=FRAME.unit.mask(FRAME.index == 9))
    model = Linear(formula=BAR, missing="drop").fit(frame)
    expected = Linear(formula=BAR).fit(FRAME.drop(9))
    np.testing.assert_allclose(model.summary().cov, expected.summary().cov)
    assert list(np.flatnonzero(np.isnan(model.predict(frame)))) == [9]


def test_errors_agree_with_theory_and_with_the_bootstrap():
    model = Linear(formula=BAR).fit(panel(100, 20))
    theory = np.sqrt(np.pi / 2 / 1900)
    np.testing.assert_allclose(model.summary().table.std_err, theory, rtol=0.25)
    np.testing.assert_allclose(model.summary("kernel").table.std_err, theory, rtol=0.2)
    resampled = model.summary("bootstrap", n_boot=30, random_state=0)
    assert "cluster, 30 replicates, 0 failed" in resampled.facts["intervals"]
    np.testing.assert_allclose(resampled.table.std_err, theory, rtol=0.35)


def test_the_shared_tools_take_fixed_effects():
    table = MODEL.summary().table
    np.testing.assert_allclose(inference.average_effects(MODEL).table, table)
    small = Linear(0.3, formula="y ~ a | unit").fit(FRAME)
    np.testing.assert_allclose(inference.compare(small, MODEL).p_value, table.p_value["b"], 1e-9)
    multi = MultiQuantile(MODEL, [0.3, 0.7]).fit(FRAME)
    expected = multi.summary().test("a[0.7] = a[0.3], b[0.7] = b[0.3]").p_value
    assert inference.equal_slopes(multi).p_value == pytest.approx(expected)
    for ax in (MODEL.plot(), plotting.plot_effect(MODEL, "a"), plotting.plot_residuals(MODEL)):
        (x, y), line = ax.collections[0].get_offsets().T, ax.lines[0].get_data()
        assert np.std(y - np.interp(x, *line)) < 1.2  # with the effects left in, it is over 2


def test_alpha_is_chosen_beside_the_effects():
    frame = FRAME.assign(noise=np.random.default_rng(2).normal(size=len(FRAME)))
    model = Linear(formula="y ~ a + b + noise | unit", penalty="scad").fit(frame)
    assert list(model.coef_ != 0) == [True, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Linear(formula="y ~ a + size | unit").fit(FRAME),
            "do not vary within a unit: 'size'",
        ),
        (lambda: Linear(formula="y ~ a", shrinkage=1).fit(FRAME), "shrinkage=1 pulls"),
        (lambda: Linear(formula=BAR, shrinkage=-1).fit(FRAME), "shrinkage must be"),
        (lambda: MODEL.summary("nid"), "clusters by unit"),
        (lambda: MODEL.predict(FRAME[["a", "b"]]), "lacks the column 'unit'"),
        (lambda: MODEL.confidence_interval(FRAME), r"C\(unit\)"),
        (lambda: inference.lack_of_fit(MODEL), r"C\(unit\)"),
        (lambda: inference.khmaladze(FRAME, formula=BAR), r"C\(unit\)"),
        (lambda: quantile_process(FRAME, formula=BAR), r"C\(unit\)"),
        (lambda: inference.compare(Linear(0.3, formula="y ~ a").fit(FRAME), MODEL), "Either all"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_units_of_one_row_do_not_count_as_clusters():
    alone = panel(60, 1, seed=1).assign(unit=lambda frame: "lone " + frame.unit)
    model = Linear(formula=BAR).fit(pd.concat([panel(4, 8), alone], ignore_index=True))
    with pytest.warns(FitWarning, match="only 4 clusters"):
        assert model.summary().df == 3
