"""Results that are an estimate and its covariance, with Wald intervals."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import PerUnit
from bayesme.engine.groups.planning import GroupPlan
from bayesme.estimators.estimates import Estimation
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.prediction import ANYWHERE, COLUMNS, Bounds, Prediction
from bayesme.workflow.fits.results import Results

# The step of the delta method's differences, in standard errors.
_STEP = 1e-3


def wald(estimate: Array, sd: Array, critical: Array | float, lower: Any, upper: Any) -> Array:
    """Return the estimate, its SD and the two ends of its Wald interval (`COLUMNS`), on a new first axis.

    For a quantity bounded by `lower`, or by both `lower` and `upper`, the interval is symmetric on the log or the logit
    scale, so that it stays in range.
    """
    margins = np.array([-critical * sd, critical * sd])
    with np.errstate(all="ignore"):
        excess = estimate - lower
        share = excess / (upper - lower)
        logits = special.logit(share) + margins / (excess * (1 - share))
        logit_ends = lower + (upper - lower) * special.expit(logits)
        log_ends = lower + excess * np.exp(margins / excess)
        transformed_ends = np.where(np.isfinite(upper), logit_ends, log_ends)
        can_transform = np.isfinite(lower) & (excess > 0) & (estimate < upper)
        ends = np.where(can_transform, transformed_ends, np.clip(estimate + margins, lower, upper))
    return np.array([estimate, sd, *ends])


def _summarise_total(estimate: float, sd: float, floor: float, critical: float) -> list[float]:
    """Return `COLUMNS` for a total, such as a population's size. Its excess over `floor` is taken as lognormal."""
    if not np.isfinite(floor) or not estimate > floor:
        return [estimate, sd, *np.maximum(floor, [estimate - critical * sd, estimate + critical * sd])]
    excess = estimate - floor
    with np.errstate(over="ignore"):
        factor = np.exp(critical * np.sqrt(np.log1p(np.square(sd / excess))))
    return [estimate, sd, floor + excess / factor, floor + excess * factor]


def ratios_from_logs(log_ratios: pd.DataFrame, increments: Any) -> pd.DataFrame:
    """Return exp(increment * coefficient) and its interval, for each row of a summary."""
    scaled = log_ratios[["estimate", "lower", "upper"]].mul(increments, axis=0)
    # A negative increment swaps the interval's ends.
    ends = scaled[["lower", "upper"]]
    with np.errstate(over="ignore"):
        return np.exp(scaled.assign(lower=ends.min(axis=1), upper=ends.max(axis=1)))


class FrequentistResults(Results):
    def __init__(self, model: Fittable, method: str, seed: int, estimation: Estimation) -> None:
        super().__init__(model, method, seed, estimation.warnings)
        self.estimation = estimation
        self.estimates = estimation.estimates

    def _critical(self, level: float) -> float:
        return float(stats.t.ppf((1 + level) / 2, self.estimates.degrees_of_freedom))

    def _summary(self, level: float) -> pd.DataFrame:
        estimates = self.estimates
        parameters = [self.space[name] for name in estimates.names]
        lower, upper = np.array([(parameter.lower, parameter.upper) for parameter in parameters]).T
        critical = stats.t.ppf((1 + level) / 2, estimates.degrees_of(estimates.names))
        summaries = wald(estimates.values, np.sqrt(np.diag(estimates.covariance)), critical, lower, upper)
        table = pd.DataFrame(summaries.T, list(estimates.names), COLUMNS).assign(**estimates.columns)
        table = table.loc[[parameter.role != "internal" for parameter in parameters]]
        if not estimates.totals:
            return table
        totals = [_summarise_total(*total, self._critical(level)) for total in estimates.totals.values()]
        return pd.concat([pd.DataFrame(totals, list(estimates.totals), COLUMNS), table])

    def _ratios(self, increments: Mapping[str, float], level: float) -> pd.DataFrame:
        return ratios_from_logs(self._summary(level).loc[list(increments)], list(increments.values()))

    @property
    def point(self) -> Array:
        """All parameters, with stand-ins for those that the method does not estimate."""
        values = self.model.stand_ins(self.method)[0].copy()
        positions = self.space.positions(self.estimates.names)
        values[positions] = np.where(np.isnan(self.estimates.values), values[positions], self.estimates.values)
        return values

    @cached_property
    def integration_level(self) -> int:
        level = max(self.model.stand_ins(self.method)[1], self.estimates.level)
        if not (self.is_loaded and self.method == "mle"):
            return level
        return self.model.likelihood.level_from(level, self.point[None])

    def derive(
        self, function: Callable[[Array], Array], level: float, bounds: Bounds = ANYWHERE, most: int | None = None
    ) -> Array:
        """Return `COLUMNS` for a function of rows of all parameters, by the delta method with central differences."""
        estimates = self.estimates
        point = self.point
        # The covariance is factor @ diag(signs) @ factor.T, so each of the factor's columns adds one signed square.
        factor, signs = estimates.factors
        steps = np.zeros((len(signs), len(point)))
        steps[:, self.space.positions(estimates.names)] = _STEP * factor.T
        evaluated = function(np.vstack([point, point + steps, point - steps]))
        forward = evaluated[1 : len(signs) + 1]
        backward = evaluated[len(signs) + 1 :]
        derivatives = (forward - backward) / (2 * _STEP)
        variance = np.tensordot(signs, derivatives**2, 1)

        parameter_sds = np.sqrt(np.diag(estimates.covariance))
        coefficient_lacks_sd = any(
            np.isnan(sd) and self.space[name].role == "coefficient"
            for name, sd in zip(estimates.names, parameter_sds, strict=True)
        )
        sd = np.sqrt(np.where((variance < 0) | coefficient_lacks_sd, np.nan, variance))
        return wald(evaluated[0], sd, self._critical(level), *bounds)

    def _group_effects(self, plan: GroupPlan, level: float) -> pd.DataFrame:
        """Return each effect's mean given the data. Its variance is that given the parameters, plus what they add."""
        moments = partial(plan.effect_moments, self.space.names, level=self.integration_level)
        mean, sd_from_parameters = self.derive(lambda draws: moments(draws)[0], level)[:2]
        _, conditional_variances = moments(self.point[None])
        sd = np.sqrt(conditional_variances[0] + sd_from_parameters**2)
        return pd.DataFrame(wald(mean, sd, self._critical(level), *ANYWHERE).T, plan.effect_labels, COLUMNS)

    def _predict(self, prediction: Prediction, level: float) -> pd.DataFrame:
        means = PerUnit(self.space.names, prediction.blocks)
        table = prediction.frame(self.derive(means, level, prediction.bounds))
        if prediction.quantile is None:
            return table
        return prediction.with_interval(table, self._sampling_draws(), level)

    def _sampling_draws(self) -> Array:
        """Return rows of all parameters, with the coefficients drawn from their sampling distribution."""
        names = self.estimates.names
        coefficients = [i for i, name in enumerate(names) if self.space[name].role == "coefficient"]
        factor = self.estimates.factors[0][coefficients]
        draws = np.tile(self.point, (4000, 1))
        noise = np.random.default_rng(0).standard_normal((len(draws), factor.shape[1]))
        draws[:, self.space.positions([names[i] for i in coefficients])] += noise @ factor.T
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
