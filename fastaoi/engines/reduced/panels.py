"""Functions of time as Chebyshev series on panels, and the choice of those panels.

Each panel is [i, i + 1]·2ⁿ, in units of the mean freeze. So every multiple of the freeze, where a function may jump
or peak, is the edge of any panel near it that is no wider than 1.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from fastaoi.arrays import Floats
from fastaoi.errors import LimitError
from fastaoi.jit import kernel, vector_kernel

POINTS = 16
NODES = (1 - np.cos(np.pi * np.arange(POINTS) / (POINTS - 1))) / 2
"""Where a panel is sampled, on [0, 1]. Both ends are included, so no boundary layer is missed."""
TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, POINTS - 1))
MEAN = np.array([0 if n % 2 else 1 / (1 - n * n) for n in range(POINTS)])
"""The mean of each Chebyshev polynomial over its panel."""

_BULK, _TAIL, _FLOOR = 4e-9, 1e-6, 1e-21
_SMALL = 1e-3  # smaller masses are held to the absolute error that it allows
_LEFT_TAIL = 1e-10  # cdfs below it are held to the absolute error that it allows
_GROWTH = 1e3  # of the error, when a panel doubles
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

    def on_panel(self, start: float, width: float, delay: float) -> Floats:
        """f(t - delay) by function and node t of another panel: limits from inside it, and 0 where f has no panel."""
        out = np.zeros((self._series.shape[1], POINTS))
        _sample(self.edges, self.series, start, width, delay, out)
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
            error = _judge(values, width, self._rate, self._masses, series, masses)
        if not error <= 1:
            self.width /= 2
            if self.width <= _NARROWEST * self.start:
                raise LimitError(
                    "this distribution has features too sharp for the reduced engine to resolve. Its moments still "
                    "work. Use a shorter freeze."
                )
            return None
        self.start, self._masses = self.start + width, masses
        while (error := error * _GROWTH) < 1 and self.start % (2 * self.width) == 0 and 2 * self.width <= widest:
            self.width *= 2
        return width, series


@vector_kernel
def _judge(
    values: Floats,
    width: float,
    rate: float,
    masses: Floats,
    series: Floats,
    updated: Floats,
) -> float:
    """Fill `series` and the `updated` masses (all so far, and recent). Return the worst error over its tolerance."""
    worst, decay = 0.0, math.exp(-rate * width)
    for f in range(len(values)):
        mass = 0.0
        for n in range(POINTS):
            total = 0.0
            for i in range(POINTS):
                total += TO_SERIES[n, i] * values[f, i]
            series[f, n] = total
            mass += total * MEAN[n] * width
        if not mass < math.inf:
            return math.inf
        mass, last = abs(mass), abs(values[f, -1])
        updated[0, f] = masses[0, f] + mass
        updated[1, f] = max((masses[1, f] + mass) * decay, last * min(width, 1 / rate))
        sides = min(max(masses[0, f], abs(values[f, 0]) * width, _LEFT_TAIL), max(updated[1, f], last * width))
        tolerance = max(_FLOOR, min(_BULK * max(masses[1, f] + mass, _SMALL), _TAIL * sides))
        worst = max(worst, (abs(series[f, -1]) + abs(series[f, -2])) * width / tolerance)
    return worst


@kernel
def _sample(edges: Floats, series: Floats, start: float, width: float, delay: float, out: Floats) -> None:
    basis, panel = np.ones(POINTS), len(series) - 1
    for i in range(POINTS - 1, -1, -1):
        # Distances to edges are exact where the times themselves would be rounded.
        ahead, closing = width * NODES[i] - delay, i == POINTS - 1
        while panel >= 0 and ((start - edges[panel]) + ahead < 0 or (closing and (start - edges[panel]) + ahead == 0)):
            panel -= 1
        if panel < 0:
            return
        past = (start - edges[panel + 1]) + ahead
        if past > 0 or (past == 0 and not closing):
            continue
        basis[1] = 1 + 2 * past / (edges[panel + 1] - edges[panel])
        for n in range(2, POINTS):
            basis[n] = 2 * basis[1] * basis[n - 1] - basis[n - 2]
        for f in range(len(out)):
            total = 0.0
            for n in range(POINTS):
                total += series[panel, f, n] * basis[n]
            out[f, i] = total
