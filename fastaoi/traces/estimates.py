"""Laws estimated from the cycles of a run or of a log, with confidence intervals by batch means."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from fastaoi.arrays import Floats
from fastaoi.errors import InputError, LimitError
from fastaoi.model import checks

_MOST_OF_A_BATCH = 3  # times the median batch


def ratio_interval(
    sums: Floats, weights: Floats, confidence: float, scale: float = 1.0, widening: int = 1
) -> tuple[Any, Any]:
    """An interval for scale·Σ sums / Σ weights, from nearly independent batches along the last axis."""
    if not 0 < checks.number("confidence", confidence) < 1:
        raise InputError(f"confidence must lie strictly between 0 and 1, got {confidence!r}. Write 95 % as 0.95.")
    ratio = sums.sum(axis=-1) / weights.sum()
    if len(weights) < 2:  # one batch shows no spread
        return ratio - math.inf, ratio + math.inf
    error = (sums - np.multiply.outer(ratio, weights)).std(axis=-1, ddof=1) * math.sqrt(len(weights)) / weights.sum()
    margin = widening * stdtrit(len(weights) - 1, (1 + confidence) / 2) * error
    return (ratio - margin) * scale, (ratio + margin) * scale


class Estimate(ABC):
    """An observed law. Each `*_interval` method returns the two ends of a confidence interval."""

    def __init__(self, batches: list[Floats], unit: float, widening: int = 1, most_cycles: float = math.inf) -> None:
        """The cycles are in a `unit` of time in which their powers cannot overflow.

        Cycles that reuse a log's probes tell no more than the log: they count as `most_cycles` at most, and the
        spread of their batches is multiplied by `widening`.
        """
        self._batches, self._unit, self._widening = batches, unit, widening
        self._cycles = min(sum(map(len, batches)), most_cycles)

    def moment(self, order: int) -> float:
        order = checks.count("order", order, least=0)
        return float(self._sums(order).sum() / self._weights.sum() * np.power(self._unit, order))

    def mean(self) -> float:
        return self.moment(1)

    def var(self) -> float:
        return self.std() * self.std()

    def std(self) -> float:
        return math.sqrt(self._squares.sum() / self._weights.sum()) * self._unit

    def median(self) -> float:
        return self.ppf(0.5)

    def sf(self, x: ArrayLike) -> Any:
        return np.clip(self._above(x).sum(axis=-1) / self._weights.sum(), 0, 1)

    def cdf(self, x: ArrayLike) -> Any:
        return 1 - self.sf(x)

    def ppf(self, q: ArrayLike) -> Any:
        levels = checks.probabilities("q", q)
        low, high = 0 * levels, 0 * levels + max(batch[:, 1].max(initial=0) for batch in self._batches) * self._unit
        for _ in range(14):  # 16 parts at a time, since a call of cdf costs little more for several ages than for one
            ages = np.linspace(low, high, 17)
            below = (self.cdf(ages[1:-1]) < levels).sum(axis=0)
            low, high = np.choose(below, ages[:-1]), np.choose(below, ages[1:])
        return high[()]

    def isf(self, q: ArrayLike) -> Any:
        return self.ppf(1 - checks.floats("q", q))

    def mgf(self, a: float) -> float:
        """E[exp(aX)]. A run sees no infinite value, so it refuses where its few largest ages decide."""
        return float(self._settled_exponentials(a).sum() / self._weights.sum())

    def mgf_interval(self, a: float, confidence: float = 0.95) -> tuple[float, float]:
        return ratio_interval(self._settled_exponentials(a), self._weights, confidence, widening=self._widening)

    def mean_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return ratio_interval(self._sums(1), self._weights, confidence, self._unit, self._widening)

    def var_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        low, high = self.std_interval(confidence)
        return low * low, high * high

    def std_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        low, high = ratio_interval(self._squares, self._weights, confidence, widening=self._widening)
        return math.sqrt(max(low, 0.0)) * self._unit, math.sqrt(high) * self._unit

    def sf_interval(self, x: ArrayLike, confidence: float = 0.95) -> tuple[Any, Any]:
        low, high = ratio_interval(self._above(x), self._weights, confidence, widening=self._widening)
        # Batches that never saw an event agree perfectly, yet it may still have this probability.
        unseen = -math.log((1 - confidence) / 2) / self._cycles
        return np.clip(low - unseen, 0, 1), np.clip(high + unseen, 0, 1)

    def cdf_interval(self, x: ArrayLike, confidence: float = 0.95) -> tuple[Any, Any]:
        low, high = self.sf_interval(x, confidence)
        return 1 - high, 1 - low

    def ppf_interval(self, q: ArrayLike, confidence: float = 0.95) -> tuple[Any, Any]:
        """The cdf's interval, turned into one for the quantile. It ends at inf if the run is too short to bound it."""
        low, high = self.cdf_interval(self.ppf(q), confidence)
        return self.ppf(low), np.where(high < 1, self.ppf(high), np.inf)[()]

    @cached_property
    def _weights(self) -> Floats:
        return self._sums(0)

    @cached_property
    def _squares(self) -> Floats:
        return self._sums(2, self.mean() / self._unit)

    def _above(self, x: ArrayLike) -> Floats:
        ages = checks.floats("x", x) / self._unit
        above = self._exceeding(ages)
        return np.where(ages[..., None] <= 0, self._weights, np.where(np.isnan(ages[..., None]), np.nan, above))

    def _settled_exponentials(self, a: float) -> Floats:
        with np.errstate(all="ignore"):
            sums = self._exponentials(a * self._unit) if checks.number("a", a) else self._weights
            if not (sums / self._weights).max() <= _MOST_OF_A_BATCH * np.median(sums / self._weights) < np.inf:
                raise LimitError(
                    f"a few ages of this run decide mgf({a:g}), which may be infinite. Use a smaller a, or solve."
                )
        return sums

    @abstractmethod
    def _exponentials(self, a: float) -> Floats:
        """Each batch's total of exp(aX)."""

    @abstractmethod
    def _sums(self, order: int, centre: float = 0.0) -> Floats:
        """Each batch's total of (X - centre)^order."""

    @abstractmethod
    def _exceeding(self, ages: Floats) -> Floats:
        """The weight above each age, by batch along the last axis."""


class PeakEstimate(Estimate):
    """Each cycle counts once, at its peak."""

    def _sums(self, order: int, centre: float = 0.0) -> Floats:
        return np.array([((batch[:, 1] - centre) ** order).sum() for batch in self._batches])

    def _exponentials(self, a: float) -> Floats:
        return np.array([np.exp(a * batch[:, 1]).sum() for batch in self._batches])

    @cached_property
    def _sorted(self) -> list[Floats]:
        return [np.sort(batch[:, 1]) for batch in self._batches]

    def _exceeding(self, ages: Floats) -> Floats:
        return np.stack([len(peaks) - peaks.searchsorted(ages, "right") for peaks in self._sorted], -1, dtype=float)


class AgeEstimate(Estimate):
    """Each cycle counts for as long as it lasts, at every age from its start to its peak."""

    def _sums(self, order: int, centre: float = 0.0) -> Floats:
        return np.array([np.diff((batch - centre) ** (order + 1)).sum() / (order + 1) for batch in self._batches])

    def _exponentials(self, a: float) -> Floats:
        return np.array([np.exp(a * batch[:, 0]) @ np.expm1(a * np.diff(batch)[:, 0]) / a for batch in self._batches])

    @cached_property
    def _corners(self) -> list[tuple[Floats, Floats]]:
        """For each batch, the time spent above an age is piecewise linear. These are its corners."""
        corners = []
        for batch in self._batches:
            # A cycle's starting age has an even flat index, and opens it. Its peak has an odd one, and closes it.
            order = batch.argsort(axis=None)
            ages, open_cycles = batch.ravel()[order], np.cumsum(1 - 2 * (order % 2))
            corners.append((ages, np.append((np.diff(ages) * open_cycles[:-1])[::-1].cumsum()[::-1], 0)))
        return corners

    def _exceeding(self, ages: Floats) -> Floats:
        return np.stack([np.interp(ages, x, y) if len(x) else 0 * ages for x, y in self._corners], -1)


class MixedEstimate(Estimate):
    """The equal mixture of several sources' laws."""

    def __init__(self, parts: list[Estimate]) -> None:
        super().__init__([batch for part in parts for batch in part._batches], parts[0]._unit)
        self._parts, self._cycles = parts, min(part._cycles for part in parts)

    def _sums(self, order: int, centre: float = 0.0) -> Floats:
        return self._mix([part._sums(order, centre) for part in self._parts])

    def _exceeding(self, ages: Floats) -> Floats:
        return self._mix([part._exceeding(ages) for part in self._parts])

    def _exponentials(self, a: float) -> Floats:
        return self._mix([part._exponentials(a) for part in self._parts])

    def _mix(self, sums: list[Floats]) -> Floats:
        """Batches of equal weight. Each holds the mean of the sources' ratios, plus its pull on that mean."""
        mixed = np.zeros(sums[0].shape)
        for totals, part in zip(sums, self._parts, strict=True):
            weights = part._weights
            ratio = totals.sum(axis=-1, keepdims=True) / weights.sum()
            mixed += ratio / len(weights) + (totals - ratio * weights) / weights.sum()
        return mixed / len(sums)
