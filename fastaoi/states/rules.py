"""The physical rules of docs/model.md, as steps from one occupancy to the next.

An *occupancy* is what the servers hold. It knows nothing of service phases or of channels, which `phases` adds later.
The rules know nothing of the tagged packet (`tagging`), and keep all that they are given (`forgetting` trims it).
Occupancies and steps are changed only by name, with `_replace`, so that a new field is carried along.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastaoi.model.asking import Choices
from fastaoi.model.channel import Channel, moves_of
from fastaoi.model.server import Server
from fastaoi.model.service import EXPONENTIAL, Service
from fastaoi.model.system import System, weights_of

OBSOLETE = -(10**9)
"""The `born` of an obsolete packet."""
FRESH = 1000
"""Within a step, births and sendings count from here, above any number that a stored state holds."""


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


class BaseRate(NamedTuple):
    """What sets the rate of an edge. A skeleton lists them, and a batch has a column of numbers for each."""

    kind: Kind
    index: int = 0  # type: ignore[assignment]
    """The server, the source, or the place of a move among those of all channels."""
    draws: tuple[int, ...] = ()
    """The sources that are drawn for the offers that follow. The rate is multiplied by the share of each."""


class Packet(NamedTuple):
    source: int
    born: int
    """No time, but a rank: a larger number is newer, and copies share it.

    Within a step, new packets count up from FRESH. `forgetting` then ranks each as NEWER (1), TAGGED (0), or OLDER
    (-1, -2, ...). A packet that has been overtaken is OBSOLETE.
    """
    sent: int = 0
    """A larger number was sent later."""


class Occupancy(NamedTuple):
    """What the servers and the waiting place hold, and whether a freeze is running."""

    packets: tuple[Packet | None, ...]
    """By server, fastest first."""
    waiting: Packet | None = None
    frozen: bool = False
    offering: bool = False
    """Whether a fresh packet is about to be offered. It is set only where offers can repeat without bound."""
    turn: int = 0
    """The place in the schedule of the source that is next."""

    @property
    def held(self) -> tuple[Packet | None, ...]:
        """What is in each place: the servers, and last the waiting place."""
        return (*self.packets, self.waiting)

    @property
    def idle(self) -> tuple[int, ...]:
        return tuple([server for server, packet in enumerate(self.packets) if packet is None])

    @property
    def busy(self) -> tuple[int, ...]:
        """The other servers, in the order in which they got their packets."""
        sendings = sorted((packet.sent, server) for server, packet in enumerate(self.packets) if packet)
        return tuple(server for _, server in sendings)

    def with_held(self, held: list[Packet | None]) -> "Occupancy":
        return self._replace(packets=tuple(held[:-1]), waiting=held[-1])


class Step(NamedTuple):
    """An event, with all that follows from it at the same instant."""

    base_rate: BaseRate
    weight: float
    """The rate, as a multiple of the base rate's."""
    occupancy: Occupancy
    accepted: Packet | None = None
    fresh: tuple[Packet, ...] = ()
    """The packets that were born."""
    sent: tuple[Packet, ...] = ()
    copies: tuple[Packet, ...] = ()
    """Each packet that was sent, once for each of its servers."""
    started: tuple[int, ...] = ()
    """The servers that began a service."""
    offer: Packet | None = None
    """A packet on which the dispatch rule has yet to decide. A finished step has none."""


@dataclass(frozen=True)
class Sources:
    """When packets are born and offered: rules 1, 3, 8 and 9. Each kind of source is a subclass, with what it adds.

    Each `after_` method is given a step as far as that moment, and returns the ways in which it goes on.

    To offer a packet is to put it in the step's `offer`. `Rules` then asks the dispatch rule, and calls back.
    """

    count: int
    """Fewer than the system has, where `forgetting` counts all other sources as one."""
    buffer: bool = False
    schedule: tuple[int, ...] = ()
    loops: bool = False
    """Whether sends at one instant can come back to where they began. Each offer is then an occupancy itself."""

    def events(self, occupancy: Occupancy) -> Iterable[Step]:
        """What the sources do unprompted."""
        return ()

    def after_service(self, step: Step) -> Iterable[Step]:
        """A packet that waits is offered again."""
        waiting = step.occupancy.waiting
        return (step._replace(occupancy=step.occupancy._replace(waiting=None), offer=waiting) if waiting else step,)

    def after_thaw(self, step: Step) -> Iterable[Step]:
        return self.after_service(step)

    def after_send(self, step: Step) -> Iterable[Step]:
        return (step,)

    def after_decline(self, step: Step, packet: Packet) -> Iterable[Step]:
        """With a buffer the packet waits, and otherwise it is dropped."""
        return (step._replace(occupancy=step.occupancy._replace(waiting=packet)) if self.buffer else step,)

    def _create(self, step: Step) -> Iterable[Step]:
        """Offer a fresh packet, of the source whose turn it is, or else of one that is drawn by the shares."""
        for source in (self.schedule[step.occupancy.turn],) if self.schedule else range(self.count):
            draws = tuple(sorted((*step.base_rate.draws, source)))
            base_rate = step.base_rate._replace(draws=draws) if self.count > 1 and not self.schedule else step.base_rate
            packet = Packet(source, born=FRESH + len(step.fresh))
            yield step._replace(base_rate=base_rate, fresh=(*step.fresh, packet), offer=packet)

    def _pass_turn(self, step: Step) -> Step:
        if not self.schedule:
            return step
        return step._replace(occupancy=step.occupancy._replace(turn=(step.occupancy.turn + 1) % len(self.schedule)))


class AtWill(Sources):
    """A fresh packet is offered whenever something has changed, unless a freeze is running."""

    def events(self, occupancy: Occupancy) -> Iterable[Step]:
        if occupancy.offering:
            yield from self._create(Step(BaseRate(Kind.OFFER), 1.0, occupancy._replace(offering=False)))

    def after_service(self, step: Step) -> Iterable[Step]:
        if step.occupancy.frozen:
            return (step,)
        return (step._replace(occupancy=step.occupancy._replace(offering=True)),) if self.loops else self._create(step)

    def after_send(self, step: Step) -> Iterable[Step]:
        return self.after_service(self._pass_turn(step))


class Poisson(Sources):
    """An arrival is offered at once. If it is declined, or falls into a freeze, it waits or is dropped."""

    def events(self, occupancy: Occupancy) -> Iterable[Step]:
        for source in range(self.count):
            packet = Packet(source, born=FRESH)
            arrival = Step(BaseRate(Kind.ARRIVAL, source), 1.0, occupancy, fresh=(packet,))
            yield from self.after_decline(arrival, packet) if occupancy.frozen else [arrival._replace(offer=packet)]

    def after_service(self, step: Step) -> Iterable[Step]:
        return (step,) if step.occupancy.frozen else super().after_service(step)

    def after_decline(self, step: Step, packet: Packet) -> Iterable[Step]:
        """An arrival that is dropped changes nothing, and is no step."""
        return super().after_decline(step, packet) if self.buffer else ()


class Periodic(Sources):
    """The freeze's clock never stops. At each tick a fresh packet is offered, and one that is declined may wait."""

    def after_thaw(self, step: Step) -> Iterable[Step]:
        return map(self._pass_turn, self._create(step._replace(occupancy=step.occupancy._replace(frozen=True))))


def sources_of(system: System) -> Sources:
    kind = Poisson if system.arrivals else Periodic if system.periodic else AtWill
    return kind(len(weights_of(system)), system.buffer, system.schedule or ())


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

    def decide(self, occupancy: Occupancy, source: int) -> Choices: ...


@dataclass(frozen=True)
class Rules:
    links: tuple[Link, ...]
    """Fastest first."""
    freezes: bool
    preempt: bool
    dispatcher: Dispatcher = field(repr=False)
    sources: Sources
    occupancies: float | None = field(default=None, compare=False)
    """A forecast of how many there are to explore, where that will take a while."""

    @property
    def births_in_freezes(self) -> bool:
        return self.freezes and isinstance(self.sources, Poisson) and self.sources.buffer

    @property
    def is_bounded(self) -> bool:
        """Whether `sizes` has a formula for its states."""
        return self.dispatcher.is_default and self.sources == AtWill(1)

    def without_phases(self) -> "Rules":
        """All that the occupancies depend on."""
        return replace(self, links=tuple(Link(link.delivers, link.losses) for link in self.links))

    def with_sources(self, **changes: Any) -> "Rules":
        return replace(self, sources=replace(self.sources, **changes))

    def first_steps(self) -> list[Step]:
        """How the system starts, from idle servers."""
        return self._finish(self._thaw(Occupancy(packets=(None,) * len(self.links))))

    def steps(self, occupancy: Occupancy, ends_at: int | None = None) -> list[Step]:
        """All that can happen next. No offer follows the acceptance of a packet whose `born` is `ends_at`."""
        if occupancy.offering:
            return self._finish(self.sources.events(occupancy))
        events = [
            step
            for server, packet in enumerate(occupancy.packets)
            if packet is not None
            for step in self._end_service(occupancy, server, packet, packet.born == ends_at)
        ]
        events += self.sources.events(occupancy)
        if occupancy.frozen:
            events += self._thaw(occupancy)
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
        for servers, chance in self.dispatcher.decide(step.occupancy, packet.source):
            chosen = step if chance == 1 else step._replace(weight=step.weight * chance)
            if servers:
                yield from self.sources.after_send(self._send(chosen, packet, servers))
            else:
                yield from self.sources.after_decline(chosen._replace(offer=None), packet)

    def _send(self, step: Step, packet: Packet, servers: tuple[int, ...]) -> Step:
        """Put a copy on each server, and begin the freeze."""
        copy = packet._replace(sent=FRESH + len(step.sent))
        packets = [copy if server in servers else held for server, held in enumerate(step.occupancy.packets)]
        occupancy = step.occupancy._replace(packets=tuple(packets), frozen=self.freezes)
        sent, copies = (*step.sent, packet), step.copies + (packet,) * len(servers)
        return step._replace(occupancy=occupancy, sent=sent, copies=copies, started=step.started + servers, offer=None)

    def _end_service(self, occupancy: Occupancy, server: int, packet: Packet, is_last: bool) -> Iterator[Step]:
        link = self.links[server]
        freed = occupancy._replace(packets=(*occupancy.packets[:server], None, *occupancy.packets[server + 1 :]))
        if link.delivers and packet.born != OBSOLETE:
            accepted = Step(BaseRate(Kind.DELIVERY, server), 1.0, self._accept(freed, packet), accepted=packet)
            yield from [accepted] if is_last else self.sources.after_service(accepted)
        in_vain = (Kind.DELIVERY, *link.losses) if link.delivers and packet.born == OBSOLETE else link.losses
        for kind in in_vain:
            yield from self.sources.after_service(Step(BaseRate(kind, server), 1.0, freed))

    def _accept(self, occupancy: Occupancy, accepted: Packet) -> Occupancy:
        """The packet's other copies, and the older packets of its source, become obsolete."""
        held = list(occupancy.held)
        for place, packet in enumerate(held):
            if packet and packet.source == accepted.source and packet.born <= accepted.born:
                held[place] = None if self.preempt else packet._replace(born=OBSOLETE)
        return occupancy.with_held(held)

    def _thaw(self, occupancy: Occupancy) -> Iterable[Step]:
        return self.sources.after_thaw(Step(BaseRate(Kind.THAW), 1.0, occupancy._replace(frozen=False)))
