"""Data simulated from the priors and from the posterior, as ArviZ takes them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataWarning, ModelError, warn
from bayesme.base.labelled import as_dataset, per_unit_dataset, per_unit_name, stored_name
from bayesme.base.moments import row_means
from bayesme.base.numerical import explained
from bayesme.base.progress import stage
from bayesme.workflow.checks.capture import capture_counts
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.fittable import Fittable

_PRIOR_DRAWS = 1000
# About how many simulated numbers are held at once.
_BATCH_CELLS = 2_000_000


def _prior_values(model: Fittable, count: int, rng: np.random.Generator) -> Array:
    try:
        return model.space.draw_prior(count, rng)
    except NotImplementedError as error:
        raise ModelError(f"{error}, so it cannot be drawn from. Give it a proper prior.") from error


def _prior_group(model: Fittable, values: Array) -> xr.Dataset:
    free = [parameter.name for parameter in model.space.free]
    return as_dataset(free, values[None][:, :, model.space.positions(free)])


def prior_predictive(model: Fittable, draws: int, seed: int) -> xr.DataTree:
    rng = np.random.default_rng(seed)
    observations = model.observations
    values = _prior_values(model, draws, rng)
    with stage("Simulating"), explained("simulated"), np.errstate(all="ignore"):
        simulated = {name: array[None] for name, array in model.simulate(values, rng).items()}
    groups = {
        "prior": _prior_group(model, values),
        "prior_predictive": per_unit_dataset(simulated, observations.labels),
        "observed_data": per_unit_dataset(observations.observed, observations.labels, ()),
    }
    return PriorPredictive.from_dict(groups)


def simulated_sets(model: Fittable, values: Array, rng: np.random.Generator) -> Iterator[dict[str, Array]]:
    """Yield one data set for each row of `values`, holding only some in memory at a time."""
    cells_per_set = sum(array.size for array in model.observations.observed.values())
    batch_count = min(len(values), 1 + len(values) * cells_per_set // _BATCH_CELLS)
    with stage("Simulating data", len(values)) as progress:
        for batch in np.array_split(values, batch_count):
            simulated = model.simulate(batch, rng)
            for i in range(len(batch)):
                yield {name: array[i] for name, array in simulated.items()}
            progress.done += len(batch)


@explained("simulated")
def _unit_outcome(model: Fittable, observed: Mapping[str, Array]) -> Array:
    """Return one number for each unit's outcome, as ArviZ needs it."""
    outcome, *readings = observed.values()
    built = model.built
    if built is not None and built.spec.capture is not None:
        return capture_counts(outcome)
    if built is None or built.data.sets is None:
        return row_means(outcome)
    # A set's number of cases is fixed, so it gives whether the member with the highest reading is one.
    first_reading = np.where(np.isnan(readings[0]), readings[-1], readings[0])
    return outcome[np.arange(len(outcome)), np.nanargmax(first_reading, axis=1)]


def to_arviz(fit: BayesianResults, draws: int | None, seed: int) -> xr.DataTree:
    """Return `idata` with the predictive groups, in which a unit has one number, as it has in the log-likelihood."""
    fit.model.refuse_under_survey("to_arviz(), which simulates the sample,")
    model = fit.model
    observations = model.observations
    rng = np.random.default_rng([seed, 4])
    # Three groups have a value for every unit.
    kept = fit.thinned(draws, 3 * len(observations.labels))
    unit_outcome = partial(_unit_outcome, model)
    real_outcomes = unit_outcome(observations.observed)
    outcome_name, *reading_names = observations.observed

    def labelled(outcomes: Array, leading: Sequence[str] = ("chain", "draw")) -> xr.Dataset:
        # ArviZ tells a discrete outcome by its type.
        if not observations.continuous and np.isfinite(outcomes).all() and (outcomes == np.round(outcomes)).all():
            outcomes = outcomes.astype(int)
        return per_unit_dataset({outcome_name: outcomes}, observations.labels, leading)

    def predictive(values: Array) -> xr.Dataset:
        """Return outcomes simulated at `values`, which are (chain, draw, parameter)."""
        with np.errstate(all="ignore"):
            data_sets = simulated_sets(model, values.reshape(-1, values.shape[-1]), rng)
            outcomes = np.fromiter(map(unit_outcome, data_sets), (float, np.size(real_outcomes)))
        return labelled(outcomes.reshape(*values.shape[:2], -1))

    groups = fit.thinned_groups(kept)
    if reading_names:
        groups["constant_data"] = groups["observed_data"].drop_vars(per_unit_name(outcome_name))
    groups["observed_data"] = labelled(real_outcomes, ())
    groups["posterior_predictive"] = predictive(fit.chains.values[:, kept]).assign_coords(draw=kept)
    try:
        prior_values = _prior_values(model, min(_PRIOR_DRAWS, len(kept) * len(fit.chains.values)), rng)
    except ModelError as error:
        warn(DataWarning(f"There is no prior or prior_predictive group. {error}"))
        return xr.DataTree.from_dict(groups)
    with np.errstate(all="ignore"):
        totals = model.totals(prior_values, fit.integration_level, seed)
    total_variables = {stored_name(name): (("chain", "draw"), total[None]) for name, total in totals.items()}
    groups["prior"] = _prior_group(model, prior_values).assign(total_variables)
    groups["prior_predictive"] = predictive(prior_values[None])
    return xr.DataTree.from_dict(groups)


class PriorPredictive(xr.DataTree):
    """A DataTree that can draw itself."""

    __slots__ = ()

    def plot(self) -> Any:
        """Draw each observed column beside its simulations from the priors.

        A number is shown by its distribution in 40 of them. A yes or no is shown by its share in all, and by how that
        share changes with each numeric reading, which is what the slopes' priors decide.
        """
        from bayesme.workflow.prior_plot import Column, plot_prior

        observed = self["observed_data"].to_dataset().data_vars
        simulated = self["prior_predictive"].to_dataset().data_vars
        columns = [Column(str(name), real.values, simulated[name].values[0]) for name, real in observed.items()]
        return plot_prior(columns)
