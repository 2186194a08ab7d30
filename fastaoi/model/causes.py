"""What sets the rate of an edge. A skeleton lists its causes, and a batch has a column of numbers for each."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints

INSTANT_RATE = 1e18
"""Offers that can repeat at one instant are states, which are left at this many times the fastest server's rate."""


class Kind(IntEnum):
    PHASE = 0
    """μ of a server."""
    DELIVERY = 1
    """μ·(1 - loss)."""
    LOSS = 2
    """μ·loss."""
    ARRIVAL = 3
    """λ of a source."""
    THAW = 4
    """1: the end of a freeze is no rate."""
    OFFER = 5
    """INSTANT_RATE."""


class Cause(NamedTuple):
    kind: Kind
    index: int = 0  # type: ignore[assignment]
    """The server or the source."""
    draws: tuple[int, ...] = ()
    """The sources that are drawn for the offers that follow. The rate is multiplied by the share of each."""


class Causes(NamedTuple):
    """Turns the numbers of some systems into a column for each cause."""

    columns: Ints
    """Where each cause's own rate lies among all rates, in the order of `Kind`."""
    draws: Ints
    """By draw and cause: the source, or -1 for no draw."""

    @classmethod
    def of(cls, causes: Sequence[Cause], servers: int, sources: int) -> "Causes":
        firsts = np.cumsum([0, servers, servers, servers, sources, 1])
        draws = np.full((max(len(cause.draws) for cause in causes), len(causes)), -1)
        for place, cause in enumerate(causes):
            draws[: len(cause.draws), place] = cause.draws
        return cls(np.array([firsts[cause.kind] + cause.index for cause in causes]), draws)

    def rates(self, mu: Floats, loss: Floats, sources: Floats) -> Floats:
        """The arguments have a row for each system. `sources` holds the arrival rates, or the shares."""
        ones = np.ones((len(mu), 1))
        every = np.concatenate((mu, mu * (1 - loss), mu * loss, sources, ones, ones * INSTANT_RATE), axis=1)
        rates = every.take(self.columns, axis=1)
        for drawn in self.draws:
            rates *= np.hstack((sources, ones)).take(drawn, axis=1)
        return rates
