"""Single-index quantile regression and its relatives, as exact convex problems in cvxpy."""

from siqr_cvx._lazy import exports

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = exports(
    __name__,
    {
        "discrete": ["dither"],
        "estimators.additive": ["AdditiveQuantileRegressor"],
        "estimators.censored": ["CensoredQuantileRegressor"],
        "estimators.composite": ["CompositeQuantileRegressor"],
        "estimators.linear": ["LinearQuantileRegressor"],
        "estimators.local_linear": ["LocalLinearQuantileRegressor"],
        "estimators.multi_quantile": ["MultiQuantile"],
        "estimators.noncrossing": ["NonCrossingQuantileRegressor"],
        "estimators.nonlinear": ["NonlinearQuantileRegressor"],
        "estimators.process": ["QuantileProcess", "quantile_process"],
        "estimators.single_index": ["SingleIndexQuantileRegressor"],
        "estimators.sliced": ["SlicedInverseQuantileRegressor"],
        "estimators.transformed": ["TransformedQuantileRegressor"],
        "tables": ["read_table"],
        "tuning.link": ["Link"],
        "verification": ["verify"],
    },
    modules=(
        "constraints",
        "datasets",
        "exceptions",
        "families",
        "inference",
        "penalties",
        "plotting",
        "steps",
        "tables",
        "verification",
    ),
)
