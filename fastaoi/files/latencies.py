"""Files of measured latencies: a bare list, a CSV or xlsx table, or the output of `ping`."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, located
from fastaoi.files import pings
from fastaoi.files.cells import MISSING, decimal_marks, parse_column, parse_number, plain_numbers
from fastaoi.files.opening import check_readable, read_bytes
from fastaoi.files.tables import Cells, IsName, as_list, is_workbook, table_of_text, table_of_workbook, text_of
from fastaoi.files.text import decode
from fastaoi.traces.measured import bad_latency

MAX_BYTES = 500e6
COLUMN_OPTION = "--latency-column"

_NUMBERS = re.compile(r"[-+\[\d.,][-+\[\]\d\s.,;eE]*")  # a line such as "12.5" or "[12.5, 13]"
_TITLE = re.compile(r"(?=.*[^\W\d])[^,;\t|:]+")  # a letter and no separator: "rtt (ms)", but not "host: a"
_LATENCY = re.compile(r"rtt|laten|delay|round.?trip|(?<![a-z])(?:ping|owd)", re.IGNORECASE)  # "ping", not "mapping"
_NO_LATENCY = re.compile(r"(?<![a-z])(?:id|no|seq|count|loss|lost|jitter|std|timestamp)(?![a-z])", re.IGNORECASE)
"""As in "ping_id" or "rtt_std"."""
_LIST_SEPARATOR = re.compile(r"\s*;\s*|,?\s+")  # leaves the decimal commas in "1,5; 2,5" and "1,5 2,5"
_SEVERAL_CELLS = re.compile(r"[\s;]|,.*[,.]|\..*,")  # "1 12", "1,12,13" or "1,12.5", but not "12,5"
_MISTYPED_NUMBER = re.compile(r"[\d.,]+\D?[\d.]*")  # "12o.5"


class Trace(NamedTuple):
    latencies: Floats
    """In the order taken, with nan for an empty cell."""
    sent: int | None = None
    """How many pings were sent, where the file tells."""

    @property
    def loss(self) -> float | None:
        return 1 - len(self.latencies) / self.sent if self.sent else None


def read_latencies(path: Path, column: str | None = None) -> Trace:
    check_readable(path)
    with located(path):
        data = read_bytes(path, MAX_BYTES)
        if is_workbook(data):
            return Trace(_from_table(lambda is_name: table_of_workbook(data, is_name), column))
        # A console's code page does not matter, since only a log's digits are read.
        lenient = data.decode(errors="replace")
        text = lenient if b"\0" not in data and pings.is_ping_log(lenient) else decode(data)
        first = next((line for line in text[:20_000].splitlines() if line.strip() and not line.startswith("#")), "")
        is_log, is_list = pings.is_ping_log(text), _NUMBERS.fullmatch(first.strip(' \t"'))
        if column and (is_log or is_list):
            progress.caution(f"{path} has no header, so {COLUMN_OPTION} is not used for it.")
        if is_log:
            return _from_log(pings.read_log(text))
        return Trace(_from_list(text) if is_list else _from_table(lambda is_name: table_of_text(text, is_name), column))


def _from_log(log: pings.Log) -> Trace:
    if log.below_the_clock:
        progress.caution(
            f"{log.below_the_clock:,} replies are below the clock's step, as in time<1ms. Each counts as half of it."
        )
    if len(log.hosts) > 1:
        progress.caution(f"Replies from {len(log.hosts)} hosts are pooled as one link. Keep one host in each file.")
    return Trace(np.array(log.latencies), log.sent)


def _from_list(text: str) -> Floats:
    """One number in each line, or all of them in one."""
    numbered = enumerate(text.rstrip().splitlines(), 1)
    lines = {row: line.strip() for row, line in numbered if not line.startswith("#")}
    filled = [line for line in lines.values() if line]
    if len(filled) == 1:
        line = filled[0].strip("[],; ")
        cells = _LIST_SEPARATOR.split(line) if _LIST_SEPARATOR.search(line) else line.split(",")
        return _parse("latency", cells, [f"1, number {place}" for place in range(1, len(cells) + 1)], ".")
    cells = [line.strip('",;') for line in lines.values()]
    pairs = [cell.split(",") for cell in cells[:50] if cell]
    counts_up = (
        all(len(pair) == 2 and pair[0].isdecimal() for pair in pairs)
        and (np.diff([int(pair[0]) for pair in pairs]) > 0).all()
    )
    if counts_up or _SEVERAL_CELLS.search(filled[0].strip('",;')):
        raise InputError("there are several columns and no header. Add a first row of names, such as seq,rtt_ms.")
    if any("," in cell for cell in cells):
        progress.caution("The commas are read as decimal marks. If they separate columns, add a header row.")
    return _parse("latency", cells, list(lines), ".")


def _from_table(read: Callable[[IsName], Cells], column: str | None) -> Floats:
    """The header is the row that has the user's column; or else one that names a latency; or else the first."""

    def is_chosen(title: str) -> bool:
        return title.casefold() == (column or "").strip().casefold()

    table = read(is_chosen if column else _names_a_latency)
    chosen = [place for place, title in enumerate(table.header) if (is_chosen if column else _names_a_latency)(title)]
    if not chosen:
        table = read(lambda title: _TITLE.fullmatch(title) or _is_number(title))
    titles = ", ".join(repr(title) for title in table.header if title)
    if not titles:
        raise InputError("the file is empty. Give a latency in each row.")
    if column and not chosen:
        raise InputError(f"there is no column {column!r}. The columns are {titles:.300}.")
    chosen = chosen or [place for place, cells in enumerate(table.columns) if _holds_numbers(cells)]
    if len(chosen) != 1 and len(table.header) > 1:
        raise InputError(f"the latencies could be in any of the columns {titles:.300}. Name one with {COLUMN_OPTION}.")
    place = chosen[0] if chosen else 0
    title, cells, rows = table.header[place], as_list(table.columns[place]), table.rows
    if _is_number(title) or _MISTYPED_NUMBER.fullmatch(title):  # there is no header
        return _parse("latency", [title, *cells], [1, *rows], table.mark)
    if not column and _NO_LATENCY.search(title):
        raise InputError(f"the column {title!r} is not named like latencies. If it holds them, add {COLUMN_OPTION}.")
    if not column and sum(map(bool, table.header)) > 1:
        progress.notice(f"The latencies are taken from the column {title!r}. {COLUMN_OPTION} names another.")
    if len(rows) and (blank := rows[-1] - rows[0] + 1 - len(rows)) > 0:
        progress.caution(f"{blank:,} empty rows are left out.")
    return _parse(title, cells, rows, table.mark)


def _names_a_latency(title: str) -> bool:
    is_short = bool(_TITLE.fullmatch(title)) and len(re.findall(r"[^\W\d]+", title)) <= 4 and not title.startswith("#")
    return is_short and bool(_LATENCY.search(title)) and not _NO_LATENCY.search(title)


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+(?:e[-+]?\d+)?(?: ?ms)?", text, re.IGNORECASE))


def _holds_numbers(cells: Any) -> bool:
    texts = [text for cell in as_list(cells[:200]) if (text := text_of(cell))]
    return 2 * sum(map(_is_number, texts)) > len(texts)


def _parse(title: str, cells: list[Any], rows: Sequence[object], mark: str) -> Floats:
    values = plain_numbers(cells, set(mark), missing=True)
    if values is None:
        cells = [cell.strip().removesuffix("ms") if isinstance(cell, str) else cell for cell in cells]
        marks = decimal_marks(set(cells), mark)
        values = parse_column(
            title,
            cells,
            rows,
            lambda cell: math.nan if text_of(cell).casefold() in MISSING else parse_number(cell, marks),
        )
    bad = np.flatnonzero((values < 0) | np.isinf(values))
    if bad.size:
        raise InputError(f"row {rows[bad[0]]}: {bad_latency(values[bad[0]])}")
    return values
