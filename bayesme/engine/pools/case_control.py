"""A joint model of pooled members, joined to the outcome within which their pools were formed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, PerUnit, some_units
from bayesme.base.labelled import stored_name
from bayesme.base.parameters.space import ParameterSpace
from bayesme.engine.export.generative import generative_model
from bayesme.engine.export.pieces import Names
from bayesme.engine.model import JointModel
from bayesme.engine.pools.case_pools import CasePoolLogLikelihood, Part, log_rivalry
from bayesme.engine.pools.members import draw_people
from bayesme.integration.quadrature import interval_rule
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True)
class CaseControl:
    """Its arrays have a row for each pool."""

    members: JointModel
    outcome: str
    coefficients: tuple[str, ...]
    sums: Array
    """(pools, 2, columns and the offset): the level of the log odds, and its slope in the pool's true value."""
    case: Array
    compared: Array
    """Whether the pool has one of the other outcome to be compared with. The rest tell only of the exposure."""
    as_read: Array
    sets: Groups | None = None
    """The pools that were formed in parallel from the same matched sets."""

    @cached_property
    def _kinds(self) -> list[tuple[Array, Array, Array]]:
        """Units whose pools are in the same batches: the units, those batches, and the places in them."""
        batch, place = np.zeros((2, len(self.case)), dtype=int)
        for k, alike in enumerate(self.members.by_pools.batches):
            batch[alike.pools], place[alike.pools] = k, np.arange(len(alike.pools))
        if self.sets is None:
            return [(own := np.flatnonzero(batch == k), np.array([k]), place[own, None]) for k in np.unique(batch)]
        order = np.lexsort([batch, -self.case, self.sets.index])
        pools = replace(self.sets, index=self.sets.index[order]).members(np.arange(len(self.sets.labels)))
        patterns, kind = np.unique(np.where(pools >= 0, batch[order][pools], -1), axis=0, return_inverse=True)
        return [
            (own := np.flatnonzero(kind.ravel() == k), batches[batches >= 0], place[order][pools[own][:, batches >= 0]])
            for k, batches in enumerate(patterns)
        ]

    def blocks(self, part: Part, level: int) -> list[Block]:
        each, blocks = [own.block(level, nodes=True) for own in self.members.by_pools.batches], []
        outcome = {"sums": self.sums, "case": self.case, "compared": 1.0 * self.compared, "as_read": self.as_read}
        rule = interval_rule(int(16 * 1.4**level))
        for units, batches, places in self._kinds:
            data, constants, width = dict[str, Array](), {"race_rule": rule}, 0
            for j, k in enumerate(batches):
                own = some_units(each[k], places[:, j])
                more = {key: np.asfortranarray(array[own.units]) for key, array in outcome.items()}
                data |= {f"{j}/{key}": array for key, array in {**own.data, **more}.items()}
                constants |= {f"{j}/{key}": array for key, array in own.constants.items()}
                raced = self.sets is not None and "rule" in own.constants
                width += own.width + (rule.size * own.constants["rule"].shape[1] if raced else 0)
            pools = tuple(self.members.by_pools.batches[k].expression for k in batches)
            expression = CasePoolLogLikelihood(pools, self.coefficients, self.sets is not None, part)
            blocks.append(Block(expression, units, data, constants, len(pools) if part == "as read" else width))
        return blocks

    def contrasts(self) -> tuple[Array, Array]:
        """Return the columns of each comparison at the readings, as case less control, and the signs that were used."""
        columns = (self.sums[:, 0] + self.as_read[:, None] * self.sums[:, 1])[:, :-1]
        if self.sets is None:
            signs = 2 * self.case[self.compared] - 1
            return columns[self.compared] * signs[:, None], signs
        controls = self.compared & (self.case == 0)
        cases = self.sets.total(columns * self.case[:, None])[self.sets.index]
        # What rounding leaves of a term that a set's members share must not pass for a difference.
        gaps = np.where(np.abs(cases - columns) > 1e-10 * np.abs(columns).max(axis=0), cases - columns, 0)
        return gaps[controls], np.ones(controls.sum())

    def _lines(self, names: Sequence[str], draws: Array, pools: Array | slice = slice(None)) -> Array:
        """Return the level and the slope of the log odds, as (2, draws, pools)."""
        coefficients = np.column_stack([draws[:, [names.index(own) for own in self.coefficients]], np.ones(len(draws))])
        return coefficients @ self.sums[pools].transpose(1, 2, 0)

    def _winning_levels(self, names: Sequence[str], draws: Array, level: int, seed: int, count: int) -> Array:
        """Draw them as (draws, sets). Given these, the pools of a set can be drawn one at a time."""
        rng, drawn = np.random.default_rng([seed, 1]), np.empty((len(draws), count))
        for rows, units, values in PerUnit(names, self.blocks("race", level)).pieces(draws):
            levels, terms = np.split(values, 2, axis=1)
            chosen = (terms + rng.gumbel(size=terms.shape)).argmax(axis=1, keepdims=True)
            drawn[rows][:, units] = np.take_along_axis(levels, chosen, axis=1)[:, 0]
        return drawn

    def draw(self, names: Sequence[str], draws: Array, level: int, seed: int) -> Array:
        """Draw each person's exposure given the assays and the outcomes, as (draws, people)."""
        sets = self.sets
        levels = None if sets is None else self._winning_levels(names, draws, level, seed, len(sets.labels))

        def tilt(rows: slice, pools: Array) -> Callable[[Array], Array]:
            (start, slope), case, counts = (
                self._lines(names, draws[rows], pools),
                self.case[pools],
                self.compared[pools],
            )
            if sets is None or levels is None:
                return lambda true: -np.logaddexp(0, (start + slope * true) * (1 - 2 * case)) * counts
            winning = levels[rows][:, sets.index[pools]]
            return lambda true: log_rivalry(start + slope * true, winning, case) * counts

        return draw_people(self.members.by_pools.batches, names, draws, seed, tilt=tilt)

    def simulate(self, names: Sequence[str], draws: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return new outcomes and readings of the pools, with a first axis of draws."""
        sample, rows, (start, slope) = (
            self.members.simulate(names, draws, rng),
            self.members.rows,
            self._lines(names, draws),
        )
        assert rows.groups is not None
        log_odds = start + slope * rows.groups.total((sample.outcome * rows.data["share"]).T).T
        if self.sets is None:
            case = rng.random(log_odds.shape) < expit(log_odds)
        else:
            won = np.nanargmax(self.sets.side_by_side(log_odds + rng.gumbel(size=log_odds.shape)), axis=-1)
            case = won[:, self.sets.index] == self.sets.place
        return np.where(self.compared, case, self.case), sample.readings[self.members.structure.outcome.name]

    def to_pymc(self, space: ParameterSpace) -> pm.Model:
        """Return the generative model. A matched outcome is the position of the case pool among its parallel pools."""
        name, rows, kept = self.members.structure.outcome.name, self.members.rows, np.flatnonzero(self.compared)
        assert rows.groups is not None
        with generative_model(self.members, space, 0) as model:
            names, true = Names(model), model[stored_name(f"true[{name}]")]
            means = pt.zeros(len(self.case))[rows.groups.index].inc(rows.data["share"] * true)
            line = self.sums @ pt.stack([*(model[stored_name(own)] for own in self.coefficients), 1.0])
            log_odds = line[:, 0] + line[:, 1] * means
            if self.sets is None:
                labels, observed = rows.groups.labels[kept], self.case[kept]
                outcome = pm.Bernoulli.dist(logit_p=log_odds[kept])
            else:
                pools = self.sets.members(own := np.unique(self.sets.index[kept]))
                labels, observed = self.sets.labels[own], (self.case[pools] * (pools >= 0)).argmax(axis=1)
                outcome = pm.Categorical.dist(logit_p=log_odds[pools] - 1e4 * (pools < 0))
            names.register(self.outcome, outcome, names.dimension("compared", labels), observed=observed.astype(int))
        return model
