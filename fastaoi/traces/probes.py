"""The probes of a log, and what they show of the link: its latency, its loss and its outages."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import InputError
from fastaoi.model import checks
from fastaoi.reports import Line, percent
from fastaoi.traces import measured

NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "minutes": 60 * 10**9}
_DEVIATIONS = 8
_PAUSE = 10
"""In upper quartiles of the interval. Probes at Poisson times leave such a gap once in a million."""


class Probes:
    """What a `Trace` holds. Its arrays are read-only, since its distributions are cached."""

    latencies: Floats
    times: Floats | None
    _pauses: Ints
    """The probes after which logging paused."""

    def __init__(
        self,
        latencies: ArrayLike,
        times: ArrayLike | None = None,
        *,
        unit: str | None = None,
        epoch: float | None = None,
    ) -> None:
        self.unit = None if unit is None else checks.choice("unit", unit, list(NANOSECONDS))
        self.epoch = None if epoch is None else checks.number("epoch", epoch)
        if self.epoch is not None and not (unit and math.isfinite(self.epoch)):
            raise InputError(
                f"epoch must be a finite Unix time in seconds, and needs a unit, got {epoch!r} and {unit}."
            )
        latencies = measured.as_latencies(latencies, "write nan")
        if not latencies.size:
            raise InputError("there are no latencies. Give one for each probe.")
        if np.isnan(latencies).all():
            raise InputError(f"all {latencies.size:,} probes were lost. Check the link, and measure again.")
        if times is None:
            self._keep(latencies, None)
        else:
            latencies, times = measured.in_order(latencies, measured.check_times(times, len(latencies)))
            measured.check_unit(latencies, times)
            self._keep(latencies, times, find_pauses(latencies, times))
        if pauses := describe_pauses(self):
            progress.caution(f"Logging paused {pauses}, it is assumed. If that was an outage, give its probes as nan.")

    def _keep(self, latencies: Floats, times: Floats | None, pauses: Ints | None = None) -> None:
        self.latencies, self.times, self._pauses = latencies, times, np.zeros(0, int) if pauses is None else pauses
        for array in [latencies] if times is None else [latencies, times]:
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
            "the log does not tell when its probes were sent, so it shows no age. Give their times, or "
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


def describe_pauses(trace: Probes) -> str:
    """Such as "once, for 500 after the time 20", or "" if there is none."""
    if not trace._pauses.size:
        return ""
    times = times_of(trace)
    starts, lengths = times[trace._pauses], np.diff(times)[trace._pauses]
    count = "once," if len(starts) == 1 else f"{len(starts):,} times, at most"
    return f"{count} for {lengths.max():.6g} after the time {starts[lengths.argmax()]:.12g}"


def find_pauses(latencies: Floats, times: Floats) -> Ints:
    """Long gaps in which nothing was awaited. Many probers wait for each reply, or for a timeout, before the next."""
    gaps, lost = np.diff(times), np.isnan(latencies[:-1])
    # A timeout shows as a gap that follows most lost probes. One lost probe proves none.
    timeout = np.quantile(gaps[lost], 0.5, method="lower") if lost.sum() > 1 else 0.0
    awaited = np.maximum.accumulate(times[:-1] + np.where(lost, timeout, latencies[:-1]))
    return np.flatnonzero(times[1:] - awaited > _PAUSE * np.quantile(gaps[gaps > 0], 0.75, method="lower"))


class Outages(NamedTuple):
    """Spells on the log's `timeline`, in order. No two overlap."""

    starts: Floats
    ends: Floats

    @property
    def lengths(self) -> Floats:
        return self.ends - self.starts


def slow_probes(trace: Probes) -> Flags:
    """Those above the median latency by more than the median, and by more than eight median deviations."""
    median = np.nanmedian(trace.latencies)
    deviation = np.nanmedian(np.abs(trace.latencies - median))
    return trace.latencies > median + max(median, _DEVIATIONS * deviation)


def usual_latencies(trace: Probes) -> Floats:
    """Of the probes that were neither slow nor lost."""
    return trace.latencies[~(slow_probes(trace) | np.isnan(trace.latencies))]


def find_outages(trace: Probes) -> Outages:
    """A slow probe was held from its sending until a median latency before its receipt. Holds that overlap are one."""
    slow = slow_probes(trace)
    held = timeline(trace)[slow]
    return merged(held, held + trace.latencies[slow] - np.nanmedian(trace.latencies))


def merged(starts: Floats, ends: Floats) -> Outages:
    """Spells that touch or overlap become one."""
    order = np.argsort(starts, kind="stable")
    starts, ends = starts[order], np.maximum.accumulate(ends[order])
    is_first = starts > np.append(-np.inf, ends[:-1])
    return Outages(starts[is_first], ends[np.roll(is_first, -1)])


def lost_spells(trace: Probes) -> Outages:
    """The spells in which the nearest probe is a lost one. One of n probes lasts for n intervals."""
    times = timeline(trace)
    edges = np.concatenate(([0], (times[:-1] + times[1:]) / 2, [times[-1] + interval_of(trace) / 2]))
    changes = np.diff(np.isnan(trace.latencies).astype(int), prepend=0, append=0)
    return Outages(edges[changes > 0], edges[changes < 0])


def facts(trace: Probes) -> dict[str, Any]:
    """Its loss and latencies, and with times its outages."""
    delivered = trace.latencies[~np.isnan(trace.latencies)]
    known = {
        "probes": len(trace.latencies),
        "lost": len(trace.latencies) - len(delivered),
        "loss": loss_of(trace),
        "latency_mean": float(delivered.mean()),
        "latency_p50": float(np.median(delivered)),
        "latency_p99": float(np.quantile(delivered, 0.99)),
        "latency_max": float(delivered.max()),
    }
    if trace.times is not None:
        known |= {"interval": interval_of(trace), "duration": float(timeline(trace)[-1]), "pauses": len(trace._pauses)}
        for name, spells in (("outage", find_outages(trace)), ("lost_run", lost_spells(trace))):
            lengths = spells.lengths if spells.starts.size else np.array([math.nan])
            known |= {f"{name}s": len(spells.starts), f"{name}_mean": lengths.mean(), f"{name}_max": lengths.max()}
    return known


def describe(trace: Probes) -> list[Line]:
    known, is_timed = facts(trace), trace.times is not None
    # Each part is a template, with the facts' names.
    pace = "one every {interval:.6g} for {duration:.10g}" if is_timed else "with no times"
    latency = (
        "median {latency_p50:.6g}, mean {latency_mean:.6g}, percentile 99 {latency_p99:.6g}, most {latency_max:.6g}"
    )
    lost = f"{known['lost']:,} ({percent(known['loss'])})"
    spells = ", in runs: {lost_runs:,}, of mean length {lost_run_mean:.6g} and at most {lost_run_max:.6g}"
    outages = "{outages:,}, of mean length {outage_mean:.6g} and at most {outage_max:.6g}"
    lines = {
        "Unit": trace.unit,
        "Probes": "{probes:,}, " + pace,
        "Latency": latency,
        "Lost": "none" if not known["lost"] else lost + spells if is_timed else lost,
        "Outages": (outages if known["outages"] else "none") if is_timed else None,
        "Paused": describe_pauses(trace),
    }
    return [(name, template.format_map(known)) for name, template in lines.items() if template]
