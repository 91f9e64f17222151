"""The ordinary regression that takes readings for true values; and what the other GLM-based methods share with it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, DataError, DataWarning, ModelError
from bayesme.base.linear import check_rank
from bayesme.base.parameters.space import ParameterSpace
from bayesme.build.readings import CovariateReadings
from bayesme.build.rough.glm import Batch, Glm
from bayesme.data import table
from bayesme.designs.regression.assembly import Assembly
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


def misclassified(parts: Assembly) -> list[CovariateReadings]:
    """Return the readings of each misclassified variable, the outcome included."""
    return [readings for readings in parts.error_prone if readings.levels is not None]


def complete_rows(parts: Assembly, values: Sequence[Array]) -> Array:
    """Return which rows have a reading of the outcome and all of `values`, which hold an array for each true value."""
    complete = np.ones(len(parts.frame), dtype=bool)
    for name, value in zip(parts.errors, values, strict=True):
        complete &= ~np.isnan(parts.in_rows(name, value))
    if parts.outcome_readings is not None:
        complete &= ~np.isnan(parts.outcome_readings.as_read)
    return complete


def is_partial(parts: Assembly, method: str) -> bool:
    """Return whether a method uses Cox's partial likelihood, and so has no baseline hazard."""
    survival = parts.outcome.survival
    if survival is None or method in ("bayes", "mle") or parts.structure.effects_on(None):
        return False
    return method != "naive" or not survival.family.has_density


def clustering(parts: Assembly) -> Sampling | None:
    """Return how the rows of an ordinary regression hang together: by a survey's design, or by shared true values."""
    if not parts.joint.rows.factors:
        return parts.used.sampling
    units = parts.joint.by_groups.units
    if units.max() < 2:
        raise ModelError(
            "This method's standard errors need three or more independent groups, and the true values link nearly all "
            "the rows. Use 'bayes' or 'mle'."
        )
    return Sampling.of_clusters(units)


def independent_influences(parts: Assembly, influence: Array, rows: Array | slice = slice(None)) -> Array:
    """Turn the influence of some rows, and then of any outside ones, into that of independent units."""
    sampling = clustering(parts)
    if sampling is not None:
        return sampling.take(np.arange(len(parts.frame))[rows]).root(influence)
    if parts.used.weights is None:
        return influence
    weights = parts.used.weights[rows]
    outside_weights = np.ones(len(influence) - len(weights))
    return influence / np.sqrt(np.r_[weights, outside_weights])[:, None]


def sandwich(parts: Assembly, influence: Array, rows: Array | slice = slice(None)) -> Array:
    """Return the covariance of an estimate from the influence of some rows, and then of any outside ones."""
    by_unit = independent_influences(parts, influence, rows)
    return by_unit.T @ by_unit


def with_degrees(parts: Assembly, estimates: Estimates) -> Estimates:
    """Return estimates whose covariance is a `sandwich`, with its degrees of freedom."""
    sampling = clustering(parts)
    return estimates if sampling is None else replace(estimates, degrees_of_freedom=sampling.degrees_of_freedom)


def usable_rows(parts: Assembly, values: Sequence[Array], method: str) -> tuple[Array, list[BayesmeWarning]]:
    """Return which rows have all of `values`, and a warning if some do not."""
    usable = complete_rows(parts, values)
    if usable.all():
        return usable, []
    message = (
        f"{method!r} cannot use a row with no reading, so it left out {(~usable).sum():,} of {len(usable):,}: "
        f"{table.rows(parts.frame, ~usable)}. The Bayesian fit uses them."
    )
    return usable, [DataWarning(message)]


def separation(parts: Assembly, method: str) -> list[BayesmeWarning]:
    """Return a warning if the readings, or the exact covariates, predict some outcomes perfectly."""
    if parts.family.continuous:
        return []
    design = parts.design
    typical_matrix = design.matrix(design.inputs, design.typical)
    is_read = complete_rows(parts, [readings.best for readings in parts.joined])
    names = np.array(parts.glm.estimated(parts.terms.names))
    survival = parts.outcome.survival
    if survival is not None:
        columns = typical_matrix[[design.names.index(name) for name in names]].T
        return list(survival.separation(names.tolist(), columns[is_read], is_read, method))

    subsets = [is_read]
    if not is_read.all() and is_read.sum() > len(names):
        subsets.append(np.ones_like(is_read))
    for rows in subsets:
        glm = parts.glm.take(rows)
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


def glm_estimates(parts: Assembly, values: Array, covariance: Array, glm: Glm | None = None) -> Estimates:
    """Return a GLM's named estimates, with a variance turned into an SD. `covariance` is along its directions."""
    glm = glm or parts.glm
    names = [*glm.estimated(parts.terms.names), *glm.family.keys]
    values = values.copy()
    jacobian = np.ones(len(values))
    if glm.family.keys and values[-1] <= 0:
        values[-1] = np.nan
    if isinstance(glm.family, Normal):
        values[-1] = np.sqrt(values[-1])
        jacobian[-1] = 0.5 / values[-1]
    estimates = Estimates.along(names, values, glm.directions * np.nan_to_num(jacobian), covariance)
    return estimates.without_standard_errors((np.diag(estimates.covariance) <= 0) | np.isnan(values))


def _at_readings(parts: Assembly) -> tuple[Array, Array, list[BayesmeWarning]]:
    """Return the rows that have every reading, their design matrix, and a warning of any others."""
    as_read = [readings.as_read for readings in parts.joined]
    rows, cautions = usable_rows(parts, as_read, "naive")
    inputs = {key: array[rows] for key, array in parts.design.inputs.items()}
    values = [parts.in_rows(name, value)[rows] for name, value in zip(parts.errors, as_read, strict=True)]
    remedy = "The naive fit must use the readings as they are; the Bayesian fit need not."
    matrix = design_at(parts.design, inputs, values, parts.frame.loc[rows], remedy)
    check_rank(parts.design.names, matrix[:-1].T)
    return rows, matrix, cautions


def model_on(parts: Assembly, matrix: Array, rows: Array | None = None) -> JointModel:
    """Return the regression on a matrix of (columns, marked `rows`). The other rows stay, with no weight."""
    weights = parts.used.weights
    if rows is not None and not rows.all():
        padded = np.zeros((len(matrix), len(rows)))
        padded[:, rows] = matrix
        matrix = padded
        weights = weights_leaving_out(weights, rows)
    effects, columns = parts.groups.at_readings(parts.design, matrix)
    data = {**parts.outcome.data, "effect_columns": columns}
    return ordinary_model(parts.structure.outcome, matrix.T, data, effects, parts.groups.groups, weights)


def naive_model(parts: Assembly) -> JointModel:
    rows, matrix, _ = _at_readings(parts)
    return model_on(parts, matrix, rows)


def _naive_notes(parts: Assembly, is_mixed: bool, sampling: Sampling | None) -> list[str]:
    kind = "mixed model, by maximum likelihood" if is_mixed else "regression"
    notes = [f"The ordinary {kind}, which takes each reading (or the mean of replicates) for the true value."]
    if any(readings.below_limit.any() for readings in parts.error_prone):
        notes.append("A reading below a limit is taken at that limit.")
    if any(readings.count.max() > 1 for readings in misclassified(parts)):
        notes.append("Of a category's replicates it takes the first.")
    if sampling is not None and parts.used.sampling is None:
        notes.append(CLUSTERED)
    if is_partial(parts, "naive"):
        notes.append(PARTIAL)
    return notes


def fit_naive(parts: Assembly, space: ParameterSpace, seed: int) -> Estimation:
    rows, matrix, cautions = _at_readings(parts)
    glm = parts.glm.take(rows)
    if any(readings.has_own_units for readings in parts.readings):
        # `glm_for` takes every row, so one that is left out repeats a neighbour.
        nearest_kept = (rows.cumsum() - 1).clip(0)
        glm = parts.glm_for(matrix[:-1, nearest_kept].T).take(rows)
    is_mixed = bool(parts.structure.effects_on(None))
    sampling = clustering(parts) if parts.per and not is_mixed else parts.used.sampling
    notes = _naive_notes(parts, is_mixed, sampling)

    is_glm = glm.family == parts.family or is_partial(parts, "naive")
    if is_mixed or not is_glm:
        estimates, fit_cautions = fit_ordinary(model_on(parts, matrix, rows), space, sampling)
        return Estimation(estimates, notes, cautions + fit_cautions)
    fitted = glm.fit(matrix[None], influence=sampling is not None)
    values = fitted.values[0]
    if fitted.influence is not None:
        covariance = sandwich(parts, glm.along_directions(fitted.influence[0].T), rows)
        estimates = with_degrees(parts, glm_estimates(parts, values, covariance, glm))
    else:
        estimates = replace(
            glm_estimates(parts, values, fitted.covariance[0], glm),
            log_likelihood=glm.log_likelihood(matrix, values),
            degrees_of_freedom=glm.size - len(parts.design.names) if isinstance(glm.family, Normal) else np.inf,
        )
    return Estimation(estimates, notes, cautions + unconverged(fitted))


def fixed_coefficient(space: ParameterSpace) -> str | None:
    """Return why an ordinary regression does not apply, if priors= fixes one of its parameters."""
    for parameter in space.parameters:
        if parameter.prior is None and parameter.role in ("coefficient", "outcome"):
            return f"it is an ordinary regression, and cannot hold {parameter.name!r} fixed. Use an offset, or free it"
    return None
