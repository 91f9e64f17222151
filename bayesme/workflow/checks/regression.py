"""The misfits of a regression's outcome, which every fit looks for."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals
from bayesme.building.model import BuiltModel
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Sample
from bayesme.engine.structure import Variable
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.sharing import group_means
from bayesme.model.structure.grouping import Groups
from bayesme.workflow.checks.misfit import Misfit
from bayesme.workflow.checks.regression_statistics import as_read, survival_checks

# In SDs of the readings. Their square is capped there, so that a few far readings do not decide the curvature.
_CAP = 3
# The log of the smallest ratio that matters, of two dispersions or of two standard errors.
_LEAST_LOG_RATIO = float(np.log(1.25))


def _capped_square(standardised: Array) -> Array:
    return np.minimum(standardised**2, _CAP**2)


class _NaiveRegression:
    """The ordinary regression of real or simulated outcomes on their readings, in some of the rows.

    An `index` is the number of an error-prone covariate.
    """

    def __init__(self, model: BuiltModel, rows: Array) -> None:
        self._model = model
        self._rows = rows
        self._glm = model.glm.take(rows)
        self._exact = model.covariates.values[rows]
        self._inputs = {key: array[rows] for key, array in model.design_matrix.inputs.items()}
        self._readings = [readings.take(rows) for readings in model.readings]
        # A simulated reading may lie where a term is undefined.
        self._lowest = [
            moments.values().min() if np.isfinite(moments.domain.lower) else None for moments in model.moments
        ]
        # Every check is applied to one sample before the next is drawn, so they can share its regression.
        self._latest: tuple[Sample, Array, Array] | None = None

    def readings(self, sample: Sample, index: int) -> Array:
        """Return each row's reading of a covariate, in the units of its true values."""
        name = self._model.readings[index].name
        groups = self._model.sharing(name)
        if groups is not None:
            groups = groups.take(self._rows)
        values = as_read(self._readings[index], sample.readings.get(name), groups)
        values = self._model.unit_readings[index].in_true_units(values)
        lowest = self._lowest[index]
        return values if lowest is None else values.clip(lowest, None)

    def _reading_residuals(self, sample: Sample, index: int) -> Array:
        return residuals(self.readings(sample, index), self._exact)

    def _fit(self, sample: Sample) -> tuple[Array, Array]:
        """Return the Pearson residuals, and the design times the roots of the weights; NaN in rows with no reading."""
        if self._latest is not None and self._latest[0] is sample:
            return self._latest[1:]
        readings = [self.readings(sample, index) for index in range(len(self._readings))]
        # (columns, rows), with the offset as the last column.
        design = self._model.design_matrix.matrix(self._inputs, readings)
        is_complete = np.isfinite(design).all(axis=0)
        glm = replace(self._glm, data={**self._glm.data, "y": sample.outcome}).take(is_complete)
        estimates = glm.fit(design[None, :, is_complete], tolerance=1e-2).values[0]

        linear_predictor = np.r_[estimates[: len(design) - 1], 1] @ design
        dispersion = dict.fromkeys(glm.family.keys, 1.0 if glm.family.continuous else estimates[-1])
        scores, weights = glm.family.derivatives(sample.outcome, linear_predictor, {**self._glm.data, **dispersion})
        self._latest = sample, scores / np.sqrt(weights), (np.sqrt(weights) * design[:-1]).T
        return self._latest[1:]

    def dispersion(self, sample: Sample) -> float:
        """Return the log of the mean square of the Pearson residuals."""
        pearson, _ = self._fit(sample)
        return float(np.log(np.nanmean(pearson**2)))

    def curvature(self, index: int, sample: Sample) -> float:
        """Return the correlation of the residuals with the square of the readings, less the part due to skewness."""
        pearson, weighted_design = self._fit(sample)
        readings = self.readings(sample, index)
        standardised = (readings - np.nanmean(readings)) / np.nanstd(readings)
        square = residuals(_capped_square(standardised) * np.abs(weighted_design[:, 0]), weighted_design)
        due_to_skewness = self._covariance_from_skewness(index, sample, standardised)
        return float(correlation(pearson, square) - due_to_skewness / np.nanstd(pearson) / np.nanstd(square))

    def unexplained_between(self, index: int, groups: Groups, sample: Sample) -> float:
        """Return the log of the share of the variance of groups' mean outcomes that their readings do not explain."""
        outcome_residuals = residuals(sample.outcome / self._glm.data["trials"], self._exact)
        mean_outcomes = group_means(outcome_residuals, groups)[groups.first]
        mean_readings = group_means(self._reading_residuals(sample, index), groups)[groups.first]
        return float(np.log1p(-(correlation(mean_outcomes, mean_readings) ** 2)))

    def reading_variance(self, index: int, sample: Sample) -> float:
        """Return the log of the variance of the readings, given the exact covariates."""
        return float(np.log(np.nanvar(self._reading_residuals(sample, index))))

    def share_between(self, groups: Groups, sample: Sample) -> float:
        """Return the log of the mean square of residuals between groups over that of all."""
        pearson, _ = self._fit(sample)
        return float(np.log(np.nanmean(group_means(pearson, groups) ** 2) / np.nanmean(pearson**2)))

    def _attenuation(self, index: int, sample: Sample, reading_residuals: Array) -> float:
        """Return what error takes off the slope, where the true values are taken as normal whatever they are.

        Their real shape then shows in the naive residuals, though it does not move the corrected slope.
        """
        real = self._model.residuals.get(self._model.readings[index].name)
        is_mixture = self._model.true_family(self._model.readings[index].name).components > 1
        if real is None or is_mixture or not self._model.normal_suffices:
            return 0.0
        slope = np.nanmean(reading_residuals * sample.outcome) / np.nanvar(reading_residuals)
        return float(slope * real.noise[real.known].mean() / real.variance)

    def _covariance_from_skewness(self, index: int, sample: Sample, standardised: Array) -> float:
        """Return the outcome's covariance with the capped square under a straight line, which Stein's lemma gives."""
        reading_residuals = residuals(standardised, self._exact)
        variance = np.nanvar(reading_residuals)
        linear_part = np.nanmean(reading_residuals * _capped_square(standardised)) / variance
        is_capped = np.abs(standardised) > _CAP
        mean_derivative = 2 * np.nanmean(standardised * ~is_capped) - linear_part
        return float(-self._attenuation(index, sample, reading_residuals) * variance * mean_derivative)

    def uneven_spread(self, index: int, sample: Sample) -> float:
        """Return the log of the slope's sandwich standard error over its usual one."""
        pearson, _ = self._fit(sample)
        reading_residuals = self._reading_residuals(sample, index)
        squares = (pearson - self._attenuation(index, sample, reading_residuals) * reading_residuals) ** 2
        leverage = reading_residuals**2
        return float(np.log(np.nanmean(squares * leverage) / np.nanmean(squares) / np.nanmean(leverage)) / 2)


def _numeric_covariates(model: BuiltModel) -> list[Variable]:
    """Return the true values that are numbers, and that the formula uses."""
    used = model.spec.formula.covariates
    return [variable for variable in model.structure.variables if variable.name in used and not variable.family.classes]


def _survival_misfits(model: BuiltModel, rows: Array) -> list[Misfit]:
    naive = _NaiveRegression(model, rows)

    def read(sample: Sample) -> dict[str, Array]:
        return {name: naive.readings(sample, index) for index, name in enumerate(model.errors)}

    straight = [variable.name for variable in _numeric_covariates(model) if variable.dependence.linear]
    return list(survival_checks(model, rows).misfits(read, straight))


def outcome_misfits(model: BuiltModel, rows: Array, *, sandwich: bool) -> list[Misfit]:
    """Return the checks of the outcome in some rows. With `sandwich`, the standard errors allow for its spread."""
    if model.survival is not None:
        return _survival_misfits(model, rows)
    family = model.family
    if family.mean_by_category or model.glm.family != family:
        return []
    outcome = model.spec.outcome.name
    naive = _NaiveRegression(model, rows)
    misfits = []
    has_free_dispersion = family.continuous or family.keys
    if not (has_free_dispersion or sandwich or np.isin(model.outcome_arrays["y"], (0, 1)).all()):
        remedy = "Pass family='negative_binomial'." if family.link == "log" else "Use fit('mle', se='sandwich')."
        message = (
            f"{outcome!r} varies more than a {family.label} outcome can. The intervals are then too narrow, and the "
            f"excess is put down to the true values, which biases their slopes. {remedy}"
        )
        misfits.append(Misfit(naive.dispersion, _LEAST_LOG_RATIO, message, one_sided=True))
    for variable in _numeric_covariates(model):
        name = variable.name
        if variable.dependence.linear and model.design_matrix.has_intercept:
            message = (
                f"{outcome!r} follows a curve in {name!r}, and the formula has a straight line, so that one slope "
                f"misdescribes it. Add I({name}**2), or use a spline such as bs({name}, df=4)."
            )
            misfits.append(Misfit(partial(naive.curvature, variable.index), 0.15, message))
        if family == Normal() and not sandwich:
            message = (
                f"The scatter of {outcome!r} is larger at extreme values of {name!r} than the model allows, so the "
                "interval of its slope is too narrow. Try the log of the outcome, or fit('mle', se='sandwich')."
            )
            uneven_spread = partial(naive.uneven_spread, variable.index)
            misfits.append(Misfit(uneven_spread, _LEAST_LOG_RATIO, message, one_sided=True))
    return misfits


def missing_effects(model: BuiltModel, joint: JointModel, rows: Array) -> Iterator[Misfit]:
    """Yield the checks of groups that share a true value but have no effect of their own.

    All that such a group's outcomes have in common is put down to its true value.
    """
    if model.family.mean_by_category or model.survival is not None:
        return
    with_effects = [joint.rows.factors[effects.factor] for effects in model.structure.effects_on(None)]
    naive = _NaiveRegression(model, rows)
    for variable in model.structure.variables:
        if variable.per is None:
            continue
        groups = joint.rows.factors[variable.per]
        if groups.size.max() == 1 or any(factor.within(groups) for factor in with_effects):
            continue
        message = (
            f"The outcomes within each group of {variable.per!r} are more alike than the true {variable.name!r} "
            f"can explain, which inflates its slope and narrows its interval. Add (1 | {variable.per}) to the formula."
        )
        yield Misfit(partial(naive.unexplained_between, variable.index, groups), 0.05, message, one_sided=True)
        # The fit may make room for the missing effect by shrinking the true values' spread.
        yield Misfit(partial(naive.reading_variance, variable.index), 0.2, message, one_sided=True)
        yield Misfit(partial(naive.share_between, groups), 0.1, message, one_sided=True)
