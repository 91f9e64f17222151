"""The ordinary regression that takes readings for true values; and what the other GLM-based methods share with it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, DataError, DataWarning, ModelError
from bayesme.base.linear import check_rank
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.model import BuiltModel
from bayesme.building.ordinary.glm import Batch, Glm
from bayesme.building.readings import CovariateReadings
from bayesme.data import table
from bayesme.engine.model import JointModel
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.ordinary import fit_ordinary, ordinary_model, weights_leaving_out
from bayesme.formula.binary import separation_warning
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.families.normal import Normal
from bayesme.model.weighting.survey import Sampling

PARTIAL = "It maximises Cox's partial likelihood, with Efron's ties."
CLUSTERED = "Standard errors are clustered by the groups that share true values."


def design_at(
    design: DesignMatrix,
    inputs: Mapping[str, Array],
    values: Sequence[Array],
    frame: pd.DataFrame,
    remedy: str,
) -> Array:
    """Return the design matrix with `values` for the true values, refusing any at which a term is undefined."""
    matrix = design.matrix(inputs, values)
    defined = np.isfinite(matrix)
    if defined.all():
        return matrix
    too_low = [
        f"{name!r} is at or below {domain.lower:g}"
        for name, domain, value in zip(design.latent, design.domains, values, strict=True)
        if not domain.contains(value).all()
    ]
    cause = " or ".join(too_low) or "a term is infinite"
    rows = table.rows(frame, ~defined.reshape(-1, len(frame)).all(axis=0))
    raise DataError(f"The formula is undefined in {rows}, where {cause}. {remedy}")


def misclassified(model: BuiltModel) -> list[CovariateReadings]:
    """Return the readings of each misclassified variable, the outcome included."""
    return [readings for readings in model.error_prone if readings.levels is not None]


def complete_rows(model: BuiltModel, values: Sequence[Array]) -> Array:
    """Return which rows have a reading of the outcome and all of `values`, which hold an array for each true value."""
    complete = np.ones(len(model.frame), dtype=bool)
    for name, value in zip(model.errors, values, strict=True):
        complete &= ~np.isnan(model.in_rows(name, value))
    if model.outcome_readings is not None:
        complete &= ~np.isnan(model.outcome_readings.as_read)
    return complete


def is_partial(model: BuiltModel, method: str) -> bool:
    """Return whether a method uses Cox's partial likelihood, and so has no baseline hazard."""
    survival = model.survival
    if survival is None or method in ("bayes", "mle") or model.structure.effects_on(None):
        return False
    return method != "naive" or not survival.family.has_density


def clustering(model: BuiltModel) -> Sampling | None:
    """Return how the rows of an ordinary regression hang together: by a survey's design, or by shared true values."""
    if not model.joint.rows.factors:
        return model.data.sampling
    units = model.joint.by_groups.units
    if units.max() < 2:
        raise ModelError(
            "This method's standard errors need three or more independent groups, and the true values link nearly all "
            "the rows. Use 'bayes' or 'mle'."
        )
    return Sampling.of_clusters(units)


def independent_influences(model: BuiltModel, influence: Array, rows: Array | slice = slice(None)) -> Array:
    """Turn the influence of some rows, and then of any outside ones, into that of independent units."""
    sampling = clustering(model)
    if sampling is not None:
        return sampling.take(np.arange(len(model.frame))[rows]).root(influence)
    if model.weights is None:
        return influence
    weights = model.weights[rows]
    outside_weights = np.ones(len(influence) - len(weights))
    return influence / np.sqrt(np.r_[weights, outside_weights])[:, None]


def sandwich(model: BuiltModel, influence: Array, rows: Array | slice = slice(None)) -> Array:
    """Return the covariance of an estimate from the influence of some rows, and then of any outside ones."""
    by_unit = independent_influences(model, influence, rows)
    return by_unit.T @ by_unit


def with_degrees(model: BuiltModel, estimates: Estimates) -> Estimates:
    """Return estimates whose covariance is a `sandwich`, with its degrees of freedom."""
    sampling = clustering(model)
    return estimates if sampling is None else replace(estimates, degrees_of_freedom=sampling.degrees_of_freedom)


def usable_rows(model: BuiltModel, values: Sequence[Array], method: str) -> tuple[Array, list[BayesmeWarning]]:
    """Return which rows have all of `values`, and a warning if some do not."""
    usable = complete_rows(model, values)
    if usable.all():
        return usable, []
    message = (
        f"{method!r} cannot use a row with no reading, so it left out {(~usable).sum():,} of {len(usable):,}: "
        f"{table.rows(model.frame, ~usable)}. The Bayesian fit uses them."
    )
    return usable, [DataWarning(message)]


def separation(model: BuiltModel, method: str) -> list[BayesmeWarning]:
    """Return a warning if the readings, or the exact covariates, predict some outcomes perfectly."""
    if model.family.continuous:
        return []
    design = model.design_matrix
    typical_matrix = design.matrix(design.inputs, design.typical)
    is_read = complete_rows(model, [readings.best for readings in model.unit_readings])
    names = np.array(model.glm.estimated(model.terms.predictor.names))
    survival = model.survival
    if survival is not None:
        columns = typical_matrix[[design.names.index(name) for name in names]].T
        return list(survival.separation(names.tolist(), columns[is_read], is_read, method))

    subsets = [is_read]
    if not is_read.all() and is_read.sum() > len(names):
        subsets.append(np.ones_like(is_read))
    for rows in subsets:
        glm = model.glm.take(rows)
        matrix = typical_matrix[None, :, rows]
        separated = glm.separated(matrix, glm.fit(matrix, tolerance=1e-4))
        if separated.any():
            return [separation_warning(names[separated].tolist(), method)]
    return []


def unconverged(fitted: Batch) -> list[BayesmeWarning]:
    """Return a warning if any of the fits did not converge."""
    if fitted.converged.all():
        return []
    message = "The regression did not converge, so do not use its estimates. Look for a value far from the rest."
    return [ConvergenceWarning(message)]


def glm_estimates(model: BuiltModel, values: Array, covariance: Array, glm: Glm | None = None) -> Estimates:
    """Return a GLM's named estimates, with a variance turned into an SD. `covariance` is along its directions."""
    glm = glm or model.glm
    names = [*glm.estimated(model.terms.predictor.names), *glm.family.keys]
    values = values.copy()
    jacobian = np.ones(len(values))
    if glm.family.keys and not glm.family.mean_by_category and values[-1] <= 0:
        values[-1] = np.nan
    if isinstance(glm.family, Normal):
        values[-1] = np.sqrt(values[-1])
        jacobian[-1] = 0.5 / values[-1]
    estimates = Estimates.along(names, values, glm.directions * np.nan_to_num(jacobian), covariance)
    return estimates.without_standard_errors((np.diag(estimates.covariance) <= 0) | np.isnan(values))


def at_readings(model: BuiltModel) -> tuple[Array, Array, list[BayesmeWarning]]:
    """Return the rows that have every reading, their design matrix, and a warning of any others."""
    as_read = [readings.as_read for readings in model.unit_readings]
    rows, cautions = usable_rows(model, as_read, "naive")
    inputs = {key: array[rows] for key, array in model.design_matrix.inputs.items()}
    values = [model.in_rows(name, value)[rows] for name, value in zip(model.errors, as_read, strict=True)]
    remedy = "The naive fit must use the readings as they are; the Bayesian fit need not."
    matrix = design_at(model.design_matrix, inputs, values, model.frame.loc[rows], remedy)
    check_rank(model.design_matrix.names, matrix[:-1].T)
    return rows, matrix, cautions


def model_on(model: BuiltModel, matrix: Array, rows: Array | None = None) -> JointModel:
    """Return the regression on a matrix of (columns, marked `rows`). The other rows stay, with no weight."""
    weights = model.weights
    if rows is not None and not rows.all():
        padded = np.zeros((len(matrix), len(rows)))
        padded[:, rows] = matrix
        matrix = padded
        weights = weights_leaving_out(weights, rows)
    effects, columns = model.groups.at_readings(model.design_matrix, matrix)
    data = {**model.outcome_arrays, "effect_columns": columns}
    return ordinary_model(model.structure.outcome, matrix.T, data, effects, model.groups.groups, weights)


def naive_model(model: BuiltModel) -> JointModel:
    rows, matrix, _ = at_readings(model)
    return model_on(model, matrix, rows)


def _naive_notes(model: BuiltModel, is_mixed: bool, sampling: Sampling | None) -> list[str]:
    kind = "mixed model, by maximum likelihood" if is_mixed else "regression"
    notes = [f"The ordinary {kind}, which takes each reading (or the mean of replicates) for the true value."]
    if any(readings.at_limit.any() for readings in model.error_prone):
        notes.append("A reading beyond a limit is taken at that limit.")
    if any(readings.count.max() > 1 for readings in misclassified(model)):
        notes.append("Of a category's replicates it takes the first.")
    if sampling is not None and model.data.sampling is None:
        notes.append(CLUSTERED)
    if is_partial(model, "naive"):
        notes.append(PARTIAL)
    return notes


def fit_naive(model: BuiltModel, space: ParameterSpace, seed: int) -> Estimation:
    rows, matrix, cautions = at_readings(model)
    glm = model.glm.take(rows)
    if any(readings.has_own_units for readings in model.readings):
        # `glm_for` takes every row, so one that is left out repeats a neighbour.
        nearest_kept = (rows.cumsum() - 1).clip(0)
        glm = model.glm_for(matrix[:-1, nearest_kept].T).take(rows)
    is_mixed = bool(model.structure.effects_on(None))
    sampling = clustering(model) if model.per and not is_mixed else model.data.sampling
    notes = _naive_notes(model, is_mixed, sampling)

    is_glm = glm.family == model.family or is_partial(model, "naive")
    if is_mixed or not is_glm:
        estimates, fit_cautions = fit_ordinary(model_on(model, matrix, rows), space, sampling)
        return Estimation(estimates, notes, cautions + fit_cautions)
    fitted = glm.fit(matrix[None], influence=sampling is not None)
    values = fitted.values[0]
    if fitted.influence is not None:
        covariance = sandwich(model, glm.along_directions(fitted.influence[0].T), rows)
        estimates = with_degrees(model, glm_estimates(model, values, covariance, glm))
    else:
        estimates = replace(
            glm_estimates(model, values, fitted.covariance[0], glm),
            log_likelihood=glm.log_likelihood(matrix, values),
            degrees_of_freedom=glm.size - len(model.design_matrix.names) if isinstance(glm.family, Normal) else np.inf,
        )
    return Estimation(estimates, notes, cautions + unconverged(fitted))


def fixed_coefficient(space: ParameterSpace) -> str | None:
    """Return why an ordinary regression does not apply, if priors= fixes one of its parameters."""
    for parameter in space.parameters:
        if parameter.prior is None and parameter.role in ("coefficient", "outcome"):
            return f"it is an ordinary regression, and cannot hold {parameter.name!r} fixed. Use an offset, or free it"
    return None
