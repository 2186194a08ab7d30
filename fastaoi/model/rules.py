"""The physical rules of docs/model.md, as steps from one state of the servers to the next.

They know nothing of the tagged packet (`tagging`), and keep all that they are given (`forgetting` trims it). Servers
are listed fastest first.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import NamedTuple, Protocol

from fastaoi.model import service
from fastaoi.model.causes import Cause, Kind
from fastaoi.model.service import Service

OBSOLETE = -(10**9)
"""The `born` of an obsolete packet."""
_FRESH = 1000  # new packets count from here, above any number that a stored state holds


class Packet(NamedTuple):
    source: int
    born: int
    """No time, but a rank: a larger number is newer, and copies share it.

    Within a step, new packets count up from _FRESH. `forgetting` then ranks each as NEWER (1), TAGGED (0), or OLDER
    (-1, -2, ...). A packet that has been overtaken is OBSOLETE.
    """
    sent: int = 0
    """A larger number was sent later."""
    phase: int = 0


class World(NamedTuple):
    """What the servers and the waiting place hold, and whether a freeze is running."""

    packets: tuple[Packet | None, ...]
    """By server."""
    waiting: Packet | None = None
    frozen: bool = False
    offering: bool = False
    """Whether a fresh packet is about to be offered. It is set only where offers can repeat without bound."""


class Step(NamedTuple):
    """An event, with all that follows from it at the same instant."""

    cause: Cause
    weight: float
    """The rate, as a multiple of the cause's."""
    world: World
    accepted: Packet | None = None
    fresh: tuple[Packet, ...] = ()
    """The new packets that were sent, or that took the waiting place."""
    sent: tuple[Packet, ...] = ()


class Link(NamedTuple):
    """All that the states depend on in a server."""

    service: Service
    loses: bool
    delivers: bool


class Dispatcher(Protocol):
    """A dispatch rule, as the solvers see it."""

    @property
    def reads(self) -> frozenset[str]:
        """The fields of the view that its decisions depend on."""

    @property
    def loops(self) -> bool:
        """Whether its sends at one instant can come back to where they began."""

    @property
    def is_default(self) -> bool: ...

    def decide(self, world: World, source: int) -> tuple[int, ...]: ...


@dataclass(frozen=True)
class Rules:
    links: tuple[Link, ...]
    freezes: bool
    preempt: bool
    dispatcher: Dispatcher = field(repr=False)
    sources: int = 1
    """Fewer than the system has, where `forgetting` counts all other sources as one."""
    arrivals: bool = False
    """Whether packets come as Poisson arrivals, and not at will."""
    buffer: bool = False

    @property
    def births_in_freezes(self) -> bool:
        return self.buffer and self.freezes

    def first_steps(self) -> Iterator[Step]:
        """How the system starts, from idle servers."""
        return self._resume(Step(Cause(Kind.THAW), 1.0, World((None,) * len(self.links))))

    def steps(self, world: World, ends_at: int | None = None) -> Iterator[Step]:
        """All that can happen next. No offer follows the acceptance of a packet whose `born` is `ends_at`."""
        if world.offering:
            yield from self._offer_fresh(Step(Cause(Kind.OFFER), 1.0, world._replace(offering=False)))
            return
        for server, packet in enumerate(world.packets):
            if packet is not None:
                yield from self._serve(world, server, packet, packet.born == ends_at)
        for source in range(self.sources if self.arrivals else 0):
            yield from self._arrive(world, source)
        if world.frozen:
            yield from self._resume(Step(Cause(Kind.THAW), 1.0, World(world.packets, world.waiting)))

    def _serve(self, world: World, server: int, packet: Packet, is_last: bool) -> Iterator[Step]:
        link, before, after = self.links[server], world.packets[:server], world.packets[server + 1 :]
        for phase, rate in self._moves[server](packet.phase):
            if phase != service.DONE:
                packets = (*before, Packet(packet.source, packet.born, packet.sent, phase), *after)
                yield Step(Cause(Kind.PHASE, server), rate, World(packets, world.waiting, world.frozen))
                continue
            freed = World((*before, None, *after), world.waiting, world.frozen)
            if link.delivers and packet.born == OBSOLETE:
                yield from self._resume(Step(Cause(Kind.DELIVERY, server), rate, freed))
            elif link.delivers:
                accepted = Step(Cause(Kind.DELIVERY, server), rate, self._accept(freed, packet), packet)
                yield from [accepted] if is_last else self._resume(accepted)
            if link.loses:
                yield from self._resume(Step(Cause(Kind.LOSS, server), rate, freed))

    def _accept(self, world: World, accepted: Packet) -> World:
        """The packet's other copies, and the older packets of its source, become obsolete."""
        held = [*world.packets, world.waiting]
        for place, packet in enumerate(held):
            if packet and packet.source == accepted.source and packet.born <= accepted.born:
                held[place] = None if self.preempt else Packet(packet.source, OBSOLETE, packet.sent, packet.phase)
        return World(tuple(held[:-1]), held[-1], world.frozen)

    def _arrive(self, world: World, source: int) -> Iterator[Step]:
        """An arrival that is dropped changes nothing, and is no step."""
        cause, packet = Cause(Kind.ARRIVAL, source), Packet(source, _FRESH)
        if servers := () if world.frozen else self.dispatcher.decide(world, source):
            yield from self._send(Step(cause, 1.0, world, fresh=(packet,)), packet, servers)
        elif self.buffer:
            yield Step(cause, 1.0, World(world.packets, packet, world.frozen), fresh=(packet,))

    def _resume(self, step: Step) -> Iterator[Step]:
        """Make the offer that is due after the end of a freeze, of a service or, at will, of a send."""
        world = step.world
        if world.frozen or (self.arrivals and world.waiting is None):
            return iter([step])
        if world.waiting is not None:
            servers = self.dispatcher.decide(world, world.waiting.source)
            emptied = step._replace(world=World(world.packets))
            return self._send(emptied, world.waiting, servers) if servers else iter([step])
        if self.dispatcher.loops:
            return iter([step._replace(world=world._replace(offering=True))])
        return self._offer_fresh(step)

    def _offer_fresh(self, step: Step) -> Iterator[Step]:
        for source in range(self.sources):
            drawn = step
            if self.sources > 1:
                drawn = step._replace(cause=step.cause._replace(draws=tuple(sorted((*step.cause.draws, source)))))
            if servers := self.dispatcher.decide(step.world, source):
                packet = Packet(source, _FRESH + len(step.fresh))
                for sent in self._send(drawn._replace(fresh=(*step.fresh, packet)), packet, servers):
                    yield from self._resume(sent)
            else:
                yield drawn

    def _send(self, step: Step, packet: Packet, servers: tuple[int, ...]) -> Iterator[Step]:
        """Put a copy on each server, in each phase in which its service can start, and begin the freeze."""
        packets = list(step.world.packets)
        for starts in product(*(self._starts[server] for server in servers)):
            for server, (phase, _) in zip(servers, starts, strict=True):
                packets[server] = Packet(packet.source, packet.born, _FRESH + len(step.sent), phase)
            weight = step.weight * math.prod(chance for _, chance in starts)
            world = World(tuple(packets), step.world.waiting, self.freezes)
            yield Step(step.cause, weight, world, step.accepted, step.fresh, (*step.sent, packet))

    @cached_property
    def _starts(self) -> list[list[tuple[int, float]]]:
        return [service.starts(link.service) for link in self.links]

    @cached_property
    def _moves(self) -> list[Callable[[int], list[tuple[int, float]]]]:
        return [lru_cache(maxsize=None)(partial(service.moves, link.service)) for link in self.links]

    def __getstate__(self) -> dict[str, object]:
        """The caches above cannot be pickled."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}
