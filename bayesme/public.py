"""The public names that need PyMC."""

from bayesme.api.comparing import compare, compare_estimates, sensitivity
from bayesme.api.designs.capture import CaptureRecapture
from bayesme.api.designs.exposure import PooledExposure
from bayesme.api.designs.labs import LabCalibration
from bayesme.api.designs.pooled import PooledRegression
from bayesme.api.designs.regression import ErrorRegression
from bayesme.api.fit import Fit
from bayesme.api.model import Model
from bayesme.api.storage.loading import load
from bayesme.base.parameters.priors import Prior
from bayesme.base.verdict import Verdict
from bayesme.model.error_models import (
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
from bayesme.model.true_value import TrueValue
from bayesme.model.weighting.survey import Survey
from bayesme.resolve.captures.captures import Captures
from bayesme.scenarios.capture import simulate_captures
from bayesme.scenarios.exposure import simulate_pooled_exposure
from bayesme.scenarios.labs import simulate_labs, simulate_matched_labs
from bayesme.scenarios.pooled import simulate_pooled
from bayesme.scenarios.regression import simulate_regression
from bayesme.scenarios.testing import simulate_group_testing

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
    "simulate_group_testing",
    "simulate_labs",
    "simulate_matched_labs",
    "simulate_pooled",
    "simulate_pooled_exposure",
    "simulate_regression",
]
