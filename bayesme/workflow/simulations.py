"""Data simulated from the priors and from the posterior, as ArviZ takes them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataWarning, ModelError, warn
from bayesme.base.labelled import as_dataset, per_unit_dataset, per_unit_name, stored_name
from bayesme.base.numerical import explained
from bayesme.base.progress import stage
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.specification import Specification

_PRIOR_DRAWS, _CELLS = 1000, 2_000_000


def _prior_values(model: Specification, count: int, rng: np.random.Generator) -> Array:
    try:
        return model.space.draw_prior(count, rng)
    except NotImplementedError as error:
        raise ModelError(f"{error}, so it cannot be drawn from. Give it a proper prior.") from error


def _prior_group(model: Specification, values: Array) -> xr.Dataset:
    free = [parameter.name for parameter in model.space.free]
    return as_dataset(free, values[None][:, :, model.space.positions(free)])


def prior_predictive(model: Specification, draws: int, seed: int) -> xr.DataTree:
    rng, observations = np.random.default_rng(seed), model.observations
    values = _prior_values(model, draws, rng)
    with stage("Simulating"), explained("simulated"), np.errstate(all="ignore"):
        simulated = {name: array[None] for name, array in model.simulate(values, rng).items()}
    groups = {
        "prior": _prior_group(model, values),
        "prior_predictive": per_unit_dataset(simulated, observations.labels),
        "observed_data": per_unit_dataset(observations.observed, observations.labels, ()),
    }
    return PriorPredictive.from_dict(groups)


def simulated_sets(model: Specification, values: Array, rng: np.random.Generator) -> Iterator[dict[str, Array]]:
    """Yield one data set for each row of `values`, holding only some in memory at a time."""
    size = sum(array.size for array in model.observations.observed.values())
    with stage("Simulating data", len(values)) as progress:
        for part in np.array_split(values, min(len(values), 1 + len(values) * size // _CELLS)):
            new = model.simulate(part, rng)
            yield from ({name: array[i] for name, array in new.items()} for i in range(len(part)))
            progress.done += len(part)


@explained("simulated")
def to_arviz(fit: BayesianResults, draws: int | None, seed: int) -> xr.DataTree:
    """Return `idata` with the predictive groups, in which a unit has one number, as it has in the log-likelihood."""
    fit.model.refuse_under_survey("to_arviz(), which simulates the sample,")
    model, rng = fit.model, np.random.default_rng([seed, 4])
    # Three groups have a value for every unit.
    kept = fit.thinned(draws, 3 * len(model.observations.labels))
    observations, unit_outcome = model.observations, model.predictive_checks().unit_outcome
    name, *others = observations.observed

    def labelled(outcomes: Array, leading: Sequence[str] = ("chain", "draw")) -> xr.Dataset:
        # ArviZ tells a discrete outcome by its type.
        whole = not observations.continuous and np.isfinite(outcomes).all() and (outcomes == np.round(outcomes)).all()
        return per_unit_dataset({name: outcomes.astype(int) if whole else outcomes}, observations.labels, leading)

    def predictive(values: Array) -> xr.Dataset:
        draws = values.reshape(-1, values.shape[-1])
        with np.errstate(all="ignore"):
            each = map(unit_outcome, simulated_sets(model, draws, rng))
            outcomes = np.fromiter(each, (float, np.size(unit_outcome(observations.observed))))
        return labelled(outcomes.reshape(*values.shape[:2], -1))

    groups = fit.thinned_groups(kept)
    if others:
        groups["constant_data"] = groups["observed_data"].drop_vars(per_unit_name(name))
    groups["observed_data"] = labelled(unit_outcome(observations.observed), ())
    groups["posterior_predictive"] = predictive(fit.chains.values[:, kept]).assign_coords(draw=kept)
    try:
        values = _prior_values(model, min(_PRIOR_DRAWS, len(kept) * len(fit.chains.values)), rng)
    except ModelError as error:
        warn(DataWarning(f"There is no prior or prior_predictive group. {error}"))
        return xr.DataTree.from_dict(groups)
    with np.errstate(all="ignore"):
        totals = model.totals(values, fit.integration_level, seed)
    groups["prior"] = _prior_group(model, values).assign(
        {stored_name(n): (("chain", "draw"), x[None]) for n, x in totals.items()}
    )
    groups["prior_predictive"] = predictive(values[None])
    return xr.DataTree.from_dict(groups)


class PriorPredictive(xr.DataTree):
    """A DataTree that can draw itself."""

    __slots__ = ()

    def plot(self) -> Any:
        """Draw each observed column beside its simulations from the priors.

        A number is shown by its distribution in 40 of them. A yes or no is shown by its share in all, and by how that
        share changes with each numeric reading, which is what the slopes' priors decide.
        """
        from bayesme.workflow.prior_plot import plot_prior

        observed, simulated = (self[name].to_dataset().data_vars for name in ("observed_data", "prior_predictive"))
        return plot_prior({str(name): (own.values, simulated[name].values[0]) for name, own in observed.items()})
