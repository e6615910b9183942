"""Marginal effects, their averages and their plot."""

import numpy as np
import pandas as pd
import pytest
from catalogue import each, sample

from siqr_cvx import (
    AdditiveQuantileRegressor,
    MultiQuantile,
    SingleIndexQuantileRegressor,
    inference,
    plotting,
)
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx.exceptions import FitWarning

X, Y = sample(n_rows=120)
FRAME = X.assign(y=Y, g=np.resize(["p", "q", "r"], 120), size=np.exp(X.mass) * 1e6)


@each()
def test_every_estimator_has_the_slopes_of_its_predictions(case):
    model = case.fit(X, Y)
    rows = case.columns(X)[:15] * 0.83
    effects = model.marginal_effects(rows)
    for name in rows:
        up, down = (
            case.predict(model, rows.assign(**{name: rows[name] + s})) for s in (1e-7, -1e-7)
        )
        found = (
            effects.xs(name, axis=1, level=1) if effects.columns.nlevels > 1 else effects[[name]]
        )
        np.testing.assert_allclose(found, (up - down) / 2e-7, atol=1e-5)
    summary = inference.average_effects(model, n_boot=4, random_state=0)
    np.testing.assert_allclose(summary.table.coef, model.marginal_effects(case.columns(X)).mean())
    assert summary.table.std_err.between(1e-3, 0.5).all()
    ax = plotting.plot_effect(model, "age", n_boot=3, random_state=0)
    assert len(ax.lines) == case.predict(model, X).shape[1] <= len(ax.collections)


def test_effects_are_in_the_formulas_own_variables():
    model = Linear(formula="y ~ age + I(age**2) + log(size) + dose:g + g").fit(FRAME)
    b, effects = model.summary().table.coef, model.marginal_effects(FRAME)
    assert list(effects) == ["age", "dose", "size", "g[T.q]", "g[T.r]"]
    np.testing.assert_allclose(effects.age, b["age"] + 2 * b["I(age ** 2)"] * FRAME.age, atol=1e-6)
    np.testing.assert_allclose(effects["size"], b["log(size)"] / FRAME["size"], rtol=1e-6)
    difference = model.predict(FRAME.assign(g="r")) - model.predict(FRAME.assign(g="p"))
    np.testing.assert_allclose(effects["g[T.r]"], difference)
    pd.testing.assert_frame_equal(model.marginal_effects(FRAME[7:8]), effects[7:8], rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"se": "cluster", "clusters": np.arange(120) // 2}])
def test_an_average_effect_is_the_slope_of_a_centred_model(options):
    frame = FRAME.assign(centred=FRAME.age - FRAME.age.mean())
    found = inference.average_effects(Linear(formula="y ~ age + I(age**2)").fit(frame), **options)
    expected = Linear(formula="y ~ centred + I(centred**2)").fit(frame).summary(**options)
    np.testing.assert_allclose(found.table.loc["age"], expected.table.loc["centred"], rtol=1e-4)


def test_average_effects_of_an_index_find_the_truth():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=300), "g": rng.choice(["no", "yes"], 300)})
    index = frame.a + (frame.g == "yes")
    frame["y"] = np.exp(index / 2) + rng.normal(0, 0.2, 300)
    model = SingleIndexQuantileRegressor(formula="y ~ a + g").fit(frame)
    table = inference.average_effects(model, n_boot=10, random_state=0).table
    truth = [np.exp(index / 2).mean() / 2, np.exp(frame.a / 2).mean() * (np.exp(0.5) - 1)]
    assert (np.abs(table.coef - truth) < 3 * table.std_err).all() and table.std_err.max() < 0.07


def test_weights_gaps_and_lags():
    frame = FRAME.assign(age=FRAME.age.mask(FRAME.index == 5))
    weights = np.linspace(0.5, 2, 120)
    model = Linear(formula="y ~ age * dose + lag(mass, 2)", missing="drop").fit(
        frame, None, weights
    )
    effects = model.marginal_effects(frame)
    assert list(np.flatnonzero(effects.age.isna())) == [0, 1, 5]
    kept = effects.dropna()
    expected = np.average(kept, axis=0, weights=weights[kept.index])
    np.testing.assert_allclose(inference.average_effects(model).table.coef, expected)


def test_effects_at_several_taus_can_be_compared():
    multi = MultiQuantile(Linear(formula="y ~ age + dose"), [0.25, 0.75]).fit(FRAME)
    found, expected = inference.average_effects(multi), multi.summary()
    text = "age[0.75] = age[0.25]"
    assert found.test(text).p_value == pytest.approx(expected.test(text).p_value)


def test_a_jump_is_not_passed_over_in_silence():
    model = Linear(formula="y ~ age + I(age > 0)").fit(FRAME)
    with pytest.warns(FitWarning, match="in jumps"):
        model.marginal_effects(FRAME)


def test_the_plot_shows_the_confidence_interval_at_typical_rows():
    model = Linear(formula="y ~ bs(age, df=4) + dose + g").fit(FRAME)
    ax = plotting.plot_effect(model, "age", at={"dose": 1.0, "g": "q"})
    x, curve = ax.lines[0].get_data()
    expected = model.confidence_interval(pd.DataFrame({"age": x, "dose": 1.0, "g": "q"}))
    np.testing.assert_allclose(curve, expected.fit)
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert [band.min(), band.max()] == pytest.approx([expected.lower.min(), expected.upper.max()])
    labels = plotting.plot_effect(model, "g").get_xticklabels()
    assert [label.get_text() for label in labels] == ["p", "q", "r"]
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        plotting.plot_effect(model, "aeg")


def test_a_category_is_compared_with_its_chosen_reference():
    model = Linear(formula="y ~ mass + C(g, contr.treatment('q'))").fit(FRAME)
    effects = model.marginal_effects(FRAME).iloc[0]
    np.testing.assert_allclose(effects[["g[T.p]", "g[T.r]"]], model.coef_[1:])


@pytest.mark.parametrize("typical", [10.0, 1e7])
def test_the_effect_of_a_logarithm_at_zero_holds_in_raw_units(typical):
    income = typical * np.exp(X.age) * (X.dose > -1)
    frame = pd.DataFrame({"income": income, "y": np.log1p(income) + Y})
    model = Linear(formula="y ~ log(income + 1)").fit(frame)
    expected = model.coef_[0] / (1 + income)
    np.testing.assert_allclose(model.marginal_effects(frame).income, expected, rtol=1e-3)


def test_a_value_that_is_zero_but_for_rounding_has_its_slope():
    model = Linear(formula="y ~ exp(age)").fit(FRAME)
    rows = pd.DataFrame({"age": [-1.0, 1e-17, 1.0]})
    expected = model.coef_[0] * np.exp(rows.age)
    np.testing.assert_allclose(model.marginal_effects(rows).age, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Linear(formula="y ~ age + sqrt(n)"), "no finite slope at n = 0"),
        (Linear(formula="y ~ age + I(n + age > 2)"), "in jumps"),
        (AdditiveQuantileRegressor(formula="y ~ age", shape="step", alpha=0.01), "in jumps"),
    ],
)
def test_a_fit_without_a_slope_is_warned_of(model, words):
    frame = FRAME.assign(n=np.arange(120) % 5)
    with pytest.warns(FitWarning, match=words):
        model.fit(frame).marginal_effects(frame)


def test_averages_drop_the_rows_that_the_fit_would():
    gappy = FRAME.assign(age=FRAME.age.where(FRAME.index > 4))
    model = Linear(formula="y ~ age + I(age**2)", missing="drop").fit(gappy)
    own, given = (inference.average_effects(model, rows).table for rows in (None, gappy))
    pd.testing.assert_frame_equal(own, given)
