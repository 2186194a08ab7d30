"""The output of `ping` and `fping`. Each line is a reply, a lost probe, known to be neither, or named in a notice."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError
from fastaoi.files.logs import clocks, schedule
from fastaoi.files.logs.found import Found, choose_link, leave_out, reading_times
from fastaoi.files.logs.lines import Grammar, Kind, Shape

_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_NO_NUMBER = -1


@dataclass
class _Section:
    """The entries from a starting line to a summary. A log may lack either."""

    has_start: bool = False
    numbered: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    """By host."""
    plain: list[int] = field(default_factory=list)
    """Replies and failures with no number, and lines in doubt."""
    doubtful: dict[int, str] = field(default_factory=dict)
    replies: int = 0
    sent: int = 0
    interval: float = math.nan


class _Run(NamedTuple):
    probes: list[int]
    interval: float
    is_paced: bool
    """Whether probes left on time, without waiting for a reply."""


def read_pings(lines: list[str], grammar: Grammar, host: str | None, timed: bool) -> Found:
    log = _Log(grammar)
    log.scan(lines, host)
    runs = [run for section in log.sections for run in log.runs_in(section)]
    if not log.hosts:
        raise InputError("it holds no reply with a time. If it has only a summary, run ping again without -q or -f.")
    probes = np.array([entry for run in runs for entry in run.probes])
    latencies = schedule.pick(log.latencies, probes)
    replies = np.sort(probes[~np.isnan(latencies)])
    log.report(replies)
    samples = schedule.pick(log.latencies, replies)
    found = Found(
        f"the output of {'ping' if grammar.key else 'fping'}", latencies, samples, 1 - len(samples) / len(probes)
    )
    if timed and 2 * sum(map(bool, log.stamps)) > len(replies):
        paced = np.repeat([run.is_paced for run in runs], [len(run.probes) for run in runs])
        with reading_times():
            stamps, epoch = log.receipts()
            receipts = schedule.pick(stamps, probes)
            times = schedule.from_receipts(receipts, latencies, schedule.tick_of(receipts), paced)
        order = np.argsort(times, kind="stable")
        origin = "its stamps, less each latency"
        return found._replace(
            latencies=latencies[order],
            times=times[order] - times.min(),
            origin=origin,
            epoch=epoch and epoch + times.min() / 1000,
        )
    if timed and all(run.interval > 0 for run in runs):
        gaps = np.repeat([run.interval for run in runs], [len(run.probes) for run in runs])
        origin = "its summary's count and duration" + (", with its runs joined end to end" if len(runs) > 1 else "")
        return found._replace(times=np.append(0, gaps[:-1].cumsum()), origin=origin)
    return found


class _Log:
    """An entry is a line, or an item of fping's list, that may stand for a probe."""

    def __init__(self, grammar: Grammar) -> None:
        self.grammar, self.sections = grammar, [_Section()]
        self.rows: list[int] = []
        self.numbers: list[int] = []
        self.latencies: list[float] = []
        self.stamps: list[str] = []
        self.hosts: set[str] = set()
        self.bounds = 0
        self.duplicates: list[int] = []
        self.unknown: dict[int, str] = {}
        self.taken_as_lost: list[str] = []

    def scan(self, lines: list[str], wanted: str | None) -> None:
        shape_of = lru_cache(10_000)(lambda digitless: self.grammar.shape_of(digitless.decode()))
        last = max((row for row in range(max(len(lines) - 5, 1), len(lines) + 1) if lines[row - 1].strip()), default=0)
        host = reply = ""
        targets: dict[str, None] = {}
        for row, line in enumerate(lines, 1):
            shape = shape_of(line.encode().translate(_ZEROS))
            if not self.grammar.key and (target := line[shape.host]):  # fping takes turns among its targets
                targets[target] = None
                if target != (wanted or next(iter(targets))):
                    continue
            if shape.kind is Kind.REPLY:
                host, reply = line[shape.host], line
                self._add_reply(row, line, shape, host)
            elif row == last and (shape.kind is Kind.UNREADABLE or _is_start_of(line, reply, shape)):
                leave_out([row], "a last line that is cut short")
            else:
                self._add_other(row, line, shape, host)
        if targets:
            choose_link(targets, wanted, "hosts")

    def _add(self, row: int, host: str, number: str = "", latency: float = math.nan, stamp: str = "") -> int:
        section, entry = self.sections[-1], len(self.rows)
        (section.numbered[host] if number else section.plain).append(entry)
        section.replies += latency >= 0
        self.rows.append(row)
        self.numbers.append(int(number or _NO_NUMBER))
        self.latencies.append(latency)
        self.stamps.append(stamp)
        return entry

    def _add_reply(self, row: int, line: str, shape: Shape, host: str) -> None:
        latency = clocks.convert(float(line[shape.value].replace(",", ".")), shape.unit, "ms")
        if shape.is_bound:
            latency, self.bounds = latency / 2, self.bounds + 1
        numbered = self.sections[-1].numbered
        if numbered and host not in numbered and not self.sections[-1].replies:  # the failures so far were this host's
            numbered[host] = numbered.popitem()[1]
        self.hosts.add(host)
        self._add(row, host, line[shape.number], latency, line[shape.stamp])

    def _add_other(self, row: int, line: str, shape: Shape, host: str) -> None:
        section = self.sections[-1]
        has_begun = bool(section.has_start or section.plain or section.numbered)
        match shape.kind:
            case Kind.UNREADABLE:
                raise InputError(f"row {row}: {line.strip()!r:.100} has no readable time. Correct or remove it.")
            case Kind.DUPLICATE:
                self.duplicates.append(row)
            case Kind.START:
                self.sections.append(_Section(has_start=True))
            case Kind.LIST:
                self._add_list(row, line[shape.host], line[shape.value].split())
            case Kind.LOST:
                self._add(row, host, line[shape.number])
            case Kind.SUMMARY if has_begun and self._is_summary(line, shape):
                self._close(row, int(line[shape.number]), int(line[shape.received]), line[shape.value])
            case Kind.UNKNOWN if has_begun:
                section.doubtful[self._add(row, host)] = line
            case Kind.UNKNOWN | Kind.SUMMARY:
                self.unknown[row] = line

    def _add_list(self, row: int, host: str, items: list[str]) -> None:
        """After a line for each reply, it only sums them up."""
        if not self.sections[-1].numbered:
            if bad := [item for item in items if not re.fullmatch(r"-|\d+(?:\.\d+)?(?:e\+\d+)?", item)]:
                raise InputError(f"row {row}: {bad[0]!r} is not a latency of 0 or more. Correct or remove it.")
            self.hosts.add(host)
            for item in items:
                self._add(row, host, latency=math.nan if item == "-" else float(item))
        self._close(row, len(items), len(items) - items.count("-"), "")

    def _is_summary(self, line: str, shape: Shape) -> bool:
        """Two counts could be anything, unless they come with a loss, or agree with the replies above."""
        sent, received = int(line[shape.number]), int(line[shape.received])
        return sent >= received and (
            "%" in line or "=" in line or "transmi" in line or received == self.sections[-1].replies
        )

    def _close(self, row: int, sent: int, received: int, duration: str) -> None:
        section = self.sections[-1]
        # With no start above it, a summary may count probes that were cut from the log.
        if section.has_start or received == section.replies:
            section.sent = sent
        if section.has_start and received > section.replies and not section.plain:
            progress.caution(
                f"The summary in row {row} counts {received:,} replies, but {section.replies:,} stand above it. The "
                "others count as lost."
            )
        if duration and sent > 1:
            section.interval = int(duration) / (sent - 1)  # it ends when the last probe is sent
        self.sections.append(_Section())

    def runs_in(self, section: _Section) -> Iterator[_Run]:
        runs = [
            run
            for entries in section.numbered.values()
            for run in schedule.runs_of(entries, self.numbers, self.latencies)
        ]
        for run in runs:
            is_summed_up = run is runs[-1]
            probes = schedule.probes_of(run, section.sent if len(runs) == 1 else 0)
            yield _Run(probes, section.interval if is_summed_up else math.nan, len(probes) > 1)
        # Where probes have numbers, those alone tell of loss. Windows gives none, but a line for each probe.
        fits_summary = len(section.plain) <= section.sent if section.sent else not self.grammar.is_english
        if not runs and fits_summary:
            self.taken_as_lost += section.doubtful.values()
            probes = section.plain
        else:
            self.unknown |= {self.rows[entry]: line for entry, line in section.doubtful.items()}
            certain = (entry for entry in section.plain if entry not in section.doubtful)
            probes = [entry for entry in certain if not runs or self.latencies[entry] >= 0]
        if section.sent > len(probes) and not runs:
            probes = schedule.probes_of(dict(enumerate(probes or [schedule.ABSENT])), section.sent)
        if probes:
            yield _Run(probes, section.interval, False)

    def receipts(self) -> tuple[Floats, float | None]:
        """In milliseconds, for each entry."""
        first = next(filter(None, self.stamps))
        if ":" in first:
            stamps, epoch = clocks.parse_dates(self.stamps, self.rows)
        else:
            if mixed := [row for row, stamp in zip(self.rows, self.stamps, strict=True) if ":" in stamp]:
                raise InputError(f"row {mixed[0]}: the stamp is a date, unlike those above it. Split the log there.")
            stamps = np.array([float(stamp.replace(",", ".") or "nan") for stamp in self.stamps])
            start = float(first.replace(",", "."))
            unit = clocks.epoch_unit(start) or ("s" if start < 1e9 else None)  # in brackets, as ping -D writes them
            if not unit:
                raise InputError(f"the stamp {first!r} is neither a date nor a Unix time. Log with ping -D.")
            stamps = clocks.convert(stamps - start, unit, "ms").round(3)
            epoch = clocks.convert(start, unit, "s") if start >= 1e9 else None
        known = np.flatnonzero(~np.isnan(stamps))
        if (back := np.flatnonzero(np.diff(stamps[known]) < -np.nan_to_num(self.latencies)[known[:-1]])).size:
            entry = known[back[0] + 1]
            raise InputError(
                f"row {self.rows[entry]}: the stamp {self.stamps[entry]!r} is earlier than the one above it. If the "
                "clock was set back or logs were joined, split the log there."
            )
        return stamps, epoch

    def report(self, replies: np.ndarray) -> None:
        unused = np.setdiff1d(np.flatnonzero(~np.isnan(self.latencies)), replies, assume_unique=True)
        leave_out(sorted([*self.duplicates, *(self.rows[entry] for entry in unused)]), "a second reply to a probe")
        if rows := sorted(self.unknown):
            leave_out(rows, f"neither a reply nor a lost probe, like {self.unknown[rows[0]].strip()!r:.80}")
        if self.taken_as_lost:
            progress.caution(
                f"{len(self.taken_as_lost):,} lines such as {self.taken_as_lost[0].strip()!r:.80} stand in place of "
                "replies, so they count as lost probes."
            )
        if self.bounds:
            progress.caution(
                f"{self.bounds:,} replies are below the clock's step, as in time<1ms. Each counts as half of it."
            )
        if len(hosts := self.hosts - {""}) > 1:
            progress.caution(f"Replies from {len(hosts)} hosts are pooled as one link. Keep one host in each file.")


def _is_start_of(line: str, reply: str, shape: Shape) -> bool:
    """Whether a line could go on to be like the last reply."""
    start, whole = (re.sub(r"[\d.]+", "0", text) for text in (line.rstrip(), reply))
    return shape.kind is not Kind.DECORATION and whole.startswith(start)
