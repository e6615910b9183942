"""The bootstraps of a linear fit. A penalty keeps the alpha and the weights that the fit chose."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from siqr_cvx.base.contract import Fit
from siqr_cvx.data.dataset import Data
from siqr_cvx.inference.draws import Replicates, draw_pairs, replicate
from siqr_cvx.inference.recorder import Recorder
from siqr_cvx.inference.resampler import Resampler
from siqr_cvx.inference.schemes import SCHEMES, Scheme
from siqr_cvx.inference.subsampling import SUBSAMPLES
from siqr_cvx.models.linear.algorithm import LinearModel
from siqr_cvx.models.linear.chain import marginal_chain
from siqr_cvx.models.linear.fitted import LinearFit, Options, quadratic_forms
from siqr_cvx.support.checks import check_count, check_level
from siqr_cvx.support.parallel import parallel_map, spawn_seeds
from siqr_cvx.support.types import Array

PER_BAG = 10  # replicates; bags differ much more than replicates do, so there should be many


def _tilted(resampler: "LinearResampler") -> Replicates:
    """Tilt the loss by a draw of its gradient at the truth (Parzen, Wei and Ying, 1994)."""
    problem = resampler.problem
    prepare = partial(_prepare, problem, resampler.fit, resampler.recorder)
    draw = partial(_draw_gradient, problem.data, problem.tau)
    return replicate(prepare, draw, resampler.n_boot, resampler.random_state, resampler.n_jobs)


def _little_bags(resampler: "LinearResampler") -> Replicates:
    """Resample n rows from each of several small subsets (Kleiner et al., 2014).

    Each bag's replicates are moved to the fit, so that their covariance is the mean of the bags'.
    """
    rows, fit, record = resampler.rows, resampler.fit, resampler.recorder
    n_boot = check_count("n_boot", resampler.n_boot, 2)
    size = round(rows.n_rows ** check_level(rows.options.bag_exponent, "bag_exponent"))
    if size < 20 * rows.n_coef:
        raise ValueError(
            f"scheme='blb' is for large data: its bags would hold {size} rows for {rows.n_coef} "
            f"coefficients, and need {20 * rows.n_coef}. Use scheme='pairs'."
        )
    weights = np.array_split(np.arange(n_boot), max(1, n_boot // PER_BAG))
    tasks = []
    for share, seed in zip(weights, spawn_seeds(resampler.random_state, len(weights)), strict=True):
        rng = np.random.default_rng(seed)
        bag = _renumbered(
            rows.problem, rows.data.take(rng.choice(rows.n_rows, size, replace=False))
        )
        draw = partial(draw_pairs, replace(bag.data, weights=np.full(size, rows.n_rows / size)))
        tasks.append(partial(replicate, partial(_prepare, bag, fit, record), draw, len(share), rng))
    bags = parallel_map(operator.call, tasks, resampler.n_jobs, "little bags")
    per_bag = (sum(len(bag.values) for bag in bags) - 1) / len(bags)
    deviations = [
        (bag.values - bag.values.mean(axis=0)) * np.sqrt(per_bag / (len(bag.values) - 1))
        for bag in bags
    ]
    values = record(rows.problem, rows.data, fit) + np.vstack(deviations)
    numbers = np.concatenate([share[bag.numbers] for share, bag in zip(weights, bags, strict=True)])
    return Replicates(values, [failure for bag in bags for failure in bag.failures], numbers)


def _chain(resampler: "LinearResampler") -> Replicates:
    """Take the steps of a Markov chain as the replicates."""
    rows, length = resampler.rows, check_count("n_boot", resampler.n_boot, 2)
    rng = np.random.default_rng(spawn_seeds(resampler.random_state, 1)[0])
    lines = map(rows.scaling.decode, marginal_chain(rows, length, rng))
    fits = (replace(resampler.fit, coef=line.coef, intercept=line.intercept) for line in lines)
    values = [resampler.recorder(rows.problem, rows.data, fit) for fit in fits]
    return Replicates(np.array(values), [], np.arange(length))


class LinearResampler(Resampler):
    """As in R's quantreg, weights are precisions unless ``weight_type="frequency"``."""

    schemes: ClassVar = (
        SCHEMES
        | SUBSAMPLES
        | {
            "mcmb": Scheme(_chain, direct=True),
            "pwy": Scheme(_tilted, direct=True),
            "blb": Scheme(_little_bags, direct=True),
        }
    )
    problem: LinearModel

    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self.rows = LinearFit(model, Options.among(options))
        self.data, self.problem = self.rows.data, _renumbered(self.rows.problem, self.rows.data)

    @property
    def weights_are_counts(self) -> bool:
        return self.rows.options.weight_type == "frequency"

    def residuals(self) -> tuple[Array, Array]:
        return self.problem.predict(self.fit, self.data.X), _inflated(self.rows)


def unit_rows(fit: LinearFit) -> Data:
    """Return the data as a sampler should see them: each row is one observation."""
    return replace(fit.data, weights=np.ones(fit.n_rows))


def _renumbered(problem: LinearModel, data: Data) -> LinearModel:
    """Return the model on rows that may repeat or be out of order, each with a number of its own."""
    return problem.bind(replace(data, rows=np.arange(len(data.y))))


def _prepare(problem: LinearModel, fit: Fit, record: Recorder) -> Callable[..., Array]:
    solve = problem.refitter(fit)

    def refit(y: Array, counts: Array, linear: Array | None = None) -> Array:
        data = problem.data.reweighted(counts * problem.weights)
        return record(problem, data, solve(data, linear))

    return refit


def _draw_gradient(data: Data, tau: float, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    scores = data.weights / data.weights.sum() * (tau - (rng.random(len(data.y)) < tau))
    gradient = np.append([scores.sum()][: data.has_intercept], data.X.T @ scores)
    return data.y, np.ones(len(scores)), gradient


def _inflated(fit: LinearFit) -> Array:
    """Return the residuals, with what the fit took from each put back (Feng, He and Hu, 2011)."""
    residuals, density = np.where(fit.is_on_fit, 0.0, fit.residuals), fit.densities("kernel").mean()
    if fit.is_plain and density > 0:
        leverages = quadratic_forms(fit.design, np.linalg.inv(fit.gram()))
        residuals = residuals + leverages * (fit.tau - (residuals < 0)) / density
    return residuals * fit.scale / fit.weights
