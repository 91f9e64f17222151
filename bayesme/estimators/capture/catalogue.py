"""The reference estimators of a population's size, and the features that each supports."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import in_words
from bayesme.building.model import BuiltModel
from bayesme.building.readings import is_plain_noise
from bayesme.estimators.capture import corrected, huggins
from bayesme.estimators.capture.size import fit_horvitz_thompson, with_empty_occasions_fixed
from bayesme.estimators.estimates import Estimation
from bayesme.estimators.estimator import PLAIN_NOISE, SD_FORMULA, Estimator, error_features
from bayesme.inference.refinement import Likelihood
from bayesme.model.error_models import Classical, Misclassified, Systematic

_SHARED = (*PLAIN_NOISE, "latent=", "by=")
# For the methods that have no use for a model of the true values.
_ANY_TRUE_VALUES = (*_SHARED, "TrueValue(mean=)", "TrueValue(sd=)")
_ANY_ERROR = error_features(Classical, Systematic, Misclassified)
_CORRECTED: dict[str, Callable[..., Estimation]] = {
    "rrc": corrected.fit_rrc,
    "ncs": corrected.fit_ncs,
    "cs1": corrected.fit_cs1,
    "cs": corrected.fit_cs,
    "ipwcs": corrected.fit_ipwcs,
    "mics": corrected.fit_mics,
}


def _unsuitable(model: BuiltModel, reason: Callable[[BuiltModel], str | None]) -> str | None:
    for readings in model.readings:
        if not is_plain_noise(readings):
            censored = ", with censored cells" if readings.measurement.censors else ""
            return f"it is for plain noise, and does not support {readings.error!r}{censored}"
    return reason(model)


def _with_empty_occasions(model: BuiltModel) -> tuple[Array, int]:
    """Return stand-ins under which nothing can be caught on the occasions when nothing was."""
    return np.array([parameter.start for parameter in with_empty_occasions_fixed(model).parameters]), 0


def _kept_error(model: BuiltModel) -> str:
    names = model.with_chosen_error
    return f"As published, it gives the error of {in_words(names)} one SD and no limit." if names else ""


def _kept_true_values(model: BuiltModel) -> str:
    names = [name for name in model.errors if name in model.with_chosen_shape or model.spread(name).names]
    return f"As published, it gives the true {in_words(names)} a normal shape and one SD." if names else ""


def with_published(
    model: BuiltModel, likelihood: Likelihood, estimators: Mapping[str, Estimator]
) -> dict[str, Estimator]:
    plain = model.with_errors_as_given
    ignoring_error = partial(Estimator, needs_identified_error=False, ignores_error_model=True)
    every = {
        **estimators,
        "mle": Estimator(partial(fit_horvitz_thompson, model, likelihood), None),
        "naive": ignoring_error(
            partial(huggins.fit_naive, model), (*_ANY_TRUE_VALUES, "time=", "behaviour=", SD_FORMULA, *_ANY_ERROR)
        ),
        "ipw": ignoring_error(
            partial(huggins.fit_ipw, plain), _ANY_TRUE_VALUES, partial(_unsuitable, plain, huggins.unsuitable)
        ),
    }
    for method, fit in _CORRECTED.items():
        unsuitable = partial(_unsuitable, plain, corrected.unsuitable)
        every[method] = Estimator(
            partial(fit, plain), _ANY_TRUE_VALUES, unsuitable, kept_assumptions=_kept_error(model)
        )
    kept = f"{_kept_true_values(model)} {_kept_error(model)}".strip()
    every["rrc"] = replace(every["rrc"], supports=_SHARED, kept_assumptions=kept)
    stand_ins = partial(_with_empty_occasions, model)
    return {method: replace(estimator, stand_ins=stand_ins) for method, estimator in every.items()}
