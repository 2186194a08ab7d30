"""The two chains of one source over occupancies alone, found by following the rules from the start."""

import heapq
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import NamedTuple

from fastaoi import progress
from fastaoi.states import sizes, tagging
from fastaoi.states.causes import Cause, Kind
from fastaoi.states.forgetting import NEWER, forget, tells_sources_apart
from fastaoi.states.rules import Occupancy, Rules, Step
from fastaoi.states.tagging import REPLACED, Outcome, Stage, State

_ANY_RATE = Cause(Kind.PHASE)  # the fastest server's


class Edge(NamedTuple):
    origin: State
    target: State | Outcome
    cause: Cause
    weight: float
    started: tuple[int, ...] = ()
    """The servers that begin a service."""

    @property
    def in_freeze(self) -> bool:
        """Whether the edge is repeated in every phase of a freeze."""
        return self.origin.occupancy.frozen and self.cause.kind != Kind.THAW


class Chain(NamedTuple):
    states: list[State]
    """Sorted so that edges point forward wherever cycles allow."""
    edges: list[Edge]


class Explored(NamedTuple):
    recurrent: Chain
    absorbing: Chain
    starts: list[Edge]
    """From nowhere, into the recurrent chain."""
    sends: list[Edge]
    """An edge of the recurrent chain for each packet of the source that it sends."""
    copies: list[Edge]
    """The same, for each copy."""
    births: list[Edge]
    """From the recurrent chain, to the states in which a new packet starts the absorbing chain."""


def explore(rules: Rules, source: int) -> Explored:
    explorer = _Explorer(rules, source)
    starts = [
        Edge(REPLACED, State(Stage.RECURRENT, forget(rules, step.occupancy)), step.cause, step.weight, step.started)
        for step in rules.first_steps()
    ]
    with progress.bar("exploring", rules.occupancies, " states") as advance:
        recurrent = explorer.chain(starts, advance)
        absorbing = explorer.chain(explorer.births, advance)
    return Explored(recurrent, absorbing, starts, explorer.sends, explorer.copies, explorer.births)


class _Explorer:
    def __init__(self, rules: Rules, source: int) -> None:
        self.rules, self.source = rules, source
        self.steps = _shared_steps(rules) if tells_sources_apart(rules.dispatcher.reads) else partial(_steps, rules)
        self.sends: list[Edge] = []
        self.copies: list[Edge] = []
        self.births: list[Edge] = []

    def chain(self, entries: list[Edge], advance: Callable[[float], object]) -> Chain:
        """The chain that can be reached through `entries`."""
        states = list(dict.fromkeys(edge.target for edge in entries if isinstance(edge.target, State)))
        seen, edges = {state: state for state in states}, []
        for state in states:
            if state == REPLACED:
                edges.append(Edge(state, Outcome.FAILURE, _ANY_RATE, 1.0))
                continue
            for step in self.steps(state.occupancy):
                target = tagging.follow(self.rules, self.source, state.stage, step)
                if not isinstance(target, Outcome):
                    if target not in seen:
                        seen[target] = target
                        states.append(target)
                    target = seen[target]  # so that the edges share one copy
                edges.append(Edge(state, target, step.cause, step.weight, step.started))
                if state.stage == Stage.RECURRENT and (step.fresh or step.sent):
                    self._note_packets(edges[-1], step)
            if not self.rules.is_bounded:
                sizes.check_explored(len(states), len(edges))
            advance(1)
        return Chain(_sort_forward(states, edges), edges)

    def _note_packets(self, edge: Edge, step: Step) -> None:
        self.sends += [edge for packet in step.sent if packet.source == self.source]
        self.copies += [edge for packet in step.copies if packet.source == self.source]
        self.births += [edge._replace(target=start) for start in tagging.births(self.rules, self.source, step)]


def _steps(rules: Rules, occupancy: Occupancy) -> Iterable[Step]:
    """The acceptance of a newer packet than the tagged one ends the chain, so the rule is asked no further.

    The order among those packets is forgotten, so the next view could be one that the real system never shows.
    """
    return rules.steps(occupancy, ends_at=NEWER)


@lru_cache(maxsize=1)
def _shared_steps(rules: Rules) -> Callable[[Occupancy], Iterable[Step]]:
    """Where each source needs a separate skeleton, they at least share the physical steps."""
    return lru_cache(maxsize=4096)(partial(_steps, rules))


def _sort_forward(states: list[State], edges: list[Edge]) -> list[State]:
    """Sort topologically. A cycle is cut, if it can be, at an edge that is not repeated in every phase of a freeze."""
    following: list[list[tuple[int, bool]]] = [[] for _ in states]
    waiting, repeated = [0] * len(states), [0] * len(states)
    places = {id(state): place for place, state in enumerate(states)}
    for edge in edges:
        origin, repeats = places[id(edge.origin)], edge.in_freeze
        target = places.get(id(edge.target), origin)  # an outcome has no place
        if origin != target:
            following[origin].append((target, repeats))
            waiting[target] += 1
            repeated[target] += repeats

    def priority(place: int) -> tuple[int, ...]:
        # Frozen states go as early as they can: they drain first, and uniformization then skips them.
        return waiting[place] > 0, repeated[place] > 0, not states[place].occupancy.frozen, states[place].stage, place

    heap = sorted(map(priority, range(len(states))))
    ordered: dict[int, None] = {}
    while heap:
        place = heapq.heappop(heap)[-1]
        if place in ordered:
            continue
        ordered[place] = None
        for target, repeats in following[place]:
            waiting[target] -= 1
            repeated[target] -= repeats
            # An edge matters only if it was the last of its kind that the target waited for.
            if waiting[target] == 0 or (repeats and repeated[target] == 0):
                heapq.heappush(heap, priority(target))
    return [states[place] for place in ordered]
