"""The arguments of a trapping study, as those of a regression whose outcome is a history of captures."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.building.terms.heterogeneity import KINDS
from bayesme.data import table
from bayesme.data.source import LAYOUT
from bayesme.formula.parsing import Formula
from bayesme.model.data import Data
from bayesme.model.error_models import Classical, Misclassified, Systematic
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.error_models.columns import columns_named
from bayesme.model.spec import CaptureSpec, ModelSpec, OutcomeSpec, Regressors
from bayesme.model.structure.grouping import Groups
from bayesme.model.true_value import Latent, Request, categories_requested, columns_requested, read_latent
from bayesme.resolve.captures.animals import fill_unread_records, read_animals, read_records
from bayesme.resolve.captures.captures import Captures, sightings_of
from bayesme.resolve.captures.sightings import Sightings
from bayesme.resolve.draft import Draft, names_in, requested_true_value
from bayesme.resolve.reading.columns import refuse_error_prone_dependence

_TRUE_FAMILIES = ("normal", "smooth", "flexible", "mixture", "lognormal")
MOST_GROUPS = 30


def _check_errors(errors: Any) -> dict[str, ErrorModel]:
    if errors is None:
        return {}
    kinds = Classical | Systematic | Misclassified
    if not (isinstance(errors, Mapping) and all(isinstance(e, kinds) for e in errors.values())):
        raise ModelError(
            "errors must give a Classical, Systematic or Misclassified error for each such covariate, as "
            f"{{'weight': bm.Classical(sd=2)}}; not {errors!r}."
        )
    for error in errors.values():
        if error.per:
            raise ModelError(
                f"CaptureRecapture does not take {type(error).__name__}(per=): each animal has one true value already."
            )
    return dict(errors)


def _in_order(requests: Mapping[str, Request], categories: Collection[str]) -> list[str]:
    """Return the error-prone covariates, with the `categories` last.

    One that is a mixture goes first, and the other numbers are regressed on it.
    """
    mixed = [name for name, request in requests.items() if request.dist == "mixture"]
    if len(mixed) > 1:
        raise ModelError(
            "Only one true covariate can be a mixture. The others are regressed on it, and so share its shape."
        )
    return sorted(dict.fromkeys([*mixed, *requests]), key=lambda name: name in categories)


def _of_the_occasion(captures: Sightings, names: Sequence[str]) -> list[str]:
    """Return those of `names` that are covariates of the occasion.

    A capture log may repeat an occasion's values in its rows. Any other name in both tables is ambiguous.
    """
    rows, occasions = captures.rows, captures.occasion_data
    is_log = len(rows) != len(captures.labels)
    of_occasion = [name for name in names if name in occasions]
    for name in of_occasion:
        if name in rows and not (is_log and rows[name].dropna().isin(occasions[name]).all()):
            raise DataError(f"{name!r} is a column of both the animals and occasion_data. Rename one of the two.")
    return of_occasion


def _check_options(captures: Any, time: Any, behaviour: Any, heterogeneity: Any, missing: Any) -> None:
    if not isinstance(captures, Captures):
        raise DataError(
            f"captures must be a Captures, not a {type(captures).__name__}. Say how the table is laid out, as "
            "with bm.Captures.from_wide(data, occasions=[...])."
        )
    if not all(isinstance(flag, bool | np.bool_) for flag in (time, behaviour)):
        raise ModelError("time and behaviour are True or False. For a covariate of the occasion, give occasion_data.")
    choose("value of missing", missing, ("raise", "drop"))
    if heterogeneity is not None:
        choose("kind of heterogeneity", heterogeneity, KINDS)


def _listed(by: Any) -> list[str] | None:
    if by is None:
        return None
    names = list(by) if np.ndim(by) else [by]
    if not all(isinstance(name, str) for name in names):
        raise ModelError(f"by must be the name of a column, or a list of names; not {listing(names)}.")
    return names


def _is_categorical(column: pd.Series, declared: Collection[str]) -> bool:
    most_values = MOST_GROUPS if table.is_text(column) or column.name in declared else 2
    return column.nunique(dropna=False) <= most_values


def _check_totals(frame: pd.DataFrame, by: Sequence[str]) -> None:
    for name in by:
        if (count := frame[name].nunique(dropna=False)) > MOST_GROUPS:
            raise DataError(
                f"by={name!r} has {count} values, and N is given for at most {MOST_GROUPS} groups. Merge some."
            )
        table.covariate(frame, name, categorical=True)


def read_capture(
    *,
    formula: str,
    captures: Captures,
    errors: Any,
    time: bool,
    behaviour: bool,
    heterogeneity: str | None,
    latent: Latent,
    by: Any,
    priors: Any,
    missing: str,
) -> Draft:
    _check_options(captures, time, behaviour, heterogeneity, missing)
    parsed = Formula.parse(formula, outcome=False)
    errors = _check_errors(errors)
    by = _listed(by)
    refuse_error_prone_dependence(errors)
    misclassified = [name for name, error in errors.items() if isinstance(error, Misclassified)]
    requests = read_latent(latent, errors, _TRUE_FAMILIES, categories=misclassified)
    order = _in_order(requests, misclassified)

    seen = sightings_of(captures)
    of_occasion = _of_the_occasion(seen, [name for name in parsed.covariates if name not in errors])
    of_animal = [name for name in parsed.covariates if name not in [*errors, *of_occasion]]
    totals_by = [name for name in by or [] if name not in misclassified]
    exact = names_in(of_animal, totals_by, columns_requested(requests))
    frame, is_used, cautions = read_animals(seen, exact, parsed.declared | categories_requested(requests), missing)
    if by is None:
        totals_by = [name for name in of_animal if _is_categorical(frame[name], parsed.declared)]
    _check_totals(frame, totals_by)
    occasions = seen.occasion_data[of_occasion]
    table.complete(occasions, table.gaps_in(occasions, of_occasion), None)

    is_used_record = is_used[seen.animal]
    records = fill_unread_records(seen.rows.loc[is_used_record], errors)
    animals = Groups((is_used.cumsum() - 1)[seen.animal[is_used_record]], frame.index)
    true_values, readings = [], {}
    for name in order:
        measurement, readings[name] = read_records(name, errors[name], records, animals)
        true_values.append(requested_true_value(measurement, requests[name]))

    capture = CaptureSpec(
        time=bool(time),
        behaviour=bool(behaviour),
        heterogeneity=heterogeneity,
        totals_by=tuple(totals_by),
        totals_by_true=tuple(name for name in misclassified if name in (parsed.covariates if by is None else by)),
    )
    spec = ModelSpec(
        formula=parsed,
        columns=names_in(parsed.columns, exact, columns_named(errors), seen.rows.attrs.get(LAYOUT, ())),
        categorical=tuple(sorted(parsed.declared)),
        outcome=OutcomeSpec(name="captures", family="capture history"),
        true_values=tuple(true_values),
        covariates=Regressors(formula=parsed.without([*errors, *of_occasion])),
        capture=capture,
        warnings=tuple(cautions),
    )
    cleaned = Data(
        rows=frame,
        outcome=seen.caught[is_used].astype(float),
        readings=readings,
        records=records,
        animals=animals,
        occasions=occasions,
    )
    return Draft({"errors": errors, "by": by}, spec, cleaned)
