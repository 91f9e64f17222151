"""The default priors and starting values of a calibration study."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logit

from bayesme.base.arrays import Array
from bayesme.base.parameters.defaults import PRIOR_WIDTH, coefficient_parameters, sd_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter, ParameterSpace, Reparameterisation
from bayesme.building.model import BuiltModel
from bayesme.building.regressors import MeanColumns
from bayesme.building.rough.error_defaults import lab_parameters
from bayesme.building.rough.family_defaults import ShapeEstimates, shape_parameters
from bayesme.building.rough.labs import LabMoments
from bayesme.building.terms.studies import StudyTerms
from bayesme.building.units.people import People
from bayesme.engine.structure import Variable
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.lab_error import LabError


def _by_study(
    names: Sequence[str], columns: Array, starts: Array, people: People, centre: float, spread: float, role: str
) -> list[Parameter]:
    """Slopes, for `columns`, after any intercepts that `names` begins with: one for each study."""
    count = len(names) - columns.shape[1]
    means = people.in_study.T @ columns / people.in_study.sum(axis=0)[:, None]
    options = {"intercept": None, "centre": 0.0, "spread": spread, "role": role}
    within = columns - means[people.study]
    slopes = coefficient_parameters(names[count:], within, starts[count:], **options) if within.size else []  # type: ignore[arg-type]
    prior = Distribution("Normal", mu=centre, sigma=PRIOR_WIDTH * spread)
    intercepts = [
        Parameter(
            names[j],
            prior,
            float(starts[j]),
            spread / 2,
            role=role,
            centring=dict(zip(names[count:], means[j], strict=True)),
        )
        for j in range(count)
    ]
    return intercepts + slopes


def _outcome_parameters(terms: StudyTerms, people: People) -> list[Parameter]:
    cases, sizes = people.outcome @ people.in_study, people.in_study.sum(axis=0)
    starts = np.r_[logit((cases + 0.5) / (sizes + 1))[: len(terms.intercepts)], np.zeros(len(terms.slopes))]
    columns = terms.columns(people.mean_reading)[:, len(terms.intercepts) :]
    return _by_study(
        terms.names, columns, starts, people, float(logit(min(people.outcome.mean(), 1 - 1e-12))), 1.0, "coefficient"
    )


def lab_scales(people: People) -> Array:
    """Each lab's readings' SD over the typical lab's; NaN where there are too few to say."""
    own = [people.readings[(people.lab == d) & ~np.isnan(people.readings)] for d in range(len(people.labs))]
    sds = np.array([values.std() if len(values) >= 10 else np.nan for values in own])
    known = np.sort(sds[sds > 0])
    return sds / (known[len(known) // 2] if len(known) else np.nan)


def _measurement_parameters(
    variable: Variable, labs: LabError, exposure: MeanColumns, people: People, *, matched: bool
) -> list[Parameter]:
    logged = variable.family.on_log_scale
    scales = np.nan_to_num(lab_scales(people), nan=1).clip(1e-6)
    slopes = np.where(labs.bias & (np.abs(np.log(scales)) > 0.4), scales, 1.0)
    slopes /= np.exp(np.log(slopes).mean())
    readings, count = people.readings / slopes[people.lab], len(variable.coefficients)
    normal = np.nanmean(np.log(readings) if logged else readings, axis=1)
    found = LabMoments(people, exposure.values, readings, logged).estimate(np.full(count + 1 + len(slopes), np.nan))[0]
    spread, raw = float(normal.std()), float(np.nanmean(readings, axis=1).std())
    left = float((normal - exposure.values @ found[:count]).std())

    columns = exposure.values[:, len(people.studies) :]
    parameters = _by_study(
        variable.coefficients, columns, found[:count], people, float(normal.mean()), spread, "nuisance"
    )
    rough = ShapeEstimates(float(np.clip(np.sqrt(found[count]), 0.3 * left, left)), spread)
    parameters += shape_parameters(Normal(), variable.shape_names, rough, "nuisance")
    parameters += [sd_parameter("set_sd", left / 4, spread / 2)] if matched else []
    if labs.bias and not logged:
        # The readings say what the true values are only on the scale of the average lab.
        for i, parameter in enumerate(parameters):
            shift_by = labs.names("shift") if parameter.name.startswith("true_intercept[") else ()
            parameters[i] = replace(parameter, reparameterisation=Reparameterisation(shift_by, labs.names("slope")))
    sds = np.sqrt(found[count + 1 :])
    sds = np.maximum(sds, 0.5 * np.median(sds) or raw / 10)
    return parameters + lab_parameters(labs, sds * slopes, slopes, raw)


def mark_uninformed_labs(space: ParameterSpace, people: People) -> ParameterSpace:
    """Mark what no reading informs: a lab that read no one, and with no re-assays, every lab's error."""
    read = np.bincount(people.lab[~np.isnan(people.readings)], minlength=len(people.labs)) > 0
    idle = {f"lab_sd[{lab}]" for lab, used in zip(people.labs, read, strict=True) if not used}
    space = space.fixing({name: space[name].start for name in idle if not space[name].from_user})
    parameters = [p for p in space.parameters if not p.name.startswith("lab_error_") or p.name in space.parents]
    unchecked = {
        p.name for p in parameters if p.name in idle or (p.name.startswith("lab_sd[") and not people.both.any())
    }
    return ParameterSpace([replace(p, prior_only=True) if p.name in unchecked else p for p in parameters])


def calibration_parameters(model: BuiltModel) -> list[Parameter]:
    terms, people, survival = model.study_terms, model.people, model.survival
    parameters = _outcome_parameters(terms, people)
    if survival is not None:
        parameters = survival.with_levels(parameters, terms.matrix(people.mean_reading), terms.intercepts)
        names = {key: key for key in survival.family.keys}
        parameters += shape_parameters(survival.family, names, ShapeEstimates(1.0, 1.0), "outcome")
    (variable,) = model.structure.variables
    labs = variable.measurement
    assert isinstance(labs, LabError)
    return parameters + _measurement_parameters(variable, labs, model.covariates, people, matched=terms.matched)
