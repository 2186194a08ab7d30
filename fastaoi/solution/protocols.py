"""What an engine provides for a `Solution`. Time is in the engine's own unit."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError

LAWS = ("aoi", "peak")
AOI, PEAK = 0, 1

NEGLIGIBLE = 1e-24
"""The probability below which an engine may cut a tail off."""
AGREEMENT = 1e-10
"""How closely a distribution from the march or the delay line must match the exact moments, or else be withheld."""

PDF, CDF, SF = range(3)
"""The rows of `Curves.evaluate`."""
ASK_SF, ASK_ISF, ASK_PPF = range(3)


class Questions(NamedTuple):
    """What a sweep asks of one law: `sf` at an age, or `isf` or `ppf` of a tail."""

    kinds: Ints
    targets: Floats
    """The age or the tail, by system and question."""

    def in_unit(self, unit: Floats) -> "Questions":
        """The same questions, with each system's ages measured in its `unit`."""
        with np.errstate(over="ignore"):
            return Questions(self.kinds, np.where(self.kinds == ASK_SF, self.targets / unit[:, None], self.targets))

    def out_of_unit(self, answers: Floats, unit: Floats) -> Floats:
        """Undo `in_unit` in the answers."""
        return np.where(self.kinds == ASK_SF, answers, answers * unit[:, None])

    def e_folds(self, mean: Floats) -> Floats:
        """How far each system's farthest question lies, in means, if the law were exponential."""
        with np.errstate(all="ignore"):
            tails = np.where(self.kinds == ASK_ISF, self.targets, 1 - self.targets)
            return np.where(self.kinds == ASK_SF, self.targets / mean[:, None], -np.log(tails)).max(axis=1)


def check_success(success: Floats) -> None:
    """The engines drop flows below 1e-150, so the chance of success must stay far above that."""
    if not success.min() >= 1e-100:
        raise LimitError(
            "fewer than one packet in 1e100 is accepted, past the solvers' limit. Use less loss or a shorter freeze."
        )


class RawMoments(Protocol):
    def raw(self, order: int) -> Floats:
        """E[X^order], for each system and each law."""

    def scaled(self, order: int, unit: float) -> Floats:
        """E[(X/unit)^order]/order!, which fits a float where the raw moment may not."""


class Moments(RawMoments, Protocol):
    totals: Floats
    """For each system, the mean time on the AoI curve and the probability of success."""
    success: Floats
    """For each system, the probability that a packet is accepted."""


Transform = Callable[[int, float], float]
"""E[exp(aX)], given the law and a."""


class Curves(Protocol):
    def evaluate(self, law: int, x: Floats) -> Floats:
        """Three rows: the pdf, cdf and sf at each finite x >= 0."""

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        """Independent draws from a law."""
