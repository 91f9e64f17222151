"""What joins a regression's rows in tested pools or in matched sets."""

from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.building.inputs import ModelInputs
from bayesme.engine.model import JointModel
from bayesme.engine.sets.matching import MatchedSets
from bayesme.engine.sets.testing import PoolTests
from bayesme.formula import features


def pool_tests(model: ModelInputs) -> PoolTests:
    testing, recorded = model.spec.testing, model.data.retests
    assert testing is not None
    assert recorded is not None
    pools = model.pools
    results = pools.by_replicate(pools.assays["reading"])
    return PoolTests(
        pools.groups, model.spec.outcome.name, results, testing.retest_column, recorded.values, recorded.settings
    )


def _held_flat(joint: JointModel) -> tuple[int, ...]:
    """Return the true values whose mean odds could be infinite, unless their effect is held flat far out."""
    held = []
    for variable in joint.structure.variables:
        family, terms = variable.family, joint.structure.outcome.terms.features
        if family.on_log_scale:
            terms = features.in_terms_of_log(terms, variable.index)
        if not (family.classes or (family.gaussian and features.is_linear(terms, [variable.index]))):
            held.append(variable.index)
    return tuple(held)


def in_matched_sets(model: ModelInputs, joint: JointModel) -> JointModel:
    """Return the rows' joint model in matched sets, where the odds are against those of the average row."""
    assert model.data.sets is not None
    design, outcome = model.design_matrix, joint.structure.outcome
    limits: list[Array] = [
        domain.limits(typical) for domain, typical in zip(design.domains, design.typical, strict=True)
    ]
    constants = {"centre": model.typical_design.mean(axis=0), "far_out": np.array(limits).reshape(-1, 2)}
    outcome = replace(outcome, terms=replace(outcome.terms, held_flat=_held_flat(joint)))
    is_exact = not joint.structure.variables or bool(model.spec.are_sets_read_exactly)
    return JointModel(
        replace(joint.structure, outcome=outcome),
        replace(joint.rows, constants={**joint.rows.constants, **constants}, groups=None),
        coupling=MatchedSets(model.data.sets, is_exact),
    )
