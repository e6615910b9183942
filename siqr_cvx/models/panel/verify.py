"""The problem of a fit with fixed effects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.models.panel.model import PanelModel
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.matrices import scale_rows
from siqr_cvx.verification.answer import Answer
from siqr_cvx.verification.statement import Block, Statement, concave_step, strength_at

BEST_EFFECTS = "The intercept and the fixed effects are the best ones for the given slopes."


def state_panel(fitted: Any, answer: Answer) -> Statement:
    """State the problem of ``y ~ x | unit``. Only the slopes are judged."""
    model: PanelModel = fitted.model_.bind(fitted.data_)
    data, rows = model.data, model.rows
    coef = answer.line(data.names, True)[0]
    rest = replace(data, X=data.X[:, :0], y=data.y - data.X @ coef, names=[])
    given = replace(model, data=rest, penalty=None, constraints=None).solve(Strength())
    strength, shares = strength_at(fitted, coef), rows.weights / len(data.y)
    return Statement(
        "Linear quantile regression with fixed effects",
        lambda: [Block(scale_rows(rows.design, shares), shares * rows.target, rows.tau)],
        model.regularizer(),
        strength,
        location_scale(data.y)[1],
        model.encode(replace(given, coef=coef)),
        model.encode(model.solve(strength)),
        lambda x: pd.Series(np.array(model.decode(x, strength).coef), data.names),
        [BEST_EFFECTS],
        concave_step(fitted),
    )
