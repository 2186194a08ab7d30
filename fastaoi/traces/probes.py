"""The probes of a log, checked and in the order of sending, and their time with the pauses in logging cut out."""

import math
from typing import Any, Self

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats, Ints
from fastaoi.errors import InputError
from fastaoi.model import checks
from fastaoi.traces import measured, stamps

NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "minutes": 60 * 10**9}
_PAUSE = 10
"""In upper quartiles of the interval. Probes at Poisson times leave such a gap once in a million."""


class Probes:
    """What a `Trace` holds. Its arrays are read-only, since its laws are cached."""

    latencies: Floats
    times: Floats | None
    unit: str | None = None
    epoch: float | None = None
    _pauses: Ints
    """The probes after which logging paused."""

    def __init__(self, latencies: Any, times: Any, unit: str | None, epoch: float | None) -> None:
        self.unit = None if unit is None else checks.choice("unit", unit, list(NANOSECONDS))
        self.epoch = None if epoch is None else checks.number("epoch", epoch)
        if self.epoch is not None and not (unit and math.isfinite(self.epoch)):
            raise InputError(
                f"epoch must be a finite Unix time in seconds, and needs a unit, got {epoch!r} and {unit}."
            )
        latencies = _check_latencies(latencies)
        if times is None:
            self._keep(latencies, None)
            return
        latencies, times = stamps.in_order(latencies, stamps.check_times(times, len(latencies)))
        stamps.check_unit(latencies, times)
        self._keep(latencies, times, _find_pauses(latencies, times))
        if pauses := describe_pauses(self):
            progress.caution(f"Logging paused {pauses}. A pause is cut out: it is no outage, and adds no age.")

    def _keep(self, latencies: Floats, times: Floats | None, pauses: Ints | None = None) -> None:
        self.latencies, self.times, self._pauses = latencies, times, np.zeros(0, int) if pauses is None else pauses
        for array in (latencies, times):
            if array is not None:
                array.flags.writeable = False

    def _with(self, latencies: Floats, times: Floats, pauses: Ints | None = None) -> Self:
        """Other probes on the same clock. They are in order, so they need no check."""
        other = type(self).__new__(type(self))
        other.unit, other.epoch = self.unit, self.epoch
        other._keep(latencies, times, pauses)
        return other


def times_of(trace: Probes) -> Floats:
    if trace.times is None:
        raise InputError(
            "the log does not tell when its probes were sent, so it has no age of its own. Give their times, or "
            "their interval with --probe-interval (interval= in read_trace)."
        )
    return trace.times


def loss_of(trace: Probes) -> float:
    return float(np.isnan(trace.latencies).mean())


def interval_of(trace: Probes) -> float:
    """The median time between probes."""
    return float(np.median(np.delete(np.diff(times_of(trace)), trace._pauses)))


def timeline(trace: Probes) -> Floats:
    """The times of sending from 0, with each pause closed up to one median interval."""
    times, pauses = times_of(trace), trace._pauses
    cut = np.zeros(len(times))
    cut[pauses + 1] = times[pauses + 1] - times[pauses] - interval_of(trace)
    return times - times[0] - cut.cumsum()


def stretches(trace: Probes) -> list[tuple[Floats, Floats]]:
    """The latencies and times between one pause and the next."""
    starts = trace._pauses + 1
    return list(zip(np.split(trace.latencies, starts), np.split(times_of(trace), starts), strict=True))


def describe_pauses(trace: Probes) -> str:
    """Such as "once, for 500 after the time 20", or "" if there is none."""
    if not trace._pauses.size:
        return ""
    times = times_of(trace)
    starts, lengths = times[trace._pauses], np.diff(times)[trace._pauses]
    count = "once," if len(starts) == 1 else f"{len(starts):,} times, at most"
    return f"{count} for {lengths.max():.6g} after the time {starts[lengths.argmax()]:.12g}"


def _check_latencies(data: Any) -> Floats:
    latencies = measured.as_floats(data)
    if (bad := np.flatnonzero((latencies < 0) | np.isinf(latencies))).size:
        raise InputError(f"row {bad[0]} (from 0): {measured.bad_latency(latencies[bad[0]], 'write nan')}")
    if not latencies.size:
        raise InputError("there are no latencies. Give one for each probe.")
    if np.isnan(latencies).all():
        raise InputError(f"all {latencies.size:,} probes were lost. Check the link, and measure again.")
    return latencies


def _find_pauses(latencies: Floats, times: Floats) -> Ints:
    """Long gaps in which nothing was awaited. Many probers wait for each reply, or for a timeout, before the next."""
    gaps, lost = np.diff(times), np.isnan(latencies[:-1])
    # A timeout shows as a gap that follows most lost probes. One lost probe proves none.
    timeout = np.quantile(gaps[lost], 0.5, method="lower") if lost.sum() > 1 else 0.0
    awaited = np.maximum.accumulate(times[:-1] + np.where(lost, timeout, latencies[:-1]))
    return np.flatnonzero(times[1:] - awaited > _PAUSE * np.quantile(gaps[gaps > 0], 0.75, method="lower"))
