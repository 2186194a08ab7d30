"""The rates of chains that share a shape, and which states lead to which."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import sparray
from scipy.sparse.csgraph import dijkstra

from fastaoi.arrays import Flags, Floats, Ints


class Rates(NamedTuple):
    """Chains that share a CSR pattern, with one row of `values` each. Solves ignore the entries on the diagonal."""

    indptr: Ints
    indices: Ints
    values: Floats
    runs: Ints
    """Where each run of states starts, and then the number of states. In a run, each row is the one before, shifted
    one column right; it has the same exits; and it leads to no other state of the run than the next."""

    @classmethod
    def of(cls, indptr: Ints, indices: Ints, values: Floats) -> "Rates":
        """Chains in which each state is a run of its own."""
        return cls(indptr, indices, values, np.arange(len(indptr)))

    def with_apart(self, states: Ints) -> "Rates":
        """The same chains, with each of `states` as a run of its own."""
        if len(self.runs) == len(self.indptr) or not len(states):
            return self
        bounds = np.sort(np.concatenate((self.runs, states, states + 1)))
        return self._replace(runs=bounds[np.append(True, bounds[1:] > bounds[:-1])])


def reached(moves: sparray, starts: Flags) -> Flags:
    """The states on some path from one of `starts`. Every stored entry of `moves` is an edge."""
    if not starts.any():
        return starts
    return np.isfinite(dijkstra(moves, indices=np.flatnonzero(starts), unweighted=True, min_only=True))
