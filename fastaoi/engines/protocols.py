"""What all methods share: the form of their answers, and the bounds that they keep. Time is in the batch's unit."""

import threading
from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from fastaoi.arrays import Flags, Floats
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
        """E[X^order], for AoI and for its peak."""

    def scaled(self, order: int, unit: float) -> Floats:
        """E[(X/unit)^order]/order!, which fits a float where the raw moment may not."""


class Curves(ABC):
    """The two distributions of one system. A method must `evaluate` them, and may know quicker ways to the rest."""

    moments: Moments

    @abstractmethod
    def evaluate(self, law: int, x: Floats) -> Floats:
        """The rows PDF, CDF and SF, at finite ages x >= 0."""

    def bracket(self, law: int, tail: Floats, upper: Flags) -> Brackets:
        """Where to search for the ages at which the sf (where `upper`) or else the cdf equals `tail`."""
        return Brackets(*(np.full(len(tail), age) for age in (self.moments.raw(1)[0, law], 0.0, np.inf)))

    def quantiles(self, law: int, tail: Floats, upper: Flags) -> Floats:
        return search(lambda _, x: self.evaluate(law, x), self.bracket(law, tail, upper), tail, upper)

    def sample(self, law: int, size: int, random: Random) -> Floats:
        """Independent draws."""
        uniform = np.maximum(random.random(size), 2.0**-53)
        return self.quantiles(law, np.minimum(uniform, 1 - uniform), uniform > 0.5)


class Lock(threading.Condition):  # which is a reentrant lock that can be subclassed
    """Guards work that a solution extends on demand. A copy is a new lock, so that the solution can be pickled."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lock, ()
