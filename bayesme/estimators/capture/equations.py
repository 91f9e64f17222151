"""Solve a set of estimating equations, look for other roots, and take the sandwich for the estimates and for N."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ConvergenceWarning, listing
from bayesme.building.model import BuiltModel
from bayesme.estimators.capture.size import as_totals
from bayesme.estimators.capture.unmeasured import Share
from bayesme.estimators.differences import derivative_along
from bayesme.estimators.estimates import Estimates, Estimation

# No capture probability is so steep: a root beyond this many logits, over the animals, is one at infinity.
_FARTHEST = 40
_STEP = 1e-3

type Contributions = Callable[[Array], tuple[Array, Array]]
"""From parameters to each animal's score, as (animals, coefficients), and the number of animals that it stands for."""


@dataclass(frozen=True)
class Equations:
    """Estimating equations in all the coefficients, then any nuisance parameters, which are estimated beforehand.

    In the methods, `members` is (animals, groups), and marks those who count toward each group's N.
    """

    contributions: Contributions
    share: Share
    imputed: bool
    """Whether an unmeasured animal's contributions are imputed. If not they are zero, and the rest are weighted."""
    nuisance: Array
    nuisance_influence: Array
    """(animals, nuisance parameters)."""
    free: Array
    directions: Array
    """(coefficients, free ones): changes that each move the log odds by about one."""
    correlated: bool = False
    """Whether an animal's part of N moves with its score, as when both count its captures."""

    def _sums(self, members: Array, coefficients: Array, nuisance: Array) -> Array:
        """Return the equations along `directions`, and then each group's N."""
        weights = np.ones(len(members)) if self.imputed else self.share.measured / self.share.probability
        with np.errstate(all="ignore"):
            scores, stands_for = self.contributions(np.r_[coefficients, nuisance])
            return np.r_[weights @ scores @ self.directions, (weights * stands_for) @ members]

    def root(self, start: Array) -> Array | None:
        """Return the coefficients that solve the equations, if a search from `start` finds any."""
        size = self.directions.shape[1]
        animals = len(self.share.measured)
        no_groups = np.zeros((animals, 0))

        def coefficients_at(position: Array) -> Array:
            return start + self.directions @ (position - 1)

        def mean_score(position: Array) -> Array:
            sums = self._sums(no_groups, coefficients_at(position), self.nuisance)
            return np.nan_to_num(sums / animals, nan=1e6, posinf=1e6, neginf=-1e6)

        # The steps of the differences are long enough for the rounding of a covariate that is far from zero.
        options = {"xtol": 1e-10, "factor": 0.3, "maxfev": 40 * (size + 1), "eps": 1e-9}
        solution = optimize.root(mean_score, np.ones(size), options=options)
        jacobian = np.array([mean_score(solution.x + _STEP * axis) - solution.fun for axis in np.eye(size)]) / _STEP
        # Far out the equations fade to zero without crossing it.
        crosses = np.abs(solution.fun).max() < 1e-7 and np.linalg.svd(jacobian, compute_uv=False).min() > 1e-5
        if crosses and np.abs(solution.x).max() < _FARTHEST:
            return coefficients_at(solution.x)
        return None

    def roots(self, starts: Sequence[Array]) -> list[Array]:
        """Return the distinct roots that are found from `starts`, in order of their distance from the first start."""
        to_directions = np.linalg.inv(self.directions[self.free]) @ np.eye(len(self.free))[self.free]
        roots: list[Array] = []
        for start in starts:
            root = self.root(start)
            if root is not None and all(np.abs(to_directions @ (root - other)).max() > 1e-3 for other in roots):
                roots.append(root)
        return sorted(roots, key=lambda root: float(np.linalg.norm(to_directions @ (root - starts[0]))))

    def _influence_on_sums(self, root: Array, members: Array) -> Array:
        """Return (animals, sums): each animal's part in `_sums`, directly and through all that was estimated first."""
        measured = self.share.measured[:, None]
        scores, stands_for = self.contributions(np.r_[root, self.nuisance])
        terms = np.column_stack([scores @ self.directions, stands_for[:, None] * members])
        influence = self.share.influence(terms * measured)
        if self.imputed:
            influence += ~measured * (terms - self.share.expected(terms * measured))
        sums_at = partial(self._sums, members, root)
        for axis, on_nuisance in zip(np.eye(len(self.nuisance)), self.nuisance_influence.T, strict=True):
            step = _STEP * float(np.linalg.norm(on_nuisance))
            if step:
                influence += np.outer(on_nuisance, derivative_along(sums_at, self.nuisance, axis, step))
        return influence

    def sandwich(self, root: Array, members: Array, information: Array | None = None) -> tuple[Array, Array, Array]:
        """Return each animal's influence on the coefficients, each group's N, and the variances of those.

        Given the `information` along `directions`, a factor of its inverse takes the place of the influence.
        """
        size = self.directions.shape[1]
        sums_at = partial(self._sums, members, nuisance=self.nuisance)
        jacobian = np.array([derivative_along(sums_at, root, direction, _STEP) for direction in self.directions.T])
        on_equations, on_sizes = np.hsplit(self._influence_on_sums(root, members), [size])
        if information is None:
            influence = -on_equations @ np.linalg.inv(jacobian[:, :size])
        else:
            influence = np.linalg.inv(np.linalg.cholesky(information))

        sizes = sums_at(root)[size:]
        through_coefficients = influence @ jacobian[:, size:]
        # Where the score has mean zero given what an animal's part of N depends on, the two parts' variances add.
        squares = (on_sizes**2).sum(axis=0) + (through_coefficients**2).sum(axis=0)
        if self.correlated:
            squares += 2 * (on_sizes * through_coefficients).sum(axis=0)
        return influence @ self.directions.T, sizes, squares - sizes


def _with_no_root(model: BuiltModel, names: list[str], interval: str) -> Estimation:
    unknown_sizes = np.full(len(model.totals), np.nan)
    estimates = Estimates(
        names,
        np.full(len(names), np.nan),
        np.full((len(names), len(names)), np.nan),
        totals=as_totals(model, unknown_sizes, unknown_sizes, interval),
    )
    message = (
        "The estimating equations have no root that could be found, so there is no estimate. Some animals may "
        "never be recaptured under this model, or the error is too large for this method. Simplify it, or use "
        "the Bayesian fit."
    )
    return Estimation(estimates, [], [ConvergenceWarning(message)])


def _with_other_roots(estimates: Estimates, other_roots: Array) -> Estimation:
    """Add a warning of the `other_roots`, which are (roots, free coefficients); or only a note, if all are far."""
    distances = np.abs(other_roots - estimates.values) / np.sqrt(np.diag(estimates.covariance))
    worst = int(distances[0].argmax())
    elsewhere = listing([float(f"{value:.3g}") for value in other_roots[:, worst]])
    message = (
        f"The equations have {len(other_roots) + 1} roots. The one nearest the naive estimate is reported; at the "
        f"rest, {estimates.names[worst]!r} is {elsewhere}."
    )
    if distances.max(axis=1).min() > 10:
        return Estimation(estimates, [f"{message} Those are over ten standard errors away."])
    return Estimation(estimates, [], [ConvergenceWarning(f"{message} The Bayesian fit has no such ambiguity.")])


def estimate(
    model: BuiltModel,
    equations: Equations,
    starts: Sequence[Array],
    interval: str,
    information: Callable[[Array], Array] | None = None,
) -> Estimation:
    """Return the estimates at the root nearest the first start. Any notes and warnings are about the roots."""
    free = equations.free
    names = np.array(model.occasion_terms.all_names)[free].tolist()
    roots = equations.roots(starts)
    if not roots:
        return _with_no_root(model, names, interval)
    root, *other_roots = roots
    members = np.column_stack(list(model.totals.values()))
    influence, sizes, variances = equations.sandwich(root, members, information(root) if information else None)
    estimates = Estimates.along(names, root[free], influence[:, free].T)
    estimates = replace(estimates, totals=as_totals(model, sizes, variances, interval))
    if other_roots:
        return _with_other_roots(estimates, np.array(other_roots)[:, free])
    return Estimation(estimates, [])
