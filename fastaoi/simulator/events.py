"""The event loop."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.jit import helper, kernel
from fastaoi.model import asking
from fastaoi.model.system import System, fastest_rate, weights_of
from fastaoi.simulator.deciding import Decider, decide, view_of
from fastaoi.simulator.services import Services, draw, has_empty_pool
from fastaoi.simulator.state import (
    ARRIVAL,
    BIRTHS,
    BUSY,
    ELAPSED,
    NONE,
    NOW,
    OFFERED,
    SENDS_AT_ONCE,
    THAW,
    WAITING,
    State,
    copy_packet,
    free,
    is_obsolete,
)
from fastaoi.simulator.supply import Supply

_PAUSED, _MUST_ASK, _MUST_REFILL, _SENDS_FOR_EVER, _IDLE_FOR_GOOD = range(5)
_MOST_SENDS_AT_ONCE = 1_000_000
_WORK_OF_ASKING = 1000  # events that take as long as a call into Python


class _Model(NamedTuple):
    freeze: float
    k: float
    preempt: bool
    buffer: bool
    arrival_rate: float
    """Of all sources together, or 0 at will."""
    shares: Floats
    """Cumulative."""
    loss: Floats


class Simulation:
    """A running system, in units of the fastest server's mean service time."""

    def __init__(self, system: System, supplies: dict[int, Supply], random: np.random.Generator) -> None:
        self.system, self.unit = system, 1 / fastest_rate(system)
        weights, losses = np.array(weights_of(system)), np.array([server.loss for server in system.servers])
        arrival_rate = float(weights.sum() * self.unit) if system.arrivals else 0.0
        shares = np.cumsum(weights / weights.max())
        freeze, k = system.freeze / self.unit, float(system.k)
        self._model = _Model(freeze, k, system.preempt, system.buffer, arrival_rate, shares / shares[-1], losses)
        self._services, self._random = Services.of(system, self.unit, supplies), random
        self._supplies = supplies
        self._decider = Decider.of(system.dispatch, len(system.servers))
        self.state = State.idle(system)
        self.accepted = self.events = 0
        if system.arrivals:
            self.state.times[ARRIVAL] = random.standard_exponential() / arrival_rate
        else:
            self.state.times[THAW] = 0.0

    def run(self, cycles: Floats, owners: Ints, most_work: int) -> int:
        """Fill rows of `cycles` with the age after one accepted update and before the next. Returns how many.

        `owners` gets the source of each, or NONE for a source's first update, which ends no cycle.
        """
        filled = work = 0
        while filled < len(cycles) and work < most_work:
            running = self._model, self._services, self._decider, self.state, self._random
            outcome, more, events = _run(*running, cycles[filled:], owners[filled:], most_work - work)
            filled, work, self.events = filled + more, work + events, self.events + events
            if outcome == _MUST_ASK:
                self._decider.learn(self.system.dispatch, self.state)
                work += _WORK_OF_ASKING
            elif outcome == _MUST_REFILL:
                self._refill()
            elif outcome != _PAUSED:
                refusal = asking.sends_for_ever if outcome == _SENDS_FOR_EVER else asking.idles_for_good
                raise refusal(self.system.dispatch, view_of(self.state))
        self.accepted += filled
        return filled

    def _refill(self) -> None:
        pools, left = self._services.pools, self._services.left
        for server in np.flatnonzero(left == 0).tolist():
            pools[server] = self._supplies[server].draw(pools.shape[1], self._random) / self.unit
            left[server] = pools.shape[1]


def _likely_steps(model: _Model, services: Services, decider: Decider, state: State, *rest: Any) -> float:
    most_work = rest[-1]
    return most_work * (10 + len(state.ends))


@kernel(compiles_in=5, steps=_likely_steps)
def _run(
    model: _Model,
    services: Services,
    decider: Decider,
    state: State,
    random: np.random.Generator,
    cycles: Floats,
    owners: Ints,
    most_work: int,
) -> tuple[int, int, int]:
    times, filled, work = state.times, 0, 0
    while filled < len(cycles) and work < most_work:
        work += 1
        if state.source[OFFERED] != NONE:
            if state.counts[SENDS_AT_ONCE] > _MOST_SENDS_AT_ONCE:
                return _SENDS_FOR_EVER, filled, work
            if has_empty_pool(services):
                return _MUST_REFILL, filled, work
            if not decide(decider, state):
                return _MUST_ASK, filled, work
            steps, sent = _send(model, services, decider, state, random)
            work += steps
            if not sent and not model.arrival_rate and not state.counts[BUSY]:
                return _IDLE_FOR_GOOD, filled, work
            if not sent and model.buffer:
                copy_packet(state, OFFERED, WAITING)
            state.source[OFFERED] = NONE
            if sent and not model.arrival_rate:
                _offer(model, state, random)
            continue

        server = _advance(state)
        if times[NOW] == state.ends[server]:
            if not (model.loss[server] and random.random() < model.loss[server]) and not is_obsolete(state, server):
                _accept(model, state, server, cycles[filled], owners[filled:])
                filled += 1
            else:
                free(state, server)
            _offer(model, state, random)
        elif times[NOW] == times[THAW]:
            times[THAW] = math.inf
            _offer(model, state, random)
        else:
            times[ARRIVAL] += random.standard_exponential() / model.arrival_rate
            if times[THAW] == math.inf or model.buffer:
                _create(model, state, OFFERED if times[THAW] == math.inf else WAITING, random)
    return _PAUSED, filled, work


@helper(inline=True)
def _advance(state: State) -> int:
    """Move to the next event. Returns the server whose service ends first."""
    first, times = 0, state.times
    for server in range(len(state.ends)):
        if state.ends[server] < state.ends[first]:
            first = server
    later = min(state.ends[first], min(times[THAW], times[ARRIVAL]))
    for turn in range(state.counts[BUSY]):
        state.busy_time[state.by_sending[turn]] += later - times[NOW]
    times[NOW], state.counts[SENDS_AT_ONCE] = later, 0
    return first


@helper(inline=True)
def _offer(model: _Model, state: State, random: np.random.Generator) -> None:
    """Unless the source is frozen, offer a fresh packet at will, or else the waiting one."""
    if state.times[THAW] < math.inf:
        return
    if model.arrival_rate:
        copy_packet(state, WAITING, OFFERED)
        state.source[WAITING] = NONE
    else:
        _create(model, state, OFFERED, random)


@helper(inline=True)
def _create(model: _Model, state: State, place: int, random: np.random.Generator) -> None:
    source, chance = 0, random.random() if len(model.shares) > 1 else 0.0
    while model.shares[source] <= chance:
        source += 1
    state.counts[BIRTHS] += 1
    state.source[place], state.born[place], state.number[place] = source, state.times[NOW], state.counts[BIRTHS]


@helper(inline=True)
def _send(
    model: _Model, services: Services, decider: Decider, state: State, random: np.random.Generator
) -> tuple[int, bool]:
    """Copy the offered packet to the chosen servers, and freeze. Returns the work, and whether any was chosen."""
    now, work, sent = state.times[NOW], 0, False
    for server in state.by_speed:
        if decider.chosen[server]:
            if state.source[server] != NONE:
                free(state, server)
            service, steps = draw(services, server, random)
            copy_packet(state, OFFERED, server)
            state.ends[server], state.by_sending[state.counts[BUSY]] = now + service, server
            state.counts[BUSY] += 1
            work, sent = work + steps, True
    if sent:
        state.sent[state.source[OFFERED]] += 1
        state.counts[SENDS_AT_ONCE] += 1
        if model.freeze:
            length = model.freeze * random.standard_gamma(model.k) / model.k if model.k < math.inf else model.freeze
            state.times[THAW] = now + length
    return work, sent


@helper(inline=True)
def _accept(model: _Model, state: State, server: int, cycle: Floats, owner: Ints) -> None:
    """The monitor takes the server's packet. Records the cycle that this ends."""
    source, now = state.source[server], state.times[NOW]
    cycle[0], cycle[1] = state.shown_age[source], now - state.shown_born[source]
    owner[0] = source if state.shown_number[source] else NONE
    state.shown_born[source], state.shown_age[source] = state.born[server], now - state.born[server]
    state.shown_number[source] = state.number[server]
    free(state, server)
    if model.preempt:
        for other in range(len(state.ends)):
            if is_obsolete(state, other):
                free(state, other)
        if is_obsolete(state, WAITING):
            state.source[WAITING] = NONE

    # The clock restarts at each accepted update, so that timestamps keep their precision in a long run.
    state.times[ELAPSED] += now
    for moments in (state.times[:ELAPSED], state.born, state.ends, state.shown_born):
        for place in range(len(moments)):
            moments[place] -= now
