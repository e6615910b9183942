"""Backtests beside R's quantreg, several taus with a formula, and an instrumented fit."""

import numpy as np
import pandas as pd
from harness import r_baseline, report, time_r_runs, time_runs

from siqr_cvx import (
    InstrumentalQuantileRegressor,
    LinearQuantileRegressor,
    MultiQuantile,
    datasets,
    inference,
)

TAUS = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
LOOP = f"""t(sapply(498:597, function(t) {{
  fit <- rq(y[1:t] ~ X[1:t, ], c({", ".join(map(str, TAUS))}))
  sort(unname(drop(c(1, X[t + 1, ]) %*% coef(fit))))
}}))"""

returns = 100 * np.log(datasets.load_stock_markets()).diff().dropna().reset_index(drop=True)[:600]
lagged = LinearQuantileRegressor(formula="DAX ~ lag(DAX) + abs(lag(DAX)) + lag(CAC) + lag(DAX, 2)")
model = MultiQuantile(lagged, TAUS)
data = model.fit(returns).estimators_[0].data_

ours, mine = time_runs(lambda: inference.backtest(model, returns, start=500).predictions)
peer, theirs = time_r_runs("library(quantreg)", LOOP, data.X, data.y)
with_formula = time_runs(lambda: model.fit(returns), calls=10)[0]
plain = MultiQuantile(LinearQuantileRegressor(), TAUS)
on_arrays = time_runs(lambda: plain.fit(data.X, data.y), calls=10)[0]

x, z, u, v = np.random.default_rng(0).normal(size=(4, 10_000))
frame = pd.DataFrame({"x": x, "z": z, "d": z + u + v, "y": x + z + 2 * u + v})
instrumented = time_runs(
    lambda: InstrumentalQuantileRegressor(formula="y ~ x + [d ~ z]").fit(frame)
)[0]

rows = [
    ("100 refits of 7 taus", ours, "a loop of rq", peer),
    ("7 taus with a lag formula", with_formula, "the same on arrays", on_arrays),
    ("instrumented fit, 10,000 rows", instrumented, "the R baseline", r_baseline()["seconds"]),
]
report(
    f"Forecasts and instruments; the backtests differ by {np.abs(mine.to_numpy() - theirs).max():.0e}",
    [{"work": w, "seconds": s, "beside": name, "times as long": s / p} for w, s, name, p in rows],
)
