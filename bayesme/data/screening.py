"""Look in the columns that a model uses for what is probably not data: codes, slips, summaries and mangled ids."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.choices import since
from bayesme.base.exceptions import DataError, DataWarning, listing
from bayesme.base.moments import skewness
from bayesme.data import source, spellings, table

# How many of the next largest values show what the tail is like.
_TAIL = 30
_MOST_LABELS, _LONG_RUN = 1000, 10


def _high_outliers(values: Array, sign: int, *, codes_only: bool) -> Array:
    """The distinct values above a gap that is too wide for the tail below it. `values` are times `sign`.

    On the log of the distance from below the lowest value, which allows for skew, the tail is taken as exponential.
    The gap over the mean excess of the next values then has an F distribution.
    """
    values = np.sort(values)
    levels, counts = np.unique(values, return_counts=True)
    above, found = counts[::-1].cumsum(), 0
    for k in range(1, min(len(levels) - 1, 12)):
        top, rest, count = levels[-k:], levels[:-k], above[k - 1]
        coded = all(spellings.is_code(sign * value) or (value == 0 and len(rest) > 20) for value in top.tolist())
        size = len(values) - count
        if size < 6 or count > len(values) * (0.8 if coded and top.all() else 0.1):
            break
        # A measurement that is never negative, but for some -9.
        if coded and sign < 0 and top[0] >= 7 and rest[-1] <= 0:
            found = k
            continue
        if not coded and (codes_only or len(rest) < 5):
            continue
        # A code at the other end must not set the origin.
        kept = values[counts[0] * (len(rest) >= 5) : size]
        # The quartiles bound the variance from below, and show at once that among very many these cannot matter.
        least = (kept[-1 - len(kept) // 4] - kept[len(kept) // 4]) ** 2 / 8 * len(kept)
        if (counts[-k] + counts[0]) * (top[0] - values[0]) ** 2 < 0.04 * least:
            continue
        if not (coded or top[0] > kept.mean() + 5 * kept.std()):
            continue
        tail = kept[::-1][: min(_TAIL, len(kept) // 2) + 1]
        step = np.median(np.diff(rest))
        # The further the origin, the less the log bends: a symmetric column needs less allowance than a skewed one.
        skew = skewness(kept)[0] if np.ptp(kept) else 0.0
        origin = kept.min() - step - 8 * kept.std() * np.clip(1 - skew, 0, 1)
        logs, resolution = np.log(tail - origin), np.log1p(step / (rest[-1] - origin))
        excess = max((logs[:-1] - logs[-1]).mean(), resolution / 2)
        gap = np.log(top[0] - origin) - logs[0] - resolution
        weight = min(count, 4) if coded and top.all() else np.sqrt(min(counts[-k], 4))
        probability = (1 + max(0, weight * gap / excess) / (len(tail) - 1)) ** (1 - len(tail))
        matters = values[values <= top[0]].std() > 1.02 * kept.std()
        # A few values show too little of a tail for the test, but enough for this.
        absurd = len(rest) > 5 and skew < 1 and top[0] > kept.mean() + 15 * kept.std()
        if (absurd or probability < (0.005 if coded else 0.002)) and matters:
            found = k
    return sign * levels[len(levels) - found :]


def wild_values(column: pd.Series, *, codes_only: bool = False) -> list[DataWarning]:
    """Warn of numbers that lie far from all the others. Cells that are not numbers are passed over."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    known = values[np.isfinite(values)]
    wild = np.concatenate([_high_outliers(sign * known, sign, codes_only=codes_only) for sign in (1, -1)])
    if not len(wild):
        return []
    marked, rest = np.isin(values, wild), known[~np.isin(known, wild)]
    shown = [int(value) if value.is_integer() else value for value in np.sort(wild).tolist()]
    span = f", far from its other values ({rest.min():.6g} to {rest.max():.6g})" if len(rest) else ""
    return [
        DataWarning(
            f"Column {column.name!r} has {listing(shown, 5)} in {table.rows(column, marked)}{span}, and such values "
            f"can decide a fit. If they stand for a missing value, pass na_values={ {column.name: shown}!r} to "
            "bm.read_table, or empty those cells. If they are slips, correct them."
        )
    ]


def _labels(column: pd.Series, *, categories: bool) -> list[DataWarning]:
    """What a file's reader would have tidied, and a data frame keeps as it is."""
    words = [word for word in column.dropna().unique() if isinstance(word, str)]
    if column.name in column.attrs.get(source.VERBATIM, ()) or isinstance(column.dtype, pd.CategoricalDtype):
        return []
    cautions = []
    unknown = [word for word in words if word.strip() in spellings.MISSING - {"NA"}]
    if not categories and (found := [*unknown, *spellings.placeholders(words, numeric=False)]):
        cautions.append(
            DataWarning(
                f"Column {column.name!r} has {listing(found, 5)} in {table.rows(column, column.isin(found))}, which "
                "was taken as a label like any other. If it stands for a missing value, empty those cells; if not, "
                "make the column a pandas categorical."
            )
        )
    if groups := spellings.alike(words):
        cautions.append(
            DataWarning(
                f"Column {column.name!r} has {'; '.join(map(listing, groups[:3]))}"
                f"{f'; and {len(groups) - 3:,} more like those' * (len(groups) > 3)}, which were taken as different. "
                "If each is one label or id, spell it one way; if not, make the column a pandas categorical."
            )
        )
    return cautions


def without_placeholders(frame: pd.DataFrame, names: Collection[str]) -> tuple[pd.DataFrame, list[DataWarning]]:
    """Empty the cells such as "?" in some columns, if the table is a file's."""
    cautions = []
    for name in names if source.file_name(frame) else ():
        if table.is_text(column := frame[name]) and name not in frame.attrs.get(source.VERBATIM, ()):
            words = [word for word in column.dropna().unique() if isinstance(word, str)]
            if found := spellings.placeholders(words, numeric=False):
                cautions.append(source.read_as_missing(name, found, table.rows(frame, column.isin(found))))
                frame = frame.assign(**{name: column.mask(column.isin(found))})
    return frame, cautions


def is_yes_or_no(column: pd.Series) -> bool:
    return table.is_text(column) and {str(word).strip().lower() for word in column.dropna().unique()} <= {
        *spellings.YES,
        *spellings.NO,
    }


def _rounded_ids(ids: pd.Series) -> pd.Series:
    """Long ids that a spreadsheet took for numbers: it shows 6 digits, which a CSV then keeps, and stores 15."""
    written = ids[ids.str.fullmatch(r"\d(?:[.,]\d{1,13})?(?:E\+?|e\+)(?:1[1-9]|[23]\d)") & ids.str.contains(r"[.,+]")]
    if len(written):
        return written
    whole = ids[ids.str.fullmatch(r"[1-9]\d{11,}")]
    digits = whole.str.rstrip("0").str.len()
    if len(whole) >= 3 and (digits <= 6).all():
        return whole
    long = whole.str.len() > 15
    return whole[long & (long.sum() >= 5) & (digits[long] <= 15).all()]


def check_ids(frame: pd.DataFrame, name: str) -> list[DataWarning]:
    """Warn of ids that are spelt in several ways or are codes. Refuse a file's ids that have lost digits."""
    if not since(3):
        return []
    column = frame[name].dropna()
    distinct = column.drop_duplicates()
    if distinct.dtype.kind == "f":
        distinct = distinct.map("{:.15g}".format)
    if len(lost := _rounded_ids(table.identifiers(distinct))):
        where = table.rows(column, column.index == lost.index[0])
        message = (
            f"The ids in {name!r} look rounded, as {lost.iloc[0]!r} in {where}. "
            "A spreadsheet does that to a long id that it takes for a number, and different ids then become one. "
            "The digits are lost: go back to the original, and store the ids as text."
        )
        if source.file_name(frame):
            raise DataError(message)
        return [DataWarning(message)]
    labels = _labels(column, categories=False) if table.is_text(column) else []
    return [*labels, *wild_values(column, codes_only=True)]


def _summary_rows(frame: pd.DataFrame) -> list[DataWarning]:
    """Rows such as Total or Mean at the end of a data frame, labelled in its index or in a column."""
    last = frame.iloc[-12:]
    for j, labels in enumerate([last.index, *(last.iloc[:, j] for j in range(min(3, last.shape[1])))]):
        words = [label.strip() if isinstance(label, str) else "" for label in labels]
        if spellings.summary_start(words, (), among_numbers=True) == len(words):
            continue
        earlier = {*map(str, (frame.iloc[:, j - 1] if j else frame.index)[: -len(last)].unique())}
        if (start := spellings.summary_start(words, earlier, among_numbers=False)) < len(words):
            message = (
                f"The data end with {listing(words[start:])}, in {table.rows(last, np.arange(len(last)) >= start)}, "
                "which were fitted like any other row. If they are a summary of the table, leave them out."
            )
            return [DataWarning(message)]
    return []


def _repeated_rows(frame: pd.DataFrame) -> list[DataWarning]:
    """A run of different rows that stands twice in the same order, as when a sheet is pasted in again."""
    if frame.empty:
        return []
    try:
        codes = pd.factorize(pd.util.hash_pandas_object(frame.iloc[:, :20], index=False))[0]
    except TypeError:
        return []
    first = np.unique(codes, return_index=True)[1][codes]
    again = first < np.arange(len(first))
    in_order = again[1:] & again[:-1] & (np.diff(first) == 1)
    if not len(in_order) or again.mean() > 0.7 or np.convolve(in_order, np.ones(_LONG_RUN)).max() < _LONG_RUN:
        return []
    where = table.rows(frame, np.r_[in_order, False] | np.r_[False, in_order])
    message = (
        f"The data repeat earlier rows exactly and in the same order, in {where}. "
        "If they were pasted in twice, delete them: counted twice, they make every interval too narrow."
    )
    return [DataWarning(message)]


def screen(
    frame: pd.DataFrame, columns: Mapping[str, pd.Series], categories: Collection[str] = ()
) -> list[DataWarning]:
    """All warnings on a table and on the `columns` that a model uses. The user declared some to be `categories`."""
    if not since(3):
        return []
    cautions = [*_summary_rows(frame), *_repeated_rows(frame)]
    for name, column in columns.items():
        if not table.is_text(column) or pd.to_numeric(column.astype(object), errors="coerce").notna().mean() > 0.5:
            cautions += [] if name in categories else wild_values(column)
        elif column.nunique() <= _MOST_LABELS and not table.non_detects(column).any():
            cautions += _labels(column, categories=name in categories)
    return cautions
