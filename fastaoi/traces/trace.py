"""`Trace`, and the age that a log shows with no model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, LimitError
from fastaoi.model import checks
from fastaoi.model.metrics import Metric, metrics_to_report
from fastaoi.reports import Printable, Report, figure
from fastaoi.traces.estimates import AgeEstimate, Estimate, PeakEstimate
from fastaoi.traces.probes import Probes, describe, loss_of, stretches, timeline, times_of

MAX_PROBES = 30_000_000
_BATCHES = 40
CONFIDENCE = 0.95
Estimates = dict[str, tuple[float, float, float]]
"""Each metric's value in the log, and the ends of a confidence interval for the link's."""


class Trace(Probes, Printable):
    """A log of probes over one link, and the age that they gave their receiver. There is no model in it.

    Its `latencies` and `times` are in the order of sending. `aoi` and `peak` are the laws of age from the first
    delivery to the last that was news, with the methods of a simulated run's.

    Parameters
    ----------
    latencies
        One for each probe, with nan for a lost one.
    times
        When each was sent, in the unit of the latencies, or None if that is unknown. Rows may be in the order of
        receipt. Probes that share a coarse stamp are spread over it, and a pause in logging adds no age.
    unit
        That of the latencies: "ns", "us", "ms", "s" or "minutes". Reports and plots show it.
    epoch
        The Unix time, in seconds, at which `times` is 0. It tells which logs were taken together.

    Examples
    --------
    >>> trace = fa.Trace([2, 2, float("nan"), 2, 2], times=[0, 10, 20, 30, 40])
    >>> trace.aoi.mean(), trace.every(5).aoi.mean()
    (9.5, 6.375)
    """

    def __init__(
        self,
        latencies: ArrayLike,
        times: ArrayLike | None = None,
        *,
        unit: str | None = None,
        epoch: float | None = None,
    ) -> None:
        super().__init__(latencies, times, unit, epoch)

    def __repr__(self) -> str:
        span = "no times" if self.times is None else f"times from {self.times[0]:.12g} to {self.times[-1]:.12g}"
        return f"<Trace of {len(self.latencies):,} probes, {100 * loss_of(self):.3g} % lost, with {span}>"

    def _report(self) -> Report:
        try:
            return report_of(self, estimates(self, metrics_of_age(None)))
        except InputError as error:  # a log with no age still has its loss and latencies
            return Report(describe(self), [], [], [f"No age: {error}"])

    @cached_property
    def aoi(self) -> Estimate:
        return AgeEstimate(self._batches, 1.0)

    @cached_property
    def peak(self) -> Estimate:
        return PeakEstimate(self._batches, 1.0)

    def every(self, interval: float) -> Trace:
        """The trace that probes sent at this interval would have given, each with the fate of the nearest real one.

        They overlap freely, as on a real link. Pauses in logging are closed up.
        """
        interval, times = checks.number("interval", interval), timeline(self)
        if not 0 < interval <= times[-1]:
            raise InputError(
                f"the interval must be above 0 and within the log's length of {times[-1]:.6g}, got {interval!r}. Give "
                "it in the unit of the latencies."
            )
        if times[-1] > MAX_PROBES * interval:
            raise LimitError(
                f"an interval of {interval:g} gives {times[-1] / interval:.3g} probes, past the limit of "
                f"{MAX_PROBES:,}. Use a longer one, in the unit of the latencies, or a part of the log."
            )
        sent = interval * np.arange(math.floor(times[-1] / interval * (1 + 1e-12)) + 1)
        nearest = np.searchsorted((times[:-1] + times[1:]) / 2, sent, side="right")
        return self._with(self.latencies[nearest], times_of(self)[0] + sent)

    @cached_property
    def _batches(self) -> list[Floats]:
        cycles = np.concatenate([_cycles(*stretch) for stretch in stretches(self)])
        if not len(cycles):
            raise InputError(
                "an age needs two deliveries in a row that are news, and there are none. Measure for longer."
            )
        return np.array_split(cycles, min(_BATCHES, len(cycles)))


def is_timed(data: object) -> bool:
    return isinstance(data, Trace) and data.times is not None


def samples_of(data: Any, has_loss: bool) -> Any:
    """What to draw from independently. For a trace, the latencies of the probes that arrived."""
    if not isinstance(data, Trace):
        return data
    if (loss := loss_of(data)) and not has_loss:
        progress.caution(f"Without times, lost probes are left out. To include them, give the server loss={loss:.3g}.")
    return data.latencies[~np.isnan(data.latencies)]


def without_lost_probes(trace: Trace) -> Trace:
    """Each lost probe of a timed trace is given the median latency, for a loss that the user states instead."""
    mended = np.nan_to_num(trace.latencies, nan=np.nanmedian(trace.latencies))
    return trace._with(mended, times_of(trace), trace._pauses)


def updates_of(trace: Trace) -> int:
    """How many cycles its laws rest on."""
    return sum(map(len, trace._batches))


def _cycles(latencies: Floats, times: Floats) -> Floats:
    """The age just after each delivery that was news, and just before the next."""
    delivered = ~np.isnan(latencies)
    sent = times[delivered] - times[0]
    received = sent + latencies[delivered]
    # Of those that arrive together, the freshest comes first, so that the others are no news.
    order = np.lexsort((-sent, received))
    sent, received = sent[order], received[order]
    is_news = sent > np.append(-np.inf, np.maximum.accumulate(sent)[:-1])
    sent, received = sent[is_news], received[is_news]
    return np.column_stack((received[:-1] - sent[:-1], received[1:] - sent[:-1]))


def metrics_of_age(names: list[str] | None) -> list[Metric]:
    metrics = metrics_to_report(names, None)
    if others := [metric.name for metric in metrics if metric.law is None or metric.source is not None]:
        raise InputError(f"a log does not give {others[0]!r}. Ask for aoi_ and peak_ metrics, such as aoi_p99.")
    return metrics


def estimates(trace: Probes, metrics: Sequence[Metric]) -> Estimates:
    found = {}
    for metric in metrics:
        low, high = metric.interval(trace, CONFIDENCE)
        found[metric.name] = metric.of(trace), max(low, 0.0), high
    return found


def report_of(trace: Probes, found: Estimates) -> Report:
    header = ["metric", "measured", f"{100 * CONFIDENCE:g} % from", "to"]
    return Report(describe(trace), header, [[name, *(figure(x, 6) for x in three)] for name, three in found.items()])
