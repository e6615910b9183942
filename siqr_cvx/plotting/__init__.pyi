# The public names. __init__.py reads this file, and imports each at its first use.

from siqr_cvx.models.additive.plot import plot_components as plot_components
from siqr_cvx.models.additive_index.weights import plot_weights as plot_weights
from siqr_cvx.models.censored.plot import plot_censored as plot_censored
from siqr_cvx.models.censored.plot import plot_censored_coefficients as plot_censored_coefficients
from siqr_cvx.models.joint.plot import plot_joint as plot_joint
from siqr_cvx.models.linear.plot import plot_linear as plot_linear
from siqr_cvx.models.linear.plot import plot_process as plot_process
from siqr_cvx.models.nonlinear.plot import plot_nonlinear as plot_nonlinear
from siqr_cvx.models.sliced.plot import plot_directions as plot_directions
from siqr_cvx.models.transformed.plot import plot_transformed as plot_transformed
from siqr_cvx.plotting.coefficients import plot_coefficients as plot_coefficients
from siqr_cvx.plotting.diagnostics import plot_convergence as plot_convergence
from siqr_cvx.plotting.diagnostics import plot_residuals as plot_residuals
from siqr_cvx.plotting.distribution import plot_calibration as plot_calibration
from siqr_cvx.plotting.distribution import plot_fan as plot_fan
from siqr_cvx.plotting.effect import plot_effect as plot_effect
from siqr_cvx.plotting.link import plot_link as plot_link
from siqr_cvx.plotting.path import plot_path as plot_path
from siqr_cvx.plotting.quantiles import plot_quantiles as plot_quantiles
from siqr_cvx.plotting.shape import plot_shape as plot_shape
