"""A distribution as a table of polynomials, and the values that are read from it."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.protocols import AGREEMENT, NEGLIGIBLE
from fastaoi.engines.reduced.mesh import DONE, UNBALANCED
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import aligned, full, load, store
from fastaoi.numerics.chebyshev import (
    MEAN,
    MEAN_AHEAD,
    MEAN_BEHIND,
    POINTS,
    combine,
    fill_basis,
    panel_at,
    value_at,
)
from fastaoi.numerics.quantiles import CDF, PDF, SF

_PDF, _BEHIND, _AHEAD = range(3)
_FIRST_MOMENT = np.array([0 if n % 2 == 0 else 1 / (4 - n * n) for n in range(POINTS)])  # the mean of x·Tₙ(x)


class Extent(NamedTuple):
    """How far the tables of a batch go: past an age, past a value of the cdf, and past one of the sf."""

    age: Floats
    cdf: Floats
    sf: Floats

    @classmethod
    def uniform(cls, size: int, age: float = -1.0, cdf: float = -1.0, sf: float = 2.0) -> "Extent":
        """The defaults ask for nothing."""
        return cls(*np.array([[age], [cdf], [sf]]).repeat(size, axis=1))

    def joined(self, other: "Extent") -> "Extent":
        return Extent(np.maximum(self.age, other.age), np.maximum(self.cdf, other.cdf), np.minimum(self.sf, other.sf))

    def is_beyond(self, other: "Extent") -> Flags:
        """Whether tables that end at `other` fall short of it. What lies at their very end is not in them."""
        return (self.age >= other.age) | (self.cdf >= other.cdf) | (self.sf <= other.sf)


class Tables(NamedTuple):
    """The tables of a batch, end to end."""

    edges: Floats
    series: Floats
    """By panel, three functions: the _PDF, its mean _BEHIND x on the panel, and its mean _AHEAD of x."""
    below: Floats
    above: Floats
    """The cdf and the sf at each edge."""
    first: Ints
    filled: Ints
    outcomes: Ints
    """These three are by system: where its table starts, its number of panels, and how its march ended."""

    @classmethod
    def empty(cls, systems: int) -> "Tables":
        """All systems share one table with no panel."""
        first, filled = np.zeros((2, systems), np.int64)
        return cls(np.zeros(1), aligned(1, 3, POINTS), np.zeros(1), np.ones(1), first, filled, np.full(systems, DONE))

    @property
    def used(self) -> int:
        return int((self.first + self.filled).max()) + 1

    def with_space(self, panels: int) -> "Tables":
        """A copy with so many free panels. Other threads may be reading this one."""
        used = self.used
        edges, series, below, above = grown = [aligned(used + panels, *array.shape[1:]) for array in self[:4]]
        for new, old in zip(grown, self, strict=False):
            new[:used] = old[:used]
        return Tables(edges, series, below, above, self.first.copy(), self.filled.copy(), self.outcomes.copy())

    def ends(self) -> Extent:
        """Where the mass has ended, a table serves every age."""
        last = self.first + self.filled
        return Extent(
            np.where(self.above[last] <= NEGLIGIBLE, np.inf, self.edges[last]), self.below[last], self.above[last]
        )

    def read(self, systems: Ints, ages: Floats) -> Floats:
        values = np.empty((3, len(ages)))
        _read_each(self, systems, ages, aligned(POINTS, POINTS), values)
        return values

    def crossing(self, systems: Ints, tail: Floats, upper: Flags) -> Ints:
        """The panel in which each tail is crossed."""
        panels, rising = np.empty(len(tail), np.int64), np.array([self.below, -self.above])
        _find_each(self, systems, rising, upper.astype(np.int64), np.where(upper, -tail, tail), panels)
        return panels

    def check_whole(self, mean: float) -> None:
        """Withhold the first system's table, which runs to the end of its mass, unless it has this mean."""
        first, last = self.first[0], self.first[0] + self.filled[0]
        pdf, widths = self.series[first:last, _PDF], np.diff(self.edges[first : last + 1])
        masses, middles = pdf @ MEAN * widths, self.edges[first:last] + widths / 2
        if abs((masses @ middles + pdf @ _FIRST_MOMENT @ widths**2 / 2) / mean - 1) <= AGREEMENT:
            # Summed from the right, the sf is monotone to rounding across the edges.
            self.above[first : last + 1] = np.append(masses[::-1].cumsum()[::-1], 0)
        else:
            self.filled[0], self.outcomes[0] = 0, UNBALANCED


@helper
def begin(tables: Tables, point: int, first: int) -> None:
    """Give a system a new table with no panel."""
    tables.first[point], tables.filled[point] = first, 0
    tables.edges[first], tables.below[first], tables.above[first] = 0.0, 0.0, 1.0


@helper(inline=True)
def append(tables: Tables, point: int, end: float, pdf: Floats, below: float, above: float) -> None:
    """Add the panel that ends at `end`, with the pdf's series on it, and the cdf and the sf at its end."""
    panel = tables.first[point] + tables.filled[point]
    store(tables.series, (panel, _PDF), load(pdf, 0))
    store(tables.series, (panel, _BEHIND), combine(pdf, MEAN_BEHIND))
    store(tables.series, (panel, _AHEAD), combine(pdf, MEAN_AHEAD))
    tables.edges[panel + 1], tables.below[panel + 1], tables.above[panel + 1] = end, below, above
    tables.filled[point] += 1


@kernel
def _read_each(tables: Tables, systems: Ints, ages: Floats, basis: Floats, out: Floats) -> None:
    """The mass is taken to end with the table."""
    edges, series, below, above, first, filled, _ = tables
    for i, point in enumerate(systems):
        if ages[i] >= edges[first[point] + filled[point]]:
            out[PDF, i], out[CDF, i], out[SF, i] = 0.0, 1.0, 0.0
            continue
        panel = first[point] + panel_at(edges[first[point] :], filled[point], ages[i])
        behind, ahead = ages[i] - edges[panel], edges[panel + 1] - ages[i]
        fill_basis(full((behind - ahead) / (behind + ahead)), full(1.0), basis)
        cdf = max(below[panel] + behind * value_at(series[panel, _BEHIND], basis), 0.0)
        sf = max(above[panel + 1] + ahead * value_at(series[panel, _AHEAD], basis), 0.0)
        out[PDF, i] = max(value_at(series[panel, _PDF], basis), 0.0)
        out[CDF, i], out[SF, i] = cdf / (cdf + sf), sf / (cdf + sf)


@kernel
def _find_each(tables: Tables, systems: Ints, rising: Floats, rows: Ints, values: Floats, out: Ints) -> None:
    """The panel in which a row of `rising` passes each value."""
    for i, point in enumerate(systems):
        out[i] = tables.first[point] + panel_at(rising[rows[i]][tables.first[point] :], tables.filled[point], values[i])
