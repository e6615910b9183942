"""The marginal effects that every estimator has."""

import pandas as pd

from siqr_cvx.data.new_rows import nan_where_incomplete
from siqr_cvx.inference.effects import marginal_effects
from siqr_cvx.support.sealing import as_fitted
from siqr_cvx.support.types import Array, Table


class MarginalEffects:
    """Gives an estimator `marginal_effects`, from its `predict_design` alone."""

    @nan_where_incomplete
    def marginal_effects(self, X: Table, categories: bool = True) -> pd.DataFrame | Array:
        """Return the derivative of the fitted quantile in each variable, at each row.

        Parameters
        ----------
        X : array or data frame
            Rows with the columns that `fit` had.
        categories : bool
            Whether a formula's categories get columns too, such as ``g[T.b]``: the quantile with
            the row set to that level, less the quantile with it set to the first.

        Returns
        -------
        DataFrame, or array if X is one
            Rows by variables. Those of a formula are its own, so that ``x + log(x) + x:z`` has one
            effect for x and one for z. A fit of several quantiles has them under each tau.
        """
        return marginal_effects(as_fitted(self), X, categories)
