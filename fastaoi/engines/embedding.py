"""The pattern of a chain embedded at the starts of freezes and at unfrozen states. It is found once for a graph."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fastaoi.arrays import Flags, Ints
from fastaoi.errors import LimitError
from fastaoi.jit import kernel
from fastaoi.numerics.patterns import Product, row_numbers
from fastaoi.states.graph import Graph

MAX_PAIRS = 40_000_000


class Pattern(NamedTuple):
    """A graph's edges, and the entries of its sojourn matrices, as kernels take them.

    The indices are unsigned, which spares the kernels a test for negative ones.
    """

    indptr: Ints
    targets: Ints
    thaws: Flags
    frozen: Flags
    nodes: Flags
    first_reachable: Ints
    reachable: Ints
    """The states that a sojourn begun in each state can reach, in ascending order."""
    lowest: Ints
    """The lowest state that a freeze can reach from each state or any later one."""
    alike: Ints
    """How many states from each one on reach the same ones, as do those that differ only in channels' conditions."""


@dataclass(frozen=True, eq=False)
class Embedding:
    """A node is a state in which a freeze can start, or an unfrozen state. A sojourn is one freeze, or one stay.

    The sojourn matrices have an entry (i, j) for each state j that a sojourn begun in i can reach. A jump is an edge
    that ends a sojourn. The embedded chain has an entry (i, j) for each node j that can follow node i.
    """

    pattern: Pattern
    indptr: Ints
    indices: Ints
    through_sojourn: Product
    """A vector on the nodes, times a sojourn matrix."""
    over_sojourn: Product
    """A sojourn matrix, times a vector on the states."""
    embed: Product
    """A sojourn matrix, times the graph's rates on jumps: the entries of the embedded chain."""
    step_cost: float
    """Multiply-adds in one term of a series, for the rows of the nodes."""
    product_cost: float
    """Multiply-adds in one product of sojourn matrices."""
    widest_alike: int
    """The most states that are reachable from one that others are like, or 0."""


@lru_cache(maxsize=16)
def embedding(graph: Graph) -> Embedding:
    size, sources = len(graph.frozen), row_numbers(graph.indptr)
    jumps = graph.thaws | ~graph.frozen[sources]
    nodes = ~graph.frozen
    nodes[graph.entries] = nodes[graph.targets[jumps]] = True

    moves = csr_array((np.ones((~jumps).sum(), bool), (sources[~jumps], graph.targets[~jumps])), (size, size))
    # States that lead to each other reach the same ones.
    firsts = np.flatnonzero(np.diff(connected_components(moves, connection="strong")[1], prepend=-1))
    counts = np.diff(firsts, append=size)
    reachable, to_next = _closure(moves, firsts, counts), (firsts + counts).repeat(counts) - np.arange(size)
    widths = np.diff(reachable.indptr)
    pairs = np.flatnonzero(nodes.repeat(widths))
    starts, ends = np.flatnonzero(nodes).repeat(widths[nodes]), reachable.indices[pairs]

    edges = np.flatnonzero(jumps)
    leaving = csr_array((np.ones(len(edges), bool), (sources[edges], edges)), (size, len(jumps) or 1))[ends].tocoo()
    keys, place = np.unique(starts[leaving.row] * size + graph.targets[leaving.col], return_inverse=True)
    indptr, targets, first_reachable, reached, alike = (
        part.astype(np.uint32) for part in (graph.indptr, graph.targets, reachable.indptr, reachable.indices, to_next)
    )
    lowest = np.minimum.accumulate(reached[first_reachable[-2::-1]])[::-1].copy()
    return Embedding(
        Pattern(indptr, targets, graph.thaws, graph.frozen, nodes, first_reachable, reached, lowest, alike),
        indptr=np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32),
        indices=(keys % size).astype(np.int32),
        through_sojourn=Product.of(starts, pairs, ends, size),
        over_sojourn=Product.of(pairs, ends, starts, size),
        embed=Product.of(pairs[leaving.row], leaving.col, place, len(keys)),
        step_cost=float(np.diff(graph.indptr)[ends].sum() + 4 * len(pairs)),
        product_cost=float(widths[reachable.indices].sum()),
        widest_alike=int(widths.max(where=alike > 1, initial=0)),
    )


def _closure(moves: csr_array, firsts: Ints, counts: Ints) -> csr_array:
    """Which states each state can reach, itself included. So many states from each of the `firsts` on are alike.

    SciPy's searches cost all states for each origin, and sparse products cost all pairs for each phase of a service.
    """
    size = moves.shape[0]
    indptr, indices = np.zeros(len(firsts) + 1, np.int32), np.empty(min(size * size, MAX_PAIRS + size), np.int32)
    edges = moves.indptr.astype(np.int32), moves.indices.astype(np.int32)
    if (
        not _search(*edges, firsts, indptr, indices, np.full(size, -1), MAX_PAIRS)
        or counts @ np.diff(indptr) > MAX_PAIRS
    ):
        raise LimitError(
            f"one freeze links more than {MAX_PAIRS:,} pairs of states, past the reduced engine's limit. Use fewer "
            "service phases, engine='sparse' with a finite k, or simulate."
        )
    found = csr_array((np.ones(indptr[-1], bool), indices[: indptr[-1]].copy(), indptr), (len(firsts), size))
    found.sort_indices()
    return found if len(firsts) == size else found[np.arange(len(firsts)).repeat(counts)]


@kernel
def _search(
    moves: Ints, targets: Ints, origins: Ints, indptr: Ints, indices: Ints, seen_from: Ints, limit: int
) -> bool:
    """Search breadth first from each origin. Returns whether the result fits within `limit` entries."""
    for row, state in enumerate(origins):
        at = filled = np.int64(indptr[row])
        indices[filled] = seen_from[state] = state
        filled += 1
        while at < filled:
            for e in range(moves[indices[at]], moves[indices[at] + 1]):
                if seen_from[targets[e]] != state:
                    seen_from[targets[e]], indices[filled] = state, targets[e]
                    filled += 1
            at += 1
        indptr[row + 1] = filled
        if filled > limit:
            return False
    return True
