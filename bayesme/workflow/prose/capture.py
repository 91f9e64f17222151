"""How a report describes a trapping study."""

from bayesme.base.exceptions import in_words
from bayesme.building.model import BuiltModel
from bayesme.building.readings import is_plain_noise
from bayesme.workflow.prose.description import capture_effects
from bayesme.workflow.prose.phrases import MethodsText, Phrase, Source
from bayesme.workflow.prose.true_values import modelled_as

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


def capture_text(model: BuiltModel) -> MethodsText:
    terms = model.occasion_terms
    symbols = [
        "logit p = β′ t(X, "
        f"Z){' + time[occasion]' * bool(terms.time_names)}{' + behaviour, once marked' * terms.behaviour}"
        + {None: "", "normal": " + h, with h ~ Normal(0, SD²)", "mixture": " + gap · h, with h ~ Bernoulli(share)"}[
            model.capture.heterogeneity
        ]
    ]
    if model.animals.plain_readings:
        symbols.append("W ~ Normal(X, error SD²), for each reading")
    for readings in model.readings:
        if not is_plain_noise(readings):
            symbols.append(f"{readings.name}: {readings.measurement.equation}")
    symbols.append("N = Σ (1 + U), over the animals seen, with U ~ Geometric(π(Z))")
    symbols.append(
        "p is the probability of capture on one occasion and π that of being seen at all; X are true covariates, Z "
        "exact ones, and t the formula's terms."
    )
    effects = [*model.spec.formula.covariates, *capture_effects(model, "earlier capture")]
    fitted = (
        f"We estimated the size of a closed population from {len(model.animals.counts):,} animals "
        f"{'removed' if model.animals.is_removal else 'seen'} on {terms.occasions} occasions, with "
        + (f"a logistic model of capture on {in_words(effects)}" if effects else "a constant probability of capture")
    )
    latent = Phrase("Each animal's likelihood was conditioned on its having been seen", [_HUGGINS])
    if terms.latent:
        modelled = modelled_as(model)
        modelled += [f"{name} as a misclassified category" for name in terms.levels]
        words = f"{latent.words}, and the true {in_words(terms.latent)} treated as latent ({'; '.join(modelled)})"
        latent = Phrase(words, [_HUGGINS, _STOKLOSA])
    naive = "the conditional likelihood" + (", taking the readings for the true values" if terms.latent else "")
    estimators = {name: Phrase(words, [_STOKLOSA]) for name, words in _CORRECTIONS.items()}
    return MethodsText(fitted, latent, symbols, estimators | {"naive": Phrase(naive, [_HUGGINS])}, ["ipwcs", "mle"])
