"""The reference estimators of a regression, and the features that each supports."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial

from bayesme.base.parameters.space import ParameterSpace
from bayesme.designs.regression.assembly import Assembly
from bayesme.estimators.estimator import Estimator, Once
from bayesme.estimators.regression import calibration, simex
from bayesme.estimators.regression.calibration import FirstStage, fit_calibration
from bayesme.estimators.regression.naive import fit_naive, fixed_coefficient
from bayesme.estimators.regression.simex import fit_simex
from bayesme.inference.refinement import Likelihood
from bayesme.model.error_models import Misclassified, Systematic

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


def reference_estimators(parts: Assembly, likelihood: Likelihood, first: Once[FirstStage]) -> dict[str, Estimator]:
    space, every_error = likelihood.space, (*_SHARED, *_NOT_ADDITIVE, *_NOT_FOR_SIMEX, "survey=")

    def unsuitable(reason: Callable[[Assembly, ParameterSpace], str | None]) -> str | None:
        if not parts.error_prone:
            return "no covariate has error, so there is nothing to correct"
        return fixed_coefficient(space) or reason(parts, space)

    return {
        "naive": Estimator(
            partial(fit_naive, parts, space),
            (*every_error, "family='student_t'"),
            partial(fixed_coefficient, space),
            needs_identified_error=False,
        ),
        "calibration": Estimator(
            partial(fit_calibration, parts, space, first), every_error, partial(unsuitable, calibration.unsuitable)
        ),
        "simex": Estimator(partial(fit_simex, parts, likelihood), _SHARED, partial(unsuitable, simex.unsuitable)),
    }
