"""Moments and the mgf by the reduced engine.

E[Xʲ]/j! is in proportion to time[j]·c of the `embedded_chain`, with c = h or V1.
"""

import math
from contextlib import suppress

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines.locking import Lock
from fastaoi.engines.protocols import check_success
from fastaoi.engines.reduced.embedded_chain import TINY_LEAK, Found, Given, embedded_chain
from fastaoi.errors import LimitError
from fastaoi.states.batch import Batch
from fastaoi.states.traffic import Traffic

_MOST_GROWTH = 250  # of a·freeze. Past it, flows that the engine drops as negligible would count
_MOST_TILTED_EVENTS = 300_000  # in a freeze. Each can add a rounding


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
        sums = _solve(self.batch, self.traffic, order, unit).sums
        return sums[:, order] / sums[:, 0]

    def visits_and_chain(self, batch: Batch, traffic: Traffic) -> tuple[Floats, Floats]:
        """The mean number of sojourns that begin in each state, and the entries of the embedded chain."""
        found = self._found if self._found.visits.size else _solve(batch, traffic, 1, in_detail=True)
        return found.visits, found.entries

    def _solve_ahead(self, order: int) -> Found:
        """Asking for one order after another should not cross the freeze anew each time."""
        with suppress(LimitError):
            return _solve(self.batch, self.traffic, max(order, 2 * len(self._sums) - 1))
        return _solve(self.batch, self.traffic, order)


def solve_traffic(batch: Batch) -> Traffic:
    size = len(batch.k)
    inflows = np.full((size, 1, 1), TINY_LEAK)  # they balance the leak, so that times stay near 1
    given = Given(batch.causes, batch.freeze, batch.k, np.zeros(size), inflows)
    return Traffic.of(batch, embedded_chain(batch.skeleton, True).solve(given, 0).sums[:, 0])


def tilted_totals(batch: Batch, traffic: Traffic, a: Floats) -> Floats:
    """The `totals`, with each time t weighted by exp(at). a·freeze must be below k."""
    if (growth := a * batch.freeze).max() > _MOST_GROWTH:
        gentler = np.where(growth > _MOST_GROWTH, 0.99 * _MOST_GROWTH / batch.freeze, a)
        totals = tilted_totals(batch, traffic, gentler)
        if np.isfinite(totals[growth > _MOST_GROWTH]).any():
            raise LimitError(
                f"a × freeze is {growth.max():.4g}, past the limit of {_MOST_GROWTH} for mgf. Use a smaller a."
            )
        return totals
    chain = embedded_chain(batch.skeleton, False)
    with np.errstate(all="ignore"):
        given = Given(batch.causes, batch.freeze, batch.k, a, _inflows(batch, traffic, 0, 1.0, a))
    if (events := chain.most_events(given).max(where=a > 0, initial=0)) > _MOST_TILTED_EVENTS:
        raise LimitError(f"a freeze spans {events:.3g} of the fastest services, too many for mgf. Use k <= 1000.")
    found = chain.solve(given, 0)
    return np.where((found.diverges[:, None] > 0) | ~np.isfinite(found.sums[:, 0]), np.inf, found.sums[:, 0])


def _solve(batch: Batch, traffic: Traffic, order: int, unit: float = 1.0, in_detail: bool = False) -> Found:
    """Time is in multiples of `unit`."""
    causes, freeze = batch.causes, batch.freeze
    if unit != 1:
        causes, freeze = causes * np.where(batch.skeleton.causes.thaws, 1, unit), freeze / unit
    given = Given(causes, freeze, batch.k, np.zeros(len(freeze)), _inflows(batch, traffic, order, unit))
    return embedded_chain(batch.skeleton, False).solve(given, order, in_detail)


def _inflows(batch: Batch, traffic: Traffic, order: int, unit: float, tilt: Floats | float = 0.0) -> Floats:
    """β, and what stands in for births in freezes: a wait at the rate of all arrivals, which has every order."""
    if not batch.skeleton.rules.births_in_freezes:
        return np.ascontiguousarray(traffic.initial[:, None])
    with np.errstate(over="ignore", invalid="ignore"):
        waits = (1 / (unit * (batch.arrival_rate() - tilt)))[:, None].repeat(order + 1, axis=1).cumprod(axis=1)
        inflows = unit * (traffic.born_at_thaw - traffic.born_at_start)[:, None] * waits[:, :, None]
    inflows[:, 0] += traffic.initial
    return inflows
