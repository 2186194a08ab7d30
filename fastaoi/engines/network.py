"""The renewal equation that both batched methods for distributions solve.

A node is a state in which a sojourn can begin: a freeze, or a stay in an unfrozen state. Let p_i(t) be the density of
a law at t, for a chain that begins a sojourn in node i at time 0. Then the law's pdf is β·p, and

    in a freeze   p_i(t) = g_i(t) + Σ ∫ K_ij(s)·p_j(t - s) ds
    in a stay     p_i'(t) = -ν_i·p_i(t) + Σ B_ij·p_j(t), from p_i(0) = c_i

The *forcing* g(t) = exp(At)·c·P(τ > t) is what the first freeze earns. A *flow* is an edge from a freeze to the node
that follows it, and has the *kernel* K(s) = exp(As)·E·f(s). Time is in mean freezes, if there is a freeze.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.embedding import Pattern, embedding
from fastaoi.engines.protocols import AOI, Moments
from fastaoi.jit import helper
from fastaoi.numerics.patterns import Product, row_numbers
from fastaoi.states.batch import Batch, Traffic
from fastaoi.states.skeleton import Skeleton

_FLUSH = 1e-200  # smaller values are dropped before they become denormal, and slow


class Network(NamedTuple):
    """The shape of the equation. Nodes keep the skeleton's order, so that most edges point forward."""

    states: Ints
    """Each node's state in the skeleton."""
    frozen: Flags
    indptr: Ints
    targets: Ints
    """With `indptr`, the edges between nodes as a CSR pattern."""
    frozen_nodes: Ints
    """Each has a forcing."""
    stays: Ints
    """The other nodes."""
    followers: Ints
    """The nodes that can follow a freeze. Only their past is ever read."""
    first_flow: Ints
    """The flows out of node i are those numbered from first_flow[i] up to first_flow[i + 1]."""
    flow_edges: Ints
    flow_origins: Ints
    flow_followers: Ints
    """For each flow: its edge, the node that it leaves, and its target's place in `followers`."""
    returns: Flags
    """The nodes that some edge points back to."""
    stays_cycle: bool
    """Whether such an edge joins two stays."""


class Numbers(NamedTuple):
    """The numbers of the equation, with a row for each system. `row` picks out one system's."""

    rates: Floats
    """On the skeleton's edges. A thaw has its probability."""
    exits: Floats
    leaving: Floats
    """Each state's total rate out, the freeze's clock aside."""
    rewards: Floats
    """c, by state, scaled so that the pdf integrates to 1."""
    initial: Floats
    """β, by node."""
    visits: Floats
    """The mean number of sojourns that begin in each node."""
    weights: Floats
    """By edge: B out of a stay, and out of a deterministic freeze the flow's probability."""


class Equations:
    """The renewal equations of a batch whose moments are solved."""

    def __init__(
        self, batch: Batch, moments: Moments, traffic: Traffic, visits: Floats, embedded_chain: Floats
    ) -> None:
        """`visits` is by state of the skeleton. `embedded_chain` holds the entries of K[0]."""
        skeleton, graph = batch.skeleton, batch.skeleton.absorbing
        self.batch, self.moments, self.embedding = batch, moments, embedding(graph)
        self.network, layout = _network_of(skeleton)
        self.unit = np.where(batch.freeze > 0, batch.freeze, 1.0)
        """The equation's unit of time, in the batch's."""
        self.means = moments.raw(1) / self.unit[:, None]

        causes = batch.causes * np.where(skeleton.is_thaw, 1, self.unit[:, None])
        rates, success = graph.rates(causes), graph.success(causes)
        exits = success + graph.failure(causes)
        leaving = exits + layout.row_sums(rates, np.ones((1, 1)))
        self.rate_in_freeze = leaving.max(axis=1, where=graph.frozen, initial=0)
        """The largest total rate of the servers during a freeze."""
        self.stay_rate = leaving.max(axis=1, where=~graph.frozen, initial=0)
        weights = embedded_chain.copy()
        weights[:, layout.entries_of_stays] = rates[:, layout.edges_of_stays]
        visits, initial = visits.take(layout.nodes, axis=1), np.zeros((len(rates), len(layout.nodes)))
        initial[:, layout.starts] = traffic.initial
        per_update = np.where(layout.is_delivered, visits / moments.success[:, None], visits)
        self.cycles = per_update.max(axis=1, where=layout.returns, initial=0)
        """About how often the chain goes round its busiest cycle for each accepted update."""

        self._on_curve, self._numbers = (
            skeleton.aoi_states,
            Numbers(rates, exits, leaving, success, initial, visits, weights),
        )
        if skeleton.rules.births_in_freezes:
            self._add_wait(traffic)

    def _add_wait(self, traffic: Traffic) -> None:
        """Put the stay that stands in for births in freezes before the nodes, and its state after the skeleton's.

        It is entered once, and left at the rate of all arrivals, by edges of either sign.
        """
        rates, exits, leaving, rewards, initial, visits, weights = self._numbers
        rate, once = self.batch.arrival_rate()[:, None], np.ones((len(rates), 1))
        self._on_curve = np.hstack((self._on_curve, [[0]]))
        self._numbers = Numbers(
            rates,
            exits,
            leaving=np.hstack((leaving, rate * self.unit[:, None])),
            rewards=np.hstack((rewards, 0 * once)),
            initial=np.hstack((once, initial)),
            visits=np.hstack((once, visits)),
            weights=np.hstack(((traffic.born_at_thaw - traffic.born_at_start) * self.unit[:, None], weights)),
        )

    def jump_rates(self) -> tuple[Floats, Floats]:
        """The rate of the freeze's phases, and what the whole chain's largest total rate has beyond it."""
        k = np.where(self.batch.freeze > 0, self.batch.k, 0.0)
        return k, np.maximum(self.rate_in_freeze, self.stay_rate - k)

    def numbers(self, law: int) -> Numbers:
        earned = self._on_curve * self.unit[:, None] if law == AOI else self._numbers.rewards
        return self._numbers._replace(rewards=earned / self.moments.totals[:, law, None])


class _NodeLayout(NamedTuple):
    """Where the skeleton's numbers go in the equation. These leave out the wait of `Equations._add_wait`."""

    nodes: Ints
    starts: Ints
    """The nodes that are the skeleton's `starts`."""
    is_delivered: Flags
    returns: Flags
    entries_of_stays: Ints
    edges_of_stays: Ints
    """The edges out of unfrozen states, in the embedded chain and in the skeleton."""
    row_sums: Product
    """Adds up the rates out of each state, thaws aside."""


@lru_cache(maxsize=16)
def _network_of(skeleton: Skeleton) -> tuple[Network, _NodeLayout]:
    graph, embedded = skeleton.absorbing, embedding(skeleton.absorbing)
    states, number = np.flatnonzero(embedded.pattern.nodes), np.cumsum(embedded.pattern.nodes) - 1
    frozen, origins, targets = graph.frozen[states], number[row_numbers(embedded.indptr)], number[embedded.indices]
    rows, moves, starts = row_numbers(graph.indptr), np.flatnonzero(~graph.thaws), number[skeleton.starts]
    layout = _NodeLayout(
        states,
        starts,
        is_delivered=skeleton.aoi_states[0, states] > 0,
        returns=np.bincount(targets[targets <= origins], minlength=len(states)) > 0,
        entries_of_stays=np.flatnonzero(~frozen[origins]),
        edges_of_stays=np.flatnonzero(~graph.frozen[rows]),
        row_sums=Product.of(moves, 0 * moves, rows[moves], len(graph.frozen)),
    )
    if skeleton.rules.births_in_freezes:
        states, frozen = np.append(len(graph.frozen), states), np.append(False, frozen)
        origins, targets = np.append(0 * starts, origins + 1), np.append(starts, targets) + 1
    return _network(states, frozen, origins, targets), layout


def _network(states: Ints, frozen: Flags, origins: Ints, targets: Ints) -> Network:
    flows, every = np.flatnonzero(frozen[origins]), np.arange(len(states) + 1)
    followers, places = np.unique(targets[flows], return_inverse=True)

    def unsigned(indices: Ints) -> Ints:
        """Unsigned indices spare the kernels a test for negative ones."""
        return indices.astype(np.uint32)

    return Network(
        unsigned(states),
        frozen,
        indptr=unsigned(origins.searchsorted(every)),
        targets=unsigned(targets),
        frozen_nodes=unsigned(np.flatnonzero(frozen)),
        stays=unsigned(np.flatnonzero(~frozen)),
        followers=unsigned(followers),
        first_flow=unsigned(origins[flows].searchsorted(every)),
        flow_edges=unsigned(flows),
        flow_origins=unsigned(origins[flows]),
        flow_followers=unsigned(places),
        returns=np.isin(every[:-1], targets[targets <= origins]),
        stays_cycle=bool(((targets <= origins) & ~frozen[origins] & ~frozen[targets]).any()),
    )


@helper
def row(numbers: Numbers, point: int) -> Numbers:
    rates, exits, leaving, rewards, initial, visits, weights = numbers
    return Numbers(
        rates[point], exits[point], leaving[point], rewards[point], initial[point], visits[point], weights[point]
    )


@helper
def forcing_powers(
    pattern: Pattern, network: Network, own: Numbers, rate: float, count: int, vectors: Floats, out: Floats
) -> None:
    """out[place, n] = Pⁿ·c at each frozen node, for n < count and P = I + A/rate. `vectors` has room for two."""
    for state in range(len(pattern.frozen)):
        vectors[0, state] = own.rewards[state]
    for n in range(count):
        old, new = n & 1, 1 - (n & 1)
        for place in range(len(network.frozen_nodes)):
            out[place, n] = vectors[old, network.states[network.frozen_nodes[place]]]
        for state in range(len(pattern.frozen)):
            if pattern.frozen[state]:
                value = (rate - own.leaving[state]) * vectors[old, state]
                for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
                    if not pattern.thaws[e]:
                        value += own.rates[e] * vectors[old, pattern.targets[e]]
                vectors[new, state] = value / rate if value > _FLUSH else 0.0


@helper
def kernel_powers(
    pattern: Pattern, network: Network, own: Numbers, rate: float, count: int, vectors: Floats, out: Floats
) -> None:
    """out[flow, n] = Pⁿ·E on each flow, in the same way. `vectors` has room for three."""
    thawed, step = vectors[2], 1 / rate
    for state in range(len(thawed)):
        vectors[0, state] = vectors[1, state] = thawed[state] = 0.0
    for node in network.frozen_nodes:
        source = network.states[node]
        reached = pattern.reach[pattern.reach_indptr[source] : pattern.reach_indptr[source + 1]]
        vectors[0, source] = 1.0
        for n in range(count):
            old, new = n & 1, 1 - (n & 1)
            for state in reached:
                mass, vectors[old, state] = vectors[old, state], 0.0
                if mass > _FLUSH:
                    vectors[new, state] += mass * step * (rate - own.leaving[state])
                    for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
                        if pattern.thaws[e]:
                            thawed[pattern.targets[e]] += mass * own.rates[e]
                        else:
                            vectors[new, pattern.targets[e]] += mass * step * own.rates[e]
            for flow in range(network.first_flow[node], network.first_flow[node + 1]):
                target = network.states[network.targets[network.flow_edges[flow]]]
                out[flow, n], thawed[target] = thawed[target], 0.0
        for state in reached:
            vectors[count & 1, state] = 0.0
