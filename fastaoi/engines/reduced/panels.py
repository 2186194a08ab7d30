"""Functions of time as Chebyshev series on panels, and the choice of those panels.

Each panel is [i, i + 1]·2ⁿ, in units of the mean freeze. So every multiple of the freeze, where a function may jump
or peak, is the edge of any panel near it that is no wider than 1.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from fastaoi.arrays import Floats
from fastaoi.errors import LimitError
from fastaoi.jit import vector_kernel

POINTS = 16
NODES = (1 - np.cos(np.pi * np.arange(POINTS) / (POINTS - 1))) / 2
"""Where a panel is sampled, on [0, 1]. Both ends are included, so no boundary layer is missed."""
TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, POINTS - 1))
MEAN = np.array([0 if n % 2 else 1 / (1 - n * n) for n in range(POINTS)])
"""The mean of each Chebyshev polynomial over its panel."""

_BULK, _TAIL, _FLOOR = 1e-11, 1e-7, 1e-23
_NARROWEST = 2.0**-42  # of the time so far. Past it the nodes of a panel would blur


class Piecewise:
    """Several functions on the same panels, which run from 0 and are added in order."""

    def __init__(self, functions: int) -> None:
        self._edges, self._series, self.panels = np.zeros(33), np.empty((32, functions, POINTS)), 0

    @property
    def edges(self) -> Floats:
        return self._edges[: self.panels + 1]

    @property
    def series(self) -> Floats:
        """Coefficients by panel, function and degree."""
        return self._series[: self.panels]

    def append(self, width: float, series: Floats) -> None:
        if self.panels == len(self._series):
            self._edges = np.concatenate((self._edges, np.zeros(self.panels)))
            self._series = np.concatenate((self._series, np.empty_like(self._series)))
        self._edges[self.panels + 1] = self._edges[self.panels] + width
        self._series[self.panels] = series
        self.panels += 1

    def on_panel(self, start: float, width: float) -> Floats:
        """Values by function and node of another panel: limits from inside it, and 0 outside the functions' own."""
        out = np.zeros((self._series.shape[1], POINTS))
        _sample(self.edges, self.series, start, width, NODES, out)
        return out


class Mesh:
    """Walks forward in time, with each panel as wide as the accuracy allows.

    The functions are densities, and a panel's error is measured as a mass. It must be within _BULK of the mass that
    passed lately, and within _TAIL of the masses on both sides, so that both tails keep their relative accuracy.
    Mass stays recent for 1/`rate`, the least time in which the chain can forget it.
    """

    def __init__(self, functions: int, rate: float, width: float) -> None:
        self.start, self.width, self._rate = 0.0, width, rate
        self._masses = np.zeros((2, functions))

    def offer(self, values: Floats | None, widest: float = math.inf) -> tuple[float, Floats] | None:
        """Judge samples on the present panel. Return its width and series and move on, or else halve it."""
        width, error = self.width, math.inf
        if values is not None:
            series, masses = np.empty(values.shape), np.empty(self._masses.shape)
            error = _judge(values, TO_SERIES, MEAN, width, self._rate, self._masses, series, masses)
        if not error <= 1:
            self.width /= 2
            if self.width <= _NARROWEST * self.start:
                raise LimitError(
                    "this distribution has features too sharp for the reduced engine to resolve. Its moments still "
                    "work. Use a shorter freeze."
                )
            return None
        self.start, self._masses = self.start + width, masses
        if error < 1e-3 and self.start % (2 * width) == 0 and 2 * width <= widest:
            self.width *= 2
        return width, series


@vector_kernel
def _judge(
    values: Floats,
    to_series: Floats,
    mean: Floats,
    width: float,
    rate: float,
    masses: Floats,
    series: Floats,
    updated: Floats,
) -> float:
    """Fill `series` and the `updated` masses (all so far, and recent). Return the worst error over its tolerance."""
    worst, points, decay = 0.0, values.shape[1], math.exp(-rate * width)
    for f in range(len(values)):
        mass = 0.0
        for n in range(points):
            total = 0.0
            for i in range(points):
                total += to_series[n, i] * values[f, i]
            series[f, n] = total
            mass += total * mean[n] * width
        if not mass < math.inf:
            return math.inf
        mass, last = abs(mass), abs(values[f, -1])
        updated[0, f] = masses[0, f] + mass
        updated[1, f] = max((masses[1, f] + mass) * decay, last * min(width, 1 / rate))
        sides = min(max(masses[0, f], abs(values[f, 0]) * width), max(updated[1, f], last * width))
        tolerance = max(_FLOOR, min(_BULK * (masses[1, f] + mass), _TAIL * sides))
        worst = max(worst, (abs(series[f, -1]) + abs(series[f, -2])) * width / tolerance)
    return worst


@vector_kernel
def _sample(edges: Floats, series: Floats, start: float, width: float, nodes: Floats, out: Floats) -> None:
    basis, panel = np.ones(len(nodes)), 0
    while panel < len(series) - 1 and edges[panel + 1] <= start:
        panel += 1
    for i in range(len(nodes) if len(series) else 0):
        time, closing = start + width * nodes[i], i == len(nodes) - 1
        if time < 0 or (time == 0 and closing) or time > edges[-1] or (time == edges[-1] and not closing):
            continue
        while time > edges[panel + 1] or (time == edges[panel + 1] and not closing):
            panel += 1
        basis[1] = 2 * ((start - edges[panel]) + width * nodes[i]) / (edges[panel + 1] - edges[panel]) - 1
        for n in range(2, len(basis)):
            basis[n] = 2 * basis[1] * basis[n - 1] - basis[n - 2]
        for f in range(len(out)):
            total = 0.0
            for n in range(len(basis)):
                total += series[panel, f, n] * basis[n]
            out[f, i] = total
