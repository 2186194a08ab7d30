"""What the methods provide. Time is in the batch's unit."""

from typing import Protocol

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.numerics.quantiles import Brackets, search

LAWS = ("aoi", "peak")
AOI, PEAK = 0, 1

NEGLIGIBLE = 1e-24
"""The probability below which an engine may cut a tail off."""
AGREEMENT = 1e-10
"""How closely a distribution from the march or the delay line must match the exact moments, or else be withheld."""

SMALLEST_TAIL = 1e-16
"""Of a quantile."""
Random = np.random.Generator | np.random.RandomState


def check_success(success: Floats) -> None:
    """The engines drop flows below 1e-150, so the chance of success must stay far above that."""
    if not success.min() >= 1e-100:
        raise LimitError(
            "fewer than one packet in 1e100 is accepted, past the solvers' limit. Use less loss or a shorter freeze."
        )


class Moments(Protocol):
    """Each array has a row for each system of a batch."""

    totals: Floats
    """The mean time on the AoI curve, and the probability of success."""
    success: Floats
    """The probability that a packet is accepted."""

    def raw(self, order: int) -> Floats:
        """E[X^order], for each law."""

    def scaled(self, order: int, unit: float) -> Floats:
        """E[(X/unit)^order]/order!, which fits a float where the raw moment may not."""


class Curves(Protocol):
    """The distributions of a batch. `systems` says, for each age or tail, which system of the batch is asked."""

    def evaluate(self, law: int, systems: Ints, x: Floats) -> Floats:
        """The rows PDF, CDF and SF, at finite ages x >= 0."""

    def bracket(self, law: int, systems: Ints, tail: Floats, upper: Flags) -> Brackets:
        """Where to search for the ages at which the sf (where `upper`) or else the cdf equals `tail`."""

    def sample(self, law: int, size: int, random: Random) -> Floats:
        """Independent draws from a law of the first system."""


def quantiles(curves: Curves, law: int, systems: Ints, tail: Floats, upper: Flags) -> Floats:
    start = curves.bracket(law, systems, tail, upper)
    return search(lambda searches, x: curves.evaluate(law, systems[searches], x), start, tail, upper)


def draw_by_quantiles(curves: Curves, law: int, size: int, random: Random) -> Floats:
    uniform = np.maximum(random.random(size), 2.0**-53)
    return quantiles(curves, law, np.zeros(size, int), np.minimum(uniform, 1 - uniform), uniform > 0.5)
