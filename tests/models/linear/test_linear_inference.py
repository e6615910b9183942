"""Summaries and tests of linear fits: their definitions, and what they do with hard inputs."""

import pickle
import runpy
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import awkward_data, highs_minimum
from scipy import sparse, stats
from scipy.optimize import linprog
from scripts import script_path

from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import datasets
from siqr_cvx.data.discrete import dither
from siqr_cvx.inference import compare, equal_slopes

METHODS = ("nid", "iid", "kernel", "rank", "bootstrap")
QUICK = {"n_boot": 10, "random_state": 0}
X, y, _, _ = awkward_data(0, 150)


def limits(model, se, **options):
    return model.summary(se, **QUICK | options).table[["lower", "upper"]].to_numpy()


@pytest.mark.parametrize(("tau", "is_weighted"), [(0.5, False), (0.23, True)])
def test_rank_limits_of_tied_data_lie_where_the_test_turns(tau, is_weighted):
    table = datasets.load_stackloss().to_numpy(float)
    weights = 1.5 + is_weighted * np.sin(1 + np.arange(21))
    found = limits(Linear(tau).fit(table[:, :3], table[:, 3], weights), "rank")
    rows = np.column_stack([np.ones(21), table]) * weights[:, None]
    design, target = rows[:, :4], rows[:, 4]
    spreads = np.sqrt(tau * (1 - tau) / np.diag(np.linalg.inv(design.T @ design)))

    def statistic(k, value):
        others = np.delete(design, k, axis=1).T
        cost = value * design[:, k] - target
        dual = linprog(cost, A_eq=others, b_eq=(1 - tau) * others.sum(axis=1), bounds=(0, 1)).x
        return abs(design[:, k] @ (dual - 1 + tau)) / spreads[k]

    def end_of_step(k, inside, outside):
        level = statistic(k, inside)
        for _ in range(20):
            middle = (inside + outside) / 2
            is_same = abs(statistic(k, middle) - level) < 1e-7
            inside, outside = (middle, outside) if is_same else (inside, middle)
        return outside

    for k, (lower, upper) in enumerate(found):
        for limit, other in ((lower, upper), (upper, lower)):
            beyond = end_of_step(k, limit, limit + 10 * (limit - other))
            assert statistic(k, limit) < stats.t.isf(0.025, 17) < statistic(k, beyond)


@pytest.mark.parametrize("se", METHODS)
def test_units_storage_and_zero_weights_do_not_matter(se):
    weights = 1 + np.sin(np.arange(150)) / 2
    expected = limits(Linear(0.3).fit(X, y, weights), se)
    units = np.array([1e-8, 1e9, 1e3])
    odd = Linear(0.3).fit(X * units + [0, 0, 1e9], 1e-6 * y + 1, 1e5 * weights)
    assert_allclose(limits(odd, se)[1:] * units[:, None] * 1e6, expected[1:], rtol=1e-4)
    padded = sparse.csr_array(np.vstack([X, X])), np.r_[y, -y], np.r_[weights, 0 * weights]
    assert_allclose(limits(Linear(0.3).fit(*padded), se), expected, rtol=1e-6)


@pytest.mark.parametrize("se", METHODS)
def test_the_size_of_an_outlier_does_not_matter(se):
    near, far = (Linear().fit(X, np.r_[size, y[1:]]) for size in (1e3, 1e7))
    assert_allclose(limits(far, se), limits(near, se), rtol=1e-6)


def test_frequency_weights_are_repeated_rows():
    counts = np.arange(150) % 4
    model = Linear(0.3).fit(X, y, counts)
    repeated = Linear(0.3).fit(X.repeat(counts, axis=0), y.repeat(counts))
    for se in METHODS:
        assert_allclose(limits(model, se, weight_type="frequency"), limits(repeated, se), rtol=1e-6)
    assert_allclose([model.aic_, model.bic_], [repeated.aic_, repeated.bic_])
    assert "precisions" in str(model.summary())
    assert "precisions" not in str(model.summary(weight_type="frequency"))
    with pytest.raises(ValueError, match="whole numbers"):
        Linear().fit(X, y, counts / 2).summary(weight_type="frequency")


@pytest.mark.filterwarnings("ignore::siqr_cvx.exceptions.FitWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("se", METHODS)
def test_hard_fits_have_intervals_or_a_reason(se):
    groups, frame = (X > 0) * 1.0, pd.DataFrame({"y": y})
    for model in (
        Linear().fit(groups, (y > 1.5) * 1.0),
        Linear().fit(groups, np.round(y / 2)),
        Linear().fit(X, np.full(150, 3.0)),
        Linear().fit(X, X @ [0.1, 0.2, 0.3] + 1e6),
        Linear().fit(X[:4], y[:4]),
        Linear().fit(X[:5], y[:5]),
        Linear(0.01).fit(X[:12], y[:12]),
        Linear(0.999).fit(X, y),
        Linear(fit_intercept=False).fit(groups, y),
        Linear(formula="y ~ 1").fit(frame),
        Linear(formula="y ~ 1").fit(frame[:2]),
    ):
        summary = model.summary(
            se, **QUICK | {"scheme": "exponential"} if se == "bootstrap" else {}
        )
        table = summary.table
        assert not ((table.lower > table.coef + 1e-9) | (table.upper < table.coef - 1e-9)).any()
        assert (table.upper - table.lower > 1e-6).all() or summary.notes
        if model.loss_ < 1e-9:
            assert table.lower.isna().all() and "every row" in str(summary)
        assert "tabular" in summary.to_latex()


def test_a_group_without_density_loses_only_its_own_standard_error():
    is_stuck = np.arange(150) < 30
    design = np.column_stack([np.where(is_stuck, 0, X[:, 0]), is_stuck])
    model = Linear().fit(design, np.where(is_stuck, 7.0, y))
    assert model.summary().table.std_err.isna().tolist() == [False, False, True]
    assert "density" in str(model.summary())
    assert model.predict_interval(design[-3:]).notna().all(axis=None)
    with pytest.raises(ValueError, match="density"):
        model.predict_interval(design[:3])


def test_penalties_and_constraints():
    wide = np.random.default_rng(0).normal(size=(30, 40))
    for model in (
        Linear(penalty="lasso", alpha=0.1).fit(wide, wide[:, 0] + y[:30] / 5),
        Linear(penalty="adaptive_lasso").fit(X, y),
        Linear(constraints=lambda b: cp.abs(b[0]) <= 0.5).fit(X, y),
    ):
        summary = model.summary()
        assert summary.table.std_err.isna().all() and "se='bootstrap'" in str(summary)
        assert model.summary("bootstrap", **QUICK).table.std_err.max() > 0
        assert not hasattr(model, "dual_")
    assert model.summary("bootstrap", **QUICK).table.std_err["x0"] == 0
    slack = Linear(constraints="x0 <= 50").fit(X, y)
    assert_allclose(limits(slack, "nid"), limits(Linear().fit(X, y), "nid"), rtol=1e-6)


@pytest.mark.parametrize("scheme", ["pairs", "wild", "pwy", "exponential", "cluster", "blb"])
def test_bootstraps_find_the_true_standard_errors(scheme):
    rng, n = np.random.default_rng(1), 30_000 if scheme == "blb" else 1000
    x, precisions = rng.normal(3, 1, (n, 1)), rng.uniform(0.2, 2, n)
    noise = (rng.normal(size=n) - stats.norm.ppf(0.25)) / precisions
    model = Linear(0.25).fit(x, x[:, 0] + noise, precisions)
    design = np.column_stack([np.ones(n), x]) * precisions[:, None]
    truth = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * 3 / 16) / stats.norm.pdf(0.6745)
    clusters = np.arange(n) // 10 if scheme == "cluster" else None
    summary = model.summary(
        "bootstrap", scheme=scheme, clusters=clusters, n_boot=60, random_state=0
    )
    assert_allclose(summary.table.std_err, truth, rtol=0.35)


def test_clusters_of_copies_count_once():
    model = Linear().fit(X.repeat(9, axis=0), y.repeat(9))
    options = {"se": "bootstrap", "n_boot": 40, "random_state": 0}
    clustered = model.summary(clusters=np.arange(150).repeat(9), **options).table
    ratios = clustered.std_err / Linear().fit(X, y).summary(**options).table.std_err
    assert ratios.mean() == pytest.approx(1, abs=0.3)  # resampling rows would give 1/3


def test_resamples_that_lose_a_column_are_refused():
    model = Linear().fit(np.column_stack([X, np.eye(150)[:, :6]]), y)
    with pytest.raises(ValueError, match="scheme='exponential'"):
        model.summary("bootstrap", **QUICK)


def test_resampled_test():
    noise = np.random.default_rng(3).normal(size=(150, 2))
    small, true, large = (Linear().fit(Z, y) for Z in (X[:, 1:], X, np.hstack([X, noise])))
    result = compare(small, true, "resampled", n_boot=39, random_state=0)
    assert_allclose([result.statistic, result.p_value], [150 * (small.loss_ - true.loss_), 1 / 40])
    assert compare(true, large, "resampled", n_boot=39, random_state=0).p_value > 0.1


@pytest.mark.parametrize("test", ["wald", "rank"])
def test_nesting_is_by_span_and_not_by_name(test):
    summed = Linear(fit_intercept=False).fit((X[:, 0] + X[:, 1])[:, None], y + 0.1)
    recoded = np.column_stack([X[:, 0] + X[:, 1], X[:, 0] - X[:, 1], X[:, 2]])
    first, second = (compare(summed, Linear().fit(Z, y + 0.1), test) for Z in (X, recoded))
    assert first.facts["df"] == 3
    assert first.statistic == pytest.approx(second.statistic)


def test_wald_test_of_the_intercept_is_the_square_of_its_t():
    model = Linear().fit(X + 1, y + 3)
    row = model.summary().table.loc["Intercept"]
    result = compare(Linear(fit_intercept=False).fit(X + 1, y + 3), model)
    assert_allclose(
        [result.statistic, result.p_value], [(row.coef / row.std_err) ** 2, row.p_value]
    )


def test_refusals():
    model, small = Linear().fit(X, y), Linear().fit(X[:, :1], y)
    for match, call in [
        ("not nested: 'x0'", lambda: compare(Linear().fit(X[:, :1] ** 2, y), model)),
        ("not nested: one must", lambda: compare(small, small)),
        ("149 and 150 rows", lambda: compare(Linear().fit(X[1:, :1], y[1:]), model)),
        ("responses differ", lambda: compare(Linear().fit(X[::-1, :1], y[::-1]), model)),
        ("weights differ", lambda: compare(Linear().fit(X[:, :1], y, np.arange(150) + 1), model)),
        ("same tau", lambda: compare(Linear(0.2).fit(X[:, :1], y), model)),
        ("penalty", lambda: compare(small, Linear(penalty="lasso", alpha=0.1).fit(X, y))),
        ("not fitted", lambda: compare(small, Linear())),
        ("'wilcoxon'", lambda: compare(small, model, "rank", score="median")),
        ("different taus", lambda: equal_slopes([model, model])),
        ("same columns", lambda: equal_slopes([model, Linear(0.2).fit(X**2, y)])),
        ("MultiQuantile", lambda: equal_slopes(model)),
        ("no columns", lambda: Linear(formula="y ~ 0").fit(pd.DataFrame({"y": y}))),
        ("'kernel'", lambda: model.summary("kern")),
        ("level", lambda: model.summary(level=95)),
        ("'n_boot'", lambda: model.summary(R=10)),
        ("se='bootstrap'", lambda: model.summary(clusters=np.arange(150))),
        ("large data", lambda: model.summary("bootstrap", scheme="blb")),
    ]:
        with pytest.raises(ValueError, match=match):
            call()


def test_formula_with_categories_interactions_and_splines():
    frame = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "g": list("uvw") * 50})
    model = Linear(0.4, formula="y ~ bs(a, df=5, extrapolation='extend') + g * scale(b)").fit(frame)
    design = np.column_stack([np.ones(150), model.data_.X])
    assert design.shape[1] == 11
    assert model.loss_ == pytest.approx(highs_minimum(design, y, 0.4), rel=1e-8)
    model, new = pickle.loads(pickle.dumps(model)), frame.iloc[[8, 2], :0:-1]
    bands, rows = model.predict_interval(new), design[[8, 2]]
    assert list(bands.index) == [8, 2]
    assert_allclose(bands.fit, model.predict(frame)[[8, 2]])
    assert_allclose(bands.std_err**2, np.diag(rows @ model.summary().cov.to_numpy() @ rows.T))
    assert np.isfinite(model.predict_interval(new.assign(a=9.0))).all(axis=None)
    assert compare(Linear(0.4, formula="y ~ a + b").fit(frame), model).facts["df"] == 8


def test_sparse_design_is_never_made_dense():
    rng, n, p = np.random.default_rng(0), 20_000, 200
    groups = rng.integers(p, size=n)
    design = sparse.csr_array((np.ones(n), (np.arange(n), groups)))
    response = groups / p + rng.normal(size=n)
    tracemalloc.start()
    model = Linear(0.25, fit_intercept=False).fit(design, response)
    errors, bands = model.summary().table.std_err, model.predict_interval(design, "kernel")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p * 0.75
    truth = np.sqrt(3 / 16 / (n / p)) / stats.norm.pdf(0.6745)
    assert_allclose([errors.median(), bands.std_err.median()], truth, rtol=0.25)


def test_dither():
    counts = pd.Series(np.arange(2000) % 4 * 2, name="visits")
    noise = dither(counts, random_state=0) - counts
    assert noise.name == "visits" and stats.kstest(noise, stats.uniform(-1, 2).cdf).pvalue > 0.01
    assert (np.floor(dither(counts, 1, side="right")) == counts).all()
    with pytest.raises(ValueError, match="width"):
        dither([1, 1])


@pytest.mark.parametrize(
    ("script", "expected"),
    [(["engel.py"], "15.557"), (["linear_coverage.py", "--replications=1", "--n-boot=4"], "blb")],
)
def test_problems_run(script, expected, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", script)
    runpy.run_path(script_path(script[0]), run_name="__main__")
    assert expected in capsys.readouterr().out
