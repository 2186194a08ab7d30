"""What each method of the plan accepts, and roughly how many seconds it takes for each system.

The times are fits to timings on one machine, and a poor one costs only time. They rest on a system's own numbers alone,
so that its value never depends on the batch around it.
"""

import math

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints, equal_sets
from fastaoi.chain.builder import count_entries, count_states
from fastaoi.engines.embedding import embedding
from fastaoi.engines.solved import Solved, Unsolved
from fastaoi.engines.sparse import squaring
from fastaoi.engines.transform import Exponent
from fastaoi.states.batch import Batch
from fastaoi.states.rules import AtWill

_FIRST, _LAST = 0.0, math.inf
"""Costs for where the order is settled without an estimate."""
_SMALL_SKELETON = 3000  # states. Up to here the embedded chain takes at most tens of milliseconds
_FEW_PHASES, _FEW_STATES, _QUICK_WORK = 100, 100, 5e5  # of a short chain. Its work is entries times steps
_PART_ENTRIES = 500_000  # enough to hide Python's overhead, and few enough for the cache
_TYPICAL_TERMS = 20  # of the series that crosses a freeze
_ONE_BY_ONE = 0.01  # what a point of a sweep is charged for the Python of a method that takes no batch
_MOST_TILT = 0.9


# Moments


def of_embedded_chain(unsolved: Unsolved) -> float:
    graph = unsolved.batch.skeleton.absorbing
    if unsolved.for_solution and _is_short(unsolved.batch):
        return _LAST
    return _FIRST if len(graph.frozen) <= _SMALL_SKELETON else 1e-9 * _TYPICAL_TERMS * embedding(graph).step_cost


def of_lifted_chain(unsolved: Unsolved) -> Floats:
    return 1e-9 * count_entries(unsolved.batch.skeleton.absorbing, np.minimum(unsolved.batch.k, 1e100))


def embedded_parts(unsolved: Unsolved, systems: Ints) -> list[Ints]:
    graph = unsolved.batch.skeleton.absorbing
    return _cut(systems, 4 * embedding(graph).embed.size if unsolved.needs_curves else len(graph.entries) + 20)


def lifted_parts(unsolved: Unsolved, systems: Ints) -> list[Ints]:
    """Only chains of one k have one shape."""
    graph, k = unsolved.batch.skeleton.absorbing, unsolved.batch.k[systems]
    return [part for alike in equal_sets([k]) for part in _cut(systems[alike], count_entries(graph, k[alike[0]]))]


def _cut(systems: Ints, entries: float) -> list[Ints]:
    size = int(_PART_ENTRIES / entries) + 1
    return [systems[start : start + size] for start in range(0, len(systems), size)]


def _is_short(batch: Batch) -> bool:
    """Whether distributions, if they follow, are quicker by uniformization. They then need the lifted chain anyway."""
    graph, rules, k, freeze = batch.skeleton.absorbing, batch.skeleton.rules, float(batch.k[0]), float(batch.freeze[0])
    if not freeze:
        return True
    if k > _FEW_PHASES or len(graph.frozen) > _FEW_STATES or rules.sources != AtWill(1):
        return False
    jump_rate = k / freeze + sum(link.service.order for link in rules.links)
    return count_entries(graph, k) * jump_rate * (1 + freeze) < _QUICK_WORK


# Distributions


def has_skeleton(solved: Solved) -> bool:
    return solved.has_skeleton


def of_plain_steps(solved: Solved) -> Floats:
    """A step vectorises over the phases of a state, if there are enough of them."""
    if not solved.has_skeleton:
        return solved.typical_steps() * 1e-9 * (len(solved.lifted(0).chains.generator.indices) + 20)
    graph, k = solved.batch.skeleton.absorbing, np.minimum(solved.batch.k, 1e100)
    in_skeleton, in_later_phases = count_entries(graph, 1), count_entries(graph, k) - count_entries(graph, 1)
    per_step = 1e-9 * in_skeleton + np.minimum(1e-9, 1.5e-10 + 1e-8 / k) * in_later_phases
    return solved.typical_steps() * per_step + (0 if solved.for_solution else _ONE_BY_ONE)


def fits_squaring(solved: Solved) -> Flags:
    return _states(solved) <= squaring.MAX_STATES


def of_squaring(solved: Solved) -> Floats:
    return 0.01 + 5e-9 * _states(solved) ** 3 + (0 if solved.for_solution else _ONE_BY_ONE)


def _states(solved: Solved) -> Floats:
    if not solved.has_skeleton:
        return np.array([solved.lifted(0).chains.initial.size], float)
    return count_states(solved.batch.skeleton.absorbing, np.minimum(solved.batch.k, 1e50))


# The moment generating function


def has_tilted_sojourns(asked: Exponent) -> Flags | bool:
    """The embedded chain cannot take an `a` near the rate k/freeze of a phase."""
    if not asked.solved.has_skeleton:
        return False
    batch = asked.solved.batch
    return np.maximum(asked.a, 0) * batch.freeze < _MOST_TILT * batch.k


def of_tilted_sojourns(asked: Exponent) -> float:
    return of_embedded_chain(Unsolved(asked.solved.batch))


def of_shifted_chain(asked: Exponent) -> Floats | float:
    return _ONE_BY_ONE + 10 * of_lifted_chain(Unsolved(asked.solved.batch)) if asked.solved.has_skeleton else 0.0
