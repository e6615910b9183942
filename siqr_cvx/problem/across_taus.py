"""How a step tells a penalty on the slopes of all taus from one on those of each."""

from typing import Any

import numpy as np

from siqr_cvx.penalties import AcrossTaus, Penalty, as_penalty
from siqr_cvx.problem.standardized import as_given
from siqr_cvx.support.types import Array


def spans_taus(part: Penalty) -> bool:
    """Return whether one of a penalty's `parts` takes the slopes of all taus at once."""
    return isinstance(as_given(part), AcrossTaus)


def check_order_of_taus(penalty: Any, taus: Array) -> None:
    """Refuse taus out of order where a penalty may compare each with the next."""
    parts = [as_given(part) for _, part in (as_penalty(penalty).parts() if penalty else ())]
    compares = any(isinstance(part, AcrossTaus) and part.kind != "group" for part in parts)
    if compares and np.any(np.diff(taus) < 0):
        raise ValueError(f"With AcrossTaus, taus must increase; got {taus.tolist()}. Sort them.")
