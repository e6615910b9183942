"""The summary of a variant of the single-index model, for which no formula is known to hold."""

from typing import Any, ClassVar

from siqr_cvx.inference.resampler import Resampler
from siqr_cvx.inference.schemes import SCHEMES
from siqr_cvx.inference.summarizer import Summarizer, iteration_facts


class VariantResampler(Resampler):
    """The wild scheme is left out: it redraws the residuals of one uncensored quantile."""

    schemes: ClassVar = {name: scheme for name, scheme in SCHEMES.items() if name != "wild"}


class VariantSummarizer(Summarizer):
    title = "Single-index quantile regression"
    resampler = VariantResampler
    has_free_link = True

    def facts(self) -> dict[str, Any]:
        facts, model = super().facts(), self.model
        if model.taus is not None:
            facts["taus"] = ", ".join(f"{tau:g}" for tau in model.taus_)
        if "event" in (model.data_.extras or ()):
            facts["censored rows"] = int((model.data_.extras["event"] == 0).sum())
        return facts | iteration_facts(model)
