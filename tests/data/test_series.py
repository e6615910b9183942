"""Time-series terms, against columns made by hand with pandas and against quantreg's dynrq."""

import pickle

import numpy as np
import pandas as pd
import pytest

import siqr_cvx as sq
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import datasets
from siqr_cvx.exceptions import FitWarning

pytestmark = pytest.mark.filterwarnings("error::siqr_cvx.exceptions.FitWarning")
UK = np.log10(datasets.load_driver_deaths()).rename(columns={"deaths": "y"})
UK["x"], UK["g"] = np.cos(np.arange(192.0) ** 2) + 2, np.tile(["a", "b", "b", "c"], 48)


def fit(formula, frame=UK, **options):
    return Linear(formula=formula, **options).fit(frame)


@pytest.mark.parametrize("terms", ["lag(y) + lag(y, 12)", "lag(y, [1, 12])", "lag(y, k=both)"])
def test_lags_match_dynrq(terms):
    model = fit(f"y ~ {terms}", functions={"both": (1, 12)})
    found = [model.intercept_, *model.coef_]
    np.testing.assert_allclose(found, [0.10980369, 0.39774547, 0.56921628], atol=1e-6)
    facts = model.summary().facts
    assert (facts["rows"], facts["rows used up by lags"]) == (180, 12)
    assert "incomplete rows dropped" not in facts


def test_nested_terms_are_those_of_pandas():
    terms = "lag(diff(log(x)), 2) + diff(diff(x), 3) + scale(lag(x)) + lag(g) + lag(x, 5):x"
    model, x = fit(f"diff(y) ~ {terms}"), UK.x
    made = UK.assign(a=np.log(x).diff().shift(2), b=x.diff().diff(3), c=x.shift(), d=UK.g.shift())
    made = made.assign(e=x.shift(5), change=UK.y.diff())
    expected = fit("change ~ a + b + scale(c) + d + e:x", made, missing="drop")
    np.testing.assert_allclose(model.data_.X, expected.data_.X, atol=1e-12)
    np.testing.assert_allclose(model.predict(UK[100:])[5:], expected.predict(made[105:]))
    assert model.score(UK) == pytest.approx(expected.score(made))


def test_predictions_need_the_earlier_rows_but_not_the_response():
    model, recent = fit("y ~ lag(y, [1, 3])"), UK[-4:].copy()
    recent.iloc[-1, 0] = np.nan
    forecast = model.intercept_ + model.coef_ @ UK.y.iloc[[-2, -4]]
    np.testing.assert_allclose(model.predict(recent), [np.nan] * 3 + [forecast])
    multi = sq.MultiQuantile(model, [0.1, 0.5]).fit(UK)
    np.testing.assert_allclose(multi.predict(recent)[:, 1], model.predict(recent))
    process = sq.quantile_process(UK, formula=model.formula)
    np.testing.assert_allclose(process.quantile(recent, 0.5, False)[:, 0], model.predict(recent))
    with pytest.raises(ValueError, match="lag of 3 uses up all 3 rows"):
        model.predict(recent[1:])


def test_lags_are_taken_before_rows_are_left_out():
    holed = UK.assign(y=UK.y.mask(np.arange(192) == 50))
    with pytest.raises(ValueError, match=r"'y' \(1 row\), 'y at t-2' \(1 row\)"):
        fit("y ~ lag(y, 2)", holed)
    model = fit("y ~ lag(y, 2)", holed, missing="drop")
    assert sorted(set(range(192)) - set(model.data_.rows)) == [0, 1, 50, 52]
    assert model.summary().facts["incomplete rows dropped"] == 2
    window = Linear(formula="y ~ lag(y, 12)").fit(UK, sample_weight=UK.index.year >= 1975)
    np.testing.assert_array_equal(window.data_.X[:, 0], UK.y[60:180])


def test_trend_season_and_harmonics():
    later, t = UK[3:], np.arange(189)  # starts in April
    np.testing.assert_allclose(fit("y ~ trend()", later).data_.X[:, 0], (t + 1) / 12)
    np.testing.assert_allclose(fit("y ~ trend(1)", later).data_.X[:, 0], t + 1)
    months = pd.get_dummies(later.index.month, drop_first=True).to_numpy(float)
    np.testing.assert_array_equal(fit("y ~ season()", later).data_.X, months)
    angle = 2 * np.pi * t / 4
    waves = np.column_stack([np.cos(angle), np.sin(angle), np.cos(2 * angle)])
    np.testing.assert_allclose(fit("y ~ harmonic(4, 2)", later).data_.X, waves, atol=1e-12)


@pytest.mark.parametrize(
    "index",
    [
        UK.index,
        UK.index.to_timestamp(),
        pd.RangeIndex(192),
        pd.Index(1800 + 2 * np.arange(192)),
        pd.to_datetime(10 * np.arange(192) + np.arange(192) ** 2 % 3, unit="D"),
    ],
    ids=["periods", "dates", "rows", "years", "uneven"],
)
def test_new_rows_are_placed_in_time_by_their_labels(index):
    frame, formula = UK.set_axis(index), "y ~ trend(12) + season(12) + harmonic(7.5) + lag(y)"
    model = pickle.loads(pickle.dumps(fit(formula, frame.iloc[:150])))
    expected = fit(formula, frame).data_.X @ model.coef_ + model.intercept_
    np.testing.assert_allclose(model.predict(frame.iloc[149:])[1:], expected[149:])
    np.testing.assert_allclose(model.predict(frame.iloc[20:31])[1:], expected[20:30])


def test_rows_that_cannot_be_placed_in_time():
    numbered = UK.reset_index(drop=True)
    with pytest.warns(FitWarning, match="label them from 150"):
        fit("y ~ trend() + x", numbered[:150]).predict(numbered[150:].reset_index(drop=True))
    with pytest.raises(ValueError, match="cannot place the row labelled"):
        fit("y ~ trend()").predict(numbered[:5])
    with pytest.raises(ValueError, match="one row for each time, but 1969-01 occurs again"):
        fit("y ~ lag(y)", pd.concat([UK, UK[:1]]))
    with pytest.warns(FitWarning, match="jump after 6"):
        fit("y ~ lag(y)", numbered.drop(7))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("lag(y, 192)", "lag of 192 uses up all 192 rows"),
        ("lag(y, -1)", "at least 0; got -1"),
        ("lag(y, 1.5)", "whole number"),
        ("lag(y, 1, 2)", "Cannot read the arguments"),
        ("lag(z)", "unknown column 'z'"),
        ("diff(scale(x))", r"scale\(diff\(x\)\)"),
        ("season(y)", r"season\(12\)"),
        ("season()", "need a period"),
        ("harmonic(12, 7)", "at most half"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ {terms}", UK.reset_index(drop=True))


def test_a_function_of_the_users_own_keeps_its_name():
    model = fit("y ~ lag(x)", functions={"lag": np.sqrt})
    np.testing.assert_allclose(model.data_.X[:, 0], np.sqrt(UK.x))


def test_a_gap_in_dates_keeps_the_seasons_and_uneven_months_are_none():
    months = pd.date_range("1969", periods=len(UK), freq="MS")
    holed = UK.set_axis(months).drop(months[50:55])
    dummies = pd.get_dummies(holed.index.month, drop_first=True)
    np.testing.assert_array_equal(fit("y ~ season(12)", holed).data_.X, dummies)
    expected = fit("y ~ lag(y)").coef_
    for dates in (months + pd.Timedelta(days=14), pd.bdate_range("1969", periods=len(UK))):
        np.testing.assert_array_equal(fit("y ~ lag(y)", UK.set_axis(list(dates))).coef_, expected)


def test_lags_that_cross_the_units_of_a_panel_are_warned_of():
    stacked = UK.assign(unit=np.arange(len(UK)) // 8)
    with pytest.warns(FitWarning, match="grouped by 'unit'"):
        fit("y ~ lag(y) + C(unit)", stacked.reset_index(drop=True))
    with pytest.warns(FitWarning, match="grouped by their clusters"):
        fit("diff(y) ~ diff(x)", UK.reset_index(drop=True)).summary(
            "cluster", clusters=stacked.unit.to_numpy()
        )
    assert fit("y ~ lag(y) + C(unit)", stacked).data_.n_used_up == 1  # its dates show one series


def test_row_numbers_out_of_order_are_warned_of():
    backwards = UK.reset_index(drop=True)[::-1]
    with pytest.warns(FitWarning, match="out of order") as caught:
        fit("y ~ lag(y)", backwards)
    assert caught[0].filename == __file__
    sorted_again = fit("y ~ lag(y)", backwards.sort_index())
    np.testing.assert_allclose(sorted_again.coef_, fit("y ~ lag(y)").coef_)
