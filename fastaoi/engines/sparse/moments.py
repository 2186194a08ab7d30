"""Moments and the mgf from a whole chain, with c = h for AoI and V1 for its peak.

    E[Xⁿ] = n!·β(-S)^-(n+1)·c / β(-S)⁻¹·c        E[exp(aX)] = β·(-S - aI)⁻¹·c / β·(-S)⁻¹·c

One LU factorisation serves all moments. Subtracting a from every state's exit rate turns that solve into the mgf's,
which is finite exactly where the solution has no negative entry.
"""

import math

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

from fastaoi.arrays import Flags, Floats
from fastaoi.chain.builder import Chains, activity
from fastaoi.engines.embedding import embedding
from fastaoi.engines.protocols import AOI, Lock, check_success
from fastaoi.engines.reduced.embedded_chain import AT_THE_POLE
from fastaoi.numerics.patterns import Rates, dot, reached, row_numbers
from fastaoi.numerics.resolvent import Resolvent
from fastaoi.states.batch import Batch, Traffic

_MOST_CANCELLATION = 1e3


class SparseMoments:
    def __init__(self, chains: Chains) -> None:
        self.chains = chains
        self.resolvent = Resolvent(chains.generator, chains.success + chains.failure, chains.groups)
        time = self._time = self.resolvent.forward(chains.initial)
        self.totals = self._rewards(time)
        """For each system, the mean time on the AoI curve and the probability of success."""
        self.success = self.totals[:, 1]
        check_success(self.success)
        self._lock = Lock()
        self._state: tuple[Floats, Floats, list[Floats]] = time, self.totals, []

    @np.errstate(over="ignore")
    def raw(self, order: int) -> Floats:
        return math.prod((n * ratio for n, ratio in enumerate(self._ratios(order), 1)), start=np.ones_like(self.totals))

    @np.errstate(over="ignore")
    def scaled(self, order: int, unit: float) -> Floats:
        return math.prod((ratio / unit for ratio in self._ratios(order)), start=np.ones_like(self.totals))

    def _ratios(self, order: int) -> list[Floats]:
        """E[Xⁿ]/n! over the same for n - 1, for n from 1 to `order`."""
        with self._lock:
            while order > len(self._state[2]):
                # Each solve starts from a total of 1, so nothing overflows.
                time, rewards, ratios = self._state
                scale = 1 / rewards.sum(axis=1, keepdims=True)
                time = self.resolvent.forward(time * scale)
                grown = self._rewards(time)
                self._state = time, grown, [*ratios, grown / (rewards * scale)]
            return self._state[2][:order]

    @np.errstate(all="ignore")
    def mgf(self, law: int, a: float) -> float:
        """For the first chain. Only states on some path from the start to a reward count."""
        chains, (indptr, indices, values, _) = self.chains, self.chains.generator
        initial, reward = chains.initial[0], (chains.aoi_states if law == AOI else chains.success)[0]
        moves = Rates.of(indptr, indices, np.where(row_numbers(indptr) == indices, 0, values[:1]))
        edges, exits = moves.matrix().copy(), (chains.success + chains.failure)[0]
        edges.eliminate_zeros()
        can_earn = reached(edges, initial > 0) & reached(edges.T, reward > 0)
        if (can_earn & (edges @ np.ones(len(exits)) + exits <= a * AT_THE_POLE)).any():
            return math.inf
        weighted, plain = (_weighted_times(chains, moves, can_earn, shift) for shift in (a, 0))
        return float(weighted @ reward[can_earn] / (plain @ reward[can_earn])) if _converges(weighted) else math.inf

    def visits_and_chain(self, batch: Batch, traffic: Traffic) -> tuple[Floats, Floats]:
        """For the chains of a batch: the mean number of sojourns that begin in each state of the skeleton.

        The embedded chain is left as zeros, since only k = inf needs it.
        """
        graph = batch.skeleton.absorbing
        visits = graph.through_jump(activity(batch, graph, self._time), graph.rates(batch.base_rates))
        visits[:, batch.skeleton.starts] += traffic.initial
        if batch.skeleton.rules.births_in_freezes:  # the jumps have counted the rest of what stands in for them
            visits[:, batch.skeleton.starts] -= traffic.born_at_start / batch.arrival_rate()[:, None]
        return visits, np.zeros((len(visits), len(embedding(graph).indices)))

    def _rewards(self, time: Floats) -> Floats:
        return np.column_stack((dot(time, self.chains.aoi_states), dot(time, self.chains.success)))


def _weighted_times(chains: Chains, moves: Rates, can_earn: Flags, a: float) -> Floats:
    """y with y·(-S - aI) = β, on the states that `can_earn`. `moves` is S without its diagonal.

    Pivots that are built from the leaks keep every digit under heavy loss or stiffness. But where exp(at) has grown
    large, so have the negative leaks, and they cancel against the moves. The diagonal then serves better.
    """
    exits = (chains.success + chains.failure)[0]
    resolvent = Resolvent(moves, np.where(can_earn, exits - a, 1.0)[None], chains.groups)
    times = resolvent.forward(chains.initial[:1])[0, can_earn]
    if _converges(times) and times @ np.abs(exits[can_earn] - a) < _MOST_CANCELLATION:
        return times
    matrix = (diags_array(moves.matrix().sum(axis=1) + exits - a) - moves.matrix()).tocsr()[can_earn][:, can_earn]
    try:
        # Without pivoting, no entry off the diagonal changes sign, so even tiny times keep their digits.
        return splu(matrix.T.tocsc(), diag_pivot_thresh=0).solve(chains.initial[0, can_earn])
    except RuntimeError:  # singular, as at the pole
        return np.full(len(times), np.inf)


def _converges(times: Floats) -> bool:
    return bool(((times >= 0) & (times < np.inf)).all())
