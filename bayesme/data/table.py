"""From a user's table to checked columns."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, listing, suggestion
from bayesme.data import source, spellings


def like(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A table of other columns for the same rows, which messages can still trace to their file."""
    new = pd.DataFrame(columns, index=frame.index)
    new.attrs = source.carried(frame)
    return new


def rows(frame: pd.DataFrame | pd.Series, mask: Any, column: str | None = None) -> str:
    """The first rows where `mask` holds, by their lines in the file or their labels, with their values in `column`."""
    chosen = frame.loc[np.asarray(mask, dtype=bool)]
    text = source.places(frame, chosen.index.tolist())
    if column is None:
        return text
    values = chosen[column].drop_duplicates().tolist()
    coded = all(map(spellings.is_code, values)) and any(abs(value) >= 9 for value in values)
    hint = f"; if that stands for a missing value, pass na_values={ {column: values}!r} to bm.read_table"
    return f"{text} ({listing(values[:3])}{hint if coded else ''})"


def require(frame: pd.DataFrame, names: Iterable[str], role: str) -> None:
    """Refuse a name that is no column; `role` says who asked for it."""
    for name in names:
        if name not in frame.columns:
            raise DataError(
                f"{role} uses {name!r}, which is not a column.{suggestion(name, frame.columns)} "
                f"The columns are {listing(frame.columns)}.{source.trimming_hint(frame)}"
            )
        if name in frame.attrs.get(source.UNCOMPUTED, ()) and frame[name].isna().all():
            raise DataError(source.uncomputed_message([name]))


def is_text(column: pd.Series) -> bool:
    """Whether a column holds labels, and not numbers or truth values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    kind = pd.api.types.infer_dtype(column, skipna=True)
    return kind not in ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


def _refuse_dates(frame: pd.DataFrame, name: str) -> None:
    if pd.api.types.infer_dtype(frame[name]).startswith(("date", "time", "period", "complex")):
        raise DataError(f"Column {name!r} holds {frame[name].dtype} values. Turn them into plain numbers first.")


def below_limit(column: pd.Series) -> pd.Series:
    """The limit, in cells such as "<0.5"; NaN elsewhere."""
    return pd.to_numeric(column.astype(str).str.extract(r"^\s*(?:<=?|≤)\s*([-+.\deE]+)\s*$")[0], errors="coerce")


def above_limit(column: pd.Series) -> pd.Series:
    """The limit, in cells such as ">11"; NaN elsewhere."""
    return pd.to_numeric(column.astype(str).str.extract(r"^\s*(?:>=?|≥)\s*([-+.\deE]+)\s*$")[0], errors="coerce")


def non_detects(column: pd.Series) -> pd.Series:
    """Where a cell says that it is below a limit without giving it, as "<LOD" and "ND" do."""
    words = [word for word in column.unique() if isinstance(word, str) and spellings.NON_DETECT.fullmatch(word.strip())]
    return column.isin(words)


def _refuse_limits(frame: pd.DataFrame, name: str, lead: str = "") -> None:
    if (below := below_limit(frame[name]).notna() | non_detects(frame[name])).any():
        raise DataError(
            f"Column {name!r} {lead}has values below a detection limit, in {rows(frame, below, name)}. To take them as "
            f"censored, pass errors={{{name!r}: bm.Classical(sd=0)}}, with limit= unless the cells state it. Filling "
            "them in, or emptying them, would bias the fit."
        )
    if (above := above_limit(frame[name]).notna()).any():
        raise DataError(
            f"Column {name!r} {lead}has values above an upper limit, in {rows(frame, above, name)}. To take them as "
            f"censored, pass errors={{{name!r}: bm.Classical(sd=0)}}. Filling them in, or emptying them, would bias "
            "the fit."
        )


def numbers(frame: pd.DataFrame, name: str) -> Array:
    """A numeric column as floats, with NaN where it is empty."""
    _refuse_dates(frame, name)
    column = frame[name]
    if is_text(column):
        column = pd.to_numeric(column.astype(object), errors="coerce")
        _refuse_limits(frame, name)
        if (text := column.isna() & frame[name].notna()).any():
            raise DataError(
                f"Column {name!r} should hold numbers, but has text in {rows(frame, text, name)}. "
                "Correct those cells; or if the value is missing, empty them or pass na_values= to bm.read_table."
            )
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(values).any():
        raise DataError(
            f"Column {name!r} is infinite in {rows(frame, np.isinf(values))}. "
            "Correct those cells (was it the log of zero?), or empty them if the value is missing."
        )
    return values


def covariate(frame: pd.DataFrame, name: str, *, categorical: bool) -> Any:
    """A column ready for a formula: floats, or categories. `categorical` says that the user wrote C(name)."""
    column = frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().array
    if not is_text(column):
        values = numbers(frame, name)
        plain = column.infer_objects().to_numpy()
        if plain.dtype.kind in "iu" and plain.dtype.itemsize < 8 and not source.takes_formulas_as_written(frame):
            # Arithmetic on a narrow integer would wrap around.
            plain = plain.astype(np.int64)
        return plain if categorical and plain.dtype != object else values
    if not categorical:
        _refuse_dates(frame, name)
        # One stray word must not turn a measurement into hundreds of categories.
        words = column.astype(str)
        numeric = pd.to_numeric(words.str.replace(r"[,\s%$<>]", "", regex=True), errors="coerce").notna()
        # Nor must a unit, as in "1.2 kg", or "ND" in most rows.
        amounts = words.drop_duplicates().str.fullmatch(r"[-+]?\d+(?:[.,]\d+)?(?: ?[^\W\d][^\d\s]{0,7})?")
        if numeric.mean() > 0.5 or amounts.sum() > 10:
            _refuse_limits(frame, name, "looks like numbers, but " if non_detects(column).any() else "")
            text = pd.to_numeric(words, errors="coerce").isna() & column.notna()
            found = f"has text in {rows(frame, text, name)}" if text.any() else "stores them as text"
            raise DataError(
                f"Column {name!r} looks like numbers, but {found}. Correct it, as with pandas.to_numeric or the "
                f"na_values= of bm.read_table; or write C({name}) in the formula if its values are categories."
            )
    labels = pd.Categorical(column.astype(str).where(column.notna()))
    refuse_lookalikes(frame, name, labels)
    return labels


def refuse_lookalikes(frame: pd.DataFrame, name: str, labels: pd.Categorical) -> None:
    """Labels such as "M" and "m " would quietly become two categories."""
    if name in frame.attrs.get(source.VERBATIM, ()) or isinstance(frame[name].dtype, pd.CategoricalDtype):
        return
    words = labels.categories.to_series()
    plain = words.str.normalize("NFKC").str.casefold().str.replace(r"\s|\.$", "", regex=True)
    if plain.duplicated().any():
        alike = words[plain == plain[plain.duplicated()].iloc[0]]
        rarest = labels.value_counts()[alike].idxmin()
        raise DataError(
            f"Column {name!r} has labels that differ only in case, spaces or the like: {listing(alike)}, the rarest "
            f"in {rows(frame, labels == rarest)}. Spell them alike, or if they do differ, make the column a "
            "pandas categorical."
        )


def gaps_in(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, Array]:
    """Return which rows are empty, for each of these columns that has any such row."""
    gaps = {name: frame[name].isna().to_numpy() for name in names}
    return {name: is_empty for name, is_empty in gaps.items() if is_empty.any()}


def complete(
    frame: pd.DataFrame, gaps: Mapping[str, Any], missing: str | None
) -> tuple[pd.DataFrame, list[DataWarning]]:
    """Apply `missing=` to the rows marked in `gaps`, by column. With None, the caller has no such option."""
    if missing is not None:
        choose("value of missing", missing, ("raise", "drop"))
    gaps = {name: np.asarray(mask) for name, mask in gaps.items() if np.any(mask)}
    if not gaps:
        return frame, []
    where = "; ".join(f"{name!r} is empty in {rows(frame, mask)}" for name, mask in gaps.items())
    if missing != "drop":
        remedy = "leave those rows out" if missing is None else "pass missing='drop' to leave those rows out"
        raise DataError(f"Column {where}. Fill in the values, or {remedy}.")
    dropped = np.any(list(gaps.values()), axis=0)
    if dropped.all():
        raise DataError(f"No rows are left after dropping the incomplete ones: {where}. Check those columns.")
    return frame.loc[~dropped], [DataWarning(f"Dropped {dropped.sum():,} of {len(frame):,} rows: {where}.")]


def complete_or_impute(
    frame: pd.DataFrame, gaps: Mapping[str, Any], missing: str, outcomes: Collection[str], imputable: Collection[str]
) -> tuple[pd.DataFrame, list[DataWarning]]:
    """Apply `missing=` in a model that can impute. Under "impute", the `gaps` are those that imputing has left."""
    choose("value of missing", missing, ("raise", "drop", "impute"))
    gaps = {name: np.asarray(mask) for name, mask in gaps.items() if np.any(mask)}
    if missing == "raise" and any(name in imputable for name in gaps):
        where = "; ".join(f"{name!r} is empty in {rows(frame, mask)}" for name, mask in gaps.items())
        raise DataError(
            f"Column {where}. Pass missing='impute' to model the covariates' missing values, or missing='drop' to "
            "leave those rows out; or fill in the values."
        )
    if missing != "impute":
        return complete(frame, gaps, missing)
    of_outcome = {name: mask for name, mask in gaps.items() if name in outcomes}
    has_outcome = ~np.any([np.zeros(len(frame), dtype=bool), *of_outcome.values()], axis=0)
    for name, mask in gaps.items():
        if (mask & has_outcome).any():
            raise DataError(
                f"Column {name!r} is empty in {rows(frame, mask & has_outcome)}, and only a covariate of the formula "
                "can be imputed. Fill in the values, or leave those rows out."
            )
    return complete(frame, of_outcome, "drop")


def is_whole(values: Array) -> Array:
    """Where values are whole numbers, or missing."""
    return ~(np.abs(values - np.round(values)) > 1e-9)


def identifiers(column: pd.Series) -> pd.Series:
    """Ids as text that matches across tables: 7, 7.0 and "7 " are one id, and "007" is another."""
    return column.astype(object).map(str).str.strip().str.replace(r"^(-?\d+)\.0*$", r"\1", regex=True)
