"""Differences in catchability that no covariate explains: one more true value, of which nothing is ever read.

"normal":  logit p = the formula's terms + h,        h ~ Normal(0, heterogeneity_sd)
"mixture": logit p = the formula's terms + gap * h,  h ~ Bernoulli(heterogeneity_share)
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.designs.capture.defaults import with_uniform_capture
from bayesme.designs.capture.terms import CaptureTerms
from bayesme.engine.model import JointModel
from bayesme.engine.structure import Variable
from bayesme.integration.schedules import Fibonacci
from bayesme.model.families.classes import TwoClasses
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.measurement import Unread
from bayesme.model.measurement.readings import Readings

NAME, SD, GAP, SHARE = "heterogeneity", "heterogeneity_sd", "heterogeneity_gap", "heterogeneity_share"
KINDS = {"normal": "a normal effect of the animal", "mixture": "two classes of animal"}


def check_possible(kind: str, terms: CaptureTerms, priors: Sequence[str]) -> None:
    if NAME in terms.latent:
        raise ModelError(f"The name {NAME!r} is needed for each animal's own effect. Rename that column.")
    # The animals seen give one free frequency for each occasion, less one.
    needed = (4 if kind == "mixture" else 3) - sum(name in priors for name in (SD, GAP, SHARE))
    if terms.occasions < needed:
        raise ModelError(
            f"heterogeneity={kind!r} needs at least {needed} occasions, and there are {terms.occasions}. Leave it out, "
            f"or say how much animals differ, as in priors={{{GAP if kind == 'mixture' else SD!r}: ...}}."
        )
    if kind == "normal" and terms.linear and np.ptp(terms.design[:, :, 1:], axis=1).max(initial=0) > 1e-9:
        raise ModelError(
            "heterogeneity='normal' does not go with an error-prone covariate whose slope changes between occasions. "
            "Leave out that interaction, or use heterogeneity='mixture'."
        )


def _parameters(kind: str) -> list[Parameter]:
    if kind == "normal":
        return [Parameter(SD, Distribution("HalfNormal", sigma=1.0), 0.7, lower=0.0, role="outcome")]
    return [
        Parameter(GAP, Distribution("HalfNormal", sigma=2.5), 1.5, lower=0.0, role="outcome"),
        Parameter(SHARE, Distribution("Beta", alpha=1.0, beta=1.0), 0.25, lower=0.0, upper=1.0, role="outcome"),
    ]


def widen(design: Array, kind: str | None) -> Array:
    """Add the animal's effect to a design of (..., features, columns and the offset), as offset or column."""
    if kind is None:
        return design
    if kind == "mixture":
        design = np.insert(design, -1, 0.0, axis=-1)
    feature = np.eye(design.shape[-1])[-2 if kind == "mixture" else -1]
    return np.concatenate([design, np.broadcast_to(feature, (*design.shape[:-2], 1, len(feature)))], axis=-2)


def with_heterogeneity(
    joint: JointModel, parameters: Sequence[Parameter], kind: str
) -> tuple[JointModel, list[Parameter]]:
    structure, rows, mixture = joint.structure, joint.rows, kind == "mixture"
    terms, index = structure.outcome.terms, len(structure.variables)
    (names,) = terms.coefficients
    variable = Variable(NAME, TwoClasses() if mixture else Normal(), Unread(NAME), index, labelled=False)
    terms = replace(terms, coefficients=((*names, GAP) if mixture else names,), features=(*terms.features, f"u{index}"))
    # The normal values go last, where they are integrated together.
    variables = (variable, *structure.variables) if mixture else (*structure.variables, variable)
    structure = replace(structure, outcome=replace(structure.outcome, terms=terms), variables=variables)
    structure = structure if mixture else replace(structure, schedule=Fibonacci(line=2, selection=2, wide=3))
    data = {**rows.data, "design": widen(rows.data["design"], kind)}
    readings = {**rows.readings, NAME: Readings(NAME, np.full((len(rows.labels), 1), np.nan))}
    own = with_uniform_capture(parameters, float(rows.data["design"][..., 0, -1].mean()))
    own = [replace(p, start=p.start - 0.5) if p.name == "Intercept" else p for p in own]
    joint = JointModel(structure, replace(rows, data=data, readings=readings))
    return joint, [*own[: len(names)], *_parameters(kind), *own[len(names) :]]
