"""Quantiles, by Newton's method on the logarithm of the nearer tail, kept inside a bracket."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.jit import helper, kernel
from fastaoi.jit.helpers import exp, log

PDF, CDF, SF = range(3)
"""The rows of a distribution's values."""
_MAX_STEPS = 300
_NEWTON_STEPS = 30
_TOLERANCE = 1e-11


class Brackets(NamedTuple):
    """Where each search starts, and the bounds that it keeps to."""

    guess: Floats
    low: Floats
    high: Floats

    @classmethod
    def of_mixture(cls, parts: Sequence["Brackets"], upper: Flags) -> "Brackets":
        """A mixture's quantile lies between those of its parts. The search starts from the one that rules that tail."""
        guesses, lows, highs = np.stack(parts, axis=1)
        return cls(np.where(upper, guesses.max(axis=0), guesses.min(axis=0)), lows.min(axis=0), highs.max(axis=0))


def search(evaluate: Callable[[Ints, Floats], Floats], start: Brackets, tail: Floats, upper: Flags) -> Floats:
    """The x at which the sf (where `upper`) or else the cdf equals `tail`, for tails in (0, 1/2].

    `evaluate(searches, x)` gives the rows PDF, CDF and SF for some of the searches.
    """
    x, low, high = (np.array(part) for part in start)
    searching = np.ones(len(tail), bool)
    for step in range(_MAX_STEPS):
        searches = searching.nonzero()[0]
        if not searches.size:
            return x
        values = np.ascontiguousarray(evaluate(searches, x[searches]))
        _refine_each(x, low, high, values, tail, upper, step, searching)
    raise LimitError(
        f"the search for the quantile with a tail of {tail[searching][0]:g} did not converge. Ask for a larger tail."
    )


@kernel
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
    excess = log(value / tail) * (-1.0 if upper else 1.0)
    low, high = (x, high) if excess < 0 else (low, x)
    newton = x - excess * value / pdf if upper else x * exp(-excess * value / (pdf * x))
    # Work can grow with x, so the bracket opens by at most a half at a time.
    ceiling = min(high, 1.5 * x)
    if low < newton < ceiling and step < _NEWTON_STEPS:
        following = newton
    else:
        following = (low + high) / 2 if high < math.inf else ceiling
    return following if not abs(excess) <= _TOLERANCE and low < following < high else x, low, high
