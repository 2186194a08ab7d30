"""The entries of a table: which of its columns hold the hosts, latencies, marks of loss, numbers and times."""

import re

import numpy as np
from pyarrow import compute

from fastaoi import progress
from fastaoi.arrays import Flags, Floats
from fastaoi.errors import InputError
from fastaoi.files.cells import MISSING, plain_numbers
from fastaoi.files.logs import clocks
from fastaoi.files.logs.accounting import Entries, Request, choose_host, leave_out
from fastaoi.files.logs.columns import (
    FAILURE,
    NO_HEADER,
    NO_LATENCY,
    Column,
    is_number,
    names_a_latency,
    select,
    split_unit,
)

_NUMBERING = {"seq", "sequence", "seqno", "seqnum", "ping", "pings", "probe", "packet", "nr", "number", "id", "counter"}
# These match the words of a title.
_OF_HOSTS = re.compile(
    r"(?:remote )?(?:(?:host|hostname|target|de?st|destination|server|peer|endpoint|ip|addr|address|url|domain|instance"
    r"|node|device|link|interface|iface) ?)+(?:id|name)?"
)
_OF_LOSS = re.compile(rf"{FAILURE.pattern}|\b(?:loss|errno|err|exception|missed)\b|^true |^(?:is |link )?down$")
_OF_SUCCESS = re.compile(r"succe|deliver|answer|reachable|\b(?:ok|up$|online|alive|re(?:ceived|cv|sponded|ply$))\b")
_OF_STATUS = re.compile(r"\b(?:status|result|state|outcome|code|rc)\b")
# These match a cell.
_YES = r"true\w*|t|y|yes|wahr|vrai|(?:1|100)(?:[.,]0*)? ?%?"
_NO = r"false|f|n|no|falsch|faux|0+(?:[.,]0*)? ?%?"
_GOOD = r"-|ok|succe\w+|reply|received|delivered|up|online|alive|pass\w*|good|none|no error|2\d\d(?:\.0)?"
_BAD = rf"\*|down|offline|dead|loss|nok|bad|(?!no error|\S*\w\.[a-z]).*(?:{FAILURE.pattern}).*"  # not a host's name


def read_table(columns: list[Column], request: Request) -> Entries:
    if not columns[0].rows:
        raise InputError("no latencies were found. Give a list, a table with a header, or the output of ping or fping.")
    columns = _of_one_host(columns, request.host)
    named, given = (_named(columns, name) if name else None for name in (request.column, request.time_column))
    timers = [column for column in columns if column is not named and (column is given or column.is_clock)]
    received = [column for column in timers if column.marks_receipt]
    sent = (
        [given] if given and given not in received else [column for column in timers if column.marks_receipt is False]
    )
    has_pair = len(sent) == len(received) == 1 and sent != received
    chosen = named or _latency_column([column for column in columns if column is not given], has_pair)
    timers = [column for column in timers if column is not chosen]
    others = [column for column in columns if column is not chosen and column not in timers]
    if chosen:
        values, lost, unit = chosen.latencies()
        form = f"a table, with latencies in the column {chosen.title!r}" if chosen.title else "a list of latencies"
        clock = given or max(timers, key=lambda c: (bool(c.clock_unit), c in sent, c not in received), default=None)
    else:
        clock, unit = sent[0], sent[0].clock_unit or received[0].clock_unit
        (start, start_zero), (end, end_zero) = clock.times(unit), received[0].times(unit)
        values = end - start + clocks.convert((end_zero or 0) - (start_zero or 0), "s", unit or "s")
        lost, form = np.isnan(end), f"a table, with latencies from {clock.title!r} to {received[0].title!r}"
    if (values > 0).sum() > 10 and 0.9999 * values[-1] < np.nansum(values[:-1]) < 1.0001 * values[-1]:
        leave_out(columns[0].rows[-1:], "the total of the rows above")
        return read_table(select(columns, np.arange(len(values) - 1)), request)

    lost |= _marked_as_lost(others, np.where(lost, np.nan, values))
    is_timed = request.timed and bool(clock or request.interval)
    # An empty cell holds a lost probe's place in time. With no times, it could be anything, and is no probe.
    if (is_empty := np.isnan(values) & ~lost).any():
        fate = "count as lost probes" if is_timed else "are left out"
        progress.caution(f"{is_empty.sum():,} of {len(is_empty):,} latencies are empty, and {fate}.")
    values, numbers = np.where(lost, np.nan, values), _numbers(others, lost | is_empty, is_timed)
    places = np.flatnonzero(~is_empty | is_timed | is_empty.all())

    def read_stamps() -> clocks.Stamps | None:
        if not clock:
            return None
        if chosen and clock.clock_unit and not unit:
            cure = f"Name the column as in rtt_ms, or state it, as in --latency-column {chosen.title}:ms (column=)."
            raise InputError(
                f"the column {clock.title!r} gives times, but the unit of {chosen.title!r} is unknown. {cure}"
                if chosen.title
                else "there are times, but no header to give the latencies' unit. Add one, such as sent,rtt_ms."
            )
        origin, stamp_unit = f"the column {clock.title!r}", unit or ("ms" if chosen else None)
        stamps = _with_its_days(clock, columns).stamps(stamp_unit, origin, bool(chosen) and clock.marks_receipt)
        if (bad := np.flatnonzero(np.isnan(stamps.values) & ~np.isnan(values))).size:
            raise InputError(f"row {clock.rows[bad[0]]}: {origin} has no time. Fill it, or remove the row.")
        return stamps._replace(values=stamps.values[places])

    rows = np.asarray(columns[0].rows)[places].tolist()
    return Entries(form + (f" ({unit})" if unit else ""), values[places], rows, numbers[places], read_stamps, unit)


def _of_one_host(columns: list[Column], wanted: str | None) -> list[Column]:
    """The user may also choose by the text in any other column. Rows that name no host stay."""
    of_hosts = [c for c in columns if _OF_HOSTS.fullmatch(c.name)]
    for column in of_hosts + [c for c in columns if wanted and c.has_few_cells and wanted in c.distinct[0]]:
        texts, which = column.distinct
        names = np.array(texts)[~_are(texts, "|".join((*MISSING, "up", _BAD)))].tolist()
        if wanted in names or (len(names) > 1 and choose_host(names, wanted)):
            return select(columns, np.flatnonzero(~np.isin(texts, [name for name in names if name != wanted])[which]))
    choose_host([column.distinct[0][0] for column in of_hosts[:1]], wanted)
    for column in (c for c in columns if not wanted and c.has_few_cells and not _kind_of(c)):
        counts, repeats = np.bincount(which := column.distinct[1]), np.diff(which) == 0
        if counts.min() > 4 and repeats.mean() < 1 / 4 and (len(counts) < 4 or not column.holds_numbers):
            progress.caution(f"The cells of {column.title!r} take turns. If they name links, choose one with --host.")
    return columns


def _named(columns: list[Column], name: str) -> Column:
    title, unit = split_unit(name)
    matching = [column for column in columns if column.title.casefold() == title]
    if len(matching) != 1:
        count = "more than one" if matching else "no"
        raise InputError(f"there is {count} column {name!r}. The columns are {_titles(columns)}.")
    matching[0].unit = unit or matching[0].unit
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
        doubt = f"the latencies could be in any of {_titles(columns)}. Name one with --latency-column (column=)."
        raise InputError(doubt if any(column.title for column in columns) else NO_HEADER)
    title, is_counter = candidates[0].title, len(columns) > 1 and len(columns[0].rows) > 10 and candidates[0].counts
    if NO_LATENCY.search(title) or (is_counter and not (named or durations)):
        raise InputError(f"the column {title!r} is not named like latencies. If it holds them, add --latency-column.")
    return candidates[0]


def _marked_as_lost(columns: list[Column], values: Floats) -> Flags:
    """The rows that a flag or a status gives as lost, whatever their latency. Any that only look so get a notice."""
    marks = {column: _marks_of(column, values) for column in columns if _kind_of(column) or column.has_few_cells}
    lost = np.any([np.zeros(len(values), bool), *(lost for lost, _ in marks.values())], axis=0)
    is_left = ~lost & ~np.isnan(values)
    for column, (_, is_doubt) in marks.items():
        if (rows := np.flatnonzero(is_doubt & is_left)).size:
            is_left[rows] = False
            progress.caution(
                f"{len(rows):,} rows count as delivered, though their {column.title!r} may mark a loss, as does "
                f"{column.texts[rows[0]].as_py()!r:.80} beside the latency {values[rows[0]]:g}. If so, write lost."
                + (" If it is a running count, do so only where it rises." if _kind_of(column) is _OF_LOSS else "")
            )
    # With no flag at all, a lost probe may still have been given 0, or the timeout.
    left = values[is_left]
    for stand_ins in (left[(left == 0) & (left[left > 0] > 1).all()], left[left >= _timeout_of(left)]):
        if len(stand_ins) > 4 or 0 in stand_ins:
            progress.caution(f"{len(stand_ins):,} latencies are about {stand_ins[0]:g}. If they were lost, write lost.")
    return lost


def _timeout_of(values: Floats) -> float:
    """The latency from which on one could be a timeout, which is the longest and far above the usual."""
    positive = values[(values > 0) & (values < np.inf)]
    return max(0.98 * positive.max(), 5 * np.quantile(positive, 0.1)) if len(positive) else np.inf


def _kind_of(column: Column) -> re.Pattern[str] | None:
    kinds = (kind for kind in (_OF_LOSS, _OF_SUCCESS, _OF_STATUS) if kind.search(column.name) and not column.unit)
    return next(kinds, None)


def _marks_of(column: Column, values: Floats) -> tuple[Flags, Flags]:
    """The rows that it gives as lost, and those that it may. The steps have an item for each distinct cell."""
    kind, (texts, which) = _kind_of(column), column.distinct
    low, high, counts = np.full(len(texts), np.inf), np.full(len(texts), -np.inf), np.bincount(which)
    np.fmin.at(low, which, values)
    np.fmax.at(high, which, values)
    # In place of a latency, a lost probe has nothing, 0, or one fixed value such as the timeout.
    is_fixed = ((low == high) & (low < high).any()) | (low >= _timeout_of(values))
    has_no_latency = (high <= 0) | (is_fixed & (counts > 2))
    is_usual = np.arange(len(texts)) == (counts * ~has_no_latency).argmax()
    yes, no, good, bad, empty = (_are(texts, cells) for cells in (_YES, _NO, _GOOD, _BAD, "|".join(MISSING)))
    numeric = np.array([*map(is_number, texts)]) | _are(texts, ".*%")
    is_flag = ~numeric | ~(numeric & ~yes & ~no & ~_are(texts, r"0?[.,].*")).any()  # unlike the 0 and 1 of a count
    # A 1 that comes and stays, beside ordinary latencies, may be a running count of losses.
    changes_once = kind is _OF_LOSS and np.count_nonzero(np.diff(which)) == 1
    may_count = changes_once & yes & numeric & (low < high) & ~has_no_latency
    if kind is _OF_LOSS:
        says_loss, says_none = (yes & is_flag & ~may_count) | ~(numeric | no | good | empty), no | good | empty
    elif kind is _OF_STATUS and (no & numeric & is_usual).any():  # an exit code, which is 0 for success
        says_loss, says_none = bad, no
    else:
        says_loss, says_none = bad | (no & is_flag), yes | good | (numeric & ~no & (kind is _OF_SUCCESS))
    is_loss = (says_loss | (has_no_latency & ~says_none)) & bool(kind)
    is_doubt = (has_no_latency | bad | (~says_none & ~empty & bool(kind))) & ~is_usual
    return (is_loss & ~is_loss.all())[which], (is_doubt | may_count)[which]


def _are(texts: list[str], pattern: str) -> Flags:
    return np.array([*map(bool, map(re.compile(pattern, re.IGNORECASE).fullmatch, texts))])


def _numbers(columns: list[Column], failed: Flags, is_timed: bool) -> Floats:
    """Of the probes, or nans. In a log with times, a number that is skipped is a lost probe."""
    unnumbered = np.full(len(failed), np.nan)
    named = [column for column in columns if column.words & _NUMBERING or "seq" in column.name]
    counter = next((column for column in named + columns if column.counts), None)
    numbers = plain_numbers(counter.texts, None, missing=True) if counter else None
    if counter is None or numbers is None or np.isinf(numbers).any():
        return unnumbered
    # Some loggers give a failure no number, or -1, or 0, or the last one. Its row is a probe all the same.
    is_beside_one = np.append(numbers[1:], numbers[-2]) == 1
    numbers[failed & ((numbers < 0) | ((numbers == 0) & ~is_beside_one))] = np.nan
    unplaced = (failed & (np.isnan(numbers) | (np.diff(numbers, prepend=np.nan) == 0))).sum()
    steps = np.diff(known := numbers[~np.isnan(numbers)])
    # Rows out of order would add to the first count, and a wrap to the second.
    skipped = min((steps * np.sign(np.median(steps)) - 1).clip(0).sum(), np.ptp(known) + 1 - len(np.unique(known)))
    if skipped > unplaced:
        fate = "They count as lost probes" if counter in named else "If those are lost probes, name it seq"
        fate = fate if is_timed else "If those probes were lost, give the server a loss"
        progress.caution(f"The column {counter.title!r} skips {skipped:,.0f} numbers. {fate}.")
    # One that skips none may only count the rows, and then cannot tell a pause from an outage.
    is_telling = counter in named and ("seq" in counter.name or (np.abs(steps) != 1).any())
    return numbers if is_timed and is_telling and unplaced < max(skipped, 1) else unnumbered


def _with_its_days(clock: Column, columns: list[Column]) -> Column:
    """Times of day, joined to the dates in another column."""
    days = [column for column in columns if column.holds_days and column.words & {"date", "day", "datum"}]
    if len(days) != 1 or not clock.holds_dates or clock.matches(clocks.DAY).any():
        return clock
    dates = compute.replace_substring(days[0].texts, " 00:00:00", "")  # as a workbook's have
    joined = compute.binary_join_element_wise(dates, clock.texts, " ")
    return Column(clock.title, compute.if_else(compute.equal(clock.texts, ""), "", joined), clock.rows)
