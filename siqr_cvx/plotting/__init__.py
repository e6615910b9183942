"""Plots of fitted models. Each takes axes, or makes new ones, and returns them."""

from siqr_cvx._lazy import exports

__getattr__, __dir__, __all__ = exports(
    __name__,
    {
        "additive": ["plot_components"],
        "censored": ["plot_censored", "plot_censored_coefficients"],
        "coefficients": ["plot_coefficients"],
        "diagnostics": ["plot_convergence", "plot_residuals"],
        "joint": ["plot_joint"],
        "linear": ["plot_linear", "plot_process"],
        "link": ["plot_link"],
        "nonlinear": ["plot_nonlinear"],
        "path": ["plot_path"],
        "quantiles": ["plot_quantiles"],
        "shape": ["plot_shape"],
        "sliced": ["plot_directions"],
        "transformed": ["plot_transformed"],
    },
)
