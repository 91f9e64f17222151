"""The prevalence among the members of tested pools."""

from collections.abc import Callable

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import PerUnit
from bayesme.building.model import BuiltModel
from bayesme.engine.groups.prediction import GroupPrediction

NAME = "prevalence"
_MOST_ROWS = 200


def prevalence(model: BuiltModel, level: int, typical: Array) -> Callable[[Array], Array]:
    """Return a function from draws to the members' mean risk. With group effects, that is over groups like theirs.

    It follows some members who span the risks at the `typical` draw, and is scaled to be exact for everyone there.
    """
    joint, names = model.joint, model.space.names

    def risks(rows: Array) -> PerUnit:
        taken = joint.rows.take(rows)[0]
        if not joint.rows.factors:
            return PerUnit(names, joint.mean_outcome(taken, level))
        unknown = {factor: np.full(len(rows), -1) for factor in joint.rows.factors}
        in_new_groups = GroupPrediction(joint.by_groups, unknown, level, drawn=False)
        return PerUnit(names, in_new_groups.given_readings(joint.structure, taken))

    everyone = np.arange(len(joint.rows.labels))
    (at_typical,) = risks(everyone)(typical[None]).reshape(1, -1)
    count = min(len(everyone), _MOST_ROWS)
    chosen = np.sort(np.argsort(at_typical)[((np.arange(count) + 0.5) * len(everyone) / count).astype(int)])
    of_chosen, scale = risks(chosen), at_typical.mean() / at_typical[chosen].mean()
    return lambda draws: (scale * of_chosen(draws).mean(axis=(1, 2))).clip(max=1)
