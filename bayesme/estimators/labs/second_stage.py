"""The outcome's likelihood, with what a first stage says of the true exposures plugged in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import ndtr, roots_hermitenorm

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Block, PerUnit, Values
from bayesme.base.graphs.tensors import linear_predictor, log_sum
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter, ParameterSpace
from bayesme.estimators.differences import derivative_along
from bayesme.estimators.labs.study import LabStudy
from bayesme.estimators.ordinary import newton_step
from bayesme.inference.optimisation.maximum import Maximum, maximise
from bayesme.inference.optimisation.modes import derivatives
from bayesme.inference.refinement import Likelihood
from bayesme.model.families.logistic import Bernoulli
from bayesme.model.structure.grouping import by_member
from bayesme.model.structure.selection import log_case_sets

MOST_NODES = 1500
type Nodes = Callable[[Array], tuple[Array, Array]]
"""From (sets, members) to true exposures of (nodes, sets, members), and log weights of (nodes, sets)."""


@dataclass(frozen=True)
class _AveragedLikelihood:
    """The log of the weighted mean, over nodes, of the logistic or the conditional logistic likelihood."""

    coefficients: tuple[str, ...]
    most_cases: int | None
    """The most cases in any matched set, or None if there is no matching."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        by_shape = linear_predictor(values.vector(self.coefficients), inputs["design"])
        log_odds = (inputs["shapes"].T * by_shape).sum(axis=1)
        outcome = inputs["outcome"].T
        log_weights = inputs["log_weights"].T
        if self.most_cases is None:
            return log_sum(log_weights + Bernoulli().log_kernel(outcome, log_odds, {})[:, 0])
        log_denominator = log_case_sets(log_odds, inputs["present"].T, inputs["cases"], self.most_cases)
        return log_sum(log_weights + (outcome * log_odds).sum(axis=1) - log_denominator)


def at_values(true: Array) -> Nodes:
    """Return a single node, at which each person's exposure is as in `true`."""
    return lambda members: (true[members][None], np.zeros((1, len(members))))


def quadrature_order(study: LabStudy, size: int) -> tuple[int, int]:
    """Return the number of nodes in each dimension, and the number of dimensions, for a set of `size` people."""
    terms = study.terms
    if len(terms.cuts):
        return len(terms.cuts) + 1, size
    dimensions = size
    if terms.matched and terms.common_slope and not study.logged:
        # Only the differences within a set matter.
        dimensions -= 1
    return {1: 12, 2: 8, 3: 6}.get(dimensions, 5), dimensions


def _category_nodes(study: LabStudy, grid: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Return a node for each row of `grid`, which gives each member a category. The moments are (sets, members)."""
    cuts = study.terms.cuts
    edges = np.r_[-np.inf, np.log(cuts) if study.logged else cuts, np.inf]
    probabilities = np.diff(ndtr((edges[:, None, None] - mean) / sd), axis=0).clip(1e-300)
    log_weights = sum(np.log(probabilities[grid[:, member], :, member]) for member in range(grid.shape[1]))
    value_in_category = np.r_[cuts[0] - abs(cuts[0]) - 1, cuts]
    return value_in_category[grid][:, None] + 0 * mean, np.asarray(log_weights)


def _hermite_nodes(study: LabStudy, grid: Array, order: int, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Return a Gauss-Hermite node for each row of `grid`. The moments are (sets, members)."""
    sets, size = mean.shape
    dimensions = grid.shape[1]
    points, weights = roots_hermitenorm(order)
    if dimensions == size:
        deviations = points[grid][:, None] * sd
    else:
        # The first member stays put, and the others carry their differences from that one.
        covariance = sd[:, 1:, None] ** 2 * np.eye(dimensions) + sd[:, :1, None] ** 2
        differences = np.einsum("sij,nj->nsi", np.linalg.cholesky(covariance), points[grid])
        deviations = np.pad(differences, [(0, 0), (0, 0), (1, 0)])
    true = mean + deviations
    log_weights = np.log(weights / weights.sum())[grid].sum(axis=1)[:, None] + np.zeros(sets)
    return np.exp(true) if study.logged else true, log_weights


def by_quadrature(study: LabStudy, mean: Array, sd: Array) -> Nodes:
    """Return a product rule over a set's members, from each person's mean and SD on the normal scale."""

    def nodes(members: Array) -> tuple[Array, Array]:
        order, dimensions = quadrature_order(study, members.shape[1])
        grid = np.array(list(product(range(order), repeat=dimensions)))
        if len(study.terms.cuts):
            return _category_nodes(study, grid, mean[members], sd[members])
        return _hermite_nodes(study, grid, order, mean[members], sd[members])

    return nodes


def by_monte_carlo(study: LabStudy, mean: Array, sd: Array, draws: int, seed: int) -> Nodes:
    """Return antithetic draws, from each person's mean and SD on the normal scale."""

    def nodes(members: Array) -> tuple[Array, Array]:
        rng = np.random.default_rng([seed, members.shape[1]])
        noise = rng.standard_normal(((draws + 1) // 2, *members.shape))
        true = mean[members] + sd[members] * np.concatenate([noise, -noise])
        log_weights = np.full(true.shape[:2], -np.log(len(true)))
        return np.exp(true) if study.logged else true, log_weights

    return nodes


@dataclass(frozen=True)
class _SetsOfOneSize:
    expression: _AveragedLikelihood
    positions: Array
    """Each set's position among all the units that are used."""
    members: Array
    """(sets, members)."""
    inputs: Mapping[str, Array]


class SecondStage:
    """The outcome's regression, for any `Nodes` of the true exposures. A unit is a matched set, or else a person."""

    def __init__(self, study: LabStudy, units: Array | None = None, extra: Array | None = None) -> None:
        """`units` marks the people or sets to use; `extra` holds more columns, standardised."""
        people = study.people
        terms = study.terms
        self._terms = terms
        parameters = [study.space[name] for name in terms.names]
        design = terms.design
        if extra is not None:
            parameters += [Parameter(f" {j}", Distribution("Flat"), 0.0, 0.5) for j in range(extra.shape[1])]
            added = terms.constant[:, None] * extra[:, None]
            design = np.concatenate([design[:, :, :-1], added, design[:, :, -1:]], axis=2)
        self.space = ParameterSpace(parameters)

        self.used = np.ones(len(people.size), dtype=bool) if units is None else units
        if terms.matched:
            self.used = self.used & (people.cases > 0) & (people.cases < people.size)
        self._by_size = []
        for size in np.unique(people.size[self.used]):
            sets = np.flatnonzero(self.used & (people.size == size))
            members = people.groups.members(sets)
            inputs = by_member({"design": design, "outcome": people.outcome}, members) | {"cases": people.cases[sets]}
            most_cases = int(people.cases[sets].max()) if terms.matched else None
            expression = _AveragedLikelihood(self.space.names, most_cases)
            positions = self.used.cumsum()[sets] - 1
            self._by_size.append(_SetsOfOneSize(expression, positions, members, inputs))

    def _blocks(self, nodes: Nodes) -> Sequence[Block]:
        blocks = []
        for sets in self._by_size:
            true, log_weights = nodes(sets.members)
            shapes = self._terms.shapes(true.reshape(len(true), -1), self._terms.embedded[sets.members.ravel()])
            shapes = np.asfortranarray(shapes.reshape(*true.shape, -1).transpose(1, 2, 3, 0))
            inputs = {**sets.inputs, "shapes": shapes, "log_weights": log_weights.T}
            blocks.append(Block(sets.expression, sets.positions, inputs, width=shapes[0].size))
        return blocks

    def _log_likelihood(self, nodes: Nodes) -> Callable[[Array], Array]:
        return PerUnit(self.space.names, self._blocks(nodes)).total

    def maximise(self, nodes: Nodes) -> Maximum:
        blocks = self._blocks(nodes)
        return maximise(Likelihood(self.space, lambda level: blocks, 0), search=False)

    def refit(self, nodes: Nodes, maximum: Maximum) -> tuple[Array, Array]:
        """Return one Newton step from `maximum` under other `nodes`, and the covariance; both along its spread."""
        _, gradient, information = derivatives(
            self._log_likelihood(nodes), maximum.values, maximum.inverse_hessian_root
        )
        covariance = np.linalg.inv(information)
        return covariance @ gradient, covariance

    def passed_on(self, maximum: Maximum, nodes_at: Callable[[Array], Nodes], values: Array, first: Array) -> Array:
        """Return (coefficients, units): the influence that reaches the coefficients through the first stage.

        `first` is the units' influence on the first stage's `values`. The derivatives are taken over half a standard
        error, which averages over the jumps that people make between categories.
        """

        def coefficients_move(first_values: Array) -> Array:
            return newton_step(self._log_likelihood(nodes_at(first_values)), maximum)

        influence = np.zeros((len(maximum.values), first.shape[1]))
        steps = 0.5 * np.linalg.norm(first, axis=1)
        for axis, step, on_value in zip(np.eye(len(values)), steps, first, strict=True):
            if step > 0:
                influence += np.outer(derivative_along(coefficients_move, values, axis, step), on_value)
        return influence

    def total_influence(
        self, maximum: Maximum, nodes_at: Callable[[Array], Nodes], values: Array, first: Array
    ) -> Array:
        """Return (coefficients, all units): each unit's influence, both direct and `passed_on` by the first stage."""
        direct = np.zeros((len(maximum.values), len(self.used)))
        direct[:, self.used] = maximum.influence
        return direct + self.passed_on(maximum, nodes_at, values, first)
