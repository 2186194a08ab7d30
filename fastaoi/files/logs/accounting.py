"""The last step of every reader: which probes were sent, and when, from the file's numbers, counts and stamps."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import InputError, LimitError
from fastaoi.files.logs import clocks
from fastaoi.traces import measured
from fastaoi.traces.probes import describe_pauses, find_pauses, interval_of, times_of
from fastaoi.traces.trace import Trace

_ABSENT = -1  # in place of the entry of a probe that left none, and of the stretch of one that has no number
_WRAP = 65536  # after which ICMP's numbers start again
_NEAR = 5000  # the longest step in numbers that is taken to cross a wrap with no other sign of it
_AHEAD = 3  # replies that tell a restart from a stray reply
_OVERTAKEN = 20  # the most probes that the first line of a stretch is taken to have passed
_MOST_ABSENT = 10_000_000


class Request(NamedTuple):
    """The options of `read_trace`."""

    column: str | None = None
    interval: float | None = None
    time_column: str | None = None
    host: str | None = None
    gaps: str | None = None
    offset: float = 0.0
    timed: bool = True
    """If not, the log has no times, and none of the file's can cause an error."""


class Section(NamedTuple):
    """The entries from a prober's starting line to its summary. A log may lack either."""

    entries: range
    has_start: bool = False
    sent: int = 0
    received: int = 0
    duration: float = math.nan


class Entries(NamedTuple):
    """What a file says. An entry is a line, a row or an item that may stand for a probe."""

    form: str
    """What was read as what, such as "the output of ping"."""
    latencies: Floats
    """With nan for a failure."""
    rows: Sequence[object]
    numbers: Floats
    """With nan where there is none."""
    read_stamps: Callable[[], clocks.Stamps | None]
    unit: str | None = "ms"
    sections: Sequence[Section] = ()


def leave_out(rows: Any, what: str) -> None:
    if len(rows):
        where = f"row {rows[0]}" if len(rows) == 1 else f"{len(rows):,} rows, from row {rows[0]} on"
        progress.caution(f"Left out as {what}: {where}.")


def choose_host(names: Collection[str], wanted: str | None) -> str | None:
    """The one to keep of a file that logs several links, or None to keep them all."""
    if wanted in names:
        return wanted
    if wanted == "all" or (wanted is None and len(names) < 2):
        return None
    listed = f"{', '.join(map(repr, names)) or 'none':.300}"
    raise InputError(f"it holds the hosts {listed}. Name one with --host (host=), or give all if they are one link.")


def account(entries: Entries, request: Request) -> tuple[Trace, Floats, str]:
    """The trace, the latencies that count in the file's order, and where the times come from."""
    timed, interval, stamps = request.timed, request.interval, None
    # Stamps that give no times still help to count, but then they cause no error.
    with _reading_times() if timed and not interval else suppress(InputError):
        stamps = entries.read_stamps()
    probes, stretches, intervals = _count_probes(entries, stamps)
    latencies = np.append(entries.latencies, np.nan)[probes]
    samples = entries.latencies[np.sort(probes[~np.isnan(latencies)])]
    trace = Trace(latencies, unit=entries.unit)
    if not timed or len(probes) < 2 or not (interval or stamps or (intervals > 0).all()):
        return trace, samples, "no times"
    if interval:
        times = interval * np.arange(len(probes), dtype=float)
        measured.check_unit(latencies, times)
        if stamps and (span := np.nanmax(stamps.values) - np.nanmin(stamps.values)) > 1.02 * times[-1] + 2 * interval:
            progress.caution(
                f"The stamps span {span:.6g}, but {len(probes):,} probes at the given interval span {times[-1]:.6g}. "
                "If the rest were lost, give --gaps lost in place of --probe-interval."
            )
        return trace._with(latencies, times), samples, "times from the given interval"
    if not stamps:
        times = np.append(0, intervals[:-1].cumsum())
        return trace._with(latencies, times), samples, "times from each summary's count and duration, end to end"
    stamps = stamps._replace(values=np.append(stamps.values, np.nan)[probes])
    with _reading_times():
        times, origin = clocks.sending_times(stamps, latencies, stretches, entries.unit)
        order = np.argsort(times, kind="stable")
        latencies, times = measured.in_order(latencies, times, lambda probe: f"row {entries.rows[probes[probe]]}")
        measured.check_unit(latencies, times, is_named=True)  # a name can be wrong, and 1.250 can mean 1250
    if stamps.zero is not None:  # dates and Unix times count from the first probe
        start = stamps.zero + float(clocks.convert(times[0], entries.unit or "s", "s"))
        times, trace.epoch = times - times[0], start if start > clocks.NO_YEAR else None
    trace = _settle_gaps(trace._with(latencies, times), stretches[order], ~np.isnan(stamps.values[order]), request.gaps)
    return trace, samples, f"times from {origin}"


@contextmanager
def _reading_times() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} To fit the latencies alone, with no times, use --independent.") from None


def _count_probes(entries: Entries, stamps: clocks.Stamps | None) -> tuple[Ints, Ints, Floats]:
    """For each probe in the order of sending: its entry, its stretch of numbers, and its summary's interval."""
    is_reply = (~np.isnan(entries.latencies)).tolist()
    rising = stamps.values if stamps else entries.numbers
    steps = np.diff(rising[~np.isnan(rising)])
    direction, stretches = -1 if steps.any() and (steps <= 0).all() else 1, []  # a table's newest row may be first
    for section in entries.sections or [Section(range(len(is_reply))[::direction])]:
        # With no start above it, a summary may count probes that were cut from the log.
        is_whole = section.has_start or section.received == sum(is_reply[entry] for entry in section.entries)
        trusted = section if is_whole else section._replace(sent=0)
        numbers = _unwrap(trusted, entries.numbers, stamps)
        parts = list(_split(trusted, numbers, is_reply))
        if len(parts) > 1 and max(map(len, parts)) > 1 and not stamps:
            row = entries.rows[min(parts[1].values())]
            progress.caution(f"The probes' numbers start again in row {row}. Losses just before it cannot be counted.")
        listed = [_list_probes(part, trusted if len(parts) == 1 else Section(range(0))) for part in parts]
        sent, received = sum(map(len, listed)), sum(is_reply[entry] for part in parts for entry in part.values())
        # Windows, which gives no numbers, counts a router's "unreachable" as received.
        if section.sent and (sent != section.sent or (numbers and received != section.received)):
            counts = f"{section.sent:,} probes and {section.received:,} replies, but {sent:,} and {received:,}"
            progress.caution(f"A summary counts {counts} are read above it.")
        interval = section.duration / max(section.sent - 1, 1)  # it ends when the last probe is sent
        stretches += [(probes, bool(numbers), interval if len(parts) == 1 else math.nan) for probes in listed if probes]
    lists, is_numbered, intervals = zip(*stretches, strict=True)
    probes, sizes = np.concatenate(lists), np.array([*map(len, lists)])
    _report_unused(entries, probes)
    labels = np.where(np.array(is_numbered) & (sizes > 1), np.arange(len(sizes)), _ABSENT)
    return probes, labels.repeat(sizes), np.repeat(intervals, sizes)


def _unwrap(section: Section, written: Floats, stamps: clocks.Stamps | None) -> dict[int, int]:
    """The number of each entry that has one, counted on past each wrap. An outage can hide any number of wraps."""
    span = np.arange(section.entries.start, section.entries.stop, section.entries.step)
    places = span[~np.isnan(written[span])]
    numbers = written[places]
    if ((steps := np.diff(numbers)) != 1).any():
        waits = np.diff(stamps.values[places]) if stamps else np.full(len(steps), np.nan)
        expected = waits / (clocks.pace_of(waits[steps == 1], 1, stamps.tick if stamps else 0) or np.nan)
        by_stamps, nearest = np.round((expected - steps) / _WRAP), np.round(-steps / _WRAP)
        agree = np.abs(expected - steps - _WRAP * by_stamps) < _OVERTAKEN + np.minimum(expected, _WRAP) / 10
        shortest = np.abs(steps + _WRAP * nearest)
        may_wrap = (steps != 1) & ((numbers[1:] > 1) | (shortest < _OVERTAKEN))  # else the prober started again
        is_guess = may_wrap & np.isnan(expected) & (nearest > 0) & (shortest >= _NEAR) & (numbers.max() < _WRAP)
        wraps = may_wrap * np.where(agree, by_stamps, nearest * ((shortest < _NEAR) | is_guess))
        # Whole turns that the summary counts beyond these belong to the oddest step.
        oddest = np.abs(steps + _WRAP * wraps - 1).argmax()
        if steps[oddest] < 0 or not agree[oddest]:
            wraps[oddest] += max((section.sent - 1 - (steps + _WRAP * wraps).sum()) // _WRAP, 0)
        if is_guess.any() and not section.sent:
            place = is_guess.argmax()
            progress.caution(
                f"The probes' numbers fall from {numbers[place]:.0f} to {numbers[place + 1]:.0f}, which counts as a "
                f"wrap with {shortest[place] - 1:,.0f} lost probes. If logs were joined there, split them."
            )
        numbers[1:] += _WRAP * wraps.cumsum()
    return dict(zip(places.tolist(), map(int, numbers.tolist()), strict=True))


def _split(section: Section, numbers: dict[int, int], is_reply: list[bool]) -> Iterator[dict[int, int]]:
    """For each stretch between restarts, the entry of each number: its first reply, or else its failure."""
    replies = [number for entry, number in numbers.items() if is_reply[entry]]
    stretch: dict[int, int] = {}
    waiting: list[int] = []  # entries with no place among the numbers. They are probes if the stretch ends with them
    lowest = highest = next(iter(numbers.values()), 0)
    seen = 0

    def is_answered(number: int) -> bool:
        return number in stretch and is_reply[stretch[number]]

    def starts_again(number: int) -> bool:
        """A late or a second reply steps back too, but then the old numbers carry on.

        So 1 2 3 4 1 2 3 4 starts again: it goes back to the start, meets numbers that have their reply, and counts on.
        1 2 4 3 5 has a late reply, and 1 2 3 1 4 a second one. In 1 1 2 2 3 3, every reply comes twice.
        """
        if waiting and number <= 1:
            return bool(stretch) or not section.has_start
        if lowest < highest and seen > 1 and replies[seen - 1] == replies[seen - 2]:
            return False
        following = replies[seen : seen + _AHEAD]
        is_at_start = number <= max(lowest, 1) or (len(following) == _AHEAD and number < highest - _AHEAD)
        collides = any(map(is_answered, [number, *following])) or number < lowest - _OVERTAKEN
        counts_on = number < highest and following == list(range(number + 1, number + 1 + _AHEAD))
        return is_at_start and collides and (counts_on or max([number, *following]) <= highest)

    for entry in section.entries:
        if (number := numbers.get(entry)) is None or (not is_reply[entry] and is_answered(number)):
            waiting.append(entry)
            continue
        seen += is_reply[entry]
        if number <= highest and is_reply[entry] and starts_again(number):
            yield stretch | dict(enumerate(waiting, highest + 1))
            stretch, lowest, highest = {}, number, number
        if not is_answered(number) and (is_reply[entry] or number >= lowest - _OVERTAKEN):  # else it is cut short
            stretch[number], lowest, highest, waiting = entry, min(lowest, number), max(highest, number), []
    yield stretch if numbers and section.sent else stretch | dict(enumerate(waiting, highest + 1))


def _list_probes(stretch: dict[int, int], section: Section) -> list[int]:
    """The entry of each probe, in the order of sending."""
    first, last = min(stretch, default=1), max(stretch, default=0)
    if last <= section.sent or (section.has_start and not section.sent):
        first = min(first, 1)  # the numbers start from 0 or 1, and the first few were lost
    last = max(last, first + section.sent - 1)
    if last - first > len(stretch) + _MOST_ABSENT:
        raise InputError(f"the probes' numbers go from {first} to {last}, in only {len(stretch):,} rows. Correct them.")
    return [stretch.get(number, _ABSENT) for number in range(first, last + 1)]


def _report_unused(entries: Entries, probes: Ints) -> None:
    is_unused = np.bincount(probes[probes != _ABSENT], minlength=len(entries.rows)) == 0
    is_failure = np.isnan(entries.latencies)
    rows = np.asarray(entries.rows)
    replies, failures = rows[is_unused & ~is_failure], rows[is_unused & is_failure & np.isnan(entries.numbers)]
    leave_out(replies, "a second reply to a probe, or one with no number")
    if len(failures) > (lost := np.append(is_failure, True)[probes].sum()):
        leave_out(failures, f"a failure with no number, since the numbers show {lost:,} lost probes")


def _settle_gaps(trace: Trace, stretches: Ints, has_stamp: Flags, gaps: str | None) -> Trace:
    """Tell pauses in logging from outages. Each mask has an item for each step from one probe to the next."""
    latencies, times = trace.latencies, times_of(trace)
    lost, steps, interval = np.isnan(latencies), np.diff(times), interval_of(trace)
    is_long = np.isin(np.arange(len(steps)), find_pauses(latencies, times))
    is_inside = stretches[:-1] == stretches[1:]
    is_counted = is_inside & (stretches[1:] != _ABSENT)
    # A prober that is stopped may leave one probe unanswered.
    is_beside_loss = (lost[:-1] | lost[1:]) & (is_inside | (np.convolve(lost, np.ones(4))[2:-2] > 1))
    is_pause = is_long & is_counted & ~is_beside_loss
    is_stall = is_long & is_beside_loss
    # A steady prober that records no losses also shows them as short gaps, unless it was waiting for a slow reply.
    waited = (latencies[:-1] - np.nanmedian(latencies)) * (latencies[:-1] <= 1.5 * steps).all()
    is_short, held = steps - waited > 1.5 * interval, steps / (interval or np.inf)
    is_steady = not lost.any() and 2 * (np.abs(held - held.round()) < 0.1)[is_short].sum() > is_short.sum()
    is_open = ~is_counted & (is_long | (is_steady & is_short))
    missing = np.where(is_open, held.round() - 1, 0).clip(0)

    def cut(pauses: Flags, added: Floats) -> Trace:
        """Probes with no stamp are spread evenly over what is no pause."""
        if added.sum() > _MOST_ABSENT:
            raise LimitError(f"its gaps would hold over {_MOST_ABSENT:,} probes. Split the log, or give --gaps pause.")
        places = np.arange(len(times)) + np.append(0, added.cumsum()).astype(int)
        is_fixed = has_stamp | np.append(pauses, True) | np.append(True, pauses)
        every = np.full(places[-1] + 1, np.nan)
        every[places] = latencies
        spread = np.interp(np.arange(len(every)), places[is_fixed], times[is_fixed])
        return trace._with(every, spread, places[:-1][pauses])

    def when(mask: Flags) -> str:
        return describe_pauses(trace._with(latencies, times, np.flatnonzero(mask)))

    if is_pause.any():
        progress.caution(f"Logging paused {when(is_pause)}, as the probes' numbers carry on. That adds no age.")
    if gaps:
        return cut(is_pause, missing) if gaps == "lost" else cut(is_long, 0 * missing)
    if (is_stall | is_open).any():
        stalls, others, count = when(is_stall), when(is_open & ~is_stall), f"{missing[~is_stall].sum():,.0f}"
        paused, down = (_describe_age(cut(pauses, 0 * missing)) for pauses in (is_long, is_pause))
        progress.caution(
            (stalls and f"The stamps show a gap beside lost probes {stalls}. It counts as part of their outage. ")
            + (others and f"The stamps show a gap {others}: either a pause, as is assumed, or {count} lost probes. ")
            + f"With --gaps pause (gaps= in read_trace), {paused}. With --gaps lost, {down}."
        )
    return cut(is_long & ~is_stall, 0 * missing)


def _describe_age(trace: Trace) -> str:
    try:
        return f"the AoI has a mean of {trace.aoi.mean():.6g} and a percentile 99 of {trace.aoi.ppf(0.99):.6g}"
    except InputError:
        return "there is no age"
