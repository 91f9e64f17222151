"""Logistic regression on an exposure that several labs measured, none of them exactly."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesme.api.fit import Fit
from bayesme.api.joint_design import JointDesign
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataError, ModelError, listing, notices, warn
from bayesme.base.labelled import per_unit_name
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.build.survival import refuse_times, without_baseline
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.designs.calibration import checks, cohorts, defaults, true_exposure
from bayesme.designs.calibration.exclusion import direct_effects
from bayesme.designs.calibration.fit import MODELS_LABS, LabFit
from bayesme.designs.calibration.methods_text import methods_text
from bayesme.designs.calibration.people import read_people, read_readings, study_labels
from bayesme.designs.calibration.predictive import predictive_checks
from bayesme.designs.calibration.study import Study, describe
from bayesme.designs.calibration.terms import ExposureTerms, OutcomeTerms, check_cuts
from bayesme.engine.rows import Sample
from bayesme.estimators.estimator import Feature, Once
from bayesme.estimators.labs.catalogue import reference_estimators
from bayesme.estimators.labs.first_stage import fit_first_stage
from bayesme.formula.binary import separation_warning
from bayesme.formula.follow_up import ENTRY, read_entry
from bayesme.formula.parsing import Formula
from bayesme.model.measurement.lab_error import LabError
from bayesme.model.true_value import Latent, as_given, categories_requested, columns_requested
from bayesme.workflow.fits.prediction import Prediction
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.specification import Specification


class LabCalibration(JointDesign):
    """A logistic, conditional logistic or survival model of an exposure that each study measured in its own lab.

    Parameters
    ----------
    formula : str
        Such as ``"case ~ vitamin_d + age"``. The exposure's name stands for its true value. With no matched sets, the
        outcome may be ``Surv(time, event)`` or ``Surv(entry, time, event)``, with a baseline hazard for each study.
    data : DataFrame or path
        One row for each person.
    exposure : str
        The column of local readings. It may be empty where there is a reference reading.
    reference : str, optional
        The column of the reference lab's readings, empty for people who were not re-assayed.
    study : str, optional
        The column that says which study, and so which local lab, a person belongs to.
    exposure_model : str, optional
        The covariates of the true exposure, such as ``"~ age + season"``; by default the formula's other ones.
    cuts : list of float, optional
        The boundaries between categories of the true exposure. A value on one goes in the higher category.
    matched_set : str, optional
        The column of matched sets. Ids may restart in each study.
    lab_bias : bool
        Give every lab, the reference too, a shift and a slope of its own.
    transform : str, optional
        "log" makes the true exposure lognormal. Errors, cuts and coefficients stay on its own scale.
    latent : dict, str or TrueValue, optional
        For the exposure, a `TrueValue`, or just the name of its distribution: "normal", "flexible", "mixture" or
        "lognormal". Its ``mean`` is `exposure_model`. Print the model to see what was chosen for you.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on a person with no outcome, covariate or reading, or to "drop" them.
    family : str, optional
        For a survival outcome, "cox" (the default) or "weibull".

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive", "exact", "cutoff", "approximate", "full", "internalized" and
    "two_stage"; `methods` lists those that apply. Its fits also have ``labs()`` and ``reading_ratios(lab, at)``.

    Examples
    --------
    >>> people = bm.datasets.load("hdl_labs")
    >>> labs = bm.LabCalibration("diabetes ~ hdl + age", people, exposure="hdl", reference="reference", study="study")
    >>> labs.methods
    ('bayes', 'mle', 'naive', 'exact', 'approximate', 'full', 'internalized', 'two_stage')
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        exposure: str,
        reference: str | None = None,
        study: str | None = None,
        exposure_model: str | None = None,
        cuts: Sequence[float] | None = None,
        matched_set: str | None = None,
        lab_bias: bool = False,
        transform: str | None = None,
        latent: Latent = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
        family: str | None = None,
    ) -> None:
        if not isinstance(lab_bias, bool | np.bool_):
            raise ModelError(f"lab_bias is True or False, not {lab_bias!r}.")
        if transform is not None:
            choose("transform", transform, ["log"])
        parsed = Formula.parse(formula)
        cohorts.check_arguments(parsed, family, matched_set)
        request = true_exposure.read_request(latent, exposure, exposure_model, transform, parsed)
        logged, matched, given = request.dist == "lognormal", matched_set is not None, request.mean is not None
        predictors, more = request.mean or parsed.without([exposure]), columns_requested({exposure: request})
        self._categories = [*parsed.declared, *categories_requested({exposure: request})]
        frame = as_frame(data, categories=self._categories)
        if wrong := [name for name in predictors.covariates if name in [exposure, *parsed.outcomes[0].columns()]]:
            raise ModelError(
                f"exposure_model cannot use {listing(wrong)}: it describes the exposure before the outcome."
            )
        covariates = [name for name in dict.fromkeys(parsed.covariates + more) if name != exposure]
        columns = {"exposure": exposure, "reference": reference, "study": study, "matched_set": matched_set}
        self._columns = [
            *parsed.outcomes[0].columns() * (not parsed.is_survival),
            exposure,
            *filter(None, [reference]),
            *covariates,
        ]
        people = read_people(frame, parsed, covariates, columns, logged, missing)
        self._arguments = {"formula": formula, "data": frame, **columns, "exposure_model": exposure_model}
        self._arguments |= {
            "lab_bias": lab_bias,
            "transform": transform,
            "latent": as_given(latent),
            "missing": missing,
            "family": family,
        }
        self._arguments["priors"] = dict(priors) if isinstance(priors, Mapping) else {}
        self._bayesme_columns = {*parsed.columns, *covariates, *filter(None, columns.values())}
        checks.check_identified(people, self._arguments)

        edges = check_cuts(cuts, people.mean_reading, exposure)
        self._arguments["cuts"] = edges.tolist() or None
        terms = OutcomeTerms(parsed, people, exposure, edges, matched=matched, logged=logged)
        checks.check_terms(terms, people)
        survival, name = cohorts.read_survival(people, family), parsed.outcomes[0].label
        if survival is not None:
            name = survival.follow_up.names[0]
            predictors = predictors.plus(ENTRY) if survival.follow_up.is_delayed and not given else predictors
        exposure_terms = ExposureTerms(predictors, people, given=given)
        labs = LabError(exposure, labs=people.labs, bias=bool(lab_bias))
        joint = describe(name, people, terms, exposure_terms, labs, survival, logged=logged)
        parameters = defaults.outcome_parameters(terms, people)
        parameters = parameters if survival is None else cohorts.with_baseline(survival, parameters, terms, people)
        parameters += defaults.measurement_parameters(
            joint.structure.variables[0], labs, exposure_terms, people, matched=matched
        )
        joint, parameters, settled = true_exposure.complete(
            joint, parameters, priors, request, people, terms, exposure_terms, study
        )
        space, self._request = defaults.settle_labs(apply_priors(parameters, priors), people), request
        self._study = Study(
            parsed, (name, exposure, reference), people, terms, exposure_terms, labs, joint, space, settled, survival
        )
        scored = {} if survival is None else {"given": survival.given, "continuous": survival.family.has_density}
        self._describe(joint, space, "matched set" if matched else "person", has_members=matched, **scored)
        omitted = [
            name for name in parsed.without([exposure]).covariates if name not in [*predictors.covariates, study]
        ]
        self._warnings = [
            *people.warnings,
            *checks.omitted_covariates(omitted),
            *checks.disagreeing_labs(people, bias=labs.bias),
        ]
        warn(*self._warnings)

    def _lay_out(self, sample: Sample) -> dict[str, Array]:
        study, raw = self._study, sample.readings[self._study.terms.exposure]
        columns = zip(study.columns, (sample.outcome, raw[..., 0], raw[..., 1]), strict=True)
        named = {name: values for name, values in columns if name is not None}
        if study.survival is not None:
            return named | study.survival.follow_up.lay_out(sample.outcome)
        return (
            {name: study.people.groups.side_by_side(x) for name, x in named.items()} if study.terms.matched else named
        )

    def _complete(self, model: Specification) -> Specification:
        study = replace(self._study, space=model.space)
        times = {} if study.survival is None else study.survival.follow_up.variables(study.people.frame)
        first = Once(partial(fit_first_stage, study))
        separated, direct = (
            Once(partial(checks.separated_terms, study.terms, study.people)),
            Once(partial(direct_effects, study, first)),
        )
        return replace(
            model,
            variables=times | {name: study.people.frame[name] for name in self._columns},
            features=(*model.features, *[Feature("a survival outcome")] * bool(times)),
            estimators={**model.estimators, **reference_estimators(study, first)},
            categorised=[study.terms.exposure] if len(study.terms.cuts) else [],
            summarise_true_values=self._with_categories if len(study.terms.cuts) else None,
            prediction=self._prediction,
            unestimated=self._unestimated,
            warnings=self._warnings,
            warnings_before=partial(self._warnings_before, separated, direct),
            warnings_after=self._warnings_after,
            check_fit=partial(true_exposure.check_fit, study),
            kept_assumptions=true_exposure.kept_assumptions(study),
            remarks=partial(true_exposure.remarks, study),
            description=self._description,
            predictive_checks=partial(predictive_checks, study),
            methods_text=partial(methods_text, study),
        )

    def _bayesme_fit(self, results: Results) -> Fit:
        return LabFit(self, results, replace(self._study, space=results.space))

    def _with_categories(self, latent: xr.Dataset) -> xr.Dataset:
        name, cuts = per_unit_name(self._study.terms.exposure), self._study.terms.cuts
        below = [(latent[name].values < cut).mean(axis=(0, 1)) for cut in [*cuts, np.inf]]
        probabilities = xr.DataArray(
            np.diff(below, axis=0, prepend=0).T, {"category": np.arange(len(below)) + 1}, ["unit", "category"]
        )
        return latent.assign(category_chance=probabilities)

    def _prediction(self, data: Any, method: str, level: int, *, true: bool = False, times: Any = None) -> Prediction:
        people, terms, study = self._study.people, self._study.terms, self._arguments["study"]
        if method == "two_stage" or (method in ("full", "internalized") and not true):
            raise ModelError(f"{method!r} has no model for the readings to predict from. Use 'bayes' or 'exact'.")
        frame = people.frame if data is None else as_frame(data, categories=self._categories)
        in_study, codes = np.zeros((len(frame), len(people.studies))), np.zeros(len(frame), dtype=int)
        if not (terms.matched and true):
            table.require(frame, filter(None, [study]), "The model")
            codes = pd.Index(people.studies).get_indexer(study_labels(frame, study))
            if (codes < 0).any():
                raise DataError(
                    f"The study is unknown in {table.rows(frame, codes < 0, study)}. The model has "
                    f"{listing(people.studies)}."
                )
            in_study[np.arange(len(frame)), codes] = 1
        index, more = frame.index, dict[str, Array]()
        if (survival := self._study.survival) is None:
            refuse_times(times)
        elif method == "naive" and not survival.family.has_density:
            raise without_baseline(method)
        else:
            frame = frame.assign(**{ENTRY: read_entry(self._study.formula, frame, survival.follow_up.entry.min())})
            frame, index, more = survival.at_times(frame, codes, times)
            in_study = np.eye(len(people.studies))[codes := more["stratum"].astype(int)]
        table.require(frame, [terms.exposure], "The model")
        reference = None if true or self._arguments["reference"] not in frame else self._arguments["reference"]
        readings = read_readings(frame, [terms.exposure, reference], logged=self._study.logged)
        table.complete(frame, {terms.exposure: np.isnan(readings).all(axis=1)}, None)
        design, embedded = terms.arrays(frame, in_study)
        if true or method == "naive":
            blocks = self._joint.mean_at(
                {"design": design, "embedded": embedded, **more}, [np.nanmean(readings, axis=1)]
            )
        else:
            columns, spread = (
                self._study.exposure.columns_for(frame, in_study),
                self._study.settled.columns(frame, in_study),
            )
            blocks = self._study.risks(readings, codes, (columns, design, embedded, spread), level, method, more)
        return Prediction(blocks, index, self._joint.structure.outcome.family.mean_range)

    def _warnings_after(self, summary: pd.DataFrame) -> list[BayesmeWarning]:
        # Either a study's own SD or its lab's slope can take up its spread.
        by_study = f"true_log_sd_ratio[{self._study.people.studies[0]}]" in summary.index
        return (
            [] if self._study.labs.bias or by_study else checks.inflated_errors(self._study.people, summary["estimate"])
        )

    def _description(self) -> list[tuple[str, list[str]]]:
        people, terms = self._study.people, self._study.terms
        kind = "conditional logistic" if terms.matched else "logistic, with an intercept for each study"
        outcome = [
            f"{self._study.columns[0]}: {kind}; {people.outcome.sum():,.0f} cases among {len(people.unit):,} people"
        ]
        outcome += [people.event] * bool(people.event)
        outcome = outcome if self._study.survival is None else self._study.survival.describe()
        if len(terms.cuts):
            outcome.append(
                f"by category of the true {terms.exposure}, cut at {listing([float(f'{c:.4g}') for c in terms.cuts])}"
            )
        counts = (people.both @ people.in_study).astype(int)
        reading = "shift + slope * true" if self._study.labs.bias else "true"
        labs = [f"reading = {reading} + Normal(0, lab_sd), in {len(people.studies)} local labs and the reference"]
        labs.append(
            "re-assays by study: " + ", ".join(f"{s}: {n:,}" for s, n in zip(people.studies, counts, strict=True))
        )
        if not counts.all():
            labs.append(
                f"with none, the error of {listing(np.array(people.studies)[counts == 0].tolist())} rests on the "
                "other studies"
            )
        settled, family = self._study.settled, self._joint.structure.variables[0].family
        shape = settled.describe_shape(family, asked=self._request.dist is not None)
        given = listing(["study", *["matched set"] * terms.matched, *self._study.exposure.slopes]).replace("'", "")
        return [
            ("Outcome", outcome),
            ("Measurement", labs),
            (
                "True values",
                [
                    "; ".join(
                        [
                            f"{terms.exposure}: {shape}{' in controls' * terms.matched}, given {given}",
                            *settled.describe_sd(),
                        ]
                    )
                ],
            ),
        ]

    def _warnings_before(
        self, separated: Once[list[str]], direct: Once[list[BayesmeWarning]], method: str
    ) -> list[BayesmeWarning]:
        if (survival := self._study.survival) is not None:
            known = self._warnings if method in MODELS_LABS else notices(self._warnings)
            return [*known, *cohorts.separation(self._study, survival, method)]
        own = [*self._warnings, *direct.result] if method in MODELS_LABS else notices(self._warnings)
        return [*own, separation_warning(separated.result, method)] if separated.result else own

    def _unestimated(self, method: str) -> tuple[Array, int]:
        """The two-step methods have no set effect: their true_sd includes it."""
        absent = () if method == "mle" else ("set_sd", *self._study.exposure.names[self._study.exposure.plain :])
        return np.array([0.0 if p.name in absent else p.start for p in self._space.parameters]), 0
