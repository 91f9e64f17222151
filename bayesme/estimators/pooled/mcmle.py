"""Monte Carlo maximum likelihood (Liu, McMahan and Gallagher 2017, Appendices A and C)."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from bayesme.base.arguments import is_number, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, ModelError
from bayesme.base.progress import stage
from bayesme.building.model import BuiltModel
from bayesme.estimators.differences import orthogonal_directions
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.pooled.importance import MonteCarloLikelihood, draw_samples

# People times draws: 0.5 GB.
MOST_VALUES = 60_000_000


class Problem:
    """The estimation, by Monte Carlo, of the coefficients and the family's parameters, of which some may be fixed."""

    def __init__(self, model: BuiltModel) -> None:
        self.model = model
        parameters = [parameter for parameter in model.space.parameters if parameter.role in ("coefficient", "outcome")]
        self.start = np.array([parameter.start for parameter in parameters])
        self.free = np.array([parameter.prior is not None for parameter in parameters])
        self.names = [parameter.name for parameter in parameters if parameter.prior is not None]
        self.most_draws = max(100, MOST_VALUES // len(model.pools.pool))
        self._lower = np.array([parameter.lower for parameter in parameters])
        self._directions = orthogonal_directions(model.members.columns[:, : len(model.members.names)], self.free)
        self._fixed = {
            parameter.name: parameter.start for parameter in model.space.parameters if parameter.prior is None
        }

    def check_memory(self, draws: int) -> None:
        if draws > self.most_draws:
            raise ModelError(
                f"{draws:,} draws of each person would take too much memory. Use at most {self.most_draws:,}."
            )

    def likelihood(self, values: Array, draws: int, seed: int) -> MonteCarloLikelihood:
        """Return the likelihood from members who are drawn at the parameter `values`."""
        samples = draw_samples(self.model.joint.by_pools.batches, values, self._fixed, draws, seed)
        return MonteCarloLikelihood(list(samples))

    def _basis(self, likelihood: MonteCarloLikelihood, values: Array) -> Array:
        """Return (parameters, free ones): directions that are about one standard error long."""
        gradients = likelihood(values)[1] @ self._directions
        gradients = gradients - gradients.mean(axis=0)
        scale = np.linalg.norm(gradients, axis=0).clip(1e-300)
        correlation = (gradients / scale).T @ (gradients / scale)
        cholesky = np.linalg.cholesky(correlation + 1e-8 * np.eye(len(scale)))
        return self._directions @ (np.linalg.inv(cholesky).T / scale[:, None])

    def maximise(self, likelihood: MonteCarloLikelihood, start: Array) -> Array:
        basis = self._basis(likelihood, start)

        def objective(offset: Array) -> tuple[float, Array]:
            values = start + basis @ offset
            if (values > self._lower).all():
                log_likelihood, gradients = likelihood(values)
                if np.isfinite(log_likelihood + gradients.sum()):
                    return -log_likelihood, -gradients.sum(axis=0) @ basis
            return 1e30, 0 * offset

        options = {"gtol": 1e-4, "maxiter": 60}
        with np.errstate(all="ignore"):
            solution = minimize(objective, np.zeros(basis.shape[1]), jac=True, method="BFGS", options=options)
        return start + basis @ solution.x

    def report(
        self, likelihood: MonteCarloLikelihood, values: Array, tolerance: float = 0.01
    ) -> tuple[Estimates, Array, list[BayesmeWarning]]:
        """Return the estimates at `values`, their Monte Carlo standard errors, and any warnings."""
        basis = self._basis(likelihood, values)
        log_likelihood, gradients = likelihood(values)
        information = np.nan_to_num(likelihood.information(values, basis))
        noise, fewest_draws = likelihood.gradient_noise(values, basis)
        is_definite = np.linalg.eigvalsh(information).min() > 1e-4
        covariance = np.linalg.inv(information) if is_definite else np.full(noise.shape, np.nan)

        problems = []
        if not is_definite or np.abs(gradients.sum(axis=0) @ basis).max() > tolerance:
            problems.append("No clear maximum of the Monte Carlo likelihood was found, so do not use these estimates.")
        if fewest_draws < 3:
            problems.append(
                f"Some pool is so unusual that its draws are worth only {fewest_draws:.1f}, so the Monte Carlo "
                "standard errors are too small and the estimates may be biased."
            )
        cautions: list[BayesmeWarning] = [
            ConvergenceWarning(f"{problem} 'mle' needs no draws.") for problem in problems
        ]

        directions = basis[self.free]
        estimates = Estimates.along(self.names, values[self.free], directions, covariance)
        mc_covariance = directions @ (covariance @ noise @ covariance) @ directions.T
        mc_errors = np.sqrt(np.diag(mc_covariance).clip(0))
        return replace(estimates, log_likelihood=log_likelihood), mc_errors, cautions


def _maximise_over(
    problem: Problem, start: Array, draws: int, seed: int
) -> tuple[Array, Estimates, Array, list[BayesmeWarning]]:
    """Return all the parameters at the maximum over fresh draws, and then the problem's `report` of it."""
    with stage(f"Maximising over {draws:,} draws"):
        likelihood = problem.likelihood(problem.start, draws, seed)
        values = problem.maximise(likelihood, start)
        return values, *problem.report(likelihood, values)


def fit_mcmle(model: BuiltModel, seed: int, *, draws: int = 2000, mc_se: float | None = 0.01) -> Estimation:
    problem = Problem(model)
    draws = whole_number("draws", draws, 10)
    if mc_se is not None and not (is_number(mc_se) and mc_se > 0):
        raise ModelError(f"mc_se is the largest Monte Carlo standard error to accept, or None for any; not {mc_se!r}.")
    problem.check_memory(draws)

    values, estimates, mc_errors, cautions = _maximise_over(problem, problem.start, draws, seed)
    # nu may be uncertain by tens, and no number of draws would fix it to 0.01.
    worst_error = mc_errors[[name != "nu" for name in problem.names]].max(initial=0)
    if mc_se is not None and worst_error > mc_se:
        # The paper's rule: try once more, with enough draws for the worst parameter.
        needed = int(np.ceil(draws * (worst_error / mc_se) ** 2))
        draws = min(needed, problem.most_draws)
        _, estimates, mc_errors, cautions = _maximise_over(problem, values, draws, seed + 1)
        if needed > draws:
            message = (
                f"Monte Carlo standard errors of {mc_se:g} need about {needed:,} draws, and memory allows {draws:,}. "
                "See the mc_se column, or use 'mle'."
            )
            cautions.append(ConvergenceWarning(message))
    note = f"Monte Carlo maximum likelihood with {draws:,} draws for each pool; Hessian standard errors; seed {seed}."
    return Estimation(replace(estimates, columns={"mc_se": mc_errors}), [note], cautions)
