"""Read an outcome such as Surv(time, event), and a formula's strata."""

import ast
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.data import table
from bayesme.data.dates import parse_dates
from bayesme.formula.binary import binary_outcome
from bayesme.formula.parsing import Code, Formula, outcome_numbers

ENTRY = "entry time"
"""The column that a model adds to its table, for its true values to depend on."""
TIE_TOLERANCE = np.finfo(float).eps ** 0.5
"""Times are tied if they differ by less than this share of their mean, as under R's coxph."""
_EVENT_SPELLINGS = (("dead", "died", "death", "deceased", "event", "failed"), ("alive", "censored", "survived"))


@dataclass(frozen=True)
class FollowUp:
    """Each row's time of entry, its time of exit, and whether that was an event (1) or a censoring (0)."""

    entry: Array
    time: Array
    event: Array
    names: tuple[str, str]
    """The names of the time and of the event."""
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
        columns = self.lay_out(self.signed)
        if self.entry.any():
            columns[ENTRY] = self.entry
        return dict(table.like(frame, columns).items())

    def lay_out(self, signed: Array) -> dict[str, Array]:
        """Turn signed times back into a column of times and a column of events."""
        time_name, event_name = self.names
        return {time_name: np.abs(signed), event_name: (signed > 0).astype(float)}


def _arguments(formula: Formula) -> dict[str, Code]:
    """Return the arguments of Surv(), under "time", "event" and, if there is one, "entry"."""
    code = formula.outcomes[0]
    call = code.tree
    assert isinstance(call, ast.Call)
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    nodes = list(call.args)
    for key in ("time", "time2", "event"):
        if key in keywords:
            nodes.append(keywords.pop(key))
    if keywords or len(nodes) not in (2, 3) or len(formula.outcomes) > 1:
        raise ModelError(
            f"Write the outcome as Surv(time, event) or Surv(entry, time, event), not {code.label}. Only right "
            "censoring and delayed entry are supported."
        )
    roles = ["time", "event"] if len(nodes) == 2 else ["entry", "time", "event"]
    return {role: Code(code.text(node)) for role, node in zip(roles, nodes, strict=True)}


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
    elapsed = pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")
    return (elapsed / pd.Timedelta(days=1)).to_numpy(), True


def _times(code: Code, frame: pd.DataFrame) -> tuple[Array, bool]:
    """Return the times that an argument of Surv() gives, and whether they were made from dates or durations."""
    if isinstance(code.tree, ast.Constant) and isinstance(code.tree.value, int | float):
        return np.full(len(frame), float(code.tree.value)), False
    days = {}
    for name in code.columns():
        converted = _days(frame[name])
        if converted is not None:
            days[name] = converted

    def with_origin(origin: float) -> Array:
        shifted = {name: values + origin if is_date else values for name, (values, is_date) in days.items()}
        return outcome_numbers(code, code.tree, frame.assign(**shifted) if days else frame)

    times = with_origin(0)
    # A length of time does not depend on where the calendar starts.
    if days and not np.allclose(times, with_origin(1024), atol=1e-6):
        raise DataError(
            f"{code.label} is a date, and a survival time is a length of time. Subtract the date from which it runs, "
            "as in Surv(exit - start, event); or for age as the time, Surv(start - birth, exit - birth, event)."
        )
    return times, bool(days)


def _events(code: Code, frame: pd.DataFrame) -> tuple[Array, str]:
    """Return one for an event and zero for a censoring, and a remark on how the event was recognised."""
    column = code.column(code.tree)
    if column is not None and table.is_text(frame[column]):
        words = frame[column].astype(str).str.strip().str.lower()
        if not words.isin(["0", "1", "2"]).all():
            example = f"Surv(time, {code.text(code.tree)} == {{}})"
            return binary_outcome(code, frame, also=_EVENT_SPELLINGS, example=example)
    values = outcome_numbers(code, code.tree, frame)
    if set(values) == {1, 2}:
        return values - 1, f"the event is {code.label} = 2, and 1 is censored"
    if not set(values) <= {0, 1}:
        distinct = [float(f"{value:g}") if value % 1 else int(value) for value in np.unique(values)]
        allowed = (0, 1) if 0 in distinct else (1, 2)
        wrong = ~np.isin(values, allowed)
        if not wrong.any():
            wrong = values > 0
        raise DataError(
            f"The event {code.label!r} holds {listing(distinct, 6)}, and may hold only 0 and 1, or 1 and 2. See "
            f"{table.rows(frame, wrong, column)}. Say which is the event, as in "
            f"Surv(time, {code.text(code.tree)} == {distinct[-1]}): any competing event is then taken as censoring."
        )
    if column is None:
        return values, f"the event is {code.label}"
    return values, f"the event is {code.label} = 1"


def _tie_near_times(times: Array) -> Array:
    """Give times that differ by rounding alone, as differences of decimals do, the smallest of their values."""
    distinct, position = np.unique(times, return_inverse=True)
    is_first = np.diff(distinct, prepend=-np.inf) > TIE_TOLERANCE * np.abs(distinct).mean()
    tied = distinct[is_first][is_first.cumsum() - 1]
    return tied[position].reshape(times.shape)


def refuse_gaps_of_the_censored(formula: Formula, frame: pd.DataFrame) -> None:
    """Refuse empty cells that stand for "no event". Leaving their rows out would keep mostly those who had one."""
    if not formula.is_survival:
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


def _check_times(formula: Formula, frame: pd.DataFrame, entry: Array, time: Array) -> None:
    codes = _arguments(formula)

    def refuse(wrong: Array, code: Code, cause: str, remedy: str) -> None:
        if wrong.any():
            raise DataError(f"{code.label!r} {cause} in {table.rows(frame, wrong, code.column(code.tree))}. {remedy}")

    remedy = "Correct those rows. Give an event on the first day half a day, and leave out anyone with no follow-up."
    refuse(time <= 0, codes["time"], "is zero or negative", remedy)
    if "entry" in codes:
        refuse(entry < 0, codes["entry"], "is negative", "Measure both times from an origin before every entry.")
        remedy = "The order is Surv(entry, time, event). Correct those rows, or leave out anyone with no follow-up."
        refuse(entry >= time, codes["entry"], f"is not before {codes['time'].label!r}", remedy)


def read_follow_up(formula: Formula, frame: pd.DataFrame) -> FollowUp:
    """Read and check the outcome Surv(), whose columns must exist and have no gaps."""
    codes = _arguments(formula)
    time, in_days = _times(codes["time"], frame)
    event, remark = _events(codes["event"], frame)
    entry = read_entry(formula, frame)
    _check_times(formula, frame, entry, time)
    if not event.any():
        raise DataError(f"There are no events: {remark}, which holds in no row. Check the column and its spelling.")
    # A constant, as in (exit - start) / 365.25, may have changed the unit.
    if in_days and not _has_constant(codes["time"]):
        remark += "; times are in days"
    return FollowUp(entry, time, event, (codes["time"].label, codes["event"].label), remark)


def tie_near_times(formula: Formula, frame: pd.DataFrame, follow_up: FollowUp) -> FollowUp:
    """Return the follow-up with times that differ by rounding alone made equal, having checked that some is left."""
    entry, time = _tie_near_times(np.array([follow_up.entry, follow_up.time]))
    _check_times(formula, frame, entry, time)
    return replace(follow_up, entry=entry, time=time)


def _has_constant(code: Code) -> bool:
    return any(isinstance(node, ast.Constant) for node in ast.walk(code.tree))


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
    labels, *further_labels = [table.identifiers(frame[name]) for name in formula.strata]
    if further_labels:
        labels = labels.str.cat([column.to_numpy() for column in further_labels], sep=", ")
    has_gap = frame[list(formula.strata)].isna().any(axis=1).to_numpy()
    for name in formula.strata:
        column = frame[name]
        if table.is_text(column):
            table.refuse_lookalikes(frame, name, pd.Categorical(column.astype(str).where(column.notna())))
    return frame.assign(**{formula.strata_term: pd.Categorical(labels.mask(has_gap))})
