# The public names. __init__.py reads this file, and imports each at its first use.

from siqr_cvx.base.backtest import Backtest as Backtest
from siqr_cvx.base.backtest import backtest as backtest
from siqr_cvx.base.shape import Shape as Shape
from siqr_cvx.base.shape import location_scale_shape as location_scale_shape
from siqr_cvx.base.shape import sample_shape as sample_shape
from siqr_cvx.inference.average import average_effects as average_effects
from siqr_cvx.inference.density import adaptive_density as adaptive_density
from siqr_cvx.inference.density import tau_bandwidth as tau_bandwidth
from siqr_cvx.inference.distribution import PredictiveDistribution as PredictiveDistribution
from siqr_cvx.inference.kernel_density import adaptive_scores as adaptive_scores
from siqr_cvx.inference.recursive import recursive_least_squares as recursive_least_squares
from siqr_cvx.inference.replicates import Bootstrap as Bootstrap
from siqr_cvx.inference.replicates import IndexBootstrap as IndexBootstrap
from siqr_cvx.inference.resampler import bootstrap as bootstrap
from siqr_cvx.inference.result import TestResult as TestResult
from siqr_cvx.inference.summary import Summary as Summary
from siqr_cvx.inference.tube import tube_critical_value as tube_critical_value
from siqr_cvx.models.censored.cox import cox_effects as cox_effects
from siqr_cvx.models.linear.comparison import compare as compare
from siqr_cvx.models.linear.comparison import equal_slopes as equal_slopes
from siqr_cvx.models.linear.lack_of_fit import lack_of_fit as lack_of_fit
from siqr_cvx.models.linear.location_shift import ProcessTest as ProcessTest
from siqr_cvx.models.linear.location_shift import khmaladze as khmaladze
from siqr_cvx.models.linear.tails import TailIndex as TailIndex
from siqr_cvx.models.linear.tails import tail_index as tail_index
from siqr_cvx.models.sliced.inference import dimension_tests as dimension_tests
