"""What `simulate` returns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.model import checks
from fastaoi.model.system import System
from fastaoi.reports.printable import Printable
from fastaoi.reports.results import of_run
from fastaoi.reports.table import Report
from fastaoi.simulator.estimates import AgeEstimate, Estimate, MixedEstimate, PeakEstimate, ratio_interval


class Record(NamedTuple):
    """What was seen of one source, by batch."""

    cycles: list[Floats]
    sent: Floats


class Run(Printable):
    """Estimates from a simulation, under the same names as in a `Solution`. Each of its `sources` is a run too."""

    aoi: Estimate
    peak: Estimate

    def __init__(
        self,
        system: System,
        seed: int,
        records: list[Record],
        durations: Floats,
        busy: Floats,
        unit: float,
        from_latencies: bool,
    ) -> None:
        """`busy` is each server's busy time, by batch."""
        self._busy, self.from_latencies = busy, from_latencies
        self.system, self.seed, self._records, self._durations, self._unit = system, seed, records, durations, unit
        if len(records) == 1:
            self._sources: Sequence[Run] = ()
            self.aoi, self.peak = AgeEstimate(records[0].cycles, unit), PeakEstimate(records[0].cycles, unit)
        else:
            self._sources = tuple(
                Run(system, seed, [record], durations, busy, unit, from_latencies) for record in records
            )
            self.aoi = MixedEstimate([source.aoi for source in self._sources])
            self.peak = MixedEstimate([source.peak for source in self._sources])
        self._sent = np.sum([record.sent for record in records], axis=0)
        self._accepted = np.sum([[len(batch) for batch in record.cycles] for record in records], axis=0, dtype=float)
        self.updates = int(self._accepted.sum())
        self.generation_rate = float(self._sent.sum() / durations.sum() / unit)
        self.delivery_rate = float(self.updates / durations.sum() / unit)
        self.utilization = tuple(np.minimum(busy.sum(axis=1) / durations.sum(), 1).tolist())

    def __repr__(self) -> str:
        return f"<Run of {self.updates:,} updates with mean AoI {self.aoi.mean():.6g}>"

    def _report(self) -> Report:
        return of_run(self)

    @property
    def sources(self) -> Sequence["Run"]:
        return self._sources or (self,)

    def generation_rate_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return ratio_interval(self._sent, self._durations, confidence, 1 / self._unit)

    def delivery_rate_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return ratio_interval(self._accepted, self._durations, confidence, 1 / self._unit)

    def utilization_interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The lower ends by server, and the upper ends."""
        low, high = ratio_interval(self._busy, self._durations, confidence)
        return np.clip(low, 0, 1), np.clip(high, 0, 1)

    def sample_path(self, updates: int = 20) -> tuple[Floats, Floats]:
        """The times and ages of the corners of the first source's AoI curve, over its first `updates` cycles."""
        wanted = checks.count("updates", updates)
        cycles = np.concatenate([batch[:wanted] for batch in self._records[0].cycles])[:wanted] * self._unit
        return np.append(0, np.diff(cycles).cumsum()).repeat(2)[1:-1], cycles.ravel()
