"""The reference estimators of a population's size, and the features that each supports."""

from collections.abc import Callable
from functools import partial

from bayesme.designs.capture.estimators import corrected, huggins
from bayesme.designs.capture.study import Study
from bayesme.workflow.fits.estimates import Estimation
from bayesme.workflow.fits.estimator import Estimator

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
_CORRECTED: dict[str, Callable[..., Estimation]] = {
    "rrc": corrected.fit_rrc,
    "ncs": corrected.fit_ncs,
    "cs1": corrected.fit_cs1,
    "cs": corrected.fit_cs,
    "ipwcs": corrected.fit_ipwcs,
    "mics": corrected.fit_mics,
}


def reference_estimators(study: Study) -> dict[str, Estimator]:
    ignoring_error = partial(Estimator, needs_identified_error=False)
    return {
        "naive": ignoring_error(
            partial(huggins.fit_naive, study), (*_ANY_TRUE_VALUES, "time=", "behaviour=", "Classical(validation=)")
        ),
        "ipw": ignoring_error(partial(huggins.fit_ipw, study), _ANY_TRUE_VALUES, partial(huggins.unsuitable, study)),
        **{
            name: Estimator(
                partial(fit, study),
                _SHARED if name == "rrc" else _ANY_TRUE_VALUES,
                partial(corrected.unsuitable, study),
            )
            for name, fit in _CORRECTED.items()
        },
    }
