"""The skeleton: both chains of one source, with the freeze's phase left out.

Its shape depends on the rules, and on the shapes of services and channels, so it is built once and refilled with rates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import or_refusal, unless_refused
from fastaoi.states import exploring
from fastaoi.states.graph import Graph, Readout
from fastaoi.states.phases import Blocks, Edges, Expander
from fastaoi.states.rules import AtWill, Cause, Kind, Rules
from fastaoi.states.tagging import Stage

INSTANT_RATE = 1e18
"""Offers that can repeat at one instant are states, which are left at this many times the fastest server's rate."""
SPENT, ENDED, BEGUN = range(3)
"""The parts of the vector from which a `Readout` of a skeleton reads, each with an entry for each state.

They are the time spent in it; the same if it is unfrozen, and otherwise its number of thaws; and the number of times
that a freeze, or a stay in an unfrozen state, begins in it.
"""
PERIOD, SENDS, COPIES, BIRTHS, FIRST_SERVER = range(5)
"""The first sums of `Skeleton.traffic`."""
INITIAL, BORN_AT_THAW, BORN_AT_START = range(3)
"""Its last sections, each with a sum for each of the `starts`. `Traffic` says what they hold."""


class Causes(NamedTuple):
    """Turns the numbers of some systems into a column for each cause."""

    columns: Ints
    """Where each cause's own rate lies in the row of all `_blocks`."""
    draws: Ints
    """By draw and cause: the source, or -1 for no draw."""
    thaws: Flags
    """The causes that are probabilities, and no rates."""

    @classmethod
    def of(cls, causes: Sequence[Cause], servers: int, sources: int, moves: int) -> "Causes":
        blocks = _blocks(*(np.empty((0, width)) for width in (servers, servers, sources, moves)))
        firsts = dict(zip(blocks, np.cumsum([0, *(block.shape[1] for block in blocks.values())]), strict=False))
        draws = np.full((max(len(cause.draws) for cause in causes), len(causes)), -1)
        for place, cause in enumerate(causes):
            draws[: len(cause.draws), place] = cause.draws
        return cls(
            np.array([firsts[cause.kind] + cause.index for cause in causes]),
            draws,
            np.array([cause.kind == Kind.THAW for cause in causes]),
        )

    def rates(self, mu: Floats, loss: Floats, sources: Floats, moves: Floats) -> Floats:
        """The arguments have a row for each system. `sources` holds the arrival rates, or the shares."""
        rates = np.concatenate(list(_blocks(mu, loss, sources, moves).values()), axis=1).take(self.columns, axis=1)
        for drawn in self.draws:
            shares = np.hstack((sources, np.ones((len(mu), 1))))  # -1, for no draw, takes the ones
            rates *= shares.take(drawn, axis=1)
        return rates


def _blocks(mu: Floats, loss: Floats, sources: Floats, moves: Floats) -> dict[Kind, Floats]:
    """The rates of each kind of cause, by system and by server or source."""
    ones, spared = np.ones((len(mu), 1)), mu * (1 - loss)
    return {
        Kind.PHASE: mu,
        Kind.DELIVERY: spared,
        Kind.LOSS: mu * loss,
        Kind.ARRIVAL: sources,
        Kind.THAW: ones,
        Kind.OFFER: ones * INSTANT_RATE,
        Kind.CHANNEL_LOSS: spared,
        Kind.CHANNEL_MOVE: moves,
    }


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The paper's recurrent and absorbing chains for one source, and the edges by which one starts the other."""

    rules: Rules
    source: int
    causes: Causes
    recurrent: Graph
    absorbing: Graph
    aoi_states: Floats
    """One row, with 1 for the states of the absorbing chain that lie on the AoI curve: the paper's h."""
    starts: Ints
    """The states of the absorbing chain in which a packet is born, or comes out of the freeze that it was born in."""
    traffic: Readout
    """Of the recurrent chain: all that `Traffic.of` needs."""
    earnings: Readout
    """Of the absorbing chain: the time on the AoI curve, and the chance of success."""
    births_in_freezes: Edges
    """Into the waiting place while a freeze runs, from the recurrent chain into the absorbing one."""
    arrivals: Ints
    """The causes that are arrivals."""
    explored: int = 0
    """The transitions that were found while exploring, in the larger chain."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (explore, (self.rules, self.source)) if self.rules.links else super().__reduce_ex__(protocol)


def of_plain_chain(absorbing: Graph, births: Edges, causes: int) -> Skeleton:
    """For a chain with no servers. Its recurrent chain is one state, which gives `births` at the rates of causes."""
    starts, only, every = absorbing.entries, np.zeros(1, int), np.arange(len(absorbing.frozen))
    total = births._replace(targets=0 * births.targets + BIRTHS)
    by_start = births._replace(targets=FIRST_SERVER + starts.searchsorted(births.targets))
    return Skeleton(
        Rules((), False, False, None, AtWill(1)),  # type: ignore[arg-type]
        0,
        Causes(np.arange(causes), np.empty((0, causes), int), thaws=np.arange(causes) == 0),
        Graph.plain(only, only),
        absorbing,
        aoi_states=np.ones((1, len(every))),
        starts=starts,
        traffic=Readout.of(Edges.joined([_times(only, PERIOD), total, by_start]), FIRST_SERVER + len(starts)),
        earnings=_earnings(absorbing, every),
        births_in_freezes=Edges.of([]),
        arrivals=only[:0],
    )


def explore(rules: Rules, source: int = 0) -> Skeleton:
    return unless_refused(_explored(_build, rules, source))


_explored: Any = lru_cache(maxsize=128)(or_refusal)


def _build(rules: Rules, source: int) -> Skeleton:
    explored, expander = exploring.explore(rules.without_phases(), source), Expander(rules.links)
    before, after = (Blocks(rules.links, chain.states) for chain in (explored.recurrent, explored.absorbing))
    recurrent = Graph.of(explored.recurrent, before, expander.expand(explored.starts, before, before).targets, expander)
    sends = expander.expand(explored.sends, before, before).leaving(recurrent.kept)
    copies = expander.expand(explored.copies, before, before).leaving(recurrent.kept)
    births = expander.expand(explored.births, before, after).leaving(recurrent.kept)
    absorbing = Graph.of(explored.absorbing, after, births.targets, expander)
    births = births._replace(targets=absorbing.kept.searchsorted(births.targets))

    kinds = np.array([cause.kind for cause in expander.causes])
    waiting = births.where(_in_freeze(births, recurrent, kinds))
    thawed = _through_thaws(waiting, absorbing)
    starts = np.union1d(births.targets, thawed.targets)
    delivered = np.array([state.stage == Stage.DELIVERED for state in after.occupancies])[absorbing.occupancy_of]
    moves = sum(len(link.conditions.moves) for link in rules.links)
    return Skeleton(
        rules,
        source,
        Causes.of(list(expander.causes), len(rules.links), rules.sources.count, moves),
        recurrent,
        absorbing,
        aoi_states=delivered[None].astype(float),
        starts=starts,
        traffic=_traffic(recurrent, kinds, sends, copies, births, thawed, starts),
        earnings=_earnings(absorbing, np.flatnonzero(delivered)),
        births_in_freezes=waiting,
        arrivals=np.flatnonzero(kinds == Kind.ARRIVAL),
        explored=max(len(explored.recurrent.edges), len(explored.absorbing.edges)),
    )


def _in_freeze(edges: Edges, recurrent: Graph, kinds: Ints) -> Flags:
    """Which of some edges of the recurrent chain are taken while a freeze runs, and not at its end."""
    return recurrent.frozen[edges.origins] & (kinds[edges.causes] != Kind.THAW)


def _through_thaws(births: Edges, absorbing: Graph) -> Edges:
    """Each birth, followed at once by each thaw of the state that it leads to."""
    if not len(births.origins):
        return births
    # No source is drawn at a thaw where packets wait, so its probability is a plain number.
    chances = absorbing.rates(np.ones((1, absorbing.rates.product.left.max() + 1)))[0]
    counts = np.diff(absorbing.indptr)[births.targets]
    edges = np.arange(counts.sum()) + (absorbing.indptr[births.targets] - counts.cumsum() + counts).repeat(counts)
    origins, _, causes, weights = births.where(np.arange(len(counts)).repeat(counts))
    return Edges(origins, absorbing.targets[edges], causes, weights * chances[edges]).where(absorbing.thaws[edges])


def _traffic(
    recurrent: Graph, kinds: Ints, sends: Edges, copies: Edges, births: Edges, thawed: Edges, starts: Ints
) -> Readout:
    """After the first sums come each server's busy time, and then one or three sums for each of the `starts`."""
    size, servers = len(recurrent.frozen), len(recurrent.blocks.links)
    held = np.array(
        [[packet is not None for packet in state.occupancy.packets] for state in recurrent.blocks.occupancies]
    )
    busy_states, busy_servers = held[recurrent.occupancy_of].nonzero()
    is_waiting = _in_freeze(births, recurrent, kinds)
    waiting = births.where(is_waiting)

    def count(edges: Edges, into: int) -> Edges:
        return as_terms(edges, np.where(_in_freeze(edges, recurrent, kinds), SPENT, ENDED), into)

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
        by_start(waiting, BEGUN, BORN_AT_START),
    ]
    return Readout.of(Edges.joined(parts), FIRST_SERVER + servers + len(starts) * (3 if len(waiting.origins) else 1))


def _earnings(absorbing: Graph, delivered: Ints) -> Readout:
    (causes, _, states), weights = absorbing.success.product.terms, absorbing.success.weights
    successes = Edges(states.astype(int), np.ones(len(states), int), causes.astype(int), weights[0])
    return Readout.of(Edges.joined([_times(delivered, 0), successes]), 2)


def _times(states: Ints, into: int | Ints) -> Edges:
    """Plain sums of time. Cause 0 is the thaw, whose rate is 1."""
    return Edges(states, 0 * states + into, 0 * states, np.ones(len(states)))
