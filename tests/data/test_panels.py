"""An index of time, or of (unit, time), says what a row's past is."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import SingleIndexQuantileRegressor, as_panel
from siqr_cvx.exceptions import FitWarning

pytestmark = [
    pytest.mark.filterwarnings("error::siqr_cvx.exceptions.FitWarning"),
    pytest.mark.filterwarnings("error:.*deprecated"),
]
COUNT = 30
CALENDARS = {
    "years": 1990 + np.arange(COUNT),
    "every fifth year": 1850.0 + 5 * np.arange(COUNT),
    "decimal months": (1990 + np.arange(COUNT) / 12).round(3),
    "digits": pd.period_range("2020-01", periods=COUNT, freq="M").strftime("%Y%m").astype(int),
    "quarters": pd.period_range("2020Q2", periods=COUNT, freq="Q"),
    "month ends": pd.date_range("2020", periods=COUNT, freq="BME"),
    "weeks": pd.date_range("2020-12-01", periods=COUNT, freq="W"),
    "days": pd.date_range("2023-03-10", periods=COUNT, tz="Europe/Paris"),
    "hours": pd.date_range("2023-10-28 12:00", periods=COUNT, freq="h", tz="Europe/Paris"),
    "text": pd.date_range("1999-01-31", periods=COUNT, freq="ME").strftime("%d.%m.%y"),
}


def panel(seed, n_units=6):
    """Return shuffled rows with gaps, and the x before and after each, found by a join."""
    rng, cells = np.random.default_rng(seed), np.arange(n_units * COUNT)
    frame = pd.DataFrame({"firm": cells // COUNT, "step": cells % COUNT})
    frame["x"], frame["y"] = rng.normal(size=(2, len(cells)))
    frame = frame[~frame.step.isin([11, 12])].sample(frac=0.9, random_state=seed)
    for name, k in (("before", 1), ("after", -2)):
        moved = frame[["firm", "step", "x"]].assign(step=frame.step + k)
        frame = frame.merge(moved.rename(columns={"x": name}), how="left")
    return frame


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("n_units", [1, 6])
def test_lags_work_within_units_by_time_and_across_gaps(calendar, n_units):
    frame = panel(len(calendar), n_units)
    dated = frame.assign(when=CALENDARS[calendar][frame.step.to_numpy()])
    dated = dated.set_index(["firm", "when"] if n_units > 1 else "when")
    model = Linear(formula="y ~ lag(x) + lead(diff(x, 2), 2) + trend(1)").fit(dated)
    by_hand = frame.assign(change=frame.after - frame.x, time=frame.step - frame.step.min() + 1)
    expected = Linear(formula="y ~ before + change + time", missing="drop").fit(by_hand)
    np.testing.assert_allclose(model.data_.X, expected.data_.X)
    np.testing.assert_allclose(model.predict(dated), expected.predict(by_hand))
    assert model.score(dated) == pytest.approx(expected.score(by_hand))


def test_a_lead_as_the_response_needs_no_future_to_predict():
    frame = panel(0)
    dated = as_panel(pl.from_pandas(frame), "firm", time="step")
    model = Linear(formula="lead(x, 2) ~ y | firm").fit(dated)
    expected = Linear(formula="after ~ y | firm", missing="drop").fit(frame)
    np.testing.assert_allclose(model.predict(dated), expected.predict(frame))
    assert model.score(dated) == pytest.approx(expected.score(frame))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("estimator", "formula"),
    [(Linear, "diff(y) ~ lag(x) | firm"), (SingleIndexQuantileRegressor, "y ~ lag(x) + x")],
)
def test_shuffling_a_panel_changes_no_result(estimator, formula, seed):
    frame = panel(seed).assign(y=lambda f: f.y / 3 + f.x).set_index(["firm", "step"])
    tables = []
    for rows in (frame, frame.sort_index(), frame.swaplevel().rename_axis(["year", "firm"])):
        model = estimator(0.37, formula=formula).fit(rows)
        blocks = {"scheme": "block", "n_boot": 4, "random_state": 0}
        tables.append(
            pd.concat([model.summary("hac").table, model.summary("bootstrap", **blocks).table])
        )
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], rtol=1e-4)


def test_serial_errors_of_a_panel_are_those_of_driscoll_and_kraay():
    frame = panel(1)
    model = Linear(formula="y ~ x").fit(frame.set_index(["firm", "step"]))
    plain, summary = model.summary("kernel").sandwich, model.summary("hac", lags=3)
    scores = pd.DataFrame(plain.rows * plain.signs[:, None])
    sums = scores.groupby(frame.step).sum()
    weights = (1 - np.abs(np.subtract.outer(sums.index.values, sums.index.values)) / 4).clip(0)
    meat = sums.T.to_numpy() @ weights @ sums.to_numpy()
    bread = summary.sandwich.bread
    np.testing.assert_allclose(summary.cov, bread.T @ meat @ bread, 1e-7)
    assert "Driscoll-Kraay" in summary.facts["intervals"]


@pytest.mark.parametrize("order", [["firm", "year"], ["year", "firm"], ["x"]])
@pytest.mark.parametrize("kind", [int, float, str])
def test_a_panel_that_does_not_say_so_gets_a_warning(order, kind):
    frame = panel(2).rename(columns={"step": "year"}).sort_values(order, ignore_index=True)
    frame = frame.astype({"firm": kind})
    with pytest.warns(FitWarning, match="as_panel\\(frame, unit='firm', time='year'\\)"):
        Linear(formula="y ~ lag(x)").fit(frame)
    with pytest.warns(FitWarning, match="look like a panel"):
        Linear(formula="y ~ x | firm").fit(frame).summary("hac")
    with pytest.raises(ValueError, match="need to know each row's unit and time"):
        Linear(formula="y ~ lag(x) | firm").fit(frame)


def test_one_series_with_years_and_months_is_no_panel_but_may_be_out_of_order():
    frame = panel(3)[:120].assign(year=np.arange(120) // 12, month=np.arange(120) % 12)
    frame = frame[["x", "y", "year", "month"]].assign(date=pd.date_range("2000", periods=120))
    assert Linear(formula="y ~ lag(x) + C(month)").fit(frame).data_.n_used_up == 1
    with pytest.warns(FitWarning, match="'date' is out of order"):
        Linear(formula="y ~ lag(x)").fit(frame[::-1].reset_index(drop=True))


def test_a_model_of_a_panel_refuses_rows_without_units_and_repeated_times():
    frame = as_panel(panel(4), "firm", time="step")
    model = Linear(formula="y ~ lag(x)").fit(frame)
    with pytest.raises(ValueError, match="fitted on a panel"):
        model.predict(frame.reset_index())
    with pytest.raises(ValueError, match="one row for each unit and time"):
        model.predict(pd.concat([frame, frame[:1]]))


def test_holidays_are_no_gaps_but_longer_absences_are():
    days = pd.bdate_range("2024-01-01", periods=60).delete([10, 30, 31, 32, 33])
    frame = panel(5)[:55].set_axis(days)
    with pytest.warns(FitWarning, match="count as holidays"):
        model = Linear(formula="y ~ lag(x) + season()").fit(frame)
    assert sorted(set(range(55)) - set(model.data_.rows)) == [0, 29]
    dummies = pd.get_dummies(days.day_of_week, drop_first=True).to_numpy()
    np.testing.assert_array_equal(model.data_.X[:, 1:], dummies[model.data_.rows])


@pytest.mark.parametrize("term", ["season()", "season(168)"])
def test_an_hourly_season_follows_daylight_saving(term):
    hours = pd.date_range("2023-03-06", "2023-04-16", freq="h", tz="Europe/Paris")
    frame = pd.DataFrame({"y": 10.0 * (hours.hour == 8)}, hours)
    model = Linear(formula=f"y ~ {term}").fit(frame[:700])
    np.testing.assert_allclose(model.predict(frame), frame.y, atol=1e-6)


def test_a_weekly_cycle_keeps_step_with_the_calendar():
    weeks = pd.date_range("2000-01-02", periods=52 * 22, freq="W")
    frame = pd.DataFrame({"y": 10 * np.cos(2 * np.pi * weeks.day_of_year / 365.25)}, weeks)
    assert np.abs(Linear(formula="y ~ harmonic()").fit(frame).predict(frame) - frame.y).max() < 0.15
    assert len(Linear(formula="y ~ season()").fit(frame).coef_) == 51


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d-%b-%y", "%d%b%Y"),
        *("%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates_are_read_as_people_spell_them(spelling):
    days = pd.date_range("1966-01-05", "2030", freq="37D")
    found = as_panel(pd.DataFrame({"day": days.strftime(spelling), "x": 0}), time="day").index
    assert list(found) == list(days)


@pytest.mark.parametrize(
    "texts", ["Jan-24 Apr-24", "2024m1 2024m4", "2024Q1 2024-Q2", "01.2024 04.2024"]
)
def test_months_and_quarters_are_read(texts):
    found = as_panel(pd.DataFrame({"t": texts.split(), "x": 0}), time="t").index
    assert list(found.strftime("%F")) == ["2024-01-01", "2024-04-01"]


def test_an_ambiguous_date_is_an_error_that_says_how_to_settle_it():
    frame = pd.DataFrame({"day": ["01/02/2024", "01/03/2024"], "x": 0})
    with pytest.raises(ValueError, match=r"01 February 2024 or 02 January 2024.*date_order='dmy'"):
        as_panel(frame, time="day")
    assert list(as_panel(frame, time="day", date_order="mdy").index.day) == [2, 3]
    with pytest.raises(ValueError, match="'31/02/2024' is no date"):
        as_panel(frame.assign(day="31/02/2024"), time="day")
    with pytest.raises(ValueError, match="numbers or dates; got 'soon'"):
        as_panel(frame.assign(day="soon"), time="day")


def test_several_lags_of_a_category_are_refused_by_name():
    frame = pd.DataFrame({"y": np.arange(30.0), "sky": np.resize(["sun", "rain"], 30)})
    with pytest.raises(ValueError, match=r"lag\(sky, \[1, 2\]\) has several columns of categories"):
        Linear(formula="y ~ lag(sky, [1, 2])").fit(frame)


def series(index):
    steps = np.arange(len(index), dtype=float)
    return pd.DataFrame({"y": steps, "x": np.cos(steps**2)}, index)


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2021-01-03", periods=48, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        pd.date_range("2021-01-04 09:00", periods=48, freq="bh"),
        pd.Index([10 * year + k for year in range(2000, 2012) for k in (1, 2, 3, 4)], name="q"),
        pd.Index([year + k / 10 for year in range(2000, 2012) for k in (1, 2, 3, 4)], name="q"),
        pd.to_timedelta(np.arange(48), unit="h"),
    ],
    ids=["working week", "office hours", "quarter codes", "quarters after a point", "durations"],
)
def test_other_calendars_have_no_gaps(index):
    frame = series(index) if hasattr(index, "tz") else series(index).sample(frac=1, random_state=0)
    model = Linear(formula="y ~ trend(1) + lag(x, 5)").fit(frame)
    assert model.data_.n_used_up == 5
    np.testing.assert_allclose(model.coef_, [1, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (
            pd.Index([100 * y + w for y in (2020, 2021, 2022) for w in range(1, 53)], name="w"),
            "codes",
        ),
        (pd.MultiIndex.from_product([range(2000, 2008), range(6)]), "clearly the time"),
        (pd.Index(np.arange(48) % 12 + 1, name="month"), "out of order"),
    ],
)
def test_an_index_that_may_mean_something_else_gets_a_warning(index, words):
    with pytest.warns(FitWarning, match=words):
        Linear(formula="y ~ lag(x)").fit(series(index))


def test_the_same_instants_in_another_zone_get_the_same_predictions():
    frame = series(pd.date_range("2021-01-04", periods=96, freq="h", tz="America/New_York"))
    model = Linear(formula="x ~ harmonic() + trend()").fit(frame)
    np.testing.assert_allclose(model.predict(frame.tz_convert("UTC")), model.predict(frame))


def test_ids_that_are_spelt_in_two_ways_get_a_warning():
    with pytest.warns(FitWarning, match=r"both 'Ann' and 'ANN\.'"):
        as_panel(pd.DataFrame({"id": ["Ann", "ANN."], "t": [1, 2]}), "id", time="t")
