"""The naive fit, and the exact, approximate and cut-off methods of Cheng and Wang (2020) and Cheng et al. (2021)."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from bayesme.base.arguments import choose, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.progress import stage
from bayesme.estimators.estimates import Estimates, Estimation, maximum_estimates, maximum_warnings, square_factor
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
from bayesme.estimators.labs.study import LabStudy
from bayesme.inference.optimisation.maximum import Maximum

_SOURCES = {
    "sandwich": "the sandwich over both steps",
    "hessian": "the Hessian, which takes the first step as known",
    "redraw": "redrawing the first step's estimates",
}


def fit_naive(study: LabStudy, seed: int) -> Estimation:
    second = SecondStage(study)
    maximum = second.maximise(at_values(study.people.mean_reading))
    kind = "conditional logistic" if study.terms.matched else "logistic"
    notes = [f"The ordinary {kind} regression on each person's reading, or the mean of their two."]
    estimates = maximum_estimates(second.space, maximum, "hessian")
    return Estimation(estimates, notes, maximum_warnings(maximum))


def _redrawn_covariance(
    second: SecondStage, maximum: Maximum, first: FirstStage, nodes_at: Callable[[Array], Nodes], count: int, seed: int
) -> Array:
    """Return the joint covariance of the coefficients, along the maximum's spread, and of the first step's values.

    The coefficients' part is the covariance within `count` redraws of the first step, plus that between them.
    """
    factor = square_factor(first.factor)
    first_deviations = np.random.default_rng(seed).standard_normal((count, factor.shape[1])) @ factor.T
    estimates = []
    covariances = []
    with stage("Redrawing the first step", count) as progress:
        for values in first.values + first_deviations:
            estimate, covariance = second.refit(nodes_at(values), maximum)
            estimates.append(estimate)
            covariances.append(covariance)
            progress.done += 1
    deviations = np.array(estimates) - np.mean(estimates, axis=0)
    within = np.mean(covariances, axis=0)
    between = deviations.T @ deviations / (count - 1)
    cross = first_deviations.T @ deviations / (count - 1)
    return np.block([[within + between, cross.T], [cross, factor @ factor.T]])


def _default_se(study: LabStudy, first: FirstStage) -> str:
    if study.labs.bias:
        return "redraw"
    return "hessian" if first.at_zero else "sandwich"


def _two_steps(
    study: LabStudy,
    first_step: Once[FirstStage],
    seed: int,
    plug_in: Callable[[Array, Array], Nodes],
    note: str,
    se: str | None,
    redraws: int,
) -> Estimation:
    """Fit the outcome at the nodes that `plug_in` makes of each person's true mean and SD on the normal scale."""
    bias = study.labs.bias
    redraws = whole_number("redraws", redraws, 5)
    if se is not None:
        allowed = ["redraw", "hessian"] if bias else ["redraw", "hessian", "sandwich"]
        choose(f"kind of standard error, with lab_bias={bias}:", se, allowed)
    first = first_step.result
    second = SecondStage(study)
    se = se or _default_se(study, first)

    def nodes_at(values: Array) -> Nodes:
        return plug_in(*first.true_values(values))

    maximum = second.maximise(nodes_at(first.values))
    first_values, jacobian = first.as_reported()
    first_factor = jacobian @ first.factor
    names = [*second.space.names, *first.names]
    values = np.r_[maximum.values, first_values]
    source = _SOURCES[se]
    if se == "sandwich":
        with stage("Computing the sandwich"):
            influence = second.total_influence(maximum, nodes_at, first.values, first.factor)
        estimates = Estimates.along(names, values, np.vstack([influence, first_factor]))
    elif se == "redraw":
        covariance = _redrawn_covariance(second, maximum, first, nodes_at, redraws, seed)
        estimates = Estimates.along(names, values, block_diag(maximum.inverse_hessian_root, jacobian), covariance)
        source += f", {redraws} times; seed {seed}"
    else:
        estimates = Estimates.along(names, values, block_diag(maximum.inverse_hessian_root, first_factor))
    estimates = estimates.without_standard_errors(np.isin(names, first.at_zero))
    estimates = estimates.take(np.flatnonzero([study.space[name].prior is not None for name in names]))

    first_method = "a mixed model" if bias else "moment equations"
    notes = [f"The labs were estimated first, by {first_method}. {note}", f"Standard errors from {source}."]
    return Estimation(estimates, notes, first.cautions + maximum_warnings(maximum))


def fit_exact(
    study: LabStudy,
    first_step: Once[FirstStage],
    seed: int,
    *,
    integration: str | None = None,
    draws: int = 200,
    se: str | None = None,
    redraws: int = 50,
) -> Estimation:
    draws = whole_number("draws", draws, 2)
    largest_set = int(study.people.size.max())
    order, dimensions = quadrature_order(study, largest_set)
    allows_quadrature = order**dimensions <= MOST_NODES
    if integration is None:
        integration = "quadrature" if allows_quadrature else "monte_carlo"
    choose("integration", integration, ("quadrature", "monte_carlo"))
    if integration == "quadrature" and not allows_quadrature:
        raise ModelError(f"A set of {largest_set} is too large for quadrature. Use integration='monte_carlo'.")

    def plug_in(mean: Array, sd: Array) -> Nodes:
        if integration == "quadrature":
            return by_quadrature(study, mean, sd)
        return by_monte_carlo(study, mean, sd, draws, seed)

    how = "quadrature" if integration == "quadrature" else f"{draws} draws, seed {seed}"
    note = f"The outcome's likelihood is averaged over the true exposure, by {how}."
    return _two_steps(study, first_step, seed, plug_in, note, se, redraws)


def fit_cutoff(
    study: LabStudy, first_step: Once[FirstStage], seed: int, *, se: str | None = None, redraws: int = 50
) -> Estimation:
    def at_median(mean: Array, sd: Array) -> Nodes:
        return at_values(np.exp(mean) if study.logged else mean)

    note = "Each person is put in the category of their predicted exposure."
    return _two_steps(study, first_step, seed, at_median, note, se, redraws)


def fit_approximate(
    study: LabStudy, first_step: Once[FirstStage], seed: int, *, se: str | None = None, redraws: int = 50
) -> Estimation:
    def at_mean(mean: Array, sd: Array) -> Nodes:
        return at_values(np.exp(mean + sd**2 / 2) if study.logged else mean)

    note = "Each person's predicted exposure stands for the true one."
    return _two_steps(study, first_step, seed, at_mean, note, se, redraws)


def unsuitable(study: LabStudy, method: str) -> str | None:
    """Return why one of the two-step methods does not apply, if it does not."""
    if study.labs.bias and study.logged:
        return "its first step allows for lab_bias or for a transform, but not for both"
    if method == "cutoff" and not len(study.terms.cuts):
        return "it is for categories. Give cuts=, or use 'approximate'"
    if method == "approximate" and len(study.terms.cuts):
        return "it is for a continuous exposure. With cuts, its counterpart is 'cutoff'"
    return None
