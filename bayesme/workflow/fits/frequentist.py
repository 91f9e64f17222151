"""Fits that are an estimate and its covariance: maximum likelihood and the reference estimators."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesme.api.fit import ANYWHERE, COLUMNS, Bounds, Fit, Prediction, integration_cautions
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, IdentificationWarning, listing
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.parameters.space import ParameterSpace
from bayesme.inference.optimisation.maximum import Maximum, maximise

if TYPE_CHECKING:
    from bayesme.api.model import Model


@dataclass(frozen=True)
class Estimates:
    """Some of a model's parameters. A variance of NaN means that there is no standard error to be had."""

    names: Sequence[str]
    values: Array
    covariance: Array
    degrees_of_freedom: float = np.inf
    log_likelihood: float | None = None
    level: int = 0
    """Of the integration rule."""
    totals: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    """Quantities that are not parameters: estimate, SD, and a floor above which it is lognormal, or -inf for Wald."""
    columns: Mapping[str, Array] = field(default_factory=dict)
    """More columns for the summary."""
    root: Array | None = None
    """The covariance is root * signs @ root.T. Predictions need it, since far from zero the terms of that cancel."""
    signs: Array | None = None
    """An extrapolated covariance may have directions of negative variance."""

    @classmethod
    def along(cls, names: Sequence[str], values: Array, directions: Array, inner: Array | None = None) -> "Estimates":
        """With the covariance `inner` along these directions; by default that of independent standard normals."""
        if inner is None:
            root = np.linalg.qr(directions.T, mode="r").T if directions.shape[1] > len(names) else directions
            return cls(names, values, root @ root.T, root=root, signs=np.ones(root.shape[1]))
        root, signs = _factorised(inner)
        return cls(names, values, directions @ inner @ directions.T, root=directions @ root, signs=signs)

    def take(self, own: Array) -> "Estimates":
        """Only the parameters at these positions."""
        root = None if self.root is None else self.root[own]
        names, covariance = [self.names[i] for i in own], self.covariance[np.ix_(own, own)]
        return replace(self, names=names, values=self.values[own], covariance=covariance, root=root)

    @property
    def factors(self) -> tuple[Array, Array]:
        """`root` and `signs`, with no spread for a parameter that has no standard error."""
        root, signs = _factorised(self.covariance) if self.root is None else (self.root, self.signs)
        assert signs is not None
        return np.nan_to_num(root) * (np.diag(self.covariance) > 0)[:, None], signs


def _factorised(covariance: Array) -> tuple[Array, Array]:
    covariance = np.nan_to_num(covariance, posinf=0, neginf=0)
    sd = np.sqrt(np.abs(np.diag(covariance)))
    divisor = np.where(sd > 0, sd, np.inf)
    variances, axes = np.linalg.eigh(covariance / divisor / divisor[:, None])
    return sd[:, None] * axes * np.sqrt(np.abs(variances)), np.sign(variances)


def wald(estimate: Array, sd: Array, critical: float, lower: Any, upper: Any) -> Array:
    """COLUMNS. The interval is symmetric on the log or logit scale of a bounded quantity, so it stays in range."""
    steps = np.multiply.outer([-critical, critical], sd)
    with np.errstate(all="ignore"):
        above, share = estimate - lower, (estimate - lower) / (upper - lower)
        logit = special.logit(share) + steps / (above * (1 - share))
        ends = np.where(
            np.isfinite(lower) & (above > 0) & (estimate < upper),
            np.where(
                np.isfinite(upper),
                lower + (upper - lower) * special.expit(logit),
                lower + above * np.exp(steps / above),
            ),
            np.clip(estimate + steps, lower, upper),
        )
    return np.array([estimate, sd, *ends])


def _total(estimate: float, sd: float, floor: float, critical: float) -> list[float]:
    if not np.isfinite(floor) or not estimate > floor:
        return [estimate, sd, *np.maximum(floor, [estimate - critical * sd, estimate + critical * sd])]
    with np.errstate(over="ignore"):
        factor = np.exp(critical * np.sqrt(np.log1p(np.square(sd / (estimate - floor)))))
    return [estimate, sd, floor + (estimate - floor) / factor, floor + (estimate - floor) * factor]


class FrequentistFit(Fit):
    """A point estimate with Wald intervals."""

    _extras: tuple[str, ...] = ()
    """What else a subclass holds, each as an attribute with a leading underscore, which is saved with it."""

    def __init__(
        self,
        model: "Model",
        method: str,
        seed: int,
        estimates: Estimates,
        notes: Sequence[str],
        cautions: Sequence[BayesmeWarning] = (),
    ) -> None:
        super().__init__(model, method, seed, cautions)
        self._estimates, self._sentences = estimates, list(notes)
        self.warnings += tuple(model._doubts(self._summary(0.95)))

    def _critical(self, level: float) -> float:
        return float(stats.t.ppf((1 + level) / 2, self._estimates.degrees_of_freedom))

    def _summary(self, level: float) -> pd.DataFrame:
        found = self._estimates
        parameters = [self.model._space[name] for name in found.names]
        lower, upper = np.array([(parameter.lower, parameter.upper) for parameter in parameters]).T
        table = wald(found.values, np.sqrt(np.diag(found.covariance)), self._critical(level), lower, upper)
        frame = pd.DataFrame(table.T, list(found.names), COLUMNS).assign(**found.columns)
        totals = [_total(*total, self._critical(level)) for total in found.totals.values()]
        shown = frame.loc[[parameter.role != "internal" for parameter in parameters]]
        return pd.concat([pd.DataFrame(totals, list(found.totals), COLUMNS), shown]) if totals else shown

    def _ratios(self, increments: Mapping[str, float], level: float) -> pd.DataFrame:
        scaled = self._summary(level).loc[list(increments), COLUMNS].mul(list(increments.values()), axis=0)
        ends = scaled[["lower", "upper"]]
        with np.errstate(over="ignore"):
            return np.exp(scaled[["estimate"]].assign(lower=ends.min(axis=1), upper=ends.max(axis=1)))

    @property
    def _point(self) -> Array:
        """All parameters, with stand-ins for those that the method does not estimate."""
        found, values = self._estimates, self.model._unestimated(self.method)[0].copy()
        positions = self.model._space.positions(found.names)
        values[positions] = np.where(np.isnan(found.values), values[positions], found.values)
        return values

    @property
    def _level(self) -> int:
        return max(self.model._unestimated(self.method)[1], self._estimates.level)

    def _derive(
        self, function: Callable[[Array], Array], level: float, bounds: Bounds = ANYWHERE, most: int | None = None
    ) -> Array:
        """By the delta method."""
        found, space, values = self._estimates, self.model._space, self._point
        sd, (root, signs) = np.sqrt(np.diag(found.covariance)), found.factors
        steps = np.zeros((len(signs), len(values)))
        steps[:, space.positions(found.names)] = 1e-3 * root.T
        results = function(np.vstack([values, values + steps, values - steps]))
        slopes = (results[1 : len(signs) + 1] - results[len(signs) + 1 :]) / 2e-3
        variance = np.tensordot(signs, slopes**2, 1)
        lacking = any(
            np.isnan(x) and space[name].role == "coefficient" for name, x in zip(found.names, sd, strict=True)
        )
        spread = np.sqrt(np.where((variance < 0) | lacking, np.nan, variance))
        return wald(results[0], spread, self._critical(level), *bounds)

    def _predict(self, prediction: Prediction, level: float) -> pd.DataFrame:
        means = PerUnit(self.model._space.names, prediction.blocks)
        table = prediction.frame(self._derive(means, level, prediction.bounds))
        if prediction.quantile is None:
            return table
        return prediction.with_interval(table, self._redrawn(self._point), level)

    def _redrawn(self, values: Array) -> Array:
        """All parameters, with the coefficients drawn from their sampling distribution."""
        found, space = self._estimates, self.model._space
        varied = [i for i, name in enumerate(found.names) if space[name].role == "coefficient"]
        root, draws = found.factors[0][varied], np.tile(values, (4000, 1))
        noise = np.random.default_rng(0).standard_normal((len(draws), root.shape[1]))
        draws[:, space.positions([found.names[i] for i in varied])] += noise @ root.T
        return draws

    def _notes(self) -> list[str]:
        if self._estimates.log_likelihood is None:
            return self._sentences
        return [*self._sentences, f"Log-likelihood {self.log_likelihood:,.2f}, AIC {self.aic:,.2f}."]

    @property
    def log_likelihood(self) -> float:
        value = self._estimates.log_likelihood
        return super().log_likelihood if value is None else float(value)

    @property
    def aic(self) -> float:
        value = self._estimates.log_likelihood
        count = sum(not self.model._space[name].random for name in self._estimates.names)
        return super().aic if value is None else 2 * count - 2 * float(value)


def maximum_cautions(maximum: Maximum) -> list[BayesmeWarning]:
    cautions = integration_cautions(maximum.integration)
    if maximum.at_bound:
        cautions.append(
            IdentificationWarning(
                f"The likelihood is highest with {listing(maximum.at_bound)} at the end of its range. It has no "
                "standard error there, and the others take it as known, so they may be too small. "
                "The Bayesian fit has no such trouble."
            )
        )
    if not maximum.converged:
        cautions.append(
            ConvergenceWarning(
                "No clear maximum of the likelihood was found: it is flat, or still rising, in some direction. "
                "Do not use these estimates. Simplify the model, or use the Bayesian fit."
            )
        )
    return cautions


def maximum_estimates(space: ParameterSpace, maximum: Maximum, se: str) -> Estimates:
    names = list(maximum.estimated)
    positions = space.positions(names)
    found = Estimates.along(names, maximum.values[positions], maximum.root(se)[positions])
    for i in map(names.index, maximum.at_bound):
        found.covariance[i, i] = np.nan
    return replace(found, log_likelihood=maximum.log_likelihood, level=maximum.level)


def fit_mle(model: "Model", seed: int, *, se: str = "hessian") -> Fit:
    choose("kind of standard error", se, ("hessian", "sandwich"))
    maximum = maximise(model._likelihood)
    estimates = maximum_estimates(model._space, maximum, se)
    source = {"hessian": "the Hessian", "sandwich": "the sandwich"}[se]
    notes = [f"Maximum likelihood, with no priors; standard errors from {source}."]
    return FrequentistFit(model, "mle", seed, estimates, notes, maximum_cautions(maximum))
