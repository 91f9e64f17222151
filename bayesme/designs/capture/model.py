"""The size of a closed population, from captures that depend on covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.fit import Prediction
from bayesme.api.model import Estimator, Model, Observations
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataError, IdentificationWarning, ModelError, listing, warn
from bayesme.base.graphs.blocks import Block, PerUnit
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.capture import doubts
from bayesme.components.error_models import Classical
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.designs.capture import defaults, size
from bayesme.designs.capture.animals import check_errors, read_animals
from bayesme.designs.capture.captures import Captures
from bayesme.designs.capture.estimators import corrected, huggins
from bayesme.designs.capture.generate import generate
from bayesme.designs.capture.likelihood import CaptureProbability, Structure
from bayesme.designs.capture.methods_text import account
from bayesme.designs.capture.planning import FINEST_LEVEL, Plan
from bayesme.designs.capture.predictive import portrait
from bayesme.designs.capture.terms import CaptureTerms, population_columns
from bayesme.formula.parsing import Formula
from bayesme.workflow.fits.bayesian import fit_bayes
from bayesme.workflow.report.methods_text import MethodsText
from bayesme.workflow.statistics import PredictiveChecks

_CORRECTED = {
    "rrc": corrected.fit_rrc,
    "ncs": corrected.fit_ncs,
    "cs1": corrected.fit_cs1,
    "cs": corrected.fit_cs,
    "ipwcs": corrected.fit_ipwcs,
    "mics": corrected.fit_mics,
}


def _mixture(latent: Any, errors: Mapping[str, Classical]) -> list[str]:
    """The covariate that is a mixture, if one is."""
    if latent is not None and not isinstance(latent, Mapping):
        raise ModelError(f"latent must be a dict such as {{'weight': 'mixture'}}, not {latent!r}.")
    for name, law in (latent or {}).items():
        choose("error-prone covariate", name, errors)
        choose("distribution of a true covariate", law, ("normal", "mixture"))
    if len(mixed := [name for name, law in (latent or {}).items() if law == "mixture"]) > 1:
        raise ModelError(
            "Only one true covariate can be a mixture. The others are regressed on it, and so share its shape."
        )
    return mixed


def _of_the_occasion(captures: Captures, names: Sequence[str]) -> list[str]:
    """A capture log may repeat an occasion's values in its rows. Any other name in both tables is ambiguous."""
    rows, occasions = captures._rows, captures._occasion_data
    found = [name for name in names if name in occasions]
    for name in (name for name in found if name in rows):
        if len(rows) == len(captures) or not rows[name].dropna().isin(occasions[name]).all():
            raise DataError(f"{name!r} is a column of both the animals and occasion_data. Rename one of the two.")
    return found


class CaptureRecapture(Model):
    """The size, N, of a closed population whose animals differ in how easily they are caught.

    Parameters
    ----------
    formula : str
        The log odds of capture on one occasion, such as ``"~ weight + sex"``, or ``"~ 1"``.
    captures : Captures
    errors : dict, optional
        A `Classical` error for each covariate that is noisy, or with ``sd=0``, exact but missing for some animals.
    time : bool
        Give each occasion its own level.
    behaviour : bool
        Let the log odds change after an animal's first capture.
    latent : dict, optional
        For an error-prone covariate, "normal" (the default) or "mixture": its distribution in the whole population.
    by : str or list of str, optional
        The columns by whose groups N is also given; by default the formula's categorical covariates.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on an animal that lacks an exact covariate, or to "drop" it.

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive", "rrc", "ncs", "cs1", "cs", "ipw", "ipwcs" and "mics"; `methods` lists
    those that apply. A fit's `predict` gives the chance of a first capture on one occasion at true values of the
    covariates, or with ``marked=True`` that of a recapture.

    Examples
    --------
    >>> mice = bm.Captures.from_strings(bm.datasets.load("deer_mice"))
    >>> size = bm.CaptureRecapture("~ sex + age + weight", mice, behaviour=True).fit("naive").summary().loc["N"]
    >>> print(f"{size.estimate:.1f} ({size.sd:.1f})")
    47.1 (7.3)
    """

    _ratio, _finest_level = "odds ratio", FINEST_LEVEL

    def __init__(
        self,
        formula: str,
        captures: Captures,
        *,
        errors: Mapping[str, Classical] | None = None,
        time: bool = False,
        behaviour: bool = False,
        latent: Mapping[str, str] | None = None,
        by: str | Sequence[str] | None = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
    ) -> None:
        if not isinstance(captures, Captures):
            raise DataError(
                f"captures must be a Captures, not a {type(captures).__name__}. Say how the table is laid out, as "
                "with bm.Captures.from_wide(data, occasions=[...])."
            )
        if not all(isinstance(flag, bool | np.bool_) for flag in (time, behaviour)):
            raise ModelError(
                "time and behaviour are True or False. For a covariate of the occasion, give occasion_data."
            )
        choose("value of missing", missing, ("raise", "drop"))
        parsed, given = Formula.parse(formula, outcome=False), check_errors(errors)
        mixed, by = _mixture(latent, given), None if by is None else list(by) if np.ndim(by) else [by]  # type: ignore[list-item]
        if not all(isinstance(name, str) for name in by or ()):
            raise ModelError(f"by must be the name of a column, or a list of names; not {listing(by or ())}.")
        self._formula = parsed
        varying = _of_the_occasion(captures, [name for name in parsed.covariates if name not in given])
        self._exact = [name for name in parsed.covariates if name not in [*given, *varying]]
        ordered = {name: given[name] for name in [*mixed, *given]}
        self._animals = animals = read_animals(
            captures, list(dict.fromkeys([*self._exact, *(by or [])])), parsed.declared, ordered, missing
        )
        self._terms = terms = CaptureTerms(
            parsed, animals, captures._occasion_data[varying], time=bool(time), behaviour=bool(behaviour)
        )
        self._groups = size.groups(animals.frame, self._exact, by, parsed.declared)
        names, columns = population_columns(parsed, animals, varying, self._groups)
        structure = Structure(
            terms.names,
            terms.time_names,
            bool(behaviour),
            terms.features,
            terms.linear,
            tuple(ordered),
            tuple(names[1:]),
            bool(mixed),
            bool(varying),
        )
        self._plan = Plan(structure, animals, terms, columns)
        parameters = defaults.capture_parameters(terms, animals) + defaults.covariate_parameters(
            structure, animals, terms, columns
        )
        if "N" in terms.names:
            raise ModelError("The name 'N' is needed for the population's size. Rename that column.")
        self._space = apply_priors(parameters, priors)

        self._arguments = {
            "formula": formula,
            "captures": captures,
            "errors": given,
            "time": time,
            "behaviour": behaviour,
        }
        self._arguments |= {"latent": dict(latent or {}), "by": by, "priors": dict(priors or {}), "missing": missing}
        caught = animals.counts if animals.histories is None else animals.histories
        self._observations = Observations(
            "animal", animals.frame.index, self._laid_out(caught, [r.value for r in animals.readings])
        )
        self._cautions = [*animals.cautions, *self._too_noisy()]
        warn(*self._cautions)

    def _laid_out(self, caught: Array, readings: Sequence[Array]) -> dict[str, Array]:
        named = {own.name: own.by_animal(values) for own, values in zip(self._animals.readings, readings, strict=True)}
        return {"captures": caught, **named}

    def _too_noisy(self) -> list[BayesmeWarning]:
        return [
            IdentificationWarning(
                f"The error SD of {own.name!r}, {np.sqrt(own.variance.mean()):.3g}, is larger than the SD of its "
                f"readings, {own.value.std():.3g}. Check its units, and that it is an SD and not a variance."
            )
            for own in self._animals.readings
            if not own.learned and own.variance.mean() > own.value.var()
        ]

    def _blocks(self, level: int) -> Sequence[Block]:
        return [self._plan.likelihood(level)]

    def _totals(self, draws: Array, level: int, seed: int) -> dict[str, Array]:
        return size.draw_sizes(self, draws, level, seed)

    def _doubts(self, summary: pd.DataFrame) -> list[BayesmeWarning]:
        return [*doubts.barely_identified(summary, self._animals), *doubts.skewed(self, summary)]

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        if not self._terms.latent:
            raise ModelError(
                "Every covariate of this model is exact, so there are no true values to draw. See errors=."
            )
        true = PerUnit(self._space.names, [self._plan.latent(level)])(draws, seed=seed)
        return dict(zip(self._terms.latent, true.transpose(1, 0, 2), strict=True)), self._animals.frame.index

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        new = [generate(self, dict(zip(self._space.names, draw, strict=True)), rng) for draw in draws]
        histories, *readings = map(np.array, zip(*new, strict=True))
        return self._laid_out(histories.sum(axis=2) if self._animals.histories is None else histories, readings)

    def _prediction(self, data: Any, method: str, level: int, *, marked: bool = False) -> Prediction:
        terms = self._terms
        if marked and not terms.behaviour:
            raise ModelError(
                "marked=True needs a model with behaviour=True; without it, recapture is as likely as capture."
            )
        if data is None:
            frame = self._animals.frame
            design = terms.at(
                [np.where(r.count > 0, x, np.nan) for r, x in zip(self._animals.readings, terms.typical, strict=True)]
            )
        else:
            frame = as_frame(data, categories=[*self._formula.declared])
            used = [name for name in terms.latent if name in self._formula.covariates]
            table.require(frame, used, "The formula")
            table.complete(frame, {name: frame[name].isna() for name in used}, None)
            true = [table.numbers(frame, name) if name in used else np.zeros(len(frame)) for name in terms.latent]
            design = terms.at(true, terms.arrays_for(frame))
        expression = CaptureProbability(replace(self._plan.structure, latent=()), bool(marked))
        block = Block(
            expression,
            np.arange(len(frame)),
            {"design": design[:, :, None], "embedded": design[:, :, :0]},
            {"time": terms.time},
            terms.occasions,
        )
        return Prediction([block], frame.index, (0.0, 1.0))

    @property
    def _main_table(self) -> pd.DataFrame:
        return self._arguments["captures"]._rows

    def _variables(self) -> dict[str, pd.Series]:
        captures, animals = self._arguments["captures"], self._animals
        rows = captures._rows[captures._labels.isin(animals.frame.index)[captures._animal]]
        found: dict[str, pd.Series] = {}
        for name, error in self._arguments["errors"].items():
            columns = [*(error.replicates or [name]), *(own for own in (error.sd, error.mean) if isinstance(own, str))]
            found |= {column: rows[column] for column in columns}
        found |= {name: animals.frame[name] for name in animals.frame}
        varying = [name for name in self._formula.covariates if name not in [*found, *self._arguments["errors"]]]
        return found | {name: captures._occasion_data[name] for name in varying}

    def _portrait(self) -> PredictiveChecks:
        return portrait(self)

    def _account(self) -> MethodsText:
        return account(self)

    def _describe(self) -> list[tuple[str, list[str]]]:
        animals, terms, structure = self._animals, self._terms, self._plan.structure
        effects = [
            self.formula.partition("~")[2].strip() or self.formula,
            *["occasion"] * bool(terms.time_names),
            *["a change after first capture"] * terms.behaviour,
        ]
        recaptured = (animals.counts > 1).sum()
        capture = [
            f"log odds of capture: {' + '.join(effects)}",
            f"{len(animals.counts):,} animals seen over {terms.occasions} occasions, {recaptured:,} of them more than "
            "once",
        ]
        measured = [
            f"{r.name}: {r.error!r}; {len(r.value):,} readings, none for {(r.count == 0).sum():,} animals"
            for r in animals.readings
        ]
        true = [
            f"{name}: {'a mixture of two normals' if structure.mixed and not j else 'normal'} in the whole population"
            + (f", given {listing(others)}" if (others := [*structure.exact, *structure.latent[:j]]) else "")
            for j, name in enumerate(structure.latent)
        ]
        return [("Capture", capture), *([("Measurement", measured), ("True values", true)] if measured else [])]

    def _estimators(self) -> dict[str, Estimator]:
        return {
            "bayes": fit_bayes,
            "mle": size.fit_mle,
            "naive": huggins.fit_naive,
            "ipw": huggins.fit_ipw,
            **_CORRECTED,
        }

    def _objection(self, method: str) -> str | None:
        if method == "ipw":
            if not self._terms.latent:
                return "it weights for animals with no reading, and errors= names no covariate. Use 'naive'"
            return (
                "it is for a capture probability that is the same on every occasion"
                if self._terms.varying or self._terms.behaviour
                else None
            )
        return (corrected.objection(self) if method in _CORRECTED else None) or super()._objection(method)

    def _cautions_for(self, method: str) -> list[BayesmeWarning]:
        return self._notices if method in ("naive", "ipw") else list(self._cautions)

    def _unestimated(self, method: str) -> tuple[Array, int]:
        return np.array(
            [size.NEVER if p.prior and p.name in self._terms.empty else p.start for p in self._space.parameters]
        ), 0
