"""The ordinary regression that takes readings for true values; and what the other GLM-based methods share with it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, DataError, DataWarning, ModelError
from bayesme.base.linear import check_rank
from bayesme.base.parameters.space import ParameterSpace
from bayesme.build.rough.glm import Batch, Glm
from bayesme.data import table
from bayesme.designs.regression.assembly import Assembly
from bayesme.engine.model import JointModel
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.ordinary import fit_ordinary, ordinary_model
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
    """The design matrix with `values` for the true values, refusing any at which a term is undefined."""
    matrix = design.matrix(inputs, values)
    if not (defined := np.isfinite(matrix)).all():
        low = [
            f"{name!r} is at or below {domain.lower:g}"
            for name, domain, value in zip(design.latent, design.domains, values, strict=True)
            if not domain.contains(value).all()
        ]
        rows = table.rows(frame, ~defined.reshape(-1, len(frame)).all(axis=0))
        raise DataError(
            f"The formula is undefined in {rows}, where {' or '.join(low) or 'a term is infinite'}. {remedy}"
        )
    return matrix


def complete_rows(parts: Assembly, values: Sequence[Array]) -> Array:
    """Return which rows have all of `values`, which hold a number for each true value."""
    gaps = [np.isnan(parts.in_rows(name, own)) for name, own in zip(parts.errors, values, strict=True)]
    gaps += [] if parts.outcome_readings is None else [np.isnan(parts.outcome_readings.as_read)]
    return ~np.any([np.zeros(len(parts.frame), dtype=bool), *gaps], axis=0)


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
    if (units := parts.joint.by_groups.units).max() < 2:
        raise ModelError(
            "This method's standard errors need three or more independent groups, and the true values link nearly all "
            "the rows. Use 'bayes' or 'mle'."
        )
    return Sampling.of_clusters(units)


def independent_influences(parts: Assembly, influence: Array, rows: Array | slice = slice(None)) -> Array:
    """Turn the influence of some rows, and then of any outside ones, into that of independent units."""
    if (sampling := clustering(parts)) is not None:
        return sampling.take(np.arange(len(parts.frame))[rows]).root(influence)
    if parts.used.weights is None:
        return influence
    weights = parts.used.weights[rows]
    return influence / np.sqrt(np.r_[weights, np.ones(len(influence) - len(weights))])[:, None]


def sandwich(parts: Assembly, influence: Array, rows: Array | slice = slice(None)) -> Array:
    """Return the covariance of an estimate from the influence of some rows, and then of any outside ones."""
    by_unit = independent_influences(parts, influence, rows)
    return by_unit.T @ by_unit


def with_degrees(parts: Assembly, estimates: Estimates) -> Estimates:
    """Return estimates whose covariance is a `sandwich`, with its degrees of freedom."""
    sampling = clustering(parts)
    return estimates if sampling is None else replace(estimates, degrees_of_freedom=sampling.degrees_of_freedom)


def usable_rows(parts: Assembly, values: Sequence[Array], method: str) -> tuple[Array, list[BayesmeWarning]]:
    """The rows that have all of `values`, and a warning if that is not all of them."""
    usable = complete_rows(parts, values)
    if usable.all():
        return usable, []
    message = (
        f"{method!r} cannot use a row with no reading, so it left out {(~usable).sum():,} of {len(usable):,}: "
        f"{table.rows(parts.frame, ~usable)}. The Bayesian fit uses them."
    )
    return usable, [DataWarning(message)]


def separation(parts: Assembly, method: str) -> list[BayesmeWarning]:
    """A warning if the readings, or the exact covariates, predict some outcomes perfectly."""
    if parts.family.continuous:
        return []
    design = parts.design
    read = complete_rows(parts, [readings.best for readings in parts.joined])
    names = np.array(parts.glm.estimated(parts.terms.names))
    if (survival := parts.outcome.survival) is not None:
        columns = design.matrix(design.inputs, design.typical)[[design.names.index(name) for name in names]].T
        return [*survival.separation(names.tolist(), columns[read], read, method)]
    for rows in [read] if read.all() or read.sum() <= len(names) else [read, np.ones_like(read)]:
        glm, matrix = parts.glm.take(rows), design.matrix(design.inputs, design.typical)[None, :, rows]
        if (growing := glm.separated(matrix, glm.fit(matrix, tolerance=1e-4))).any():
            return [separation_warning(names[growing].tolist(), method)]
    return []


def unconverged(fitted: Batch) -> list[BayesmeWarning]:
    message = "The regression did not converge, so do not use its estimates. Look for a value far from the rest."
    return [] if fitted.converged.all() else [ConvergenceWarning(message)]


def glm_estimates(parts: Assembly, values: Array, covariance: Array, glm: Glm | None = None) -> Estimates:
    """Named, and with a variance turned into an SD. `covariance` is along the GLM's directions."""
    glm = glm or parts.glm
    family, names = glm.family, glm.estimated(parts.terms.names)
    values, scale = values.copy(), np.ones(len(values))
    if family.keys:
        names += family.keys
        values[-1] = values[-1] if values[-1] > 0 else np.nan
        if isinstance(family, Normal):
            values[-1] = np.sqrt(values[-1])
            scale[-1] = 0.5 / values[-1]
    found = Estimates.along(names, values, glm.directions * np.nan_to_num(scale), covariance)
    variances = np.diag(found.covariance)
    np.fill_diagonal(found.covariance, np.where((variances > 0) & ~np.isnan(values), variances, np.nan))
    return found


def _at_readings(parts: Assembly) -> tuple[Array, Array, list[BayesmeWarning]]:
    """Return the rows that have every reading, their design matrix, and a warning of any others."""
    readings = [own.as_read for own in parts.joined]
    rows, cautions = usable_rows(parts, readings, "naive")
    inputs = {key: array[rows] for key, array in parts.design.inputs.items()}
    remedy = "The naive fit must use the readings as they are; the Bayesian fit need not."
    values = [parts.in_rows(name, own)[rows] for name, own in zip(parts.errors, readings, strict=True)]
    matrix = design_at(parts.design, inputs, values, parts.frame.loc[rows], remedy)
    check_rank(parts.design.names, matrix[:-1].T)
    return rows, matrix, cautions


def model_on(parts: Assembly, matrix: Array, rows: Array | None = None) -> JointModel:
    """Return the regression on a (columns, rows) matrix. Rows that are not marked keep their place, with no weight."""
    weights = parts.used.weights
    if rows is not None and not rows.all():
        matrix, given = np.zeros((len(matrix), len(rows))), matrix
        matrix[:, rows], weights = given, rows * (1.0 if weights is None else weights)
    effects, columns = parts.groups.at_readings(parts.design, matrix)
    data = {**parts.outcome.data, "effect_columns": columns}
    return ordinary_model(parts.structure.outcome, matrix.T, data, effects, parts.groups.groups, weights)


def naive_model(parts: Assembly) -> JointModel:
    rows, matrix, _ = _at_readings(parts)
    return model_on(parts, matrix, rows)


def fit_naive(parts: Assembly, space: ParameterSpace, seed: int) -> Estimation:
    rows, matrix, cautions = _at_readings(parts)
    mixed, glm = bool(parts.structure.effects_on(None)), parts.glm.take(rows)
    if any(own.has_own_units for own in parts.readings):
        glm = parts.glm_for(matrix[:-1, (rows.cumsum() - 1).clip(0)].T).take(rows)
    kind = "mixed model, by maximum likelihood" if mixed else "regression"
    notes = [f"The ordinary {kind}, which takes each reading (or the mean of replicates) for the true value."]
    notes += ["A reading below a limit is taken at that limit."] * any(
        own.below_limit.any() for own in parts.error_prone
    )
    notes += ["Of a category's replicates it takes the first."] * any(
        own.levels is not None and own.count.max() > 1 for own in parts.error_prone
    )
    sampling = clustering(parts) if parts.per and not mixed else parts.used.sampling
    notes += [CLUSTERED] * (sampling is not None and parts.used.sampling is None)
    notes += [PARTIAL] * is_partial(parts, "naive")
    if mixed or (glm.family != parts.family and not is_partial(parts, "naive")):
        estimates, doubts = fit_ordinary(model_on(parts, matrix, rows), space, sampling)
        return Estimation(estimates, notes, cautions + doubts)
    fitted = glm.fit(matrix[None], influence=sampling is not None)
    if fitted.influence is not None:
        covariance = sandwich(parts, glm.along_directions(fitted.influence[0].T), rows)
        estimates = with_degrees(parts, glm_estimates(parts, fitted.values[0], covariance, glm))
    else:
        estimates = replace(
            glm_estimates(parts, fitted.values[0], fitted.covariance[0], glm),
            log_likelihood=glm.log_likelihood(matrix, fitted.values[0]),
            degrees_of_freedom=glm.size - len(parts.design.names) if isinstance(glm.family, Normal) else np.inf,
        )
    return Estimation(estimates, notes, cautions + unconverged(fitted))


def fixed_coefficient(space: ParameterSpace) -> str | None:
    """Return why an ordinary regression does not apply, if priors= fixes one of its parameters."""
    fixed = [p.name for p in space.parameters if p.prior is None and p.role in ("coefficient", "outcome")]
    return (
        f"it is an ordinary regression, and cannot hold {fixed[0]!r} fixed. Use an offset, or free it"
        if fixed
        else None
    )
