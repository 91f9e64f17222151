"""How a report describes this design."""

from typing import TYPE_CHECKING

from bayesme.core.account import Account

if TYPE_CHECKING:
    from bayesme.pooled.model import PooledRegression


def account(model: "PooledRegression") -> Account:
    family, arguments = model._family, model._arguments
    mean = "exp(β′x)" if family.link == "log" else "1 / β′x"
    laws = {"gaussian": "Y ~ Normal(β′x, σ²)", "lognormal": "log Y ~ Normal(β′x, σ²)", "student_t": "Y ~ t(ν, β′x, σ)"}
    noise = " + processing error" * bool(arguments["processing_error"]) + " + assay error" * (
        arguments["error"] is not None
    )
    symbols = [laws.get(family.name, f"Y ~ Gamma(mean {mean}, coefficient of variation σ)"), f"reading = Σ v Y{noise}"]
    symbols.append("Y is a person's value, x their covariates, and v their share of the pool's volume.")
    method = (
        f"We fitted a {family.name.replace('_', ' ')} regression for individuals to the assays of their pools, "
        "treating each person's value as a latent variable and each pool as the volume-weighted mean of its members "
        "(Liu et al. 2017)."
    )
    citation = (
        "Liu, McMahan and Gallagher (2017). A general framework for the regression analysis of pooled biomarker "
        "assessments."
    )
    return Account(method, symbols, [citation], ["mcmle", "mle"])
