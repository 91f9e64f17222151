"""The size of a closed population, from captures that depend on covariates."""

from collections.abc import Collection, Mapping, Sequence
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
from bayesme.build.depends_on import refuse_unidentified
from bayesme.build.readings import describe_error, validated_name
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.data.source import LAYOUT
from bayesme.designs.capture import checks, size
from bayesme.designs.capture.animals import Sightings, check_errors, read_animals
from bayesme.designs.capture.assembly import assemble
from bayesme.designs.capture.captures import Captures, sightings_of
from bayesme.designs.capture.heterogeneity import KINDS, widen
from bayesme.designs.capture.methods_text import methods_text
from bayesme.designs.capture.predictive import predictive_checks
from bayesme.designs.capture.study import Study
from bayesme.designs.capture.terms import NEVER, CaptureTerms
from bayesme.engine.rows import Sample
from bayesme.estimators.capture.catalogue import reference_estimators
from bayesme.estimators.estimator import Estimator
from bayesme.formula.parsing import Formula
from bayesme.model.error_models import ErrorModel, Misclassified
from bayesme.model.true_value import (
    Latent,
    Request,
    as_given,
    categories_requested,
    columns_requested,
    read_latent,
)
from bayesme.resolve.reading.categories import read_codes, with_levels
from bayesme.resolve.reading.columns import columns_named, columns_used
from bayesme.workflow.fits.prediction import Prediction
from bayesme.workflow.fits.specification import Specification

_TRUE_FAMILIES = ("normal", "flexible", "mixture", "lognormal")


def _in_order(requests: Mapping[str, Request], categories: Collection[str]) -> list[str]:
    """Return the error-prone covariates, with the `categories` last.

    One that is a mixture goes first, and the other numbers are regressed on it.
    """
    if len(mixed := [name for name, own in requests.items() if own.dist == "mixture"]) > 1:
        raise ModelError(
            "Only one true covariate can be a mixture. The others are regressed on it, and so share its shape."
        )
    return sorted(dict.fromkeys([*mixed, *requests]), key=lambda name: name in categories)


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
        A `Classical` error for each covariate that is noisy, or with ``sd=0``, exact but missing for some animals;
        `Systematic` for one that is biased; or `Misclassified` for a category, such as a sex that can be misjudged.
        An animal's several rows are replicates. With ``validation=``, a column holds the true value of some animals.
    time : bool
        Give each occasion its own level.
    behaviour : bool
        Let the log odds change after an animal's first capture. With no recaptures at all, this is removal sampling.
    heterogeneity : str, optional
        Differences between animals that no covariate explains. "normal" gives each a normal effect on the log odds,
        with SD ``heterogeneity_sd``. "mixture" gives two classes: a ``heterogeneity_share`` of the animals have log
        odds that are higher by ``heterogeneity_gap``.
    latent : dict, str or TrueValue, optional
        For an error-prone covariate, a `TrueValue`, or just the name of its distribution in the whole population:
        "normal", "flexible", "mixture" or "lognormal". Print the model to see what was chosen for you.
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
        errors: Mapping[str, ErrorModel] | None = None,
        time: bool = False,
        behaviour: bool = False,
        heterogeneity: str | None = None,
        latent: Latent = None,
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
        if heterogeneity is not None:
            choose("kind of heterogeneity", heterogeneity, KINDS)
        labelled = [name for name, error in given.items() if isinstance(error, Misclassified)]
        requests = read_latent(latent, given, _TRUE_FAMILIES, categories=labelled)
        by = None if by is None else list(by) if np.ndim(by) else [by]  # type: ignore[list-item]
        if not all(isinstance(name, str) for name in by or ()):
            raise ModelError(f"by must be the name of a column, or a list of names; not {listing(by or ())}.")
        seen = sightings_of(captures)
        varying = _of_the_occasion(seen, [name for name in parsed.covariates if name not in given])
        exact = [name for name in parsed.covariates if name not in [*given, *varying]]
        exact_by = None if by is None else [name for name in by if name not in labelled]
        used = list(dict.fromkeys([*exact, *(exact_by or []), *columns_requested(requests)]))
        declared, ordered = (
            parsed.declared | categories_requested(requests),
            {n: given[n] for n in _in_order(requests, labelled)},
        )
        animals = read_animals(seen, used, declared, ordered, missing)
        terms = CaptureTerms(parsed, animals, seen.occasion_data[varying], time=bool(time), behaviour=bool(behaviour))
        if "N" in terms.names:
            raise ModelError("The name 'N' is needed for the population's size. Rename that column.")
        groups = size.groups(animals.frame, exact, exact_by, parsed.declared)
        joint, parameters, settled = assemble(parsed, varying, animals, terms, groups, requests, heterogeneity, priors)
        space, self._requests = apply_priors(parameters, priors), requests
        refuse_unidentified(space)
        true_groups = [name for name in labelled if name in (parsed.covariates if by is None else by)]
        self._study = Study(parsed, exact, animals, terms, groups, joint, space, settled, heterogeneity, true_groups)
        self._describe(joint, self._study.space, "animal")
        self._arguments = {
            "formula": formula,
            "captures": captures,
            "errors": given,
            "time": time,
            "behaviour": behaviour,
            "heterogeneity": heterogeneity,
        }
        self._arguments |= {"latent": as_given(latent), "by": by, "priors": dict(priors or {}), "missing": missing}
        self._bayesme_columns = {*parsed.columns, *used, *columns_named(given), *seen.rows.attrs.get(LAYOUT, ())}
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
            summarise_true_values=partial(with_levels, study.terms.levels),
            totals=partial(size.draw_sizes, study),
            prediction=self._prediction,
            unestimated=self._unestimated,
            warnings=self._warnings,
            warnings_before=self._warnings_before,
            warnings_after=partial(checks.barely_identified, study.animals),
            check_fit=partial(checks.check_fit, study),
            kept_assumptions=checks.kept_assumptions(study),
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
                np.where(np.isnan(r.typical), np.nan, x)
                for r, x in zip(self._study.animals.readings, terms.typical, strict=True)
            ]
        else:
            frame = as_frame(data, categories=[*self._study.formula.declared])
            used = [name for name in terms.latent if name in self._study.formula.covariates]
            table.require(frame, used, "The formula")
            table.complete(frame, {name: frame[name].isna() for name in used}, None)
            read = {
                name: read_codes(frame, name, terms.levels[name])
                if name in terms.levels
                else table.numbers(frame, name)
                for name in used
            }
            true = [read.get(name, np.zeros(len(frame))) for name in terms.latent]
            arrays = terms.arrays_for(frame)
        inputs = terms.inputs(*arrays) | {"marked": np.full((len(frame), 1), float(marked))}
        inputs["design"] = widen(inputs["design"], self._study.heterogeneity)
        return Prediction(self._joint.mean_at(inputs, true), frame.index, (0.0, 1.0))

    def _variables(self) -> dict[str, pd.Series]:
        captures, animals = sightings_of(self._arguments["captures"]), self._study.animals
        rows = captures.rows[captures.labels.isin(animals.frame.index)[captures.animal]]
        found: dict[str, pd.Series] = {}
        for name, error in self._arguments["errors"].items():
            found |= {column: rows[column] for column in columns_used(name, error, rows)}
        found |= {name: animals.frame[name] for name in animals.frame}
        varying = [name for name in self._study.formula.covariates if name not in [*found, *self._arguments["errors"]]]
        return found | {name: captures.occasion_data[name] for name in varying}

    def _description(self) -> list[tuple[str, list[str]]]:
        animals, terms = self._study.animals, self._study.terms
        effects = [
            self.formula.partition("~")[2].strip() or self.formula,
            *["occasion"] * bool(terms.time_names),
            *["a change after first capture"] * (terms.behaviour and not animals.is_removal),
            *filter(None, [KINDS.get(self._study.heterogeneity or "")]),
        ]
        recaptured = (animals.counts > 1).sum()
        capture = [
            f"log odds of capture: {' + '.join(effects)}",
            f"{len(animals.counts):,} animals seen over {terms.occasions} occasions, {recaptured:,} of them more than "
            f"once{' (removal sampling)' if animals.is_removal else ''}",
        ]
        measured, true = [], []
        for own in animals.readings:
            facts = [
                f"{own.name}: {own.error!r}",
                f"{len(own.value):,} readings, none for {(own.count == 0).sum():,} animals",
            ]
            measured.append("; ".join([*facts, *describe_error(own.error, own.measurement, own.readings.outside)]))
            variable, settled = self._joint.structure.variable(own.name), self._study.settled.get(own.name)
            if settled is None:
                true.append(f"{own.name}: a category in the whole population, by logistic regression")
                continue
            shape = settled.describe_shape(variable.family, asked=self._requests[own.name].dist is not None)
            given = [name.removeprefix(f"true_slope[{own.name}, ")[:-1] for name in variable.coefficients[1:]]
            text = f"{own.name}: {'a ' if variable.family.components > 1 else ''}{shape} in the whole population"
            true.append("; ".join([f"{text}, given {listing(given)}" if given else text, *settled.describe_sd()]))
        return [("Capture", capture), *([("Measurement", measured), ("True values", true)] if measured else [])]

    def _warnings_before(self, method: str) -> list[BayesmeWarning]:
        return notices(self._warnings) if method in ("naive", "ipw") else list(self._warnings)

    def _unestimated(self, method: str) -> tuple[Array, int]:
        return np.array(
            [NEVER if p.prior and p.name in self._study.terms.empty else p.start for p in self._space.parameters]
        ), 0
