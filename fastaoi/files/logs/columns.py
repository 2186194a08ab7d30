"""The columns of a list or a table of probes: what their names and cells say that they are, and their values."""

import math
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import InputError
from fastaoi.files.cells import MISSING, decimal_marks, parse_column, parse_number, plain_numbers, read_numbers
from fastaoi.files.logs import clocks
from fastaoi.files.logs.accounting import Request, leave_out
from fastaoi.files.tables import Cells, IsName, as_list, text_of

FAILURE = re.compile(
    r"time[d _-]*out|unreach|fail(?:ed|ure)?\b|expired|exceeded|\blost\b|\bdrop(?:ped|s)?\b|\berror"
    r"|no[ _]?(?:reply|response|answer)|zeitüberschreitung|nicht erreichbar|dépassé|agotado"
    r"|refused|no route|no buffer|is down|not permitted",
    re.IGNORECASE,
)
"""How a line or a cell says that its probe was lost."""
TITLE = re.compile(r"(?=.*[^\W\d])[^,;\t|:]+")  # a letter and no separator: "rtt (ms)", but not "host: a"
LATENCY = re.compile(r"rtt|laten|delay|round.?trip|(?<![a-z])(?:ping|owd)", re.IGNORECASE)  # "ping", not "mapping"
NO_LATENCY = re.compile(
    r"(?i)(?<![a-z])(?:id|no|seq|count|los[st]|drop|ok|succ\w+|status|jitter|std|time(?:stamp|out))(?![a-z])"
)
"""As in "ping_id" or "rtt_std"."""

SENT = {"sent", "send", "sending", "tx", "start", "departure", "pub"}
RECEIVED = {"received", "receive", "recv", "rcvd", "receipt", "rx", "end", "arrival", "arrived", "sub"}
_CLOCK = {"time", "timestamp", "stamp", "ts", "t", "date", "datetime", "epoch", "unix", "elapsed", "zeit", "tiempo"}
_SAMPLE = 200  # cells that tell what a column holds
# A bare 10:00 could be minutes and seconds, and 00:11:22:33 is an address.
_DATE = re.compile(rf"(?<![\w:])\d\d?:\d\d:\d\d(?!:)|{clocks.DAY}.{{1,3}}?\d:\d\d", re.IGNORECASE)
_LIST_SEPARATOR = re.compile(r"\s*;\s*|,?\s+")  # leaves the decimal commas in "1,5; 2,5" and "1,5 2,5"
_SEVERAL_CELLS = re.compile(r"[\s;]|,.*[,.]|\..*,")  # "1 12", "1,12,13" or "1,12.5", but not "12,5"
_MISTYPED_NUMBER = re.compile(r"[\d.,]+\D?[\d.]*")  # "12o.5"
_TOTAL = (
    r"^[^\pL\d]*(?:grand |sub)?(?:totals?|totale|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|promedio|median"
    r"|min|minimum|max|maximum|std|stdev|stddev|count|итого|合計|合计|平均)(?: \pL+)?[^\pL]*(?:ms)?$"
)
NO_HEADER = "there are several columns and no header. Add a first row of names, such as seq,rtt_ms."


def names_a_latency(title: str) -> bool:
    is_short = bool(TITLE.fullmatch(title)) and len(re.findall(r"[^\W\d]+", title)) <= 4 and not title.startswith("#")
    is_label = re.search(r"=\s?[\d.]+\s?[mµu]?s", title)  # "delay=10ms"
    return is_short and bool(LATENCY.search(title)) and not (is_label or NO_LATENCY.search(title))


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+(?:e[-+]?\d+)?(?: ?[mµμun]?s)?", text, re.IGNORECASE))


def says_lost(text: str) -> bool:
    return text in ("*", "-") or bool(FAILURE.search(text))


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name may end in its unit, as in "t:s"."""
    title, colon, word = name.strip().rpartition(":")
    unit = clocks.unit_named(word.strip()) if colon else None
    return (title if unit else name).strip().casefold(), unit


def _mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    return 2 * sum(bool(test(text)) for text in texts) > len(texts)


def _epoch_unit(number: float) -> str | None:
    """The unit in which it is a Unix time between the years 2001 and 2039."""
    return next((unit for unit in ("s", "ms", "us", "ns") if 1e9 <= clocks.convert(number, unit, "s") < 2.2e9), None)


class Column:
    """Its `cells` are an Arrow array of text, or a list of values. It keeps either as trimmed `texts`."""

    def __init__(self, title: str, cells: Any, rows: Sequence[Any], mark: str = ".", unit: str | None = None) -> None:
        self.title, self.rows, self.mark = title, rows, mark
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())
        self.name, self.words = " ".join(words), set(words)
        units = {each for word in words if (each := clocks.unit_named(word))}
        self.unit = unit or (units.pop() if len(units) == 1 else None)
        """As the user states it, or else as the title does."""
        self.marks_receipt = bool(self.words & RECEIVED) if self.words & (SENT | RECEIVED) else None
        """False for the sending, and None if its title names neither."""

        texts = pa.array(map(text_of, cells), pa.string()) if isinstance(cells, list) else cells
        self.texts = compute.utf8_trim_whitespace(
            texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
        )
        ends = self.texts[:_SAMPLE].to_pylist() + self.texts[-_SAMPLE:].to_pylist()
        filled = [text for text in ends if text.casefold() not in MISSING and not says_lost(text)]
        self.holds_dates = _mostly(_DATE.search, filled)
        self.holds_days = _mostly(re.compile(rf"{clocks.DAY}(?: 00:00:00)?", re.IGNORECASE).fullmatch, filled)
        self.holds_numbers = _mostly(is_number, filled) and not self.holds_days

        first = (text.replace(",", ".") for text in self.texts[: 10 * _SAMPLE].to_pylist())
        self._start = np.array([float(text) for text in first if re.fullmatch(r"-?\d+\.?\d*([eE][-+]?\d+)?", text)])
        """Roughly, its first numbers."""
        self.epoch_unit = _epoch_unit(self._start[0]) if len(self._start) else None

    @cached_property
    def distinct(self) -> tuple[list[str], Any]:
        """Its distinct texts, and which of them each row has."""
        encoded = self.texts.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    @cached_property
    def has_few_cells(self) -> bool:
        return len(self.texts.unique()) <= 20

    def matches(self, pattern: str) -> Flags:
        return compute.match_substring_regex(self.texts, pattern, ignore_case=True).to_numpy(zero_copy_only=False)

    @property
    def counts(self) -> bool:
        """Up, or down where the newest row is first. One named like "seq" may skip most of its numbers."""
        values, steps = self._start, np.diff(self._start)
        least = len(values) / (10 if "seq" in self.name else 2)
        if len(values) < 3 or (values % 1).any() or max((steps == 1).sum(), (steps == -1).sum()) < least:
            return False
        return (values[0] <= 1 and values.max() > 3) or 10 * len(set(values[values > 0])) > 9 * (values > 0).sum()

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
    def clock_unit(self) -> str | None:
        return "ms" if self.holds_dates else self.unit or self.epoch_unit

    def times(self, unit: str | None) -> tuple[Floats, float | None]:
        """Its times in this unit, and for dates and Unix times the Unix time from which they count."""
        if unit and not self.clock_unit:
            raise InputError(
                f"the unit of the times in {self.title!r} is unknown. Name the column as in {self.title}_s, or state "
                f"it (minutes, s, ms, us or ns), as in --time-column {self.title}:s (time_column=)."
            )
        words = "|".join(map(re.escape, (*MISSING, "nat", "none", "*", "-")))
        texts = compute.if_else(self.matches(f"^(?:{words})$|{FAILURE.pattern}"), "", self.texts)
        if self.holds_dates:
            values, midnight = clocks.parse_dates(texts, self.rows)
            return clocks.convert(values, "ms", unit or "ms"), midnight
        values, zero = read_numbers(self.title or "stamp", texts, self.rows, missing=True), None
        if (bad := np.flatnonzero(np.isinf(values))).size:
            raise InputError(f"row {self.rows[bad[0]]}, column {self.title}: the cell is infinite. Correct it.")
        if self.epoch_unit:  # as a double, a Unix time is good only to the microsecond
            zero = math.floor(clocks.convert(self._start[0], self.epoch_unit, "s"))
            values = (values - clocks.convert(zero, "s", self.epoch_unit)).round(6)
        if zero and self.epoch_unit == "ns" and self.matches(r"^\d*$").all():
            values = np.array([int(text) - zero * 10**9 if text else np.nan for text in texts.to_pylist()], float)
        return clocks.convert(values, self.clock_unit or "s", unit or "s"), zero

    def stamps(self, unit: str | None, origin: str, marks_receipt: bool | None) -> clocks.Stamps:
        values, zero = self.times(unit)
        steps = np.diff(values[~np.isnan(values)])
        ticks = [clocks.convert(tick, "ms", unit or "s") for tick in (60_000, 1000, 100, 10) if zero is not None]
        tick = next((tick for tick in ticks if np.allclose(steps / tick, np.round(steps / tick), 0, 1e-6)), 0)
        return clocks.Stamps(values, zero, tick, origin, marks_receipt)

    def latencies(self) -> tuple[Floats, Flags, str | None]:
        """The values, which of their nans are said to be lost probes, and their unit."""
        if (values := plain_numbers(self.texts, set(self.mark), missing=True)) is not None:
            return values, np.zeros(len(values), bool), self.unit
        texts, which = self.distinct
        lost = np.array([says_lost(text) for text in texts])[which]
        with_unit = filter(None, map(re.compile(r"(.*[\d.])\s?([^\W\d]+)").fullmatch, texts))
        split = {match[0]: (match[1], unit) for match in with_unit if (unit := clocks.unit_named(match[2]))}
        target = self.unit or ("ms" if split else None)
        marks = decimal_marks({split.get(text, [text])[0] for text in texts}, self.mark)
        is_mixed = not self.unit and any(unit != "ms" for _, unit in split.values())

        def parse(text: str) -> float:
            if text in split:
                return clocks.convert(parse_number(split[text][0], marks), split[text][1], target or "ms")
            if text.casefold() in (*MISSING, "none") or says_lost(text):
                return math.nan
            if not is_number(text) and not re.search(r"\d|^\W?inf", text, re.IGNORECASE):
                raise InputError(f"{text!r:.100} is not a number. For a lost probe, write lost or timeout.")
            if is_mixed:
                raise InputError(f"{text!r:.100} has no unit, unlike other cells. Add it, or name it in the title.")
            return parse_number(text, marks)

        return parse_column(self.title or "latency", self.texts.to_pylist(), self.rows, parse), lost, target


def of_list(lines: list[str]) -> list[Column]:
    """One number in each line, or all of them in one."""
    numbered = {row: line.strip() for row, line in enumerate(lines, 1) if not line.startswith("#")}
    while not numbered[next(reversed(numbered))]:
        numbered.popitem()
    filled = [line for line in numbered.values() if line]
    if len(filled) == 1:
        line = filled[0].strip("[],; ")
        cells = _LIST_SEPARATOR.split(line) if _LIST_SEPARATOR.search(line) else line.split(",")
        return [Column("", cells, [f"1, number {place}" for place in range(1, len(cells) + 1)])]
    cells = [line.strip('",;') for line in numbered.values()]
    pairs = [cell.split(",") for cell in cells[:50] if cell[:1].isdecimal()]
    firsts = [float(pair[0]) if len(pair) == 2 and pair[0].isdecimal() else math.nan for pair in pairs]
    counts_up = len(firsts) > 1 and (np.diff(firsts) > 0).all()
    if counts_up or _SEVERAL_CELLS.search(filled[0].strip('",;')):
        raise InputError(NO_HEADER)
    columns = _without_totals([Column("", cells, list(numbered))])
    if columns[0].matches(",").any():
        progress.caution("The commas are read as decimal marks. If they separate columns, add a header row.")
    return columns


def of_table(read: Callable[[IsName], Cells], request: Request, may_name_latency: bool) -> list[Column]:
    """The header is the row that has a wanted title, or else the first."""
    chosen = split_unit(request.column or "")[0]
    is_wanted = (lambda title: title.casefold() == chosen) if chosen else names_a_latency if may_name_latency else None
    table = read(is_wanted) if is_wanted else None
    # "Latency log" above "sent,received" is a title.
    is_title = table and len(table.header) == 1 and re.match(r"\D+[,;\t]\D+$", str([*table.columns[0][:1], ""][0]))
    if not (table and is_wanted and any(map(is_wanted, table.header))) or is_title:
        table = read(lambda title: TITLE.fullmatch(title) or is_number(title))
    header, columns, rows, mark = table
    if not any(header):
        raise InputError("the file is empty. Give a latency in each row.")
    is_a_probe = any(is_number(title) or _MISTYPED_NUMBER.fullmatch(title) for title in header)
    if (is_a_probe or all(map(says_lost, header))) and not any(map(is_wanted or names_a_latency, header)):
        columns = [[cell, *as_list(cells)] for cell, cells in zip(header, columns, strict=True)]
        header, rows = [""] * len(header), [1, *rows]
    blank = rows[-1] - rows[0] + 1 - len(rows) if len(rows) else 0
    # In a lone column, an empty row is an empty cell, unless the file is double-spaced.
    if blank and request.timed and request.interval and len(header) == 1 and (np.diff(rows) == 1).any():
        cells = dict(zip(rows, as_list(columns[0]), strict=True))
        rows = range(rows[0], rows[-1] + 1)
        columns = [[cells.get(row, "") for row in rows]]
    elif blank:
        progress.caution(f"{blank:,} empty rows are left out.")
    return _without_totals([Column(title, cells, rows, mark) for title, cells in zip(header, columns, strict=True)])


def _without_totals(columns: list[Column]) -> list[Column]:
    """A label such as "Total" marks one among numbers or dates. Among other text, it does so only at the end."""
    rows = columns[0].rows
    comments = columns[0].matches("^# ")
    totals = np.zeros(len(rows), bool)
    for column in columns:
        labels = column.matches(_TOTAL)
        at_end = np.logical_and.accumulate(labels[::-1])[::-1]
        are_last_few = at_end.sum() <= 10 and (labels == at_end).all() and not labels.all()
        if column.holds_numbers or column.holds_dates or are_last_few:
            totals |= labels
    leave_out([rows[place] for place in np.flatnonzero(totals).tolist()], "a total or another summary")
    return select(columns, np.flatnonzero(~(totals | comments)))


def select(columns: list[Column], places: Ints) -> list[Column]:
    """These rows of each column."""
    if np.array_equal(places, np.arange(len(columns[0].rows))):
        return columns
    rows = [columns[0].rows[place] for place in places.tolist()]
    return [Column(each.title, each.texts.take(places), rows, each.mark, each.unit) for each in columns]
