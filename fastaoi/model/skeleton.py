"""The skeleton: both chains with the freeze's phase left out, found by exploring the rules.

Its shape depends on the policy and the service shapes alone, so it is built once and refilled with rates.
"""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.linalg.products import Product, row_numbers
from fastaoi.model.rules import Outcome, Rules, Stage, State

MAX_SERVERS = 10
MAX_STATES = 100_000
MAX_TRANSITIONS = 3_000_000
SHRINK = "Use fewer servers or service phases, or estimate this system with simulate."
_THAW = -1  # the cause of a freeze's end: the last column of the causes, which holds 1


class _Edge(NamedTuple):
    source: State
    target: State | Outcome
    cause: int
    weight: float


class Refill(NamedTuple):
    """A vector whose entries are weighted sums of the causes."""

    product: Product
    weights: Floats

    def __call__(self, causes: Floats) -> Floats:
        return self.product(causes, self.weights)


@dataclass(frozen=True, eq=False)
class Graph:
    """One chain. Its edges form a CSR pattern with no diagonal, and point forward wherever cycles allow.

    An edge marked in `thaws` is taken when the freeze ends, and `rates` gives its probability. Any other edge has a
    rate, and leaves a running freeze as it is. A new freeze starts on every other way into a frozen state.
    """

    states: list[State]
    frozen: Flags
    indptr: Ints
    targets: Ints
    thaws: Flags
    entries: Ints
    """The states in which the chain can start."""
    rates: Refill
    success: Refill
    failure: Refill


@dataclass(frozen=True, eq=False)
class Skeleton:
    rules: Rules
    recurrent: Graph
    absorbing: Graph
    aoi_states: Floats
    """One row, with 1 for the states of the absorbing chain that lie on the AoI curve: the paper's h."""
    busy: Product
    """Sums the recurrent chain's probabilities over the states in which each server is busy."""
    send_rates: Refill
    sends: Product
    border: int
    """The most states that edges point back to, in either chain. Factorising costs its cube."""

    def __reduce__(self) -> tuple[object, ...]:
        return explore, (self.rules,)

    def arrivals(self, causes: Floats, activity: Floats) -> Floats:
        """The rate at which new packets enter each state of the absorbing chain.

        `activity` holds the probability of each unfrozen recurrent state, and the rate of thaws in each frozen one.
        """
        return self.sends(activity, self.send_rates(causes))


def check_size(rules: Rules) -> None:
    if len(rules.links) > MAX_SERVERS:
        raise LimitError(f"{len(rules.links)} servers are past the solvers' limit of {MAX_SERVERS}. {SHRINK}")
    if (states := rules.most_states()) > MAX_STATES:
        raise LimitError(
            f"this system has up to {states:,.6g} states before any freeze phases, past the limit of {MAX_STATES:,}. "
            + SHRINK
        )
    if (transitions := rules.most_transitions()) > MAX_TRANSITIONS:
        raise LimitError(
            f"this system has up to {transitions:.3g} transitions, past the limit of {MAX_TRANSITIONS:,}. {SHRINK}"
        )


@lru_cache(maxsize=32)
def explore(rules: Rules) -> Skeleton:
    check_size(rules)
    causes = 3 * len(rules.links) + 1
    recurrent, sends = _explore_chain(rules, [state for _, state in rules.resume(rules.empty)], causes)
    absorbing, _ = _explore_chain(rules, [send.target for send in sends], causes)
    found, joined = _numbering(recurrent.states), _numbering(absorbing.states)
    sources, servers = np.argwhere([[packet is not None for packet in state.packets] for state in recurrent.states]).T
    return Skeleton(
        rules,
        recurrent,
        absorbing,
        aoi_states=np.array([[state.stage == Stage.DELIVERED for state in absorbing.states]], float),
        busy=Product.of(sources, 0 * sources, servers, len(rules.links)),
        border=max(_count_border(graph) for graph in (recurrent, absorbing)),
        send_rates=_refill(sends, range(len(sends)), len(sends), causes),
        sends=Product.of(
            [found[send.source] for send in sends],
            range(len(sends)),
            [joined[send.target] for send in sends],
            len(joined),
        ),
    )


def _explore_chain(rules: Rules, entries: list, causes: int) -> tuple[Graph, list[_Edge]]:
    """The chain that can be reached from `entries`, and the edges by which its sends start an absorbing chain."""
    states = list(dict.fromkeys(entries))
    seen, edges, sends = set(states), [], []
    with progress.bar("exploring", None, " states") as advance:
        for state in states:
            events = [(3 * server + cause, rate, after) for server, cause, rate, after in rules.events(state)]
            for cause, rate, after in [*events, (_THAW, 1.0, rules.thaw(state))] if state.frozen else events:
                if isinstance(after, Outcome):
                    edges.append(_Edge(state, after, cause, rate))
                    continue
                if state.stage == Stage.RECURRENT:
                    sends += [_Edge(state, target, cause, rate * chance) for chance, target in rules.tag(after)]
                for chance, target in rules.resume(after):
                    if target != state:
                        edges.append(_Edge(state, target, cause, rate * chance))
                    if target not in seen:
                        seen.add(target)
                        states.append(target)
            advance(1)
    return _graph(states, edges, entries, causes), sends


def _graph(states: list[State], edges: list[_Edge], entries: list[State], causes: int) -> Graph:
    moves = [edge for edge in edges if not isinstance(edge.target, Outcome)]
    states = _sort_forward(states, moves)
    number, size = _numbering(states), len(states)
    keys = np.array([number[move.source] * size + number[move.target] for move in moves], np.int64)
    pattern, place = np.unique(keys, return_inverse=True)
    thaws = np.zeros(len(pattern), bool)
    thaws[place] = [move.cause == _THAW for move in moves]

    def exits(outcome: Outcome) -> Refill:
        ending = [edge for edge in edges if edge.target is outcome]
        return _refill(ending, [number[edge.source] for edge in ending], size, causes)

    return Graph(
        states,
        frozen=np.array([state.frozen for state in states]),
        indptr=np.searchsorted(pattern, np.arange(size + 1) * size).astype(np.int32),
        targets=(pattern % size).astype(np.int32),
        thaws=thaws,
        entries=np.unique([number[state] for state in entries]),
        rates=_refill(moves, place, len(pattern), causes),
        success=exits(Outcome.SUCCESS),
        failure=exits(Outcome.FAILURE),
    )


def _count_border(graph: Graph) -> int:
    return len(np.unique(graph.targets[graph.targets < row_numbers(graph.indptr)]))


def _refill(edges: list[_Edge], into: Iterable[int], size: int, causes: int) -> Refill:
    product = Product.of([edge.cause % causes for edge in edges], range(len(edges)), list(into), size)
    return Refill(product, np.array([[edge.weight for edge in edges]], float))


def _numbering(states: list[State]) -> dict[State | Outcome, int]:
    return {state: place for place, state in enumerate(states)}


def _sort_forward(states: list[State], moves: list[_Edge]) -> list[State]:
    """Sort topologically. A cycle is cut, if it can be, at an edge that is not repeated in every phase of a freeze."""
    number = _numbering(states)
    following: list[list[tuple[int, bool]]] = [[] for _ in states]
    waiting, repeated = [0] * len(states), [0] * len(states)
    for move in moves:
        target, in_freeze = number[move.target], move.source.frozen and move.cause != _THAW
        following[number[move.source]].append((target, in_freeze))
        waiting[target] += 1
        repeated[target] += in_freeze

    def priority(place: int) -> tuple[int, ...]:
        # Frozen states go as early as they can: they drain first, and uniformization then skips them.
        return waiting[place] > 0, repeated[place] > 0, not states[place].frozen, states[place].stage, place

    heap = sorted(map(priority, range(len(states))))
    ordered: dict[int, State] = {}
    while heap:
        place = heapq.heappop(heap)[-1]
        if place in ordered:
            continue
        ordered[place] = states[place]
        for target, in_freeze in following[place]:
            waiting[target] -= 1
            repeated[target] -= in_freeze
            heapq.heappush(heap, priority(target))
    return list(ordered.values())
