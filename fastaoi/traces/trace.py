"""The age that logs show with no model: that of their probes, and that of a sender on a timer."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats, Ints
from fastaoi.errors import InputError, InputTypeError, LimitError, located
from fastaoi.model import checks
from fastaoi.model.goal import parse_limits
from fastaoi.model.metrics import Metric, metrics_to_report
from fastaoi.reports import Line, Printable, Report
from fastaoi.traces.estimates import Ages, Estimate, Estimates, Peaks, estimates, report_of
from fastaoi.traces.probes import NANOSECONDS, Probes, describe, interval_of, loss_of, timeline, times_of

MAX_PROBES = 30_000_000
_BATCHES = 40
_TICKS, _MOST_PASSES = 1_000_000, 200  # in all, and for each group, where logs repeat
_UNIX_TIMES = 1e9  # seconds, which they are above. Times in an unknown unit are held to the same number
_OCTAVE = 256  # intervals that a search can choose from, between one and its double


class Trace(Probes, Printable):
    """A log of probes over one link, and the age that they gave their receiver. There is no model in it.

    Its `latencies` and `times` are in the order of sending. `aoi` and `peak` are the distributions of age from the
    first delivery to the last that was news, with the methods of a simulated run's.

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

    # What a `Timer` tells of the probes that it reused, for the confidence intervals.
    _places: Ints | None = None
    _widening: int = 1
    _most_cycles: float = math.inf

    def __repr__(self) -> str:
        span = "no times" if self.times is None else f"times from {self.times[0]:.12g} to {self.times[-1]:.12g}"
        return f"<Trace of {len(self.latencies):,} probes, {100 * loss_of(self):.3g} % lost, with {span}>"

    def _report(self) -> Report:
        try:
            return report_of(describe(self), estimates(self, metrics_of_age(None)))
        except InputError as error:  # a log with no age still has its loss and latencies
            return Report(describe(self), notes=[f"No age: {error}"])

    @cached_property
    def aoi(self) -> Estimate:
        return Estimate([list(map(Ages, self._batches))], 1.0, self._widening, self._most_cycles)

    @cached_property
    def peak(self) -> Estimate:
        return Estimate([list(map(Peaks, self._batches))], 1.0, self._widening, self._most_cycles)

    def every(self, interval: float, *others: Trace, alternate: bool = False) -> Trace:
        """The trace of a sender on a timer. Packets overlap freely, and each has the fate of the nearest real probe.

        Logs that overlap in time for half of the shorter are kept in step, over that overlap. Any others repeat, and
        the trace holds many passes over them, from different starts. Pauses in logging are closed up.

        Parameters
        ----------
        interval
            The time between ticks, in this trace's unit.
        *others
            The logs of further links. Each tick sends a copy on every link, and the first to arrive counts.
        alternate
            Send one packet at each tick, on the links in turn.

        Examples
        --------
        >>> fast, slow = (fa.Trace([latency] * 500, times=range(0, 5000, 10)) for latency in (20, 30))
        >>> round(fast.every(50, slow).aoi.mean()), round(fast.every(50, slow, alternate=True).aoi.mean())
        (45, 50)
        """
        return Timer(line_up([self, *others]), alternate).every(interval)

    def longest_interval(
        self, at_most: Mapping[str, float], *others: Trace, alternate: bool = False
    ) -> tuple[float, float, float]:
        """The longest interval at which `every` keeps some limits, and the two ends of its 95 % confidence interval.

        The lower end is 0 if the logs are too short to promise any interval. If none keeps the limits, a `LimitError`
        says what can be reached.

        Parameters
        ----------
        at_most
            The most that each metric may be, as in {"aoi_p99": 250}.
        *others, alternate
            As for `every`.

        Examples
        --------
        >>> fa.Trace([20] * 500, times=range(0, 5000, 10)).longest_interval({"aoi_mean": 45})
        (49.9, 49.9, 49.9)
        """
        return Timer(line_up([self, *others]), alternate).longest_interval(at_most)

    @cached_property
    def _batches(self) -> list[Floats]:
        """A cycle holds the age just after a delivery that was news, and just before the next."""
        sent = times_of(self) - times_of(self)[0]
        received = sent + self.latencies
        # A probe is news if it arrives before all that were sent later, and before any that left with it.
        news = np.flatnonzero(received < np.fmin.accumulate(np.append(received, np.inf)[::-1])[-2::-1])
        news = news[np.diff(sent[news], prepend=-np.inf) > 0]
        sent, received = sent[news], received[news]
        kept = np.flatnonzero(np.diff(self._pauses.searchsorted(news)) == 0)  # no pause breaks these cycles
        if not len(kept):
            raise InputError(
                "an age needs two deliveries in a row that are news, and there are none. Measure for longer."
            )
        if self._places is not None:
            kept = kept[self._places[news[kept]].argsort(kind="stable")]
        cycles = np.column_stack((received[:-1] - sent[:-1], received[1:] - sent[:-1])).take(kept, axis=0)
        return np.array_split(cycles, min(_BATCHES, len(cycles)))


class LoggedLink(NamedTuple):
    """A log, over the time that it shares with the logs that are in step with it."""

    log: Trace
    name: str
    group: int
    """Logs that are in step have the same number. The longest group has 0."""
    start: float
    length: float
    edges: Floats
    """The times from `start` at which the next probe becomes the nearest, with the group's pauses closed up."""


class Timer:
    """A sender that awaits no replies. At each tick it sends a copy on every link, or uses the links in turn."""

    def __init__(
        self, links: list[LoggedLink], alternate: bool = False, only: LoggedLink | None = None, effort: float = 1.0
    ) -> None:
        """A link that is the `only` one in use keeps the ticks that it has beside the others, so that they compare.

        Logs that repeat get the share `effort` of the usual number of ticks.
        """
        self.links, self.alternate = [only] if only else links, checks.flag("alternate", alternate)
        self.groups = [link for _, link in sorted({link.group: link for link in links}.items())]  # a link of each
        self.shortest, self.longest = self.groups[-1].length, self.groups[0].length
        self._round, self._ticks_wanted = len(links), effort * _TICKS  # a round has a tick for each link
        self.alone = [Timer(links, only=link, effort=effort) for link in links] if len(self.links) > 1 else []

    def describe(self) -> list[Line]:
        """How several links are used, and how their logs were lined up."""
        groups = (" with ".join(link.name for link in self.links if link.group == each.group) for each in self.groups)
        apart = f"{' and '.join(groups)} repeat independently, and ages are averaged over where each starts"
        lined_up = (
            apart if len(self.groups) > 1 else f"in step, over the {self.with_unit(self.longest)} that they share"
        )
        use = "the links in turn, one at each tick" if self.alternate else "a copy on every link at each tick"
        return [("Sender", use), ("Logs", lined_up)] if self.alone else []

    def with_unit(self, time: float) -> str:
        return f"{time:.8g} {self.links[0].log.unit or ''}".strip()

    def rates(self, interval: float) -> dict[str, float]:
        """Of packets on the wire."""
        rate, unit = (1 if self.alternate else len(self.links)) / interval, self.links[0].log.unit
        return {"copy_rate": rate, "packets_per_second": rate * 1e9 / NANOSECONDS[unit] if unit else math.nan}

    def every(self, interval: float) -> Trace:
        interval = checks.number("interval", interval)
        if not 0 < interval <= self.shortest:
            raise InputError(
                f"the interval must be above 0 and within the log's length of {self.shortest:.6g}, got {interval!r}. "
                "Give it in the unit of the latencies."
            )
        if (count := len(self.groups) * self.longest / interval) > MAX_PROBES:
            raise LimitError(
                f"an interval of {interval:g} gives {count:.3g} probes, past the limit of {MAX_PROBES:,}. Use a longer "
                "one, in the unit of the latencies, or a part of the log."
            )
        clocks, places = self._ticks(interval)
        fates = np.array(
            [link.log.latencies[link.edges.searchsorted(clocks[link.group], "right")] for link in self.links]
        )
        ticks = np.arange(fates.shape[1])
        latencies = fates[ticks % len(fates), ticks] if self.alternate else np.fmin.reduce(fates)
        trace = self.links[0].log._with(latencies, self.links[0].start + interval * ticks)
        trace._places, trace._widening = places, len(self.groups)
        trace._most_cycles = min(min(link.length / interval, np.isfinite(link.edges).sum() + 1) for link in self.links)
        return trace

    def estimates_or_nan(self, interval: float, metrics: Sequence[Metric]) -> Estimates:
        """For comparisons, in which one link or interval may have too few deliveries to tell."""
        try:
            return estimates(self.every(interval), metrics)
        except InputError:
            return {metric.name: (math.nan,) * 3 for metric in metrics}

    def longest_interval(self, at_most: Mapping[str, float]) -> tuple[float, float, float]:
        if not (limits := dict(parse_limits(at_most))):
            raise InputError("at_most is empty. Give a limit, as in {'aoi_p99': 250}.")
        metrics, intervals = metrics_of_age(list(at_most)), self._intervals_to_try()

        @cache
        def excess(interval: float) -> Floats:
            """The worst ratio of a metric to its limit: as measured, and at the two ends of its confidence interval."""
            measured = self.estimates_or_nan(interval, metrics)
            return np.max([np.divide(measured[metric.name], limits[metric]) for metric in metrics], axis=0)

        if not (best := _first_kept(intervals, excess, 0)):
            estimates(self.every(intervals[-1]), metrics)  # raises if the logs cannot tell, as for some mgf
            nearest = min(intervals[::_OCTAVE], key=lambda at: np.nan_to_num(excess(at)[0], nan=np.inf))
            reached = ", ".join(f"{metric.name}={metric.of(self.every(nearest)):.6g}" for metric in metrics)
            raise LimitError(
                f"no interval from {intervals[-1]:g} to {intervals[0]:g} keeps the limit. The best that can be "
                f"reached is {reached}, at an interval of {self.with_unit(nearest)}. Raise the limit, or add a link."
            )
        # Very long intervals have too few cycles to be ruled out, so the upper end is the first above the best.
        ruled_out = [at for at in intervals[::_OCTAVE] if at > best and not excess(at)[1] <= 1]
        high = _first_kept(intervals[intervals.index(ruled_out[-1]) :], excess, 1) if ruled_out else math.inf
        low = min(_first_kept(intervals, excess, 2), best)
        if not low or not ruled_out:
            doubt = "rule out a longer interval" if low else "promise that any interval keeps the limit"
            progress.caution(f"There are too few probes to {doubt}. To be sure, measure for longer.")
        return best, low, max(high, best)

    def _intervals_to_try(self) -> list[float]:
        """To three digits, from a quarter of the log down to an eighth of the latency or the probes' interval."""
        finest = min(min(interval_of(link.log), np.nanmedian(link.log.latencies)) for link in self.links)
        first, last = self.shortest / 4, max(finest / 8, 5 * len(self.groups) * self.longest / MAX_PROBES)
        octaves = max(math.ceil(math.log2(first / last)), 0)
        return [float(f"{interval:.3g}") for interval in np.geomspace(first, last, _OCTAVE * octaves + 1)]

    def _ticks(self, interval: float) -> tuple[dict[int, Floats], Ints | None]:
        """The time of every tick in each group's logs. Where they repeat, also the place by which it is batched.

        More passes over the same logs must not narrow a confidence interval. So the passes take turns to be batched
        by their place in one of the n groups. A batch then shows 1/n of what its part of each log changes.
        """
        if (count := len(self.groups)) == 1:
            ticks = np.arange(math.floor(self.longest / interval * (1 + 1e-12)) + 1, dtype=float)
            return {self.links[0].group: interval * ticks}, None
        seams = np.array([[interval_of(link.log)] for link in self.groups])  # from the last probe to the first
        periods = seams + [[link.length] for link in self.groups]
        passes = count * int(np.clip(self._ticks_wanted * interval / self.longest / count, 1, _MOST_PASSES))
        elapsed = np.arange(0, passes * (1 - 1e-12), interval / periods.item(0))  # in passes
        turn = elapsed.astype(int)
        # Multiples of roots of 2 spread the starts evenly, and leave the longest log whole. A random part of a round
        # of ticks lets them fall on every probe.
        starts = np.outer(2 ** (np.arange(count) / count), np.arange(passes)) % 1 * periods
        starts += np.random.default_rng(0).uniform(0, self._round * interval, starts.shape)
        shares = ((elapsed - turn) * periods[0] + starts.take(turn, axis=1)) / periods
        shares -= np.floor(shares)
        places = (255 * shares[turn % count, np.arange(len(turn))]).astype(np.uint8)
        return dict(enumerate(shares * periods - seams / 2)), places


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
    return trace._with(mended, times_of(trace), trace._pauses) if loss_of(trace) else trace


def metrics_of_age(names: list[str] | None) -> list[Metric]:
    metrics = metrics_to_report(names, None)
    if others := [metric.name for metric in metrics if metric.law is None or metric.source is not None]:
        raise InputError(f"a log does not give {others[0]!r}. Ask for aoi_ and peak_ metrics, such as aoi_p99.")
    return metrics


def line_up(logs: Sequence[Trace], names: Sequence[str] = ()) -> list[LoggedLink]:
    """Each log joins the first group with which it shares half of the shortest log's time."""
    names = names or [f"log {place}" for place in range(1, len(logs) + 1)]
    logs = _in_one_unit(logs, names)
    groups: list[list[Trace]] = []
    for log in logs:
        for group in groups:
            if _shared_time([*group, log]) >= min(timeline(each)[-1] for each in [*group, log]) / 2:
                group.append(log)
                break
        else:
            groups.append([log])
    groups.sort(key=_shared_time, reverse=True)
    return [
        _link(log, name, group, number)
        for log, name in zip(logs, names, strict=True)
        for number, group in enumerate(groups)
        if log in group
    ]


def _in_one_unit(logs: Sequence[Trace], names: Sequence[str]) -> list[Trace]:
    """Copies in the first unit that is known."""
    if strangers := [log for log in logs if not isinstance(log, Trace)]:
        raise InputTypeError(f"each further link must be a Trace, got {strangers[0]!r:.100}. Write every(20, b, c).")
    unit, copies = next((log.unit for log in logs if log.unit), None), []
    if any(log.unit != unit for log in logs):
        listed = ", ".join(log.unit or "unknown" for log in logs)
        progress.caution(f"The logs' units are {listed}. All are put in {unit}, with no change to an unknown one.")
    for log, name in zip(logs, names, strict=True):
        factor = NANOSECONDS[log.unit] / NANOSECONDS[unit] if unit and log.unit else 1.0
        with located(name):
            copies.append(log._with(factor * log.latencies, factor * times_of(log), log._pauses))
        copies[-1].unit = unit
    return copies


def _link(log: Trace, name: str, group: list[Trace], number: int) -> LoggedLink:
    spans, times = _shared_spans(group, log), times_of(log) - times_of(log)[0]
    closed_up = np.append(0, np.diff(spans).cumsum()).repeat(2)[1:-1]
    edges = np.interp((times[:-1] + times[1:]) / 2, spans.ravel(), closed_up, -np.inf, np.inf)
    return LoggedLink(log, name, number, times_of(log)[0] + spans[0, 0], float(closed_up[-1]), edges)


def _shared_time(group: list[Trace]) -> float:
    return float(np.diff(_shared_spans(group, group[0])).sum())


def _shared_spans(group: list[Trace], origin: Trace) -> Floats:
    """The start and end of each span in which all the logs were being taken, from the first probe of `origin`."""
    opens, closes = [], []
    for log in group:
        delay = 0 if log is origin else _first_sending(log) - _first_sending(origin)
        times, margin = times_of(log) - times_of(log)[0] + delay, interval_of(log) / 2
        opens += [times[0], *times[log._pauses + 1] - margin]
        closes += [*times[log._pauses] + margin, times[-1]]
    # All n logs are open from each opening to the closing that is n - 1 places earlier in order.
    spans = np.column_stack((np.sort(opens)[len(group) - 1 :], np.sort(closes)[: len(closes) - len(group) + 1]))
    return spans[spans[:, 0] < spans[:, 1]]


def _first_sending(log: Trace) -> float:
    """As a Unix time in the log's unit, or nan if the log does not tell."""
    second = 1e9 / NANOSECONDS[log.unit or "s"]
    first = times_of(log)[0] + (log.epoch or 0) * second
    return first if log.epoch is not None or first > _UNIX_TIMES * second else math.nan


def _first_kept(intervals: list[float], excess: Callable[[float], Floats], end: int) -> float:
    """The first interval with an excess of at most 1, or else 0.

    Age need not rise with the interval, so each scan starts from above, and refines the last one's step.
    """
    place = 0
    for step in (_OCTAVE, 64, 16, 4, 1):
        scan = range(max(place - 4 * step, 0), len(intervals), step)
        if (place := next((trial for trial in scan if excess(intervals[trial])[end] <= 1), -1)) < 0:
            return 0.0
    return intervals[place]
