"""The paper's first two steps: the absorbing chain's generator, and its initial vector from the recurrent chain.

A skeleton's graph is lifted over the k phases of a freeze, straight into CSR. A frozen state becomes k neighbouring
states. With r = k/freeze, and A the moves during a freeze, their part of the generator is A ⊗ I + I ⊗ r·(shift - I),
and the last phase takes the thaws at rate r.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints, keep_freed_arrays, sorted_union
from fastaoi.errors import LimitError
from fastaoi.jit import helper, kernel
from fastaoi.numerics.patterns import Rates, row_numbers
from fastaoi.numerics.resolvent import stationary
from fastaoi.states.batch import Batch, Traffic
from fastaoi.states.graph import Graph

MAX_ENTRIES = 150_000_000
"""Non-zeros of a generator. A solve takes about 40 bytes for each."""
_CACHED_ROWS = 256  # rows that are copied from stay in the first cache


class Chains(NamedTuple):
    """Absorbing chains of one shape, with a row for each system: the paper's S, β, V1, V2 and h."""

    generator: Rates
    initial: Floats
    success: Floats
    failure: Floats
    aoi_states: Floats
    groups: Ints | None = None
    """As for `Resolvent`."""


def build(batch: Batch) -> tuple[Chains, Traffic]:
    """Build the chains of systems that share their `k`."""
    assert (batch.k == batch.k[0]).all()
    keep_freed_arrays()
    k, skeleton = _check_size(batch), batch.skeleton
    clock = _clock(batch)
    traffic, time = _solve_recurrent(batch, k, clock)
    graph = skeleton.absorbing
    phases = Phases.of(graph, k)
    success, failure = graph.success(batch.base_rates), graph.failure(batch.base_rates)
    generator = lift(graph, k, graph.rates(batch.base_rates), success + failure, clock)
    initial = np.zeros((len(clock), phases.first[-1]))
    initial[:, phases.first[skeleton.starts]] = traffic.initial
    if skeleton.rules.births_in_freezes:
        _add_births_in_freezes(batch, time / (time.sum(axis=1) * traffic.birth_rate)[:, None], initial)
    success, failure, aoi_states = map(phases.spread, (success, failure, skeleton.aoi_states))
    return Chains(generator, initial, success, failure, aoi_states, _groups_of(graph, k)), traffic


def _check_size(batch: Batch) -> int:
    """Return the number of phases, if a chain with so many can be built."""
    k = float(batch.k[0])
    if k == math.inf:
        raise LimitError(
            "a deterministic freeze (k=inf) has no finite chain. Give a finite k, or solve with engine='reduced'."
        )
    if (entries := count_entries(batch.skeleton.absorbing, k)) > MAX_ENTRIES:
        raise LimitError(
            f"k={k:.12g} gives a chain with {entries:.3g} non-zeros, past the limit of {MAX_ENTRIES:.3g}. "
            "Lower k, or solve with engine='reduced'."
        )
    return int(k)


def _solve_recurrent(batch: Batch, k: int, clock: Floats) -> tuple[Traffic, Floats]:
    """The traffic, and the time in each state of the lifted recurrent chain."""
    graph = batch.skeleton.recurrent
    phases = Phases.of(graph, k)
    rates = graph.rates(batch.base_rates)
    generator = lift(graph, k, rates, np.zeros((len(clock), len(graph.frozen))), clock)
    time = stationary(generator, phases.first[graph.entries[0]], _groups_of(graph, k))
    ended = activity(batch, graph, time)
    parts = np.add.reduceat(time, phases.first[:-1], axis=1), ended, graph.through_jump(ended, rates)
    return Traffic.of(batch, batch.skeleton.traffic(np.concatenate(parts, axis=1), batch.base_rates)), time


def _add_births_in_freezes(batch: Batch, time: Floats, initial: Floats) -> None:
    """Such a packet starts in the phase that the freeze has reached. `time` is that spent for each birth."""
    skeleton, k = batch.skeleton, int(batch.k[0])
    births = skeleton.births_in_freezes
    sources = Phases.of(skeleton.recurrent, k).first[births.origins]
    targets = Phases.of(skeleton.absorbing, k).first[births.targets]
    for source, target, rate in zip(
        sources, targets, (batch.base_rates[:, births.base_rates] * births.weights).T, strict=True
    ):
        initial[:, target : target + k] += rate[:, None] * time[:, source : source + k]


def activity(batch: Batch, graph: Graph, time: Floats) -> Floats:
    """From the time in each state of a lifted chain: the time in each unfrozen state, and the thaws in each frozen."""
    last_phases = Phases.of(graph, int(batch.k[0])).first[1:] - 1
    return time.take(last_phases, axis=1) * np.where(graph.frozen, _clock(batch)[:, None], 1)


def _clock(batch: Batch) -> Floats:
    """The rate at which a freeze's phases end."""
    return batch.k / batch.freeze if batch.skeleton.rules.freezes else np.zeros(len(batch.freeze))


class Phases(NamedTuple):
    """Where the states of a graph lie in the lifted chain."""

    first: Ints
    """The first phase of each state, and then the number of states."""
    blocks: Ints
    """As in `Rates`. All phases of a state but the last are one block."""

    @staticmethod
    @lru_cache(maxsize=8)
    def of(graph: Graph, k: int) -> "Phases":
        first = np.concatenate(([0], np.where(graph.frozen, k, 1).cumsum()))
        return Phases(first, sorted_union(first, first[1:] - 1))

    def spread(self, values: Floats) -> Floats:
        """Copy each state's value to all of its phases."""
        out = np.empty((len(values), self.first[-1]))
        _spread(values, self.first, out)
        return out


def _groups_of(graph: Graph, k: int) -> Ints | None:
    """With channels, a number for each state of the lifted chain. Their cycles join only states of one number.

    It is None with no channel, or if a service too has cycles.
    """
    if graph.blocks.conditions == 1:
        return None
    rows = row_numbers(graph.indptr)
    if (graph.frozen[rows] & ~graph.thaws & (graph.groups[graph.targets] < graph.groups[rows])).any():
        return None
    first = Phases.of(graph, k).first
    return np.arange(first[-1]) + (graph.groups * k - first[:-1]).repeat(np.diff(first))


def count_states(graph: Graph, k: Any) -> Any:
    return len(graph.frozen) + (k - 1) * np.count_nonzero(graph.frozen)


def count_entries(graph: Graph, k: Any) -> Any:
    """The number of non-zeros of the lifted generator, for one k or an array of them."""
    return len(graph.targets) + len(graph.frozen) + (k - 1) * _entries_per_phase(graph)


@lru_cache(maxsize=8)
def _entries_per_phase(graph: Graph) -> float:
    return float(np.diff(graph.indptr)[graph.frozen].sum() - graph.thaws.sum() + 2 * graph.frozen.sum())


def lift(graph: Graph, k: int, rates: Floats, exits: Floats, clock: Floats) -> Rates:
    """The generators, with their diagonals, for the graph's `rates` and `exits` and the phase rates `clock`."""
    phases, entries = Phases.of(graph, k), int(count_entries(graph, k))
    indptr, indices = np.empty(phases.first[-1] + 1, np.int32), np.empty(entries, np.int32)
    values = np.empty((len(rates), entries))
    row = np.empty(2 * len(phases.first), np.int64), np.empty(2 * len(phases.first))  # workspace for one row
    _lift(graph.indptr, graph.targets, graph.thaws, phases.first, rates, exits, clock, indptr, indices, values, *row)
    # At k = 1 a thaw can share its entry with the diagonal, or with another edge, which leaves some unused.
    return Rates(indptr, indices[: indptr[-1]], np.ascontiguousarray(values[:, : indptr[-1]]), phases.blocks)


@kernel
def _spread(values: Floats, first: Ints, out: Floats) -> None:
    """np.repeat would do, but it holds the GIL."""
    for point in range(len(out)):
        for state in range(len(first) - 1):
            phases = out[point, first[state] : first[state + 1]]
            for phase in range(len(phases)):
                phases[phase] = values[point, state]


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
    columns: Ints,
    weights: Floats,
) -> None:
    for point in range(len(rates)):
        filled = indptr[0] = 0
        for state in range(len(first) - 1):
            k = first[state + 1] - first[state]
            # All phases but the last have one row, shifted along. The last has its own.
            for phase, repeats in ((0, k - 1), (k - 1, 1)):
                last, row = phase == k - 1, first[state] + phase
                width, leaving = 0, exits[point, state]
                for e in range(rows[state], rows[state + 1]):
                    column = first[targets[e]] + (0 if thaws[e] else phase)
                    if (last or not thaws[e]) and column != row:
                        weight = rates[point, e] * (clock[point] if thaws[e] else 1.0)
                        width, leaving = _insert(column, weight, columns, weights, width), leaving + weight
                if not last:
                    width = _insert(row + 1, clock[point], columns, weights, width)
                    leaving += clock[point]
                width = _insert(row, -leaving, columns, weights, width)

                _repeat(columns[:width], weights, repeats, indices[filled:], values[point, filled:])
                ends = indptr[row + 1 :]
                for repeat in range(repeats):
                    ends[repeat] = filled + (repeat + 1) * width
                filled += repeats * width


@helper
def _insert(column: int, weight: float, columns: Ints, weights: Floats, width: int) -> int:
    """Add an entry to a sorted row of `width` entries, and return its new width."""
    place = width
    while place > 0 and columns[place - 1] > column:
        place -= 1
    if place > 0 and columns[place - 1] == column:
        weights[place - 1] += weight
        return width
    for later in range(width, place, -1):
        columns[later], weights[later] = columns[later - 1], weights[later - 1]
    columns[place], weights[place] = column, weight
    return width + 1


@helper
def _repeat(columns: Ints, weights: Floats, repeats: int, indices: Ints, values: Floats) -> None:
    """Write a row `repeats` times, a column further right each time. Doubling makes the copies long."""
    if repeats == 0:
        return
    width, done = len(columns), 1
    for j in range(width):
        indices[j], values[j] = columns[j], weights[j]
    while done < repeats:
        more = min(min(done, _CACHED_ROWS), repeats - done)
        next_indices, next_values = indices[done * width :], values[done * width :]
        for j in range(more * width):
            next_indices[j], next_values[j] = indices[j] + done, values[j]
        done += more
