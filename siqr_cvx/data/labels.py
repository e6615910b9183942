"""Values that come one per row are matched to the rows of X by label, where both have labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.data.frames import as_pandas, plain_column, row_labels
from siqr_cvx.support.types import Array
from siqr_cvx.support.warning import warn
from siqr_cvx.support.wording import listing


def in_row_order(name: str, values: Any, labels: pd.Index | None) -> Any:
    """Return `values` in the order of the rows' `labels`; without labels, in the order given."""
    own = row_labels(values)
    if own is None or labels is None or len(own) != len(labels) or own.equals(labels):
        return values
    # 0, 1, 2, ... is what a table has when nobody gave it labels, or when they were reset.
    is_default = any(index.equals(pd.RangeIndex(len(own))) for index in (own, labels))
    by_position = f"To match by position, pass {name}.to_numpy()."
    if set(own) != set(labels):
        if not is_default:
            message = f"{name} has other row labels than X, so its rows are taken by position."
            warn(f"{message} Pass {name}.to_numpy() to confirm that.")
        return values
    if not own.is_unique:
        raise ValueError(
            f"{name} has the row labels of X in another order, and some repeat, so the rows "
            f"cannot be matched. {by_position}"
        )
    if is_default:
        message = f"{name} has the row labels of X in another order, and is matched by label."
        warn(f"{message} {by_position}")
    return values.iloc[own.get_indexer(labels)]


def for_fitted_rows(name: str, values: Any, data: Any) -> Array:
    """Return the entries for the rows of `data`, from one entry per row that `fit` was given.

    If rows were dropped, one entry per remaining row will do too.
    """
    rows, labels, count = data.rows, data.labels, data.n_given
    if data.n_dropped and np.shape(values)[:1] == (len(rows),) == (count - data.n_dropped,):
        kept = np.sort(rows)
        rows, count = np.searchsorted(kept, rows), len(kept)
        labels = None if labels is None else labels[kept]
    values = as_pandas(in_row_order(name, values, labels))
    if np.shape(values)[:1] != (count,):
        raise ValueError(f"{name} needs one label per row, {count}; got {np.shape(values)}.")
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = plain_column(pd.Series(values))  # NumPy would round long ids beside a gap
    return np.asarray(values, object if isinstance(values, list | tuple) else None)[rows]


def in_tau_order(values: Any, taus: Array) -> Any:
    """Return a Series, a dict or the rows of a frame in the order of `taus`, if those label them."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if isinstance(values, pd.Series | pd.DataFrame) and values.index.dtype.kind == "f":
        labels, wanted = values.index.to_numpy(float).round(9), np.round(taus, 9)
        if sorted(labels) != sorted(wanted):
            raise ValueError(
                f"Values by tau need the labels {listing(wanted.tolist())}; got "
                f"{listing(labels.tolist())}. To match by position, pass a list."
            )
        return values.iloc[pd.Index(labels).get_indexer(wanted)]
    return values


def in_column_order(X: Any, names: list[str]) -> Any:
    """Return the columns of a frame that `names` lists, in that order, if it has them all."""
    if not isinstance(X, pd.DataFrame):
        return X
    own = pd.Index([str(name) for name in X.columns])
    if list(own) == names or not own.is_unique or not set(names) <= set(own):
        return X
    return X.iloc[:, own.get_indexer(names)]
