"""Group and graph penalties, penalties with variables of their own, and the best subset."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import siqr_cvx as siqr
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import SingleIndexQuantileRegressor as SingleIndex
from siqr_cvx import penalties
from siqr_cvx.constraints import AtMost
from siqr_cvx.support.coefficients import term_of

rng = np.random.default_rng(0)
X = rng.normal(size=(120, 5))
y = X @ [1.0, 0.9, 0.5, 0, 0] + 0.5 * rng.standard_t(5, 120)
GROUPS, EDGES = [[0, 1, 2], [2, 3], [3, 4]], [("x0", "x1"), (1, 2, 0.5), (3, 4, 2.0)]


def latent(b):
    u, v, w = cp.Variable(3), cp.Variable(2), cp.Variable(2)
    cost = np.sqrt(3) * cp.norm2(u) + np.sqrt(2) * (cp.norm2(v) + cp.norm2(w))
    return cost, [b == cp.hstack([u[:2], u[2:] + v[:1], v[1:] + w[:1], w[1:]])]


def sparse_plus_dense(b):
    spikes = cp.Variable(b.size)
    return cp.norm1(spikes) + 3 * cp.sum_squares(b - spikes)


def count(b):
    is_used = cp.Variable(b.size, boolean=True)
    return cp.sum(is_used), [cp.abs(b) <= 100 * is_used]


def along_edges(b):
    return np.array([1, 0.5, 2]), cp.hstack([b[0] - b[1], b[1] - b[2], b[3] - b[4]])


CASES = [
    (penalties.OverlappingGroupLasso(GROUPS), latent),
    (latent, latent),
    (penalties.Ridge() + latent, lambda b: (cp.sum_squares(b) + (s := latent(b))[0], s[1])),
    (sparse_plus_dense, lambda b: (sparse_plus_dense(b), [])),
    (lambda b: (cp.norm1(b), b[0] <= 0.4), lambda b: (cp.norm1(b), [b[0] <= 0.4])),
    (
        penalties.SparseGroupLasso([[0, 1, 2], [3, 4]], 0.3),
        lambda b: (
            0.3 * cp.norm1(b) + 0.7 * (3**0.5 * cp.norm2(b[:3]) + 2**0.5 * cp.norm2(b[3:])),
            [],
        ),
    ),
    (penalties.GraphFusedLasso(EDGES), lambda b: ((e := along_edges(b))[0] @ cp.abs(e[1]), [])),
    (penalties.Laplacian(EDGES), lambda b: ((e := along_edges(b))[0] @ cp.square(e[1]), [])),
]


@pytest.mark.parametrize(("penalty", "written_out"), CASES)
@pytest.mark.parametrize("units", [1.0, np.array([1, 30, 0.05, 1, 100])])
def test_agrees_with_a_plain_problem(penalty, written_out, units):
    b, level = cp.Variable(5), cp.Variable()
    residuals, (cost, conditions) = y - level - (X * units) @ b, written_out(b)
    loss = cp.mean(0.3 * cp.pos(residuals) + 0.7 * cp.neg(residuals))
    optimum = cp.Problem(cp.Minimize(loss + 0.05 * cost), conditions).solve("CLARABEL")
    model = Linear(0.3, penalty=penalty, alpha=0.05).fit(X * units, y)
    assert model.objective_ == pytest.approx(optimum, rel=1e-6)
    value = penalties.as_penalty(penalty).value(model.coef_)
    assert model.loss_ + 0.05 * value == pytest.approx(optimum, rel=1e-6)
    assert siqr.verify(model, X * units, y, model.coef_, model.intercept_).ok


def test_overlapping_groups_keep_a_union_of_groups_in_an_index():
    model = SingleIndex(penalty=penalties.OverlappingGroupLasso(GROUPS), alpha=0.1).fit(X, y)
    assert model.coef_[:3].min() > 0.1 and model.coef_[3:].tolist() == [0, 0]


def best_subset(size, X=X):
    subsets = itertools.combinations(range(X.shape[1]), size)
    return min(Linear().fit(X[:, subset], y).loss_ for subset in subsets)


def test_a_price_for_each_column_agrees_with_enumeration():
    best = min(best_subset(size) + 0.02 * size for size in range(1, 6))
    assert Linear(penalty=count, alpha=0.02).fit(X, y).objective_ == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("size", [1, 2, 4, 5])
def test_at_most_agrees_with_enumeration_in_any_units(size):
    model = Linear(constraints=AtMost(size)).fit(X * [1e-4, 1, 1e3, 1, 1e5], y)
    assert model.loss_ == pytest.approx(best_subset(size), rel=1e-8)
    assert np.count_nonzero(model.coef_) == size


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=200)})
    for name in ("region", "brand"):
        frame[name] = rng.choice(list("abcd"), 200)
    effect = frame.region.map({"a": 0, "b": 2, "c": -2, "d": 0.1})
    return frame.assign(y=frame.x + effect + 0.3 * rng.normal(size=200))


@pytest.mark.parametrize(
    "terms",
    [
        {"penalty": "group_lasso", "alpha": 0.02},
        {"penalty": penalties.GroupLasso(["C(region)", "brand"]), "alpha": 0.02},
        {"penalty": lambda b: cp.norm2(b["brand"]), "alpha": 0.1},
        {"constraints": AtMost(1, ["region", "brand"])},
    ],
)
def test_a_categorys_dummies_enter_or_leave_together(frame, terms):
    model = Linear(formula="y ~ x + C(region) + brand", **terms).fit(frame)
    assert model.coef_[:4].all() and not model.coef_[4:].any()


def test_terms_are_read_from_awkward_names():
    names = ["C(age)[T.(0, 10]]", "a[T.x]:b[T.y]", "I(v[0])", "C(k, levels=['p'])[T.p]", "a[b"]
    assert list(map(term_of, names)) == ["C(age)", "a:b", "I(v[0])", "C(k, levels=['p'])", "a[b"]


def test_a_grid_search_reaches_into_the_penalty():
    given = penalties.ElasticNet()
    search = GridSearchCV(Linear(penalty=given, alpha=0.1), {"penalty__l1_ratio": [0.0, 1.0]}, cv=2)
    scores = search.fit(X, y).cv_results_["mean_test_score"]
    assert scores[0] != scores[1] and given.l1_ratio == 0.5
    best = penalties.ElasticNet(search.best_params_["penalty__l1_ratio"])
    direct = Linear(penalty=best, alpha=0.1).fit(X, y)
    np.testing.assert_allclose(search.best_estimator_.coef_, direct.coef_)
    assert pickle.loads(pickle.dumps(clone(direct))).penalty == best
    with pytest.raises(ValueError, match="l1_ratio must be"):
        direct.set_params(penalty__l1_ratio=2)
    with pytest.raises(ValueError, match="no parameter 'ratio'"):
        direct.set_params(penalty__ratio=1)


shared = cp.Variable()


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"penalty": lambda b: shared, "constraints": lambda b: b <= shared}, "shares a cvxpy"),
        ({"penalty": lambda b: (cp.norm1(b), [True])}, "must return cvxpy constraints"),
        ({"penalty": penalties.Laplacian(np.eye(5))}, "Each edge must be two columns"),
        ({"penalty": penalties.Laplacian([(0, 1, -1)])}, "weight must be"),
        ({"penalty": penalties.GroupLasso([[0, 7]])}, "position below 5"),
        ({"penalty": "lasso", "constraints": AtMost(1, ["x0", "z"])}, "Unknown column 'z'"),
    ],
)
def test_bad_terms_are_explained(terms, words):
    with pytest.raises(ValueError, match=words):
        Linear(alpha=0.1, **terms).fit(X, y)


@pytest.mark.filterwarnings("error")
def test_at_most_finds_the_support_of_an_index_with_ten_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 10))
    index = X[:, [1, 4, 8]] @ [0.6, -0.6, 0.5]
    y = index + np.sin(index) + 0.3 * rng.normal(size=200)
    coef = SingleIndex(constraints=AtMost(3), n_anchors=40).fit(X, y).coef_
    assert list(np.flatnonzero(coef)) == [1, 4, 8] and coef[1] > 0
