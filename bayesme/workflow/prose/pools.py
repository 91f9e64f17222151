"""How a report describes a study whose outcome, or whose exposure, was assayed in pools."""

from collections.abc import Sequence

from bayesme.base.exceptions import in_words
from bayesme.building.model import BuiltModel
from bayesme.building.units.pools import Pools
from bayesme.model.spec import PoolingSpec
from bayesme.workflow.prose.phrases import MethodsText, Phrase, Source, we_fitted

_LIU = Source(
    "Liu et al.",
    2017,
    "A general framework for the regression analysis of pooled biomarker assessments. Statistics in Medicine, 36",
    "Liu, McMahan and Gallagher",
)
_MITCHELL = Source(
    "Mitchell et al.", 2014, "Regression for skewed biomarker outcomes subject to pooling. Biometrics, 70"
)
_OF_OUTCOME = {
    "naive": Phrase("a naive regression that takes each pool for one person"),
    "mcmle": Phrase("Monte Carlo maximum likelihood", [_LIU]),
    "mcem": Phrase("Monte Carlo EM", [_MITCHELL]),
}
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
_LYLES = Source(
    "Lyles et al.",
    2015,
    "A discriminant function approach to adjust for processing and measurement error when a biomarker is assayed in "
    "pooled samples. International Journal of Environmental Research and Public Health, 12",
)
_OF_EXPOSURE = {
    "naive": Phrase("the same regression with the readings taken as exact"),
    "calibration": Phrase("calibration of the readings in the control pools"),
}


def _allowances(pooling: PoolingSpec, pools: Pools) -> list[str]:
    """Return what the fit allowed for in the assays."""
    allowed = []
    if pooling.error is not None:
        allowed.append(f"{getattr(pooling.error, 'distribution', 'normal')} assay error")
    if pooling.processing_error:
        allowed.append("normal processing error")
    if pools.censored.any():
        allowed.append(f"the censoring of {pools.censored.sum():,} readings beyond a limit")
    return allowed


def _allowing_for(sentence: str, allowed: Sequence[str]) -> str:
    return f"{sentence}, allowing for {in_words(allowed)}" if allowed else sentence


def _reading_equation(pooling: PoolingSpec, true_value: str) -> str:
    terms = [true_value]
    if pooling.processing_error:
        terms.append("processing error")
    if pooling.error is not None:
        terms.append("assay error")
    return f"reading = {' + '.join(terms)}"


def pooled_outcome_text(model: BuiltModel, pooling: PoolingSpec) -> MethodsText:
    family = model.spec.outcome.family
    pools = model.pools
    gamma_mean = "exp(β′x)" if model.family.link == "log" else "1 / β′x"
    equations = {
        "gaussian": "Y ~ Normal(β′x, σ²)",
        "lognormal": "log Y ~ Normal(β′x, σ²)",
        "student_t": "Y ~ t(ν, β′x, σ)",
        "gamma": f"Y ~ Gamma(mean {gamma_mean}, coefficient of variation σ)",
    }
    symbols = [equations[family]]
    allowed = _allowances(pooling, pools)
    if (spread := model.members.spread) is not None:
        symbols.append("log σ = δ′z, for the covariates z of the spread")
        allowed.append(f"a spread that differs by {in_words(spread.matrix.formula.covariates)}")
    symbols.append(_reading_equation(pooling, "Σ v Y"))
    symbols.append("Y is a person's value, x their covariates, and v their share of the pool's volume.")

    fitted = we_fitted(family.replace("_", " "), pooling.name, model.spec.formula.covariates)
    fitted += f"{model.groups.in_words()} for {len(pools.pool):,} people, from assays of {len(pools.labels):,} pools"
    mean = "mean" if pooling.volume_column is None else "volume-weighted mean"
    latent = f"Each person's value was treated as a latent variable, and each pool as the {mean} of its members"
    return MethodsText(fitted, Phrase(_allowing_for(latent, allowed), [_LIU]), symbols, _OF_OUTCOME, ["mcmle", "mle"])


def pooled_exposure_text(model: BuiltModel, pooling: PoolingSpec) -> MethodsText:
    pools = model.pools
    allowed = _allowances(pooling, pools)
    if model.data.sets is None:
        kind = "set-based logistic"
        equation = "logit P(a case pool) = Σ β′x + offset"
        sources = [_WEINBERG]
    else:
        kind = "conditional logistic"
        equation = "P(the case pool of its matched sets) ∝ exp(Σ β′x)"
        sources = [_SAHA]
    is_retrospective = model.case_control.is_retrospective
    if allowed:
        sources.append(_LYLES if is_retrospective else _VAN_DOMELEN)
    fitted = (
        f"{we_fitted(kind, model.spec.outcome.name)} for {len(pools.pool):,} people, whose "
        f"{pooling.name} was assayed in {len(pools.labels):,} pools formed within outcome"
    )
    latent = (
        f"Each person's exposure was treated as a {pooling.family} latent variable, and each pool as the mean of its "
        "members"
    )
    if is_retrospective:
        latent += ", under the retrospective likelihood"
    symbols = [
        equation,
        _reading_equation(pooling, "Σ X / g"),
        "The sums are over a pool's g members. x holds a person's terms, and X is their true exposure.",
    ]
    if is_retrospective:
        symbols.insert(1, "p(X in a case) ∝ p(X in a control) exp(β′x)")
    phrase = Phrase(_allowing_for(latent, allowed), sources)
    return MethodsText(fitted, phrase, symbols, _OF_EXPOSURE, ["calibration", "mle"])
