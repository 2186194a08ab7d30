"""Metrics by name, such as aoi_mean, peak_p99.9, aoi2_sf@5, aoi_mgf@0.1, delivery_rate and utilization1."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from fastaoi.errors import InputError
from fastaoi.model.hybrid import HybridSystem
from fastaoi.model.system import System, weights_of

SMALLEST_SF = 1e-15
"""The floor below which a violation probability has no relative accuracy, and cannot be ranked."""

_SUMMARY = [f"{law}_{kind}" for law in ("aoi", "peak") for kind in ("mean", "std", "p50", "p90", "p99", "p99.9")]
RATES = ["generation_rate", "delivery_rate", "copy_rate"]
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SOURCE = r"([1-9][0-9]*)?"
_MOMENT_ORDERS = {**dict.fromkeys(RATES, 0), "utilization": 0, "mean": 1, "std": 2, "var": 2}


@dataclass(frozen=True)
class Metric:
    """One number to read from a solution.

    `law` is "aoi" or "peak", or else None. `kind` is mean, std, var, p, sf, mgf, utilization, or the name of a rate.
    `argument` is the percentile of p, the threshold of sf, the a of mgf, or the server of utilization. Servers and
    `source` count from 0. `source` is None for all together.
    """

    name: str
    law: str | None
    kind: str
    argument: float = 0.0
    source: int | None = None

    @property
    def order(self) -> int | None:
        """The highest moment that the metric needs, or None if it needs the whole distribution."""
        return _MOMENT_ORDERS.get(self.kind)

    @property
    def needs_curves(self) -> bool:
        return self.kind in ("p", "sf")

    @property
    def sign(self) -> int:
        """1 where less is better, and -1 where more is: for a rate of packets, and for the mgf of a negative a."""
        return -1 if self.kind in ("generation_rate", "delivery_rate") or self.argument < 0 else 1

    @property
    def is_over_sources(self) -> bool:
        """Whether it mixes or totals the sources' values."""
        return self.source is None and self.kind != "utilization"

    @property
    def tail(self) -> tuple[float, bool]:
        """The smaller of a percentile's two tails, and whether that is the upper one."""
        assert self.kind == "p"
        # Subtracting in decimal keeps the digits of a far tail, such as p99.9999999999.
        above = float((100 - Decimal(repr(self.argument))) / 100)
        return (above, True) if above < 0.5 else (self.argument / 100, False)

    def of(self, solution: Any) -> float:
        """The metric's value for a `Solution`, or for a simulated run."""
        solution = self._source_in(solution)
        if self.kind == "utilization":
            return float(solution.utilization[int(self.argument)])
        if self.law is None:
            return float(getattr(solution, self.kind))
        law = getattr(solution, self.law)
        if self.kind == "p":
            tail, is_upper = self.tail
            return float(law.isf(tail) if is_upper else law.ppf(tail))
        return float(getattr(law, self.kind)(*self._arguments))

    @property
    def _arguments(self) -> tuple[float, ...]:
        return (self.argument,) if self.kind in ("sf", "mgf") else ()

    def of_source(self, source: int) -> "Metric":
        """The same metric for one source, numbered from 0."""
        name = self.name.replace("_", f"{source + 1}_", 1) if self.law else f"{self.name}{source + 1}"
        return replace(self, name=name, source=source)

    def for_servers(self, by_speed: list[int]) -> "Metric":
        """The same metric in a batch, which lists the servers in the order `by_speed`."""
        return replace(self, argument=by_speed.index(int(self.argument))) if self.kind == "utilization" else self

    def check_source(self, sources: int) -> None:
        if self.source is not None and self.source >= sources:
            raise InputError(
                f"{self.name!r} names source {self.source + 1}, but the system has {sources}. Give more arrivals or "
                "shares, or lower the number."
            )

    def _source_in(self, result: Any) -> Any:
        if self.source is None:
            return result
        self.check_source(len(result.sources))
        return result.sources[self.source]

    def interval(self, run: Any, confidence: float) -> tuple[float, float]:
        """The metric's confidence interval in a simulated run."""
        run = self._source_in(run)
        if self.kind == "p":
            low, high = getattr(run, str(self.law)).ppf_interval(self.argument / 100, confidence)
        elif self.kind == "utilization":
            low, high = (ends[int(self.argument)] for ends in run.utilization_interval(confidence))
        else:
            method = getattr(getattr(run, self.law) if self.law else run, f"{self.kind}_interval")
            low, high = method(*self._arguments, confidence)
        return float(low), float(high)


def parse_metric(name: str) -> Metric:
    text = name if isinstance(name, str) else ""
    if rate := re.fullmatch(rf"({'|'.join(RATES)}){_SOURCE}", text):
        return Metric(name, None, rate[1], source=int(rate[2]) - 1 if rate[2] else None)
    if busy := re.fullmatch(r"utilization([1-9][0-9]{0,8})", text):
        return Metric(name, None, "utilization", int(busy[1]) - 1)
    match = re.fullmatch(rf"(aoi|peak){_SOURCE}_(?:(mean|std|var)|(p|sf@|mgf@)({_NUMBER}))", text)
    if not match:
        raise InputError(
            f"unknown metric {name!r}. A metric is aoi_ or peak_ followed by mean, std, var, a percentile (p99, "
            "p99.9), a violation probability (sf@5) or an exponential penalty (mgf@0.1); or generation_rate, "
            "delivery_rate, copy_rate or utilization1. One source's is as in aoi2_mean or copy_rate2, counting from 1."
        )
    law, source = match[1], int(match[2]) - 1 if match[2] else None
    if match[3]:
        return Metric(name, law, match[3], source=source)
    kind, argument = match[4].rstrip("@"), float(match[5])
    noun, rule, example, is_allowed = {
        "p": ("percentile", "lie strictly between 0 and 100", "p99.9", 0 < argument < 100),
        "mgf": ("argument", "be finite and not 0", "mgf@0.1", 0 < abs(argument) < math.inf),
        "sf": ("threshold", "be a finite age >= 0", "sf@5", 0 <= argument < math.inf),
    }[kind]
    if not is_allowed:
        raise InputError(f"the {noun} in {name!r} must {rule}, as in {law}_{example}.")
    return Metric(name, law, kind, argument, source)


def parse_metrics(names: str | Iterable[str] | None, system: System | HybridSystem | None = None) -> list[Metric]:
    """Parse one name or several, without repeats, for a `system` or a chain. None stands for the default metrics."""
    if names is None:
        names = ("aoi_mean", "peak_mean")
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not listed:
        raise InputError("metrics is empty. Name at least one, such as 'aoi_mean'.")
    metrics = list({metric.name: metric for metric in map(parse_metric, listed)}.values())
    for metric in metrics:
        if isinstance(system, HybridSystem) and (metric.source or (not metric.law and metric.kind != "delivery_rate")):
            raise InputError(f"a table has no {metric.name!r}. Ask for aoi_ and peak_ metrics, or delivery_rate.")
        metric.check_source(len(weights_of(system)) if isinstance(system, System) else 1)
        if isinstance(system, System) and metric.kind == "utilization" and metric.argument >= len(system.servers):
            raise InputError(f"{metric.name!r} names a server that the system lacks. Use 1 to {len(system.servers)}.")
    return metrics


def metrics_to_report(names: list[str] | None, system: System | HybridSystem | None) -> list[Metric]:
    """A bare chain, which has no system, has no rates. Copies are counted where the rule is to send them."""
    copies = isinstance(system, System) and system.dispatch == "replicate"
    shown = {"generation_rate": isinstance(system, System), "delivery_rate": system is not None, "copy_rate": copies}
    return parse_metrics(names or _SUMMARY + [name for name in RATES if shown[name]], system)


def with_sources(metrics: list[Metric], sources: int) -> list[Metric]:
    """The metrics, and for several sources each one's form of them."""
    shared = [metric for metric in metrics if metric.is_over_sources and sources > 1]
    by_source = [metric.of_source(source) for source in range(sources) for metric in shared]
    return list(dict.fromkeys(metrics + by_source))
