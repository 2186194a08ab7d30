"""A column of a table of probes: what its name and its cells say that it is, and its values."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.errors import InputError
from fastaoi.files.cells import MISSING, decimal_marks, parse_column, parse_number, plain_numbers, read_numbers
from fastaoi.files.logs import clocks
from fastaoi.files.logs.found import FAILURE
from fastaoi.files.tables import as_list, text_of

TITLE = re.compile(r"(?=.*[^\W\d])[^,;\t|:]+")  # a letter and no separator: "rtt (ms)", but not "host: a"
LATENCY = re.compile(r"rtt|laten|delay|round.?trip|(?<![a-z])(?:ping|owd)", re.IGNORECASE)  # "ping", not "mapping"
NO_LATENCY = re.compile(r"(?<![a-z])(?:id|no|seq|count|loss|lost|jitter|std|timestamp)(?![a-z])", re.IGNORECASE)
"""As in "ping_id" or "rtt_std"."""

SENT = {"sent", "send", "sending", "tx", "start", "departure", "pub"}
RECEIVED = {"received", "receive", "recv", "rcvd", "receipt", "rx", "end", "arrival", "arrived", "sub"}
_CLOCK = {"time", "timestamp", "stamp", "ts", "t", "date", "datetime", "epoch", "unix", "elapsed", "zeit", "tiempo"}
_SAMPLE = 200  # cells that tell what a column holds
_WITH_UNIT = re.compile(r"(.*[\d.])\s?([^\W\d]+)")
# A bare 10:00 could be minutes and seconds, and 00:11:22:33 is an address.
_DATE = re.compile(rf"(?<![\w:])\d\d?:\d\d:\d\d(?!:)|{clocks.DAY}.{{1,3}}?\d:\d\d", re.IGNORECASE)


def names_a_latency(title: str) -> bool:
    is_short = bool(TITLE.fullmatch(title)) and len(re.findall(r"[^\W\d]+", title)) <= 4 and not title.startswith("#")
    is_label = re.search(r"=\s?[\d.]+\s?[mµu]?s", title)  # "delay=10ms"
    return is_short and bool(LATENCY.search(title)) and not (is_label or NO_LATENCY.search(title))


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+(?:e[-+]?\d+)?(?: ?[mµμun]?s)?", text, re.IGNORECASE))


def says_lost(text: str) -> bool:
    return text in ("*", "-") or bool(FAILURE.search(text))


@dataclass(eq=False)
class Column:
    title: str
    cells: Any
    """An Arrow array of text, or a list of values."""
    rows: Sequence[Any]
    mark: str
    stated_unit: str | None = None

    @cached_property
    def words(self) -> set[str]:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.title)
        return set(re.findall(r"[^\W\d_]+", spaced.casefold()))

    @property
    def unit(self) -> str | None:
        """As the user states it, or else as the title does."""
        units = {unit for word in self.words if (unit := clocks.unit_named(word))}
        return self.stated_unit or (units.pop() if len(units) == 1 else None)

    @cached_property
    def texts(self) -> Any:
        import pyarrow as pa
        from pyarrow import compute

        texts = pa.array(map(text_of, self.cells), pa.string()) if isinstance(self.cells, list) else self.cells
        return compute.utf8_trim_whitespace(texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts)

    @cached_property
    def distinct(self) -> tuple[list[str], Any]:
        """Its distinct texts, and which of them each row has."""
        encoded = self.texts.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def matches(self, pattern: str) -> Flags:
        from pyarrow import compute

        return compute.match_substring_regex(self.texts, pattern, ignore_case=True).to_numpy(zero_copy_only=False)

    def _mostly(self, test: Any) -> bool:
        cells = self.texts[:_SAMPLE].to_pylist() + self.texts[-_SAMPLE:].to_pylist()
        filled = [text for text in cells if text.casefold() not in MISSING and not says_lost(text)]
        return 2 * sum(bool(test(text)) for text in filled) > len(filled)

    @cached_property
    def holds_numbers(self) -> bool:
        return self._mostly(is_number) and not self.holds_days

    @cached_property
    def holds_dates(self) -> bool:
        return self._mostly(_DATE.search)

    @cached_property
    def holds_days(self) -> bool:
        return self._mostly(re.compile(rf"{clocks.DAY}(?: 00:00:00)?", re.IGNORECASE).fullmatch)

    @cached_property
    def _start(self) -> Floats:
        """Roughly, its first numbers."""
        texts = (text.replace(",", ".") for text in self.texts[: 10 * _SAMPLE].to_pylist())
        return np.array([float(text) for text in texts if re.fullmatch(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", text)])

    @property
    def counts_up(self) -> bool:
        values = self._start
        if len(values) < 3 or (values % 1).any() or 2 * (np.diff(values) == 1).sum() < len(values):
            return False
        return (values[0] <= 1 and values.max() > 3) or 10 * len(set(values)) > 9 * len(values)

    @property
    def is_clock(self) -> bool:
        """Numbers must be named like times, mostly step one way, and get somewhere."""
        if self.holds_dates:
            return not self.holds_days and len(self.texts.unique()) > 1
        is_named = self.words & _CLOCK or self.unit or self.words - {"at"} <= SENT | RECEIVED
        if not (self.words and is_named and self.holds_numbers) or names_a_latency(self.title):
            return False
        if self.epoch_unit or (self.unit and self.words & {"sent", "send", "received", "timestamp"}):
            return True
        steps = np.diff(self._start)
        # Only a column that is called a time may stand still, as a coarse clock does.
        moves = np.count_nonzero(steps) if self.words & _CLOCK else len(steps)
        return bool(abs(np.sign(steps).sum()) > 0.6 * moves and 6 * np.ptp(self._start) > np.abs(steps).sum())

    @property
    def holds_durations(self) -> bool:
        """As time_ms may, if it goes up and down."""
        if not (self.unit or "time" in self.words) or self.words & (SENT | RECEIVED) or self.epoch_unit:
            return False
        steps = np.diff(self._start)
        return not NO_LATENCY.search(self.title) and bool(min((steps > 0).sum(), (steps < 0).sum()) > len(steps) / 20)

    @property
    def epoch_unit(self) -> str | None:
        return clocks.epoch_unit(self._start[0]) if len(self._start) else None

    def cleaned(self) -> Any:
        """Its texts, of which those that stand for no value are empty."""
        from pyarrow import compute

        words = "|".join(map(re.escape, (*MISSING, "nat", "none", "*", "-")))
        return compute.if_else(self.matches(f"^(?:{words})$|{FAILURE.pattern}"), "", self.texts)

    def numbers(self) -> Floats:
        """Of a clock or a counter, which a program wrote."""
        values = read_numbers(self.title, self.cleaned(), self.rows, missing=True)
        if (bad := np.flatnonzero(np.isinf(values))).size:
            raise InputError(
                f"row {self.rows[bad[0]]}, column {self.title}: the cell is infinite. Correct or empty it."
            )
        return values

    def latencies(self, failed: Flags) -> tuple[Floats, Flags, str | None]:
        """The values, which of their nans are said to be lost probes, and their unit."""
        values = plain_numbers(self.cells, set(self.mark), missing=True)
        if values is not None:
            return np.where(failed, np.nan, values), failed, self.unit
        texts, which = self.distinct
        lost = failed | np.array([says_lost(text) for text in texts])[which]
        split = {
            text: (m[1], unit)
            for text in texts
            if (m := _WITH_UNIT.fullmatch(text)) and (unit := clocks.unit_named(m[2]))
        }
        target = self.unit or ("ms" if split else None)
        marks = decimal_marks({split.get(text, [text])[0] for text in texts}, self.mark)
        is_mixed = not self.unit and any(unit != "ms" for _, unit in split.values())

        def parse(cell: object) -> float:
            if (text := text_of(cell)) in split:
                return clocks.convert(parse_number(split[text][0], marks), split[text][1], target or "ms")
            if text.casefold() in MISSING:
                return math.nan
            if not is_number(text) and not re.search(r"\d|^\W?inf", text, re.IGNORECASE):
                raise InputError(f"{text!r:.100} is not a number. For a lost probe, write lost or timeout.")
            if is_mixed:
                raise InputError(f"{text!r:.100} has no unit, unlike other cells. Add it, or name it in the title.")
            return parse_number(cell, marks)

        cells = [None if is_lost else cell for cell, is_lost in zip(as_list(self.cells), lost, strict=True)]
        return parse_column(self.title or "latency", cells, self.rows, parse), lost, target
