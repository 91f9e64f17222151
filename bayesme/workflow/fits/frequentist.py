"""Results that are an estimate and its covariance, with Wald intervals."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import PerUnit
from bayesme.engine.groups.planning import GroupPlan
from bayesme.estimators.estimates import Estimation
from bayesme.workflow.fits.prediction import ANYWHERE, COLUMNS, Bounds, Prediction
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.specification import Specification


def wald(estimate: Array, sd: Array, critical: Array | float, lower: Any, upper: Any) -> Array:
    """COLUMNS. The interval is symmetric on the log or logit scale of a bounded quantity, so it stays in range."""
    steps = np.array([-critical * sd, critical * sd])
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


class FrequentistResults(Results):
    def __init__(self, model: Specification, method: str, seed: int, estimation: Estimation) -> None:
        super().__init__(model, method, seed, estimation.warnings)
        self.estimation, self.estimates = estimation, estimation.estimates
        self.warnings += tuple(model.warnings_after(self._summary(0.95)))

    def _critical(self, level: float) -> float:
        return float(stats.t.ppf((1 + level) / 2, self.estimates.degrees_of_freedom))

    def _summary(self, level: float) -> pd.DataFrame:
        found = self.estimates
        parameters = [self.space[name] for name in found.names]
        lower, upper = np.array([(parameter.lower, parameter.upper) for parameter in parameters]).T
        critical = stats.t.ppf((1 + level) / 2, found.degrees_of(found.names))
        table = wald(found.values, np.sqrt(np.diag(found.covariance)), critical, lower, upper)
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
    def point(self) -> Array:
        """All parameters, with stand-ins for those that the method does not estimate."""
        found, values = self.estimates, self.model.stand_ins(self.method)[0].copy()
        positions = self.space.positions(found.names)
        values[positions] = np.where(np.isnan(found.values), values[positions], found.values)
        return values

    @property
    def integration_level(self) -> int:
        return max(self.model.stand_ins(self.method)[1], self.estimates.level)

    def derive(
        self, function: Callable[[Array], Array], level: float, bounds: Bounds = ANYWHERE, most: int | None = None
    ) -> Array:
        """By the delta method."""
        found, space, values = self.estimates, self.space, self.point
        sd, (factor, signs) = np.sqrt(np.diag(found.covariance)), found.factors
        steps = np.zeros((len(signs), len(values)))
        steps[:, space.positions(found.names)] = 1e-3 * factor.T
        results = function(np.vstack([values, values + steps, values - steps]))
        slopes = (results[1 : len(signs) + 1] - results[len(signs) + 1 :]) / 2e-3
        variance = np.tensordot(signs, slopes**2, 1)
        lacking = any(
            np.isnan(x) and space[name].role == "coefficient" for name, x in zip(found.names, sd, strict=True)
        )
        spread = np.sqrt(np.where((variance < 0) | lacking, np.nan, variance))
        return wald(results[0], spread, self._critical(level), *bounds)

    def _group_effects(self, plan: GroupPlan, level: float) -> pd.DataFrame:
        """Each is its mean given the data. Its variance is that given the parameters, and what they add."""
        moments = partial(plan.effect_moments, self.space.names, level=self.integration_level)
        mean, spread = self.derive(lambda draws: moments(draws)[0], level)[:2]
        sd = np.sqrt(moments(self.point[None])[1][0] + spread**2)
        return pd.DataFrame(wald(mean, sd, self._critical(level), *ANYWHERE).T, plan.effect_labels, COLUMNS)

    def _predict(self, prediction: Prediction, level: float) -> pd.DataFrame:
        means = PerUnit(self.space.names, prediction.blocks)
        table = prediction.frame(self.derive(means, level, prediction.bounds))
        if prediction.quantile is None:
            return table
        return prediction.with_interval(table, self._redrawn(self.point), level)

    def _redrawn(self, values: Array) -> Array:
        """All parameters, with the coefficients drawn from their sampling distribution."""
        found, space = self.estimates, self.space
        varied = [i for i, name in enumerate(found.names) if space[name].role == "coefficient"]
        factor, draws = found.factors[0][varied], np.tile(values, (4000, 1))
        noise = np.random.default_rng(0).standard_normal((len(draws), factor.shape[1]))
        draws[:, space.positions([found.names[i] for i in varied])] += noise @ factor.T
        return draws

    def notes(self) -> list[str]:
        if self.estimates.log_likelihood is None:
            return [*self.estimation.notes, *self.remarks()]
        text = f"Log-likelihood {self.estimates.log_likelihood:,.2f}, AIC {self.aic:,.2f}"
        if self.model.outcome_blocks is None:
            text += "."
        elif self.method == "mle":
            text += (
                ". They score the outcome and the readings together, so a covariate that only predicts the readings "
                "lowers the AIC. To choose covariates by it, give every model the same TrueValue(mean=)."
            )
        else:
            text += ". They score the outcome alone, and cannot be set against those of 'mle'."
        return [*self.estimation.notes, text, *self.remarks()]

    def p_values(self, table: pd.DataFrame) -> pd.Series:
        """Return each coefficient's two-sided Wald p against zero. Zero is no possible value for the other rows."""
        statistics = (table["estimate"] / table["sd"]).abs().where(table.index.isin(self.named("coefficient")))
        return pd.Series(2 * stats.t.sf(statistics, self.estimates.degrees_of(table.index)), table.index)

    @property
    def aic(self) -> float:
        assert self.estimates.log_likelihood is not None
        count = sum(not self.space[name].random for name in self.estimates.names)
        return 2 * count - 2 * float(self.estimates.log_likelihood)
