"""The dispatch rule inside the compiled loop.

A built-in rule is compiled in. A user's is asked from Python when a view first occurs, and its answer is kept in a
hash table, under those fields of the view that the rule has ever read.
"""

from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Ints
from fastaoi.jit import inlined, tiny_helper
from fastaoi.model import asking, dispatch
from fastaoi.model.dispatch import BUILT_IN, Rule, View
from fastaoi.simulator.state import BUSY, NONE, OFFERED, State, is_obsolete

_FASTEST_IDLE, _REPLICATE, _REPLACE_OLDEST, _REPLACE_OWN, _OWN = range(5)
_COMPILED = (dispatch.fastest_idle, dispatch.replicate, dispatch.replace_oldest, dispatch.replace_own)
_fastest_idle, _replicate, _replace_oldest, _replace_own = map(inlined, _COMPILED)
_BUSY, _OBSOLETE, _SOURCES, _SOURCE = (
    asking.FIELDS.index(field) for field in ("busy", "obsolete", "sources", "source")
)
_TABLE_CELLS = 1 << 22


class _Arrays(NamedTuple):
    """A `View` for the built-in rules, none of which reads `obsolete`."""

    idle: Ints
    busy: Ints
    sources: Ints
    source: int


class Decider(NamedTuple):
    rule: int
    chosen: Flags
    """By server: whether it gets the offered packet."""
    idle: Ints
    reads: Flags
    key: Ints
    """A number for each server, and one for the offered packet."""
    keys: Ints
    answers: Flags
    filled: Flags
    slot: Ints
    """The slot of the latest key, and the number of slots that are filled."""

    @classmethod
    def of(cls, rule: str | Rule, servers: int) -> "Decider":
        number = _COMPILED.index(BUILT_IN[rule]) if isinstance(rule, str) else _OWN
        slots = max(_TABLE_CELLS // (servers + 1), 16) if number == _OWN else 1
        table = np.zeros((slots, servers + 1), np.int64), np.zeros((slots, servers), bool), np.zeros(slots, bool)
        reads, key = np.zeros(len(asking.FIELDS), bool), np.zeros(servers + 1, np.int64)
        return cls(
            number, np.zeros(servers, bool), np.zeros(servers, np.int64), reads, key, *table, np.zeros(2, np.int64)
        )

    def learn(self, rule: str | Rule, state: State) -> None:
        """Ask the rule about the present offer, which `decide` did not find."""
        answer = asking.ask(rule, view_of(state))
        if answer.fault:
            raise answer.fault
        reads = np.array([field in answer.reads for field in asking.FIELDS])
        slot, filled = self.slot
        # Keys that lack a field are void, and a crowded table is slow. `decide` then misses once more.
        if (reads > self.reads).any() or 2 * filled > len(self.filled):
            self.reads[reads], self.filled[:], self.slot[1] = True, False, 0
            return
        self.keys[slot], self.filled[slot], self.answers[slot], self.slot[1] = self.key, True, False, filled + 1
        self.answers[slot, list(answer.servers)] = True


def view_of(state: State) -> View:
    """The view of the packet that is being offered, or else of one from the first source."""
    sources, busy = state.source.tolist(), state.by_sending[: state.counts[BUSY]].tolist()
    return View(
        idle=tuple(server for server in state.by_speed.tolist() if sources[server] == NONE),
        busy=tuple(busy),
        obsolete=tuple(server for server in busy if is_obsolete(state, server)),
        sources=tuple(None if source == NONE else source for source in sources[:OFFERED]),
        source=max(sources[OFFERED], 0),
    )


@tiny_helper
def decide(decider: Decider, state: State) -> bool:
    """Fill in `chosen` for the offered packet. Returns False if the rule must be asked first."""
    if decider.rule == _OWN:
        return _look_up(decider, state)
    idle = 0
    for server in state.by_speed:
        decider.chosen[server] = False
        if state.source[server] == NONE:
            decider.idle[idle], idle = server, idle + 1
    view: Any = _Arrays(
        decider.idle[:idle], state.by_sending[: state.counts[BUSY]], state.source, state.source[OFFERED]
    )
    if decider.rule == _FASTEST_IDLE:
        servers = _fastest_idle(view)
    elif decider.rule == _REPLICATE:
        servers = _replicate(view)
    elif decider.rule == _REPLACE_OLDEST:
        servers = _replace_oldest(view)
    else:
        servers = _replace_own(view)
    for server in servers:
        decider.chosen[server] = True
    return True


@tiny_helper
def _look_up(decider: Decider, state: State) -> bool:
    key, reads, servers = decider.key, decider.reads, len(decider.chosen)
    for server in range(servers):
        key[server] = 0
    for turn in range(state.counts[BUSY]):
        server = state.by_sending[turn]
        code = (state.source[server] if reads[_SOURCES] else 0) * servers + (
            turn if reads[_BUSY] or reads[_OBSOLETE] else 0
        )
        key[server] = 2 * code + (2 if reads[_OBSOLETE] and is_obsolete(state, server) else 1)
    key[servers] = state.source[OFFERED] if reads[_SOURCE] else 0

    slot = 0
    for code in key:
        slot = (slot * 1_000_003 + code * 7919) % 2_147_483_647
    slot %= len(decider.filled)
    while decider.filled[slot]:
        same = True
        for place in range(len(key)):
            same = same and decider.keys[slot, place] == key[place]
        if same:
            for server in range(servers):
                decider.chosen[server] = decider.answers[slot, server]
            return True
        slot = (slot + 1) % len(decider.filled)
    decider.slot[0] = slot
    return False
