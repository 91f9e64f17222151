"""Read an outcome such as Surv(time, event), and a formula's strata."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.choices import since
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.data import table
from bayesme.data.dates import parse_dates
from bayesme.formula.binary import binary_outcome
from bayesme.formula.parsing import Code, Formula, outcome_numbers

ENTRY = "entry time"
"""The column that a model adds to its table, for its true values to depend on."""
TIE_TOLERANCE = np.finfo(float).eps ** 0.5
"""Times are tied if they differ by less than this share of their mean, as under R's coxph."""
_WORDS = (("dead", "died", "death", "deceased", "event", "failed"), ("alive", "censored", "survived"))


@dataclass(frozen=True)
class FollowUp:
    entry: Array
    time: Array
    event: Array
    names: tuple[str, str]
    """Those of the time and of the event."""
    remark: str

    @property
    def signed(self) -> Array:
        """One number for each row: the time of its event, or minus the time at which it was censored."""
        return np.where(self.event > 0, self.time, -self.time)

    @property
    def is_delayed(self) -> bool:
        return bool(np.ptp(self.entry) > 0)

    def take(self, rows: Array) -> "FollowUp":
        return replace(self, entry=self.entry[rows], time=self.time[rows], event=self.event[rows])

    def variables(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """Return the times and the events as columns of `frame`, to be screened and described."""
        own = self.lay_out(self.signed) | ({ENTRY: self.entry} if self.entry.any() else {})
        return dict(table.like(frame, own).items())

    def lay_out(self, signed: Array) -> dict[str, Array]:
        return dict(zip(self.names, (np.abs(signed), (signed > 0) * 1.0), strict=True))


def _arguments(formula: Formula) -> dict[str, Code]:
    code, call = formula.outcomes[0], formula.outcomes[0].tree
    assert isinstance(call, ast.Call)
    named = {own.arg: own.value for own in call.keywords}
    nodes = [*call.args, *(named.pop(key) for key in ("time", "time2", "event") if key in named)]
    if named or len(nodes) not in (2, 3) or len(formula.outcomes) > 1:
        raise ModelError(
            f"Write the outcome as Surv(time, event) or Surv(entry, time, event), not {code.label}. Only right "
            "censoring and delayed entry are supported."
        )
    return {
        key: Code(code.text(node)) for key, node in zip(("entry", "time", "event")[-len(nodes) :], nodes, strict=True)
    }


def has_entry(formula: Formula) -> bool:
    return "entry" in _arguments(formula)


def event_code(formula: Formula) -> Code:
    return _arguments(formula)["event"]


def _days(column: pd.Series) -> tuple[Array, bool] | None:
    """Return dates or durations in days, and whether they are dates; None for anything else."""
    kind = pd.api.types.infer_dtype(column)
    if kind.startswith("timedelta"):
        return (pd.to_timedelta(column) / pd.Timedelta(days=1)).to_numpy(), False
    dates = column if kind.startswith("date") else None
    if kind == "string":
        dates = parse_dates(column.astype(str).str.strip().reset_index(drop=True), str(column.name), None)
    if dates is None:
        return None
    return ((pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(), True


def _times(code: Code, frame: pd.DataFrame) -> tuple[Array, bool]:
    """Return them, and whether they were made from days."""
    days = {name: found for name in code.columns() if (found := _days(frame[name])) is not None}

    def with_origin(origin: float) -> Array:
        own = frame.assign(**{name: values + origin * is_date for name, (values, is_date) in days.items()})
        return outcome_numbers(code, code.tree, own if days else frame)

    if isinstance(code.tree, ast.Constant) and isinstance(code.tree.value, int | float):
        return np.full(len(frame), float(code.tree.value)), False
    times = with_origin(0)
    if days and not np.allclose(times, with_origin(1024), atol=1e-6):
        raise DataError(
            f"{code.label} is a date, and a survival time is a length of time. Subtract the date from which it runs, "
            "as in Surv(exit - start, event); or for age as the time, Surv(start - birth, exit - birth, event)."
        )
    return times, bool(days)


def _events(code: Code, frame: pd.DataFrame) -> tuple[Array, str]:
    column = code.column(code.tree)
    if column is not None and table.is_text(frame[column]):
        words = frame[column].astype(str).str.strip().str.lower()
        if not words.isin(["0", "1", "2"]).all():
            values, remark = binary_outcome(
                code, frame, also=_WORDS, example=f"Surv(time, {code.text(code.tree)} == {{}})"
            )
            return values, remark
    values = outcome_numbers(code, code.tree, frame)
    if set(values) == {1, 2}:
        return values - 1, f"the event is {code.label} = 2, and 1 is censored"
    if not set(values) <= {0, 1}:
        codes = [float(f"{own:g}") if own % 1 else int(own) for own in np.unique(values)]
        other = ~np.isin(values, (0, 1) if 0 in codes else (1, 2))
        raise DataError(
            f"The event {code.label!r} holds {listing(codes, 6)}, and may hold only 0 and 1, or 1 and 2. See "
            f"{table.rows(frame, other if other.any() else values > 0, column)}. Say which is the event, as in "
            f"Surv(time, {code.text(code.tree)} == {codes[-1]}): any competing event is then taken as censoring."
        )
    return values, f"the event is {code.label}{' = 1' * (column is not None)}"


def _tie_near_times(times: Array) -> Array:
    """Give times that differ by rounding alone, as differences of decimals do, the smallest of their values."""
    distinct, position = np.unique(times, return_inverse=True)
    is_first = np.diff(distinct, prepend=-np.inf) > TIE_TOLERANCE * np.abs(distinct).mean()
    return distinct[is_first][is_first.cumsum() - 1][position].reshape(times.shape)


def refuse_gaps_of_the_censored(formula: Formula, frame: pd.DataFrame) -> None:
    """Refuse empty cells that stand for "no event". Leaving their rows out would keep mostly those who had one."""
    if not (formula.is_survival and since(6)):
        return
    codes = _arguments(formula)
    has_status = frame[codes["event"].columns()].notna().all(axis=1).to_numpy()
    has_time = frame[codes["time"].columns()].notna().all(axis=1).to_numpy()
    if (has_status & has_time).all() or not has_status.any():
        return
    is_event = np.zeros(len(frame), dtype=bool)
    is_event[has_status] = _events(codes["event"], frame.loc[has_status])[0] > 0
    bias = "Leaving those rows out would keep mostly the people who had the event, and bias every hazard ratio."
    if not has_status.all() and is_event[has_status].all():
        raise DataError(
            f"The event {codes['event'].label!r} is empty in {table.rows(frame, ~has_status)}, and every other row has "
            f"the event. {bias} Where there was no event, write that, as 0, with the time of last contact."
        )
    censored = has_status & ~is_event
    counts = [[(rows & ~has_time).sum(), (rows & has_time).sum()] for rows in (censored, is_event)]
    without_time, with_time = counts[0]
    is_selective = without_time > censored.sum() / 4 and stats.fisher_exact(counts, "greater").pvalue < 0.001
    if is_selective or (without_time and not with_time):
        raise DataError(
            f"The time {codes['time'].label!r} is empty for {without_time:,} of the {censored.sum():,} who are "
            f"censored, in {table.rows(frame, censored & ~has_time)}. {bias} Give each of them their time of last "
            "contact, or the end of the study."
        )


def read_follow_up(formula: Formula, frame: pd.DataFrame) -> FollowUp:
    """The columns must exist, and have no gaps."""
    codes = _arguments(formula)
    (time, in_days), (event, remark), name = (
        _times(codes["time"], frame),
        _events(codes["event"], frame),
        codes["time"].label,
    )
    entry = read_entry(formula, frame)
    if since(6):
        entry, time = _tie_near_times(np.array([entry, time]))

    def refuse(wrong: Array, code: Code, cause: str, remedy: str) -> None:
        if wrong.any():
            raise DataError(f"{code.label!r} {cause} in {table.rows(frame, wrong, code.column(code.tree))}. {remedy}")

    remedy = "Correct those rows. Give an event on the first day half a day, and leave out anyone with no follow-up."
    refuse(time <= 0, codes["time"], "is zero or negative", remedy)
    if "entry" in codes:
        refuse(entry < 0, codes["entry"], "is negative", "Measure both times from an origin before every entry.")
        remedy = "The order is Surv(entry, time, event). Correct those rows, or leave out anyone with no follow-up."
        refuse(entry >= time, codes["entry"], f"is not before {name!r}", remedy)
    if not event.any():
        raise DataError(f"There are no events: {remark}, which holds in no row. Check the column and its spelling.")
    return FollowUp(
        entry,
        time,
        event,
        (name, codes["event"].label),
        remark + "; times are in days" * in_days * _is_plain(codes["time"]),
    )


def _is_plain(code: Code) -> bool:
    return not any(isinstance(node, ast.Constant) for node in ast.walk(code.tree))


def read_entry(formula: Formula, frame: pd.DataFrame, otherwise: float = 0.0) -> Array:
    """Return each row's time of entry, or `otherwise` if the table lacks its columns."""
    code = _arguments(formula).get("entry")
    if code is None or not set(code.columns()) <= set(frame.columns):
        return np.full(len(frame), otherwise)
    return _times(code, frame)[0]


def with_strata(formula: Formula, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a column for any strata() of the formula, under that term's name."""
    if not formula.strata:
        return frame
    table.require(frame, formula.strata, "strata()")
    labels: Sequence[pd.Series] = [table.identifiers(frame[name]) for name in formula.strata]
    joined = labels[0].str.cat([own.to_numpy() for own in labels[1:]], sep=", ") if labels[1:] else labels[0]
    joined = joined.mask(frame[list(formula.strata)].isna().any(axis=1).to_numpy())
    for name in (name for name in formula.strata if table.is_text(frame[name])):
        table.refuse_lookalikes(frame, name, pd.Categorical(frame[name].astype(str).where(frame[name].notna())))
    return frame.assign(**{formula.strata_term: pd.Categorical(joined)})
