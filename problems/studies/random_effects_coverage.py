"""
Random effects: recovery and coverage
=====================================

A line with a random intercept, in few large units and in many small ones. The column x varies within
units, and w only between them. How often do the clustered 95% intervals cover, and how many new rows
of the same units lie below the fit?
"""

import numpy as np
import pandas as pd
from _study import options, replicate

from siqr_cvx import AdditiveIndexQuantileRegressor

SLOPES, SD = pd.Series({"x": 2.0, "w": -1.0}), 1.5
# Each design: the number of rows in each unit.
DESIGNS = {"30_units_of_15": np.full(30, 15), "200_units_of_1_to_4": np.tile([1, 2, 3, 4], 50)}


def one_sample(design, tau, seed):
    """Return the learnt spread, the share of new rows below the fit, and which intervals cover."""
    rng, sizes = np.random.default_rng(seed), DESIGNS[design]
    unit = np.repeat(np.arange(len(sizes)), sizes)
    shifts, w = rng.normal(size=(2, len(sizes)))[:, unit]
    frame = pd.DataFrame({"unit": unit, "x": rng.normal(size=len(unit)), "w": w})
    centre = frame[SLOPES.index] @ SLOPES + SD * shifts
    y, new = centre.to_numpy() + rng.standard_t(4, (2, len(unit)))
    model = AdditiveIndexQuantileRegressor(tau, formula="y ~ x + w + re(unit)").fit(
        frame.assign(y=y)
    )
    table = model.summary().table.drop("Intercept")
    found = {"sd": model.random_sd_.item(), "new rows below": np.mean(new < model.predict(frame))}
    return found | dict((table.lower <= SLOPES) & (table.upper >= SLOPES))


if __name__ == "__main__":
    arguments = options(__doc__, [0.5, 0.9], DESIGNS)
    rows = {
        (design, tau): replicate(one_sample, arguments, design, tau).mean()
        for design in arguments.methods
        for tau in arguments.taus
    }
    print(pd.DataFrame(rows).T.round(3).to_string())
