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
from bayesme.designs.calibration.study import Study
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
class _Expected:
    """The log of the weighted mean, over nodes, of the logistic or the conditional logistic likelihood."""

    coefficients: tuple[str, ...]
    most_cases: int | None

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        parts, outcome = linear_predictor(values.vector(self.coefficients), inputs["design"]), inputs["outcome"].T
        log_odds = (inputs["shapes"].T * parts).sum(axis=1)
        if self.most_cases is None:
            return log_sum(inputs["log_weights"].T + Bernoulli().log_kernel(outcome, log_odds, {})[:, 0])
        ways = log_case_sets(log_odds, inputs["present"].T, inputs["cases"], self.most_cases)
        return log_sum(inputs["log_weights"].T + (outcome * log_odds).sum(axis=1) - ways)


def at_values(true: Array) -> Nodes:
    return lambda members: (true[members][None], np.zeros((1, len(members))))


def quadrature_order(study: Study, size: int) -> tuple[int, int]:
    """Nodes for each dimension, and dimensions. With a common slope only differences within a set matter."""
    terms = study.terms
    if len(terms.cuts):
        return len(terms.cuts) + 1, size
    dimensions = size - (terms.matched and terms.common_slope and not study.logged)
    return {1: 12, 2: 8, 3: 6}.get(dimensions, 5), dimensions


def by_quadrature(study: Study, mean: Array, sd: Array) -> Nodes:
    cuts, logged = study.terms.cuts, study.logged

    def nodes(members: Array) -> tuple[Array, Array]:
        order, dimensions = quadrature_order(study, members.shape[1])
        picks, centre, spread = np.array(list(product(range(order), repeat=dimensions))), mean[members], sd[members]
        if len(cuts):
            edges = np.r_[-np.inf, np.log(cuts) if logged else cuts, np.inf]
            probabilities = np.diff(ndtr((edges[:, None, None] - centre) / spread), axis=0).clip(1e-300)
            log_weights = sum(np.log(probabilities[picks[:, m], :, m]) for m in range(dimensions))
            return np.r_[cuts[0] - abs(cuts[0]) - 1, cuts][picks][:, None] + 0 * centre, np.asarray(log_weights)
        points, weights = roots_hermitenorm(order)
        moves = points[picks][:, None] * spread[:, -dimensions:]
        if dimensions < members.shape[1]:
            covariance = spread[:, 1:, None] ** 2 * np.eye(dimensions) + spread[:, :1, None] ** 2
            moves = np.pad(
                np.einsum("sij,nj->nsi", np.linalg.cholesky(covariance), points[picks]), [(0, 0), (0, 0), (1, 0)]
            )
        log_weights = np.log(weights / weights.sum())[picks].sum(axis=1)[:, None] + np.zeros(len(members))
        return np.exp(centre + moves) if logged else centre + moves, log_weights

    return nodes


def by_monte_carlo(study: Study, mean: Array, sd: Array, draws: int, seed: int) -> Nodes:
    def nodes(members: Array) -> tuple[Array, Array]:
        noise = np.random.default_rng([seed, members.shape[1]]).standard_normal(((draws + 1) // 2, *members.shape))
        true = mean[members] + sd[members] * np.concatenate([noise, -noise])
        return np.exp(true) if study.logged else true, np.full(true.shape[:2], -np.log(len(true)))

    return nodes


class SecondStage:
    def __init__(self, study: Study, units: Array | None = None, extra: Array | None = None) -> None:
        """`units` marks the people or sets to use; `extra` holds more columns, standardised."""
        people, self._terms = study.people, study.terms
        parameters, design = [study.space[name] for name in self._terms.names], self._terms.design
        if extra is not None:
            parameters += [Parameter(f" {j}", Distribution("Flat"), 0.0, 0.5) for j in range(extra.shape[1])]
            added = self._terms.constant[:, None] * extra[:, None]
            design = np.concatenate([design[:, :, :-1], added, design[:, :, -1:]], axis=2)
        self.space = ParameterSpace(parameters)
        self.used = np.ones(len(people.size), dtype=bool) if units is None else units
        if self._terms.matched:
            self.used = self.used & (people.cases > 0) & (people.cases < people.size)
        self._groups = []
        for size in np.unique(people.size[self.used]):
            own = np.flatnonzero(self.used & (people.size == size))
            members = people.groups.members(own)
            data = by_member({"design": design, "outcome": people.outcome}, members)
            most = int(people.cases[own].max()) if self._terms.matched else None
            place = self.used.cumsum()[own] - 1
            self._groups.append(
                (_Expected(self.space.names, most), place, members, data | {"cases": people.cases[own]})
            )

    def blocks(self, nodes: Nodes) -> Sequence[Block]:
        blocks = []
        for expression, units, members, data in self._groups:
            true, log_weights = nodes(members)
            shapes = self._terms.shapes(true.reshape(len(true), -1), self._terms.embedded[members.ravel()])
            shapes = np.asfortranarray(shapes.reshape(*true.shape, -1).transpose(1, 2, 3, 0))
            given = data | {"shapes": shapes, "log_weights": log_weights.T}
            blocks.append(Block(expression, units, given, width=shapes[0].size))
        return blocks

    def maximise(self, nodes: Nodes) -> Maximum:
        blocks = self.blocks(nodes)
        return maximise(Likelihood(self.space, lambda level: blocks, 0), search=False)

    def one_step(self, nodes: Nodes, maximum: Maximum) -> Array:
        """How far the estimates would move under other `nodes`, by one step with the Hessian as it was."""
        steps, total = 0.01 * maximum.spread.T, PerUnit(self.space.names, self.blocks(nodes)).total
        ahead, behind = total(np.vstack([maximum.values + steps, maximum.values - steps])).reshape(2, -1)
        return maximum.spread @ (ahead - behind) / 0.02

    def refit(self, nodes: Nodes, maximum: Maximum) -> tuple[Array, Array]:
        """The move from `maximum` under other `nodes`, by one Newton step, and the covariance; along its spread."""
        total = PerUnit(self.space.names, self.blocks(nodes)).total
        _, gradient, curvature = derivatives(total, maximum.values, maximum.spread)
        inverse = np.linalg.inv(curvature)
        return inverse @ gradient, inverse

    def influence(self, maximum: Maximum) -> Array:
        """(coefficients, all units)."""
        influence = np.zeros((len(maximum.values), len(self.used)))
        influence[:, self.used] = maximum.influence
        return influence

    def passed_on(self, maximum: Maximum, nodes_at: Callable[[Array], Nodes], values: Array, first: Array) -> Array:
        """What reaches the coefficients of `first`, the influence on the first stage's `values`.

        The steps are half a standard error, which averages over the jumps that people make between categories.
        """
        influence = np.zeros((len(maximum.values), first.shape[1]))
        for j, step in enumerate(0.5 * np.linalg.norm(first, axis=1)):
            if step > 0:
                ahead, behind = (
                    self.one_step(nodes_at(values + side * step * np.eye(len(values))[j]), maximum) for side in (1, -1)
                )
                influence += np.outer((ahead - behind) / (2 * step), first[j])
        return influence

    def stacked(self, maximum: Maximum, nodes_at: Callable[[Array], Nodes], values: Array, first: Array) -> Array:
        """Each unit's influence on the coefficients, through both steps."""
        return self.influence(maximum) + self.passed_on(maximum, nodes_at, values, first)
