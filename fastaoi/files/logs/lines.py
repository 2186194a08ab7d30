"""What a line of `ping` or `fping` is. It is told by its form, not by its words, so every language reads alike."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import Literal, NamedTuple

from fastaoi.files.logs.clocks import STAMP, unit_named
from fastaoi.files.logs.columns import FAILURE, is_number, names_a_latency

LineKind = Literal["reply", "unreadable", "lost", "duplicate", "list", "start", "summary", "decoration", "unknown"]
"""A list is all of fping's latencies for one host. Decoration is a blank line, a title, or the mean latency."""

_ONLY_IN_PING = ("reply", "unreadable", "list", "start")
_NOWHERE = slice(0, 0)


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
    r"(?<![\d.])(\d+)[^\d,，%=]*[,，] [^\d,，%=]*(\d+)"  # sent and received
    r"(?:[^\d%]*$|.*%(?:.*?(\d+) ?[^\s\d]+$)?)"  # the loss, and on Linux the duration
)
_WINDOWS_COUNTS = re.compile(r":[^=]+= (\d+)[^=\d]+= (\d+)[^=\d]+= \d+")
_DECORATION = re.compile(
    r"^\W*$|:$|--- .* ---|^\W*\(.*%"  # a blank line, a title, or the "(0% loss)" below Windows' counts
    r"|\d/\d.*/\d|= \d.*= \d.*= \d"  # the least, mean and most latency
    r"|^\W*(?:\^C|\w+[-+](?:C|Break))$"
)
_FPING = re.compile(
    r"(?<!\S)(?P<host>\S+) +: (?:(?P<again>duplicate for )?\[(?P<number>\d+)\], "
    r"(?:\d+ bytes, (?P<latency>\d+(?:\.\d+)?(?:e\+\d+)?) ms|timed out)"
    r"|xmt/rcv/%loss = (?P<sent>\d+)/(?P<received>\d+)|(?P<list>[-\d][-\d.e+ ]*)$)"
)
_USUAL_KEYS = ("time", "rtt")


class Grammar:
    """How one file writes a reply, learnt from some of its lines."""

    def __init__(self, sample: Iterable[str]) -> None:
        values, marked = defaultdict(list), set()
        for line in sample:
            for field in _durations(line):
                values[field[1]].append(field[3])
                if _NUMBER.search(line) or _TTL.search(line):
                    marked.add(field[1])
        most = max(map(len, values.values()), default=0)
        common = [key for key in values if 2 * len(values[key]) >= most]
        # Of several durations in each line, the latency is the one that varies.
        self.key = max(common, key=lambda key: (key in _USUAL_KEYS, len(set(values[key]))), default=None)
        self.is_bare = self.key not in marked
        """Whether a reply has just its time, with no number and no TTL."""
        self.is_english = self.key in _USUAL_KEYS

    def layout_of(self, line: str) -> LineLayout:
        if line.startswith("#"):
            return LineLayout("decoration")
        line = line.replace("\xa0", " ")
        stamp = _span(_LEADING_NUMBER.search(line) or STAMP.search(line))
        body = (line[: stamp.start] + " " * (stamp.stop - stamp.start) + line[stamp.stop :]).rstrip()
        return (self._fping(body) or self._probe(body) or _frame(body))._replace(stamp=stamp)

    def _fping(self, body: str) -> LineLayout | None:
        match = _FPING.search(body) if " : " in body else None
        if not match or (match["list"] and self.key):
            return None
        host = _span(match, "host")
        if match["list"]:
            return LineLayout("list", host=host, value=_span(match, "list"))
        if match["sent"]:
            return LineLayout("summary", host=host, number=_span(match, "sent"), received=_span(match, "received"))
        kind: LineKind = "duplicate" if match["again"] else "reply" if match["latency"] else "lost"
        return LineLayout(kind, host=host, number=_span(match, "number"), value=_span(match, "latency"))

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
    if counts := _WINDOWS_COUNTS.search(body):
        return LineLayout("summary", number=_span(counts, 1), received=_span(counts, 2))
    if _START.search(body):
        return LineLayout("start")
    if _DECORATION.search(body):
        return LineLayout("decoration")
    if counts := _UNIX_COUNTS.search(body):
        return LineLayout("summary", number=_span(counts, 1), received=_span(counts, 2), value=_span(counts, 3))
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
        return "ms" if word == "m" else unit_named(word)
    return unit_named(word) or ("us" if word[1:] == "s" else "ms")


def _span(match: re.Match[str] | None, group: int | str | None = None) -> slice:
    """Of a group, or by default of the one that matched."""
    start, stop = match.span((match.lastindex or 0) if group is None else group) if match else (-1, -1)
    return slice(start, stop) if start >= 0 else _NOWHERE
