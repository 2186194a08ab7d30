"""LU factors of a chain whose edges nearly all point forward.

The border is the set of states that some edge points back to. The other states form a triangle, whose factors are
the matrix itself. Eliminating them leaves a small dense chain on the border, which is factorised as by Grassmann,
Taksar and Heyman (GTH): each pivot is a sum of rates and never a difference, so stiffness costs no accuracy.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import WIDTH, full, is_zero, load, store, total
from fastaoi.jit.stopping import interruptibly
from fastaoi.numerics.patterns import FLUSH_FLOW, Rates


class _Triangle(NamedTuple):
    indptr: Ints
    indices: Ints
    rates: Floats
    exits: Floats
    blocks: Ints
    """As in `Rates`, but each state of the border is a block by itself."""
    holding: Floats
    """The mean holding time, by system and block."""
    on_border: Flags
    border: Ints


def find_border(rates: Rates) -> Flags:
    """The indices of each row must be sorted."""
    border = np.zeros(len(rates.indptr) - 1, bool)
    _mark_border(rates.indptr.view(np.uint32), rates.indices.view(np.uint32), rates.blocks, border)
    return border


class Elimination:
    """Solves with -S, where S has `rates` off its diagonal and each row leaks at its rate in `exits`."""

    def __init__(self, rates: Rates, exits: Floats, on_border: Flags) -> None:
        border, systems = on_border.nonzero()[0], len(exits)
        blocks = rates.with_apart(border).blocks
        # Unsigned indices spare the kernels a test for negative ones.
        pattern = rates.indptr.view(np.uint32), rates.indices.view(np.uint32)
        holding = np.empty((systems, len(blocks) - 1))
        self._triangle = _Triangle(*pattern, rates.values, exits, blocks, holding, on_border, border)
        _fill_holding_times(self._triangle)
        self._dense = np.zeros((systems, len(border), len(border) + 1))
        interruptibly(
            partial(_factor_rows, self._triangle, self._dense, np.zeros(len(on_border)), np.zeros(2 * WIDTH)),
            is_brief=len(border) * (len(rates.indices) + len(border) ** 2) < 1e8,  # multiply-adds
        )

    def forward(self, b: Floats) -> Floats:
        """y with y·(-S) = b."""
        y = np.empty(b.shape)
        _forward(self._triangle, self._dense, b, y, np.empty(self._dense.shape[1]), np.zeros(2 * WIDTH))
        return y


@kernel
def _mark_border(indptr: Ints, indices: Ints, blocks: Ints, border: Flags) -> None:
    for block in range(len(blocks) - 1):
        first = blocks[block]
        for e in range(indptr[first], indptr[first + 1]):
            if indices[e] >= first:
                break
            for shift in range(blocks[block + 1] - first):
                border[indices[e] + shift] = True


@kernel
def _fill_holding_times(triangle: _Triangle) -> None:
    indptr, indices, rates, exits, blocks, holding, _, _ = triangle
    for point in range(len(rates)):
        for block in range(len(blocks) - 1):
            state = np.uint32(blocks[block])
            leaving = exits[point, state]
            for e in range(indptr[state], indptr[state + 1]):
                leaving += rates[point, e] if indices[e] != state else 0.0
            holding[point, block] = 1 / leaving


@helper
def _pass_on(triangle: _Triangle, point: int, state: int, time: float, flow: Floats) -> None:
    """Add the flow out of a state, where `time` is spent. A diagonal entry spoils flow[state] itself."""
    for e in range(triangle.indptr[state], triangle.indptr[state + 1]):
        flow[triangle.indices[e]] += time * triangle.rates[point, e]


@helper
def _sweep(triangle: _Triangle, point: int, first_block: int, flow: Floats, powers: Floats) -> None:
    """Turn the flow into each state of the triangle into the time spent there, and pass it on towards the border."""
    blocks = triangle.blocks
    for block in range(first_block, len(blocks) - 1):
        first, count, holding = blocks[block], blocks[block + 1] - blocks[block], triangle.holding[point, block]
        in_lanes = count - count % WIDTH
        zeros = 0
        while zeros < in_lanes and is_zero(load(flow, first + zeros)):
            zeros += WIDTH
        if zeros < in_lanes:
            _sweep_block(triangle, point, first, in_lanes, holding, flow, powers)
        for state in range(np.uint32(first + in_lanes), np.uint32(first + count)):
            if flow[state] != 0 and not triangle.on_border[state]:
                time = flow[state] * holding if abs(flow[state]) > FLUSH_FLOW else 0.0
                _pass_on(triangle, point, state, time, flow)
                flow[state] = time


@helper
def _sweep_block(
    triangle: _Triangle, point: int, first: int, count: int, holding: float, flow: Floats, powers: Floats
) -> None:
    """The same for `count` states of a block, a vector at a time. Otherwise each would wait for the one before."""
    indices, rates = triangle.indices, triangle.rates[point]
    edges, onward = range(triangle.indptr[first], triangle.indptr[first + 1]), 0.0
    for e in edges:
        onward += rates[e] if indices[e] == first + 1 else 0.0
    # powers[WIDTH + n] is the time that a unit of flow spends n states further on. Zeros stand before it.
    powers[WIDTH] = holding
    for n in range(WIDTH + 1, 2 * WIDTH):
        powers[n] = powers[n - 1] * onward * holding if powers[n - 1] > 1e-150 else 0.0
    carried = 0.0
    for shift in range(0, count, WIDTH):
        inflow, time = flow[first + shift :], full(0.0)
        for n in range(WIDTH):
            time += inflow[n] * load(powers, WIDTH - n)
        time += carried * load(powers, WIDTH)
        store(inflow, 0, time)
        carried = inflow[WIDTH - 1] * onward if abs(inflow[WIDTH - 1]) > FLUSH_FLOW else 0.0
        for e in edges:
            if indices[e] != first and indices[e] != first + 1:
                store(flow, indices[e] + shift, load(flow, indices[e] + shift) + time * rates[e])
    flow[first + count] += carried


@kernel
def _factor_rows(triangle: _Triangle, dense: Floats, flow: Floats, powers: Floats, stop: Flags) -> None:
    """Fill rows of `dense` with -L below the diagonal, the pivots on it, -U above it, and exit rates at the end."""
    border, size = triangle.border, len(triangle.border)
    for point in range(len(dense)):
        exits, block = triangle.exits[point], 0
        for r in range(size):
            if stop[0]:
                return
            row = dense[point, r]
            _pass_on(triangle, point, border[r], 1.0, flow)
            while triangle.blocks[block] < border[r]:
                block += 1
            _sweep(triangle, point, block, flow, powers)
            for c in range(size):
                row[c], flow[border[c]] = flow[border[c]], 0.0
            row[size] = exits[border[r]] + _drain(flow[border[r] :], exits[border[r] :])
            for c in range(r):
                if row[c] != 0:
                    share = row[c] = row[c] / dense[point, c, c]
                    rest, pivot_row = row[c + 1 :], dense[point, c, c + 1 :]
                    for j in range(len(rest)):
                        rest[j] += share * pivot_row[j]
            row[r] = 0.0
            for c in range(r + 1, size + 1):
                row[r] += row[c]


@helper
def _drain(time: Floats, exits: Floats) -> float:
    """Σ time·exits. It leaves `time` zero."""
    sums, leaked, in_lanes = full(0.0), 0.0, len(time) - len(time) % WIDTH
    for state in range(0, in_lanes, WIDTH):
        if not is_zero(load(time, state)):
            sums += load(time, state) * load(exits, state)
            store(time, state, full(0.0))
    for state in range(in_lanes, len(time)):
        leaked, time[state] = leaked + time[state] * exits[state], 0.0
    return total(sums) + leaked


@kernel
def _forward(triangle: _Triangle, dense: Floats, b: Floats, y: Floats, known: Floats, powers: Floats) -> None:
    """A first sweep finds the flow into the border, and a second spreads the border's solution over the rest."""
    border, size = triangle.border, len(triangle.border)
    for point in range(len(b)):
        flow, given = y[point], b[point]
        for state in range(len(flow)):
            flow[state] = given[state]
        _sweep(triangle, point, 0, flow, powers)
        if not size:
            continue
        for r in range(size):
            known[r] = flow[border[r]]
        _solve_border_forward(dense[point], size, known)
        for state in range(len(flow)):
            flow[state] = given[state]
        for r in range(size):
            _pass_on(triangle, point, border[r], known[r], flow)
        _sweep(triangle, point, 0, flow, powers)
        for r in range(size):
            flow[border[r]] = known[r]


@helper
def _solve_border_forward(factors: Floats, size: int, known: Floats) -> None:
    """Turn the flows into the border's states into the times spent there."""
    for r in range(size):
        known[r] /= factors[r, r]
        for c in range(r + 1, size):
            known[c] += known[r] * factors[r, c]
    for r in range(size - 1, 0, -1):
        for c in range(r):
            known[c] += known[r] * factors[r, c]
