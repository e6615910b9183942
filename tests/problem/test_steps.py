"""Each fast step reaches the optimum of its full-size problem."""

import cvxpy as cp
import numpy as np
import pytest
from catalogue import SECOND
from oracles import awkward_data, highs_minimum, pinball
from scipy import sparse

from siqr_cvx import penalties, steps
from siqr_cvx.exceptions import SolverError, UnboundedError
from siqr_cvx.problem import solver
from siqr_cvx.solvers import approximate, pivot, windows

TERMS = [
    {"penalty": "lasso"},
    {"penalty": "elastic_net"},
    {"penalty": penalties.GroupLasso([[0], [1, 2]])},
    {"penalty": lambda b: cp.log_sum_exp(b)},
    {"constraints": ["x0 <= 0.7", "x1 == 2*x2"]},
    {"penalty": "fused_lasso", "constraints": lambda b: cp.norm2(b[:2]) <= 0.85},
]


def kernel_matrix(index, weights, bandwidth):
    return weights[:, None] * np.exp(-0.5 * ((index[:, None] - index) / bandwidth) ** 2)


def pooled_loss(X, y, weights, tau, lines, coef, around):
    """Equations 6 and 9, written out."""
    rows = lines.order
    X, y, weights = X[rows], y[rows], weights[rows]
    kernel = kernel_matrix(X @ around, weights, lines.bandwidth)
    index = X @ coef
    residuals = y[:, None] - lines.values - lines.slopes * (index[:, None] - index)
    return pinball(residuals, tau, kernel / kernel.sum(axis=0) * weights)


@pytest.mark.parametrize("seed", range(24))
def test_regression_matches_highs(seed):
    X, y, tau, weights = awkward_data(seed, (40, 700, 6000)[seed // 8])
    line = steps.RegressionStep(X, y, tau, weights).solve()
    best = highs_minimum(np.column_stack([np.ones(len(y)), X]), y, tau, weights)
    assert pinball(y - X @ line.coef - line.intercept, tau, weights) == pytest.approx(best, 1e-8)


@pytest.mark.parametrize("kind", ["wide", "sparse"])
def test_wide_and_sparse_regressions_match_highs(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 90)) * (rng.random((900, 90)) < (0.05 if kind == "sparse" else 1))
    y = X[:, :9].sum(axis=1) + rng.normal(size=900)
    line = steps.RegressionStep(sparse.csr_array(X) if kind == "sparse" else X, y, 0.3).solve()
    best = highs_minimum(np.column_stack([np.ones(900), X]), y, 0.3)
    assert pinball(y - X @ line.coef - line.intercept, 0.3) == pytest.approx(best, 1e-8)


@pytest.mark.parametrize("solver", ["CLARABEL", SECOND])
@pytest.mark.parametrize("seed", range(len(TERMS)))
def test_penalised_regression_matches_full_size(seed, solver):
    X, y, tau, weights = awkward_data(seed, 2500)
    objectives = []
    for presolve in (True, False):
        step = steps.RegressionStep(
            X, y, tau, weights, presolve=presolve, solver=solver, **TERMS[seed]
        )
        line = step.solve(alpha=0.05)
        penalty = step.regularizer.penalty_value(line.coef, steps.Strength(0.05))
        objectives.append(pinball(y - X @ line.coef - line.intercept, tau, weights) + penalty)
    assert objectives[0] == pytest.approx(objectives[1], 1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_local_lines_are_optimal(seed):
    X, y, tau, weights = awkward_data(seed, 150 if seed < 16 else 3000)
    index, bandwidth = X @ [1.0, 0.5, 0.25], (0.08, 0.3, 2.0)[seed // 2 % 3]
    step = steps.LocalLinearStep(y, tau, bandwidth, weights, n_anchors=None if seed < 16 else 30)
    lines = step.solve(index)
    for j in np.linspace(0, len(lines.values) - 1, 8).astype(int):
        distance = index - lines.anchors[j]
        kernel = weights * np.exp(-0.5 * (distance / bandwidth) ** 2)
        best = highs_minimum(np.column_stack([np.ones(len(y)), distance]), y, tau, kernel)
        found = pinball(y - lines.values[j] - lines.slopes[j] * distance, tau, kernel)
        assert found == pytest.approx(best, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_local_lines_match_full_size(seed):
    X, y, tau, weights = awkward_data(seed, 40)
    index, solver = X[:, 0], ("CLARABEL", SECOND)[seed % 2]
    fast, full = (
        steps.LocalLinearStep(y, tau, 0.6, weights, presolve=on, solver=solver).solve(index)
        for on in (True, False)
    )
    u, kernel = fast.windows.index, kernel_matrix(fast.anchors, fast.windows.weights, 0.6)
    losses = [
        pinball(each.y[:, None] - each.values - each.slopes * (u[:, None] - u), tau, kernel)
        for each in (fast, full)
    ]
    assert losses[0] == pytest.approx(losses[1], 1e-7)


@pytest.mark.parametrize("seed", range(24))
def test_pooled_step_matches_full_size(seed):
    X, y, tau, weights = awkward_data(seed, 75)
    around, terms = np.array([2.0, 2.0, 1.0]) / 3, TERMS[seed % 6] if seed >= 12 else {}
    lines = steps.LocalLinearStep(y, tau, 0.6, weights).solve(X @ around)
    objectives = []
    for presolve in (True, False):
        solver = SECOND if seed % 5 == 0 else None
        step = steps.PooledStep(X, presolve=presolve, solver=solver, **terms)
        coef = step.solve(lines, around, alpha=0.02)
        loss = pooled_loss(X, y, weights, tau, lines, coef, around)
        assert step.loss(lines, around, coef) == pytest.approx(loss, 1e-9)
        objectives.append(loss + step.regularizer.penalty_value(coef, steps.Strength(0.02)))
        assert not terms or coef @ around == pytest.approx(1, abs=1e-8)
    assert objectives[0] == pytest.approx(objectives[1], 1e-7)


@pytest.mark.parametrize("pooled_weights", ["normalized", "slope"])
def test_pooled_step_with_few_anchors_and_several_taus(pooled_weights):
    X, y, _, weights = awkward_data(0, 400)
    around = np.array([2.0, 2.0, 1.0]) / 3
    lines = [
        steps.LocalLinearStep(y, tau, 0.5, weights, n_anchors=10).solve(X @ around)
        for tau in (0.2, 0.7)
    ]
    fast, full = (
        steps.PooledStep(X, pooled_weights=pooled_weights, presolve=on).solve(lines, around)
        for on in (True, False)
    )
    np.testing.assert_allclose(fast, full, atol=1e-7)


def test_public_problems_are_dpp_and_give_the_same_answer():
    X, y, tau, weights = awkward_data(0, 40)
    around = np.array([2.0, 2.0, 1.0]) / 3
    local, pooled = steps.LocalLinearStep(y, tau, 0.7), steps.PooledStep(X, penalty="lasso")
    regression = steps.RegressionStep(X, y, tau, weights, constraints="x0 >= 0")
    assert all(step.problem.is_dpp() for step in (local, pooled, regression))
    built = pooled.problem
    coef = pooled.solve(local.solve(X @ around), around, alpha=0.01)
    assert pooled.problem is built
    built.solve(enforce_dpp=True, solver="CLARABEL")
    np.testing.assert_allclose(pooled.regularizer.blocks[0].value, coef, atol=1e-5)


def test_problems_are_compiled_once_per_size(monkeypatch):
    from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing

    sizes, compile_problem = [], ConeMatrixStuffing.apply

    def counting(self, problem):
        sizes.append(sum(variable.size for variable in problem.variables()))
        return compile_problem(self, problem)

    monkeypatch.setattr(ConeMatrixStuffing, "apply", counting)
    X, y, tau, _ = awkward_data(0, 200)
    local, pooled = steps.LocalLinearStep(y, tau, 0.4), steps.PooledStep(X, penalty=cp.norm1)
    coef = np.ones(3) / np.sqrt(3)
    for alpha in np.linspace(0.01, 0.1, 12):
        coef = pooled.solve(local.solve(X @ coef), coef, alpha)
        coef /= np.linalg.norm(coef)
    assert 0 < len(sizes) == len(set(sizes)) <= 4


@pytest.mark.parametrize("seed", range(4))
def test_a_misleading_estimate_cannot_change_the_answer(monkeypatch, seed):
    X, y, tau, weights = awkward_data(seed, 2200)
    rng = np.random.default_rng(0)

    def misleading(design, target, linear, start, *_):
        return rng.normal(size=len(start)) / 3, rng.random(len(target))

    monkeypatch.setattr(approximate, "estimate", misleading)
    line = steps.RegressionStep(X, y, tau, weights).solve()
    best = highs_minimum(np.column_stack([np.ones(len(y)), X]), y, tau, weights)
    assert pinball(y - X @ line.coef - line.intercept, tau, weights) == pytest.approx(best, 1e-8)


def test_uncertified_lines_are_handed_to_cvxpy(monkeypatch):
    from siqr_cvx.problem import pair_loss

    X, y, tau, _ = awkward_data(0, 30)
    expected, fit_lines = steps.LocalLinearStep(y, tau, 0.8).solve(X[:, 0]), pair_loss.fit_lines

    def failing(*arguments):
        values, slopes, totals, certified = fit_lines(*arguments)
        values[::3], certified[::3] = 99.0, False
        return values, slopes, totals, certified

    monkeypatch.setattr(pair_loss, "fit_lines", failing)
    lines = steps.LocalLinearStep(y, tau, 0.8).solve(X[:, 0])
    np.testing.assert_allclose(lines.values, expected.values, atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_pivots_do_not_stall_on_ties(seed):
    rng = np.random.default_rng(seed)
    z, y = np.sort(rng.integers(-3, 4, 200)) * 1.0, rng.integers(0, 3, 200) * 1.0
    size, scratch = (200.0, np.abs(z).sum()), np.empty((10, 201))
    value, slope, status = pivot.best_line(
        z, y, np.ones(200), 0.3, 5.0, 2.0, (0.0, 0.0), size, scratch
    )
    assert status == pivot.OPTIMAL
    best = highs_minimum(np.column_stack([np.ones(200), z]), y, 0.3)
    assert pinball(y - value - slope * z, 0.3) == pytest.approx(best, 1e-10)


def test_compiled_gaussian_is_accurate():
    z = np.linspace(-windows.REACH, windows.REACH, 501)
    np.testing.assert_allclose([windows.gaussian(v) for v in z], np.exp(-(z**2) / 2), rtol=2e-13)


@pytest.mark.parametrize("solver", ["CLARABEL", SECOND])
@pytest.mark.parametrize("presolve", [True, False])
def test_zero_pattern_may_change_between_solves(solver, presolve):
    rng = np.random.default_rng(0)
    step = steps.CheckLossStep(steps.Regularizer(np.ones(3)), solver, presolve)
    for density in (0.3, 1.0, 0.5):
        design = rng.normal(size=(30, 3)) * (rng.random((30, 3)) < density)
        target = rng.normal(size=30)
        loss = pinball(target - design @ step.solve(design, target, 0.4), 0.4)
        assert loss == pytest.approx(highs_minimum(design, target, 0.4), 1e-8)


def test_a_linear_term_is_honoured_or_found_unbounded():
    X, y, tau, _ = awkward_data(0, 300)
    step, tilt = steps.RegressionStep(X + 5, 3 * y, tau), np.array([0.02, 0.15, 0.05, 0.1])
    line, b = step.solve(linear=tilt), cp.Variable(4)
    design = np.column_stack([np.ones(300), X + 5])
    cp.Problem(cp.Minimize(cp.norm1(3 * y - design @ b) / 600 + tilt @ b)).solve("SCIPY")
    np.testing.assert_allclose([line.intercept, *line.coef], b.value, atol=1e-6)
    with pytest.raises(UnboundedError):
        step.solve(linear=100 * tilt)


def test_a_quadratic_program_on_which_highs_cycles_is_still_solved():
    rng = np.random.default_rng(0)
    X, b = rng.normal(size=(500, 6)), cp.Variable(6)
    residuals = X[:, 0] + rng.normal(size=500) - X @ b
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(residuals)) / 500 + 0.1 * cp.sum_squares(b)))
    found = solver.solve(problem, "HIGHS", "test").value
    assert found == pytest.approx(problem.solve("CLARABEL"), 1e-7)


def test_an_inaccurate_solver_is_replaced_and_then_reported(monkeypatch):
    X, y, tau, _ = awkward_data(0, 60)
    expected = steps.RegressionStep(X, y, tau).solve().coef
    monkeypatch.setitem(solver.SETTINGS, "CLARABEL", [{"max_iter": 1}])
    step = steps.RegressionStep(X, y, tau, solver="CLARABEL")
    np.testing.assert_allclose(step.solve().coef, expected, atol=1e-9)
    monkeypatch.setitem(solver.SETTINGS, "ECOS", [{"max_iters": 1}])
    monkeypatch.setitem(solver.SETTINGS, "HIGHS", [{"simplex_iteration_limit": 1}])
    with pytest.raises(SolverError, match=f"regression step.*CLARABEL.*{SECOND}"):
        step.solve()
