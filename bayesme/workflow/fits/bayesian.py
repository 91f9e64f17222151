"""Results that are posterior draws."""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesme.base.arguments import choose, choose_seed, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, DataWarning, warn
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.labelled import as_dataset, per_unit_dataset, stored_name
from bayesme.base.numerical import explained
from bayesme.base.progress import stage
from bayesme.base.verdict import Verdict
from bayesme.base.version import __version__
from bayesme.engine.groups.planning import GroupPlan
from bayesme.estimators.estimates import integration_warnings
from bayesme.inference.convergence import ENDS, bulk_ess, ends_mcse, r_hat
from bayesme.inference.corrected_rule import pointwise_by_units
from bayesme.inference.posterior import SAMPLERS, Posterior, sample_posterior
from bayesme.inference.refinement import Likelihood
from bayesme.workflow.fits.prediction import ANYWHERE, COLUMNS, Bounds, Prediction
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.specification import Specification

# The most numbers, draws times units, that we hold without being told to: 2 GB.
MOST_CELLS = 250_000_000
# The most that are kept unasked, for a later call.
_MOST_KEPT = 25_000_000


def summarise_draws(draws: Array, level: float) -> Array:
    """COLUMNS, over the first axis."""
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    return np.array([median, draws.std(axis=0, ddof=1), lower, upper])


def _sampler_warnings(posterior: Posterior) -> list[BayesmeWarning]:
    if not posterior.chains.failures:
        return []
    remedy = {
        "laplace": "Fit again with sampler='auto' or 'nuts'.",
        "nuts": "The data probably leave some parameter almost free, or allow two answers: see fit.plot('trace'). "
        "A tighter prior on it, or a simpler model, should help.",
    }[posterior.chains.sampler]
    remedy = next((check.remedy for check in posterior.chains.failures if check.remedy), remedy)
    failures = "; the ".join(map(str, posterior.chains.failures))
    return [ConvergenceWarning(f"These draws may not represent the posterior: the {failures}. {remedy}")]


class BayesianResults(Results):
    def __init__(self, model: Specification, seed: int, posterior: Posterior, totals: Mapping[str, Array]) -> None:
        self.posterior, self.chains = posterior, posterior.chains
        self.totals = {name: draws.reshape(self.chains.values.shape[:2]) for name, draws in totals.items()}
        self.loo: dict[tuple[int, str], Any] = {}
        """The cross-validations that have been run, by their number of refits and what they score."""
        self._failures = _sampler_warnings(posterior) + integration_warnings(posterior.integration)
        super().__init__(model, "bayes", seed, self._failures)
        self.shown = [*self.totals, *(self.space.names[i] for i in self.chains.watched)]
        self.warnings += tuple(model.warnings_after(self._summary(0.95)))

    @cached_property
    def reported(self) -> Array:
        """(chain, draw, quantity), for `shown`."""
        return np.dstack([*self.totals.values(), self.chains.values[:, :, self.chains.watched]])

    @property
    def of_interest(self) -> list[str]:
        """An error's own parameter is the user's business when they gave its prior, or when nothing else informs it."""
        asked = [p.name for p in self.space.free if (p.from_user or p.prior_only) and p.role != "internal"]
        return list(dict.fromkeys([*self.main, *asked]))

    def draws_of(self, name: str) -> Array:
        return self.reported[:, :, self.shown.index(name)].ravel()

    @cached_property
    def _mixing(self) -> dict[str, Array]:
        sizes, r_hats = self.chains.sizes, self.chains.r_hats
        if self.totals:
            totals = self.reported[:, :, : len(self.totals)]
            # A total that never varies, as N when every animal was seen, has nothing to mix.
            own = np.where(np.ptp(totals, axis=(0, 1)) == 0, 1.0, r_hat(totals))
            sizes, r_hats = np.r_[bulk_ess(totals), sizes], np.r_[own, r_hats]
        return {"ess": sizes, "r_hat": r_hats}

    def _summary(self, level: float) -> pd.DataFrame:
        table = summarise_draws(self.reported.reshape(-1, len(self.shown)), level)
        return pd.DataFrame(table.T, self.shown, COLUMNS).assign(**self._mixing)

    def _ratios(self, increments: Mapping[str, float], level: float) -> pd.DataFrame:
        draws = self.chains.flat[:, self.space.positions(list(increments))] * list(increments.values())
        with np.errstate(over="ignore"):
            return pd.DataFrame(np.exp(summarise_draws(draws, level)).T, list(increments), COLUMNS).drop(columns="sd")

    @property
    def integration_level(self) -> int:
        return self.posterior.level

    def derive(
        self, function: Callable[[Array], Array], level: float, bounds: Bounds = ANYWHERE, most: int | None = None
    ) -> Array:
        return summarise_draws(function(self.chains.flat if most is None else self.chains.subset(most)), level)

    def _group_effects(self, plan: GroupPlan, level: float) -> pd.DataFrame:
        groups = sum(len(own.labels) for own in plan.rows.factors.values())
        chains, total, size = self.chains.values.shape
        kept = np.linspace(0, total - 1, min(total, max(100, MOST_CELLS // 20 // (chains * groups)))).astype(int)
        draws = plan.draw_effects(
            self.space.names, self.chains.values[:, kept].reshape(-1, size), self.integration_level, self.seed
        )
        shaped = draws.reshape(chains, len(kept), -1)
        table = pd.DataFrame(summarise_draws(draws, level).T, plan.effect_labels, COLUMNS)
        return table.assign(ess=bulk_ess(shaped), r_hat=r_hat(shaped))

    def _predict(self, prediction: Prediction, level: float) -> pd.DataFrame:
        means = PerUnit(self.space.names, prediction.blocks)
        table = np.empty((len(COLUMNS), len(prediction.categories) or 1, means.size))
        with stage("Predicting", len(self.chains.flat)) as progress:
            for units, values in means.by_units(self.chains.flat, progress=progress):
                table[:, :, units] = summarise_draws(values, level).reshape(*table.shape[:2], -1)
        return prediction.with_interval(prediction.frame(table), self.chains.flat, level)

    def notes(self) -> list[str]:
        chains, draws, _ = self.chains.values.shape
        return [
            f"Posterior medians and equal-tailed intervals, from {chains} chains of {draws:,} draws; seed {self.seed}.",
            f"The {self.sampler} sampler was used: {self.posterior.reason}.",
            *self.remarks(),
        ]

    def plot_trace(self) -> Any:
        from bayesme.base import figures

        return figures.traces(self.shown, self.reported)

    @property
    def sampler(self) -> str:
        return self.chains.sampler

    @cached_property
    def idata(self) -> xr.DataTree:
        small = len(self.chains.flat) * self.model.left_out.size <= MOST_CELLS
        if not small and self.model.sampling is None:
            warn(DataWarning("idata has no log_likelihood, which would take over 2 GB. fit.loo() does not need it."))
        return self.tree(pointwise=small)

    def scores(self, likelihood: Likelihood, score: str, draws: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """Yield some of the units that can be left out, with the log-likelihood of each at `draws`, by default all."""
        left_out, draws = self.model.left_out, self.chains.flat if draws is None else draws
        if left_out.conditional is not None:
            blocks = left_out.conditional(score, self.integration_level)
            return PerUnit(self.space.names, blocks).by_units(draws, seed=self.seed)
        every, counts, size = (
            pointwise_by_units(likelihood, self.integration_level, draws),
            left_out.counts,
            len(left_out.labels),
        )
        # Outside validation data come after the study's own units, in blocks of their own.
        found = ((units, own) for units, own in every if units[0] < size)
        return found if counts is None else ((units, own / counts[units]) for units, own in found)

    def _pointwise_at(self, draws: Array) -> Array:
        """Return the pointwise log-likelihood, as (draws, units)."""
        pointwise = np.empty((len(self.model.left_out.labels), len(draws)))
        for units, values in self.scores(self.model.likelihood, "all", draws):
            pointwise[units] = values.T
        return pointwise.T

    @cached_property
    def _pointwise(self) -> Array:
        return self._pointwise_at(self.chains.flat)

    def pointwise_by_units(self) -> Iterator[tuple[Array, Array]]:
        """Some units at a time; kept for the next caller, unless they are many."""
        count = len(self.model.left_out.labels)
        if len(self.chains.flat) * count > _MOST_KEPT:
            return self.scores(self.model.likelihood, "all")
        pointwise = self._pointwise.T
        return ((units, pointwise[units].T) for units in np.array_split(np.arange(count), 1 + count // 100))

    def total_log_likelihood(self) -> Array:
        left_out = self.model.left_out
        units = sum(len(block.units) for block in self.model.likelihood.blocks(0))
        if left_out.conditional is None and left_out.counts is None and units == len(left_out.labels):
            pieces = self.pointwise_by_units()
        else:
            pieces = pointwise_by_units(self.model.likelihood, self.integration_level, self.chains.flat)
        return np.sum([own.sum(axis=1) for _, own in pieces], axis=0)

    def log_priors(self) -> dict[str, Array]:
        """Return the log density of each prior that power-scaling should move, at every draw.

        A prior whose own parameters are learned, as that of the labs' SDs is, belongs to the model and is left out.
        """
        densities = zip(self.space.free, self.space.log_prior(self.chains.flat).T, strict=True)
        return {parameter.name: density for parameter, density in densities if not parameter.parents}

    def _log_likelihood_group(self, pointwise: Array) -> xr.Dataset:
        observations, left_out = self.model.observations, self.model.left_out
        shaped = left_out.each(pointwise).reshape(len(self.chains.values), -1, left_out.size)
        group = per_unit_dataset({next(iter(observations.observed)): shaped}, left_out.each_label)
        scored = {"unit": left_out.unit, "observed": list(observations.observed), "given": observations.given}
        group.attrs["scores"] = json.dumps(scored)
        return group

    def thinned_groups(self, kept: Array) -> dict[str, xr.Dataset]:
        """Return the groups of `idata` at some draws of each chain, without ever holding many units at the others."""
        is_large = len(self.chains.flat) * self.model.left_out.size > _MOST_KEPT
        tree = self.tree(pointwise=False) if is_large else self.idata
        groups = {
            name: node.to_dataset().isel(draw=kept, missing_dims="ignore") for name, node in tree.children.items()
        }
        if is_large:
            pointwise = self._pointwise_at(self.chains.values[:, kept].reshape(-1, len(self.space.names)))
            groups["log_likelihood"] = self._log_likelihood_group(pointwise).assign_coords(draw=kept)
        return groups

    def tree(self, *, pointwise: bool) -> xr.DataTree:
        space, observations, chains = self.space, self.model.observations, self.chains
        free, shape = [parameter.name for parameter in space.free], chains.values.shape[:2]
        log_priors = self.log_priors()
        groups = {
            "posterior": as_dataset(free, chains.values[:, :, space.positions(free)]),
            "log_prior": as_dataset([*log_priors], np.column_stack([*log_priors.values()]).reshape(*shape, -1)),
            "observed_data": per_unit_dataset(observations.observed, observations.labels, ()),
        }
        groups["posterior"].update({stored_name(n): (("chain", "draw"), x) for n, x in self.totals.items()})
        stats = {name: (("chain", "draw"), array) for name, array in chains.stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, groups["posterior"].coords)
        if pointwise and self.model.sampling is None:
            groups["log_likelihood"] = self._log_likelihood_group(self._pointwise)
        groups["posterior"].attrs.update(
            inference_library="bayesme", inference_library_version=__version__, sampler=self.sampler
        )
        return xr.DataTree.from_dict(groups)

    def thinned(self, draws: int | None, per_draw: int) -> Array:
        """Return which draws of each chain to keep for a result that has `per_draw` numbers at each."""
        chains, total, _ = self.chains.values.shape
        if draws is None:
            draws = max(1, MOST_CELLS // (chains * per_draw))
            if draws < total:
                warn(DataWarning(f"Thinned to {draws} draws a chain, to stay within 2 GB. Pass draws= to choose."))
        return np.linspace(0, total - 1, min(total, whole_number("draws", draws, 1))).astype(int)

    def latent(self, *, draws: int | None = None, seed: int | None = None) -> xr.Dataset:
        chains, _, size = self.chains.values.shape
        rows = max(len(self.model.observations.labels), len(self.model.table))
        kept = self.thinned(draws, rows * max(1, len(self.model.true_value_models)))
        values = self.chains.values[:, kept].reshape(-1, size)
        with stage("Drawing the true values"), explained("used to draw the true values"):
            seed = self.seed if seed is None else choose_seed(seed)
            arrays, labels = self.model.draw_true_values(values, self.posterior.level, seed)
        shaped = {name: array.reshape(chains, len(kept), -1) for name, array in arrays.items()}
        found = per_unit_dataset(shaped, labels).assign_coords(draw=kept)
        return found if self.model.summarise_true_values is None else self.model.summarise_true_values(found)

    def diagnostics(self) -> Verdict:
        checks = (*self.chains.checks, *self.posterior.integration)
        rows = {c.name: (c.value, f"{'at least' if c.is_minimum else 'at most'} {c.limit:.4g}", c.ok) for c in checks}
        # In each quantity's own units, and with no limit: the checks of the ESS have judged them already.
        errors = ends_mcse(self.reported[:, :, [self.shown.index(name) for name in self.main]])
        for name, own in zip(self.main, np.nan_to_num(errors).T, strict=True):
            for end, error in zip(ENDS, own, strict=True):
                rows[f"Monte Carlo error of the {end:.1%} point of {name}"] = (error, "", True)
        table = pd.DataFrame(rows.values(), pd.Index(rows, name="check"), ["value", "limit", "ok"])
        findings = [str(failure) for failure in self._failures] or ["The chains mixed and the integration is accurate."]
        others = [f"Apart from that: {caution}" for caution in self.warnings if caution not in self._failures]
        message = " ".join([*findings, self.notes()[1], *others])
        return Verdict(not self._failures, table, message, "Diagnostics", self.plot_trace)


def fit_bayes(
    likelihood: Likelihood, seed: int, *, sampler: str = "auto", chains: int = 4, draws: int = 1000
) -> Posterior:
    choose("sampler", sampler, SAMPLERS)
    chains, draws = whole_number("chains", chains, 2), whole_number("draws", draws, 50)
    return sample_posterior(likelihood, sampler=sampler, chains=chains, draws=draws, rng=np.random.default_rng(seed))
