"""How a report describes this design."""

from collections.abc import Mapping
from typing import Any

from bayesme.base.exceptions import in_words
from bayesme.engine.pools.case_control import CaseControl
from bayesme.resolve.reading.assays import allowances
from bayesme.resolve.reading.pools import Pools
from bayesme.workflow.report.methods_text import MethodsText, Phrase, Source

_WEINBERG = Source(
    "Weinberg and Umbach",
    1999,
    "Using pooled exposure assessment to improve efficiency in case-control studies. Biometrics, 55",
)
_SAHA = Source(
    "Saha-Chaudhuri et al.",
    2011,
    "Pooled exposure assessment for matched case-control studies. Epidemiology, 22",
    "Saha-Chaudhuri, Umbach and Weinberg",
)
_VAN_DOMELEN = Source(
    "Van Domelen et al.",
    2018,
    "Logistic regression with a continuous exposure measured in pools and subject to errors. Statistics in Medicine, "
    "37",
)
_ESTIMATORS = {
    "naive": Phrase("the same regression with the readings taken as exact"),
    "calibration": Phrase("calibration of the readings in the control pools"),
}


def methods_text(study: CaseControl, pools: Pools, marker: str, arguments: Mapping[str, Any]) -> MethodsText:
    matched, allowed = study.sets is not None, allowances(pools, arguments)
    fitted = (
        f"We fitted a {'conditional' if matched else 'set-based'} logistic regression of {study.outcome} for "
        f"{len(pools.pool):,} people, whose {arguments['exposure']} was assayed in {len(pools.labels):,} pools formed "
        "within outcome"
    )
    latent = (
        f"Each person's exposure was treated as a {marker} latent variable, and each pool as the mean of its members"
    )
    symbols = [
        "P(the case pool of its matched sets) ∝ exp(Σ β′x)" if matched else "logit P(a case pool) = Σ β′x + offset",
        "reading = Σ X / g"
        + " + processing error" * bool(arguments["processing_error"])
        + " + assay error" * (arguments["error"] is not None),
        "The sums are over a pool's g members. x holds a person's terms, and X is their true exposure.",
    ]
    words = latent + (f", allowing for {in_words(allowed)}" if allowed else "")
    sources = [_SAHA if matched else _WEINBERG, *[_VAN_DOMELEN] * bool(allowed)]
    return MethodsText(fitted, Phrase(words, sources), symbols, _ESTIMATORS, ["calibration", "mle"])
