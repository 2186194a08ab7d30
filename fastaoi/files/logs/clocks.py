"""Units of time, and stamps as numbers."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from dateutil import parser

from fastaoi.arrays import Floats
from fastaoi.errors import InputError
from fastaoi.traces.probes import NANOSECONDS

_UNITS = {
    spelling: unit
    for unit, spellings in {
        "ns": "ns nsec nanos nanosecond nanoseconds",
        "us": "us μs usec μsec micros microsecond microseconds мкс",
        "ms": "ms msec msecs millis millisecond milliseconds мс",
        "s": "s sec secs second seconds с",
        "minutes": "minute minutes",
    }.items()
    for spelling in spellings.split()
}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY_MS = 86_400_000

DAY = (
    r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
    rf"|{_MONTH}\.? +\d\d?(?:,? \d{{4}})?|\d\d?\.?[ -]{_MONTH}\.?(?:[ -]\d{{4}}|-\d\d)?)"
)
STAMP = re.compile(
    rf"(?:(?<![\w.]){DAY}(?:T|[ ,;_\t-]+)|(?<![\w:]))\d\d?:\d\d:\d\d(?:[.,]\d+)?(?!:?\w*:\w|\d)"
    r"(?: ?[ap]m\b)?(?:Z| ?[-+]\d\d:?\d\d)?(?:(?: [a-z]{3,4})? \d{4}(?! bytes)\b)?",
    re.IGNORECASE,
)
"""A time of day within a line, with its date and zone. The groups of an IPv6 address are none."""
_PARTS = r"^(?P<before>.*?)(?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))?(?P<after>.*)$"
_ONE_O_CLOCK = "01:00:00"
_AM_OR_PM = re.compile(rf"{_ONE_O_CLOCK} *[ap]\.?m\b", re.IGNORECASE)
_NO_YEAR = 1e8  # a date that names none is placed before this Unix time
_ZONES = {
    1: "CET MEZ WEST BST",
    2: "CEST MESZ EET",
    3: "EEST MSK",
    9: "JST KST",
    10: "AEST",
    11: "AEDT",
    -4: "EDT",
    -5: "EST CDT",
    -6: "CST MDT",
    -7: "MST PDT",
    -8: "PST",
}


def unit_named(word: str) -> str | None:
    return _UNITS.get(word.casefold())


def convert(values: Any, unit: str, target: str) -> Any:
    """By one whole factor, so that 800 µs are just 0.8 ms."""
    given, wanted = NANOSECONDS[unit], NANOSECONDS[target]
    return values * (given // wanted) if given >= wanted else values / (wanted // given)


def epoch_unit(value: float) -> str | None:
    """The unit in which a number is a Unix time between the years 2001 and 2039."""
    return next((unit for unit in ("s", "ms", "us", "ns") if 1e9 <= convert(value, unit, "s") < 2.2e9), None)


def parse_dates(texts: Any, rows: Sequence[object]) -> tuple[Floats, float | None]:
    """Dates or times of day, in milliseconds from the first midnight, and its Unix time if the year is given.

    An empty text gives nan.
    """
    import pyarrow as pa
    from pyarrow import compute

    texts = texts if isinstance(texts, pa.Array) else pa.array(texts, pa.string())
    parts = compute.extract_regex(texts, _PARTS)
    known = parts.is_valid().to_numpy(zero_copy_only=False)
    if (bad := np.flatnonzero(~known & compute.not_equal(texts, "").to_numpy(zero_copy_only=False))).size:
        raise InputError(f"row {rows[bad[0]]}: {texts[bad[0]].as_py()!r:.100} is no time. Write 2024-03-31 23:59:58.5.")
    before, hours, minutes, seconds, after = parts.drop_null().flatten()
    seconds = compute.utf8_lpad(compute.replace_substring(seconds, ",", "."), 1, "0")
    hour, minute, second = (part.cast(pa.float64()).to_numpy() for part in (hours, minutes, seconds))

    # What stands around the time of day seldom changes, so each such text is parsed once, as at one o'clock.
    around = compute.binary_join_element_wise(before, after, _ONE_O_CLOCK).dictionary_encode()
    days, which = around.dictionary.to_pylist(), around.indices.to_numpy()
    midnights = _unix_times(days) - 3600
    hour = np.where(np.array([bool(_AM_OR_PM.search(day)) for day in days])[which], hour % 12, hour)
    clock = 1000 * (midnights - midnights[0])[which] + 60_000 * (60 * hour + minute) + np.round(1000 * second, 6)
    if not re.search(r"\d", before[0].as_py()):  # with no date, a step back by most of a day is midnight
        clock += _DAY_MS * np.append(0, np.trunc(-np.diff(clock) / (0.75 * _DAY_MS))).cumsum()
    stamps = np.full(len(texts), np.nan)
    stamps[known] = clock
    return stamps, float(midnights[0]) if midnights[0] > _NO_YEAR else None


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
    times = []
    for date in dates:
        try:
            # dateutil reads GMT+1 as POSIX does, with the opposite sign.
            moment = parser.parse(
                re.sub("(?:GMT|UTC)(?=[-+])", "", date), order, default=default, fuzzy=True, tzinfos=_zone
            )
        except (ValueError, OverflowError):
            return []
        number, value = re.search(r"\d{1,4}", date.partition(_ONE_O_CLOCK)[0]), getattr(moment, first)
        if number and int(number[0]) not in (value, value % 100):
            return []
        times.append(moment.timestamp())
    return times


def _zone(name: str | None, seconds: int | None) -> int:
    """Its offset in seconds. With none that is known, a time counts as UTC."""
    return seconds or 3600 * next((hours for hours, names in _ZONES.items() if name in names.split()), 0)
