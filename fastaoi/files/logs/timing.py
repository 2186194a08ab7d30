"""The times of a table's probes, in the unit of its latencies."""

from dataclasses import replace

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError
from fastaoi.files.logs import clocks, schedule
from fastaoi.files.logs.columns import RECEIVED, SENT, Column
from fastaoi.files.logs.found import COLUMN_OPTION, TIME_OPTION


def pair_among(timers: list[Column], given: Column | None) -> tuple[Column, Column] | None:
    """The columns of sending and of receipt."""
    received = [column for column in timers if column.words & RECEIVED]
    sent = [given] if given and given not in received else [column for column in timers if column.words & SENT]
    return (sent[0], received[0]) if len(sent) == len(received) == 1 and sent != received else None


def best_of(timers: list[Column]) -> Column:
    def merit(column: Column) -> tuple[bool, ...]:
        has_unit = bool(_unit_of(column))
        return has_unit, bool(column.words & SENT), not column.words & RECEIVED

    return max(timers, key=merit)


def with_its_days(clock: Column, columns: list[Column]) -> Column:
    """Times of day, joined to the dates in another column."""
    from pyarrow import compute

    days = [column for column in columns if column.holds_days and column.words & {"date", "day", "datum"}]
    if len(days) != 1 or not clock.holds_dates or clock.matches(clocks.DAY).any():
        return clock
    dates = compute.replace_substring(days[0].texts, " 00:00:00", "")  # as a workbook's have
    joined = compute.binary_join_element_wise(dates, clock.texts, " ")
    return replace(clock, cells=compute.if_else(compute.equal(clock.texts, ""), "", joined))


def of_pair(sent: Column, received: Column) -> tuple[Floats, Floats, str | None]:
    """Both columns, and their unit. Two that name none share one, which is all that matters."""
    unit = _unit_of(sent)
    if sent.holds_dates:
        both = np.column_stack(
            [sent.cleaned().to_numpy(False), received.cleaned().to_numpy(False)]
        ).ravel()  # row by row, so that midnight shows
        stamps = clocks.parse_dates(both, np.repeat(sent.rows, 2).tolist())[0]
        first, second = stamps[::2], stamps[1::2]
    else:
        first, second = sent.numbers(), received.numbers()
        if (other := _unit_of(received)) != unit:
            if not (other and unit):
                raise _doubt(received if unit else sent)
            second = clocks.convert(second, other, unit)
    _check_filled(sent, first, second)
    start = np.nanmin(first) if sent.holds_dates or sent.epoch_unit else 0.0
    return first - start, second - start, unit


def stamps_of(clock: Column, latency_title: str, unit: str | None, latencies: Floats) -> Floats:
    """Dates and epoch times count from the first."""
    own = _unit_of(clock)
    if not own:
        raise _doubt(clock)
    if not (unit or latency_title):
        raise InputError("there are times, but no header to give the latencies' unit. Add one, such as sent,rtt_ms.")
    if not unit:
        raise InputError(
            f"the column {clock.title!r} gives times, but the unit of the latencies in {latency_title!r} is unknown. "
            f"Name the column as in rtt_ms, or state it, as in {COLUMN_OPTION} {latency_title}:ms (column= in "
            "read_trace)."
        )
    stamps = clocks.parse_dates(clock.cleaned(), clock.rows)[0] if clock.holds_dates else clock.numbers()
    _check_filled(clock, stamps, latencies)
    if clock.holds_dates or clock.epoch_unit:
        stamps = stamps - np.nanmin(stamps)
    return clocks.convert(stamps, own, unit)


def sending_times(clock: Column, stamps: Floats, latencies: Floats, unit: str) -> tuple[Floats, str]:
    """For each probe, and where they come from."""
    origin = f"the column {clock.title!r}"
    is_absolute = clock.holds_dates or clock.epoch_unit
    tick = clocks.convert(schedule.tick_of(clocks.convert(stamps, unit, "ms")), "ms", unit) if is_absolute else 0
    is_receipt = bool(clock.words & RECEIVED)
    if (
        not clock.words & (SENT | RECEIVED)
        and _unevenness(stamps - latencies) < _unevenness(stamps + 0 * latencies) / 2
    ):
        is_receipt = True
        progress.caution(
            f"The times in {clock.title!r} are steadier less each latency, so they are read as those of receipt. If "
            "they mark the sending, name the column sent."
        )
    if is_receipt:
        return schedule.from_receipts(stamps, latencies, tick, True), f"{origin}, less each latency"
    times = schedule.fill(stamps, True)
    steps = np.abs(np.diff(times))
    if steps.all() and np.median(steps) < 3 * tick and np.any(np.isclose(np.abs(steps - np.median(steps)), tick)):
        progress.caution(
            f"The times in {clock.title!r} step by {tick:g}, which is about the probes' interval. If probes left at a "
            "steady pace, rounding adds to the age: give --probe-interval (interval= in read_trace)."
        )
    return times, origin


def epoch_of(clock: Column) -> float | None:
    if clock.holds_dates:
        stamps, midnight = clocks.parse_dates(clock.cleaned(), clock.rows)
        return midnight and midnight + np.nanmin(stamps) / 1000
    return clocks.convert(np.nanmin(clock.numbers()), clock.epoch_unit, "s") if clock.epoch_unit else None


def _unit_of(clock: Column) -> str | None:
    return "ms" if clock.holds_dates else clock.unit or clock.epoch_unit


def _unevenness(times: Floats) -> float:
    """How far the steps between neighbours stray from the usual one. Pauses are left out."""
    steps = np.diff(np.sort(times[~np.isnan(times)]))
    if len(steps) < 10:
        return 0.0
    strays = np.sort(np.abs(steps - np.median(steps)))
    return float(strays[: -max(len(strays) // 1000, 3)].sum())


def _check_filled(clock: Column, stamps: Floats, latencies: Floats) -> None:
    if (bad := np.flatnonzero(np.isnan(stamps) & (~np.isnan(latencies) | np.isnan(stamps).all()))).size:
        raise InputError(
            f"row {clock.rows[bad[0]]}: the column {clock.title!r} has no time. Fill it, or remove the row."
        )


def _doubt(clock: Column) -> InputError:
    return InputError(
        f"the unit of the times in the column {clock.title!r} is unknown. Name the column as in {clock.title}_s, or "
        f"state it (minutes, s, ms, us or ns), as in {TIME_OPTION} {clock.title}:s (time_column= in read_trace)."
    )
