"""The summary of a single-index fit."""

from typing import Any, ClassVar

from siqr_cvx.inference.binding import NoSandwichError
from siqr_cvx.inference.summarizer import Errors, Method, Summarizer, iteration_facts
from siqr_cvx.models.single_index.sandwich import sandwich


def by_sandwich(summarizer: Summarizer) -> Errors:
    """Return the plug-in covariance, or the reason why it would not be valid."""
    try:
        found, active = sandwich(summarizer.model)
    except NoSandwichError as reason:
        note = f"No asymptotic standard errors: {reason}. Use summary(se='bootstrap')."
        return Errors(notes=[note])
    note = f"Standard errors treat the active constraints as equalities: {'; '.join(active)}."
    return Errors("asymptotic sandwich", found.cov, [note] if active else [], sandwich=found)


class SingleIndexSummarizer(Summarizer):
    title = "Single-index quantile regression"
    formulas: ClassVar = {"asymptotic": Method(by_sandwich)}
    aliases: ClassVar = {"auto": "asymptotic"}

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"bandwidth": self.model.bandwidth_} | iteration_facts(self.model)
