"""The paper's first two steps: the absorbing chain's generator, and its initial vector from the recurrent chain."""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.chain.lift import Phases, count_entries, groups_of, lift
from fastaoi.errors import LimitError
from fastaoi.memory import keep_freed_arrays
from fastaoi.numerics.rates import Rates
from fastaoi.numerics.resolvent import stationary
from fastaoi.states.batch import Batch
from fastaoi.states.graph import Graph
from fastaoi.states.traffic import Traffic

MAX_ENTRIES = 150_000_000
"""Non-zeros of a generator. A solve takes about 40 bytes for each."""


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
    k, skeleton = check_size(batch), batch.skeleton
    clock = _clock(batch)
    traffic, time = _solve_recurrent(batch, k, clock)
    graph = skeleton.absorbing
    phases = Phases.of(graph, k)
    success, failure = graph.success(batch.causes), graph.failure(batch.causes)
    generator = lift(graph, phases, graph.rates(batch.causes), success + failure, clock)
    initial = np.zeros((len(clock), phases.first[-1]))
    initial[:, phases.first[skeleton.starts]] = traffic.initial
    if skeleton.rules.births_in_freezes:
        _add_births_in_freezes(batch, time / (time.sum(axis=1) * traffic.birth_rate)[:, None], initial)
    success, failure, aoi_states = map(phases.spread, (success, failure, skeleton.aoi_states))
    return Chains(generator, initial, success, failure, aoi_states, groups_of(graph, k)), traffic


def check_size(batch: Batch) -> int:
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
    rates = graph.rates(batch.causes)
    generator = lift(graph, phases, rates, np.zeros((len(clock), len(graph.frozen))), clock)
    time = stationary(generator, phases.first[graph.entries[0]], groups_of(graph, k))
    ended = activity(batch, graph, time)
    parts = np.add.reduceat(time, phases.first[:-1], axis=1), ended, graph.through_jump(ended, rates)
    return Traffic.of(batch, batch.skeleton.traffic(np.concatenate(parts, axis=1), batch.causes)), time


def _add_births_in_freezes(batch: Batch, time: Floats, initial: Floats) -> None:
    """Such a packet starts in the phase that the freeze has reached. `time` is that spent for each birth."""
    skeleton, k = batch.skeleton, int(batch.k[0])
    births = skeleton.births_in_freezes
    sources = Phases.of(skeleton.recurrent, k).first[births.origins]
    targets = Phases.of(skeleton.absorbing, k).first[births.targets]
    for source, target, rate in zip(sources, targets, births.rates(batch.causes).T, strict=True):
        initial[:, target : target + k] += rate[:, None] * time[:, source : source + k]


def activity(batch: Batch, graph: Graph, time: Floats) -> Floats:
    """From the time in each state of a lifted chain: the time in each unfrozen state, and the thaws in each frozen."""
    last_phases = Phases.of(graph, int(batch.k[0])).first[1:] - 1
    return time.take(last_phases, axis=1) * np.where(graph.frozen, _clock(batch)[:, None], 1)


def _clock(batch: Batch) -> Floats:
    """The rate at which a freeze's phases end."""
    return batch.k / batch.freeze if batch.skeleton.rules.freezes else np.zeros(len(batch.freeze))
