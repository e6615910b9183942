"""Transformation models: Qtools' values, the definitions, and hard inputs."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from oracles import pinball
from scipy.optimize import minimize
from scipy.special import logit
from sklearn.utils.estimator_checks import parametrize_with_checks

from siqr_cvx import LinearQuantileRegressor, MultiQuantile, datasets, transformations
from siqr_cvx import TransformedQuantileRegressor as Transformed
from siqr_cvx.exceptions import FitWarning, InfeasibleError
from siqr_cvx.models.transformed.transformation import Transformation

pytestmark = pytest.mark.filterwarnings("ignore::siqr_cvx.exceptions.FitWarning")

OZONE = datasets.load_ozone()
VIGNETTE = {"formula": "Ozone ~ Solar.R", "family": "proposal_1"}
FINE, COARSE = np.arange(200, 601) / 200, np.arange(-2, 5) / 4


def ozone_fit(tau, **options):
    return Transformed(tau, **VIGNETTE | {"lambdas": FINE} | options).fit(OZONE)


def box_cox_data(n_rows=200, seed=0, noise=0.2):
    """Lambda is 0.5, the intercept 2, and the slopes 3, -1 and 0."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n_rows, 3)), columns=list("abc"))
    return X, ((2 + X.to_numpy() @ [3, -1, 0] + noise * rng.normal(size=n_rows)) / 2 + 1) ** 2


# The ozone values are those of Geraci (2016) and of Qtools 1.5.9.
@pytest.mark.parametrize(
    ("tau", "lam", "line", "loss"),
    [
        (0.1, 2.21, (-3.3357578, 0.4169697), 3.20413864),
        (0.5, 2.475, (-48.737341, 6.092168), 11.44230679),
        (0.9, 1.5, (16.557327, 1.443407), 6.06836936),
    ],
)
def test_ozone_estimates(tau, lam, line, loss):
    model = ozone_fit(tau)
    assert (model.lambda_, model.delta_) == (lam, None)
    assert (model.intercept_, *model.coef_, model.loss_) == pytest.approx((*line, loss), rel=1e-6)


def test_ozone_lambdas_at_other_levels():
    assert [ozone_fit(t).lambda_ for t in (0.05, 0.25, 0.75, 0.95)] == [2.99, 2.995, 2.18, 1.525]


@pytest.mark.parametrize(
    ("tau", "se", "errors"),
    [
        (0.5, "nid", (159.1259, 19.38761, 1.064744)),
        (0.9, "nid", (22.69272, 4.202759, 0.704720)),
        (0.5, "iid", (114.8896, 13.85488, 0.727368)),
        (0.9, "iid", (71.11161, 8.679051, 1.411335)),
    ],
)
def test_ozone_standard_errors(tau, se, errors):
    table = ozone_fit(tau).summary(se=se).table
    assert list(table.index) == ["Intercept", "Solar.R", "lambda"]
    assert table.std_err.to_numpy() == pytest.approx(errors, rel=1e-3)


@pytest.mark.parametrize(("tau", "low", "high"), [(0.1, 1.75, 2.2), (0.5, 2.95, 3), (0.9, 1.25, 2)])
def test_ozone_cusum_minimisers(tau, low, high):
    model = ozone_fit(tau, method="cusum", lambdas=np.arange(20, 61) / 20)
    profile = model.profile_
    is_least = profile.score <= profile.score.min() * (1 + 1e-9)
    assert (is_least == profile["lambda"].between(low, high)).all()
    assert model.lambda_ == low


def test_a_new_family_is_one_class():
    class Exponential(transformations.Family):
        domain = "real"

        def forward(self, y, lam):
            return np.expm1(lam * y) / lam

        def inverse(self, eta, lam):
            return np.log1p(np.maximum(lam * eta, -1 + 1e-15)) / lam

    X, y = box_cox_data(noise=0.02)
    model = Transformed(family=Exponential()).fit(X, np.log(y) - 2)
    assert model.lambda_ == pytest.approx(0.5, abs=0.05)
    assert 0 < model.summary().table.std_err["lambda"] < 0.05


def test_exact_over_twenty_orders_of_magnitude():
    x, tau = OZONE["Solar.R"].to_numpy(float), 0.05
    h = np.sinh(10 * np.log(OZONE.Ozone.to_numpy())) / 10
    i, j = np.array([(i, j) for i, j in combinations(range(len(x)), 2) if x[i] != x[j]]).T
    slopes = (h[i] - h[j]) / (x[i] - x[j])
    fitted = h[i, None] + slopes[:, None] * (x - x[i, None])
    losses = (np.maximum(fitted - h, 0) - tau * fitted).sum(axis=1)  # less the constant tau sum(h)
    assert ozone_fit(tau, lambdas=10).coef_[0] == pytest.approx(slopes[losses.argmin()], rel=1e-8)


@pytest.mark.parametrize("method", ["two_stage", "cusum"])
def test_full_size_problem_agrees(method):
    X, y = box_cox_data(60)
    fast, full = (
        Transformed(0.3, lambdas=COARSE, method=method, presolve=p).fit(X, y) for p in (True, False)
    )
    assert np.allclose(fast.profile_, full.profile_, rtol=1e-7)
    assert fast.coef_ == pytest.approx(full.coef_, rel=1e-7)


@pytest.mark.parametrize("method", ["two_stage", "cusum", "direct"])
def test_truth_is_recovered(method):
    model = Transformed(method=method).fit(*box_cox_data(400, noise=0.02))
    assert model.lambda_ == pytest.approx(0.5, abs=0.03)
    assert model.coef_ == pytest.approx([3, -1, 0], abs=0.2)


def test_direct_estimator_is_a_local_minimum():
    X, y = box_cox_data(80)
    direct = Transformed(0.7, method="direct").fit(X, y)

    def loss(point):
        return pinball(
            y - (1 + point[0] * (point[1] + X.values @ point[2:])) ** (1 / point[0]), 0.7
        )

    point = np.r_[direct.lambda_, direct.intercept_, direct.coef_]
    assert loss(point) == pytest.approx(direct.loss_)
    assert direct.loss_ < Transformed(0.7).fit(X, y).loss_
    assert minimize(loss, point, method="Nelder-Mead").fun > direct.loss_ * (1 - 1e-5)


def test_proposal_2_finds_both_parameters_of_a_bounded_response():
    rng = np.random.default_rng(0)
    x, truth = (
        rng.uniform(-3, 3, 300),
        Transformation(transformations.ProposalII(True), np.r_[0.6, 0.4]),
    )
    y = 5 + 10 * truth.inverse(x + 0.01 * rng.normal(size=300))
    model = Transformed(family="proposal_2", bounded=(5, 15)).fit(x[:, None], y)
    assert (model.lambda_, model.delta_) == (0.6, 0.4)
    assert list(model.summary().table.std_err.dropna().index[-2:]) == ["lambda", "delta"]


def test_sample_extremes_move_inside_h_only():
    model = ozone_fit(0.5, family="aranda_ordaz", lambdas=0)
    u = (OZONE.Ozone - 1) / 167
    line = LinearQuantileRegressor().fit(OZONE[["Solar.R"]], logit(u.clip(0.001, 0.999)))
    assert model.coef_ == pytest.approx(line.coef_)
    assert model.loss_ == pytest.approx(pinball(OZONE.Ozone - model.predict(OZONE), 0.5))


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "lasso", "alpha": 0.03},
        {"penalty": "adaptive_lasso", "alpha": 0.003},
        {"penalty": "lasso", "alpha": "bic"},
        {"constraints": "b >= 0"},
    ],
    ids=str,
)
def test_penalty_and_constraints_act_on_the_transformed_scale(options):
    X, y = box_cox_data(80)
    model = Transformed(lambdas=COARSE, **options).fit(X, y)
    line = LinearQuantileRegressor(**options).fit(X, model.transformation_.forward(y))
    assert model.coef_ == pytest.approx(line.coef_, abs=1e-7)
    assert model.alpha_ == pytest.approx(line.alpha_)
    assert model.coef_[1] == 0 or "penalty" in options


def test_direct_estimator_under_penalty_and_constraints():
    X, y = box_cox_data(60)
    options = {"lambdas": 0.5, "penalty": "lasso", "alpha": 0.03, "constraints": "a <= 2"}
    assert Transformed(method="direct", **options).fit(X, y).coef_[0] == pytest.approx(2)
    heavy = Transformed(method="direct", **options | {"alpha": 10.0}).fit(X, y)
    assert not heavy.coef_.any()
    with pytest.raises(InfeasibleError, match="a >= 3"):
        Transformed(constraints=["a >= 3", "a <= 2"]).fit(X, y)


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(25, 30))
    y = np.exp(X[:, 0] + 0.05 * rng.normal(size=25))
    with pytest.raises(ValueError, match="penalty"):
        Transformed().fit(X, y)
    assert Transformed(penalty="lasso", lambdas=[-0.5, 0, 0.5]).fit(X, y).coef_.argmax() == 0


def test_predictions_and_marginal_effects():
    frame = OZONE.assign(hot=OZONE.Temp > 80)
    formula = "Ozone ~ log(`Solar.R`) + Wind + Wind:Temp + C(Month) + hot"
    model = Transformed(formula=formula, family="proposal_1").fit(frame)
    eta = model.predict(frame, scale="transformed")
    assert model.transformation_.forward(model.predict(frame)) == pytest.approx(eta)
    assert model.link_(eta - model.intercept_) == pytest.approx(model.predict(frame))
    effects = model.marginal_effects(frame)
    assert list(effects) == ["Solar.R", "Wind", "Temp"]
    for name in effects:
        up, down = (model.predict(frame.assign(**{name: frame[name] + s})) for s in (1e-4, -1e-4))
        assert effects[name].to_numpy() == pytest.approx((up - down) / 2e-4, rel=1e-5)
    assert np.allclose(model.marginal_effects(frame[:1]), effects[:1], rtol=1e-5)
    X, y = box_cox_data()
    log = Transformed(lambdas=0).fit(X.values, y)
    assert log.marginal_effects(X.values) == pytest.approx(
        np.outer(log.predict(X.values), log.coef_)
    )


@pytest.mark.parametrize("method", ["two_stage", "direct"])
def test_formulas_agree_with_the_bootstrap(method):
    X, y = box_cox_data(1500, noise=0.1)
    model = Transformed(lambdas=np.arange(35, 66) / 100, method=method).fit(X[["a", "b"]], y)
    errors = model.summary().table.std_err
    # The direct estimator is too slow to resample here, and here about as precise as the other.
    model.set_params(method="two_stage").fit(X[["a", "b"]], y)
    boot = model.summary(se="bootstrap", n_boot=40, random_state=0).table
    assert (errors / boot.std_err).between(0.6, 1.6).all()
    assert boot.lower["lambda"] < 0.5 < boot.upper["lambda"]


def test_marginal_effect_at_the_end_of_a_spline():
    model = Transformed(formula="Ozone ~ bs(Temp, df=4)").fit(OZONE)
    hottest = OZONE[OZONE.Temp == 97]
    expected = (model.predict(hottest) - model.predict(hottest - 1e-4)) / 1e-4
    assert model.marginal_effects(hottest).Temp.to_numpy() == pytest.approx(expected, rel=1e-3)


def test_a_parameter_at_its_floor_is_treated_as_known():
    X, y = box_cox_data()
    summary = Transformed(family="proposal_1").fit(X, np.exp(y * y / 20)).summary()
    assert summary.table.coef["lambda"] == 0 and "treated as known" in summary.notes[0]
    assert summary.table.std_err.isna().tolist() == [False] * 4 + [True]


def test_conditional_errors_are_those_of_the_linear_fit():
    model = ozone_fit(0.5)
    line = LinearQuantileRegressor().fit(
        OZONE[["Solar.R"]], model.transformation_.forward(OZONE.Ozone)
    )
    for options in ({"se": "nid"}, {"se": "iid"}, {"se": "bootstrap", "n_boot": 10}):
        table = model.summary(conditional=True, random_state=0, **options).table
        pd.testing.assert_frame_equal(table, line.summary(random_state=0, **options).table)
    assert "lambda" not in ozone_fit(0.5, lambdas=2).summary().table.index


def test_summaries_without_a_formula_say_so():
    model = ozone_fit(0.5, method="cusum", lambdas=[1, 2, 3])
    assert "bootstrap" in model.summary().notes[0]
    with pytest.raises(ValueError, match="does not hold for method='cusum'"):
        model.summary(se="nid")
    options = {"se": "bootstrap", "n_boot": 5, "random_state": 1, "clusters": OZONE.Day}
    assert (model.summary(**options).table.std_err > 0).all()
    tied = Transformed().fit(np.arange(50.0)[:, None], np.r_[1, np.full(48, 2), 3])
    assert "no standard errors" in tied.summary().notes[0]


@pytest.mark.parametrize("method", ["two_stage", "cusum", "direct"])
def test_weights_count_like_repeated_rows(method):
    X, y = box_cox_data(70)
    counts = np.arange(70) % 4
    rows = np.repeat(np.arange(70), counts)
    weighted = Transformed(method=method).fit(X, np.where(counts, y, -1), counts)
    repeated = Transformed(method=method).fit(X.iloc[rows], y[rows])
    for se in ["auto", "iid"][: 1 + (method == "two_stage")]:
        pd.testing.assert_frame_equal(weighted.summary(se=se).table, repeated.summary(se=se).table)


@pytest.mark.parametrize("method", ["two_stage", "cusum"])
def test_units_of_columns_do_not_matter(method):
    X, y = box_cox_data(100)
    X = (X * 1000).round()
    odd = X * [1e-8, 1e9, 1] + [0, 0, 1e9]
    plain, other = (Transformed(method=method).fit(table, y) for table in (X, odd))
    assert other.predict(odd) == pytest.approx(plain.predict(X), rel=1e-7)
    errors = (model.summary().table.std_err["lambda"] for model in (plain, other))
    assert next(errors) == pytest.approx(next(errors), rel=1e-4, nan_ok=method == "cusum")


def test_constant_and_exact_responses():
    X, y = box_cox_data(40, noise=0)
    exact = Transformed().fit(X, y)
    assert exact.lambda_ == 0.5 and exact.loss_ < 1e-12
    with pytest.warns(FitWarning, match="equally well"):
        assert Transformed().fit(X, np.full(40, 3.0)).predict(X) == pytest.approx(3)
    with pytest.raises(ValueError, match="constant"):
        Transformed(family="aranda_ordaz").fit(X, np.full(40, 3.0))


def test_warnings():
    X, y = box_cox_data()
    with pytest.warns(FitWarning, match=r"lambda = 1 is at the edge of its grid \(1 to 2\)"):
        Transformed(lambdas=[1, 1.5, 2]).fit(X, y)
    with pytest.warns(FitWarning, match="200 of 200 predictions lie outside the range"):
        assert not Transformed().fit(X, y).predict(X - 50).any()
    with pytest.warns(FitWarning, match="grid points were skipped"):
        assert Transformed().fit(X, y * 1e9).lambda_ == Transformed().fit(X, y).lambda_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"'y' must be positive .* 2 rows, at positions 3, 7 .*aranda_ordaz"),
        ({"family": "proposal_1", "bounded": (0, 99)}, "between 0 and 99.* positions 7 "),
        ({"family": "proposal_1", "bounded": (1, 0)}, r"\(low, high\)"),
        ({"bounded": True}, "needs a family on"),
        ({"family": "boxcox"}, "family must be one of"),
        ({"method": "rc"}, "method must be one of"),
        ({"symmetric": "no"}, "True or False"),
        ({"lambdas": []}, "lambdas must be"),
        ({"lambdas": [0, np.nan]}, "lambdas must be"),
        ({"deltas": [1]}, "has no delta"),
        ({"family": "proposal_2", "deltas": [-1]}, "at least 0"),
        ({"tau": 50}, "between 0 and 1"),
    ],
)
def test_bad_input(options, message):
    X, y = box_cox_data(20)
    y[[3, 7]] = 0, -1
    with pytest.raises(ValueError, match=message):
        Transformed(**options).fit(X, y)


def test_pickle_and_plots():
    model = ozone_fit(0.9)
    assert (pickle.loads(pickle.dumps(model)).predict(OZONE) == model.predict(OZONE)).all()
    x, curve = model.plot().lines[0].get_data()
    assert curve == pytest.approx(model.predict(pd.DataFrame({"Solar.R": x})))
    x, slopes = model.plot(kind="slope").lines[0].get_data()
    effects = model.marginal_effects(pd.DataFrame({"Solar.R": x}))
    assert slopes == pytest.approx(effects["Solar.R"].to_numpy())
    lambdas, scores = model.plot(kind="profile").lines[0].get_data()
    assert lambdas[np.argmin(scores)] == 1.5
    assert len(MultiQuantile(model, [0.1, 0.9]).fit(OZONE).plot().lines) == 2


WIDE = "The check fits 30 columns to 15 rows, which is an error without a penalty."


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [Transformed(lambdas=[0, 0.5, 1])],
    expected_failed_checks=lambda _: {"check_sample_weight_equivalence_on_dense_data": WIDE},
)
def test_check_estimator(estimator, check):
    check(estimator)
