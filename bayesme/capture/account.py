"""How a report describes this design."""

from typing import TYPE_CHECKING

from bayesme.core.account import Account

if TYPE_CHECKING:
    from bayesme.capture.model import CaptureRecapture


def account(model: "CaptureRecapture") -> Account:
    terms = model._terms
    symbols = [
        "logit p = β′ t(X, "
        f"Z){' + time[occasion]' * bool(terms.time_names)}{' + behaviour, once marked' * terms.behaviour}"
    ]
    symbols += ["W ~ Normal(X, error SD²), for each reading"] * bool(terms.latent)
    symbols.append("N = Σ (1 + U), over the animals seen, with U ~ Geometric(π(Z))")
    symbols.append(
        "p is the chance of capture on one occasion and π that of being seen at all; X are true covariates, Z exact "
        "ones, and t the formula's terms."
    )
    latent = f", treating the true {' and '.join(terms.latent)} as latent" * bool(terms.latent)
    method = (
        "We estimated the size of a closed population from a logistic model of capture, conditioning each animal's "
        f"likelihood on its having been seen{latent} (see Stoklosa et al. 2019)."
    )
    citation = (
        "Stoklosa, Lee and Hwang (2019). Closed population capture-recapture models with measurement error and "
        "missing observations in covariates."
    )
    return Account(method, symbols, [citation], ["ipwcs", "mle"])
