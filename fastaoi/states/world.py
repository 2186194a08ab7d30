"""What the servers hold, and a step from one such world to the next.

A world knows nothing of service phases or of channels, which `phases` adds later. Worlds and steps are
changed only by name, with `_replace`, so that a field which some code does not know is carried along.
"""

from typing import NamedTuple

from fastaoi.states.causes import Cause

OBSOLETE = -(10**9)
"""The `born` of an obsolete packet."""
FRESH = 1000
"""Within a step, births and sendings count from here, above any number that a stored state holds."""


class Packet(NamedTuple):
    source: int
    born: int
    """No time, but a rank: a larger number is newer, and copies share it.

    Within a step, new packets count up from FRESH. `forgetting` then ranks each as NEWER (1), TAGGED (0), or OLDER
    (-1, -2, ...). A packet that has been overtaken is OBSOLETE.
    """
    sent: int = 0
    """A larger number was sent later."""


class World(NamedTuple):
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

    def with_held(self, held: list[Packet | None]) -> "World":
        return self._replace(packets=tuple(held[:-1]), waiting=held[-1])


class Step(NamedTuple):
    """An event, with all that follows from it at the same instant."""

    cause: Cause
    weight: float
    """The rate, as a multiple of the cause's."""
    world: World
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
