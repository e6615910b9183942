"""X as it is given, with or without a formula: its gaps, and then its design matrix."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import validate_data

from siqr_cvx.data.clock import Clock
from siqr_cvx.data.frames import as_floats, as_pandas, numeric_frame, plain_column, with_nan
from siqr_cvx.data.missing import Gaps
from siqr_cvx.data.series import add_series, source_of
from siqr_cvx.support.types import Matrix, Table
from siqr_cvx.support.wording import listing, suggest


def as_matrix(estimator: Any, X: Any, allow_sparse: bool, reset: bool) -> Matrix:
    """Return X as floats, with NaN in its gaps; note or check its columns as scikit-learn does."""
    if isinstance(X, pd.DataFrame):
        X = numeric_frame(X)
    elif sparse.issparse(X):  # repeated entries would be added up in the narrow type
        X = X.astype(float) if X.dtype.kind in "biu" else X
    elif isinstance(X, np.ndarray | list | tuple):
        X = with_nan(X)
    is_ready = type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size > 0
    if is_ready and reset:  # all that scikit-learn would do, which takes it a tenth of a small fit
        estimator.n_features_in_ = X.shape[1]
        vars(estimator).pop("feature_names_in_", None)
        return X
    X = validate_data(
        estimator,
        X,
        reset=reset,
        skip_check_array=is_ready,
        dtype=np.float64,
        accept_sparse="csr" if allow_sparse else False,
        ensure_all_finite=False,
    )
    return sparse.csr_array(X) if sparse.issparse(X) else X


def as_frame(X: Table) -> pd.DataFrame:
    """Return the table that a formula reads, with its rows numbered and its names as text.

    The named levels of the index follow the columns.
    """
    frame = as_pandas(X)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            "With formula=, X must be a pandas DataFrame, or a table of polars or pyarrow; "
            f"got {type(X).__name__}."
        )
    if not len(frame):
        raise ValueError("X has no rows.")
    labels, frame = frame.index, frame.copy(deep=False)
    frame.index, frame.columns = pd.RangeIndex(len(frame)), [str(name) for name in frame.columns]
    for level, name in enumerate(labels.names):
        if name is not None and str(name) not in frame.columns:
            frame[str(name)] = labels.get_level_values(level)
    return frame


def used_part(
    frame: pd.DataFrame,
    terms: Iterable[Any],
    functions: Mapping[str, Any],
    is_fitted: bool,
    labels: pd.Index | None = None,
    clock: Clock | None = None,
) -> tuple[pd.DataFrame, Gaps]:
    """Return the columns that the terms read, and their gaps. `labels` and `clock` tell the time."""
    from siqr_cvx.data.syntax import columns_of

    given, needed = list(frame.columns), columns_of(terms, set(frame.columns), functions)
    frame, gaps = add_series(frame, needed, labels, clock)
    names, columns = Counter(frame.columns), {}
    for name, must_be_complete in needed.items():
        if name not in names and (name := source_of(name)[0]) not in names:
            raise ValueError(_unknown(name, given, is_fitted))
        if names[name] > 1:
            raise ValueError(f"Column names must differ; these repeat: {name!r}.")
        columns[name] = plain_column(frame[name])
        if must_be_complete:
            gaps.add(name, columns[name])
    return pd.DataFrame(columns, frame.index), gaps


def _unknown(name: str, names: list[str], is_fitted: bool) -> str:
    if is_fitted:
        return f"X lacks the column {name!r}, which the formula uses; it has {listing(names)}."
    hint = suggest(name, names)
    if any(not column.isidentifier() and column.startswith(name) for column in names):
        hint += " Put `backticks` around a name that has a dot or a space."
    elif spelling := {"pi": "np.pi", "TRUE": "True", "FALSE": "False"}.get(name):
        hint = f"Write {spelling}."
    return f"The formula uses an unknown column {name!r}. {hint}"


def columns_with_roles(frame: pd.DataFrame, roles: Mapping[str, Any]) -> list[str]:
    """Return the columns that also came as y, as weights or in another role, by name or by value."""
    found = []
    for role, values in roles.items():
        name = values if isinstance(values, str) else getattr(values, "name", None)
        if isinstance(values, str) or (name is not None and role != "sample_weight"):
            found.append(str(name))
        elif values is not None and np.size(values) == len(frame):
            found += [n for n, column in frame.items() if _is_same(column, values, n == name)]
    return found


def _is_same(column: pd.Series, values: Any, may_be_scaled: bool) -> bool:
    """Return whether values are a column's. Weights such as ``1 / frame.x`` leave x a covariate."""
    try:
        own, given = as_floats(column), np.ravel(as_floats(values))
    except (TypeError, ValueError):
        return False
    if may_be_scaled:
        own, given = own * np.nansum(given), given * np.nansum(own)
    return np.allclose(own, given, rtol=1e-12, atol=0, equal_nan=True)
