"""The summary of a sliced fit, and tests of its number of directions."""

from collections.abc import Callable
from typing import Any, ClassVar

import pandas as pd

from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.data.dataset import Data
from siqr_cvx.inference.resampler import Resampler
from siqr_cvx.inference.summarizer import Errors, Method, Summarizer, iteration_facts
from siqr_cvx.inference.summary import Summary, format_value
from siqr_cvx.smoothing.inverse_regression import rank_tests
from siqr_cvx.smoothing.slices import slice_data
from siqr_cvx.support.sealing import as_fitted
from siqr_cvx.support.types import Array, Estimator

TAU_NOTE = "tau is a quantile of y in the link only. The directions' loss acts on slice means."
NO_FORMULA = (
    "No asymptotic standard errors: no formula holds for the sliced estimator. "
    "Use summary(se='bootstrap')."
)


class SlicedResampler(Resampler):
    @staticmethod
    def statistic_of_refit(
        statistic: Callable[[Model, Fit], Array], problem: Any, data: Data, fit: Fit
    ) -> Array:
        """A refit of several directions comes without the link that predictions need."""
        return statistic(problem, fit if fit.link else problem.bind(data).with_link(fit))


class SlicedSummarizer(Summarizer):
    """`coef` and its errors are for the first direction. Any others follow as further columns."""

    title = "Sliced inverse quantile regression"
    formulas: ClassVar = {"asymptotic": Method(lambda summarizer: Errors(notes=[NO_FORMULA]))}
    aliases: ClassVar = {"auto": "asymptotic"}
    resampler = SlicedResampler

    def summary(self, se: str | None) -> Summary:
        summary = super().summary(se)
        for k in range(1, self.model.n_directions_):
            summary.table[f"direction {k + 1}"] = self.model.directions_[:, k]
        summary.notes.append(TAU_NOTE)
        return summary

    def facts(self) -> dict[str, Any]:
        model = self.model
        facts = super().facts() | {"slices": model.n_slices_, "directions": model.n_directions_}
        shown = model.eigenvalues_[: model.n_directions_ + 2]
        facts["eigenvalues"] = ", ".join(format_value(round(value, 4)) for value in shown)
        if model.bandwidth_ is not None:
            facts["bandwidth"] = model.bandwidth_
        return facts | iteration_facts(model)


def dimension_tests(model: Estimator) -> pd.DataFrame:
    """Test, for each d, that d directions are enough (Li, 1991).

    The statistic is n times the sum of the eigenvalues beyond the d-th. For normal columns it is
    chi-square with ``(columns - d) * (slices - 1 - d)`` degrees of freedom.

    Parameters
    ----------
    model
        A fitted `SlicedInverseQuantileRegressor`.

    Returns
    -------
    DataFrame
        `statistic`, `df` and `p_value`, by number of directions.

    Examples
    --------
    >>> from siqr_cvx import SlicedInverseQuantileRegressor, datasets
    >>> model = SlicedInverseQuantileRegressor(formula="log_no2 ~ .").fit(datasets.load_no2())
    >>> dimension_tests(model).df.tolist()
    [45, 32, 21, 12, 5]
    """
    model = as_fitted(model)
    if not hasattr(model, "eigenvalues_"):
        raise ValueError(
            f"dimension_tests needs a SlicedInverseQuantileRegressor; got {type(model).__name__}."
        )
    data = model.data_.merged()
    slices = slice_data(data.X, data.y, model.n_slices_, data.weights)
    columns = zip(
        ("statistic", "df", "p_value"), rank_tests(slices, model.eigenvalues_), strict=True
    )
    return pd.DataFrame(dict(columns)).rename_axis("directions")
