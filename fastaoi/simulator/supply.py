"""Service times from the user's own latencies, drawn in Python and handed to the event loop a pool at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, InputTypeError, located
from fastaoi.model.server import Server
from fastaoi.model.system import System
from fastaoi.simulator.replay import Replayed
from fastaoi.traces import measured
from fastaoi.traces.probes import loss_of, timeline
from fastaoi.traces.trace import Trace, is_timed, samples_of, without_lost_probes


class Supply(NamedTuple):
    mean: float
    draw: Callable[[int, np.random.Generator], Floats]


def supplies_of(system: System, latencies: Sequence[Any] | None) -> tuple[dict[int, Supply], dict[int, Replayed]]:
    """For the servers that do not serve by their own law: what they draw from, or else the log that they replay."""
    if latencies is None:
        return {}, {}
    cure = "Give a list with a Trace, samples, a scipy.stats law, a constant or None for each server."
    if not isinstance(latencies, list | tuple | np.ndarray) or getattr(latencies, "ndim", 1) == 0:
        raise InputTypeError(f"latencies is {latencies!r:.100}. {cure}")
    if len(latencies) != len(system.servers):
        raise InputError(
            f"latencies has {len(latencies):,} entries, but the system has {len(system.servers)} servers. {cure}"
        )
    supplies, logs = {}, {}
    for server, data in enumerate(latencies):
        with located(f"latencies[{server}]"):
            if is_timed(data):
                logs[server] = _log(data, system.servers[server])
            elif data is not None:
                supplies[server] = _supply(samples_of(data, system.servers[server].loss > 0))
    means = {server: float(np.nanmedian(log.latencies)) for server, log in logs.items()}
    _caution_of_ranking(system, means | {server: supply.mean for server, supply in supplies.items()})
    return supplies, logs


def as_replayed(system: System, latencies: Sequence[Any] | None) -> System:
    """The system, less the outages and the loss that timed logs hold themselves."""
    servers = list(system.servers)
    for place, data in enumerate(() if latencies is None else latencies):
        if is_timed(data):
            loss = servers[place].loss if _replaces_loss(servers[place], data) else 0.0
            servers[place] = replace(servers[place], loss=loss, channel=None)
    return replace(system, servers=tuple(servers))


def _replaces_loss(server: Server, trace: Trace) -> bool:
    """A server that was fitted to the log may have the log's own loss."""
    return server.loss > 0 and not math.isclose(server.loss, loss_of(trace))


def _log(trace: Trace, server: Server) -> Replayed:
    trace = without_lost_probes(trace) if _replaces_loss(server, trace) else trace
    if len(trace.latencies) < 2 or not np.nanmedian(trace.latencies) > 0:
        raise InputError("a replay needs two probes or more, most with a latency above 0. Measure with a finer clock.")
    if (trace.latencies == 0).any():
        progress.caution(
            "Some latencies are 0, in which no time would pass. Each is replayed as half of the least other."
        )
    least = np.nanmin(trace.latencies, where=trace.latencies > 0, initial=np.inf)
    return Replayed(timeline(trace), np.maximum(trace.latencies, least / 2))


def _supply(data: Any) -> Supply:
    if measured.is_law(data):
        law = measured.check_law(data)
        return Supply(float(law.mean()), lambda size, random: law.rvs(size=size, random_state=random))
    if isinstance(data, Real) and not isinstance(data, bool):
        constant = float(data)
        if not 0 < constant < math.inf:
            raise InputError(f"a constant latency must be finite and > 0, got {data!r}. Use None for the server's law.")
        return Supply(constant, lambda size, _: np.full(size, constant))
    samples = measured.check_samples(data, 1)
    return Supply(float(samples.mean()), lambda size, random: random.choice(samples, size))


def _caution_of_ranking(system: System, given: dict[int, float]) -> None:
    stated = np.array([1 / server.rate for server in system.servers])
    means = np.array([given.get(place, own) for place, own in enumerate(stated)])
    ranked = means[np.argsort(stated, kind="stable")]
    if (ranked[:-1] > 1.05 * ranked[1:]).any():
        progress.caution(
            "The dispatch rule ranks servers by the system's rates, and the latencies' means are in another order. To "
            "prefer the faster server, give each the rate 1/mean."
        )
