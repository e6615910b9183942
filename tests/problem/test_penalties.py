"""Penalties and the choice of alpha."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import golden, pinball

from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import SingleIndexQuantileRegressor as SingleIndex
from siqr_cvx import penalties, plotting
from siqr_cvx.penalties import (
    MCP,
    SCAD,
    AdaptiveLasso,
    ElasticNet,
    FusedLasso,
    GroupLasso,
    Lasso,
    Ridge,
)

BUILT_INS = [
    Lasso(),
    Lasso({"x0": 0.0, "x3": 3.0}),
    AdaptiveLasso(2),
    Ridge(),
    ElasticNet(0.3),
    GroupLasso([["x0", "x1"], [2, 3]]),
    FusedLasso(),
    SCAD(),
    MCP(),
    Lasso() + 0.5 * Ridge(),
]


def sparse_data(seed, n_rows, n_columns=4, link=lambda u: u + np.sin(u)):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    return X, link(0.8 * X[:, 0] - 0.6 * X[:, 1]) + 0.3 * rng.normal(size=n_rows)


@pytest.mark.parametrize("case", golden("core")["penalized"], ids=lambda case: case["tau"])
def test_linear_lasso_matches_quantreg(boston, case):
    X = boston[golden("core")["columns"]]
    model = Linear(case["tau"], penalty="lasso", alpha=case["lambda"] / (2 * 506)).fit(
        X, boston.medv
    )
    np.testing.assert_allclose([model.intercept_, *model.coef_], case["lasso"], atol=1e-6)
    np.testing.assert_array_equal(model.coef_ == 0, np.abs(case["lasso"][1:]) < 1e-7)


@pytest.mark.parametrize(
    ("penalty", "written_out"),
    [
        (Lasso([1, 2, 0, 1]), lambda b: cp.norm1(cp.multiply([1, 2, 0, 1], b))),
        (Ridge(), cp.sum_squares),
        (ElasticNet(0.3), lambda b: 0.3 * cp.norm1(b) + 0.35 * cp.sum_squares(b)),
        (GroupLasso([[0], [1, 2, 3]]), lambda b: cp.abs(b[0]) + np.sqrt(3) * cp.norm2(b[1:])),
        (2 * FusedLasso() + cp.norm_inf, lambda b: 2 * cp.tv(b) + cp.norm_inf(b)),
    ],
)
def test_linear_objective_matches_a_problem_written_by_hand(penalty, written_out):
    X, y = sparse_data(0, 150)
    X, y = X * [1, 10, 0.1, 1] + 5, 30 * y
    model = Linear(0.3, penalty=penalty, alpha=0.05).fit(X, y)
    b, a = cp.Variable(4), cp.Variable()
    loss = cp.sum(0.3 * cp.pos(y - a - X @ b) + 0.7 * cp.neg(y - a - X @ b)) / 150
    optimum = cp.Problem(cp.Minimize(loss + 0.05 * written_out(b))).solve("CLARABEL")
    assert model.objective_ == pytest.approx(optimum, 1e-6)
    assert model.loss_ == pytest.approx(pinball(y - model.predict(X), 0.3))


@pytest.mark.parametrize("penalty", BUILT_INS, ids=repr)
def test_linear_fast_path_agrees_with_full_size(penalty):
    X, y = sparse_data(1, 300)
    penalty = pickle.loads(pickle.dumps(penalty))
    fast, full = (
        Linear(penalty=penalty, alpha=0.06, presolve=on).fit(X, y) for on in (True, False)
    )
    assert fast.objective_ == pytest.approx(full.objective_, 1e-6)
    np.testing.assert_array_equal(fast.coef_ == 0, full.coef_ == 0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("penalty", BUILT_INS, ids=repr)
def test_single_index_fast_path_agrees_with_full_size(penalty):
    X, y = sparse_data(2, 40)
    options = {"init": "linear", "bandwidth": 0.7, "n_anchors": 6, "max_iter": 2, "alpha": 0.03}
    fast, full = (SingleIndex(penalty=penalty, presolve=on, **options).fit(X, y) for on in (1, 0))
    assert fast.objective_ == pytest.approx(full.objective_, 1e-6)


@pytest.mark.parametrize("kind", [Linear, SingleIndex])
def test_a_lambda_and_the_built_in_lasso_agree(kind):
    X, y = sparse_data(3, 150)
    own, named = (kind(penalty=p, alpha=0.1).fit(X, y) for p in (lambda b: cp.norm1(b), "lasso"))
    np.testing.assert_allclose(own.coef_, named.coef_, atol=1e-7)
    assert list(own.coef_[2:]) == list(named.coef_[2:]) == [0.0, 0.0]
    assert own.objective_ == pytest.approx(own.loss_ + 0.1 * np.abs(own.coef_).sum())


@pytest.mark.parametrize("kind", [Linear, SingleIndex])
def test_group_lasso_removes_whole_groups_exactly(kind):
    model = kind(penalty=GroupLasso([[0, 1], [2, 3]]), alpha=0.12).fit(*sparse_data(3, 150))
    assert list(model.coef_ == 0) == [False, False, True, True]


@pytest.mark.parametrize(
    "penalty", ["lasso", "adaptive_lasso", "ridge", "scad", cp.norm1, cp.norm2]
)
@pytest.mark.parametrize("alpha", [1e3, 1e10])
def test_a_huge_alpha_leaves_a_valid_fit(penalty, alpha):
    X, y = sparse_data(4, 81)
    model = SingleIndex(penalty=penalty, alpha=alpha).fit(X, y)
    assert np.linalg.norm(model.coef_) == pytest.approx(1)
    assert model.loss_ < pinball(y - np.median(y), 0.5)
    linear = Linear(penalty=penalty, alpha=alpha).fit(X, y)
    np.testing.assert_allclose(linear.predict(X), np.median(y), atol=2e-3)


@pytest.mark.parametrize("penalty", [SCAD(), MCP()])
def test_concave_penalties_do_not_shrink_large_coefficients(penalty):
    X, y = sparse_data(5, 300, link=lambda u: 3 * u)
    oracle = Linear().fit(X[:, :2], y).coef_
    np.testing.assert_allclose(Linear(penalty=penalty, alpha=0.1).fit(X, y).coef_, [*oracle, 0, 0])


def test_a_users_reweighted_penalty():
    class Inverse(penalties.Reweighted):
        def weights(self, estimate, alpha):
            return 1 / np.abs(estimate)

    X, y = sparse_data(6, 100)
    by_hand = Linear(penalty=Lasso(1 / np.abs(Linear().fit(X, y).coef_)), alpha=0.02).fit(X, y)
    for penalty in (Inverse(), "adaptive_lasso"):
        np.testing.assert_allclose(
            Linear(penalty=penalty, alpha=0.02).fit(X, y).coef_, by_hand.coef_
        )


@pytest.mark.parametrize("kind", [Linear, SingleIndex])
@pytest.mark.parametrize("rule", ["bic", "aic", "cv"])
def test_rules_choose_the_best_point_of_a_path_that_spans_the_models(kind, rule):
    X, y = sparse_data(7, 150)
    model = kind(penalty="adaptive_lasso", alpha=rule).fit(X, y)
    path = model.path_
    assert model.alpha_ == path.alphas[np.argmin(path.scores.round(9))]
    assert np.all(np.diff(path.alphas) < 0)
    assert np.count_nonzero(path.coefs[0]) <= 1 < np.count_nonzero(path.coefs[-1])
    assert model.coef_[0] > 0 > model.coef_[1]
    assert np.abs(model.coef_[2:]).max() < (1e-300 if rule == "bic" else 0.06)
    assert plotting.plot_path(model).lines[-1].get_xdata()[0] == model.alpha_
    np.testing.assert_array_equal(
        plotting.plot_path(model, show="score").lines[0].get_ydata(), path.scores
    )


def test_the_path_follows_the_units_of_the_data():
    X, y = sparse_data(8, 120)
    small, large = (Linear(penalty="lasso").fit(X * factor, y) for factor in (1, 1e6))
    assert large.alpha_ == pytest.approx(1e6 * small.alpha_)


def test_cross_validation_in_parallel_with_a_lambda():
    X, y = sparse_data(9, 60)
    one, two = (
        Linear(penalty=lambda b: cp.norm1(b), alpha="cv", n_jobs=n, random_state=1).fit(X, y)
        for n in (1, 2)
    )
    np.testing.assert_array_equal(one.path_.scores, two.path_.scores)


def test_belloni_chernozhukov_rule_is_near_its_normal_approximation():
    from scipy.stats import norm

    X, y = sparse_data(10, 400, 50)
    model = Linear(penalty="lasso", alpha="belloni_chernozhukov").fit(X, y)
    assert model.alpha_ == pytest.approx(1.1 * 0.5 * norm.isf(0.1 / 100) / 20, 0.06)
    assert list(np.flatnonzero(model.coef_)) == [0, 1]


@pytest.mark.parametrize("kind", [Linear, SingleIndex])
@pytest.mark.parametrize("penalty", ["lasso", "adaptive_lasso"])
def test_more_columns_than_rows(kind, penalty):
    coef = kind(penalty=penalty).fit(*sparse_data(11, 60, 70)).coef_
    assert set(np.argsort(-np.abs(coef))[:2]) == {0, 1}
    assert np.count_nonzero(coef) <= 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": lambda b: cp.norm1(b) + cp.sqrt(b["x1"])}, r"not convex.*b\['x1'\]"),
        ({"penalty": lambda b: cp.abs(b["x11"])}, "Did you mean 'x1'"),
        ({"penalty": cp.abs}, "scalar"),
        ({"penalty": "laso"}, "'lasso'"),
        ({"penalty": Lasso}, r"Lasso\(\)"),
        ({"penalty": Lasso([1, 2])}, "4 finite weights"),
        ({"penalty": "lasso", "alpha": -1}, "alpha"),
        ({"penalty": "lasso", "alpha": "best"}, "'bic'"),
    ],
)
@pytest.mark.parametrize("kind", [Linear, SingleIndex])
def test_bad_penalties_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**options).fit(*sparse_data(0, 30))


def test_a_path_fit_that_drifts_when_run_to_the_end_is_judged_again():
    rng, truth = np.random.default_rng(173), np.array([1, 1, 1] + [0] * 7) / np.sqrt(3)
    X = rng.normal(size=(300, 10))
    y = np.exp(X @ truth) + rng.normal(size=300)
    model = SingleIndex(penalty="adaptive_lasso").fit(X, y)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2] and model.coef_ @ truth > 0.99
    assert model.loss_ == pytest.approx(model.path_.losses[model.path_.best], rel=0.005)


def test_bic_counts_what_a_curved_penalty_leaves_of_an_index():
    rng, truth = np.random.default_rng(0), np.sin(np.linspace(0.2, 2.8, 12))
    X = rng.normal(size=(200, 12))
    y = np.sinh(X @ truth / 3) + 0.7 * rng.normal(size=200)
    smooth = penalties.Laplacian([(k, k + 1) for k in range(11)])
    model = SingleIndex(penalty=smooth).fit(X, y)
    free = SingleIndex().fit(X, y)
    assert 2 < model.df_ < 10 and model.path_.dfs[0] < model.df_ < model.path_.dfs[-1] <= 12
    assert model.path_.alphas[0] < 100 * model.alpha_
    assert model.coef_ @ truth > free.coef_ @ truth
