"""The one rule for what a summary says about weights: it speaks whenever any weight is not 1."""

from collections.abc import Mapping
from typing import Any

from siqr_cvx.data.dataset import Data
from siqr_cvx.support.loss import sample_size


def weight_notes(
    data: Data, options: Mapping[str, Any] | None, is_linear: bool = False
) -> list[str]:
    """Return how the weights were taken in the fit, and in intervals with these `options`.

    `options` is None for a summary without intervals.
    """
    if (data.weights == 1).all():
        return []
    size = sample_size(data.weights)
    fit = (
        f"The weights count like repeated rows: in the fit, and in most of what is "
        f"chosen from the data, {len(data.y):,} rows stand for {size:,.0f} observations."
    )
    if round(size) > len(data.y):
        fit += " If each row is one observation, divide the weights by their mean."
    return [fit] if options is None else [fit, _in_intervals(data, options, is_linear)]


def _in_intervals(data: Data, options: Mapping[str, Any], is_linear: bool) -> str:
    if options.get("clusters") is not None:
        return "The intervals rest on whole clusters, so only the ratios of the weights matter."
    if "lags" in options or options.get("scheme") == "block":
        return "The intervals rest on runs of rows, so only the ratios of the weights matter."
    if is_linear and options.get("weight_type") != "frequency":
        return (
            "The intervals take the weights as precisions, so each row is one observation. "
            "If they count repeated rows, pass weight_type='frequency'."
        )
    if options.get("scheme") == "wild" and not is_linear:
        return "The intervals keep each row's weight, and take the row as one observation."
    return (
        f"The intervals take the weights as counts of {sample_size(data.weights):g} observations. "
        "If each row is one observation, as with survey weights, pass se='bootstrap' and "
        f"clusters=range({data.n_given})."
    )
