"""The log odds that a pool is one of cases: the sum of its members' terms, as a line in the pool's true value."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError, listing
from bayesme.building.terms.plain import OutcomeTerms
from bayesme.building.terms.studies import STRAIGHT_LINE_BASIS
from bayesme.building.units.pools import Pools
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.data import Data
from bayesme.model.spec import ModelSpec
from bayesme.model.structure.terms import Terms


class SummedTerms(OutcomeTerms):
    """The formula's terms, summed over the members of each pool.

    `sums` is (pools, 2, columns + 1), with the offset as the last column. `sums[:, 0]` is at a true value of zero, and
    `sums[:, 1]` is the slope in it.
    In matched sets there is no intercept, and the columns are centred.
    """

    def __init__(self, spec: ModelSpec, data: Data, pools: Pools, as_read: Array) -> None:
        assert spec.pooling is not None
        assert data.outcome is not None
        exposure, sets = spec.pooling.name, data.sets
        matrix = DesignMatrix(spec.formula, pools.people, {exposure: as_read[pools.pool]}, knot_values=data.knot_values)
        self.design_matrix = matrix
        self.kept = [j for j, name in enumerate(matrix.names) if sets is None or name != "Intercept"]
        """The design matrix's columns that have a coefficient."""
        self.names = tuple(matrix.names[j] for j in self.kept)
        self.predictor = Terms((self.names,))
        self.constants = {}
        self.case = data.outcome[pools.groups.first]
        self.sums = _summed_terms(matrix, pools, exposure)[..., [*self.kept, -1]]
        self.centre = np.zeros(len(self.names) + 1)
        self.stratum = strata_of_pools(pools, spec.pooling.strata)
        self.compared: Array
        """Whether each pool has one of the other outcome to be compared with."""
        if sets is None:
            offsets, self.compared = _size_offsets(pools, self.case, self.stratum)
            self.sums[:, 0, -1] += offsets
        else:
            self.compared = (sets.total(self.case) == 1)[sets.index] & (sets.size[sets.index] > 1)
            # The mean for one person, at the readings.
            self.centre = (self.sums[:, 0] + as_read[:, None] * self.sums[:, 1]).sum(axis=0) / len(data.outcome)
            self.sums[:, 0] -= pools.size[:, None] * self.centre

    def for_people(self, frame: pd.DataFrame | None, exposure: Array) -> Array:
        """Return the design of single people at these true values, as (people, columns and the offset)."""
        matrix = self.design_matrix
        inputs = matrix.inputs if frame is None else matrix.inputs_for(frame)
        return matrix.matrix(inputs, [exposure]).T[:, [*self.kept, -1]] - self.centre


def strata_of_pools(pools: Pools, covariates: Sequence[str]) -> Array:
    """Return a number for each pool's combination of some covariates, which all its members share."""
    stratum = np.zeros(len(pools.labels), dtype=int)
    for name in covariates:
        codes, levels = pd.factorize(pools.people[name])
        stratum = pd.factorize(stratum * len(levels) + codes[pools.groups.first])[0]
    return stratum


def _size_offsets(pools: Pools, case: Array, stratum: Array) -> tuple[Array, Array]:
    """Return the offsets of Weinberg and Umbach, and whether each pool's size and stratum has both outcomes."""
    cell = stratum * (pools.size.max() + 1) + pools.size
    case_pools = np.bincount(cell, case)[cell]
    control_pools = np.bincount(cell, 1 - case)[cell]
    cases = np.bincount(stratum, case * pools.size)[stratum].clip(1)
    controls = np.bincount(stratum, (1 - case) * pools.size)[stratum].clip(1)
    offsets = np.log(case_pools.clip(1) / control_pools.clip(1)) - pools.size * np.log(cases / controls)
    return offsets, case_pools * control_pools > 0


def _summed_terms(design: DesignMatrix, pools: Pools, exposure: str) -> Array:
    """Return the sums of the members' columns as a line in the pool's true value: (pools, 2, columns and offset)."""
    if design.basis != STRAIGHT_LINE_BASIS:
        exact_terms = design.formula.without([exposure]).terms
        curved = [str(term) for term in design.formula.terms if term not in exact_terms and str(term) != exposure]
        raise ModelError(
            f"Pools cannot identify a curve in {exposure!r}, as in {listing(curved)}: a "
            f"reading gives only the sum of the members' values. Write {exposure} as a plain term. For a skewed "
            "marker, latent='lognormal' keeps its effect on its own scale."
        )
    level, slope = design.stacked(design.inputs)
    uneven = pools.members_differ(slope)
    if uneven.any():
        names = np.array([*design.names, "the offset"])[uneven.any(axis=0)].tolist()
        raise ModelError(
            f"Pools cannot identify the interaction {listing(names)}: what multiplies {exposure!r} differs within "
            f"{pools.name(uneven.any(axis=1))}. Leave it out; in a new study, pool people who are alike in it."
        )
    return np.stack([pools.groups.total(level), pools.groups.total(slope)], axis=1)
