"""Whether the rows of each group can tell the variances and covariances of its effects apart.

The covariance of a group's rows is a sum of known matrices, one for each variance or covariance: z_a z_b' + z_b z_a'
for the columns of two effects, and the identity for the residual. The parameters are identified if and only if those
matrices are linearly independent, that is, if the matrix of their inner products has full rank.
"""

from collections.abc import Sequence

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.group_effects import GroupEffects
from bayesme.model.structure.effects import Effects
from bayesme.model.structure.grouping import Groups

_ROUNDING = 1e-9
# The smallest eigenvalue times the number of groups, which is about the information on the weakest combination.
_LEAST_INFORMATION = 5.0


def _is_free(space: ParameterSpace, name: str) -> bool:
    return space[name].prior is not None


def _free_pairs(effects: Effects, space: ParameterSpace) -> dict[str, tuple[int, int]]:
    """Return each free SD or correlation of one term, with the two effects that it is about."""
    sds = effects.names("sd")
    is_present = [_is_free(space, name) or space[name].start > 0 for name in sds]
    pairs = {name: (i, i) for i, name in enumerate(sds)}
    pairs |= {name: (i, j) for (i, j), name in effects.correlations.items() if is_present[i] and is_present[j]}
    return {name: pair for name, pair in pairs.items() if _is_free(space, name)}


def _inner_products(columns: Array, pairs: Array, groups: Groups, *, with_diagonal: bool) -> Array:
    """Return the inner products of the pairs' matrices and, last, the identity, summed over groups."""
    count = columns.shape[1]
    first, second = pairs.T
    products = (columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
    by_group = groups.total(products)
    moments = (by_group.T @ by_group).reshape([count] * 4)
    if not with_diagonal:
        moments -= (products.T @ products).reshape([count] * 4)
    a, b = first[:, None], second[:, None]
    among_pairs = 2 * (moments[a, first, b, second] + moments[a, second, b, first])
    with_identity = 2 * by_group.sum(axis=0).reshape(count, count)[first, second]
    return np.block([[among_pairs, with_identity[:, None]], [with_identity, len(columns)]])


def _unidentified_in(
    effects: Sequence[Effects], model: GroupEffects, space: ParameterSpace, residual: str | None, *, with_diagonal: bool
) -> list[str]:
    """Return the free parameters of one factor's effects and of the residual, if they cannot be told apart."""
    blocks: list[Array] = []
    pairs: dict[str, tuple[int, int]] = {}
    for term in effects:
        block = np.column_stack([column.typical for column in model.columns[term.first :][: len(term.terms)]])
        free = _free_pairs(term, space)
        offset = sum(earlier.shape[1] for earlier in blocks)
        # A covariance that is wholly free is the same in any basis, and this one does not depend on an origin.
        blocks.append(np.linalg.qr(block).Q if len(free) == len(term.parameters) else block)
        pairs |= {name: (i + offset, j + offset) for name, (i, j) in free.items()}
    if not pairs:
        return []
    groups = model.groups[effects[0].factor]
    columns = np.hstack(blocks)
    columns = columns / np.sqrt(np.mean(columns**2, axis=0))
    names = list(pairs)
    if residual is not None and _is_free(space, residual):
        names.append(residual)
    gram = _inner_products(columns, np.array([*pairs.values()]), groups, with_diagonal=with_diagonal)
    gram = gram[: len(names), : len(names)]
    if np.diag(gram).min() < _ROUNDING * len(columns):
        # One of the matrices is zero but for rounding, so its parameter has no effect at all.
        return names
    lengths = np.sqrt(np.diag(gram))
    smallest = np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0]
    # lme4 refuses a term with as many effects as rows. Visits at very uneven times can identify one all the same.
    is_saturated = max(len(term.terms) for term in effects) * len(groups.labels) >= len(columns)
    is_weak = smallest * len(groups.labels) < _LEAST_INFORMATION
    return names if smallest < _ROUNDING or (is_saturated and is_weak) else []


def unidentified_variances(
    model: GroupEffects, space: ParameterSpace, of: str | None, residual: str | None, *, with_diagonal: bool = True
) -> dict[str, list[str]]:
    """Return by factor the parameters that its groups cannot tell apart.

    They are those of the outcome's effects, or of the effects on the true value `of`. `residual` names the parameter
    of a row's own spread. Pass `with_diagonal=False` where a row's variance says nothing, as for a yes or no.
    """
    by_factor: dict[str, list[Effects]] = {}
    for effects in model.effects:
        if effects.true_value == of and effects.predictor == 0:
            by_factor.setdefault(effects.factor, []).append(effects)
    unidentified = {}
    for factor, terms in by_factor.items():
        has_slope = any(name != "1" for term in terms for name in term.terms)
        if has_slope and (names := _unidentified_in(terms, model, space, residual, with_diagonal=with_diagonal)):
            unidentified[factor] = names
    return unidentified
