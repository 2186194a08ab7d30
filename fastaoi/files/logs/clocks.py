"""Units of time, stamps as numbers, and the times of sending that they give."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from dateutil import parser
from pyarrow import compute

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import InputError
from fastaoi.traces.probes import NANOSECONDS

_SPELLINGS = {
    "ns": "ns nsec nanos nanosecond nanoseconds",
    "us": "us μs usec μsec micros microsecond microseconds мкс",
    "ms": "ms msec msecs millis millisecond milliseconds мс",
    "s": "s sec secs second seconds с",
    "minutes": "minute minutes",
}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY_MS = 86_400_000

DAY = (
    r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
    rf"|{_MONTH}\.? +\d\d?(?:,? \d{{4}})?|\d\d?\.?[ -]{_MONTH}\.?(?:[ -]\d{{4}}|-\d\d)?)"
)
STAMP = re.compile(
    rf"(?:(?<![\w.]){DAY}(?:T|[ ,;_\t-]+)|(?<![\w:]))\d\d?:\d\d:\d\d(?:[.,]\d+)?(?!:?\w*:\w|\d)"
    r"(?: ?[ap]m\b)?(?:Z| ?[-+]\d\d:?\d\d)?(?:(?: [a-z]{3,4})? \d{4}(?! bytes)\b| (?-i:[A-Z]{2,3}T)\b)?",
    re.IGNORECASE,
)
"""A time of day within a line, with its date and zone. The groups of an IPv6 address are none."""
_PARTS = r"^(?P<before>.*?)(?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))?(?P<after>.*)$"
_ONE_O_CLOCK = "01:00:00"
_AM_OR_PM = re.compile(rf"{_ONE_O_CLOCK} *[ap]\.?m\b", re.IGNORECASE)
NO_YEAR = 1e8  # a date that names none is placed before this Unix time
_ZONES = "CET+1 MEZ+1 WEST+1 BST+1 CEST+2 MESZ+2 EET+2 EEST+3 EDT-4 EST-5 CDT-5 CST-6 MDT-6 MST-7 PDT-7 PST-8"


class Stamps(NamedTuple):
    values: Floats
    """In the unit of the latencies, with nan where there is none."""
    zero: float | None
    """The Unix time at which they are 0, or None if they are plain numbers."""
    tick: float
    """The step of their clock, or 0 if it is fine."""
    origin: str
    marks_receipt: bool | None
    """None if the file does not say."""


def unit_named(word: str) -> str | None:
    return next((unit for unit, spellings in _SPELLINGS.items() if word.casefold() in spellings.split()), None)


def convert(values: Any, unit: str, target: str) -> Any:
    """By one whole factor, so that 800 µs are just 0.8 ms."""
    given, wanted = NANOSECONDS[unit], NANOSECONDS[target]
    return values * (given // wanted) if given >= wanted else values / (wanted // given)


def parse_dates(texts: Any, rows: Sequence[object]) -> tuple[Floats, float]:
    """Dates or times of day, in milliseconds from the first midnight, and its Unix time. An empty text gives nan."""
    parts = compute.extract_regex(texts, _PARTS)
    known = parts.is_valid().to_numpy(zero_copy_only=False)
    if (bad := np.flatnonzero(~known & compute.not_equal(texts, "").to_numpy(zero_copy_only=False))).size:
        raise InputError(f"row {rows[bad[0]]}: {texts[bad[0]].as_py()!r:.100} is no time. Write 2024-03-31 23:59:58.5.")
    before, hours, minutes, seconds, after = parts.drop_null().flatten()
    seconds = compute.utf8_lpad(compute.replace_substring(seconds, ",", "."), 1, "0")
    hour, minute, second = (part.cast("float64").to_numpy() for part in (hours, minutes, seconds))

    # What stands around the time of day seldom changes, so each such text is parsed once, as at one o'clock.
    around = compute.binary_join_element_wise(before, after, _ONE_O_CLOCK).dictionary_encode()
    days, which = around.dictionary.to_pylist(), around.indices.to_numpy()
    midnights = _unix_times(days) - 3600
    hour = np.where(np.array([bool(_AM_OR_PM.search(day)) for day in days])[which], hour % 12, hour)
    clock = 1000 * (midnights - midnights[0])[which] + 60_000 * (60 * hour + minute) + np.round(1000 * second, 6)
    if not re.search(r"\d", before[0].as_py()):  # with no date, a step back by most of a day is midnight
        clock += _DAY_MS * np.append(0, np.trunc(-np.diff(clock) / (0.75 * _DAY_MS))).cumsum()
    return np.where(known, clock[known.cumsum() - 1], np.nan), float(midnights[0])


def _unix_times(dates: list[str]) -> Floats:
    """01/02 and 02/02 are read in the order that makes them neighbours, as in a log they are."""
    readings = [times for first in ("day", "month", "year") if (times := _parse(dates, first))]
    if len({tuple(np.diff(times)) for times in readings}) > 1:
        readings = [times for times in readings if 1000 * np.ptp(times) < _DAY_MS * len(dates)]
    if not readings:
        shown = " and ".join(repr(date.replace(_ONE_O_CLOCK, "").strip()) for date in (dates[0], dates[-1]))
        raise InputError(f"the order of the dates {shown} is in doubt. Write them as in 2024-03-31.")
    return np.array(readings[0])


def _parse(dates: list[str], first: str) -> list[float]:
    """Their Unix times, or none if their first number cannot be the `first` field."""
    default = datetime(1972 if re.search(r"(?i)feb\w* +29\b|\b29.{1,2}feb", " ".join(dates)) else 1971, 1, 1)
    order = parser.parserinfo(dayfirst=first == "day", yearfirst=first == "year")
    texts = [re.sub("(?:GMT|UTC)(?=[-+])", "", date) for date in dates]  # dateutil turns the sign of GMT+1, like POSIX
    try:
        moments = [parser.parse(text, order, default=default, fuzzy=True, tzinfos=_zone) for text in texts]
    except (ValueError, OverflowError):
        return []
    for text, moment in zip(texts, moments, strict=True):
        number = re.search(r"\d{1,4}", text.partition(_ONE_O_CLOCK)[0])
        if number and int(number[0]) not in (getattr(moment, first), getattr(moment, first) % 100):
            return []
    return [moment.timestamp() for moment in moments]


def _zone(name: str | None, seconds: int | None) -> int:
    """Its offset in seconds. With none that is known, a time counts as UTC."""
    return seconds or 3600 * next((int(zone[-2:]) for zone in _ZONES.split() if zone[:-2] == name), 0)


def pace_of(steps: Floats, counts: Any, tick: float) -> float:
    """The usual time between probes, from steps in time that span `counts` of them. A coarse clock needs a mean."""
    each = (steps / counts)[~np.isnan(steps)]
    median = np.quantile(each, 0.5, method="lower") if len(each) else np.nan
    return float(each[np.abs(each - median) <= tick].mean() if tick and len(each) else median)


def sending_times(stamps: Stamps, latencies: Floats, stretches: Ints, unit: str | None) -> tuple[Floats, str]:
    """For each probe, and where they come from. Probes whose numbers carry on share an item >= 0 of `stretches`."""
    values, tick, marks_receipt = stamps.values, stamps.tick, stamps.marks_receipt
    if marks_receipt is None and 2 * _unevenness(values - latencies) < _unevenness(values + 0 * latencies):
        marks_receipt = True
        progress.caution(f"The times in {stamps.origin} look like those of receipt. If they are not, name it sent.")
    if marks_receipt:  # differences far below the tick leave no trace in the stamps
        usual = np.nanmedian(latencies)
        values = values - np.where(np.abs(latencies - usual) < tick / 50, usual, latencies)
    if len(known := np.flatnonzero(~np.isnan(values))) < 2:
        raise InputError("fewer than two probes have a time. Measure for longer.")
    times, counts = values[known], np.diff(known)
    pace = pace_of(np.diff(times), counts, tick)
    if unit and stamps.zero is not None:
        _refuse_blocks(np.diff(np.sort(stamps.values[known])), stamps, convert(1.0, "ms", unit))
        times = _without_jumps(times, known, stretches, np.isnan(latencies), tick, convert(3600.0, "s", unit))
    steps = np.diff(times)
    if marks_receipt and tick > pace / 20:
        progress.notice(f"The stamps step by {tick:g}, so probes are taken to keep a steady pace between them.")
        breaks = np.flatnonzero(np.abs(steps - pace * counts) > 1.5 * tick) + 1
        parts = zip(np.split(known, breaks), np.split(times, breaks), strict=True)
        times = np.concatenate([np.sort(_straighten(*part, tick)) for part in parts])
    elif steps.all() and pace < 3 * tick and np.isclose(np.abs(steps / counts - np.median(steps)), tick).any():
        progress.caution(
            f"The times in {stamps.origin} step by {tick:g}, which is about the probes' interval. If probes left at a "
            "steady pace, rounding adds to the age: give --probe-interval (interval= in read_trace)."
        )
    # Lost probes follow the last one with a time. Numbered ones keep the pace, so that a stall shows as a gap.
    probes = np.arange(len(values))
    previous = np.maximum(known.searchsorted(probes, "right") - 1, 0)
    step = np.where(probes < known[0], pace, np.append(np.diff(times) / counts, pace)[previous])
    step = np.where((stretches >= 0) & (step > 2 * pace) & (pace > 0), pace, step)
    origin = f"{stamps.origin}, less each latency" if marks_receipt else stamps.origin
    return times[previous] + step * (probes - known[previous]), origin


def _refuse_blocks(steps: Floats, stamps: Stamps, millisecond: float) -> None:
    """A pipe that buffers hands its lines on in blocks, which are then stamped at once."""
    between = steps[steps > 5 * millisecond]
    is_one = not len(between) and len(steps) > 20 and np.median(steps) < millisecond / 10
    are_many = len(steps) / 2000 < len(between) < len(steps) / 10 and between.sum() > 0.9 * steps.sum()
    is_coarse = np.median(steps) == 0 and not stamps.marks_receipt  # rows that share a stamp are spread over it
    if not is_coarse and (is_one or (are_many and np.median(between) > 2 * stamps.tick)):
        raise InputError(
            f"the stamps come in blocks of about {len(steps) / (len(between) + 1):.0f} lines, as from a buffered pipe, "
            "and not with each reply. Give --probe-interval (interval= in read_trace), or log with ping -D."
        )


def _without_jumps(times: Floats, known: Ints, stretches: Ints, lost: Flags, tick: float, hour: float) -> Floats:
    """Take out the steps of a clock that was set, as for summer time or at the end of a year that is not named."""
    pace = pace_of(np.diff(times), np.diff(known), tick)
    expected, slack = pace * np.diff(known), pace + tick
    excess, is_inside = np.diff(times) - expected, np.diff(stretches[known]) == 0
    is_numbered = is_inside & (stretches[known[1:]] >= 0)
    # A jump forward differs from an outage only where every probe is listed: by its number, or as lost.
    is_listed, hours = is_numbered | (is_inside & lost.any()), hour * np.round(excess / hour)
    is_hours = (np.abs(excess - hours) < slack + expected / 20) & (is_listed | (np.diff(times) < 0))
    is_steady = np.quantile(np.abs(excess), 0.9, method="lower") < slack / 2
    # A lost probe may have been stamped late, when it was given up.
    is_set_back = is_steady & is_numbered & ~lost[known[:-1]] & (excess < -2 * slack - expected / 4)
    jumps = np.where(is_hours & (hours != 0) & (slack < hour / 10), hours, excess * is_set_back)
    if jumps.any():
        most = 3600 * jumps[np.abs(jumps).argmax()] / hour
        progress.caution(f"The clock jumps against the probes' pace, by up to {most:+.6g} s. That is taken out.")
    return times - np.append(0, jumps.cumsum())


def _straighten(probes: Ints, times: Floats, tick: float) -> Floats:
    """One line if it stays within about a tick of the stamps, and otherwise the same for each half."""
    if len(probes) < 3:
        return times
    centred = probes - probes.mean()
    line = times.mean() + centred * (centred @ (times - times[0])) / (centred @ centred)
    if np.ptp(times - line) <= 1.25 * tick:
        return line
    half = len(probes) // 2
    return np.append(_straighten(probes[:half], times[:half], tick), _straighten(probes[half:], times[half:], tick))


def _unevenness(times: Floats) -> float:
    """How far the steps between neighbours stray from the usual one. Pauses are left out."""
    steps = np.diff(np.sort(times[~np.isnan(times)]))
    strays = np.sort(np.abs(steps - np.median(steps))) if len(steps) >= 10 else steps[:0]
    return float(strays[: -max(len(strays) // 1000, 3)].sum())
