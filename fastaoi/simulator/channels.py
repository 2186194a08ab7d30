"""The channels of a running system."""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.jit import helper
from fastaoi.model.channel import moves_of, shares_of_time
from fastaoi.model.system import System
from fastaoi.simulator.state import NONE, NOW, State


class Channels(NamedTuple):
    """By server. One with no channel stays in a condition 0 that changes nothing."""

    moves: Floats
    """By condition, the cumulative rates to each other."""
    speeds: Floats
    losses: Floats
    """By condition. The losses include the server's own."""
    condition: Ints
    paused_work: Floats
    """What is left of a service that is paused."""
    returns: Ints
    """How often it has come back to condition 0."""

    @classmethod
    def of(cls, system: System, unit: float) -> "Channels":
        channels = [server.channel for server in system.servers]
        count, most = len(channels), max((len(channel.speeds) for channel in channels if channel), default=1)
        moves, speeds, losses = np.zeros((count, most, most)), np.ones((count, most)), np.zeros((count, most))
        for place, channel in enumerate(channels):
            if channel:
                size = len(channel.speeds)
                moves[place, :size, :size] = moves_of(channel) * unit
                speeds[place, :size], losses[place, :size] = channel.speeds, channel.losses
        own = np.array([[server.loss] for server in system.servers])
        zeros = np.zeros(count, np.int64)
        return cls(moves.cumsum(axis=2), speeds, own + (1 - own) * losses, zeros, np.zeros(count), zeros.copy())

    def start(self, system: System, state: State, random: np.random.Generator) -> None:
        """Each begins in its stationary law, since a slow one would not forget its start in the warm-up."""
        for place, server in enumerate(system.servers):
            if server.channel and self.moves[place].any():
                shares = shares_of_time(server.channel)
                self.condition[place] = random.choice(len(shares), p=shares)
                state.changes[place] = random.standard_exponential() / self.moves[place, self.condition[place], -1]


@helper(inline=True)
def serve(channels: Channels, state: State, server: int, work: float) -> None:
    """Set when a server ends so much `work`, if its condition lasts."""
    speed = channels.speeds[server, channels.condition[server]]
    channels.paused_work[server] = work
    state.ends[server] = state.times[NOW] + work / speed if speed else math.inf


@helper(inline=True)
def change(channels: Channels, state: State, server: int, random: np.random.Generator) -> None:
    """Move a channel to its next condition."""
    before, following = channels.condition[server], 0
    chance = random.random() * channels.moves[server, before, -1]
    while channels.moves[server, before, following] <= chance:
        following += 1
    channels.condition[server] = following
    channels.returns[server] += following == 0
    state.changes[server] = state.times[NOW] + random.standard_exponential() / channels.moves[server, following, -1]
    if state.source[server] != NONE:
        speed = channels.speeds[server, before]
        serve(
            channels,
            state,
            server,
            (state.ends[server] - state.times[NOW]) * speed if speed else channels.paused_work[server],
        )
