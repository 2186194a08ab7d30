"""Sparse LU factors in a given order, whose pattern is found once and serves many sets of rates.

As in `elimination`, each pivot is a sum of rates. Small cycles cost little fill, so this serves chains with channels,
and the embedded chain. The helpers work alike on floats, on lanes and on complex lanes.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import where_less
from fastaoi.numerics.patterns import FLUSH_FLOW, Rates, row_numbers

MAX_ENTRIES = 300_000_000
_SLICE = 200_000  # entries in one call of a kernel, so that Ctrl-C is prompt


class LUPattern(NamedTuple):
    indptr: Ints
    indices: Ints
    """Of the chain itself."""
    order: Ints
    """The states to eliminate."""
    lower: Ints
    upper: Ints
    end: Ints
    """By state: where its row of L starts, where its row of U starts, and where that ends."""
    columns: Ints
    """Those of a row of L come in the `order`."""


class LUValues(NamedTuple):
    entries: Floats
    holding: Floats
    """By state, one over its pivot."""
    leaks: Floats
    """Going in, each state's rate of exit. Coming out, that and what it leaks through earlier states."""
    leak_sizes: Floats
    """The same with every sign dropped."""
    row: Floats
    """Work space by state, which is zero between uses."""


def order_of_groups(indptr: Ints, indices: Ints, groups: Ints) -> Ints:
    """Group after group, and last the border: the states that an edge from a later group points back to."""
    on_border = np.zeros(len(groups), bool)
    on_border[indices[groups[indices] < groups[row_numbers(indptr)]]] = True
    return np.lexsort((groups, on_border))


def find_pattern(indptr: Ints, indices: Ints, order: Ints) -> LUPattern:
    size, done = len(indptr) - 1, 0
    rank, marks = np.zeros(size, np.int64), np.full(size, -1)
    rank[order] = np.arange(len(order))
    rows = (np.zeros(size, np.uint32) for _ in range(3))
    unsigned = (one.astype(np.uint32) for one in (indptr, indices, order))  # which spares a test for negative ones
    pattern = LUPattern(*unsigned, *rows, np.empty(2 * (len(indices) + size), np.uint32))  # type: ignore[call-arg]
    while done < len(order):
        filled = int(pattern.end[order[done - 1]]) if done else 0
        if filled > MAX_ENTRIES:
            raise LimitError(
                f"factorising this chain takes over {MAX_ENTRIES:,} entries, past the limit. Use a lower k or k=inf, "
                "fewer phases and conditions, or simulate."
            )
        if filled + 2 * size > len(pattern.columns):
            pattern = pattern._replace(columns=np.resize(pattern.columns[:filled], 2 * (filled + size)))
        done = _find_rows(pattern, rank, marks, done, filled, filled + _SLICE, np.empty(size, np.uint32))
    return pattern._replace(columns=pattern.columns[: pattern.end[order[-1]]].copy())


@kernel
def _find_rows(pattern: LUPattern, rank: Ints, marks: Ints, done: int, filled: int, enough: int, later: Ints) -> int:
    """Add rows, until `enough` entries are filled or there may be no space. Returns how many rows are done."""
    indptr, indices, order, lower, upper, end, columns = pattern
    while done < len(order) and filled < enough and filled + len(marks) <= len(columns):
        state, earliest, count = order[done], done, 0
        marks[state] = done
        for e in range(indptr[state], indptr[state + 1]):
            earliest = min(earliest, rank[indices[e]])
            count = _mark(indices[e], done, rank, marks, later, count)
        lower[state] = filled
        for earlier in order[earliest:done]:
            if marks[earlier] == done:
                columns[filled], filled = earlier, filled + 1
                for f in range(upper[earlier], end[earlier]):
                    count = _mark(columns[f], done, rank, marks, later, count)
        upper[state] = filled
        for place in range(count):
            columns[filled], filled = later[place], filled + 1
        end[state], done = filled, done + 1
    return done


@helper(inline=True)
def _mark(column: int, row: int, rank: Ints, marks: Ints, later: Ints, count: int) -> int:
    """Note that a row has an entry in a column. If that is new and belongs to U, it joins the `count` in `later`."""
    if marks[column] != row and rank[column] > row:
        later[count], count = column, count + 1
    marks[column] = row
    return count


@helper
def factor(pattern: LUPattern, rates: Floats, diagonal: float, values: LUValues, start: int, stop: int) -> None:
    """Fill in the rows from place `start` to `stop` of the order.

    Leaks can be negative, and then cancel in a pivot. Where they outgrow the `diagonal`, which is what each row's rates
    and leak add up to, the pivot is taken from that.
    """
    indptr, indices, order, lower, upper, end, columns = pattern
    entries, holding, leaks, leak_sizes, row = values
    for state in order[start:stop]:
        for e in range(indptr[state], indptr[state + 1]):
            row[indices[e]] += rates[e]
        leak = leaks[state]
        leak_size = abs(leak)
        for f in range(lower[state], upper[state]):
            earlier = columns[f]
            share = entries[f] = _flushed(row[earlier]) * holding[earlier]
            row[earlier] = 0.0
            for g in range(upper[earlier], end[earlier]):
                row[columns[g]] += share * entries[g]
            leak, leak_size = leak + share * leaks[earlier], leak_size + abs(share) * leak_sizes[earlier]
        leaks[state], leak_sizes[state], pivot = leak, leak_size, leak
        for f in range(upper[state], end[state]):
            entries[f], row[columns[f]] = row[columns[f]], 0.0
            pivot = pivot + entries[f]
        holding[state], row[state] = 1.0 / where_less(diagonal, leak_size, diagonal - row[state], pivot), 0.0


@helper
def forward(pattern: LUPattern, values: LUValues, y: Floats) -> None:
    """Turn b into the y with y·(-S) = b."""
    _, _, order, lower, upper, end, columns = pattern
    for state in order:
        time = y[state] = _flushed(y[state]) * values.holding[state]
        for f in range(upper[state], end[state]):
            y[columns[f]] += time * values.entries[f]
    for state in order[::-1]:
        for f in range(lower[state], upper[state]):
            y[columns[f]] += y[state] * values.entries[f]


@helper(inline=True)
def _flushed(flow: float) -> float:
    return where_less(abs(flow), FLUSH_FLOW, 0.0, flow)


class FixedLU:
    """Solves with -S, where S has `rates` off its diagonal and each row leaks at its rate in `exits`."""

    def __init__(self, rates: Rates, exits: Floats, groups: Ints) -> None:
        self._pattern = pattern = find_pattern(*rates[:2], order_of_groups(*rates[:2], groups))
        size, self._values = exits.shape[1], []
        cuts = np.unique(pattern.end[pattern.order].searchsorted(np.arange(0, len(pattern.columns), _SLICE)))
        for system_rates, system_exits in zip(rates.values, exits, strict=True):
            values = LUValues(
                np.empty(len(pattern.columns)), np.empty(size), system_exits.copy(), np.empty(size), np.zeros(size)
            )
            for start, stop in pairwise([0, *cuts[1:].tolist(), size]):
                _factor(pattern, system_rates, values, start, stop)
            self._values.append(values)

    def forward(self, b: Floats) -> Floats:
        """y with y·(-S) = b."""
        solved = b.copy()
        for values, y in zip(self._values, solved, strict=True):
            _forward(self._pattern, values, y)
        return solved


@kernel
def _factor(pattern: LUPattern, rates: Floats, values: LUValues, start: int, stop: int) -> None:
    factor(pattern, rates, np.inf, values, start, stop)


@kernel
def _forward(pattern: LUPattern, values: LUValues, y: Floats) -> None:
    forward(pattern, values, y)
