"""The event loop.

Of events at one instant, ends of service come first, the newest packet's before the others, and then the end of a
freeze. Each event is followed at once by its offers.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.jit import helper, kernel
from fastaoi.model import asking
from fastaoi.model.dispatch import View
from fastaoi.model.system import System, fastest_rate, weights_of
from fastaoi.simulator import links
from fastaoi.simulator.deciding import Decider, decide, view_of
from fastaoi.simulator.links import Channels, Logs, Services
from fastaoi.simulator.state import (
    ARRIVAL,
    BIRTHS,
    BUSY,
    COPIES,
    ELAPSED,
    NONE,
    NOW,
    OFFERED,
    PACKETS,
    SENDS_AT_ONCE,
    THAW,
    TICKS,
    TURN,
    WAITING,
    LiveState,
    copy_packet,
    free,
    is_obsolete,
)

_PAUSED, _MUST_ASK, _MUST_REFILL, _SENDS_FOR_EVER, _IDLE_FOR_GOOD = range(5)
_END_OF_SERVICE, _END_OF_FREEZE, _ARRIVAL, _CHANGE = range(4)
_MOST_SENDS_AT_ONCE = 1_000_000
_TIE = 1e-12
_VIEWS_CHECKED = 100
_WORK_OF_ASKING = 1000  # events that take as long as a call into Python


class _Model(NamedTuple):
    freeze: float
    k: float
    preempt: bool
    buffer: bool
    periodic: bool
    arrival_rate: float
    """Of all sources together, or 0 at will."""
    shares: Floats
    """Cumulative."""
    schedule: Ints
    tie: float
    """Events that lie closer than this share of the time on the clock count as being at one instant."""
    services: Services
    channels: Channels
    logs: Logs


class Simulation:
    """A running system, in units of the fastest server's mean service time."""

    def __init__(self, system: System, latencies: Sequence[Any] | None, random: np.random.Generator) -> None:
        system, self.samplers, logs = (system, {}, {}) if latencies is None else links.stand_ins(system, latencies)
        self.system, self.unit, self._random = system, 1 / fastest_rate(system), random
        self.channels, self.logs = Channels.of(system, self.unit), Logs.of(logs, len(system.servers), self.unit)
        weights = np.array(weights_of(system))
        shares = np.cumsum(weights / weights.max())
        self._model = _Model(
            freeze=system.freeze / self.unit,
            k=float(system.k),
            preempt=system.preempt,
            buffer=system.buffer,
            periodic=system.periodic,
            arrival_rate=float(weights.sum() * self.unit) if system.arrivals else 0.0,
            shares=shares / shares[-1],
            schedule=np.array(system.schedule or (), np.int64),
            tie=_TIE if self.samplers or logs else 0.0,  # only given latencies can tie
            services=Services.of(system, self.unit, self.samplers),
            channels=self.channels,
            logs=self.logs,
        )
        self._decider = Decider.of(system.dispatch, len(system.servers))
        self._first_views: list[View] = []
        self.accepted = self.events = 0
        self.restart()

    def restart(self) -> None:
        """Begin with idle servers, and each log at a random place."""
        self.state, random = LiveState.idle(self.system), self._random
        if self.system.arrivals:
            self.state.times[ARRIVAL] = random.standard_exponential() / self._model.arrival_rate
        else:
            self.state.times[THAW] = 0.0
        self.channels.start(self.system, self.state, random)
        if self.logs.until.size:
            self.logs.offsets[:] = random.uniform(0, self.logs.lengths())

    def advance(self, cycles: Floats, sources: Ints, most_work: int, until: float) -> int:
        """Fill rows of `cycles` with the age after one accepted update and before the next. Returns how many.

        `sources` gets the source of each, or NONE for a source's first update, which ends no cycle. The
        first update by which the time `until` has elapsed is the last.
        """
        filled = work = 0
        while filled < len(cycles) and work < most_work and self.state.times[ELAPSED] < until:
            running = self._model, self._decider, self.state, self._random
            outcome, more, events = _event_loop(*running, cycles[filled:], sources[filled:], until, most_work - work)
            filled, work, self.events = filled + more, work + events, self.events + events
            if outcome == _MUST_ASK:
                self._ask_rule()
                work += _WORK_OF_ASKING
            elif outcome == _MUST_REFILL:
                self._refill()
            elif outcome != _PAUSED:
                refusal = asking.sends_for_ever if outcome == _SENDS_FOR_EVER else asking.idles_for_good
                raise refusal(self.system.dispatch, view_of(self.state))
        self.accepted += filled
        return filled

    def check_rule(self) -> None:
        """A rule is asked once for each view, so one that is seldom random would pass for another rule."""
        if callable(self.system.dispatch):
            asking.check_not_random(self.system.dispatch, self._first_views)

    def _ask_rule(self) -> None:
        view = view_of(self.state)
        self._decider.answers.add(asking.ask(self.system.dispatch, view))
        if len(self._first_views) < _VIEWS_CHECKED:
            self._first_views.append(view)

    def _refill(self) -> None:
        pools, left = self._model.services.pools, self._model.services.left
        for server in np.flatnonzero(left == 0).tolist():
            pools[server] = self.samplers[server](pools.shape[1], self._random) / self.unit
            left[server] = pools.shape[1]


def _likely_steps(model: _Model, decider: Decider, state: LiveState, *rest: Any) -> float:
    most_work = rest[-1]
    return most_work * (10 + len(state.ends))


@kernel(compiles_in=6, steps=_likely_steps)
def _event_loop(
    model: _Model,
    decider: Decider,
    state: LiveState,
    random: np.random.Generator,
    cycles: Floats,
    sources: Ints,
    until: float,
    most_work: int,
) -> tuple[int, int, int]:
    times, filled, work = state.times, 0, 0
    while filled < len(cycles) and work < most_work and times[ELAPSED] < until:
        work += 1
        if state.source[OFFERED] != NONE:
            if state.counts[SENDS_AT_ONCE] > _MOST_SENDS_AT_ONCE:
                return _SENDS_FOR_EVER, filled, work
            if links.has_empty_pool(model.services):
                return _MUST_REFILL, filled, work
            if not decide(decider, state, random):
                return _MUST_ASK, filled, work
            steps, sent = _send(model, decider, state, random)
            work += steps
            is_at_will = not (model.arrival_rate or model.periodic)
            if not sent and is_at_will and not state.counts[BUSY]:
                return _IDLE_FOR_GOOD, filled, work
            if not sent and model.buffer:
                copy_packet(state, OFFERED, WAITING)
            state.source[OFFERED] = NONE
            if sent and is_at_will:
                state.counts[TURN] += 1
                _offer(model, state, random)
            continue

        event, server = _next_event(model, state)
        if event == _END_OF_SERVICE:
            if _is_delivered(model.channels, state, server, random) and not is_obsolete(state, server):
                _accept(model, state, server, cycles[filled], sources[filled:])
                _restart_clock(model.logs, state)
                filled += 1
            else:
                free(state, server)
            _offer(model, state, random)
        elif event == _END_OF_FREEZE and model.periodic:
            _freeze(model, state, random)
            _create(model, state, OFFERED, random)
            state.counts[TURN] += 1
            state.sent[state.source[OFFERED], TICKS] += 1
        elif event == _END_OF_FREEZE:
            times[THAW] = math.inf
            _offer(model, state, random)
        elif event == _CHANGE:
            links.change_condition(model.channels, state, server, random)
        else:
            times[ARRIVAL] += random.standard_exponential() / model.arrival_rate
            if times[THAW] == math.inf or model.buffer:
                _create(model, state, OFFERED if times[THAW] == math.inf else WAITING, random)
    return _PAUSED, filled, work


@helper(inline=True)
def _next_event(model: _Model, state: LiveState) -> tuple[int, int]:
    """Move to the next event. Returns its kind and its server."""
    ending, changing, times = 0, 0, state.times
    for server in range(len(state.ends)):
        ending = server if state.ends[server] < state.ends[ending] else ending
        changing = server if state.changes[server] < state.changes[changing] else changing
    later = min(min(state.ends[ending], state.changes[changing]), min(times[THAW], times[ARRIVAL]))
    # Rounding must not decide between events at one instant, or the result would depend on the unit of time.
    instant = later + model.tie * (later + 1)
    event = _END_OF_FREEZE if times[THAW] <= instant else _ARRIVAL if times[ARRIVAL] <= instant else _CHANGE
    if state.ends[ending] <= instant:
        event = _END_OF_SERVICE
        for server in range(len(state.ends) if model.tie else 0):
            is_newer = (state.number[server], -server) > (state.number[ending], -ending)
            ending = server if state.ends[server] <= instant and is_newer else ending
    for turn in range(state.counts[BUSY]):
        state.busy_time[state.by_sending[turn]] += later - times[NOW]
    if later > times[NOW]:
        times[NOW], state.counts[SENDS_AT_ONCE] = later, 0
    return event, ending if event == _END_OF_SERVICE else changing


@helper(inline=True)
def _is_delivered(running: Channels, state: LiveState, server: int, random: np.random.Generator) -> bool:
    loss = running.losses[server, running.condition[server]]
    return not (state.is_doomed[server] or (loss > 0 and random.random() < loss))


@helper(inline=True)
def _offer(model: _Model, state: LiveState, random: np.random.Generator) -> None:
    """Offer the waiting packet, or else a fresh one at will, unless a freeze holds them back."""
    if state.times[THAW] < math.inf and not model.periodic:
        return
    if model.arrival_rate or model.periodic:
        copy_packet(state, WAITING, OFFERED)
        state.source[WAITING] = NONE
    else:
        _create(model, state, OFFERED, random)


@helper(inline=True)
def _create(model: _Model, state: LiveState, place: int, random: np.random.Generator) -> None:
    source = 0
    if len(model.schedule):
        source = model.schedule[state.counts[TURN] % len(model.schedule)]
    elif len(model.shares) > 1:
        chance = random.random()
        while model.shares[source] <= chance:
            source += 1
    state.counts[BIRTHS] += 1
    state.source[place], state.born[place], state.number[place] = source, state.times[NOW], state.counts[BIRTHS]


@helper(inline=True)
def _send(model: _Model, decider: Decider, state: LiveState, random: np.random.Generator) -> tuple[int, bool]:
    """Copy the offered packet to the chosen servers, and freeze. Returns the work, and whether any was chosen."""
    work, sent = 0, False
    for server in state.by_speed:
        if decider.chosen[server]:
            if state.source[server] != NONE:
                free(state, server)
            if links.has_log(model.logs, server):
                probe = links.nearest_probe(model.logs, server, state.times[NOW])
                service, steps, state.is_doomed[server] = model.logs.latencies[probe], 0, model.logs.is_lost[probe]
            else:
                service, steps = links.draw(model.services, server, random)
            copy_packet(state, OFFERED, server)
            links.serve(model.channels, state, server, service)
            state.by_sending[state.counts[BUSY]] = server
            state.counts[BUSY] += 1
            state.sent[state.source[OFFERED], COPIES] += 1
            work, sent = work + steps, True
    if sent:
        state.sent[state.source[OFFERED], PACKETS] += 1
        state.counts[SENDS_AT_ONCE] += 1
        if model.freeze and not model.periodic:
            _freeze(model, state, random)
    return work, sent


@helper(inline=True)
def _freeze(model: _Model, state: LiveState, random: np.random.Generator) -> None:
    length = model.freeze * random.standard_gamma(model.k) / model.k if model.k < math.inf else model.freeze
    state.times[THAW] = state.times[NOW] + length


@helper(inline=True)
def _accept(model: _Model, state: LiveState, server: int, cycle: Floats, source_of_cycle: Ints) -> None:
    """The monitor takes the server's packet. Records the cycle that this ends."""
    source, now = state.source[server], state.times[NOW]
    cycle[0], cycle[1] = state.shown_age[source], now - state.shown_born[source]
    source_of_cycle[0] = source if state.shown_number[source] else NONE
    state.shown_born[source], state.shown_age[source] = state.born[server], now - state.born[server]
    state.shown_number[source] = state.number[server]
    free(state, server)
    if model.preempt:
        for other in range(len(state.ends)):
            if is_obsolete(state, other):
                free(state, other)
        if is_obsolete(state, WAITING):
            state.source[WAITING] = NONE


@helper(inline=True)
def _restart_clock(logs: Logs, state: LiveState) -> None:
    """At each accepted update, so that timestamps keep their precision in a long run."""
    now = state.times[NOW]
    state.times[ELAPSED] += now
    links.shift_logs(logs, now)
    for moments in (state.times[:ELAPSED], state.born, state.ends, state.changes, state.shown_born):
        for place in range(len(moments)):
            moments[place] -= now
