"""The problem of local lines: one weighted regression per point, judged together."""

import numpy as np
import pandas as pd

from siqr_cvx.problem.lowering import Terms
from siqr_cvx.problem.pair_loss import KernelWeights
from siqr_cvx.problem.step import Step
from siqr_cvx.smoothing import equations
from siqr_cvx.solvers.windows import Windows
from siqr_cvx.support.types import Array
from siqr_cvx.verification.statement import Statement


def state_lines(
    windows: Windows, y: Array, tau: float, given: tuple[Array, Array], exact: tuple[Array, Array]
) -> Statement:
    """State the mean of the windows' weighted mean check losses. Lines are (values, slopes)."""
    labels = [f"{kind} at {at:.6g}" for kind in ("value", "slope") for at in windows.centres]
    data = equations.local_data(KernelWeights(windows), y, tau)
    lowered = Step(equations.local_problem, Terms()).lowered(**data)
    theirs, ours = ({"intercept": values, "coef": slopes} for values, slopes in (given, exact))

    def label(found: dict[str, Array]) -> pd.Series:
        return pd.Series(np.append(found["intercept"], found["coef"]), labels)

    return Statement.of("Local linear quantile regression", lowered, theirs, label, exact=ours)
