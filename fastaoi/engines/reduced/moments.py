"""Moments from the chain embedded at sojourns, whose size does not depend on k.

In the letters of docs/reduced-engine.md, with c = h or V1:

    y[j]·(I - K[0]) = β·1(j = 0) + Σ y[j - m]·K[m]        E[Xʲ]/j! is in proportion to Σ y[j - m]·R[m]·c

Here y[j] is `begins[j]`, R[j] is `time[j]`, and K[j] is `end[j]` followed by the jump, E or B, that ends the sojourn.
"""

import math
from contextlib import suppress

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines.embedding import embedding
from fastaoi.engines.locking import Lock
from fastaoi.engines.protocols import check_success
from fastaoi.engines.reduced.sojourn import sojourns
from fastaoi.errors import LimitError
from fastaoi.numerics.products import dot
from fastaoi.numerics.rates import Rates
from fastaoi.numerics.resolvent import Resolvent, stationary
from fastaoi.states.batch import Batch
from fastaoi.states.rules import Rules
from fastaoi.states.traffic import Traffic


def solves(rules: Rules) -> bool:
    """A sojourn must start with its freeze."""
    return not rules.births_in_freezes


class ReducedMoments:
    def __init__(self, batch: Batch, order: int = 1) -> None:
        self.batch, self.traffic, self._lock = batch, _solve_recurrent(batch), Lock()
        graph = batch.skeleton.absorbing
        self.rates, self.success_rates = graph.rates(batch.causes), graph.success(batch.causes)
        self.exits = self.success_rates + graph.failure(batch.causes)
        self._chain, self._visits, self._sums = self._solve(order)
        self.totals = self._sums[0]
        """For each system, the mean time on the AoI curve and the probability of success."""
        self.success = self.totals[:, 1]
        check_success(self.success)

    def raw(self, order: int) -> Floats:
        with self._lock:
            if order >= len(self._sums):
                self._sums = self._sums + self._solve_ahead(order)[len(self._sums) :]
        with np.errstate(over="ignore"):
            return self._sums[order] / self.totals * float(math.factorial(order))

    def scaled(self, order: int, unit: float) -> Floats:
        sums = self._solve(order, unit)[2]
        return sums[order] / sums[0]

    def visits_and_chain(self, batch: Batch, traffic: Traffic) -> tuple[Floats, Floats]:
        """The mean number of sojourns that begin in each state, and the entries of the embedded chain."""
        return self._visits, self._chain

    def _solve_ahead(self, order: int) -> list[Floats]:
        """Asking for one order after another should not cross the freeze anew each time."""
        with suppress(LimitError):
            return self._solve(max(order, 2 * len(self._sums) - 1))[2]
        return self._solve(order)[2]

    def _solve(self, order: int, unit: float = 1.0) -> tuple[Floats, Floats, list[Floats]]:
        """The entries of the embedded chain, the visits to its nodes, and both laws' sums of orders up to `order`."""
        batch, graph = self.batch, self.batch.skeleton.absorbing
        embedded, rates, exits = embedding(graph), self.rates, self.exits
        if unit != 1:
            rates, exits = rates * np.where(graph.thaws, 1, unit), exits * unit
        end, time = sojourns(embedded, rates, exits, batch.freeze / unit, batch.k, order)
        chain = embedded.embed(end[0], rates)
        # States that are no nodes take no part. Any leak keeps their rows regular.
        leaks = embedded.over_sojourn(time[0], exits) + ~embedded.pattern.nodes
        resolvent = Resolvent(Rates.of(embedded.indptr, embedded.indices, chain), leaks)
        begins: list[Floats] = []

        def convolve(matrices: Floats, j: int) -> Floats:
            terms = [embedded.through_sojourn(y, matrices[j - m]) for m, y in enumerate(begins)]
            return sum(terms[1:], terms[0])

        sums = []
        for j in range(order + 1):
            inflow = embedded.through_jump(convolve(end, j), rates) if j else self.traffic.initial
            begins.append(resolvent.forward(inflow))
            spent = convolve(time, j)
            sums.append(np.column_stack((dot(spent, batch.skeleton.aoi_states), dot(spent, self.success_rates))))
        return chain, begins[0], sums


def _solve_recurrent(batch: Batch) -> Traffic:
    graph = batch.skeleton.recurrent
    embedded, rates = embedding(graph), graph.rates(batch.causes)
    no_exits = np.zeros((len(rates), len(graph.frozen)))
    if len(graph.frozen) == 1:  # every server is always busy, and there is no move to embed
        return Traffic.of(batch, no_exits + 1, no_exits + 1)
    (end,), (time,) = sojourns(embedded, rates, no_exits, batch.freeze, batch.k, 0)
    chain = Rates.of(embedded.indptr, embedded.indices, embedded.embed(end, rates))
    begins = stationary(chain, graph.entries[0])
    return Traffic.of(batch, embedded.through_sojourn(begins, time), embedded.through_sojourn(begins, end))
