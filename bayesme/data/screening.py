"""Look in the columns that a model uses for what is probably not data: codes, slips, summaries and mangled ids."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, listing
from bayesme.base.moments import skewness
from bayesme.data import source, spellings, table

# How many of the next largest values show what the tail is like.
_TAIL = 30
_MOST_LABELS = 1000
_LONG_RUN = 10


def _tail_probability(inliers: Array, inlier_levels: Array, outlier: float, weight: float, skew: float) -> float:
    """Return the probability that the tail of the sorted `inliers` leaves a gap as wide as that below `outlier`.

    On the log of the distance from below the lowest value, which allows for skew, the tail is taken as exponential.
    The gap over the mean excess of the next values then has an F distribution. `inlier_levels` are the distinct values
    below the gap, and `weight` multiplies the gap.
    """
    tail = inliers[::-1][: min(_TAIL, len(inliers) // 2) + 1]
    step = np.median(np.diff(inlier_levels))
    # The further the origin, the less the log curves: a symmetric column needs less allowance than a skewed one.
    origin = inliers.min() - step - 8 * inliers.std() * np.clip(1 - skew, 0, 1)
    log_tail = np.log(tail - origin)
    resolution = np.log1p(step / (inlier_levels[-1] - origin))
    mean_excess = max((log_tail[:-1] - log_tail[-1]).mean(), resolution / 2)
    gap = np.log(outlier - origin) - log_tail[0] - resolution
    return (1 + max(0, weight * gap / mean_excess) / (len(tail) - 1)) ** (1 - len(tail))


def _high_outliers(values: Array, sign: int, *, codes_only: bool) -> Array:
    """Return the distinct values above a gap that is too wide for the tail below it; with a `sign` of -1, the low."""
    values = np.sort(sign * values)
    levels, counts = np.unique(values, return_counts=True)
    outlier_level_count = 0
    for k in range(1, min(len(levels) - 1, 12)):
        suspects = levels[-k:]
        inlier_levels = levels[:-k]
        lowest_suspect = suspects[0]
        suspect_count = int(counts[-k:].sum())
        inlier_count = len(values) - suspect_count
        has_many_levels = len(inlier_levels) > 20
        are_codes = all(
            spellings.is_code(sign * value) or (value == 0 and has_many_levels) for value in suspects.tolist()
        )
        are_nonzero_codes = are_codes and suspects.all()
        largest_share = 0.8 if are_nonzero_codes else 0.1
        if inlier_count < 6 or suspect_count > len(values) * largest_share:
            break
        # A measurement that is never negative, but for some -9.
        if are_codes and sign < 0 and lowest_suspect >= 7 and inlier_levels[-1] <= 0:
            outlier_level_count = k
            continue
        if not are_codes and (codes_only or len(inlier_levels) < 5):
            continue

        # A code at the other end must not set the origin.
        first_inlier = counts[0] if len(inlier_levels) >= 5 else 0
        inliers = values[first_inlier:inlier_count]
        # The quartiles bound the variance from below, and show at once that among very many these cannot matter.
        quartile_range = inliers[-1 - len(inliers) // 4] - inliers[len(inliers) // 4]
        least_sum_of_squares = quartile_range**2 / 8 * len(inliers)
        if (counts[-k] + counts[0]) * (lowest_suspect - values[0]) ** 2 < 0.04 * least_sum_of_squares:
            continue
        mean = inliers.mean()
        sd = inliers.std()
        if not (are_codes or lowest_suspect > mean + 5 * sd):
            continue

        skew = skewness(inliers)[0] if np.ptp(inliers) else 0.0
        weight = min(suspect_count, 4) if are_nonzero_codes else np.sqrt(min(int(counts[-k]), 4))
        probability = _tail_probability(inliers, inlier_levels, lowest_suspect, weight, skew)
        is_improbable = probability < (0.005 if are_codes else 0.002)
        # A few values show too little of a tail for the test, but enough for this.
        is_absurd = len(inlier_levels) > 5 and skew < 1 and lowest_suspect > mean + 15 * sd
        widens_spread = values[values <= lowest_suspect].std() > 1.02 * sd
        if (is_improbable or is_absurd) and widens_spread:
            outlier_level_count = k
    return sign * levels[len(levels) - outlier_level_count :]


def wild_values(column: pd.Series, *, codes_only: bool = False) -> list[DataWarning]:
    """Warn of numbers that lie far from all the others. Cells that are not numbers are passed over."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    finite = values[np.isfinite(values)]
    outliers = np.concatenate([_high_outliers(finite, sign, codes_only=codes_only) for sign in (1, -1)])
    if not len(outliers):
        return []
    inliers = finite[~np.isin(finite, outliers)]
    shown = [int(value) if value.is_integer() else value for value in np.sort(outliers).tolist()]
    where = table.rows(column, np.isin(values, outliers))
    if len(inliers):
        where += f", far from its other values ({inliers.min():.6g} to {inliers.max():.6g})"
    return [
        DataWarning(
            f"Column {column.name!r} has {listing(shown, 5)} in {where}, and such values "
            f"can decide a fit. If they stand for a missing value, pass na_values={ {column.name: shown}!r} to "
            "bm.read_table, or empty those cells. If they are slips, correct them."
        )
    ]


def _distinct_words(column: pd.Series) -> list[str]:
    return [word for word in column.dropna().unique() if isinstance(word, str)]


def _label_warnings(column: pd.Series, *, declared_categories: bool) -> list[DataWarning]:
    """Warn of the labels that a file's reader would have tidied, and that a data frame keeps as they are."""
    if column.name in column.attrs.get(source.VERBATIM, ()) or isinstance(column.dtype, pd.CategoricalDtype):
        return []
    words = _distinct_words(column)
    cautions = []
    placeholders = [word for word in words if word.strip() in spellings.MISSING - {"NA"}]
    placeholders += spellings.placeholders(words, numeric=False)
    if placeholders and not declared_categories:
        where = table.rows(column, column.isin(placeholders))
        cautions.append(
            DataWarning(
                f"Column {column.name!r} has {listing(placeholders, 5)} in {where}, which "
                "was taken as a label like any other. If it stands for a missing value, empty those cells; if not, "
                "make the column a pandas categorical."
            )
        )
    groups = spellings.alike(words)
    if groups:
        examples = [listing(group) for group in groups[:3]]
        if len(groups) > 3:
            examples.append(f"and {len(groups) - 3:,} more like those")
        cautions.append(
            DataWarning(
                f"Column {column.name!r} has {'; '.join(examples)}, which were taken as different. "
                "If each is one label or id, spell it one way; if not, make the column a pandas categorical."
            )
        )
    return cautions


def without_placeholders(frame: pd.DataFrame, names: Collection[str]) -> tuple[pd.DataFrame, list[DataWarning]]:
    """Empty the cells such as "?" in some columns, if the table is a file's."""
    if not source.file_name(frame):
        return frame, []
    cautions = []
    for name in names:
        column = frame[name]
        if not table.is_text(column) or name in frame.attrs.get(source.VERBATIM, ()):
            continue
        placeholders = spellings.placeholders(_distinct_words(column), numeric=False)
        if placeholders:
            is_placeholder = column.isin(placeholders)
            cautions.append(source.read_as_missing(name, placeholders, table.rows(frame, is_placeholder)))
            frame = frame.assign(**{name: column.mask(is_placeholder)})
    return frame, cautions


def is_yes_or_no(column: pd.Series) -> bool:
    if not table.is_text(column):
        return False
    words = {str(word).strip().lower() for word in column.dropna().unique()}
    return words <= {*spellings.YES, *spellings.NO}


def _rounded_ids(ids: pd.Series) -> pd.Series:
    """Return the long ids that a spreadsheet took for numbers: it shows 6 digits, which a CSV keeps, and stores 15."""
    has_exponent = ids.str.fullmatch(r"\d(?:[.,]\d{1,13})?(?:E\+?|e\+)(?:1[1-9]|[23]\d)")
    scientific = ids[has_exponent & ids.str.contains(r"[.,+]")]
    if len(scientific):
        return scientific
    long_ids = ids[ids.str.fullmatch(r"[1-9]\d{11,}")]
    significant_digits = long_ids.str.rstrip("0").str.len()
    if len(long_ids) >= 3 and (significant_digits <= 6).all():
        return long_ids
    is_past_storage = long_ids.str.len() > 15
    if is_past_storage.sum() >= 5 and (significant_digits[is_past_storage] <= 15).all():
        return long_ids[is_past_storage]
    return ids.iloc[:0]


def check_ids(frame: pd.DataFrame, name: str) -> list[DataWarning]:
    """Warn of ids that are spelt in several ways or are codes. Refuse a file's ids that have lost digits."""
    column = frame[name].dropna()
    distinct = column.drop_duplicates()
    if distinct.dtype.kind == "f":
        distinct = distinct.map("{:.15g}".format)
    rounded = _rounded_ids(table.identifiers(distinct))
    if len(rounded):
        where = table.rows(column, column.index == rounded.index[0])
        message = (
            f"The ids in {name!r} look rounded, as {rounded.iloc[0]!r} in {where}. "
            "A spreadsheet does that to a long id that it takes for a number, and different ids then become one. "
            "The digits are lost: go back to the original, and store the ids as text."
        )
        if source.file_name(frame):
            raise DataError(message)
        return [DataWarning(message)]
    cautions = []
    if table.is_text(column):
        cautions += _label_warnings(column, declared_categories=False)
    return cautions + wild_values(column, codes_only=True)


def _summary_rows(frame: pd.DataFrame) -> list[DataWarning]:
    """Warn of rows such as Total or Mean at the end of a data frame, labelled in its index or in a column."""
    last_rows = frame.iloc[-12:]
    earlier_count = len(frame) - len(last_rows)
    first_columns = [frame.iloc[:, j].array for j in range(min(3, frame.shape[1]))]
    for labels in [frame.index, *first_columns]:
        words = [label.strip() if isinstance(label, str) else "" for label in labels[earlier_count:]]
        if spellings.summary_start(words, (), among_numbers=True) == len(words):
            continue
        earlier = {str(label) for label in labels[:earlier_count].unique()}
        start = spellings.summary_start(words, earlier, among_numbers=False)
        if start < len(words):
            where = table.rows(last_rows, np.arange(len(last_rows)) >= start)
            message = (
                f"The data end with {listing(words[start:])}, in {where}, "
                "which were fitted like any other row. If they are a summary of the table, leave them out."
            )
            return [DataWarning(message)]
    return []


def _repeated_rows(frame: pd.DataFrame) -> list[DataWarning]:
    """Warn of a run of different rows that stands twice in the same order, as when a sheet is pasted in again."""
    if frame.empty or len(frame) == 1:
        return []
    try:
        hashes = pd.util.hash_pandas_object(frame.iloc[:, :20], index=False)
    except TypeError:
        return []
    row_codes, _ = pd.factorize(hashes)
    _, first_of_code = np.unique(row_codes, return_index=True)
    first_occurrence = first_of_code[row_codes]
    is_repeat = first_occurrence < np.arange(len(frame))
    # For each row and the next: whether they repeat two earlier rows that also stand together.
    pair_repeats = is_repeat[1:] & is_repeat[:-1] & (np.diff(first_occurrence) == 1)
    has_long_run = np.convolve(pair_repeats, np.ones(_LONG_RUN)).max() >= _LONG_RUN
    if is_repeat.mean() > 0.7 or not has_long_run:
        return []
    where = table.rows(frame, np.r_[pair_repeats, False] | np.r_[False, pair_repeats])
    message = (
        f"The data repeat earlier rows exactly and in the same order, in {where}. "
        "If they were pasted in twice, delete them: counted twice, they make every interval too narrow."
    )
    return [DataWarning(message)]


def _is_mostly_numbers(column: pd.Series) -> bool:
    return not table.is_text(column) or pd.to_numeric(column.astype(object), errors="coerce").notna().mean() > 0.5


def screen(
    frame: pd.DataFrame, columns: Mapping[str, pd.Series], categories: Collection[str] = ()
) -> list[DataWarning]:
    """Return the warnings on a table and on the `columns` that a model uses, some being declared `categories`."""
    cautions = [*_summary_rows(frame), *_repeated_rows(frame)]
    for name, column in columns.items():
        if _is_mostly_numbers(column):
            if name not in categories:
                cautions += wild_values(column)
        elif column.nunique() <= _MOST_LABELS and not table.non_detects(column).any():
            cautions += _label_warnings(column, declared_categories=name in categories)
    return cautions
