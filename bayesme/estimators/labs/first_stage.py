"""The measurement model fitted to the readings alone, which is the first of the published methods' two steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, IdentificationWarning, listing
from bayesme.base.linear import orthogonalising
from bayesme.building.rough.labs import LabMoments
from bayesme.building.units.people import People
from bayesme.estimators.differences import derivative_along
from bayesme.estimators.labs.mixed_model import fit_mixed_model
from bayesme.estimators.labs.study import LabStudy


@dataclass(frozen=True)
class FirstStage:
    """The estimates from the readings alone."""

    names: list[str]
    values: Array
    squared: Array
    """Marks the SDs. In `values` and `factor` they are variances, whose estimates are nearer to normal."""
    factor: Array
    """The covariance is factor @ factor.T. From the moment equations, its columns are the units' influences."""
    true_values: Callable[[Array], tuple[Array, Array]]
    """From `values` to each person's mean and SD on the normal scale."""
    at_zero: list[str]
    cautions: list[BayesmeWarning]
    basis: Array | None = None
    """The matrix from `values`, whose mean's coefficients are for orthogonal columns, to the user's."""

    def as_reported(self) -> tuple[Array, Array]:
        """Return `values` as the user's coefficients and SDs, and the Jacobian of that change."""
        values = np.where(self.squared, np.sqrt(np.abs(self.values)), self.values)
        basis = np.eye(len(values)) if self.basis is None else self.basis
        return basis @ values, basis / np.where(self.squared, 2 * values.clip(1e-150), 1)


def _zero_variance_warnings(names: list[str], how: str) -> list[BayesmeWarning]:
    if not names:
        return []
    message = (
        f"The variance behind {listing(names)} {how}. The standard errors take that as known, and may be too small. "
        "More re-assays would help; the Bayesian fit, which pools the labs' variances, has no such trouble."
    )
    return [IdentificationWarning(message)]


def _known_values(study: LabStudy, names: Sequence[str]) -> Array:
    """Return the value of each parameter that is fixed, and NaN for each that is free."""
    return np.array([np.nan if study.space[name].prior else study.space[name].start for name in names])


def _moment_influence(moments: LabMoments, values: Array, free: Array, steps: Array) -> Array:
    """Return (parameters, units): each unit's influence on the root `values`. Derivatives are taken over `steps`."""
    people = moments.people
    changes = [derivative_along(moments.equations, values, step, 1).sum(axis=0) for step in np.diag(steps)[free]]
    jacobian = np.array(changes).T[free]
    by_unit = people.groups.total(moments.equations(values))[:, free].T
    row_scales = np.abs(jacobian).max(axis=1, keepdims=True)
    influence = np.zeros((len(values), len(people.size)))
    influence[free] = -np.linalg.solve(jacobian / row_scales, by_unit / row_scales) * steps[free, None]
    return influence


def _by_moments(study: LabStudy, mean_names: Sequence[str], columns: Array) -> FirstStage:
    people = study.people
    names = [*mean_names, "true_sd", *study.labs.names("sd")]
    squared = np.arange(len(names)) >= len(mean_names)
    known = _known_values(study, names)
    moments = LabMoments(people, columns, people.readings, study.logged)
    values, negative = moments.estimate(np.where(squared, known**2, known))

    steps = np.where(squared, 1e-4 * values, 1e-3 * study.space["true_sd"].scale)
    influence = _moment_influence(moments, values, np.isnan(known) & ~negative, steps)
    at_zero = np.array(names)[negative].tolist()
    cautions = _zero_variance_warnings(at_zero, "came out negative, and was set to zero by non-negative least squares")
    return FirstStage(names, values, squared, influence, moments.true_values, at_zero, cautions)


def _true_values_given_bias(people: People, columns: Array, values: Array) -> tuple[Array, Array]:
    """Return each person's true mean and SD, from their readings with the labs' shifts and slopes undone."""
    count = len(people.labs)
    shifts, slopes = values[: 2 * count].reshape(2, count)
    readings = (people.readings - shifts[people.lab]) / slopes[people.lab]
    error_variances = values[-count:] / slopes**2
    unbiased_values = np.r_[values[2 * count : -count], error_variances]
    return LabMoments(people, columns, readings, logged=False).true_values(unbiased_values)


def _by_mixed_model(study: LabStudy, mean_names: Sequence[str], columns: Array) -> FirstStage:
    people = study.people
    space = study.space
    count = len(people.labs)
    effect_names = [*study.labs.names("shift"), *study.labs.names("slope"), *mean_names]
    # The mixed model works with each slope less one.
    origin = np.zeros(len(effect_names))
    origin[count : 2 * count] = 1
    known = _known_values(study, effect_names) - origin

    reported_sds = ["true_sd", *study.labs.names("sd")]
    typical = {"shift_sd": people.mean_reading.std() / 4, "slope_sd": 0.1}
    sd_names = [*reported_sds, *typical]
    start = np.array([space[name].start if name in space.names else typical[name] for name in sd_names]) ** 2
    free = np.array([name not in space.names or space[name].prior is not None for name in sd_names])
    fitted = fit_mixed_model(people, columns, known, start, free)

    # The last two variances, of the shifts and of the slopes, are not reported.
    at_zero = np.array(reported_sds)[fitted.at_zero[:-2]].tolist()
    cautions = _zero_variance_warnings(at_zero, "is estimated as zero")
    if not fitted.converged:
        cautions.append(ConvergenceWarning("The labs' mixed model did not settle, so do not use these estimates."))
    names = [*effect_names, *reported_sds]
    values = np.r_[fitted.effects + origin, fitted.variances[:-2]]
    squared = np.arange(len(names)) >= len(effect_names)
    true_values = partial(_true_values_given_bias, people, columns)
    return FirstStage(names, values, squared, fitted.factor[:-2], true_values, at_zero, cautions)


def fit_first_stage(study: LabStudy) -> FirstStage:
    exposure = study.exposure
    names = study.variable.coefficients[: exposure.plain_count]
    columns = exposure.values[:, : exposure.plain_count].copy()
    free = [j for j, name in enumerate(names) if study.space[name].prior]
    to_orthogonal = orthogonalising(columns[:, free])
    columns[:, free] = columns[:, free] @ to_orthogonal

    estimate = _by_mixed_model if study.labs.bias else _by_moments
    first = estimate(study, names, columns)
    positions = [first.names.index(names[j]) for j in free]
    basis = np.eye(len(first.names))
    basis[np.ix_(positions, positions)] = to_orthogonal
    return replace(first, basis=basis)
