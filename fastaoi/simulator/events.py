"""The event loop, on real timestamps. Servers are numbered as the user listed them.

Of events at one instant, ends of service come first, the newest packet's before the others, and then the end of a
freeze. Each event is followed at once by its offers.
"""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.jit import helper, kernel
from fastaoi.model import asking
from fastaoi.model.dispatch import View
from fastaoi.model.system import System, by_speed, weights_of
from fastaoi.simulator import links
from fastaoi.simulator.answers import UNKNOWN, Answers, look_up
from fastaoi.simulator.links import Channels, Logs, Services

NONE = -1
"""The source of a place that holds no packet."""
OFFERED, WAITING = -2, -1
"""Indices, from the end, of the two places for packets that follow those of the servers."""
NOW, THAW, ARRIVAL, ELAPSED = range(4)
BIRTHS, BUSY, SENDS_AT_ONCE, TURN = range(4)
PACKETS, COPIES, TICKS = range(3)
PAUSED, MUST_ASK, MUST_REFILL, SENDS_FOR_EVER, IDLE_FOR_GOOD = range(5)
_END_OF_SERVICE, _END_OF_FREEZE, _ARRIVAL, _CHANGE = range(4)
_READS_BUSY, _READS_OBSOLETE, _READS_SOURCES, _READS_SOURCE = map(
    asking.FIELDS.index, ("busy", "obsolete", "sources", "source")
)
RULES = ("fastest_idle", "replicate", "replace_oldest", "replace_own")
"""Those that the loop follows by itself. On dozens of servers few views repeat, so asking would go at Python's pace."""
_FASTEST_IDLE, _REPLICATE, _REPLACE_OLDEST, _REPLACE_OWN, ASKED = range(5)
_MOST_SENDS_AT_ONCE = 1_000_000


class LiveState(NamedTuple):
    times: Floats
    """NOW, the next THAW and the next ARRIVAL (inf for none), and the time that ELAPSED before the clock restarted."""
    counts: Ints
    """The BIRTHS so far, the servers that are BUSY, the SENDS_AT_ONCE since time last moved, and the next TURN."""
    source: Ints
    born: Floats
    number: Ints
    """These three describe the packet in each place. A later birth has a higher number."""
    ends: Floats
    """When each server's service ends, or inf."""
    is_doomed: Flags
    """Whether its log says that its packet will be lost."""
    changes: Floats
    """When its channel next changes, or inf."""
    by_speed: Ints
    by_sending: Ints
    """The busy servers come first, in the order of sending."""
    shown_born: Floats
    shown_number: Ints
    shown_age: Floats
    """These three describe the monitor's packet of each source, and its age when it was accepted."""
    sent: Floats
    """By source, the PACKETS and the COPIES that were sent, and the TICKS of a timer."""
    busy_time: Floats

    @classmethod
    def idle(cls, system: System) -> "LiveState":
        servers, sources = len(system.servers), len(weights_of(system))
        return cls(
            times=np.array([0, math.inf, math.inf, 0]),
            counts=np.zeros(4, np.int64),
            source=np.full(servers + 2, NONE),
            born=np.zeros(servers + 2),
            number=np.zeros(servers + 2, np.int64),
            ends=np.full(servers, math.inf),
            is_doomed=np.zeros(servers, bool),
            changes=np.full(servers, math.inf),
            by_speed=np.array(by_speed(system)),
            by_sending=np.zeros(servers, np.int64),
            shown_born=np.zeros(sources),
            shown_number=np.zeros(sources, np.int64),
            shown_age=np.zeros(sources),
            sent=np.zeros((sources, 3)),
            busy_time=np.zeros(servers),
        )


class Setup(NamedTuple):
    """A system as the loop reads it, in units of the fastest server's mean service time."""

    freeze: float
    k: float
    preempt: bool
    buffer: bool
    periodic: bool
    rule: int
    """Its place in RULES, or ASKED."""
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


@kernel
def event_loop(
    model: Setup,
    answers: Answers,
    state: LiveState,
    random: np.random.Generator,
    cycles: Floats,
    sources: Ints,
    until: float,
    most_work: int,
) -> tuple[int, int, int]:
    """Fill rows of `cycles` with the age after one accepted update and before the next.

    `sources` gets the source of each, or NONE for a source's first update, which ends no cycle. The first update by
    which the time `until` has elapsed is the last. Returns why it stopped, the rows that it filled, and its work.
    """
    times, filled, work = state.times, 0, 0
    while filled < len(cycles) and work < most_work and times[ELAPSED] < until:
        work += 1
        if state.source[OFFERED] != NONE:
            if state.counts[SENDS_AT_ONCE] > _MOST_SENDS_AT_ONCE:
                return SENDS_FOR_EVER, filled, work
            if model.services.pools.size and not model.services.left.all():
                return MUST_REFILL, filled, work
            choice = _decide(model, answers, state, random)
            if choice == UNKNOWN:
                return MUST_ASK, filled, work
            steps, sent = _send(model, answers.chosen[choice], state, random)
            work += steps
            is_at_will = not (model.arrival_rate or model.periodic)
            if not sent and is_at_will and not state.counts[BUSY]:
                return IDLE_FOR_GOOD, filled, work
            if not sent and model.buffer:
                _copy_packet(state, OFFERED, WAITING)
            state.source[OFFERED] = NONE
            if sent and is_at_will:
                state.counts[TURN] += 1
                _offer(model, state, random)
            continue

        event, server = _next_event(model, state)
        if event == _END_OF_SERVICE:
            if _is_delivered(model.channels, state, server, random) and not _is_obsolete(state, server):
                _accept(model, state, server, cycles[filled], sources[filled:])
                _restart_clock(state)
                filled += 1
            else:
                _free(state, server)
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
            _change_condition(model.channels, state, server, random)
        else:
            times[ARRIVAL] += random.standard_exponential() / model.arrival_rate
            if times[THAW] == math.inf or model.buffer:
                _create(model, state, OFFERED if times[THAW] == math.inf else WAITING, random)
    return PAUSED, filled, work


@helper(inline=True)
def _next_event(model: Setup, state: LiveState) -> tuple[int, int]:
    """Move to the next event. Returns its kind and its server."""
    ending, changing, times = int(state.ends.argmin()), int(state.changes.argmin()), state.times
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
def _offer(model: Setup, state: LiveState, random: np.random.Generator) -> None:
    """Offer the waiting packet, or else a fresh one at will, unless a freeze holds them back."""
    if state.times[THAW] < math.inf and not model.periodic:
        return
    if model.arrival_rate or model.periodic:
        _copy_packet(state, WAITING, OFFERED)
        state.source[WAITING] = NONE
    else:
        _create(model, state, OFFERED, random)


@helper(inline=True)
def _create(model: Setup, state: LiveState, place: int, random: np.random.Generator) -> None:
    if len(model.schedule):
        source = model.schedule[state.counts[TURN] % len(model.schedule)]
    else:
        source = links.pick(model.shares, random) if len(model.shares) > 1 else 0
    state.counts[BIRTHS] += 1
    state.source[place], state.born[place], state.number[place] = source, state.times[NOW], state.counts[BIRTHS]


@helper(inline=True)
def _decide(model: Setup, answers: Answers, state: LiveState, random: np.random.Generator) -> int:
    """The row of `answers.chosen` that marks the servers for the offered packet, or UNKNOWN. Ours fill in row 0."""
    if model.rule == ASKED:
        _write_key(answers, state)
        return look_up(answers, random)
    chosen, is_placed = answers.chosen[0], False
    for server in state.by_speed:
        chosen[server] = state.source[server] == NONE and (model.rule == _REPLICATE or not is_placed)
        is_placed |= chosen[server]
    if model.rule in (_REPLACE_OLDEST, _REPLACE_OWN) and not is_placed:
        for server in state.by_sending:
            if model.rule == _REPLACE_OLDEST or state.source[server] == state.source[OFFERED]:
                chosen[server] = True
                break
    return 0


@helper(inline=True)
def _write_key(answers: Answers, state: LiveState) -> None:
    """A number for each server, and last the offered packet's source.

    An idle server has 0. A busy one has its packet's source, its turn in the order of sending and whether it is
    obsolete, as the digits of one number above 0. What the rule has not read counts as 0.
    """
    key, reads, servers = answers.key, answers.reads, len(answers.key) - 1
    for server in range(servers):
        key[server] = 0
    for turn in range(state.counts[BUSY]):
        server = state.by_sending[turn]
        source = state.source[server] if reads[_READS_SOURCES] else 0
        seen_turn = turn if reads[_READS_BUSY] or reads[_READS_OBSOLETE] else 0
        obsolete = 1 if reads[_READS_OBSOLETE] and _is_obsolete(state, server) else 0
        key[server] = 1 + (source * servers + seen_turn) * 2 + obsolete
    key[servers] = state.source[OFFERED] if reads[_READS_SOURCE] else 0


def view_of(state: LiveState) -> View:
    """The view of the packet that is being offered, or else of one from the first source."""
    sources, busy = state.source.tolist(), state.by_sending[: state.counts[BUSY]].tolist()
    return View(
        idle=tuple(server for server in state.by_speed.tolist() if sources[server] == NONE),
        busy=tuple(busy),
        obsolete=tuple(server for server in busy if _is_obsolete(state, server)),
        sources=tuple(None if source == NONE else source for source in sources[:OFFERED]),
        source=max(sources[OFFERED], 0),
    )


@helper(inline=True)
def _send(model: Setup, chosen: Flags, state: LiveState, random: np.random.Generator) -> tuple[int, bool]:
    """Copy the offered packet to the chosen servers, and freeze. Returns the work, and whether any was chosen."""
    work, sent = 0, False
    for server in state.by_speed:
        if chosen[server]:
            if state.source[server] != NONE:
                _free(state, server)
            if model.logs.lengths[server]:
                probe = links.nearest_probe(model.logs, server, state.times[ELAPSED] + state.times[NOW])
                service, steps, state.is_doomed[server] = model.logs.latencies[probe], 0, model.logs.is_lost[probe]
            else:
                service, steps = links.draw(model.services, server, random)
            _copy_packet(state, OFFERED, server)
            _serve(model.channels, state, server, service)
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
def _serve(channels: Channels, state: LiveState, server: int, work: float) -> None:
    """Set when a server ends so much `work`, if its condition lasts."""
    speed = channels.speeds[server, channels.condition[server]]
    channels.paused_work[server] = work
    state.ends[server] = state.times[NOW] + work / speed if speed else math.inf


@helper(inline=True)
def _change_condition(channels: Channels, state: LiveState, server: int, random: np.random.Generator) -> None:
    """Move a channel to its next condition."""
    before = channels.condition[server]
    following = links.pick(channels.moves[server, before], random)
    channels.condition[server] = following
    channels.returns[server] += following == 0
    state.changes[server] = state.times[NOW] + random.standard_exponential() / channels.moves[server, following, -1]
    if state.source[server] != NONE:
        speed = channels.speeds[server, before]
        work = (state.ends[server] - state.times[NOW]) * speed if speed else channels.paused_work[server]
        _serve(channels, state, server, work)


@helper(inline=True)
def _freeze(model: Setup, state: LiveState, random: np.random.Generator) -> None:
    length = model.freeze * random.standard_gamma(model.k) / model.k if model.k < math.inf else model.freeze
    state.times[THAW] = state.times[NOW] + length


@helper(inline=True)
def _accept(model: Setup, state: LiveState, server: int, cycle: Floats, source_of_cycle: Ints) -> None:
    """The monitor takes the server's packet. Records the cycle that this ends."""
    source, now = state.source[server], state.times[NOW]
    cycle[0], cycle[1] = state.shown_age[source], now - state.shown_born[source]
    source_of_cycle[0] = source if state.shown_number[source] else NONE
    state.shown_born[source], state.shown_age[source] = state.born[server], now - state.born[server]
    state.shown_number[source] = state.number[server]
    _free(state, server)
    if model.preempt:
        for other in range(len(state.ends)):
            if _is_obsolete(state, other):
                _free(state, other)
        if _is_obsolete(state, WAITING):
            state.source[WAITING] = NONE


@helper(inline=True)
def _restart_clock(state: LiveState) -> None:
    """At each accepted update, so that timestamps keep their precision in a long run."""
    now = state.times[NOW]
    state.times[ELAPSED] += now
    for moments in (state.times[:ELAPSED], state.born, state.ends, state.changes, state.shown_born):
        for place in range(len(moments)):
            moments[place] -= now


@helper(inline=True)
def _is_obsolete(state: LiveState, place: int) -> bool:
    return state.source[place] != NONE and state.number[place] <= state.shown_number[state.source[place]]


@helper(inline=True)
def _copy_packet(state: LiveState, place: int, target: int) -> None:
    state.source[target], state.born[target], state.number[target] = (
        state.source[place],
        state.born[place],
        state.number[place],
    )


@helper(inline=True)
def _free(state: LiveState, server: int) -> None:
    """Make a busy server idle."""
    state.source[server], state.ends[server], kept = NONE, math.inf, 0
    for turn in range(state.counts[BUSY]):
        if state.by_sending[turn] != server:
            state.by_sending[kept], kept = state.by_sending[turn], kept + 1
    state.counts[BUSY] = kept
