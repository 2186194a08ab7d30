"""`read_trace`: the form of a file from its structure, and its probes as a `Trace`."""

import math
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, InputTypeError, located
from fastaoi.files.access import check_readable, decode, read_bytes
from fastaoi.files.logs import json_logs, layout
from fastaoi.files.logs.columns import LATENCY, is_number, names_a_latency
from fastaoi.files.logs.found import COLUMN_OPTION, TIME_OPTION, Found, reading_times
from fastaoi.files.logs.lines import Grammar, Kind, without_durations
from fastaoi.files.logs.pings import read_pings
from fastaoi.files.logs.table import Request, read_table, split_unit
from fastaoi.files.tables import Cells, IsName, is_workbook, table_of_text, table_of_workbook
from fastaoi.model import checks
from fastaoi.traces import measured
from fastaoi.traces.trace import Trace

MAX_BYTES = 500e6

_SAMPLE = 150  # lines from the top, and as many again from all over
_TOP = 200_000  # characters that hold any header
_DELIMITER = re.compile(r"[,;\t|]")
_SIGNS_OF_PING = (Kind.REPLY, Kind.UNREADABLE, Kind.LIST, Kind.START)


class Log(NamedTuple):
    trace: Trace
    samples: Floats
    """The latencies of the delivered probes, in the file's order."""
    loss: float | None
    """The share of probes that were lost. None for a list or a table that marks none."""


def read_trace(
    path: str | os.PathLike[str],
    column: str | None = None,
    interval: float | None = None,
    *,
    time_column: str | None = None,
) -> Trace:
    """Read a log of probes: a list, a CSV or xlsx table, the output of ping or fping, or JSON of RIPE Atlas or irtt.

    Times come out in the unit of the latencies, or are None if the file does not tell. What is left out gets a warning.

    Parameters
    ----------
    path
        The file. Its form is told from its content.
    column
        A table's column of latencies, or which host or Atlas probe to read. It may end in the unit, as in "rtt:ms".
    interval
        The time between probes, in the unit of the latencies. It replaces the file's own times.
    time_column
        A table's column of times. It may end in the unit, as in "t:s".

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("link.csv").write_text("sent_s,rtt_ms\\n0.0,21\\n0.1,timeout\\n0.2,25\\n")
    >>> trace = fa.read_trace("link.csv")
    >>> trace.latencies.tolist(), trace.times.tolist()
    ([21.0, nan, 25.0], [0.0, 100.0, 200.0])
    """
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must name a file, got {path!r:.100}. For latencies in memory, use fastaoi.Trace.")
    for name, value in (("column", column), ("time_column", time_column)):
        if not isinstance(value, str | None):
            raise InputTypeError(f"{name} must be the name of a column, got {value!r:.100}.")
    return read_log(Path(path).expanduser(), column, interval, time_column).trace


def read_log(
    path: Path,
    column: str | None = None,
    interval: float | None = None,
    time_column: str | None = None,
    timed: bool = True,
) -> Log:
    """Unless it is `timed`, the log has no times, and none of the file's can cause an error."""
    if interval is not None and not 0 < (interval := checks.number("interval", interval)) < math.inf:
        raise InputError(f"the interval must be a finite number > 0, got {interval!r}. Give it in the latencies' unit.")
    interval = interval if timed else None
    check_readable(path)
    with located(path):
        request = Request(column, time_column, timed and interval is None, interval is not None)
        found = _read(read_bytes(path, MAX_BYTES), request)
        if interval is not None:
            found = found._replace(
                times=interval * np.arange(len(found.latencies), dtype=float), origin="the given interval", epoch=None
            )
        trace = Trace(found.latencies, unit=found.unit)
        if timed and found.times is not None and len(found.latencies) > 1:
            with reading_times():
                trace = Trace(
                    *measured.in_order(found.latencies, found.times, found.name_row), unit=found.unit, epoch=found.epoch
                )
    times = "no times" if trace.times is None else f"times from {found.origin}"
    progress.notice(f"Read {path} as {found.form}: {len(trace.latencies):,} probes, with {times}.")
    return Log(trace, found.samples, found.loss)


def _read(data: bytes, request: Request) -> Found:
    if data.startswith(b"\x1f\x8b"):
        raise InputError("the file is compressed. Unpack it first, as with gunzip.")
    if is_workbook(data):
        return _read_cells(partial(table_of_workbook, data), request, may_name_latency=True)
    # A console's code page does not matter to a ping log, whose words are not read.
    is_wide = b"\0" in data
    text = decode(data) if is_wide else data.decode("utf-8-sig", "replace").rstrip("\x1a")
    json_logs.refuse_mtr(text[:5000])
    lines = _lines(text)
    sample = [line for line in lines[:_SAMPLE] + lines[_SAMPLE :: len(lines) // _SAMPLE + 1] if line.strip()]
    sample = [line[:1000] for line in sample if not line.startswith("#")]
    grammar = Grammar(sample)
    if _is_ping_log(sample, grammar):
        _unused(request.time_column, TIME_OPTION)
        _unused(grammar.key and request.column, COLUMN_OPTION)
        return read_pings(lines, grammar, request.column, request.reads_times)
    if json_logs.is_json(text):
        _unused(request.time_column, TIME_OPTION)
        return json_logs.read_json(text, request.column)
    if not is_wide and "\ufffd" in text:
        lines = _lines(text := decode(data))
    if sample and layout.is_list(sample[0]):
        _unused(request.column, COLUMN_OPTION)
        _unused(request.time_column, TIME_OPTION)
        return read_table(layout.of_list(lines), request._replace(column=None, time_column=None))
    del lines
    return _read_cells(partial(table_of_text, text), request, bool(LATENCY.search(text[:_TOP])))


def _read_cells(read: Callable[[IsName], Cells], request: Request, may_name_latency: bool) -> Found:
    def is_chosen(title: str) -> bool:
        return title.casefold() == split_unit(request.column or "")[0]

    is_wanted = is_chosen if request.column else names_a_latency if may_name_latency else None
    return read_table(layout.of_table(read, is_wanted, keeps_blanks=request.has_interval), request)


def _lines(text: str) -> list[str]:
    """Without a terminal's colours."""
    text = re.sub(r"\x1b\[[\d;]*m", "", text) if "\x1b" in text else text
    return (re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text).split("\n")


def _is_ping_log(sample: list[str], grammar: Grammar) -> bool:
    """Each line votes, as a table's row or as a line of ping. A header of latencies above a row settles it."""
    votes, is_below_header = 0, False
    for line in sample:
        shape = grammar.shape_of(line)
        is_numbered = shape.kind in (Kind.REPLY, Kind.LOST) and bool(line[shape.number])
        is_ping = is_numbered or shape.kind in _SIGNS_OF_PING or (shape.kind is Kind.SUMMARY and "%" in line)
        rest = without_durations(line.replace(line[shape.stamp], "", 1))
        cells = [cell.strip(' "') for cell in _DELIMITER.split(rest)]
        is_counted = shape.kind is Kind.REPLY and grammar.is_english and cells[0].isdecimal()  # "7, rtt=12ms"
        is_row = any(map(is_number, cells[1:] if is_counted and not is_below_header else cells))
        if is_row and is_below_header:
            return False
        votes += -1 if is_row and not (is_numbered and shape.kind is Kind.REPLY) else is_ping
        is_below_header = len(cells) > 1 and shape.kind is Kind.UNKNOWN and any(map(names_a_latency, cells))
    return votes > 0


def _unused(given: object, option: str) -> None:
    if given:
        progress.caution(f"The file has no header, so {option} is not used for it.")
