"""The module paths of earlier releases, so that their imports and their pickles keep working."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

PACKAGE = "siqr_cvx."

# Each old module, and the modules that now hold its names.
MOVED = {
    "_typing": "support.types",
    "checks": "support.checks",
    "coefficients": "support.coefficients",
    "constraint_text": "support.constraint_text",
    "convex.interfaces": "problem.cvxpy_api",
    "convex.check_loss": "problem.minimize",
    "discrete": "data.discrete",
    "estimators.additive": "models.additive.estimator",
    "estimators.base": "base.estimator",
    "estimators.censored": "models.censored.estimator",
    "estimators.composite": "models.joint.composite",
    "estimators.effects": "inference.effects",
    "estimators.formulas": "data.formulas",
    "estimators.inputs": "data.training data.new_rows",
    "estimators.joint": "models.joint.estimator",
    "estimators.linear": "models.linear.estimator",
    "estimators.local_linear": "models.local_linear.estimator",
    "estimators.noncrossing": "models.joint.noncrossing",
    "estimators.nonlinear": "models.nonlinear.estimator",
    "estimators.process": "models.linear.process",
    "estimators.sealing": "base.transaction",
    "estimators.shape": "base.shape",
    "estimators.single_index": "models.single_index.estimator",
    "estimators.sliced": "models.sliced.estimator",
    "estimators.transformed": "models.transformed.estimator",
    "families": "transformations",
    "inference.additive": "models.additive.inference",
    "inference.censored": "models.censored.inference",
    "inference.comparison": "models.linear.comparison",
    "inference.cusum": "models.linear.lack_of_fit",
    "inference.index": "models.single_index.inference models.local_linear.inference",
    "inference.index_bootstrap": "inference.resampler inference.replicates",
    "inference.joint": "models.joint.inference",
    "inference.linear": "models.linear.inference",
    "inference.linear_bootstrap": "models.linear.bootstrap",
    "inference.linear_covariance": "models.linear.covariance",
    "inference.linear_fit": "models.linear.fitted",
    "inference.location_shift": "models.linear.location_shift",
    "inference.nonlinear": "models.nonlinear.inference",
    "inference.ranks": "models.linear.ranks",
    "inference.refits": "inference.summarizer",
    "inference.resampling": "inference.draws inference.dependence",
    "inference.sandwich": "models.single_index.sandwich",
    "inference.shape": "base.shape",
    "inference.sliced": "models.sliced.inference",
    "inference.transformed": "models.transformed.inference",
    "inference.transformed_covariance": "models.transformed.covariance",
    "loss": "support.loss",
    "parallel": "support.parallel",
    "plotting.additive": "models.additive.plot",
    "plotting.censored": "models.censored.plot",
    "plotting.joint": "models.joint.plot",
    "plotting.linear": "models.linear.plot",
    "plotting.nonlinear": "models.nonlinear.plot",
    "plotting.sliced": "models.sliced.plot",
    "plotting.transformed": "models.transformed.plot",
    "presolve": "",
    "presolve.active_set": "solvers.active_set",
    "presolve.compiled": "solvers.compiled",
    "presolve.conic": "solvers.conic",
    "presolve.guide": "solvers.approximate",
    "presolve.interior": "solvers.interior",
    "presolve.knots": "solvers.knots",
    "presolve.local": "solvers.local",
    "presolve.pairs": "solvers.pairs",
    "presolve.parametric": "solvers.parametric",
    "presolve.pivot": "solvers.pivot",
    "presolve.polish": "solvers.polish",
    "presolve.rows": "solvers.rows support.matrices",
    "presolve.scan": "solvers.scan",
    "presolve.simplex": "solvers.simplex",
    "presolve.stacked": "solvers.stacked",
    "presolve.sweep": "solvers.sweep",
    "presolve.threads": "solvers.threads",
    "presolve.warm": "solvers.warm",
    "presolve.windows": "solvers.windows",
    "statistics.bootstrap": "inference.resampler inference.schemes inference.recorder",
    "statistics.cusum": "inference.cusum_process",
    "statistics.resampling": "inference.draws",
    "statistics.sandwich": "inference.covariance",
    "steps.additive": "models.additive.step models.additive.mixed",
    "steps.anchors": "smoothing.anchors",
    "steps.censored": "models.censored.problems",
    "steps.check_loss": "problem.minimize",
    "steps.dual": "models.linear.dual",
    "steps.inputs": "data.arrays",
    "steps.isolated": "data.isolated",
    "steps.joint": "models.joint.problems",
    "steps.local": "smoothing.local",
    "steps.loss": "problem.loss",
    "steps.pooled": "models.single_index.problems",
    "steps.process": "models.linear.pivots",
    "steps.reduced": "problem.reduced",
    "steps.regression": "models.linear.problems",
    "steps.regularizer": "problem.regularizer",
    "steps.repeated": "models.linear.repeated",
    "steps.scaling": "data.scaling",
    "steps.shape": "smoothing.shape",
    "steps.shrinkage": "models.sliced.shrinkage",
    "steps.sliced": "models.sliced.problems",
    "steps.slices": "smoothing.slices",
    "steps.solver": "problem.solver",
    "steps.sphere": "problem.sphere",
    "steps.spline": "smoothing.spline",
    "steps.standard_form": "problem.standard_form",
    "steps.stating": "problem.stating",
    "steps.trust_region": "models.nonlinear.problems",
    "tuning": "",
    "tuning.additive": "models.additive.algorithm",
    "tuning.alpha": "base.alpha",
    "tuning.axes": "models.nonlinear.axes",
    "tuning.bandwidth": "smoothing.bandwidth",
    "tuning.censored": "models.censored.model",
    "tuning.censored_methods": "models.censored.algorithm",
    "tuning.curve": "models.nonlinear.curve",
    "tuning.cusum": "inference.cusum_process",
    "tuning.data": "data.dataset",
    "tuning.gradients": "models.single_index.gradients",
    "tuning.joint": "models.joint.algorithm",
    "tuning.kernel_density": "inference.kernel_density",
    "tuning.linear": "models.linear.algorithm",
    "tuning.link": "smoothing.link",
    "tuning.model": "base.contract",
    "tuning.nonlinear": "models.nonlinear.algorithm",
    "tuning.plugin": "smoothing.plugin",
    "tuning.refine": "models.single_index.refine",
    "tuning.single_index": "models.single_index.algorithm",
    "tuning.sliced": "models.sliced.model",
    "tuning.sliced_search": "models.sliced.algorithm",
    "tuning.slices": "smoothing.inverse_regression",
    "tuning.smoothing": "smoothing.settings",
    "tuning.standard": "models.linear.standard",
    "tuning.start": "models.single_index.start",
    "tuning.surface": "models.sliced.surface",
    "tuning.transformation": "models.transformed.transformation",
    "tuning.transformed": "models.transformed.algorithm",
    "verification.additive": "models.additive.verify",
    "verification.auditing": "models.linear.audit",
    "verification.censored": "models.censored.verify",
    "verification.joint": "models.joint.verify",
    "verification.linear": "models.linear.verify",
    "verification.local": "verification.lines models.local_linear.verify",
    "verification.nonlinear": "models.nonlinear.verify",
    "verification.single_index": "models.single_index.verify",
    "verification.sliced": "models.sliced.verify",
    "verification.transformed": "models.transformed.verify",
    "wording": "support.wording",
}
# Old folders whose other modules have kept their names.
FOLDERS = {
    "convex": "problem",
    "drawing": "plotting",
    "engines": "solvers",
    "estimators": "base",
    "fitting": "base",
    "judging": "verification",
    "statistics": "inference",
}


def homes_of(name: str) -> list[str] | None:
    """Return the modules that hold the names of an old one; None if there was no such module."""
    folder, dot, module = name.partition(".")
    if name in MOVED:
        return MOVED[name].split()
    if folder in FOLDERS and find_spec(PACKAGE + FOLDERS[folder] + dot + module):
        return [FOLDERS[folder] + dot + module]
    return None


class _Importer:
    """Serves an old path as an empty module that looks each name up in its new homes."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(PACKAGE) or homes_of(name.removeprefix(PACKAGE)) is None:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = homes_of(module.__name__.removeprefix(PACKAGE)) or []

        def look_up(name: str) -> Any:
            for home in () if name.startswith("__") and name != "__all__" else homes:
                if hasattr(found := import_module(PACKAGE + home), name):
                    return getattr(found, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up


def install() -> None:
    """Let Python's import system find the old paths, after all real modules."""
    sys.meta_path.append(_Importer())
