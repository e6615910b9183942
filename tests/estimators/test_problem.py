"""The problem that a fit shows is the one that it solves; its prices and its certificate."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
from catalogue import SECOND, each, sample
from scipy import sparse

import siqr_cvx as siqr
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx.constraints import Bounds, Sign

X, y = sample()
WEIGHTS = 1 + np.arange(len(y)) % 3
CONVEX = ("linear", "composite", "noncrossing", "additive")
TERMS = [
    {},
    {"constraints": "age <= 0.5, dose + age >= 0.3"},
    {"constraints": lambda b: cp.norm2(b) <= 0.6},
    {"penalty": "lasso", "alpha": 0.05},
    {"penalty": "elastic_net", "alpha": 0.05, "constraints": Sign()},
    {"penalty": "adaptive_lasso"},
    {"penalty": "scad", "alpha": 0.2},
    {"penalty": lambda b: cp.pnorm(b, 1.5), "alpha": 0.05},
]
each_terms = pytest.mark.parametrize("terms", TERMS, ids=range(len(TERMS)))
pytestmark = pytest.mark.filterwarnings("ignore::siqr_cvx.exceptions.FitWarning")


@each(*CONVEX)
@each_terms
def test_a_convex_model_shows_its_whole_problem(case, terms):
    if "penalty" in terms and not case.takes("penalty"):
        terms = {"shape": "increasing", "alpha": 0.01}
    model = case.fit(X, y, WEIGHTS, **terms)
    problem = model.problem()
    assert problem.solve() == pytest.approx(model.objective_, rel=1e-6)
    assert problem.var_dict["coef"].shape == model.coef_.shape and "intercept" in problem.var_dict
    rebuilt = cp.Problem(problem.objective, problem.constraints)
    assert rebuilt.solve("CLARABEL") == pytest.approx(model.objective_, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "design"),
    [
        (Linear(0.3, fit_intercept=False), X),
        (Linear(0.3), X * [1e3, 1.0, 1e-3]),
        (Linear(0.3, penalty="lasso", alpha=0.01), sparse.csr_array(X.mask(X < 0, 0).to_numpy())),
        (Linear(formula="y ~ 1"), X.assign(y=y)),
        (siqr.NonCrossingQuantileRegressor([0.5, 0.45, 0.55], region="box"), X),
        (siqr.NonCrossingQuantileRegressor([0.5, 0.45], fit_intercept=False), X),
        (siqr.AdditiveQuantileRegressor(alpha=0.01, shape="concave"), X),
    ],
)
def test_other_designs(model, design):
    model.fit(design, None if model.formula else y)
    assert model.problem().solve() == pytest.approx(model.objective_, rel=1e-6)


@each("single_index", "paper", "sliced")
@pytest.mark.parametrize("terms", [TERMS[0], TERMS[1], TERMS[3] | {"alpha": 0.01}], ids=range(3))
def test_an_index_is_the_solution_of_its_last_step(case, terms):
    model = case.fit(X, y, **terms)
    problem = model.problem()
    problem.solve()
    found = problem.var_dict["coef"].value
    np.testing.assert_allclose(found / np.linalg.norm(found), model.coef_, atol=5e-4)


def test_several_sliced_directions_span_the_solution():
    model = siqr.SlicedInverseQuantileRegressor(n_directions=2, penalty="lasso", alpha=0.01).fit(
        X, y
    )
    problem = model.problem()
    problem.solve()
    found = problem.var_dict["coef"].value.T
    np.testing.assert_allclose(found / np.linalg.norm(found, axis=0), model.directions_, atol=1e-4)


@each("transformed", "nonlinear", "portnoy", "peng_huang", "powell")
def test_other_fits_solve_their_last_step(case):
    model = case.fit(X, y, tau=0.43)
    problem = model.problem()
    least, coef = problem.solve(), problem.var_dict["coef"]
    held = cp.Problem(problem.objective, [*problem.constraints, coef == model.coef_])
    assert held.solve("CLARABEL") == pytest.approx(least, abs=1e-7)
    np.testing.assert_allclose(coef.value, model.coef_, atol=0.02)


def test_local_lines_solve_their_problem():
    model = siqr.LocalLinearQuantileRegressor(0.43, bandwidth=0.5).fit(X[["age"]], y)
    problem = model.problem()
    problem.solve()
    found = problem.var_dict["intercept"].value
    np.testing.assert_allclose(found, model.link_(model.link_.anchors), atol=1e-5)


@each(but=("multi",))
def test_the_printed_problem_is_short_and_named(case):
    terms = {"penalty": "lasso", "alpha": 0.01} if case.takes("penalty") else {}
    terms |= {"constraints": Bounds(-9, 99)} if case.name in (*CONVEX, "single_index") else {}
    text = str(case.fit(X, y, **terms).problem())
    assert len(text) < 700 and not re.search(r"(var|param)\d|\d\.\d+ +-?\d\.\d", text), text


def test_the_linear_problem_reads_like_its_formula():
    model = Linear(penalty=lambda b: cp.norm1(b), alpha=0.1, constraints="age >= 2*dose").fit(X, y)
    assert str(model.problem()).split("\n") == [
        "minimize check_loss(y - intercept - X @ coef, tau) + alpha * norm1(coef)",
        "subject to age - 2*dose >= 0",
    ]


def test_a_user_can_add_to_the_problem_and_change_its_parameters():
    model = Linear(penalty="lasso", alpha=0.01).fit(X, y)
    problem = model.problem()
    problem.param_dict["alpha"].value, problem.param_dict["tau"].value = 0.05, 0.8
    mine = cp.Problem(problem.objective, [problem.var_dict["coef"][0] <= 0.2])
    right = Linear(0.8, penalty="lasso", alpha=0.05, constraints="age <= 0.2").fit(X, y)
    assert mine.solve("CLARABEL") == pytest.approx(right.objective_, rel=1e-6)
    assert model.problem().solve() == pytest.approx(model.objective_, rel=1e-6)


@each(*CONVEX)
@pytest.mark.parametrize(
    ("constraint", "bound", "easing"),
    [
        (lambda b, t: b["age"] <= t, 0.513, 1),
        (lambda b, t: 2 * b["dose"] >= t, 0.113, -1),
        (lambda b, t: b["age"] + b["dose"] == t, 0.113, 1),
        (lambda b, t: cp.norm2(b) <= t, 0.513, 1),
    ],
)
def test_prices_are_the_slopes_of_the_objective(case, constraint, bound, easing):
    def fit(t):
        options = {"alpha": 0.01} if case.name == "additive" else {}
        return case.fit(X, y, constraints=lambda b: [constraint(b, t), b["age"] <= 7], **options)

    model = fit(bound)
    prices = model.shadow_prices()
    fall = (fit(bound - easing * 1e-4).objective_ - fit(bound + easing * 1e-4).objective_) / 2e-4
    assert abs(fall) > 0.01 and prices.price[::2].sum() == pytest.approx(fall, rel=0.01)
    assert (prices.slack[::2] == 0).all() and (prices.price[1::2] == 0).all()
    np.testing.assert_allclose(prices.slack[1::2], 7 - model.coef_[..., 0], atol=1e-4)


def test_prices_are_labelled_by_column_or_say_why_there_are_none():
    model = Linear(constraints=[Sign({"dose": 1, "mass": 1}), "age <= 0.5"]).fit(X, y)
    assert list(model.shadow_prices().index) == ["dose >= 0", "mass >= 0", "age <= 0.5"]
    assert Linear().fit(X, y).shadow_prices().shape == (0, 2)
    whole = Linear(constraints=lambda b: b[0] == cp.Variable(integer=True)).fit(X, y)
    assert whole.problem().solve() == pytest.approx(whole.objective_, rel=1e-6)
    with pytest.raises(ValueError, match="integer"):
        whole.shadow_prices()
    with pytest.raises(ValueError, match="direct"):
        siqr.TransformedQuantileRegressor(method="direct", lambdas=[0, 1, 2]).fit(X, y).problem()


@each(but=("multi",))
def test_the_certificate_names_the_engines_that_ran(case, monkeypatch):
    calls, solve = [], cp.Problem.solve

    def spy(problem, **options):
        calls.append(options["solver"])
        return solve(problem, **options)

    monkeypatch.setattr(cp.Problem, "solve", spy)
    default = case.fit(X, y, **case.at(0.43))
    table = pickle.loads(pickle.dumps(default)).certificate_
    assert list(table) == ["engine", "solves", "gap"] and table.gap.max() < 1e-7
    assert set(table.engine) - {"compiled"} == set(calls)

    named = case.fit(X, y, solver=SECOND, **case.at(0.43))
    assert SECOND in set(named.certificate_.engine) and calls[-1] == SECOND
    np.testing.assert_allclose(case.predict(named, X), case.predict(default, X), atol=1e-4)


def test_a_sliced_fit_shows_the_step_that_it_kept_under_a_slack_constraint():
    terms = {"penalty": "lasso", "alpha": 0.05, "constraints": "age >= 0.1"}
    model = siqr.SlicedInverseQuantileRegressor(0.3, n_slices=5, **terms).fit(X, y)
    problem = model.problem()
    problem.solve()
    coef = problem.var_dict["coef"].value
    np.testing.assert_allclose(coef / np.linalg.norm(coef), model.coef_, atol=1e-6)
    np.testing.assert_allclose(model.shadow_prices(), [[model.coef_[0] - 0.1, 0]], atol=1e-6)
