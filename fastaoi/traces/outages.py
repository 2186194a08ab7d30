"""When a link held its probes back, and when it lost them. Times are on the log's `timeline`."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.traces.probes import Probes, interval_of, timeline

_DEVIATIONS = 8


class Outages(NamedTuple):
    """Spells in the order of time. No two overlap."""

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
    released = np.maximum.accumulate(held + trace.latencies[slow] - np.nanmedian(trace.latencies))
    is_first = held > np.append(-np.inf, released[:-1])
    return Outages(held[is_first], released[np.roll(is_first, -1)])


def lost_runs(trace: Probes) -> Outages:
    """The spells in which the nearest probe is a lost one. A run of n lasts for n intervals."""
    times = timeline(trace)
    edges = np.concatenate(([0], (times[:-1] + times[1:]) / 2, [times[-1] + interval_of(trace) / 2]))
    changes = np.diff(np.isnan(trace.latencies).astype(int), prepend=0, append=0)
    return Outages(edges[changes > 0], edges[changes < 0])
