"""One chain of a skeleton as arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.numerics.patterns import Product, reached, row_numbers
from fastaoi.states import sizes
from fastaoi.states.exploring import Chain
from fastaoi.states.phases import Blocks, Edges, Expander
from fastaoi.states.rules import Kind
from fastaoi.states.tagging import Outcome

_NONE = Edges.of([])


class RateMap(NamedTuple):
    """A vector whose entries are weighted sums of the base rates."""

    product: Product
    weights: Floats

    @classmethod
    def of(cls, edges: Edges, into: Ints, size: int) -> "RateMap":
        """Each edge adds its rate to one entry."""
        return cls(Product.of(edges.base_rates, np.arange(len(into)), into, size), edges.weights[None].copy())

    def __call__(self, base_rates: Floats) -> Floats:
        return self.product(base_rates, self.weights)


class RewardMap(NamedTuple):
    """Sums of terms. Each term is an entry of a vector, such as the time in a state, times a rate."""

    rates: RateMap
    product: Product

    @classmethod
    def of(cls, terms: Edges, size: int) -> "RewardMap":
        """Each term leads from its entry of the vector to the sum that it joins."""
        pairs, places = np.unique(terms.origins * size + terms.targets, return_inverse=True)
        return cls(
            RateMap.of(terms, places, len(pairs)), Product.of(pairs // size, np.arange(len(pairs)), pairs % size, size)
        )

    def __call__(self, vector: Floats, base_rates: Floats) -> Floats:
        return self.product(vector, self.rates(base_rates))


@dataclass(frozen=True, eq=False)
class Graph:
    """The edges form a CSR pattern, and point forward wherever cycles allow.

    An edge marked in `thaws` is taken when the freeze ends, and `rates` gives its probability. It may lead back to its
    own state, or to the same state as another edge. Any other edge has a rate, and leaves a running freeze as it is.
    A new freeze starts on every other way into a frozen state.
    """

    blocks: Blocks
    kept: Ints
    """The place of each state in the `blocks`. The other places cannot be reached."""
    frozen: Flags
    indptr: Ints
    targets: Ints
    thaws: Flags
    entries: Ints
    """The states in which the chain can start."""
    rates: RateMap
    success: RateMap
    failure: RateMap
    through_jump: Product
    """A vector on the states, times the rates of the *jumps*: the thaws, and the edges out of unfrozen states."""
    groups: Ints
    """States that differ only in their channels' conditions share a number. Edges among them form cycles."""
    border: int
    """The number of states that edges from later groups point back to. Factorising costs its cube."""

    @classmethod
    def of(cls, chain: Chain, blocks: Blocks, entries: Ints, expander: Expander) -> "Graph":
        """`entries` are places in the `blocks`."""

        def expand(outcome: Outcome | None) -> Edges:
            subset = (e for e in chain.edges if (e.target if isinstance(e.target, Outcome) else None) is outcome)
            return expander.expand(subset, blocks, blocks)

        moves = Edges.joined([expand(None), expander.within_occupancies(blocks)])
        success, failure = expand(Outcome.SUCCESS), expand(Outcome.FAILURE)
        is_thaw = np.array([base_rate.kind == Kind.THAW for base_rate in expander.base_rates])
        # An event that changes nothing is no edge. A freeze that ends where it began still starts anew.
        moves = moves.where((moves.origins != moves.targets) | is_thaw[moves.base_rates])

        kept = _reachable(moves, entries, blocks)
        sizes.check(len(kept))
        moves, success, failure = (edges.leaving(kept) for edges in (moves, success, failure))
        frozen = np.array([state.occupancy.frozen for state in blocks.occupancies]).repeat(np.diff(blocks.first))[kept]
        moves, entries = moves._replace(targets=kept.searchsorted(moves.targets)), kept.searchsorted(entries)
        groups = kept // blocks.conditions
        return cls._of_edges(blocks, kept, frozen, groups, entries, is_thaw[moves.base_rates], moves, success, failure)

    @classmethod
    def plain(
        cls, groups: Ints, entries: Ints, moves: Edges = _NONE, success: Edges = _NONE, failure: Edges = _NONE
    ) -> "Graph":
        """A chain with no servers and no freeze."""
        frozen, is_thaw = np.zeros(len(groups), bool), np.zeros(len(moves.base_rates), bool)
        return cls._of_edges(
            Blocks((), []), np.arange(len(groups)), frozen, groups, entries, is_thaw, moves, success, failure
        )

    @classmethod
    def _of_edges(
        cls, blocks: Blocks, kept: Ints, frozen: Flags, groups: Ints, entries: Ints, is_thaw: Flags, *edges: Edges
    ) -> "Graph":
        (moves, success, failure), size = edges, len(kept)
        # A key is (row, column, 0 for a thaw or else 1) as one number, so that sorting the keys gives the CSR order.
        # Within a row, a thaw comes before another edge to the same state: it enters that state's first phase.
        pattern, places = np.unique(2 * (moves.origins * size + moves.targets) + ~is_thaw, return_inverse=True)
        indptr, columns = np.searchsorted(pattern, 2 * size * np.arange(size + 1)), pattern // 2 % size
        rows, thaws = row_numbers(indptr), pattern % 2 == 0
        jumps = np.flatnonzero(thaws | ~frozen[rows])
        return cls(
            blocks,
            kept,
            frozen,
            indptr=indptr.astype(np.int32),
            targets=columns.astype(np.int32),
            thaws=thaws,
            entries=np.unique(entries),
            rates=RateMap.of(moves, places, len(pattern)),
            success=RateMap.of(success, success.origins, size),
            failure=RateMap.of(failure, failure.origins, size),
            through_jump=Product.of(rows[jumps], jumps, columns[jumps], size),
            groups=groups,
            border=len(np.unique(columns[groups[columns] < groups[rows]])),
        )

    @property
    def occupancy_of(self) -> Ints:
        """By state, its place in `blocks.occupancies`."""
        return self.blocks.first.searchsorted(self.kept, "right") - 1


def adjacency(origins: Ints, targets: Ints, size: int) -> csr_array:
    return csr_array((np.ones(len(origins)), (origins, targets)), (size, size))


def strong_classes(origins: Ints, targets: Ints, size: int) -> tuple[Ints, Ints]:
    """The strongly connected class of each state, by some edges, and the classes that are closed."""
    classes = connected_components(adjacency(origins, targets, size), connection="strong")[1]
    return classes, np.setdiff1d(classes, classes[origins[classes[origins] != classes[targets]]])


def _reachable(moves: Edges, entries: Ints, blocks: Blocks) -> Ints:
    size = int(blocks.first[-1])
    if size == len(blocks.occupancies):  # every occupancy was reached
        return np.arange(size)
    is_entry = np.bincount(entries, minlength=size) > 0
    return np.flatnonzero(reached(adjacency(moves.origins, moves.targets, size), is_entry))
