"""Moments by the reduced engine.

E[Xʲ]/j! is in proportion to time[j]·c of the `embedded_chain`, with c = h or V1.
"""

import math
from contextlib import suppress

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines.protocols import Lock, check_success
from fastaoi.engines.reduced.embedded_chain import TINY_LEAK, Problems, Sums, embedded_chain
from fastaoi.errors import LimitError
from fastaoi.states.batch import Batch, Traffic


class ReducedMoments:
    def __init__(self, batch: Batch, order: int = 1, in_detail: bool = True) -> None:
        """With `in_detail`, it keeps what distributions will need."""
        self.batch, self.traffic, self._lock = batch, solve_traffic(batch), Lock()
        self._found = _solve(batch, self.traffic, order, in_detail=in_detail)
        self._sums = list(self._found.sums.swapaxes(0, 1))
        self.totals = self._sums[0]
        """For each system, the mean time on the AoI curve and the probability of success."""
        self.success = self.totals[:, 1]
        check_success(self.success)
        self._means = self._sums[1] / self.totals

    def raw(self, order: int) -> Floats:
        if order == 1:  # which cannot overflow
            return self._means
        with self._lock:
            if order >= len(self._sums):
                self._sums = self._sums + list(self._solve_ahead(order).sums.swapaxes(0, 1))[len(self._sums) :]
        with np.errstate(over="ignore"):
            return self._sums[order] / self.totals * float(math.factorial(order))

    def scaled(self, order: int, unit: float) -> Floats:
        batch, traffic = self.batch, self.traffic
        base_rates = batch.base_rates * np.where(batch.skeleton.is_thaw, 1, unit)
        traffic = traffic._replace(born_at_thaw=unit * traffic.born_at_thaw, born_at_start=unit * traffic.born_at_start)
        sums = _solve(batch._replace(base_rates=base_rates, freeze=batch.freeze / unit), traffic, order).sums
        return sums[:, order] / sums[:, 0]

    def visits_and_chain(self, batch: Batch, traffic: Traffic) -> tuple[Floats, Floats]:
        """The mean number of sojourns that begin in each state, and the entries of the embedded chain."""
        found = self._found if self._found.visits.size else _solve(batch, traffic, 1, in_detail=True)
        return found.visits, found.entries

    def _solve_ahead(self, order: int) -> Sums:
        """Asking for one order after another should not cross the freeze anew each time."""
        with suppress(LimitError):
            return _solve(self.batch, self.traffic, max(order, 2 * len(self._sums) - 1))
        return _solve(self.batch, self.traffic, order)


def solve_traffic(batch: Batch) -> Traffic:
    zeros = np.zeros(len(batch.k))
    inflow = np.full((len(zeros), 1), TINY_LEAK)  # it balances the leak, so that times stay near 1
    problems = Problems(batch.base_rates, batch.freeze, batch.k, zeros, zeros, inflow, np.empty((len(zeros), 0)), zeros)
    return Traffic.of(batch, embedded_chain(batch.skeleton, True).solve(problems, 0).sums[:, 0])


def problems_of(batch: Batch, traffic: Traffic, s: Floats, cutoff: Floats | None = None) -> Problems:
    """The absorbing chains of a batch, with each time t weighted by exp(-st). `cutoff` is for `transform.bound`."""
    initial, waiting = traffic.initial.copy(), traffic.born_at_thaw - traffic.born_at_start
    cutoff = np.zeros(len(s)) if cutoff is None else cutoff
    if waiting.size and cutoff.all():  # the wait's transform is at most 1/cutoff, and a bound can have no signs
        initial, waiting = initial + np.abs(waiting) / cutoff[:, None], 0 * waiting
    return Problems(batch.base_rates, batch.freeze, batch.k, s, cutoff, initial, waiting, batch.arrival_rate())


def _solve(batch: Batch, traffic: Traffic, order: int, in_detail: bool = False) -> Sums:
    problems = problems_of(batch, traffic, np.zeros(len(batch.k)))
    return embedded_chain(batch.skeleton, False).solve(problems, order, in_detail)
