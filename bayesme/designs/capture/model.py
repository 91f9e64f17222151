"""The size of a closed population, from captures that depend on covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.joint_design import JointDesign
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataError, ModelError, listing, notices, warn
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.components.error_models import Classical
from bayesme.components.measurement.columns import validated_name
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.designs.capture import checks, defaults, size
from bayesme.designs.capture.animals import Sightings, check_errors, read_animals
from bayesme.designs.capture.captures import Captures, sightings_of
from bayesme.designs.capture.estimators.catalogue import reference_estimators
from bayesme.designs.capture.methods_text import methods_text
from bayesme.designs.capture.predictive import predictive_checks
from bayesme.designs.capture.study import Study, describe
from bayesme.designs.capture.terms import CaptureTerms, population_columns
from bayesme.formula.parsing import Formula
from bayesme.joint.rows import Sample
from bayesme.workflow.fits.estimator import Estimator
from bayesme.workflow.fits.prediction import Prediction
from bayesme.workflow.fits.specification import Specification


def _mixture(latent: Any, errors: Mapping[str, Classical]) -> list[str]:
    """The covariate that is a mixture, if one is."""
    if latent is not None and not isinstance(latent, Mapping):
        raise ModelError(f"latent must be a dict such as {{'weight': 'mixture'}}, not {latent!r}.")
    for name, family in (latent or {}).items():
        choose("error-prone covariate", name, errors)
        choose("distribution of a true covariate", family, ("normal", "mixture"))
    if len(mixed := [name for name, family in (latent or {}).items() if family == "mixture"]) > 1:
        raise ModelError(
            "Only one true covariate can be a mixture. The others are regressed on it, and so share its shape."
        )
    return mixed


def _of_the_occasion(captures: Sightings, names: Sequence[str]) -> list[str]:
    """A capture log may repeat an occasion's values in its rows. Any other name in both tables is ambiguous."""
    rows, occasions = captures.rows, captures.occasion_data
    found = [name for name in names if name in occasions]
    for name in (name for name in found if name in rows):
        if len(rows) == len(captures.labels) or not rows[name].dropna().isin(occasions[name]).all():
            raise DataError(f"{name!r} is a column of both the animals and occasion_data. Rename one of the two.")
    return found


class CaptureRecapture(JointDesign):
    """The size, N, of a closed population whose animals differ in how easily they are caught.

    Parameters
    ----------
    formula : str
        The log odds of capture on one occasion, such as ``"~ weight + sex"``, or ``"~ 1"``.
    captures : Captures
    errors : dict, optional
        A `Classical` error for each covariate that is noisy, or with ``sd=0``, exact but missing for some animals.
        With ``validation=``, a column holds the true value of some animals.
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
        seen = sightings_of(captures)
        varying = _of_the_occasion(seen, [name for name in parsed.covariates if name not in given])
        exact, ordered = [name for name in parsed.covariates if name not in [*given, *varying]], [*mixed, *given]
        used = list(dict.fromkeys([*exact, *(by or [])]))
        animals = read_animals(seen, used, parsed.declared, {name: given[name] for name in ordered}, missing)
        terms = CaptureTerms(parsed, animals, seen.occasion_data[varying], time=bool(time), behaviour=bool(behaviour))
        groups = size.groups(animals.frame, exact, by, parsed.declared)
        names, columns = population_columns(parsed, animals, varying, groups)
        joint, self._given = describe(animals, terms, mixed, names[1:], columns), names[1:]
        parameters = defaults.capture_parameters(terms, animals)
        parameters += defaults.covariate_parameters(joint, animals, terms, names)
        if "N" in terms.names:
            raise ModelError("The name 'N' is needed for the population's size. Rename that column.")
        self._study = Study(parsed, exact, animals, terms, groups, joint, apply_priors(parameters, priors))
        self._describe(joint, self._study.space, "animal")
        self._arguments = {
            "formula": formula,
            "captures": captures,
            "errors": given,
            "time": time,
            "behaviour": behaviour,
        }
        self._arguments |= {"latent": dict(latent or {}), "by": by, "priors": dict(priors or {}), "missing": missing}
        self._warnings = [*animals.warnings, *checks.too_noisy(animals)]
        warn(*self._warnings)

    def _lay_out(self, sample: Sample) -> dict[str, Array]:
        errors = {own.name: own.error for own in self._study.animals.readings}
        validated = {str(validated_name(name, errors[name])): true for name, true in sample.validated.items()}
        return {"captures": sample.outcome, **sample.readings, **validated}

    def _complete(self, model: Specification) -> Specification:
        study = replace(self._study, space=model.space)
        mle = Estimator(partial(size.fit_horvitz_thompson, study, model.likelihood), None)
        return replace(
            model,
            table=sightings_of(self._arguments["captures"]).rows,
            variables=self._variables(),
            estimators={**model.estimators, "mle": mle, **reference_estimators(study)},
            totals=partial(size.draw_sizes, study),
            prediction=self._prediction,
            unestimated=self._unestimated,
            warnings=self._warnings,
            warnings_before=self._warnings_before,
            warnings_after=partial(checks.summary_warnings, study),
            description=self._description,
            predictive_checks=partial(predictive_checks, study),
            methods_text=partial(methods_text, study),
        )

    def _prediction(self, data: Any, method: str, level: int, *, marked: bool = False) -> Prediction:
        terms = self._study.terms
        if marked and not terms.behaviour:
            raise ModelError(
                "marked=True needs a model with behaviour=True; without it, recapture is as likely as capture."
            )
        if data is None:
            frame, arrays = self._study.animals.frame, (terms.design, terms.embedded)
            true = [
                np.where(r.count > 0, x, np.nan)
                for r, x in zip(self._study.animals.readings, terms.typical, strict=True)
            ]
        else:
            frame = as_frame(data, categories=[*self._study.formula.declared])
            used = [name for name in terms.latent if name in self._study.formula.covariates]
            table.require(frame, used, "The formula")
            table.complete(frame, {name: frame[name].isna() for name in used}, None)
            true = [table.numbers(frame, name) if name in used else np.zeros(len(frame)) for name in terms.latent]
            arrays = terms.arrays_for(frame)
        inputs = terms.inputs(*arrays) | {"marked": np.full((len(frame), 1), float(marked))}
        return Prediction(self._joint.mean_at(inputs, true), frame.index, (0.0, 1.0))

    def _variables(self) -> dict[str, pd.Series]:
        captures, animals = sightings_of(self._arguments["captures"]), self._study.animals
        rows = captures.rows[captures.labels.isin(animals.frame.index)[captures.animal]]
        found: dict[str, pd.Series] = {}
        for name, error in self._arguments["errors"].items():
            columns = [
                *(error.replicates or [name]),
                *(own for own in (error.sd, error.mean, error.validation) if isinstance(own, str)),
            ]
            found |= {column: rows[column] for column in columns}
        found |= {name: animals.frame[name] for name in animals.frame}
        varying = [name for name in self._study.formula.covariates if name not in [*found, *self._arguments["errors"]]]
        return found | {name: captures.occasion_data[name] for name in varying}

    def _description(self) -> list[tuple[str, list[str]]]:
        animals, terms = self._study.animals, self._study.terms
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
            f"{own.name}: {'a ' if own.family.components > 1 else ''}{own.family.label} in the whole population"
            + (f", given {listing(others)}" if (others := [*self._given, *terms.latent[: own.index]]) else "")
            for own in self._joint.structure.variables
        ]
        return [("Capture", capture), *([("Measurement", measured), ("True values", true)] if measured else [])]

    def _warnings_before(self, method: str) -> list[BayesmeWarning]:
        return notices(self._warnings) if method in ("naive", "ipw") else list(self._warnings)

    def _unestimated(self, method: str) -> tuple[Array, int]:
        return np.array(
            [size.NEVER if p.prior and p.name in self._study.terms.empty else p.start for p in self._space.parameters]
        ), 0
