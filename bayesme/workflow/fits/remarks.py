"""What a fit says of its groups, its survey design and its priors. None of it is a reason to doubt the fit."""

import numpy as np
import pandas as pd

from bayesme.base.exceptions import in_words
from bayesme.building.model import BuiltModel
from bayesme.workflow.checks.model_free import model_free_remarks
from bayesme.workflow.fits.fittable import Fittable

_FEW_GROUPS = 20


def _group_remarks(model: Fittable, method: str, summary: pd.DataFrame) -> list[str]:
    plan = model.group_plan("bayes")
    if method == "bayes":
        effect_of_few = "the prior of their SD matters: see prior_sensitivity()."
    else:
        effect_of_few = (
            "their SD tends to come out too low, and intervals too narrow. The Bayesian fit allows for that."
        )
    remarks = []
    for factor in dict.fromkeys(effects.factor for effects in plan.structure.effects_on(None)):
        count = len(plan.rows.factors[factor].labels)
        if count < _FEW_GROUPS:
            remarks.append(f"With only {count} groups of {factor}, {effect_of_few}")

    bounded = [parameter.name for parameter in model.space.free if parameter.may_end_at_bound]
    bounded = [name for name in bounded if not name.startswith("error_")]
    at_bound = [name for name in bounded if name in summary.index and np.isnan(summary["sd"][name])]
    if at_bound:
        remarks.append(
            f"The likelihood is highest with {in_words(at_bound)} at the end of its range, which is zero for an SD. "
            "That is no error: the groups differ no more than chance would make them. There is no standard error there."
        )
    if plan.is_crossed:
        first, second = plan.crossed_pair
        remarks.append(
            f"{first} and {second} are taken as crossed: an id means the same group wherever it stands. If the ids of "
            f"{second} restart within each {first}, write (1 | {first}/{second})."
        )
    return remarks


def _survey_remarks(model: Fittable, method: str) -> list[str]:
    if model.sampling is None:
        return []
    how = "The draws were stretched to the variance of" if method == "bayes" else "Standard errors are those of"
    remarks = [f"{how} the survey design: {model.sampling.describe()}."]
    if model.sampling.remark:
        remarks.append(model.sampling.remark)
    return remarks


def _prior_remarks(model: Fittable, method: str) -> list[str]:
    names = [parameter.name for parameter in model.space.free if parameter.prior_only]
    if method != "bayes" or not names:
        return []
    return [
        f"The study's design does not identify {in_words(names)}, so the answer rests on the prior that you gave. "
        "Report that prior, and try others with bm.sensitivity."
    ]


def _acting_only_by_steps(model: BuiltModel) -> list[str]:
    """Return the noisy, continuous true values in which the outcome's terms are flat but for jumps."""
    design, names = model.design_matrix, []
    for variable in model.numeric_variables:
        readings = model.readings[variable.index]
        if not variable.dependence.breaks or variable.family.whole or variable.measurement.is_exact(readings).any():
            continue
        nudged = list(design.typical)
        nudged[variable.index] = nudged[variable.index] + 1e-6 * np.std(nudged[variable.index])
        moves = (model.typical_design != design.matrix(design.inputs, nudged).T).any(axis=1)
        # Rounded readings may stand right on a step.
        if moves.mean() < 0.2:
            names.append(variable.name)
    return names


def _is_flat_within_cuts(model: BuiltModel, method: str) -> bool:
    if all(residuals.is_all_but_exact for residuals in model.residuals.values()):
        return False
    if method in ("bayes", "mle"):
        return model.study_terms.within not in [parameter.name for parameter in model.space.free]
    return method == "exact"


def _gives_cases_and_controls_one_distribution(model: BuiltModel) -> bool:
    pooling = model.spec.pooling
    if pooling is None or not pooling.is_exposure:
        return False
    return not (pooling.is_retrospective or model.members.is_all_but_exact(model.space))


def _model_remarks(model: BuiltModel, method: str) -> list[str]:
    remarks = []
    is_linear_regression = model.is_plain_regression and model.family.link == "identity"
    if is_linear_regression and np.isin(model.outcome_arrays["y"], (0, 1)).all():
        remarks.append("The outcome is 0 or 1, but is fitted as a number. For odds ratios, pass family='bernoulli'.")
    if model.spec.cuts and _is_flat_within_cuts(model, method):
        remarks.append(
            f"Risk is taken as flat within each category of {model.study_terms.exposure}, as published. If it really "
            "changes smoothly, these ratios are further from 1 than those of the true categories. The default "
            "Bayesian fit allows for that."
        )
    if _gives_cases_and_controls_one_distribution(model) and method in ("bayes", "mle"):
        remarks.append(
            "As published, this likelihood gives case pools and control pools one distribution, and so overcorrects a "
            "large error. likelihood='retrospective' does not."
        )
    if model.is_plain_regression and method in ("bayes", "mle", "calibration"):
        remarks += [
            f"The effect of {name} is taken as flat between its steps. If it really changes smoothly, the steps are "
            f"larger than exact readings would give: fit {name} itself too."
            for name in _acting_only_by_steps(model)
        ]
    return remarks


def _true_value_remarks(model: BuiltModel) -> list[str]:
    """Return a remark on each true value whose distribution's parameters are not in its own units."""
    families = {variable.name: variable.family for variable in model.numeric_variables}
    if model.spec.pooling is not None and model.spec.pooling.is_exposure:
        families[model.spec.pooling.name] = model.members.family
    remarks = []
    for name, family in families.items():
        if family.on_log_scale or family.link == "log":
            remark = f"The true {name} is {family.label}, so true_intercept and true_slope are on the log scale"
            remarks.append(f"{remark}, and true_sd is relative." if "sigma" in family.keys else f"{remark}.")
    return remarks


def remarks_on(model: Fittable, method: str, summary: pd.DataFrame) -> list[str]:
    remarks = _group_remarks(model, method, summary) if model.has_group_effects else []
    if method == "bayes" and model.left_out.remark:
        remarks.append(model.left_out.remark)
    remarks += _survey_remarks(model, method)
    remarks += _prior_remarks(model, method)
    if model.built is None:
        return remarks
    remarks += _model_remarks(model.built, method)
    if method not in ("naive", "ppi"):
        remarks += [*model.error_remarks, *model_free_remarks(model, method, summary)]
    if method in ("bayes", "mle"):
        remarks += _true_value_remarks(model.built)
    return remarks
