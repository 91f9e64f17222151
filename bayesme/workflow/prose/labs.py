"""How a report describes a calibration study."""

from bayesme.base.exceptions import in_words
from bayesme.building.model import BuiltModel
from bayesme.estimators.labs.study import LabStudy
from bayesme.workflow.prose.phrases import MethodsText, Phrase, Source
from bayesme.workflow.prose.true_values import distribution_in_words, sd_differs_by

_CATEGORIES = Source(
    "Cheng and Wang",
    2020,
    "Statistical methods for analysis of combined categorical biomarker data from multiple studies. The Annals of "
    "Applied Statistics, 14",
)
_MATCHED = Source(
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


def labs_text(model: BuiltModel) -> MethodsText:
    study = LabStudy.of(model)
    differs_by = sd_differs_by(model, study.terms.exposure)
    terms, sd_by = study.terms, f"[{', '.join(differs_by)}]" if differs_by else ""
    shape = "Normal mixture" if study.variable.family.components > 1 else "Normal"
    symbols = [
        f"{'log X' if study.logged else 'X'} ~ {shape}(α[study] + τ′W{' + u[set]' * terms.matched}, "
        f"σ{sd_by}²){', in controls' * terms.matched}",
        f"H ~ Normal({'ξ[lab] + b[lab] X' if study.labs.bias else 'X'}, σ[lab]²)",
        f"logit P(Y = 1) = β₀[{'set' if terms.matched else 'study'}] + β′ "
        f"t({'category of X' if len(terms.cuts) else 'X'}, Z)",
        "Y is the outcome, X the true exposure, H a lab's reading, W and Z covariates, and t the formula's terms.",
    ]
    kind = f"{'conditional ' * terms.matched}logistic"
    if model.survival is not None:
        kind = f"{model.survival.family.label} proportional-hazards"
        symbols[2] = f"The hazard of Y at time s is baseline[study](s) exp({symbols[2][symbols[2].index('β′') :]})"
    people, exposure = study.people, terms.exposure
    others = [name for name in model.spec.formula.covariates if name != exposure]
    fitted = (
        f"We fitted a {kind} regression of {model.spec.outcome.name} on "
        f"{in_words([f'categories of {exposure}' if len(terms.cuts) else exposure, *others])}, in "
        f"{len(people.unit):,} people from {len(people.studies)} stud{'ies' if len(people.studies) > 1 else 'y'}, of "
        f"whom {people.both.sum():,} were re-assayed in a reference lab"
    )
    modelled = distribution_in_words(model, exposure)
    latent = (
        f"The true {exposure} was treated as a latent variable ({modelled}), which "
        f"each lab read with a normal error{', a shift and a slope' if study.labs.bias else ''} of its own"
    )
    papers = [_CATEGORIES] if len(terms.cuts) or not (terms.matched or study.labs.bias) else []
    papers += [_MATCHED] if terms.matched or study.labs.bias else []
    estimators = {
        "naive": Phrase("a naive regression that takes the readings for the true values"),
        "exact": Phrase("exact calibration", papers),
        "cutoff": Phrase("cut-off calibration", [_CATEGORIES]),
        "approximate": Phrase("approximate calibration", [_MATCHED]),
        "full": Phrase("full calibration", [_SLOAN]),
        "internalized": Phrase("internalized calibration", [_SLOAN]),
        "two_stage": Phrase("two-stage calibration", [_SLOAN]),
    }
    return MethodsText(fitted, Phrase(latent, papers), symbols, estimators, ["exact"])
