"""The covariates by which a true value's SD differs."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.linear import independent
from bayesme.base.moments import residuals
from bayesme.building.rough.residuals import Residuals
from bayesme.formula.covariates import Covariates, term_of

# Unequal spread invents an interaction, so the covariates that are in one are let in on slight evidence.
_LEVEL_OF_PARTNERS, _LEVEL_OF_OTHERS = 0.1, 0.005
# The SD across rows of the log SD. On large data, a smaller difference is significant but changes nothing.
_NEGLIGIBLE_FOR_PARTNERS, _NEGLIGIBLE = 0.01, 0.05
_FEWEST_IN_CATEGORY = 10


def _is_category(column: Array) -> bool:
    return bool(((column == column.min()) | (column == column.max())).all())


def _evidence(squares: Array, allowed_for: Array, columns: Array) -> tuple[float, float]:
    """Return the p of Koenker's test that the squares depend on `columns`, and the SD of the log SD that they fit."""
    before, after = (residuals(squares, own) for own in (allowed_for, np.column_stack([allowed_for, columns])))
    explained = max(before.var() - after.var(), 0)
    p = stats.chi2.sf(len(squares) * explained / max(before.var(), 1e-300), columns.shape[1])
    return float(p), float(np.sqrt(explained) / squares.mean() / 2)


def choose_spread(rough: Residuals, candidates: Covariates, partners: Collection[str], always: Array) -> list[str]:
    """Return the names of the `candidates` on which the SD should depend, beside the columns in `always`.

    `partners` are those with which the true value interacts. The columns of one categorical covariate go together.
    """
    values, always = candidates.values[rough.known], always[rough.known]
    # Capped, so that a long tail in one category does not pass for a difference.
    squares = np.minimum(rough.standardised[rough.known] ** 2, 9)
    terms: dict[str, list[int]] = {}
    for j, (name, column) in enumerate(zip(candidates.names, values.T, strict=True)):
        rarer = min((column == column.min()).sum(), (column == column.max()).sum())
        if np.ptp(column) > 0 and not (_is_category(column) and rarer < _FEWEST_IN_CATEGORY):
            terms.setdefault(term_of(name), []).append(j)
    paired = [term for term, own in terms.items() if any(candidates.names[j] in partners for j in own)]
    chosen = [term for term in paired if all(_is_category(values[:, j]) for j in terms[term])]

    def columns(names: Sequence[str]) -> list[int]:
        return [j for term in terms if term in names for j in terms[term]]

    while len(squares) >= 2 * _FEWEST_IN_CATEGORY:
        allowed_for, passed = np.column_stack([always, values[:, columns(chosen)]]), {}
        for term in (term for term in terms if term not in chosen):
            p, size = _evidence(squares, allowed_for, values[:, terms[term]])
            if term in paired:
                is_clear = p < _LEVEL_OF_PARTNERS and size > _NEGLIGIBLE_FOR_PARTNERS
            else:
                is_clear = p < _LEVEL_OF_OTHERS / len(terms) and size > _NEGLIGIBLE
            if is_clear:
                passed[term] = size
        if not passed:
            break
        chosen.append(max(passed, key=passed.__getitem__))
    own, fixed = columns(chosen), np.column_stack([np.ones(len(squares)), always])
    kept = np.array(independent(np.column_stack([fixed, values[:, own]]))) - fixed.shape[1]
    return [candidates.names[own[k]] for k in kept[kept >= 0]]
