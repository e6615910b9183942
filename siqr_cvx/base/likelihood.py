"""The asymmetric Laplace likelihood, which the check loss maximises, and its information criteria."""

import numpy as np

from siqr_cvx.base.contract import Model
from siqr_cvx.data.dataset import Data
from siqr_cvx.support.loss import sample_size
from siqr_cvx.support.sealing import as_fitted


class LaplaceLikelihood:
    """Gives an estimator `log_likelihood_`, `aic_` and `bic_`, as in R's quantreg."""

    tau: float
    data_: Data
    model_: Model
    loss_: float
    df_: float

    @property
    def log_likelihood_(self) -> float:
        tau = as_fitted(self).tau
        if reason := self.model_.why_not_check_loss("The Laplace likelihood"):
            raise AttributeError(reason)
        scale = max(self.loss_, np.finfo(float).tiny) / (tau * (1 - tau))
        return float(-sample_size(self.data_.weights) * (1 + np.log(scale)))

    @property
    def aic_(self) -> float:
        return -2 * self.log_likelihood_ + 2 * self._n_params()

    @property
    def bic_(self) -> float:
        deviance = -2 * self.log_likelihood_
        return float(deviance + np.log(sample_size(self.data_.weights)) * self._n_params())

    def _n_params(self) -> float:
        return self.df_
