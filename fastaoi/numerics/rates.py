"""The rates of chains that share a shape, and which states lead to which."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, sparray
from scipy.sparse.csgraph import dijkstra

from fastaoi.arrays import Flags, Floats, Ints, sorted_union


class Rates(NamedTuple):
    """Chains that share a CSR pattern, with one row of `values` each. Solves ignore the entries on the diagonal."""

    indptr: Ints
    indices: Ints
    values: Floats
    blocks: Ints
    """Where each block of states starts, and then the number of states. In a block, each row is the one before, shifted
    one column right; it has the same exits; and it leads to no other state of the block than the next."""

    @classmethod
    def of(cls, indptr: Ints, indices: Ints, values: Floats) -> "Rates":
        """Chains in which each state is a block by itself."""
        return cls(indptr, indices, values, np.arange(len(indptr)))

    def matrix(self, system: int = 0) -> csr_array:
        return csr_array((self.values[system], self.indices, self.indptr), shape=(len(self.indptr) - 1,) * 2)

    def with_apart(self, states: Ints) -> "Rates":
        """The same chains, with each of `states` as a block by itself."""
        if len(self.blocks) == len(self.indptr) or not len(states):
            return self
        return self._replace(blocks=sorted_union(self.blocks, states, states + 1))


def reached(moves: sparray, starts: Flags) -> Flags:
    """The states on some path from one of `starts`. Every stored entry of `moves` is an edge."""
    if not starts.any():
        return starts
    return np.isfinite(dijkstra(moves, indices=np.flatnonzero(starts), unweighted=True, min_only=True))
