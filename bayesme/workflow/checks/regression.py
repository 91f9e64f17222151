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


class _Naive:
    """The ordinary regression of real or simulated outcomes on their readings, in some of the rows."""

    def __init__(self, model: BuiltModel, rows: Array) -> None:
        self._model, self._rows, self._glm = model, rows, model.glm.take(rows)
        self._inputs = {key: array[rows] for key, array in model.design_matrix.inputs.items()}
        self._readings = [own.take(rows) for own in model.readings]
        # A simulated reading may lie where a term is undefined.
        self._lowest = [rough.values().min() if np.isfinite(rough.domain.lower) else None for rough in model.moments]
        self._last: tuple[Sample, Array, Array] | None = None

    def readings(self, sample: Sample, index: int) -> Array:
        own = self._model.readings[index]
        groups = self._model.sharing(own.name)
        values = as_read(self._readings[index], sample.readings.get(own.name), groups and groups.take(self._rows))
        values = self._model.unit_readings[index].in_true_units(values)
        return values if (lowest := self._lowest[index]) is None else values.clip(lowest, None)

    def _fit(self, sample: Sample) -> tuple[Array, Array]:
        """Return the Pearson residuals, and the design times the roots of the weights; NaN with no reading."""
        if self._last is None or self._last[0] is not sample:
            design = self._model.design_matrix.matrix(
                self._inputs, [self.readings(sample, j) for j in range(len(self._lowest))]
            )
            used = np.isfinite(design).all(axis=0)
            glm = replace(self._glm, data={**self._glm.data, "y": sample.outcome}).take(used)
            values = glm.fit(design[None, :, used], tolerance=1e-2).values[0]
            given = {**self._glm.data, **dict.fromkeys(glm.family.keys, 1.0 if glm.family.continuous else values[-1])}
            scores, weights = glm.family.derivatives(
                sample.outcome, np.r_[values[: len(design) - 1], 1] @ design, given
            )
            self._last = sample, scores / np.sqrt(weights), (np.sqrt(weights) * design[:-1]).T
        return self._last[1:]

    def dispersion(self, sample: Sample) -> float:
        return float(np.log(np.nanmean(self._fit(sample)[0] ** 2)))

    def curvature(self, index: int, sample: Sample) -> float:
        (scores, columns), values = self._fit(sample), self.readings(sample, index)
        # Capped, so that a few far readings do not decide it.
        standard = (values - np.nanmean(values)) / np.nanstd(values)
        bend = residuals(np.minimum(standard**2, 9) * np.abs(columns[:, 0]), columns)
        found = correlation(scores, bend)
        return float(found - self._bent_by_skew(index, sample, standard) / np.nanstd(scores) / np.nanstd(bend))

    def unshared(self, index: int, groups: Groups, sample: Sample) -> float:
        """Return the share of the groups' mean outcomes that their readings leave unexplained, as a log."""
        exact = self._model.covariates.values[self._rows]
        outcome = residuals(sample.outcome / self._glm.data["trials"], exact)
        means = [
            group_means(own, groups)[groups.first] for own in (outcome, residuals(self.readings(sample, index), exact))
        ]
        return float(np.log1p(-(correlation(*means) ** 2)))

    def read_spread(self, index: int, sample: Sample) -> float:
        return float(
            np.log(np.nanvar(residuals(self.readings(sample, index), self._model.covariates.values[self._rows])))
        )

    def alike(self, groups: Groups, sample: Sample) -> float:
        """Return the log of the mean square of residuals between groups over that of all."""
        scores = self._fit(sample)[0]
        return float(np.log(np.nanmean(group_means(scores, groups) ** 2) / np.nanmean(scores**2)))

    def _attenuation(self, index: int, sample: Sample, left: Array) -> float:
        """Return what error takes off the slope on `left`, where the true values are taken as normal whatever they are.

        Their real shape then shows in the naive residuals, though it does not move the corrected slope.
        """
        rough = self._model.residuals.get(self._model.readings[index].name)
        if rough is None or not self._model.normal_suffices:
            return 0.0
        slope = np.nanmean(left * sample.outcome) / np.nanvar(left)
        return float(slope * rough.noise[rough.known].mean() / rough.variance)

    def _bent_by_skew(self, index: int, sample: Sample, standard: Array) -> float:
        """Return the outcome's covariance with the bend under a straight line, which Stein's lemma gives."""
        left = residuals(standard, self._model.covariates.values[self._rows])
        tilt = np.nanmean(left * np.minimum(standard**2, 9)) / np.nanvar(left)
        mean_slope = 2 * np.nanmean(standard * ~(np.abs(standard) > 3)) - tilt
        return float(-self._attenuation(index, sample, left) * np.nanvar(left) * mean_slope)

    def uneven_spread(self, index: int, sample: Sample) -> float:
        """Return the log of the slope's sandwich standard error over its usual one."""
        left = residuals(self.readings(sample, index), self._model.covariates.values[self._rows])
        squares = (self._fit(sample)[0] - self._attenuation(index, sample, left) * left) ** 2
        return float(np.log(np.nanmean(squares * left**2) / np.nanmean(squares) / np.nanmean(left**2)) / 2)


def _numbers_used(model: BuiltModel) -> list[Variable]:
    return [
        own for own in model.structure.variables if own.name in model.spec.formula.covariates and not own.family.classes
    ]


def outcome_misfits(model: BuiltModel, rows: Array, *, sandwich: bool) -> list[Misfit]:
    family, outcome, naive, found = model.family, model.spec.outcome.name, _Naive(model, rows), []
    if model.survival is not None:
        used = _numbers_used(model)

        def read(sample: Sample) -> dict[str, Array]:
            return {name: naive.readings(sample, j) for j, name in enumerate(model.errors)}

        return [*survival_checks(model, rows).misfits(read, [own.name for own in used if own.dependence.linear])]
    if family.several_predictors or model.glm.family != family:
        return []
    if not (family.continuous or family.keys or sandwich or np.isin(model.outcome_arrays["y"], (0, 1)).all()):
        remedy = "Pass family='negative_binomial'." if family.link == "log" else "Use fit('mle', se='sandwich')."
        message = (
            f"{outcome!r} varies more than a {family.label} outcome can. The intervals are then too narrow, and the "
            f"excess is put down to the true values, which biases their slopes. {remedy}"
        )
        found.append(Misfit(naive.dispersion, float(np.log(1.25)), message, one_sided=True))
    for variable in _numbers_used(model):
        name, index = variable.name, variable.index
        if variable.dependence.linear and model.design_matrix.has_intercept:
            message = (
                f"{outcome!r} follows a curve in {name!r}, and the formula has a straight line, so that one slope "
                f"misdescribes it. Add I({name}**2), or use a spline such as bs({name}, df=4)."
            )
            found.append(Misfit(partial(naive.curvature, index), 0.15, message))
        if family == Normal() and not sandwich:
            message = (
                f"The scatter of {outcome!r} is larger at extreme values of {name!r} than the model allows, so the "
                "interval of its slope is too narrow. Try the log of the outcome, or fit('mle', se='sandwich')."
            )
            found.append(Misfit(partial(naive.uneven_spread, index), float(np.log(1.25)), message, one_sided=True))
    return found


def missing_effects(model: BuiltModel, joint: JointModel, rows: Array) -> Iterator[Misfit]:
    """With no effect of their own, all that a group's outcomes have in common is put down to its true value."""
    naive, effects = _Naive(model, rows), [joint.rows.factors[own.factor] for own in model.structure.effects_on(None)]
    plain = not (model.family.several_predictors or model.survival)
    for variable in (own for own in model.structure.variables if own.per and plain):
        groups = joint.rows.factors[str(variable.per)]
        if groups.size.max() > 1 and not any(own.within(groups) for own in effects):
            message = (
                f"The outcomes within each group of {variable.per!r} are more alike than the true {variable.name!r} "
                f"can explain, which inflates its slope and narrows its interval. Add (1 | {variable.per}) to the "
                "formula."
            )
            yield Misfit(partial(naive.unshared, variable.index, groups), 0.05, message, one_sided=True)
            # The fit may make room for it by shrinking the true values' spread.
            yield Misfit(partial(naive.read_spread, variable.index), 0.2, message, one_sided=True)
            yield Misfit(partial(naive.alike, groups), 0.1, message, one_sided=True)
