"""What it costs to judge and to diagnose thirty iterations on the Boston data, in plain fits."""

import time
from dataclasses import replace

import numpy as np

from siqr_cvx import SingleIndexQuantileRegressor, datasets, steps, verify

FORMULA, H = "medv ~ rm + log(tax) + ptratio + log(lstat)", 0.2858


def seconds(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def iterates(model, bandwidth=H, spoil=lambda lines: lines):
    X, history = model.data_.X, [model.model_.start]
    local, pooled = steps.LocalLinearStep(model.data_.y, 0.5, bandwidth), steps.PooledStep(X)
    for _ in range(30):
        coef = pooled.solve(spoil(local.solve(X @ history[-1])), history[-1])
        history.append(coef / np.linalg.norm(coef))
    return history


if __name__ == "__main__":
    boston = datasets.load_boston()
    model = SingleIndexQuantileRegressor(formula=FORMULA, init="linear", bandwidth=H).fit(boston)
    plain = np.median([seconds(model.fit, boston)[0] for _ in range(3)])
    print(f"a plain fit: {plain:.2f} s")
    wider = iterates(model, 0.41)
    shifted = iterates(model, spoil=lambda lines: replace(lines, values=np.roll(lines.values, 1)))
    for name, history, hints in [
        ("correct", iterates(model), True),
        ("another bandwidth, without hints", wider, False),
        ("another bandwidth", wider, True),
        ("a bug that no convention explains", shifted, True),
    ]:
        cost, report = seconds(verify, model, boston, history=history, hints=hints)
        print(f"{name}: {cost / plain:.0f} fits", report.first_wrong, report.hints, flush=True)
