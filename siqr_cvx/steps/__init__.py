"""The estimation steps: convex problems, built once with parameters and re-solved."""

from siqr_cvx.base.alternation import Run, State, alternate
from siqr_cvx.models.additive.step import AdditiveStep
from siqr_cvx.models.censored.problems import CensoredStep
from siqr_cvx.models.joint.problems import JointStep
from siqr_cvx.models.linear.problems import Regression, RegressionStep
from siqr_cvx.models.nonlinear.problems import TrustRegionStep
from siqr_cvx.models.single_index.own import IndexModel
from siqr_cvx.models.single_index.problems import PooledStep
from siqr_cvx.models.single_index.start import choose_start
from siqr_cvx.models.sliced.problems import SlicedInverseStep
from siqr_cvx.models.sliced.shrinkage import ShrinkageStep
from siqr_cvx.problem.any_loss import LossStep
from siqr_cvx.problem.minimize import CheckLossStep
from siqr_cvx.problem.normalization import Normalization
from siqr_cvx.problem.readable import with_terms
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.sphere import SphereStep
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing.bandwidth import choose_smoothing
from siqr_cvx.smoothing.local import Lines, LocalLinearStep
from siqr_cvx.smoothing.settings import Smoothing
from siqr_cvx.smoothing.slices import Slices, slice_data

__all__ = [
    "AdditiveStep",
    "CensoredStep",
    "CheckLossStep",
    "IndexModel",
    "JointStep",
    "Lines",
    "LocalLinearStep",
    "LossStep",
    "Normalization",
    "PooledStep",
    "Regression",
    "RegressionStep",
    "Regularizer",
    "Run",
    "ShrinkageStep",
    "SlicedInverseStep",
    "Slices",
    "Smoothing",
    "SphereStep",
    "State",
    "Strength",
    "TrustRegionStep",
    "alternate",
    "choose_smoothing",
    "choose_start",
    "slice_data",
    "with_terms",
]
