"""Logs of latencies. A file's structure tells its form, each form gives `Entries`, and `accounting` makes a trace."""

import gzip
import io
import json
import math
import os
import re
import zlib
from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, InputTypeError, LimitError, explained
from fastaoi.files.access import decode, read_bytes, reading
from fastaoi.files.logs.accounting import Entries, Request, account, choose_host
from fastaoi.files.logs.columns import LATENCY, Column, is_number, of_list, of_table, says_lost
from fastaoi.files.logs.pings import Grammar, is_ping_log, read_pings
from fastaoi.files.logs.table import read_table
from fastaoi.files.tables import FENCE, is_workbook, table_of_text, table_of_workbook
from fastaoi.model import checks
from fastaoi.traces.measured import bad_latency
from fastaoi.traces.probes import loss_of
from fastaoi.traces.trace import Trace

MAX_BYTES = 500_000_000

_SAMPLE = 150  # lines from the top, and as many again from all over
_TOP = 200_000  # characters that hold any header
_NOT_READ = {
    r'Loss% +Snt\b|^Mtr_Version,|<MTR |"mtr" *: *\{|WinMTR statistics': (
        "this is a report of mtr, which holds only summaries. Log each probe, as with ping -D."
    ),
    r"PsPing v\d|iterations \(warmup \d": (
        "this is the output of psping, which is not read. Log with ping, or list the latencies that follow its warm-up "
        "in a column rtt_ms, with lost for each failure."
    ),
}
_NUMBERS = re.compile(r"[-+\[\d.,][-+\[\]\d\s.,;eE]*")  # a line such as "12.5" or "[12.5, 13]"
# Spaces that part two cells, unlike those in "12.5 ms", "rtt (ms)", "2024-03-31 10:00:00", "date time", "timed out".
_SPACES = re.compile(
    r"(?i)(?<=\S) ++(?!\W?(?:[mµμun]?s|[mµμun]?sec\w*|milli\w*|мс)\b|\d\d?:\d\d:|out\b|time\b)"
    r"|(?<![-/. ]\d\d)(?<!/\d{4})(?<=\S) +(?=\d\d?:\d\d:)|(?<!date)(?<=\S) +(?=time\b)"
)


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
    host: str | None = None,
    gaps: str | None = None,
    offset: float = 0.0,
) -> Trace:
    """Read a log of probes: a list, a table, JSON lines, the output of ping or fping, or JSON of RIPE Atlas or irtt.

    Times come out in the unit of the latencies, or are None if the file does not tell. What is left out gets a warning.

    Parameters
    ----------
    path
        The file, which may be gzipped. Its form is told from its content.
    column
        A table's column of latencies. It may end in the unit, as in "rtt:ms".
    interval
        The time between probes, in the unit of the latencies. It replaces the file's own times.
    time_column
        A table's column of times. It may end in the unit, as in "t:s".
    host
        Which to read of several hosts or Atlas probes, or "all" if they are one link.
    gaps
        "lost" or "pause": what a gap in the times is, where the probes' numbers do not tell. By default, a warning
        gives the age both ways.
    offset
        What to add to each latency, in its unit, for one-way delays between two clocks that differ.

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
    for name, value in (("column", column), ("time_column", time_column), ("host", host)):
        if not isinstance(value, str | None):
            raise InputTypeError(f"{name} must be a name, as text, got {value!r:.100}.")
    return read_log(Path(path).expanduser(), Request(column, interval, time_column, host, gaps, offset)).trace


def read_log(path: Path, request: Request) -> Log:
    if request.interval is not None:
        checks.positive("the interval", request.interval, "Give it in the latencies' unit.")
    if not math.isfinite(checks.number("offset", request.offset)):
        raise InputError(f"the offset must be a finite number in the latencies' unit, got {request.offset!r}.")
    checks.choice("gaps", "pause" if request.gaps is None else request.gaps, ["lost", "pause"])
    with reading(path):
        entries = _read(_unpack(read_bytes(path, MAX_BYTES)), request)
        trace, samples, origin = account(_with_offset(entries, request.offset), request)
    is_table, is_list = entries.form.startswith("a table"), entries.form.startswith("a list")
    # Of fping and Atlas, a column is a host.
    if not is_table and (request.time_column or (request.column and not re.search("fping|Atlas", entries.form))):
        progress.caution("The file has no header, so --latency-column and --time-column are not used for it.")
    progress.notice(f"Read {path} as {entries.form}: {len(trace.latencies):,} probes, with {origin}.")
    return Log(trace, samples, loss_of(trace) or (None if is_table or is_list else 0.0))


def _with_offset(entries: Entries, offset: float) -> Entries:
    latencies = (entries.latencies + offset).round(9) if offset else entries.latencies
    if (bad := np.flatnonzero((latencies < 0) | np.isinf(latencies))).size:
        value, least = latencies[bad[0]], f"{-np.nanmin(entries.latencies):.12g} {entries.unit or 'in its unit'}"
        hint = f" If two clocks differ, their offset is at least {least}: add it with --offset (offset= in read_trace)."
        raise InputError(f"row {entries.rows[bad[0]]}: {bad_latency(value, 'write lost')}{hint if value < 0 else ''}")
    return entries._replace(latencies=latencies)


def _unpack(data: bytes) -> bytes:
    with explained("this gzip file is damaged", "Unpack what is left, as with zcat.", OSError, EOFError, zlib.error):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1) if data.startswith(b"\x1f\x8b") else data
    if len(data) > MAX_BYTES:
        raise LimitError(f"it unpacks to more than the limit of {MAX_BYTES / 1e6:,.0f} MB. Split it into parts.")
    return data


def _read(data: bytes, request: Request) -> Entries:
    if is_workbook(data):
        return read_table(of_table(partial(table_of_workbook, data), request, may_name_latency=True), request)
    # A console's code page does not matter to a ping log, whose words are not read.
    is_wide = b"\0" in data
    text = decode(data) if is_wide else data.decode("utf-8-sig", "replace").rstrip("\x1a")
    for sign, refusal in _NOT_READ.items():
        if re.search(f"(?m)^(?!#).*?(?:{sign})", text[:5000]):
            raise InputError(refusal)
    if re.match(r'\s*(?:\[\s*)?\{\s*"', text):
        return _read_json(list(_records(text.rstrip())), request)
    text = _plain(text)
    lines = text.split("\n")
    sample = lines[:_SAMPLE] + lines[_SAMPLE :: len(lines) // _SAMPLE + 1]
    sample = [line[:1000] for line in sample if line.strip() and not line.startswith("#")]
    if is_ping_log(sample, grammar := Grammar(sample)):
        return read_pings(lines, grammar, request.host or (None if grammar.key else request.column))
    del lines  # a large table needs the memory
    if not is_wide and "\ufffd" in text:
        text = _plain(decode(data))
    if _has_spaced_cells(sample):  # NumPy and gnuplot write the header as a comment
        text = re.sub(r"\A# *(?=.*\n[^#])", "", "\n".join(map(str.strip, text.split("\n"))))
        text = _SPACES.sub("\t", text).replace("#\t", "# ")
    elif sample and _NUMBERS.fullmatch(sample[0].strip(' \t"')):
        return read_table(of_list(text.split("\n")), request._replace(column=None, time_column=None))
    return read_table(of_table(partial(table_of_text, text), request, bool(LATENCY.search(text[:_TOP]))), request)


def _plain(text: str) -> str:
    """With no terminal's colours and one kind of line end. A fence of Markdown becomes a comment."""
    text = re.sub(r"\x1b\[[\d;]*m", "", text) if "\x1b" in text else text
    text = re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
    return re.sub(FENCE, "# ```", text) if "`" in text or "~" in text else text


def _has_spaced_cells(sample: list[str]) -> bool:
    lines = [line for line in sample if re.search(r"\d", line)]
    rows = [_SPACES.split(line.strip()) for line in lines if not re.search(r"[;\t|]|,(?!\d+\b(?![.,]))", line)]
    spaced = sum(len(cells) > 1 and any(is_number(cell) or says_lost(cell) for cell in cells) for cells in rows)
    return 2 * spaced > max(len(lines), 2)


def _records(text: str) -> Iterator[Any]:
    """Of one JSON object, a list of them, or one after another."""
    decoder, start, place = json.JSONDecoder(), re.compile(r"\S"), 0
    while match := start.search(text, place):
        try:
            value, place = decoder.raw_decode(text, match.start())
        except json.JSONDecodeError as error:
            raise InputError(f"row {error.lineno}: the JSON is damaged ({error.msg}). Correct or remove it.") from None
        yield from value if isinstance(value, list) else [value]


def _read_json(records: list[Any], request: Request) -> Entries:
    """As a table with a row for each record, or for each probe of irtt or RIPE Atlas."""
    import pandas as pd

    if prober := "irtt" if "round_trips" in records[0] else "RIPE Atlas" if "prb_id" in records[0] else None:
        request = request._replace(column=None, time_column=None, host=request.host or request.column)
        try:
            records = _irtt(records) if prober == "irtt" else _atlas(records, request.host)
        except (KeyError, TypeError, AttributeError, OverflowError) as error:
            raise InputError(f"this JSON is not as {prober} writes it ({error!r}). Export it again.") from None
    if len(records) < 2 or not all(isinstance(record, dict) for record in records):
        raise InputError("this JSON holds no list of probes. Give an object for each, with keys such as ts and rtt_ms.")
    table, rows = pd.json_normalize(records).astype("string").fillna(""), range(1, len(records) + 1)
    columns = [Column(key, table[key].tolist(), rows) for key in table]
    entries = read_table(columns, request._replace(host=None) if prober else request)
    return entries._replace(form=f"the JSON of {prober}") if prober else entries


def _irtt(tests: list[Any]) -> list[dict[str, Any]]:
    trips = [trip for test in tests for trip in test["round_trips"] or ()]
    sent = [trip["timestamps"]["client"]["send"] for trip in trips]
    # The monotonic clock is never set back, but it starts anew with each test.
    clock = "monotonic" if len(tests) == 1 and all("monotonic" in stamp for stamp in sent) else "wall"
    times = [stamp[clock] - sent[0][clock] + sent[0].get("wall", 0) for stamp in sent]
    latencies = [trip["delay"]["rtt"] / 1e6 if "rtt" in trip["delay"] else "lost" for trip in trips]
    return [{"sent_ns": time, "rtt_ms": latency} for time, latency in zip(times, latencies, strict=True)]


def _atlas(results: list[Any], host: str | None) -> list[dict[str, Any]]:
    if kinds := {result.get("type", "ping") for result in results} - {"ping"}:
        raise InputError(f"this is a {kinds.pop()} measurement of RIPE Atlas. Only its pings are read.")
    form = "{prb_id}/{msm_id}" if len({result.get("msm_id") for result in results}) > 1 else "{prb_id}"
    host = choose_host(dict.fromkeys(map(form.format_map, results)), host)
    results = sorted((each for each in results if host in (None, form.format_map(each))), key=itemgetter("timestamp"))
    probes = [
        {"sent": result["timestamp"], "rtt_ms": item.get("rtt", "lost")}
        for result in results
        for item in result["result"]
        if not item.keys() & {"dup", "late"}
    ]
    if len({probe["sent"] for probe in probes}) == len(probes):
        return probes
    progress.notice("RIPE Atlas stamps each burst of pings, and not each ping, so the log has no times.")
    return [{"rtt_ms": probe["rtt_ms"]} for probe in probes]
