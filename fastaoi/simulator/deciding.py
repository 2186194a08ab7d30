"""The dispatch rule inside the compiled loop.

A user's rule is asked from Python when a view first occurs, and its answer is kept. A built-in one is compiled in,
since on dozens of servers few views repeat, and a table of answers would run at Python's pace.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from fastaoi.arrays import Flags, Ints
from fastaoi.jit import helper
from fastaoi.model import asking
from fastaoi.model.dispatch import BUILT_IN, Rule, View, fastest_idle, replace_oldest, replace_own, replicate
from fastaoi.simulator.answers import Answers, look_up
from fastaoi.simulator.state import BUSY, NONE, OFFERED, State, is_obsolete

_USERS_RULE = -1
_COMPILED = (fastest_idle, replicate, replace_oldest, replace_own)


class _Arrays(NamedTuple):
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

    def learn(self, rule: str | Rule, view: View) -> None:
        """Ask the rule about the present offer, which `decide` did not find."""
        answer = asking.ask(rule, view)
        if answer.fault:
            raise answer.fault
        self.answers.add(answer)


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


@helper(inline=True)
def decide(decider: Decider, state: State, random: np.random.Generator) -> bool:
    """Fill in `chosen` for the offered packet. Returns False if the rule must be asked first."""
    if decider.rule == _USERS_RULE:
        return look_up(decider.answers, state, decider.chosen, random)
    idle = 0
    for server in state.by_speed:
        decider.chosen[server] = False
        if state.source[server] == NONE:
            decider.idle[idle], idle = server, idle + 1
    view: Any = _Arrays(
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
