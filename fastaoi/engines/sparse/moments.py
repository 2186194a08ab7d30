"""Moments from one LU factorisation: E[Xⁿ] = n!·β(-S)^-(n+1)·c / β(-S)⁻¹·c, with c = h for AoI and V1 for its peak."""

import math

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.chain.builder import Chains, activity
from fastaoi.engines.embedding import embedding
from fastaoi.engines.protocols import Lock, check_success
from fastaoi.numerics.products import dot
from fastaoi.numerics.resolvent import Resolvent
from fastaoi.states.batch import Batch
from fastaoi.states.traffic import Traffic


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

    def raw(self, order: int) -> Floats:
        with np.errstate(over="ignore"):
            return math.prod(
                (n * ratio for n, ratio in enumerate(self._ratios(order), 1)), start=np.ones_like(self.totals)
            )

    def scaled(self, order: int, unit: float) -> Floats:
        with np.errstate(over="ignore"):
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

    def visits_and_chain(self, batch: Batch, traffic: Traffic) -> tuple[Floats, Floats]:
        """For the chains of a batch: the mean number of sojourns that begin in each state of the skeleton.

        The embedded chain is left as zeros, since only k = inf needs it.
        """
        graph = batch.skeleton.absorbing
        visits = graph.through_jump(activity(batch, graph, self._time), graph.rates(batch.causes))
        visits[:, batch.skeleton.starts] += traffic.initial
        if batch.skeleton.rules.births_in_freezes:  # the jumps have counted the rest of what stands in for them
            visits[:, batch.skeleton.starts] -= traffic.born_at_start / batch.arrival_rate()[:, None]
        return visits, np.zeros((len(visits), len(embedding(graph).indices)))

    def _rewards(self, time: Floats) -> Floats:
        return np.column_stack((dot(time, self.chains.aoi_states), dot(time, self.chains.success)))
