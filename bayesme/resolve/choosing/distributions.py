"""Complete a model whose true values have one normal shape and one SD, as was asked or as the data suggest."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.choices import recorded_since
from bayesme.base.exceptions import ModelError, in_words
from bayesme.base.parameters.defaults import log_ratio_parameters
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.build.rough.residuals import Residuals
from bayesme.engine.model import JointModel
from bayesme.engine.structure import Variable
from bayesme.formula.covariates import Covariates
from bayesme.model.families.family import Family
from bayesme.model.families.normal import LogNormal, Normal
from bayesme.resolve.choosing.shape import choose_shape, model_matters, with_shape
from bayesme.resolve.choosing.spread import choose_spread, with_spread

# Each one multiplies the cost of the likelihood by its number of components.
_MOST_MIXTURES = 2
_BETWEEN_STUDIES = "true_sd_spread"


@dataclass(frozen=True)
class Open:
    """What a design leaves to be settled of one true value."""

    rough: Residuals
    candidates: Covariates
    """The columns of its mean, by which its SD may differ too."""
    exact: Covariates
    """The exact columns of the outcome's formula."""
    partners: Collection[str]
    """The table's columns with which it interacts."""
    spread: Covariates | None
    """The columns of its log SD, if the user gave them."""
    shape_is_open: bool
    studies: Mapping[str, Array] = field(default_factory=dict)
    """Indicators of the studies that each get an SD, partially pooled."""


@dataclass(frozen=True)
class Settled:
    """What became of one true value."""

    open: Open
    spread: Covariates
    shape: str = "normal"
    """Any other was chosen from the data."""

    def columns(self, frame: pd.DataFrame | None = None, in_study: Array | None = None) -> Array:
        """Return those of the log SD, for the model's own rows or for new ones."""
        studies = list(self.open.studies.values()) if in_study is None else list(in_study.T)
        return np.column_stack([*studies[: len(self.open.studies)], self.spread.centred(frame)])

    def as_normal(self, joint: JointModel, name: str) -> JointModel:
        """Return the model without any shape that was chosen from the data, as the published estimators have it."""
        if self.shape == "normal":
            return joint
        variable = joint.structure.variable(name)
        normal = replace(variable, family=LogNormal(0.0) if variable.family.on_log_scale else Normal())
        return JointModel(joint.structure.with_variable(normal), joint.rows)

    @property
    def sd_by(self) -> list[str]:
        return ["study", *self.spread.names] if self.open.studies else list(self.spread.names)

    def describe_shape(self, family: Family, *, asked: bool) -> str:
        return family.label + (
            "" if asked else " (the default)" if self.shape == "normal" else " (chosen from the data)"
        )

    def in_words(self, family: Family) -> str:
        """Return the distribution as a methods paragraph names it."""
        shape = f"a {family.label}" if family.components > 1 else family.label
        shape += "" if self.shape == "normal" else ", chosen from the readings,"
        return " with ".join([shape, *self.describe_sd()]).removesuffix(",")

    def describe_sd(self) -> list[str]:
        source = " (chosen from the data)" if self.open.spread is None and self.spread.names else ""
        pooling = ", partially pooled" if self.open.studies else ""
        return [f"an SD that differs by {in_words(self.sd_by)}{source}{pooling}"] if self.sd_by else []


def _spread_parameters(variable: Variable, settled: Settled) -> tuple[list[Parameter], list[Parameter]]:
    """Return the slopes of the log SD, and the parameter of any prior that they share."""
    label, studies = f"{variable.name}, " if variable.labelled else "", settled.open.studies
    names = [f"true_log_sd_ratio[{label}{name}]" for name in (*studies, *settled.spread.names)]
    standard = Distribution("Normal", mu=0.0, sigma=1.0)
    effects = [
        Parameter(name, standard, 0.0, 0.5, parents={"sigma": _BETWEEN_STUDIES}, random=True)
        for name in names[: len(studies)]
    ]
    shared = Parameter(_BETWEEN_STUDIES, Distribution("Gamma", alpha=2.0, beta=10.0), 0.15, lower=0.0, role="internal")
    return effects + log_ratio_parameters(names[len(studies) :], settled.spread.values), [shared] if studies else []


def _spread(joint: JointModel, variable: Variable, own: Open) -> Covariates:
    if "sigma" not in variable.shape_names:
        if own.spread is not None and own.spread.names:
            raise ModelError(
                f"The true {variable.name!r} is {variable.family.label}, whose SD follows from its mean. Leave out "
                "sd=, or pass dist='normal' or 'lognormal'."
            )
        return own.candidates.only([])
    if own.spread is not None:
        return own.spread
    if joint.structure.selection is not None and not model_matters(joint, variable.name, own.rough):
        # Precise readings of a few values are no normal under any SD, and a second one would only fit their ties.
        return own.candidates.only(recorded_since(4, f"spread of {variable.name}", list[str], []))
    always = np.column_stack([np.empty((len(own.rough.values), 0)), *own.studies.values()])
    choose = partial(choose_spread, own.rough, own.candidates, own.candidates.using(own.partners), always)
    return own.candidates.only(recorded_since(4, f"spread of {variable.name}", choose, []))


def settle(
    joint: JointModel, parameters: Sequence[Parameter], priors: Any, opens: Mapping[str, Open]
) -> tuple[JointModel, list[Parameter], dict[str, Settled]]:
    """Give each true value its SD and its shape. `priors` is the user's argument, which is not yet applied."""
    parameters, settled = list(parameters), {}
    for name, own in opens.items():
        variable = joint.structure.variable(name)
        settled[name] = Settled(own, _spread(joint, variable, own))
        slopes, shared = _spread_parameters(variable, settled[name])
        joint, parameters = with_spread(joint, [*parameters, *shared], name, slopes, settled[name].columns())
    for name in sorted(opens, key=lambda name: -opens[name].rough.suspicion):
        own, family = opens[name], joint.structure.variable(name).family
        mixtures = sum(variable.family.components > 1 for variable in joint.structure.variables)
        plain = LogNormal(0.0) if joint.structure.variable(name).measurement.on_log_scale else Normal()
        if own.shape_is_open and family == plain and mixtures < _MOST_MIXTURES:
            given = priors if isinstance(priors, Mapping) else {}
            choose = partial(choose_shape, joint, parameters, given, name, own.rough)
            settled[name] = Settled(own, settled[name].spread, recorded_since(4, f"shape of {name}", choose, "normal"))
            joint, parameters = with_shape(joint, parameters, name, settled[name].shape, own.rough)
    return joint, parameters, settled
