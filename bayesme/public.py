"""The public names that need PyMC."""

from bayesme.api.comparing import compare, compare_estimates, sensitivity
from bayesme.api.fit import Fit
from bayesme.api.loading import load
from bayesme.api.model import Model
from bayesme.base.parameters.priors import Prior
from bayesme.base.verdict import Verdict
from bayesme.components.error_models import (
    Additive,
    Berkson,
    Classical,
    Detection,
    Misclassified,
    Overcount,
    Systematic,
    Undercount,
    ValidationStudy,
)
from bayesme.components.true_value import TrueValue
from bayesme.components.weighting.survey import Survey
from bayesme.designs.calibration.model import LabCalibration
from bayesme.designs.calibration.scenarios import simulate_labs, simulate_matched_labs
from bayesme.designs.capture.captures import Captures
from bayesme.designs.capture.model import CaptureRecapture
from bayesme.designs.capture.scenarios import simulate_captures
from bayesme.designs.exposure.model import PooledExposure
from bayesme.designs.exposure.scenarios import simulate_pooled_exposure
from bayesme.designs.pooled.model import PooledRegression
from bayesme.designs.pooled.scenarios import simulate_pooled
from bayesme.designs.regression.model import ErrorRegression
from bayesme.designs.regression.scenarios import simulate_regression

__all__ = [
    "Additive",
    "Berkson",
    "CaptureRecapture",
    "Captures",
    "Classical",
    "Detection",
    "ErrorRegression",
    "Fit",
    "LabCalibration",
    "Misclassified",
    "Model",
    "Overcount",
    "PooledExposure",
    "PooledRegression",
    "Prior",
    "Survey",
    "Systematic",
    "TrueValue",
    "Undercount",
    "ValidationStudy",
    "Verdict",
    "compare",
    "compare_estimates",
    "load",
    "sensitivity",
    "simulate_captures",
    "simulate_labs",
    "simulate_matched_labs",
    "simulate_pooled",
    "simulate_pooled_exposure",
    "simulate_regression",
]
