"""The command and the library are one path: the same rows, lags and errors."""

import numpy as np
import pandas as pd
import pytest

from siqr_cvx import LinearQuantileRegressor as Linear

MONTHS = pd.date_range("2020-01-01", periods=30, freq="MS")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def panel(seed):
    rng, cells = np.random.default_rng(seed), np.arange(180)
    frame = pd.DataFrame({"firm": 10**18 + cells // 30, "month": MONTHS[cells % 30]})
    frame["x"], frame["g"] = rng.normal(size=180), rng.choice(["u", "v"], 180)
    frame["y"] = (frame.x + rng.normal(size=180)).where(rng.random(180) < 0.9)
    return frame.sample(frac=0.9, random_state=seed, ignore_index=True)


@pytest.mark.parametrize(
    ("seed", "formula", "spelling"),
    [
        (0, "y ~ lag(x) + g | firm", "%Y-%m-%d"),
        (1, "diff(y) ~ lag(x, [1, 2]) + trend()", "%b %Y"),
        (2, "lead(y) ~ . + harmonic()", "%m.%Y"),
        (3, "y ~ x + C(firm)", "%Y%m%d"),
    ],
)
def test_the_command_and_the_library_agree(siqr, seed, formula, spelling):
    frame = panel(seed)
    frame.assign(month=frame.month.dt.strftime(spelling)).to_csv("d.csv", index=False)
    options = "--model linear --unit FIRM --time month --se hac --lags 2 --predict d.csv --json"
    fit = siqr(f"fit d.csv --formula '{formula}' --tau 0.37 {options}").fit
    frame = frame.set_index(["firm", "month"])
    model = Linear(0.37, formula=formula, missing="drop").fit(frame)
    assert fit["std_err"] == pytest.approx(dict(model.summary("hac", lags=2).table.std_err))
    np.testing.assert_allclose(np.array(fit["predictions"], float), model.predict(frame), 1e-7)


@pytest.mark.parametrize("option", ["", "--standardize"])
def test_serial_errors_keep_the_gaps_of_dropped_rows(siqr, option):
    frame = panel(4)[["x", "y"]]
    frame.to_csv("d.csv", index=False)
    fit = siqr(f"fit d.csv --model linear --response y --se hac --lags 4 --json {option}").fit
    table = Linear(formula="y ~ x", missing="drop").fit(frame).summary("hac", lags=4).table
    assert fit["p_value"]["x"] == pytest.approx(table.p_value["x"], 1e-6)


def test_what_the_file_leaves_open_is_named(siqr):
    frame = panel(5)
    frame.assign(month=frame.month.dt.strftime("%d/%m/%Y")).to_csv("d.csv", index=False)
    line = "fit d.csv --model linear --formula 'y ~ lag(x)'"
    assert "--unit 'firm' --time 'month'" in siqr(line).err
    assert "--date-order dmy" in siqr(f"{line} --unit firm --time month", 2).err
    assert "occurs again" in siqr(f"{line} --time month --date-order dmy", 2).err
    assert "warning" not in siqr(f"{line} --unit firm --time month --date-order dmy").err
    assert "--time" in siqr(f"{line} --unit firm", 2).err


def test_predictions_for_a_file_of_predictions_have_no_repeated_header(siqr):
    panel(6).to_csv("d.csv", index=False)
    line = "fit d.csv --model linear --formula 'y ~ x'"
    siqr(f"{line} --predict d.csv --output first.csv")
    assert siqr(f"{line} --predict first.csv -o -").out.partition("\n")[0].endswith("q0.5,q0.5_new")


def test_a_wide_file(siqr):
    X = np.random.default_rng(0).normal(size=(200, 130))
    pd.DataFrame(X).add_prefix("v ").assign(y=X[:, 7], w=1).to_csv("d.csv", index=False)
    fit = siqr("fit d.csv --model linear --response y --weights w --se none --json").fit
    np.testing.assert_allclose(list(fit["coef"].values()), np.eye(130)[7], atol=1e-7)
