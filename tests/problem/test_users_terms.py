"""Whatever cvxpy accepts as a penalty or a constraint gives the answer of the plain problem."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from catalogue import each, sample

import siqr_cvx as siqr
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import SingleIndexQuantileRegressor as SingleIndex
from siqr_cvx import SlicedInverseQuantileRegressor as Sliced
from siqr_cvx.constraints import Bounds, Sign
from siqr_cvx.exceptions import FitWarning, InfeasibleError
from siqr_cvx.penalties import Lasso

X, y = sample()
each_constrained = each(taking="constraints", but=("peng_huang", "paper"))
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def budget(b, total=1.3):
    t = cp.Variable(b.size)
    return [b <= t, -b <= t, cp.sum(t) <= total]


def at_most(count):
    def constraint(b):
        is_used = cp.Variable(b.size, boolean=True)
        return [cp.abs(b) <= 50 * is_used, cp.sum(is_used) <= count]

    return constraint


def in_a_ball(b):
    radius = cp.Variable(nonneg=True)
    return [cp.SOC(radius, b - 0.1), radius <= 0.6]


def whole_tenths(b):
    return [10 * b[0] == cp.Variable(integer=True)]


PENALTIES = [
    None,
    cp.norm1,
    cp.sum_squares,
    lambda b: cp.pnorm(b, 1.5),
    lambda b: cp.sum(cp.huber(b, 0.2)),
    cp.log_sum_exp,
    lambda b: cp.sum_largest(cp.abs(b), 2),
    lambda b: -cp.sum(cp.log(b + 0.2)),
    lambda b: -cp.sum(cp.entr(b)),
    lambda b: cp.sum(cp.power(b, 1.5)),
    lambda b: cp.Parameter(nonneg=True, value=2.0) * cp.norm_inf(b),
]
CONSTRAINTS = [
    lambda b: [],
    budget,
    in_a_ball,
    lambda b: [cp.inv_pos(b[1]) <= 5],
    lambda b: [cp.sqrt(b[1]) + b[2] >= 1],
    lambda b: [cp.geo_mean(b[:2]) >= 0.3],
    lambda b: [b <= cp.Parameter(3, value=[0.5, 1.0, 0.3])],
    lambda b: [cp.quad_form(b, np.eye(3) + 0.5) <= 0.4],
]


def plain_optimum(X, y, tau, penalty, alpha, constraints):
    b, level = cp.Variable(X.shape[1]), cp.Variable()
    residuals = y - level - X @ b
    loss = cp.mean(cp.abs(residuals) / 2 + (tau - 0.5) * residuals)
    cost = 0 if penalty is None else alpha * penalty(b)
    with np.errstate(invalid="ignore"):
        problem = cp.Problem(cp.Minimize(loss + cost), constraints(b))
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.solution.opt_val


@pytest.mark.parametrize("seed", range(44))
def test_random_terms_agree_with_a_plain_problem_and_verify(seed):
    rng = np.random.default_rng(seed)
    X, y = map(np.asarray, sample(seed, int(rng.integers(30, 120))))
    penalty, constraints = PENALTIES[seed % len(PENALTIES)], CONSTRAINTS[rng.integers(8)]
    tau, alpha = rng.uniform(0.1, 0.9), 0 if penalty is None else 10 ** rng.uniform(-2.5, -0.5)
    terms = {"penalty": penalty, "alpha": alpha, "constraints": constraints}
    model = Linear(tau, **terms, presolve=seed % 4 > 0).fit(X, y)
    assert model.objective_ == pytest.approx(plain_optimum(X, y, tau, **terms), rel=1e-6)
    assert siqr.verify(model, X, y, model.coef_, model.intercept_).ok


@pytest.mark.parametrize(
    "terms",
    [
        {"constraints": lambda b: [cp.inv_pos(b[1]) <= 5]},
        {"constraints": lambda b: [cp.sqrt(b[1]) >= 0.1]},
        {"constraints": budget},
        {"constraints": at_most(2)},
        {"penalty": lambda b: -cp.sum(cp.log(b)), "alpha": 1e-3},
    ],
)
def test_verify_fails_the_free_fit_where_it_is_not_allowed(terms):
    free = Linear().fit(X, y)
    report = siqr.verify(Linear(**terms), X, y, free.coef_, free.intercept_, hints=False)
    assert not report.ok and report.violation > 0.1 and "infeasible" in report.reasons[0]


def test_an_answer_far_below_the_optimum_fails_however_near_it_is_to_feasible():
    line = X.age.to_numpy()[:, None]
    model = Linear(constraints="x0 <= 0.99995")
    report = siqr.verify(model, line, line[:, 0], [1.0], 0.0, rtol=1e-4, hints=False)
    assert report.gap < -0.1 and not report.ok and "below the optimum" in report.reasons[0]


@each_constrained
def test_fits_stay_in_an_atoms_domain(case):
    model = case.fit(X, y, constraints=lambda b: [cp.inv_pos(b["dose"]) <= 5])
    assert np.all(model.coef_[..., 2 if case.name == "nonlinear" else 1] >= 0.2 - 1e-6)


@pytest.mark.parametrize("kind", [SingleIndex, Sliced])
def test_an_index_stays_in_its_penaltys_domain(kind):
    model = kind(penalty=lambda b: cp.sum(cp.power(b, 1.5)), alpha=1e-3).fit(X, y)
    assert model.coef_.min() >= 0 and model.coef_[1] < 1e-4 and np.isfinite(model.objective_)


@each_constrained
def test_a_variable_of_its_own_is_the_same_as_the_atom(case):
    lifted = case.fitted(X, y, constraints=lambda b: budget(b[["age", "dose"]], 0.9))
    direct = case.fitted(X, y, constraints=lambda b: cp.norm1(b[["age", "dose"]]) <= 0.9)
    np.testing.assert_allclose(lifted, direct, atol=2e-3)


def test_booleans_keep_the_better_column_of_a_sliced_fit():
    found = Sliced(constraints=lambda b: at_most(1)(b[["age", "dose"]])).fit(X, y)
    fixed = Sliced(constraints="dose == 0").fit(X, y)
    assert found.coef_[1] == 0 and found.coef_ @ fixed.coef_ > 0.999


@each(taking="constraints", but=("peng_huang", "paper", "sliced"))
def test_booleans_keep_the_better_of_two_columns(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        found = case.fitted(X, y, constraints=lambda b: at_most(1)(b[["age", "dose"]]))
        np.testing.assert_allclose(found, case.fitted(X, y, constraints="dose == 0"), atol=0.02)


@pytest.mark.parametrize(
    ("n_rows", "options"),
    [
        (120, {}),
        (120, {"solver": "HIGHS"}),
        (120, {"presolve": False}),
        (3000, {}),
        (120, {"penalty": "ridge", "alpha": 1e-5}),
    ],
)
def test_best_subset_agrees_with_enumeration(n_rows, options):
    rng = np.random.default_rng(1)  # the best pair lies far from every other good fit
    X = rng.normal(size=(n_rows, 4))
    X[:, 1] = X[:, 0] + 0.05 * X[:, 1]
    y = (X[:, 1] - X[:, 0]) / 0.05 + X[:, 2:] @ [0.6, 0.5] + 0.1 * rng.normal(size=n_rows)
    pairs = itertools.combinations(range(4), 2)
    best = min(Linear(**options).fit(X[:, pair], y).objective_ for pair in pairs)
    model = Linear(constraints=at_most(2), **options).fit(X, y)
    assert model.objective_ == pytest.approx(best, rel=1e-8)
    assert model.coef_[2:].tolist() == [0, 0]
    assert siqr.verify(model, X, y, model.coef_, model.intercept_).ok
    local = Linear(**options).fit(X[:, 2:], y)
    assert not siqr.verify(model, X, y, [0, 0, *local.coef_], local.intercept_, hints=False).ok


@pytest.mark.parametrize("penalty", [None, "ridge"])
def test_general_integers(penalty):
    options = {"penalty": penalty, "alpha": 0.01 * bool(penalty)}
    fixed = [Linear(constraints=f"age == {k / 10}", **options).fit(X, y) for k in range(5, 12)]
    model = Linear(constraints=whole_tenths, **options).fit(X, y)
    assert model.objective_ == pytest.approx(min(fit.objective_ for fit in fixed), rel=1e-8)


def test_integers_that_cannot_be_met():
    with pytest.raises(InfeasibleError):
        Linear(constraints=[at_most(1), "age >= 1, dose >= 1"]).fit(X, y)


def test_an_index_with_a_binding_variable_of_its_own_gets_no_sandwich():
    loose, tight = (
        SingleIndex(constraints=lambda b, t=t: budget(b, t)).fit(X, y) for t in (3, 1.5)
    )
    free = SingleIndex().fit(X, y).summary().table.std_err
    np.testing.assert_allclose(loose.summary().table.std_err, free, rtol=0.05)
    assert "variables of its own" in " ".join(str(tight.summary()).split())


def test_a_step_follows_the_users_parameter():
    cap = cp.Parameter(value=0.5)
    step = siqr.steps.RegressionStep(X, y, constraints=lambda b: b[0] <= cap)
    for cap.value in (0.5, 0.2):
        assert step.solve().coef[0] == pytest.approx(cap.value)
    with pytest.raises(ValueError, match="has no value"):
        Linear(constraints=lambda b: b <= cp.Parameter()).fit(X, y)


@pytest.fixture(scope="module")
def curve():
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(150, 5)), np.array([2, 2, 1, 0, 0]) / 3
    return X, X @ truth + np.sin(1.5 * X @ truth) + 0.3 * rng.normal(size=150)


@pytest.mark.parametrize("kind", [SingleIndex, Sliced])
@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (lambda b: [b >= 0, cp.sum(b) == 1], "only at this point"),
        (lambda b: cp.norm1(b) <= 1, "only at this point"),
        ("x0 == 1", "only at this point"),
        (lambda b: cp.sum(b) == 1, "on their sum"),
    ],
)
def test_constraints_that_the_sphere_empties_are_warned_of(curve, kind, constraints, words):
    with pytest.warns(FitWarning, match=words):
        kind(constraints=constraints).fit(*curve)


@pytest.mark.parametrize("penalty", ["ridge", "elastic_net", cp.norm2, cp.sum_squares])
def test_a_penalty_that_is_constant_on_the_sphere_is_warned_of(curve, penalty):
    with pytest.warns(FitWarning, match="same for all coefficients of unit norm"):
        SingleIndex(penalty=penalty, alpha=0.1).fit(*curve)


def test_a_penalised_index_on_very_different_units_is_warned_of(curve):
    raw = curve[0] * [1, 10, 0.1, 100, 0.01]
    with pytest.warns(FitWarning, match="'x4'.*'x3'"):
        SingleIndex(penalty=Lasso(raw.std(axis=0)), alpha=0.01).fit(raw, curve[1])


@pytest.mark.filterwarnings("error::siqr_cvx.exceptions.FitWarning")
@pytest.mark.parametrize(
    "terms",
    [
        {"constraints": Sign()},
        {"constraints": "x0 <= 0.5, x1 + x2 == 1"},
        {"constraints": lambda b: cp.norm1(b) <= 1.5},
        {"constraints": [lambda b, k=k: b[k] >= 0 for k in range(3)]},
        {"penalty": lambda b: cp.sum_squares(b[3:]), "alpha": 0.1},
    ],
)
def test_meaningful_terms_get_no_warning(curve, terms):
    assert SingleIndex(**terms).fit(*curve).coef_[:2].min() > 0.3


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_one_step_of_a_concave_penalty_says_that_it_is_a_lasso(curve, penalty):
    step = siqr.steps.RegressionStep(*curve, penalty=penalty)
    with pytest.warns(FitWarning, match="is a lasso"):
        coef = step.solve(alpha=0.1).coef
    for _ in range(20):  # as the warning advises
        coef = step.solve(alpha=siqr.steps.Strength(0.1, estimate=coef)).coef
    np.testing.assert_allclose(coef, Linear(penalty=penalty, alpha=0.1).fit(*curve).coef_, 1e-5)


def test_functions_from_one_loop_are_warned_of():
    with pytest.warns(FitWarning, match="one loop"):
        Linear(constraints=[lambda b: b[c] <= 0.2 for c in ("age", "mass")]).fit(X, y)  # noqa: B023
    bound = Linear(constraints=[lambda b, c=c: b[c] <= 0.2 for c in ("age", "mass")]).fit(X, y)
    np.testing.assert_allclose(bound.coef_[[0, 2]], 0.2)


def test_series_are_read_by_label():
    values = {"mass": 0.3, "age": 0.1, "dose": 2.0}
    series, rows = pd.Series(values), pd.DataFrame({"mass": [1, 0], "age": [0, 1]}, ["m", "a"])
    Rows = siqr.constraints.Linear
    pairs = [
        ({"constraints": Bounds(upper=series)}, {"constraints": Bounds(upper=values)}),
        ({"constraints": Sign(pd.Series({"dose": 1}))}, {"constraints": "dose >= 0"}),
        ({"constraints": Rows(-series, 0)}, {"constraints": "0.3*mass + 0.1*age + 2*dose <= 0"}),
        (
            {"constraints": Rows(rows, pd.Series({"a": 2.0, "m": 1.0}))},
            {"constraints": "mass >= 1, age >= 2"},
        ),
        ({"penalty": Lasso(series), "alpha": 0.1}, {"penalty": Lasso(values), "alpha": 0.1}),
    ]
    for labelled, named in pairs:
        np.testing.assert_allclose(*(Linear(**o).fit(X, y).coef_ for o in (labelled, named)), 1e-7)
    with pytest.raises(ValueError, match="Unknown column 'weight'"):
        Linear(constraints=Bounds(pd.Series({"age": 0, "dose": 0, "weight": 0}))).fit(X, y)
