"""The words that people type for a missing value, a non-detect, yes and no, a summary, or one id."""

import re
import unicodedata
from collections.abc import Collection, Iterable

MISSING = {
    *("", ".", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "NaN", "nan", "NAN", "NULL", "null"),
    *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"),
}
"""The words that are read as missing without a warning."""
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
_MINOR_SUMMARY = re.compile(
    r"(?i)(?:n|count|min(?:imum)?|max(?:imum)?|range|std|sem?|var(?:iance)?|cv|iqr|q[13]|(?:25|50|75)%|mode)[.:]?"
)
"""Labels of a summary that could also be names or categories, and so need more evidence."""

YES = ("yes", "y", "true", "t", "1")
NO = ("no", "n", "false", "f", "0")
_SYNONYMS = (
    (YES, NO),
    (("male", "m", "man"), ("female", "f", "woman", "w")),
    (("positive", "pos", "+"), ("negative", "neg", "-")),
)
_CODE = re.compile(r"-[1-9]|-?(?:9{2,}[678]?|8{3,}|7{3,}|9+\.9+)|-(?:88|77|66+)|9")


def placeholders(words: Collection[str], *, numeric: bool) -> list[str]:
    """Return those of a column's distinct words that probably stand for a missing value."""
    patterns = [_PLACEHOLDER]
    if numeric:
        patterns += [_DASH, _AMONG_NUMBERS]
    else:
        # A dash beside a plus is a result.
        if not any("+" in word or "±" in word for word in words):
            patterns.append(_DASH)
        # 999 beside other labels with digits is an id.
        if not any(re.search(r"\d", word) for word in words if not _AMONG_WORDS.fullmatch(word)):
            patterns.append(_AMONG_WORDS)
    matching = {word for pattern in patterns for word in filter(pattern.fullmatch, words)}
    return [word for word in words if word in matching]


def stray_words(words: Collection[str]) -> list[str]:
    """Return those of the words in a column of numbers that stand neither for a missing value nor for a non-detect."""
    expected = placeholders(words, numeric=True)
    return [word for word in words if word not in expected and not NON_DETECT.fullmatch(word)]


def is_code(value: object) -> bool:
    """Return whether a number is one that codebooks use for a missing value, such as -9 or 999."""
    return isinstance(value, int | float) and bool(_CODE.fullmatch(f"{value:.10g}"))


def plain(word: str) -> str:
    """Return a label without the case, spaces, full stop and leading zeros in which two spellings of it differ."""
    folded = unicodedata.normalize("NFKC", word).casefold()
    bare = "".join(folded.split()).lstrip("'").removesuffix(".")
    if "0" not in bare:
        return bare
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", bare)


def alike(words: Iterable[str]) -> list[list[str]]:
    """Return the groups of distinct words that spell one label in several ways."""
    label_of = {word: plain(word) for word in words}
    labels = set(label_of.values())
    for one_side, other_side in _SYNONYMS:
        if len(labels) > 2 and labels <= {*one_side, *other_side}:
            label_of = {word: one_side[0] if label in one_side else other_side[0] for word, label in label_of.items()}
            break
    if len(set(label_of.values())) == len(label_of):
        return []
    groups: dict[str, list[str]] = {}
    for word, label in label_of.items():
        groups.setdefault(label, []).append(word)
    return [group for group in groups.values() if len(group) > 1]


def may_label_summary(word: str) -> bool:
    return bool(SUMMARY.fullmatch(word) or _MINOR_SUMMARY.fullmatch(word))


def summary_start(labels: list[str], earlier: Collection[str], *, among_numbers: bool) -> int:
    """Return where the summary rows begin among a table's last rows, given their labels; or their number, if nowhere.

    A word that also labels an `earlier` row is a category, as SD is among states.
    """
    start = len(labels)
    while start and may_label_summary(labels[start - 1]):
        start -= 1
    while start < len(labels) and (labels[start] in earlier or labels.count(labels[start]) > 1):
        start += 1
    summaries = labels[start:]
    if among_numbers or len(summaries) > 1 or any(map(SUMMARY.fullmatch, summaries)):
        return start
    return len(labels)
