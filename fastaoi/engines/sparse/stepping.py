"""Steps v ← v·P of a uniformized chain.

In a lifted chain, neighbouring columns of P are the same few numbers, shifted by one. Such a block of columns is a sum
of shifted vectors, which vectorises. Blocks are found in the matrix itself, so a user's chain gains from them too.
"""

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import WIDTH, full, load, store, total, where_negative
from fastaoi.numerics.patterns import Rates, dot, row_numbers

_FLUSH = 1e-200  # mass this small is dropped before it becomes denormal, and slow


class Stepper:
    """Takes steps of P = I + S/rate, and records v·rewards before each."""

    def __init__(self, generator: Rates, rate: float, rewards: Floats) -> None:
        """Every row of the generator must store its diagonal."""
        size, rows, columns = len(generator.indptr) - 1, row_numbers(generator.indptr), generator.indices
        steps, by_column = (generator.values[0] + rate * (rows == columns)) / rate, np.argsort(columns, kind="stable")
        indptr = np.append(0, np.bincount(columns, minlength=size).cumsum())
        self._columns = (indptr.astype(np.uint32), rows[by_column].astype(np.uint32), steps[by_column], rewards)
        starts = np.ones(size + 1, bool)
        _mark_blocks(*self._columns, starts)
        self._blocks = np.flatnonzero(starts).astype(np.uint32)
        # The lowest state that can be reached from each state or any later one.
        self._lowest = np.minimum.accumulate(columns[generator.indptr[-2::-1]])[::-1]

    def advance(self, mass: Floats, steps: int) -> tuple[Floats, Floats]:
        """The mass after so many steps, and the two rewards at each step."""
        first = int(np.argmax(mass > 0))
        while self._lowest[first] < first:
            first = self._lowest[first]
        blocks = self._blocks[self._blocks.searchsorted(first, "right") - 1 :]
        buffers, earned = np.vstack((mass, np.zeros(len(mass)))), np.zeros((2, steps + 1))
        earned[:, 0] = dot(self._columns[3], mass[None])
        _advance(*self._columns, blocks, buffers, earned)
        return buffers[steps % 2], earned[:, :-1]


@kernel
def _mark_blocks(indptr: Ints, indices: Ints, values: Floats, rewards: Floats, starts: np.ndarray) -> None:
    for j in range(1, len(indptr) - 1):
        width = indptr[j + 1] - indptr[j]
        same = width == indptr[j] - indptr[j - 1]
        same &= rewards[0, j] == rewards[0, j - 1] and rewards[1, j] == rewards[1, j - 1]
        for e in range(indptr[j], indptr[j + 1]):
            same = same and indices[e] == indices[e - width] + 1 and values[e] == values[e - width]
        starts[j] = not same


@kernel(compiles_in=1, steps=lambda indptr, indices, *rest: len(indices) * rest[-1].shape[1] / 2)
def _advance(
    indptr: Ints, indices: Ints, values: Floats, rewards: Floats, blocks: Ints, buffers: Floats, earned: Floats
) -> None:
    for step in range(earned.shape[1] - 1):
        old, new = buffers[step % 2], buffers[1 - step % 2]
        aoi = peak = 0.0
        for block in range(len(blocks) - 1):
            start, stop = blocks[block], blocks[block + 1]
            mass = _step_block(indptr, indices, values, start, stop, old, new)
            aoi += mass * rewards[0, start]
            peak += mass * rewards[1, start]
        earned[0, step + 1], earned[1, step + 1] = aoi, peak


@helper(inline=True)
def _step_block(indptr: Ints, indices: Ints, values: Floats, start: int, stop: int, old: Floats, new: Floats) -> float:
    """Fill in the columns of a block, a vector at a time and then one by one. Returns their sum."""
    in_lanes, mass = (stop - start) // WIDTH * WIDTH, 0.0
    if in_lanes:
        sums = full(0.0)
        for shift in range(0, in_lanes, WIDTH):
            inflow = full(0.0)
            for e in range(indptr[start], indptr[start + 1]):
                inflow += values[e] * load(old, indices[e] + shift)
            inflow = where_negative(inflow - _FLUSH, full(0.0), inflow)
            store(new, start + shift, inflow)
            sums += inflow
        mass = total(sums)
    for j in range(start + in_lanes, stop):
        value = 0.0
        for e in range(indptr[j], indptr[j + 1]):
            value += values[e] * old[indices[e]]
        new[j] = value if value > _FLUSH else 0.0
        mass += value
    return mass
