"""What the data of a trapping study cannot identify, and signs that they contradict its error models."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataError, IdentificationWarning, ModelError, listing
from bayesme.base.linear import check_rank, independent
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings
from bayesme.building.terms.heterogeneity import GAP, NAME, SD, SHARE
from bayesme.building.terms.occasions import OccasionTerms
from bayesme.data import table
from bayesme.model.error_models import Classical
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.spec import CaptureSpec
from bayesme.resolve.checks.agreement import category_warnings, scale_warnings
from bayesme.resolve.checks.non_detects import blank_warnings, pile_warnings
from bayesme.resolve.checks.readings import check_identified, drift_warnings
from bayesme.resolve.checks.validated import Validated, dependence_warnings


def _check_plain_readings(readings: CovariateReadings, labels: pd.Index) -> None:
    """Refuse plainly noisy readings, by animal, that are a category, or that contradict or cannot tell their SD."""
    name, error, measurement = readings.name, readings.error, readings.measurement
    assert isinstance(error, Classical)
    assert isinstance(measurement, NormalError)
    values = readings.raw[readings.present]
    summary = measurement.replicates(readings)
    if len(np.unique(values)) == 2:
        raise DataError(
            f"{name!r} takes only two values, so it is a category. Describe it by bm.Misclassified; if it is just "
            "missing for some animals, with sensitivity=1 and specificity=1."
        )
    gaps = np.abs(readings.raw - summary["reading"][:, None]) * (readings.setting("sd", 1.0) == 0)
    rounding = 1e-13 * np.abs(values).max() + 1e-9 * np.ptp(values)
    if (differs := np.nansum(gaps, axis=1) > rounding).any():
        raise DataError(
            f"The readings of {name!r} have an SD of 0, yet differ for animals {listing(labels[differs].tolist(), 5)}. "
            "Use bm.Classical() to learn the SD."
        )
    has_replicates = (summary["count"] > 1).any()
    if error.sd is None and not (has_replicates or error.validation):
        raise ModelError(
            f"Nothing identifies the SD of the error of {name!r}: no animal has two readings. Give sd=, as a number "
            "or a Prior."
        )
    if "sd" in readings.learned and has_replicates and not summary["squares"].sum() > 1e-20 * values.var():
        raise DataError(
            f"Each animal's readings of {name!r} agree exactly. Were they copied down its rows? Keep only the real "
            "ones, or give sd=."
        )


def check_animals(model: BuiltModel, capture: CaptureSpec) -> None:
    """Refuse readings that are too few, and captures that cannot tell N."""
    animals = model.animals
    for readings in model.unit_readings:
        if readings.is_read.sum() < 3 or np.ptp(readings.raw[readings.present]) == 0:
            raise DataError(
                f"{readings.name!r} has readings for fewer than three animals, or the same for all. Leave it out."
            )
        if readings.levels is not None:
            check_identified(readings, repeated=bool(animals.records.size.max() > 1))
    for readings in animals.plain_readings.values():
        _check_plain_readings(readings, animals.frame.index)

    if animals.is_removal and (capture.time or not capture.behaviour):
        without_time = ", and leave out time=True" if capture.time else ""
        raise DataError(
            "No animal was recaptured, so the data put no upper limit on N. Trap on more occasions, or check that "
            "the ids match across them. If the animals were removed as they were caught, pass behaviour=True"
            f"{without_time}: N then follows from how fast the catches fall."
        )
    if animals.histories is None and (capture.time or capture.behaviour):
        raise ModelError(
            f"{'time' if capture.time else 'behaviour'}=True needs to know when each animal was caught, and these data "
            "are counts. Give the histories."
        )


def _check_heterogeneity(kind: str, terms: OccasionTerms, priors: Collection[str]) -> None:
    if NAME in terms.latent:
        raise ModelError(f"The name {NAME!r} is needed for each animal's own effect. Rename that column.")
    # The animals seen give one free frequency for each occasion, less one.
    needed = (4 if kind == "mixture" else 3) - sum(name in priors for name in (SD, GAP, SHARE))
    if terms.occasions < needed:
        raise ModelError(
            f"heterogeneity={kind!r} needs at least {needed} occasions, and there are {terms.occasions}. Leave it out, "
            f"or say how much animals differ, as in priors={{{GAP if kind == 'mixture' else SD!r}: ...}}."
        )
    if kind == "normal" and terms.linear and np.ptp(terms.design[:, :, 1:], axis=1).max(initial=0) > 1e-9:
        raise ModelError(
            "heterogeneity='normal' does not go with an error-prone covariate whose slope changes between occasions. "
            "Leave out that interaction, or use heterogeneity='mixture'."
        )


def check_occasion_terms(terms: OccasionTerms, capture: CaptureSpec, priors: Collection[str]) -> None:
    if len(terms.latent) - len(terms.levels) > 1:
        has_steady_slopes = np.ptp(terms.design[:, :, 1:], axis=1).max() < 1e-9
        if not (terms.linear and has_steady_slopes):
            raise ModelError(
                "With several error-prone covariates, each must enter linearly, alone or times an animal's exact "
                "covariate."
            )
    check_rank(terms.names, terms.columns, "animal")
    animals, occasions_in_design = terms.design.shape[:2]
    if capture.time and occasions_in_design > 1:
        with_time = np.hstack([terms.columns, np.tile(terms.time.T, (animals, 1))])
        if len(independent(with_time)) < with_time.shape[1]:
            raise DataError(
                "time=True gives every occasion its own level, which leaves nothing for a covariate of the occasion "
                "to explain. Use one or the other."
            )
    if capture.time and capture.behaviour and terms.occasions == 2:
        raise ModelError("With two occasions, time and behaviour cannot be told apart. Use one or the other.")
    if "N" in terms.names:
        raise ModelError("The name 'N' is needed for the population's size. Rename that column.")
    if capture.heterogeneity is not None:
        _check_heterogeneity(capture.heterogeneity, terms, priors)


def _as_columns(exact: pd.DataFrame) -> dict[str, Array]:
    """Return each exact covariate as (animals, columns), with indicators for a category."""
    coded = {
        name: pd.get_dummies(cells, drop_first=True) if table.is_text(cells) else cells for name, cells in exact.items()
    }
    return {name: values.to_numpy(dtype=float).reshape(len(exact), -1) for name, values in coded.items()}


def _too_noisy(readings: CovariateReadings) -> list[BayesmeWarning]:
    if "sd" in readings.learned:
        return []
    noise = np.mean(readings.setting("sd", 1.0)[readings.present] ** 2)
    values = readings.raw[readings.present]
    if noise <= values.var():
        return []
    message = (
        f"The error SD of {readings.name!r}, {np.sqrt(noise):.3g}, is larger than the SD of its readings, "
        f"{values.std():.3g}. Check its units, and that it is an SD and not a variance."
    )
    return [IdentificationWarning(message)]


def capture_warnings(model: BuiltModel) -> list[BayesmeWarning]:
    """Return what the readings and any validated animals say against their error models."""
    terms = _as_columns(model.frame)
    columns = {}
    for name, values in terms.items():
        for j, column in enumerate(values.T):
            columns[name if values.shape[1] == 1 else f"{name} {j + 1}"] = column

    cautions = [caution for by_record in model.readings for caution in drift_warnings(by_record)]
    for by_record, by_animal in zip(model.readings, model.unit_readings, strict=True):
        if by_animal.levels is None:
            cautions += pile_warnings(by_record)
            cautions += blank_warnings(by_animal, model.data.records, model.data.animals)
            cautions += scale_warnings(by_animal)
        else:
            cautions += category_warnings(by_animal, columns)
        if by_animal.true_values is not None:
            validated = Validated(by_animal, terms)
            cautions += [*dependence_warnings([validated]), *validated.shape_warnings()]
    for readings in model.animals.plain_readings.values():
        cautions += _too_noisy(readings)
    return cautions
