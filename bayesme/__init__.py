"""Bayesian measurement-error models on PyMC.

Examples
--------
>>> import bayesme as bm
>>> adults = bm.datasets.load("nhanes")
>>> model = bm.ErrorRegression("weight ~ height_reported", adults, errors={"height_reported": bm.Classical(sd=3)})
>>> list(model.fit(seed=1).summary().index[:3])
['Intercept', 'height_reported', 'sigma']
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names are imported at first use, since PyMC alone takes seconds.
_EXPORTS = {
    "calibration.model": ("LabCalibration",),
    "calibration.simulate": ("simulate_labs", "simulate_matched_labs"),
    "capture.captures": ("Captures",),
    "capture.model": ("CaptureRecapture",),
    "capture.simulate": ("simulate_captures",),
    "core.error_models": ("Berkson", "Classical", "Detection", "Overcount", "Undercount"),
    "core.exceptions": (
        "AssumptionWarning",
        "BayesmeWarning",
        "ConvergenceWarning",
        "DataError",
        "DataWarning",
        "ExtrapolationWarning",
        "IdentificationWarning",
        "IntegrationWarning",
        "ModelError",
        "SeparationWarning",
    ),
    "core.fit": ("Fit",),
    "core.model": ("Model",),
    "core.priors": ("Prior",),
    "core.verdict": ("Verdict",),
    "io.saving": ("load",),
    "io.tables": ("read_table",),
    "pooled.model": ("PooledRegression",),
    "pooled.simulate": ("simulate_pooled",),
    "regression.model": ("ErrorRegression",),
    "regression.simulate": ("simulate_regression",),
    "workflow.comparison": ("compare",),
    "workflow.estimates": ("compare_estimates",),
    "workflow.refits": ("sensitivity",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = ["datasets", "extending", "studies"]
__all__ += sorted(_HOMES)

if TYPE_CHECKING:
    from bayesme import datasets, extending, studies
    from bayesme.calibration.model import LabCalibration as LabCalibration
    from bayesme.calibration.simulate import simulate_labs as simulate_labs
    from bayesme.calibration.simulate import simulate_matched_labs as simulate_matched_labs
    from bayesme.capture.captures import Captures as Captures
    from bayesme.capture.model import CaptureRecapture as CaptureRecapture
    from bayesme.capture.simulate import simulate_captures as simulate_captures
    from bayesme.core.error_models import Berkson as Berkson
    from bayesme.core.error_models import Classical as Classical
    from bayesme.core.error_models import Detection as Detection
    from bayesme.core.error_models import Overcount as Overcount
    from bayesme.core.error_models import Undercount as Undercount
    from bayesme.core.exceptions import AssumptionWarning as AssumptionWarning
    from bayesme.core.exceptions import BayesmeWarning as BayesmeWarning
    from bayesme.core.exceptions import ConvergenceWarning as ConvergenceWarning
    from bayesme.core.exceptions import DataError as DataError
    from bayesme.core.exceptions import DataWarning as DataWarning
    from bayesme.core.exceptions import ExtrapolationWarning as ExtrapolationWarning
    from bayesme.core.exceptions import IdentificationWarning as IdentificationWarning
    from bayesme.core.exceptions import IntegrationWarning as IntegrationWarning
    from bayesme.core.exceptions import ModelError as ModelError
    from bayesme.core.exceptions import SeparationWarning as SeparationWarning
    from bayesme.core.fit import Fit as Fit
    from bayesme.core.model import Model as Model
    from bayesme.core.priors import Prior as Prior
    from bayesme.core.verdict import Verdict as Verdict
    from bayesme.io.saving import load as load
    from bayesme.io.tables import read_table as read_table
    from bayesme.pooled.model import PooledRegression as PooledRegression
    from bayesme.pooled.simulate import simulate_pooled as simulate_pooled
    from bayesme.regression.model import ErrorRegression as ErrorRegression
    from bayesme.regression.simulate import simulate_regression as simulate_regression
    from bayesme.workflow.comparison import compare as compare
    from bayesme.workflow.estimates import compare_estimates as compare_estimates
    from bayesme.workflow.refits import sensitivity as sensitivity


def __getattr__(name: str) -> Any:
    if name in ("datasets", "extending", "studies"):
        return import_module(f"bayesme.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesme' has no attribute {name!r}")
    return getattr(import_module(f"bayesme.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
