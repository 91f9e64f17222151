"""The reference estimators of a population's size, and the features that each supports."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial

from bayesme.designs.capture.study import Study
from bayesme.estimators.capture import corrected, huggins
from bayesme.estimators.estimates import Estimation
from bayesme.estimators.estimator import Estimator
from bayesme.model.error_models import Classical, Misclassified, Systematic

_SHARED: tuple[str, ...] = (
    "Classical",
    "Classical(sd=)",
    "Classical(mean=)",
    "Classical(replicates=)",
    "Classical(shift=)",
)
_SHARED += ("latent=", "by=")
# For the methods that have no use for a model of the true values.
_ANY_TRUE_VALUES = (*_SHARED, "TrueValue(mean=)", "TrueValue(sd=)")
_ANY_ERROR = tuple(
    name
    for kind in (Classical, Systematic, Misclassified)
    for name in (kind.__name__, *(f"{kind.__name__}({entry.name}=)" for entry in fields(kind)))
)
_CORRECTED: dict[str, Callable[..., Estimation]] = {
    "rrc": corrected.fit_rrc,
    "ncs": corrected.fit_ncs,
    "cs1": corrected.fit_cs1,
    "cs": corrected.fit_cs,
    "ipwcs": corrected.fit_ipwcs,
    "mics": corrected.fit_mics,
}


def _unsuitable(study: Study, reason: Callable[[Study], str | None]) -> str | None:
    for own in (own for own in study.animals.readings if own.general):
        censored = ", with censored cells" * own.measurement.censors
        return f"it is for plain noise, and does not support {own.error!r}{censored}"
    return reason(study)


def reference_estimators(study: Study) -> dict[str, Estimator]:
    ignoring_error = partial(Estimator, needs_identified_error=False)
    return {
        "naive": ignoring_error(
            partial(huggins.fit_naive, study), (*_ANY_TRUE_VALUES, "time=", "behaviour=", *_ANY_ERROR)
        ),
        "ipw": ignoring_error(
            partial(huggins.fit_ipw, study), _ANY_TRUE_VALUES, partial(_unsuitable, study, huggins.unsuitable)
        ),
        **{
            name: Estimator(
                partial(fit, study),
                _SHARED if name == "rrc" else _ANY_TRUE_VALUES,
                partial(_unsuitable, study, corrected.unsuitable),
            )
            for name, fit in _CORRECTED.items()
        },
    }
