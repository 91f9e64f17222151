"""How a report describes a trapping study."""

from bayesme.base.exceptions import in_words
from bayesme.building.model import BuiltModel
from bayesme.building.readings import is_plain_noise
from bayesme.workflow.prose.description import capture_effects
from bayesme.workflow.prose.phrases import MethodsText, Phrase, Source, linear_predictor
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


def _what_was_fitted(model: BuiltModel) -> str:
    effects = [*model.spec.formula.covariates, *capture_effects(model, "earlier capture")]
    capture = f"a logistic model of capture on {in_words(effects)}" if effects else "a constant probability of capture"
    seen = "removed" if model.animals.is_removal else "seen"
    return (
        f"We estimated the size of a closed population from {len(model.animals.counts):,} animals {seen} on "
        f"{model.occasion_terms.occasions} occasions, with {capture}"
    )


def _assumptions(model: BuiltModel) -> Phrase:
    terms = model.occasion_terms
    words = "Each animal's likelihood was conditioned on its having been seen"
    if not terms.latent:
        return Phrase(words, [_HUGGINS])
    distributions = [*modelled_as(model), *(f"{name} as a misclassified category" for name in terms.levels)]
    words += f", and the true {in_words(terms.latent)} treated as latent ({'; '.join(distributions)})"
    return Phrase(words, [_HUGGINS, _STOKLOSA])


def _equations(model: BuiltModel) -> list[str]:
    log_odds = [linear_predictor()]
    if model.occasion_terms.time_names:
        log_odds.append("time[occasion]")
    if model.occasion_terms.behaviour:
        log_odds.append("behaviour, once marked")
    if model.capture.heterogeneity == "normal":
        log_odds.append("h, with h ~ Normal(0, SD²)")
    elif model.capture.heterogeneity == "mixture":
        log_odds.append("gap · h, with h ~ Bernoulli(share)")

    lines = [f"logit p = {' + '.join(log_odds)}"]
    if model.animals.plain_readings:
        lines.append("W ~ Normal(X, error SD²), for each reading")
    for readings in model.readings:
        if not is_plain_noise(readings):
            lines.append(f"{readings.name}: {readings.measurement.equation}")
    lines.append("N = Σ (1 + U), over the animals seen, with U ~ Geometric(π(Z))")
    lines.append(
        "p is the probability of capture on one occasion and π that of being seen at all; X are true covariates, Z "
        "exact ones, and t the formula's terms."
    )
    return lines


def capture_text(model: BuiltModel) -> MethodsText:
    estimators = {method: Phrase(words, [_STOKLOSA]) for method, words in _CORRECTIONS.items()}
    naive = "the conditional likelihood"
    if model.occasion_terms.latent:
        naive += ", taking the readings for the true values"
    estimators["naive"] = Phrase(naive, [_HUGGINS])
    return MethodsText(_what_was_fitted(model), _assumptions(model), _equations(model), estimators, ["ipwcs", "mle"])
