"""Find the terms such as (1 + x | site) and strata(site) in a formula's text, as R writes them."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from bayesme.base.exceptions import ModelError

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""


def _masked(text: str) -> str:
    return re.sub(_QUOTED, lambda match: "_" * len(match[0]), text)


def _bracketed(bare: str) -> Iterator[tuple[int, int, int]]:
    """Yield where each outermost bracket that holds a bar, and is no call, opens, has that bar, and closes."""
    depth, start, bar = 0, 0, 0
    for i, character in enumerate(bare):
        depth += (character in "([{") - (character in ")]}")
        if depth == 1 and character in "([{":
            start, bar = i, 0
        elif depth == 1 and character == "|":
            bar = bar or i
        elif depth == 0 and character == ")" and bar and not re.search(r"[\w.]\s*$", bare[:start]):
            yield start, bar, i


def _parts(text: str, separator: str) -> list[str]:
    cuts = [-1, *(i for i, character in enumerate(_masked(text)) if character == separator), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(cuts)]


def factors_in(text: str) -> list[tuple[str, ...]]:
    """Return the columns of each factor in "site", "school:class" or "school/class"."""
    found: list[tuple[str, ...]] = []
    for level in _parts(text, "/"):
        names = [re.sub(r"^(?:C|factor)\((.*)\)$", r"\1", name).strip() for name in _parts(level, ":")]
        if not all(re.fullmatch(r"`[^`]+`|[\w.]+", name) for name in names):
            raise ModelError(
                f"Cannot read {text.strip()!r} as groups. After the bar, name a column of ids, as in (1 | site); nest "
                "with (1 | school/class), cross with (1 | a) + (1 | b), and put backticks around a name with spaces."
            )
        found.append(tuple(dict.fromkeys([*(found[-1] if found else ()), *(name.strip("`") for name in names)])))
    return found


def split_groups(text: str) -> tuple[str, list[tuple[str, tuple[str, ...], bool]]]:
    """Return the formula without them, and for each its terms, its factor's columns and whether they are correlated."""
    bare, found = _masked(text), list[tuple[str, tuple[str, ...], bool]]()
    for start, bar, end in reversed(list(_bracketed(bare))):
        before, after = re.search(r"(?:(?<=~)|\+)\s*$", bare[:start]), re.match(r"\s*([+-]|$)", bare[end + 1 :])
        if before is None or after is None or "~" not in bare[:start]:
            raise ModelError(
                f"In the formula {text!r}, add {text[start : end + 1]} on the right as a term of its own. For a slope "
                "that differs by group, write (1 + x | site)."
            )
        double = bare[bar + 1] == "|"
        found[:0] = [(text[start + 1 : bar], own, not double) for own in factors_in(text[bar + 1 + double : end])]
        text = text[: before.start()] + text[end + 1 :]
    return text + " 1" * (bool(found) and text.rstrip().endswith("~")), found


def strata_name(columns: Sequence[str]) -> str:
    return f"strata({', '.join(columns)})"


def split_strata(text: str) -> tuple[str, tuple[str, ...]]:
    """Return the formula with strata(a, b) as the name of one column, and the columns that it combines."""
    found = set[tuple[str, ...]]()
    for match in reversed(list(re.finditer(r"(?<![\w.])strata\(([^)]*)\)", _masked(text)))):
        names = _parts(text[match.start(1) : match.end(1)], ",")
        found.add(columns := tuple(name.strip("`") for name in names))
        if len(found) > 1 or not all(re.fullmatch(r"`[^`]+`|[\w.]+", name) for name in names):
            raise ModelError(f"In {text!r}, write one strata() with plain columns in it, such as strata(site, sex).")
        text = f"{text[: match.start()]}`{strata_name(columns)}`{text[match.end() :]}"
    return text, next(iter(found), ())
