"""What a model's likelihood scores, under the names and in the shapes that users see."""

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.building.assays import assay_columns
from bayesme.building.inputs import ModelInputs
from bayesme.building.units.pools import pools_of
from bayesme.engine.rows import Sample
from bayesme.formula.parsing import columns_in
from bayesme.model.data import Data, repeated_rows
from bayesme.model.error_models import Berkson
from bayesme.model.error_models.columns import columns_depended_on, columns_read, validated_name
from bayesme.model.error_models.labs import ByLab
from bayesme.model.observations import Observations
from bayesme.model.spec import ModelSpec, exact_columns


def _squeezed(readings: Array) -> Array:
    """Return the readings without their axis of replicates, if there is just one."""
    return readings[..., 0] if readings.shape[-1] == 1 else readings


def _pools_by_name(model: ModelInputs, name: str, sample: Sample) -> dict[str, Array]:
    readings = sample.readings[name]
    if sample.pool_outcomes is None:
        return {name: _squeezed(readings)}
    # Matched pools stand side by side, each with its mean reading.
    if model.data.sets is not None:
        readings = np.nanmean(readings, axis=-1, keepdims=True)
    return {model.spec.outcome.name: sample.pool_outcomes, name: _squeezed(readings)}


def _rows_by_name(model: ModelInputs, sample: Sample) -> dict[str, Array]:
    follow_up = model.data.follow_up
    named = {model.spec.outcome.name: sample.outcome} if follow_up is None else follow_up.lay_out(sample.outcome)
    for readings in model.with_outcome(model.readings):
        name, error = readings.name, readings.error
        if name not in sample.readings:
            continue
        values = sample.readings[name]
        if isinstance(error, ByLab):
            named[name] = values[..., 0]
            if error.reference is not None:
                named[error.reference] = values[..., 1]
        elif readings is not model.outcome_readings:
            named[name] = _squeezed(values) if model.spec.capture is None else values
        elif values.shape[-1] > 1:
            named[f"readings of {name}"] = values
        true_name = validated_name(name, error)
        if true_name is not None:
            named[true_name] = sample.validated[name]
    return named


def _tests_by_name(model: ModelInputs, sample: Sample) -> dict[str, Array]:
    """Return the pools' results, and side by side what their members show."""
    readings = {name: _squeezed(values) for name, values in sample.readings.items()}
    outcome = model.spec.outcome.name
    of_members = {name: model.pools.groups.side_by_side(values) for name, values in readings.items() if name != outcome}
    return {outcome: readings[outcome], **of_members}


def lay_out(model: ModelInputs, sample: Sample) -> dict[str, Array]:
    """Return real or simulated data as `Observations.observed` has them."""
    if model.spec.testing is not None:
        return _tests_by_name(model, sample)
    pooling, sets = model.spec.pooling, model.data.sets
    named = _rows_by_name(model, sample) if pooling is None else _pools_by_name(model, pooling.name, sample)
    if sets is None:
        return named
    if not model.is_plain_regression:
        return {name: sets.side_by_side(values) for name, values in named.items()}
    # Each member has one number, so replicates stand under the names of their columns.
    for readings in model.readings:
        columns = model.data.readings[readings.name].columns
        if readings.name in named and len(columns) > 1:
            named |= zip(columns, np.moveaxis(named.pop(readings.name), -1, 0), strict=True)
    return {name: sets.side_by_side(values) for name, values in named.items()}


def _units(model: ModelInputs) -> tuple[str, pd.Index]:
    """Return what an independent unit is called, and the units' labels."""
    data = model.data
    if data.sets is not None:
        return ("matched set" if data.pools is None else "matched pool set"), data.sets.labels
    if data.pools is not None:
        return "pool", data.pools.labels
    if data.animals is not None:
        return "animal", model.frame.index
    return ("row" if data.studies is None else "person"), model.frame.index


def _given(model: ModelInputs) -> tuple[str, ...]:
    """Return what the likelihood takes from the data and does not score."""
    given = [name for name, error in model.errors.items() if isinstance(error, Berkson)]
    for readings in model.error_prone:
        if readings.at_limit.any():
            given.append(f"a limit for {readings.at_limit.sum():,} readings of {readings.name}")
    if model.spec.pooling is not None and model.pools.censored.any():
        given.append(f"a limit for {model.pools.censored.sum():,} readings")
    if model.survival is not None:
        given += model.survival.given
    return tuple(given)


def observations_of(model: ModelInputs, real: Sample) -> Observations:
    unit, labels = _units(model)
    has_density = model.family.continuous if model.survival is None else model.survival.family.has_density
    has_members = model.data.sets is not None
    return Observations(unit, labels, lay_out(model, real), _given(model), has_density, has_members)


def recorded_variables(spec: ModelSpec, data: Data) -> dict[str, pd.Series]:
    """Return the columns that a model uses, ids aside, with a value for each time that one was recorded."""
    frame = repeated_rows(data.rows, data.frequencies)
    records = frame if data.records is None else data.records
    outcomes = columns_in(spec.formula.outcomes)
    variables: dict[str, pd.Series] = {}
    if spec.pooling is not None:
        variables |= assay_columns(spec.pooling, pools_of(data), data.records)
    if data.follow_up is not None:
        variables |= data.follow_up.variables(frame)
    else:
        variables |= {name: frame[name] for name in outcomes if name in frame and name not in variables}

    for name in data.readings:
        if name in outcomes and spec.outcome.measurement is not None:
            error = spec.outcome.measurement.error
        else:
            error = spec.true_value(name).measurement.error
        columns = [*columns_read(name, error), *columns_depended_on(error)]
        if isinstance(error, ByLab) and error.reference is not None:
            columns.append(error.reference)
        variables |= {column: records[column] for column in columns}

    for name in exact_columns(spec):
        if name not in variables:
            variables[name] = frame[name] if name in frame else data.occasions[name]  # type: ignore[index]
    if spec.pooling is not None and spec.pooling.volume_column is not None:
        variables[spec.pooling.volume_column] = frame[spec.pooling.volume_column]
    return variables
