"""Solve a set of estimating equations, look for other roots, and take the sandwich for the estimates and for N."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, listing
from bayesme.designs.capture.size import as_totals
from bayesme.designs.capture.study import Study
from bayesme.estimators.capture.unmeasured import Share
from bayesme.estimators.estimates import Estimates

# No capture probability is so steep: a root beyond this many logits, over the animals, is one at infinity.
_FARTHEST = 40
_STEP = 1e-3


@dataclass(frozen=True)
class Equations:
    """Parameters are all the coefficients, then any nuisance parameters, which are estimated beforehand."""

    terms: Callable[[Array], tuple[Array, Array]]
    """Each animal's score, (animals, coefficients), and its share of N. An unmeasured one's are imputed, or zero."""
    share: Share
    imputed: bool
    nuisance: Array
    nuisance_influence: Array
    """(animals, nuisance parameters)."""
    free: Array
    steps: Array
    """(coefficients, free ones): changes that each move the log odds by about one."""
    correlated: bool = False
    """An animal's share of N moves with its score, as when both count its captures."""

    def sums(self, coefficients: Array, members: Array, nuisance: Array | None = None) -> Array:
        """The equations along `steps`, and then each group's N."""
        weights = np.ones(len(members)) if self.imputed else self.share.measured / self.share.probability
        with np.errstate(all="ignore"):
            scores, shares = self.terms(np.r_[coefficients, self.nuisance if nuisance is None else nuisance])
            return np.r_[weights @ scores @ self.steps, (weights * shares) @ members]

    def root(self, start: Array) -> Array | None:
        size, nobody = self.steps.shape[1], np.zeros((len(self.share.measured), 0))

        def function(offset: Array) -> Array:
            return np.nan_to_num(
                self.sums(start + self.steps @ (offset - 1), nobody) / len(nobody), nan=1e6, posinf=1e6, neginf=-1e6
            )

        # The steps of the differences are long enough for the rounding of a covariate that is far from zero.
        options = {"xtol": 1e-10, "factor": 0.3, "maxfev": 40 * (size + 1), "eps": 1e-9}
        found = optimize.root(function, np.ones(size), options=options)
        slopes = np.array([function(found.x + _STEP * step) - found.fun for step in np.eye(size)]) / _STEP
        # Far out the equations fade to zero without crossing it.
        crosses = np.abs(found.fun).max() < 1e-7 and np.linalg.svd(slopes, compute_uv=False).min() > 1e-5
        return start + self.steps @ (found.x - 1) if crosses and np.abs(found.x).max() < _FARTHEST else None

    def roots(self, starts: Sequence[Array]) -> list[Array]:
        """The distinct roots, the nearest to the first start first."""
        inverse, found = np.linalg.inv(self.steps[self.free]) @ np.eye(len(self.free))[self.free], list[Array]()
        for root in filter(lambda root: root is not None, map(self.root, starts)):
            assert root is not None
            found += [root] * all(np.abs(inverse @ (root - other)).max() > 1e-3 for other in found)
        return sorted(found, key=lambda root: float(np.linalg.norm(inverse @ (root - starts[0]))))

    def sandwich(self, root: Array, members: Array, information: Array | None = None) -> tuple[Array, Array, Array]:
        """The coefficients' influence (with `information`, a factor of its inverse), each N and its variance."""
        size, measured = self.steps.shape[1], self.share.measured
        slopes = np.array([self.sums(root + s, members) - self.sums(root - s, members) for s in _STEP * self.steps.T])
        slopes /= 2 * _STEP
        scores, shares = self.terms(np.r_[root, self.nuisance])
        own = np.column_stack([scores @ self.steps, shares[:, None] * members])
        parts = self.share.influence(own * measured[:, None])
        if self.imputed:
            parts += ~measured[:, None] * (own - self.share.expected(own * measured[:, None]))
        for j, step in enumerate(1e-3 * np.linalg.norm(self.nuisance_influence, axis=0)):
            ahead, behind = (
                self.sums(root, members, self.nuisance + side * step * np.eye(len(self.nuisance))[j])
                for side in (1, -1)
            )
            parts += np.outer(self.nuisance_influence[:, j], (ahead - behind) / (2 * step or 1))
        if information is None:
            influence = -parts[:, :size] @ np.linalg.inv(slopes[:, :size])
        else:
            influence = np.linalg.inv(np.linalg.cholesky(information))
        sizes, through = self.sums(root, members)[size:], influence @ slopes[:, size:]
        # Where the score has mean zero given what the share depends on, the two parts' variances add.
        squares = (parts[:, size:] ** 2).sum(axis=0) + (through**2).sum(axis=0)
        if self.correlated:
            squares += 2 * (parts[:, size:] * through).sum(axis=0)
        return influence @ self.steps.T, sizes, squares - sizes


def estimate(
    study: Study,
    equations: Equations,
    starts: Sequence[Array],
    interval: str,
    information: Callable[[Array], Array] | None = None,
) -> tuple[Estimates, list[BayesmeWarning], list[str]]:
    """The estimates, any doubts, and notes."""
    free, members = equations.free, np.column_stack(list(study.groups.values()))
    names, roots = np.array(study.terms.all_names)[free].tolist(), equations.roots(starts)
    if not roots:
        nothing = np.full(members.shape[1], np.nan)
        message = (
            "The estimating equations have no root that could be found, so there is no estimate. Some animals may "
            "never be recaptured under this model, or the error is too large for this method. Simplify it, or use "
            "the Bayesian fit."
        )
        empty = Estimates(
            names,
            np.full(len(names), np.nan),
            np.full((len(names),) * 2, np.nan),
            totals=as_totals(study, nothing, nothing, interval),
        )
        return empty, [ConvergenceWarning(message)], []
    influence, sizes, variances = equations.sandwich(roots[0], members, information(roots[0]) if information else None)
    estimates = Estimates.along(names, roots[0][free], influence[:, free].T)
    estimates = replace(estimates, totals=as_totals(study, sizes, variances, interval))
    if len(roots) == 1:
        return estimates, [], []
    distances = np.abs([root - roots[0] for root in roots[1:]])[:, free] / np.sqrt(np.diag(estimates.covariance))
    worst = int(distances[0].argmax())
    others = listing([float(f"{root[free][worst]:.3g}") for root in roots[1:]])
    message = (
        f"The equations have {len(roots)} roots. The one nearest the naive estimate is reported; at the rest, "
        f"{names[worst]!r} is {others}."
    )
    if distances.max(axis=1).min() > 10:
        return estimates, [], [f"{message} Those are over ten standard errors away."]
    return estimates, [ConvergenceWarning(f"{message} The Bayesian fit has no such ambiguity.")], []
