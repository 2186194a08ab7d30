"""A mixture of Erlang laws, each branch with its own order and mean."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from fastaoi.arrays import Floats, Ints
from fastaoi.model.service import Erlang, PhaseType, Service

# Cuts of a branch into slices, as chances of exceeding each: even through the bulk, and shrinking through the tail.
_SLICES = np.concatenate((np.linspace(1, 0.1, 19), np.geomspace(0.1, 1e-4, 14)[1:], [0]))
_RESIDUAL_POINTS = 160


class Erlangs(NamedTuple):
    orders: Ints
    chances: Floats
    means: Floats

    def with_unit_mean(self) -> "Erlangs":
        chances = self.chances / self.chances.sum()
        return Erlangs(self.orders, chances, self.means / (chances @ self.means))

    def sf(self, latencies: Floats) -> Floats:
        return special.gammaincc(self.orders, np.outer(latencies, self.orders / self.means)) @ self.chances

    def aoi_mean(self) -> float:
        """Of one server under zero wait, for a mixture of mean 1."""
        return float(1 + self.chances @ (self.means**2 * (1 + 1 / self.orders)) / 2)

    def aoi_sf(self, ages: Floats) -> Floats:
        """Likewise, to about three digits: P(R > age - S), averaged over slices of S. See `atoms` for R."""
        grid = np.append(0, np.geomspace(0.05 * min(ages[0], 1), ages[-1], _RESIDUAL_POINTS))
        scaled = np.outer(grid, self.orders / self.means)
        beyond = self.means * special.gammaincc(self.orders + 1, scaled)
        residual_sf = (beyond - grid[:, None] * special.gammaincc(self.orders, scaled)) @ self.chances
        slices = np.concatenate(
            [mean * _slice_means(order) for order, mean in zip(self.orders, self.means, strict=True)]
        )
        weights = np.outer(self.chances, -np.diff(_SLICES)).ravel()
        return np.interp(ages[:, None] - slices, grid, residual_sf) @ weights

    def as_service(self) -> Service:
        if len(self.orders) == 1:
            return Erlang(int(self.orders[0]))
        initial = np.zeros(self.orders.sum())
        initial[self.orders.cumsum() - self.orders] = self.chances
        branches = zip(self.orders, self.orders / self.means, strict=True)
        blocks = [rate * (np.eye(order, k=1) - np.eye(order)) for order, rate in branches]
        return PhaseType(initial, linalg.block_diag(*blocks))


@cache
def _slice_means(order: int) -> Floats:
    """The mean of each slice of an Erlang law of mean 1."""
    return np.diff(special.gammaincc(order + 1, special.gammainccinv(order, _SLICES))) / np.diff(_SLICES)
