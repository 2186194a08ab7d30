"""The physical rules of docs/model.md, as steps from one world to the next.

They know nothing of the tagged packet (`tagging`), and keep all that they are given (`forgetting` trims it).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from fastaoi.model.asking import Choices
from fastaoi.model.channel import Channel, moves_of
from fastaoi.model.server import Server
from fastaoi.model.service import EXPONENTIAL, Service
from fastaoi.states.causes import Cause, Kind
from fastaoi.states.sources import Poisson, Sources
from fastaoi.states.world import FRESH, OBSOLETE, Packet, Step, World


class Conditions(NamedTuple):
    """All that the states depend on in a channel. The default is that of a server with none."""

    speeds: tuple[float, ...] = (1.0,)
    losses: tuple[float, ...] = (0.0,)
    moves: tuple[tuple[int, int], ...] = ()


class Link(NamedTuple):
    """All that the states depend on in a server."""

    delivers: bool
    losses: tuple[Kind, ...]
    """The ways in which it can lose a packet."""
    service: Service = EXPONENTIAL
    conditions: Conditions = Conditions()

    @property
    def is_plain(self) -> bool:
        """Whether its service is exponential, and it has no channel."""
        return self.service == EXPONENTIAL and self.conditions == Conditions()

    @classmethod
    def of(cls, server: Server) -> "Link":
        return _link(server.loss > 0, server.loss < 1, server.service, server.channel)


@lru_cache(maxsize=64)
def _link(loses: bool, delivers: bool, service: Service, channel: Channel | None) -> Link:
    conditions = Conditions()
    if channel:
        moves = tuple((origin, target) for origin, target in np.argwhere(moves_of(channel)).tolist())
        conditions = Conditions(channel.speeds, channel.losses, moves)
    is_spoilt = delivers and any(map(min, conditions.speeds, conditions.losses))
    losses = (Kind.LOSS,) * loses + (Kind.CHANNEL_LOSS,) * is_spoilt
    return Link(delivers, losses, service, conditions)


class Dispatcher(Protocol):
    """A dispatch rule, as the solvers see it."""

    @property
    def reads(self) -> frozenset[str]:
        """The fields of the view that its decisions depend on."""

    @property
    def is_default(self) -> bool: ...

    def decide(self, world: World, source: int) -> Choices: ...


@dataclass(frozen=True)
class Rules:
    links: tuple[Link, ...]
    """Fastest first."""
    freezes: bool
    preempt: bool
    dispatcher: Dispatcher = field(repr=False)
    sources: Sources

    @property
    def births_in_freezes(self) -> bool:
        return self.freezes and isinstance(self.sources, Poisson) and self.sources.buffer

    def without_phases(self) -> "Rules":
        """All that the worlds depend on."""
        return replace(self, links=tuple(Link(link.delivers, link.losses) for link in self.links))

    def with_source_count(self, count: int) -> "Rules":
        return replace(self, sources=replace(self.sources, count=count))

    def first_steps(self) -> list[Step]:
        """How the system starts, from idle servers."""
        return self._finish(self._thaw(World(packets=(None,) * len(self.links))))

    def steps(self, world: World, ends_at: int | None = None) -> list[Step]:
        """All that can happen next. No offer follows the acceptance of a packet whose `born` is `ends_at`."""
        if world.offering:
            return self._finish(self.sources.events(world))
        events: list[Step] = []
        for server, packet in enumerate(world.packets):
            if packet is not None:
                events += self._end_service(world, server, packet, packet.born == ends_at)
        events += self.sources.events(world)
        if world.frozen:
            events += self._thaw(world)
        return self._finish(events)

    def _finish(self, events: Iterable[Step]) -> list[Step]:
        """Put each offer to the dispatch rule, until none is left. A send can lead to another offer."""
        finished, unfinished = [], list(events)[::-1]
        while unfinished:
            step = unfinished.pop()
            if step.offer is None:
                finished.append(step)
            else:
                unfinished += list(self._dispatch(step, step.offer))[::-1]
        return finished

    def _dispatch(self, step: Step, packet: Packet) -> Iterator[Step]:
        for servers, chance in self.dispatcher.decide(step.world, packet.source):
            chosen = step if chance == 1 else step._replace(weight=step.weight * chance)
            if servers:
                yield from self.sources.after_send(self._send(chosen, packet, servers))
            else:
                yield from self.sources.after_decline(chosen._replace(offer=None), packet)

    def _send(self, step: Step, packet: Packet, servers: tuple[int, ...]) -> Step:
        """Put a copy on each server, and begin the freeze."""
        packets, copy = list(step.world.packets), packet._replace(sent=FRESH + len(step.sent))
        for server in servers:
            packets[server] = copy
        world = step.world._replace(packets=tuple(packets), frozen=self.freezes)
        sent, copies = (*step.sent, packet), step.copies + (packet,) * len(servers)
        return step._replace(world=world, sent=sent, copies=copies, started=step.started + servers, offer=None)

    def _end_service(self, world: World, server: int, packet: Packet, is_last: bool) -> Iterator[Step]:
        link = self.links[server]
        freed = world._replace(packets=(*world.packets[:server], None, *world.packets[server + 1 :]))
        if link.delivers and packet.born == OBSOLETE:
            yield from self.sources.after_service(Step(Cause(Kind.DELIVERY, server), 1.0, freed))
        elif link.delivers:
            accepted = Step(Cause(Kind.DELIVERY, server), 1.0, self._accept(freed, packet), accepted=packet)
            yield from [accepted] if is_last else self.sources.after_service(accepted)
        for kind in link.losses:
            yield from self.sources.after_service(Step(Cause(kind, server), 1.0, freed))

    def _accept(self, world: World, accepted: Packet) -> World:
        """The packet's other copies, and the older packets of its source, become obsolete."""
        held = list(world.held)
        for place, packet in enumerate(held):
            if packet and packet.source == accepted.source and packet.born <= accepted.born:
                held[place] = None if self.preempt else packet._replace(born=OBSOLETE)
        return world.with_held(held)

    def _thaw(self, world: World) -> Iterable[Step]:
        return self.sources.after_thaw(Step(Cause(Kind.THAW), 1.0, world._replace(frozen=False)))
