"""Metrics by name, such as aoi_mean, peak_p99.9, aoi_sf@5 and delivery_rate."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.model.traffic import Traffic
from fastaoi.solution.distribution import LEAST_VARIANCE
from fastaoi.solution.protocols import ISF, LAWS, PPF, SF, Moments, Questions

DEFAULT_METRICS = ("aoi_mean", "peak_mean")
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_MOMENT_ORDERS = {"generation_rate": 0, "delivery_rate": 0, "mean": 1, "std": 2, "var": 2}


@dataclass(frozen=True)
class Metric:
    """One number to read from a solution.

    `law` is "aoi" or "peak", or None for a rate. `kind` is mean, std, var, p, sf, or the name of the rate.
    `argument` is the percentile of p, or the threshold of sf.
    """

    name: str
    law: str | None
    kind: str
    argument: float = math.nan

    @property
    def order(self) -> int | None:
        """The highest moment that the metric needs, or None if it needs the whole distribution."""
        return _MOMENT_ORDERS.get(self.kind)

    @property
    def sign(self) -> int:
        """1 where less is better, and -1 for a rate, where more is."""
        return 1 if self.law else -1

    @property
    def question(self) -> tuple[int, float]:
        """What a metric with no `order` asks of its law."""
        if self.kind == "sf":
            return SF, self.argument
        # Subtracting in decimal keeps the digits of a far tail, such as p99.9999999999.
        above = float((100 - Decimal(repr(self.argument))) / 100)
        return (ISF, above) if above < 0.5 else (PPF, self.argument / 100)

    def of(self, solution: Any) -> float:
        """The metric's value for a `Solution`, or for a simulated run."""
        if self.law is None:
            return float(getattr(solution, self.kind))
        law = getattr(solution, self.law)
        if self.kind == "p":
            kind, tail = self.question
            return float(law.isf(tail) if kind == ISF else law.ppf(tail))
        return float(law.sf(self.argument) if self.kind == "sf" else getattr(law, self.kind)())

    def of_moments(self, moments: Moments, traffic: Traffic, fastest: Floats) -> Floats:
        """The same for each system of a batch, if the metric has an `order`. It is nan where `of` would refuse."""
        with np.errstate(all="ignore"):
            if self.law is None:
                share = moments.success if self.kind == "delivery_rate" else 1
                values = traffic.generation_rate * share * fastest
            elif self.kind == "mean":
                values = moments.raw(1)[:, LAWS.index(self.law)] / fastest
            else:
                mean, second = (moments.raw(order)[:, LAWS.index(self.law)] for order in (1, 2))
                variance = second - mean**2
                std = np.sqrt(np.where(variance > LEAST_VARIANCE * second, variance, np.nan)) / fastest
                values = std**2 if self.kind == "var" else std
        return np.where((values > 1e-300) & (values < np.inf), values, np.nan)

    def interval(self, run: Any, confidence: float) -> tuple[float, float]:
        """The metric's confidence interval in a simulated run."""
        if self.kind == "p":
            low, high = getattr(run, str(self.law)).ppf_interval(self.argument / 100, confidence)
        else:
            method = getattr(getattr(run, self.law) if self.law else run, f"{self.kind}_interval")
            low, high = method(self.argument, confidence) if self.kind == "sf" else method(confidence)
        return float(low), float(high)


def questions_of(metrics: Sequence[Metric], systems: int) -> Questions:
    kinds, targets = zip(*(metric.question for metric in metrics), strict=True)
    return Questions(np.array(kinds), np.tile(targets, (systems, 1)))


def parse_metric(name: str) -> Metric:
    if name in ("generation_rate", "delivery_rate"):
        return Metric(name, None, name)
    match = re.fullmatch(rf"(aoi|peak)_(?:(mean|std|var)|(p|sf@)({_NUMBER}))", name) if isinstance(name, str) else None
    if not match:
        raise ValueError(
            f"unknown metric {name!r}. A metric is aoi_ or peak_ followed by mean, std, var, a percentile (p99, "
            "p99.9) or a violation probability (sf@5); or generation_rate or delivery_rate."
        )
    if match[2]:
        return Metric(name, match[1], match[2])
    argument = float(match[4])
    if match[3] == "p" and not 0 < argument < 100:
        raise ValueError(f"the percentile in {name!r} must lie strictly between 0 and 100, as in {match[1]}_p99.9.")
    if not 0 <= argument < math.inf:
        raise ValueError(f"the threshold in {name!r} must be a finite age >= 0, as in {match[1]}_sf@5.")
    return Metric(name, match[1], match[3].rstrip("@"), argument)


def parse_metrics(names: str | Iterable[str] | None) -> list[Metric]:
    """Parse one name or several, without repeats. None stands for the default metrics."""
    if names is None:
        names = DEFAULT_METRICS
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not listed:
        raise ValueError("metrics is empty. Name at least one, such as 'aoi_mean'.")
    return list({metric.name: metric for metric in map(parse_metric, listed)}.values())
