"""Carry draws over from a rule of integration that proved too coarse to a finer one, without sampling again."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.progress import stage
from bayesme.inference.convergence import Chains, largest_weight
from bayesme.inference.density import LogDensity

# With a dearer rule, one evaluation at each draw costs more than to sample again under a stand-in for it.
_MOST_COST_RATIO = 6


def reweighted(chains: Chains, used: LogDensity, finer: PerUnit, rng: np.random.Generator) -> Chains | None:
    """Return the draws resampled by importance, or None if that is dear or leaves them failing a check.

    Each chain is resampled systematically and in order, so that a few draws are repeated and a few left out.
    """
    if finer.cost > _MOST_COST_RATIO * used.cost:
        return None
    with stage("Reweighting to a finer rule", len(chains.flat)) as progress:
        log_weights = finer.total(chains.flat, progress=progress) - used.total(chains.flat)
    if not np.isfinite(log_weights).all():
        return None
    chain_count, draw_count, _ = chains.values.shape
    # The finer rule may have mass beyond the draws, on the way to which the weights are heavy.
    if not largest_weight(softmax(log_weights), len(log_weights)).ok:
        return None
    cumulative = softmax(log_weights.reshape(chain_count, draw_count), axis=1).cumsum(axis=1)
    steps = (np.arange(draw_count) + rng.random((chain_count, 1))) / draw_count
    chosen = np.array([np.searchsorted(*pair) for pair in zip(cumulative, steps, strict=True)]).clip(max=draw_count - 1)
    kept = np.arange(chain_count)[:, None], chosen
    stats = {name: values[kept] for name, values in chains.stats.items()}
    result = replace(chains, values=chains.values[kept], stats=stats)
    return None if result.failures else result
