"""Summaries, standard errors, resampling and tests."""

from siqr_cvx._lazy import exports

__getattr__, __dir__, __all__ = exports(
    __name__,
    {
        "comparison": ["compare", "equal_slopes"],
        "cusum": ["lack_of_fit"],
        "density": ["adaptive_density", "tau_bandwidth"],
        "index_bootstrap": ["IndexBootstrap", "bootstrap"],
        "location_shift": ["khmaladze"],
        "result": ["TestResult"],
        "shape": ["Shape", "location_scale_shape", "sample_shape"],
        "sliced": ["dimension_tests"],
        "summary": ["Summary"],
    },
)
