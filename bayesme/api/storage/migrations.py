"""From a fit that was saved in format 1 or 2 to the record of format 3. Nothing else knows of an earlier release.

Those formats hold a constructor's arguments with their raw tables. Format 2 also holds the choices that were made from
the data, and an edition, which says by whose rules they were cleaned:

    1  format 1, which recorded no choice
    2  the first to record them
    3  tables were screened
    4  replicate columns had shifts, true values had a chosen shape and spread, and studies had their own SDs
    5  validated rows with no outcome informed the error
    6  truth values were counted, near times were tied, and a survey's degrees of freedom were those of the rows used

The tables are read by today's readers, each old rule is written into the specification or the data, and no refusal is
run. Never change what these functions give.
"""

import json
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.designs.design import Design, construct
from bayesme.api.designs.exposure import PooledExposure
from bayesme.api.model import Model, fittable
from bayesme.api.storage.codec import decode, default_prior, map_tables, warning_named
from bayesme.base.exceptions import DataWarning
from bayesme.base.parameters.space import Parameter
from bayesme.building.model import BuiltModel
from bayesme.building.rough.true_values import MomentEstimates
from bayesme.data import source
from bayesme.formula.parsing import Formula, columns_in
from bayesme.model.data import Data
from bayesme.model.error_models.columns import validation_column
from bayesme.model.spec import MeasurementSpec, ModelSpec, Regressors, TrueValueSpec
from bayesme.resolve.choosing.distributions import choose_distributions
from bayesme.resolve.choosing.families import choose_families
from bayesme.resolve.choosing.terms import choose_terms
from bayesme.resolve.draft import Draft, Reader
from bayesme.resolve.resolving import main_table, with_findings, with_tied_times, with_unidentified_noted

type Record = dict[str, Any]


def _as_format_2(record: Record) -> Record:
    parameters: dict[str, Any] = {name: {} for name in record["parameters"]}
    for name, (distribution, settings, centring) in record["default_priors"].items():
        parameters[name] = {"prior": [distribution, settings], "centring": centring}
    return record | {"edition": 1, "choices": {}, "parameters": parameters}


# The tables, as they must be for today's readers to keep the rows and the arithmetic that the fit had.


def _as_written(frame: pd.DataFrame) -> pd.DataFrame:
    marked = frame.copy(deep=False)
    marked.attrs[source.AS_WRITTEN] = True
    return marked


def _without_validated_rows_that_lack_an_outcome(arguments: Mapping[str, Any]) -> pd.DataFrame:
    """Return the table with the true values of such rows emptied, so that they are dropped like any other."""
    frame = arguments["data"]
    lacks_outcome = frame[columns_in(Formula.parse(arguments["formula"], groups=True).outcomes)].isna().any(axis=1)
    for error in arguments["errors"].values():
        if (column := validation_column(error)) is not None:
            frame = frame.assign(**{column: frame[column].mask(lacks_outcome.to_numpy())})
    return frame


def _tables_of_edition(arguments: Mapping[str, Any], edition: int) -> Mapping[str, Any]:
    if edition < 5 and "data" in arguments and "errors" in arguments:
        arguments = {**arguments, "data": _without_validated_rows_that_lack_an_outcome(arguments)}
    return arguments if edition >= 6 else map_tables(arguments, _as_written)


# The choices.


def _true_value(true_value: TrueValueSpec, choices: Mapping[str, Any], edition: int) -> TrueValueSpec:
    name = true_value.name
    sd = true_value.sd if true_value.sd.is_given else Regressors(names=tuple(choices.get(f"spread of {name}", ())))
    return replace(
        true_value,
        measurement=_measurement(true_value.measurement, choices),
        family=true_value.family or choices.get(f"law of {name}"),
        shape=choices.get(f"shape of {name}", "normal"),
        sd=sd,
        sd_by_study=true_value.sd_by_study and edition >= 4,
    )


def _measurement(measurement: MeasurementSpec, choices: Mapping[str, Any]) -> MeasurementSpec:
    shifted = tuple(choices.get(f"shifts of {measurement.name}", ()))
    return replace(measurement, shifted_columns=shifted, positive=choices.get(f"positive of {measurement.name}", 1))


def _spec(spec: ModelSpec, choices: Mapping[str, Any], edition: int) -> ModelSpec:
    outcome, capture, pooling = spec.outcome, spec.capture, spec.pooling
    if outcome.measurement is not None:
        outcome = replace(outcome, measurement=_measurement(outcome.measurement, choices))
    if "terms of the baseline" in choices:
        outcome = replace(outcome, baseline_terms=tuple(choices["terms of the baseline"]))
    if capture is not None and "groups" in choices:
        capture = replace(capture, totals_by=tuple(choices["groups"]))
    if pooling is not None and pooling.family is None:
        pooling = replace(pooling, family=choices[f"distribution of {pooling.name}"])
    true_values = tuple(_true_value(true_value, choices, edition) for true_value in spec.true_values)
    spec = replace(spec, are_sets_read_exactly=False, has_slope_within_cuts=False)
    return replace(spec, outcome=outcome, capture=capture, pooling=pooling, true_values=true_values)


def _data(draft: Draft, choices: Mapping[str, Any], edition: int) -> Data:
    data = replace(draft.data, knot_values=choices.get("values that place the knots"))
    if edition >= 6:
        return with_tied_times(draft.spec, data)
    if data.sampling is None:
        return data
    of_whole_design = len(data.sampling.stratum) - len(data.sampling.unsampled)
    return replace(data, sampling=replace(data.sampling, degrees_of_freedom=of_whole_design))


def _family_in_format_1(moments: MomentEstimates) -> str:
    """Return the default family of that format. Its parameters' names do not tell a normal from a lognormal."""
    readings, (guesses, noise) = moments.readings, moments.moments
    is_known = ~np.isnan(guesses)
    is_whole = not (np.abs(readings.mean - np.round(readings.mean)) > 1e-9).any()
    if not (readings.measurement.discrete and is_whole and guesses[is_known].mean() > 0):
        return "lognormal" if moments.domain.lower == 0 else "normal"
    margin = 2.5 * np.sqrt(2 / is_known.sum())
    if readings.is_censored.mean() > 0.02:
        return "negative_binomial"
    if moments.errors:
        dispersion = np.nanvar(readings.mean) / max(np.nanmean(readings.mean), 1e-9)
        return "negative_binomial" if dispersion > 1 - margin else "normal"
    columns = (moments.covariates / np.linalg.norm(moments.covariates, axis=0))[is_known]
    residuals = guesses[is_known] - columns @ np.linalg.lstsq(columns, guesses[is_known])[0]
    variance = residuals @ residuals / max(is_known.sum() - columns.shape[1], 1)
    excess = variance / (guesses[is_known].mean() + noise) - 1
    if excess > margin:
        return "negative_binomial"
    return "poisson" if excess > -margin else "normal"


def _with_choices_of_format_1(model: BuiltModel, parameter_names: Collection[str]) -> BuiltModel:
    """Return the model with only the regressors that the fit has a slope for, and with that format's families."""
    covariates, slopes = model.spec.covariates, [name for name in parameter_names if name.startswith("true_slope[")]

    def with_a_slope(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if any(slope.endswith((f"[{name}]", f", {name}]")) for slope in slopes))

    spec = model.spec
    if any(name.startswith("true_intercept[") for name in parameter_names):
        kept = replace(covariates, names=with_a_slope(covariates.names or ()), added=with_a_slope(covariates.added))
        spec = replace(spec, covariates=kept)
    model = BuiltModel(spec, model.data)
    for index, true_value in enumerate(spec.true_values):
        if model.is_plain_regression and true_value.family is None:
            spec = spec.with_true_value(true_value.name, family=_family_in_format_1(model.moments[index]))
    return model.revised(spec)


def _parameters(parameters: Sequence[Parameter], saved: Mapping[str, Any]) -> tuple[Parameter, ...]:
    """Return the parameters with the priors under which they were fitted, whatever the defaults have since become."""
    restored = []
    for parameter in parameters:
        stored = dict(saved.get(parameter.name, {}))
        if stored.get("prior"):
            stored["prior"] = default_prior(*stored["prior"])
        restored.append(replace(parameter, **stored))
    return tuple(restored)


def _resolve(record: Record, read: Reader, arguments: Mapping[str, Any]) -> tuple[dict[str, Any], BuiltModel]:
    edition, choices, priors = record["edition"], record["choices"], arguments["priors"] or {}
    draft = read(**_tables_of_edition(arguments, edition))
    model = choose_terms(BuiltModel(_spec(draft.spec, choices, edition), _data(draft, choices, edition)))
    if edition == 1:
        model = _with_choices_of_format_1(model, record["parameters"])
    model = choose_distributions(choose_families(model, priors), priors)
    model = model.revised(replace(model.spec, parameters=_parameters(model.spec.parameters, record["parameters"])))

    model = with_findings(model, main_table({**arguments, **draft.arguments}))
    if edition >= 6:
        model = with_unidentified_noted(model)
    if edition < 3 or "screening" in choices:
        model = model.revised(replace(model.spec, screening=tuple(map(DataWarning, choices.get("screening", ())))))
    return dict(arguments), model


def _has_changed_arithmetic(arguments: Mapping[str, Any]) -> bool:
    """Return whether today's `read_formula` might refuse the formula of a design from outside, or read it otherwise."""
    formula = arguments.get("formula")
    return isinstance(formula, str) and re.search(r"\(.*[-+].*\)|\*\*|[-^:/]", formula) is not None


# The results.


def _results(record: Record, names: Sequence[str], version: str) -> Record:
    """`names` are those of the parameters, in the order of the file's draws."""
    results = {"version": version, "date": None} | record
    results["warnings"] = tuple(warning_named(kind, text) for kind, text in record["warnings"])
    if "estimates" in record:
        results["estimates"] = {"factor" if key == "root" else key: value for key, value in record["estimates"].items()}
    else:
        results["draws"] = {name: record["draws"][:, :, j] for j, name in enumerate(names)}
        results["watched"] = [names[j] for j in record["watched"]]
    return results


def migrate(text: bytes, version: str, design_named: Callable[[str], type[Model]]) -> Record:
    """Return the record of format 3 for the `text` of an earlier one."""
    record = decode(json.loads(text))
    if "edition" not in record:
        record = _as_format_2(record)
    kind, arguments, saved = design_named(record["design"]), record["arguments"], record["parameters"]
    if not issubclass(kind, Design) and record["edition"] < 6 and _has_changed_arithmetic(arguments):
        arguments = map_tables(arguments, _as_written)

    if issubclass(kind, PooledExposure):
        arguments = {**arguments, "likelihood": "prospective"}

    model = fittable(construct(kind, arguments, partial(_resolve, record)))
    if sorted(model.space.names) != sorted(saved):
        raise ValueError("its parameters are not those of its model")
    report = record.get("report", {})
    migrated = {
        "design": record["design"],
        "arguments": arguments,
        "results": _results(record, list(saved), version),
        "report_per": report.get("per"),
    }
    parameters = _parameters(model.space.parameters, saved)
    if model.built is None or model.space.parameters != model.built.spec.parameters:
        migrated["parameters"] = parameters
    if model.built is not None:
        migrated |= {"spec": model.built.spec, "data": model.built.data}
    if report.get("others") is not None:
        migrated["report_others"] = {
            name: _results(other, list(saved), version) for name, other in report["others"].items()
        }
    return migrated
