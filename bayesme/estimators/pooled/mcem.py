"""Monte Carlo EM for lognormal pools with no error (Mitchell et al. 2014), with Louis's standard errors."""

import numpy as np

from bayesme.base.arguments import whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ConvergenceWarning
from bayesme.base.linear import solve
from bayesme.base.progress import stage
from bayesme.building.model import BuiltModel
from bayesme.estimators.estimates import Estimation
from bayesme.estimators.pooled.mcmle import Problem

_MOST_STEPS = 1000
# EM stops when a step moves nobody's mean or SD by this many SDs.
_TOLERANCE = 1e-4


def _e_step(problem: Problem, values: Array, draws: int, seed: int) -> tuple[Array, Array, Array]:
    """Return everyone's row of the design matrix, and the mean and variance of their log value given their pool."""
    designs, means, variances = [], [], []
    for sample in problem.likelihood(values, draws, seed).samples:
        logs = np.log(sample.people)
        weights = sample.weights(values)[1][:, :, None]
        mean = logs @ weights
        designs.append(sample.design.reshape(-1, sample.design.shape[2]))
        means.append(mean.ravel())
        variances.append(((logs - mean) ** 2 @ weights).ravel())
    return np.vstack(designs), np.concatenate(means), np.concatenate(variances)


def _em_step(problem: Problem, values: Array, draws: int, seed: int) -> tuple[Array, float]:
    """Return the parameters after one step of EM, and the most that it moved anyone's mean or SD, in SDs."""
    design, means, variances = _e_step(problem, values, draws, seed)
    residuals = means - design @ [*values[:-1], 1]
    free = np.flatnonzero(problem.free[:-1])
    updated = values.copy()
    updated[free] += solve(design[:, free], residuals)
    change = design[:, :-1] @ (updated - values)[:-1]
    if problem.free[-1]:
        updated[-1] = np.sqrt(np.mean((residuals - change) ** 2 + variances))
    sigma = updated[-1]
    return updated, float(max(np.abs(change).max(), abs(sigma - values[-1])) / sigma)


def fit_mcem(model: BuiltModel, seed: int, *, draws: int = 2000) -> Estimation:
    problem = Problem(model)
    draws = whole_number("draws", draws, 10)
    problem.check_memory(draws)
    values = problem.start
    steps = 0
    # Few draws while far off. Every step reuses its random numbers, so that the steps can shrink to nothing.
    for count in (max(10, draws // 10), draws):
        with stage(f"EM with {count:,} draws"):
            for _ in range(_MOST_STEPS):
                values, moved = _em_step(problem, values, count, seed)
                steps += 1
                if moved < _TOLERANCE:
                    break
    estimates, _, cautions = problem.report(problem.likelihood(values, draws, seed), values, tolerance=0.1)
    if moved >= _TOLERANCE:
        cautions.append(ConvergenceWarning(f"EM was still moving after {steps:,} steps. Use 'mle'."))
    note = f"Monte Carlo EM: {steps} steps, ending with {draws:,} draws a pool; Louis's standard errors; seed {seed}."
    return Estimation(estimates, [note], cautions)
