"""Least squares on each leading block of rows."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from siqr_cvx.data.arrays import as_matrix, as_vector
from siqr_cvx.data.frames import row_labels
from siqr_cvx.data.labels import in_row_order
from siqr_cvx.support.coefficients import default_names
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Table

COLLINEAR = 1e-10  # a column with less of its length outside the earlier ones is made of them


def recursive_least_squares(X: Table, y: ArrayLike, fit_intercept: bool = True) -> pd.DataFrame:
    """Return the least-squares coefficients of the first row, the first two rows, and so on.

    Parameters
    ----------
    X : array or data frame of shape (n_rows, n_columns)
        The covariates, without a column of ones, in the order in which rows should enter.
    y : array of shape (n_rows,)
        The response.
    fit_intercept : bool
        False forces the fit through the origin.

    Returns
    -------
    DataFrame
        Row k is the fit to rows 0 to k. It is NaN while those rows do not determine the fit.

    Examples
    --------
    >>> recursive_least_squares([[0.0], [1.0], [2.0]], [1.0, 3.0, 2.0]).iloc[1:].round(9).values
    array([[1. , 2. ],
           [1.5, 0.5]])
    """
    matrix, names = as_matrix(X)
    response = as_vector("y", in_row_order("y", y, row_labels(X)), matrix.shape[0])
    names = ["Intercept"] * bool(fit_intercept) + list(names or default_names(matrix.shape[1]))
    rows = np.column_stack([dense(matrix), response])
    origin = rows[0].copy()  # measuring from it keeps the digits of columns with a large offset
    if fit_intercept:
        rows = np.column_stack([np.ones(len(rows)), rows - origin])

    coefs, triangle = np.full((len(rows), len(names)), np.nan), np.zeros((len(names) + 1,) * 2)
    for k, row in enumerate(rows):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, row]), mode="r"))
        left, right = triangle[:-1, :-1], triangle[:-1, -1]
        if (np.abs(left.diagonal()) > COLLINEAR * np.linalg.norm(left, axis=0)).all():
            coefs[k] = solve_triangular(left, right, check_finite=False)
    if np.isnan(coefs[-1]).any():
        raise ValueError(
            f"The {len(rows)} rows do not determine {len(names)} coefficients: the columns are "
            "collinear, or too many. Drop one."
        )
    if fit_intercept:
        coefs[:, 0] += origin[-1] - coefs[:, 1:] @ origin[:-1]
    return pd.DataFrame(coefs, row_labels(X), names)
