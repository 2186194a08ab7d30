"""Lifts a skeleton's graph over the k phases of a freeze, straight into CSR.

A frozen state becomes k neighbouring states. With r = k/freeze, and A the moves during a freeze, their block is
A ⊗ I + I ⊗ r·(shift - I), and the last phase takes the thaws at rate r.
"""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.jit import kernel
from fastaoi.linalg.resolvent import Rates
from fastaoi.model.skeleton import Graph


class Phases(NamedTuple):
    """Where the states of a graph lie in the lifted chain."""

    counts: Ints
    first: Ints
    """The first phase of each state, and then the number of states."""

    @classmethod
    def of(cls, graph: Graph, k: int) -> "Phases":
        counts = np.where(graph.frozen, k, 1)
        return cls(counts, np.concatenate(([0], counts.cumsum())))

    def spread(self, values: Floats) -> Floats:
        """Copy each state's value to all of its phases."""
        out = np.empty((len(values), self.first[-1]))
        _spread(values, self.first, out)
        return out


def count_entries(graph: Graph, k: float) -> float:
    """The number of non-zeros of the lifted generator."""
    repeated = np.diff(graph.indptr)[graph.frozen].sum() - graph.thaws.sum() + 2 * graph.frozen.sum()
    return len(graph.targets) + len(graph.frozen) + (k - 1) * float(repeated)


def lift(graph: Graph, phases: Phases, rates: Floats, exits: Floats, clock: Floats) -> Rates:
    """The generators, with their diagonals, for the graph's `rates` and `exits` and the phase rates `clock`."""
    entries = int(count_entries(graph, int(phases.counts.max())))
    lifted = Rates(
        np.zeros(phases.first[-1] + 1, np.int32), np.empty(entries, np.int32), np.empty((len(rates), entries))
    )
    _lift(graph.indptr, graph.targets, graph.thaws, phases.first, rates, exits, clock, *lifted)
    return lifted


@kernel
def _spread(values: Floats, first: Ints, out: Floats) -> None:
    """np.repeat would do, but it holds the GIL."""
    for point in range(len(out)):
        for state in range(len(first) - 1):
            out[point, first[state] : first[state + 1]] = values[point, state]


@kernel
def _lift(
    rows: Ints,
    targets: Ints,
    thaws: Flags,
    first: Ints,
    rates: Floats,
    exits: Floats,
    clock: Floats,
    indptr: Ints,
    indices: Ints,
    values: Floats,
) -> None:
    columns, weights = np.empty(len(first) + 1, np.int64), np.empty(len(first) + 1)
    for point in range(len(rates)):
        filled = 0
        for state in range(len(first) - 1):
            k = first[state + 1] - first[state]
            # All phases but the last have one row, shifted along. The last has its own.
            for phase, repeats in ((0, k - 1), (k - 1, 1)):
                last, row = phase == k - 1, first[state] + phase
                width, leaving = 0, exits[point, state]
                for e in range(rows[state], rows[state + 1]):
                    if not thaws[e]:
                        columns[width], weights[width] = first[targets[e]] + phase, rates[point, e]
                    elif last:
                        columns[width], weights[width] = first[targets[e]], rates[point, e] * clock[point]
                    else:
                        continue
                    leaving += weights[width]
                    width += 1
                if not last:
                    width = _insert(row + 1, clock[point], columns, weights, width)
                    leaving += clock[point]
                width = _insert(row, -leaving, columns, weights, width)

                _repeat(columns[:width], weights, repeats, indices[filled:], values[point, filled:])
                ends = indptr[row + 1 :]
                for repeat in range(repeats):
                    ends[repeat] = filled + (repeat + 1) * width
                filled += repeats * width


@kernel
def _insert(column: int, weight: float, columns: Ints, weights: Floats, width: int) -> int:
    """Add an entry to a sorted row of `width` entries, and return its new width."""
    place = width
    while place > 0 and columns[place - 1] > column:
        columns[place], weights[place] = columns[place - 1], weights[place - 1]
        place -= 1
    columns[place], weights[place] = column, weight
    return width + 1


@kernel
def _repeat(columns: Ints, weights: Floats, repeats: int, indices: Ints, values: Floats) -> None:
    """Write a row `repeats` times, a column further right each time. Doubling makes the copies long."""
    if repeats == 0:
        return
    width, done = len(columns), 1
    for j in range(width):
        indices[j], values[j] = columns[j], weights[j]
    while done < repeats:
        more = min(done, repeats - done)
        next_indices, next_values = indices[done * width :], values[done * width :]
        for j in range(more * width):
            next_indices[j], next_values[j] = indices[j] + done, values[j]
        done += more
