"""Find the terms such as (1 + x | site) and strata(site) in a formula's text, as R writes them."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from bayesme.base.exceptions import ModelError

QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
"""The pattern of a name in backticks, or of text in quotation marks."""


class GroupText(NamedTuple):
    """A term such as (1 + x | site), whose left side has not yet been parsed."""

    terms: str
    columns: tuple[str, ...]
    correlated: bool


def _masked(text: str) -> str:
    """Return the text with underscores in place of all that is quoted, so that positions stay the same."""
    return re.sub(QUOTED, lambda match: "_" * len(match[0]), text)


def _group_brackets(masked: str) -> Iterator[tuple[int, int, int]]:
    """Yield the positions of "(", "|" and ")" for each outermost bracket that holds a bar and is not a call."""
    depth = start = bar = 0
    for position, character in enumerate(masked):
        if character in "([{":
            depth += 1
            if depth == 1:
                start = position
                bar = 0
        elif character in ")]}":
            depth -= 1
            if depth == 0 and character == ")" and bar:
                is_call = re.search(r"[\w.]\s*$", masked[:start])
                if not is_call:
                    yield start, bar, position
        elif character == "|" and depth == 1 and not bar:
            bar = position


def _split_outside_quotes(text: str, separator: str) -> list[str]:
    cuts = [position for position, character in enumerate(_masked(text)) if character == separator]
    return [text[start + 1 : end].strip() for start, end in pairwise([-1, *cuts, len(text)])]


def _are_column_names(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"`[^`]+`|[\w.]+", name) for name in names)


def factors_in(text: str) -> list[tuple[str, ...]]:
    """Return the columns of each factor in "site", "school:class" or "school/class"."""
    factors = []
    columns: list[str] = []
    for level in _split_outside_quotes(text, "/"):
        names = [re.sub(r"^(?:C|factor)\((.*)\)$", r"\1", name).strip() for name in _split_outside_quotes(level, ":")]
        if not _are_column_names(names):
            raise ModelError(
                f"Cannot read {text.strip()!r} as groups. After the bar, name a column of ids, as in (1 | site); nest "
                "with (1 | school/class), cross with (1 | a) + (1 | b), and put backticks around a name with spaces."
            )
        # A nested factor also has the columns of the factors above it.
        columns += [name.strip("`") for name in names]
        factors.append(tuple(dict.fromkeys(columns)))
    return factors


def split_groups(text: str) -> tuple[str, list[GroupText]]:
    """Return the formula without its group terms, and those terms."""
    masked = _masked(text)
    groups: list[GroupText] = []
    # From the right, so that cutting one out leaves the positions of the rest as they were.
    for start, bar, end in reversed(list(_group_brackets(masked))):
        before = re.search(r"(?:(?<=~)|\+)\s*$", masked[:start])
        after = re.match(r"\s*([+-]|$)", masked[end + 1 :])
        if before is None or after is None or "~" not in masked[:start]:
            raise ModelError(
                f"In the formula {text!r}, add {text[start : end + 1]} on the right as a term of its own. For a slope "
                "that differs by group, write (1 + x | site)."
            )
        correlated = masked[bar + 1] != "|"
        after_bars = bar + 1 if correlated else bar + 2
        terms = text[start + 1 : bar]
        groups = [GroupText(terms, columns, correlated) for columns in factors_in(text[after_bars:end])] + groups
        text = text[: before.start()] + text[end + 1 :]
    if groups and text.rstrip().endswith("~"):
        text += " 1"
    return text, groups


def strata_name(columns: Sequence[str]) -> str:
    return f"strata({', '.join(columns)})"


def split_strata(text: str) -> tuple[str, tuple[str, ...]]:
    """Return the formula with strata(a, b) as the name of one column, and the columns that it combines."""
    strata: tuple[str, ...] = ()
    calls = list(re.finditer(r"(?<![\w.])strata\(([^)]*)\)", _masked(text)))
    for call in reversed(calls):
        names = _split_outside_quotes(text[call.start(1) : call.end(1)], ",")
        columns = tuple(name.strip("`") for name in names)
        if (strata and columns != strata) or not _are_column_names(names):
            raise ModelError(f"In {text!r}, write one strata() with plain columns in it, such as strata(site, sex).")
        strata = columns
        text = f"{text[: call.start()]}`{strata_name(columns)}`{text[call.end() :]}"
    return text, strata
