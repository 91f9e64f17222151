"""The ordinary regression that takes readings for true values; and what the other GLM-based methods share with it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, DataError, DataWarning
from bayesme.base.linear import check_rank
from bayesme.base.parameters.space import ParameterSpace
from bayesme.components.families.normal import Normal
from bayesme.data import table
from bayesme.designs.regression.assembly import Assembly
from bayesme.designs.regression.glm import Batch, Glm
from bayesme.formula.binary import separation_warning
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.workflow.fits.estimates import Estimates, Estimation, fit_ordinary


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


def usable_rows(parts: Assembly, values: Sequence[Array], method: str) -> tuple[Array, list[BayesmeWarning]]:
    """The rows that have all of `values`, and a warning if that is not all of them."""
    usable = ~np.isnan(values).any(axis=0)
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
    read = ~np.isnan([readings.best for readings in parts.readings]).any(axis=0)
    names = np.array([name for names in parts.terms.coefficients for name in names])
    for rows in [read] if read.all() or read.sum() <= len(names) else [read, np.ones_like(read)]:
        glm, matrix = parts.glm.take(rows), design.matrix(design.inputs, design.typical)[None, :, rows]
        if (growing := glm.separated(matrix, glm.fit(matrix, tolerance=1e-4))).any():
            return [separation_warning(names[growing].tolist(), method)]
    return []


def unconverged(fitted: Batch) -> list[BayesmeWarning]:
    message = "The regression did not converge, so do not use its estimates. Look for a value far from the rest."
    return [] if fitted.converged.all() else [ConvergenceWarning(message)]


def glm_estimates(parts: Assembly, values: Array, covariance: Array) -> Estimates:
    """Named, and with a variance turned into an SD. `covariance` is along the GLM's directions."""
    family = parts.family
    names = [name for names in parts.terms.coefficients for name in names]
    values, scale = values.copy(), np.ones(len(values))
    if family.keys:
        names += family.keys
        values[-1] = values[-1] if values[-1] > 0 else np.nan
        if isinstance(family, Normal):
            values[-1] = np.sqrt(values[-1])
            scale[-1] = 0.5 / values[-1]
    found = Estimates.along(names, values, parts.glm.directions * np.nan_to_num(scale), covariance)
    variances = np.diag(found.covariance)
    np.fill_diagonal(found.covariance, np.where((variances > 0) & ~np.isnan(values), variances, np.nan))
    return found


def _log_likelihood(glm: Glm, matrix: Array, values: Array) -> float:
    size, rows = glm.predictors * (len(matrix) - 1), matrix.shape[1]
    predictors = values[:size].reshape(glm.predictors, -1) @ matrix[:-1] + matrix[-1]
    extra = np.sqrt(values[-1] * (rows - size) / rows) if isinstance(glm.family, Normal) else values[-1]
    predictor = list(predictors) if glm.family.several_predictors else predictors[0]
    return float(
        glm.family.log_density(glm.data["y"], predictor, {**glm.data, **dict.fromkeys(glm.family.keys, extra)}).sum()
    )


def fit_naive(parts: Assembly, space: ParameterSpace, seed: int) -> Estimation:
    readings = [reading.mean for reading in parts.readings]
    rows, cautions = usable_rows(parts, readings, "naive")
    inputs = {key: array[rows] for key, array in parts.design.inputs.items()}
    remedy = "The naive fit must use the readings as they are; the Bayesian fit need not."
    matrix = design_at(parts.design, inputs, [values[rows] for values in readings], parts.frame.loc[rows], remedy)
    check_rank(parts.design.names, matrix[:-1].T)
    notes = ["The ordinary regression, which takes each reading (or the mean of replicates) for the true value."]
    glm = parts.glm.take(rows)
    if glm.family != parts.family:
        estimates, doubts = fit_ordinary(parts.family, parts.design.names, space, matrix.T, glm.data["y"])
        return Estimation(estimates, notes, cautions + doubts)
    fitted = glm.fit(matrix[None])
    estimates = replace(
        glm_estimates(parts, fitted.values[0], fitted.covariance[0]),
        log_likelihood=_log_likelihood(glm, matrix, fitted.values[0]),
        degrees_of_freedom=rows.sum() - len(parts.design.names) if isinstance(glm.family, Normal) else np.inf,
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
