"""A law as a table of polynomials, and the values that are read from it."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines.reduced.panels import MEAN_AHEAD, MEAN_BEHIND, POINTS, Piecewise, combine, panel_at
from fastaoi.jit import bare_kernel, helper
from fastaoi.jit.lanes import load, store

PDF, _BEHIND, _AHEAD = range(3)


class Table(NamedTuple):
    panels: Piecewise
    """Three functions: the PDF, its mean _BEHIND x on the panel, and its mean _AHEAD of x."""
    below: Floats
    """The cdf at each edge."""
    above: Floats
    """The sf at each edge."""

    @classmethod
    def empty(cls, panels: int) -> "Table":
        return cls(Piecewise.empty(panels, 3), np.empty(panels + 1), np.empty(panels + 1))


@helper
def append(table: Table, end: float, pdf: Floats, below: float, above: float) -> None:
    """Add the panel that ends at `end`, with the pdf's series on it, and the cdf and the sf at its end."""
    edges, series, filled = table.panels
    panel = filled[0]
    store(series, (panel, PDF), load(pdf, 0))
    store(series, (panel, _BEHIND), combine(pdf, MEAN_BEHIND))
    store(series, (panel, _AHEAD), combine(pdf, MEAN_AHEAD))
    edges[panel + 1], table.below[panel + 1], table.above[panel + 1], filled[0] = end, below, above, panel + 1


@helper
def read(table: Table, time: float) -> tuple[float, float, float]:
    """The pdf, cdf and sf. The mass is taken to end with the table."""
    edges, series, filled = table.panels
    if time >= edges[filled[0]]:
        return 0.0, 1.0, 0.0
    panel = panel_at(edges, filled[0], time)
    behind, ahead = time - edges[panel], edges[panel + 1] - time
    x = (behind - ahead) / (behind + ahead)
    pdf = mean_behind = mean_ahead = 0.0
    previous, basis = x, 1.0
    for n in range(POINTS):
        pdf += series[panel, PDF, n] * basis
        mean_behind += series[panel, _BEHIND, n] * basis
        mean_ahead += series[panel, _AHEAD, n] * basis
        previous, basis = basis, 2 * x * basis - previous
    cdf = max(table.below[panel] + behind * mean_behind, 0.0)
    sf = max(table.above[panel + 1] + ahead * mean_ahead, 0.0)
    return max(pdf, 0.0), cdf / (cdf + sf), sf / (cdf + sf)


@bare_kernel
def read_each(table: Table, times: Floats, out: Floats) -> None:
    for i in range(len(times)):
        out[0, i], out[1, i], out[2, i] = read(table, times[i])
