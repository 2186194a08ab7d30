"""Timed logs as servers. A packet takes the fate of the probe that was sent nearest to it, and each log repeats.

A replay can fall into a cycle, so a run is made of many passes, each of which starts every log at a random place.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.jit import helper


class Replayed(NamedTuple):
    times: Floats
    """Of sending, from 0."""
    latencies: Floats
    """nan for a lost probe."""


class Logs(NamedTuple):
    """The logs of all servers, end to end."""

    until: Floats
    """By probe: the time in its log up to which it is the nearest. The first probe stands again at the end."""
    latencies: Floats
    is_lost: Flags
    first: Ints
    """By server, and then their total: where its probes start. One with no log has none."""
    offsets: Floats
    """By server: the time in its log when the simulator's clock is 0."""

    @classmethod
    def of(cls, logs: Mapping[int, Replayed], servers: int, unit: float) -> "Logs":
        until, latencies, lost, counts = [np.zeros(0)], [np.zeros(0)], [np.zeros(0, bool)], np.zeros(servers, np.int64)
        for server, (times, own) in sorted(logs.items()):
            looped, own = np.append(times, times[-1] + np.median(np.diff(times))), np.append(own, own[0])
            until.append(np.append((looped[1:] + looped[:-1]) / 2, looped[-1]))
            latencies.append(np.where(np.isnan(own), np.nanmedian(own[:-1]), own))
            lost.append(np.isnan(own))
            counts[server] = len(own)
        return cls(
            np.concatenate(until) / unit,
            np.concatenate(latencies) / unit,
            np.concatenate(lost),
            np.append(0, counts.cumsum()),
            np.zeros(servers),
        )

    def lengths(self) -> Floats:
        """By server, with 0 for no log."""
        return np.where(np.diff(self.first) > 0, np.append(0, self.until)[self.first[1:]], 0)


@helper(inline=True)
def has_log(logs: Logs, server: int) -> bool:
    return logs.first[server] < logs.first[server + 1]


@helper(inline=True)
def nearest_probe(logs: Logs, server: int, now: float) -> int:
    low, high = logs.first[server], logs.first[server + 1] - 1
    time = np.fmod(logs.offsets[server] + now, logs.until[high])
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if logs.until[middle] <= time else (low, middle)
    return low


@helper(inline=True)
def shift(logs: Logs, time: float) -> None:
    """Follow the simulator's clock, which is put back by so much."""
    for server in range(len(logs.offsets) if len(logs.until) else 0):
        if has_log(logs, server):
            logs.offsets[server] = np.fmod(logs.offsets[server] + time, logs.until[logs.first[server + 1] - 1])
