"""What an engine provides for a `Solution`. Time is in the engine's own unit."""

from typing import Protocol

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.errors import LimitError

LAWS = ("aoi", "peak")
AOI, PEAK = 0, 1

NEGLIGIBLE = 1e-24
"""The probability below which an engine may cut a tail off."""


def check_success(success: Floats) -> None:
    """The engines drop flows below 1e-150, so the chance of success must stay far above that."""
    if not success.min() >= 1e-100:
        raise LimitError(
            "fewer than one packet in 1e100 is accepted, past the solvers' limit. Use less loss or a shorter freeze."
        )


class Moments(Protocol):
    success: Floats
    """For each system, the probability that a packet is accepted."""

    def raw(self, order: int) -> Floats:
        """E[X^order], for each system and each law."""


class Curves(Protocol):
    def evaluate(self, law: int, x: Floats) -> Floats:
        """Three rows: the pdf, cdf and sf at each finite x >= 0."""

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        """Independent draws from a law."""
