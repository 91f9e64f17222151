"""Program MARK's input files."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.files import as_path
from bayesme.data import source

MOST_ANIMALS, _MOST_BYTES = 2_000_000, 200_000_000
_STATEMENT = re.compile(r"(?:proc|glabel|time|icovariates|strata)\b", re.IGNORECASE)


def _records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line and its words. A comment may stand anywhere, and span lines."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise DataError(
                f"{path} is larger than {_MOST_BYTES // 10**6} MB, the most that is read. Is it a MARK file?"
            )
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    # Only comments can hold anything but ASCII, so their encoding does not matter.
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    text = text.replace("\x00", "")
    line, first, words = 1, 1, list[str]()
    for match in re.finditer(r"/\*.*?\*/|/\*|\n|;|(?:[^\s;/\x1a]|/(?!\*))+", re.sub(r"\r\n?", "\n", text), re.DOTALL):
        token = match[0]
        if token == "/*":
            raise DataError(f"{path.name}, line {line}: a comment is never closed. End it with */.")
        if token == ";" and words:
            yield first, words
            words = []
        elif token not in "\n;" and not token.startswith("/*"):
            first, words = first if words else line, [*words, token]
            if len(words) > 1000:
                break
        line += token.count("\n")
    if words:
        raise DataError(f"{path.name}, line {first}: the record does not end with a semicolon. Add one.")


def _history_records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the records that hold histories, without the statements that MARK puts before and after them."""
    occasions, has_begun = None, False
    for line, words in _records(path):
        if _STATEMENT.match(words[0]):
            if has_begun and words[0].lower() == "proc":
                # The models follow the data.
                return
            if stated := re.search(r"chmatrix.*\boccasions ?= ?(\d+)", " ".join(words), re.IGNORECASE):
                occasions = int(stated[1])
            continue
        if occasions is not None and len(words[0]) == 2 * occasions:
            raise DataError(f"{path.name}, line {line}: {_live_dead_message(occasions)}")
        has_begun = True
        yield line, words


def _number(word: str, place: str) -> float:
    if word in (".", "NA"):
        return float("nan")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word):
        raise DataError(f"{place}: {word!r} is not a number. MARK's covariates are numbers, with a decimal point.")
    return float(word)


def read_inp(path: Any, covariates: Sequence[str], groups: Sequence[Any]) -> pd.DataFrame:
    """A row for each animal, labelled by its line: "ch", the covariates, and with `groups`, "group"."""
    if len({"ch", "group", *covariates}) < len(covariates) + 2:
        raise ModelError("The names in covariates= must differ from each other, and from 'ch' and 'group'.")
    path, count = as_path(path), len(groups) or 1
    rows: list[list[Any]] = []
    for line, (history, *rest) in _history_records(path):
        place = f"{path.name}, line {line}"
        if len(rest) != count + len(covariates):
            raise DataError(
                f"{place}: there are {len(rest)} numbers after the history, and {count + len(covariates)} were "
                f"expected: a frequency for each of {count} groups, then {len(covariates)} covariates. Name them all "
                "with groups= and covariates=, or look for a missing semicolon."
            )
        if fault := history_fault(history, len(rows[0][1]) if rows else len(history)):
            raise DataError(f"{place}: the history {history!r} {fault}")
        if not groups and rest[0] == "0" and rest[1:2] == ["1"]:
            raise DataError(
                f"{place}: the frequency is 0 and the next number 1, as in a file with a frequency for each of "
                "several groups. Name them with groups=; or if there is one group, delete that record."
            )
        values = [_number(word, place) for word in rest[count:]]
        for group, word in zip(groups or [None], rest, strict=False):
            if re.fullmatch(r"-\d+", word):
                raise DataError(
                    f"{place}: a negative frequency is MARK's sign for animals lost on capture, which a closed "
                    "population does not allow. Leave them out, and add their number to N afterwards."
                )
            if not re.fullmatch(r"\+?[0-9]{1,9}", word):
                raise DataError(
                    f"{place}: the frequency {word!r} is not a whole number. Check groups= and covariates=."
                )
            rows.append([line, history, group, int(word), *values])
    frame = pd.DataFrame(rows, columns=range(4 + len(covariates))).set_index(0).rename_axis("line")
    if not 0 < frame[3].sum() <= MOST_ANIMALS:
        raise DataError(f"{path.name} holds {frame[3].sum():,} animals; it must hold from 1 to {MOST_ANIMALS:,}.")
    frame = frame.iloc[pd.RangeIndex(len(frame)).repeat(frame.pop(3))].set_axis(["ch", "group", *covariates], axis=1)
    frame = frame.assign(group=pd.Categorical(frame["group"], groups)) if groups else frame.drop(columns="group")
    source.set_origin(frame, path.name, "line", frame.index.to_numpy())
    return frame


def _live_dead_message(occasions: int) -> str:
    return (
        f"These histories are in MARK's live-dead format, with two characters for each of {occasions} occasions. A "
        "closed population has no deaths. Keep every other character, starting from the first; and leave out the "
        "animals that died, adding their number to N."
    )


def refuse_live_dead(caught: np.ndarray) -> None:
    """Refuse histories that have MARK's two characters for each occasion: caught alive, and then found dead."""
    animals, length = caught.shape
    if length % 2 or animals < 8 or len(np.unique(caught[:1000], axis=0)) < 3:
        return
    dead = caught[:, 1::2]
    last = length - 1 - caught[:, ::-1].argmax(axis=1)
    # Every animal starts alive, and a death is its last record.
    if (caught.argmax(axis=1) % 2).any() or (dead.sum(axis=1) != last % 2).any():
        return
    raise DataError(
        f"{_live_dead_message(length // 2)} The sign is that no animal starts on an even character, and nothing "
        f"follows one. If there really were {length} occasions, give each a column, and use Captures.from_wide."
    )


def history_fault(history: str, length: int) -> str | None:
    if "." in history:
        return (
            "has a dot, MARK's sign for an occasion on which the animal was not looked for, which is not supported. "
            "If no animal was, delete that occasion."
        )
    if set(history) - {"0", "1"}:
        return (
            "has a character other than 0 and 1. States and dead recoveries are not supported: write 1 for any capture."
        )
    if len(history) != length:
        return f"has {len(history)} occasions, where others have {length}. Give every animal a digit for each occasion."
    return None if "1" in history else "has no capture. Only animals that were seen belong in the data: leave it out."
