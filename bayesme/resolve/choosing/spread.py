"""The covariates by which an SD differs, be it a true value's or an error's."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.moments import residuals
from bayesme.formula.covariates import Covariates, term_of
from bayesme.resolve.choosing.terms import not_spanned

# Unequal spread invents an interaction, so the covariates that are in one are let in on slight evidence.
_LEVEL_OF_PARTNERS = 0.1
_LEVEL_OF_OTHERS = 0.005
# The SD across rows of the log SD. On large data, a smaller difference is significant but changes nothing.
_NEGLIGIBLE_FOR_PARTNERS = 0.01
_NEGLIGIBLE = 0.05
_FEWEST_IN_CATEGORY = 10


def _is_indicator(column: Array) -> bool:
    return bool(((column == column.min()) | (column == column.max())).all())


def _usable_terms(names: Sequence[str], values: Array) -> dict[str, list[int]]:
    """Return the positions of each term's columns, without those that are constant or mark a rare category."""
    terms: dict[str, list[int]] = {}
    for j, (name, column) in enumerate(zip(names, values.T, strict=True)):
        rarer_count = min((column == column.min()).sum(), (column == column.max()).sum())
        is_rare = _is_indicator(column) and rarer_count < _FEWEST_IN_CATEGORY
        if np.ptp(column) > 0 and not is_rare:
            terms.setdefault(term_of(name), []).append(j)
    return terms


def capped_squares(standardised: Array) -> Array:
    """Return squares that are capped, so that a long tail in one category does not pass for a difference."""
    return np.minimum(standardised**2, 9)


def koenker_test(squares: Array, allowed_for: Array, columns: Array) -> tuple[float, float]:
    """Return the p of the test that the squares depend on `columns`, and the SD of the log SD that they fit."""
    variance_before = residuals(squares, allowed_for).var()
    variance_after = residuals(squares, np.column_stack([allowed_for, columns])).var()
    explained = max(variance_before - variance_after, 0)
    p = stats.chi2.sf(len(squares) * explained / max(variance_before, 1e-300), columns.shape[1])
    return float(p), float(np.sqrt(explained) / squares.mean() / 2)


def choose_spread(standardised: Array, candidates: Covariates, partners: Collection[str], always: Array) -> list[str]:
    """Return the names of the `candidates` on which the SD should depend, beside the columns in `always`.

    `standardised` are residuals or NaN, and `partners` the candidates with which the true value interacts. A
    categorical partner is always chosen, and the rest by forward selection. The columns of one term go together.
    """
    known = ~np.isnan(standardised)
    values, always = candidates.values[known], always[known]
    squares = capped_squares(standardised[known])
    terms = _usable_terms(candidates.names, values)
    partner_terms = [term for term in terms if any(candidates.names[j] in partners for j in terms[term])]
    chosen = [term for term in partner_terms if all(_is_indicator(values[:, j]) for j in terms[term])]

    def chosen_columns() -> list[int]:
        return [j for term in terms if term in chosen for j in terms[term]]

    while len(squares) >= 2 * _FEWEST_IN_CATEGORY:
        allowed_for = np.column_stack([always, values[:, chosen_columns()]])
        clear_sizes = {}
        for term, positions in terms.items():
            if term in chosen:
                continue
            p, size = koenker_test(squares, allowed_for, values[:, positions])
            if term in partner_terms:
                is_clear = p < _LEVEL_OF_PARTNERS and size > _NEGLIGIBLE_FOR_PARTNERS
            else:
                is_clear = p < _LEVEL_OF_OTHERS / len(terms) and size > _NEGLIGIBLE
            if is_clear:
                clear_sizes[term] = size
        if not clear_sizes:
            break
        chosen.append(max(clear_sizes, key=clear_sizes.__getitem__))
    with_intercept = np.column_stack([np.ones(len(squares)), always])
    return list(not_spanned(with_intercept, {candidates.names[j]: values[:, j] for j in chosen_columns()}))
