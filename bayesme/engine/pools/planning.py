"""Sort pools into blocks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.graphs.blocks import Block, weighted_block
from bayesme.engine.pools.batch import PoolBatch
from bayesme.engine.pools.likelihood import PoolLogLikelihood
from bayesme.engine.pools.members import draw_people
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Structure
from bayesme.model.families.family import Continuous
from bayesme.model.families.normal import LogNormal
from bayesme.model.families.student_t import StudentT
from bayesme.model.measurement.pool_assay import excess_rule
from bayesme.model.structure.grouping import Groups

# Pools that lie this many SDs from their mean get a finer rule.
_UNUSUAL = 1.8
_MOST_SPREADS = 12


def _kinds_of_spread(pools: Groups, columns: Array) -> Array:
    """Number the pools whose members all have the same row of `columns` by that row. The rest get -1."""
    kinds = pd.Series(distinct_rows(columns)[1]).groupby(pools.index)
    found = np.where(kinds.nunique() == 1, kinds.first(), -1)
    return found if len(set(found)) <= _MOST_SPREADS else np.full(len(found), -1)


class PoolPlan:
    """The blocks of a model whose outcome was read only in pools."""

    finest_level, coarsest_level = 4, 0

    def __init__(self, structure: Structure, rows: Rows) -> None:
        outcome, pools, extent = structure.outcome, rows.groups, rows.pool_extent
        family, assay = outcome.family, outcome.measurement
        assert pools is not None
        assert extent is not None
        assert assay is not None
        assert isinstance(family, Continuous)
        self._weights = rows.weights
        self._name, summary = outcome.name, assay.summarise(rows.readings[outcome.name])
        design, share, observed = rows.data["design"][:, 0], rows.data["share"], summary["observed"] > 0
        clear = observed & (extent.noise < np.minimum(0.15 * summary["reading"], 0.5 * extent.sd))
        patterns = {
            "size": pools.size,
            "observed": observed,
            "censored": summary["censored"].astype(int),
            "noisy": extent.noise > 0,
            "clear": clear & (extent.noise > 0) & family.on_log_scale,
            "unusual": (np.abs(extent.surprise) > _UNUSUAL)
            & isinstance(family, LogNormal | StudentT)
            & (pools.size > 1),
            "replicates": (summary["observed"] + summary["censored"]).astype(int) * (not assay.normal),
            "spread": _kinds_of_spread(pools, rows.data["spread"]) if outcome.spread else 0,
        }
        # Members stand in an order of their own, so that the order of the rows cannot change a result.
        spread = {"spread": rows.data["spread"]} if outcome.spread else {}
        keys = np.column_stack([*spread.values(), design, share, pools.index])
        order, starts = np.lexsort(keys.T), pools.size.cumsum() - pools.size
        self.outcome_is_read_normally = assay.normal and not summary["censored"].any()
        self.batches = []
        by_member = {"design": design, "share": share, **spread}
        for kind, alike in pd.DataFrame(patterns).groupby(list(patterns)):
            size, seen, censored, noisy, sharp, unusual, count, own_spread = kind
            own = alike.index.to_numpy()
            members = order[starts[own, None] + np.arange(size)]
            data = {key: np.asfortranarray(x[members]) for key, x in by_member.items()}
            data |= {name: column[own] for name, column in summary.items()}
            pattern = (
                bool(seen),
                bool(censored),
                bool(noisy),
                bool(sharp),
                outcome.spread,
                int(count),
                bool(own_spread < 0),
            )
            expression = PoolLogLikelihood(
                family, outcome.terms.coefficients[0], assay, *pattern, structure.effects, outcome.scale
            )
            self.batches.append(PoolBatch(expression, own, members, data, excess_rule(int(censored)), bool(unusual)))

    def log_likelihood(self, level: int) -> list[Block]:
        return [weighted_block(batch.block(level), self._weights) for batch in self.batches]

    def draw(
        self, names: Sequence[str], draws: Array, level: int, seed: int, shift: Array | None = None
    ) -> dict[str, Array]:
        """`shift` is what group effects add to each pool's predictor, as (draws, pools)."""
        return {self._name: draw_people(self.batches, names, draws, seed, shift)}
