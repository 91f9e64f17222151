"""How a reading differs from the true value, as a user says it."""

from bayesme.model.error_models.base import ErrorModel, ValidationStudy, error_arguments
from bayesme.model.error_models.categories import Misclassified
from bayesme.model.error_models.counts import Additive, Detection, Overcount, Undercount
from bayesme.model.error_models.numeric import Berkson, Classical, Systematic

__all__ = [
    "ERROR_MODELS",
    "Additive",
    "Berkson",
    "Classical",
    "Detection",
    "ErrorModel",
    "Misclassified",
    "Overcount",
    "Systematic",
    "Undercount",
    "ValidationStudy",
    "error_arguments",
]

ERROR_MODELS = {
    kind.__name__: kind
    for kind in (Classical, Systematic, Misclassified, Additive, Undercount, Overcount, Detection, Berkson)
}
