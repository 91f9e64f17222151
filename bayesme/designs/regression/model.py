"""Regression on covariates that were measured with error."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.joint_design import JointDesign
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.choices import since
from bayesme.base.exceptions import BayesmeWarning, DataError, IdentificationWarning, notices, warn
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.build.depends_on import columns_depended_on, refuse_unidentified
from bayesme.build.readings import CovariateReadings, validated_name
from bayesme.build.survival import SURVIVAL_FAMILIES, check_family, refuse_times, without_baseline
from bayesme.data import table
from bayesme.data.detection import read_censored
from bayesme.data.frames import as_frame
from bayesme.designs.regression.assembly import TRUE_FAMILIES, Assembly
from bayesme.designs.regression.checks import misfits
from bayesme.designs.regression.checks.errors import ErrorChecks
from bayesme.designs.regression.checks.groups import check_person_time, unidentified_effects
from bayesme.designs.regression.methods_text import methods_text
from bayesme.designs.regression.outcome_error import check_outcome_error
from bayesme.designs.regression.predictive import predictive_checks
from bayesme.designs.regression.sample import id_columns, use_rows
from bayesme.engine.groups.planning import GroupPlan
from bayesme.engine.groups.prediction import GroupPrediction
from bayesme.engine.rows import Sample
from bayesme.estimators.estimator import Once
from bayesme.estimators.regression.calibration import FirstStage, first_stage, stand_ins
from bayesme.estimators.regression.catalogue import reference_estimators
from bayesme.estimators.regression.naive import design_at, is_partial, naive_model, separation
from bayesme.formula.follow_up import ENTRY, read_entry, with_strata
from bayesme.formula.parsing import Formula, columns_in
from bayesme.model.error_models import Berkson, ErrorModel, Misclassified
from bayesme.model.measurement.readings import Readings
from bayesme.model.true_value import Latent, as_given, categories_requested, columns_requested, read_latent
from bayesme.model.weighting.survey import Survey, describe_weights, survey_columns
from bayesme.resolve.reading.categories import read_codes, with_levels
from bayesme.resolve.reading.columns import check_errors, columns_named, columns_used, read_like
from bayesme.workflow.fits.prediction import Prediction
from bayesme.workflow.fits.specification import Specification

_FAMILIES = ("gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial", "multinomial")


class _Unsaid(str):
    """A default that the formula may overrule."""


_GAUSSIAN = _Unsaid("gaussian")


class ErrorRegression(JointDesign):
    """A generalised linear model in the true values of covariates that were measured with error.

    Parameters
    ----------
    formula : str
        Such as ``"chd ~ sbp + age"``. A name in `errors` means its true value, in any term: ``u * v``, ``log(u)``,
        ``I(u**2)``, ``bs(u, df=4)``. Write an offset as ``offset(log(time))``, and a binomial outcome as
        ``proportion(successes, trials)``. Group effects are as in lme4: ``(1 | site)``, ``(1 + x | site)``,
        ``(1 | school/class)`` or ``(1 | a) + (1 | b)``.
    data : DataFrame or path
        One row for each unit. A missing reading is fine: its true value is still modelled.
    errors : dict
        For each error-prone covariate, a `Classical`, `Systematic`, `Misclassified`, `Additive`, `Undercount`,
        `Overcount`, `Detection` or `Berkson`. A "gaussian" outcome may have either of the first two, and a "bernoulli"
        one the third. With ``{}``, everything is exact.
    family : str
        "gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial" or "multinomial". For an
        outcome ``Surv(time, event)`` or ``Surv(entry, time, event)``, "cox", which is then the default, or "weibull";
        the formula may then hold ``strata(site)``.
    latent : dict, str or TrueValue, optional
        For an error-prone covariate, a `TrueValue`, or just the name of its distribution: "normal", "flexible",
        "mixture", "lognormal", "poisson" or "negative_binomial". Print the model to see what was chosen for you.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on rows with no outcome or exact covariate, or to "drop" them.
    frequency : str, optional
        The column that says how many identical units each row stands for.
    survey : Survey, optional
        The sampling weights and design of a survey.

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive", "calibration" (regression calibration) and "simex", which
    for a misclassified column is MC-SIMEX. Its options are ``lambdas``, ``replicates``, ``extrapolant`` ("quadratic",
    "linear", "nonlinear" or "loess"), ``se`` ("sandwich", "jackknife" or "bootstrap") and, for the bootstrap,
    ``resamples``.

    Examples
    --------
    >>> clusters = bm.simulate_regression(5, n=500, seed=1)
    >>> undercount = bm.ErrorRegression("y ~ u * v", clusters, errors={"u": bm.Undercount("Poisson", mu=1.5)})
    >>> slope = undercount.fit(seed=1).summary().loc["u"]
    >>> bool(slope["lower"] < 1 < slope["upper"])
    True
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        errors: Mapping[str, ErrorModel],
        family: str = _GAUSSIAN,
        latent: Latent = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
        frequency: str | None = None,
        survey: Survey | None = None,
    ) -> None:
        errors, parsed = check_errors(errors), Formula.parse(formula, groups=True)
        family = ("cox" if parsed.is_survival else "gaussian") if family is _GAUSSIAN else family
        check_family(family, is_survival=parsed.is_survival)
        choose("family", family, (*_FAMILIES, *SURVIVAL_FAMILIES))
        outcomes = columns_in(parsed.outcomes)
        for name in (name for name in errors if name in outcomes):
            check_outcome_error(parsed, name, errors[name], family)
        latent_names = [name for name in errors if name not in outcomes]
        labelled = [name for name in latent_names if isinstance(errors[name], Misclassified)]
        requests = read_latent(latent, latent_names, TRUE_FAMILIES, outcomes, groups=True, categories=labelled)
        declared = [name for own in [parsed, *(term.terms for term in parsed.groups)] for name in own.declared]
        design = [name for key, name in survey_columns(survey).items() if key in ("strata", "psu")]
        self._roles = {
            "categories": [*declared, *parsed.strata, *categories_requested(requests)],
            "ids": [
                name for name in [*id_columns(parsed, errors, requests), *design] if name not in parsed.all_covariates
            ],
        }
        frame = as_frame(data, **self._roles)
        used = use_rows(parsed, with_strata(parsed, frame), errors, requests, missing, frequency, survey)
        self._parts = parts = Assembly(parsed, used, errors, family, requests)
        if since(6):
            check_person_time(parts)
        self._frequencies, self._sampling = used.frequencies, used.sampling
        space = apply_priors(parts.settle(priors), priors)
        refuse_unidentified(space)
        self._checks = ErrorChecks(parts)
        self._warnings = [*used.warnings, *parts.groups.id_warnings(), *self._checks.warnings]
        self._unidentified = unidentified_effects(parts, space) if since(6) else None
        if self._unidentified is not None:
            self._warnings.append(
                IdentificationWarning(f"Part of the answer rests on the prior: {self._unidentified}.")
            )
        self._assigned = given = tuple(name for name, error in errors.items() if isinstance(error, Berkson))
        for own in (own for own in parts.error_prone if own.below_limit.any()):
            given += (f"a limit for {own.below_limit.sum():,} readings of {own.name}",)
        if (survival := parts.outcome.survival) is None:
            self._describe(parts.joint, space, "row", given=given)
        else:
            self._describe(
                parts.joint, space, "row", given=given + survival.given, continuous=survival.family.has_density
            )
        if parts.family.link == "identity" and parts.outcome.is_log:
            self._ratio = "geometric-mean ratio"
        self._arguments = {
            "formula": formula,
            "data": frame,
            "errors": errors,
            "family": family,
            "latent": as_given(latent),
            "priors": dict(priors or {}),
            "missing": missing,
            "frequency": frequency,
            "survey": survey,
        }
        self._bayesme_columns = {
            *parsed.columns,
            *columns_named(errors),
            *columns_requested(requests),
            *id_columns(parsed, errors, requests, frame.columns),
            *survey_columns(survey).values(),
            *filter(None, [frequency]),
        }
        warn(*self._warnings)

    def _lay_out(self, sample: Sample) -> dict[str, Array]:
        outcome = self._parts.outcome
        found = (
            outcome.survival.follow_up.lay_out(sample.outcome) if outcome.survival else {outcome.name: sample.outcome}
        )
        for own in (own for own in self._parts.error_prone if own.name in sample.readings):
            raw, is_outcome = sample.readings[own.name], own is self._parts.outcome_readings
            if not is_outcome or raw.shape[-1] > 1:
                found[f"readings of {own.name}" if is_outcome else own.name] = (
                    raw[..., 0] if raw.shape[-1] == 1 else raw
                )
            if validation := validated_name(own.name, own.error):
                found[validation] = sample.validated[own.name]
        return found

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        true, labels = super()._latent(draws, level, seed)
        if (outcome := self._parts.outcome_readings) is not None and self._parts.outcome.is_log:
            # The regression is of the logs, and a true value is in its column's own units.
            np.exp(true[outcome.name], out=true[outcome.name])
        return true, labels

    def _complete(self, model: Specification) -> Specification:
        parts, formula, family = self._parts, self._parts.design.formula, self._arguments["family"]
        read = [column for own in parts.error_prone for column in columns_used(own.name, own.error, parts.frame)]
        read += [column for own in parts.error_prone for column in columns_depended_on(own.error)]
        levels = {own.name: own.levels for own in parts.error_prone if own.levels is not None}
        exact = [name for name in formula.all_covariates if name not in parts.errors] + columns_requested(parts.latent)
        outcomes = {name: parts.frame[name] for name in columns_in(formula.outcomes) if name in parts.frame}
        if parts.outcome.survival is not None:
            outcomes = parts.outcome.survival.follow_up.variables(parts.frame)
        first = Once(partial(first_stage, parts, model.space))
        estimators = {**model.estimators, **reference_estimators(parts, model.likelihood, first)}
        if self._unidentified is not None:
            refused = {name: replace(each, requires=lambda: self._unidentified) for name, each in estimators.items()}
            estimators = refused | {"bayes": estimators["bayes"]}
        return replace(
            model,
            variables=outcomes | {name: parts.frame[name] for name in [*read, *exact]},
            estimators=estimators,
            prediction=self._prediction,
            unestimated=partial(self._unestimated, first, Once(partial(stand_ins, parts, model.space, first))),
            warnings=self._warnings,
            remarks=self._checks.remarks,
            summarise_true_values=partial(with_levels, levels),
            warnings_before=self._warnings_before,
            check_fit=partial(misfits.check_fit, parts, model.space),
            kept_assumptions=misfits.kept_assumptions(parts),
            description=self._description,
            predictive_checks=partial(predictive_checks, parts, family),
            methods_text=partial(methods_text, parts, family),
        )

    def _groups_under(self, method: str) -> GroupPlan:
        if method in ("bayes", "mle"):
            return super()._groups_under(method)
        return (naive_model(self._parts) if method == "naive" else self._parts.published).by_groups

    def _to_predict(
        self, frame: pd.DataFrame, method: str, times: Any
    ) -> tuple[pd.DataFrame, pd.Index, dict[str, Array]]:
        """Return a row for each prediction, their index, and what the family needs of them."""
        parts, formula = self._parts, self._parts.design.formula
        if (survival := parts.outcome.survival) is None:
            refuse_times(times)
            return frame, frame.index, {}
        if is_partial(parts, method):
            raise without_baseline(method)
        frame = frame if formula.strata_term in frame else with_strata(formula, frame)
        frame = frame.assign(**{ENTRY: read_entry(formula, frame, survival.follow_up.entry.min())})
        parts.design.inputs_for(frame)
        strata = np.zeros(len(frame), dtype=int)
        if formula.strata:
            strata = pd.Index(survival.family.strata).get_indexer(frame[formula.strata_term].astype(str))
        return survival.at_times(frame, strata, times)

    def _prediction(self, data: Any, method: str, level: int, *, true: bool = False, times: Any = None) -> Prediction:
        parts = self._parts
        frame = parts.used.distinct if data is None else as_frame(data, **self._roles)
        frame, index, own = self._to_predict(frame, method, times)
        inputs, grouped = parts.design.inputs_for(frame) | own, None
        if parts.structure.effects_on(None) or (parts.groups.factors and method != "naive"):
            plan = self._groups_under(method)
            grouped = GroupPrediction(plan, parts.groups.find(frame), level, drawn=method == "bayes")
        if true or method == "naive" or not parts.errors:
            values = [self._as_true(own, frame, prefer_name=true) for own in parts.joined]
            design_at(parts.design, inputs, values, frame, "Predict for other values.")
            blocks = parts.joint.mean_at(inputs | parts.groups.inputs(frame), values)
            blocks = grouped.at_true_values(*blocks) if grouped and parts.structure.effects_on(None) else blocks
        else:
            readings = [read_like(own, frame) for own in parts.readings]
            table.complete(frame, {name: frame[name].isna() for name in self._assigned}, None)
            joint, rows = (
                parts.joint if method in ("bayes", "mle") else parts.published,
                parts.rows_for(frame, readings, inputs),
            )
            if grouped is None:
                blocks = joint.mean_outcome(rows, min(level, self._finest_level) + 1)
            else:
                blocks = grouped.given_readings(joint.structure, rows)
        return Prediction(blocks, index, parts.family.mean_range, parts.outcome.categories)

    def _as_true(self, own: CovariateReadings, frame: pd.DataFrame, *, prefer_name: bool) -> Array:
        """Return the column of this name, or else its replicates' mean, or their first category."""
        name, replicates = own.name, getattr(own.error, "replicates", None) or ()
        columns = [column for column in replicates if column in frame.columns]
        columns = [name] if not columns or (prefer_name and name in frame.columns) else columns
        table.require(frame, columns, "The formula")
        if own.levels is not None:
            raw = np.column_stack([read_codes(frame, column, own.levels) for column in columns])
        elif own.measurement.censors and not prefer_name:
            raw = read_censored(frame, columns, getattr(own.error, "limit", None))[0]
        else:
            raw = np.column_stack([table.numbers(frame, column) for column in columns])
        values = own.measurement.as_read(Readings(name, raw))
        if name in self._parts.per and not prefer_name:
            group = self._parts.groups.factors[self._parts.per[name]].find(frame)
            values = np.where(group < 0, values, own.as_read[group])
        if np.isnan(values).any():
            raise DataError(
                f"{name!r} is empty in {table.rows(frame, np.isnan(values))}, and this prediction takes it as the true "
                "value. Leave those rows out, or predict from readings with a fit that models the error."
            )
        return values

    def _description(self) -> list[tuple[str, list[str]]]:
        parts = self._parts
        survival = parts.outcome.survival
        outcome = [f"{self._arguments['family']}, {parts.family.link} link", parts.outcome.remark]
        sections = [
            (
                "Outcome",
                survival.describe() if survival else [f"{parts.outcome.name}: {'; '.join(filter(None, outcome))}"],
            ),
            ("Groups", parts.groups.describe()),
            ("Weights", describe_weights(self._arguments["frequency"], self._arguments["survey"], self._sampling)),
            ("Measurement", [readings.describe() for readings in parts.error_prone]),
            ("True values", parts.describe_true_values()),
        ]
        return [(heading, lines) for heading, lines in sections if lines]

    def _warnings_before(self, method: str) -> list[BayesmeWarning]:
        parts = self._parts
        relevant = notices(self._warnings) if method == "naive" else list(self._warnings)
        relevant += self._checks.selection_warnings(method)
        relevant += misfits.unsuited_to_calibration(parts) if method == "calibration" else []
        return [*relevant, *separation(parts, method)]

    def _unestimated(self, first: Once[FirstStage], values: Once[Array], method: str) -> tuple[Array, int]:
        if method in ("calibration", "simex"):
            return values.result, first.result.level
        return self._space.starts, 0
