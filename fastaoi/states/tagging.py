"""Following one tagged packet: the paper's absorbing chain (its Y or Z), on top of the physical rules.

The chain starts when the packet is born. It fails if the last copy is lost, replaced or overtaken, and succeeds when
the next packet of the same source is accepted after it.
"""

from enum import Enum, IntEnum
from typing import NamedTuple

from fastaoi.states.forgetting import NEWER, TAGGED, forget, keeps_births, keeps_sendings
from fastaoi.states.rules import OBSOLETE, Kind, Occupancy, Packet, Periodic, Rules, Step


class Stage(IntEnum):
    RECURRENT = 0
    """No packet is tagged: the paper's W."""
    IN_FLIGHT = 1
    DELIVERED = 2
    REPLACED = 3


class Outcome(Enum):
    SUCCESS = "success"
    FAILURE = "failure"


class State(NamedTuple):
    stage: Stage
    occupancy: Occupancy


REPLACED = State(Stage.REPLACED, Occupancy(packets=()))
"""Where the chain goes when the send at a freeze's end replaces the tagged packet. It can only fail from there, so its
rate does not matter. This spares the engines a failure that has a probability and no rate."""


def births(rules: Rules, source: int, step: Step) -> list[State]:
    """Where the absorbing chain starts, for each packet of `source` that is born in a step and outlives it."""
    kept = [packet for packet in step.fresh if packet.source == source and _holds(step.occupancy, packet)]
    return [State(Stage.IN_FLIGHT, forget(rules, step.occupancy, packet)) for packet in kept]


def follow(rules: Rules, source: int, stage: Stage, step: Step) -> State | Outcome:
    """Where a step leads a chain that was at `stage`."""
    if stage == Stage.RECURRENT:
        return State(stage, forget(rules, step.occupancy))
    tagged, accepted = Packet(source, TAGGED), step.accepted
    if accepted and accepted.source == source:
        if accepted.born > TAGGED:
            return Outcome.SUCCESS if stage == Stage.DELIVERED else Outcome.FAILURE
        if accepted.born == TAGGED:
            stage = Stage.DELIVERED
    if stage == Stage.IN_FLIGHT and not _holds(step.occupancy, tagged):
        return REPLACED if step.base_rate.kind == Kind.THAW else Outcome.FAILURE
    occupancy = forget(rules, step.occupancy, tagged)
    if stage == Stage.DELIVERED and occupancy.frozen and _clock_is_moot(rules, occupancy):
        occupancy = occupancy._replace(frozen=False)
    return State(stage, occupancy)


def _holds(occupancy: Occupancy, packet: Packet) -> bool:
    return any(copy and copy.source == packet.source and copy.born == packet.born for copy in occupancy.held)


def _clock_is_moot(rules: Rules, occupancy: Occupancy) -> bool:
    """Whether the chain must end before any server falls idle, as in the paper's state 14.

    Only the default rule is known to do nothing until then. A periodic source sends in mid-freeze, and the engines
    cannot leave a freeze there.
    """
    only_waits = rules.dispatcher.is_default and not isinstance(rules.sources, Periodic)
    pairs = zip(occupancy.packets, rules.links, strict=True)
    return only_waits and all(held and held.born == NEWER and not link.losses for held, link in pairs)


def describe(state: State, details: list[str], rules: Rules, servers: list[int], sources: list[str]) -> str:
    """A state of the absorbing chain in words.

    `details` holds each server's phase and condition in words, `servers` their places in the user's list, from 0, and
    `sources` what to put before each one's packets.
    """
    if state == REPLACED:
        return "replaced" + "".join(details)
    delivered, reads = state.stage == Stage.DELIVERED, rules.dispatcher.reads

    def role(packet: Packet) -> str:
        whose = sources[packet.source]
        if packet.born == OBSOLETE or (delivered and packet.born < TAGGED and not whose):
            return f"{whose}obsolete"
        older = f"older{-packet.born}" if keeps_births(rules.preempt, reads) else "older"
        return whose + {TAGGED: "tagged", NEWER: "newer"}.get(packet.born, older)

    words = {}
    for number, packet, detail in zip(servers, state.occupancy.packets, details, strict=True):
        turn = f"#{packet.sent + 1}" if packet and keeps_sendings(reads) else ""
        words[number] = (role(packet) if packet else "idle") + detail + turn
    parts = ["delivered" if delivered else "in-flight", *(f"S{number + 1}={words[number]}" for number in sorted(words))]
    if state.occupancy.waiting:
        parts.append(f"waiting={role(state.occupancy.waiting)}")
    if state.occupancy.offering:
        parts.append("offering")
    if rules.sources.schedule:
        parts.append(f"turn={state.occupancy.turn + 1}")
    return " ".join(parts)
