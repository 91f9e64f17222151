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
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.smoothing import leave_one_out

SCORES = ("all", "outcome")


class _Scores(ELPDDataLOO):
    """ArviZ's result, which also says what was left out."""

    remark: str = ""

    def __str__(self) -> str:
        return "\n\n".join(filter(None, [super().__str__().rstrip(), self.remark]))

    __repr__ = __str__


def _without(block: Block, unit: int) -> Block:
    kept = block.units != unit
    if (counts := block.data.get("unit_weight")) is not None and (counts[~kept] > 1).any():
        return replace(block, data={**block.data, "unit_weight": counts - ~kept})
    return replace(block, units=block.units[kept], data={name: array[kept] for name, array in block.data.items()})


def _renumbered(blocks: Sequence[Block]) -> list[Block]:
    ends = np.cumsum([len(block.units) for block in blocks])
    return [replace(own, units=np.arange(end - len(own.units), end)) for own, end in zip(blocks, ends, strict=True)]


@dataclass(frozen=True)
class _Negated:
    expression: Expression

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        return -self.expression(values, inputs)


def _only(blocks: Sequence[Block], unit: int) -> Block:
    (block,) = (block for block in blocks if unit in block.units)
    own = block.units == unit
    data = {name: np.ones(1) if name == "unit_weight" else array[own] for name, array in block.data.items()}
    return replace(block, units=np.zeros(1, int), data=data)


def _negated(block: Block) -> Block:
    own = block.expression
    return replace(block, expression=Combination([(-1, own)]) if isinstance(own, Computed) else _Negated(own))


def _scored(fit: BayesianResults, score: str) -> Likelihood:
    whole, outcome = fit.model.likelihood, fit.model.outcome_blocks
    if score == "all" or outcome is None:
        return whole
    # The fit has checked its rule on the whole likelihood only, so this gets the next finer one.
    return replace(whole, blocks=lambda level: outcome(level + 1), coarsest=-1)


def _exact(fit: BayesianResults, unit: int, score: str) -> float | None:
    """The log predictive density of what is scored of one unit, from a fit to all else; None if that fails."""
    whole, scored = fit.model.likelihood, _scored(fit, score)

    def rest(level: int) -> list[Block]:
        others = [own for block in whole.blocks(level) if len((own := _without(block, unit)).units)]
        if score == "all":
            return _renumbered(others)
        # Its readings stay in: they are its likelihood less its outcome's.
        level = min(max(level, 0), whole.finest)
        return _renumbered([*others, _only(whole.blocks(level + 1), unit), _negated(_only(scored.blocks(level), unit))])

    chains, draws, _ = fit.chains.values.shape
    rng = np.random.default_rng([fit.seed, unit])
    posterior = sample_posterior(replace(whole, blocks=rest), sampler=fit.sampler, chains=chains, draws=draws, rng=rng)
    if posterior.chains.failures:
        return None
    alone = _only(scored.blocks(max(fit.integration_level, posterior.level)), unit)
    log_likelihood = replace(whole, blocks=lambda level: [alone]).at(0).total(posterior.chains.flat)
    return float(logsumexp(log_likelihood) - np.log(len(log_likelihood)))


def _smoothed(fit: BayesianResults, score: str) -> tuple[Array, Array, Array]:
    """Each unit's elpd, its log predictive density with itself left in, and its Pareto k."""
    draws = fit.chains.flat
    free = fit.chains.values[:, :, fit.space.positions([p.name for p in fit.space.free])]
    efficiency = float(array_stats.ess(free, chain_axis=0, draw_axis=1, method="mean").mean() / len(draws))
    elpd, within, shape = np.empty((3, len(fit.model.left_out.labels)))
    with stage("Leaving out each unit"):
        pointwise = fit.pointwise_by_units() if score == "all" else fit.scores(_scored(fit, score), score)
        for units, log_likelihood in pointwise:
            parts = np.array_split(np.ascontiguousarray(log_likelihood.T), min(len(units), cores()))
            found = in_threads(partial(leave_one_out, efficiency=efficiency), parts)
            elpd[units], within[units], shape[units] = np.hstack(list(found))
    return elpd, within, shape


def _cross_validate(fit: BayesianResults, refits: int, score: str) -> ELPDDataLOO:
    left_out, count = fit.model.left_out, len(fit.chains.flat)
    # Crossed groups are no units of the likelihood, which therefore cannot be refitted without one.
    refits *= left_out.conditional is None
    elpd, within, shape = _smoothed(fit, score)
    good = min(1 - 1 / np.log10(count), 0.7)
    doubtful = [int(unit) for unit in np.argsort(-np.nan_to_num(shape, nan=np.inf)) if not shape[unit] <= good]
    for i, unit in enumerate(doubtful[:refits]):
        with stage(f"Refitting without {left_out.unit} {i + 1} of {len(doubtful[:refits])}"):
            if (exact := _exact(fit, unit, score)) is not None:
                elpd[unit], shape[unit] = exact, 0.0
    left = ~(shape <= good)
    if left.any():
        remedy = (
            f"Pass refits={len(doubtful)} to refit them all"
            if left_out.conditional is None
            else "Crossed groups cannot be refitted"
        )
        cause = (
            "large groups often need that"
            if left_out.are_groups
            else "so many influential units also suggest a wrong model"
        )
        warn(
            ConvergenceWarning(
                f"The elpd is unreliable for {left_out.unit} {listing(left_out.labels[left].tolist(), 5)}, "
                f"with a Pareto k above {good:.2f}, after {len(doubtful[:refits])} exact refits. {remedy}"
                f"{f'; {cause}' if left_out.conditional is None else ''}."
            )
        )
    elpd, within, shape = left_out.each(np.array([elpd, within, shape]))
    pointwise: xr.Dataset = per_unit_dataset({"elpd_i": elpd, "pareto_k": shape}, left_out.each_label, ())
    found = (_Scores if left_out.remark else ELPDDataLOO)(
        elpd=float(elpd.sum()),
        se=float(np.sqrt(len(elpd) * elpd.var())),
        p=float((within - elpd).sum()),
        n_samples=count,
        n_data_points=len(elpd),
        scale="log",
        warning=bool(left.any()),
        good_k=float(good),
        elpd_i=pointwise["elpd_i"],
        pareto_k=pointwise["pareto_k"],
    )
    if isinstance(found, _Scores):
        found.remark = left_out.remark
    return found


def loo(fit: BayesianResults, refits: int, score: str = "all") -> ELPDDataLOO:
    choose("score", score, SCORES)
    fit.model.refuse_under_survey("Cross-validation")
    if score == "outcome" and fit.model.read_by_outcome:
        raise ModelError(
            f"The error of {listing(fit.model.read_by_outcome)} depends on the outcome, which therefore cannot be "
            "scored given the readings. Pass score='all'."
        )
    key = whole_number("refits", refits, 0), "all" if fit.model.outcome_blocks is None else score
    if key not in fit.loo:
        with explained("cross-validated"):
            fit.loo[key] = _cross_validate(fit, *key)
    return fit.loo[key]
