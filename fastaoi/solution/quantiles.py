"""Quantiles of any law, by Newton's method on the logarithm of the nearer tail, kept inside a bracket."""

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.errors import LimitError
from fastaoi.solution.protocols import Curves

SMALLEST_TAIL = 1e-16
_TOLERANCE = 1e-11
_NEWTON_STEPS, _MAX_STEPS = 30, 300


def quantiles(curves: Curves, law: int, mean: float, tail: Floats, upper: Flags) -> Floats:
    """The x at which the sf (where `upper`) or else the cdf equals `tail`, for tails in (0, 1/2]."""
    result = np.empty(len(tail))
    place, sign = np.arange(len(tail)), np.where(upper, -1.0, 1.0)
    x, low, high = np.full(len(tail), mean), np.zeros(len(tail)), np.full(len(tail), np.inf)
    for step in range(_MAX_STEPS):
        if not place.size:
            return result
        pdf, cdf, sf = curves.evaluate(law, x)
        value = np.where(sign < 0, sf, cdf)
        with np.errstate(all="ignore"):
            excess = sign * np.log(value / tail)
            newton = x * np.exp(-excess * value / (pdf * x))
            newton = np.where(sign < 0, x - excess * value / pdf, newton)
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        result[place] = x
        # Work can grow with x, so the bracket opens by at most a half at a time.
        ceiling = np.minimum(high, 1.5 * x)
        trusted = (low < newton) & (newton < ceiling) & (step < _NEWTON_STEPS)
        x = np.where(trusted, newton, np.where(np.isfinite(high), (low + high) / 2, ceiling))
        open_ = ~(np.abs(excess) <= _TOLERANCE) & (low < x) & (x < high)
        place, sign, tail, x, low, high = (array[open_] for array in (place, sign, tail, x, low, high))
    raise LimitError(f"the search for the quantile with a tail of {tail[0]:g} did not converge. Ask for a larger tail.")
