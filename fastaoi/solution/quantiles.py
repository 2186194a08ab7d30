"""Quantiles of any law, by Newton's method on the logarithm of the nearer tail, kept inside a bracket."""

import math

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.errors import LimitError
from fastaoi.jit import bare_kernel, helper
from fastaoi.solution.protocols import CDF, PDF, SF, Curves

SMALLEST_TAIL = 1e-16
MAX_STEPS = 300
_NEWTON_STEPS = 30
_TOLERANCE = 1e-11


def quantiles(curves: Curves, law: int, mean: float, tail: Floats, upper: Flags) -> Floats:
    """The x at which the sf (where `upper`) or else the cdf equals `tail`, for tails in (0, 1/2]."""
    x, low, high = np.full(len(tail), mean), np.zeros(len(tail)), np.full(len(tail), np.inf)
    searching = np.ones(len(tail), bool)
    for step in range(MAX_STEPS):
        if not searching.any():
            return x
        values = np.ascontiguousarray(curves.evaluate(law, x[searching]))
        _refine_each(x, low, high, values, tail, upper, step, searching)
    raise LimitError(
        f"the search for the quantile with a tail of {tail[searching][0]:g} did not converge. Ask for a larger tail."
    )


def draws(
    curves: Curves, law: int, mean: float, size: int, random: np.random.Generator | np.random.RandomState
) -> Floats:
    """Independent draws, as the quantiles of uniform ones."""
    uniform = np.maximum(random.random(size), 2.0**-53)
    return quantiles(curves, law, mean, np.minimum(uniform, 1 - uniform), uniform > 0.5)


@bare_kernel
def _refine_each(
    x: Floats, low: Floats, high: Floats, values: Floats, tail: Floats, upper: Flags, step: int, searching: Flags
) -> None:
    """`values` holds the pdf, cdf and sf of the searches that are still open."""
    place = 0
    for i in range(len(x)):
        if searching[i]:
            pdf, value = values[PDF, place], values[SF if upper[i] else CDF, place]
            following, low[i], high[i] = refine(x[i], low[i], high[i], pdf, value, tail[i], upper[i], step)
            searching[i], x[i], place = following != x[i], following, place + 1


@helper
def refine(
    x: float, low: float, high: float, pdf: float, value: float, tail: float, upper: bool, step: int
) -> tuple[float, float, float]:
    """One step of a search, given the pdf and the tail's `value` at x.

    Returns the x to try next, which is x itself once the search is over, and the new bracket.
    """
    excess = np.log(value / tail) * (-1.0 if upper else 1.0)
    low, high = (x, high) if excess < 0 else (low, x)
    newton = x - excess * value / pdf if upper else x * np.exp(-excess * value / (pdf * x))
    # Work can grow with x, so the bracket opens by at most a half at a time.
    ceiling = min(high, 1.5 * x)
    if low < newton < ceiling and step < _NEWTON_STEPS:
        following = newton
    else:
        following = (low + high) / 2 if high < math.inf else ceiling
    return following if not abs(excess) <= _TOLERANCE and low < following < high else x, low, high
