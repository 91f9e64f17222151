"""The words for a paper's methods section."""

from bayesme.building.model import BuiltModel
from bayesme.workflow.prose.capture import capture_text
from bayesme.workflow.prose.labs import labs_text
from bayesme.workflow.prose.phrases import MethodsText
from bayesme.workflow.prose.pools import pooled_exposure_text, pooled_outcome_text
from bayesme.workflow.prose.regression import regression_text


def methods_text(model: BuiltModel | None) -> MethodsText:
    if model is None:
        return MethodsText()
    if (pooling := model.spec.pooling) is not None:
        return pooled_exposure_text(model, pooling) if pooling.is_exposure else pooled_outcome_text(model, pooling)
    if model.spec.capture is not None:
        return capture_text(model)
    return regression_text(model) if model.is_plain_regression else labs_text(model)
