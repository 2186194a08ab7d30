"""E[f(X)] by adaptive quadrature of the density, with a check that the tail beyond our accuracy does not matter."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fastaoi.arrays import Floats
from fastaoi.engines.protocols import SMALLEST_TAIL
from fastaoi.errors import InputError, LimitError
from fastaoi.numerics.chebyshev import MEAN, PLACES, TO_SERIES

_TOLERANCE, _TAIL_SHARE = 1e-11, 1e-7  # of E|f(X)|
_MOST_ROUNDS, _MOST_PANELS = 200, 20_000
_CUTS = np.concatenate((np.linspace(1, 0.05, 20), np.geomspace(1e-2, SMALLEST_TAIL, 15)))
# Unlike Gauss's, these points reach a panel's ends, so that no step of f or of the density can hide there.
_PLACES = np.clip(PLACES, 1e-13, 1 - 1e-13)


class _Law(Protocol):
    def pdf(self, x: ArrayLike) -> Any: ...

    def isf(self, q: ArrayLike) -> Any: ...


def integrate(law: _Law, function: Callable[[float], float], low: float, high: float) -> float:
    """∫ f(x)·pdf(x) dx from `low` to `high`."""
    cuts = law.isf(_CUTS)
    end = float(cuts[-1])
    edges = np.unique(np.clip(cuts, max(low, 0), high))
    total, size = _over_panels(lambda x: _values(function, x) * law.pdf(x), edges[:-1], np.diff(edges))
    if high > end and not _beyond(law, function, max(low, end), end, high) <= _TAIL_SHARE * size:
        raise LimitError(
            f"this expectation depends on ages above {end:.6g}, whose probability of {SMALLEST_TAIL:g} is at the limit "
            "of our accuracy, so it may even be infinite. Use mgf(a) for exp(a·x) and moment(n) for powers, or give ub."
        )
    return total


def _over_panels(integrand: Callable[[Floats], Floats], starts: Floats, widths: Floats) -> tuple[float, float]:
    """The integral, and roughly that of the absolute value. A panel is halved until its series has died out."""
    total = size = 0.0
    for _ in range(_MOST_ROUNDS):
        if not len(starts):
            return total, size
        values = integrand(starts[:, None] + widths[:, None] * _PLACES)
        if not np.isfinite(values).all() or len(starts) > _MOST_PANELS:
            break
        series, sizes = values @ TO_SERIES * widths[:, None], np.abs(values).mean(axis=1) * widths
        done = np.abs(series[:, -3:]).sum(axis=1) <= _TOLERANCE * (size + sizes.sum())
        total, size = total + float((series[done] @ MEAN).sum()), size + float(sizes[done].sum())
        halves = widths[~done] / 2
        starts, widths = np.append(starts[~done], starts[~done] + halves), np.tile(halves, 2)
    raise LimitError(
        "the function is not finite, or too rough to integrate. Keep to ages where it is smooth, with lb and ub."
    )


def _beyond(law: _Law, function: Callable[[float], float], start: float, end: float, high: float) -> float:
    """About ∫ |f|·pdf past `start`, if the tail goes on falling as it does at the `end` of our accuracy."""
    decay = float(law.pdf(end)) / SMALLEST_TAIL
    ages = np.linspace(start, max(start, min(high, start + 100 / decay)), 200)
    with np.errstate(all="ignore"):
        density = SMALLEST_TAIL * decay * np.exp(-decay * (ages - end))
        return float(np.trapezoid(np.abs(_values(function, ages)) * np.maximum(density, 1e-300), ages))


def _values(function: Callable[[float], float], ages: Floats) -> Floats:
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
