"""Errors of a fit with random effects: they are clustered by unit, unless other clusters are named."""

from collections.abc import Mapping
from typing import Any

from siqr_cvx.inference.summarizer import Errors
from siqr_cvx.models.additive_index.inference import (
    AdditiveIndexResampler,
    AdditiveIndexSummarizer,
)

SHARED = (
    "The quantile is that of a new row of a known unit, so it allows for the error in the unit's "
    "effects. The loss does too."
)


def by_unit(estimator: Any, se: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return `se` and its options, with the units as the clusters if there are random effects."""
    mixed = estimator.model_.plan.mixed
    if mixed is None or se not in ("auto", "asymptotic", "cluster", "bootstrap", "split", "hac"):
        return se, dict(options)
    if se == "hac" or options.get("scheme") not in (None, "cluster"):
        given = "se='hac'" if se == "hac" else f"scheme={options['scheme']!r}"
        raise ValueError(
            f"With {mixed.terms[0].name}, errors are clustered by unit, which allows for any "
            f"dependence within one; got {given}. Leave that out."
        )
    clusters = options.get("clusters")
    clusters = estimator.data_.names[mixed.unit] if clusters is None else clusters
    return "cluster" if se in ("auto", "asymptotic") else se, {**options, "clusters": clusters}


class ClusteredResampler(AdditiveIndexResampler):
    """Resamples whole units, if there are random effects."""

    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        super().__init__(model, by_unit(model, "bootstrap", options)[1])


class ClusteredSummarizer(AdditiveIndexSummarizer):
    """Also reports the spread of any random effects, and clusters by their units."""

    resampler = ClusteredResampler

    def errors(self, se: str | None) -> Errors:
        se, self.options = by_unit(self.model, se, self.options)
        return super().errors(se)

    def facts(self) -> dict[str, Any]:
        random = self.model.state_.surface.random
        text = "standard deviation {:.4g} among {:,} units"
        return super().facts() | {e.name: text.format(e.sd, len(e.values)) for e in random}

    def notes(self) -> list[str]:
        return super().notes() + [SHARED] * bool(self.model.state_.surface.random)
