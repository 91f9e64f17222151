"""The outcome as the likelihood takes it.

Where it is error-prone, its true value is integrated out in closed form. A normal one leaves a normal in its best
reading, with the error's variance added. A category leaves a sum with a term for each.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, log_sum
from bayesme.engine.context import Context
from bayesme.engine.integration.quadrature import Noise
from bayesme.engine.placing.correlated import Member
from bayesme.engine.placing.over_normal import draw_if_censored
from bayesme.engine.placing.readings import seen_by_row
from bayesme.engine.structure import Variable
from bayesme.model.families.family import Family, Given
from bayesme.model.families.uncertain import CensoredNormal, UncertainBernoulli, UncertainCategory
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.normal_summary import NormalSummary
from bayesme.model.measurement.readings import Readings


@dataclass(frozen=True)
class SeenOutcome:
    """The log density of what a row shows of its outcome is this family's kernel at `value`, plus `log_constant`."""

    family: Family
    value: Tensor
    given: Given
    log_constant: Tensor = 0.0
    noise_variance: Tensor = None
    """The part of a normal outcome's variance that is due to error in its readings."""

    def draw(self, predictor: Tensor, noise: Noise) -> Tensor:
        """Draw the true outcome, given its predictor and its readings."""
        if isinstance(self.family, UncertainCategory):
            *below, total = accumulate(self.family.weights(predictor, self.given))
            drawn = noise.uniform() * total
            return pt.add(0.0, *(drawn > mass for mass in below))
        if self.noise_variance is None:
            yes = self.value * pt.sigmoid(predictor)
            no = (1 - self.value) * pt.sigmoid(-predictor)
            return 1.0 * (noise.uniform() * (yes + no) < yes)
        sd = self.given["sigma"]
        error_share = self.noise_variance / pt.sqr(sd)
        residual = (self.value - predictor) / sd
        if "side" in self.given:
            residual = draw_if_censored(residual, self.given["side"], noise)
        true_residual = (1 - error_share) * residual + pt.sqrt(error_share * (1 - error_share)) * noise.normal()
        return predictor + sd * true_residual


def outcome_inputs(variable: Variable, readings: Readings) -> dict[str, Array]:
    """Return the arrays over rows that `seen_outcome` reads."""
    measurement = variable.measurement
    seen = seen_by_row(measurement, readings)
    arrays = {
        **measurement.summarise(readings),
        "known": measurement.known(readings),
        "is_known": seen > Seen.MISSING,
        "is_exact": seen == Seen.EXACT,
        "is_validated": seen == Seen.VALIDATED,
    }
    return {variable.row_prefix + key: np.nan_to_num(1.0 * array) for key, array in arrays.items()}


def _independent_summary(context: Context, variable: Variable) -> NormalSummary:
    measurement = variable.measurement
    if isinstance(measurement, NormalError) and measurement.censors:
        return measurement.normal_summary(context.row(variable), context.settings(variable), limits_too=True)
    return context.normal_summary(variable)


def correlated_outcome(context: Context, variable: Variable) -> Member:
    """Return an outcome whose error is correlated with those of covariates."""
    row, summary = context.row(variable), _independent_summary(context, variable)
    return Member(variable, pt.switch(row["is_known"], row["known"], summary.reading), summary, 1 - row["is_known"])


def seen_outcome(context: Context, summary: NormalSummary | None = None) -> SeenOutcome:
    """Return the outcome. `summary` stands for its readings, if their errors are not independent."""
    outcome = context.structure.outcome
    variable = outcome.variable
    if variable is None:
        return SeenOutcome(outcome.family, context.inputs["y"].T, context.given)
    measurement = variable.measurement
    row = context.row(variable)
    settings = context.settings(variable)
    known, is_known = row["known"], row["is_known"]
    log_readings = measurement.log_density(known, row, settings, censored=True)
    constant_if_known = pt.switch(row["is_validated"], log_readings, 0.0)

    if isinstance(measurement, Misclassification) and outcome.family.mean_by_category:
        log_evidence = measurement.log_evidence(row, settings)
        log_total = log_sum(pt.stack(log_evidence), 1)
        evidence = [
            pt.switch(is_known, pt.eq(known, category), pt.exp(of_category - log_total))
            for category, of_category in enumerate(log_evidence)
        ]
        constant = pt.switch(is_known, constant_if_known, log_total)
        return SeenOutcome(
            UncertainCategory(of_true=outcome.family), known, {**context.given, "evidence": evidence}, constant
        )
    if isinstance(measurement, Misclassification):
        log_if_no, log_if_yes = measurement.log_evidence(row, settings)
        share_yes = pt.sigmoid(log_if_yes - log_if_no)
        log_total = pt.maximum(log_if_yes, log_if_no) + pt.softplus(-pt.abs(log_if_yes - log_if_no))
        value = pt.switch(is_known, known, share_yes)
        return SeenOutcome(UncertainBernoulli(), value, {}, pt.switch(is_known, constant_if_known, log_total))

    if "mean" in measurement.learned:
        known = known - row["is_exact"] * settings["mean"]
    summary = summary or _independent_summary(context, variable)
    family, side = outcome.family, None
    if measurement.censors:
        family, side = CensoredNormal(), row["side"][0] * (1 - is_known)
    precision = pt.switch(is_known, 1.0, summary.precision)
    noise_variance = (1 - is_known) / precision
    given = {"sigma": pt.sqrt(pt.sqr(context.given["sigma"]) + noise_variance)}
    constant = summary.constant + HALF_LOG_TWO_PI - 0.5 * pt.log(precision)
    if side is not None:
        given["side"] = side
        constant = pt.switch(side, 0.0, constant)
    value = pt.switch(is_known, known, summary.reading)
    return SeenOutcome(family, value, given, pt.switch(is_known, constant_if_known, constant), noise_variance)
