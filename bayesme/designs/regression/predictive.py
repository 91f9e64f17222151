"""How a regression's data are drawn and checked."""

from collections.abc import Mapping

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.components.measurement.columns import validated_name
from bayesme.components.measurement.sharing import group_means
from bayesme.designs.regression.assembly import Assembly
from bayesme.designs.regression.estimators.simex import plot_extrapolation
from bayesme.workflow.statistics import PredictiveChecks, between_groups, replicate_spread, shape
from bayesme.workflow.survival.plots import with_survival
from bayesme.workflow.survival.statistics import SurvivalChecks


def predictive_checks(parts: Assembly, family: str) -> PredictiveChecks:
    outcome, exact = parts.outcome.name, parts.covariates

    def read_in(observed: Mapping[str, Array]) -> dict[str, Array]:
        read = {own.name: row_means(observed[own.name]) if own.name in observed else own.mean for own in parts.readings}
        return read | {name: group_means(read[name], parts.groups.groups[factor]) for name, factor in parts.per.items()}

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
            found[f"{outcome}: curvature in {name}"] = correlation(left, residuals(values) ** 2)
        return found

    def statistics(observed: Mapping[str, Array]) -> dict[str, float]:
        read, y = read_in(observed), observed[outcome]
        found = {} if parts.outcome.survival else of_outcome(y, read)
        for own in parts.readings:
            if (name := own.name) in observed:
                found |= shape(f"{name}, residual", residuals(read[name], exact)) | replicate_spread(
                    name, observed[name]
                )
            if (validation := validated_name(own.name, own.error)) is not None:
                true = observed[validation]
                error, left = residuals(read[name] - true, true), residuals(y, np.column_stack([exact, true]))
                found[f"{name}: error against true value"] = correlation(read[name] - true, true)
                found[f"{name}: error against {outcome}"] = correlation(error, left)
        return found

    readings = {own.name: parts.in_rows(own.name, own.best) for own in parts.joined}
    used = parts.design.formula.all_covariates
    # Without its ids, a row is predicted for the average over groups.
    frame = parts.frame.assign(**readings).drop(columns=[name for name in parts.groups.ids if name not in used])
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
        categories=parts.design.formula.declared,
        method_plots={"simex": {"extrapolation": plot_extrapolation}},
    )
    if parts.outcome.survival is None:
        return checks
    return with_survival(checks, survival_checks(parts, np.arange(len(parts.frame))), read_in)


def survival_checks(parts: Assembly, rows: Array) -> SurvivalChecks:
    design, survival, slopes = parts.design, parts.outcome.survival, parts.glm.estimated(parts.terms.names)
    inputs, own = {key: array[rows] for key, array in design.inputs.items()}, [*map(design.names.index, slopes), -1]
    assert survival is not None
    return SurvivalChecks(
        survival, survival.sets.take(rows), slopes, lambda read: design.matrix(inputs, list(read.values()))[own]
    )
