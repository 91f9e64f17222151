"""What pools of cases and of controls are compared with, and the terms that their sums can identify."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataError, DataWarning, ModelError, listing
from bayesme.data import table
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.reading.pools import Pools

_MOST_STRATA = 30


def _uneven(pools: Pools, values: Array) -> Array:
    """Return which pools' members differ in each column, as (pools, columns)."""
    return (
        pools.groups.total(1.0 * (np.abs(values - values[pools.groups.first][pools.pool]) > 1e-9 * np.abs(values))) > 0
    )


def pool_outcomes(pools: Pools, outcome: Array, name: str) -> Array:
    """Return which pools are of cases, having checked that each one's reading gives the sum over its members."""
    mixed, unequal = _uneven(pools, np.column_stack([outcome, pools.share])).T
    if mixed.any():
        raise DataError(
            f"There are mixed pools, of cases with controls: {name!r} differs within {pools.name(mixed)}. This design "
            "needs pools that were formed within outcome. Check the ids, which must not restart for the controls; or "
            "leave out those whole pools."
        )
    if unequal.any():
        raise DataError(
            f"The members of {pools.name(unequal)} put in unequal volumes, so the reading does not give the sum of "
            "their exposures, on which this design rests. Leave out those whole pools."
        )
    if np.ptp(outcome) == 0:
        raise DataError(f"The outcome {name!r} is the same in every row. It needs cases and controls.")
    return outcome[pools.groups.first]


def summed_terms(design: DesignMatrix, pools: Pools, exposure: str) -> Array:
    """Return the sums of the members' columns as a line in the pool's true value: (pools, 2, columns and offset)."""
    if design.basis != ("1.0", "u0"):
        curved = [str(term) for term in design.formula.terms if term not in design.formula.without([exposure]).terms]
        raise ModelError(
            f"Pools cannot identify a curve in {exposure!r}, as in {listing([t for t in curved if t != exposure])}: a "
            f"reading gives only the sum of the members' values. Write {exposure} as a plain term. For a skewed "
            "marker, latent='lognormal' keeps its effect on its own scale."
        )
    level, slope = design.stacked(design.inputs)
    if (uneven := _uneven(pools, slope)).any():
        names = np.array([*design.names, "the offset"])[uneven.any(axis=0)].tolist()
        raise ModelError(
            f"Pools cannot identify the interaction {listing(names)}: what multiplies {exposure!r} differs within "
            f"{pools.name(uneven.any(axis=1))}. Leave it out; in a new study, pool people who are alike in it."
        )
    return np.stack([pools.groups.total(level), pools.groups.total(slope)], axis=1)


def pooling_strata(pools: Pools, covariates: Sequence[str]) -> tuple[list[str], Array]:
    """Return the categories that the members of every pool share, and each pool's combination of them."""
    names, stratum = [], np.zeros(len(pools.labels), dtype=int)
    for name in covariates if pools.size.max() > 1 else ():
        codes, levels = pd.factorize(pools.people[name])
        if len(levels) <= min(_MOST_STRATA, len(stratum) / 8) and not _uneven(pools, codes[:, None]).any():
            names.append(name)
            stratum = pd.factorize(stratum * len(levels) + codes[pools.groups.first])[0]
    return names, stratum


def sorted_pools(pools: Pools, stratum: Array, columns: Mapping[str, Array]) -> list[BayesmeWarning]:
    """Return a warning if pools within a stratum hold people who are more alike than chance would make them."""
    mixed, alike = (pools.size > 1)[pools.pool], []
    degrees = mixed.sum() - (pools.size > 1).sum()
    for name, column in columns.items() if degrees else ():
        within = ((column - pools.mean(column)[pools.pool]) ** 2).sum() / degrees
        overall = (column - pd.Series(column).groupby(stratum[pools.pool]).transform("mean"))[mixed].var()
        # With no spread at all within pools, the table holds the pools' means, which say nothing of this.
        if 1e-12 * column.var() < within < overall * min(0.8, 1 - 5 / np.sqrt(degrees)):
            alike.append(name)
    message = (
        f"The members of a pool are alike in {listing(alike, 5)}, and this design takes pools to be formed at random "
        "within outcome and within the formula's categories. That coefficient will be too near zero, and may not fully "
        "adjust the others. If you pooled within bands of it, add the column of bands to the formula, as C(band)."
    )
    return [AssumptionWarning(message)] if alike else []


def size_offsets(pools: Pools, case: Array, stratum: Array) -> tuple[Array, Array, list[BayesmeWarning]]:
    """Return the offsets of Weinberg and Umbach, and which pools have some of the other outcome like them."""
    cell = stratum * (pools.size.max() + 1) + pools.size
    cases, controls = (np.bincount(cell, own)[cell] for own in (case, 1 - case))
    if not (compared := cases * controls > 0).any():
        raise DataError(
            f"No pool size has both case pools and control pools{' in any one stratum' * bool(stratum.any())}, and "
            "only pools of one size can be compared. Check the pool ids."
        )
    ill, well = (np.bincount(stratum, own * pools.size)[stratum].clip(1) for own in (case, 1 - case))
    message = (
        f"All the pools of size {listing(np.unique(pools.size[~compared]).tolist())}"
        f"{' in some stratum' * bool(stratum.any())} have the same outcome ({pools.name(~compared)}), so they say "
        "nothing of the odds ratios. Their readings are kept, for the exposure's model."
    )
    offsets = np.log(cases.clip(1) / controls.clip(1)) - pools.size * np.log(ill / well)
    return offsets, compared, [] if compared.all() else [DataWarning(message)]


def parallel_pools(pools: Pools, case: Array, column: str) -> tuple[Groups, Array, list[BayesmeWarning]]:
    """Group the pools that share matched sets. Also return which are in a group of a case pool and control pools."""
    table.complete(pools.people, {column: pools.people[column].isna()}, None)
    sets = pd.factorize(table.identifiers(pools.people[column]))[0]
    holds = sparse.csr_array((np.ones(len(sets)), (pools.pool, sets)))
    index = connected_components(holds @ holds.T, directed=False)[1]
    first = np.unique(index, return_index=True)[1]
    if (unlike := np.isin(index, index[abs(holds - holds[first[index]]).sum(axis=1) > 0])).any():
        raise DataError(
            f"The matched sets in {column!r} were not pooled in parallel in {pools.name(unlike)}: the cases of some "
            "sets must make one pool, and each other pool must hold one control from each of those same sets. Check "
            "the ids; or leave out matched_set, and put the matching factors in the formula."
        )
    cases = np.bincount(index, case)[index]
    if (cases > 1).any():
        raise DataError(
            f"Matched sets may have one case pool, and those of {pools.name(cases > 1)} have several. Leave out "
            "matched_set, and put the matching factors in the formula."
        )
    # A set is named by its case pool, so that the order of the rows does not matter.
    first[index[case == 1]] = np.flatnonzero(case)
    groups = Groups(index, pools.labels[first])
    if not (compared := (cases == 1) & (groups.size[index] > 1)).any():
        raise DataError(f"No set in {column!r} has both a case and a control. Check that it is the column of set ids.")
    message = (
        f"The matched sets of {pools.name(~compared)} have no case or no control, so they compare no one. Their "
        "readings are kept, for the exposure's model."
    )
    return groups, compared, [] if compared.all() else [DataWarning(message)]
