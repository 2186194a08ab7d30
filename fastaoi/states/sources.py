"""When packets are born and offered: rules 1 and 3 of docs/model.md. Each kind of source is one class."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from fastaoi.model.system import System, weights_of
from fastaoi.states.causes import Cause, Kind
from fastaoi.states.world import FRESH, Packet, Step, World


@dataclass(frozen=True)
class Sources(ABC):
    """Each `after_` method is given a step as far as that moment, and returns the ways in which it goes on.

    To offer a packet is to put it in the step's `offer`. `Rules` then asks the dispatch rule, and calls back.
    """

    count: int
    """Fewer than the system has, where `forgetting` counts all other sources as one."""

    @abstractmethod
    def events(self, world: World) -> Iterable[Step]:
        """What the sources do of their own accord."""

    @abstractmethod
    def after_service(self, step: Step) -> Iterable[Step]: ...

    @abstractmethod
    def after_thaw(self, step: Step) -> Iterable[Step]: ...

    @abstractmethod
    def after_send(self, step: Step) -> Iterable[Step]: ...

    @abstractmethod
    def after_decline(self, step: Step, packet: Packet) -> Iterable[Step]: ...


@dataclass(frozen=True)
class AtWill(Sources):
    """A fresh packet is offered whenever something has changed, unless a freeze is running."""

    loops: bool = False
    """Whether sends at one instant can come back to where they began. Each offer is then a world of its own."""

    def events(self, world: World) -> Iterable[Step]:
        return self._create(Step(Cause(Kind.OFFER), 1.0, world._replace(offering=False))) if world.offering else ()

    def after_service(self, step: Step) -> Iterable[Step]:
        if step.world.frozen:
            return (step,)
        return (step._replace(world=step.world._replace(offering=True)),) if self.loops else self._create(step)

    after_thaw = after_send = after_service

    def after_decline(self, step: Step, packet: Packet) -> Iterable[Step]:
        return (step,)

    def _create(self, step: Step) -> Iterable[Step]:
        """Draw a source by the shares, and offer a fresh packet of it."""
        for source in range(self.count):
            cause = step.cause.with_draw(source) if self.count > 1 else step.cause
            packet = Packet(source, born=FRESH + len(step.fresh))
            yield step._replace(cause=cause, fresh=(*step.fresh, packet), offer=packet)


@dataclass(frozen=True)
class Poisson(Sources):
    """An arrival is offered at once. If it is declined, or falls into a freeze, it waits or is dropped."""

    buffer: bool

    def events(self, world: World) -> Iterable[Step]:
        for source in range(self.count):
            packet = Packet(source, born=FRESH)
            arrival = Step(Cause(Kind.ARRIVAL, source), 1.0, world, fresh=(packet,))
            yield from self.after_decline(arrival, packet) if world.frozen else [arrival._replace(offer=packet)]

    def after_service(self, step: Step) -> Iterable[Step]:
        if step.world.frozen or step.world.waiting is None:
            return (step,)
        return (step._replace(world=step.world._replace(waiting=None), offer=step.world.waiting),)

    after_thaw = after_service

    def after_send(self, step: Step) -> Iterable[Step]:
        return (step,)

    def after_decline(self, step: Step, packet: Packet) -> Iterable[Step]:
        """An arrival that is dropped changes nothing, and is no step."""
        return (step._replace(world=step.world._replace(waiting=packet)),) if self.buffer else ()


def sources_of(system: System) -> Sources:
    count = len(weights_of(system))
    return Poisson(count, system.buffer) if system.arrivals else AtWill(count)
