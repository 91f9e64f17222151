"""Results that are posterior draws."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesme.base.arguments import choose_seed, whole_number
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
from bayesme.inference.posterior import Posterior
from bayesme.inference.refinement import CHECKED_DRAWS, Likelihood
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.late_shape import fit_late_shape
from bayesme.workflow.fits.prediction import ANYWHERE, COLUMNS, Bounds, Prediction
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.scoring import with_labels

# The most numbers, draws times units, that we hold without being told to: 2 GB.
MOST_CELLS = 250_000_000
# The most that are kept unasked, for a later call.
_MOST_KEPT = 25_000_000


def summarise_draws(draws: Array, level: float) -> Array:
    """Return the median, the SD and the interval's two ends (`COLUMNS`), which replace the first axis of `draws`."""
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    return np.array([median, draws.std(axis=0, ddof=1), lower, upper])


def _evenly_spaced(count: int, total: int) -> Array:
    """Return at most `count` evenly spaced positions among `total`."""
    return np.linspace(0, total - 1, min(total, count)).astype(int)


def _sampler_warnings(posterior: Posterior) -> list[BayesmeWarning]:
    failures = posterior.chains.failures
    if not failures:
        return []
    general_remedy = {
        "laplace": "Fit again with sampler='auto' or 'nuts'.",
        "nuts": "The data probably leave some parameter almost free, or allow two answers: see fit.plot('trace'). "
        "A tighter prior on it, or a simpler model, should help.",
    }[posterior.chains.sampler]
    remedy = next((check.remedy for check in failures if check.remedy), general_remedy)
    reasons = "; the ".join(map(str, failures))
    return [ConvergenceWarning(f"These draws may not represent the posterior: the {reasons}. {remedy}")]


class BayesianResults(Results):
    def __init__(self, model: Fittable, seed: int, posterior: Posterior, totals: Mapping[str, Array]) -> None:
        self.posterior = posterior
        self.chains = posterior.chains
        self.totals = {name: draws.reshape(self.chains.values.shape[:2]) for name, draws in totals.items()}
        self.loo: dict[tuple[int, str], Any] = {}
        """The cross-validations that have been run, by their number of refits and what they score."""
        self._failures = _sampler_warnings(posterior) + integration_warnings(posterior.integration)
        super().__init__(model, "bayes", seed, self._failures)
        self.shown = [*self.totals, *(self.space.names[i] for i in self.chains.watched)]

    @cached_property
    def reported(self) -> Array:
        """The draws of the quantities named in `shown`, as (chain, draw, quantity)."""
        return np.dstack([*self.totals.values(), self.chains.values[:, :, self.chains.watched]])

    @property
    def of_interest(self) -> list[str]:
        """The main quantities, and any other parameter whose prior the user gave or that only its prior informs."""
        prior_matters = [
            parameter.name
            for parameter in self.space.free
            if (parameter.from_user or parameter.prior_only) and parameter.role != "internal"
        ]
        return list(dict.fromkeys([*self.main, *prior_matters]))

    def draws_of(self, name: str) -> Array:
        return self.reported[:, :, self.shown.index(name)].ravel()

    @cached_property
    def _mixing(self) -> dict[str, Array]:
        """The bulk effective sample size and the R-hat of each quantity in `shown`."""
        if not self.totals:
            return {"ess": self.chains.sizes, "r_hat": self.chains.r_hats}
        totals = self.reported[:, :, : len(self.totals)]
        # A total that never varies, as N when every animal was seen, has nothing to mix.
        is_constant = np.ptp(totals, axis=(0, 1)) == 0
        total_r_hats = np.where(is_constant, 1.0, r_hat(totals))
        return {"ess": np.r_[bulk_ess(totals), self.chains.sizes], "r_hat": np.r_[total_r_hats, self.chains.r_hats]}

    def _summary(self, level: float) -> pd.DataFrame:
        table = summarise_draws(self.reported.reshape(-1, len(self.shown)), level)
        return pd.DataFrame(table.T, self.shown, COLUMNS).assign(**self._mixing)

    def _ratios(self, increments: Mapping[str, float], level: float) -> pd.DataFrame:
        draws = self.chains.flat[:, self.space.positions(list(increments))] * list(increments.values())
        with np.errstate(over="ignore"):
            return pd.DataFrame(np.exp(summarise_draws(draws, level)).T, list(increments), COLUMNS).drop(columns="sd")

    @cached_property
    def integration_level(self) -> int:
        if not self.is_loaded:
            return self.posterior.level
        return self.model.likelihood.level_from(self.posterior.level, self.chains.flat)

    def derive(
        self, function: Callable[[Array], Array], level: float, bounds: Bounds = ANYWHERE, most: int | None = None
    ) -> Array:
        draws = self.chains.flat if most is None else self.chains.subset(most)
        return summarise_draws(function(draws), level)

    def _group_effects(self, plan: GroupPlan, level: float) -> pd.DataFrame:
        group_count = sum(len(factor.labels) for factor in plan.rows.factors.values())
        chains, draws_per_chain, parameter_count = self.chains.values.shape
        affordable_draws = max(100, MOST_CELLS // 20 // (chains * group_count))
        kept = _evenly_spaced(affordable_draws, draws_per_chain)
        values = self.chains.values[:, kept].reshape(-1, parameter_count)
        effects = plan.draw_effects(self.space.names, values, self.integration_level, self.seed)
        by_chain = effects.reshape(chains, len(kept), -1)
        table = pd.DataFrame(summarise_draws(effects, level).T, plan.effect_labels, COLUMNS)
        return table.assign(ess=bulk_ess(by_chain), r_hat=r_hat(by_chain))

    @cached_property
    def _with_late_shape(self) -> "BayesianResults | None":
        """The same draws with a shape that only predictions and true values need, if the model has left one out."""
        built = self.model.built
        found = built and fit_late_shape(built, self.chains.flat, self.seed)
        if not found:
            return None
        shaped, draws = found
        likelihood = Likelihood(shaped.space, shaped.distinct.log_likelihood, shaped.distinct.plan.finest_level)
        model = replace(self.model, built=shaped, likelihood=likelihood, draw_true_values=shaped.draw_true_values)
        watched = shaped.space.positions([self.space.names[i] for i in self.chains.watched])
        chains = replace(self.chains, values=draws.reshape(*self.chains.values.shape[:2], -1), watched=watched)
        results = BayesianResults(model, self.seed, replace(self.posterior, chains=chains), self.totals)
        results.warnings, results._with_late_shape = self.warnings, None
        return results

    def predict(self, data: Any = None, *, level: float = 0.95, **options: Any) -> pd.DataFrame:
        return Results.predict(self._with_late_shape or self, data, level=level, **options)

    def _predict(self, prediction: Prediction, level: float) -> pd.DataFrame:
        means, offsets = prediction.cheapest_means(self.space.names, self.chains.subset(CHECKED_DRAWS))
        table = np.empty((len(COLUMNS), len(prediction.categories) or 1, means.size))
        with stage("Predicting", len(self.chains.flat)) as progress:
            for units, values in means.by_units(self.chains.flat, progress=progress):
                if offsets is not None:
                    values = prediction.shifted(values, offsets[..., units])
                table[:, :, units] = summarise_draws(values, level).reshape(*table.shape[:2], -1)
        return prediction.with_interval(prediction.frame(table), self.chains.flat, level)

    @property
    def _sampler_note(self) -> str:
        return f"The {self.sampler} sampler was used: {self.posterior.reason}."

    def notes(self) -> list[str]:
        chains, draws, _ = self.chains.values.shape
        return [
            f"Posterior medians and equal-tailed intervals, from {chains} chains of {draws:,} draws; seed {self.seed}.",
            self._sampler_note,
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
        fits_in_memory = len(self.chains.flat) * self.model.left_out.size <= MOST_CELLS
        if not fits_in_memory and self.model.sampling is None:
            warn(DataWarning("idata has no log_likelihood, which would take over 2 GB. fit.loo() does not need it."))
        return self.tree(pointwise=fits_in_memory)

    def scores(self, likelihood: Likelihood, score: str, draws: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """Yield batches of the units that can be left out: their positions, and their log-likelihoods.

        The log-likelihoods are (draws, units), at `draws` or by default at all the posterior's.
        """
        left_out = self.model.left_out
        if draws is None:
            draws = self.chains.flat
        if left_out.conditional is not None:
            blocks = left_out.conditional(score, self.integration_level)
            return PerUnit(self.space.names, blocks).by_units(draws, seed=self.seed)
        batches = pointwise_by_units(likelihood, self.integration_level, draws)
        # Outside validation data come after the study's own units, in blocks of their own.
        study_batches = ((units, values) for units, values in batches if units[0] < len(left_out.labels))
        counts = left_out.counts
        if counts is None:
            return study_batches
        return ((units, values / counts[units]) for units, values in study_batches)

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
        """Yield batches of units as `scores` does. They are kept for the next caller, unless they are many."""
        count = len(self.model.left_out.labels)
        if len(self.chains.flat) * count > _MOST_KEPT:
            return self.scores(self.model.likelihood, "all")
        pointwise = self._pointwise.T
        return ((units, pointwise[units].T) for units in np.array_split(np.arange(count), 1 + count // 100))

    def total_log_likelihood(self) -> Array:
        """Return the log-likelihood of all the data at every draw."""
        left_out = self.model.left_out
        unit_count = sum(len(block.units) for block in self.model.likelihood.blocks(0))
        if left_out.conditional is None and left_out.counts is None and unit_count == len(left_out.labels):
            # The units that can be left out are just the likelihood's, so their stored values serve.
            batches = self.pointwise_by_units()
        else:
            batches = pointwise_by_units(self.model.likelihood, self.integration_level, self.chains.flat)
        return np.sum([values.sum(axis=1) for _, values in batches], axis=0)

    def log_priors(self) -> dict[str, Array]:
        """Return the log density of each prior that power-scaling should move, at every draw.

        A prior whose own parameters are learned, as that of the labs' SDs is, belongs to the model and is left out.
        """
        densities = zip(self.space.free, self.space.log_prior(self.chains.flat).T, strict=True)
        return {parameter.name: density for parameter, density in densities if not parameter.parents}

    def _log_likelihood_group(self, pointwise: Array) -> xr.Dataset:
        observations = self.model.observations
        left_out = self.model.left_out
        outcome = next(iter(observations.observed))
        by_chain = left_out.expand(pointwise).reshape(len(self.chains.values), -1, left_out.size)
        group = per_unit_dataset({outcome: by_chain}, left_out.expanded_labels)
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
        """Return the fit as ArviZ takes it, with the log-likelihood of each unit if `pointwise`."""
        observations = self.model.observations
        free_names = [parameter.name for parameter in self.space.free]
        posterior = as_dataset(free_names, self.chains.values[:, :, self.space.positions(free_names)])
        posterior.update({stored_name(name): (("chain", "draw"), draws) for name, draws in self.totals.items()})
        posterior.attrs.update(inference_library="bayesme", inference_library_version=__version__, sampler=self.sampler)

        log_priors = self.log_priors()
        chains, draws_per_chain, _ = self.chains.values.shape
        log_priors_by_chain = np.column_stack(list(log_priors.values())).reshape(chains, draws_per_chain, -1)
        sample_stats = {name: (("chain", "draw"), array) for name, array in self.chains.stats.items()}
        groups = {
            "posterior": posterior,
            "log_prior": as_dataset(list(log_priors), log_priors_by_chain),
            "observed_data": per_unit_dataset(observations.observed, observations.labels, ()),
            "sample_stats": xr.Dataset(sample_stats, posterior.coords),
        }
        if pointwise and self.model.sampling is None:
            groups["log_likelihood"] = self._log_likelihood_group(self._pointwise)
        return xr.DataTree.from_dict(groups)

    def thinned(self, draws: int | None, per_draw: int) -> Array:
        """Return which draws of each chain to keep for a result that has `per_draw` numbers at each."""
        chains, total, _ = self.chains.values.shape
        if draws is None:
            draws = max(1, MOST_CELLS // (chains * per_draw))
            if draws < total:
                warn(DataWarning(f"Thinned to {draws} draws a chain, to stay within 2 GB. Pass draws= to choose."))
        return _evenly_spaced(whole_number("draws", draws, 1), total)

    def latent(self, *, draws: int | None = None, seed: int | None = None) -> xr.Dataset:
        if self._with_late_shape is not None:
            return self._with_late_shape.latent(draws=draws, seed=seed)
        chains, _, parameter_count = self.chains.values.shape
        row_count = max(len(self.model.observations.labels), len(self.model.table))
        kept = self.thinned(draws, row_count * max(1, len(self.model.scored_true_values)))
        values = self.chains.values[:, kept].reshape(-1, parameter_count)
        with stage("Drawing the true values"), explained("used to draw the true values"):
            seed = self.seed if seed is None else choose_seed(seed)
            arrays, labels = self.model.draw_true_values(values, self.integration_level, seed)
        by_chain = {name: array.reshape(chains, len(kept), -1) for name, array in arrays.items()}
        true_values = per_unit_dataset(by_chain, labels).assign_coords(draw=kept)
        if self.model.built is None:
            return true_values
        return with_labels(self.model.built, true_values)

    def diagnostics(self) -> Verdict:
        rows = {}
        for check in (*self.chains.checks, *self.posterior.integration):
            direction = "at least" if check.is_minimum else "at most"
            rows[check.name] = (check.value, f"{direction} {check.limit:.4g}", check.ok)
        # In each quantity's own units, and with no limit: the checks of the ESS have judged them already.
        errors = ends_mcse(self.reported[:, :, [self.shown.index(name) for name in self.main]])
        for name, end_errors in zip(self.main, np.nan_to_num(errors).T, strict=True):
            for end, error in zip(ENDS, end_errors, strict=True):
                rows[f"Monte Carlo error of the {end:.1%} point of {name}"] = (error, "", True)
        table = pd.DataFrame(rows.values(), pd.Index(rows, name="check"), ["value", "limit", "ok"])

        findings = [str(failure) for failure in self._failures] or ["The chains mixed and the integration is accurate."]
        other_warnings = [f"Apart from that: {caution}" for caution in self.warnings if caution not in self._failures]
        message = " ".join([*findings, self._sampler_note, *other_warnings])
        return Verdict(not self._failures, table, message, "Diagnostics", self.plot_trace)
