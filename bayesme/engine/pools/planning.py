"""Sort pools into blocks."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.graphs.blocks import Block
from bayesme.engine.batching import lay_out, sort_by_pattern
from bayesme.engine.pools.assays import excess_rule
from bayesme.engine.pools.batch import PoolBatch
from bayesme.engine.pools.likelihood import PoolLogLikelihood
from bayesme.engine.pools.members import Tilt, draw_people
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Outcome, Structure
from bayesme.model.families.family import Continuous
from bayesme.model.families.normal import LogNormal
from bayesme.model.families.student_t import StudentT
from bayesme.model.structure.grouping import Groups

# Pools that lie this many SDs from their mean get a finer rule.
_UNUSUAL = 1.8
_MOST_SPREADS = 12


def _kinds_of_spread(pools: Groups, columns: Array) -> Array:
    """Number the pools whose members all have the same row of `columns` by that row. The rest get -1."""
    _, kind_of_member = distinct_rows(columns)
    by_pool = pd.Series(kind_of_member).groupby(pools.index)
    kinds = np.where(by_pool.nunique() == 1, by_pool.first(), -1)
    if len(set(kinds)) > _MOST_SPREADS:
        return np.full(len(kinds), -1)
    return kinds


def _patterns(outcome: Outcome, rows: Rows, summary: Mapping[str, Array]) -> dict[str, Array]:
    """Return, for each pool, everything that decides its expression or its rule."""
    family, assay = outcome.family, outcome.measurement
    pools, extent = rows.groups, rows.pool_extent
    assert assay is not None
    assert pools is not None
    assert extent is not None
    zeros = np.zeros(len(pools.size), dtype=int)
    observed = summary["observed"] > 0
    noisy = extent.noise > 0
    precise = extent.noise < np.minimum(0.15 * summary["reading"], 0.5 * extent.sd)
    far_out = (np.abs(extent.surprise) > _UNUSUAL) & (pools.size > 1)
    return {
        "size": pools.size,
        "observed": observed,
        "censored": summary["censored"],
        "above": summary["above"],
        "noisy": noisy,
        "clear": observed & noisy & precise if family.on_log_scale else zeros,
        "unusual": far_out if isinstance(family, LogNormal | StudentT) else zeros,
        "replicates": zeros if assay.normal else summary["observed"] + summary["censored"],
        "spread": _kinds_of_spread(pools, rows.data["spread"]) if outcome.spread else zeros,
    }


def _expression(structure: Structure, pattern: Mapping[str, int]) -> PoolLogLikelihood:
    outcome = structure.outcome
    assert isinstance(outcome.family, Continuous)
    assert outcome.measurement is not None
    return PoolLogLikelihood(
        outcome.family,
        outcome.terms.coefficients[0],
        outcome.measurement,
        observed=bool(pattern["observed"]),
        censored=bool(pattern["censored"]),
        noisy=bool(pattern["noisy"]),
        clear=bool(pattern["clear"]),
        spread=outcome.spread,
        replicates=pattern["replicates"],
        uneven=pattern["spread"] < 0,
        effects=structure.effects,
        scale=outcome.scale,
        is_above=bool(pattern["above"]),
    )


def _sort_into_batches(structure: Structure, rows: Rows, summary: Mapping[str, Array]) -> list[PoolBatch]:
    pools = rows.groups
    assert pools is not None
    by_person = {"design": rows.data["design"][:, 0], "share": rows.data["share"]}
    sorting_keys = [by_person["design"], by_person["share"], pools.index]
    if structure.outcome.spread:
        by_person["spread"] = rows.data["spread"]
        sorting_keys.insert(0, rows.data["spread"])
    # Members stand in an order of their own, so that the order of the rows cannot change a result.
    people = np.lexsort(np.column_stack(sorting_keys).T)
    pool_starts = pools.size.cumsum() - pools.size

    patterns = _patterns(structure.outcome, rows, summary)
    batches = []
    for codes, units in sort_by_pattern(np.column_stack(list(patterns.values())).astype(int)):
        pattern = dict(zip(patterns, codes.tolist(), strict=True))
        members = people[pool_starts[units, None] + np.arange(pattern["size"])]
        data = lay_out(by_person, members) | lay_out(summary, units)
        expression = _expression(structure, pattern)
        excess = excess_rule(pattern["censored"])
        batches.append(PoolBatch(units, members, data, expression, excess, unusual=bool(pattern["unusual"])))
    return batches


class PoolPlan:
    """The `Plan` of a model whose outcome was read only in pools."""

    finest_level = 4
    coarsest_level = 0

    def __init__(self, structure: Structure, rows: Rows) -> None:
        assay = structure.outcome.measurement
        assert assay is not None
        self._name = structure.outcome.name
        self._weights = rows.weights
        summary = assay.summarise(rows.readings[self._name])
        self.outcome_is_read_normally = assay.normal and not summary["censored"].any()
        self.batches = _sort_into_batches(structure, rows, summary)

    def log_likelihood(self, level: int) -> list[Block]:
        return [batch.block(level, weights=self._weights) for batch in self.batches]

    def outcome_log_likelihood(self, level: int) -> list[Block]:
        # Every covariate is exact, so there are no readings to condition on.
        return self.log_likelihood(level)

    def draw(
        self,
        names: Sequence[str],
        draws: Array,
        level: int,
        seed: int,
        shift: Array | None = None,
        tilt: Tilt | None = None,
    ) -> dict[str, Array]:
        """Draw each person's value. `shift` and `tilt` are as in `draw_people`."""
        return draw_people(self._name, self.batches, names, draws, seed, shift, tilt)
