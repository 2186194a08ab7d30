"""Sparse products with a fixed pattern."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import WIDTH, full, load, total

_BLOCK = 2048


class Product(NamedTuple):
    """The map out[into[e]] += a[left[e]] · b[right[e]], over all terms e.

    It can refill a matrix's entries from parameters, or multiply a vector or a matrix by a matrix.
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


@kernel(steps=lambda terms, a, *_: terms.shape[1] * len(a))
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
