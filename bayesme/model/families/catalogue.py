"""The families by the names that users give them. Each design lists the names that it takes."""

from bayesme.model.families.counts import NegativeBinomial, Poisson
from bayesme.model.families.family import Family
from bayesme.model.families.gamma import Gamma
from bayesme.model.families.logistic import Bernoulli, Binomial, Multinomial
from bayesme.model.families.mixture import Flexible, LogFlexible, LogMixture, LogSmooth, Mixture, Smooth
from bayesme.model.families.normal import LogNormal, Normal
from bayesme.model.families.student_t import StudentT

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Normal,
    "normal": Normal,
    "lognormal": LogNormal,
    "smooth": Smooth,
    "flexible": Flexible,
    "mixture": Mixture,
    "student_t": StudentT,
    "gamma": Gamma,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "multinomial": Multinomial,
}
# What the names mean for a true value whose error is multiplicative.
ON_LOG_SCALE: dict[str, type[Family]] = {
    "lognormal": LogNormal,
    "smooth": LogSmooth,
    "flexible": LogFlexible,
    "mixture": LogMixture,
}
