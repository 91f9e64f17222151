"""The reference estimators of a regression, and the features that each supports."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, in_words
from bayesme.building.model import BuiltModel
from bayesme.estimators.estimator import Estimator, Once, with_cautions
from bayesme.estimators.regression import calibration, simex
from bayesme.estimators.regression.calibration import first_stage, fit_calibration, stand_ins
from bayesme.estimators.regression.naive import fit_naive, fixed_coefficient, naive_model, separation
from bayesme.estimators.regression.simex import fit_simex
from bayesme.inference.refinement import Likelihood
from bayesme.model.error_models import Misclassified, Systematic
from bayesme.resolve.checks.errors import ErrorChecks

_SHARED = (
    *(
        "family='bernoulli'",
        "family='binomial'",
        "family='poisson'",
        "family='negative_binomial'",
        "family='multinomial'",
        "family='cox'",
        "family='weibull'",
    ),
    *("Classical", "Classical(sd=)", "Classical(mean=)", "Classical(replicates=)", "Classical(validation=)"),
    *("Undercount", "Undercount(floor=)", "Overcount", "Overcount(floor=)", "Classical(shift=)", "Additive"),
    *("latent=", "TrueValue(mean=)", "TrueValue(sd=)", "group effects", "frequency="),
    *(f"{kind}(per=)" for kind in ("Classical", "Additive", "Undercount", "Overcount")),
    *("Classical(scale=)", "Classical(depends_on=)", "Misclassified"),
    *(f"Misclassified({entry.name}=)" for entry in fields(Misclassified)),
)
_NOT_FOR_SIMEX = ("Classical(limit=)", "Systematic", *(f"Systematic({entry.name}=)" for entry in fields(Systematic)))
_NOT_ADDITIVE = ("Berkson", "Berkson(sd=)", "Berkson(per=)", "Detection", "Detection(p=)", "Detection(per=)")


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


def _cautions(model: BuiltModel, checks: ErrorChecks, method: str) -> list[BayesmeWarning]:
    cautions = checks.selection_warnings(method)
    if method == "calibration":
        cautions += _unsuited_to_calibration(model)
    return cautions + separation(model, method)


def with_published(
    model: BuiltModel, likelihood: Likelihood, estimators: Mapping[str, Estimator]
) -> dict[str, Estimator]:
    space, every_error = likelihood.space, (*_SHARED, *_NOT_ADDITIVE, *_NOT_FOR_SIMEX, "survey=")
    first = Once(partial(first_stage, model, space))
    values = Once(partial(stand_ins, model, space, first))

    def correcting(fit: Callable[..., Any], supports: Collection[str], reason: Callable[..., str | None]) -> Estimator:
        def unsuitable() -> str | None:
            if not model.error_prone:
                return "no covariate has error, so there is nothing to correct"
            return fixed_coefficient(space) or reason(model, space)

        return Estimator(
            fit,
            supports,
            unsuitable,
            stand_ins=lambda: (values.result, first.result.level),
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
    calibrating = correcting(partial(fit_calibration, model, space, first), every_error, calibration.unsuitable)
    if names := model.with_chosen_shape:
        kept = f"As published, it takes the true {in_words(names)} as normal, though the readings are not."
        calibrating = replace(calibrating, kept_assumptions=kept)
    extrapolating = correcting(partial(fit_simex, model, likelihood), _SHARED, simex.unsuitable)
    every = {**estimators, "naive": naive, "calibration": calibrating, "simex": extrapolating}
    return with_cautions(every, partial(_cautions, model, ErrorChecks(model)))
