"""The outcome as the likelihood takes it.

Where it is error-prone, its true value is integrated out in closed form. A normal one leaves a normal in its best
reading, with the error's variance added. A yes or no leaves a sum of two terms.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI
from bayesme.engine.context import Context
from bayesme.engine.structure import Variable
from bayesme.integration.quadrature import Noise
from bayesme.model.families.family import Family, Given
from bayesme.model.families.uncertain import CensoredNormal, UncertainBernoulli, draw_below
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings


@dataclass(frozen=True)
class SeenOutcome:
    """The log density of what a row shows of its outcome is this family's kernel at `value`, plus `log_constant`."""

    family: Family
    value: Tensor
    given: Given
    log_constant: Tensor = 0.0
    noise_variance: Tensor = None

    def draw(self, predictor: Tensor, noise: Noise) -> Tensor:
        """Draw the true outcome, given its predictor and its readings."""
        if self.noise_variance is None:
            yes = self.value * pt.sigmoid(predictor)
            return 1.0 * (noise.uniform() * (yes + (1 - self.value) * pt.sigmoid(-predictor)) < yes)
        sd, error_share = self.given["sigma"], self.noise_variance / pt.sqr(self.given["sigma"])
        residual = (self.value - predictor) / sd
        if "below" in self.given:
            residual = pt.switch(self.given["below"], draw_below(residual, noise), residual)
        return predictor + sd * (
            (1 - error_share) * residual + pt.sqrt(error_share * (1 - error_share)) * noise.normal()
        )


def outcome_inputs(variable: Variable, readings: Readings) -> dict[str, Array]:
    """Return the arrays over rows that `seen_outcome` reads."""
    measurement, seen = variable.measurement, variable.measurement.seen(readings)
    own = measurement.summarise(readings) | {"known": measurement.known(readings), "is_known": seen > Seen.MISSING}
    own |= {"is_exact": seen == Seen.EXACT, "is_validated": seen == Seen.VALIDATED}
    return {f"u{variable.index}_{key}": np.nan_to_num(1.0 * array) for key, array in own.items()}


def seen_outcome(context: Context) -> SeenOutcome:
    outcome = context.structure.outcome
    if (variable := outcome.variable) is None:
        return SeenOutcome(outcome.family, context.inputs["y"].T, context.given)
    measurement, row, settings = variable.measurement, context.row(variable), context.settings(variable)
    known, is_known = row["known"], row["is_known"]
    at_known = pt.switch(row["is_validated"], measurement.log_density(known, row, settings, censored=True), 0.0)
    if isinstance(measurement, Misclassification):
        no, yes = measurement.log_evidence(row, settings)
        value, total = pt.sigmoid(yes - no), pt.maximum(yes, no) + pt.softplus(-pt.abs(yes - no))
        return SeenOutcome(
            UncertainBernoulli(), pt.switch(is_known, known, value), {}, pt.switch(is_known, at_known, total)
        )
    if "mean" in measurement.learned:
        known = known - row["is_exact"] * settings["mean"]
    if isinstance(measurement, NormalError) and measurement.censors:
        summary = measurement.normal_summary(row, settings, limits_too=True)
        family, more = CensoredNormal(), {"below": row["below"][0] * (1 - is_known)}
    else:
        summary, family, more = context.normal_summary(variable), outcome.family, {}  # type: ignore[assignment]
    precision = pt.switch(is_known, 1.0, summary.precision)
    variance, constant = (1 - is_known) / precision, summary.constant + HALF_LOG_TWO_PI - 0.5 * pt.log(precision)
    given = {"sigma": pt.sqrt(pt.sqr(context.given["sigma"]) + variance), **more}
    constant = pt.switch(is_known, at_known, pt.switch(more["below"], 0.0, constant) if more else constant)
    return SeenOutcome(family, pt.switch(is_known, known, summary.reading), given, constant, variance)
