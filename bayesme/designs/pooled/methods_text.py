"""How a report describes this design."""

from collections.abc import Mapping
from typing import Any

from bayesme.base.exceptions import in_words
from bayesme.designs.pooled.study import Study
from bayesme.resolve.reading.assays import allowances
from bayesme.workflow.report.methods_text import MethodsText, Phrase, Source

_LIU = Source(
    "Liu et al.",
    2017,
    "A general framework for the regression analysis of pooled biomarker assessments. Statistics in Medicine, 36",
    "Liu, McMahan and Gallagher",
)
_MITCHELL = Source(
    "Mitchell et al.", 2014, "Regression for skewed biomarker outcomes subject to pooling. Biometrics, 70"
)
_ESTIMATORS = {
    "naive": Phrase("a naive regression that takes each pool for one person"),
    "mcmle": Phrase("Monte Carlo maximum likelihood", [_LIU]),
    "mcem": Phrase("Monte Carlo EM", [_MITCHELL]),
}


def methods_text(study: Study, arguments: Mapping[str, Any]) -> MethodsText:
    family = study.family
    mean = "exp(β′x)" if family.link == "log" else "1 / β′x"
    equations = {
        "gaussian": "Y ~ Normal(β′x, σ²)",
        "lognormal": "log Y ~ Normal(β′x, σ²)",
        "student_t": "Y ~ t(ν, β′x, σ)",
    }
    noise = " + processing error" * bool(arguments["processing_error"]) + " + assay error" * (
        arguments["error"] is not None
    )
    symbols = [
        equations.get(study.family_name, f"Y ~ Gamma(mean {mean}, coefficient of variation σ)"),
        f"reading = Σ v Y{noise}",
    ]
    symbols.append("Y is a person's value, x their covariates, and v their share of the pool's volume.")
    pools, covariates = study.pools, study.design.formula.covariates
    fitted = (
        f"We fitted a {study.family_name.replace('_', ' ')} regression of {study.outcome}"
        f"{f' on {in_words(covariates)}' if covariates else ''}{study.groups.in_words()} "
        f"for {len(pools.pool):,} people, from assays of "
        f"{len(pools.labels):,} pools"
    )
    allowed = allowances(pools, arguments)
    if study.spread is not None:
        symbols.insert(1, "log σ = δ′z, for the covariates z of the spread")
        allowed.append(f"a spread that differs by {in_words(study.spread.matrix.formula.covariates)}")
    latent = (
        "Each person's value was treated as a latent variable, and each pool as the "
        f"{'mean' if arguments['volume'] is None else 'volume-weighted mean'} of its members"
        + (f", allowing for {in_words(allowed)}" if allowed else "")
    )
    return MethodsText(fitted, Phrase(latent, [_LIU]), symbols, _ESTIMATORS, ["mcmle", "mle"])
