"""E[f(X)] by adaptive quadrature of the density. The exact tail shows where the quadrature has missed some mass."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.engines.protocols import SMALLEST_TAIL
from fastaoi.errors import InputError, LimitError
from fastaoi.numerics.chebyshev import MEAN, PLACES, TO_SERIES

_TOLERANCE, _ACCURACY = 1e-11, 1e-7  # of E|f(X)|: for one panel, and in all
_SF_NOISE = 1e-10  # of the tail
_MOST_ROUNDS, _MOST_PANELS = 60, 200_000
_CUTS = np.concatenate((np.linspace(1, 0.05, 20), np.geomspace(1e-2, SMALLEST_TAIL, 15)))
# f is known only where it is called, so even panels that look smooth are kept short, in age and in probability.
_PANELS_PER_CUT, _MOST_MASS, _MOST_MISSED = 32, 3e-3, 1e-6
# Unlike Gauss's, these points reach a panel's ends, so that no step of f or of the density can hide there.
_PLACES = np.clip(PLACES, 1e-13, 1 - 1e-13)
_WEIGHTS = TO_SERIES @ MEAN
_INTEGRAL, _SIZE, _ERROR = range(3)  # the sums of a panel. Its size is the integral of the absolute value

Function = Callable[[float], float]


def integrate(distribution: Any, function: Function, low: float, high: float) -> float:
    """∫ f(x)·pdf(x) dx from `low` to `high`, by the `pdf`, `sf` and `isf` of a `Distribution`."""
    cuts = distribution.isf(_CUTS)
    end = float(cuts[-1])
    edges = np.unique(np.clip(cuts, max(low, 0), high))
    starts, ends = _split(edges[:-1], edges[1:], np.linspace(0, 1, _PANELS_PER_CUT + 1))
    total, size, is_blank = _refine(distribution, function, starts, ends)
    if high > end and not _beyond(function, max(low, end), cuts, high) <= _ACCURACY * size:
        raise LimitError(
            f"this expectation depends on ages above {end:.6g}, whose probability of {SMALLEST_TAIL:g} is at the limit "
            "of our accuracy, so it may even be infinite. Use mgf(a) for exp(a·x) and moment(n) for powers, or give ub."
        )
    if is_blank and low < high == math.inf:
        raise LimitError(
            "the function was 0 at every age that was tried, so a narrow range where it is not may have been missed. "
            "Pass lb and ub, the ends of that range."
        )
    return total


def _refine(distribution: Any, function: Function, starts: Floats, ends: Floats) -> tuple[float, float, bool]:
    """The integral, that of the absolute value, and whether f was 0 throughout."""
    sums, is_blank = np.zeros(3), True
    for _ in range(_MOST_ROUNDS):
        if not 0 < len(starts) <= _MOST_PANELS:
            break
        panels, is_coarse, are_blank = _measure(distribution, function, starts, ends)
        done = (panels[_ERROR] <= _TOLERANCE * (sums[_SIZE] + panels[_SIZE].sum())) & ~is_coarse
        done |= ends - starts <= 4 * np.spacing(ends)
        sums += panels[:, done].sum(axis=1)
        is_blank &= are_blank
        # A panel is split at its own points. Halves could lose a narrow feature that just one of those has met.
        starts, ends = _split(starts[~done], ends[~done], PLACES)
    if len(starts) or not sums[_ERROR] <= _ACCURACY * sums[_SIZE]:
        raise LimitError(
            "the function or the density is too rough to integrate. Keep to fewer ages, with lb and ub, or use "
            "moment(n), mgf(a) or sf(x)."
        )
    return float(sums[_INTEGRAL]), float(sums[_SIZE]), is_blank


def _split(starts: Floats, ends: Floats, places: Floats) -> tuple[Floats, Floats]:
    edges = np.column_stack((starts[:, None] + (ends - starts)[:, None] * places[:-1], ends))
    lefts, rights = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    return lefts[lefts < rights], rights[lefts < rights]


def _measure(distribution: Any, function: Function, starts: Floats, ends: Floats) -> tuple[Floats, Flags, bool]:
    """Each panel's sums, whether much probability lies between its calls of f, and whether f was 0 at every call."""
    widths = ends - starts
    ages = starts[:, None] + widths[:, None] * _PLACES
    values, chances = _values(function, ages), distribution.pdf(ages) * widths[:, None]
    if not np.isfinite(values).all():
        raise LimitError(
            f"the function is not finite at the age {ages[~np.isfinite(values)][0]:.6g}. Keep to ages where it is, "
            "with lb and ub."
        )
    above = distribution.sf(starts)
    masses = above - distribution.sf(ends)
    missed = np.maximum(np.abs(chances @ _WEIGHTS - masses) - _SF_NOISE * above, 0)
    terms = values * chances
    errors = np.abs(terms @ TO_SERIES[:, -3:]).sum(axis=1) + missed * np.abs(values).max(axis=1)
    is_coarse = (masses > _MOST_MASS) | (missed > _MOST_MISSED)
    return np.array([terms @ _WEIGHTS, np.abs(terms) @ _WEIGHTS, errors]), is_coarse, not values.any()


def _beyond(function: Function, start: float, cuts: Floats, high: float) -> float:
    """About ∫ |f|·pdf past `start`, if the tail goes on falling as it does before the last of the `cuts`."""
    end = float(cuts[-1])
    # A tail with steps falls far more slowly over some decades than it does within a step.
    decay = float(np.min(np.log(_CUTS[-9:-1] / SMALLEST_TAIL) / np.maximum(end - cuts[-9:-1], np.spacing(end))))
    ages = np.linspace(start, max(start, min(high, start + 100 / decay)), 200)
    with np.errstate(all="ignore"):
        density = SMALLEST_TAIL * decay * np.exp(-decay * (ages - end))
        return float(np.trapezoid(np.abs(_values(function, ages)) * np.maximum(density, 1e-300), ages))


def _values(function: Function, ages: Floats) -> Floats:
    """One call for each age, as in SciPy, so that f need not take arrays."""

    def value(age: float) -> float:
        try:
            return function(age)
        except OverflowError:
            return math.inf

    values = np.array(list(map(value, ages.ravel())))
    if values.shape != (ages.size,) or values.dtype.kind not in "biuf":
        raise InputError(f"func must return one real number for an age, got {values[0]!r:.100}.")
    return values.astype(float).reshape(ages.shape)
