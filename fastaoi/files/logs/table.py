"""The probes of a table: which column holds their latencies, which their times, and which were lost."""

import re
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import InputError
from fastaoi.files.cells import plain_numbers
from fastaoi.files.logs import clocks, layout, schedule, timing
from fastaoi.files.logs.columns import NO_LATENCY, Column, names_a_latency, says_lost
from fastaoi.files.logs.found import COLUMN_OPTION, Found, leave_out, reading_times
from fastaoi.traces.measured import bad_latency

_NUMBERING = {"seq", "sequence", "seqno", "seqnum", "ping", "pings", "probe", "packet", "nr", "number"}
_STATUS = {"status", "result", "state", "outcome", "error"}
_GOOD = re.compile(
    r"|-|ok|succe\w+|reply|received|delivered|up|alive|true|false|yes|none|no error|2\d\d", re.IGNORECASE
)
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_FLAG_OF_LOSS = dict.fromkeys(("lost", "loss", "timeout", "failed", "dropped"), True) | dict.fromkeys(
    ("success", "ok", "received", "delivered", "reachable", "alive"), False
)
_NAME_ONE = f"Name one with {COLUMN_OPTION} (column= in read_trace)."


class Request(NamedTuple):
    column: str | None
    time_column: str | None
    reads_times: bool
    has_interval: bool


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name may end in its unit, as in "t:s"."""
    title, colon, word = name.strip().rpartition(":")
    unit = clocks.unit_named(word.strip()) if colon else None
    return (title if unit else name).strip().casefold(), unit


def read_table(columns: list[Column], request: Request) -> Found:
    rows = columns[0].rows
    if not rows:
        raise InputError("no latencies were found. Give a list, a table with a header, or the output of ping or fping.")
    named = _named(columns, request.column) if request.column else None
    given = _named(columns, request.time_column) if request.time_column else None
    timers = [column for column in columns if column is not named and (column is given or column.is_clock)]
    pair = timing.pair_among(timers, given)
    chosen = named or _latency_column([column for column in columns if column is not given], bool(pair))
    failed = _failed(columns, chosen)
    if chosen:
        values, lost, unit = chosen.latencies(failed)
        form = f"a table, with latencies in the column {chosen.title!r}" if chosen.title else "a list of latencies"
    else:
        assert pair
        sent, received, unit = timing.of_pair(*pair)
        values = np.where(failed, np.nan, received - sent)
        lost, form = np.isnan(values), f"a table, with latencies from {pair[0].title!r} to {pair[1].title!r}"
    if (bad := np.flatnonzero((values < 0) | np.isinf(values))).size:
        raise InputError(f"row {rows[bad[0]]}: {bad_latency(values[bad[0]], 'write lost')}")
    if _ends_in_its_sum(values):
        leave_out([rows[-1]], "the total of the rows above")
        return read_table(layout.select(columns, np.arange(len(values)) < len(values) - 1), request)

    timers = [column for column in timers if column is not chosen and request.reads_times]
    is_timed = bool(timers) or request.has_interval
    probes = _probes(columns, chosen, values, is_timed)
    probes = _with_empty_cells(probes, np.isnan(values) & ~lost, is_timed)
    latencies = schedule.pick(values, probes)
    loss = 1 - np.count_nonzero(latencies >= 0) / len(probes) if np.isnan(latencies).any() else None
    found = Found(form + (f" ({unit})" if unit else ""), latencies, values[~np.isnan(values)], loss, unit=unit)
    if not timers:
        return found
    with reading_times():
        if pair and not chosen:
            times, origin = schedule.fill(schedule.pick(sent, probes), True), f"the column {pair[0].title!r}"
            clock = pair[0]
        else:
            assert chosen
            clock = timing.with_its_days(given or timing.best_of(timers), columns)
            stamps = timing.stamps_of(clock, chosen.title, unit, values)
            times, origin = timing.sending_times(clock, schedule.pick(stamps, probes), latencies, unit or "ms")
    return found._replace(
        epoch=timing.epoch_of(clock), times=times, origin=origin, name_row=lambda probe: f"row {rows[probes[probe]]}"
    )


def _named(columns: list[Column], name: str) -> Column:
    title, unit = split_unit(name)
    matching = [column for column in columns if column.title.casefold() == title]
    if len(matching) != 1:
        count = "more than one" if matching else "no"
        raise InputError(f"there is {count} column {name!r}. The columns are {_titles(columns)}.")
    matching[0].stated_unit = unit
    return matching[0]


def _titles(columns: list[Column]) -> str:
    return ", ".join(repr(column.title) for column in columns if column.title)[:300] or "unnamed"


def _latency_column(columns: list[Column], has_pair: bool) -> Column | None:
    """The one that is named so; or else none, given a pair of clocks; or else the only one that could hold them."""
    numeric = [column for column in columns if column.holds_numbers]
    named = [column for column in columns if names_a_latency(column.title)]
    if len(numeric) > 1:  # "ping" may count the pings
        named = [column for column in named if not (column.words <= _NUMBERING and column.counts_up)]
    durations = [column for column in numeric if column.holds_durations]
    if has_pair and not named:
        return None
    candidates = [column for column in named if column in numeric] or named or durations or numeric or columns
    if len(candidates) != 1:
        if not any(column.title for column in columns):
            raise InputError("there are several columns and no header. Add a first row of names, such as seq,rtt_ms.")
        raise InputError(f"the latencies could be in any of the columns {_titles(columns)}. {_NAME_ONE}")
    title, is_counter = candidates[0].title, len(columns) > 1 and len(columns[0].rows) > 10 and candidates[0].counts_up
    if NO_LATENCY.search(title) or (is_counter and not (named or durations)):
        raise InputError(f"the column {title!r} is not named like latencies. If it holds them, add {COLUMN_OPTION}.")
    return candidates[0]


def _failed(columns: list[Column], chosen: Column | None) -> Flags:
    """The rows that a column of flags or of statuses marks as lost, whatever latency they give."""
    failed = np.zeros(len(columns[0].rows), bool)
    for column in columns:
        words = column.words - {"is", "packet"}
        flag = _FLAG_OF_LOSS.get(next(iter(words))) if len(words) == 1 else None
        if column is chosen or (flag is None and not words & _STATUS):
            continue
        texts, which = column.distinct
        if flag is not None and all(text.casefold() in (*_FLAGS, "") for text in texts):
            failed |= np.array([_FLAGS.get(text.casefold()) == flag for text in texts], bool)[which]
        elif words & _STATUS:
            failed |= np.array([_is_failure(column, text) for text in texts], bool)[which]
            unclear = [text for text in texts if not (_GOOD.fullmatch(text) or _is_failure(column, text))]
            if unclear and len(texts) > 1:
                progress.caution(
                    f"Rows whose {column.title} is {unclear[-1]!r:.80} count as delivered. If not, write lost."
                )
    return failed


def _is_failure(column: Column, status: str) -> bool:
    negative = ("true",) if "error" in column.words else ("down", "false")
    return status.casefold() in negative or (says_lost(status) and not _GOOD.fullmatch(status))


def _ends_in_its_sum(values: Floats) -> bool:
    return bool((values > 0).sum() > 10 and abs(np.nansum(values[:-1]) - values[-1]) < 1e-4 * values[-1])


def _probes(columns: list[Column], chosen: Column | None, values: Floats, is_timed: bool) -> Ints:
    """The row of each probe. In a log with times, a number that is skipped is a lost probe."""
    every = np.arange(len(values))
    counter = next((c for c in columns if c is not chosen and c.words & _NUMBERING and c.counts_up), None)
    numbers = plain_numbers(counter.texts, None) if counter else None
    if not counter or numbers is None or (np.diff(numbers) == 1).all() or not np.isfinite(numbers).all():
        return every
    runs = list(schedule.runs_of(range(len(values)), numbers.astype(int).tolist(), values.tolist()))
    if skipped := sum(max(run) - min(run) + 1 - len(run) for run in runs):
        fate = "They count as lost probes" if is_timed else "If those probes were lost, give the server a loss"
        progress.caution(f"The column {counter.title!r} skips {skipped:,} numbers. {fate}.")
    if not is_timed:
        return every
    probes = np.array([entry for run in runs for entry in schedule.probes_of(run)])
    leave_out([counter.rows[place] for place in np.setdiff1d(every, probes)], "a second row for one probe")
    return probes


def _with_empty_cells(probes: Ints, is_empty: Flags, is_timed: bool) -> Ints:
    """An empty cell holds a lost probe's place in time. With no times, it could be anything, and is no probe."""
    if is_empty.any():
        fate = "count as lost probes" if is_timed else "are left out"
        progress.caution(f"{is_empty.sum():,} of {len(is_empty):,} latencies are empty, and {fate}.")
    return probes if is_timed else probes[~is_empty]
