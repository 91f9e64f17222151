"""The ordinary regression that takes readings for true values; and what the other GLM-based methods share with it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesme.api.fit import Fit
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, DataError, DataWarning
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.base.linear import check_rank
from bayesme.data import table
from bayesme.designs.regression.assembly import Assembly
from bayesme.designs.regression.families import Gaussian
from bayesme.designs.regression.glm import Batch, Glm
from bayesme.formula.binary import separation_warning
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.workflow.fits.frequentist import Estimates, FrequentistFit

if TYPE_CHECKING:
    from bayesme.designs.regression.model import ErrorRegression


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
    if isinstance(parts.structure.family, Gaussian):
        return []
    design = parts.design
    read = ~np.isnan([readings.best for readings in parts.readings]).any(axis=0)
    names = np.array([name for names in parts.structure.coefficients for name in names])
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
    family = parts.structure.family
    names = [name for names in parts.structure.coefficients for name in names]
    values, scale = values.copy(), np.ones(len(values))
    if family.extra is not None:
        names.append(family.extra)
        values[-1] = values[-1] if values[-1] > 0 else np.nan
        if isinstance(family, Gaussian):
            values[-1] = np.sqrt(values[-1])
            scale[-1] = 0.5 / values[-1]
    found = Estimates.along(names, values, parts.glm.directions * np.nan_to_num(scale), covariance)
    variances = np.diag(found.covariance)
    np.fill_diagonal(found.covariance, np.where((variances > 0) & ~np.isnan(values), variances, np.nan))
    return found


def _log_likelihood(glm: Glm, matrix: Array, values: Array) -> float:
    size, rows = glm.predictors * (len(matrix) - 1), matrix.shape[1]
    predictors = values[:size].reshape(glm.predictors, -1) @ matrix[:-1] + matrix[-1]
    extra = np.sqrt(values[-1] * (rows - size) / rows) if isinstance(glm.family, Gaussian) else values[-1]
    data = {key: pt.as_tensor(array) for key, array in glm.data.items()}
    total = (
        glm.family.log_density([pt.as_tensor(row) for row in predictors], pt.as_tensor(extra), data) + data["constant"]
    )
    return float(NumpyFunction([], [total])()[0].sum())


def fit_naive(model: "ErrorRegression", seed: int) -> Fit:
    parts = model._parts
    readings = [reading.mean for reading in parts.readings]
    rows, cautions = usable_rows(parts, readings, "naive")
    inputs = {key: array[rows] for key, array in parts.design.inputs.items()}
    remedy = "The naive fit must use the readings as they are; the Bayesian fit need not."
    matrix = design_at(parts.design, inputs, [values[rows] for values in readings], parts.frame.loc[rows], remedy)
    check_rank(parts.design.names, matrix[:-1].T)
    glm = parts.glm.take(rows)
    fitted = glm.fit(matrix[None])
    estimates = replace(
        glm_estimates(parts, fitted.values[0], fitted.covariance[0]),
        log_likelihood=_log_likelihood(glm, matrix, fitted.values[0]),
        degrees_of_freedom=rows.sum() - len(parts.design.names) if isinstance(glm.family, Gaussian) else np.inf,
    )
    notes = ["The ordinary regression, which takes each reading (or the mean of replicates) for the true value."]
    return FrequentistFit(model, "naive", seed, estimates, notes, cautions + unconverged(fitted))
