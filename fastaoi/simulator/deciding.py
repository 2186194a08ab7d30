"""The dispatch rule inside the compiled loop.

A user's rule is asked from Python when a view first occurs, and its answer is kept. A built-in one is compiled in,
since on dozens of servers few views repeat, and a table of answers would run at Python's pace.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.jit import helper
from fastaoi.model import asking
from fastaoi.model.dispatch import BUILT_IN, Rule, View, fastest_idle, replace_oldest, replace_own, replicate
from fastaoi.simulator.state import BUSY, NONE, OFFERED, LiveState, is_obsolete

_USERS_RULE = -1
_COMPILED = (fastest_idle, replicate, replace_oldest, replace_own)
_BUSY, _OBSOLETE, _SOURCES, _SOURCE = map(asking.FIELDS.index, ("busy", "obsolete", "sources", "source"))
_CELLS = 1 << 22
_MISSED, _CHOICES = range(2)


class Answers(NamedTuple):
    """A hash table of a user's rule. A key holds the fields of the view that the rule has ever read."""

    reads: Flags
    """By field of the view."""
    key: Ints
    """The latest one that was looked up."""
    keys: Ints
    first_choice: Ints
    is_filled: Flags
    """These three are by slot."""
    chosen: Flags
    chances: Floats
    """By choice: its servers, and its probability summed with those before it in its answer. An answer's last has 1."""
    counts: Ints
    """The slot at which the latest key _MISSED, and how many _CHOICES are kept."""

    @classmethod
    def empty(cls, servers: int, is_used: bool) -> "Answers":
        slots = max(_CELLS // (servers + 1), 16) if is_used else 1
        return cls(
            reads=np.zeros(len(asking.FIELDS), bool),
            key=np.zeros(servers + 1, np.int64),
            keys=np.zeros((slots, servers + 1), np.int64),
            first_choice=np.zeros(slots, np.int64),
            chosen=np.zeros((slots, servers), bool),
            chances=np.zeros(slots),
            is_filled=np.zeros(slots, bool),
            counts=np.zeros(2, np.int64),
        )

    def add(self, answer: asking.Answer) -> None:
        """Keep the answer for the key that has just missed."""
        if answer.fault:
            raise answer.fault
        reads = np.array([field in answer.reads for field in asking.FIELDS])
        # Keys that lack a field are void, and a crowded table is slow. `_look_up` then misses once more.
        first = self.counts[_CHOICES]
        if (reads > self.reads).any() or 2 * first > len(self.is_filled):
            self.reads[reads], self.is_filled[:], self.counts[_CHOICES] = True, False, 0
            return
        if 2 * len(answer.choices) > len(self.is_filled):
            raise LimitError(f"the dispatch rule has {len(answer.choices):,} answers to one view. Give it fewer.")
        slot, total = self.counts[_MISSED], 0.0
        self.keys[slot], self.is_filled[slot], self.first_choice[slot] = self.key, True, first
        for choice, (servers, chance) in enumerate(answer.choices, first):
            self.chosen[choice], self.chances[choice] = False, (total := total + chance)
            self.chosen[choice, list(servers)] = True
        self.chances[choice], self.counts[_CHOICES] = 1.0, choice + 1


@helper(inline=True)
def _look_up(answers: Answers, state: LiveState, chosen: Flags, random: np.random.Generator) -> bool:
    """Fill in the servers that are `chosen` for the offered packet. Returns False if its view is new."""
    _write_key(answers, state)
    key, slot = answers.key, 0
    for code in key:
        slot = (slot * 1_000_003 + code * 7919) % 2_147_483_647  # any large primes do
    slot %= len(answers.is_filled)
    while answers.is_filled[slot]:  # collisions move on to the next slot
        same = True
        for place in range(len(key)):
            same = same and answers.keys[slot, place] == key[place]
        if same:
            choice = answers.first_choice[slot]
            chance = random.random() if answers.chances[choice] < 1 else 0.0
            while answers.chances[choice] <= chance:
                choice += 1
            for server in range(len(chosen)):
                chosen[server] = answers.chosen[choice, server]
            return True
        slot = (slot + 1) % len(answers.is_filled)
    answers.counts[_MISSED] = slot
    return False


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
        source = state.source[server] if reads[_SOURCES] else 0
        seen_turn = turn if reads[_BUSY] or reads[_OBSOLETE] else 0
        obsolete = 1 if reads[_OBSOLETE] and is_obsolete(state, server) else 0
        key[server] = 1 + (source * servers + seen_turn) * 2 + obsolete
    key[servers] = state.source[OFFERED] if reads[_SOURCE] else 0


class _ArrayView(NamedTuple):
    """A `View` for the built-in rules, none of which reads `obsolete`. In `sources`, NONE stands for None."""

    idle: Ints
    busy: Ints
    sources: Ints
    source: int


class Decider(NamedTuple):
    rule: int
    chosen: Flags
    """By server: whether it gets the offered packet."""
    idle: Ints
    answers: Answers

    @classmethod
    def of(cls, rule: str | Rule, servers: int) -> "Decider":
        """A built-in rule that is not compiled in is asked as a user's is."""
        function = BUILT_IN[rule] if isinstance(rule, str) else None
        number = _COMPILED.index(function) if function in _COMPILED else _USERS_RULE
        answers = Answers.empty(servers, number == _USERS_RULE)
        return cls(number, np.zeros(servers, bool), np.zeros(servers, np.int64), answers)


def view_of(state: LiveState) -> View:
    """The view of the packet that is being offered, or else of one from the first source."""
    sources, busy = state.source.tolist(), state.by_sending[: state.counts[BUSY]].tolist()
    return View(
        idle=tuple(server for server in state.by_speed.tolist() if sources[server] == NONE),
        busy=tuple(busy),
        obsolete=tuple(server for server in busy if is_obsolete(state, server)),
        sources=tuple(None if source == NONE else source for source in sources[:OFFERED]),
        source=max(sources[OFFERED], 0),
    )


@helper(inline=True)
def decide(decider: Decider, state: LiveState, random: np.random.Generator) -> bool:
    """Fill in `chosen` for the offered packet. Returns False if the rule must be asked first."""
    if decider.rule == _USERS_RULE:
        return _look_up(decider.answers, state, decider.chosen, random)
    idle = 0
    for server in state.by_speed:
        decider.chosen[server] = False
        if state.source[server] == NONE:
            decider.idle[idle], idle = server, idle + 1
    view: Any = _ArrayView(
        decider.idle[:idle], state.by_sending[: state.counts[BUSY]], state.source, state.source[OFFERED]
    )
    _choose(decider.rule, view, decider.chosen)
    return True


def _choose_in_python(rule: int, view: Any, chosen: Flags) -> None:
    chosen[_COMPILED[rule](view)] = True


# Unlike a helper, code that is copied into its caller can return part of an array.
_fastest_idle, _replicate, _replace_oldest, _replace_own = map(njit(inline="always"), _COMPILED)


@helper(inline=True, plain=_choose_in_python)
def _choose(rule: int, view: Any, chosen: Flags) -> None:
    if rule == 0:
        servers = _fastest_idle(view)
    elif rule == 1:
        servers = _replicate(view)
    elif rule == 2:
        servers = _replace_oldest(view)
    else:
        servers = _replace_own(view)
    for server in servers:
        chosen[server] = True
