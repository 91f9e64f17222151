"""SIMEX's jackknife and bootstrap, and small-sample corrections for the sandwich that `simex.py` puts together."""

from collections.abc import Callable

import numpy as np

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.progress import stage
from bayesme.building.model import BuiltModel
from bayesme.estimators.regression.extrapolants import NO_ERROR, at_no_error, extrapolate
from bayesme.estimators.regression.remeasure import Path, Remeasurement

_FEWEST_GROUPS = 3


def choose_se(model: BuiltModel, se: str | None) -> str:
    """Return the kind of standard error: by default the sandwich, unless there are too few groups for one."""
    has_groups = bool(model.joint.rows.factors)
    if se is None:
        if not has_groups:
            return "sandwich"
        independent_units = model.joint.by_groups.units.max() + 1
        return "jackknife" if independent_units < _FEWEST_GROUPS else "sandwich"
    choose("kind of standard error", se, ("sandwich", "jackknife", "bootstrap"))
    if se == "bootstrap" and (has_groups or model.weights is not None):
        raise ModelError("se='bootstrap' takes rows as independent units, which these are not. Leave se= out.")
    return se


def leverage_factors(rows: Remeasurement, values: Array) -> Array:
    """Return what each row's influence is multiplied by, since a fit leans toward its own rows: HC2's 1 / sqrt(1 - h).

    `values` are the estimates with no error added.
    """
    # The design at a lambda of zero, where the random numbers go unused.
    design = rows.draw(1, np.random.default_rng(0))(0.0)[0]
    return (1 - rows.glm.leverages(design, values)).clip(0.1) ** -0.5


def satterthwaite_degrees(influences: Array) -> Array:
    """Return the degrees of freedom of each column's sum of squares, which are few where a few units dominate it."""
    squares = influences**2
    with np.errstate(all="ignore"):
        degrees = 2 * squares.sum(axis=0) ** 2 / (len(squares) * squares.var(axis=0))
    return np.nan_to_num(degrees, nan=np.inf, posinf=np.inf)


def jackknife(along: Callable[[Array], Array], path: Path, lambdas: Array) -> Array:
    """Return Stefanski and Cook's covariance: the model's less that between replicates, extrapolated by a quadratic.

    `along` maps parameters to the basis of `path.model_covariance`, and the result is in that basis too.
    """
    deviations = along(np.nan_to_num(path.replicates - path.estimates))
    fitted_counts = np.isfinite(path.replicates[:, :, 0]).sum(axis=0)
    between = np.einsum("rla,rlb->lab", deviations, deviations) / (fitted_counts - 1).clip(1)[:, None, None]
    extrapolant = "quadratic" if len(lambdas) > 2 else "linear"
    # A polynomial's weights do not depend on the values that it extrapolates.
    weights = extrapolate(extrapolant, lambdas, np.zeros(len(lambdas)), NO_ERROR)[1][0]
    return np.tensordot(weights, path.model_covariance - between, 1)


def bootstrap(
    rows: Remeasurement, lambdas: Array, extrapolant: str, replicates: int, resamples: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return the covariance over resamples of the rows, each with the error estimated anew; and how many failed."""
    estimates = []
    model_variances = []
    with stage("Bootstrapping", resamples, alone=True) as progress:
        for _ in range(resamples):
            path = rows.resample(rng).path(lambdas, replicates, rng)
            if np.isfinite(path.estimates).all():
                estimates.append(at_no_error(extrapolant, lambdas, path.estimates)[0])
                model_variances.append(np.diagonal(path.model_covariance[0]))
            progress.done += 1
    if len(estimates) < 10:
        raise ModelError("Nearly every bootstrap resample failed to fit. Use se='sandwich', or a simpler model.")
    # A resample that lost a whole category, or is separated, has a vast variance and no real estimate.
    coefficients = rows.glm.predictors * len(rows.design.names)
    variances = np.array(model_variances)[:, :coefficients]
    sound = (variances < 1e4 * np.median(variances, axis=0)).all(axis=1)
    covariance = np.cov(rows.glm.along_directions(np.array(estimates)[sound]).T)
    return np.atleast_2d(covariance), resamples - int(sound.sum())
