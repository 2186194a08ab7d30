"""The two chains of one source over occupancies alone, found by following the rules from the start."""

import heapq
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from fastaoi import progress
from fastaoi.states import sizes, tagging
from fastaoi.states.forgetting import NEWER, forget, tells_sources_apart
from fastaoi.states.rules import BaseRate, Kind, Occupancy, Rules, Step
from fastaoi.states.tagging import REPLACED, Outcome, Stage, State


class Numbering(dict[Any, int]):
    """It gives each new key the next number. A loop over `listed` also meets the keys that are added on the way."""

    def __init__(self, keys: Iterable[Any] = ()) -> None:
        self.listed = list(dict.fromkeys(keys))
        super().__init__((key, number) for number, key in enumerate(self.listed))

    def __missing__(self, key: Any) -> int:
        self.listed.append(key)
        return self.setdefault(key, len(self))


class Edge(NamedTuple):
    origin: State
    target: State | Outcome
    base_rate: BaseRate
    weight: float
    started: tuple[int, ...] = ()
    """The servers that begin a service."""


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
    # The acceptance of a newer packet than the tagged one ends the chain, so the rule is asked no further. The order
    # among those packets is forgotten, so the next view could be one that the real system never shows.
    steps = _shared_steps(rules) if tells_sources_apart(rules.dispatcher.reads) else rules.steps
    sends, copies, births = list[Edge](), list[Edge](), list[Edge]()

    def chain_from(entries: list[Edge]) -> Chain:
        states, edges = Numbering(edge.target for edge in entries), []
        for state in states.listed:
            if state == REPLACED:
                edges.append(Edge(state, Outcome.FAILURE, BaseRate(Kind.PHASE), 1.0))  # any rate will do
                continue
            for step in steps(state.occupancy, NEWER):
                target = tagging.follow(rules, source, state.stage, step)
                if not isinstance(target, Outcome):
                    target = states.listed[states[target]]  # so that the edges share one copy
                edges.append(edge := Edge(state, target, step.base_rate, step.weight, step.started))
                if state.stage == Stage.RECURRENT and (step.fresh or step.sent):
                    sends.extend(edge for packet in step.sent if packet.source == source)
                    copies.extend(edge for packet in step.copies if packet.source == source)
                    births.extend(edge._replace(target=start) for start in tagging.births(rules, source, step))
            if not rules.is_bounded:
                sizes.check(len(states), len(edges), most=sizes.MAX_EXPLORED_TRANSITIONS)
            advance(1)
        return Chain(_sort_forward(states.listed, edges), edges)

    starts = [
        Edge(REPLACED, State(Stage.RECURRENT, forget(rules, step.occupancy)), step.base_rate, step.weight, step.started)
        for step in rules.first_steps()
    ]
    with progress.bar("exploring", rules.occupancies, " states") as advance:
        return Explored(chain_from(starts), chain_from(births), starts, sends, copies, births)


@lru_cache(maxsize=1)
def _shared_steps(rules: Rules) -> Callable[[Occupancy, int], list[Step]]:
    """Where each source needs a separate skeleton, they at least share the physical steps."""
    return lru_cache(maxsize=4096)(rules.steps)


def _sort_forward(states: list[State], edges: list[Edge]) -> list[State]:
    """Sort topologically. A cycle is cut, if it can be, at an edge that is not repeated in every phase of a freeze."""
    following: list[list[tuple[int, bool]]] = [[] for _ in states]
    waiting, repeated = [0] * len(states), [0] * len(states)
    places = {id(state): place for place, state in enumerate(states)}
    for edge in edges:
        origin, repeats = places[id(edge.origin)], edge.origin.occupancy.frozen and edge.base_rate.kind != Kind.THAW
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
