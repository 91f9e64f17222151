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
from bayesme.data.readers.text import decode

MOST_ANIMALS = 2_000_000
_MOST_BYTES = 200_000_000
_MOST_WORDS = 1000
_STATEMENT = re.compile(r"(?:proc|glabel|time|icovariates|strata)\b", re.IGNORECASE)
_TOKEN = re.compile(
    r"(?P<comment>/\*.*?\*/)|(?P<unclosed>/\*)|(?P<end>;)|(?P<word>(?:[^\s;/\x1a]|/(?!\*))+)|\n", re.DOTALL
)


def _read_text(path: Path) -> str:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise DataError(
                f"{path} is larger than {_MOST_BYTES // 10**6} MB, the most that is read. Is it a MARK file?"
            )
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    # Only comments can hold anything but ASCII, so a guessed code page needs no warning.
    return decode(raw, path.name, encoding=None, cautions=[])


def _records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield each record's first line and its words. A comment may stand anywhere, and span lines."""
    line = 1
    first_line = 1
    words: list[str] = []
    for token in _TOKEN.finditer(_read_text(path)):
        if token.lastgroup == "unclosed":
            raise DataError(f"{path.name}, line {line}: a comment is never closed. End it with */.")
        if token.lastgroup == "end" and words:
            yield first_line, words
            words = []
        elif token.lastgroup == "word":
            if not words:
                first_line = line
            words.append(token[0])
            if len(words) > _MOST_WORDS:
                break
        line += token[0].count("\n")
    if words:
        raise DataError(f"{path.name}, line {first_line}: the record does not end with a semicolon. Add one.")


def _history_records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the records that hold histories, without the statements that MARK puts before and after them."""
    occasions = None
    has_begun = False
    for line, words in _records(path):
        if _STATEMENT.match(words[0]):
            if has_begun and words[0].lower() == "proc":
                # The models follow the data.
                return
            stated = re.search(r"chmatrix.*\boccasions ?= ?(\d+)", " ".join(words), re.IGNORECASE)
            if stated:
                occasions = int(stated[1])
            continue
        if occasions is not None and len(words[0]) == 2 * occasions:
            raise DataError(f"{path.name}, line {line}: {_live_dead_message(occasions)}")
        has_begun = True
        yield line, words


def _covariate(word: str, place: str) -> float:
    if word in (".", "NA"):
        return float("nan")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word):
        raise DataError(f"{place}: {word!r} is not a number. MARK's covariates are numbers, with a decimal point.")
    return float(word)


def _frequency(word: str, place: str) -> int:
    if re.fullmatch(r"-\d+", word):
        raise DataError(
            f"{place}: a negative frequency is MARK's sign for animals lost on capture, which a closed "
            "population does not allow. Leave them out, and add their number to N afterwards."
        )
    if not re.fullmatch(r"\+?[0-9]{1,9}", word):
        raise DataError(f"{place}: the frequency {word!r} is not a whole number. Check groups= and covariates=.")
    return int(word)


def read_inp(path: Any, covariates: Sequence[str], groups: Sequence[Any]) -> pd.DataFrame:
    """Return a row for each animal, labelled by its line: "ch", the covariates, and with `groups`, "group"."""
    if len({"ch", "group", *covariates}) < len(covariates) + 2:
        raise ModelError("The names in covariates= must differ from each other, and from 'ch' and 'group'.")
    path = as_path(path)
    group_labels = groups or [None]
    group_count = len(group_labels)
    expected_count = group_count + len(covariates)
    occasions = None
    # Each has an entry for each group in each record.
    rows = []
    lines = []
    frequencies = []
    for line, (history, *numbers) in _history_records(path):
        place = f"{path.name}, line {line}"
        if len(numbers) != expected_count:
            raise DataError(
                f"{place}: there are {len(numbers)} numbers after the history, and {expected_count} were expected: "
                f"a frequency for each of {group_count} groups, then {len(covariates)} covariates. Name them all "
                "with groups= and covariates=, or look for a missing semicolon."
            )
        if occasions is None:
            occasions = len(history)
        fault = history_fault(history, occasions)
        if fault:
            raise DataError(f"{place}: the history {history!r} {fault}")
        if not groups and numbers[:2] == ["0", "1"]:
            raise DataError(
                f"{place}: the frequency is 0 and the next number 1, as in a file with a frequency for each of "
                "several groups. Name them with groups=; or if there is one group, delete that record."
            )
        values = [_covariate(word, place) for word in numbers[group_count:]]
        for group, word in zip(group_labels, numbers[:group_count], strict=True):
            rows.append([history, group, *values])
            lines.append(line)
            frequencies.append(_frequency(word, place))

    animal_count = sum(frequencies)
    if not 0 < animal_count <= MOST_ANIMALS:
        raise DataError(f"{path.name} holds {animal_count:,} animals; it must hold from 1 to {MOST_ANIMALS:,}.")
    records = pd.DataFrame(rows, index=pd.Index(lines, name="line"), columns=["ch", "group", *covariates])
    frame = records.iloc[np.repeat(np.arange(len(records)), frequencies)]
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
    first_mark = caught.argmax(axis=1)
    last_mark = length - 1 - caught[:, ::-1].argmax(axis=1)
    deaths = caught[:, 1::2].sum(axis=1)
    # Every animal starts alive, and a death is its last record.
    if (first_mark % 2).any() or (deaths != last_mark % 2).any():
        return
    raise DataError(
        f"{_live_dead_message(length // 2)} The sign is that no animal starts on an even character, and nothing "
        f"follows one. If there really were {length} occasions, give each a column, and use Captures.from_wide."
    )


def history_fault(history: str, length: int) -> str | None:
    """Return what is wrong with a history that should have `length` occasions, as the end of a sentence; or None."""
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
    if "1" not in history:
        return "has no capture. Only animals that were seen belong in the data: leave it out."
    return None
