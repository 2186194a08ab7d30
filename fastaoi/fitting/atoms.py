"""A law of latencies as weighted points, and the exact AoI of one server that draws from it.

Under zero wait, one server's AoI is a latency S plus an independent residual latency R, with
P(R > y) = E[max(S - y, 0)] / E[S].
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from fastaoi.arrays import Floats

_BIN_WIDTH = 0.02  # in the logarithm of a latency
_LEAST_BINNED = 1e-6  # of the mean


@dataclass(frozen=True)
class Atoms:
    values: Floats
    """Ascending."""
    weights: Floats
    """They sum to 1."""

    @classmethod
    def of_samples(cls, samples: Floats) -> "Atoms":
        values, counts = np.unique(samples, return_counts=True)
        return cls(values, counts / samples.size)

    @classmethod
    def of_law(cls, law: Any) -> "Atoms":
        """Quantiles, in even steps through the bulk and in shrinking ones through the tail."""
        edges = np.concatenate((np.linspace(1, 0.05, 500), np.geomspace(0.05, 1e-12, 500)[1:]))
        values, weights = law.isf((edges[1:] + edges[:-1]) / 2), -np.diff(edges)
        known = np.isfinite(values)
        return cls(np.sort(values[known]).astype(float), weights[known] / weights[known].sum())

    @cached_property
    def mean(self) -> float:
        return float(self.weights @ self.values)

    def binned(self) -> "Atoms":
        """Some hundreds of points at most, rescaled to a mean of 1. Each is the mean of its bin."""
        values = self.values / self.mean
        bins = np.unique(np.log(np.maximum(values, _LEAST_BINNED)) // _BIN_WIDTH, return_inverse=True)[1]
        weights = np.bincount(bins, self.weights).astype(float)
        return Atoms(np.bincount(bins, self.weights * values) / weights, weights)

    def sf(self, latencies: Floats) -> Floats:
        return self._at_least[np.searchsorted(self.values, latencies, side="right")]

    def aoi_mean(self) -> float:
        return self.mean * float(1 + self.weights @ (self.values / self.mean) ** 2 / 2)

    def aoi_sf(self, age: float) -> float:
        return float(self.weights @ np.interp(age - self.values, *self._residual_sf))

    def aoi_isf(self, chance: float) -> float:
        return brentq(lambda age: self.aoi_sf(age) - chance, 0, 2 * self.values[-1], xtol=1e-12 * self.mean)

    @cached_property
    def _at_least(self) -> Floats:
        """The chance of each value or a larger one, and then 0."""
        return np.append(self.weights[::-1].cumsum()[::-1], 0)

    @cached_property
    def _residual_sf(self) -> tuple[Floats, Floats]:
        """The corners of P(R > y), which is linear between the values."""
        corners = np.append(0, self.values)
        areas = np.diff(corners) * self._at_least[:-1]
        return corners, np.append(areas[::-1].cumsum()[::-1], 0) / self.mean
