"""The reference estimators of a calibration study, and the features that each supports."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning
from bayesme.building.model import BuiltModel
from bayesme.estimators.estimates import Estimation
from bayesme.estimators.estimator import Estimator, Once, with_cautions
from bayesme.estimators.labs import sloan, two_step
from bayesme.estimators.labs.cohorts import cohort_separation, fit_naive_cohorts
from bayesme.estimators.labs.exclusion import direct_effects
from bayesme.estimators.labs.first_stage import fit_first_stage
from bayesme.estimators.labs.study import LabStudy
from bayesme.formula.binary import separation_warning
from bayesme.inference.refinement import Likelihood
from bayesme.resolve.checks.labs import disagreeing_labs, separated_study_terms

MODELS_LABS = ("bayes", "mle", "exact", "cutoff", "approximate")
"""The methods that estimate each lab's error."""
_SHARED = (
    *("reference=", "study=", "exposure_model=", "matched_set=", "lab_bias=", "transform='log'"),
    *("latent='normal'", "latent='lognormal'", "TrueValue(mean=)"),
)
# For the methods that have no use for a model of the true values.
_ANY_TRUE_VALUES = (*_SHARED, "latent=", "TrueValue(sd=)")


def _kept_assumptions(model: BuiltModel) -> str:
    exposure = model.study_terms.exposure
    kept = []
    if model.spread(exposure).names:
        kept.append("one SD")
    if model.with_chosen_shape:
        kept.append("a normal shape, though the readings are not normal")
    return f"As published, it gives the true {exposure} {' and '.join(kept)}." if kept else ""


def _without_set_effects(study: LabStudy) -> tuple[Array, int]:
    """Return stand-ins for the methods that have no set effect, whose true_sd includes it."""
    absent = ("set_sd", *study.variable.coefficients[study.exposure.plain_count :])
    return np.array([0.0 if parameter.name in absent else parameter.start for parameter in study.space.parameters]), 0


def with_published(
    model: BuiltModel, likelihood: Likelihood, estimators: Mapping[str, Estimator]
) -> dict[str, Estimator]:
    study = LabStudy.of(model.with_errors_as_given)
    first_step = Once(partial(fit_first_stage, study))
    separated = Once(partial(separated_study_terms, study.terms, study.people))
    direct_effect_warnings = Once(partial(direct_effects, study, first_step))
    stand_ins = partial(_without_set_effects, study)

    def two_steps(method: str, fit: Callable[..., Estimation], *features: str) -> Estimator:
        return Estimator(
            partial(fit, study, first_step),
            (*_SHARED, *features),
            partial(two_step.unsuitable, study, method),
            kept_assumptions=_kept_assumptions(model),
            stand_ins=stand_ins,
        )

    def without_lab_errors(fit: Callable[..., Estimation], *features: str) -> Estimator:
        supports = (*_ANY_TRUE_VALUES, *features)
        return Estimator(fit, supports, needs_identified_error=False, ignores_error_model=True, stand_ins=stand_ins)

    def to_reference(method: str, fit: Callable[..., Estimation], *features: str) -> Estimator:
        estimator = without_lab_errors(partial(fit, study), *features)
        return replace(estimator, requires=partial(sloan.unsuitable, study, method))

    def cautions(method: str) -> list[BayesmeWarning]:
        if model.survival is not None:
            return cohort_separation(model, model.survival, method)
        warnings = list(direct_effect_warnings.result) if method in MODELS_LABS else []
        if model.with_chosen_error and method in ("exact", "cutoff", "approximate"):
            warnings += disagreeing_labs(study.people, bias=False)
        if separated.result:
            warnings.append(separation_warning(separated.result, method))
        return warnings

    fit_naive = partial(two_step.fit_naive, study)
    if model.survival is not None:
        fit_naive = partial(fit_naive_cohorts, model, model.survival)
    published = {
        "naive": without_lab_errors(fit_naive, "cuts=", "family=", "a survival outcome"),
        "exact": two_steps("exact", two_step.fit_exact, "cuts="),
        "cutoff": two_steps("cutoff", two_step.fit_cutoff, "cuts="),
        "approximate": two_steps("approximate", two_step.fit_approximate),
        "full": to_reference("full", sloan.fit_full, "cuts="),
        "internalized": to_reference("internalized", sloan.fit_internalized),
        "two_stage": to_reference("two_stage", sloan.fit_two_stage),
    }
    return with_cautions({**estimators, **published}, cautions)
