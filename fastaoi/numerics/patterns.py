"""Sparse patterns that serve many sets of rates: chains, the paths in them, and products."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, sparray
from scipy.sparse.csgraph import dijkstra

from fastaoi.arrays import Flags, Floats, Ints, sorted_union
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import WIDTH, full, load, total

FLUSH_FACTOR, FLUSH, FLUSH_FLOW = 1e-150, 1e-200, 1e-290
"""Smaller values are dropped before they become denormal, and slow.

The first is for probabilities that multiply each other, and the last for an elimination, whose leaks are tiny.
"""
_BLOCK = 2048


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


def with_diagonal(moves: csr_array, exits: Floats) -> csr_array:
    """The sub-generator with the rates that `moves` has off its diagonal, whose rows leak at `exits`."""
    moves = moves - diags_array(moves.diagonal())
    return csr_array(moves - diags_array(moves.sum(axis=1) + exits))


class Product(NamedTuple):
    """The map out[into[e]] += a[left[e]] · b[right[e]], over all terms e.

    It can fill a matrix's entries from parameters, or multiply a vector or a matrix by a matrix.
    """

    terms: Ints
    """The three rows left, right and into. Kernels take this one array, since each argument costs them time."""
    size: int

    @classmethod
    def of(
        cls, left: Sequence[int] | Ints, right: Sequence[int] | Ints, into: Sequence[int] | Ints, size: int
    ) -> "Product":
        return cls(np.array([left, right, into], np.uint32), size)

    @property
    def left(self) -> Ints:
        return self.terms[0]

    @property
    def into(self) -> Ints:
        return self.terms[2]

    def __call__(self, a: Floats, b: Floats) -> Floats:
        """Apply the map to each row of `a` and the same row of `b`, or its only row."""
        out = np.zeros((len(a), self.size))
        _accumulate(self.terms, a, b, out)
        return out


def dot(a: Floats, b: Floats) -> Floats:
    """The inner product of each row of `a` with the same row of `b`, or its only row."""
    out = np.zeros(len(a))
    _dot(np.ascontiguousarray(a), np.ascontiguousarray(b), out)
    return out


def row_numbers(indptr: Ints) -> Ints:
    """The row of each entry of a CSR pattern."""
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))


@helper
def apply(terms: Ints, a: Floats, b: Floats, out: Floats) -> None:
    """Add a product's map of two vectors, of floats or of lanes, to `out`."""
    left, right, into = terms[0], terms[1], terms[2]
    for e in range(len(into)):
        out[into[e]] += a[left[e]] * b[right[e]]


@helper
def clear(vector: Floats) -> None:
    for place in range(len(vector)):
        vector[place] = 0.0


@kernel
def _accumulate(terms: Ints, a: Floats, b: Floats, out: Floats) -> None:
    for point in range(len(a)):
        apply(terms, a[point], b[min(point, len(b) - 1)], out[point])


@kernel
def _dot(a: Floats, b: Floats, out: Floats) -> None:
    # BLAS would start threads of its own. Summing by blocks keeps the rounding small over millions of terms.
    in_lanes = a.shape[1] - a.shape[1] % WIDTH
    for point in range(len(a)):
        x, y = a[point], b[min(point, len(b) - 1)]
        for start in range(0, in_lanes, _BLOCK):
            sums = full(0.0)
            for i in range(start, min(start + _BLOCK, in_lanes), WIDTH):
                sums += load(x, i) * load(y, i)
            out[point] += total(sums)
        for i in range(in_lanes, len(x)):
            out[point] += x[i] * y[i]
