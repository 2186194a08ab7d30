"""The entries of a table: which of its columns hold the hosts, latencies, marks of loss, numbers and times."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats
from fastaoi.errors import InputError
from fastaoi.files.cells import MISSING, plain_numbers
from fastaoi.files.logs import clocks
from fastaoi.files.logs.accounting import Entries, choose_host, leave_out
from fastaoi.files.logs.columns import (
    FAILURE,
    NO_HEADER,
    NO_LATENCY,
    RECEIVED,
    SENT,
    Column,
    names_a_latency,
    says_lost,
    select,
)

_NUMBERING = {"seq", "sequence", "seqno", "seqnum", "ping", "pings", "probe", "packet", "nr", "number"}
_HOSTS = {
    "host",
    "hostname",
    "target",
    "dst",
    "dest",
    "destination",
    "server",
    "peer",
    "endpoint",
    "ip",
    "addr",
    "address",
}
_HOSTS |= {"url", "domain", "instance", "node", "device", "link", "interface", "iface"}
# These match a word of a title.
_OF_LOSS = re.compile(r"los[st]|timeouts?|fail(?:ed|ures?)?|drop(?:ped|s)?|err(?:ors?|no)?|exception|down|missed|true")
_OF_SUCCESS = re.compile(
    r"succe\w+|ok|up|online|alive|reachable|connected|received|delivered|answered|repl(?:y|ie[ds])"
)
_OF_STATUS = re.compile(r"status|result|state|outcome|code|rc")
# These match a cell.
_YES = re.compile(r"true\w*|t|y|yes|wahr|vrai")
_NO = re.compile(r"false|f|n|no|falsch|faux")
_GOOD = re.compile(r"-|ok|succe\w+|reply|received|delivered|up|online|alive|pass\w*|good|none|no error|2\d\d(?:\.0)?")
_BAD = re.compile(r"down|offline|dead|loss|nok|bad")
_FEW = 20  # the most distinct cells of a column that marks its rows


class Request(NamedTuple):
    column: str | None
    time_column: str | None
    host: str | None
    timed: bool
    has_interval: bool


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name may end in its unit, as in "t:s"."""
    title, colon, word = name.strip().rpartition(":")
    unit = clocks.unit_named(word.strip()) if colon else None
    return (title if unit else name).strip().casefold(), unit


def read_table(columns: list[Column], request: Request) -> Entries:
    if not columns[0].rows:
        raise InputError("no latencies were found. Give a list, a table with a header, or the output of ping or fping.")
    columns = _of_one_host(columns, request.host)
    named, given = (_named(columns, name) if name else None for name in (request.column, request.time_column))
    timers = [column for column in columns if column is not named and (column is given or column.is_clock)]
    received = [column for column in timers if column.words & RECEIVED]
    sent = [given] if given and given not in received else [column for column in timers if column.words & SENT]
    has_pair = len(sent) == len(received) == 1 and sent != received
    chosen = named or _latency_column([column for column in columns if column is not given], has_pair)
    timers = [column for column in timers if column is not chosen]
    others = [column for column in columns if column is not chosen and column not in timers]
    if chosen:
        values, lost, unit = chosen.latencies()
        form = f"a table, with latencies in the column {chosen.title!r}" if chosen.title else "a list of latencies"
        clock = given or max(timers, key=_merit, default=None)
    else:
        clock, unit = sent[0], sent[0].clock_unit or received[0].clock_unit
        (start, start_zero), (end, end_zero) = clock.times(unit), received[0].times(unit)
        values = end - start + clocks.convert((end_zero or 0) - (start_zero or 0), "s", unit or "s")
        lost, form = np.isnan(end), f"a table, with latencies from {clock.title!r} to {received[0].title!r}"
    if (values > 0).sum() > 10 and abs(np.nansum(values[:-1]) - values[-1]) < 1e-4 * values[-1]:
        leave_out(columns[0].rows[-1:], "the total of the rows above")
        return read_table(select(columns, np.arange(len(values) - 1)), request)

    lost |= _marked_as_lost(others, np.where(lost, np.nan, values))
    is_timed = request.timed and bool(clock or request.has_interval)
    # An empty cell holds a lost probe's place in time. With no times, it could be anything, and is no probe.
    if (is_empty := np.isnan(values) & ~lost).any():
        fate = "count as lost probes" if is_timed else "are left out"
        progress.caution(f"{is_empty.sum():,} of {len(is_empty):,} latencies are empty, and {fate}.")
    values, numbers = np.where(lost, np.nan, values), _numbers(others, len(values), is_timed)
    places = np.flatnonzero(~is_empty | is_timed | is_empty.all())

    def read_stamps() -> clocks.Stamps | None:
        if not clock:
            return None
        if chosen and clock.clock_unit and not unit:
            raise InputError(
                f"the column {clock.title!r} gives times, but the unit of the latencies in {chosen.title!r} is "
                f"unknown. Name the column as in rtt_ms, or state it, as in --latency-column {chosen.title}:ms "
                "(column= in read_trace)."
                if chosen.title
                else "there are times, but no header to give the latencies' unit. Add one, such as sent,rtt_ms."
            )
        marks_receipt = bool(clock.words & RECEIVED) if clock.words & (SENT | RECEIVED) or not chosen else None
        origin = f"the column {clock.title!r}"
        stamps = _with_its_days(clock, columns).stamps(unit or (chosen and "ms"), origin, marks_receipt)
        if (bad := np.flatnonzero(np.isnan(stamps.values) & ~np.isnan(values))).size:
            raise InputError(f"row {clock.rows[bad[0]]}: {origin} has no time. Fill it, or remove the row.")
        return stamps._replace(values=stamps.values[places])

    rows = np.asarray(columns[0].rows)[places].tolist()
    return Entries(form + (f" ({unit})" if unit else ""), values[places], rows, numbers[places], read_stamps, unit)


def _of_one_host(columns: list[Column], wanted: str | None) -> list[Column]:
    """The user may also choose by the text in any other column. Rows that name no host stay."""
    of_hosts = [c for c in columns if c.words & _HOSTS and c.words <= _HOSTS | {"id", "name", "remote"}]
    for column in of_hosts + [c for c in columns if wanted and not c.holds_numbers and wanted in c.distinct[0]]:
        texts, which = column.distinct
        names = [text for text in texts if text.casefold() not in (*MISSING, "up", "down") and not _is_failure(text)]
        if wanted in names or (len(names) > 1 and choose_host(names, wanted)):
            return select(columns, np.flatnonzero(~np.isin(texts, [name for name in names if name != wanted])[which]))
    choose_host([column.distinct[0][0] for column in of_hosts[:1]], wanted)
    return columns


def _named(columns: list[Column], name: str) -> Column:
    title, unit = split_unit(name)
    matching = [column for column in columns if column.title.casefold() == title]
    if len(matching) != 1:
        count = "more than one" if matching else "no"
        raise InputError(f"there is {count} column {name!r}. The columns are {_titles(columns)}.")
    matching[0].stated_unit = unit
    return matching[0]


def _titles(columns: list[Column]) -> str:
    return ", ".join(repr(column.title) for column in columns if column.title)[:300] or "unnamed"


def _latency_column(columns: list[Column], has_pair: bool) -> Column | None:
    """The one that is named so; or else none, given a pair of clocks; or else the only one that could hold them."""
    numeric = [column for column in columns if column.holds_numbers]
    named = [column for column in columns if names_a_latency(column.title)]
    if len(numeric) > 1:  # "ping" may count the pings
        named = [column for column in named if not (column.words <= _NUMBERING and column.counts)]
    durations = [column for column in numeric if column.holds_durations]
    if has_pair and not named:
        return None
    candidates = [column for column in named if column in numeric] or named or durations or numeric or columns
    if len(candidates) != 1:
        raise InputError(
            f"the latencies could be in any of the columns {_titles(columns)}. Name one with --latency-column (column= "
            "in read_trace)."
            if any(column.title for column in columns)
            else NO_HEADER
        )
    title, is_counter = candidates[0].title, len(columns) > 1 and len(columns[0].rows) > 10 and candidates[0].counts
    if NO_LATENCY.search(title) or (is_counter and not (named or durations)):
        raise InputError(f"the column {title!r} is not named like latencies. If it holds them, add --latency-column.")
    return candidates[0]


def _marked_as_lost(columns: list[Column], values: Floats) -> Flags:
    """The rows that a flag or a status gives as lost, whatever their latency. Any that only look so get a notice."""
    lost, doubts = np.isnan(values), {}
    is_marked = np.zeros(len(values), bool)
    for column in columns:
        is_named = bool(_kind_of(column))
        if not is_named and len(column.texts.unique()) > _FEW:
            continue
        texts, which = column.distinct
        low, high, counts = np.full(len(texts), np.inf), np.full(len(texts), -np.inf), np.bincount(which)
        np.fmin.at(low, which, values)
        np.fmax.at(high, which, values)
        # In place of a latency, a lost probe has nothing, 0, or one fixed value such as the timeout.
        has_no_latency = (high <= 0) | ((low == high) & (counts > 2) & (low < high).any())
        usual = (counts * ~has_no_latency).argmax()
        meanings = np.array(_meanings(column, texts[usual].casefold()), float)
        is_loss = np.where(np.isnan(meanings), has_no_latency & is_named, meanings == 1)
        if not is_loss.all():
            is_marked |= is_loss[which]
        could_be = has_no_latency | np.array([*map(_is_failure, texts)])
        could_be |= (
            np.isnan(meanings)
            & is_named
            & (np.array(texts) != "")
            & (len(texts) <= _FEW or _kind_of(column) is _OF_LOSS)
        )
        doubts[column] = (could_be & (np.arange(len(texts)) != usual))[which]
        if not is_named and not column.holds_numbers and counts.min() > 4 and 4 * np.mean(np.diff(which) == 0) < 1:
            progress.caution(
                f"The cells of the column {column.title!r} take turns. If they name several links, choose one, as in "
                f"--host {texts[0]!r} (host= in read_trace)."
            )
    is_left = ~lost & ~is_marked
    for column, is_doubt in doubts.items():
        if (rows := np.flatnonzero(is_doubt & is_left)).size:
            is_left[rows] = False
            progress.caution(
                f"{len(rows):,} rows count as delivered, though their {column.title!r} may mark a loss, as does "
                f"{column.texts[rows[0]].as_py()!r:.80} beside the latency {values[rows[0]]:g}. If so, write lost."
            )
    _caution_stand_ins(values[is_left])
    return is_marked


def _kind_of(column: Column) -> re.Pattern[str] | None:
    """What its title says that it marks."""
    kinds = (kind for kind in (_OF_LOSS, _OF_SUCCESS, _OF_STATUS) if any(map(kind.fullmatch, column.words)))
    return None if column.unit else _OF_LOSS if FAILURE.search(column.title) else next(kinds, None)


def _is_failure(text: str) -> bool:
    """As "timed out" is, but not "no error", or the name of a host."""
    return not re.search(r"^-$|^no error|\w\.[a-z]", text.casefold()) and (
        says_lost(text) or bool(_BAD.fullmatch(text.casefold()))
    )


def _meanings(column: Column, usual: str) -> list[float]:
    """For each distinct cell: 1 if it says that the probe was lost, 0 if it was delivered, and nan if in doubt."""
    kind, texts = _kind_of(column), [text.casefold() for text in column.distinct[0]]
    numbers = {
        text: float(m[1].replace(",", ".")) for text in texts if (m := re.fullmatch(r"(\d+(?:[.,]\d+)?) ?%?", text))
    }
    whole = 1 if max(numbers.values(), default=0) <= 1 else 100  # a share, or a percentage

    def meaning(text: str) -> float:
        is_yes, is_no = (
            _YES.fullmatch(text) or numbers.get(text) == whole,
            _NO.fullmatch(text) or numbers.get(text) == 0,
        )
        if not kind or (kind is _OF_STATUS and text in numbers and numbers.get(usual) == 0):  # as an exit code
            return np.nan
        if _GOOD.fullmatch(text) or (kind is _OF_LOSS and (is_no or text in MISSING)):
            return 0
        if kind is _OF_LOSS:
            return 1 if is_yes or text not in numbers else np.nan
        if _is_failure(text) or (is_no and len(numbers) <= 2):
            return 1
        return 0 if is_yes or (kind is _OF_SUCCESS and numbers.get(text)) else np.nan

    return [*map(meaning, texts)]


def _caution_stand_ins(values: Floats) -> None:
    """With no flag at all, a lost probe may still have been given 0, or the timeout."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) > 1:
        is_zero, is_timeout = (
            levels[0] == 0 and levels[1] > 1,
            counts[-1] > 2 and levels[-1] > 3 * np.median(levels[:-1]),
        )
        for place in [0] * int(is_zero) + [-1] * int(is_timeout):
            progress.caution(
                f"{counts[place]:,} latencies are exactly {levels[place]:g}, and count as delivered. If that marks a "
                "lost probe, write lost."
            )


def _numbers(columns: list[Column], count: int, is_timed: bool) -> Floats:
    """Of the probes, or nans. In a log with times, a number that is skipped is a lost probe."""
    counter = next((column for column in columns if column.words & _NUMBERING and column.counts), None)
    numbers = plain_numbers(counter.texts, None, missing=True) if counter else None
    if counter is None or numbers is None or np.isinf(numbers).any():
        return np.full(count, np.nan)
    if (skipped := np.nanmax(numbers) - np.nanmin(numbers) + 1 - len(np.unique(numbers, equal_nan=False))) > 0:
        fate = "Lost probes are counted from it" if is_timed else "If those probes were lost, give the server a loss"
        progress.caution(f"The column {counter.title!r} skips {skipped:,.0f} numbers. {fate}.")
    return numbers if is_timed else np.full(count, np.nan)


def _merit(clock: Column) -> tuple[bool, ...]:
    return bool(clock.clock_unit), bool(clock.words & SENT), not clock.words & RECEIVED


def _with_its_days(clock: Column, columns: list[Column]) -> Column:
    """Times of day, joined to the dates in another column."""
    from pyarrow import compute

    days = [column for column in columns if column.holds_days and column.words & {"date", "day", "datum"}]
    if len(days) != 1 or not clock.holds_dates or clock.matches(clocks.DAY).any():
        return clock
    dates = compute.replace_substring(days[0].texts, " 00:00:00", "")  # as a workbook's have
    joined = compute.binary_join_element_wise(dates, clock.texts, " ")
    return replace(clock, cells=compute.if_else(compute.equal(clock.texts, ""), "", joined))
