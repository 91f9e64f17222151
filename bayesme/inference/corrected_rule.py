"""A cheap stand-in for a fine integration rule, good across one posterior.

A coarse rule's error is a smooth function of the parameters, and nearly linear over the few SDs that the posterior
spans. Measured and taken off, it leaves a rule as accurate as one ten times as costly. It is measured by the values at
a few dozen points or, in a wide model, by the gradients at a few.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.progress import Stage, stage
from bayesme.inference.convergence import Check
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import Mode, ascend
from bayesme.inference.refinement import SPREAD_LIMIT, Likelihood, check_moves, near, normal_draws, shrunk_to_bulk

_MOST_CELLS = 10_000_000
_GRADIENT_PAIRS = 2
_SCORING_DRAWS_IF_WIDE = 12
# The error that is allowed in the effective number of parameters, and so in the elpd.
_PENALTY_LIMIT = 0.2


class _Features:
    """What a rule's error is regressed on: each free parameter's distance from the middle of `values`."""

    def __init__(self, space: ParameterSpace, values: Array) -> None:
        self._free = space.positions([parameter.name for parameter in space.free])
        self._centre, self._scale = values[:, self._free].mean(axis=0), values[:, self._free].std(axis=0)

    def __call__(self, values: Array) -> Array:
        # Bounded, so that the correction cannot reshape the far tails.
        distances = np.nan_to_num((values[:, self._free] - self._centre) / self._scale).clip(-6, 6)
        return np.column_stack([np.ones(len(values)), distances, distances**2])

    def weights_for(self, constant: float, gradient: Array) -> Array:
        """Return the weights under which the features sum to a linear function with this gradient."""
        return np.r_[constant, gradient[self._free] * self._scale, np.zeros(len(self._free))]

    def gradient(self, values: Array, weights: Array) -> Array:
        """Of the features' weighted sum."""
        distances, slopes = (values[:, self._free] - self._centre) / self._scale, np.zeros(values.shape)
        linear, square = weights[1:].reshape(2, -1)
        slopes[:, self._free] = np.where(np.abs(distances) < 6, (linear + 2 * square * distances) / self._scale, 0)
        return slopes


def _sample_size(space: ParameterSpace) -> int:
    return 4 * space.size + 16


def _correction(features: Array, errors: Array) -> Array | None:
    """Weights of the features for each column of `errors`, if they predict every one, and the sum, well enough."""
    if not np.isfinite(errors).all():
        return None
    inverse = np.linalg.pinv(features)
    weights = inverse @ errors
    left_out = (errors - features @ weights) / (1 - np.diag(features @ inverse))[:, None]
    return weights if max(left_out.sum(axis=1).std(), left_out.std(axis=0).max()) < 0.6 * SPREAD_LIMIT else None


class CorrectedRule(LogDensity):
    """Calls go to the corrected coarse rule; `log_likelihood` remains the fine one."""

    def __init__(self, fine: LogDensity, coarse: PerUnit, features: _Features, weights: Array) -> None:
        super().__init__(fine.space, fine.log_likelihood.blocks, priors=fine.with_priors)
        self._coarse, self._features, self._weights = coarse, features, weights
        self._uncorrected = LogDensity(fine.space, coarse.blocks, priors=fine.with_priors)

    def in_space(self, space: ParameterSpace) -> "CorrectedRule":
        return CorrectedRule(super().in_space(space), self._coarse, self._features, self._weights)

    @property
    def rule_in_use(self) -> PerUnit:
        return self._coarse

    @property
    def of_sample(self) -> LogDensity | None:
        return self._uncorrected.of_sample

    def rough_curvature(self, position: Array, basis: Array) -> Array:
        return self._uncorrected.rough_curvature(position, basis)

    def total(self, values: Array, progress: Stage | None = None) -> Array:
        return self._coarse.total(values, progress=progress) + self._features(values) @ self._weights

    def total_gradient(self, values: Array) -> tuple[Array, Array]:
        totals, gradients = self._coarse.gradient(values)
        correction = self._features(values) @ self._weights
        return totals + correction, gradients + self._features.gradient(values, self._weights)


def corrected_by_gradients(
    fine: LogDensity, coarse: LogDensity, mode: Mode, rng: np.random.Generator
) -> tuple[LogDensity, Mode, Check]:
    """Return the coarse rule plus the linear term that gives it the fine one's gradient, its mode, and its check.

    A gradient measures the error along every parameter at once, so a few serve however many parameters there are.
    The term is measured first at the coarse rule's `mode`, and then around the mode to which that leads.
    """
    density = coarse
    mode = replace(mode, height=float(coarse(mode.position[None])[0]))
    population = normal_draws(coarse, mode, rng)
    offsets = rng.standard_normal((_GRADIENT_PAIRS, coarse.size)) @ mode.basis.T
    for around in (np.zeros((1, coarse.size)), np.vstack([offsets, -offsets])):
        values = shrunk_to_bulk(density, mode, around)
        features = _Features(coarse.space, population - population.mean(axis=0) + values.mean(axis=0))
        with np.errstate(all="ignore"):
            wanted_totals, wanted_gradients = fine.total_gradient(values)
            totals, gradients = coarse.total_gradient(values)
            errors = wanted_gradients - gradients
            weights = features.weights_for(np.mean(wanted_totals - totals), errors.mean(axis=0))
        density = CorrectedRule(fine, coarse.log_likelihood, features, np.nan_to_num(weights, posinf=0, neginf=0))
        position, log_density, _, _ = ascend(density, mode.position, mode.basis, steps=20, tolerance=0.02)
        mode = replace(mode, position=position, height=log_density)
    return density, mode, check_moves(coarse.space, population, errors - errors.mean(axis=0))


def find_corrected_rule(
    likelihood: Likelihood, level: int, density: LogDensity, mode: Mode, rng: np.random.Generator
) -> CorrectedRule | None:
    """The coarsest corrected rule that agrees with the one above `level`, if any is coarser than `level`."""
    if level == likelihood.coarsest or not mode.converged:
        return None
    values = near(density, mode, rng, _sample_size(density.space))
    features = _Features(density.space, values)
    with stage("Checking the integration"), np.errstate(all="ignore"):
        wanted = likelihood.at(level + 1).total(values)
        for rule in map(likelihood.at, range(likelihood.coarsest, level)):
            if (weights := _correction(features(values), (wanted - rule.total(values))[:, None])) is not None:
                return CorrectedRule(density, rule, features, weights[:, 0])
    return None


def _scoring_rule(
    likelihood: Likelihood, level: int, values: Array, features: _Features
) -> tuple[PerUnit, Array | None]:
    """Return the coarsest rule that gives each unit's log-likelihood once corrected, and its weights for each unit."""
    rule = likelihood.at(level)
    if level == likelihood.coarsest or len(values) * rule.size > _MOST_CELLS:
        return rule, None
    wanted = rule(values)
    for coarse in map(likelihood.at, range(likelihood.coarsest, level)):
        if (weights := _correction(features(values), wanted - coarse(values))) is not None:
            return coarse, weights
    return rule, None


def _scoring_rule_if_wide(likelihood: Likelihood, level: int, values: Array) -> tuple[PerUnit, Array]:
    """Return the coarsest rule that gives each unit's log-likelihood but for a constant, and those constants.

    Cross-validation rests on how each unit's log-likelihood varies across the draws, so the rule must match that.
    """
    wanted = likelihood.at(level + 1 if likelihood.has_many_integrals else level)(values)
    for rule in map(likelihood.at, range(likelihood.coarsest, level + 1)):
        scores = rule(values)
        penalty_error = (wanted.var(axis=0) - scores.var(axis=0)).sum()
        if abs(penalty_error) < _PENALTY_LIMIT and (wanted - scores).std(axis=0).max() < SPREAD_LIMIT:
            break
    return rule, (wanted - scores).mean(axis=0)[None]


def pointwise_by_units(likelihood: Likelihood, level: int, draws: Array) -> Iterator[tuple[Array, Array]]:
    """Yield (which units, their log-likelihood at every draw), by a corrected coarse rule where one will do."""
    # A Metropolis chain repeats its draws.
    is_new = np.r_[True, (np.diff(draws, axis=0) != 0).any(axis=1)]
    distinct = draws[is_new]
    count = _SCORING_DRAWS_IF_WIDE if likelihood.is_wide else 2 * _sample_size(likelihood.space)
    values = distinct[np.linspace(0, len(distinct) - 1, count).astype(int)]
    with stage("Scoring each unit", len(distinct)) as progress:
        rule, weights = likelihood.at(level), None
        columns = np.ones((len(distinct), 1))
        if len(distinct) > 4 * count and likelihood.is_wide:
            rule, weights = _scoring_rule_if_wide(likelihood, level, values)
        elif len(distinct) > 4 * count:
            features = _Features(likelihood.space, values)
            rule, weights = _scoring_rule(likelihood, level, values, features)
            columns = features(distinct)
        for units, log_likelihood in rule.by_units(distinct, progress=progress):
            corrected = log_likelihood if weights is None else log_likelihood + columns @ weights[:, units]
            yield units, corrected[is_new.cumsum() - 1]
