"""The reference estimators of a calibration study, and the features that each supports."""

from collections.abc import Callable
from functools import partial

from bayesme.designs.calibration import cohorts
from bayesme.designs.calibration.study import Study
from bayesme.estimators.estimates import Estimation
from bayesme.estimators.estimator import Estimator, Once
from bayesme.estimators.labs import sloan, two_step
from bayesme.estimators.labs.first_stage import FirstStage

_SHARED: tuple[str, ...] = ("reference=", "study=", "exposure_model=", "matched_set=", "lab_bias=", "transform='log'")
_SHARED += ("latent='normal'", "latent='lognormal'", "TrueValue(mean=)")
# For the methods that have no use for a model of the true values.
_ANY_TRUE_VALUES = (*_SHARED, "latent=", "TrueValue(sd=)")


def reference_estimators(study: Study, first: Once[FirstStage]) -> dict[str, Estimator]:
    def two_steps(method: str, fit: Callable[..., Estimation], *more: str) -> Estimator:
        return Estimator(partial(fit, study, first), (*_SHARED, *more), partial(two_step.unsuitable, study, method))

    def to_reference(method: str, fit: Callable[..., Estimation], *more: str) -> Estimator:
        return Estimator(
            partial(fit, study),
            (*_ANY_TRUE_VALUES, *more),
            partial(sloan.unsuitable, study, method),
            needs_identified_error=False,
        )

    naive = (
        partial(two_step.fit_naive, study)
        if study.survival is None
        else partial(cohorts.fit_naive, study, study.survival)
    )
    return {
        "naive": Estimator(
            naive, (*_ANY_TRUE_VALUES, "cuts=", "family=", "a survival outcome"), needs_identified_error=False
        ),
        "exact": two_steps("exact", two_step.fit_exact, "cuts="),
        "cutoff": two_steps("cutoff", two_step.fit_cutoff, "cuts="),
        "approximate": two_steps("approximate", two_step.fit_approximate),
        "full": to_reference("full", sloan.fit_full, "cuts="),
        "internalized": to_reference("internalized", sloan.fit_internalized),
        "two_stage": to_reference("two_stage", sloan.fit_two_stage),
    }
