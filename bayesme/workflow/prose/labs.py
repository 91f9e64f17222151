"""How a report describes a calibration study."""

from bayesme.building.model import BuiltModel
from bayesme.estimators.labs.study import LabStudy
from bayesme.workflow.prose.phrases import (
    NAIVE,
    MethodsText,
    Phrase,
    Source,
    hazard_equation,
    linear_predictor,
    we_fitted,
)
from bayesme.workflow.prose.true_values import distribution_in_words, sd_differs_by

_CHENG_2020 = Source(
    "Cheng and Wang",
    2020,
    "Statistical methods for analysis of combined categorical biomarker data from multiple studies. The Annals of "
    "Applied Statistics, 14",
)
_CHENG_2021 = Source(
    "Cheng et al.",
    2021,
    "Statistical methods for analysis of combined biomarker data from multiple nested case-control studies. "
    "Statistical Methods in Medical Research, 30",
    "Cheng, Sloan and Wang",
)
_SLOAN = Source(
    "Sloan et al.",
    2019,
    "Design and analysis considerations for combining data from multiple biomarker studies. Statistics in Medicine, 38",
)


def _what_was_fitted(model: BuiltModel, study: LabStudy) -> str:
    if model.survival is not None:
        kind = f"{model.survival.family.label} proportional-hazards"
    else:
        kind = "conditional logistic" if study.terms.matched else "logistic"
    exposure = study.terms.exposure
    exposure_term = f"categories of {exposure}" if model.spec.cuts else exposure
    others = [name for name in model.spec.formula.covariates if name != exposure]
    people = study.people
    studies = f"{len(people.studies)} studies" if len(people.studies) > 1 else "1 study"
    return (
        f"{we_fitted(kind, model.spec.outcome.name, [exposure_term, *others])}, in {len(people.readings):,} people "
        f"from {studies}, of whom {people.is_reassayed.sum():,} were re-assayed in a reference lab"
    )


def _exposure_equation(model: BuiltModel, study: LabStudy) -> str:
    true_value = "log X" if study.logged else "X"
    distribution = "Normal mixture" if study.variable.family.components > 1 else "Normal"
    differs_by = sd_differs_by(model, study.terms.exposure)
    sd = f"σ[{', '.join(differs_by)}]" if differs_by else "σ"
    if study.terms.matched:
        whose = "" if model.spec.are_sets_read_exactly else ", in controls"
        return f"{true_value} ~ {distribution}(α[study] + τ′W + u[set], {sd}²){whose}"
    return f"{true_value} ~ {distribution}(α[study] + τ′W, {sd}²)"


def _equations(model: BuiltModel, study: LabStudy) -> list[str]:
    mean_reading = "ξ[lab] + b[lab] X" if study.labs.bias else "X"
    predictor = linear_predictor("category of X" if model.spec.cuts else "X")
    if model.spec.has_slope_within_cuts:
        predictor += " + δ (X less the mean of its category)"
    if model.survival is None:
        stratum = "set" if study.terms.matched else "study"
        outcome_equation = f"logit P(Y = 1) = β₀[{stratum}] + {predictor}"
    else:
        outcome_equation = hazard_equation("baseline[study]", predictor)
    return [
        _exposure_equation(model, study),
        f"H ~ Normal({mean_reading}, σ[lab]²)",
        outcome_equation,
        "Y is the outcome, X the true exposure, H a lab's reading, W and Z covariates, and t the formula's terms.",
    ]


def _sources(model: BuiltModel, study: LabStudy) -> list[Source]:
    """Return the papers whose models this one follows."""
    if not (study.terms.matched or study.labs.bias):
        return [_CHENG_2020]
    return [_CHENG_2020, _CHENG_2021] if model.spec.cuts else [_CHENG_2021]


def labs_text(model: BuiltModel) -> MethodsText:
    study = LabStudy.of(model)
    exposure = study.terms.exposure
    sources = _sources(model, study)
    error = "a normal error, a shift and a slope" if study.labs.bias else "a normal error"
    assumptions = Phrase(
        f"The true {exposure} was treated as a latent variable ({distribution_in_words(model, exposure)}), which each "
        f"lab read with {error} of its own",
        sources,
    )
    estimators = {
        "naive": NAIVE,
        "exact": Phrase("exact calibration", sources),
        "cutoff": Phrase("cut-off calibration", [_CHENG_2020]),
        "approximate": Phrase("approximate calibration", [_CHENG_2021]),
        "full": Phrase("full calibration", [_SLOAN]),
        "internalized": Phrase("internalized calibration", [_SLOAN]),
        "two_stage": Phrase("two-stage calibration", [_SLOAN]),
    }
    return MethodsText(
        _what_was_fitted(model, study), assumptions, _equations(model, study), estimators, compared_methods=["exact"]
    )
