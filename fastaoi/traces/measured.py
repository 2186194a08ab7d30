"""Checks on measured latencies, as samples or a frozen `scipy.stats` distribution, and on their times of sending."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, InputTypeError, located
from fastaoi.model import checks

LEAST_TO_FIT = 20
_MANY_TIES = 0.02  # of the probes. Fewer are probes that did leave together
_MANY_IN_FLIGHT, _TOO_MANY_IN_FLIGHT = 10, 100
_SPARSE = 1e5  # latencies in an interval


def is_distribution(data: object) -> bool:
    return all(hasattr(data, name) for name in ("isf", "rvs", "support"))


def check_distribution(law: Any) -> Any:
    try:
        least, variance = law.support()[0], law.var()
    except TypeError:
        raise InputTypeError(
            "the distribution has no parameters. Freeze it, as in scipy.stats.lognorm(0.5, scale=20)."
        ) from None
    if np.ndim(least) or math.isnan(least):
        raise InputError(f"the distribution's support starts at {least}. Give it one valid value for each parameter.")
    if least < 0:
        raise InputError(
            f"the distribution's support starts at {least:g}, but no latency is negative. Shift or truncate it."
        )
    if not math.isfinite(variance):
        raise InputError(
            f"the distribution's variance is {variance}, so the mean AoI would be infinite. Truncate it, or "
            "lighten its tail."
        )
    if not law.mean() > 0:
        raise InputError("the distribution is always 0. Give one with a mean above 0.")
    return law


def check_samples(data: Any, least: int) -> Floats:
    """The samples in their order, less the missing ones."""
    samples = as_latencies(data)
    missing = np.isnan(samples)
    samples = samples[~missing]
    if samples.size < least:
        raise InputError(f"there are {samples.size} latencies, and at least {least} are needed. Measure for longer.")
    if not samples.any():
        raise InputError(f"all {samples.size:,} latencies are 0. Measure with a finer clock.")
    if missing.any():
        progress.caution(f"{missing.sum():,} of {missing.size:,} latencies are empty, and are left out.")
    return samples


def as_latencies(data: Any, cure: str = "remove it, and give the server a loss") -> Floats:
    """With nan for a missing one. `cure` says what to do with another mark for that."""
    latencies = as_floats(data)
    if (row := checks.first((latencies < 0) | np.isinf(latencies))) is not None:
        raise InputError(f"row {row} (from 0): {bad_latency(latencies[row], cure)}")
    return latencies


def bad_latency(value: float, cure: str) -> str:
    kind = "negative" if value < 0 else "infinite"
    return f"the latency {value:g} is {kind}. If it marks a lost packet, {cure}."


def caution_before_fit(samples: Floats) -> None:
    if zeros := np.count_nonzero(samples == 0):
        progress.caution(
            f"{zeros:,} of {samples.size:,} latencies are 0, as from a coarse clock. They count as 0 in the mean."
        )
    correlation = lag_one_correlation(samples)
    if abs(correlation) > max(0.2, 3 / math.sqrt(samples.size)):
        progress.caution(
            f"Successive latencies are correlated (lag-1 correlation {correlation:.2f}), but the model draws them "
            "independently. The real link's ages can differ, most of all in the tail."
        )


def lag_one_correlation(samples: Floats) -> float:
    if samples.min() == samples.max():
        return 0.0
    centred = samples / samples.mean() - 1
    return float(centred[1:] @ centred[:-1] / (centred @ centred))


def as_floats(data: Any) -> Floats:
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise InputTypeError(
            f"got {data!r:.100} in place of latencies. Read the file first, with fastaoi.read_trace, "
            "or use the command line's --latencies."
        )
    values = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
    values = values.ravel() if values.ndim == 2 and 1 in values.shape else values
    if values.ndim != 1:
        got = f"the shape {values.shape}" if values.ndim else f"{data!r:.100}"
        raise InputTypeError(
            f"latencies must be one column of numbers or a frozen scipy.stats distribution, got {got}."
        )
    if values.dtype.kind in "iuf":
        return values.astype(float)
    if values.dtype.kind not in "OU":
        raise InputTypeError(f"latencies must be numbers, got {values.dtype}. Convert them, as to milliseconds.")
    return np.array([_as_float(row, cell) for row, cell in enumerate(values.tolist())], float)


def _as_float(row: int, cell: Any) -> float:
    if cell is None or str(cell).strip() in ("", "<NA>"):
        return math.nan
    try:
        return float(cell)
    except (TypeError, ValueError):
        raise InputError(f"row {row} (from 0): {cell!r:.100} is not a number. Correct or remove it.") from None


def check_times(data: Any, count: int) -> Floats:
    stamps = np.asarray(data)
    if stamps.dtype.kind in "mM" or (stamps.size and hasattr(stamps.flat[0], "resolution")):
        raise InputTypeError(
            f"the times are dates or durations, such as {stamps.flat[0]}, but the latencies' unit is unknown. Give "
            "numbers in that unit, as in (times - times[0]) / numpy.timedelta64(1, 'ms')."
        )
    if stamps.size != count or count not in stamps.shape:
        raise InputError(f"there are {count:,} latencies, but times has the shape {stamps.shape}. Give one for each.")
    if stamps.dtype.kind == "b":
        raise InputTypeError("times must be numbers, got bool. Give the time at which each probe was sent.")
    with located("times"):
        times = as_floats(data)
    checks.refuse(
        ~np.isfinite(times),
        "row {at} (from 0): the time is {time}. Give each probe's, even if it was lost.",
        time=times,
    )
    return times


def in_order(
    latencies: Floats, times: Floats, name_row: Callable[[int], str] = "row {} (from 0)".format
) -> tuple[Floats, Floats]:
    """The probes in the order of sending, with those that share a stamp spread out."""
    if times.min() == times.max():
        raise InputError(f"every probe has the time {times[0]:.15g}. Give finer times, or measure for longer.")
    if (np.diff(times) <= 0).all():  # the newest is first
        latencies, times = latencies[::-1], times[::-1]
    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order])
    tick = steps[steps > 0].min() if (steps == 0).mean() > _MANY_TIES else 0.0
    # A row is written no sooner than its reply came, or its probe was stamps up. By then those above it had been sent.
    latest = np.maximum.accumulate(times)
    if (row := checks.first(times + latencies + tick < latest)) is not None:
        raise InputError(
            f"{name_row(row)}: the time steps back by {latest[row] - times[row]:.6g}, which its latency of "
            f"{latencies[row]:.6g} does not explain. If the clock was set back or logs were joined, split the log "
            "there. If the rows are only shuffled, sort them by time."
        )
    return latencies[order], _spread(times[order], tick) if tick else times[order]


def _spread(times: Floats, tick: float) -> Floats:
    """Probes that share a stamp fill its tick evenly. Where logging starts or stops, they keep the usual pace."""
    stamps, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    is_break = np.diff(stamps) > 1.5 * tick
    starts, stops = np.append(True, is_break), np.append(is_break, True)
    whole = counts[~starts & ~stops]
    usual = np.median(whole) if whole.size else counts.max()
    slots = np.where(starts | stops, np.maximum(counts, usual), counts)
    unused = np.where(starts & ~stops, slots - counts, 0)
    slot = np.arange(len(times)) + np.repeat(unused - firsts, counts)
    progress.caution(
        f"The stamps are coarser than the probes, so probes that share one are spread over its step of {tick:.6g}."
    )
    # Each stands in the middle of its slot, and the first of a usual tick stays on its stamp.
    return np.sort(times + tick * ((slot + 0.5) / np.repeat(slots, counts) - 0.5 / usual))


def check_unit(latencies: Floats, times: Floats, is_named: bool = False) -> None:
    """Times in seconds beside latencies in milliseconds look like very many probes in flight at once."""
    delivered, interval = latencies[~np.isnan(latencies)], np.median(np.diff(times))
    latency = np.median(delivered)
    doubt = f"latency is {latency:.6g}, and the median interval {interval:.6g}"
    if latency > _TOO_MANY_IN_FLIGHT * interval:
        # Probes that really are so dense keep their order, and last for longer than one of them takes.
        jitter = np.median(np.abs(np.diff(delivered))) if len(delivered) > 1 else 0
        if jitter > 2 * interval or latency > times[-1] - times[0]:
            raise InputError(f"the median {doubt}, so their units seem to differ. Give both in one unit.")
    if not is_named and (latency > _MANY_IN_FLIGHT * interval or 0 < _SPARSE * latency < interval):
        progress.caution(f"The median {doubt}. Check that they share a unit.")
