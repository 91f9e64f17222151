"""Point estimates with their covariance, as maximum likelihood and the reference estimators give them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import (
    BayesmeWarning,
    ConvergenceWarning,
    IdentificationWarning,
    IntegrationWarning,
    ModelError,
    listing,
)
from bayesme.base.parameters.space import ParameterSpace
from bayesme.inference.convergence import Check
from bayesme.inference.optimisation.maximum import Maximum, maximise
from bayesme.inference.refinement import Likelihood
from bayesme.model.weighting.survey import Sampling

_FEWEST_GROUPS = 20


@dataclass(frozen=True)
class Estimates:
    """Some of a model's parameters. A variance of NaN means that there is no standard error to be had."""

    names: Sequence[str]
    values: Array
    covariance: Array
    degrees_of_freedom: float = np.inf
    log_likelihood: float | None = None
    level: int = 0
    """The refinement of the integration rule."""
    totals: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    """Quantities that are not parameters: estimate, SD, and a floor above which it is lognormal, or -inf for Wald."""
    columns: Mapping[str, Array] = field(default_factory=dict)
    """More columns for the summary."""
    factor: Array | None = None
    """The covariance is factor * signs @ factor.T. Predictions need it, since far from zero those terms cancel."""
    signs: Array | None = None
    """An extrapolated covariance may have directions of negative variance."""
    degrees_by_name: Mapping[str, float] = field(default_factory=dict)
    """Fewer degrees of freedom for some parameters, whose standard errors rest on few units."""

    @classmethod
    def along(cls, names: Sequence[str], values: Array, directions: Array, inner: Array | None = None) -> "Estimates":
        """Return estimates whose covariance is directions @ inner @ directions.T; `inner` defaults to the identity."""
        if inner is not None:
            factor, signs = _signed_factor(inner)
            return cls(names, values, directions @ inner @ directions.T, factor=directions @ factor, signs=signs)
        factor = directions
        if directions.shape[1] > len(names):
            factor = square_factor(directions)
        return cls(names, values, factor @ factor.T, factor=factor, signs=np.ones(factor.shape[1]))

    def degrees_of(self, names: Iterable[str]) -> Array:
        return np.array([min(self.degrees_by_name.get(name, np.inf), self.degrees_of_freedom) for name in names])

    def take(self, positions: Array) -> "Estimates":
        """Return the estimates of only the parameters at these positions."""
        return replace(
            self,
            names=[self.names[i] for i in positions],
            values=self.values[positions],
            covariance=self.covariance[np.ix_(positions, positions)],
            factor=None if self.factor is None else self.factor[positions],
        )

    def without_standard_errors(self, marked: Array) -> "Estimates":
        """Return these estimates with a variance of NaN for each parameter at which `marked` is true."""
        covariance = self.covariance.copy()
        np.fill_diagonal(covariance, np.where(marked, np.nan, np.diag(covariance)))
        return replace(self, covariance=covariance)

    @property
    def factors(self) -> tuple[Array, Array]:
        """Return `factor` and `signs`, with no spread for a parameter that has no standard error."""
        factor, signs = self.factor, self.signs
        if factor is None:
            factor, signs = _signed_factor(self.covariance)
        assert signs is not None
        has_standard_error = np.diag(self.covariance) > 0
        return np.nan_to_num(factor) * has_standard_error[:, None], signs


def square_factor(factor: Array) -> Array:
    """Return a triangular factor of the covariance factor @ factor.T, with no more columns than rows."""
    return np.linalg.qr(factor.T, mode="r").T


def _signed_factor(covariance: Array) -> tuple[Array, Array]:
    """Return a factor and signs such that `covariance`, which may be indefinite, is factor * signs @ factor.T."""
    covariance = np.nan_to_num(covariance, posinf=0, neginf=0)
    sd = np.sqrt(np.abs(np.diag(covariance)))
    divisor = np.where(sd > 0, sd, np.inf)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / divisor / divisor[:, None])
    return sd[:, None] * eigenvectors * np.sqrt(np.abs(eigenvalues)), np.sign(eigenvalues)


@dataclass(frozen=True)
class Estimation:
    """What an estimator returns."""

    estimates: Estimates
    notes: Sequence[str]
    """Sentences on how the estimates were made."""
    warnings: Sequence[BayesmeWarning] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)
    """Anything else that the estimator's plots need. It is saved with the fit."""


def integration_warnings(checks: Sequence[Check]) -> list[BayesmeWarning]:
    failed = [str(check) for check in checks if not check.ok]
    if not failed:
        return []
    message = (
        f"The true values could not be integrated out accurately, even by the finest rule: the "
        f"{'; the '.join(failed)}. The results may be off. Look for a value far from the rest, or try a simpler model."
    )
    return [IntegrationWarning(message)]


def maximum_warnings(maximum: Maximum) -> list[BayesmeWarning]:
    cautions = integration_warnings(maximum.integration)
    # A shape or a variance between studies that falls to nothing leaves the simpler model, and its standard errors.
    at_bound = [name for name in maximum.at_bound if name not in maximum.unremarkable]
    if at_bound:
        cautions.append(
            IdentificationWarning(
                f"The likelihood is highest with {listing(at_bound)} at the end of its range. It has no "
                "standard error there, and the others take it as known, so they may be too small. "
                "The Bayesian fit has no such trouble."
            )
        )
    if not maximum.converged:
        cautions.append(
            ConvergenceWarning(
                "No clear maximum of the likelihood was found: it is flat, or still rising, in some direction. "
                "Do not use these estimates. Simplify the model, or use the Bayesian fit."
            )
        )
    return cautions


def maximum_estimates(space: ParameterSpace, maximum: Maximum, se: str, sampling: Sampling | None = None) -> Estimates:
    """Return the estimates at a maximum. A `sampling` design replaces `se`, and leaves no likelihood to report."""
    names = list(maximum.estimated)
    positions = space.positions(names)
    factor = maximum.covariance_factor(se) if sampling is None else sampling.root(maximum.influence.T).T
    estimates = Estimates.along(names, maximum.values[positions], factor[positions])
    estimates = estimates.without_standard_errors(np.isin(names, maximum.at_bound))
    if sampling is not None:
        return replace(estimates, degrees_of_freedom=sampling.degrees_of_freedom, level=maximum.level)
    return replace(estimates, log_likelihood=maximum.log_likelihood, level=maximum.level)


def fit_mle(likelihood: Likelihood, seed: int, *, se: str = "hessian") -> Estimation:
    choose("kind of standard error", se, ("hessian", "sandwich"))
    units = likelihood.at(0)
    if se == "sandwich" and units.is_computed and units.size < max(_FEWEST_GROUPS, likelihood.space.size + 1):
        raise ModelError(
            f"se='sandwich' needs many independent groups, and with {units.size} its intervals would be far too "
            "narrow. Crossed factors make one group of all the rows. Leave it out."
        )
    maximum = maximise(likelihood)
    counts = units.weights
    if (counts != 1).any():
        # Each of a row's identical units has a score of its own.
        maximum = replace(maximum, scores=maximum.scores / np.sqrt(counts))

    source = {"hessian": "the Hessian", "sandwich": "the sandwich"}[se]
    notes = [f"Maximum likelihood, with no priors; standard errors from {source}."]
    for name in maximum.at_bound:
        is_parent = any(name in parameter.parents.values() for parameter in likelihood.space.free)
        if is_parent and name in maximum.internal:
            notes.append(
                f"{name} is estimated at zero, and so are the differences that it governs. Their intervals are too "
                "narrow."
            )
    return Estimation(maximum_estimates(likelihood.space, maximum, se), notes, maximum_warnings(maximum))
