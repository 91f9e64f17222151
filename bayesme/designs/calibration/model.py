"""Logistic regression on an exposure that several labs measured, none of them exactly."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from bayesme.api.fit import Prediction
from bayesme.api.model import Estimator, Model, Observations
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array, Tensor
from bayesme.base.exceptions import BayesmeWarning, DataError, ModelError, listing, warn
from bayesme.base.graphs.blocks import Block, PerUnit, Values
from bayesme.base.graphs.tensors import linear_predictor
from bayesme.base.labelled import per_unit_name
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.calibration import reports
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.designs.calibration import checks, defaults
from bayesme.designs.calibration.estimators import sloan, two_step
from bayesme.designs.calibration.estimators.first_stage import FirstStage, fit_first_stage
from bayesme.designs.calibration.exclusion import direct_effects
from bayesme.designs.calibration.generate import generate
from bayesme.designs.calibration.integrand import Structure
from bayesme.designs.calibration.likelihood import Risk
from bayesme.designs.calibration.methods_text import account
from bayesme.designs.calibration.people import read_people, read_readings, study_labels
from bayesme.designs.calibration.planning import FINEST_LEVEL, by_member, group_units, person_data, rules
from bayesme.designs.calibration.predictive import portrait
from bayesme.designs.calibration.terms import ExposureTerms, OutcomeTerms, check_cuts
from bayesme.formula.binary import separation_warning
from bayesme.formula.parsing import Formula
from bayesme.workflow.report.methods_text import MethodsText
from bayesme.workflow.statistics import PredictiveChecks


@dataclass(frozen=True)
class _RiskAtTrueValue:
    coefficients: tuple[str, ...]
    matched: bool

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        return (pt.exp if self.matched else pt.sigmoid)(
            linear_predictor(values.vector(self.coefficients), inputs["design"])
        )


class LabCalibration(Model):
    """A logistic or conditional logistic regression on an exposure that each study measured in its own lab.

    Parameters
    ----------
    formula : str
        Such as ``"case ~ vitamin_d + age"``. The exposure's name stands for its true value.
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
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on a person with no outcome, covariate or reading, or to "drop" them.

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

    _ratio, _finest_level = "odds ratio", FINEST_LEVEL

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
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
    ) -> None:
        if not isinstance(lab_bias, bool | np.bool_):
            raise ModelError(f"lab_bias is True or False, not {lab_bias!r}.")
        if transform is not None:
            choose("transform", transform, ["log"])
        parsed = Formula.parse(formula)
        logged, matched, given = transform == "log", matched_set is not None, exposure_model is not None
        predictors = Formula.parse(exposure_model, outcome=False) if given else parsed.without([exposure])
        frame = as_frame(data, categories=[*parsed.declared, *predictors.declared])
        if wrong := [name for name in predictors.covariates if name in [exposure, *parsed.outcomes[0].columns()]]:
            raise ModelError(
                f"exposure_model cannot use {listing(wrong)}: it describes the exposure before the outcome."
            )
        covariates = [name for name in dict.fromkeys(parsed.covariates + predictors.covariates) if name != exposure]
        columns = {"exposure": exposure, "reference": reference, "study": study, "matched_set": matched_set}
        self._columns = [*parsed.outcomes[0].columns(), exposure, *filter(None, [reference]), *covariates]
        self._people = people = read_people(frame, parsed, covariates, columns, logged, missing)
        self._arguments = {"formula": formula, "data": frame, **columns, "exposure_model": exposure_model}
        self._arguments |= {"lab_bias": lab_bias, "transform": transform, "missing": missing}
        self._arguments["priors"] = dict(priors) if isinstance(priors, Mapping) else {}
        checks.check_identified(people, self._arguments)

        edges = check_cuts(cuts, people.mean_reading, exposure)
        self._arguments["cuts"] = edges.tolist() or None
        self._terms = terms = OutcomeTerms(parsed, people, exposure, edges, matched=matched, logged=logged)
        checks.check_terms(terms, people)
        self._exposure = ExposureTerms(predictors, people, given=given)
        categories = len(edges) + 1 if len(edges) else 0
        self._structure = structure = Structure(
            terms.names,
            self._exposure.names,
            people.labs,
            terms.features,
            categories,
            terms.clipped,
            logged,
            bool(lab_bias),
        )
        parameters = defaults.outcome_parameters(terms, people)
        parameters += defaults.measurement_parameters(structure, self._exposure, people, matched=matched)
        self._space = defaults.settle_labs(apply_priors(parameters, priors), people)
        self._rows = person_data(people.readings, people.in_study, self._exposure.columns, terms.design, terms.embedded)
        self._groups = group_units(structure, people, terms, self._rows)

        code = parsed.outcomes[0]
        self._observed = code.label, exposure, reference
        unit = "matched set" if matched else "person"
        observed = self._laid_out(people.outcome, people.readings)
        self._observations = Observations(unit, people.labels, observed, has_members=matched)
        self._categorised = (exposure,) * bool(categories)
        omitted = [
            name for name in parsed.without([exposure]).covariates if name not in [*predictors.covariates, study]
        ]
        self._cautions = [
            *people.cautions,
            *checks.omitted_covariates(omitted),
            *checks.disagreeing_labs(people, bias=structure.bias),
        ]
        warn(*self._cautions)

    def _laid_out(self, outcome: Array, readings: Array) -> dict[str, Array]:
        columns = outcome, readings[..., 0], readings[..., 1]
        return {
            name: self._people.by_unit(x) for name, x in zip(self._observed, columns, strict=True) if name is not None
        }

    def _blocks(self, level: int) -> Sequence[Block]:
        return [group.block(level) for group in self._groups]

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        # The last column takes the padding.
        true = np.empty((len(draws), len(self._people.unit) + 1))
        for i, group in enumerate(self._groups):
            for rows, sets, values in PerUnit(self._space.names, [group.latent_block(level)]).pieces(
                draws, seed=seed * 8 + i
            ):
                true[rows][:, group.members[sets].T] = values
        return {self._terms.exposure: true[:, :-1]}, self._people.frame.index

    def _with_summaries(self, latent: xr.Dataset) -> xr.Dataset:
        name, cuts = per_unit_name(self._terms.exposure), self._terms.cuts
        if not len(cuts):
            return latent
        below = [(latent[name].values < cut).mean(axis=(0, 1)) for cut in [*cuts, np.inf]]
        chances = xr.DataArray(
            np.diff(below, axis=0, prepend=0).T, {"category": np.arange(len(below)) + 1}, ["unit", "category"]
        )
        return latent.assign(category_chance=chances)

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        new = [generate(self, dict(zip(self._space.names, draw, strict=True)), rng) for draw in draws]
        return self._laid_out(*map(np.array, zip(*new, strict=True)))

    def _risk_block(self, readings: Array, in_study: Array, arrays: Sequence[Array], level: int) -> Block:
        rows, constants = np.arange(len(readings)), rules(self._structure, self._terms, max(level, 2))
        data = by_member(person_data(readings, in_study, *arrays), rows[:, None])
        return Block(Risk(self._structure, self._terms.matched), rows, data, constants, constants["line"].shape[1])

    def _prediction(self, data: Any, method: str, level: int, *, true: bool = False) -> Prediction:
        people, terms, study = self._people, self._terms, self._arguments["study"]
        if method == "two_stage" or (method in ("full", "internalized") and not true):
            raise ModelError(f"{method!r} has no model for the readings to predict from. Use 'bayes' or 'exact'.")
        frame = people.frame if data is None else as_frame(data, categories=[*Formula.parse(self.formula).declared])
        in_study = np.zeros((len(frame), len(people.studies)))
        if not (terms.matched and true):
            table.require(frame, filter(None, [study]), "The model")
            codes = pd.Index(people.studies).get_indexer(study_labels(frame, study))
            if (codes < 0).any():
                raise DataError(
                    f"The study is unknown in {table.rows(frame, codes < 0, study)}. The model has "
                    f"{listing(people.studies)}."
                )
            in_study[np.arange(len(frame)), codes] = 1
        table.require(frame, [terms.exposure], "The model")
        reference = None if true or self._arguments["reference"] not in frame else self._arguments["reference"]
        readings = read_readings(frame, [terms.exposure, reference], logged=self._structure.logged)
        table.complete(frame, {terms.exposure: np.isnan(readings).all(axis=1)}, None)
        design, embedded = terms.arrays(frame, in_study)
        if true or method == "naive":
            columns = np.einsum("if,ifc->ic", terms.shapes(np.nanmean(readings, axis=1), embedded), design)
            block = Block(_RiskAtTrueValue(terms.names, terms.matched), np.arange(len(frame)), {"design": columns})
        else:
            block = self._risk_block(
                readings, in_study, [self._exposure.columns_for(frame, in_study), design, embedded], level
            )
        return Prediction([block], frame.index, (0.0, np.inf if terms.matched else 1.0))

    def _doubts(self, summary: pd.DataFrame) -> list[BayesmeWarning]:
        # With lab_bias, a lab's slope takes up its study's spread.
        return [] if self._structure.bias else checks.inflated_errors(self._people, summary["estimate"])

    def _variables(self) -> dict[str, pd.Series]:
        return {name: self._people.frame[name] for name in self._columns}

    def _portrait(self) -> PredictiveChecks:
        return portrait(self)

    def _account(self) -> MethodsText:
        return account(self)

    def _describe(self) -> list[tuple[str, list[str]]]:
        people, terms, structure = self._people, self._terms, self._structure
        kind = "conditional logistic" if terms.matched else "logistic, with an intercept for each study"
        outcome = [f"{self._observed[0]}: {kind}; {people.outcome.sum():,.0f} cases among {len(people.unit):,} people"]
        outcome += [people.event] * bool(people.event)
        if len(terms.cuts):
            outcome.append(
                f"by category of the true {terms.exposure}, cut at {listing([float(f'{c:.4g}') for c in terms.cuts])}"
            )
        counts = (people.both @ people.in_study).astype(int)
        reading = "shift + slope * true" if structure.bias else "true"
        labs = [f"reading = {reading} + Normal(0, lab_sd), in {len(people.studies)} local labs and the reference"]
        labs.append(
            "re-assays by study: " + ", ".join(f"{s}: {n:,}" for s, n in zip(people.studies, counts, strict=True))
        )
        if not counts.all():
            labs.append(
                f"with none, the error of {listing(np.array(people.studies)[counts == 0].tolist())} rests on the "
                "other studies"
            )
        law = f"{'lognormal' if structure.logged else 'normal'}{' in controls' * terms.matched}"
        given = listing(["study", *["matched set"] * terms.matched, *self._exposure.slopes]).replace("'", "")
        return [
            ("Outcome", outcome),
            ("Measurement", labs),
            ("True values", [f"{terms.exposure}: {law}, given {given}"]),
        ]

    def _estimators(self) -> dict[str, Estimator]:
        published = {
            "exact": two_step.fit_exact,
            "cutoff": two_step.fit_cutoff,
            "approximate": two_step.fit_approximate,
        }
        calibrated = {"full": sloan.fit_full, "internalized": sloan.fit_internalized, "two_stage": sloan.fit_two_stage}
        return {**super()._estimators(), "naive": two_step.fit_naive, **published, **calibrated}

    def _objection(self, method: str) -> str | None:
        if method in ("full", "internalized", "two_stage"):
            return sloan.objection(self, method)
        if method in ("exact", "cutoff", "approximate") and self._structure.bias and self._structure.logged:
            return "its first step allows for lab_bias or for a transform, but not for both"
        if method == "cutoff" and not len(self._terms.cuts):
            return "it is for categories. Give cuts=, or use 'approximate'"
        if method == "approximate" and len(self._terms.cuts):
            return "it is for a continuous exposure. With cuts, its counterpart is 'cutoff'"
        return super()._objection(method)

    def _fit_methods(self) -> dict[str, Callable[..., Any]]:
        return {"labs": reports.labs, "reading_ratios": reports.reading_ratios}

    @cached_property
    def _first_stage(self) -> FirstStage:
        return fit_first_stage(self)

    @cached_property
    def _separated(self) -> list[str]:
        return checks.separated_terms(self._terms, self._people)

    @cached_property
    def _direct_effects(self) -> list[BayesmeWarning]:
        return direct_effects(self)

    def _cautions_for(self, method: str) -> list[BayesmeWarning]:
        own = [*self._cautions, *self._direct_effects] if method in reports.MODELS_LABS else self._notices
        return [*own, *[separation_warning(self._separated, method)] * bool(self._separated)]

    def _unestimated(self, method: str) -> tuple[Array, int]:
        """The two-step methods have no set level: their true_sd includes it."""
        absent = () if method == "mle" else ("set_sd", *self._exposure.names[self._exposure.plain :])
        return np.array([0.0 if p.name in absent else p.start for p in self._space.parameters]), 0
