"""The model of the true exposure: what was asked, what the data settle, and how a fit checks it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesme.base.arguments import is_number
from bayesme.base.arrays import Array
from bayesme.base.choices import since
from bayesme.base.exceptions import BayesmeWarning, ModelError
from bayesme.base.moments import row_means
from bayesme.base.parameters.space import Parameter
from bayesme.build.rough.residuals import SUBSAMPLE, Residuals
from bayesme.designs.calibration.cohorts import survival_checks
from bayesme.designs.calibration.people import People
from bayesme.designs.calibration.study import Study
from bayesme.designs.calibration.terms import ExposureTerms, OutcomeTerms
from bayesme.engine.model import JointModel
from bayesme.formula.covariates import Covariates
from bayesme.formula.parsing import Formula, columns_in
from bayesme.model.true_value import Request, read_latent
from bayesme.resolve.choosing.distributions import Open, Settled, settle
from bayesme.resolve.choosing.shape import with_shape
from bayesme.workflow.fits.remarks import scale_remarks
from bayesme.workflow.misfit import find_misfits, true_value_misfits

_FAMILIES = ("normal", "flexible", "mixture", "lognormal")


def read_request(latent: Any, exposure: Any, exposure_model: Any, transform: str | None, formula: Formula) -> Request:
    """Join `latent` with the two arguments that say part of the same."""
    if not isinstance(exposure, str):
        raise ModelError(f"exposure must be the name of a column, not a {type(exposure).__name__}.")
    request = read_latent(latent, [exposure], _FAMILIES, columns_in(formula.outcomes))[exposure]
    if exposure_model is not None:
        if request.mean is not None:
            raise ModelError("exposure_model and the mean in latent= say the same thing. Give one of them.")
        request = replace(request, mean=Formula.parse(exposure_model, outcome=False))
    if transform == "log":
        if request.dist not in (None, "lognormal"):
            raise ModelError(f"transform='log' makes the exposure lognormal, and latent= {request.dist!r}. Give one.")
        request = replace(request, dist="lognormal")
    return request


def _residuals(
    people: People, columns: Array, parameters: Sequence[Parameter], priors: Any, *, logged: bool
) -> Residuals:
    starts = {parameter.name: parameter.start for parameter in parameters}
    starts |= {
        name: own for name, own in (priors if isinstance(priors, Mapping) else {}).items() if is_number(own) and own > 0
    }
    sds, slopes = (np.array([starts.get(f"lab_{key}[{lab}]", 1.0) for lab in people.labs]) for key in ("sd", "slope"))
    precisions = ~np.isnan(people.readings) * ((slopes / sds) ** 2)[people.lab]
    noise = 1 / precisions.sum(axis=1)
    guesses = np.nansum(precisions * people.readings / slopes[people.lab], axis=1) * noise
    if logged:
        guesses, noise = np.log(guesses), np.log1p(noise / guesses**2)
    return Residuals.of(guesses, noise, columns)


def complete(
    joint: JointModel,
    parameters: Sequence[Parameter],
    priors: Any,
    request: Request,
    people: People,
    terms: OutcomeTerms,
    exposure: ExposureTerms,
    study: str | None,
) -> tuple[JointModel, list[Parameter], Settled]:
    """Give the exposure its SDs and its shape. `study` is the column of studies."""
    name, spread, by_study = terms.exposure, None, len(people.studies) > 1 and since(4)
    rough = _residuals(people, exposure.columns, parameters, priors, logged=request.dist == "lognormal")
    if request.sd is not None:
        by_study &= study in request.sd.covariates
        spread = Covariates.of(request.sd.without([study or ""]), people.frame)
    if request.dist in ("flexible", "mixture"):
        joint, parameters = with_shape(joint, parameters, name, request.dist, rough)
    studies = dict(zip(people.studies, people.in_study.T, strict=True)) if by_study else {}
    own, partners = exposure.covariates, terms.formula.partners(name)
    left_open = Open(rough, own, own, partners, spread, request.dist is None, studies)
    joint, parameters, settled = settle(joint, parameters, priors, {name: left_open})
    return joint, parameters, settled[name]


def check_fit(study: Study, method: str, options: Mapping[str, Any], draws: Array) -> list[BayesmeWarning]:
    if method not in ("bayes", "mle"):
        return []
    joint, rows = study.joint.subsample(SUBSAMPLE // 2)
    name = study.terms.exposure
    misfits = true_value_misfits(
        joint, rows, {name: study.settled}, f"can bias the {joint.structure.outcome.family.ratio}s"
    )
    if study.survival is not None:
        straight = [name] if joint.structure.variables[0].dependence.linear and name in study.formula.covariates else []
        checks = survival_checks(study, study.survival, rows)
        misfits += checks.misfits(lambda sample: {name: row_means(sample.readings[name])}, straight)
    return find_misfits(joint, study.space.names, draws, misfits)


def kept_assumptions(study: Study) -> dict[str, str]:
    kept = ["one SD"] if study.settled.sd_by else []
    kept += ["a normal shape, though the readings are not normal"] if study.settled.shape != "normal" else []
    sentence = f"As published, it gives the true {study.terms.exposure} {' and '.join(kept)}."
    return dict.fromkeys(("exact", "cutoff", "approximate"), sentence) if kept else {}


def remarks(study: Study, method: str) -> list[str]:
    variable, found = study.joint.structure.variables[0], []
    if len(study.terms.cuts) and method in ("bayes", "mle", "exact"):
        found.append(
            f"Risk is taken as flat within each category of {variable.name}. If it really changes smoothly, these "
            "ratios are further from 1 than those of the true categories: fit without cuts= too."
        )
    return found + scale_remarks(variable.name, variable.family) * (method in ("bayes", "mle"))
