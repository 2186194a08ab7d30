"""Which probes were sent, and when, from the numbers and stamps of those that were answered."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import InputError

ABSENT = -1
"""In place of the entry of a probe that left none."""

_WRAP = 65536  # after which ICMP's numbers start again
_NEAR = 5000  # the longest step in numbers that is taken to cross a wrap
_AHEAD = 3  # replies that tell a new run from a stray reply
_OVERTAKEN = 20  # the most probes that the first line of a run is taken to have passed
_MOST_ABSENT = 10_000_000


def runs_of(entries: Sequence[int], numbers: Sequence[int], latencies: Sequence[float]) -> Iterator[dict[int, int]]:
    """For each run of the prober, the entry of each number: its first reply, or else the line that gave it up."""
    replies = [entry for entry in entries if latencies[entry] >= 0]
    run: dict[int, int] = {}
    lowest = highest = numbers[entries[0]]
    seen = 0

    def is_answered(number: int) -> bool:
        return number in run and latencies[run[number]] >= 0

    def starts_again(number: int) -> bool:
        """A late or a second reply steps back too, but then the old numbers carry on.

        So 1 2 3 4 1 2 3 4 starts again: it goes back to the start, meets numbers that have their reply, and counts on.
        1 2 4 3 5 has a late reply, and 1 2 3 1 4 a second one. In 1 1 2 2 3 3, every reply comes twice.
        """
        if lowest < highest and seen > 1 and numbers[replies[seen - 1]] == numbers[replies[seen - 2]]:
            return False
        following = [_unwrap(numbers[entry], highest) for entry in replies[seen : seen + _AHEAD]]
        is_at_start = number <= max(lowest, 1) or (len(following) == _AHEAD and number < highest - _AHEAD)
        collides = any(map(is_answered, [number, *following])) or number < lowest - _OVERTAKEN
        counts_on = number < highest and following == list(range(number + 1, number + 1 + _AHEAD))
        return is_at_start and collides and (counts_on or max([number, *following]) <= highest)

    for entry in entries:
        number, is_reply = _unwrap(numbers[entry], highest), latencies[entry] >= 0
        seen += is_reply
        if number > highest:
            run[number], highest = entry, number
        elif is_reply and starts_again(number):
            yield run
            lowest = highest = numbers[entry]
            run = {lowest: entry}
        elif not is_answered(number) and (is_reply or number >= lowest - _OVERTAKEN):  # else its line is cut short
            run[number], lowest = entry, min(lowest, number)
    yield run


def _unwrap(written: int, highest: int) -> int:
    if abs(highest - written) < _NEAR:
        return written
    nearest = written + round((highest - written) / _WRAP) * _WRAP
    return nearest if abs(nearest - highest) < _NEAR else written % _WRAP + max(written, highest) // _WRAP * _WRAP


def probes_of(run: dict[int, int], sent: int = 0) -> list[int]:
    """The entry of each probe of a run, in the order of sending. `sent` is their count, where a summary gives it."""
    first, last = min(run), max(run)
    if last <= sent:  # the numbers start from 0 or 1, and the first few were lost
        first = min(first, 1)
    last = max(last, first + sent - 1)
    if last - first > len(run) + _MOST_ABSENT:
        raise InputError(f"the probes' numbers go from {first} to {last}, in only {len(run):,} rows. Correct them.")
    return [run.get(number, ABSENT) for number in range(first, last + 1)]


def pick(values: Floats | Sequence[float], probes: Ints) -> Floats:
    """Each probe's value, from those of the entries."""
    return np.append(values, np.nan)[probes]


def fill(times: Floats, paced: Flags | bool) -> Floats:
    """Give lost probes times between their neighbours'. Those that are `paced` do not stretch over a pause."""
    known = np.flatnonzero(~np.isnan(times))
    if len(known) < 2:
        raise InputError("fewer than two probes have a time. Measure for longer.")
    probes = np.arange(len(times))
    steps = np.diff(times[known]) / np.diff(known)
    interval = np.median(steps)
    previous = np.maximum(known.searchsorted(probes, "right") - 1, 0)
    step = np.where(probes < known[0], interval, np.append(steps, interval)[previous])
    if interval > 0:
        step = np.where(paced & (step > 2 * interval), interval, step)
    return times[known[previous]] + step * (probes - known[previous])


def tick_of(stamps: Floats) -> float:
    """The step of the clock that gave these milliseconds, or 0 if it is finer than 10."""
    steps = np.diff(stamps[~np.isnan(stamps)])
    return next(
        (tick for tick in (60_000, 1000, 100, 10) if np.allclose(steps / tick, np.round(steps / tick), 0, 1e-6)), 0
    )


def from_receipts(receipts: Floats, latencies: Floats, tick: float, paced: Flags | bool) -> Floats:
    """The times of sending. A coarse clock hides a prober's steady pace, which straight lines then restore."""
    times = receipts - latencies
    known = np.flatnonzero(~np.isnan(times))
    if len(known) > 2 and tick:
        steps = np.diff(times[known])
        interval = np.mean((steps / np.diff(known))[steps <= 2 * (tick + np.median(steps))])
        if tick > interval / 20:
            progress.notice(f"The stamps step by {tick:g}, so probes are taken to keep a steady pace between them.")
            breaks = np.flatnonzero(np.abs(steps - interval * np.diff(known)) > 1.5 * tick) + 1
            lines = [_straighten(part, times[part], tick) for part in np.split(known, breaks)]
            times[known] = np.sort(np.concatenate(lines))
    return fill(times, paced)


def _straighten(probes: Ints, times: Floats, tick: float) -> Floats:
    """One line if it stays within about a tick of the stamps, and otherwise the same for each half."""
    if len(probes) < 3:
        return times
    centred = probes - probes.mean()
    line = times.mean() + centred * (centred @ (times - times[0])) / (centred @ centred)
    if np.ptp(times - line) <= 1.25 * tick:
        return line
    half = len(probes) // 2
    return np.append(_straighten(probes[:half], times[:half], tick), _straighten(probes[half:], times[half:], tick))
