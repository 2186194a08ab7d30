"""LU factors of a chain whose edges nearly all point forward.

The border is the set of states that some edge points back to. The other states form a triangle, whose factors are
the matrix itself. Eliminating them leaves a small dense chain on the border, which is factorised as by Grassmann,
Taksar and Heyman (GTH): each pivot is a sum of rates and never a difference, so stiffness costs no accuracy.
"""

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.jit import fused_kernel

_NEGLIGIBLE = 1e-290  # smaller flows are dropped before they become denormal, and slow
_SLICE = 1e8  # multiply-adds in one call of a kernel, so that Ctrl-C is prompt

_Triangle = tuple[Ints, Ints, Floats, Floats, Flags, Ints]
"""The CSR arrays, each state's mean holding time, whether it is on the border, and the border's states."""


def find_border(indptr: Ints, indices: Ints) -> Flags:
    """The indices of each row must be sorted."""
    border = np.zeros(len(indptr) - 1, bool)
    _mark_border(indptr.view(np.uint32), indices.view(np.uint32), border)
    return border


class Elimination:
    """Solves with -S, where S has `rates` off its diagonal and each row leaks at its rate in `exits`."""

    def __init__(self, indptr: Ints, indices: Ints, rates: Floats, exits: Floats, on_border: Flags) -> None:
        border = np.flatnonzero(on_border)
        holding = np.empty(exits.shape)
        _holding_times(indptr, indices, rates, exits, holding)
        # Unsigned indices spare the kernels a test for negative ones.
        self._triangle = (indptr.view(np.uint32), indices.view(np.uint32), rates, holding, on_border, border)
        self._dense = np.zeros((len(rates), len(border), len(border) + 1))
        step = int(_SLICE / (len(indices) + len(border) ** 2 + 1)) + 1
        for start in range(0, len(border), step):
            _factor_rows(self._triangle, exits, self._dense, start, min(start + step, len(border)))

    def forward(self, b: Floats) -> Floats:
        """y with y·(-S) = b."""
        y = np.empty(b.shape)
        _forward(self._triangle, self._dense, b, y)
        return y

    def backward(self, b: Floats) -> Floats:
        """x with (-S)·x = b."""
        x = np.zeros(b.shape)
        _backward(self._triangle, self._dense, b, x)
        return x


@fused_kernel
def _mark_border(indptr: Ints, indices: Ints, border: Flags) -> None:
    for i in range(len(border)):
        e = indptr[i]
        while e < indptr[i + 1] and indices[e] < i:
            border[indices[e]] = True
            e += np.uint32(1)


@fused_kernel
def _holding_times(indptr: Ints, indices: Ints, rates: Floats, exits: Floats, holding: Floats) -> None:
    for point in range(len(rates)):
        for i in range(exits.shape[1]):
            total = exits[point, i]
            for e in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                total += rates[point, e] if indices[e] != i else 0.0
            holding[point, i] = 1 / total


@fused_kernel
def _pass_on(indptr: Ints, indices: Ints, rates: Floats, i: int, time: float, flow: Floats) -> None:
    """Add the flow out of state i, where `time` is spent. The caller overwrites flow[i], which a diagonal spoils."""
    for e in range(indptr[i], indptr[i + 1]):
        flow[indices[e]] += time * rates[e]


@fused_kernel
def _factor_rows(triangle: _Triangle, exits: Floats, dense: Floats, start: int, stop: int) -> None:
    """Fill rows of `dense` with -L below the diagonal, the pivots on it, -U above it, and exit rates at the end."""
    indptr, indices, rates, holding, on_border, border = triangle
    size = len(border)
    flow = np.zeros(len(on_border))
    for point in range(len(rates)):
        own = rates[point]
        for r in range(start, stop):
            row = dense[point, r]
            _pass_on(indptr, indices, own, border[r], 1.0, flow)
            row[size] = exits[point, border[r]]
            for i in range(border[r] + 1, len(flow)):
                if flow[i] != 0 and not on_border[i]:
                    if flow[i] > _NEGLIGIBLE:
                        time = flow[i] * holding[point, i]
                        row[size] += time * exits[point, i]
                        _pass_on(indptr, indices, own, i, time, flow)
                    flow[i] = 0.0
            for c in range(size):
                row[c], flow[border[c]] = flow[border[c]], 0.0
            for c in range(r):
                if row[c] != 0:
                    share = row[c] = row[c] / dense[point, c, c]
                    rest, pivot_row = row[c + 1 :], dense[point, c, c + 1 :]
                    for j in range(len(rest)):
                        rest[j] += share * pivot_row[j]
            row[r] = 0.0
            for c in range(r + 1, size + 1):
                row[r] += row[c]


@fused_kernel
def _forward(triangle: _Triangle, dense: Floats, b: Floats, y: Floats) -> None:
    """A first sweep finds the flow into the border, and a second spreads the border's solution over the rest."""
    indptr, indices, rates, holding, on_border, border = triangle
    size = len(border)
    known = np.empty(size)
    for point in range(len(b)):
        flow, own = y[point], rates[point]
        for sweep in range(2 if size else 1):
            for i in range(len(flow)):
                flow[i] = b[point, i]
            for r in range(size * sweep):
                _pass_on(indptr, indices, own, border[r], known[r], flow)
            for i in range(len(flow)):
                if not on_border[i]:
                    time = flow[i] * holding[point, i] if abs(flow[i]) > _NEGLIGIBLE else 0.0
                    _pass_on(indptr, indices, own, i, time, flow)
                    flow[i] = time
            if sweep == 0:
                for r in range(size):
                    known[r] = flow[border[r]]
                for r in range(size):
                    known[r] /= dense[point, r, r]
                    for c in range(r + 1, size):
                        known[c] += known[r] * dense[point, r, c]
                for r in range(size - 1, 0, -1):
                    for c in range(r):
                        known[c] += known[r] * dense[point, r, c]
        for r in range(size):
            flow[border[r]] = known[r]


@fused_kernel
def _backward(triangle: _Triangle, dense: Floats, b: Floats, x: Floats) -> None:
    """A first sweep finds what each border state earns until it meets the border again. A second fills in the rest."""
    indptr, indices, rates, holding, on_border, border = triangle
    size = len(border)
    known = np.empty(size)
    for point in range(len(b)):
        for sweep in range(2 if size else 1):
            r = size
            for i in range(b.shape[1] - 1, -1, -1):
                total = b[point, i]
                for e in range(indptr[i], indptr[i + 1]):
                    total += rates[point, e] * x[point, indices[e]] if indices[e] != i else 0.0
                if on_border[i]:
                    r -= 1
                    known[r] = total
                else:
                    x[point, i] = total * holding[point, i] if abs(total) > _NEGLIGIBLE else 0.0
            if sweep == 0:
                for r in range(size):
                    for c in range(r):
                        known[r] += dense[point, r, c] * known[c]
                for r in range(size - 1, -1, -1):
                    for c in range(r + 1, size):
                        known[r] += dense[point, r, c] * known[c]
                    x[point, border[r]] = known[r] = known[r] / dense[point, r, r]
