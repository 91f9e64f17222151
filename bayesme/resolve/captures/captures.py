"""Capture histories and covariates, from the layouts that field workers keep."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesme.base.arguments import whole_number
from bayesme.base.arrays import Array
from bayesme.base.display import Page, Printable
from bayesme.base.exceptions import DataError, DataWarning, ModelError, listing
from bayesme.base.storable import Storable
from bayesme.data import screening, source, spellings, table
from bayesme.data.frames import as_frame
from bayesme.resolve.captures.inp import MOST_ANIMALS, history_fault, read_inp, refuse_live_dead
from bayesme.resolve.captures.occasions import MOST_OCCASIONS, occasion_table, order_occasions
from bayesme.resolve.captures.sightings import Sightings


def _names(argument: str, names: Any) -> list[Any]:
    listed = [] if names is None else [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if None in listed:
        raise ModelError(f"{argument} holds None. Give each a name.")
    if len(set(listed)) < len(listed):
        raise ModelError(f"{argument} repeats a name: {listing(listed)}.")
    return listed


def _complete(frame: pd.DataFrame, names: Sequence[Any], argument: str) -> None:
    table.require(frame, names, f"{argument}=")
    table.complete(frame, {name: frame[name].isna() for name in names}, None)


def _repeated(frame: pd.DataFrame, frequency: str | None) -> pd.DataFrame:
    """A row for each animal, where a row may stand for several."""
    if frequency is None:
        for name in (
            name for name in frame.columns if str(name).lower() in ("freq", "frequency") and (frame[name] != 1).any()
        ):
            source.notify(
                frame,
                DataWarning(
                    f"Each row counts as one animal. If {name!r} is how many it stands for, pass frequency={name!r}."
                ),
            )
        return frame
    _complete(frame, [frequency], "frequency")
    counts = table.numbers(frame, frequency)
    if (wrong := (counts < 0) | ~table.is_whole(counts)).any() or not 0 < counts.sum() <= MOST_ANIMALS:
        raise DataError(
            f"Column {frequency!r} must hold whole numbers of animals, {MOST_ANIMALS:,} at most in "
            f"all{f', and does not in {table.rows(frame, wrong, frequency)}' * wrong.any().item()}. A negative one, "
            "MARK's sign for a loss on capture, is not supported: leave those out, and add their number to N."
        )
    return frame.iloc[np.repeat(np.arange(len(frame)), counts.round().astype(int))].drop(columns=frequency)


class Captures(Printable, Storable):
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
        """`caught` is (animals, occasions), or counts."""
        counts = (caught.sum(axis=1) if caught.ndim == 2 else caught).astype(int)
        if not 2 <= len(occasions) <= MOST_OCCASIONS:
            raise DataError(
                f"There {'is a single occasion' if len(occasions) < 2 else f'are {len(occasions):,} occasions'}. "
                f"Capture-recapture needs from two to {MOST_OCCASIONS:,}: check which columns were given."
            )
        if (unseen := counts == 0).any():
            raise DataError(
                f"There is no capture in {table.rows(rows, unseen)}. Only animals that were seen belong in the data: "
                "leave those out."
            )
        self, by_occasion = object.__new__(cls), occasion_table(occasion_data, list(occasions), occasion_key, dayfirst)
        animal, labels = animals or (np.arange(len(rows)), rows.index)
        histories = caught.astype(np.int8) if caught.ndim == 2 else None
        self._seen, self.attrs = Sightings(rows, animal, labels, list(occasions), histories, counts, by_occasion), {}
        if notices := [text for own in (rows, by_occasion) for text in own.attrs.get(source.NOTICES, ())]:
            self.attrs[source.NOTICES] = notices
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
        frame, columns = _repeated(as_frame(data, categories=None), frequency), _names("occasions", occasions)
        table.require(frame, columns, "occasions=")
        for name in columns:
            words = frame[name].astype(str).str.strip().str.lower()
            if table.is_text(frame[name]) and words.isin([*spellings.YES, *spellings.NO]).all():
                frame[name] = words.isin(spellings.YES)
            if frame[name].isna().any():
                raise DataError(
                    f"Column {name!r} is empty in {table.rows(frame, frame[name].isna())}. An empty cell is not a "
                    "zero: write 0 if the animal was not caught. Occasions on which only some were looked for are "
                    "not supported."
                )
            if (wrong := ~np.isin(table.numbers(frame, name), (0, 1))).any():
                raise DataError(
                    f"Column {name!r} must be 0 or 1, and is not in {table.rows(frame, wrong, name)}. Write 1 for any "
                    "capture."
                )
        caught = np.array([table.numbers(frame, name) for name in columns]).reshape(-1, len(frame)).T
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
        _complete(frame, [history], "history")
        words = table.identifiers(frame[history]).str.lstrip("'")
        numeric, lengths = not table.is_text(frame[history]), words.str.len()
        if (
            rounded := words.str.contains(r"\d[eE]\+?\d") | ((lengths > 15) & (frame[history].dtype.kind == "f"))
        ).any():
            raise DataError(
                f"The histories in {history!r} were turned into numbers, and rounded, in "
                f"{table.rows(frame, rounded, history)}. A spreadsheet keeps 15 digits, so they cannot be restored: "
                "go back to the original, and store them as text."
            )
        if occasions is not None:
            stripped = words.str.startswith("1").all()
            words = words.str.zfill(whole_number("occasions", occasions, 1)) if stripped else words
        elif numeric or (lengths.nunique() > 1 and words.str.fullmatch("1[01]*").all()):
            raise DataError(
                f"The histories in {history!r} look like numbers that have lost their leading zeros: they have "
                f"{'-'.join(map(str, sorted({lengths.min(), lengths.max()})))} digits. Read the column as text, or "
                "pass occasions=, their true length, to put the zeros back."
            )
        length = occasions or int(lengths.mode().max())
        for word in words.unique():
            if fault := history_fault(word, length):
                raise DataError(
                    f"In column {history!r}, {table.rows(frame, words == word)}: the history {word!r} {fault}"
                )
        caught = np.frombuffer("".join(words).encode(), np.uint8).reshape(len(frame), -1) - ord("0")
        refuse_live_dead(caught)
        return cls._build(frame.drop(columns=history), caught, range(1, length + 1), occasion_data)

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
        frame, occasions = (
            _repeated(as_frame(data, categories=None), frequency),
            whole_number("occasions", occasions, 1),
        )
        _complete(frame, [count], "count")
        counts = table.numbers(frame, count)
        if (wrong := (counts < 0) | (counts > occasions) | ~table.is_whole(counts)).any():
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
        _complete(frame, [animal], "animal")
        _complete(frame, [occasion], "occasion")
        frame.attrs[source.LAYOUT] = [animal, occasion]
        ids = table.identifiers(frame[animal])
        table.refuse_lookalikes(frame, animal, pd.Categorical(ids))
        source.notify(
            frame, *screening.check_ids(frame, animal), *screening.wild_values(frame[occasion], codes_only=True)
        )
        codes = pd.factorize(ids)[0]
        labels = pd.Index(frame[animal].to_numpy()[np.unique(codes, return_index=True)[1]], name=animal)
        when, ordered = order_occasions(frame, occasion, occasions, dayfirst)
        caught = np.zeros((len(labels), min(len(ordered), MOST_OCCASIONS + 1)), dtype=np.int8)
        caught[codes, when.clip(max=MOST_OCCASIONS)] = 1
        return cls._build(frame, caught, ordered, occasion_data, (codes, labels), occasion, dayfirst)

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

    @classmethod
    def _restored(cls, **arguments: Any) -> Self:
        return cls._build(**arguments)

    def _stored(self) -> dict[str, Any]:
        caught, data = (
            self._seen.counts if self._seen.histories is None else self._seen.histories,
            self._seen.occasion_data,
        )
        parts = {
            "rows": self._seen.rows,
            "caught": caught,
            "occasions": self._seen.occasions,
            "animals": (self._seen.animal, self._seen.labels),
        }
        return parts | {"occasion_data": data if data.size else None, "occasion_key": None}

    def __len__(self) -> int:
        return len(self._seen.labels)

    @property
    def counts(self) -> pd.Series:
        """On how many occasions each animal was caught."""
        return pd.Series(self._seen.counts, self._seen.labels, name="captures")

    @property
    def histories(self) -> pd.DataFrame | None:
        """A row for each animal and a 0/1 column for each occasion; None if only counts were given."""
        return (
            None
            if self._seen.histories is None
            else pd.DataFrame(self._seen.histories.astype(int), self._seen.labels, self._seen.occasions)
        )

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the covariates: a row for each animal or, from `from_long`, for each capture."""
        return self._seen.rows.copy()

    def _page(self) -> Page:
        total = self._seen.counts.sum()
        title = f"Captures: {len(self):,} animals, {len(self._seen.occasions)} occasions, {total:,} captures"
        sections: list[tuple[str, Any]] = []
        if (histories := self.histories) is not None:
            new = np.bincount(histories.to_numpy().argmax(axis=1), minlength=len(self._seen.occasions))
            sections.append(("Catches on each occasion", pd.DataFrame({"caught": histories.sum(), "new": new}).T))
        sections.append(
            (
                "Capture frequencies: animals by times caught",
                self.counts.value_counts().sort_index().to_frame("animals").T,
            )
        )
        readings, lines = self._seen.rows.notna().groupby(self._seen.animal).sum(), []
        for name in readings.columns[:20].drop(self._seen.labels.name, errors="ignore"):
            span = "-".join(map(str, sorted({readings[name].min(), readings[name].max()})))
            lines.append(
                f"{name}: {span}" + (f"; none for {gaps:,} animals" if (gaps := (readings[name] == 0).sum()) else "")
            )
        sections += [("Readings per animal", lines)] * bool(lines)
        sections += [("Occasion data", [", ".join(map(str, self._seen.occasion_data.columns))])] * bool(
            self._seen.occasion_data.size
        )
        return Page(title, (), sections)


def sightings_of(captures: Captures) -> Sightings:
    return captures._seen
