"""Sort pools into blocks, and choose each block's integration rules for a level of fineness."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block
from bayesme.components.measurement.assays import excess_rule
from bayesme.designs.pooled.families import Family, Gamma, LogNormal, StudentT
from bayesme.designs.pooled.moments import Moments
from bayesme.designs.pooled.pools import Pools
from bayesme.integration.gamma_sum import contour_rule
from bayesme.integration.quadrature import interval_rule, line_rule
from bayesme.joint.pools.likelihood import PoolLogLikelihood
from bayesme.pooled import points

FINEST_LEVEL = 4
# Nearly all the error of a rule is in the few pools far from their mean, so those get a rule this much finer.
_UNUSUAL, _EXTRA_LEVELS = 1.8, 2


@dataclass(frozen=True)
class Group:
    """Pools of one size whose assays have one pattern."""

    expression: PoolLogLikelihood
    pools: Array
    members: Array
    """(pools, size): positions among the people."""
    data: dict[str, Array]
    excess: Array
    unusual: bool

    @property
    def exact(self) -> bool:
        """Whether the readings are the pools' true values."""
        return self.expression.observed and not self.expression.noisy

    def block(self, level: int) -> Block:
        expression, size = self.expression, self.members.shape[1]
        family, constants, width = expression.family, {"excess": self.excess}, 1
        finer = level + min(level + 1, _EXTRA_LEVELS) * self.unusual
        if isinstance(family, Gamma):
            constants["contour"] = contour_rule(level)
            width = size * constants["contour"].shape[1]
        elif isinstance(family, LogNormal | StudentT):
            source = points.contrasts if isinstance(family, LogNormal) else points.variance_factors
            constants["points"], constants["log_weights"] = source(size, finer)
            width = len(constants["log_weights"]) * (1 if family.positive else self.excess.shape[1])
        if family.positive and expression.noisy:
            count = int((5 if expression.clear else 16) * 1.4**level)
            constants["rule"] = line_rule(count) if expression.clear else interval_rule(count)
            width *= count * (2 - expression.observed)
        return Block(expression, self.pools, self.data, constants, max(width, size))


def group_pools(
    family: Family,
    coefficients: Sequence[str],
    pools: Pools,
    design: Array,
    assays: pd.DataFrame,
    moments: Moments,
    noise: Array,
) -> list[Group]:
    """`noise` is about the SD of each pool's reading around its true value."""
    observed, by_points = assays["observed"].to_numpy() > 0, isinstance(family, LogNormal | StudentT)
    clear = observed & (noise < np.minimum(0.15 * assays["reading"], 0.5 * moments.pool_sd).to_numpy())
    patterns = {
        "size": pools.size,
        "observed": observed,
        "censored": assays["censored"].astype(int),
        "noisy": noise > 0,
        "clear": clear & (noise > 0) & family.positive,
        "unusual": (np.abs(moments.surprise) > _UNUSUAL) & by_points & (pools.size > 1),
    }
    # Members stand in an order of their own, so that the order of the rows cannot change a result.
    order = np.lexsort([*design.T, pools.share, pools.pool])
    starts = pools.size.cumsum() - pools.size
    groups = []
    for (size, seen, censored, noisy, sharp, unusual), rows in pd.DataFrame(patterns).groupby(list(patterns)):
        own = rows.index.to_numpy()
        members = order[starts[own, None] + np.arange(size)]
        data = {"design": np.asfortranarray(design[members]), "share": np.asfortranarray(pools.share[members])}
        data |= {name: column.to_numpy()[own] for name, column in assays.items()}
        expression = PoolLogLikelihood(
            family, tuple(coefficients), bool(seen), bool(censored), bool(noisy), bool(sharp)
        )
        groups.append(Group(expression, own, members, data, excess_rule(int(censored)), bool(unusual)))
    return groups
