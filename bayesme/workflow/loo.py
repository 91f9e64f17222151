"""Leave-one-unit-out cross-validation, with exact refits where importance sampling fails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDDataLOO
from scipy.special import logsumexp

from bayesme.base.arguments import choose, whole_number
from bayesme.base.arrays import Array, Tensor
from bayesme.base.exceptions import ConvergenceWarning, ModelError, listing, warn
from bayesme.base.graphs.blocks import Block, Combination, Computed, Expression, Values
from bayesme.base.labelled import per_unit_dataset
from bayesme.base.numerical import explained
from bayesme.base.progress import stage
from bayesme.base.threads import cores, in_threads
from bayesme.inference.posterior import sample_posterior
from bayesme.inference.refinement import Likelihood
from bayesme.model.observations import LeftOut
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.smoothing import leave_one_out

SCORES = ("all", "outcome")


class _Scores(ELPDDataLOO):
    """ArviZ's result, which also says what was left out."""

    remark: str = ""

    def __str__(self) -> str:
        text = super().__str__().rstrip()
        return f"{text}\n\n{self.remark}" if self.remark else text

    __repr__ = __str__


def _without(block: Block, unit: int) -> Block:
    """Return the block less one unit, or less one copy of a unit that stands for several."""
    is_unit = block.units == unit
    counts = block.data.get("unit_weight")
    if counts is not None and (counts[is_unit] > 1).any():
        return replace(block, data={**block.data, "unit_weight": counts - is_unit})
    kept = ~is_unit
    return replace(block, units=block.units[kept], data={name: array[kept] for name, array in block.data.items()})


def _renumbered(blocks: Sequence[Block]) -> list[Block]:
    """Return the blocks with their units numbered consecutively from zero."""
    ends = np.cumsum([len(block.units) for block in blocks])
    return [
        replace(block, units=np.arange(end - len(block.units), end)) for block, end in zip(blocks, ends, strict=True)
    ]


@dataclass(frozen=True)
class _Negated:
    expression: Expression

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        return -self.expression(values, inputs)


def _only(blocks: Sequence[Block], unit: int) -> Block:
    """Return a block that holds one copy of one unit."""
    (block,) = (block for block in blocks if unit in block.units)
    is_unit = block.units == unit
    data = {name: array[is_unit] for name, array in block.data.items()}
    if "unit_weight" in data:
        data["unit_weight"] = np.ones(1)
    return replace(block, units=np.zeros(1, int), data=data)


def _negated(block: Block) -> Block:
    if isinstance(block.expression, Computed):
        return replace(block, expression=Combination([(-1, block.expression)]))
    return replace(block, expression=_Negated(block.expression))


def _scored_likelihood(fit: BayesianResults, score: str) -> Likelihood:
    """Return the likelihood of what is scored: all the data, or the outcome given the readings."""
    outcome_blocks = fit.model.outcome_blocks
    if score == "all" or outcome_blocks is None:
        return fit.model.likelihood
    whole = fit.model.likelihood
    if whole.has_many_integrals:
        # Its scores are set by the next finer rule already.
        return replace(whole, blocks=outcome_blocks)
    # The fit has checked its rule on the whole likelihood only, so this gets the next finer one.
    return replace(whole, blocks=lambda level: outcome_blocks(level + 1), coarsest=whole.coarsest - 1)


def _exact(fit: BayesianResults, unit: int, score: str) -> float | None:
    """Return the log predictive density of what is scored of one unit, from a refit to all else; None if that fails."""
    whole = fit.model.likelihood
    scored = _scored_likelihood(fit, score)

    def remaining_blocks(likelihood: Likelihood, level: int) -> list[Block]:
        blocks = [_without(block, unit) for block in likelihood.blocks(level)]
        blocks = [block for block in blocks if len(block.units)]
        if score != "all":
            # The unit's readings stay in. Their log-likelihood is the unit's, less that of its outcome.
            level = min(max(level, 0), whole.finest)
            blocks.append(_only(whole.blocks(level + 1), unit))
            blocks.append(_negated(_only(scored.blocks(level), unit)))
        return _renumbered(blocks)

    chains, draws, _ = fit.chains.values.shape
    rng = np.random.default_rng([fit.seed, unit])
    randomised = whole.randomised and replace(whole.randomised, blocks=partial(remaining_blocks, whole.randomised))
    remaining = replace(whole, blocks=partial(remaining_blocks, whole), randomised=randomised)
    posterior = sample_posterior(remaining, sampler=fit.sampler, chains=chains, draws=draws, rng=rng)
    if posterior.chains.failures:
        return None
    unit_block = _only(scored.blocks(max(fit.integration_level, posterior.level)), unit)
    log_likelihood = replace(whole, blocks=lambda level: [unit_block]).at(0).total(posterior.chains.flat)
    return float(logsumexp(log_likelihood) - np.log(len(log_likelihood)))


def _importance_sampled(fit: BayesianResults, score: str) -> tuple[Array, Array, Array]:
    """Return each unit's elpd, its lppd (log predictive density with itself left in), and its Pareto k."""
    free_names = [parameter.name for parameter in fit.space.free]
    free_draws = fit.chains.values[:, :, fit.space.positions(free_names)]
    mean_ess = array_stats.ess(free_draws, chain_axis=0, draw_axis=1, method="mean").mean()
    efficiency = float(mean_ess / len(fit.chains.flat))
    elpd, lppd, pareto_k = np.empty((3, len(fit.model.left_out.labels)))
    with stage("Leaving out each unit"):
        batches = fit.pointwise_by_units() if score == "all" else fit.scores(_scored_likelihood(fit, score), score)
        for units, log_likelihood in batches:
            parts = np.array_split(np.ascontiguousarray(log_likelihood.T), min(len(units), cores()))
            smoothed = in_threads(partial(leave_one_out, efficiency=efficiency), parts)
            elpd[units], lppd[units], pareto_k[units] = np.hstack(list(smoothed))
    return elpd, lppd, pareto_k


def _remedy(left_out: LeftOut, refits_needed: int) -> str:
    """Return advice on units whose Pareto k is still too high."""
    if left_out.conditional is not None:
        return "Crossed groups cannot be refitted"
    if left_out.are_groups:
        cause = "large groups often need that"
    else:
        cause = "so many influential units also suggest a wrong model"
    return f"Pass refits={refits_needed} to refit them all; {cause}"


def _cross_validate(fit: BayesianResults, refits: int, score: str) -> ELPDDataLOO:
    left_out = fit.model.left_out
    draw_count = len(fit.chains.flat)
    if left_out.conditional is not None:
        # Crossed groups are no units of the likelihood, which therefore cannot be refitted without one.
        refits = 0
    elpd, lppd, pareto_k = _importance_sampled(fit, score)
    good_k = min(1 - 1 / np.log10(draw_count), 0.7)

    worst_first = np.argsort(-np.nan_to_num(pareto_k, nan=np.inf))
    doubtful = [int(unit) for unit in worst_first if not pareto_k[unit] <= good_k]
    refitted = doubtful[:refits]
    for number, unit in enumerate(refitted, start=1):
        with stage(f"Refitting without {left_out.unit} {number} of {len(refitted)}"):
            exact_elpd = _exact(fit, unit, score)
        if exact_elpd is not None:
            elpd[unit] = exact_elpd
            pareto_k[unit] = 0.0

    unreliable = ~(pareto_k <= good_k)
    if unreliable.any():
        message = (
            f"The elpd is unreliable for {left_out.unit} {listing(left_out.labels[unreliable].tolist(), 5)}, with a "
            f"Pareto k above {good_k:.2f}, after {len(refitted)} exact refits. {_remedy(left_out, len(doubtful))}."
        )
        warn(ConvergenceWarning(message))

    elpd, lppd, pareto_k = left_out.expand(np.array([elpd, lppd, pareto_k]))
    pointwise: xr.Dataset = per_unit_dataset({"elpd_i": elpd, "pareto_k": pareto_k}, left_out.expanded_labels, ())
    result_type = _Scores if left_out.remark else ELPDDataLOO
    result = result_type(
        elpd=float(elpd.sum()),
        se=float(np.sqrt(len(elpd) * elpd.var())),
        p=float((lppd - elpd).sum()),
        n_samples=draw_count,
        n_data_points=len(elpd),
        scale="log",
        warning=bool(unreliable.any()),
        good_k=float(good_k),
        elpd_i=pointwise["elpd_i"],
        pareto_k=pointwise["pareto_k"],
    )
    if isinstance(result, _Scores):
        result.remark = left_out.remark
    return result


def loo(fit: BayesianResults, refits: int, score: str = "all") -> ELPDDataLOO:
    choose("score", score, SCORES)
    fit.model.refuse_under_survey("Cross-validation")
    if score == "outcome" and fit.model.read_by_outcome:
        raise ModelError(
            f"The error of {listing(fit.model.read_by_outcome)} depends on the outcome, which therefore cannot be "
            "scored given the readings. Pass score='all'."
        )
    refits = whole_number("refits", refits, 0)
    if fit.model.outcome_blocks is None:
        score = "all"
    if (refits, score) not in fit.loo:
        with explained("cross-validated"):
            fit.loo[refits, score] = _cross_validate(fit, refits, score)
    return fit.loo[refits, score]
