"""What sets the rate of an edge. A skeleton lists its causes, and a batch has a column of numbers for each."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints

INSTANT_RATE = 1e18
"""Offers that can repeat at one instant are states, which are left at this many times the fastest server's rate."""


class Kind(IntEnum):
    PHASE = 0
    """A service moves on to another phase."""
    DELIVERY = 1
    LOSS = 2
    ARRIVAL = 3
    THAW = 4
    """A freeze ends. Such an edge has a probability, and no rate."""
    OFFER = 5
    CHANNEL_LOSS = 6
    """A packet that the server's own loss has spared is lost to the condition of its channel."""
    CHANNEL_MOVE = 7


class Cause(NamedTuple):
    kind: Kind
    index: int = 0  # type: ignore[assignment]
    """The server, the source, or the place of a move among those of all channels."""
    draws: tuple[int, ...] = ()
    """The sources that are drawn for the offers that follow. The rate is multiplied by the share of each."""

    def with_draw(self, source: int) -> "Cause":
        return self._replace(draws=tuple(sorted((*self.draws, source))))


class Causes(NamedTuple):
    """Turns the numbers of some systems into a column for each cause."""

    columns: Ints
    """Where each cause's own rate lies in the row of all `_blocks`."""
    draws: Ints
    """By draw and cause: the source, or -1 for no draw."""
    thaws: Flags
    """The causes that are probabilities, and no rates."""

    @classmethod
    def of(cls, causes: Sequence[Cause], servers: int, sources: int, moves: int) -> "Causes":
        blocks = _blocks(*(np.empty((0, width)) for width in (servers, servers, sources, moves)))
        firsts = dict(zip(blocks, np.cumsum([0, *(block.shape[1] for block in blocks.values())]), strict=False))
        draws = np.full((max(len(cause.draws) for cause in causes), len(causes)), -1)
        for place, cause in enumerate(causes):
            draws[: len(cause.draws), place] = cause.draws
        return cls(
            np.array([firsts[cause.kind] + cause.index for cause in causes]),
            draws,
            np.array([cause.kind == Kind.THAW for cause in causes]),
        )

    def rates(self, mu: Floats, loss: Floats, sources: Floats, moves: Floats) -> Floats:
        """The arguments have a row for each system. `sources` holds the arrival rates, or the shares."""
        rates = np.concatenate(list(_blocks(mu, loss, sources, moves).values()), axis=1).take(self.columns, axis=1)
        for drawn in self.draws:
            shares = np.hstack((sources, np.ones((len(mu), 1))))  # -1, for no draw, takes the ones
            rates *= shares.take(drawn, axis=1)
        return rates


def _blocks(mu: Floats, loss: Floats, sources: Floats, moves: Floats) -> dict[Kind, Floats]:
    """The rates of each kind of cause, by system and by server or source."""
    ones, spared = np.ones((len(mu), 1)), mu * (1 - loss)
    return {
        Kind.PHASE: mu,
        Kind.DELIVERY: spared,
        Kind.LOSS: mu * loss,
        Kind.ARRIVAL: sources,
        Kind.THAW: ones,
        Kind.OFFER: ones * INSTANT_RATE,
        Kind.CHANNEL_LOSS: spared,
        Kind.CHANNEL_MOVE: moves,
    }
