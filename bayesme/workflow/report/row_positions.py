"""Reword a warning for a report, which is mailed, so that it names rows by position and not by index label.

A label may be a person's name or a record number. The rewording works on the warning's text, since that is all
that a saved fit keeps of it.
"""

import re

import numpy as np
import pandas as pd

from bayesme.base.exceptions import listing
from bayesme.workflow.fits.fittable import Fittable

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TUPLE = rf"\((?:{_QUOTED}|\([^()]*\)|[^()])*\)"
_UUID = r"[\da-f]{8}(?:-[\da-f]+){4}"
_NUMBER_OR_TIME = r"-?\d(?:[-+\w:./]*\w)?(?: \d\d:[-+\d:.]*\d)?"
# A label, as `listing` writes it.
_LABEL = rf"b?(?:{_QUOTED})|{_TUPLE}|{_UUID}|{_NUMBER_OR_TIME}|nan\b|None\b|<NA>|NaT\b"
_ROWS = re.compile(
    rf"\brows? (?P<labels>(?:{_LABEL})(?:, (?:{_LABEL}))*+(?: and (?![\d,]+ more)(?:{_LABEL}))?)"
    r"(?P<more> and [\d,]+ more)?"
)


def _tables(model: Fittable, text: str) -> list[pd.DataFrame]:
    """Return the model's tables, with the main one first unless the warning is about another's column."""
    tables = [model.table, *(table for table in model.arguments.values() if isinstance(table, pd.DataFrame))]
    column = re.search(r"'([^']+)'", text)
    return sorted(tables, key=lambda table: column is not None and column[1] not in table.columns)


def _positions(labels: list[str], tables: list[pd.DataFrame]) -> list[int] | None:
    """Return the rows, counting from 1, that have these labels in the first table that has them all; or None."""
    for table in tables:
        index = table.index.tolist()
        as_repr = pd.Index([repr(label) for label in index])
        # A label of an unusual type, such as a UUID, has become text if the fit was saved.
        as_text = pd.Index([str(label) for label in index])
        positions = [np.flatnonzero((as_repr == label) | (as_text == label)) + 1 for label in labels]
        if all(map(len, positions)):
            return np.concatenate(positions).tolist()
    return None


def by_position(model: Fittable, text: str) -> str:
    """Return the text with each list of index labels replaced by those rows' positions, counting from 1."""
    tables = _tables(model, text)

    def reworded(match: re.Match[str]) -> str:
        if text.startswith(" of ", match.end()):
            # As in "row 5 of study.xlsx", which is no label.
            return match[0]
        labels = re.findall(_LABEL, match["labels"])
        numbers = _positions(labels, tables)
        if numbers is None:
            return "some rows"
        if len(numbers) > len(labels):
            # Several rows have one label, and the warning does not say which it means.
            return f"some rows (counting from 1, look first at {listing(numbers[:10])})"
        shown = f"{', '.join(map(str, numbers))}{match['more']}" if match["more"] else listing(numbers)
        return f"{'rows' if len(numbers) > 1 else 'row'} {shown}, counting from 1"

    return _ROWS.sub(reworded, text)
