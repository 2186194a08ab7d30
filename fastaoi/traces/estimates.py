"""Distributions estimated from the cycles of a run or of a log, with confidence intervals by batch means."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from fastaoi.arrays import Floats
from fastaoi.errors import InputError, LimitError
from fastaoi.model import checks
from fastaoi.model.metrics import Metric
from fastaoi.reports import Line, Report, figure

CONFIDENCE = 0.95
_MOST_OF_A_BATCH = 3  # times the median batch

Estimates = dict[str, tuple[float, float, float]]
"""Each metric's observed value, and the ends of its confidence interval."""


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


@dataclass
class Peaks:
    """A batch of cycles, each of which counts once, at its peak."""

    cycles: Floats
    """A row holds the age just after a delivery that was news, and just before the next."""

    def powers(self, order: int, centre: float = 0.0) -> float:
        return ((self.cycles[:, 1] - centre) ** order).sum()

    def exponentials(self, a: float) -> float:
        return np.exp(a * self.cycles[:, 1]).sum()

    def weight_above(self, ages: Floats) -> Any:
        return len(self.cycles) - self._sorted.searchsorted(ages, "right")

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self.cycles[:, 1])


@dataclass
class Ages:
    """A batch of cycles, each of which counts for as long as it lasts, at every age from its start to its peak."""

    cycles: Floats

    def powers(self, order: int, centre: float = 0.0) -> float:
        return np.diff((self.cycles - centre) ** (order + 1)).sum() / (order + 1)

    def exponentials(self, a: float) -> float:
        return np.exp(a * self.cycles[:, 0]) @ np.expm1(a * np.diff(self.cycles)[:, 0]) / a

    def weight_above(self, ages: Floats) -> Any:
        return np.interp(ages, *self._corners) if len(self.cycles) else 0 * ages

    @cached_property
    def _corners(self) -> tuple[Floats, Floats]:
        """The time spent above an age is piecewise linear."""
        # A cycle's starting age has an even flat index, and opens it. Its peak has an odd one, and closes it.
        order = self.cycles.argsort(axis=None)
        ages, open_cycles = self.cycles.ravel()[order], np.cumsum(1 - 2 * (order % 2))
        return ages, np.append((np.diff(ages) * open_cycles[:-1])[::-1].cumsum()[::-1], 0)


class Estimate:
    """An observed distribution. Each `*_interval` method returns the two ends of a confidence interval."""

    def __init__(
        self, sources: Sequence[Sequence[Ages | Peaks]], unit: float, widening: int = 1, most_cycles: float = math.inf
    ) -> None:
        """The equal mixture of some sources' batches, in a `unit` of time in which their powers cannot overflow.

        Cycles that reuse a log's probes tell no more than the log: they count as `most_cycles` at most, and the
        spread of their batches is multiplied by `widening`.
        """
        self._sources, self._unit, self._widening = sources, unit, widening
        self._cycles = min(most_cycles, *(sum(len(batch.cycles) for batch in source) for source in sources))

    def moment(self, order: int) -> float:
        order = checks.count("order", order, least=0)
        return float(
            self._totals(lambda batch: batch.powers(order)).sum() / self._weights.sum() * np.power(self._unit, order)
        )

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
        largest = max(batch.cycles[:, 1].max(initial=0) for source in self._sources for batch in source)
        low, high = 0 * levels, 0 * levels + largest * self._unit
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
        return self._interval(self._settled_exponentials(a), confidence)

    def mean_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return self._interval(self._totals(lambda batch: batch.powers(1)), confidence, self._unit)

    def var_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        low, high = self.std_interval(confidence)
        return low * low, high * high

    def std_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        low, high = self._interval(self._squares, confidence)
        return math.sqrt(max(low, 0.0)) * self._unit, math.sqrt(high) * self._unit

    def sf_interval(self, x: ArrayLike, confidence: float = 0.95) -> tuple[Any, Any]:
        low, high = self._interval(self._above(x), confidence)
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

    def _interval(self, sums: Floats, confidence: float, scale: float = 1.0) -> tuple[Any, Any]:
        return ratio_interval(sums, self._weights, confidence, scale, self._widening)

    @cached_property
    def _weights(self) -> Floats:
        return self._totals(lambda batch: batch.powers(0))

    @cached_property
    def _squares(self) -> Floats:
        mean = self.mean() / self._unit
        return self._totals(lambda batch: batch.powers(2, mean))

    def _above(self, x: ArrayLike) -> Floats:
        ages = checks.floats("x", x) / self._unit
        above = self._totals(lambda batch: batch.weight_above(ages))
        return np.where(ages[..., None] <= 0, self._weights, np.where(np.isnan(ages[..., None]), np.nan, above))

    def _settled_exponentials(self, a: float) -> Floats:
        rate = checks.number("a", a) * self._unit
        with np.errstate(all="ignore"):
            sums = self._totals(lambda batch: batch.exponentials(rate)) if rate else self._weights
            if not (sums / self._weights).max() <= _MOST_OF_A_BATCH * np.median(sums / self._weights) < np.inf:
                raise LimitError(
                    f"a few ages of this run decide mgf({a:g}), which may be infinite. Use a smaller a, or solve."
                )
        return sums

    def _totals(self, total: Callable[[Ages | Peaks], Any]) -> Floats:
        """By batch, along the last axis."""
        by_source = (np.moveaxis(np.array([*map(total, source)], float), 0, -1).copy() for source in self._sources)
        if len(self._sources) == 1:
            return next(by_source)
        # A mixture has batches of equal weight. Each holds the mean of the sources' ratios, plus its pull on that mean.
        mixed: Any = 0.0
        for sums, weights in zip(by_source, self._weights_by_source, strict=True):
            ratio = sums.sum(axis=-1, keepdims=True) / weights.sum()
            mixed += ratio / len(weights) + (sums - ratio * weights) / weights.sum()
        return mixed / len(self._sources)

    @cached_property
    def _weights_by_source(self) -> Floats:
        return np.array([[batch.powers(0) for batch in source] for source in self._sources])


def estimates(observed: Any, metrics: Sequence[Metric]) -> Estimates:
    """Of a trace, or of a simulated run."""
    ends = {metric: metric.interval(observed, CONFIDENCE) for metric in metrics}
    return {metric.name: (metric.of(observed), max(low, 0.0), high) for metric, (low, high) in ends.items()}


def report_of(
    lines: Sequence[Line],
    estimated: Estimates,
    beside: Sequence[tuple[str, Mapping[str, Sequence[float]]]] = (),
    title: str = "measured",
) -> Report:
    """Metrics with their intervals. Each entry of `beside` adds a named column, of each metric's first number."""
    header = ["metric", title, f"{100 * CONFIDENCE:g} % from", "to", *(name for name, _ in beside)]
    values = {name: [*three, *(other[name][0] for _, other in beside)] for name, three in estimated.items()}
    return Report(lines, header, [[name, *(figure(x, 6) for x in row)] for name, row in values.items()])
