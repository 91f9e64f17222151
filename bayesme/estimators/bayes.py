"""The Bayesian fit, which samples the posterior."""

import numpy as np

from bayesme.base.arguments import choose, whole_number
from bayesme.inference.posterior import SAMPLERS, Posterior, sample_posterior
from bayesme.inference.refinement import Likelihood


def fit_bayes(
    likelihood: Likelihood, seed: int, *, sampler: str = "auto", chains: int = 4, draws: int = 1000
) -> Posterior:
    choose("sampler", sampler, SAMPLERS)
    chains = whole_number("chains", chains, 2)
    draws = whole_number("draws", draws, 50)
    return sample_posterior(likelihood, sampler=sampler, chains=chains, draws=draws, rng=np.random.default_rng(seed))
