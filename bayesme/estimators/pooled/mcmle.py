"""Monte Carlo maximum likelihood (Liu, McMahan and Gallagher 2017, Appendices A and C)."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from bayesme.base.arguments import is_number, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, ModelError
from bayesme.base.linear import orthogonalising
from bayesme.base.progress import stage
from bayesme.designs.pooled.study import Study
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.pooled.importance import MonteCarloLikelihood, draw_samples

# People times draws: 0.5 GB.
MOST_VALUES = 60_000_000


class Problem:
    """The coefficients and the family's parameters, of which some may be fixed."""

    def __init__(self, study: Study) -> None:
        self.study = study
        parameters = [parameter for parameter in study.space.parameters if parameter.role in ("coefficient", "outcome")]
        self.start = np.array([parameter.start for parameter in parameters])
        self.free = np.array([parameter.prior is not None for parameter in parameters])
        self.names = [parameter.name for parameter in parameters if parameter.prior is not None]
        self._lower = np.array([parameter.lower for parameter in parameters])
        basis, count = np.eye(len(parameters)), len(study.design.names)
        own = np.flatnonzero(self.free[:count])
        basis[np.ix_(own, own)] = orthogonalising(study.columns[:, own])
        self._directions = basis[:, self.free]
        self._fixed = {own.name: own.start for own in study.space.parameters if own.prior is None}
        self.most_draws = max(100, MOST_VALUES // len(study.pools.pool))

    def likelihood(self, values: Array, draws: int, seed: int) -> MonteCarloLikelihood:
        return MonteCarloLikelihood(
            list(draw_samples(self.study.joint.by_pools.batches, values, self._fixed, draws, seed))
        )

    def _basis(self, likelihood: MonteCarloLikelihood, values: Array) -> Array:
        """Directions about one standard error long."""
        gradients = likelihood(values)[1] @ self._directions
        gradients = gradients - gradients.mean(axis=0)
        scale = np.linalg.norm(gradients, axis=0).clip(1e-300)
        root = np.linalg.cholesky((gradients / scale).T @ (gradients / scale) + 1e-8 * np.eye(len(scale)))
        return self._directions @ (np.linalg.inv(root).T / scale[:, None])

    def maximise(self, likelihood: MonteCarloLikelihood, start: Array) -> Array:
        basis = self._basis(likelihood, start)

        def objective(offset: Array) -> tuple[float, Array]:
            values = start + basis @ offset
            height, gradients = likelihood(values) if (values > self._lower).all() else (np.nan, None)
            if gradients is None or not np.isfinite(height + gradients.sum()):
                return 1e30, 0 * offset
            return -height, -gradients.sum(axis=0) @ basis

        with np.errstate(all="ignore"):
            found = minimize(
                objective, np.zeros(basis.shape[1]), jac=True, method="BFGS", options={"gtol": 1e-4, "maxiter": 60}
            )
        return start + basis @ found.x

    def report(
        self, likelihood: MonteCarloLikelihood, values: Array, tolerance: float = 0.01
    ) -> tuple[Estimates, Array, list[BayesmeWarning]]:
        """The estimates, their Monte Carlo standard errors, and any doubts."""
        basis, (height, gradients) = self._basis(likelihood, values), likelihood(values)
        information = np.nan_to_num(likelihood.information(values, basis))
        noise, fewest = likelihood.gradient_noise(values, basis)
        peaked = np.linalg.eigvalsh(information).min() > 1e-4
        inverse = np.linalg.inv(information) if peaked else np.full(noise.shape, np.nan)
        problems = []
        if not peaked or np.abs(gradients.sum(axis=0) @ basis).max() > tolerance:
            problems.append("No clear maximum of the Monte Carlo likelihood was found, so do not use these estimates.")
        if fewest < 3:
            problems.append(
                f"Some pool is so unusual that its draws are worth only {fewest:.1f}, so the Monte Carlo standard "
                "errors are too small and the estimates may be biased."
            )
        own = basis[self.free]
        estimates = replace(Estimates.along(self.names, values[self.free], own, inverse), log_likelihood=height)
        errors = np.sqrt(np.diag(own @ (inverse @ noise @ inverse) @ own.T).clip(0))
        return estimates, errors, [ConvergenceWarning(f"{problem} 'mle' needs no draws.") for problem in problems]


def fit_mcmle(study: Study, seed: int, *, draws: int = 2000, mc_se: float | None = 0.01) -> Estimation:
    problem, draws = Problem(study), whole_number("draws", draws, 10)
    if mc_se is not None and not (is_number(mc_se) and mc_se > 0):
        raise ModelError(f"mc_se is the largest Monte Carlo standard error to accept, or None for any; not {mc_se!r}.")
    if draws > problem.most_draws:
        raise ModelError(
            f"{draws:,} draws of each person would take too much memory. Use at most {problem.most_draws:,}."
        )
    values, shortfall = problem.start, None
    for attempt in range(2):
        with stage(f"Maximising over {draws:,} draws"):
            likelihood = problem.likelihood(problem.start, draws, seed + attempt)
            values = problem.maximise(likelihood, values)
            estimates, errors, cautions = problem.report(likelihood, values)
        del likelihood
        # nu may be uncertain by tens, and no number of draws would fix it to 0.01.
        worst = errors[[name != "nu" for name in problem.names]].max(initial=0)
        if attempt or mc_se is None or not worst > mc_se:
            break
        # The paper's rule: once, enough draws for the worst parameter.
        wanted = int(np.ceil(draws * (worst / mc_se) ** 2))
        draws, shortfall = min(wanted, problem.most_draws), wanted if wanted > problem.most_draws else None
    if shortfall:
        message = (
            f"Monte Carlo standard errors of {mc_se:g} need about {shortfall:,} draws, and memory allows {draws:,}."
        )
        cautions.append(ConvergenceWarning(f"{message} See the mc_se column, or use 'mle'."))
    notes = [
        f"Monte Carlo maximum likelihood with {draws:,} draws for each pool; Hessian standard errors; seed {seed}."
    ]
    return Estimation(replace(estimates, columns={"mc_se": errors}), notes, cautions)
