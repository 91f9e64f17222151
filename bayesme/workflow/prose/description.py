"""The sections of a printed model: its outcome, groups, weights, measurement and true values."""

import math

from bayesme.base.exceptions import in_words, listing
from bayesme.base.parameters.priors import Prior
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings
from bayesme.building.terms.heterogeneity import KINDS
from bayesme.building.units.pools import Pools
from bayesme.estimators.labs.study import LabStudy
from bayesme.model.error_models import Misclassified
from bayesme.model.error_models.base import with_arguments
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.spec import PoolingSpec
from bayesme.resolve.choosing.correlations import noisy_readings
from bayesme.workflow.prose.testing import testing_clauses
from bayesme.workflow.prose.true_values import describe_true_value


def capture_effects(model: BuiltModel, behaviour: str) -> list[str]:
    """Return what the log odds of capture has beside its formula. `behaviour` is the words for that effect."""
    effects = []
    if model.occasion_terms.time_names:
        effects.append("occasion")
    if model.capture.behaviour and not model.animals.is_removal:
        effects.append(behaviour)
    if model.capture.heterogeneity is not None:
        effects.append(KINDS[model.capture.heterogeneity])
    return effects


def _capture_lines(model: BuiltModel) -> list[str]:
    animals = model.animals
    text = model.spec.formula.text
    effects = [text.partition("~")[2].strip() or text, *capture_effects(model, "a change after first capture")]
    seen = (
        f"{len(animals.counts):,} animals seen over {len(animals.occasions)} occasions, "
        f"{(animals.counts > 1).sum():,} of them more than once"
    )
    return [f"log odds of capture: {' + '.join(effects)}", f"{seen} (removal sampling)" if animals.is_removal else seen]


def _case_control_line(model: BuiltModel) -> str:
    """Return the line on an outcome of cases and controls, in pooled studies or in pools."""
    name = model.spec.outcome.name
    cases = model.outcome_arrays["y"].sum()
    pooling = model.spec.pooling
    if model.data.sets is not None:
        kind = "conditional logistic"
    else:
        kind = "logistic, with an intercept for each study" if pooling is None else "set-based logistic"
    if pooling is None:
        return f"{name}: {kind}; {cases:,.0f} cases among {len(model.frame):,} people"
    line = f"{name}: {kind}; {cases:,.0f} cases in {model.summed_terms.case.sum():,.0f} pools"
    return f"{line}, formed within {in_words(pooling.strata)}" if pooling.strata else line


def _outcome_lines(model: BuiltModel) -> list[str]:
    spec = model.spec
    outcome = spec.outcome
    regression = f"{outcome.family}, {model.family.link} link"
    if model.survival is not None:
        lines = model.survival.describe()
    elif model.is_plain_regression and model.data.sets is None:
        line = f"{outcome.name}{'' if spec.testing is None else ', in each person'}: {regression}"
        lines = [f"{line}; {outcome.remark}" if outcome.remark else line]
    elif spec.pooling is not None and not spec.pooling.is_exposure:
        lines = [f"{outcome.name}, in each person: {regression}"]
        if model.members.spread is not None:
            lines.append(f"sigma differs by {in_words(model.members.spread.names)}")
    else:
        lines = [_case_control_line(model)]
        if outcome.remark:
            lines.append(outcome.remark)
    if spec.cuts:
        cuts = listing([float(f"{cut:.4g}") for cut in spec.cuts])
        lines.append(f"by category of the true {model.study_terms.exposure}, cut at {cuts}")
        if spec.has_slope_within_cuts:
            lines.append("with one slope within the categories")
    return lines


def _weight_lines(model: BuiltModel) -> list[str]:
    spec = model.spec
    sampling = model.data.sampling
    if sampling is not None:
        lines = [repr(spec.survey), sampling.describe()]
        return [*lines, sampling.remark] if sampling.remark else lines
    return [] if spec.frequency_column is None else [f"each row stands for {spec.frequency_column} identical units"]


def error_facts(readings: CovariateReadings) -> list[str]:
    """Return what an error model's own arguments do not show."""
    error = readings.error
    measurement = readings.measurement
    facts = []
    facts += [f"{key}={getattr(error, key)!r} (chosen from the data)" for key in readings.chosen]
    if readings.outside is not None:
        facts.append(f"{len(readings.outside.raw):,} other validated rows, which inform the error alone")
    if isinstance(measurement, Misclassification) and len(measurement.labels) == 2:
        facts.append(f"sensitivity is that for {measurement.labels[measurement.positive]!r}")
    if shifted := getattr(measurement, "shifted", ()):
        what = "an accuracy of its own" if isinstance(error, Misclassified) else "a shift"
        source = "" if getattr(error, "shift", None) else " (chosen from the data)"
        facts.append(f"{what} for {listing(shifted)}{source}")
    return facts


def _reading_line(model: BuiltModel, readings: CovariateReadings) -> str:
    measurement = readings.measurement
    if readings.name in model.scored_by_classifier:
        count = readings.is_validated.sum()
        return f"{readings.name}: a classifier's score, which only 'ppi' takes; {count:,} rows validated"
    facts = []
    learned = dict.fromkeys(setting.split()[0] for setting, prior in readings.learned.items() if prior is None)
    if learned:
        facts.append(f"{' and '.join(learned)} learned from the data")
    unit = "row" if readings.error.per is None else "group"
    if model.spec.capture is not None:
        unit = "animal"
        facts.append(f"{readings.present.sum():,} readings")
    kinds = {
        "validated": readings.is_validated,
        "exact": measurement.is_exact(readings),
        "at or below the limit": readings.below_limit.any(axis=1),
        "at or above the upper limit": readings.above_limit.any(axis=1),
        "at the floor": readings.is_censored & (not measurement.censors),
        "with no reading": ~readings.is_read,
    }
    for kind, is_of_kind in kinds.items():
        if count := is_of_kind.sum():
            facts.append(f"{count:,} {unit}{'s' if count > 1 else ''} {kind}")
    as_given = with_arguments(readings.error, **dict.fromkeys(readings.chosen))
    return "; ".join([f"{readings.name}: {measurement.equation}", repr(as_given), *facts, *error_facts(readings)])


def correlation_clauses(model: BuiltModel) -> list[str]:
    """Return a clause on each pair of errors that are correlated, and one on any that are taken as independent."""
    clauses = []
    for each in model.spec.error_correlations:
        if each.given is None:
            correlation = "a correlation that is learned from the data"
        elif isinstance(each.given, str):
            correlation = f"the correlation in {each.given}"
        else:
            correlation = (
                "a correlation with a prior" if isinstance(each.given, Prior) else f"correlation {each.given:g}"
            )
        clauses.append(f"the errors of {in_words(each.pair)} have {correlation}")
    noisy = list(noisy_readings(model))
    if len(clauses) < math.comb(len(noisy), 2):
        clauses.append(f"the errors of {in_words(noisy)} are {'otherwise ' * bool(clauses)}taken as independent")
    return clauses


def _lab_lines(model: BuiltModel) -> list[str]:
    study = LabStudy.of(model)
    people = study.people
    counts = dict(zip(people.studies, (people.is_reassayed @ people.in_study).astype(int), strict=True))
    reading = "shift + slope * true" if study.labs.bias else "true"
    lines = [
        f"reading = {reading} + Normal(0, lab_sd), in {len(people.studies)} local labs and the reference",
        "re-assays by study: " + ", ".join(f"{name}: {count:,}" for name, count in counts.items()),
    ]
    if model.with_chosen_error:
        lines.append("lab_bias=True (chosen from the re-assays, in which some lab reads high or low)")
    if unchecked := [name for name, count in counts.items() if not count]:
        lines.append(f"with none, the error of {listing(unchecked)} rests on the other studies")
    return lines


def _assay_lines(pooling: PoolingSpec, pools: Pools) -> list[str]:
    sizes = "-".join(map(str, dict.fromkeys([pools.size.min(), pools.size.max()])))
    volumes = "in equal volumes" if pooling.volume_column is None else f"in the volumes of {pooling.volume_column}"
    lines = [f"{len(pools.pool):,} people in pools of {sizes}, {volumes}; {len(pools.assays):,} assays"]
    lines.append("no assay error" if pooling.error is None else f"assay error: {pooling.error!r}")
    if pooling.processing_error:
        lines.append("processing error, in pools of two or more")
    for key, side in {"limit": "below", "upper_limit": "above"}.items():
        if limits := sorted(pools.assays[key].dropna().unique().tolist()):
            count = (pools.within_limits == pools.assays[key]).sum()
            how = " (chosen from the readings, which pile up there)" if key in pooling.chosen else ""
            lines.append(f"{count:,} readings are censored, at or {side} a limit of {listing(limits, 3)}{how}")
    return lines


def _measurement_lines(model: BuiltModel) -> list[str]:
    if model.spec.pooling is not None:
        return _assay_lines(model.spec.pooling, model.pools)
    if model.data.studies is not None:
        return _lab_lines(model)
    if model.spec.testing is not None:
        return testing_clauses(model)
    noisy = [readings for readings in model.error_prone if readings.name not in model.imputed]
    return [*(_reading_line(model, readings) for readings in noisy), *correlation_clauses(model)]


def missing_counts(model: BuiltModel) -> list[str]:
    """Return a phrase on how many values each imputed covariate lacks."""
    phrases = []
    for readings in model.unit_readings:
        if readings.name in model.imputed:
            units = "rows" if readings.error.per is None else f"groups of {readings.error.per}"
            phrases.append(f"{readings.name} in {(~readings.is_read).sum():,} of {len(readings.raw):,} {units}")
    return phrases


def _missing_lines(model: BuiltModel) -> list[str]:
    if not model.imputed:
        return []
    return [*missing_counts(model), "each is taken as missing at random, given the outcome and all else that is known"]


def _true_value_lines(model: BuiltModel) -> list[str]:
    pooling = model.spec.pooling
    if pooling is None or pooling.mean is None:
        return [describe_true_value(model, name) for name in model.spec.conditioning_order]
    line = f"{pooling.name}: {pooling.family}"
    if model.case_control.is_retrospective:
        line += " in controls"
    if not pooling.is_family_given:
        line += " (chosen from the readings)"
    if pooling.mean.names:
        line += f", given {in_words(pooling.mean.names)}"
    if pooling.sd is not None:
        line += f"; its SD differs by {in_words(pooling.sd.names or ())}"
    return [line]


def describe_model(model: BuiltModel | None) -> list[tuple[str, list[str]]]:
    if model is None:
        return []
    sections = [
        ("Outcome", _outcome_lines(model)) if model.spec.capture is None else ("Capture", _capture_lines(model)),
        ("Groups", model.groups.describe()),
        ("Weights", _weight_lines(model)),
        ("Measurement", _measurement_lines(model)),
        ("Missing values", _missing_lines(model)),
        ("True values", _true_value_lines(model)),
    ]
    return [(heading, lines) for heading, lines in sections if lines]
