"""How a regression's data are drawn and checked."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals
from bayesme.build.readings import CovariateReadings, validated_name
from bayesme.designs.regression.assembly import Assembly
from bayesme.estimators.regression.simex import plot_extrapolation
from bayesme.model.measurement.sharing import group_means
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.reading.categories import labels_of
from bayesme.workflow.statistics import PredictiveChecks, agreement, between_groups, replicate_spread, shape
from bayesme.workflow.survival.plots import with_survival
from bayesme.workflow.survival.statistics import SurvivalChecks


def as_read(real: CovariateReadings, raw: Array | None, per: Groups | None) -> Array:
    """Return for each row what a naive analysis would take from these readings, or with None from the real ones."""
    values = real.as_read if raw is None else replace(real, raw=raw.reshape(real.raw.shape)).as_read
    if per is None:
        return values
    return group_means(values, per) if real.levels is None else group_means(values, per).round()


def predictive_checks(parts: Assembly, family: str) -> PredictiveChecks:
    outcome, exact = parts.outcome.name, parts.covariates

    def read_in(observed: Mapping[str, Array]) -> dict[str, Array]:
        return {own.name: as_read(own, observed.get(own.name), parts.sharing(own.name)) for own in parts.readings}

    def in_true_units(observed: Mapping[str, Array]) -> dict[str, Array]:
        return {own.name: own.in_true_units(x) for own, x in zip(parts.joined, read_in(observed).values(), strict=True)}

    def of_outcome(y: Array, read: Mapping[str, Array]) -> dict[str, float]:
        left = residuals(y, np.column_stack([exact, *read.values()]))
        found = {} if family in ("bernoulli", "multinomial") else shape(f"{outcome}, residual", left)
        found[f"{outcome}: spread against level"] = correlation(np.abs(left), y - left)
        if family in ("poisson", "negative_binomial", "binomial"):
            found[f"{outcome}: share of zeros"] = float((y == 0).mean())
        for factor in dict.fromkeys(own.factor for own in parts.structure.effects_on(None)):
            found |= between_groups(outcome, left, parts.groups.groups[factor])
        for name, values in read.items():
            found[f"{outcome}: slope in {name}"] = correlation(residuals(y, exact), residuals(values, exact))
            if name not in parts.design.levels:
                found[f"{outcome}: curvature in {name}"] = correlation(left, residuals(values) ** 2)
        return found

    def statistics(observed: Mapping[str, Array]) -> dict[str, float]:
        read, y = read_in(observed), observed[outcome]
        found = {} if parts.outcome.survival else of_outcome(y, read)
        for own in [*parts.readings, *filter(None, [parts.outcome_readings])]:
            name, is_outcome = own.name, own is parts.outcome_readings
            raw, values = (
                (observed.get(f"readings of {name}", y), y) if is_outcome else (observed.get(name), read[name])
            )
            true = observed[validation] if (validation := validated_name(name, own.error)) else None
            if raw is None:
                continue
            if own.levels is not None:
                found |= agreement(name, raw, values, true, labels_of(own.levels))
                continue
            if own.measurement.on_log_scale:
                raw, values, true = np.log(raw), np.log(values), None if true is None else np.log(true)
            found |= {} if is_outcome else shape(f"{name}, residual", residuals(values, exact))
            found |= replicate_spread(name, raw[:, 1:] if getattr(own.error, "unbiased", None) else raw)
            if own.measurement.censors:
                below = replace(own, raw=observed.get(name, y).reshape(own.raw.shape)).below_limit
                found[f"{name}: share below the limit"] = float(below[own.present].mean())
            if true is not None:
                found[f"{name}: error against true value"] = correlation(values - true, true)
            if true is not None and not is_outcome:
                error, left = residuals(values - true, true), residuals(y, np.column_stack([exact, true]))
                found[f"{name}: error against {outcome}"] = correlation(error, left)
        return found

    readings = {own.name: parts.in_rows(own.name, own.typical) for own in parts.joined if own.levels is None}
    labels = {
        name: own[parts.design.typical[parts.design.latent.index(name)].astype(int)]
        for name, own in parts.design.levels.items()
    }
    used = parts.design.formula.all_covariates
    # Without its ids, a row is predicted for the average over groups.
    frame = parts.frame.assign(**readings, **labels).drop(
        columns=[name for name in parts.groups.ids if name not in used]
    )
    if (frequencies := parts.used.frequencies) is not None:
        readings = {name: own[frequencies.first] for name, own in readings.items()}
    checks = PredictiveChecks(
        statistics,
        "For the outcome, try another family or more terms; for the readings, latent= or another error model.",
        frame,
        sorted(used, key=lambda name: name not in readings),
        f"{'Probability' if family in ('bernoulli', 'binomial', 'multinomial') else 'Mean'} of {outcome}",
        {"true": True},
        readings,
        categories={*parts.design.formula.declared, *labels},
        method_plots={"simex": {"extrapolation": plot_extrapolation}},
    )
    if parts.outcome.survival is None:
        return checks
    return with_survival(checks, survival_checks(parts, np.arange(len(parts.frame))), in_true_units)


def survival_checks(parts: Assembly, rows: Array) -> SurvivalChecks:
    design, survival, slopes = parts.design, parts.outcome.survival, parts.glm.estimated(parts.terms.names)
    inputs, own = {key: array[rows] for key, array in design.inputs.items()}, [*map(design.names.index, slopes), -1]
    assert survival is not None
    return SurvivalChecks(
        survival, survival.sets.take(rows), slopes, lambda read: design.matrix(inputs, list(read.values()))[own]
    )
