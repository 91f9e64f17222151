"""Guesses at the true values, from which their shape and spread are chosen and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError
from bayesme.base.parameters.space import Parameter
from bayesme.building.groups import within_groups
from bayesme.building.inputs import ModelInputs
from bayesme.building.readings import CovariateReadings
from bayesme.building.rough import error_defaults
from bayesme.building.rough.residuals import Residuals
from bayesme.building.rough.true_values import MomentEstimates, rough_picture
from bayesme.building.units.people import People
from bayesme.engine.structure import Variable
from bayesme.formula.domain import Domain
from bayesme.model.families.family import Family
from bayesme.model.measurement.normal_error import NormalError


@dataclass(frozen=True)
class AnimalGuesses:
    """One covariate of the animals, on the working scale of its family."""

    columns: Array
    """The columns on which it is regressed, the earlier true values among them."""
    moments: MomentEstimates | None = None
    """The rough picture of an error that is more than plain noise. The other fields are then left out."""
    values: Array | None = None
    noise: Array | None = None
    error_parameters: Sequence[Parameter] = ()

    def residuals(self, family: Family) -> Residuals:
        if self.moments is not None:
            return self.moments.residuals(family)
        assert self.values is not None
        assert self.noise is not None
        return Residuals.of(self.values, self.noise, self.columns)


def _positive_log(values: Array, size: float) -> Array:
    """Return the logs of values that are typically of this `size`, of which noise may have made some negative."""
    return np.log(np.maximum(values, size / 20))


def _plain_guesses(readings: CovariateReadings, family: Family, columns: Array) -> tuple[AnimalGuesses, float]:
    """Return the guesses from plainly noisy readings, and the typical size of a true value."""
    measurement = readings.measurement
    assert isinstance(measurement, NormalError)
    error_parameters = error_defaults.parameters(measurement, readings, float(readings.raw[readings.present].std()))
    starts = {key: parameter.start for key, parameter in zip(measurement.learned, error_parameters, strict=True)}
    is_noisy = readings.is_read & ~measurement.is_exact(readings)
    precision = measurement.replicates(readings)["precision"].clip(1e-300)
    values = readings.mean - starts.get("mean", 0)
    noise = np.where(is_noisy, 1 / precision, 0) * starts.get("sd", 1) ** 2
    size = float(np.nanmedian(values))
    if family.on_log_scale:
        exact = readings.raw[readings.setting("sd", 1.0) == 0]
        if not size > 0 or (exact <= 0).any():
            raise DataError(f"{readings.name!r} is not positive, as a lognormal must be. Choose 'smooth' in latent=.")
        values = _positive_log(values, size)
        noise = np.log1p(noise / size**2)
    return AnimalGuesses(columns, values=values, noise=noise, error_parameters=error_parameters), size


def animal_guesses(model: ModelInputs, variables: Sequence[Variable]) -> dict[str, AnimalGuesses]:
    """Return the guesses at each covariate of the animals, given those before it in `variables`."""
    by_name: dict[str, AnimalGuesses] = {}
    earlier: list[Array] = []
    for variable in variables:
        name = variable.name
        if not variable.is_scored:
            continue
        family = model.true_family(name, with_shape=False)
        columns = np.column_stack([model.means[name].values, *earlier])
        if name in model.animals.plain_readings:
            by_name[name], size = _plain_guesses(model.animals.plain_readings[name], family, columns)
            typical = model.occasion_terms.typical[variable.index]
            earlier.append(_positive_log(typical, size) if family.on_log_scale else typical)
        else:
            moments = rough_picture(model.unit_readings[variable.index], Domain(), columns, None)
            by_name[name] = AnimalGuesses(columns, moments)
            earlier += moments.regressors(family)
    return by_name


def _lab_residuals(people: People, columns: Array, starts: Mapping[str, float], *, logged: bool) -> Residuals:
    """Return the residuals of each person's readings, averaged by their labs' precisions."""
    sds = np.array([starts.get(f"lab_sd[{lab}]", 1.0) for lab in people.labs])
    slopes = np.array([starts.get(f"lab_slope[{lab}]", 1.0) for lab in people.labs])
    precisions = ~np.isnan(people.readings) * ((slopes / sds) ** 2)[people.lab]
    noise = 1 / precisions.sum(axis=1)
    guesses = np.nansum(precisions * people.readings / slopes[people.lab], axis=1) * noise
    if logged:
        return Residuals.of(np.log(guesses), np.log1p(noise / guesses**2), columns)
    return Residuals.of(guesses, noise, columns)


def rough_residuals(
    model: ModelInputs, variables: Sequence[Variable], starts: Mapping[str, float]
) -> dict[str, Residuals]:
    """Return the residuals of each true value that is a number. `starts` are rough values of the parameters."""
    by_animal = {} if model.spec.capture is None else animal_guesses(model, variables)
    by_name = {}
    for variable in variables:
        name = variable.name
        if not variable.is_scored or variable.family.classes:
            continue
        family = model.true_family(name, with_shape=False)
        if name in by_animal:
            residuals = by_animal[name].residuals(family)
        elif model.data.studies is not None:
            residuals = _lab_residuals(model.people, model.covariates.values, starts, logged=family.on_log_scale)
        else:
            residuals = model.moments[variable.index].residuals(family)
        for effects in model.groups.effects:
            if effects.true_value == name:
                groups = model.groups.groups[effects.factor]
                residuals = replace(residuals, values=within_groups(residuals.values, groups))
        by_name[name] = residuals
    return by_name
