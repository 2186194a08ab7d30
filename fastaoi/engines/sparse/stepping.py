"""Steps v ← v·P of a uniformized chain.

In a lifted chain, neighbouring columns of P are the same few numbers, shifted by one. Such a run of columns is a sum
of shifted vectors, which vectorises. Runs are found in the matrix itself, so a user's chain gains from them too.
"""

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.jit import kernel, vector_kernel
from fastaoi.numerics.products import row_numbers
from fastaoi.numerics.rates import Rates

_SHORT_RUN = 12
_FLUSH = 1e-200  # mass this small is dropped before it becomes denormal, and slow


class Stepper:
    """Takes steps of P = I + S/rate, and records v·rewards before each."""

    def __init__(self, generator: Rates, rate: float, rewards: Floats) -> None:
        """Every row of the generator must store its diagonal."""
        size, rows, columns = len(generator.indptr) - 1, row_numbers(generator.indptr), generator.indices
        steps, by_column = (generator.values[0] + rate * (rows == columns)) / rate, np.argsort(columns, kind="stable")
        indptr = np.append(0, np.bincount(columns, minlength=size).cumsum())
        self._columns = (indptr, rows[by_column], steps[by_column], rewards)
        starts = np.ones(size + 1, bool)
        _mark_runs(*self._columns, starts)
        self._runs = np.flatnonzero(starts)
        # The lowest state that can be reached from each state or any later one.
        self._lowest = np.minimum.accumulate(columns[generator.indptr[-2::-1]])[::-1]

    def advance(self, mass: Floats, steps: int) -> tuple[Floats, Floats]:
        """The mass after so many steps, and the two rewards at each step."""
        first = int(np.argmax(mass > 0))
        while self._lowest[first] < first:
            first = self._lowest[first]
        runs = self._runs[self._runs.searchsorted(first, "right") - 1 :]
        buffers, earned = np.vstack((mass, np.zeros(len(mass)))), np.zeros((2, steps))
        _advance(*self._columns, runs, buffers, earned)
        return buffers[steps % 2], earned


@kernel
def _mark_runs(indptr: Ints, indices: Ints, values: Floats, rewards: Floats, starts: np.ndarray) -> None:
    for j in range(1, len(indptr) - 1):
        width = indptr[j + 1] - indptr[j]
        same = width == indptr[j] - indptr[j - 1]
        same &= rewards[0, j] == rewards[0, j - 1] and rewards[1, j] == rewards[1, j - 1]
        for e in range(indptr[j], indptr[j + 1]):
            same = same and indices[e] == indices[e - width] + 1 and values[e] == values[e - width]
        starts[j] = not same


@vector_kernel
def _advance(
    indptr: Ints, indices: Ints, values: Floats, rewards: Floats, runs: Ints, buffers: Floats, earned: Floats
) -> None:
    aoi = peak = 0.0
    for j in range(buffers.shape[1]):
        aoi += buffers[0, j] * rewards[0, j]
        peak += buffers[0, j] * rewards[1, j]
    for step in range(earned.shape[1]):
        earned[0, step], earned[1, step] = aoi, peak
        old, new = buffers[step % 2], buffers[1 - step % 2]
        aoi = peak = 0.0
        for run in range(len(runs) - 1):
            start, stop = runs[run], runs[run + 1]
            total = 0.0
            if stop - start < _SHORT_RUN:
                for j in range(start, stop):
                    value = 0.0
                    for e in range(indptr[j], indptr[j + 1]):
                        value += values[e] * old[indices[e]]
                    new[j] = value if value > _FLUSH else 0.0
                    total += new[j]
            else:
                total = _step_run(indices, values, indptr[start], indptr[start + 1], old, new[start:stop])
            aoi += total * rewards[0, start]
            peak += total * rewards[1, start]


@vector_kernel
def _step_run(indices: Ints, values: Floats, e: int, stop: int, old: Floats, new: Floats) -> float:
    """Fill a run from its first column's entries e..stop, up to three at a pass, and return the run's sum."""
    total = 0.0
    if stop - e == 2:
        a, b, u, v = values[e], values[e + 1], old[indices[e] :], old[indices[e + 1] :]
        for j in range(len(new)):
            value = a * u[j] + b * v[j]
            new[j] = value if value > _FLUSH else 0.0
            total += value
        return total
    if stop == e:
        new[:] = 0.0
    for first in range(e, stop, 3):
        # Three entries at a time. One that lies past the row's end is a repeat with the weight 0.
        second, third = min(first + 1, stop - 1), min(first + 2, stop - 1)
        a, b, c = values[first], values[second] * (second - first), values[third] * (third - second)
        u, v, w = old[indices[first] :], old[indices[second] :], old[indices[third] :]
        total = 0.0
        for j in range(len(new)):
            value = a * u[j] + b * v[j] + c * w[j] + (new[j] if first > e else 0.0)
            new[j] = value if value > _FLUSH else 0.0
            total += value
    return total
