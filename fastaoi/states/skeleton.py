"""The skeleton: both chains of one source, with the freeze's phase left out.

Its shape depends on the rules, and on the shapes of services and channels, so it is built once for all rates.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import or_refusal, unless_refused
from fastaoi.states import exploring
from fastaoi.states.graph import Graph, RewardMap
from fastaoi.states.phases import Blocks, Edges, Expander
from fastaoi.states.rules import AtWill, BaseRate, Kind, Rules
from fastaoi.states.tagging import Stage

SPENT, ENDED, BEGUN = range(3)
"""The parts of the vector from which a `RewardMap` of a skeleton reads, each with an entry for each state.

They are the time spent in it; the same if it is unfrozen, and otherwise its number of thaws; and the number of times
that a freeze, or a stay in an unfrozen state, begins in it.
"""
PERIOD, SENDS, COPIES, BIRTHS, FIRST_SERVER = range(5)
"""The first sums of `Skeleton.traffic`."""
INITIAL, BORN_AT_THAW, BORN_AT_START = range(3)
"""Its last sections, each with a sum for each of the `starts`. `Traffic` says what they hold."""


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The paper's recurrent and absorbing chains for one source, and the edges by which one starts the other."""

    rules: Rules
    source: int
    base_rates: list[BaseRate]
    is_thaw: Flags
    """The base rates that are probabilities, and no rates."""
    recurrent: Graph
    absorbing: Graph
    aoi_states: Floats
    """One row, with 1 for the states of the absorbing chain that lie on the AoI curve: the paper's h."""
    starts: Ints
    """The states of the absorbing chain in which a packet is born, or comes out of the freeze that it was born in."""
    traffic: RewardMap
    """Of the recurrent chain: all that `Traffic.of` needs."""
    earnings: RewardMap
    """Of the absorbing chain: the time on the AoI curve, and the chance of success."""
    births_in_freezes: Edges
    """Into the waiting place while a freeze runs, from the recurrent chain into the absorbing one."""
    explored: int = 0
    """The transitions that were found while exploring, in the larger chain."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (explore, (self.rules, self.source)) if self.rules.links else super().__reduce_ex__(protocol)


def of_plain_chain(absorbing: Graph, births: Edges, base_rates: int) -> Skeleton:
    """For a chain with no servers. Its recurrent chain is one state, which gives the `births`."""
    starts, only, every = absorbing.entries, np.zeros(1, int), np.arange(len(absorbing.frozen))
    total = births._replace(targets=0 * births.targets + BIRTHS)
    by_start = births._replace(targets=FIRST_SERVER + starts.searchsorted(births.targets))
    return Skeleton(
        Rules((), False, False, None, AtWill(1)),  # type: ignore[arg-type]
        0,
        [],
        np.arange(base_rates) == 0,
        Graph.plain(only, only),
        absorbing,
        aoi_states=np.ones((1, len(every))),
        starts=starts,
        traffic=RewardMap.of(Edges.joined([_times(only, PERIOD), total, by_start]), FIRST_SERVER + len(starts)),
        earnings=_earnings(absorbing, every),
        births_in_freezes=Edges.of([]),
    )


def explore(rules: Rules, source: int = 0) -> Skeleton:
    return unless_refused(_explored(_build, rules, source))


_explored: Any = lru_cache(maxsize=128)(or_refusal)
"""Calls a function, and keeps its result or its refusal."""


def _build(rules: Rules, source: int) -> Skeleton:
    explored, expander = exploring.explore(rules.without_phases(), source), Expander(rules.links)
    before, after = (Blocks(rules.links, chain.states) for chain in (explored.recurrent, explored.absorbing))
    recurrent = Graph.of(explored.recurrent, before, expander.expand(explored.starts, before, before).targets, expander)
    sends, copies = (
        expander.expand(edges, before, before).leaving(recurrent.kept) for edges in (explored.sends, explored.copies)
    )
    births = expander.expand(explored.births, before, after).leaving(recurrent.kept)
    absorbing = Graph.of(explored.absorbing, after, births.targets, expander)
    births = births._replace(targets=absorbing.kept.searchsorted(births.targets))

    is_thaw = np.array([base_rate.kind == Kind.THAW for base_rate in expander.base_rates])
    waiting = births.where(_in_freeze(births, recurrent, is_thaw))
    thawed = _through_thaws(waiting, absorbing)
    starts = np.union1d(births.targets, thawed.targets)
    delivered = np.array([state.stage == Stage.DELIVERED for state in after.occupancies])[absorbing.occupancy_of]
    return Skeleton(
        rules,
        source,
        expander.base_rates.listed,
        is_thaw,
        recurrent,
        absorbing,
        aoi_states=delivered[None].astype(float),
        starts=starts,
        traffic=_traffic(recurrent, is_thaw, sends, copies, births, thawed, starts),
        earnings=_earnings(absorbing, np.flatnonzero(delivered)),
        births_in_freezes=waiting,
        explored=max(len(explored.recurrent.edges), len(explored.absorbing.edges)),
    )


def _in_freeze(edges: Edges, recurrent: Graph, is_thaw: Flags) -> Flags:
    """Which of some edges of the recurrent chain are taken while a freeze runs, and not at its end."""
    return recurrent.frozen[edges.origins] & ~is_thaw[edges.base_rates]


def _through_thaws(births: Edges, absorbing: Graph) -> Edges:
    """Each birth, followed at once by each thaw of the state that it leads to."""
    if not len(births.origins):
        return births
    # No source is drawn at a thaw where packets wait, so its probability is a plain number.
    chances = absorbing.rates(np.ones((1, absorbing.rates.product.left.max() + 1)))[0]
    counts = np.diff(absorbing.indptr)[births.targets]
    edges = np.arange(counts.sum()) + (absorbing.indptr[births.targets] - counts.cumsum() + counts).repeat(counts)
    origins, _, base_rates, weights = births.where(np.arange(len(counts)).repeat(counts))
    return Edges(origins, absorbing.targets[edges], base_rates, weights * chances[edges]).where(absorbing.thaws[edges])


def _traffic(
    recurrent: Graph, is_thaw: Flags, sends: Edges, copies: Edges, births: Edges, thawed: Edges, starts: Ints
) -> RewardMap:
    """After the first sums come each server's busy time, and then one or three sums for each of the `starts`."""
    size, servers = len(recurrent.frozen), len(recurrent.blocks.links)
    held = np.array(
        [[packet is not None for packet in state.occupancy.packets] for state in recurrent.blocks.occupancies]
    )
    busy_states, busy_servers = held[recurrent.occupancy_of].nonzero()
    is_waiting = _in_freeze(births, recurrent, is_thaw)

    def count(edges: Edges, into: int) -> Edges:
        return as_terms(edges, np.where(_in_freeze(edges, recurrent, is_thaw), SPENT, ENDED), into)

    def as_terms(edges: Edges, part: int | Ints, into: int | Ints) -> Edges:
        """A term of a sum is held as an edge, from its place in the vector to the number of the sum."""
        return edges._replace(origins=part * size + edges.origins, targets=0 * edges.targets + into)

    def by_start(edges: Edges, part: int, section: int) -> Edges:
        return as_terms(
            edges, part, FIRST_SERVER + servers + section * len(starts) + starts.searchsorted(edges.targets)
        )

    parts = [
        _times(np.arange(size), PERIOD),
        count(sends, SENDS),
        count(copies, COPIES),
        count(births, BIRTHS),
        _times(busy_states, FIRST_SERVER + busy_servers),
        by_start(births.where(~is_waiting), ENDED, INITIAL),
        by_start(thawed, ENDED, BORN_AT_THAW),
        by_start(births.where(is_waiting), BEGUN, BORN_AT_START),
    ]
    return RewardMap.of(Edges.joined(parts), FIRST_SERVER + servers + len(starts) * (3 if is_waiting.any() else 1))


def _earnings(absorbing: Graph, delivered: Ints) -> RewardMap:
    (base_rates, _, states), weights = absorbing.success.product.terms, absorbing.success.weights
    successes = Edges(states.astype(int), np.ones(len(states), int), base_rates.astype(int), weights[0])
    return RewardMap.of(Edges.joined([_times(delivered, 0), successes]), 2)


def _times(states: Ints, into: int | Ints) -> Edges:
    """Plain sums of time. Base rate 0 is the thaw, whose rate is 1."""
    return Edges(states, 0 * states + into, 0 * states, np.ones(len(states)))
