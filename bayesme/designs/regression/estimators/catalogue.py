"""The reference estimators of a regression, and the features that each supports."""

from functools import partial

from bayesme.base.parameters.space import ParameterSpace
from bayesme.designs.regression.assembly import Assembly
from bayesme.designs.regression.estimators import simex
from bayesme.designs.regression.estimators.calibration import FirstStage, fit_calibration
from bayesme.designs.regression.estimators.naive import fit_naive, fixed_coefficient
from bayesme.designs.regression.estimators.simex import fit_simex
from bayesme.workflow.fits.estimator import Estimator, Once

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
)
_NOT_ADDITIVE = ("Berkson", "Berkson(sd=)", "Berkson(per=)", "Detection", "Detection(p=)", "Detection(per=)")


def _nothing_to_correct() -> str:
    return "no covariate has error, so there is nothing to correct"


def reference_estimators(parts: Assembly, space: ParameterSpace, first: Once[FirstStage]) -> dict[str, Estimator]:
    ordinary, every_error = partial(fixed_coefficient, space), (*_SHARED, *_NOT_ADDITIVE, "survey=")
    checks = (ordinary, partial(simex.unsuitable, parts, space)) if parts.errors else (_nothing_to_correct,) * 2
    return {
        "naive": Estimator(
            partial(fit_naive, parts, space),
            (*every_error, "family='student_t'"),
            ordinary,
            needs_identified_error=False,
        ),
        "calibration": Estimator(partial(fit_calibration, parts, space, first), every_error, checks[0]),
        "simex": Estimator(partial(fit_simex, parts, space), _SHARED, checks[1]),
    }
