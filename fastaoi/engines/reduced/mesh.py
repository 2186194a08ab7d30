"""The choice of panels: each is as wide as the accuracy allows.

A panel is [i, i + 1]·2ⁿ, in units of the mean freeze. So every multiple of the freeze, where a function may jump or
bend, is the edge of any panel near it that is no wider than 1.

The functions are densities, and a panel's error is measured as a mass. It must be within _BULK of the mass that
passed lately, and within _TAIL of the masses on both sides, so that both tails keep their relative accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.jit import helper
from fastaoi.jit.lanes import aligned, load, store
from fastaoi.numerics import chebyshev
from fastaoi.numerics.chebyshev import POINTS, TO_SERIES, combine

NOT_RUN, DONE, FULL, TOO_SHARP, TOO_LONG, UNBALANCED = range(6)
"""How the work on a system ends. A kernel returns one of these, since it cannot format a message."""

# A panel's last coefficients overstate its error by far. So these were tuned, not derived, against the reference cases
# and random systems. The check that cdf + sf = 1 is what withholds a result for which they are too loose.
_BULK = 4e-9  # serves the absolute accuracy of the cdf and the pdf
_TAIL = 1e-6  # serves the relative accuracy of the sf and of quantiles
_FLOOR = 1e-21  # no error below it matters: a millionth of the smallest tail with relative accuracy
_BULK_DRIFT, _TAIL_DRIFT = 2.5e-11, 4e-9  # the same two for the balance of mass, for each unit of mass
# A mass below each of these counts as that much, so that a nearly empty panel need not be resolved.
_SMALL, _LEFT_TAIL = 1e-3, 1e-10  # for the mass that passed lately, and for the cdf
_SMALL_IN_BULK, _SMALL_IN_TAIL = 0.01, 1e-4  # for a panel's own mass: outright, and as a share of the sf
_GROWTH = 1e3  # of the error, when a panel doubles
_NARROWEST = 2.0**-52  # of the time so far. Past it the edges of a panel would be rounded
_ALL, _RECENT = 0, 1


class Mesh(NamedTuple):
    """Some functions on the panel that is being tried."""

    values: Floats
    series: Floats
    scales: Floats
    """What turns each function into a density of probability."""
    masses: Floats
    """Each function's mass before the panel: _ALL of it, and the _RECENT part."""
    updated: Floats
    """The same at the panel's end."""

    @classmethod
    def empty(cls, functions: int) -> "Mesh":
        values, series = aligned(2, functions, POINTS)
        return cls(values, series, np.ones(functions), *np.zeros((2, 2, functions)))


@helper
def restart(mesh: Mesh) -> None:
    for f in range(len(mesh.scales)):
        mesh.masses[_ALL, f] = mesh.masses[_RECENT, f] = 0.0


@helper
def first_width(rate: float) -> float:
    """A panel in which a state that is left at this rate changes by a few e-folds at most."""
    return math.ldexp(1.0, min(2 - math.frexp(rate)[1], 0))


@helper
def estimate_error(mesh: Mesh, functions: int, width: float, rate: float, behind: float, ahead: float) -> float:
    """Turn the values into series, and return the worst error among them, over its tolerance.

    Mass stays recent for 1/`rate`, the least time in which the chain can forget it. The caller may know of a mass
    `behind` the panel or `ahead` of it, next to which no function's tail on that side matters.
    """
    for f in range(functions):
        store(mesh.series, f, combine(mesh.values[f], TO_SERIES))
    worst, decay = 0.0, math.exp(-rate * width)
    for f in range(functions):
        scale = mesh.scales[f] * width
        mass = abs(chebyshev.mass(load(mesh.series, f), scale))
        if not mass < math.inf:
            return math.inf
        opening, closing = abs(mesh.values[f, 0]) * scale, abs(mesh.values[f, POINTS - 1]) * scale
        before, recent = mesh.masses[_ALL, f], mesh.masses[_RECENT, f] + mass
        mesh.updated[_ALL, f] = before + mass
        mesh.updated[_RECENT, f] = max(recent * decay, closing / max(rate * width, 1.0))
        left = max(max(before, opening), max(behind, _LEFT_TAIL))
        right = max(max(mesh.updated[_RECENT, f], closing), ahead)
        tolerance = max(_FLOOR, min(_BULK * max(recent, _SMALL), _TAIL * min(left, right)))
        worst = max(worst, _last_coefficients(mesh, f) * scale / tolerance)
    return worst


@helper
def estimate_height_error(mesh: Mesh, f: int, highest: float) -> float:
    """The same for the value of one function, against its `highest`: a narrow panel has little mass."""
    return _last_coefficients(mesh, f) / (_BULK * max(highest, abs(mesh.series[f, 0])))


@helper
def _last_coefficients(mesh: Mesh, f: int) -> float:
    return abs(mesh.series[f, POINTS - 1]) + abs(mesh.series[f, POINTS - 2])


@helper
def is_balanced(before: float, mass: float, after: float) -> bool:
    """Whether a panel's mass is what the sf loses across it.

    This finds a spike that falls between the points, and small errors that heavy loss repeats many times.
    """
    in_bulk, in_tail = _BULK_DRIFT * (mass + _SMALL_IN_BULK), _TAIL_DRIFT * (mass + _SMALL_IN_TAIL * before)
    return abs(before - mass - after) <= max(min(in_bulk, in_tail), _FLOOR)


@helper
def accept(mesh: Mesh, functions: int, end: float, width: float, error: float) -> float:
    """Move past the panel that ends at `end`, and return the width to try next."""
    for f in range(functions):
        mesh.masses[_ALL, f], mesh.masses[_RECENT, f] = mesh.updated[_ALL, f], mesh.updated[_RECENT, f]
    while error * _GROWTH < 1 and np.fmod(end, 2 * width) == 0:
        error, width = error * _GROWTH, 2 * width
    return width


@helper
def is_too_narrow(start: float, width: float) -> bool:
    return width <= _NARROWEST * start
