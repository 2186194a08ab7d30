"""Times of sending as logs give them: out of order, from a coarse clock, or in a doubtful unit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, InputTypeError, located
from fastaoi.traces import measured

_MANY_TIES = 0.02  # of the probes. Fewer are probes that did leave together
_MANY_IN_FLIGHT, _TOO_MANY_IN_FLIGHT = 10, 100
_SPARSE = 1e5  # latencies in an interval


def check_times(data: Any, count: int) -> Floats:
    given = np.asarray(data)
    if given.dtype.kind in "mM" or (given.size and hasattr(given.flat[0], "resolution")):
        raise InputTypeError(
            f"the times are dates or durations, such as {given.flat[0]}, but the latencies' unit is unknown. Give "
            "numbers in that unit, as in (times - times[0]) / numpy.timedelta64(1, 'ms')."
        )
    if given.size != count or count not in given.shape:
        raise InputError(f"there are {count:,} latencies, but times has the shape {given.shape}. Give one for each.")
    if given.dtype.kind == "b":
        raise InputTypeError("times must be numbers, got bool. Give the time at which each probe was sent.")
    with located("times"):
        times = measured.as_floats(data)
    if (bad := np.flatnonzero(~np.isfinite(times))).size:
        raise InputError(f"row {bad[0]} (from 0): the time is {times[bad[0]]}. Give each probe's, even if it was lost.")
    return times


def in_order(
    latencies: Floats, times: Floats, name_row: Callable[[int], str] = "row {} (from 0)".format
) -> tuple[Floats, Floats]:
    """The probes in the order of sending, with those that share a stamp spread out."""
    if times.min() == times.max():
        raise InputError(f"every probe has the time {times[0]:.15g}. Give finer times, or measure for longer.")
    if (np.diff(times) <= 0).all():  # the newest is first
        latencies, times = latencies[::-1], times[::-1]
    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order])
    tick = steps[steps > 0].min() if (steps == 0).mean() > _MANY_TIES else 0.0
    # A row is written no sooner than its reply came, or its probe was given up. By then those above it had been sent.
    latest = np.maximum.accumulate(times)
    if (early := np.flatnonzero(times + latencies + tick < latest)).size:
        row = early[0]
        raise InputError(
            f"{name_row(row)}: the time steps back by {latest[row] - times[row]:.6g}, which its latency of "
            f"{latencies[row]:.6g} does not explain. If the clock was set back or logs were joined, split the log "
            "there. If the rows are only shuffled, sort them by time."
        )
    return latencies[order], _spread(times[order], tick) if tick else times[order]


def _spread(times: Floats, tick: float) -> Floats:
    """Probes that share a stamp fill its tick evenly. Where logging starts or stops, they keep the usual pace."""
    stamps, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    is_break = np.diff(stamps) > 1.5 * tick
    starts, stops = np.append(True, is_break), np.append(is_break, True)
    whole = counts[~starts & ~stops]
    usual = np.median(whole) if whole.size else counts.max()
    slots = np.where(starts | stops, np.maximum(counts, usual), counts)
    unused = np.where(starts & ~stops, slots - counts, 0)
    slot = np.arange(len(times)) + np.repeat(unused - firsts, counts)
    progress.caution(
        f"The stamps are coarser than the probes, so probes that share one are spread over its step of {tick:.6g}."
    )
    # Each stands in the middle of its slot, and the first of a usual tick stays on its stamp.
    return np.sort(times + tick * ((slot + 0.5) / np.repeat(slots, counts) - 0.5 / usual))


def check_unit(latencies: Floats, times: Floats) -> None:
    """Times in seconds beside latencies in milliseconds look like very many probes in flight at once."""
    delivered, interval = latencies[~np.isnan(latencies)], np.median(np.diff(times))
    latency = np.median(delivered)
    doubt = f"latency is {latency:.6g}, and the median interval {interval:.6g}"
    if latency > _TOO_MANY_IN_FLIGHT * interval:
        # Probes that really are so dense keep their order, and last for longer than one of them takes.
        jitter = np.median(np.abs(np.diff(delivered))) if len(delivered) > 1 else 0
        if jitter > 2 * interval or latency > times[-1] - times[0]:
            raise InputError(f"the median {doubt}, so their units seem to differ. Give both in one unit.")
    if latency > _MANY_IN_FLIGHT * interval or 0 < _SPARSE * latency < interval:
        progress.caution(f"The median {doubt}. Check that they share a unit.")
