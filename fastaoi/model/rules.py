"""The rules of the model, as moves between states. A new policy changes this file alone.

Two chains follow these rules. The recurrent chain (the paper's W) shows what a new packet finds. The absorbing chain
(the paper's Y or Z) follows one tagged packet from its generation until it fails, or until the next packet after it
is accepted. A state keeps only what can still matter, so packets carry stamps in place of their times:

    1   newer than the tagged packet. Their order is of no account, since any delivery of one ends the chain.
    0   the tagged packet.
    <0  older. Their order matters only under preemption. In the recurrent chain all packets count as older.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, IntEnum
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from fastaoi.model import service
from fastaoi.model.service import Service

TAGGED, NEWER = 0, 1


class Stage(IntEnum):
    RECURRENT = 0
    IN_FLIGHT = 1
    DELIVERED = 2


class Outcome(Enum):
    SUCCESS = "success"
    FAILURE = "failure"


class Cause(IntEnum):
    """What sets the rate of a server's event: μ, μ·(1 - loss) or μ·loss."""

    PHASE = 0
    DELIVERY = 1
    LOSS = 2


Packets = tuple[tuple[int, int] | None, ...]
"""For each server, the stamp and service phase of its packet, or None if it is idle."""


class State(NamedTuple):
    stage: Stage
    packets: Packets
    frozen: bool


class Link(NamedTuple):
    """All that the states depend on in a server."""

    service: Service
    loses: bool
    delivers: bool


@dataclass(frozen=True)
class Rules:
    """A policy on some servers, which are listed fastest first."""

    links: tuple[Link, ...]
    freezes: bool
    preempt: bool

    @property
    def empty(self) -> State:
        return State(Stage.RECURRENT, (None,) * len(self.links), False)

    def events(self, state: State) -> Iterator[tuple[int, Cause, float, State | Outcome]]:
        """What can happen at the servers: the server, the cause, the rate as a multiple of it, and the result."""
        for server, packet in enumerate(state.packets):
            if packet is None:
                continue
            link = self.links[server]
            for phase, rate in self._moves[server][packet[1]]:
                if phase != service.DONE:
                    packets = (*state.packets[:server], (packet[0], phase), *state.packets[server + 1 :])
                    yield server, Cause.PHASE, rate, State(state.stage, packets, state.frozen)
                    continue
                if link.delivers:
                    yield server, Cause.DELIVERY, rate, self._deliver(state, server, packet[0])
                if link.loses:
                    yield server, Cause.LOSS, rate, self._lose(state, server, packet[0])

    def thaw(self, state: State) -> State:
        """The state just after a freeze ends."""
        return State(state.stage, state.packets, False)

    def resume(self, state: State) -> Iterator[tuple[float, State]]:
        """Let the source send whatever it can at this instant. Yields each result with its probability."""
        servers = self._send_on(state)
        if not servers:
            return iter([(1.0, state)])
        return self._send(state, servers, state.stage, len(servers) if state.stage == Stage.RECURRENT else -NEWER)

    def tag(self, state: State) -> Iterator[tuple[float, State]]:
        """Where the absorbing chain starts for each packet that `resume` sends from a recurrent state."""
        servers = self._send_on(state)
        for place in range(len(servers)):
            yield from self._send(state, servers, Stage.IN_FLIGHT, place)

    def most_states(self) -> float:
        """An upper bound on the states of the absorbing chain, freeze phases aside, found without exploring."""
        orders = [float(min(link.service.order, 10**20)) for link in self.links]
        total = 0.0
        for idle in (0, 1) if self.freezes else (0,):
            total += math.prod(idle + order * (1 if self.preempt else 2) for order in orders)
            for tagged, own in enumerate(orders):
                by_older = np.ones(1)
                for order in orders[:tagged] + orders[tagged + 1 :]:
                    by_older = np.convolve(by_older, [idle + order, order])
                total += own * sum(ways * math.factorial(n * self.preempt) for n, ways in enumerate(by_older))
        return total

    def most_transitions(self) -> float:
        """A rough bound. Filling several servers at once branches over all of their first phases."""
        branches = [len(starts) for starts in self._starts]
        at_once = self.preempt and not self.freezes
        return self.most_states() * len(self.links) * (math.prod(branches) if at_once else max(branches))

    def _send_on(self, state: State) -> list[int]:
        if state.frozen:
            return []
        idle = [server for server, packet in enumerate(state.packets) if packet is None]
        return idle[:1] if self.freezes else idle

    def _send(self, state: State, servers: list[int], stage: Stage, tagged: int) -> Iterator[tuple[float, State]]:
        """Send on `servers` in turn. Stamps count from the send numbered `tagged`, which may lie outside them."""
        packets = [packet and (packet[0] - max(tagged, 0), packet[1]) for packet in state.packets]
        for starts in product(*(self._starts[server] for server in servers)):
            for place, (server, (phase, _)) in enumerate(zip(servers, starts, strict=True)):
                packets[server] = (min(place - tagged, NEWER), phase)
            frozen = self.freezes and not self._clock_is_moot(stage, tuple(packets))
            yield math.prod(chance for _, chance in starts), State(stage, self._renumber(tuple(packets)), frozen)

    def _clock_is_moot(self, stage: Stage, packets: Packets) -> bool:
        """Whether the chain must end before any server falls idle, as in the paper's state 14."""
        return stage == Stage.DELIVERED and all(
            packet and packet[0] == NEWER and not link.loses for packet, link in zip(packets, self.links, strict=True)
        )

    def _deliver(self, state: State, server: int, stamp: int) -> State | Outcome:
        if stamp == NEWER:
            return Outcome.SUCCESS if state.stage == Stage.DELIVERED else Outcome.FAILURE
        packets = _without(state.packets, server)
        if self.preempt:
            packets = tuple(packet if packet and packet[0] > stamp else None for packet in packets)
        return State(Stage.DELIVERED if stamp == TAGGED else state.stage, self._renumber(packets), state.frozen)

    def _lose(self, state: State, server: int, stamp: int) -> State | Outcome:
        if stamp == TAGGED:
            return Outcome.FAILURE
        return State(state.stage, self._renumber(_without(state.packets, server)), state.frozen)

    def _renumber(self, packets: Packets) -> Packets:
        """Give the older packets the stamps -1, -2, ..., or all -1 where their order has no effect."""
        older = sorted((packet[0] for packet in packets if packet and packet[0] < 0), reverse=True)
        stamps = {stamp: -place if self.preempt else -1 for place, stamp in enumerate(older, 1)}
        return tuple(packet and (stamps.get(packet[0], packet[0]), packet[1]) for packet in packets)

    @cached_property
    def _starts(self) -> list[list[tuple[int, float]]]:
        return [service.starts(link.service) for link in self.links]

    @cached_property
    def _moves(self) -> list[list[list[tuple[int, float]]]]:
        return [[service.moves(link.service, phase) for phase in range(link.service.order)] for link in self.links]


def _without(packets: Packets, server: int) -> Packets:
    return (*packets[:server], None, *packets[server + 1 :])


def describe(state: State, rules: Rules, numbers: list[int]) -> str:
    """A state of the absorbing chain in words. `numbers` are the servers' places in the user's list, from 0."""
    delivered = state.stage == Stage.DELIVERED
    words = {}
    for number, packet, link in zip(numbers, state.packets, rules.links, strict=True):
        if packet is None:
            words[number] = "idle"
            continue
        older = "obsolete" if delivered else f"older{-packet[0]}" if rules.preempt else "older"
        role = {TAGGED: "tagged", NEWER: "newer"}.get(packet[0], older)
        words[number] = f"{role}@{packet[1] + 1}" if link.service.order > 1 else role
    servers = " ".join(f"S{number + 1}={words[number]}" for number in sorted(words))
    return f"{'delivered' if delivered else 'in-flight'} {servers}"
