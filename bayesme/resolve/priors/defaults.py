"""A model's parameters under their default priors, before any true value has a shape or an SD that differs."""

from collections.abc import Mapping
from typing import Any

from bayesme.base.parameters.space import Parameter
from bayesme.building.model import BuiltModel
from bayesme.resolve.priors.capture import capture_parameters
from bayesme.resolve.priors.labs import calibration_parameters
from bayesme.resolve.priors.pools import case_control_parameters, pooled_parameters
from bayesme.resolve.priors.regression import regression_parameters, testing_parameters


def default_parameters(model: BuiltModel, priors: Mapping[str, Any]) -> list[Parameter]:
    pooling = model.spec.pooling
    if pooling is not None:
        of_members = pooled_parameters(model.members, priors)
        return case_control_parameters(model) + of_members if pooling.is_exposure else of_members
    if model.spec.capture is not None:
        return capture_parameters(model)
    if model.data.studies is not None:
        return calibration_parameters(model)
    if model.spec.testing is not None:
        return testing_parameters(model, model.spec.testing)
    return regression_parameters(model)
