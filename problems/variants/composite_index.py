"""An index model of your own
==========================

Composite single-index quantile regression: one index for five taus, each with its own link."""

import numpy as np

from siqr_cvx import QuantileRegressor, steps

TAUS = 0.1, 0.3, 0.5, 0.7, 0.9


class CompositeIndexModel(steps.IndexModel):
    def lines(self, index, bandwidth):
        y, weights = self.data.y, self.weights
        local = (steps.LocalLinearStep(y, tau, bandwidth, weights, n_anchors=40) for tau in TAUS)
        return [step.solve(index) for step in local]


class CompositeIndexRegressor(QuantileRegressor):
    def bind(self, data):
        return CompositeIndexModel.of(data, self.tau, self.penalty, self.constraints)


# The simulation.

B = np.array([1.0, 2.0, 0.0, -2.0]) / 3
ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t, 3 df": lambda rng, n: rng.standard_t(3, n),
    "two humps": lambda rng, n: rng.choice([-1.0, 1.0], n) + rng.normal(size=n) / 2,
}


def simulate(n_rows, law, seed):
    """Return X and y, with errors that follow the named law."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, len(B)))
    return X, X @ B + np.sin(2 * X @ B) + 0.4 * ERRORS[law](rng, n_rows)


def squared_errors(n_rows, law, seed):
    """Return the squared error of b from five taus, and from the median alone."""
    from siqr_cvx import SingleIndexQuantileRegressor

    models = CompositeIndexRegressor(), SingleIndexQuantileRegressor()
    coefs = [model.fit(*simulate(n_rows, law, seed)).coef_ for model in models]
    return [np.sum((np.sign(coef @ B) * coef - B) ** 2) for coef in coefs]


if __name__ == "__main__":
    import argparse

    from joblib import Parallel, delayed

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    print(f"Root mean squared distance to b in {options.replications} samples of 300 rows")
    print(f"{'errors':<10} composite median")
    for law in ERRORS:
        tasks = (delayed(squared_errors)(300, law, k) for k in range(options.replications))
        composite, median = np.sqrt(np.mean(Parallel(options.jobs)(tasks), axis=0))
        print(f"{law:<10} {composite:9.4f} {median:6.4f}")
