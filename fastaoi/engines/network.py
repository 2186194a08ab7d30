"""The renewal equation that the march and the delay line solve.

A node is a state in which a sojourn can begin: a freeze, or a stay in an unfrozen state. Let p_i(t) be the density of
a distribution at t, for a chain that begins a sojourn in node i at time 0. Then the distribution's pdf is β·p, and

    in a freeze   p_i(t) = g_i(t) + Σ ∫ K_ij(s)·p_j(t - s) ds
    in a stay     p_i'(t) = -ν_i·p_i(t) + Σ B_ij·p_j(t), from p_i(0) = c_i

The *first-sojourn density* g(t) = exp(At)·c·P(τ > t) is what the first freeze earns. A *freeze exit* is an edge from a
freeze to the node that follows it, its *exit target*. It has the *transition density* K(s) = exp(As)·E·f(s). Time is in
mean freezes, if there is a freeze.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.embedding import Pattern, embedding
from fastaoi.engines.protocols import AOI, Moments
from fastaoi.jit import helper
from fastaoi.numerics.patterns import FLUSH, Product, row_numbers
from fastaoi.states.batch import Batch, Traffic
from fastaoi.states.skeleton import Skeleton


class Network(NamedTuple):
    """The shape of the equation. Nodes keep the skeleton's order, so that most edges point forward."""

    states: Ints
    """Each node's state in the skeleton. One more state after those is the wait: see `_network_of`."""
    frozen: Flags
    indptr: Ints
    targets: Ints
    """With `indptr`, the edges between nodes as a CSR pattern."""
    frozen_nodes: Ints
    """Each has a first-sojourn density."""
    stays: Ints
    """The other nodes."""
    exit_targets: Ints
    """The nodes that can follow a freeze. Only their past is ever read."""
    first_exit: Ints
    """The freeze exits out of node i are those numbered from first_exit[i] up to first_exit[i + 1]."""
    exit_edges: Ints
    exit_origins: Ints
    exit_places: Ints
    """For each freeze exit: its edge, the node that it leaves, and its target's place in `exit_targets`."""
    returns: Flags
    """The nodes that some edge points back to."""
    stays_cycle: bool
    """Whether such an edge joins two stays."""


class Coefficients(NamedTuple):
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
    """By edge: B out of a stay, and out of a deterministic freeze the freeze exit's probability."""
    k: Any
    mean: Any
    fastest: Any
    fastest_in_freeze: Any
    """The servers' largest total rate: in any state, and during a freeze."""


class Equations:
    """The renewal equations of a batch whose moments are solved."""

    def __init__(
        self, batch: Batch, moments: Moments, traffic: Traffic, visits: Floats, embedded_chain: Floats
    ) -> None:
        """`visits` is by state of the skeleton. `embedded_chain` holds the entries of K[0]."""
        skeleton, graph = batch.skeleton, batch.skeleton.absorbing
        self.batch, self.moments, self.embedding = batch, moments, embedding(graph)
        self.network = _network_of(skeleton)
        self.unit = np.where(batch.freeze > 0, batch.freeze, 1.0)
        """The equation's unit of time, in the batch's."""
        unit, rows, edges = self.unit[:, None], row_numbers(graph.indptr), np.arange(len(graph.thaws))
        self.means = moments.raw(1) / unit

        base_rates = batch.base_rates * np.where(skeleton.is_thaw, 1, unit)
        rates, success = graph.rates(base_rates), graph.success(base_rates)
        exits = success + graph.failure(base_rates)
        row_sums = Product.of(edges, edges, rows, len(graph.frozen))
        leaving = exits + row_sums(rates, (~graph.thaws[None]).astype(float))
        self.rate_in_freeze = leaving.max(axis=1, where=graph.frozen, initial=0)
        """The largest total rate of the servers during a freeze."""
        self.stay_rate = leaving.max(axis=1, where=~graph.frozen, initial=0)
        weights, initial = embedded_chain.copy(), np.zeros(leaving.shape)
        weights[:, ~graph.frozen[row_numbers(self.embedding.indptr)]] = rates[:, ~graph.frozen[rows]]
        initial[:, skeleton.starts] = traffic.initial

        # The wait is entered once, earns nothing, and is left at the rate of all arrivals, by edges of either sign.
        nodes, self._on_curve = self.network.states, _with_wait(skeleton.aoi_states, 0)
        self._coefficients = Coefficients(
            rates,
            exits,
            leaving=_with_wait(leaving, batch.arrival_rate() * self.unit),
            rewards=_with_wait(success, 0),
            initial=_with_wait(initial, 1).take(nodes, axis=1),
            visits=_with_wait(visits, 1).take(nodes, axis=1),
            weights=np.hstack(((traffic.born_at_thaw - traffic.born_at_start) * unit, weights)),
            k=batch.k,
            mean=None,  # which depends on the distribution
            fastest=np.maximum(self.rate_in_freeze, self.stay_rate),
            fastest_in_freeze=self.rate_in_freeze,
        )
        per_update = self._coefficients.visits / np.where(self._on_curve[:, nodes] > 0, moments.success[:, None], 1)
        self.cycles = per_update.max(axis=1, where=self.network.returns, initial=0)
        """About how often the chain goes round its busiest cycle for each accepted update."""

    def jump_rates(self) -> tuple[Floats, Floats]:
        """The rate of the freeze's phases, and what the whole chain's largest total rate has beyond it."""
        k = np.where(self.batch.freeze > 0, self.batch.k, 0.0)
        return k, np.maximum(self.rate_in_freeze, self.stay_rate - k)

    def coefficients(self, law: int) -> Coefficients:
        earned = self._on_curve * self.unit[:, None] if law == AOI else self._coefficients.rewards
        rewards = earned / self.moments.totals[:, law, None]
        return self._coefficients._replace(rewards=rewards, mean=self.means[:, law].copy())


def _with_wait(by_state: Floats, of_wait: Floats | float) -> Floats:
    return np.column_stack((by_state, np.full(len(by_state), of_wait)))


@lru_cache(maxsize=16)
def _network_of(skeleton: Skeleton) -> Network:
    """If packets can be born in freezes, the first node is the wait: a stay that stands in for those births."""
    graph, embedded = skeleton.absorbing, embedding(skeleton.absorbing)
    states, number = np.flatnonzero(embedded.pattern.nodes), np.cumsum(embedded.pattern.nodes) - 1
    frozen, origins, targets = graph.frozen[states], number[row_numbers(embedded.indptr)], number[embedded.indices]
    if skeleton.rules.births_in_freezes:
        states, frozen = np.append(len(graph.frozen), states), np.append(False, frozen)
        origins, targets = np.append(0 * skeleton.starts, origins + 1), np.append(number[skeleton.starts], targets) + 1
    freeze_exits, every = np.flatnonzero(frozen[origins]), np.arange(len(states) + 1)
    exit_targets, places = np.unique(targets[freeze_exits], return_inverse=True)
    unsigned = partial(np.array, dtype=np.uint32)  # which spares the kernels a test for negative indices
    return Network(
        unsigned(states),
        frozen,
        indptr=unsigned(origins.searchsorted(every)),
        targets=unsigned(targets),
        frozen_nodes=unsigned(np.flatnonzero(frozen)),
        stays=unsigned(np.flatnonzero(~frozen)),
        exit_targets=unsigned(exit_targets),
        first_exit=unsigned(origins[freeze_exits].searchsorted(every)),
        exit_edges=unsigned(freeze_exits),
        exit_origins=unsigned(origins[freeze_exits]),
        exit_places=unsigned(places),
        returns=np.isin(every[:-1], targets[targets <= origins]),
        stays_cycle=bool(((targets <= origins) & ~frozen[origins] & ~frozen[targets]).any()),
    )


@helper
def row(coefficients: Coefficients, point: int) -> Coefficients:
    return Coefficients(
        coefficients.rates[point],
        coefficients.exits[point],
        coefficients.leaving[point],
        coefficients.rewards[point],
        coefficients.initial[point],
        coefficients.visits[point],
        coefficients.weights[point],
        coefficients.k[point],
        coefficients.mean[point],
        coefficients.fastest[point],
        coefficients.fastest_in_freeze[point],
    )


@helper
def fill_powers(
    pattern: Pattern, network: Network, system: Coefficients, rate: float, count: int, vectors: Floats, out: Floats
) -> None:
    """out[row, n] for n < count, with P = I + A/rate. `vectors` is workspace for three.

    A row is Pⁿ·c at a frozen node. If `out` has more rows, each of those is Pⁿ·E on a freeze exit.
    """
    for state in range(len(pattern.frozen)):
        vectors[0, state] = system.rewards[state]
    for n in range(count):
        old, new = n & 1, 1 - (n & 1)
        for place in range(len(network.frozen_nodes)):
            out[place, n] = vectors[old, network.states[network.frozen_nodes[place]]]
        for state in range(len(pattern.frozen)):
            if pattern.frozen[state]:
                value = (rate - system.leaving[state]) * vectors[old, state]
                for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
                    if not pattern.thaws[e]:
                        value += system.rates[e] * vectors[old, pattern.targets[e]]
                vectors[new, state] = value / rate if value > FLUSH else 0.0
    if len(out) > len(network.frozen_nodes):
        _transition_powers(pattern, network, system, rate, count, vectors, out[len(network.frozen_nodes) :])


@helper(inline=True)
def _transition_powers(
    pattern: Pattern, network: Network, system: Coefficients, rate: float, count: int, vectors: Floats, out: Floats
) -> None:
    """out[freeze_exit, n] = Pⁿ·E on each freeze exit, by carrying mass forward from each frozen node."""
    thawed, step = vectors[2], 1 / rate
    for state in range(len(thawed)):
        vectors[0, state] = vectors[1, state] = thawed[state] = 0.0
    for node in network.frozen_nodes:
        source = network.states[node]
        reached = pattern.reachable[pattern.first_reachable[source] : pattern.first_reachable[source + 1]]
        vectors[0, source] = 1.0
        for n in range(count):
            old, new = n & 1, 1 - (n & 1)
            for state in reached:
                mass, vectors[old, state] = vectors[old, state], 0.0
                if mass > FLUSH:
                    vectors[new, state] += mass * step * (rate - system.leaving[state])
                    for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
                        if pattern.thaws[e]:
                            thawed[pattern.targets[e]] += mass * system.rates[e]
                        else:
                            vectors[new, pattern.targets[e]] += mass * step * system.rates[e]
            for freeze_exit in range(network.first_exit[node], network.first_exit[node + 1]):
                target = network.states[network.targets[network.exit_edges[freeze_exit]]]
                out[freeze_exit, n], thawed[target] = thawed[target], 0.0
        for state in reached:
            vectors[count & 1, state] = 0.0
