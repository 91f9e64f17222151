"""Pools that share an expression, and their rules for a level of fineness."""

from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block
from bayesme.engine.pools.likelihood import PoolLogLikelihood
from bayesme.integration.gamma_sum import contour_rule
from bayesme.integration.pool_points import contrasts, variance_factors
from bayesme.integration.quadrature import interval_rule, line_rule
from bayesme.model.families.gamma import Gamma
from bayesme.model.families.normal import LogNormal
from bayesme.model.families.student_t import StudentT

# Nearly all the error of a rule is in the few pools far from their mean, so those get a rule this much finer.
_EXTRA_LEVELS = 2


@dataclass(frozen=True)
class PoolBatch:
    """Pools of one size whose assays have one pattern."""

    expression: PoolLogLikelihood
    pools: Array
    members: Array
    """(pools, size): positions among the people."""
    data: dict[str, Array]
    excess: Array
    unusual: bool

    def block(self, level: int, *, nodes: bool = False) -> Block:
        """With `nodes`, the rules are those of the expression's `nodes`."""
        expression, size = self.expression, self.members.shape[1]
        family, constants, width = expression.family, {"excess": self.excess}, 1
        finer = level + min(level + 1, _EXTRA_LEVELS) * self.unusual
        if isinstance(family, Gamma):
            constants["contour"] = contour_rule(level)
            width = size * constants["contour"].shape[1]
        elif isinstance(family, LogNormal | StudentT):
            source = contrasts if isinstance(family, LogNormal) else variance_factors
            constants["points"], constants["log_weights"] = source(size, finer)
            width = len(constants["log_weights"]) * (1 if family.on_log_scale else self.excess.shape[1])
            width *= size if expression.uneven and not expression.noisy and family.on_log_scale else 1
        if expression.replicates or (nodes and expression.has_step):
            count = int((12 if nodes else 8) * 1.5**level)
            constants |= {"rule": interval_rule(count), "reach": np.array(12 * 2.5**level)}
            width *= count * 2 * (max(expression.replicates, 1) + 1)
        elif family.on_log_scale and expression.noisy:
            count = int((5 if expression.clear else 24 if nodes else 16) * 1.4**level)
            constants["rule"] = line_rule(count) if expression.clear else interval_rule(count)
            width *= count * (2 - expression.observed)
        elif nodes and expression.noisy:
            constants["rule"] = line_rule(width := int(8 * 1.8**level))
        return Block(expression, self.pools, self.data, constants, max(width, size))
