"""What a fit says of its groups, its survey design and its priors. None of it is a reason to doubt the fit."""

import numpy as np
import pandas as pd

from bayesme.base.exceptions import in_words
from bayesme.building.model import BuiltModel
from bayesme.model.families.family import Family
from bayesme.workflow.fits.fittable import Fittable

_FEW_GROUPS = 20


def _group_remarks(model: Fittable, method: str, summary: pd.DataFrame) -> list[str]:
    if not model.has_group_effects:
        return [model.left_out.remark] if model.left_out.remark and method == "bayes" else []
    plan, found = model.group_plan("bayes"), []
    with_effects = dict.fromkeys(own.factor for own in plan.structure.effects_on(None))
    for name in with_effects:
        if (count := len(plan.rows.factors[name].labels)) < _FEW_GROUPS:
            found.append(
                f"With only {count} groups of {name}, "
                + (
                    "the prior of their SD matters: see prior_sensitivity()."
                    if method == "bayes"
                    else (
                        "their SD tends to come out too low, and intervals too narrow. The Bayesian fit allows "
                        "for that."
                    )
                )
            )
    optional = [p.name for p in model.space.free if p.may_end_at_bound and p.name in summary.index]
    if held := [name for name in optional if np.isnan(summary["sd"][name])]:
        found.append(
            f"The likelihood is highest with {in_words(held)} at the end of its range, which is zero for an SD. That "
            "is no error: the groups differ no more than chance would make them. There is no standard error there."
        )
    if plan.is_crossed:
        first, second = plan.crossed_pair
        found.append(
            f"{first} and {second} are taken as crossed: an id means the same group wherever it stands. If the ids of "
            f"{second} restart within each {first}, write (1 | {first}/{second})."
        )
    return [*found, model.left_out.remark] if method == "bayes" else found


def _survey_remarks(model: Fittable, method: str) -> list[str]:
    if model.sampling is None:
        return []
    how = "The draws were stretched to the variance of" if method == "bayes" else "Standard errors are those of"
    return [*filter(None, [f"{how} the survey design: {model.sampling.describe()}.", model.sampling.remark])]


def _prior_remarks(model: Fittable, method: str) -> list[str]:
    names = [own.name for own in model.space.free if own.prior_only]
    if method != "bayes" or not names:
        return []
    return [
        f"The study's design does not identify {in_words(names)}, so the answer rests on the prior that you gave. "
        "Report that prior, and try others with bm.sensitivity."
    ]


def _scale_remarks(name: str, family: Family) -> list[str]:
    """Say so where the parameters of a true value's distribution are not in its own units."""
    if not (family.on_log_scale or family.link == "log"):
        return []
    spread = ", and true_sd is relative" * ("sigma" in family.keys)
    return [f"The true {name} is {family.label}, so true_intercept and true_slope are on the log scale{spread}."]


def _model_remarks(model: BuiltModel, method: str) -> list[str]:
    remarks = []
    if (
        model.is_plain_regression
        and model.family.link == "identity"
        and np.isin(model.outcome_arrays["y"], (0, 1)).all()
    ):
        remarks.append("The outcome is 0 or 1, but is fitted as a number. For odds ratios, pass family='bernoulli'.")
    if model.spec.cuts and method in ("bayes", "mle", "exact"):
        remarks.append(
            f"Risk is taken as flat within each category of {model.study_terms.exposure}. If it really changes "
            "smoothly, these ratios are further from 1 than those of the true categories: fit without cuts= too."
        )
    return remarks


def _true_value_remarks(model: BuiltModel) -> list[str]:
    families = {variable.name: variable.family for variable in model.numeric_variables}
    if model.spec.pooling is not None and model.spec.pooling.is_exposure:
        families[model.spec.pooling.name] = model.members.family
    return [remark for name, family in families.items() for remark in _scale_remarks(name, family)]


def remarks_on(model: Fittable, method: str, summary: pd.DataFrame) -> list[str]:
    remarks = [*_group_remarks(model, method, summary), *_survey_remarks(model, method), *_prior_remarks(model, method)]
    if model.built is None:
        return remarks
    remarks += _model_remarks(model.built, method)
    if method != "naive":
        remarks += model.error_remarks
    if method in ("bayes", "mle"):
        remarks += _true_value_remarks(model.built)
    return remarks
