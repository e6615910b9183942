"""`solve` agrees with cvxpy alone, in values and in duals."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from siqr_cvx import check_loss, solve
from siqr_cvx.exceptions import FitWarning, InfeasibleError, UnboundedError
from siqr_cvx.problem import lowering
from siqr_cvx.support.ledger import recording

pytestmark = pytest.mark.filterwarnings("error::siqr_cvx.exceptions.FitWarning")
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}


def by_hand(residuals, tau, weights=None):
    """The same loss in cvxpy's own atoms."""
    weights = np.ones(residuals.shape) if weights is None else weights
    weights = np.broadcast_to(np.transpose(weights), residuals.shape[::-1]).T
    tau = np.broadcast_to(tau, residuals.shape)
    losses = cp.abs(residuals) / 2 + cp.multiply(tau - 0.5, residuals)
    return cp.sum(cp.multiply(weights / weights.sum(), losses))


def sample(seed, n=150, p=4):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) * rng.uniform(0.5, 3, p) + rng.normal(size=p)
    return rng, X, 2 + X @ rng.normal(size=p) + rng.standard_t(4, n)


def random_problem(seed, loss):
    """Return a problem of random residuals, penalties and constraints, and its coefficients."""
    rng, X, y = sample(seed, n=[40, 150, 2500][seed % 3])
    n, p = X.shape
    a, b = (
        cp.Variable(),
        cp.Variable(p, **[{}, {}, {"nonneg": True}, {"bounds": [-1, 0.7]}][seed % 4]),
    )
    B, levels, groups = cp.Variable((p, 2)), cp.Variable(2), rng.integers(3, size=n)
    tau, weights = rng.uniform(0.1, 0.9), rng.exponential(size=n) * (rng.random(n) > 0.1)
    tied = 0.2 * cp.sum_squares(B - cp.vstack([b, b]).T)
    objective = [
        lambda: loss(y - a - X @ b, tau),
        lambda: 3 * loss(X @ b + a - y, rng.uniform(0.2, 0.8, n), weights),
        lambda: loss(y - sparse.csr_array(X * (X > 0)) @ b - cp.Variable(3)[groups], tau) / 2,
        lambda: cp.sum(cp.hstack([loss(y - levels[k] - X @ b, (k + 1) / 3) for k in (0, 1)])),
        lambda: loss(y[:, None] - X @ B - levels[None, :], np.array([0.3, 0.8]), weights) + tied,
        lambda: loss(y[:20] - X[:20] @ b, tau) + 2 * loss((y - b @ X.T - a)[20:] / 2, 0.5),
        lambda: loss(cp.multiply(weights, y - X @ cp.cumsum(b) - a), tau),
    ][seed % 7]()
    t = cp.Variable(p)
    costs = [
        (0.05 * cp.norm1(b), []),
        (0.1 * cp.norm2(b[:2] - 1) + 0.01 * cp.sum(b), []),
        (0.02 * cp.sum(t), [t >= b, t >= 0.37 - 2 * b]),
        (0.1 * (cp.log_sum_exp(b) if n < 1000 else cp.max(b)), []),
        (0, []),
    ][seed % 5]
    constraints = [
        cp.norm2(b) <= 1,
        b[:2] >= 0.1,
        b[0] + 2 * b[1] == 0.5,
        cp.SOC(1 + b[3] / 10, b[:2]),
        X @ b <= 0.3 * np.abs(X).sum(axis=1) + 0.5,
    ]
    chosen = [item for item in constraints if rng.random() < 0.35]
    goal = cp.Minimize(objective + costs[0]) if seed % 2 else cp.Maximize(-objective - costs[0])
    return cp.Problem(goal, chosen + costs[1]), b


@pytest.mark.parametrize("seed", range(70))
def test_random_problems_agree_with_cvxpy_alone(seed):
    (ours, b), (theirs, other) = random_problem(seed, check_loss), random_problem(seed, by_hand)
    with recording() as ledger:
        found = solve(ours)
    assert found == pytest.approx(theirs.solve(**TIGHT), 1e-7) == ours.objective.value
    assert ours.status == "optimal" and ledger.entries() and "_siqr_cvx" in vars(ours)
    np.testing.assert_allclose(b.value, other.value, atol=2e-3)
    for mine, plain in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.max(mine.violation()) < 1e-7
        for first, second in zip(mine.dual_variables, plain.dual_variables, strict=True):
            assert np.shape(first.value) == np.shape(second.value)
            np.testing.assert_allclose(first.value, second.value, atol=1e-3)
    if seed % 3 < 2:
        assert ours.solve(**TIGHT) == pytest.approx(found, 1e-7)


def test_parameters_change_without_a_new_lowering(monkeypatch):
    rng, X, y = sample(0)
    data = {"tau": (), "weights": 150, "y": 150, "X": (150, 4), "cap": (), "alpha": ()}
    v = {name: cp.Parameter(shape, nonneg=name == "alpha") for name, shape in data.items()}
    a, b, count = cp.Variable(), cp.Variable(4), []
    loss = check_loss(v["y"] - a - v["X"] @ b, v["tau"], v["weights"])
    problem = cp.Problem(cp.Minimize(loss + v["alpha"] * cp.norm1(b)), [b <= v["cap"]])
    assert problem.is_dpp()
    build = lowering.Regularizer
    monkeypatch.setattr(lowering, "Regularizer", lambda *given: count.append(1) or build(*given))
    values = {"tau": 0.5, "weights": np.ones(150), "y": y, "X": X, "cap": 1.0, "alpha": 0.1}
    changes = {
        "tau": 0.2,
        "weights": rng.random(150),
        "y": 3 * y + 5,
        "X": X**2,
        "cap": 0.1,
        "alpha": 0,
    }
    for name in [None, *changes]:
        values |= {name: changes[name]} if name else {}
        for key, value in values.items():
            v[key].value = value
        found = solve(problem)
        loss = by_hand(values["y"] - a - values["X"] @ b, values["tau"], values["weights"])
        plain = cp.Problem(cp.Minimize(loss + values["alpha"] * cp.norm1(b)), [b <= values["cap"]])
        assert found == pytest.approx(plain.solve(**TIGHT), 1e-7) == problem.solve(**TIGHT)
    assert len(count) == 1
    for twin in (copy.deepcopy(cp.Problem(problem.objective, problem.constraints)), problem):
        assert solve(twin) == pytest.approx(found)


def test_a_solved_problem_can_be_pickled():
    _, X, y = sample(1)
    problem = cp.Problem(cp.Minimize(check_loss(y - X @ cp.Variable(4), 0.3)))
    assert solve(problem) == pytest.approx(solve(pickle.loads(pickle.dumps(problem))))


@pytest.mark.parametrize("kind", ["switches", "whole coefficients", "semidefinite"])
def test_integers_and_other_attributes(kind):
    def state(loss):
        if kind == "semidefinite":
            S = cp.Variable((2, 2), PSD=True)
            return cp.Problem(cp.Minimize(loss(y - X @ cp.vec(S, order="F"), 0.4)))
        b, on = cp.Variable(4, integer=kind != "switches"), cp.Variable(4, boolean=True)
        switches = [cp.abs(b) <= 10 * on, cp.sum(on) <= 2] * (kind == "switches")
        return cp.Problem(cp.Minimize(loss(y - cp.Variable() - X @ b, 0.4)), switches)

    _, X, y = sample(2, n=200)
    ours, options = state(check_loss), TIGHT if kind == "semidefinite" else {"solver": "SCIPY"}
    assert solve(ours) == pytest.approx(state(by_hand).solve(**options), 1e-6)
    assert all(np.max(item.violation()) < 1e-7 for item in ours.constraints)


def test_problems_without_a_loss_in_the_objective():
    _, X, y = sample(3)
    b = cp.Variable(4)
    for goal, constraints in (
        (cp.sum_squares(y - X @ b), lambda loss: [b >= 0]),
        (
            cp.norm1(b),
            lambda loss: [loss(y - X @ b, 0.3) <= 0.8 * by_hand(cp.Constant(y), 0.3).value],
        ),
    ):
        found = solve(cp.Problem(cp.Minimize(goal), constraints(check_loss)))
        assert found == pytest.approx(
            cp.Problem(cp.Minimize(goal), constraints(by_hand)).solve(**TIGHT)
        )


def test_problems_without_a_solution_get_clear_errors():
    _, X, y = sample(4)
    b = cp.Variable(4, "b")
    loss = check_loss(y - X @ b, 0.5)
    for problem, error, status in (
        (cp.Problem(cp.Minimize(loss), [b >= 1, cp.sum(b) <= 0]), InfeasibleError, "infeasible"),
        (cp.Problem(cp.Minimize(loss), [X @ b >= 1, X @ b <= -1]), InfeasibleError, "infeasible"),
        (cp.Problem(cp.Minimize(loss - 100 * b[0])), UnboundedError, "unbounded"),
    ):
        with pytest.raises(error, match=r"cannot all hold|no minimum"):
            solve(problem)
        assert problem.status == status and b.value is None
    with pytest.raises(ValueError, match=r"not convex.*norm1\(b\)"):
        solve(cp.Problem(cp.Minimize(loss - cp.norm1(b))))
    with pytest.raises(ValueError, match="alpha has no value"):
        solve(cp.Problem(cp.Minimize(loss + cp.Parameter(name="alpha") * b[0])))
    with pytest.raises(ValueError, match="NaN"):
        solve(cp.Problem(cp.Minimize(check_loss(np.append(y[1:], np.nan) - X @ b, 0.5))))


@pytest.mark.parametrize(
    ("tau", "weights", "words"),
    [
        (50, None, "between 0 and 1; got 50"),
        ([0.1, 0.2], None, "one per row"),
        (cp.Variable(), None, "has a variable"),
        (0.5, [1, -1, 1], "at least zero"),
        (0.5, np.zeros(3), "not all zero"),
    ],
)
def test_bad_levels_and_weights(tau, weights, words):
    with pytest.raises(ValueError, match=words):
        check_loss(cp.Variable(3), tau, weights)


def test_a_named_solver_makes_the_last_solve_or_there_is_a_warning():
    _, X, y = sample(5)
    b = cp.Variable(4)
    with recording() as ledger:
        solve(cp.Problem(cp.Minimize(check_loss(y - X @ b, 0.5))), "HIGHS")
    assert {entry[1] for entry in ledger.entries()} == {"HIGHS"}
    with pytest.warns(FitWarning, match="'HIGHS' made no solve"):
        solve(cp.Problem(cp.Minimize(check_loss(y - X @ b, 0.5) + cp.norm2(b) / 9)), "HIGHS")


def test_the_loss_has_a_value_and_a_gradient():
    residuals = cp.Variable(3, value=[2.0, -1.0, 4.0])
    loss = check_loss(residuals, 0.25, [1, 2, 1])
    assert loss.value == pytest.approx((0.5 + 1.5 + 1) / 4)
    np.testing.assert_allclose(loss.grad[residuals].toarray().ravel(), [1 / 16, -3 / 8, 1 / 16])


@pytest.mark.parametrize("bound", [1e10, 1e14, 1e18])
def test_a_very_loose_bound_changes_nothing(bound):
    (_, X, y), b = sample(0, 1500), cp.Variable(4)
    goal = cp.Minimize(check_loss(y - cp.Variable() - X @ b, 0.5))
    expected = solve(cp.Problem(goal, [b >= 0]))
    assert solve(cp.Problem(goal, [b >= 0, b <= bound])) == pytest.approx(expected, rel=1e-8)


def test_trend_filtering():
    y, trend = np.random.default_rng(0).normal(size=200).cumsum(), cp.Variable(200)
    cost = 0.01 * cp.norm1(cp.diff(trend, 2))
    expected = cp.Problem(cp.Minimize(by_hand(y - trend, 0.9) + cost)).solve(**TIGHT)
    assert solve(cp.Problem(cp.Minimize(check_loss(y - trend, 0.9) + cost))) == pytest.approx(
        expected
    )


def test_a_response_in_a_column_is_reported():
    _, X, y = sample(0, 30)
    with pytest.warns(FitWarning, match="y.ravel"):
        check_loss(y[:, None] - X @ cp.Variable(4), 0.5)
