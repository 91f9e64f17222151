"""Where a table came from, and what its reader said. Both travel in the frame's attrs, as plain JSON values."""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataWarning, listing, warn

NOTICES = "bayesme_notices"
"""The reader's warnings, which a fit then carries."""
ORIGIN = "bayesme_origin"
"""The file's name, what it calls a row, and each row's place in it."""
VERBATIM = "bayesme_verbatim"
"""The columns whose labels the user asked to keep as written."""
UNCOMPUTED = "bayesme_uncomputed"
"""The columns that hold spreadsheet formulas with no stored value."""
UNIT = "bayesme_unit"
"""What the index labels name, where that is not a row of the user's table: "animal"."""
LAYOUT = "bayesme_layout"
"""The columns that every model of the table uses: the ids and the occasions of a log of captures."""
TRIMMED = "bayesme_trimmed"
"""True if the table lost columns when its fit was saved."""
AS_WRITTEN = "bayesme_as_written"
"""True if formulas are evaluated on the table by NumPy's own arithmetic, and none is refused as a likely slip."""
_KEYS = NOTICES, ORIGIN, VERBATIM, UNCOMPUTED, UNIT, LAYOUT, TRIMMED, AS_WRITTEN


@dataclass(frozen=True)
class TableFile:
    """A path with options of `read_table`, to be read once the roles of its columns are known."""

    path: Path
    options: Mapping[str, Any] = field(default_factory=dict)


def _fingerprint(frame: pd.DataFrame) -> str:
    """A digest of some rows, which changes if the rows are sorted, filtered or renumbered."""
    sample = frame.iloc[:: 1 + len(frame) // 64, :3].astype(object)
    text = str([len(frame), sample.index.tolist(), sample.where(sample.notna(), "").map(str).to_numpy().tolist()])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def set_origin(frame: pd.DataFrame, file: str, unit: str, places: np.ndarray | None) -> None:
    """Record that each row is at one of `places` in a file whose `unit` is "line" or "row"."""
    runs = ""
    if places is not None:
        shifts = places - frame.index.to_numpy()
        changes = np.flatnonzero(np.diff(shifts, prepend=-(10**9)))
        # As text, since pandas makes a deep copy of attrs at every operation.
        runs = " ".join(map(str, np.column_stack([frame.index[changes], shifts[changes]]).ravel().tolist()))
    frame.attrs[ORIGIN] = {"file": file, "unit": unit, "runs": runs, "fingerprint": _fingerprint(frame)}


def verify_origin(frame: pd.DataFrame) -> None:
    """Forget the origin of a frame whose rows are no longer those of its file."""
    if ORIGIN in frame.attrs and frame.attrs[ORIGIN]["fingerprint"] != _fingerprint(frame):
        del frame.attrs[ORIGIN]


def file_name(table: Any) -> str | None:
    return getattr(table, "attrs", {}).get(ORIGIN, {}).get("file")


def takes_formulas_as_written(table: pd.DataFrame) -> bool:
    return bool(table.attrs.get(AS_WRITTEN))


def carried(table: Any) -> dict[str, Any]:
    """The attrs that are ours."""
    return {key: table.attrs[key] for key in _KEYS if key in table.attrs}


def _without_cells(notice: str, columns: Collection[str]) -> str:
    """Return a warning on some other column cut short before it quotes any cell, and any other warning as it is."""
    about = re.search(r"""\b[Cc]olumn ('[^']*'|"[^"]*")[^'"]*""", notice)
    if about is None or about.end() == len(notice) or about[1] in map(repr, columns):
        return notice
    sentences, stop, _ = notice[: about.end()].rpartition(". ")
    return f"{sentences}." if stop else f"Reading the file drew a warning on column {about[1]}, which is not used here."


def notices_about(table: Any, columns: Collection[str] | None) -> list[str]:
    """Return the reader's warnings, which quote no cell but those of `columns`. Other cells may be people's names.

    With None, every column is in use.
    """
    notices = getattr(table, "attrs", {}).get(NOTICES, ())
    return list(dict.fromkeys(text if columns is None else _without_cells(text, columns) for text in notices))


def with_only(frame: pd.DataFrame, columns: Collection[str]) -> pd.DataFrame:
    """Return the table with only those of `columns` that it has, and with no cell of the others in its attrs."""
    kept = frame.loc[:, [name in columns for name in frame.columns]]
    if kept.shape == frame.shape:
        return frame
    kept.attrs = carried(frame) | {NOTICES: notices_about(frame, columns), TRIMMED: True}
    for key in {VERBATIM, UNCOMPUTED} & set(kept.attrs):
        kept.attrs[key] = [name for name in kept.attrs[key] if name in columns]
    if ORIGIN in kept.attrs:
        kept.attrs[ORIGIN] = kept.attrs[ORIGIN] | {"fingerprint": _fingerprint(kept)}
    return kept


def trimming_hint(frame: pd.DataFrame) -> str:
    """Return a sentence for a message on a missing column, if saving may have left that column out."""
    if not frame.attrs.get(TRIMMED):
        return ""
    return (
        " A saved fit has only the columns that its model used: save it with keep=, or give update() the whole table."
    )


def places(table: pd.DataFrame | pd.Series, labels: Sequence[Any]) -> str:
    """Name rows by their lines in the file, or else by their index labels."""
    origin, unit, file = table.attrs.get(ORIGIN), table.attrs.get(UNIT, "row"), ""
    if origin is not None and origin["runs"] and table.index.dtype.kind == "i":
        starts, shifts = np.array(origin["runs"].split(), dtype=int).reshape(-1, 2).T
        labels = pd.unique(labels + shifts[np.searchsorted(starts, labels, side="right") - 1]).tolist()
        unit, file = origin["unit"], f" of {origin['file']}"
    labels = list(dict.fromkeys(labels))
    return f"{unit}{'s' * (len(labels) > 1)} {listing(labels, 5)}{file}"


def read_as_missing(column: str, words: Collection[str], where: str) -> DataWarning:
    return DataWarning(
        f"Column {column!r} has {listing(words, 5)} in {where}, which was read as a missing value. If it is a label, "
        f"pass text=[{column!r}] to bm.read_table; if it is missing, na_values={list(words)!r} says so."
    )


def uncomputed_message(columns: Sequence[str]) -> str:
    return (
        f"The formulas in column {listing(columns, 8)} have no stored values, so their cells are empty. The program "
        "that wrote the workbook did not compute them: open it in Excel or LibreOffice, and save it again."
    )


def notify(frame: pd.DataFrame, *cautions: DataWarning) -> None:
    """Warn now, and with every fit of this table."""
    warn(*cautions)
    if cautions:
        frame.attrs[NOTICES] = list(dict.fromkeys([*frame.attrs.get(NOTICES, ()), *map(str, cautions)]))
