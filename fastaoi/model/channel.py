"""Channels: the conditions that a link passes through, whether or not it is busy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastaoi.arrays import Floats
from fastaoi.errors import InputError, LimitError
from fastaoi.model import checks
from fastaoi.model.service import rewards_to_come

MAX_CONDITIONS = 1000
_ROUNDING = 1e-12


@dataclass(frozen=True, init=False, repr=False)
class Channel:
    """A Markov chain of conditions, each of which sets a server's speed and adds to its loss. See also `outages`.

    Condition 0 counts as up, and all others as down, for the parameters `up1` and `down1` of a sweep.

    Parameters
    ----------
    generator
        The rates among the conditions, in your unit of time. Each row sums to 0, and each condition leads to all.
    speeds
        How many times its usual pace service runs at in each condition. 0 pauses it. By default, all 1.
    losses
        The chance that a packet is lost if its service ends in each condition, on top of the server's. By default, 0.

    Examples
    --------
    >>> fa.Channel([[-0.1, 0.1], [1, -1]], speeds=[1, 0]) == fa.outages(up=10, down=1)
    True
    """

    generator: tuple[tuple[float, ...], ...]
    speeds: tuple[float, ...]
    losses: tuple[float, ...]

    def __init__(self, generator: ArrayLike, speeds: ArrayLike | None = None, losses: ArrayLike | None = None) -> None:
        rates = checks.floats("generator", generator)
        _check_generator(rates, max(_ROUNDING, 4 * checks.rounding(generator)))
        size = len(rates)
        paces = checks.vector("speeds", np.ones(size) if speeds is None else speeds, size, "conditions")
        chances = checks.vector("losses", np.zeros(size) if losses is None else losses, size, "conditions", True)
        if not (paces * (1 - chances)).any():
            raise InputError(
                f"this channel never serves: it has speeds={paces.tolist()} and losses={chances.tolist()}. Give some "
                "condition a speed above 0 and a loss below 1."
            )
        vars(self).update(  # it is frozen
            generator=tuple(map(tuple, rates.tolist())), speeds=tuple(paces.tolist()), losses=tuple(chances.tolist())
        )

    def __repr__(self) -> str:
        whole = f"Channel({self.generator}, speeds={self.speeds}, losses={self.losses})" if len(self.speeds) < 4 else ""
        brief = f"<Channel of {len(self.speeds)} conditions, up {mean_up(self):.4g} and down {mean_down(self):.4g}>"
        return whole if 0 < len(whole) <= 100 else brief

    @cached_property
    def _moves(self) -> Floats:
        return np.maximum(np.array(self.generator), 0)

    @cached_property
    def _times_away(self) -> Floats:
        """The mean time in each condition after the first, between leaving the first and coming back."""
        rates = np.column_stack((self._moves[1:, 1:], self._moves[1:, 0]))
        return self._moves[0, 1:] / self._moves[0].sum() @ rewards_to_come(rates, np.eye(len(rates)))


def outages(up: float, down: float, order: int = 1, speed: float = 0.0, loss: float = 0.0) -> Channel:
    """Return a channel that is up for exponential times, and down for Erlang ones.

    Parameters
    ----------
    up, down
        The mean length of each.
    order
        The Erlang order of an outage. A higher one makes their lengths more alike.
    speed
        The pace of service in an outage. By default it pauses.
    loss
        The chance of loss in an outage. With `speed=1` this is the Gilbert-Elliott model of bursty loss.

    Examples
    --------
    >>> round(fa.solve(fa.System([fa.Server(1, channel=fa.outages(up=8, down=2))])).aoi.mean(), 9)
    2.9
    """
    cure = "For a link that is never down, leave the channel out."
    up, down = checks.positive("up", up, cure), checks.positive("down", down, cure)
    order = checks.count("order", order, cure="Use 1 for exponential outages.")
    if order >= MAX_CONDITIONS:
        raise LimitError(f"order={order:,} is past the limit of {MAX_CONDITIONS - 1}. A few phases serve well.")
    speed, loss = checks.speed("speed", speed), checks.loss("loss", loss)
    rates = np.array([1 / up] + [order / down] * order)
    generator = rates[:, None] * (np.roll(np.eye(order + 1), 1, axis=1) - np.eye(order + 1))
    return Channel(generator, [1.0] + [speed] * order, [0.0] + [loss] * order)


def moves_of(channel: Channel) -> Floats:
    """The generator without its diagonal."""
    return channel._moves


def mean_up(channel: Channel) -> float:
    """The mean stay in condition 0."""
    return float(1 / channel._moves[0].sum()) if len(channel.speeds) > 1 else math.inf


def mean_down(channel: Channel) -> float:
    """The mean time away from condition 0."""
    return float(channel._times_away.sum())


def shares_of_time(channel: Channel) -> Floats:
    times = np.append(mean_up(channel), channel._times_away) if len(channel.speeds) > 1 else np.ones(1)
    return times / times.sum()


def rate_multipliers(channel: Channel, up: Any, down: Any, size: int = 1) -> Floats:
    """By point and condition: what multiplies the rates out of it, to give those mean times. None keeps a time."""
    multipliers = np.ones((len(channel.speeds), size))
    multipliers[0] = 1 if up is None else mean_up(channel) / up
    multipliers[1:] = 1 if down is None else mean_down(channel) / down
    return multipliers.T


def rescaled(channel: Channel | None, up: float | None, down: float | None) -> Channel | None:
    """The channel with other mean times. With none to rescale, both give plain outages."""
    if up == math.inf or down == 0:  # it never leaves condition 0
        is_plain = channel is None or (channel.speeds[0], channel.losses[0]) == (1, 0)
        return None if channel is None or is_plain else Channel([[0]], channel.speeds[:1], channel.losses[:1])
    if not has_outages(channel) and (up is None or down is None):
        raise InputError(
            f"{'down' if up is None else 'up'} is given for a server that has no outages. Give both up and down, or "
            "give the server a channel."
        )
    base = with_outages(channel)
    return Channel(np.array(base.generator) * rate_multipliers(base, up, down).T, base.speeds, base.losses)


def has_outages(channel: Channel | None) -> bool:
    return channel is not None and len(channel.speeds) > 1


def with_outages(channel: Channel | None) -> Channel:
    """The channel itself, or plain outages of mean 1 if it has none."""
    if channel is not None and has_outages(channel):
        return channel
    speed, loss = (channel.speeds[0], channel.losses[0]) if channel else (1, 0)
    return Channel([[-1, 1], [1, -1]], [speed, 0], [loss, 0])


def _check_generator(rates: Floats, rounding: float) -> None:
    if rates.ndim != 2 or rates.shape[0] != rates.shape[1] or not rates.size:
        raise InputError(f"generator has shape {rates.shape}. Give a square matrix, with a row for each condition.")
    if len(rates) > MAX_CONDITIONS:
        raise LimitError(f"{len(rates):,} conditions are past the limit of {MAX_CONDITIONS:,}. Merge some.")
    checks.rates_of_generator(rates)
    checks.refuse(
        np.abs(rates.sum(axis=1)) > rounding * np.abs(rates.diagonal()),
        "row {at} of generator sums to {total:g}, not 0. Give rates, not probabilities, and "
        "set the diagonal to minus the total rate out of that condition.",
        total=rates.sum(axis=1),
    )
    for linked, words in ((rates > 0, "never leads back to"), (rates.T > 0, "is never reached from")):
        checks.refuse(
            ~checks.leads_to(linked, np.arange(len(rates)) == 0),
            "this channel is reducible: condition {at} {words} condition 0. Add a rate that joins them, or leave it "
            "out.",
            words=words,
        )
