"""The physical rules of docs/model.md, as steps from one world to the next.

They know nothing of the tagged packet (`tagging`), and keep all that they are given (`forgetting` trims it).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import NamedTuple, Protocol

from fastaoi.model import service
from fastaoi.model.server import Server
from fastaoi.model.service import Service
from fastaoi.states.causes import Cause, Kind
from fastaoi.states.sources import Poisson, Sources
from fastaoi.states.world import FRESH, OBSOLETE, Packet, Step, World


class Link(NamedTuple):
    """All that the states depend on in a server."""

    service: Service
    loses: bool
    delivers: bool

    @classmethod
    def of(cls, server: Server) -> "Link":
        return cls(server.service, loses=server.loss > 0, delivers=server.loss < 1)


class Dispatcher(Protocol):
    """A dispatch rule, as the solvers see it."""

    @property
    def reads(self) -> frozenset[str]:
        """The fields of the view that its decisions depend on."""

    @property
    def is_default(self) -> bool: ...

    def decide(self, world: World, source: int) -> tuple[int, ...]: ...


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
                events += self._serve(world, server, packet, packet.born == ends_at)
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
        if servers := self.dispatcher.decide(step.world, packet.source):
            for sent in self._send(step, packet, servers):
                yield from self.sources.after_send(sent)
        else:
            yield from self.sources.after_decline(step._replace(offer=None), packet)

    def _send(self, step: Step, packet: Packet, servers: tuple[int, ...]) -> Iterator[Step]:
        """Put a copy on each server, in each phase in which its service can start, and begin the freeze."""
        packets = list(step.world.packets)
        for starts in product(*(self._starts[server] for server in servers)):
            for server, (phase, _) in zip(servers, starts, strict=True):
                packets[server] = packet._replace(sent=FRESH + len(step.sent), phase=phase)
            weight = step.weight * math.prod(chance for _, chance in starts)
            world = step.world._replace(packets=tuple(packets), frozen=self.freezes)
            yield step._replace(weight=weight, world=world, sent=(*step.sent, packet), offer=None)

    def _serve(self, world: World, server: int, packet: Packet, is_last: bool) -> Iterator[Step]:
        link, before, after = self.links[server], world.packets[:server], world.packets[server + 1 :]
        for phase, rate in self._moves[server](packet.phase):
            if phase != service.DONE:
                packets = (*before, packet._replace(phase=phase), *after)
                yield Step(Cause(Kind.PHASE, server), rate, world._replace(packets=packets))
                continue
            freed = world._replace(packets=(*before, None, *after))
            if link.delivers and packet.born == OBSOLETE:
                yield from self.sources.after_service(Step(Cause(Kind.DELIVERY, server), rate, freed))
            elif link.delivers:
                accepted = Step(Cause(Kind.DELIVERY, server), rate, self._accept(freed, packet), accepted=packet)
                yield from [accepted] if is_last else self.sources.after_service(accepted)
            if link.loses:
                yield from self.sources.after_service(Step(Cause(Kind.LOSS, server), rate, freed))

    def _accept(self, world: World, accepted: Packet) -> World:
        """The packet's other copies, and the older packets of its source, become obsolete."""
        held = list(world.held)
        for place, packet in enumerate(held):
            if packet and packet.source == accepted.source and packet.born <= accepted.born:
                held[place] = None if self.preempt else packet._replace(born=OBSOLETE)
        return world.with_held(held)

    def _thaw(self, world: World) -> Iterable[Step]:
        return self.sources.after_thaw(Step(Cause(Kind.THAW), 1.0, world._replace(frozen=False)))

    @cached_property
    def _starts(self) -> list[list[tuple[int, float]]]:
        return [service.starts(link.service) for link in self.links]

    @cached_property
    def _moves(self) -> list[Callable[[int], list[tuple[int, float]]]]:
        return [lru_cache(maxsize=None)(partial(service.moves, link.service)) for link in self.links]

    def __getstate__(self) -> dict[str, object]:
        """The caches above cannot be pickled."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}
