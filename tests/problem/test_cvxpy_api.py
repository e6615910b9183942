"""What the library assumes of cvxpy's private interface. A failure here names what has changed."""

import cvxpy as cp
import numpy as np
import pytest

from siqr_cvx.problem import cvxpy_api as api

x, M = cp.Variable(3), cp.Variable((3, 2))


@pytest.mark.parametrize(
    ("expression", "kind"),
    [
        (x + 1, api.Addition),
        (-x, api.Negation),
        (x / 2, api.Division),
        (np.ones((2, 3)) @ x, api.Product),
        (2 * x, api.Product),
        (cp.hstack([x, x]), api.Stack),
        (cp.sum(x), api.Sum),
        (cp.abs(x), api.Elementwise),
        ((x + cp.Variable()).args[1], api.RESHAPING),
        (M[:, 0], api.SELECTING),
        (x[[0, 0, 2]], api.SELECTING),
        (M.T, api.SELECTING),
    ],
    ids=lambda item: type(item).__name__,
)
def test_expressions_have_the_classes_that_the_reader_knows(expression, kind):
    assert isinstance(expression, kind)


def test_cvxpy_solves_with_what_an_input_holds():
    centre = api.Input(3)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - centre)))
    for values in (np.arange(3.0), np.ones(3)):
        centre.held = values
        problem.solve("CLARABEL")
        np.testing.assert_allclose(x.value, values, atol=1e-6)


def test_a_variable_lies_where_the_arrays_say():
    problem = cp.Problem(cp.Minimize(cp.norm1(M) + np.array([5.0, 6.0, 7.0]) @ x), [x >= 0])
    data, _, first = api.cone_arrays(problem, x)
    assert data["c"][first : first + 3].tolist() == [5.0, 6.0, 7.0]


def test_a_stored_solution_reads_like_one_of_cvxpy():
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1])
    api.store_solution(problem, cp.OPTIMAL, {x.id: np.ones(3)})
    assert (problem.status, problem.value, problem.solution.opt_val) == ("optimal", 3.0, 3.0)
    api.store_solution(problem, cp.INFEASIBLE)
    assert (problem.status, problem.value, x.value) == ("infeasible", np.inf, None)
