"""The choices of ``--model``. Nothing is imported, so that ``--help`` answers at once."""

ESTIMATORS = {
    "single-index": "SingleIndexQuantileRegressor",
    "sliced": "SlicedInverseQuantileRegressor",
    "linear": "LinearQuantileRegressor",
    "additive-index": "AdditiveIndexQuantileRegressor",
    "additive": "AdditiveQuantileRegressor",
    "local-linear": "LocalLinearQuantileRegressor",
    "transformed": "TransformedQuantileRegressor",
    "nonlinear": "NonlinearQuantileRegressor",
    "censored": "CensoredQuantileRegressor",
    "composite": "CompositeQuantileRegressor",
    "non-crossing": "NonCrossingQuantileRegressor",
    "instrumental": "InstrumentalQuantileRegressor",
    "unconditional": "UnconditionalQuantileRegressor",
}
BASIC = ("single-index", "sliced", "linear")  # these can be verified, and reported per deviation
JOINT = ("composite", "non-crossing")  # one fit serves all taus
OPTIONAL_INTERCEPT = ("linear", "non-crossing")
