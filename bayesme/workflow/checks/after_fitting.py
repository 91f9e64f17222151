"""The warnings that a fit gives of itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning
from bayesme.building.model import BuiltModel
from bayesme.building.rough.residuals import SUBSAMPLE
from bayesme.engine.model import JointModel
from bayesme.estimators.labs.study import LabStudy
from bayesme.workflow.checks.capture import capture_misfits, with_one_cause
from bayesme.workflow.checks.exposure import exposure_misfits
from bayesme.workflow.checks.labs import inflated_errors, lab_survival_misfits
from bayesme.workflow.checks.misfit import Misfit, find_misfits
from bayesme.workflow.checks.pools import pool_misfits
from bayesme.workflow.checks.population_size import barely_identified, no_upper_limit
from bayesme.workflow.checks.regression import missing_effects, outcome_misfits
from bayesme.workflow.checks.true_values import true_value_misfits


def summary_warnings(model: BuiltModel, summary: pd.DataFrame) -> list[BayesmeWarning]:
    """Return the reasons to doubt a fit that its summary shows."""
    if model.spec.capture is not None:
        return barely_identified(model.animals, summary)
    if model.data.studies is None:
        return []
    # Either a study's own SD or its lab's slope can take up its spread.
    has_sd_by_study = f"true_log_sd_ratio[{model.people.studies[0]}]" in summary.index
    if has_sd_by_study or LabStudy.of(model).labs.bias:
        return []
    return inflated_errors(model.people, summary["estimate"])


def _outcome_misfits(model: BuiltModel, joint: JointModel, rows: Array, *, sandwich: bool) -> list[Misfit]:
    if model.joint.coupling is not None:
        return []
    if model.spec.pooling is not None:
        return pool_misfits(model, joint, rows)
    if model.spec.capture is not None:
        return capture_misfits(model)
    if model.is_plain_regression:
        return outcome_misfits(model, rows, sandwich=sandwich)
    return [] if model.survival is None else lab_survival_misfits(model, rows)


def misfit_warnings(
    model: BuiltModel,
    method: str,
    options: Mapping[str, Any],
    draws: Array,
) -> list[BayesmeWarning]:
    """Return the reasons to doubt a fit that take a simulation to find."""
    # With no error-prone covariate, a trapping study's naive fit is its maximum likelihood.
    is_exact_capture = model.spec.capture is not None and not model.errors
    if not (method in ("bayes", "mle") or (method == "naive" and is_exact_capture)):
        return []
    if model.with_gaps_by_outcome:
        return []
    if model.joint.case_control is not None:
        misfits = exposure_misfits(model.case_control, model.members)
        return find_misfits(model.case_control.members, model.space.names, draws, misfits)

    if model.is_plain_regression and model.data.sets is not None:
        joint, rows = model.joint, np.arange(len(model.frame))
    else:
        joint, rows = model.joint.subsample(SUBSAMPLE if model.data.studies is None else SUBSAMPLE // 2)
    of_true_values = true_value_misfits(model, joint, rows)
    if model.is_plain_regression:
        of_true_values += missing_effects(model, joint, rows)
    of_outcome = _outcome_misfits(model, joint, rows, sandwich=options.get("se") == "sandwich")
    cautions = find_misfits(joint, model.space.names, draws, [*of_true_values, *of_outcome])
    if model.spec.capture is not None:
        return [*no_upper_limit(model, draws), *with_one_cause(cautions)]
    if model.is_plain_regression:
        # A wrong model of the true values fails the outcome's checks too, whose advice would then mislead.
        messages = [misfit.message for misfit in of_true_values]
        return [caution for caution in cautions if str(caution) in messages] or cautions
    return cautions
