"""The arrays that a specification makes of its data, each computed when it is first needed."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.linear import orthogonalising
from bayesme.building.assays import describe_assays
from bayesme.building.categories import labels_of
from bayesme.building.depends_on import DependsOn, OutcomeTerm, SdDependsOn
from bayesme.building.group_effects import GroupEffects
from bayesme.building.groups import read_factors, terms_of_sets, with_true_effects
from bayesme.building.members import pool_family, pools_as_read
from bayesme.building.ordinary.cox import CoxGlm
from bayesme.building.ordinary.glm import Glm
from bayesme.building.ordinary.ordinal import OrdinalGlm
from bayesme.building.outcome_term import outcome_term
from bayesme.building.readings import CovariateReadings, build_readings, lab_readings, on_log_scale
from bayesme.building.regressors import MeanColumns, SpreadColumns, indicators, set_means
from bayesme.building.rough.extents import dependence_of, extent_of
from bayesme.building.rough.true_values import MomentEstimates, rough_picture
from bayesme.building.survival import Survival
from bayesme.building.terms.occasions import OccasionTerms
from bayesme.building.terms.plain import OutcomeTerms, PlainTerms
from bayesme.building.terms.pool_sums import SummedTerms
from bayesme.building.terms.studies import STRAIGHT_LINE_BASIS, StudyTerms
from bayesme.building.units.animals import Animals, total_members
from bayesme.building.units.people import People, people_of
from bayesme.building.units.pools import Pools, pools_of
from bayesme.data import table
from bayesme.engine.integration.nodes import Dependence
from bayesme.engine.rows import Extent
from bayesme.formula.covariates import Covariates, term_of
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.domain import Domain
from bayesme.formula.follow_up import ENTRY
from bayesme.formula.parsing import Formula
from bayesme.model.data import Data, repeated_rows
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.families.catalogue import FAMILIES, ON_LOG_SCALE
from bayesme.model.families.classes import Categories
from bayesme.model.families.family import Family
from bayesme.model.families.history import CaptureHistory
from bayesme.model.families.logistic import Bernoulli, Odds
from bayesme.model.families.normal import Normal
from bayesme.model.families.ordinal import Ordinal
from bayesme.model.measurement.correlation import ErrorCorrelation
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import by_group
from bayesme.model.spec import CaptureSpec, MeasurementSpec, ModelSpec, Regressors
from bayesme.model.structure.grouping import Groups


class ModelInputs:
    """The arrays of one model. Lists of true values are in the order of `spec.true_values`.

    What is cached here depends only on those fields of the specification that `resolve` fills in before it asks.
    """

    def __init__(self, spec: ModelSpec, data: Data) -> None:
        self.spec, self.data = spec, data

    # The rows, and the outcome.

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The rows, each repeated as its frequency says, and with any time of delayed entry as a column."""
        frame = repeated_rows(self.data.rows, self.data.frequencies)
        follow_up = self.data.follow_up
        if follow_up is not None and follow_up.is_delayed:
            return frame.assign(**{ENTRY: follow_up.entry})
        return frame

    @property
    def weights(self) -> Array | None:
        if self.data.sampling is not None:
            return self.data.sampling.weights
        return None if self.data.frequencies is None else self.data.frequencies.weights

    @cached_property
    def people(self) -> People:
        return people_of(self.data, self.frame)

    @cached_property
    def pools(self) -> Pools:
        return pools_of(self.data)

    @cached_property
    def animals(self) -> Animals:
        data = self.data
        assert data.outcome is not None
        assert data.animals is not None
        return Animals(data.rows, data.outcome, data.occasions, data.animals, self.readings)

    @property
    def capture(self) -> CaptureSpec:
        assert self.spec.capture is not None
        return self.spec.capture

    @cached_property
    def totals(self) -> dict[str, Array]:
        """Which animals each of a population's totals counts."""
        return {} if self.spec.capture is None else total_members(self.frame, self.spec.capture.totals_by)

    @cached_property
    def survival(self) -> Survival | None:
        data, formula, outcome = self.data, self.spec.formula, self.spec.outcome
        if data.follow_up is None:
            return None
        strata = None
        stratified_by = formula.strata_term
        if data.studies is not None:
            strata = pd.Categorical.from_codes(data.studies.index, data.studies.labels)
            stratified_by = "the studies"
        elif formula.strata:
            strata = table.covariate(self.frame, formula.strata_term, categorical=True)
        return Survival.of(outcome.family, data.follow_up, strata, stratified_by, self.weights, outcome.baseline_terms)

    @cached_property
    def family(self) -> Family:
        """The outcome's family."""
        spec = self.spec
        if self.survival is not None:
            return self.survival.family
        if spec.matched_set_column is not None:
            return Odds()
        if spec.capture is not None:
            terms = self.occasion_terms
            has_histories = self.animals.histories is not None
            return CaptureHistory(
                occasions=terms.occasions, varying=terms.varying, behaviour=terms.behaviour, ordered=has_histories
            )
        if spec.pooling is not None and not spec.pooling.is_exposure:
            return pool_family(spec.outcome.family, spec.pooling.link)
        if spec.outcome.family == "ordinal":
            return Ordinal(labels=labels_of(spec.outcome.categories))
        return FAMILIES[spec.outcome.family]()

    @cached_property
    def outcome_arrays(self) -> dict[str, Array]:
        """Each row's "y" and "trials", and any other columns that the outcome's family reads."""
        assert self.data.outcome is not None
        trials = np.ones(len(self.frame)) if self.data.trials is None else self.data.trials
        arrays = {"y": self.data.outcome, "trials": trials}
        return arrays if self.survival is None else arrays | self.survival.family.own_inputs()

    # The readings.

    @property
    def errors(self) -> dict[str, ErrorModel]:
        """The covariates' error models, by name."""
        return {true_value.name: true_value.measurement.error for true_value in self.spec.true_values}

    @property
    def scored_by_classifier(self) -> list[str]:
        """The names of the categories whose reading is a score."""
        return [name for name, recorded in self.data.readings.items() if recorded.scores is not None]

    @property
    def imputed(self) -> list[str]:
        """The names of the true values that have no error, but only gaps."""
        return [measurement.name for measurement in self.spec.measurements if measurement.is_imputed]

    @cached_property
    def outcome_term(self) -> OutcomeTerm | None:
        """The outcome as `depends_on` may name it. One that has error, or is no single number, cannot be named."""
        if self.spec.outcome.measurement is not None or self.spec.capture is not None:
            return None
        return outcome_term(self.spec, self.frame, self.outcome_arrays["y"], self.outcome_arrays["trials"])

    def _readings_of(self, measurement: MeasurementSpec) -> CovariateReadings:
        data, name = self.data, measurement.name
        if data.studies is not None:
            return lab_readings(measurement, data.readings[name].values, data.studies)
        rows = self.frame if data.animals is None else data.records
        depends = None
        text = getattr(measurement.error, "depends_on", None)
        if text is not None:
            depends = DependsOn.read(name, text, rows, self.outcome_term, centred=measurement.levels is not None)
        sd_depends = SdDependsOn.read(name, getattr(measurement.error, "sd", None), rows)
        return build_readings(measurement, data.readings[name], rows, depends, sd_depends)

    @cached_property
    def readings(self) -> list[CovariateReadings]:
        """The covariates' readings, in the rows in which they were recorded."""
        return [self._readings_of(true_value.measurement) for true_value in self.spec.true_values]

    @cached_property
    def unit_readings(self) -> list[CovariateReadings]:
        """The covariates' readings, with one row for each true value."""
        gathered = []
        for readings in self.readings:
            owners = self.data.animals or self.sharing(readings.name)
            gathered.append(readings if owners is None else by_group(readings, owners))
        return gathered

    @cached_property
    def outcome_readings(self) -> CovariateReadings | None:
        """The readings of an outcome that has error, on the scale of the regression."""
        if (measurement := self.spec.outcome.measurement) is None:
            return None
        readings = self._readings_of(measurement)
        return on_log_scale(readings) if self.spec.outcome.is_log else readings

    def with_outcome(self, readings: Sequence[CovariateReadings]) -> list[CovariateReadings]:
        """Return some covariates' readings, and after them the outcome's if it has error too."""
        return list(readings) if self.outcome_readings is None else [*readings, self.outcome_readings]

    @property
    def error_prone(self) -> list[CovariateReadings]:
        """Everything that was read with error, with one row for each true value."""
        return self.with_outcome(self.unit_readings)

    @property
    def correlations(self) -> tuple[ErrorCorrelation, ...]:
        return tuple(ErrorCorrelation(*each.pair, isinstance(each.given, str)) for each in self.spec.error_correlations)

    def correlation_inputs(self, frame: pd.DataFrame | None = None) -> dict[str, Array]:
        """Return the correlations that are given by row, for the model's own rows or for new ones."""
        frame, inputs = self.frame if frame is None else frame, {}
        for correlation, each in zip(self.correlations, self.spec.error_correlations, strict=True):
            if isinstance(each.given, str):
                table.require(frame, [each.given], "error_correlation=")
                inputs[correlation.name] = np.nan_to_num(table.numbers(frame, each.given))
        return inputs

    @cached_property
    def assays(self) -> tuple[PoolAssay, Readings]:
        """The measurement of the pools, and their readings."""
        pooling = self.spec.pooling
        assert pooling is not None
        return describe_assays(pooling.name, self.pools, pooling.error, processing=pooling.processing_error)

    # The outcome's terms.

    @property
    def suffixes(self) -> list[str]:
        """What follows the coefficients' names in each of the outcome's linear predictors."""
        outcome = self.spec.outcome
        return [f"[{category}]" for category in outcome.categories[1:]] if outcome.family == "multinomial" else [""]

    @cached_property
    def terms(self) -> OutcomeTerms:
        # Too many strata are refused here, before each gets a column of the design matrix.
        _ = self.survival
        spec, data = self.spec, self.data
        if data.studies is not None:
            return StudyTerms(spec, self.people, data.knot_values)
        if spec.capture is not None:
            return OccasionTerms(spec, self.animals, data.knot_values)
        if spec.pooling is not None and spec.pooling.is_exposure:
            return SummedTerms(spec, data, self.pools, pools_as_read(*self.assays))
        typical = {readings.name: self.in_rows(readings.name, readings.typical) for readings in self.unit_readings}
        levels = {readings.name: readings.levels for readings in self.readings if readings.levels is not None}
        return PlainTerms(DesignMatrix(spec.formula, self.frame, typical, levels, data.knot_values), self.suffixes)

    @property
    def study_terms(self) -> StudyTerms:
        assert isinstance(self.terms, StudyTerms)
        return self.terms

    @property
    def occasion_terms(self) -> OccasionTerms:
        assert isinstance(self.terms, OccasionTerms)
        return self.terms

    @property
    def summed_terms(self) -> SummedTerms:
        assert isinstance(self.terms, SummedTerms)
        return self.terms

    @property
    def design_matrix(self) -> DesignMatrix:
        return self.terms.design_matrix

    @property
    def is_plain_regression(self) -> bool:
        """Whether each row has its own outcome, seen or not, whose terms are those of the formula as it stands."""
        return self.spec.pooling is None and self.spec.capture is None and self.data.studies is None

    @cached_property
    def typical_design(self) -> Array:
        """The design matrix at the typical true values, as (rows, columns and the offset)."""
        return self.design_matrix.matrix(self.design_matrix.inputs, self.design_matrix.typical).T

    @property
    def baseline_levels(self) -> list[str]:
        """The names of the coefficients that are the levels of baseline hazards."""
        formula, names = self.spec.formula, self.design_matrix.names
        terms = ["Intercept", formula.strata_term] if formula.strata else ["Intercept"]
        return [name for name in names if term_of(name) in terms]

    def glm_for(self, columns: Array) -> Glm:
        """Return the ordinary regression of the outcome, for designs that are about like these (rows, columns)."""
        if self.survival is not None:
            slopes = [j for j, name in enumerate(self.design_matrix.names) if name not in self.baseline_levels]
            return CoxGlm.of(self.survival.sets, columns, slopes)
        arrays = self.outcome_arrays if self.weights is None else self.outcome_arrays | {"weight": self.weights}
        if isinstance(self.family, Ordinal):
            slopes = [j for j, name in enumerate(self.design_matrix.names) if name != "Intercept"]
            return OrdinalGlm.of(self.family, arrays, columns, slopes)
        # Least squares gives the starting values of any continuous outcome.
        family = Normal() if self.family.continuous else self.family
        if isinstance(family, Odds):
            family = Bernoulli()
        return Glm(family, arrays, orthogonalising(columns), len(self.suffixes))

    @cached_property
    def glm(self) -> Glm:
        return self.glm_for(self.typical_design[:, :-1])

    # The groups.

    @cached_property
    def _factors(self) -> tuple[GroupEffects, dict[str, str]]:
        return read_factors(self.spec.formula, self.frame, self.errors)

    @property
    def per(self) -> dict[str, str]:
        """By true value, the factor of which each group has one, if the rows do not have their own."""
        return self._factors[1]

    def sharing(self, name: str) -> Groups | None:
        """Return the groups that each have one of these true values, if the rows do not have their own."""
        return self._factors[0].groups[self.per[name]] if name in self.per else None

    def in_rows(self, name: str, values: Array) -> Array:
        """Return an array whose last axis is true values with a last axis of rows instead."""
        groups = self.sharing(name)
        return values if groups is None else values[..., groups.index]

    @cached_property
    def groups(self) -> GroupEffects:
        """The factors, with their effects on the outcome and on the true values."""
        groups = self._factors[0].with_terms(self.spec.formula.groups, self.design_matrix, self.suffixes)
        for true_value, readings in zip(self.spec.true_values, self.readings, strict=True):
            per, set_terms = self.per.get(true_value.name), []
            if self.data.sets is not None and self.is_plain_regression:
                set_terms = terms_of_sets(self.data.sets, readings)
            groups = with_true_effects(groups, self.design_matrix, readings, true_value.mean, per, set_terms)
        return groups

    # The columns on which the true values are regressed.

    @cached_property
    def _design_matrices(self) -> dict[Formula, DesignMatrix]:
        return {}

    def covariates_of(self, regressors: Regressors) -> Covariates:
        """Return the columns that are named, or all that there are while the names are still open."""
        formula = regressors.formula
        if formula is None:
            matrix = self.design_matrix
        elif formula in self._design_matrices:
            matrix = self._design_matrices[formula]
        else:
            matrix = self._design_matrices[formula] = DesignMatrix(formula, self.frame)
        names = tuple(matrix.exact_covariates(matrix.inputs)) if regressors.names is None else regressors.names
        return Covariates(matrix, names)

    @property
    def intercepts(self) -> Array:
        """The first columns of a true value's mean."""
        return np.ones((len(self.frame), 1)) if self.data.studies is None else indicators(self.data.studies)

    def columns_to_add(self, covariates: Covariates) -> dict[str, Array]:
        """Return the columns that a true value's mean needs beside these, unless these span them.

        A group of animals that is lighter is caught less often, so its N would be wrong if it shared the others' mean.
        """
        if self.data.sets is not None:
            return set_means(covariates, self.data.sets)
        return {name.removeprefix("N[").removesuffix("]"): members for name, members in self.totals.items()}

    def _mean_columns(self, regressors: Regressors) -> MeanColumns:
        covariates = self.covariates_of(regressors)
        available = self.columns_to_add(covariates)
        return MeanColumns(self.intercepts, covariates, {name: available[name] for name in regressors.added})

    @cached_property
    def covariates(self) -> MeanColumns:
        """The default columns of a true value's mean."""
        return self._mean_columns(self.spec.covariates)

    @property
    def exact_covariates(self) -> Covariates:
        """The default columns of a true value's mean that come from a formula."""
        return self.covariates.covariates

    @cached_property
    def means(self) -> dict[str, MeanColumns]:
        return {
            true_value.name: self.covariates if true_value.mean is None else self._mean_columns(true_value.mean)
            for true_value in self.spec.true_values
        }

    def spread(self, name: str) -> SpreadColumns:
        """Return the columns of a true value's log SD. It has none while they are still open."""
        true_value = self.spec.true_value(name)
        sd = true_value.sd
        candidates = self.means[name].covariates
        if sd.names is None:
            return SpreadColumns(candidates.only([]))
        covariates = candidates.only(sd.names) if sd.formula is None else self.covariates_of(sd)
        return SpreadColumns(covariates, self.data.studies if true_value.sd_by_study else None)

    # The true values, roughly.

    def true_family(self, name: str, *, with_shape: bool = True) -> Family:
        """Return the family of a true value, with or without any shape that was chosen from the data."""
        true_value = self.spec.true_value(name)
        if true_value.measurement.levels is not None:
            return Categories(labels=labels_of(true_value.measurement.levels))
        families = ON_LOG_SCALE if getattr(true_value.measurement.error, "scale", None) else FAMILIES
        chosen = true_value.shape if with_shape and true_value.has_chosen_shape else true_value.family
        return families[str(chosen)](true_value.lower, true_value.whole)

    @cached_property
    def moments(self) -> list[MomentEstimates]:
        """A rough picture of each true value, given the exact covariates."""
        pictures = []
        for readings, domain in zip(self.unit_readings, self.design_matrix.domains, strict=True):
            groups = self.sharing(readings.name)
            columns = self.means[readings.name].values
            if groups is not None:
                columns = columns[groups.first]
            pictures.append(rough_picture(readings, domain if self.is_plain_regression else Domain(), columns, groups))
        return pictures

    @cached_property
    def extents(self) -> dict[str, Extent]:
        """Where each true value's nodes may be needed. Other terms than the plain ones are held flat far out."""
        if not self.is_plain_regression:
            return {}
        extents = {}
        for index, name in enumerate(self.errors):
            family = self.true_family(name, with_shape=False)
            extents[name] = extent_of(self.moments[index], family, self.design_matrix, index)
        return extents

    @cached_property
    def dependence(self) -> dict[str, Dependence]:
        """How the outcome's predictor depends on each true value."""
        if isinstance(self.terms, StudyTerms):
            return dict.fromkeys(self.errors, Dependence(self.terms.features == STRAIGHT_LINE_BASIS))
        if isinstance(self.terms, OccasionTerms):
            return dict.fromkeys(self.errors, Dependence(self.terms.linear))
        return {
            name: dependence_of(self.design_matrix, index, extent, is_category=name in self.design_matrix.levels)
            for index, (name, extent) in enumerate(self.extents.items())
        }
