"""Ids keep their identity, and values meet what is typed, through every reader and library."""

import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from siqr_cvx import CensoredQuantileRegressor, read_table
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx.exceptions import FitWarning
from siqr_cvx.tables import TableWarning

pytestmark = pytest.mark.filterwarnings("error::siqr_cvx.exceptions.FitWarning")
RNG, UNIT = np.random.default_rng(0), np.arange(90) // 3
PANEL = pd.DataFrame({"x": RNG.normal(size=90) + RNG.normal(size=30)[UNIT]})
PANEL["y"] = PANEL.x + 5 * RNG.normal(size=30)[UNIT] + RNG.normal(size=90)


def through_parquet(ids):
    pl.DataFrame({**PANEL, "id": ids}).write_parquet(file := io.BytesIO())
    return read_table(io.BytesIO(file.getvalue()))


def through_csv(ids, copies=1):
    text = PANEL.assign(id=pd.Series(ids, dtype=object)).to_csv(index=False)
    return read_table(io.StringIO(text + text.partition("\n")[2] * (copies - 1)))[:90]


ROUTES = {
    "objects": lambda ids: PANEL.assign(id=pd.Series(ids, dtype=object)),
    "nullable": lambda ids: PANEL.assign(id=pd.array(ids, "Int64")),
    "arrow backed": lambda ids: PANEL.assign(id=pd.array(ids, "int64[pyarrow]")),
    "polars": lambda ids: pl.DataFrame({**PANEL, "id": ids}),
    "record batch": lambda ids: pa.RecordBatch.from_pydict({**PANEL, "id": ids}),
    "parquet": through_parquet,
    "csv": through_csv,
    "long csv": lambda ids: through_csv(ids, copies=60),
}


@pytest.mark.parametrize("has_gap", [0, 1], ids=["whole", "gap"])
@pytest.mark.parametrize(
    ("route", "first"),
    [
        *((route, 2**60) for route in ROUTES),
        ("csv", 10**30),
        ("csv", -(10**17)),
        ("objects", 2**70),
    ],
)
def test_relabelling_ids_changes_no_result(route, first, has_gap):
    order = np.random.default_rng(1).permutation(30)
    ids = [None] * has_gap + [first + int(k) for k in order[UNIT[has_gap:]]]
    frame, kept = ROUTES[route](ids), PANEL.assign(id=UNIT)[has_gap:]
    for formula in ("y ~ x | id", "y ~ x + C(id)"):
        model = Linear(formula=formula, missing="drop").fit(frame)
        expected = Linear(formula=formula).fit(kept)
        assert model.loss_ == pytest.approx(expected.loss_, 1e-9)
        residuals = (PANEL.y - model.predict(frame))[has_gap:]
        assert np.abs(residuals).mean() / 2 == pytest.approx(expected.loss_, 1e-9)
    pooled = Linear(formula="y ~ x").fit(frame, sample_weight=np.arange(90) >= has_gap)
    expected = Linear(formula="y ~ x").fit(kept).summary("cluster", clusters="id").table
    for clusters in ("id", frame["id"]):
        found = pooled.summary("cluster", clusters=clusters).table
        np.testing.assert_allclose(found.std_err, expected.std_err)
    one = Linear(formula=f"y ~ I(id == {ids[-1]})", missing="drop").fit(frame)
    assert one.data_.X.sum() == 3


def test_other_numbers_are_still_floats_and_long_ones_can_be_measurements():
    table = read_table(io.StringIO("a,b,c\n1,1e20,100000000000000000\n2,3e20,5\n"))
    assert list(table.dtypes) == [float] * 3
    frame = PANEL.assign(big=[10**25 * int(1e6 * x) for x in PANEL.x])
    found = Linear(formula="y ~ big").fit(frame).coef_ * 1e31
    np.testing.assert_allclose(found, Linear(formula="y ~ x").fit(PANEL).coef_, 1e-5)


def test_ids_that_were_rounded_before_are_warned_of():
    with pytest.warns(FitWarning, match="'id' are floats too long"):
        Linear(formula="y ~ x | id").fit(PANEL.assign(id=1e17 + 8.0 * UNIT))


@pytest.mark.parametrize(("response", "limit"), [("y", 4.7), ("log(y)", np.log(4.7))])
def test_a_float32_response_meets_its_limit(response, limit):
    frame = PANEL.assign(y=np.minimum(4.5 + PANEL.x / 2 + RNG.normal(0, 0.3, 90), 4.7))
    model = CensoredQuantileRegressor(0.3, formula=f"{response} ~ x")
    expected = model.fit(frame, limit=limit).coef_
    for narrow in (frame.astype("float32"), frame.astype("float32").astype(float)):
        np.testing.assert_allclose(model.fit(narrow, limit=limit).coef_, expected, 1e-4)


@pytest.mark.parametrize("term", ["dose == 4.7", "dose >= 4.7", "4.7 <= dose", "dose.isin([4.7])"])
def test_a_float32_value_meets_a_number_in_a_formula(term):
    frame = PANEL.assign(dose=np.resize([4.7, 0.1], 90).astype("float32"))
    np.testing.assert_array_equal(
        Linear(formula=f"y ~ I({term})").fit(frame).data_.X[:2, 0], [1, 0]
    )


def stata(frame, **options):
    frame.to_stata(file := io.BytesIO(), write_index=False, **options)
    return file.getvalue()


def test_a_stata_year_is_a_number_and_a_day_is_not():
    dates = pd.to_datetime(["1990", None, "1991"])
    data = stata(
        pd.DataFrame({"year": dates, "day": dates}), convert_dates={"year": "ty", "day": "td"}
    )
    table = read_table(io.BytesIO(data))
    np.testing.assert_array_equal(table.year, [1990, np.nan, 1991])
    assert table.day[0] == "1990-01-01"


@pytest.mark.parametrize("term", ["I(x * (sex != 2))", "I(x * sex.isin([1]))"])
def test_labels_are_not_compared_with_a_code(term):
    data = stata(PANEL.assign(sex=UNIT % 2 + 1), value_labels={"sex": {1: "m", 2: "f"}})
    with pytest.raises(ValueError, match=r"'sex' with a number.*'m', 'f'.*codes=\['sex'\]"):
        Linear(formula=f"y ~ {term}").fit(read_table(io.BytesIO(data)))
    codes = read_table(io.BytesIO(data), codes="sex")
    found = Linear(formula=f"y ~ {term}").fit(codes).data_.X[:, 0]
    np.testing.assert_array_equal(found, PANEL.x * (UNIT % 2 == 0))
    with pytest.raises(ValueError, match="'sex' with the text 'f'"):
        Linear(formula="y ~ I(sex == 'f')").fit(codes)


def test_merged_cells_belong_to_all_their_rows():
    def read():
        book.save(file := io.BytesIO())
        return read_table(io.BytesIO(file.getvalue()))

    book = openpyxl.Workbook()
    for row in [["Title"], ["site", "x", "y"], *([f"s{k // 3}", k, k / 2] for k in range(9))]:
        book.active.append(row)
    for cells in ("A1:C1", "A3:A5", "A6:A8", "A9:A11"):
        book.active.merge_cells(cells)
    assert list(read().site) == [f"s{k // 3}" for k in range(9)]
    book.active.merge_cells("A12:B12")
    book.active["A12"], book.active["C12"] = "both", 1
    with pytest.warns(TableWarning, match="A12:B12 are merged"):
        read()


@pytest.mark.parametrize("kind", ["polars", "text", "german", "periods"])
def test_dates_are_no_silent_categories(kind):
    days = pd.to_datetime(2000 + UNIT % 5, format="%Y")
    values = {
        "text": days.astype(str),
        "german": days.strftime("%d.%m.%Y"),
        "periods": days.to_period("Y"),
        "polars": days.date,
    }[kind]
    frame = (
        pl.DataFrame({**PANEL, "day": list(values)})
        if kind == "polars"
        else PANEL.assign(day=values)
    )
    with pytest.warns(FitWarning, match="'day' holds dates.*C\\(day\\)"):
        Linear(formula="y ~ day").fit(frame)
    assert len(Linear(formula="y ~ C(day)").fit(frame).coef_) == 4
