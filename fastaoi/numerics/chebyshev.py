"""Functions of time as Chebyshev series on panels. The sixteen points of a panel are the lanes of one vector."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import leggauss

from fastaoi.arrays import Floats, Ints
from fastaoi.jit import helper
from fastaoi.jit.lanes import WIDTH, Lanes, aligned, full, load, store, total, where_negative

POINTS = WIDTH
PLACES = (1 - np.cos(np.pi * np.arange(POINTS) / (POINTS - 1))) / 2
"""Where a panel is sampled, on [0, 1]. Both ends are included, so no boundary layer is missed."""
TO_SERIES = np.linalg.inv(chebvander(2 * PLACES - 1, POINTS - 1)).T.copy()
"""`combine(values, TO_SERIES)` is the series through the values at those places."""
MEAN = np.array([0 if n % 2 else 1 / (1 - n * n) for n in range(POINTS)])
"""The mean of each Chebyshev polynomial over its panel."""


def gauss(points: int) -> Floats:
    """The nodes and the weights of Gauss's rule on [0, 1]."""
    nodes, weights = leggauss(points)
    return np.array([(nodes + 1) / 2, weights / 2])


def _running_mean(end: float) -> Floats:
    nodes, weights = gauss(POINTS)
    between = end + np.outer(2 * PLACES - 1 - end, nodes)
    return np.einsum("g,ign->ni", weights, chebvander(between, POINTS - 1)) @ TO_SERIES


MEAN_BEHIND, MEAN_AHEAD = _running_mean(-1), _running_mean(1)
"""These turn a series into that of its mean between x and the panel's start, or its end. A partial integral is a
distance times such a mean, which keeps its relative accuracy near an edge."""


class Piecewise(NamedTuple):
    """Several functions on the same panels, which run from 0 and are added in order."""

    edges: Floats
    series: Floats
    """Coefficients by panel, function and degree."""
    filled: Ints
    """One element: the number of panels so far."""

    @classmethod
    def empty(cls, panels: int, functions: int) -> "Piecewise":
        return cls(np.zeros(panels + 1), aligned(panels, functions, POINTS), np.zeros(1, np.int64))


def _combine_in_numpy(coefficients: Floats, rows: Floats) -> Lanes:
    return np.add.reduce(coefficients[:, None] * rows)


@helper(inline=True, plain=_combine_in_numpy)
def combine(coefficients: Floats, rows: Floats) -> Lanes:
    """Σ coefficients[n]·rows[n]."""
    sums = full(0.0)
    for n in range(POINTS):
        sums += coefficients[n] * load(rows, n)
    return sums


@helper(inline=True)
def add_to(array: Floats, index: Any, lanes: Lanes) -> None:
    store(array, index, load(array, index) + lanes)


@helper(inline=True)
def clear_rows(rows: Floats, count: int) -> None:
    for row in range(count):
        store(rows, row, full(0.0))


@helper
def mass(series: Lanes, width: float) -> float:
    """The integral of a series over its panel."""
    return total(series * load(MEAN, 0)) * width


def _fill_basis_in_numpy(x: Lanes, scale: Lanes, basis: Floats) -> None:
    rows, twice = [scale * x, scale], 2.0 * x
    for _ in range(POINTS - 1):
        rows.append(twice * rows[-1] - rows[-2])
    basis[:] = rows[1:]


@helper(plain=_fill_basis_in_numpy)
def fill_basis(x: Lanes, scale: Lanes, basis: Floats) -> None:
    """basis[n] = scale·Tₙ(x). `combine(series, basis)` then evaluates a series at x."""
    previous, current, twice = scale * x, scale, 2.0 * x
    for n in range(POINTS):
        store(basis, n, current)
        previous, current = current, twice * current - previous


@helper(inline=True)
def value_at(series: Floats, basis: Floats) -> float:
    """A series at x, given a `basis` with that x in every lane."""
    return total(combine(series, basis)) / POINTS


@helper(inline=True)
def panel_at(edges: Floats, panels: int, time: float) -> int:
    """The last panel that starts at or before `time`, or 0."""
    low, high = 0, panels
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= time else (low, middle)
    return low


@helper
def sample(
    table: Piecewise, functions: int, start: float, width: float, delay: float, basis: Floats, out: Floats
) -> None:
    """out[f] = f(t - delay) at the points t of another panel: limits from inside it, and 0 where f has no panel."""
    clear_rows(out, functions)
    edges, panels = table.edges, table.filled[0]
    ahead = width * load(PLACES, 0)
    # Distances to edges are exact where the times themselves would be rounded. Later panels overwrite earlier ones.
    for panel in range(max(panel_at(edges, panels, start - delay) - 1, 0), panels + 1):
        if ((start - edges[panel]) - delay) + width <= 0:
            break
        if panel < panels and (start - edges[panel + 1]) - delay >= 0:
            continue
        into = ((start - edges[panel]) - delay) + ahead
        if panel < panels:
            fill_basis(into * (2 / (edges[panel + 1] - edges[panel])) - 1.0, full(1.0), basis)
            _overwrite(table.series[panel], functions, basis, into, out)
        else:
            for f in range(functions):
                store(out, f, where_negative(into, load(out, f), full(0.0)))


def _overwrite_in_numpy(series: Floats, functions: int, basis: Floats, into: Lanes, out: Floats) -> None:
    out[:functions] = where_negative(into, out[:functions], np.add.reduce(series[:functions, :, None] * basis, axis=1))


@helper(inline=True, plain=_overwrite_in_numpy)
def _overwrite(series: Floats, functions: int, basis: Floats, into: Lanes, out: Floats) -> None:
    """Evaluate each series, at the points that are not before its panel."""
    for f in range(functions):
        store(out, f, where_negative(into, load(out, f), combine(series[f], basis)))
