"""From a model's arrays to the joint model that the engine integrates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.inputs import ModelInputs
from bayesme.building.members import MARKERS, PooledValue, pool_family
from bayesme.building.terms.heterogeneity import with_heterogeneity
from bayesme.building.terms.within import centring_sample
from bayesme.building.units.sets import in_matched_sets, pool_tests
from bayesme.engine.context import add_prefix
from bayesme.engine.integration.schedules import Doubling, Fibonacci, WithinGroups
from bayesme.engine.model import JointModel
from bayesme.engine.pools.case_control import CaseControl
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Outcome, Structure, Variable, regression_names, regressor_names
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.sharing import by_group
from bayesme.model.structure.grouping import Grouping
from bayesme.model.structure.selection import CaughtOnce, FixedCases


def bare_variable(model: ModelInputs, name: str) -> Variable:
    """Return a true value as the engine takes it, without the coefficients of its mean and SD."""
    index = list(model.errors).index(name)
    return Variable(
        name,
        model.true_family(name),
        model.readings[index].measurement,
        index,
        dependence=model.dependence[name],
        labelled=model.data.studies is None,
        per=model.per.get(name),
    )


def _mean_names(model: ModelInputs, variable: Variable, earlier: Sequence[Variable]) -> tuple[str, ...]:
    slopes = [*model.means[variable.name].names, *regressor_names(earlier)]
    if model.data.studies is None:
        return regression_names(variable.name, slopes, variable.family.suffixes())
    intercepts = [f"true_intercept[{study}]" for study in model.data.studies.labels]
    return (*intercepts, *(f"true_slope[{slope}]" for slope in slopes))


def _variables(model: ModelInputs) -> tuple[Variable, ...]:
    variables: list[Variable] = []
    for name in model.spec.conditioning_order:
        variable = bare_variable(model, name)
        # Under Berkson error, which assigns, the true value has no regression of its own.
        if not variable.measurement.assigns:
            label = f"{name}, " if variable.labelled else ""
            spread = tuple(f"true_log_sd_ratio[{label}{column}]" for column in model.spread(name).names)
            variable = replace(variable, coefficients=_mean_names(model, variable, variables), spread=spread)
        variables.append(variable)
    return tuple(variables)


def _structure(model: ModelInputs) -> Structure:
    outcome = Outcome(model.spec.outcome.name, model.family, model.terms.predictor)
    if (readings := model.outcome_readings) is not None:
        true_outcome = Variable(readings.name, model.family, readings.measurement, len(model.errors))
        outcome = replace(outcome, variable=true_outcome)
    structure = Structure(outcome, _variables(model), effects=model.groups.effects, correlations=model.correlations)

    if model.spec.capture is not None:
        return replace(
            structure, selection=CaughtOnce(), schedule=Fibonacci(extra_line_levels=2, extra_selection_levels=3)
        )
    if model.data.sets is not None and model.data.studies is not None:
        family = structure.variables[0].family
        is_normal = isinstance(family, Normal) and not family.on_log_scale
        given_readings = bool(model.spec.are_sets_read_exactly)
        selection = FixedCases(given_readings, model.study_terms.common_slope and is_normal and not given_readings)
        structure = replace(structure, grouping=Grouping("set", effect_sd="set_sd"), selection=selection)
    if model.data.studies is not None:
        return replace(structure, schedule=Fibonacci())
    return replace(structure, schedule=WithinGroups() if model.groups.factors else Doubling())


def true_value_inputs(
    model: ModelInputs, frame: pd.DataFrame | None = None, in_study: Array | None = None
) -> dict[str, Array]:
    """Return the arrays that the true values' distributions read, for the model's own rows or for new ones."""
    inputs = {"covariates": model.covariates.at(frame, in_study), **model.groups.inputs(frame)}
    inputs |= model.correlation_inputs(frame)
    for index, true_value in enumerate(model.spec.true_values):
        if true_value.mean is not None:
            inputs[f"mean{index}"] = model.means[true_value.name].at(frame, in_study)
        spread = model.spread(true_value.name)
        if spread.names:
            inputs[f"spread{index}"] = spread.at(frame, in_study)
    return inputs


def _constants(model: ModelInputs) -> dict[str, Array]:
    if not model.spec.has_slope_within_cuts:
        return dict(model.terms.constants)
    terms = model.study_terms
    spread = model.spread(terms.exposure).at()
    sample = centring_sample(terms, model.people, model.covariates, spread, is_survival=model.survival is not None)
    return {**terms.constants, **add_prefix("sample_", sample)}


def _rows(model: ModelInputs) -> Rows:
    data = model.data
    inputs = model.terms.inputs() | true_value_inputs(model)
    readings = model.with_outcome(model.readings)
    cell_labels = []
    if data.animals is None:
        inputs |= {key: model.outcome_arrays[key] for key in model.family.columns}
    else:
        readings = [by_group(by_record, data.animals, averaged=False) for by_record in readings]
        cell_labels = model.animals.occasions
    return Rows(
        model.frame.index,
        inputs,
        _constants(model),
        {column.name: column for column in readings},
        outcome=data.outcome if data.follow_up is None else data.follow_up.signed,
        groups=data.sets,
        extents=model.extents,
        cell_labels=cell_labels,
        factors=model.groups.groups,
        weights=model.weights,
    )


def joint_of_rows(model: ModelInputs) -> JointModel:
    """Return the joint model of a study in which each row, or each animal, has readings of its own."""
    joint = JointModel(_structure(model), _rows(model))
    capture = model.spec.capture
    if capture is not None and capture.heterogeneity is not None:
        return with_heterogeneity(joint, capture.heterogeneity)
    if model.spec.testing is not None:
        return replace(joint, coupling=pool_tests(model))
    if model.is_plain_regression and model.data.sets is not None:
        return in_matched_sets(model, joint)
    return joint


def pooled_value_of(model: ModelInputs) -> PooledValue:
    """Return the regression of the value that was assayed in pools."""
    pooling = model.spec.pooling
    assert pooling is not None
    spread = None if pooling.sd is None else model.covariates_of(pooling.sd)
    spread_columns = () if spread is None else spread.names
    if pooling.mean is None:
        # The outcome was pooled, so the model's formula is its regression.
        family = pool_family(model.spec.outcome.family, pooling.link)
        groups = model.groups
        names = tuple(model.design_matrix.names)
        columns = model.typical_design
        spread_names = tuple(f"log_sigma_ratio[{column}]" for column in spread_columns)
        intercept = names.index("Intercept") if "Intercept" in names else None
    else:
        family = MARKERS[pooling.family or "normal"]()
        groups = None
        mean = model.covariates_of(pooling.mean)
        names = regression_names(pooling.name, mean.names)
        columns = np.column_stack([mean.with_intercept(), np.zeros(len(model.frame))])
        spread_names = tuple(f"true_log_sd_ratio[{pooling.name}, {column}]" for column in spread_columns)
        intercept = 0
    assay, readings = model.assays
    return PooledValue(
        family,
        model.pools,
        assay,
        readings,
        names,
        columns,
        intercept,
        spread,
        spread_names,
        pooling.is_exposure,
        groups,
    )


def joint_of_pools(model: ModelInputs, members: PooledValue, space: ParameterSpace) -> JointModel:
    """Return the joint model of a study whose outcome or exposure was read only in pools."""
    sets = model.data.sets
    joint = members.joint(space, model.weights, one_rule_for_all=sets is not None)
    if not members.is_exposure:
        return joint
    terms = model.summed_terms
    pooling = model.spec.pooling
    assert pooling is not None
    case_control = CaseControl(
        joint,
        model.spec.outcome.name,
        terms.names,
        terms.sums,
        terms.case,
        terms.compared,
        members.as_read,
        sets,
        # With exact readings the other likelihood needs no distribution to be right.
        is_retrospective=pooling.is_retrospective and not members.is_all_but_exact(space),
    )
    return replace(joint, case_control=case_control)
