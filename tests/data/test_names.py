"""A column's name is data: it changes labels, and no result."""

import numpy as np
import pandas as pd
import pytest

from siqr_cvx import AdditiveIndexQuantileRegressor, inference
from siqr_cvx import LinearQuantileRegressor as Linear

pytestmark = pytest.mark.filterwarnings("error::siqr_cvx.exceptions.FitWarning")
AWKWARD = [
    *("0", "1", "2.5", "yield", "class", "None", "\u00b5g", "\u03bcg", "area m\u00b2", "GDP (%)"),
    *("GDP ($)", "home price", "home price index", "a:b", "it's", 'say "x"', "a\\b", "{", ")", "~"),
    *(
        "log",
        "C",
        "np",
        "scale",
        "lag",
        ".",
        "x | y",
        " ",
        "line\nbreak",
        "\u0909\u092e\u094d\u0930",
    ),
]


def sample(seed=0, n=120):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(10, 2, n), "b": rng.normal(500, 100, n)})
    frame["g"], frame["u"] = rng.choice(["type A", "(0, 1]", "it`s"], n), np.arange(n) % 6
    return frame.assign(y=frame.a + 0.02 * frame.b + rng.normal(size=n))


def renamed(seed):
    rng = np.random.default_rng(seed)
    letters = list("ab1_ .()'\"\\%\u00e9\u00b2:+")
    texts = {"".join(rng.choice(letters, rng.integers(1, 6))) for _ in range(10)}
    return dict(zip("abguy", map(str, rng.permutation(sorted({*AWKWARD, *texts}))), strict=False))


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize(
    "formula",
    [
        "log({y}) ~ scale({a}) + scale({b}) + {g} + I({b} / {a}) + log({a}):C({g}) | {u}",
        "{y} ~ . - {u} + np.sqrt({a}) + lag({b}) + ifelse({g} == '(0, 1]', {a}, 0)",
    ],
    ids=["terms", "dot"],
)
def test_renaming_columns_changes_no_result(formula, seed):
    frame, new, names = sample().rename_axis("t"), sample(1, 30).rename_axis("t"), renamed(seed)
    plain = Linear(formula=formula.format(**{name: name for name in names})).fit(frame)
    quoted = formula.format(**{name: f"`{other}`" for name, other in names.items()})
    model = Linear(formula=quoted).fit(frame.rename(columns=names))
    np.testing.assert_allclose(model.data_.X, plain.data_.X)
    np.testing.assert_allclose(model.predict(new.rename(columns=names)), plain.predict(new))
    assert not any("_column_" in name for name in [*model.data_.names, model.data_.response])


@pytest.mark.parametrize("seed", range(4))
def test_renaming_changes_neither_an_additive_index_nor_effects(seed):
    frame, names, formula = sample(), renamed(seed), "{y} ~ index({a}, {b}) + {g}"
    plain = AdditiveIndexQuantileRegressor(formula="y ~ index(a, b) + g").fit(frame)
    quoted, other = (
        formula.format(**{k: f"`{v}`" for k, v in names.items()}),
        frame.rename(columns=names),
    )
    model = AdditiveIndexQuantileRegressor(formula=quoted).fit(other)
    np.testing.assert_allclose(model.marginal_effects(other), plain.marginal_effects(frame))
    assert list(model.marginal_effects(other))[:2] == [names["a"], names["b"]]


def test_labels_and_messages_have_the_names_as_given():
    frame = sample().rename(columns={"a": "home price", "g": "1", "b": "Intercept"})
    model = Linear(formula="y ~ `home price`:`1` + log(`home price`) + Intercept").fit(frame)
    assert model.data_.names[:3] == ["log(`home price`)", "`Intercept`", "home price:1[(0, 1]]"]
    assert list(inference.average_effects(model).table.index)[:2] == ["home price", "Intercept"]
    with pytest.raises(ValueError, match=r"I\(`home price` \*\* 2\)"):
        Linear(formula="y ~ `home price`**2").fit(frame)
    with pytest.raises(ValueError, match="categories of '1' did not occur"):
        model.predict(frame.assign(**{"1": "new"}))


def test_a_dot_keeps_numbered_columns_and_names_with_backticks():
    X = np.random.default_rng(0).normal(size=(50, 4))
    frame = pd.DataFrame(X, columns=[0, 1, 2, "a`b"]).assign(y=X @ [1, 2, 3, 4])
    model = Linear(formula="y ~ .").fit(frame)
    assert dict(zip(model.data_.names, model.coef_.round(9), strict=True)) == {
        "0": 1, "1": 2, "2": 3, "a`b": 4
    }  # fmt: skip


def test_text_in_quotes_is_never_edited():
    frame = sample().rename(columns={"g": "type"})
    terms = "ifelse(`type` == 'type A', a, b) + I(`type` == 'it`s')"
    found = Linear(formula=f"y ~ {terms}").fit(frame).data_.X
    np.testing.assert_array_equal(found[:, 0], np.where(frame.type == "type A", frame.a, frame.b))
    np.testing.assert_array_equal(found[:, 1], frame.type == "it`s")


def test_a_remembered_statistic_may_occur_twice_in_a_term():
    frame = sample()
    model, top = (
        Linear(formula="y ~ I((a > median(a)) * (a - median(a)))").fit(frame),
        frame.nlargest(9, "a"),
    )
    np.testing.assert_allclose(model.design_matrix(top)[:, 0], top.a - frame.a.median())


def test_an_index_of_all_columns_but_some():
    frame = sample().drop(columns="g")
    expected = AdditiveIndexQuantileRegressor(formula="y ~ index(a, b)").fit(frame)
    model = AdditiveIndexQuantileRegressor(formula="y ~ index(. - u)").fit(frame)
    np.testing.assert_allclose(model.predict(frame), expected.predict(frame))
    beside = AdditiveIndexQuantileRegressor(formula="y ~ u + index(. - u)").fit(frame)
    assert list(beside.linear_coef_.index) == ["u"] and beside.directions_[0, 0] == 0
