"""verify gives the right verdict on right answers, wrong ones and other programs' results."""

import json
import runpy
import sys
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from catalogue import SECOND
from oracles import BOSTON_FORMULA, awkward_data, highs_minimum, pinball
from scipy import sparse
from scripts import script_path
from sklearn.base import clone
from sklearn.linear_model import QuantileRegressor

import siqr_cvx as siqr
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import SingleIndexQuantileRegressor as SingleIndex
from siqr_cvx import datasets, penalties, steps, verify
from siqr_cvx.models.linear.algorithm import LinearModel
from siqr_cvx.penalties import Lasso
from siqr_cvx.verification import Case, audit, battery
from siqr_cvx.verification.bound import confirm
from siqr_cvx.verification.statement import Block, Statement

pytestmark = pytest.mark.filterwarnings("ignore::siqr_cvx.exceptions.FitWarning")

PAPER = {"formula": BOSTON_FORMULA, "init": "linear", "bandwidth": 0.2857601}
BASELINE = [0.546673, -0.477243, -0.082844, -0.683026]  # the paper's equations, on R's quantreg
PUBLISHED = [0.3129, -0.4294, -0.0664, -0.8446]  # Zu and Yu (2021)
X, Y, _, _ = awkward_data(0, 120)


def other_program(X, y, tau, alpha=0.0, **options):
    return QuantileRegressor(quantile=tau, alpha=alpha).fit(X, y, **options)


def judge(estimator, fit, **options):
    return verify(estimator, X, Y, fit.coef_, fit.intercept_, **options)


def test_boston_baseline_passes_at_any_scale_and_sign(boston):
    report = verify(SingleIndex(**PAPER), boston, coef=-7 * np.array(BASELINE))
    assert report.ok and report.gap < 1e-7
    assert "stationary" in str(report) and "globally best" in " ".join(report.reasons)


def test_published_boston_table_solves_another_problem(boston):
    report = verify(SingleIndex(**PAPER), boston, coef=PUBLISHED)
    assert not report.ok and report.gap == pytest.approx(6.4e-3, rel=0.02)
    assert len(report.hints) == 1 and "pooled_weights='slope'" in report.hints[0]
    assert verify(SingleIndex(**PAPER, pooled_weights="slope"), boston, coef=PUBLISHED).ok


@pytest.mark.parametrize("seed", range(8))
def test_optimum_and_bound_agree_with_highs(seed):
    X, y, tau, w = awkward_data(seed, 400)
    fit, design = other_program(X, y, tau, sample_weight=w), sparse.csr_array(X) if seed > 4 else X
    report = verify(Linear(tau), design, y, fit.coef_, fit.intercept_, sample_weight=w)
    least = highs_minimum(np.c_[np.ones(400), X], y, tau, w)
    assert report.ok and report.solver == SECOND
    assert [report.optimum, report.bound] == pytest.approx([least] * 2, rel=1e-7)
    assert report.objective == pytest.approx(pinball(y - fit.predict(X), tau, w), rel=1e-10)


def test_a_slope_off_by_five_percent_fails():
    fit = other_program(X, Y, 0.5)
    for intercept in (fit.intercept_, None):
        report = verify(Linear(), X, Y, fit.coef_ * [1, 1.05, 1], intercept)
        assert not report and report.gap > 1e-4 and not report.hints
        assert report.table.difference["x1"] == pytest.approx(0.05 * fit.coef_[1])
    assert "NOT VERIFIED" in str(report)


def test_an_infeasible_answer_fails_in_any_units():
    fit = other_program(X, Y, 0.5)
    for unit in (1.0, 1e9):
        model = Linear(constraints=[f"x0 <= {0.5 / unit}", "x1 >= 0"])
        report = verify(model, X * unit, Y, fit.coef_ / unit, fit.intercept_)
        assert not report.ok and report.gap < 0 and len(report.violations) == 1
        assert report.violation == pytest.approx((fit.coef_[0] - 0.5) / unit)
        assert "infeasible" in report.reasons[0] and "without the constraints" in report.hints[0]


def test_the_wrong_tau_fails():
    report = judge(Linear(0.2), other_program(X, Y, 0.8))
    assert not report.ok and len(report.hints) == 1 and "1 - tau" in report.hints[0]
    assert not judge(Linear(0.2), other_program(X, Y, 0.3)).ok


@pytest.mark.parametrize(
    "factor, name", [(0.5, "alpha / 2 ="), (2, "2 alpha ="), (1 / 120, "alpha / n =")]
)
def test_hints_name_the_convention_for_alpha(factor, name):
    report = judge(Linear(penalty="lasso", alpha=0.1), other_program(X, Y, 0.5, 0.1 * factor))
    assert not report.ok and any(name in hint for hint in report.hints)


def test_hints_name_rounding_and_ignored_weights():
    fit = other_program(X, Y, 0.5)
    report = verify(Linear(), X, Y, fit.coef_.round(2), round(fit.intercept_, 2))
    assert not report.ok and "rounded to 2 decimals" in report.hints[0]
    assert "weights ignored" in judge(Linear(), fit, sample_weight=1 + np.arange(120)).hints[0]


def test_every_optimum_of_a_degenerate_problem_passes():
    x, y = [[0.0], [0.0], [1.0], [1.0]], [0.0, 1.0, 2.0, 4.0]
    verdicts = [verify(Linear(), x, y, [slope], 0.5).ok for slope in (1.4, 1.5, 2.2, 3.5, 3.6)]
    assert verdicts == [False, True, True, True, False]


def test_thousands_of_tied_rows_are_confirmed():
    X, y, _, _ = awkward_data(0, 4000)
    y = np.round(y / 5)
    assert np.count_nonzero(y == 0) > 3000
    report = verify(Linear(), X, y, [0, 0, 0], 0)
    assert report.ok and report.bound == pytest.approx(pinball(y, 0.5), rel=1e-6)


def test_the_optimum_does_not_rest_on_the_fast_path(monkeypatch):
    right, solve = other_program(X, Y, 0.5), LinearModel.solve

    def faulty(*arguments, **options):
        fit = solve(*arguments, **options)
        return replace(fit, coef=1.2 * fit.coef)

    monkeypatch.setattr(LinearModel, "solve", faulty)
    report = judge(Linear(), Linear().fit(X, Y))
    assert not report.ok and report.optimum == pytest.approx(pinball(Y - right.predict(X), 0.5))


def test_coefficients_by_name_or_with_the_intercept_first():
    frame, fit = pd.DataFrame(X, columns=list("abc")), other_program(X, Y, 0.5)
    named = dict(zip("abc", fit.coef_, strict=True)) | {"(Intercept)": fit.intercept_}
    for coef in (named, pd.Series(named)[::-1], np.append(fit.intercept_, fit.coef_)):
        assert verify(Linear(), frame, Y, coef).distance < 1e-7
    report = verify(Linear(), frame.rename(columns={"a": "<b>"}), Y, fit.coef_)
    assert "<b>" not in report._repr_html_() and json.loads(json.dumps(report.to_dict()))["ok"]


@pytest.mark.parametrize(
    "estimator, arguments, message",
    [
        (Linear(), {}, "coef is missing"),
        (Linear(), {"coef": [1, 2]}, "needs 3 values"),
        (Linear(), {"coef": [1, np.nan, 2]}, "NaN or infinity in 1 of 3"),
        (Linear(), {"coef": {"x0": 1, "x1": 1, "x22": 1}}, "Did you mean 'x2'"),
        (Linear(), {"coef": {"x0": 1}}, "no value for 'x1', 'x2'"),
        (Linear(), {"coef": [1, 2, 3], "rtol": -1}, "rtol must be"),
        (Linear(), {"coef": [1, 2, 3], "at": 1}, "takes no 'at'"),
        (Linear(fit_intercept=False), {"coef": [1, 2, 3], "intercept": 1}, "has no intercept"),
        (SingleIndex(max_iter=0, init="linear"), {"coef": [0, 0, 0]}, "all zeros"),
        (Linear, {"coef": [1, 2, 3]}, "must be an instance"),
        (QuantileRegressor(), {"coef": [1, 2, 3]}, "no optimisation problem for QuantileRegressor"),
    ],
)
def test_bad_input(estimator, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        verify(estimator, X, Y, **arguments)


@pytest.mark.parametrize(
    "estimator",
    [
        Linear(0.3, penalty="adaptive_lasso"),
        Linear(penalty="scad", alpha=0.1, solver=SECOND),
        Linear(penalty=penalties.GroupLasso([[0, 1], [2]]), alpha=0.05, fit_intercept=False),
        Linear(constraints=lambda b: [cp.norm2(b) <= 0.8]),
        SingleIndex(),
        SingleIndex(0.7, penalty="adaptive_lasso", n_anchors=25),
        SingleIndex(link="increasing", constraints="x0 <= 0.7"),
        siqr.SlicedInverseQuantileRegressor(),
        siqr.SlicedInverseQuantileRegressor(0.3, n_directions=2),
        siqr.SlicedInverseQuantileRegressor(penalty="adaptive_lasso"),
        siqr.SlicedInverseQuantileRegressor(n_directions=2, penalty="lasso", alpha=0.01),
        siqr.SlicedInverseQuantileRegressor(constraints="x0 <= 0.7"),
        siqr.SlicedInverseQuantileRegressor(constraints="x0 <= 0.99"),
        siqr.CompositeQuantileRegressor([0.2, 0.7], penalty="lasso", alpha=0.01),
        siqr.NonCrossingQuantileRegressor([0.15, 0.1], penalty="lasso", alpha=0.01),
        siqr.NonCrossingQuantileRegressor([0.15, 0.1], region="box"),
    ],
    ids=lambda estimator: "".join(repr(estimator).split(" at ")[0].split()),
)
def test_own_fits_pass_and_disturbed_ones_fail(estimator):
    fit = clone(estimator).fit(X, Y)
    coef = getattr(fit, "directions_", fit.coef_).copy()
    intercept = getattr(fit, "intercepts_", getattr(fit, "intercept_", None))
    report = verify(estimator, X, Y, coef, intercept)
    assert report.ok, report
    assert report.bound == pytest.approx(report.optimum, rel=1e-6)
    coef.flat[1] += 0.3
    assert not verify(estimator, X, Y, coef, intercept, hints=False).ok


def test_a_monotone_link_accepts_either_sign_unless_constraints_fix_it():
    model = SingleIndex(link="increasing", init="linear", n_anchors=12)
    coef = model.fit(X, Y).coef_
    assert verify(model, X, Y, -coef).ok
    assert not verify(model.set_params(constraints="x0 <= 1"), X, Y, -coef, hints=False).ok


def test_separate_fits_that_cross_are_infeasible():
    fits = siqr.MultiQuantile(Linear(), [0.1, 0.15]).fit(X, Y)
    report = judge(siqr.NonCrossingQuantileRegressor([0.1, 0.15]), fits)
    assert not report.ok and list(report.violations) == ["the order of the quantiles"]
    assert report.violation == pytest.approx(-np.diff(X @ fits.coef_.T + fits.intercept_).min())


def test_local_lines_from_another_program():
    x, at = X[:, :1], np.array([-1.0, 0.2, 1.0])
    model, kernels = siqr.LocalLinearQuantileRegressor(0.3, bandwidth=0.5), (x - at).T / 0.5
    fits = [
        other_program(0.5 * z[:, None], Y, 0.3, sample_weight=np.exp(-z * z / 2)) for z in kernels
    ]
    slopes, values = np.array([[fit.coef_[0], fit.intercept_] for fit in fits]).T
    for pair in ((slopes, values), (None, values), (slopes, None)):
        assert verify(model, x, Y, *pair, at=at).ok
    assert not verify(model, x, Y, slopes, values + np.array([0, 0.1, 0]), at=at).ok
    for own in (model.set_params(bandwidth="cv"), clone(model).set_params(n_anchors=15)):
        assert verify(own, x, Y, intercept=own.fit(x, Y).predict(x)).ok


def test_one_pooled_step_for_given_lines():
    X, y, _ = datasets.make_sine_bump(30, random_state=0)
    start, h = np.array([2.0, 1.0, 2.0]) / 3, 0.15
    index = X @ start
    lines = steps.LocalLinearStep(y, 0.5, h).solve(index)
    values, slopes = lines.at(index) + np.random.default_rng(0).normal(size=(2, 30)) / 10
    kernel = np.exp(-(((index[:, None] - index) / h) ** 2) / 2)
    design = ((X[:, None] - X) * slopes[:, None]).reshape(-1, 3)
    target, weights = (y[:, None] - values).ravel(), (kernel / kernel.sum(axis=0)).ravel()
    fit = QuantileRegressor(alpha=0, fit_intercept=False).fit(design, target, weights)
    model = SingleIndex(bandwidth=h, init="linear", max_iter=0)
    report = verify(model, X, y, fit.coef_, around=start, lines=(values, slopes))
    assert report.ok and report.title.startswith("Pooled step")
    assert report.optimum == pytest.approx(pinball(target - design @ fit.coef_, 0.5, weights))
    assert not verify(model, X, y, fit.coef_, around=start, hints=False).ok  # with the true lines


def test_this_library_passes_the_battery():
    result = audit(lambda X, y, tau: Linear(tau).fit(X, y))
    result.assert_ok()
    assert len(result.reports) == len(battery()) == 20
    np.testing.assert_array_equal(battery(1)[0].y, battery(1)[0].y)


def test_audit_tabulates_each_kind_of_failure():
    def fit(X, y, tau):
        if tau == 0.1:
            raise RuntimeError("no luck")
        found = other_program(X, y, 1 - tau)
        return found.intercept_, found.coef_ * (np.nan if tau == 0.2 else 1)

    cases = [Case(f"tau {tau}", X, Y, tau) for tau in (0.5, 0.3, 0.1, 0.2)]
    result = audit(fit, cases=[*cases, Case("collinear", np.c_[X, X], Y, 0.5)])
    assert result.table.verdict.tolist() == ["ok", "wrong", "error", "error", "skipped"]
    with pytest.raises(AssertionError, match=r"(?s)1 of 5.*1 - tau.*no luck"):
        result.assert_ok()


def test_audit_problem_runs(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["audit.py", "--cases", "2", "--tau"])
    runpy.run_path(script_path("audit.py"))
    assert capsys.readouterr().out.split().count("ok") == 8


def test_rows_without_a_slope_do_not_swamp_the_lower_bound():
    # The pooled step of flat lines: the loss is a constant, and only a faint penalty varies.
    target = np.random.default_rng(0).lognormal(size=500) / 500
    block, x = Block(np.zeros((500, 2)), target, 0.9), np.array([1.0, 0.0])
    regularizer = steps.Regularizer(np.ones(2), Lasso([0, 1]), "x0 == 1")
    statement = Statement("", lambda: [block], regularizer, steps.Strength(1e-4), 1.0, x, x, None)
    assert confirm(statement, None).lower == pytest.approx(0.9 * target.sum(), rel=1e-9)
