"""Correct panel surveys for nonignorable attrition with a refreshment sample."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymc_raking import datasets as datasets
    from pymc_raking import simulate as simulate
    from pymc_raking.checks.draws import diagnose as diagnose
    from pymc_raking.densities.families import Categorical as Categorical
    from pymc_raking.densities.families import Chain as Chain
    from pymc_raking.densities.families import Custom as Custom
    from pymc_raking.densities.families import Empirical as Empirical
    from pymc_raking.densities.families import Gaussian as Gaussian
    from pymc_raking.densities.families import GaussianMixture as GaussianMixture
    from pymc_raking.densities.families import Ordinal as Ordinal
    from pymc_raking.errors import ConvergenceError as ConvergenceError
    from pymc_raking.errors import DataError as DataError
    from pymc_raking.errors import RakingError as RakingError
    from pymc_raking.errors import RakingWarning as RakingWarning
    from pymc_raking.errors import SupportError as SupportError
    from pymc_raking.estimands.descriptive import Correlation as Correlation
    from pymc_raking.estimands.descriptive import Covariance as Covariance
    from pymc_raking.estimands.descriptive import Mean as Mean
    from pymc_raking.estimands.descriptive import Transition as Transition
    from pymc_raking.estimands.estimand import Estimand as Estimand
    from pymc_raking.estimands.likelihood import Likelihood as Likelihood
    from pymc_raking.estimands.marginal_effects import MarginalEffects as MarginalEffects
    from pymc_raking.estimands.moments import Moments as Moments
    from pymc_raking.estimands.quantile import Quantile as Quantile
    from pymc_raking.estimands.regression import FixedEffects as FixedEffects
    from pymc_raking.estimands.regression import RandomEffects as RandomEffects
    from pymc_raking.estimands.regression import Regression as Regression
    from pymc_raking.estimands.statistic import Statistic as Statistic
    from pymc_raking.estimands.staying import Staying as Staying
    from pymc_raking.files.read_write import read_table as read_table
    from pymc_raking.grid.settings import Grid as Grid
    from pymc_raking.inference.differences import differences as differences
    from pymc_raking.model import AttritionModel as AttritionModel
    from pymc_raking.panel import Panel as Panel
    from pymc_raking.plots.attrition import plot_flow as plot_flow
    from pymc_raking.plots.attrition import plot_joint as plot_joint
    from pymc_raking.plots.attrition import plot_margins as plot_margins
    from pymc_raking.plots.attrition import plot_staying as plot_staying
    from pymc_raking.plots.attrition import plot_transitions as plot_transitions
    from pymc_raking.plots.attrition import plot_weights as plot_weights
    from pymc_raking.plots.estimates import plot_compare as plot_compare
    from pymc_raking.plots.estimates import plot_coverage as plot_coverage
    from pymc_raking.plots.estimates import plot_forest as plot_forest
    from pymc_raking.plots.estimates import plot_sensitivity as plot_sensitivity
    from pymc_raking.plots.precision import plot_precision as plot_precision
    from pymc_raking.raking.arrays import solve_raking as solve_raking
    from pymc_raking.raking.calibration_op import calibrate as calibrate
    from pymc_raking.raking.op import rake as rake
    from pymc_raking.results.comparison import compare as compare
    from pymc_raking.results.derivation import derive as derive
    from pymc_raking.results.estimates import Bootstrap as Bootstrap
    from pymc_raking.results.estimates import Fit as Fit
    from pymc_raking.results.loading import load as load
    from pymc_raking.results.table import table as table
    from pymc_raking.survey.design import Replicates as Replicates
    from pymc_raking.survey.margins import Margins as Margins

__version__ = "0.1.0"

# Names load on first use, so that importing the package and `pymc-raking --help` are instant.
_MODULES = {
    "errors": ["RakingError", "DataError", "SupportError", "ConvergenceError", "RakingWarning"],
    "panel": ["Panel"],
    "survey.design": ["Replicates"],
    "survey.margins": ["Margins"],
    "files.read_write": ["read_table"],
    "densities.families": [
        "Categorical",
        "Gaussian",
        "Chain",
        "GaussianMixture",
        "Ordinal",
        "Custom",
        "Empirical",
    ],
    "grid.settings": ["Grid"],
    "raking.arrays": ["solve_raking"],
    "raking.op": ["rake"],
    "raking.calibration_op": ["calibrate"],
    "estimands.staying": ["Staying"],
    "estimands.descriptive": ["Mean", "Covariance", "Correlation", "Transition"],
    "estimands.regression": ["Regression", "FixedEffects", "RandomEffects"],
    "estimands.estimand": ["Estimand"],
    "estimands.marginal_effects": ["MarginalEffects"],
    "estimands.moments": ["Moments"],
    "estimands.likelihood": ["Likelihood"],
    "estimands.statistic": ["Statistic"],
    "estimands.quantile": ["Quantile"],
    "results.estimates": ["Fit", "Bootstrap"],
    "results.loading": ["load"],
    "results.derivation": ["derive"],
    "results.table": ["table"],
    "results.comparison": ["compare"],
    "inference.differences": ["differences"],
    "checks.draws": ["diagnose"],
    "plots.estimates": ["plot_compare", "plot_coverage", "plot_forest", "plot_sensitivity"],
    "plots.precision": ["plot_precision"],
    "plots.attrition": [
        "plot_margins",
        "plot_staying",
        "plot_weights",
        "plot_joint",
        "plot_transitions",
        "plot_flow",
    ],
    "model": ["AttritionModel"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
_SUBPACKAGES = ["datasets", "simulate"]
__all__ = sorted([*_HOMES, *_SUBPACKAGES])


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
