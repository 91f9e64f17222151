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

# The prior SD of the log odds ratio within a category, for one SD of the readings.
_WITHIN_WIDTH = 1.0


def _coefficients_by_study(
    names: Sequence[str], columns: Array, starts: Array, people: People, *, centre: float, spread: float, role: str
) -> list[Parameter]:
    """Return an intercept for each study, if `names` begins with those, and then a slope for each of `columns`."""
    count = len(names) - columns.shape[1]
    slope_names = names[count:]
    study_means = people.in_study.T @ columns / people.in_study.sum(axis=0)[:, None]
    prior = Distribution("Normal", mu=centre, sigma=PRIOR_WIDTH * spread)
    parameters = []
    for study in range(count):
        centring = dict(zip(slope_names, study_means[study], strict=True))
        intercept = Parameter(names[study], prior, float(starts[study]), spread / 2, role=role, centring=centring)
        parameters.append(intercept)
    if slope_names:
        within = columns - study_means[people.study]
        parameters += coefficient_parameters(
            slope_names, within, starts[count:], intercept=None, centre=0.0, spread=spread, role=role
        )
    return parameters


def _outcome_parameters(terms: StudyTerms, people: People) -> list[Parameter]:
    cases = people.outcome @ people.in_study
    log_odds = logit((cases + 0.5) / (people.in_study.sum(axis=0) + 1))
    starts = np.r_[log_odds[: len(terms.intercepts)], np.zeros(len(terms.slopes))]
    columns = terms.columns(people.mean_reading)[:, len(terms.intercepts) :]
    centre = float(logit(min(people.outcome.mean(), 1 - 1e-12)))
    return _coefficients_by_study(terms.names, columns, starts, people, centre=centre, spread=1.0, role="coefficient")


def _slope_within_categories(name: str, people: People) -> Parameter:
    reading_sd = float(people.mean_reading.std())
    prior = Distribution("Normal", mu=0.0, sigma=_WITHIN_WIDTH / reading_sd)
    return Parameter(name, prior, 0.0, 0.5 / reading_sd, role="outcome")


def lab_scales(people: People) -> Array:
    """Return the SD of each lab's readings over that of the median lab's; NaN where there are too few to say."""
    is_read = ~np.isnan(people.readings)
    by_lab = [people.readings[is_read & (people.lab == lab)] for lab in range(len(people.labs))]
    sds = np.array([readings.std() if len(readings) >= 10 else np.nan for readings in by_lab])
    known = np.sort(sds[sds > 0])
    return sds / (known[len(known) // 2] if len(known) else np.nan)


def _starting_slopes(labs: LabError, people: People) -> Array:
    """Return each lab's slope, with a geometric mean of 1. They differ only for labs plainly on other scales."""
    scales = np.nan_to_num(lab_scales(people), nan=1).clip(1e-6)
    slopes = np.where(labs.bias & (np.abs(np.log(scales)) > 0.4), scales, 1.0)
    return slopes / np.exp(np.log(slopes).mean())


def _on_average_scale(parameter: Parameter, labs: LabError) -> Parameter:
    """Return a parameter of the true values, to be searched on the average lab's scale, which the readings give."""
    shift_by = labs.names("shift") if parameter.name.startswith("true_intercept[") else ()
    return replace(parameter, reparameterisation=Reparameterisation(shift_by, labs.names("slope")))


def _measurement_parameters(
    variable: Variable, labs: LabError, regressors: MeanColumns, people: People, *, matched: bool
) -> list[Parameter]:
    """Return the parameters of the true exposure's model, and of the labs' errors."""
    is_logged = variable.family.on_log_scale
    slopes = _starting_slopes(labs, people)
    readings = people.readings / slopes[people.lab]
    count = len(variable.coefficients)
    nothing_fixed = np.full(count + 1 + len(slopes), np.nan)
    estimates = LabMoments(people, regressors.values, readings, is_logged).estimate(nothing_fixed)[0]
    coefficients, true_variance, lab_variances = estimates[:count], estimates[count], estimates[count + 1 :]

    guesses = np.nanmean(np.log(readings) if is_logged else readings, axis=1)
    centre, spread = float(guesses.mean()), float(guesses.std())
    residual_sd = float((guesses - regressors.values @ coefficients).std())
    true_sd = float(np.clip(np.sqrt(true_variance), 0.3 * residual_sd, residual_sd))
    columns = regressors.values[:, len(people.studies) :]
    parameters = _coefficients_by_study(
        variable.coefficients, columns, coefficients, people, centre=centre, spread=spread, role="nuisance"
    )
    parameters += shape_parameters(Normal(), variable.shape_names, ShapeEstimates(true_sd, spread), "nuisance")
    if matched:
        parameters.append(sd_parameter("set_sd", residual_sd / 4, spread / 2))
    if labs.bias and not is_logged:
        parameters = [_on_average_scale(parameter, labs) for parameter in parameters]

    reading_sd = float(np.nanmean(readings, axis=1).std())
    lab_sds = np.sqrt(lab_variances)
    least_sd = 0.5 * np.median(lab_sds) or reading_sd / 10
    return parameters + lab_parameters(labs, np.maximum(lab_sds, least_sd) * slopes, slopes, reading_sd)


def mark_uninformed_labs(space: ParameterSpace, people: People) -> ParameterSpace:
    """Mark what no reading informs: a lab that read no one, and with no re-assays, every lab's error."""
    counts = np.bincount(people.lab[~np.isnan(people.readings)], minlength=len(people.labs))
    idle = {f"lab_sd[{lab}]" for lab, count in zip(people.labs, counts, strict=True) if count == 0}
    space = space.fixing({name: space[name].start for name in idle if not space[name].from_user})
    parameters = []
    for parameter in space.parameters:
        name = parameter.name
        if name.startswith("lab_error_") and name not in space.parents:
            # No lab's prior uses this hyperparameter any more.
            continue
        is_uninformed = name in idle or (name.startswith("lab_sd[") and not people.is_reassayed.any())
        parameters.append(replace(parameter, prior_only=True) if is_uninformed else parameter)
    return ParameterSpace(parameters)


def calibration_parameters(model: BuiltModel) -> list[Parameter]:
    terms, people, survival = model.study_terms, model.people, model.survival
    parameters = _outcome_parameters(terms, people)
    if survival is not None:
        parameters = survival.with_levels(parameters, terms.matrix(people.mean_reading), terms.intercepts)
        names = {key: key for key in survival.family.keys}
        parameters += shape_parameters(survival.family, names, ShapeEstimates(1.0, 1.0), "outcome")
    if terms.within is not None:
        parameters.append(_slope_within_categories(terms.within, people))
    (variable,) = model.structure.variables
    labs = variable.measurement
    assert isinstance(labs, LabError)
    return parameters + _measurement_parameters(variable, labs, model.covariates, people, matched=terms.matched)
