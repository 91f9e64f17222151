"""The measurement model fitted to the readings alone, which is the first of the published methods' two steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, IdentificationWarning, listing
from bayesme.base.linear import orthogonalising
from bayesme.designs.calibration.people import People
from bayesme.designs.calibration.study import Study
from bayesme.estimators.labs.mixed_model import fit_mixed_model
from bayesme.estimators.labs.moments import Moments


@dataclass(frozen=True)
class FirstStage:
    """In `values` and `factor`, the SDs marked by `squared` are variances, whose estimates are nearer to normal."""

    names: list[str]
    values: Array
    squared: Array
    factor: Array
    """Its product with its transpose is the covariance. From moments, its columns are the units' influences."""
    true_values: Callable[[Array], tuple[Array, Array]]
    """From values to each person's mean and SD on the normal scale."""
    at_zero: list[str]
    cautions: list[BayesmeWarning]
    basis: Array | None = None
    """From `values`, whose mean's coefficients are for orthogonal columns, to the user's."""

    def as_reported(self) -> tuple[Array, Array]:
        """`values` as they are reported, and the derivative of that."""
        values = np.where(self.squared, np.sqrt(np.abs(self.values)), self.values)
        basis = np.eye(len(values)) if self.basis is None else self.basis
        return basis @ values, basis / np.where(self.squared, 2 * values.clip(1e-150), 1)


def _zero_variance(names: list[str], how: str) -> list[BayesmeWarning]:
    message = (
        f"The variance behind {listing(names)} {how}. The standard errors take that as known, and may be too small. "
        "More re-assays would help; the Bayesian fit, which pools the labs' variances, has no such trouble."
    )
    return [IdentificationWarning(message)] if names else []


def _by_moments(study: Study, mean: Sequence[str], columns: Array) -> FirstStage:
    people, names = study.people, [*mean, "true_sd", *study.labs.names("sd")]
    squared = np.arange(len(names)) >= len(mean)
    moments = Moments(people, columns, people.readings, study.logged)
    known = np.array([np.nan if study.space[name].prior else study.space[name].start for name in names])
    values, negative = moments.estimate(known ** (1 + squared))
    free = np.isnan(known) & ~negative
    steps = np.where(squared, 1e-4 * values, 1e-3 * study.space["true_sd"].scale)
    totals = [
        (moments.equations(values + s) - moments.equations(values - s)).sum(axis=0) / 2 for s in np.diag(steps)[free]
    ]
    jacobian, parts = np.array(totals).T[free], people.groups.total(moments.equations(values))[:, free].T
    sizes, factor = np.abs(jacobian).max(axis=1, keepdims=True), np.zeros((len(names), len(people.size)))
    factor[free] = -np.linalg.solve(jacobian / sizes, parts / sizes) * steps[free, None]
    at_zero = np.array(names)[negative].tolist()
    cautions = _zero_variance(at_zero, "came out negative, and was set to zero by non-negative least squares")
    return FirstStage(names, values, squared, factor, moments.true_values, at_zero, cautions)


def _given_biased_labs(people: People, columns: Array, values: Array) -> tuple[Array, Array]:
    labs = len(people.labs)
    shift, slope = values[: 2 * labs].reshape(2, labs)
    readings = (people.readings - shift[people.lab]) / slope[people.lab]
    unbiased = np.r_[values[2 * labs : -labs], values[-labs:] / slope**2]
    return Moments(people, columns, readings, logged=False).true_values(unbiased)


def _by_mixed_model(study: Study, mean: Sequence[str], columns: Array) -> FirstStage:
    people, space, labs = study.people, study.space, len(study.people.labs)
    effects = [*study.labs.names("shift"), *study.labs.names("slope"), *mean]
    sds, ones = ["true_sd", *study.labs.names("sd"), "shift_sd", "slope_sd"], np.zeros(len(effects))
    ones[labs : 2 * labs] = 1
    known = np.array([np.nan if space[name].prior else space[name].start for name in effects]) - ones
    typical = {"shift_sd": people.mean_reading.std() / 4, "slope_sd": 0.1}
    start = np.array([space[name].start if name in space.names else typical[name] for name in sds]) ** 2
    free = np.array([name not in space.names or space[name].prior is not None for name in sds])
    found = fit_mixed_model(people, columns, known, start, free)

    true_values = partial(_given_biased_labs, people, columns)
    at_zero = np.array(sds)[:-2][found.at_zero[:-2]].tolist()
    cautions = _zero_variance(at_zero, "is estimated as zero")
    if not found.converged:
        cautions.append(ConvergenceWarning("The labs' mixed model did not settle, so do not use these estimates."))
    names, values = [*effects, *sds[:-2]], np.r_[found.effects + ones, found.variances[:-2]]
    return FirstStage(
        names, values, np.arange(len(names)) >= len(effects), found.factor[:-2], true_values, at_zero, cautions
    )


def fit_first_stage(study: Study) -> FirstStage:
    exposure, estimate = study.exposure, _by_mixed_model if study.labs.bias else _by_moments
    names, columns = exposure.names[: exposure.plain], exposure.columns[:, : exposure.plain].copy()
    free = [j for j, name in enumerate(names) if study.space[name].prior]
    turn = orthogonalising(columns[:, free])
    columns[:, free] = columns[:, free] @ turn
    found = estimate(study, names, columns)
    basis, own = np.eye(len(found.names)), [found.names.index(names[j]) for j in free]
    basis[np.ix_(own, own)] = turn
    return replace(found, basis=basis)
