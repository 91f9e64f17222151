"""Pools that share an expression, and their rules for a level of fineness."""

from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block
from bayesme.engine.batching import Batch
from bayesme.engine.integration.gamma_sum import contour_rule
from bayesme.engine.integration.pool_points import contrasts, variance_factors
from bayesme.engine.integration.quadrature import interval_rule, line_rule
from bayesme.engine.pools.likelihood import PoolLogLikelihood
from bayesme.model.families.gamma import Gamma
from bayesme.model.families.normal import LogNormal
from bayesme.model.families.student_t import StudentT

# Nearly all the error of a rule is in the few pools far from their mean, so those get a rule this much finer.
_EXTRA_LEVELS = 2


@dataclass(frozen=True)
class PoolBatch(Batch):
    """Pools of one size whose assays have one pattern. Its units are pools, and its rows are their members."""

    expression: PoolLogLikelihood
    excess: Array
    """The `excess_rule` for this many readings below a limit."""
    unusual: bool
    """Whether these pools lie far from their mean."""

    @property
    def pool_size(self) -> int:
        return self.rows.shape[1]

    def block(self, level: int, *, nodes: bool = False, weights: Array | None = None) -> Block:
        """Return the block of the pools' log-likelihood. With `nodes`, it has the rules of the expression's `nodes`."""
        sum_rule, sum_width = self._sum_rule(level)
        assay_rule, assay_width = self._assay_rule(level, nodes=nodes)
        constants = {"excess": self.excess, **sum_rule, **assay_rule}
        width = max(sum_width * assay_width, self.pool_size)
        return self.as_block(self.expression, constants, width, weights=weights)

    def _sum_rule(self, level: int) -> tuple[dict[str, Array], int]:
        """Return the constants that give the density of the members' sum, and their width."""
        expression, family = self.expression, self.expression.family
        if isinstance(family, Gamma):
            contour = contour_rule(level)
            return {"contour": contour}, self.pool_size * contour.shape[1]
        if self.unusual:
            level += min(level + 1, _EXTRA_LEVELS)
        if isinstance(family, LogNormal):
            points, log_weights = contrasts(self.pool_size, level, one_sd=not expression.uneven)
            width = len(log_weights)
            if expression.uneven and not expression.noisy:
                width *= self.pool_size
        elif isinstance(family, StudentT):
            points, log_weights = variance_factors(self.pool_size, level)
            width = len(log_weights) * self.excess.shape[1]
        else:
            return {}, 1
        return {"points": points, "log_weights": log_weights}, width

    def _assay_rule(self, level: int, *, nodes: bool) -> tuple[dict[str, Array], int]:
        """Return the constants of any integral over the pool's true value, and their width."""
        expression = self.expression
        if expression.needs_cells or (nodes and expression.has_step):
            count = int((8 if expression.replicates and not nodes else 12) * 1.5**level)
            cells = 2 * (max(expression.replicates, 1) + 1)
            return {"rule": interval_rule(count), "reach": np.array(12 * 2.5**level)}, count * cells
        if expression.family.on_log_scale and expression.noisy:
            if expression.clear:
                count = int(5 * 1.4**level)
                return {"rule": line_rule(count)}, count
            count = int((24 if nodes else 16) * 1.4**level)
            cells = 1 if expression.observed else 2
            return {"rule": interval_rule(count)}, count * cells
        if nodes and expression.noisy:
            count = int(8 * 1.8**level)
            return {"rule": line_rule(count)}, count
        return {}, 1
