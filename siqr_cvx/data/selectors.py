"""scikit-learn's selectors read `coef_` by the position of X's columns, which a formula may change."""

import inspect
from typing import Any

from siqr_cvx.data.names import label
from siqr_cvx.support.wording import listing


def is_fitted_by_selector() -> bool:
    """Return whether the running `fit` was called by `SelectFromModel`, or one of its kind.

    They give an estimator no other sign.
    """
    frame = inspect.currentframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("sklearn.feature_selection"):
        frame = frame.f_back
    return bool(frame and getattr(frame.f_locals.get("self"), "importance_getter", "") == "auto")


def sort_terms(terms: Any, columns: list[str]) -> None:
    """Put a formula's terms in the order of the columns that they are, if all are columns."""
    places = {name: place for place, name in enumerate(columns)}
    if all(label(str(term)) in places or str(term) == "1" for term in terms):
        for k, term in enumerate(sorted(terms, key=lambda term: places.get(label(str(term)), -1))):
            terms[k] = term


def require_same_columns(names: list[str], columns: list[str]) -> None:
    """Refuse a formula whose coefficients a selector would take for those of other columns."""
    if len(names) != len(columns) or any(
        own not in n for n, own in zip(names, columns, strict=True)
    ):
        raise ValueError(
            f"A feature selector needs one coefficient for each column of X, {listing(columns)}; the "
            f"formula gives {listing(names)}. Add its terms to X as columns, and leave out formula=."
        )
