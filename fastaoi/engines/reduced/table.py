"""A law as a table of polynomials, and the values that are read from it."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.protocols import NEGLIGIBLE
from fastaoi.engines.reduced.mesh import DONE
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import aligned, full, load, store
from fastaoi.numerics.chebyshev import (
    MEAN,
    MEAN_AHEAD,
    MEAN_BEHIND,
    POINTS,
    Piecewise,
    combine,
    fill_basis,
    panel_at,
    value_at,
)
from fastaoi.numerics.quantiles import CDF, PDF, SF, first_past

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


class Table(NamedTuple):
    panels: Piecewise
    """Three functions: the _PDF, its mean _BEHIND x on the panel, and its mean _AHEAD of x."""
    below: Floats
    """The cdf at each edge."""
    above: Floats
    """The sf at each edge."""


class Tables(NamedTuple):
    """The tables of a batch, end to end in the arrays of one long `Table`."""

    edges: Floats
    series: Floats
    below: Floats
    above: Floats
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
        used, grown = self.used, [aligned(self.used + panels, *array.shape[1:]) for array in self[:4]]
        for new, old in zip(grown, self, strict=False):
            new[:used] = old[:used]
        return self._make([*grown, *map(np.copy, self[4:])])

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

    def bracket(self, systems: Ints, tail: Floats, upper: Flags) -> Floats:
        brackets = np.empty((3, len(tail)))
        _bracket_each(self, systems, tail, upper, brackets)
        return brackets

    def mean(self, system: int) -> float:
        """Of a table that runs to the end of its mass."""
        pdf, edges = self._pdf(system)
        widths = np.diff(edges)
        return float(pdf @ MEAN * widths @ (edges[:-1] + widths / 2) + pdf @ _FIRST_MOMENT @ widths**2 / 2)

    def sum_from_the_right(self, system: int) -> None:
        """Make the sf of such a table monotone to rounding across the edges."""
        pdf, edges = self._pdf(system)
        masses = pdf @ MEAN * np.diff(edges)
        self.above[self.first[system] :][: len(edges)] = np.append(masses[::-1].cumsum()[::-1], 0)

    def _pdf(self, system: int) -> tuple[Floats, Floats]:
        first, last = self.first[system], self.first[system] + self.filled[system]
        return self.series[first:last, _PDF], self.edges[first : last + 1]


@helper
def table_of(tables: Tables, system: int) -> Table:
    first = tables.first[system]
    panels = Piecewise(tables.edges[first:], tables.series[first:], tables.filled[system:])
    return Table(panels, tables.below[first:], tables.above[first:])


@helper
def restart(table: Table) -> None:
    table.panels.filled[0], table.panels.edges[0], table.below[0], table.above[0] = 0, 0.0, 0.0, 1.0


@helper
def append(table: Table, end: float, pdf: Floats, below: float, above: float) -> None:
    """Add the panel that ends at `end`, with the pdf's series on it, and the cdf and the sf at its end."""
    edges, series, filled = table.panels
    panel = filled[0]
    store(series, (panel, _PDF), load(pdf, 0))
    store(series, (panel, _BEHIND), combine(pdf, MEAN_BEHIND))
    store(series, (panel, _AHEAD), combine(pdf, MEAN_AHEAD))
    edges[panel + 1], table.below[panel + 1], table.above[panel + 1], filled[0] = end, below, above, panel + 1


@kernel
def _read_each(tables: Tables, systems: Ints, ages: Floats, basis: Floats, out: Floats) -> None:
    """The mass is taken to end with the table."""
    for i in range(len(ages)):
        (edges, series, filled), below, above = table_of(tables, systems[i])
        if ages[i] >= edges[filled[0]]:
            out[PDF, i], out[CDF, i], out[SF, i] = 0.0, 1.0, 0.0
            continue
        panel = panel_at(edges, filled[0], ages[i])
        behind, ahead = ages[i] - edges[panel], edges[panel + 1] - ages[i]
        fill_basis(full((behind - ahead) / (behind + ahead)), full(1.0), basis)
        cdf = max(below[panel] + behind * value_at(series[panel, _BEHIND], basis), 0.0)
        sf = max(above[panel + 1] + ahead * value_at(series[panel, _AHEAD], basis), 0.0)
        out[PDF, i] = max(value_at(series[panel, _PDF], basis), 0.0)
        out[CDF, i], out[SF, i] = cdf / (cdf + sf), sf / (cdf + sf)


@kernel
def _bracket_each(tables: Tables, systems: Ints, tail: Floats, upper: Flags, out: Floats) -> None:
    """The middle and the edges of the panel in which each tail is crossed."""
    for i in range(len(tail)):
        end = tables.first[systems[i]] + tables.filled[systems[i]]
        past = first_past(tables.below, tables.above, tables.first[systems[i]], end, tail[i], upper[i])
        low, high = tables.edges[past - 1], tables.edges[past]
        out[0, i], out[1, i], out[2, i] = (low + high) / 2, low, high
