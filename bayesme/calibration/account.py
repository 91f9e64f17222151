"""How a report describes this design."""

from typing import TYPE_CHECKING

from bayesme.core.account import Account

if TYPE_CHECKING:
    from bayesme.calibration.model import LabCalibration


def account(model: "LabCalibration") -> Account:
    terms, structure = model._terms, model._structure
    symbols = [
        f"{'log X' if structure.logged else 'X'} ~ Normal(α[study] + τ′W{' + u[set]' * terms.matched}, "
        f"σ²){', in controls' * terms.matched}",
        f"H ~ Normal({'ξ[lab] + b[lab] X' if structure.bias else 'X'}, σ[lab]²)",
        f"logit P(Y = 1) = β₀[{'set' if terms.matched else 'study'}] + β′ "
        f"t({'category of X' if len(terms.cuts) else 'X'}, Z)",
        "Y is the outcome, X the true exposure, H a lab's reading, W and Z covariates, and t the formula's terms.",
    ]
    method = (
        f"We fitted a {'conditional ' * terms.matched}logistic regression on the "
        f"{'category of the ' * bool(len(terms.cuts))}true value of {terms.exposure}, treating it as a latent "
        "variable that each local lab and the reference lab read with an error of its own (Cheng and Wang 2020; "
        "Cheng et al. 2021)."
    )
    citations = [
        "Cheng and Wang (2020). Statistical methods for analysis of combined categorical biomarker data from "
        "multiple studies.",
        "Cheng, Sloan and Wang (2021). Statistical methods for analysis of combined biomarker data from multiple "
        "nested case-control studies.",
    ]
    return Account(method, symbols, citations, ["exact"])
