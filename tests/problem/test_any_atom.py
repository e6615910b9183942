"""Any convex atom is an exact penalty, in any units."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import pinball

from siqr_cvx import LinearQuantileRegressor, check_loss, solve

pytestmark = pytest.mark.filterwarnings("error::siqr_cvx.exceptions.FitWarning")
rng = np.random.default_rng(0)
X = rng.normal(size=(80, 4))
y = 1 + X @ [0.9, 0.3, 0.6, 0.2] + 0.5 * rng.standard_t(5, 80)


def square(b):
    return cp.reshape(b, (2, 2), order="F")


def symmetric(b):
    return cp.bmat([[b[0] + 2, b[1]], [b[1], b[2] + 2]])


# Concave atoms enter with a minus sign.
PENALTIES = {
    "abs": lambda b: cp.abs(b),
    "cummax": lambda b: cp.cummax(b),
    "cvar": lambda b: cp.cvar(b, 0.4),
    "dotsort": lambda b: cp.dotsort(cp.abs(b), np.array([4.0, 3.0, 2.0, 1.0])),
    "entr": lambda b: -cp.entr(b),
    "exp": lambda b: cp.exp(b),
    "geo_mean": lambda b: -cp.geo_mean(b),
    "harmonic_mean": lambda b: -cp.harmonic_mean(b),
    "huber": lambda b: cp.huber(b, 0.4),
    "inv_pos": lambda b: cp.inv_pos(b),
    "inv_prod": lambda b: cp.inv_prod(b[:2]),
    "kl_div": lambda b: cp.kl_div(b, 0.25),
    "lambda_max": lambda b: cp.lambda_max(symmetric(b)),
    "lambda_min": lambda b: -cp.lambda_min(symmetric(b)),
    "lambda_sum_largest": lambda b: cp.lambda_sum_largest(symmetric(b), 1),
    "lambda_sum_smallest": lambda b: -cp.lambda_sum_smallest(symmetric(b), 1),
    "log": lambda b: -cp.log(b),
    "log1p": lambda b: -cp.log1p(b),
    "log_det": lambda b: -cp.log_det(symmetric(b)),
    "log_normcdf": lambda b: -cp.log_normcdf(b),
    "log_sum_exp": lambda b: cp.log_sum_exp(b),
    "loggamma": lambda b: cp.loggamma(b + 1),
    "logistic": lambda b: cp.logistic(b),
    "matrix_frac": lambda b: cp.matrix_frac(np.ones(2), symmetric(b)),
    "max": lambda b: cp.max(b),
    "maximum": lambda b: cp.maximum(b, 0.4),
    "min": lambda b: -cp.min(b),
    "minimum": lambda b: -cp.minimum(b, 0.4),
    "mixed_norm": lambda b: cp.mixed_norm(square(b), 2, 1),
    "neg": lambda b: cp.neg(b - 0.5),
    "norm1": lambda b: cp.norm1(b),
    "norm2": lambda b: cp.norm2(b),
    "norm_inf": lambda b: cp.norm_inf(b),
    "normNuc": lambda b: cp.normNuc(square(b)),
    "pnorm": lambda b: cp.pnorm(b, 1.5),
    "pos": lambda b: cp.pos(b),
    "power": lambda b: cp.power(b, 4),
    "ptp": lambda b: cp.ptp(b),
    "quad_form": lambda b: cp.quad_form(b, np.eye(4) + 0.5),
    "quad_over_lin": lambda b: cp.quad_over_lin(b[1:], b[0]),
    "rel_entr": lambda b: cp.rel_entr(b[1:], b[0]),
    "scalene": lambda b: cp.scalene(b - 0.4, 2, 3),
    "sigma_max": lambda b: cp.sigma_max(square(b)),
    "sqrt": lambda b: -cp.sqrt(b),
    "square": lambda b: cp.square(b),
    "std": lambda b: cp.std(b),
    "sum_largest": lambda b: cp.sum_largest(b, 2),
    "sum_smallest": lambda b: -cp.sum_smallest(b, 2),
    "sum_squares": lambda b: cp.sum_squares(b),
    "tr_inv": lambda b: cp.tr_inv(symmetric(b)),
    "tv": lambda b: cp.tv(b),
    "var": lambda b: cp.var(b),
    "xexp": lambda b: cp.xexp(cp.pos(b)),
}
HOMOGENEOUS = (
    "abs cummax cvar dotsort geo_mean harmonic_mean max min mixed_norm norm1 norm2 norm_inf"
)
HOMOGENEOUS += (
    " normNuc pnorm pos ptp quad_over_lin rel_entr sigma_max std sum_largest sum_smallest tv"
)


def stated(name, unit):
    """Return the penalty for a response in other units, whose solution is then a multiple."""
    if name in HOMOGENEOUS.split():
        return lambda b: cp.sum(PENALTIES[name](b))
    return lambda b: unit * cp.sum(PENALTIES[name](b / unit))


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_is_exact_in_any_units(name):
    a, b = cp.Variable(), cp.Variable(4)
    residuals = y - a - X @ b
    loss = cp.mean(cp.maximum(0.3 * residuals, -0.7 * residuals))
    least = cp.Problem(cp.Minimize(loss + 0.05 * stated(name, 1.0)(b))).solve("CLARABEL")
    for unit in (1e-7, 1.0, 1e7):
        penalty = stated(name, unit)
        model = LinearQuantileRegressor(0.3, penalty=penalty, alpha=0.05).fit(X, unit * y)
        assert model.objective_ / unit == pytest.approx(least, abs=2e-7)
        objective = check_loss(unit * y - a - X @ b, 0.3) + 0.05 * penalty(b)
        assert solve(cp.Problem(cp.Minimize(objective))) / unit == pytest.approx(least, abs=2e-7)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_huber_like_loss_is_exact_in_any_units(unit):
    def fit(unit):
        def loss(r, tau):
            return (tau * cp.huber(cp.pos(r), unit) + (1 - tau) * cp.huber(cp.neg(r), unit)) / unit

        return LinearQuantileRegressor(0.3, loss=loss).fit(X, unit * y).coef_ / unit

    np.testing.assert_allclose(fit(unit), fit(1.0), atol=1e-5)


@pytest.mark.parametrize("norm", [lambda v: cp.sum(cp.abs(v)), cp.norm1])
def test_columns_of_very_different_sizes_all_pay(norm):
    sizes = np.array([1.0, 1e10, 1.0, 1.0])
    expected = LinearQuantileRegressor(penalty="lasso", alpha=0.05).fit(X, y).objective_
    model = LinearQuantileRegressor(penalty=lambda b: norm(cp.multiply(sizes, b)), alpha=0.05)
    model.fit(X * sizes, y / 100)
    assert 100 * model.objective_ == pytest.approx(expected, rel=1e-7)
    assert model.loss_ == pytest.approx(pinball(y / 100 - model.predict(X * sizes), 0.5))
