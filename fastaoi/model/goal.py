"""What a search for the best freeze aims at, and bounds that rule freezes out before they are solved.

A *cost* is the metric, with its sign turned where more is better. The *excess* is the largest share by which a metric
is over its limit, so a freeze is *allowed* where that is not above 0.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.errors import InputTypeError
from fastaoi.model import checks
from fastaoi.model.metrics import Metric, parse_metric, parse_metrics
from fastaoi.model.system import System

_BINDS = 1e-6  # a metric so near its limit binds


class Goal(NamedTuple):
    metric: Metric
    limits: tuple[tuple[Metric, float], ...] = ()
    """Metrics, each with the most that it may be. Methods take their values by limit and point, as `limited`."""

    @classmethod
    def parse(cls, metric: str, at_most: Any, system: System) -> "Goal":
        return cls(parse_metrics([metric], system)[0], parse_limits(at_most, system))

    @property
    def sign(self) -> int:
        """1 where less is better, and -1 where more is. Under a limit, packets are a cost."""
        return 1 if self.limits and self.metric.kind == "generation_rate" else self.metric.sign

    @property
    def metrics(self) -> list[Metric]:
        return [self.metric, *(metric for metric, _ in self.limits)]

    def limits_in_words(self) -> str:
        return ",".join(f"{metric.name}={most!r}" for metric, most in self.limits)

    def excess(self, limited: Floats) -> Floats:
        return self._over(limited).max(axis=0, initial=-1)

    def binds(self, limited: Floats) -> Floats:
        """1 for each metric that is at its limit, and otherwise 0."""
        return np.where(np.isnan(limited), np.nan, self._over(limited) >= -_BINDS)

    def broken_with_no_freeze(self, limited: Floats) -> dict[int, str]:
        """Why some points fail, whose policies have no freeze."""
        reason = (
            "this policy has no freeze to choose, and breaks the limit {} with {}. Raise the limit, or leave it out."
        )
        broken = np.flatnonzero(self.excess(limited) > 0).tolist()
        return {point: reason.format(*self.compared(limited[:, point])) for point in broken}

    def compared(self, values: Floats) -> tuple[str, str]:
        """The limits in words, and one point's values of those metrics."""
        limits = [f"{metric.name} at most {most:g}" for metric, most in self.limits]
        reached = [f"{metric.name}={value:.6g}" for metric, value in zip(self.metrics[1:], values, strict=True)]
        return " and ".join(limits), " and ".join(reached)

    def _over(self, limited: Floats) -> Floats:
        return limited / np.array([most for _, most in self.limits])[:, None] - 1


def parse_limits(at_most: Any, system: System | None = None) -> tuple[tuple[Metric, float], ...]:
    if not isinstance(at_most, Mapping | None):
        raise InputTypeError(
            f"at_most must map metrics to their limits, got {at_most!r:.200}. Write {{'aoi_p99': 100}}."
        )
    return tuple(
        (parse_metrics([name], system)[0], checks.positive(f"the limit on {name}", most, "For no limit, leave it out."))
        for name, most in (at_most or {}).items()
    )


def longest_freeze(metric: Metric, most: Any) -> Any:
    """A freeze past which a metric is worse than `most`, with a margin; or inf, where no bound is known.

    Sends are at least a freeze apart on average, so P(age <= x) <= x/freeze, for AoI and for its peak.
    """
    if metric.kind == "p":  # percentile p is at least freeze·p/100
        return 1.25 * 100 * most / metric.argument
    if metric.kind == "sf":  # sf(x) is at least 1 - x/freeze
        return np.where(most < 1, 2 * metric.argument / np.maximum(1 - most, 1e-16), np.inf)
    if metric.kind == "mgf" and metric.argument > 0:  # by Jensen's inequality, it is at least exp(a·freeze/2)
        return 3 * np.log(most) / metric.argument
    if metric.order == 2 and metric.law == "aoi":  # the age spreads over a freeze at least
        return 6 * (most if metric.kind == "std" else np.sqrt(most))
    return 3 * most if metric.kind == "mean" else np.inf  # a mean is at least half a freeze


def of_same_source(metric: Metric, name: str) -> Metric:
    return parse_metric(name) if metric.source is None else parse_metric(name).of_source(metric.source)


def moments_that_bound(metric: Metric) -> list[Metric]:
    """What `lower_bound` needs. Any metric but a tail is quick to find, and so is its own bound."""
    names = f"{metric.law}_mean", f"{metric.law}_std", "delivery_rate"
    return [of_same_source(metric, name) for name in names] if metric.needs_curves else [metric]


def lower_bound(metric: Metric, freezes: Floats, moments: Mapping[Metric, Floats]) -> Floats:
    """The least that a metric can be. Moments that are nan are left out of it.

    One part is Cantelli's inequality. The other is that of `longest_freeze`, and for AoI it holds with the mean time
    between deliveries too, since each keeps the age under x for no longer than x.
    """
    if not metric.needs_curves:
        return moments[metric]
    mean, std, delivery_rate = (moments[one] for one in moments_that_bound(metric))
    with np.errstate(all="ignore"):
        spacing = np.fmax(freezes, 1 / delivery_rate) if metric.law == "aoi" else freezes
        if metric.kind == "p":
            return np.fmax(spacing * metric.argument / 100, mean - std * math.sqrt(100 / metric.argument - 1))
        return np.fmax(1 - metric.argument / spacing, 1 / (1 + (std / np.maximum(mean - metric.argument, 0)) ** 2))
