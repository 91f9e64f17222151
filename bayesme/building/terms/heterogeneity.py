"""Differences in catchability that no covariate explains: one more true value, of which nothing is ever read.

"normal":  logit p = the formula's terms + h,        h ~ Normal(0, heterogeneity_sd)
"mixture": logit p = the formula's terms + gap * h,  h ~ Bernoulli(heterogeneity_share)
"""

from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.engine.integration.schedules import Fibonacci
from bayesme.engine.model import JointModel
from bayesme.engine.structure import Variable
from bayesme.model.families.classes import TwoClasses
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.measurement import Unread
from bayesme.model.measurement.readings import Readings

NAME, SD, GAP, SHARE = "heterogeneity", "heterogeneity_sd", "heterogeneity_gap", "heterogeneity_share"
KINDS = {"normal": "a normal effect of the animal", "mixture": "two classes of animal"}


def widen(design: Array, kind: str | None) -> Array:
    """Add the animal's effect to a design of (..., features, columns and the offset), as offset or column."""
    if kind is None:
        return design
    if kind == "mixture":
        design = np.insert(design, -1, 0.0, axis=-1)
    feature = np.eye(design.shape[-1])[-2 if kind == "mixture" else -1]
    return np.concatenate([design, np.broadcast_to(feature, (*design.shape[:-2], 1, len(feature)))], axis=-2)


def with_heterogeneity(joint: JointModel, kind: str) -> JointModel:
    """Return the model with the animal's own effect as its last feature. Its design must have been widened for that."""
    structure, rows = joint.structure, joint.rows
    index = len(structure.variables)
    terms = structure.outcome.terms
    terms = replace(terms, features=(*terms.features, f"u{index}"))
    if kind == "mixture":
        effect = Variable(NAME, TwoClasses(), Unread(NAME), index, labelled=False)
        terms = replace(terms, coefficients=((*terms.coefficients[0], GAP),))
        structure = replace(structure, variables=(effect, *structure.variables))
    else:
        # The normal values go last, where they are integrated together.
        effect = Variable(NAME, Normal(), Unread(NAME), index, labelled=False)
        schedule = Fibonacci(extra_line_levels=2, extra_selection_levels=2, extra_predictor_levels=3)
        structure = replace(structure, variables=(*structure.variables, effect), schedule=schedule)
    structure = replace(structure, outcome=replace(structure.outcome, terms=terms))
    unread = Readings(NAME, np.full((len(rows.labels), 1), np.nan))
    return JointModel(structure, replace(rows, readings={**rows.readings, NAME: unread}))
