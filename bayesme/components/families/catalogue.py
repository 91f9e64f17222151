"""The families by the names that users give them. Each design lists the names that it takes."""

from bayesme.components.families.counts import NegativeBinomial, Poisson
from bayesme.components.families.family import Family
from bayesme.components.families.gamma import Gamma
from bayesme.components.families.logistic import Bernoulli, Binomial, Multinomial
from bayesme.components.families.mixture import Flexible, LogFlexible, LogMixture, Mixture
from bayesme.components.families.normal import LogNormal, Normal
from bayesme.components.families.student_t import StudentT

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Normal,
    "normal": Normal,
    "lognormal": LogNormal,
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
ON_LOG_SCALE: dict[str, type[Family]] = {"lognormal": LogNormal, "flexible": LogFlexible, "mixture": LogMixture}
