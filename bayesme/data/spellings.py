"""The words that people type for a missing value, a non-detect, yes and no, a summary, or one id."""

import re
import unicodedata
from collections.abc import Collection, Iterable

MISSING = {
    *("", ".", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "NaN", "nan", "NAN", "NULL", "null"),
    *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"),
}
"""These are missing without a warning."""
_DASH = re.compile("[-\u2010-\u2015\u2212]+")
_PLACEHOLDER = re.compile(
    r"(?i)\?+|\.{2,}|\u2026|_+|#?n[/\\. ]+a\.?|null|[(<\[]?(?:missing|blank|empty)[)>\]]?|"
    r"no data|not (?:available|recorded|measured)"
)
_AMONG_NUMBERS = re.compile(r"(?i)na|nan|none|unk(?:nown)?|miss|refused|\.[a-z]")
_AMONG_WORDS = re.compile(r"-9+|9{3,}")

_LIMIT = r"(?:[lm]?o?[dq]l?|lloq|llod|m?rl|(?:detection )?limit(?: of (?:detection|quantification))?)"
NON_DETECT = re.compile(
    rf"(?i)(?:<=?|≤|below|under) ?{_LIMIT}|b\.?[dq]\.?l\.?|bl(?:o?[dq])|lo[dq]|n\.?d\.?|n/d|no[nt][- ]?detect(?:ed)?|"
    r"undetect(?:ed|able)"
)
"""A reading below a limit that the cell does not state."""

SUMMARY = re.compile(
    r"(?i)(?:(?:grand|sub|column|overall)[- ]?)?(?:totals?|sum|summe|mean|average|avg|median|mittelwert|moyenne|"
    r"s\.?d\.?|st(?:an)?d(?:ard)?\.? ?dev(?:iation)?\.?|st\.? ?dev\.?)(?: ?\(.*\))?:?"
)
MINOR_SUMMARY = re.compile(
    r"(?i)(?:n|count|min(?:imum)?|max(?:imum)?|range|std|sem?|var(?:iance)?|cv|iqr|q[13]|(?:25|50|75)%|mode)[.:]?"
)
"""These could also be names or categories, and so need more evidence."""

YES, NO = ("yes", "y", "true", "t", "1"), ("no", "n", "false", "f", "0")
_SYNONYMS = (
    (YES, NO),
    (("male", "m", "man"), ("female", "f", "woman", "w")),
    (("positive", "pos", "+"), ("negative", "neg", "-")),
)
_CODE = re.compile(r"-[1-9]|-?(?:9{2,}[678]?|8{3,}|7{3,}|9+\.9+)|-(?:88|77|66+)|9")


def placeholders(words: Collection[str], *, numeric: bool) -> list[str]:
    """Which of a column's distinct words probably stand for a missing value."""
    # A dash beside a plus is a result.
    signs = not numeric and any("+" in word or "±" in word for word in words)
    coded = not numeric and not any(re.search(r"\d", word) for word in words if not _AMONG_WORDS.fullmatch(word))
    return [
        word
        for word in words
        if _PLACEHOLDER.fullmatch(word)
        or (not signs and _DASH.fullmatch(word))
        or (numeric and _AMONG_NUMBERS.fullmatch(word))
        or (coded and _AMONG_WORDS.fullmatch(word))
    ]


def is_code(value: object) -> bool:
    """Whether a number is one that codebooks use for a missing value, such as -9 or 999."""
    return isinstance(value, int | float) and bool(_CODE.fullmatch(f"{value:.10g}"))


def plain(word: str) -> str:
    """A label without the case, spaces, full stop and leading zeros in which two spellings of it differ."""
    folded = "".join(unicodedata.normalize("NFKC", word).casefold().split()).lstrip("'").removesuffix(".")
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", folded) if "0" in folded else folded


def alike(words: Iterable[str]) -> list[list[str]]:
    """The groups of distinct words that spell one label in several ways."""
    keys = {word: plain(word) for word in words}
    found = set(keys.values())
    for sides in _SYNONYMS:
        if len(found) > 2 and found <= {*sides[0], *sides[1]}:
            keys = {word: sides[key in sides[1]][0] for word, key in keys.items()}
            break
    if len(set(keys.values())) == len(keys):
        return []
    groups: dict[str, list[str]] = {}
    for word, key in keys.items():
        groups.setdefault(key, []).append(word)
    return [group for group in groups.values() if len(group) > 1]


def summary_start(labels: list[str], earlier: Collection[str], *, among_numbers: bool) -> int:
    """Where the summary rows begin among a table's last rows, given each one's label; or their number, if nowhere.

    A word that also labels an `earlier` row is a category, as SD is among states.
    """
    start = len(labels)
    while start and (SUMMARY.fullmatch(labels[start - 1]) or MINOR_SUMMARY.fullmatch(labels[start - 1])):
        start -= 1
    while start < len(labels) and (labels[start] in earlier or labels[start] in labels[:start] + labels[start + 1 :]):
        start += 1
    own = labels[start:]
    return start if among_numbers or len(own) > 1 or any(map(SUMMARY.fullmatch, own)) else len(labels)
