"""The mean outcome in new rows, as blocks that a fit evaluates at its draws or its estimates."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.base.graphs.blocks import Block
from bayesme.building.joint import true_value_inputs
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings, lab_readings
from bayesme.building.survival import Survival, refuse_times, without_baseline
from bayesme.data import table
from bayesme.data.detection import read_censored
from bayesme.data.frames import as_frame
from bayesme.engine.groups.planning import GroupPlan
from bayesme.engine.groups.prediction import GroupPrediction
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Outcome, Structure
from bayesme.estimators.regression.naive import design_at, is_partial
from bayesme.formula.follow_up import ENTRY, read_entry, with_strata
from bayesme.model.error_models.base import bound
from bayesme.model.error_models.labs import ByLab
from bayesme.model.measurement.readings import Readings
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.designs.labs import read_lab_columns, study_labels
from bayesme.resolve.draft import names_in
from bayesme.resolve.reading.categories import read_codes
from bayesme.resolve.reading.columns import read_new_rows
from bayesme.resolve.resolving import check_possible_readings
from bayesme.workflow.fits.prediction import Prediction


@dataclass(frozen=True)
class Fitted:
    """A model, and how it was fitted."""

    model: BuiltModel
    method: str
    level: int
    group_plan: Callable[[], GroupPlan]

    def rows(self, data: Any) -> pd.DataFrame:
        """Return the user's new rows as a table, or with None the model's own."""
        spec = self.model.spec
        return self.model.data.rows if data is None else as_frame(data, categories=spec.categorical, ids=spec.ids)

    def in_groups(self, frame: pd.DataFrame) -> GroupPrediction:
        """Return what predicts for these rows with the effects of those of their groups that the model has seen."""
        known = self.model.groups.find(frame)
        return GroupPrediction(self.group_plan(), known, self.level, drawn=self.method == "bayes")

    def at_true_values(
        self, frame: pd.DataFrame, inputs: dict[str, Array], true_values: Sequence[Array]
    ) -> list[Block]:
        """Return blocks for rows whose true values are known."""
        blocks = self.model.joint.mean_at(inputs | self.model.groups.inputs(frame), true_values)
        return self.in_groups(frame).at_true_values(*blocks) if self.model.structure.effects_on(None) else blocks

    def given_readings(self, rows: Rows) -> list[Block]:
        """Return blocks for rows in no known group, with their true values integrated out."""
        model = self.model
        if model.is_plain_regression:
            level = min(self.level, model.distinct.plan.finest_level) + 1
        else:
            level = max(self.level, 2)
        return self.joint.mean_outcome(rows, level)

    def under_coarser_rules(self, rows: Rows) -> Iterator[list[Block]]:
        """Yield the blocks of `given_readings` under the rules up to the fit's own, the cheapest first."""
        for level in range(self.joint.structure.schedule.coarsest, self.level + 1):
            yield self.joint.mean_outcome(rows, level)

    @property
    def joint(self) -> JointModel:
        """The joint model that the method assumes."""
        return self.model.joint if self.method in ("bayes", "mle") else self.model.published


def _studies_of(model: BuiltModel, frame: pd.DataFrame, studies: Groups) -> Array:
    """Return each new row's study by its number."""
    column = model.spec.study_column
    table.require(frame, names_in([column]), "The model")
    codes = studies.labels.get_indexer(study_labels(frame, column))
    if (codes < 0).any():
        raise DataError(
            f"The study is unknown in {table.rows(frame, codes < 0, column)}. The model has {listing(studies.labels)}."
        )
    return codes


def _at_times(
    model: BuiltModel, survival: Survival, frame: pd.DataFrame, strata: Array, times: Any
) -> tuple[pd.DataFrame, pd.Index, dict[str, Array]]:
    """Return a row for each of the rows and times, an index for them, and what the family needs of them."""
    formula = model.spec.formula
    if formula.strata_term not in frame:
        frame = with_strata(formula, frame)
    frame = frame.assign(**{ENTRY: read_entry(formula, frame, survival.follow_up.entry.min())})
    if formula.strata:
        # This refuses a stratum that the model has not seen.
        model.design_matrix.inputs_for(frame)
        strata = pd.Index(survival.family.strata).get_indexer(frame[formula.strata_term].astype(str))
    return survival.at_times(frame, strata, times)


def _lab_readings(model: BuiltModel, frame: pd.DataFrame, *, with_reference: bool) -> Array:
    """Return the new rows' local and reference readings, as (rows, 2)."""
    ((exposure, error),) = model.errors.items()
    assert isinstance(error, ByLab)
    table.require(frame, [exposure], "The model")
    reference = error.reference if with_reference and error.reference in frame else None
    values = read_lab_columns(frame, [exposure, reference], logged=model.true_family(exposure).on_log_scale)
    table.complete(frame, {exposure: np.isnan(values).all(axis=1)}, None)
    return values


def _taken_as_true(model: BuiltModel, readings: CovariateReadings, frame: pd.DataFrame, *, is_true: bool) -> Array:
    """Return a covariate's column, or else the mean of its replicates, or their first category.

    With `is_true` the user has said that the rows hold true values, and a column of the covariate's name comes first.
    """
    name = readings.name
    if isinstance(readings.error, ByLab):
        return np.nanmean(_lab_readings(model, frame, with_reference=not is_true), axis=1)
    replicates = getattr(readings.error, "replicates", None) or ()
    columns = [column for column in replicates if column in frame]
    if not columns or (is_true and name in frame):
        columns = [name]
    table.require(frame, columns, "The formula")
    if readings.levels is not None:
        cells = np.column_stack([read_codes(frame, column, readings.levels) for column in columns])
    elif readings.measurement.censors and not is_true:
        cells = read_censored(frame, columns, bound(readings.error, "limit"), bound(readings.error, "upper_limit"))[0]
    else:
        cells = np.column_stack([table.numbers(frame, column) for column in columns])
    values = readings.measurement.as_read(Readings(name, cells))
    if name in model.per and not is_true:
        group = model.groups.factors[model.per[name]].find(frame)
        values = np.where(group < 0, values, readings.as_read[group])
    if np.isnan(values).any():
        raise DataError(
            f"{name!r} is empty in {table.rows(frame, np.isnan(values))}, and this prediction takes it as the true "
            "value. Leave those rows out, or predict from readings with a fit that models the error."
        )
    return values


def _require_complete(frame: pd.DataFrame, names: list[str]) -> None:
    """Refuse rows that lack one of these columns of the formula, or have a gap in one."""
    table.require(frame, names, "The formula")
    table.complete(frame, table.gaps_in(frame, names), None)


def _new_readings(model: BuiltModel, frame: pd.DataFrame, study: Array) -> dict[str, CovariateReadings]:
    """Return the new rows' readings of each true value. `study` is the number of each row's study, if there are any."""
    if model.data.studies is not None:
        (exposure,) = model.spec.true_values
        values = _lab_readings(model, frame, with_reference=True)
        return {exposure.name: lab_readings(exposure.measurement, values, replace(model.data.studies, index=study))}
    pairs = zip(model.spec.true_values, model.readings, strict=True)
    readings = [read_new_rows(true_value.measurement, fitted, frame) for true_value, fitted in pairs]
    table.complete(frame, table.gaps_in(frame, [new.name for new in readings if new.measurement.assigns]), None)
    check_possible_readings(model, readings, frame)
    return {new.name: new for new in readings}


def _predict_outcome(fitted: Fitted, data: Any, *, true: bool = False, times: Any = None) -> Prediction:
    """Return the mean outcome of a regression or a calibration study, at true values or given readings."""
    model = fitted.model
    method = fitted.method
    studies = model.data.studies
    if method == "two_stage" or (method in ("full", "internalized") and not true):
        raise ModelError(f"{method!r} has no model for the readings to predict from. Use 'bayes' or 'exact'.")
    if method == "ppi" and model.errors and not true:
        raise ModelError("'ppi' has no model for the readings to predict from. Pass true=True, with true values.")
    frame = fitted.rows(data)
    index = frame.index
    study = np.zeros(len(frame), dtype=int)
    family_inputs: dict[str, Array] = {}
    # Matched sets have no intercepts, so a study matters only to how it reads.
    if studies is not None and not (true and model.data.sets is not None):
        study = _studies_of(model, frame, studies)
    if model.survival is None:
        refuse_times(times)
    elif is_partial(model, method):
        raise without_baseline(method)
    else:
        frame, index, family_inputs = _at_times(model, model.survival, frame, study, times)
        study = family_inputs["stratum"].astype(int)

    in_study = None if studies is None else np.eye(len(studies.labels))[study]
    inputs = model.terms.inputs(frame, in_study) | family_inputs
    coarser: Iterable[list[Block]] = ()
    if true or method == "naive" or not model.errors:
        values = [_taken_as_true(model, readings, frame, is_true=true) for readings in model.unit_readings]
        if model.is_plain_regression:
            design_at(model.design_matrix, inputs, values, frame, "Predict for other values.")
        blocks = fitted.at_true_values(frame, inputs, values)
    else:
        readings = _new_readings(model, frame, study)
        inputs |= true_value_inputs(model, frame, in_study)
        rows = Rows(frame.index, inputs, model.joint.rows.constants, readings, extents=model.extents)
        if model.groups.factors:
            blocks = fitted.in_groups(frame).given_readings(fitted.joint.structure, rows)
        else:
            blocks = fitted.given_readings(rows)
            coarser = fitted.under_coarser_rules(rows)
    return Prediction(blocks, index, model.family.mean_range, model.spec.outcome.categories, coarser=coarser)


def _predict_capture(fitted: Fitted, data: Any, *, marked: bool = False) -> Prediction:
    """Return an animal's chance of capture on one occasion."""
    model = fitted.model
    terms = model.occasion_terms
    frame = fitted.rows(data)
    if marked and not terms.behaviour:
        raise ModelError(
            "marked=True needs a model with behaviour=True; without it, recapture is as likely as capture."
        )
    if data is None:
        pairs = zip(model.animals.typical.values(), terms.typical, strict=True)
        values = [np.where(np.isnan(read), np.nan, filled) for read, filled in pairs]
        inputs = terms.inputs()
    else:
        used = [name for name in terms.latent if name in model.spec.formula.covariates]
        _require_complete(frame, used)
        values = [
            _taken_as_true(model, readings, frame, is_true=True) if readings.name in used else np.zeros(len(frame))
            for readings in model.unit_readings
        ]
        inputs = terms.inputs(frame)
    inputs["marked"] = np.full((len(frame), 1), float(marked))
    return Prediction(fitted.at_true_values(frame, inputs, values), frame.index, (0.0, 1.0))


def _predict_member(fitted: Fitted, data: Any) -> Prediction:
    """Return the mean of a person's pooled value, and its quantiles for a predictive interval."""
    model = fitted.model
    members = model.members
    family = members.family
    space = model.space
    frame = fitted.rows(data)
    # (rows, columns), with the offset as the last column.
    columns = model.design_matrix.matrix(model.design_matrix.inputs_for(frame)).T
    inputs = {"design": columns[:, None]}
    if members.spread is not None:
        inputs["spread"] = members.spread.centred(frame)
    blocks = model.joint.mean_at(inputs)
    groups = None
    if model.groups.effects:
        groups = fitted.in_groups(frame)
        blocks = groups.at_true_values(*blocks)
    group_shifts: Callable[[slice], Array] | None = None

    def quantile(draws: Array, probabilities: Array, rows: slice) -> Array:
        nonlocal group_shifts
        predictor = draws[:, space.positions(members.names)] @ columns[rows, :-1].T + columns[rows, -1]
        if groups is not None:
            # The same draws come back for each batch of rows.
            if group_shifts is None:
                group_shifts = groups.shifts(space.names, draws)
            predictor = predictor + group_shifts(rows)
        shape = {key: draws[:, space.positions([key])] for key in family.keys}
        if members.spread is not None:
            log_ratios = draws[:, space.positions(members.spread_names)] @ inputs["spread"][rows].T
            shape["sigma"] = shape["sigma"] * np.exp(log_ratios)
        return family.quantile(probabilities[:, None], predictor, shape)

    why_undefined = ""
    if family.link == "inverse":
        why_undefined = "the inverse link may give a negative mean there. Stay nearer the data, or use the log link"
    return Prediction(blocks, frame.index, family.mean_range, quantile=quantile, why_undefined=why_undefined)


def _predict_case(fitted: Fitted, data: Any, *, true: bool = True) -> Prediction:
    """Return a person's risk, or in matched sets their odds, at a true value of the pooled exposure."""
    if not true:
        raise ModelError("A person has no reading of their own, so the exposure is taken as true. Leave out true=.")
    model = fitted.model
    name = model.members.readings.name
    frame = fitted.rows(data)
    if data is None:
        exposure = model.members.as_read[model.pools.pool]
    else:
        _require_complete(frame, [name])
        exposure = table.numbers(frame, name)
    terms = model.summed_terms
    outcome = Outcome(model.spec.outcome.name, model.family, terms.predictor)
    person = JointModel(Structure(outcome), Rows(frame.index, {}))
    blocks = person.mean_at({"design": terms.for_people(frame, exposure)[:, None]})
    return Prediction(blocks, frame.index, model.family.mean_range)


def predictor_for(model: BuiltModel) -> Callable[..., Prediction]:
    """Return the function that predicts this model's outcome. Its keyword arguments are `Fit.predict`'s options."""
    if model.spec.pooling is not None:
        return _predict_case if model.spec.pooling.is_exposure else _predict_member
    return _predict_outcome if model.spec.capture is None else _predict_capture
