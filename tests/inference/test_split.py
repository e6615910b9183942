"""Intervals after selection, against a known truth and against a refit by hand."""

import numpy as np
import pandas as pd
import pytest

import siqr_cvx
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import inference

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(240, 4)), columns=list("abcd"))
FRAME["y"] = FRAME.b - FRAME.c + 0.5 * RNG.normal(size=240)
FRAME["unit"] = np.arange(240) // 6
ALL, LASSO = "y ~ a + b + c + d", {"penalty": "lasso", "alpha": 0.05}
SPLIT = {"se": "split", "n_splits": 3, "random_state": 0}


@pytest.mark.parametrize(
    ("model", "size"),
    [
        (Linear(formula=ALL, standardize=True, **LASSO), 1),
        (Linear(formula=f"{ALL} | unit", **LASSO), 1),
        (siqr_cvx.CompositeQuantileRegressor([0.3, 0.7], formula=ALL, **LASSO), 1),
        (siqr_cvx.SingleIndexQuantileRegressor(formula=ALL, init=[0, 1, -1, 0], **LASSO), 0.707),
        (
            siqr_cvx.AdditiveIndexQuantileRegressor(formula="y ~ index(a, b, c) + s(d)", **LASSO),
            0.707,
        ),
        (
            siqr_cvx.AdditiveQuantileRegressor(
                formula=ALL, smooth=[3], alpha=0.1, penalty="lasso", penalty_alpha=0.1
            ),
            1,
        ),
    ],
)
def test_every_penalised_fit_finds_the_truth(model, size):
    table = model.fit(FRAME).summary(level=0.99, **SPLIT).table.loc[["a", "b", "c"]]
    truth = size * np.array([0, 1, -1])
    assert ((table.lower < truth) & (truth < table.upper)).all()
    assert list(table.p_value < 0.01) == [False, True, True]


def test_the_errors_are_those_of_half_the_rows_without_the_shrinkage():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(4000, 3))
    model = Linear(penalty="lasso", alpha=0.2).fit(X, X[:, 0] + rng.normal(size=4000))
    table = model.summary(**SPLIT).table[1:]
    assert table.penalized.iloc[0] < 0.6 and list(table.selected) == [1, 0, 0]
    np.testing.assert_allclose(table.coef, [1, 0, 0], atol=0.07)
    np.testing.assert_allclose(table.std_err, np.sqrt(np.pi / 2 / 2000), rtol=0.2)


def test_more_columns_than_rows_all_get_an_interval():
    X = np.random.default_rng(2).normal(size=(80, 91))
    model = Linear(penalty="lasso", alpha=0.2).fit(X[:, 1:], 3 * X[:, 1] + X[:, 0])
    table = model.summary(**SPLIT).table[1:]
    assert table.lower.iloc[0] > 2 and np.mean(table.lower * table.upper < 0) > 0.93


def test_copies_in_a_cluster_stay_on_one_side():
    def errors(frame, **options):
        return Linear(formula=ALL, **LASSO).fit(frame).summary(**SPLIT, **options).table.std_err

    copies = errors(FRAME.loc[FRAME.index.repeat(9)], clusters=np.arange(240).repeat(9))
    assert copies.mean() == pytest.approx(errors(FRAME).mean(), rel=0.35)


def test_bad_input():
    model = Linear(formula=ALL, **LASSO).fit(FRAME)
    for message, call in [
        ("this has none", lambda: Linear(formula=ALL).fit(FRAME).summary("split")),
        ("n_splits must", lambda: model.summary("split", n_splits=0)),
        ("needs se='split'", lambda: model.summary(n_splits=3)),
        ("no covariance", lambda: inference.average_effects(model, se="split")),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
