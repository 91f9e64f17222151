"""The reference estimators of a regression, and the features that each supports."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, in_words
from bayesme.building.model import BuiltModel
from bayesme.estimators.estimator import PLAIN_NOISE, SD_FORMULA, Estimator, Once, error_features, with_cautions
from bayesme.estimators.regression import calibration, ppi, simex
from bayesme.estimators.regression.calibration import first_stage, fit_calibration, stand_ins
from bayesme.estimators.regression.naive import fit_naive, fixed_coefficient, naive_model, separation
from bayesme.estimators.regression.simex import fit_simex
from bayesme.inference.refinement import Likelihood
from bayesme.model.error_models import Misclassified, Systematic
from bayesme.resolve.checks.errors import ErrorChecks

_FAMILIES = ("bernoulli", "binomial", "poisson", "negative_binomial", "multinomial", "ordinal", "cox", "weibull")
_SHARED = (
    *(f"family={family!r}" for family in _FAMILIES),
    *PLAIN_NOISE,
    *(SD_FORMULA, "error_correlation=", "order="),
    *("Classical(validation=)", "Classical(scale=)", "Classical(depends_on=)"),
    *("Undercount", "Undercount(floor=)", "Overcount", "Overcount(floor=)", "Additive"),
    *("latent=", "TrueValue(mean=)", "TrueValue(sd=)", "group effects", "frequency="),
    *(f"{kind}(per=)" for kind in ("Classical", "Additive", "Undercount", "Overcount")),
    *error_features(Misclassified),
)
_NOT_FOR_SIMEX = (
    *("Berkson", "Berkson(sd=)", "Berkson(per=)", "Detection", "Detection(p=)", "Detection(per=)"),
    *("Classical(limit=)", "Classical(upper_limit=)", "survey="),
    *error_features(Systematic),
)

# Normal readings pass this in one study of a hundred. A mixture is chosen on less.
_CLEARLY_NOT_NORMAL = 10.0


def _unsuited_to_calibration(model: BuiltModel) -> list[BayesmeWarning]:
    """Warn of a wrong shape that bends a curve or a log link. A straight logistic slope hardly minds one."""
    cautions: list[BayesmeWarning] = []
    for name in model.with_chosen_shape:
        is_sensitive = model.family.link == "log" or not model.dependence[name].linear
        if is_sensitive and model.residuals[name].suspicion > _CLEARLY_NOT_NORMAL:
            message = (
                f"The readings of {name!r} are not normal, yet regression calibration takes its true values to be. "
                f"That can invent a curve, or bias a {model.family.ratio or 'slope'}. It follows another shape only "
                f"when asked: pass latent={{{name!r}: {model.spec.true_value(name).shape!r}}}."
            )
            cautions.append(AssumptionWarning(message))
    return cautions


def _without_outcome_in_errors(model: BuiltModel) -> BuiltModel:
    """Return the model that calibration takes, which cannot follow an error that was found to depend on the outcome."""
    is_differential = any(readings.by_outcome and "depends_on" in readings.chosen for readings in model.readings)
    return model.without_chosen(["depends_on"]) if is_differential else model


def _cautions(model: BuiltModel, checks: ErrorChecks, method: str) -> list[BayesmeWarning]:
    cautions = checks.selection_warnings(method)
    if method == "calibration":
        if (plain := _without_outcome_in_errors(model)) is not model:
            cautions += ErrorChecks(plain).dependence_warnings()
        cautions += _unsuited_to_calibration(model)
    return cautions + separation(model, method)


def with_published(
    model: BuiltModel, likelihood: Likelihood, estimators: Mapping[str, Estimator]
) -> dict[str, Estimator]:
    space = likelihood.space
    every_error = (*_SHARED, *_NOT_FOR_SIMEX)
    plain = _without_outcome_in_errors(model)
    used = {name for readings in plain.error_prone for name in readings.measurement.parameter_names}
    unused = [name for readings in model.error_prone for name in readings.measurement.parameter_names]
    plain_space = space.fixing({name: 0.0 for name in unused if name not in used})
    first_step = Once(partial(first_stage, plain, plain_space))
    stand_in_values = Once(partial(stand_ins, plain, plain_space, first_step))

    def correcting(fit: Callable[..., Any], supports: Collection[str], reason: Callable[[], str | None]) -> Estimator:
        def unsuitable() -> str | None:
            if not model.error_prone:
                return "no covariate has error, so there is nothing to correct"
            return fixed_coefficient(space) or reason()

        return Estimator(
            fit,
            supports,
            unsuitable,
            stand_ins=lambda: (stand_in_values.result, first_step.result.level),
            group_plan=lambda: model.published.by_groups,
        )

    naive = Estimator(
        partial(fit_naive, model, space),
        (*every_error, "family='student_t'"),
        partial(fixed_coefficient, space),
        needs_identified_error=False,
        ignores_error_model=True,
        group_plan=lambda: naive_model(model).by_groups,
    )
    calibrate = partial(fit_calibration, plain, plain_space, first_step)
    calibrating = correcting(
        calibrate,
        every_error,
        partial(calibration.unsuitable, plain, plain_space),
    )
    if names := model.with_chosen_shape:
        kept = f"As published, it takes the true {in_words(names)} as normal, though the readings are not."
        calibrating = replace(calibrating, kept_assumptions=kept)
    extrapolating = correcting(partial(fit_simex, model, likelihood), _SHARED, partial(simex.unsuitable, model, space))
    model_free = Estimator(
        partial(ppi.fit_ppi, model),
        (*every_error, "family='student_t'"),
        lambda: fixed_coefficient(space) or ppi.unsuitable(model),
        needs_identified_error=False,
        ignores_error_model=True,
    )
    every = {**estimators, "naive": naive, "calibration": calibrating, "simex": extrapolating}
    if model.scored_by_classifier:
        reason = f"the reading of {in_words(model.scored_by_classifier)} is a score, for which there is no error model"
        every = {method: replace(estimator, requires=lambda: reason) for method, estimator in every.items()}
    return with_cautions(every, partial(_cautions, model, ErrorChecks(model))) | {"ppi": model_free}
