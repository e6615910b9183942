"""Clustered and serial errors, Wald tests, and the covariance across taus."""

import numpy as np
import pandas as pd
import pytest
from catalogue import each, sample
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import MultiQuantile, SingleIndexQuantileRegressor, inference
from siqr_cvx.exceptions import FitWarning

SEEDED = {"n_boot": 20, "random_state": 0}


def clustered(count=40, size=8, seed=0):
    rng, group = np.random.default_rng(seed), np.arange(count * size) // size
    a, b, errors = rng.normal(size=(3, count))[:, group] + rng.normal(size=(3, len(group)))
    return pd.DataFrame({"y": a - b + errors, "a": a, "b": b, "group": group.astype(str)})


FRAME = clustered()
MODEL = Linear(0.4, formula="y ~ a + b").fit(FRAME)


def textbook_parts():
    """Return the scores and the inverse Hessian of Parente and Santos Silva (2016)."""
    design = np.column_stack([np.ones(len(FRAME)), FRAME.a, FRAME.b])
    residuals = (FRAME.y - MODEL.predict(FRAME)).to_numpy()
    h = inference.tau_bandwidth(0.4, len(FRAME))
    width = stats.median_abs_deviation(residuals) * np.diff(stats.norm.ppf([0.4 - h, 0.4 + h]))[0]
    near = design[np.abs(residuals) <= width]
    return (MODEL.dual_ - 0.6)[:, None] * design, np.linalg.inv(near.T @ near / (2 * width))


def test_clustered_errors_follow_the_papers_formula():
    scores, bread = textbook_parts()
    sums = pd.DataFrame(scores).groupby(FRAME.group).sum().to_numpy()
    summary = MODEL.summary("cluster", clusters="group")
    np.testing.assert_allclose(summary.cov, bread @ sums.T @ sums @ bread * 40 / 39, rtol=1e-8)
    assert summary.df == 39
    assert summary.table.equals(MODEL.summary("cluster", clusters=FRAME.group).table)


@pytest.mark.parametrize("lags", [0, 5])
def test_serial_errors_agree_with_statsmodels(lags):
    scores, bread = textbook_parts()
    expected = bread @ S_hac_simple(scores, lags) @ bread
    np.testing.assert_allclose(MODEL.summary("hac", lags=lags).cov, expected, rtol=1e-8)


@each("linear", "single_index", "composite", "noncrossing", "transformed", "multi")
def test_copies_in_a_cluster_add_nothing(case):
    """Taken as independent, four copies of each row would halve the errors."""
    X, y = sample(n_rows=150)
    rows = np.arange(150).repeat(4)
    model = case.fit(X.iloc[rows].reset_index(drop=True), y[rows])
    by_row, by_cluster = (model.summary("cluster", clusters=c) for c in (range(600), rows))
    assert "sandwich" in by_row.facts["intervals"]
    np.testing.assert_allclose(by_cluster.table.std_err, 2 * by_row.table.std_err, rtol=0.01)
    assert 0.6 < np.median(by_row.table.std_err / model.summary().table.std_err) < 1.5
    assert (model.summary("hac").table.std_err > by_row.table.std_err).all()


def test_counted_weights_cluster_like_repeated_rows():
    counts = 1 + np.arange(len(FRAME)) % 3
    weighted = Linear(formula="y ~ a + b").fit(FRAME, sample_weight=counts)
    repeated = Linear(formula="y ~ a + b").fit(FRAME.loc[FRAME.index.repeat(counts)])
    found = weighted.summary("cluster", clusters="group", weight_type="frequency")
    np.testing.assert_allclose(found.cov, repeated.summary("cluster", clusters="group").cov, 1e-6)


def test_without_a_formula_the_matching_bootstrap_serves():
    lasso = Linear(formula="y ~ a + b", penalty="lasso", alpha=0.05).fit(FRAME)
    found = lasso.summary("cluster", clusters="group", **SEEDED)
    assert found.table.equals(lasso.summary("bootstrap", clusters="group", **SEEDED).table)
    blocks = lasso.summary("bootstrap", scheme="block", block_length=8, **SEEDED)
    assert lasso.summary("hac", lags=7, **SEEDED).table.equals(blocks.table)


def test_blocks_see_serial_dependence():
    rows = np.arange(100).repeat(6)
    model = Linear(formula="y ~ a").fit(clustered(100, 1).iloc[rows].reset_index(drop=True))
    pairs, blocks = (
        model.summary("bootstrap", scheme=scheme, n_boot=50, random_state=0).table.std_err
        for scheme in ("pairs", "block")
    )
    assert (blocks > 1.6 * pairs).all()


@pytest.mark.parametrize("se", ["cluster", "bootstrap"])
def test_unit_dummies_leave_the_slopes_their_errors(se):
    model = Linear(formula="y ~ a + b + group").fit(FRAME)
    summary = model.summary(se, clusters="group", **SEEDED)
    errors = summary.table.std_err
    assert errors[["a", "b"]].between(0.04, 0.12).all() and errors.count() == 2
    assert "rest on one cluster" in summary.notes[-1]
    assert any("'nid' errors are unreliable" in note for note in model.summary().notes)
    assert not any("unreliable" in note for note in MODEL.summary().notes)


@pytest.mark.parametrize("se", ["cluster", "bootstrap"])
def test_few_clusters_get_a_warning(se):
    with pytest.warns(FitWarning, match="only 5 clusters"):
        MODEL.summary(se, clusters=np.arange(320) % 5, **SEEDED)


def test_predictions_and_comparisons_take_clusters():
    summary, options = MODEL.summary("cluster", clusters="group"), {"clusters": "group"}
    origin = MODEL.confidence_interval(pd.DataFrame({"a": [0.0], "b": 0.0}), "cluster", **options)
    assert origin.lower[0] == pytest.approx(summary.table.lower["Intercept"])
    small = Linear(0.4, formula="y ~ a").fit(FRAME)
    found = inference.compare(small, MODEL, se="cluster", **options)
    assert found.p_value == pytest.approx(summary.table.p_value["b"], rel=1e-6, abs=0)


def test_a_wald_test_agrees_with_the_table_and_with_compare():
    summary = MODEL.summary()
    assert summary.test("Intercept = 0").p_value == pytest.approx(summary.table.p_value.iloc[0])
    both = inference.compare(Linear(0.4, formula="y ~ 1").fit(FRAME), MODEL)
    assert summary.test(["a = b = 0", "a = 0"]).statistic == pytest.approx(both.statistic)
    total = Linear(0.4, formula="y ~ a + I(b - a)").fit(FRAME).summary().table.loc["a"]
    found = summary.test("a + b = 0").table.loc["a + b"]
    np.testing.assert_allclose(found, total, rtol=1e-6)


def test_an_interquartile_effect_agrees_with_equal_slopes():
    multi = MultiQuantile(Linear(formula="y ~ a + b"), [0.25, 0.75]).fit(FRAME)
    for options in [{}, {"se": "cluster", "clusters": "group"}, {"se": "bootstrap", **SEEDED}]:
        summary = multi.summary(**options)
        np.testing.assert_allclose(np.sqrt(np.diag(summary.cov)), summary.table.std_err)
        expected = inference.equal_slopes(multi, **options).table.statistic["a"]
        assert summary.test("a[0.75] = a[0.25]").statistic == pytest.approx(expected)
    assert summary.replicates.shape == (20, 6)


@pytest.mark.parametrize("kind", [Linear, SingleIndexQuantileRegressor])
def test_estimates_at_two_taus_correlate_as_theory_says(kind):
    multi = MultiQuantile(kind(formula="y ~ a + b"), [0.4, 0.6]).fit(clustered(400, 1))
    cov = multi.summary().cov
    low, high = (0.4, "a"), (0.6, "a")
    assert cov[low][high] / np.sqrt(cov[low][low] * cov[high][high]) == pytest.approx(
        2 / 3, abs=0.06
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.summary("cluster"), "need clusters="),
        (lambda: MODEL.summary("cluster", clusters="grup"), "Did you mean 'group'"),
        (lambda: MODEL.summary(lags=3), "lags= needs se='hac'"),
        (lambda: MODEL.summary("hac", lags=300), "at most 159"),
        (lambda: MODEL.summary("bootstrap", block_length=3), "needs scheme='block'"),
        (lambda: MODEL.summary().test("a >= b"), "of equalities"),
        (lambda: MODEL.summary().test("a = 0, a = 1"), "contradict"),
        (lambda: MODEL.summary().test("c = 0"), "'c'"),
        (lambda: MODEL.summary(None).test("a = 0"), "needs a covariance"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@each("composite", "additive", "nonlinear", "portnoy")
def test_clustered_errors_by_resampling_use_students_t(case):
    model = case.fit(*sample(n_rows=100))
    summary = model.summary("cluster", clusters=np.arange(100) // 5, **SEEDED)
    last = summary.table.iloc[-1]
    assert (last.upper - last.coef) / last.std_err == pytest.approx(stats.t.ppf(0.975, 19))


def test_serial_errors_warn_of_shuffled_row_numbers():
    model = Linear(formula="y ~ a").fit(FRAME.sample(frac=1, random_state=0))
    with pytest.warns(FitWarning, match="labels are out of order"):
        model.summary("hac")


def test_a_term_may_be_tested_as_the_formula_spells_it():
    summary = Linear(formula="y ~ ns(a,3) + b + I(b**2)").fit(FRAME).summary()
    for typed, shown in [("I(b**2) = 0", "I(b ** 2) = 0"), ("ns(a,3) = 0", "ns(a, 3) = 0")]:
        assert summary.test(typed).statistic == summary.test(shown).statistic
