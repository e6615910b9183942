"""Data frames, formulas and column names become float arrays here, and nowhere else."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import column_or_1d, validate_data

from siqr_cvx._typing import Array, Matrix, Table
from siqr_cvx.coefficients import default_names, position
from siqr_cvx.estimators.formulas import (
    categorical_factors,
    materialize,
    used_columns,
    without_intercept,
)
from siqr_cvx.steps.inputs import as_weights
from siqr_cvx.tuning.data import Data
from siqr_cvx.wording import listing


def read_training(estimator: Any, X: Table, y: Any, sample_weight: Any, allow_sparse: bool) -> Data:
    """Check the arguments of `fit`, and note on the estimator what `predict` must be given."""
    sample_weight = named_weights(estimator, X, sample_weight)
    response, has_intercept = str(getattr(y, "name", None) or "y"), True
    if getattr(estimator, "formula", None) is not None:
        matrices = _materialize(estimator.formula, X)
        design = getattr(matrices, "rhs", matrices)
        estimator.design_spec_ = design.model_spec
        estimator.response_spec_ = matrices.lhs.model_spec if design is not matrices else None
        estimator.n_features_in_ = X.shape[1]
        if all(isinstance(name, str) for name in X.columns):
            estimator.feature_names_in_ = np.asarray(X.columns, dtype=object)
        y = read_response(estimator, X, y)
        response = response if design is matrices else str(matrices.lhs.columns[0])
        X, names, has_intercept = without_intercept(design)
    else:
        if y is None:
            raise ValueError(
                f"{type(estimator).__name__} requires y to be passed, but the target y is None. "
                "Pass y, or name the response in formula=."
            )
        names = [str(name) for name in getattr(X, "columns", [])]
        X = _validated(estimator, X, allow_sparse, reset=True)
        names = names or default_names(X.shape[1])
    y = _as_response(y, response)
    if len(y) != X.shape[0]:
        raise ValueError(
            f"X has {X.shape[0]} rows but y has {len(y)}: inconsistent numbers of samples."
        )
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"Column names must differ; these repeat: {listing(repeated)}.")
    weights = as_weights(sample_weight, len(y))
    data = Data(X, y, weights, names, response, np.arange(len(y)), len(y), has_intercept)
    data = data if weights.all() else data.reweighted(weights)
    check_finite(data.X, names)
    check_finite(data.y[:, None], [response])
    return data


def read_design(estimator: Any, X: Table, allow_sparse: bool) -> Matrix:
    """Return the design matrix of new rows, with the columns that the estimator was fitted on."""
    if hasattr(estimator, "design_spec_"):
        X = without_intercept(_materialize(estimator.design_spec_, X))[0]
    else:
        X = _validated(estimator, X, allow_sparse, reset=False)
    check_finite(X, estimator.data_.names)
    return X


def read_response(estimator: Any, X: Table, y: Any) -> Any:
    """Return the response: the formula's left side, or else `y`."""
    spec = getattr(estimator, "response_spec_", None)
    if spec is None or (y is not None and not set(spec.required_variables) <= set(X.columns)):
        if y is None:
            raise ValueError("There is no response: pass y, or write the formula as 'y ~ a + b'.")
        return y
    left = _materialize(spec, X)
    if left.shape[1] != 1 or categorical_factors(spec):
        raise ValueError(
            f"The formula's response must be one numeric column; got {listing(list(left.columns))}."
        )
    values = np.asarray(left, dtype=float)[:, 0]
    if y is not None and not np.array_equal(np.ravel(y), values, equal_nan=True):
        raise ValueError(f"y differs from the formula's response {left.columns[0]!r}; omit y.")
    return values


def named_weights(estimator: Any, X: Table, sample_weight: Any) -> Any:
    """Return the column that `sample_weight` names, or else `sample_weight` itself."""
    if not isinstance(sample_weight, str):
        return sample_weight
    if getattr(estimator, "formula", None) is None or not isinstance(X, pd.DataFrame):
        raise ValueError(
            f"sample_weight={sample_weight!r} names a column, which needs formula= and a data "
            "frame; without a formula, every column of X is a covariate. Pass the values instead."
        )
    return X.iloc[:, position(sample_weight, [str(name) for name in X.columns])]


def check_finite(X: Matrix, names: list[str]) -> None:
    """Raise an error that names each column with NaN or infinity, and counts its rows."""
    if np.isfinite(X.data if sparse.issparse(X) else X).all():
        return
    if sparse.issparse(X):
        counts = np.bincount(X.indices[~np.isfinite(X.data)], minlength=len(names))
    else:
        counts = np.count_nonzero(~np.isfinite(X), axis=0)
    _refuse_missing(dict(zip(names, counts, strict=True)))


def _refuse_missing(counts: dict[Any, int]) -> None:
    found = [f"{name!r} ({n} row{'s' * int(n > 1)})" for name, n in counts.items() if n]
    if found:
        raise ValueError(
            f"Found NaN or infinity in {', '.join(found[:12])}. Drop or fill in those rows."
        )


def _validated(estimator: Any, X: Table, allow_sparse: bool, reset: bool) -> Matrix:
    if isinstance(X, pd.DataFrame):
        for name, column in X.items():
            if column.dtype.kind not in "biufc" and not _is_numeric(column):
                raise ValueError(
                    f"Column {name!r} is not numeric ({column.dtype}). Convert it, or use formula= "
                    "to treat it as a category."
                )
    X = validate_data(
        estimator,
        X,
        reset=reset,
        dtype=np.float64,
        accept_sparse="csr" if allow_sparse else False,
        ensure_all_finite=False,
    )
    return sparse.csr_array(X) if sparse.issparse(X) else X


def _is_numeric(column: pd.Series) -> bool:
    try:
        return column.dtype.kind == "O" and column.astype(float) is not None
    except (TypeError, ValueError):
        return False


def _as_response(y: Any, name: str) -> Array:
    y = column_or_1d(y, warn=True)
    try:
        return np.ascontiguousarray(y, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The response {name!r} must be numeric: {error}") from None


def _materialize(formula: Any, frame: Table) -> Any:
    matrices = materialize(formula, frame)
    # A missing category would otherwise pass as the reference level.
    _refuse_missing({name: frame[name].isna().sum() for name in used_columns(matrices, frame)})
    return matrices
