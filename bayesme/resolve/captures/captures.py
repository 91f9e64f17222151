"""Capture histories and covariates, from the layouts that field workers keep."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesme.base.arguments import whole_number
from bayesme.base.arrays import Array
from bayesme.base.display import Page, Printable
from bayesme.base.exceptions import DataError, DataWarning, ModelError, listing
from bayesme.data import screening, source, spellings, table
from bayesme.data.frames import as_frame
from bayesme.resolve.captures.inp import MOST_ANIMALS, history_fault, read_inp, refuse_live_dead
from bayesme.resolve.captures.occasions import MOST_OCCASIONS, occasion_table, order_occasions
from bayesme.resolve.captures.sightings import Sightings
from bayesme.resolve.reading.cells import groups_as_written


def _names(argument: str, names: Any) -> list[Any]:
    """Return an argument that holds no name, one or several as a list."""
    if names is None:
        return []
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if None in listed:
        raise ModelError(f"{argument} holds None. Give each a name.")
    if len(set(listed)) < len(listed):
        raise ModelError(f"{argument} repeats a name: {listing(listed)}.")
    return listed


def _require_filled(frame: pd.DataFrame, column: Any, argument: str) -> None:
    table.require(frame, [column], f"{argument}=")
    table.complete(frame, {column: frame[column].isna()}, None)


def _span(counts: pd.Series) -> str:
    """Return the range of some whole numbers, as "2-5", or as "3" if they are all alike."""
    least, most = counts.min(), counts.max()
    return f"{least}" if least == most else f"{least}-{most}"


def _repeated(frame: pd.DataFrame, frequency: str | None) -> pd.DataFrame:
    """Return a row for each animal, from rows that may each stand for several."""
    if frequency is None:
        for name in frame.columns:
            if str(name).lower() in ("freq", "frequency") and (frame[name] != 1).any():
                message = (
                    f"Each row counts as one animal. If {name!r} is how many it stands for, pass frequency={name!r}."
                )
                source.notify(frame, DataWarning(message))
        return frame
    _require_filled(frame, frequency, "frequency")
    counts = table.numbers(frame, frequency)
    is_wrong = (counts < 0) | ~table.is_whole(counts)
    if is_wrong.any() or not 0 < counts.sum() <= MOST_ANIMALS:
        where = f", and does not in {table.rows(frame, is_wrong, frequency)}" if is_wrong.any() else ""
        raise DataError(
            f"Column {frequency!r} must hold whole numbers of animals, {MOST_ANIMALS:,} at most in all{where}. A "
            "negative one, MARK's sign for a loss on capture, is not supported: leave those out, and add their number "
            "to N."
        )
    return frame.iloc[np.repeat(np.arange(len(frame)), counts.round().astype(int))].drop(columns=frequency)


def _caught_in_column(frame: pd.DataFrame, name: Any) -> Array:
    """Return 0 or 1 for each animal, from one occasion's column of numbers, or of words for yes and no."""
    words = frame[name].astype(str).str.strip().str.lower()
    if table.is_text(frame[name]) and words.isin([*spellings.YES, *spellings.NO]).all():
        return words.isin(spellings.YES).to_numpy(dtype=float)
    if frame[name].isna().any():
        raise DataError(
            f"Column {name!r} is empty in {table.rows(frame, frame[name].isna())}. An empty cell is not a zero: write "
            "0 if the animal was not caught. Occasions on which only some were looked for are not supported."
        )
    caught = table.numbers(frame, name)
    if (is_wrong := ~np.isin(caught, (0, 1))).any():
        raise DataError(
            f"Column {name!r} must be 0 or 1, and is not in {table.rows(frame, is_wrong, name)}. Write 1 for any "
            "capture."
        )
    return caught


def _read_histories(frame: pd.DataFrame, column: str, occasions: int | None) -> Array:
    """Return (animals, occasions) of 0 and 1 from a column of histories, which a spreadsheet may have made numbers."""
    histories = table.identifiers(frame[column]).str.lstrip("'")
    lengths = histories.str.len()
    is_rounded = histories.str.contains(r"\d[eE]\+?\d")
    if frame[column].dtype.kind == "f":
        is_rounded |= lengths > 15
    if is_rounded.any():
        raise DataError(
            f"The histories in {column!r} were turned into numbers, and rounded, in "
            f"{table.rows(frame, is_rounded, column)}. A spreadsheet keeps 15 digits, so they cannot be restored: "
            "go back to the original, and store them as text."
        )
    if occasions is not None:
        if histories.str.startswith("1").all():
            histories = histories.str.zfill(whole_number("occasions", occasions, 1))
    elif not table.is_text(frame[column]) or (lengths.nunique() > 1 and histories.str.fullmatch("1[01]*").all()):
        raise DataError(
            f"The histories in {column!r} look like numbers that have lost their leading zeros: they have "
            f"{_span(lengths)} digits. Read the column as text, or pass occasions=, their true length, to put the "
            "zeros back."
        )
    length = occasions or int(lengths.mode().max())
    for history in histories.unique():
        if fault := history_fault(history, length):
            where = table.rows(frame, histories == history)
            raise DataError(f"In column {column!r}, {where}: the history {history!r} {fault}")
    return np.frombuffer("".join(histories).encode(), np.uint8).reshape(len(frame), -1) - ord("0")


class Captures(Printable):
    """The animals seen in a closed population: when each was caught, and what was recorded of it.

    Build one with `from_wide`, `from_strings`, `from_counts`, `from_long` or `from_inp`. Each but `from_counts` takes
    ``occasion_data=``, a table with a row for each occasion, whose columns (effort, rain) a formula may use.

    Examples
    --------
    >>> mice = bm.Captures.from_strings(bm.datasets.load("deer_mice"), history="ch")
    >>> len(mice), mice.histories.sum().tolist()
    (38, [15, 20, 16, 19, 25, 25])
    """

    attrs: dict[str, Any]
    """Notes of your own, as on a data frame."""
    _seen: Sightings

    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise ModelError("Use Captures.from_wide, from_strings, from_counts, from_long or from_inp.")

    @classmethod
    def _build(
        cls,
        rows: pd.DataFrame,
        caught: Array,
        occasions: Sequence[Any],
        occasion_data: Any = None,
        animals: tuple[Array, pd.Index] | None = None,
        occasion_key: str | None = "occasion",
        dayfirst: bool | None = None,
    ) -> Self:
        """Return the captures, from `caught` as (animals, occasions), or as each animal's count.

        `animals` says whose each row is, and holds their labels. Without it, each row is an animal.
        """
        counts = (caught.sum(axis=1) if caught.ndim == 2 else caught).astype(int)
        if not 2 <= len(occasions) <= MOST_OCCASIONS:
            how_many = "is a single occasion" if len(occasions) < 2 else f"are {len(occasions):,} occasions"
            raise DataError(
                f"There {how_many}. Capture-recapture needs from two to {MOST_OCCASIONS:,}: check which columns were "
                "given."
            )
        if (unseen := counts == 0).any():
            raise DataError(
                f"There is no capture in {table.rows(rows, unseen)}. Only animals that were seen belong in the data: "
                "leave those out."
            )
        by_occasion = occasion_table(occasion_data, list(occasions), occasion_key, dayfirst)
        animal, labels = animals or (np.arange(len(rows)), rows.index)
        histories = caught.astype(np.int8) if caught.ndim == 2 else None
        notices = [*rows.attrs.get(source.NOTICES, ()), *by_occasion.attrs.get(source.NOTICES, ())]
        self = object.__new__(cls)
        self._seen = Sightings(rows, animal, labels, list(occasions), histories, counts, by_occasion)
        self.attrs = {source.NOTICES: notices} if notices else {}
        return self

    @classmethod
    def from_wide(
        cls, data: Any, *, occasions: Sequence[Any], frequency: str | None = None, occasion_data: Any = None
    ) -> Self:
        """From a row for each animal, with a 0/1 column for each occasion.

        Parameters
        ----------
        data : DataFrame or path
        occasions : list of str
            Those columns, in order of time.
        frequency : str, optional
            A column that says how many animals each row stands for.
        occasion_data : DataFrame or path, optional
            A row for each occasion.

        Examples
        --------
        >>> len(bm.Captures.from_wide({"mon": [1, 0, 1], "tue": [1, 1, 0]}, occasions=["mon", "tue"]))
        3
        """
        frame = _repeated(as_frame(data, categories=None), frequency)
        columns = _names("occasions", occasions)
        table.require(frame, columns, "occasions=")
        caught = np.array([_caught_in_column(frame, name) for name in columns]).reshape(-1, len(frame)).T
        return cls._build(frame.drop(columns=columns), caught, columns, occasion_data)

    @classmethod
    def from_strings(
        cls,
        data: Any,
        *,
        history: str = "ch",
        occasions: int | None = None,
        frequency: str | None = None,
        occasion_data: Any = None,
    ) -> Self:
        """From a row for each animal, with its history as text such as "00101".

        Parameters
        ----------
        data : DataFrame or path
        history : str
            That column.
        occasions : int, optional
            How many there were. Give it to put back leading zeros that a spreadsheet has stripped.
        frequency : str, optional
            A column that says how many animals each row stands for.
        occasion_data : DataFrame or path, optional
            A row for each occasion.

        Examples
        --------
        >>> bm.Captures.from_strings({"ch": [101, 11, 1]}, occasions=3).counts.tolist()
        [2, 2, 1]
        """
        frame = _repeated(as_frame(data, text=[history], categories=None), frequency)
        _require_filled(frame, history, "history")
        caught = _read_histories(frame, history, occasions)
        refuse_live_dead(caught)
        return cls._build(frame.drop(columns=history), caught, range(1, caught.shape[1] + 1), occasion_data)

    @classmethod
    def from_counts(cls, data: Any, *, count: str, occasions: int, frequency: str | None = None) -> Self:
        """From a row for each animal, with how many times it was caught. This allows no time or behaviour effects.

        Parameters
        ----------
        data : DataFrame or path
        count : str
            That column.
        occasions : int
            How many there were.
        frequency : str, optional
            A column that says how many animals each row stands for.

        Examples
        --------
        >>> len(bm.Captures.from_counts({"k": [1, 2], "n": [30, 8]}, count="k", occasions=5, frequency="n"))
        38
        """
        frame = _repeated(as_frame(data, categories=None), frequency)
        occasions = whole_number("occasions", occasions, 1)
        _require_filled(frame, count, "count")
        counts = table.numbers(frame, count)
        wrong = (counts < 0) | (counts > occasions) | ~table.is_whole(counts)
        if wrong.any():
            raise DataError(
                f"Column {count!r} must be a whole number from 1 to {occasions}, the number of occasions, and is not "
                f"in {table.rows(frame, wrong, count)}. Two captures on one occasion count once; or is occasions= too "
                "small?"
            )
        return cls._build(frame.drop(columns=count), counts.round(), range(1, min(occasions, MOST_OCCASIONS + 1) + 1))

    @classmethod
    def from_long(
        cls,
        data: Any,
        *,
        animal: str,
        occasion: str,
        occasions: Any = None,
        dayfirst: bool | None = None,
        occasion_data: Any = None,
    ) -> Self:
        """From a row for each capture. An error-prone covariate's values in an animal's rows are its replicates.

        A second capture on one occasion counts once, and keeps its reading.

        Parameters
        ----------
        data : DataFrame or path
        animal, occasion : str
            The columns of ids, and of occasions: numbers, dates or labels.
        occasions : list or int, optional
            Occasions on which nothing was caught, or all of them in order; or how many, if they count from 1.
        dayfirst : bool, optional
            Whether 03/04/2024 is in April. It is asked for only if the dates themselves do not show.
        occasion_data : DataFrame or path, optional
            A row for each occasion.

        Examples
        --------
        >>> log = {"id": ["a", "b", "a"], "day": [1, 1, 3]}
        >>> bm.Captures.from_long(log, animal="id", occasion="day", occasions=4).histories.loc["a"].tolist()
        [1, 0, 1, 0]
        """
        frame = as_frame(data, ids=[animal], categories=None)
        _require_filled(frame, animal, "animal")
        _require_filled(frame, occasion, "occasion")
        frame.attrs[source.LAYOUT] = [animal, occasion]
        ids = table.identifiers(frame[animal])
        table.refuse_lookalikes(frame, animal, pd.Categorical(ids))
        source.notify(
            frame, *screening.check_ids(frame, animal), *screening.wild_values(frame[occasion], codes_only=True)
        )
        animals = groups_as_written(pd.factorize(ids)[0], frame[animal])
        when, ordered = order_occasions(frame, occasion, occasions, dayfirst)
        # Too many occasions are refused by `_build`, so no room is made for them.
        caught = np.zeros((len(animals.labels), min(len(ordered), MOST_OCCASIONS + 1)), dtype=np.int8)
        caught[animals.index, when.clip(max=MOST_OCCASIONS)] = 1
        return cls._build(frame, caught, ordered, occasion_data, (animals.index, animals.labels), occasion, dayfirst)

    @classmethod
    def from_inp(
        cls,
        path: Any,
        *,
        covariates: Sequence[str] | None = None,
        groups: Sequence[Any] | None = None,
        occasion_data: Any = None,
    ) -> Self:
        """From an input file of Program MARK: a history, a frequency for each group, covariates, and a semicolon.

        Parameters
        ----------
        path : str or path
        covariates : list of str, optional
            Names for the covariates, in the file's order.
        groups : list, optional
            Labels for the groups, if there are several. They become the column ``group``.
        occasion_data : DataFrame or path, optional
            A row for each occasion.

        Examples
        --------
        >>> from pathlib import Path
        >>> _ = Path("voles.inp").write_text("101 2 0 21.5; 011 0 1 18;")
        >>> len(bm.Captures.from_inp("voles.inp", groups=["female", "male"], covariates=["weight"]))
        3
        """
        return cls.from_strings(
            read_inp(path, _names("covariates", covariates), _names("groups", groups)), occasion_data=occasion_data
        )

    def __len__(self) -> int:
        return len(self._seen.labels)

    @property
    def counts(self) -> pd.Series:
        """On how many occasions each animal was caught."""
        return pd.Series(self._seen.counts, self._seen.labels, name="captures")

    @property
    def histories(self) -> pd.DataFrame | None:
        """A row for each animal and a 0/1 column for each occasion; None if only counts were given."""
        seen = self._seen
        if seen.histories is None:
            return None
        return pd.DataFrame(seen.histories.astype(int), seen.labels, seen.occasions)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the covariates: a row for each animal or, from `from_long`, for each capture."""
        return self._seen.rows.copy()

    def _readings_per_animal(self) -> list[str]:
        """Return a line for each of the first columns, on how many values of it each animal has."""
        counts = self._seen.rows.notna().groupby(self._seen.animal).sum()
        lines = []
        for name in counts.columns[:20].drop(self._seen.labels.name, errors="ignore"):
            line = f"{name}: {_span(counts[name])}"
            if unread := (counts[name] == 0).sum():
                line += f"; none for {unread:,} animals"
            lines.append(line)
        return lines

    def _page(self) -> Page:
        seen = self._seen
        title = f"Captures: {len(self):,} animals, {len(seen.occasions)} occasions, {seen.counts.sum():,} captures"
        sections: list[tuple[str, Any]] = []
        if (histories := self.histories) is not None:
            new = np.bincount(histories.to_numpy().argmax(axis=1), minlength=len(seen.occasions))
            sections.append(("Catches on each occasion", pd.DataFrame({"caught": histories.sum(), "new": new}).T))
        frequencies = self.counts.value_counts().sort_index().to_frame("animals").T
        sections.append(("Capture frequencies: animals by times caught", frequencies))
        if lines := self._readings_per_animal():
            sections.append(("Readings per animal", lines))
        if seen.occasion_data.size:
            sections.append(("Occasion data", [", ".join(map(str, seen.occasion_data.columns))]))
        return Page(title, (), sections)


def sightings_of(captures: Captures) -> Sightings:
    return captures._seen


def captures_to_store(captures: Captures) -> dict[str, Any]:
    """Return the arguments from which `restore_captures` makes these captures again."""
    seen = captures._seen
    return {
        "rows": seen.rows,
        "caught": seen.caught,
        "occasions": seen.occasions,
        "animals": (seen.animal, seen.labels),
        "occasion_data": seen.occasion_data if seen.occasion_data.size else None,
        "occasion_key": None,
    }


def restore_captures(stored: dict[str, Any]) -> Captures:
    return Captures._build(**stored)
