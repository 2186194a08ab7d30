"""What `simulate` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastaoi import reports
from fastaoi.arrays import Floats, Ints
from fastaoi.model import checks
from fastaoi.model.metrics import Metric, metrics_to_report, with_sources
from fastaoi.model.system import System
from fastaoi.reports import Printable, Report
from fastaoi.traces.estimates import Ages, Estimate, Peaks, estimates, ratio_interval, report_of


class Tally(NamedTuple):
    """What a part of a run has seen."""

    cycles: Floats
    sources: Ints
    """That of each cycle. A source's first update ends no cycle, and has a negative one."""
    sent: Floats
    """By source: packets, copies, and a timer's ticks."""
    busy: Floats
    duration: float

    @classmethod
    def joined(cls, parts: Sequence[Tally]) -> Tally:
        cycles, sources, sent, busy, durations = zip(*parts, strict=True)
        return cls(np.concatenate(cycles), np.concatenate(sources), np.sum(sent, 0), np.sum(busy, 0), sum(durations))

    def of_source(self, source: int) -> Tally:
        mask = self.sources == source
        return self._replace(cycles=self.cycles[mask], sources=self.sources[mask], sent=self.sent[[source]])


class Run(Printable):
    """Estimates from a simulation, under the same names as in a `Solution`. Each of its `sources` is a run too."""

    def __init__(self, system: System, seed: int, batches: Sequence[Tally], unit: float, origin: str) -> None:
        """`origin` says in words what stood in for the service."""
        self.system, self.seed, self.from_latencies, self._origin, self._unit = system, seed, bool(origin), origin, unit
        cycles, sources, sent, busy, durations = zip(*batches, strict=True)
        self._sources: tuple[Run, ...] = tuple(
            Run(system, seed, [batch.of_source(source) for batch in batches], unit, origin)
            for source in range(len(sent[0]))
            if len(sent[0]) > 1
        )
        self.aoi: Estimate = Estimate([run.aoi._sources[0] for run in self._sources] or [[*map(Ages, cycles)]], unit)
        self.peak: Estimate = Estimate([run.peak._sources[0] for run in self._sources] or [[*map(Peaks, cycles)]], unit)
        self._sent, self._copies, self._ticks = np.sum(sent, axis=1).T
        self._accepted = np.array([np.count_nonzero(of_batch >= 0) for of_batch in sources], float)
        self._busy, self._durations = np.transpose(busy), np.array(durations)
        self.updates = int(self._accepted.sum())
        self.generation_rate, self.copy_rate, self.delivery_rate = (
            float(counts.sum() / self._durations.sum() / unit) for counts in (self._sent, self._copies, self._accepted)
        )
        self.utilization = tuple(np.minimum(self._busy.sum(axis=1) / self._durations.sum(), 1).tolist())

    def __repr__(self) -> str:
        return f"<Run of {self.updates:,} updates with mean AoI {self.aoi.mean():.6g}>"

    def _report(self) -> Report:
        return report_of_run(self)

    @property
    def sources(self) -> Sequence[Run]:
        return self._sources or (self,)

    def generation_rate_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return ratio_interval(self._sent, self._durations, confidence, 1 / self._unit)

    def copy_rate_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return ratio_interval(self._copies, self._durations, confidence, 1 / self._unit)

    def delivery_rate_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return ratio_interval(self._accepted, self._durations, confidence, 1 / self._unit)

    def utilization_interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The lower ends by server, and the upper ends."""
        low, high = ratio_interval(self._busy, self._durations, confidence)
        return np.clip(low, 0, 1), np.clip(high, 0, 1)

    def sample_path(self, updates: int = 20) -> tuple[Floats, Floats]:
        """The times and ages of the corners of the first source's AoI curve, over its first `updates` cycles."""
        wanted = checks.count("updates", updates)
        cycles = np.concatenate([batch.cycles[:wanted] for batch in self.aoi._sources[0]])[:wanted] * self._unit
        return np.append(0, np.diff(cycles).cumsum()).repeat(2)[1:-1], cycles.ravel()


def report_of_run(run: Run, metrics: list[Metric] | None = None, exact: Mapping[str, float] | None = None) -> Report:
    estimated = estimates(run, metrics or with_sources(metrics_to_report(None, run.system), len(run.sources)))
    served = f", {run._origin}" if run._origin else ""
    lines = [
        *reports.describe(run.system),
        ("Run", f"{run.updates:,} updates, seed {run.seed}{served}"),
        reports.busy(run.utilization),
    ]
    beside = [("exact", {name: [value] for name, value in exact.items()})] if exact else []
    return report_of(lines, estimated, beside, "estimate")
