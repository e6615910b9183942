"""What the estimators that fit several quantiles in one problem share."""

from siqr_cvx.base.estimator import QuantileRegressor
from siqr_cvx.models.joint.inference import JointSummarizer


class JointRegressor(QuantileRegressor):
    """A linear fit of several quantiles at once, with its summary and its plot."""

    summarizer = JointSummarizer
    _allows_sparse = True
