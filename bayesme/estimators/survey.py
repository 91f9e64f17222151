"""Fits whose uncertainty comes from a survey's design, and not from the model alone."""

from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.parameters.transform import unconstrain
from bayesme.estimators.bayes import fit_bayes
from bayesme.estimators.estimates import Estimation, maximum_estimates, maximum_warnings
from bayesme.inference.convergence import Check
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.optimisation.modes import derivatives, first_mode
from bayesme.inference.posterior import Posterior
from bayesme.inference.refinement import Likelihood
from bayesme.model.weighting.survey import Sampling


def fit_weighted_mle(likelihood: Likelihood, sampling: Sampling, seed: int, *, se: str = "sandwich") -> Estimation:
    if se != "sandwich":
        raise ModelError(f"se={se!r} has no meaning under a survey design, whose standard errors are its own sandwich.")
    maximum = maximise(likelihood)
    estimates = maximum_estimates(likelihood.space, maximum, se, sampling)
    return Estimation(estimates, ["Weighted maximum likelihood, with no priors."], maximum_warnings(maximum))


def _symmetric_root(matrix: Array) -> Array:
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T


def fit_weighted_bayes(
    likelihood: Likelihood, sampling: Sampling, seed: int, *, sampler: str = "auto", chains: int = 4, draws: int = 1000
) -> Posterior:
    """Draw under the weighted likelihood, then rotate and stretch the draws to the design's covariance.

    That is Williams and Savitsky's adjustment. The prior's part of the curvature is kept as it is, so that a parameter
    which only its prior identifies keeps its spread. The design's part gets the tails of a t.
    """
    posterior = fit_bayes(likelihood, seed, sampler=sampler, chains=chains, draws=draws)
    space = likelihood.space
    sampled = posterior.chains
    density = LogDensity(space, likelihood.blocks(posterior.level))
    positions = unconstrain(sampled.flat, space.transform)
    centre = np.median(positions, axis=0)
    mode = first_mode(density, centre)

    # Along the mode's basis, the whole curvature is the identity.
    design_root = sampling.root(density.scores(mode.position, mode.basis).T)
    prior_curvature = derivatives(density.log_prior, mode.position, mode.basis)[2]
    prior_root = _symmetric_root(prior_curvature)
    stretch = _symmetric_root(design_root.T @ design_root + prior_root @ prior_root)
    deviations = np.linalg.solve(mode.basis, (positions - centre).T).T @ stretch

    design_share = np.linalg.pinv(stretch @ stretch, hermitian=True) @ design_root.T @ design_root
    degrees = sampling.degrees_of_freedom
    chi_squares = np.random.default_rng([seed, 5]).chisquare(degrees, (len(deviations), 1))
    t_scales = np.sqrt(degrees / chi_squares).clip(max=30)
    deviations = deviations + (t_scales - 1) * deviations @ design_share
    values = space.constrain(centre + deviations @ mode.basis.T)[0]

    remedy = "The design's adjustment needs one clear peak. Simplify the model, or give it tighter priors."
    mode_check = Check("number of clear peaks", float(mode.converged), 1, is_minimum=True, remedy=remedy)
    checks = sampled.own_checks if mode_check.ok else (*sampled.own_checks, mode_check)
    adjusted = replace(sampled, values=values.reshape(sampled.values.shape), own_checks=checks)
    return replace(posterior, chains=adjusted)
