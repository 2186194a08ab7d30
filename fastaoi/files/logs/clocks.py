"""Units of time, and stamps as numbers."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.errors import InputError

_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "minutes": 60 * 10**9}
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
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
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
_ZONE = re.compile(r"\|.*?([-+])(\d\d):?(\d\d)?\b")


def unit_named(word: str) -> str | None:
    return _UNITS.get(word.casefold())


def convert(values: Any, unit: str, target: str) -> Any:
    """By one whole factor, so that 800 µs are just 0.8 ms."""
    given, wanted = _NANOSECONDS[unit], _NANOSECONDS[target]
    return values * (given // wanted) if given >= wanted else values / (wanted // given)


def epoch_unit(value: float) -> str | None:
    """The unit in which a number is a Unix time between the years 2001 and 2039."""
    return next((unit for unit in ("s", "ms", "us", "ns") if 1e9 <= convert(value, unit, "s") < 2.2e9), None)


def parse_dates(texts: Any, rows: Sequence[object]) -> Floats:
    """Dates or times of day, in milliseconds from some midnight, with nan for an empty text."""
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

    # What stands around the clock seldom changes, so each such text is read once.
    around = compute.binary_join_element_wise(before, after, "|").dictionary_encode()
    contexts, which = [text.casefold() for text in around.dictionary.to_pylist()], around.indices.to_numpy()
    half = np.array([_half_of_day(text) for text in contexts])[which]
    hour = np.where(half < 0, hour, hour % 12 + 12 * half)
    zones = np.array([_zone_minutes(text) for text in contexts])[which]
    clock = 60_000 * (60 * hour + minute - zones) + np.round(1000 * second, 6)
    days = [_ZONE.sub("|", text) for text in contexts]
    stamps = np.full(len(texts), np.nan)
    if any(re.search(r"\d", day) for day in days):
        stamps[known] = clock + _DAY_MS * _day_numbers(days)[which]
    else:  # with no date, a step back by most of a day is midnight
        stamps[known] = clock + _DAY_MS * np.append(0, np.trunc(-np.diff(clock) / (0.75 * _DAY_MS))).cumsum()
    return stamps


def _half_of_day(context: str) -> int:
    """0 before noon, 1 after it, and -1 on a clock of 24 hours."""
    half = re.search(r"\|\s*([ap])\.? ?m\b", context)
    return "ap".index(half[1]) if half else -1


def _zone_minutes(context: str) -> int:
    zone = _ZONE.search(context)
    return int(f"{zone[1]}1") * (60 * int(zone[2]) + int(zone[3] or 0)) if zone else 0


def _day_numbers(days: list[str]) -> Floats:
    """Days from the first. 01/02 and 02/02 are read in the order that makes them neighbours, as in a log they are."""
    fields = [tuple(re.findall(rf"\d+|\b{_MONTH}", day)) for day in days]
    if len(set(fields)) == 1:
        return np.zeros(len(days))
    readings = set()
    for order in ("ymd", "dmy", "mdy"):
        try:
            numbers = [_day_number(each, order) for each in fields]
        except ValueError:
            continue
        readings.add(tuple(number - numbers[0] for number in numbers))
    if len(readings) > 1:
        readings = {reading for reading in readings if np.ptp(reading) < len(set(reading))}
    if len(readings) != 1:
        shown = " and ".join(repr(day.replace("|", "").strip()) for day in (days[0], days[-1]))
        raise InputError(f"the order of the dates {shown} is in doubt. Write them as in 2024-03-31.")
    return np.array(readings.pop(), float)


def _day_number(fields: tuple[str, ...], order: str) -> int:
    months = [_MONTHS.index(field[:3]) + 1 for field in fields if field.isalpha()]
    numbers = [int(field) for field in fields if field.isdecimal()]
    if months:  # a system's log names no year. A leap year has every date, and at worst adds a day's pause
        day, year = [*numbers, 2000][:2]
        return date(year, months[-1], day).toordinal()
    named = dict(zip(order, numbers, strict=True))
    return date(named["y"] or 2000, named["m"], named["d"]).toordinal()
