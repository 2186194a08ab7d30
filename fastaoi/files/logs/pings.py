"""The output of `ping` and `fping`. Each line is a reply, a lost probe, known to be neither, or named in a notice."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from operator import itemgetter

import numpy as np

from fastaoi import progress
from fastaoi.errors import InputError
from fastaoi.files.logs import clocks
from fastaoi.files.logs.accounting import Entries, Section, choose_host, leave_out
from fastaoi.files.logs.columns import Column
from fastaoi.files.logs.lines import Grammar, LineLayout

_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_Entry = tuple[int, float, float, str]
"""Its row, number, latency and stamp."""


def read_pings(lines: list[str], grammar: Grammar, host: str | None) -> Entries:
    layout_of = lru_cache(10_000)(lambda digitless: grammar.layout_of(digitless.decode()))
    layouts = [layout_of(line.encode().translate(_ZEROS)) for line in lines]
    log = _Transcript(lines, grammar)
    for row in _rows_of_host(lines, layouts, host, is_fping=not grammar.key):
        log.add(row, lines[row - 1], layouts[row - 1])
    log.close()
    if all(math.isnan(latency) for _, _, latency, _ in log.entries):
        raise InputError("it holds no reply with a time. If it has only a summary, run ping again without -q or -f.")
    log.report()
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
    """The entries and sections of the lines so far, and what is to be said of the others."""

    def __init__(self, lines: list[str], grammar: Grammar) -> None:
        self.grammar = grammar
        self.last_row = next((row for row in range(len(lines), 0, -1) if lines[row - 1].strip()), 0)
        self.entries: list[_Entry] = []
        self.sections: list[Section] = []
        self.unknown: dict[int, str] = {}
        self.taken_as_lost: list[str] = []
        self.duplicates: list[int] = []
        self.bounds, self.last_reply = 0, ""
        # These are of the section that is open.
        self.open: list[_Entry] = []
        self.doubtful: dict[int, str] = {}
        self.has_start, self.replies = False, 0

    def add(self, row: int, line: str, layout: LineLayout) -> None:
        number, has_begun = float(line[layout.number] or "nan"), self.has_start or self.open
        match layout.kind:
            case "reply":
                latency = clocks.convert(float(line[layout.value].replace(",", ".")), layout.unit, "ms")
                self.open.append((row, number, latency / 2 if layout.is_bound else latency, line[layout.stamp]))
                self.replies, self.bounds, self.last_reply = self.replies + 1, self.bounds + layout.is_bound, line
            case _ if row == self.last_row and self._is_cut_short(line, layout):
                leave_out([row], "a last line that is cut short")
            case "unreadable":
                raise InputError(f"row {row}: {line.strip()!r:.100} has no readable time. Correct or remove it.")
            case "duplicate":
                self.duplicates.append(row)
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
                self.doubtful[row] = line
            case "unknown" | "summary":
                self.unknown[row] = line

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
            self.taken_as_lost += self.doubtful.values()
            self.open += [(row, math.nan, math.nan, "") for row in self.doubtful]
        else:
            self.unknown |= self.doubtful
        span = range(len(self.entries), len(self.entries) + len(self.open))
        self.sections.append(Section(span, self.has_start, sent, received, duration))
        self.entries += sorted(self.open, key=itemgetter(0))
        self.open, self.doubtful, self.has_start, self.replies = [], {}, False, 0

    def receipts(self) -> clocks.Stamps | None:
        stamps = [stamp for _, _, _, stamp in self.entries]
        if 2 * sum(map(bool, stamps)) <= sum(latency >= 0 for _, _, latency, _ in self.entries):
            return None
        first, column = next(filter(None, stamps)), Column("", stamps, [row for row, _, _, _ in self.entries], ".")
        if not column.clock_unit and (":" in first or float(first.replace(",", ".")) >= 1e9):
            raise InputError(f"the stamp {first!r} is neither a date nor a Unix time like the rest. Log with ping -D.")
        column.unit = column.clock_unit or "s"  # small numbers in brackets are seconds
        return column.stamps("ms", "its stamps", marks_receipt=True)

    def report(self) -> None:
        leave_out(self.duplicates, "a second reply to a probe")
        if rows := sorted(self.unknown):
            leave_out(rows, f"neither a reply nor a lost probe, like {self.unknown[rows[0]].strip()!r:.80}")
        if lines := self.taken_as_lost:
            progress.caution(f"{len(lines):,} lines such as {lines[0].strip()!r:.80} count as lost probes.")
        if self.bounds:
            progress.caution(f"{self.bounds:,} replies give a bound, as in time<1ms. Each counts as half of it.")
