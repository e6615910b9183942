"""Formulas and data frames at the estimators' door."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from siqr_cvx import LinearQuantileRegressor


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    a, g = rng.normal(size=63), np.repeat(["u", "v", "w"], 21)
    return pd.DataFrame({"y": a + (g == "v") + rng.normal(size=63), "a": a, "g": g})


def fit(formula, frame):
    return LinearQuantileRegressor(formula=formula).fit(frame)


@pytest.mark.parametrize(
    "dtype", [object, "string", pd.CategoricalDtype(["u", "v", "w", "unused"])]
)
def test_text_columns_of_any_type_are_categories(frame, dtype):
    dummies = np.column_stack([frame.a, frame.g == "v", frame.g == "w"])
    expected, typed = LinearQuantileRegressor().fit(dummies, frame.y), frame.astype({"g": dtype})
    np.testing.assert_allclose(
        fit("y ~ a + g", typed).predict(typed[40:]), expected.predict(dummies[40:])
    )


@pytest.mark.parametrize("value", [1, "z"])
def test_unseen_categories_are_refused(frame, value):
    with pytest.raises(ValueError, match="did not occur"):
        fit("y ~ a + g", frame).predict(frame.assign(g=value))


def test_splines_predict_beyond_the_data(frame):
    cubic = fit("y ~ a + I(a**2) + I(a**3)", frame).predict(frame.assign(a=5.0))
    np.testing.assert_allclose(fit("y ~ bs(a, df=3)", frame).predict(frame.assign(a=5.0)), cubic)


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ day", {"day": pd.date_range("2020-01-01", periods=63)}, "'day' is not numeric"),
        ("y ~ log(a.b)", {"a.b": np.arange(1, 64)}, "formula"),
        ("y ~ log(b.c)", {"b.c": np.arange(1, 64)}, "backticks"),
        ("y ~ aa", {}, "Did you mean 'a'"),
        ("y ~ log(a)", {}, r"NaN or infinity in 'log\(a\)'"),
        ("y ~ g", {"g": [None] + ["u", "v"] * 31}, r"'g' \(1 row\)"),
        ("g ~ a", {}, "one numeric column"),
        ("~ a", {}, "no response"),
    ],
)
def test_bad_formulas_are_explained(frame, formula, columns, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, frame.assign(**columns))


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("n_rows", [20, 63])
def test_the_size_of_an_outlier_does_not_matter(frame, n_rows, presolve):
    X, y = frame[["a"]][:n_rows], frame.y.to_numpy()[:n_rows]
    near, far = (
        LinearQuantileRegressor(presolve=presolve).fit(X, np.append(size, y[1:]))
        for size in (50, 1e36)
    )
    np.testing.assert_allclose(far.coef_, near.coef_, rtol=1e-9)


def test_sparse_column_with_a_large_offset(frame):
    X = np.column_stack([frame.a, frame.g == "v"])
    shifted = sparse.csr_array(X + np.array([1e9, 0]))
    found = LinearQuantileRegressor().fit(shifted, frame.y).loss_
    assert found == pytest.approx(LinearQuantileRegressor().fit(X, frame.y).loss_, 1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("medv ~ I(rad^2)", r"Write I\(rad\*\*2\)"),
        ("medv ~ rm + {rm^2}", r"Write I\(rm\*\*2\)"),
        ("medv ~ factor(chas)", r"Write C\(x\)"),
        ("medv ~ as.factor(chas)", r"Write C\(x\)"),
    ],
)
def test_habits_from_r_are_explained(boston, formula, message):
    with pytest.raises(ValueError, match=message):
        LinearQuantileRegressor(formula=formula).fit(boston)


def test_a_caret_may_cross_terms_or_be_in_a_name(boston):
    renamed = boston.rename(columns={"tax": "m^2"})
    model = LinearQuantileRegressor(formula="medv ~ (rm + age)^2 + log(`m^2`)").fit(renamed)
    assert len(model.coef_) == 4
    with pytest.raises(ValueError, match="X lacks the column 'rm'"):
        model.predict(renamed.drop(columns="rm"))


def test_weights_may_name_a_column(boston):
    named, given = (
        LinearQuantileRegressor(formula="medv ~ rm").fit(boston, sample_weight=weights)
        for weights in ("tax", boston.tax)
    )
    assert named.score(boston, None, "tax") == given.score(boston, None, boston.tax)
    with pytest.raises(ValueError, match="needs formula="):
        LinearQuantileRegressor().fit(boston, boston.medv, "tax")


def test_arguments_that_mean_something_else_elsewhere(boston):
    with pytest.warns(UserWarning, match="alpha=0.5 has no effect"):
        LinearQuantileRegressor(formula="medv ~ rm", alpha=0.5).fit(boston)
    for tau, hint in (([0.25, 0.5], "MultiQuantile"), ("medv ~ rm", "formula=")):
        with pytest.raises(ValueError, match=hint):
            LinearQuantileRegressor(tau).fit(boston)


def test_summary_shows_tiny_p_values_as_a_bound(boston):
    summary = LinearQuantileRegressor(formula="medv ~ rm").fit(boston).summary()
    assert "<1e-16" in str(summary) and "&lt;1e-16" in summary._repr_html_()
    assert "<th>mean check loss</th>" in summary._repr_html_()
