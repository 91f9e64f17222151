"""New data from a regression model, for given parameter values."""

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.components.measurement.readings import Readings
from bayesme.designs.regression.assembly import Assembly
from bayesme.designs.regression.mechanisms import Assigned


def validated_name(readings: Readings) -> str | None:
    validation = getattr(readings.error, "validation", None)
    return f"true {validation}" if validation == readings.name else validation


def observed(parts: Assembly) -> dict[str, Array]:
    """What the likelihood scores: the outcome, the readings but for Berkson ones, and validated true values."""
    found = {parts.outcome.name: parts.outcome.data["y"]}
    for readings in parts.readings:
        if not isinstance(readings.mechanism, Assigned):
            found[readings.name] = readings.raw.squeeze(axis=1) if readings.raw.shape[1] == 1 else readings.raw
        if validation := validated_name(readings):
            found[validation] = readings.validated
    return found


def generate(parts: Assembly, space: ParameterSpace, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
    """As `observed`, for each row of `draws`, and empty where the data are."""

    def value(name: str) -> Array:
        return draws[:, space.positions([name])]

    structure, shape = parts.structure, (len(draws), len(parts.frame))
    true, made = [np.empty(shape) for _ in parts.readings], {}
    for i, variable in enumerate(structure.variables):
        readings = parts.readings[variable.index]
        settings = {key: np.nan_to_num(values, nan=np.nanmedian(values)) for key, values in readings.given.items()}
        settings |= {key: value(readings.parameter(key)) for key in variable.learned}
        if variable.true_values is None:
            true[variable.index] = variable.mechanism.simulate(np.broadcast_to(readings.mean, shape), settings, rng)
            continue
        slopes = draws[:, space.positions(variable.coefficients)]
        predictor = slopes[:, : slopes.shape[1] - i] @ parts.covariates.T
        for k, earlier in enumerate(structure.variables[:i]):
            predictor += slopes[:, [k - i]] * earlier.law.working(true[earlier.index], np)
        keyed = {key: value(variable.shape_parameter(key)) for key in variable.law.keys}
        true[variable.index] = variable.law.simulate(predictor, keyed, rng)
        replicates = [variable.mechanism.simulate(true[variable.index], settings, rng) for _ in readings.raw.T]
        made[readings.name] = np.stack(replicates, axis=-1)
        if validation := validated_name(readings):
            made[validation] = true[variable.index]

    coefficients = np.stack([draws[:, space.positions(names)] for names in structure.coefficients], axis=1)
    predictors = np.empty((len(draws), len(structure.coefficients), shape[1]))
    for d, own in enumerate(coefficients):
        design = parts.design.matrix(parts.design.inputs, [values[d] for values in true])
        predictors[d] = own @ design[:-1] + design[-1]
    extra = value(structure.family.extra) if structure.family.extra else None
    made[parts.outcome.name] = structure.family.simulate(predictors, extra, parts.outcome.data, rng)
    return {
        name: np.where(np.isnan(data), np.nan, made[name].reshape(len(draws), *data.shape))
        for name, data in observed(parts).items()
    }
