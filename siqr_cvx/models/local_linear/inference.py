"""The summary of a local linear fit, which has no coefficients."""

from dataclasses import replace
from typing import Any, ClassVar

from siqr_cvx.inference.summarizer import BY_BOOTSTRAP, Errors, Method, Summarizer


def _nothing(summarizer: Summarizer) -> Errors:
    note = "There are no coefficients to give errors for. Use plot(band='pointwise')."
    return Errors(notes=[note])


class LocalLinearSummarizer(Summarizer):
    title = "Local linear quantile regression"
    formulas: ClassVar = {
        "asymptotic": Method(_nothing),
        "bootstrap": replace(BY_BOOTSTRAP, run=_nothing),
    }
    aliases: ClassVar = {"auto": None}

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"bandwidth": self.model.bandwidth_}
