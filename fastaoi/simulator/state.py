"""The state of a running system, on real timestamps. Servers are numbered as the user listed them."""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.jit import helper
from fastaoi.model.system import System, by_speed, weights_of

NONE = -1
"""The source of a place that holds no packet."""
OFFERED, WAITING = -2, -1
"""Indices, from the end, of the two places for packets that follow those of the servers."""
NOW, THAW, ARRIVAL, ELAPSED = range(4)
BIRTHS, BUSY, SENDS_AT_ONCE, TURN = range(4)
PACKETS, COPIES, TICKS = range(3)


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


@helper(inline=True)
def is_obsolete(state: LiveState, place: int) -> bool:
    return state.source[place] != NONE and state.number[place] <= state.shown_number[state.source[place]]


@helper(inline=True)
def copy_packet(state: LiveState, place: int, target: int) -> None:
    state.source[target], state.born[target], state.number[target] = (
        state.source[place],
        state.born[place],
        state.number[place],
    )


@helper(inline=True)
def free(state: LiveState, server: int) -> None:
    """Make a busy server idle."""
    state.source[server], state.ends[server], kept = NONE, math.inf, 0
    for turn in range(state.counts[BUSY]):
        if state.by_sending[turn] != server:
            state.by_sending[kept], kept = state.by_sending[turn], kept + 1
    state.counts[BUSY] = kept
