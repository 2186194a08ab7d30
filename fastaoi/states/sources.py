"""When packets are born and offered: rules 1, 3, 8 and 9 of docs/model.md. Each kind of source is one class."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field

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
    schedule: tuple[int, ...] = field(default=(), kw_only=True)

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

    def _create(self, step: Step) -> Iterable[Step]:
        """Offer a fresh packet, of the source whose turn it is, or else of one that is drawn by the shares."""
        for source in (self.schedule[step.world.turn],) if self.schedule else range(self.count):
            cause = step.cause.with_draw(source) if self.count > 1 and not self.schedule else step.cause
            packet = Packet(source, born=FRESH + len(step.fresh))
            yield step._replace(cause=cause, fresh=(*step.fresh, packet), offer=packet)

    def _pass_turn(self, step: Step) -> Step:
        if not self.schedule:
            return step
        return step._replace(world=step.world._replace(turn=(step.world.turn + 1) % len(self.schedule)))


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

    after_thaw = after_service

    def after_send(self, step: Step) -> Iterable[Step]:
        return self.after_service(self._pass_turn(step))

    def after_decline(self, step: Step, packet: Packet) -> Iterable[Step]:
        return (step,)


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
        return (step if step.world.frozen else _offer_waiting(step),)

    after_thaw = after_service

    def after_send(self, step: Step) -> Iterable[Step]:
        return (step,)

    def after_decline(self, step: Step, packet: Packet) -> Iterable[Step]:
        """An arrival that is dropped changes nothing, and is no step."""
        return (_let_wait(step, packet),) if self.buffer else ()


@dataclass(frozen=True)
class Periodic(Sources):
    """The freeze's clock never stops. At each tick a fresh packet is offered, and one that is declined may wait."""

    buffer: bool

    def events(self, world: World) -> Iterable[Step]:
        return ()

    def after_service(self, step: Step) -> Iterable[Step]:
        return (_offer_waiting(step),)

    def after_thaw(self, step: Step) -> Iterable[Step]:
        return map(self._pass_turn, self._create(step._replace(world=step.world._replace(frozen=True))))

    def after_send(self, step: Step) -> Iterable[Step]:
        return (step,)

    def after_decline(self, step: Step, packet: Packet) -> Iterable[Step]:
        return (_let_wait(step, packet) if self.buffer else step,)


def sources_of(system: System) -> Sources:
    count, schedule = len(weights_of(system)), system.schedule or ()
    if system.arrivals:
        return Poisson(count, system.buffer)
    return Periodic(count, system.buffer, schedule=schedule) if system.periodic else AtWill(count, schedule=schedule)


def _offer_waiting(step: Step) -> Step:
    waiting = step.world.waiting
    return step._replace(world=step.world._replace(waiting=None), offer=waiting) if waiting else step


def _let_wait(step: Step, packet: Packet) -> Step:
    return step._replace(world=step.world._replace(waiting=packet))
