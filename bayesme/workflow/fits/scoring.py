"""What cross-validation leaves out of a model, and what it can score."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from bayesme.base.graphs.blocks import Block
from bayesme.base.labelled import per_unit_name
from bayesme.building.categories import with_levels
from bayesme.building.model import BuiltModel
from bayesme.engine.expressions import LogLikelihood, LogOutcome
from bayesme.model.observations import LeftOut, Observations


def left_out_of(model: BuiltModel, observations: Observations) -> LeftOut:
    """Return what is left out at a time: a group if rows share anything, or else one unit."""
    joint = model.distinct
    frequencies = model.data.frequencies
    if joint.rows.factors:
        plan = joint.by_groups

        def given_crossed_effects(score: str, level: int) -> list[Block]:
            return plan.given_outer(LogLikelihood if score == "all" else LogOutcome, level)

        name, labels = plan.left_out
        conditional = given_crossed_effects if plan.is_crossed else None
        return LeftOut(f"group of {name!r}", labels, are_groups=True, conditional=conditional)
    if frequencies is not None:
        return LeftOut(observations.unit, joint.rows.labels, frequencies.counts.astype(int))
    return LeftOut(observations.unit, observations.labels)


def scored_true_values(model: BuiltModel) -> dict[str, Hashable]:
    """Return the family and parameters of each covariate whose readings the likelihood scores beside the outcome."""
    pooling = model.spec.pooling
    if pooling is not None and pooling.is_exposure:
        members = model.members
        return {pooling.name: (members.family, frozenset([*members.names, *members.spread_names]))}
    structure = model.structure
    scored = [variable for variable in structure.variables if variable.is_scored]
    return {variable.name: (variable.family, frozenset(structure.parameters_of(variable))) for variable in scored}


def with_labels(model: BuiltModel, latent: xr.Dataset) -> xr.Dataset:
    """Return draws of the true values with each category under its label, and the chance of each under any cuts."""
    if not model.spec.cuts:
        levels = {readings.name: readings.levels for readings in model.error_prone if readings.levels is not None}
        if model.spec.testing is not None:
            positive = latent[per_unit_name(model.spec.outcome.name)]
            latent = latent.assign(chance_positive=positive.mean(["chain", "draw"]))
        return with_levels(levels, latent)
    values = latent[per_unit_name(model.study_terms.exposure)].values
    below = [(values < cut).mean(axis=(0, 1)) for cut in [*model.spec.cuts, np.inf]]
    chances = np.diff(below, axis=0, prepend=0).T
    categories = {"category": np.arange(len(below)) + 1}
    return latent.assign(category_chance=xr.DataArray(chances, categories, ["unit", "category"]))
