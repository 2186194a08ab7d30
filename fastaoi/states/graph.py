"""One chain of a skeleton as arrays, with its states sorted so that edges point forward."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.numerics.products import Product, row_numbers
from fastaoi.states.tagging import Outcome, State


class Edge(NamedTuple):
    origin: State
    target: State | Outcome
    cause: int
    weight: float
    thaws: bool

    @property
    def in_freeze(self) -> bool:
        """Whether the edge is repeated in every phase of a freeze."""
        return self.origin.world.frozen and not self.thaws


class Refill(NamedTuple):
    """A vector whose entries are weighted sums of the causes."""

    product: Product
    weights: Floats

    @classmethod
    def of(cls, edges: list[Edge], into: Sequence[int] | Ints, size: int) -> "Refill":
        """Each edge adds its rate to one entry."""
        product = Product.of([edge.cause for edge in edges], range(len(edges)), into, size)
        return cls(product, np.array([[edge.weight for edge in edges]], float))

    def __call__(self, causes: Floats) -> Floats:
        return self.product(causes, self.weights)


@dataclass(frozen=True, eq=False)
class Graph:
    """The edges form a CSR pattern, and point forward wherever cycles allow.

    An edge marked in `thaws` is taken when the freeze ends, and `rates` gives its probability. It may lead back to its
    own state, or to the same state as another edge. Any other edge has a rate, and leaves a running freeze as it is.
    A new freeze starts on every other way into a frozen state.
    """

    states: list[State]
    numbers: dict[State | Outcome, int]
    frozen: Flags
    indptr: Ints
    targets: Ints
    thaws: Flags
    entries: Ints
    """The states in which the chain can start."""
    rates: Refill
    success: Refill
    failure: Refill
    border: int
    """The number of states that edges point back to. Factorising costs its cube."""

    @classmethod
    def of(cls, states: list[State], edges: list[Edge], entries: list[State]) -> "Graph":
        moves = [edge for edge in edges if not isinstance(edge.target, Outcome)]
        found = _numbering(states)
        origins = np.array([found[move.origin] for move in moves], np.int64)
        targets = np.array([found[move.target] for move in moves], np.int64)
        order = _sort_forward(states, origins.tolist(), targets.tolist(), [move.in_freeze for move in moves])
        states, rank, size = [states[place] for place in order], np.argsort(order), len(states)
        numbers = _numbering(states)

        # A key is (row, column, 0 for a thaw or else 1) as one number, so that sorting the keys gives the CSR order.
        # Within a row, a thaw comes before another edge to the same state: it enters that state's first phase.
        keys = 2 * (rank[origins] * size + rank[targets]) + np.array([not move.thaws for move in moves], int)
        pattern, places = np.unique(keys, return_inverse=True)
        indptr, columns = np.searchsorted(pattern, 2 * size * np.arange(size + 1)), pattern // 2 % size

        def exits(outcome: Outcome) -> Refill:
            ending = [edge for edge in edges if edge.target is outcome]
            return Refill.of(ending, [numbers[edge.origin] for edge in ending], size)

        return cls(
            states,
            numbers,
            frozen=np.array([state.world.frozen for state in states]),
            indptr=indptr.astype(np.int32),
            targets=columns.astype(np.int32),
            thaws=pattern % 2 == 0,
            entries=np.unique([numbers[state] for state in entries]),
            rates=Refill.of(moves, places, len(pattern)),
            success=exits(Outcome.SUCCESS),
            failure=exits(Outcome.FAILURE),
            border=len(np.unique(columns[columns < row_numbers(indptr)])),
        )


def _numbering(states: list[State]) -> dict[State | Outcome, int]:
    return {state: place for place, state in enumerate(states)}


def _sort_forward(states: list[State], origins: list[int], targets: list[int], in_freeze: list[bool]) -> list[int]:
    """Sort topologically. A cycle is cut, if it can be, at an edge that is not repeated in every phase of a freeze."""
    following: list[list[tuple[int, bool]]] = [[] for _ in states]
    waiting, repeated = [0] * len(states), [0] * len(states)
    for origin, target, repeats in zip(origins, targets, in_freeze, strict=True):
        if origin != target:
            following[origin].append((target, repeats))
            waiting[target] += 1
            repeated[target] += repeats

    def priority(place: int) -> tuple[int, ...]:
        # Frozen states go as early as they can: they drain first, and uniformization then skips them.
        return waiting[place] > 0, repeated[place] > 0, not states[place].world.frozen, states[place].stage, place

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
    return list(ordered)
