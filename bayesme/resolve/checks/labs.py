"""What the data of a calibration study cannot identify, and signs that they contradict the model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataError, ModelError, listing
from bayesme.base.linear import check_rank, independent
from bayesme.building.model import BuiltModel
from bayesme.building.terms.studies import StudyTerms
from bayesme.building.units.people import People
from bayesme.formula.binary import separating
from bayesme.model.error_models.labs import ByLab
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.priors.labs import lab_scales


def refuse_unidentified_labs(values: Array, studies: Groups, exposure: str, reference: str | None, priors: Any) -> None:
    """Refuse readings, as (people, 2), that cannot tell a lab's error from real differences between people."""
    if np.ptp(np.nanmean(values, axis=1)) == 0:
        raise DataError(f"The exposure {exposure!r} is the same in every row, so it has no effect to estimate.")
    if isinstance(priors, Mapping) and all(f"lab_sd[{study}]" in priors for study in studies.labels):
        return
    pairs = values[~np.isnan(values).any(axis=1)]
    if len(pairs) < 3:
        cause = "reference= is not given"
        if reference is not None:
            cause = f"{len(pairs)} people have a reading in both {exposure!r} and {reference!r}"
        raise DataError(
            f"There are too few reference readings: {cause}, so a lab's error cannot be told from real differences "
            "between people. Add re-assays, or give each lab's error SD, as "
            f"priors={{'lab_sd[{studies.labels[0]}]': ...}}."
        )
    if np.ptp(pairs, axis=1).max() == 0:
        raise DataError(
            f"{exposure!r} and {reference!r} agree exactly wherever both are filled in. Is one a copy of the other?"
        )


def _case_minus_control(people: People, columns: Array) -> Array:
    """Return a row for each pair of a case and a control in one matched set: the difference of their `columns`."""
    members = pd.DataFrame({"set": people.unit, "row": np.arange(len(columns))})
    pairs = members[people.outcome == 1].merge(members[people.outcome == 0], on="set", suffixes=("_case", "_control"))
    return columns[pairs["row_case"]] - columns[pairs["row_control"]]


def check_study_terms(terms: StudyTerms, people: People) -> None:
    if not terms.names:
        formula = terms.design_matrix.formula
        raise ModelError(f"The formula {formula.text!r} has no coefficient that matched sets can estimate. Add a term.")
    columns = terms.columns(people.mean_reading)
    if not terms.matched:
        check_rank(terms.names, columns)
        return
    contrasts = _case_minus_control(people, columns)
    contrasts[np.abs(contrasts) < 1e-13 * np.abs(columns).max(axis=0)] = 0
    if constant := [name for name, column in zip(terms.names, contrasts.T, strict=True) if not column.any()]:
        raise DataError(
            f"{listing(constant)} is constant within every matched set, so matching has removed its effect. Leave it "
            "out of the formula; it may stay in an interaction, or in exposure_model."
        )
    if len(independent(contrasts)) < len(terms.names):
        check_rank(terms.names, contrasts, "case-control pair")


def separated_study_terms(terms: StudyTerms, people: People) -> list[str]:
    """Return the coefficients that grow without bound, because some combination tells cases from controls."""
    columns = terms.columns(people.mean_reading)
    if terms.matched:
        contrasts = _case_minus_control(people, columns)
        signs = np.ones(len(contrasts))
    else:
        signs = 2 * people.outcome - 1
        contrasts = columns * signs[:, None]
    return np.array(terms.names)[separating(contrasts, signs)].tolist()


def _comparable_reassays(people: People, study: int) -> Array | None:
    """Return a study's pairs of (local, reference) readings, if there are enough to compare the two labs."""
    pairs = people.reassays(study)
    return pairs if len(pairs) >= 8 and pairs.std(axis=0).all() else None


def labs_in_other_units(people: People) -> list[str]:
    """Return a clause for each study whose readings are far more or less spread out than they should be."""
    scales = lab_scales(people)
    clauses = []
    for study, label in enumerate(people.studies):
        ratio, log_ratio_se = scales[study], 0.0
        if (pairs := _comparable_reassays(people, study)) is not None:
            ratio = pairs[:, 0].std() / pairs[:, 1].std()
            correlation = np.corrcoef(pairs.T)[0, 1].clip(-1, 1)
            log_ratio_se = np.sqrt((1 - correlation**2) / (len(pairs) - 2))
        if abs(np.log(ratio)) > max(np.log(1.8), 4 * log_ratio_se):
            compared_with = "reference" if log_ratio_se else "other"
            clauses.append(f"{label!r} has readings {ratio:.3g} times as spread out as the {compared_with} lab's")
    return clauses


def shifted_labs(people: People) -> list[str]:
    """Return a clause for each study whose lab plainly reads higher or lower than the reference."""
    clauses = []
    for study, label in enumerate(people.studies):
        if (pairs := _comparable_reassays(people, study)) is None:
            continue
        gaps = pairs[:, 0] - pairs[:, 1]
        by_chance = 4.5 * gaps.std(ddof=1) / np.sqrt(len(pairs) - 4)
        if abs(gaps.mean()) > max(by_chance, 0.2 * pairs[:, 1].std()):
            clauses.append(f"{label!r} reads {gaps.mean():+.3g} against the reference")
    return clauses


def disagreeing_labs(people: People, *, bias: bool) -> list[BayesmeWarning]:
    """Warn of labs that look to be in other units; and without `bias`, of those that differ from the reference."""
    if in_other_units := labs_in_other_units(people):
        if bias:
            remedy = "The results are on the labs' average scale, which is then no real unit."
        else:
            remedy = "For smaller differences in scale, pass lab_bias=True."
        message = f"Is a lab in other units? Study {'; '.join(in_other_units)}. If so, convert its readings. {remedy}"
        return [AssumptionWarning(message)]
    if not bias and (shifted := shifted_labs(people)):
        message = (
            f"This fit takes the labs to be unbiased, but study {'; '.join(shifted)}. Check the units, and pass "
            "lab_bias=True."
        )
        return [AssumptionWarning(message)]
    return []


def _omitted_covariates(names: list[str]) -> list[BayesmeWarning]:
    message = (
        f"exposure_model leaves out {listing(names)}, which the formula has. If it is correlated with the exposure, "
        "part of the exposure's effect is put down to it. Add it to exposure_model."
    )
    return [AssumptionWarning(message)] if names else []


def lab_warnings(model: BuiltModel) -> list[BayesmeWarning]:
    spec = model.spec
    ((exposure, error),) = model.errors.items()
    assert isinstance(error, ByLab)
    assert spec.covariates.formula is not None
    allowed_for = [*spec.covariates.formula.covariates, spec.study_column]
    omitted = [name for name in spec.formula.without([exposure]).covariates if name not in allowed_for]
    return [*_omitted_covariates(omitted), *disagreeing_labs(model.people, bias=error.bias)]
