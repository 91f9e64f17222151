"""How a report describes this design."""

from bayesme.base.exceptions import in_words
from bayesme.designs.capture.heterogeneity import KINDS
from bayesme.designs.capture.study import Study
from bayesme.workflow.report.methods_text import MethodsText, Phrase, Source

_HUGGINS = Source("Huggins", 1989, "On the statistical analysis of capture experiments. Biometrika, 76")
_STOKLOSA = Source(
    "Stoklosa et al.",
    2019,
    "Closed population capture-recapture models with measurement error and missing observations in covariates. "
    "Statistica Sinica, 29",
    "Stoklosa, Lee and Hwang",
)
_CORRECTIONS = {
    "rrc": "refined regression calibration",
    "ncs": "the naive conditional score",
    "cs1": "the conditional score of first readings",
    "cs": "the conditional score",
    "ipw": "inverse probability weighting",
    "ipwcs": "the inverse-probability-weighted conditional score",
    "mics": "the multiple-imputation conditional score",
}


def methods_text(study: Study) -> MethodsText:
    terms = study.terms
    symbols = [
        "logit p = β′ t(X, "
        f"Z){' + time[occasion]' * bool(terms.time_names)}{' + behaviour, once marked' * terms.behaviour}"
        + {None: "", "normal": " + h, with h ~ Normal(0, SD²)", "mixture": " + gap · h, with h ~ Bernoulli(share)"}[
            study.heterogeneity
        ]
    ]
    symbols += ["W ~ Normal(X, error SD²), for each reading"] * any(not own.general for own in study.animals.readings)
    symbols += [f"{own.name}: {own.measurement.equation}" for own in study.animals.readings if own.general]
    symbols.append("N = Σ (1 + U), over the animals seen, with U ~ Geometric(π(Z))")
    symbols.append(
        "p is the probability of capture on one occasion and π that of being seen at all; X are true covariates, Z "
        "exact ones, and t the formula's terms."
    )
    effects = [
        *study.formula.covariates,
        *["occasion"] * bool(terms.time_names),
        *["earlier capture"] * (terms.behaviour and not study.animals.is_removal),
        *filter(None, [KINDS.get(study.heterogeneity or "")]),
    ]
    fitted = (
        f"We estimated the size of a closed population from {len(study.animals.counts):,} animals "
        f"{'removed' if study.animals.is_removal else 'seen'} on {terms.occasions} occasions, with "
        + (f"a logistic model of capture on {in_words(effects)}" if effects else "a constant probability of capture")
    )
    latent = Phrase("Each animal's likelihood was conditioned on its having been seen", [_HUGGINS])
    if terms.latent:
        modelled = [
            f"{name} as {own.in_words(study.joint.structure.variable(name).family)}"
            for name, own in study.settled.items()
        ]
        modelled += [f"{name} as a misclassified category" for name in terms.levels]
        words = f"{latent.words}, and the true {in_words(terms.latent)} treated as latent ({'; '.join(modelled)})"
        latent = Phrase(words, [_HUGGINS, _STOKLOSA])
    naive = "the conditional likelihood" + (", taking the readings for the true values" if terms.latent else "")
    estimators = {name: Phrase(words, [_STOKLOSA]) for name, words in _CORRECTIONS.items()}
    return MethodsText(fitted, latent, symbols, estimators | {"naive": Phrase(naive, [_HUGGINS])}, ["ipwcs", "mle"])
