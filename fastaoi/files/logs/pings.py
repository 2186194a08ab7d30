"""The output of `ping` and `fping`. Each line is a reply, a lost probe, known to be neither, or named in a notice.

A line is told by its form, not by its words, so every language reads alike.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import pairwise
from operator import itemgetter
from typing import Any, Literal, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.errors import InputError
from fastaoi.files.logs import clocks
from fastaoi.files.logs.accounting import Entries, Section, choose_host, leave_out
from fastaoi.files.logs.columns import FAILURE, Column, is_number, names_a_latency

LineKind = Literal["reply", "unreadable", "lost", "duplicate", "list", "start", "summary", "decoration", "unknown"]
"""A list is all of fping's latencies for one host. Decoration is a blank line, a title, or the mean latency."""

_ONLY_IN_PING = ("reply", "unreadable", "list", "start")
_NOWHERE = slice(0, 0)
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_Entry = tuple[int, float, float, str]
"""Its row, number, latency and stamp."""


class LineLayout(NamedTuple):
    """A line's kind, and where its values stand. Lines that differ only in their digits share one."""

    kind: LineKind
    stamp: slice = _NOWHERE
    host: slice = _NOWHERE
    number: slice = _NOWHERE
    """The probe's number, or a summary's count of probes."""
    value: slice = _NOWHERE
    """The latency, or a summary's duration."""
    unit: str = "ms"
    is_bound: bool = False
    """As in time<1ms."""
    received: slice = _NOWHERE


_LEADING_NUMBER = re.compile(r"^\[ *(\d+[.,]\d+)\]|^\W*?(\d{10,}(?:\.\d+)?)\b")
_DURATION = re.compile(
    r"""(?<![^\s,;:|("']) ([^\s=<,;:|("']*) [ ]?([=<])  # only a summary has a space after it: "Average = 14ms"
    (-?\d[\d.,]*) \s?([^\s\d=<,;.|()"']+)
    (?![^\s,;.|()"']) (?![ ][=<])  # what stands before a sign is the next name""",
    re.VERBOSE,
)
_NO_LATENCY = re.compile(r"interval|timeout|wait|deadline|seq$|^ttl$", re.IGNORECASE)
_NUMBER = re.compile(r"(?:seq|icmp_req|tcp_conn(?==\d+ time))[= ](\d+)", re.IGNORECASE)
_TTL = re.compile(r"\b(?:ttl|hlim)=\d", re.IGNORECASE)
_HOST = re.compile(r"\b(\d+\.\d+\.\d+\.\d+)\b|from (?:\S+ \()?([^\s(]+?)[):,]* ")
_NAMES = re.compile(r"\b(?:from|to) \S+|\S*\w\.[^\W\d]\S*|\S+(?= \([\d:])")  # of hosts, such as lost.example
_MARK = re.compile(r"\([^()]*!\)")  # (DUP!) or (BAD CHECKSUM!)
_START = re.compile(
    r"\d\(\d+\) |\bping\w*[ (].*\d (?:data )?byte"  # Unix
    r"|^(?=.*(?:\w\.\w|:\w*:\w)).*(?<![^\s\]])\d+(?![\d.:]).*:$",  # Windows: a host, a size and a colon
    re.IGNORECASE,
)
_UNIX_COUNTS = re.compile(
    r"(?<![\d.])(?P<number>\d+)[^\d,，%=]*[,，] [^\d,，%=]*(?P<received>\d+)"
    r"(?:[^\d%]*$|.*%(?:.*?(?P<value>\d+) ?[^\s\d]+$)?)"  # the loss, and on Linux the duration
)
_WINDOWS_COUNTS = re.compile(r":[^=]+= (?P<number>\d+)[^=\d]+= (?P<received>\d+)[^=\d]+= \d+")
_DECORATION = re.compile(
    r"^\W*$|:$|--- .* ---|^\W*\(.*%"  # a blank line, a title, or the "(0% loss)" below Windows' counts
    r"|\d/\d.*/\d|= \d.*= \d.*= \d"  # the least, mean and most latency
    r"|^\W*(?:\^C|\w+[-+](?:C|Break))$|^\W*(?:PS )?[A-Z]:\\.*>"  # an interruption, or Windows' prompt
)
_FRAMES: list[tuple[LineKind, re.Pattern[str]]] = [
    ("summary", _WINDOWS_COUNTS),
    ("start", _START),
    ("decoration", _DECORATION),
    ("summary", _UNIX_COUNTS),
]
_FPING: dict[LineKind, str] = {
    "duplicate": r"duplicate for \[(?P<number>\d+)\], (?:\d+ bytes, |timed out)",
    "reply": r"\[(?P<number>\d+)\], \d+ bytes, (?P<value>\d+(?:\.\d+)?(?:e\+\d+)?) ms",
    "lost": r"\[(?P<number>\d+)\], timed out",
    "summary": r"xmt/rcv/%loss = (?P<number>\d+)/(?P<received>\d+)",
    "list": r"(?P<value>[-\d][-\d.e+ ]*)$",
}
"""What follows "host : ". In these and the frames, a group is named after the field of `LineLayout` that it gives."""
_USUAL_KEYS = ("time", "rtt")


class Grammar:
    """How one file writes a reply, learnt from some of its lines."""

    def __init__(self, sample: Iterable[str]) -> None:
        fields = [field for line in sample for field in _durations(line)]
        counts = Counter(field[1] for field in fields)
        most = max(counts.values(), default=0)
        # Of several durations in each line, the latency is the one that varies.
        variety = Counter(key for key, _ in {field.group(1, 3) for field in fields})
        common = [key for key, count in counts.items() if 2 * count >= most]
        self.key = max(common, key=lambda key: (key in _USUAL_KEYS, variety[key]), default=None)
        replies = [field.string for field in fields if field[1] == self.key]
        self.is_bare = not any(_NUMBER.search(line) or _TTL.search(line) for line in replies)
        """Whether a reply has just its time, with no number and no TTL."""
        self.is_english = self.key in _USUAL_KEYS

    def layout_of(self, line: str) -> LineLayout:
        if line.startswith("#"):
            return LineLayout("decoration")
        line = line.replace("\xa0", " ")
        stamp = _span(_LEADING_NUMBER.search(line) or clocks.STAMP.search(line))
        body = (line[: stamp.start] + " " * (stamp.stop - stamp.start) + line[stamp.stop :]).rstrip()
        return (self._fping(body) or self._probe(body) or _frame(body))._replace(stamp=stamp)

    def _fping(self, body: str) -> LineLayout | None:
        kinds = [kind for kind in _FPING if " : " in body and not (kind == "list" and self.key)]
        matches = ((kind, re.search(rf"(?<!\S)(?P<host>\S+) +: {_FPING[kind]}", body)) for kind in kinds)
        return next((_layout(kind, match) for kind, match in matches if match), None)

    def _probe(self, body: str) -> LineLayout | None:
        number, has_ttl, fields = _span(_NUMBER.search(body)), _TTL.search(body), _durations(body)
        is_numbered = number != _NOWHERE
        # A TTL shows a reply in another language, as where logs were joined.
        foreign = fields if has_ttl and len(fields) == 1 else []
        timings = [field for field in fields if field[1] == self.key] or foreign
        could_reply = is_numbered or has_ttl or self.is_bare
        # Some probers give the time that they waited in vain.
        if timings and could_reply and (has_ttl or not _says_failure(re.sub(r"\S*=\S*", "", body))):
            return _reply(body, timings[0], number)
        has_key = self.key and re.search(rf"(?<!\w){re.escape(self.key)} ?[=<](?! )", body)
        if has_key and could_reply:
            return LineLayout("lost", number=number) if _says_failure(body) else LineLayout("unreadable")
        return LineLayout("lost", number=number) if is_numbered else None


def is_ping_log(sample: list[str], grammar: Grammar) -> bool:
    """Whether lines of ping outnumber the rows of a table. A header of latencies above a row settles it at once."""
    layouts = [grammar.layout_of(line) for line in sample]
    rows = [_cells_of(line, layout) for line, layout in zip(sample, layouts, strict=True)]
    for layout, (above, below) in zip(layouts, pairwise(rows), strict=False):
        is_header = layout.kind == "unknown" and len(above) > 1 and any(map(names_a_latency, above))
        if is_header and any(map(is_number, below)):
            return False
    pings = table_rows = 0
    for line, layout, cells in zip(sample, layouts, rows, strict=True):
        is_reply, has_number = layout.kind == "reply", layout.number != _NOWHERE
        has_counter = is_reply and grammar.is_english and cells[0].isdecimal()  # "7, rtt=12ms"
        if any(map(is_number, cells[1:] if has_counter else cells)) and not (is_reply and has_number):
            table_rows += 1
        elif layout.kind in _ONLY_IN_PING or (has_number and (layout.kind == "lost" or "%" in line)):
            pings += 1
    return pings > table_rows


def _cells_of(line: str, layout: LineLayout) -> list[str]:
    """As a table's row, less its stamp and durations, which may hold decimal commas."""
    rest = _DURATION.sub("=", line.replace(line[layout.stamp], "", 1))
    return [cell.strip(' "') for cell in re.split(r"[,;\t|]", rest)]


def _reply(body: str, field: re.Match[str], number: slice) -> LineLayout:
    if mark := _MARK.search(body, field.end()):
        return LineLayout("duplicate" if "DUP" in mark[0] else "lost", number=number)
    if not re.fullmatch(r"\d+(?:[.,]\d+)?", field[3]):
        return LineLayout("unreadable")
    host, unit = _span(_HOST.search(body)), _unit(field[4]) or "ms"
    return LineLayout("reply", host=host, number=number, value=_span(field, 3), unit=unit, is_bound=field[2] == "<")


def _frame(body: str) -> LineLayout:
    """A line that holds neither a latency nor a probe's number."""
    for kind, pattern in _FRAMES:
        if match := pattern.search(body):
            return _layout(kind, match)
    return LineLayout("lost" if _says_failure(_DURATION.sub("", body)) else "unknown")


def _says_failure(text: str) -> bool:
    return bool(FAILURE.search(_NAMES.sub("", text)))


def _durations(line: str) -> list[re.Match[str]]:
    """Fields such as time=12.5 ms. In "size=32 bytes" and "icmp_seq=1 応答なし", what follows is no unit of time."""
    fields = _DURATION.finditer(line) if "=" in line or "<" in line else ()
    return [field for field in fields if _unit(field[4]) and not _NO_LATENCY.search(field[1])]


def _unit(word: str) -> str | None:
    """Every translation of ping counts in milliseconds. Spanish cuts them to "m", and code pages garble the µ."""
    if word == "m" or word.isascii():
        return "ms" if word == "m" else clocks.unit_named(word)
    return clocks.unit_named(word) or ("us" if word[1:] == "s" else "ms")


def _layout(kind: LineKind, match: re.Match[str]) -> LineLayout:
    spans: dict[str, Any] = {field: _span(match, field) for field in match.groupdict()}
    return LineLayout(kind, **spans)


def _span(match: re.Match[str] | None, group: int | str | None = None) -> slice:
    """Of a group, or by default of the one that matched."""
    start, stop = match.span((match.lastindex or 0) if group is None else group) if match else (-1, -1)
    return slice(start, stop) if start >= 0 else _NOWHERE


def read_pings(lines: list[str], grammar: Grammar, host: str | None) -> Entries:
    layout_of = lru_cache(10_000)(lambda digitless: grammar.layout_of(digitless.decode()))
    layouts = [layout_of(line.encode().translate(_ZEROS)) for line in lines]
    log = _Transcript(lines, grammar)
    kept = [*_rows_of_host(lines, layouts, host, is_fping=not grammar.key)]
    for row in kept:
        log.add(row, lines[row - 1], layouts[row - 1])
    log.close()
    if all(math.isnan(latency) for _, _, latency, _ in log.entries):
        raise InputError("it holds no reply with a time. If it has only a summary, run ping again without -q or -f.")
    leave_out([row for row in kept if layouts[row - 1].kind == "duplicate"], "a second reply to a probe")
    if unknown := sorted(log.unknown):
        leave_out(unknown, f"neither a reply nor a lost probe, like {lines[unknown[0] - 1].strip()!r:.80}")
    if lost := log.taken_as_lost:
        progress.caution(f"{len(lost):,} lines such as {lines[lost[0] - 1].strip()!r:.80} count as lost probes.")
    if bounds := sum(layouts[row - 1].is_bound for row in kept):
        progress.caution(f"{bounds:,} replies give a bound, as in time<1ms. Each counts as half of it.")
    rows, numbers, latencies = ([*map(itemgetter(field), log.entries)] for field in range(3))
    form = f"the output of {'ping' if grammar.key else 'fping'}"
    return Entries(form, np.array(latencies), rows, np.array(numbers), log.receipts, "ms", log.sections)


def _rows_of_host(lines: list[str], layouts: list[LineLayout], wanted: str | None, is_fping: bool) -> Iterator[int]:
    """A line that names no host goes with the last that does."""
    named = [(line, layout) for line, layout in zip(lines, layouts, strict=True) if layout.host.stop]
    hosts = [line[layout.host] for line, layout in named]
    numbers = (int(line[layout.number] or 0) for line, layout in named[1:])
    take_turns = any(one != other and number > 1 for (one, other), number in zip(pairwise(hosts), numbers, strict=True))
    if wanted or is_fping or take_turns:
        wanted = choose_host(dict.fromkeys(hosts), wanted)
    elif len(set(hosts)) > 1:  # as where one name has several addresses
        progress.caution(f"Replies from {len(set(hosts))} hosts in a row are read as one link. --host chooses one.")
    name, is_kept = re.compile(rf"(?<![\w.-]){re.escape(wanted or '')}(?![\w.-])"), True
    for row, (line, layout) in enumerate(zip(lines, layouts, strict=True), 1):
        if wanted and (layout.host.stop or layout.kind == "start"):
            is_kept = bool(name.search(line))
        if is_kept:
            yield row


class _Transcript:
    """The entries and sections of the lines so far, and the rows that need a notice."""

    def __init__(self, lines: list[str], grammar: Grammar) -> None:
        self.grammar = grammar
        self.last_row = next((row for row in range(len(lines), 0, -1) if lines[row - 1].strip()), 0)
        self.entries: list[_Entry] = []
        self.sections: list[Section] = []
        self.unknown: list[int] = []
        self.taken_as_lost: list[int] = []
        self.last_reply = ""
        # These are of the section that is open.
        self.open: list[_Entry] = []
        self.doubtful: list[int] = []
        self.has_start, self.replies = False, 0

    def add(self, row: int, line: str, layout: LineLayout) -> None:
        number, has_begun = float(line[layout.number] or "nan"), self.has_start or self.open
        match layout.kind:
            case "reply":
                latency = clocks.convert(float(line[layout.value].replace(",", ".")), layout.unit, "ms")
                self.open.append((row, number, latency / 2 if layout.is_bound else latency, line[layout.stamp]))
                self.replies, self.last_reply = self.replies + 1, line
            case _ if row == self.last_row and self._is_cut_short(line, layout):
                leave_out([row], "a last line that is cut short")
            case "unreadable":
                raise InputError(f"row {row}: {line.strip()!r:.100} has no readable time. Correct or remove it.")
            case "start":
                self.close()
                self.has_start = True
            case "list":
                self._add_list(row, line[layout.value].split())
            case "lost" if self.grammar.key or number >= 0:  # fping lists the probe beside a router's complaint
                self.open.append((row, number, math.nan, ""))
            case "summary" if has_begun and self._is_summary(line, number, int(line[layout.received])):
                self.close(int(number), int(line[layout.received]), float(line[layout.value] or "nan"))
            case "unknown" if has_begun:
                self.doubtful.append(row)
            case "unknown" | "summary":
                self.unknown.append(row)

    def _is_cut_short(self, line: str, layout: LineLayout) -> bool:
        """Whether it could go on to be like the last reply."""
        start, whole = (re.sub(r"[\d.]+", "0", text) for text in (line.rstrip(), self.last_reply))
        return layout.kind == "unreadable" or (layout.kind != "decoration" and whole.startswith(start))

    def _is_summary(self, line: str, sent: float, received: int) -> bool:
        """Two counts could be anything, unless they come with a loss, or agree with the replies above."""
        return sent >= received and ("%" in line or "=" in line or "transmi" in line or received == self.replies)

    def _add_list(self, row: int, items: list[str]) -> None:
        """After a line for each reply, it only sums them up."""
        if bad := [item for item in items if not re.fullmatch(r"-|\d+(?:\.\d+)?(?:e\+\d+)?", item)]:
            raise InputError(f"row {row}: {bad[0]!r} is not a latency of 0 or more. Correct or remove it.")
        self.open = self.open or [(row, math.nan, float(item.replace("-", "nan")), "") for item in items]
        self.close(len(items), len(items) - items.count("-"))

    def close(self, sent: int = 0, received: int = 0, duration: float = math.nan) -> None:
        # Where probes have numbers, those tell of loss. Windows gives none, but a line for each probe, in any language.
        fit_summary = len(self.open) + len(self.doubtful) <= sent if sent else not self.grammar.is_english
        if fit_summary and not any(number >= 0 for _, number, _, _ in self.open):
            self.taken_as_lost += self.doubtful
            self.open += [(row, math.nan, math.nan, "") for row in self.doubtful]
        else:
            self.unknown += self.doubtful
        span = range(len(self.entries), len(self.entries) + len(self.open))
        self.sections.append(Section(span, self.has_start, sent, received, duration))
        self.entries += sorted(self.open, key=itemgetter(0))
        self.open, self.doubtful, self.has_start, self.replies = [], [], False, 0

    def receipts(self) -> clocks.Stamps | None:
        stamps = [stamp for _, _, _, stamp in self.entries]
        if 2 * sum(map(bool, stamps)) <= sum(latency >= 0 for _, _, latency, _ in self.entries):
            return None
        first, column = next(filter(None, stamps)), Column("", stamps, [row for row, _, _, _ in self.entries])
        if not column.clock_unit and (":" in first or float(first.replace(",", ".")) >= 1e9):
            raise InputError(f"the stamp {first!r} is neither a date nor a Unix time like the rest. Log with ping -D.")
        column.unit = column.clock_unit or "s"  # small numbers in brackets are seconds
        return column.stamps("ms", "its stamps", marks_receipt=True)
