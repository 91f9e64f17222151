"""What the data of a calibration study cannot identify, and signs that they contradict the model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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


def _contrasts(people: People, columns: Array, matched: bool) -> Array:
    """Rows that a separating combination would make all positive: in sets, each case less each control."""
    if not matched:
        return columns * (2 * people.outcome - 1)[:, None]
    cases, controls = (
        people.frame.iloc[:, :0].assign(unit=people.unit, row=np.arange(len(columns)))[people.outcome == y]
        for y in (1, 0)
    )
    pairs = cases.merge(controls, on="unit")
    return columns[pairs["row_x"]] - columns[pairs["row_y"]]


def check_study_terms(terms: StudyTerms, people: People) -> None:
    if not terms.names:
        formula = terms.design_matrix.formula
        raise ModelError(f"The formula {formula.text!r} has no coefficient that matched sets can estimate. Add a term.")
    columns = terms.columns(people.mean_reading)
    if not terms.matched:
        check_rank(terms.names, columns)
        return
    contrasts = _contrasts(people, columns, True)
    contrasts[np.abs(contrasts) < 1e-13 * np.abs(columns).max(axis=0)] = 0
    if constant := [name for name, column in zip(terms.names, contrasts.T, strict=True) if not column.any()]:
        raise DataError(
            f"{listing(constant)} is constant within every matched set, so matching has removed its effect. Leave it "
            "out of the formula; it may stay in an interaction, or in exposure_model."
        )
    if len(independent(contrasts)) < len(terms.names):
        check_rank(terms.names, contrasts, "case-control pair")


def separated_study_terms(terms: StudyTerms, people: People) -> list[str]:
    contrasts = _contrasts(people, terms.columns(people.mean_reading), terms.matched)
    growing = separating(contrasts, np.ones(len(contrasts)) if terms.matched else 2 * people.outcome - 1)
    return np.array(terms.names)[growing].tolist()


def _disagreeing_labs(people: People, *, bias: bool) -> list[BayesmeWarning]:
    """Labs that look to be in other units; and without `bias`, those that plainly differ from the reference."""
    scales, other_units, shifted = lab_scales(people), [], []
    for j, study in enumerate(people.studies):
        pairs = people.reassays(j)
        ratio, error = scales[j], 0.0
        if len(pairs) >= 8 and pairs.std(axis=0).all():
            gaps, ratio = pairs[:, 0] - pairs[:, 1], pairs[:, 0].std() / pairs[:, 1].std()
            error = np.sqrt((1 - np.corrcoef(pairs.T)[0, 1].clip(-1, 1) ** 2) / (len(pairs) - 2))
            if abs(gaps.mean()) > max(4.5 * gaps.std(ddof=1) / np.sqrt(len(pairs) - 4), 0.2 * pairs[:, 1].std()):
                shifted.append(f"{study!r} reads {gaps.mean():+.3g} against the reference")
        if abs(np.log(ratio)) > max(np.log(1.8), 4 * error):
            other_units.append(
                f"{study!r} has readings {ratio:.3g} times as spread out as the {'reference' if error else 'other'} "
                "lab's"
            )
    if other_units:
        remedy = (
            "The results are on the labs' average scale, which is then no real unit."
            if bias
            else "For smaller differences in scale, pass lab_bias=True."
        )
        return [
            AssumptionWarning(
                f"Is a lab in other units? Study {'; '.join(other_units)}. If so, convert its readings. {remedy}"
            )
        ]
    if shifted and not bias:
        return [
            AssumptionWarning(
                f"The model takes the labs to be unbiased, but study {'; '.join(shifted)}. Check the units, and pass "
                "lab_bias=True."
            )
        ]
    return []


def _omitted_covariates(names: list[str]) -> list[BayesmeWarning]:
    message = (
        f"exposure_model leaves out {listing(names)}, which the formula has. If it is correlated with the exposure, "
        "part of the exposure's effect is put down to it. Add it to exposure_model."
    )
    return [AssumptionWarning(message)] if names else []


def lab_warnings(model: BuiltModel) -> list[BayesmeWarning]:
    spec, ((exposure, error),) = model.spec, model.errors.items()
    assert isinstance(error, ByLab)
    assert spec.covariates.formula is not None
    allowed_for = [*spec.covariates.formula.covariates, spec.study_column]
    omitted = [name for name in spec.formula.without([exposure]).covariates if name not in allowed_for]
    return [*_omitted_covariates(omitted), *_disagreeing_labs(model.people, bias=error.bias)]
