"""What serves the packets: random service times, channels, and the user's own latencies.

Samples are drawn in Python, and handed to the event loop a pool at a time. A timed log is replayed: a packet takes the
fate of the probe that was sent nearest to it, and each log repeats.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import InputError, InputTypeError, LimitError, located
from fastaoi.jit import helper
from fastaoi.model.channel import Channel, moves_of, shares_of_time
from fastaoi.model.service import Erlang, Service
from fastaoi.model.system import System, by_speed
from fastaoi.traces import measured
from fastaoi.traces.probes import loss_of, timeline
from fastaoi.traces.trace import Trace, is_timed, samples_of, without_lost_probes

_MAX_STEPS = 1e7
_STEADY = Channel([[0]])

Sampler = Callable[[int, np.random.Generator], Floats]
Replay = tuple[Floats, Floats, Flags]
"""One log, as the first three fields of `Logs`."""


def stand_ins(system: System, latencies: Any) -> tuple[System, dict[int, Sampler], dict[int, Replay]]:
    """The system less the outages and loss that logs hold, and by server what it draws from or what it replays."""
    cure = "Give a list with a Trace, samples, a scipy.stats distribution, a constant or None for each server."
    if not isinstance(latencies, list | tuple | np.ndarray) or getattr(latencies, "ndim", 1) == 0:
        raise InputTypeError(f"latencies is {latencies!r:.100}. {cure}")
    if len(latencies) != len(system.servers):
        raise InputError(
            f"latencies has {len(latencies):,} entries, but the system has {len(system.servers)} servers. {cure}"
        )
    servers, samplers, logs = list(system.servers), {}, {}
    means = np.array([1 / server.rate for server in servers])
    for place, (server, data) in enumerate(zip(system.servers, latencies, strict=True)):
        with located(f"latencies[{place}]"):
            if is_timed(data):
                # A server that was fitted to the log may state the log's loss. Any other replaces it.
                loss = 0.0 if math.isclose(server.loss, loss_of(data)) else server.loss
                servers[place] = replace(server, loss=loss, channel=None)
                logs[place] = _replayable(without_lost_probes(data) if loss else data)
                means[place] = np.nanmedian(data.latencies)
            elif data is not None:
                means[place], samplers[place] = _mean_and_sampler(samples_of(data, server.loss > 0))
    ranked = means[by_speed(system)]
    if (ranked[:-1] > 1.05 * ranked[1:]).any():
        progress.caution(
            "The dispatch rule ranks servers by the system's rates, and the latencies' means are in another order. To "
            "prefer the faster server, give each the rate 1/mean."
        )
    return replace(system, servers=tuple(servers)), samplers, logs


def _replayable(trace: Trace) -> Replay:
    if len(trace.latencies) < 2 or not np.nanmedian(trace.latencies) > 0:
        raise InputError("a replay needs two probes or more, most with a latency above 0. Measure with a finer clock.")
    if (trace.latencies == 0).any():
        progress.caution(
            "Some latencies are 0, in which no time would pass. Each is replayed as half of the least other."
        )
    least = np.nanmin(trace.latencies, where=trace.latencies > 0, initial=np.inf)
    times, latencies = timeline(trace), np.maximum(trace.latencies, least / 2)
    looped, fates = np.append(times, times[-1] + np.median(np.diff(times))), np.append(latencies, latencies[0])
    until = np.append((looped[1:] + looped[:-1]) / 2, looped[-1])
    return until, np.nan_to_num(fates, nan=np.nanmedian(latencies)), np.isnan(fates)


def _mean_and_sampler(data: Any) -> tuple[float, Sampler]:
    if measured.is_distribution(data):
        return measured.check_distribution(data).mean(), lambda size, random: data.rvs(size=size, random_state=random)
    is_constant = isinstance(data, Real) and not isinstance(data, bool)
    if is_constant and not 0 < data < math.inf:
        raise InputError(f"a constant latency must be finite and > 0, got {data!r}. Use None for the server's service.")
    samples = measured.check_samples([float(data)] if is_constant else data, 1)
    return samples.mean(), lambda size, random: random.choice(samples, size)


class Services(NamedTuple):
    """By server."""

    scale: Floats
    """What a draw of the service's shape is multiplied by."""
    order: Floats
    """The Erlang order, or 0 for a phase-type service."""
    phases: Floats
    """A row of cumulative rates out of each phase, absorption last; and a last row for the start. Padding is first."""
    pools: Floats
    """Times that were drawn ahead from the user's latencies."""
    left: Ints
    """How many of them are left, or -1 for a server that has no pool."""

    @classmethod
    def of(cls, system: System, unit: float, pooled: Collection[int]) -> "Services":
        shapes = [server.service for server in system.servers]
        tables, means = zip(*(_table_and_mean(shape, place) for place, shape in enumerate(shapes)), strict=True)
        return cls(
            scale=1 / (np.array([server.rate for server in system.servers]) * unit * means),
            order=np.array([shape.order if isinstance(shape, Erlang) else 0 for shape in shapes], float),
            phases=_padded(tables, at_start=True).cumsum(axis=2),
            pools=np.zeros((len(shapes), 16384 if pooled else 0)),
            left=np.array([0 if server in pooled else -1 for server in range(len(shapes))]),
        )


def _table_and_mean(shape: Service, server: int) -> tuple[Floats, float]:
    """The rates of `Services.phases`, of which an Erlang needs none, and the mean of a draw."""
    if isinstance(shape, Erlang):
        return np.zeros((1, 1)), float(shape.order)
    generator = np.array(shape.generator)
    times = np.linalg.solve(-generator.T, shape.initial)
    if not 0 < (steps := -times @ generator.diagonal()) < _MAX_STEPS:
        raise LimitError(f"one service on server {server + 1} takes {abs(steps):.2g} steps. Use solve instead.")
    table = np.block([[generator, -generator.sum(axis=1, keepdims=True)], [*shape.initial, 0]])
    return np.maximum(table, 0), times.sum()


@helper(inline=True)
def pick(cumulative: Floats, random: np.random.Generator) -> int:
    """A random place, with chances in proportion to the steps of a cumulative sum."""
    return int(np.searchsorted(cumulative, random.random() * cumulative[-1], "right"))


@helper(inline=True)
def draw(services: Services, server: int, random: np.random.Generator) -> tuple[float, int]:
    """A service time, and the number of phases that it took to find it."""
    if services.left[server] > 0:
        services.left[server] -= 1
        return services.pools[server, services.left[server]], 0
    if services.order[server]:
        return random.standard_gamma(services.order[server]) * services.scale[server], 0
    phases, last = services.phases[server], services.phases.shape[1] - 1
    phase, time, steps = pick(phases[last], random), 0.0, 0
    while phase != last:
        time += random.standard_exponential() / phases[phase, last]
        phase, steps = pick(phases[phase], random), steps + 1
    return time * services.scale[server], steps


class Channels(NamedTuple):
    """By server. One with no channel stays in a condition 0 that changes nothing."""

    moves: Floats
    """By condition, the cumulative rates to each other."""
    speeds: Floats
    losses: Floats
    """By condition. The losses include the server's."""
    condition: Ints
    paused_work: Floats
    """What is left of a service that is paused."""
    returns: Ints
    """How often it has come back to condition 0."""

    @classmethod
    def of(cls, system: System, unit: float) -> "Channels":
        channels = [server.channel or _STEADY for server in system.servers]
        by_server = np.array([[server.loss] for server in system.servers])
        return cls(
            moves=_padded([moves_of(channel) * unit for channel in channels]).cumsum(axis=2),
            speeds=_padded([channel.speeds for channel in channels]),
            losses=by_server + (1 - by_server) * _padded([channel.losses for channel in channels]),
            condition=np.zeros(len(channels), np.int64),
            paused_work=np.zeros(len(channels)),
            returns=np.zeros(len(channels), np.int64),
        )

    def start(self, system: System, changes: Floats, random: np.random.Generator) -> None:
        """Each begins in its stationary distribution, since a slow one would not forget its start in the warm-up."""
        for place, server in enumerate(system.servers):
            if server.channel and self.moves[place].any():
                shares = shares_of_time(server.channel)
                self.condition[place] = random.choice(len(shares), p=shares)
                changes[place] = random.standard_exponential() / self.moves[place, self.condition[place], -1]


def _padded(arrays: Collection[Any], at_start: bool = False) -> Floats:
    """Vectors or square matrices of several sizes as one array, with the smaller ones filled up by zeros."""
    most = max(map(len, arrays))
    return np.array([np.pad(array, (most - len(array), 0) if at_start else (0, most - len(array))) for array in arrays])


class Logs(NamedTuple):
    """The logs of all servers, end to end."""

    until: Floats
    """By probe: the time in its log up to which it is the nearest. The first probe stands again at the end."""
    latencies: Floats
    is_lost: Flags
    first: Ints
    """By server, and then their total: where its probes start. One with no log has none."""
    lengths: Floats
    """By server, with 0 for no log."""
    offsets: Floats
    """By server: the time in its log at which the present part of the run began."""

    @classmethod
    def of(cls, logs: Mapping[int, Replay], servers: int, unit: float) -> "Logs":
        no_log = np.zeros(0), np.zeros(0), np.zeros(0, bool)
        until, latencies, is_lost = zip(*(logs.get(server, no_log) for server in range(servers)), strict=True)
        return cls(
            until=np.concatenate(until) / unit,
            latencies=np.concatenate(latencies) / unit,
            is_lost=np.concatenate(is_lost),
            first=np.cumsum([0, *map(len, until)]),
            lengths=np.array([times.max(initial=0) for times in until]) / unit,
            offsets=np.zeros(servers),
        )


@helper(inline=True)
def nearest_probe(logs: Logs, server: int, elapsed: float) -> int:
    first, time = logs.first[server], np.fmod(logs.offsets[server] + elapsed, logs.lengths[server])
    return first + np.searchsorted(logs.until[first : logs.first[server + 1]], time, "right")
