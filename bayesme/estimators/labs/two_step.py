"""The naive fit, and the exact, approximate and cut-off methods of Cheng and Wang (2020) and Cheng et al. (2021)."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from bayesme.base.arguments import choose, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.progress import stage
from bayesme.designs.calibration.study import Study
from bayesme.estimators.estimates import Estimates, Estimation, maximum_estimates, maximum_warnings
from bayesme.estimators.estimator import Once
from bayesme.estimators.labs.first_stage import FirstStage
from bayesme.estimators.labs.second_stage import (
    MOST_NODES,
    Nodes,
    SecondStage,
    at_values,
    by_monte_carlo,
    by_quadrature,
    quadrature_order,
)
from bayesme.inference.optimisation.maximum import Maximum

_SOURCES = {
    "sandwich": "the sandwich over both steps",
    "hessian": "the Hessian, which takes the first step as known",
    "redraw": "redrawing the first step's estimates",
}


def fit_naive(study: Study, seed: int) -> Estimation:
    second = SecondStage(study)
    maximum = second.maximise(at_values(study.people.mean_reading))
    kind = "conditional logistic" if study.terms.matched else "logistic"
    notes = [f"The ordinary {kind} regression on each person's reading, or the mean of their two."]
    estimates = maximum_estimates(second.space, maximum, "hessian")
    return Estimation(estimates, notes, maximum_warnings(maximum))


def _redrawn(
    second: SecondStage, maximum: Maximum, first: FirstStage, nodes_at: Callable[[Array], Nodes], count: int, seed: int
) -> Array:
    """The joint covariance, along the maximum's spread and for the first step: within redraws, plus between them."""
    factor = np.linalg.qr(first.factor.T, mode="r").T
    noise = np.random.default_rng(seed).standard_normal((count, factor.shape[1]))
    estimates, covariances = [], []
    with stage("Redrawing the first step", count) as progress:
        for values in first.values + noise @ factor.T:
            estimate, covariance = second.refit(nodes_at(values), maximum)
            estimates.append(estimate)
            covariances.append(covariance)
            progress.done += 1
    deviations, size = np.array(estimates) - np.mean(estimates, axis=0), maximum.spread.shape[1]
    joint = block_diag(np.mean(covariances, axis=0) + deviations.T @ deviations / (count - 1), factor @ factor.T)
    joint[size:, :size] = (noise @ factor.T).T @ deviations / (count - 1)
    joint[:size, size:] = joint[size:, :size].T
    return joint


def _two_steps(
    study: Study,
    first_step: Once[FirstStage],
    seed: int,
    plug_in: Callable[[Array, Array], Nodes],
    note: str,
    se: str | None,
    redraws: int,
) -> Estimation:
    bias, redraws = study.labs.bias, whole_number("redraws", redraws, 5)
    if se is not None:
        choose(f"kind of standard error, with lab_bias={bias}:", se, ["redraw", "hessian", *["sandwich"] * (not bias)])
    first, second = first_step.result, SecondStage(study)
    se = se or ("redraw" if bias else "hessian" if first.at_zero else "sandwich")

    def nodes_at(values: Array) -> Nodes:
        return plug_in(*first.true_values(values))

    maximum = second.maximise(nodes_at(first.values))
    reported, directions = first.as_reported()
    names, values, factor = (
        [*second.space.names, *first.names],
        np.r_[maximum.values, reported],
        directions @ first.factor,
    )
    if se == "sandwich":
        with stage("Computing the sandwich"):
            influence = np.vstack([second.stacked(maximum, nodes_at, first.values, first.factor), factor])
        estimates = Estimates.along(names, values, influence)
    elif se == "redraw":
        joint = _redrawn(second, maximum, first, nodes_at, redraws, seed)
        estimates = Estimates.along(names, values, block_diag(maximum.spread, directions), joint)
    else:
        estimates = Estimates.along(names, values, block_diag(maximum.spread, factor))
    for i in map(names.index, first.at_zero):
        estimates.covariance[i, i] = np.nan
    estimates = estimates.take(np.flatnonzero([study.space[name].prior is not None for name in names]))
    notes = [
        f"The labs were estimated first, by {'a mixed model' if bias else 'moment equations'}. {note}",
        f"Standard errors from {_SOURCES[se]}{f', {redraws} times; seed {seed}' * (se == 'redraw')}.",
    ]
    return Estimation(estimates, notes, first.cautions + maximum_warnings(maximum))


def fit_exact(
    study: Study,
    first_step: Once[FirstStage],
    seed: int,
    *,
    integration: str | None = None,
    draws: int = 200,
    se: str | None = None,
    redraws: int = 50,
) -> Estimation:
    order, dimensions = quadrature_order(study, int(study.people.size.max()))
    small, draws = order**dimensions <= MOST_NODES, whole_number("draws", draws, 2)
    integration = ("quadrature" if small else "monte_carlo") if integration is None else integration
    choose("integration", integration, ("quadrature", "monte_carlo"))
    if integration == "quadrature" and not small:
        raise ModelError(
            f"A set of {study.people.size.max()} is too large for quadrature. Use integration='monte_carlo'."
        )

    def plug_in(mean: Array, sd: Array) -> Nodes:
        return (
            by_quadrature(study, mean, sd)
            if integration == "quadrature"
            else by_monte_carlo(study, mean, sd, draws, seed)
        )

    how = "quadrature" if integration == "quadrature" else f"{draws} draws, seed {seed}"
    return _two_steps(
        study,
        first_step,
        seed,
        plug_in,
        f"The outcome's likelihood is averaged over the true exposure, by {how}.",
        se,
        redraws,
    )


def fit_cutoff(
    study: Study, first_step: Once[FirstStage], seed: int, *, se: str | None = None, redraws: int = 50
) -> Estimation:
    def plug_in(mean: Array, sd: Array) -> Nodes:
        return at_values(np.exp(mean) if study.logged else mean)

    return _two_steps(
        study, first_step, seed, plug_in, "Each person is put in the category of their predicted exposure.", se, redraws
    )


def fit_approximate(
    study: Study, first_step: Once[FirstStage], seed: int, *, se: str | None = None, redraws: int = 50
) -> Estimation:
    def plug_in(mean: Array, sd: Array) -> Nodes:
        return at_values(np.exp(mean + sd**2 / 2) if study.logged else mean)

    return _two_steps(
        study, first_step, seed, plug_in, "Each person's predicted exposure stands for the true one.", se, redraws
    )


def unsuitable(study: Study, method: str) -> str | None:
    """Return why one of the two-step methods does not apply, if it does not."""
    if study.labs.bias and study.logged:
        return "its first step allows for lab_bias or for a transform, but not for both"
    if method == "cutoff" and not len(study.terms.cuts):
        return "it is for categories. Give cuts=, or use 'approximate'"
    if method == "approximate" and len(study.terms.cuts):
        return "it is for a continuous exposure. With cuts, its counterpart is 'cutoff'"
    return None
