"""What `simulate` returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastaoi import reports
from fastaoi.arrays import Floats
from fastaoi.model import checks
from fastaoi.model.metrics import Metric, metrics_to_report, with_sources
from fastaoi.model.system import System
from fastaoi.reports import Printable, Report, figure
from fastaoi.traces.estimates import AgeEstimate, Estimate, MixedEstimate, PeakEstimate, ratio_interval
from fastaoi.traces.trace import CONFIDENCE, estimates


class Run(Printable):
    """Estimates from a simulation, under the same names as in a `Solution`. Each of its `sources` is a run too."""

    aoi: Estimate
    peak: Estimate

    def __init__(
        self,
        system: System,
        seed: int,
        cycles: list[list[Floats]],
        sent: Floats,
        durations: Floats,
        busy: Floats,
        unit: float,
        origin: str,
    ) -> None:
        """All is by batch: each source's `cycles`, the packets and the copies that it `sent`, and `busy` times.

        `origin` says in words what stood in for the service.
        """
        self._busy, self._origin, self.from_latencies = busy, origin, bool(origin)
        self.system, self.seed, self._cycles, self._durations, self._unit = system, seed, cycles, durations, unit
        if len(cycles) == 1:
            self._sources: Sequence[Run] = ()
            self.aoi, self.peak = AgeEstimate(cycles[0], unit), PeakEstimate(cycles[0], unit)
        else:
            self._sources = tuple(
                Run(system, seed, cycles[one : one + 1], sent[one : one + 1], durations, busy, unit, origin)
                for one in range(len(cycles))
            )
            self.aoi = MixedEstimate([source.aoi for source in self._sources])
            self.peak = MixedEstimate([source.peak for source in self._sources])
        self._sent, self._copies = sent.sum(axis=0)
        self._accepted = np.sum([[len(batch) for batch in batches] for batches in cycles], axis=0, dtype=float)
        self.updates = int(self._accepted.sum())
        self.generation_rate = float(self._sent.sum() / durations.sum() / unit)
        self.copy_rate = float(self._copies.sum() / durations.sum() / unit)
        self.delivery_rate = float(self.updates / durations.sum() / unit)
        self.utilization = tuple(np.minimum(busy.sum(axis=1) / durations.sum(), 1).tolist())

    def __repr__(self) -> str:
        return f"<Run of {self.updates:,} updates with mean AoI {self.aoi.mean():.6g}>"

    def _report(self) -> Report:
        return report_of(self)

    @property
    def sources(self) -> Sequence["Run"]:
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
        cycles = np.concatenate([batch[:wanted] for batch in self._cycles[0]])[:wanted] * self._unit
        return np.append(0, np.diff(cycles).cumsum()).repeat(2)[1:-1], cycles.ravel()


def report_of(run: Run, metrics: list[Metric] | None = None, exact: Mapping[str, float] | None = None) -> Report:
    estimated = estimates(run, metrics or with_sources(metrics_to_report(None, run.system), len(run.sources)))
    served = f", {run._origin}" if run._origin else ""
    lines = [
        *reports.describe(run.system),
        ("Run", f"{run.updates:,} updates, seed {run.seed}{served}"),
        reports.busy(run.utilization),
    ]
    header = ["metric", "estimate", f"{100 * CONFIDENCE:g} % from", "to"]
    columns: dict[str, Any] = {name: (*three, exact[name]) for name, three in estimated.items()} if exact else estimated
    rows = [[name, *(figure(value, 6) for value in values)] for name, values in columns.items()]
    return Report(lines, [*header, "exact"] if exact else header, rows)
