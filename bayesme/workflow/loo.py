"""Leave-one-unit-out cross-validation, with exact refits where importance sampling fails."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDDataLOO
from scipy.special import logsumexp

from bayesme.base.arguments import whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ConvergenceWarning, listing, warn
from bayesme.base.graphs.blocks import Block
from bayesme.base.labelled import per_unit_dataset
from bayesme.base.numerical import explained
from bayesme.base.progress import stage
from bayesme.base.threads import cores, in_threads
from bayesme.inference.posterior import sample_posterior
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.smoothing import leave_one_out


def _without(block: Block, unit: int) -> Block:
    kept = block.units != unit
    units = block.units[kept]
    return replace(block, units=units - (units > unit), data={name: array[kept] for name, array in block.data.items()})


def _exact(fit: BayesianResults, unit: int) -> float | None:
    """The log predictive density of one unit, from a fit to the others under the same priors; None if that fails."""
    whole = fit.model.likelihood
    rest = replace(
        whole, blocks=lambda level: [b for block in whole.blocks(level) if len((b := _without(block, unit)).units)]
    )
    chains, draws, _ = fit.chains.values.shape
    posterior = sample_posterior(
        rest, sampler=fit.sampler, chains=chains, draws=draws, rng=np.random.default_rng([fit.seed, unit])
    )
    if posterior.chains.failures:
        return None
    (block,) = (block for block in whole.blocks(max(fit.integration_level, posterior.level)) if unit in block.units)
    own = block.units == unit
    alone = replace(block, units=np.zeros(1, int), data={name: array[own] for name, array in block.data.items()})
    log_likelihood = replace(whole, blocks=lambda level: [alone]).at(0).total(posterior.chains.flat)
    return float(logsumexp(log_likelihood) - np.log(len(log_likelihood)))


def _smoothed(fit: BayesianResults) -> tuple[Array, Array, Array]:
    """Each unit's elpd, its log predictive density with itself left in, and its Pareto k."""
    draws = fit.chains.flat
    free = fit.chains.values[:, :, fit.space.positions([p.name for p in fit.space.free])]
    efficiency = float(array_stats.ess(free, chain_axis=0, draw_axis=1, method="mean").mean() / len(draws))
    elpd, within, shape = np.empty((3, len(fit.model.observations.labels)))
    with stage("Leaving out each unit"):
        for units, log_likelihood in fit.pointwise_by_units():
            parts = np.array_split(np.ascontiguousarray(log_likelihood.T), min(len(units), cores()))
            found = in_threads(partial(leave_one_out, efficiency=efficiency), parts)
            elpd[units], within[units], shape[units] = np.hstack(list(found))
    return elpd, within, shape


def _cross_validate(fit: BayesianResults, refits: int) -> ELPDDataLOO:
    observations, count = fit.model.observations, len(fit.chains.flat)
    elpd, within, shape = _smoothed(fit)
    good = min(1 - 1 / np.log10(count), 0.7)
    doubtful = [int(unit) for unit in np.argsort(-np.nan_to_num(shape, nan=np.inf)) if not shape[unit] <= good]
    for i, unit in enumerate(doubtful[:refits]):
        with stage(f"Refitting without {observations.unit} {i + 1} of {len(doubtful[:refits])}"):
            if (score := _exact(fit, unit)) is not None:
                elpd[unit], shape[unit] = score, 0.0
    left = ~(shape <= good)
    if left.any():
        warn(
            ConvergenceWarning(
                f"The elpd is unreliable for {observations.unit} {listing(observations.labels[left].tolist(), 5)}, "
                f"with a Pareto k above {good:.2f}, after {len(doubtful[:refits])} exact refits. Pass "
                f"refits={len(doubtful)} to refit them all; so many influential units also suggest a wrong model."
            )
        )
    pointwise: xr.Dataset = per_unit_dataset({"elpd_i": elpd, "pareto_k": shape}, observations.labels, ())
    return ELPDDataLOO(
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


def loo(fit: BayesianResults, refits: int) -> ELPDDataLOO:
    if whole_number("refits", refits, 0) not in fit.loo:
        with explained("cross-validated"):
            fit.loo[refits] = _cross_validate(fit, refits)
    return fit.loo[refits]
