"""Plots of fitted models. Each takes axes, or makes new ones, and returns them."""

from siqr_cvx.support.exports import attach

# The names are in __init__.pyi. Some belong to model families, which import this package.
__getattr__, __dir__, __all__ = attach(__name__, __file__)
