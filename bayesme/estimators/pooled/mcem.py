"""Monte Carlo EM for lognormal pools with no error (Mitchell et al. 2014), with Louis's standard errors."""

import numpy as np

from bayesme.base.arguments import whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ConvergenceWarning, ModelError
from bayesme.base.linear import solve
from bayesme.base.progress import stage
from bayesme.designs.pooled.study import Study
from bayesme.estimators.estimates import Estimation
from bayesme.estimators.pooled.mcmle import Problem

_MOST_STEPS = 1000


def _step(problem: Problem, values: Array, draws: int, seed: int) -> tuple[Array, float]:
    """One step of EM, and how far it moves anyone's mean or SD, in SDs."""
    designs, means, variances = [], [], []
    for sample in problem.likelihood(values, draws, seed).samples:
        logs, weights = np.log(sample.people), sample.weights(values)[1][:, :, None]
        mean = logs @ weights
        designs.append(sample.design.reshape(-1, sample.design.shape[2]))
        means.append(mean.ravel())
        variances.append(((logs - mean) ** 2 @ weights).ravel())
    design, mean = np.vstack(designs), np.concatenate(means)
    residuals, new, free = mean - design @ [*values[:-1], 1], values.copy(), np.flatnonzero(problem.free[:-1])
    new[free] += solve(design[:, free], residuals)
    change = design[:, :-1] @ (new - values)[:-1]
    if problem.free[-1]:
        new[-1] = np.sqrt(np.mean((residuals - change) ** 2 + np.concatenate(variances)))
    return new, float(max(np.abs(change).max(), abs(new[-1] - values[-1])) / new[-1])


def fit_mcem(study: Study, seed: int, *, draws: int = 2000) -> Estimation:
    problem, draws = Problem(study), whole_number("draws", draws, 10)
    if draws > problem.most_draws:
        raise ModelError(
            f"{draws:,} draws of each person would take too much memory. Use at most {problem.most_draws:,}."
        )
    values, steps = problem.start, 0
    # Few draws while far off. Every step reuses its random numbers, so that the steps can shrink to nothing.
    for count in (max(10, draws // 10), draws):
        with stage(f"EM with {count:,} draws"):
            for _ in range(_MOST_STEPS):
                values, moved = _step(problem, values, count, seed)
                steps += 1
                if moved < 1e-4:
                    break
    estimates, _, cautions = problem.report(problem.likelihood(values, draws, seed), values, tolerance=0.1)
    if moved >= 1e-4:
        cautions.append(ConvergenceWarning(f"EM was still moving after {steps:,} steps. Use 'mle'."))
    notes = [
        f"Monte Carlo EM: {steps} steps, ending with {draws:,} draws a pool; Louis's standard errors; seed {seed}."
    ]
    return Estimation(estimates, notes, cautions)
