"""How a reading differs from the true value, as a user says it."""

from dataclasses import fields
from typing import Any

from bayesme.model.error_models.base import ErrorModel, ValidationStudy
from bayesme.model.error_models.categories import Misclassified
from bayesme.model.error_models.counts import Additive, Detection, Distributed, Overcount, Undercount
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


def error_arguments(error: Any) -> dict[str, Any]:
    """Return the arguments with which an error model's class makes it again."""
    if not isinstance(error, Distributed):
        return {entry.name: own for entry in fields(error) if (own := getattr(error, entry.name)) is not None}
    floor = {} if isinstance(error, Additive) else {"floor": error.floor}
    per = {} if error.per is None else {"per": error.per}
    return {"distribution": error.distribution, **floor, **per, **error.parameters}
