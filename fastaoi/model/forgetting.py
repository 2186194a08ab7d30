"""Forgetting what cannot matter, so that states with the same future become one.

| Forgotten | When |
|---|---|
| the order of sending | the rule reads neither `busy` nor `obsolete` |
| which packets are obsolete | the rule does not read `obsolete` |
| the order of birth | there is no preemption either |
| the order of birth among packets newer than the tagged one | always: the acceptance of any of them ends the chain |
| which source is which | the rule reads neither `source` nor `sources` |
"""

from functools import lru_cache

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.model.rules import OBSOLETE, Packet, Rules, World

NEWER, TAGGED, OLDER = 1, 0, -1
"""What `born` becomes. Where their order matters, older packets count down from OLDER."""


def forget(rules: Rules, world: World, tagged: Packet | None = None) -> World:
    """The one world that stands for all like this one. With no `tagged` packet, every packet counts as older."""
    if tagged and not any(packet and packet.source == tagged.source for packet in (*world.packets, world.waiting)):
        tagged = None  # so that the chains of many sources share this work
    return _forget(rules.preempt, rules.dispatcher.reads, world, tagged)


@lru_cache(maxsize=1 << 15)
def _forget(preempt: bool, reads: frozenset[str], world: World, tagged: Packet | None) -> World:
    held = [*world.packets, world.waiting]
    by_birth, by_sending = keeps_births(preempt, reads), "busy" in reads or "obsolete" in reads
    sendings = (
        sorted((packet.sent, server) for server, packet in enumerate(world.packets) if packet) if by_sending else []
    )
    # From the newest packet to the oldest: the stamp of the last one of each source, and the rank that it got.
    latest: dict[int, tuple[int, int]] = {}
    for born, place in sorted([(packet.born, place) for place, packet in enumerate(held) if packet], reverse=True):
        source, _, sent, phase = held[place]  # type: ignore[misc]
        if tagged and source == tagged.source and born >= tagged.born:
            rank = TAGGED if born == tagged.born else NEWER
        elif born == OBSOLETE and "obsolete" in reads:
            rank = OBSOLETE
        elif by_birth:
            stamp, rank = latest.get(source, (OBSOLETE, 0))
            rank -= born != stamp
            latest[source] = born, rank
        else:
            rank = OLDER
        turn = sendings.index((sent, place)) if by_sending and place < len(world.packets) else 0
        held[place] = Packet(source, rank, turn, phase)
    return World(tuple(held[:-1]), held[-1], world.frozen, world.offering)


def keeps_births(preempt: bool, reads: frozenset[str]) -> bool:
    return preempt or "obsolete" in reads


def tells_sources_apart(reads: frozenset[str]) -> bool:
    return "source" in reads or "sources" in reads


def distinct_sources(sources: int, servers: int, preempt: bool, reads: frozenset[str]) -> int:
    """How many sources a chain needs. The others count as one, unless one packet of theirs can affect another."""
    interact = tells_sources_apart(reads) or (servers > 1 and keeps_births(preempt, reads))
    return sources if interact else min(sources, 2)


def seen_from(source: int, rules: Rules, weights: Floats) -> tuple[int, Floats]:
    """The number of a source in its own chain, and the systems' arrival rates or shares in that chain's order.

    If the rule cannot tell sources apart, they all share the chain of source 0.
    """
    if weights.shape[1] == 1 or tells_sources_apart(rules.dispatcher.reads):
        return source, weights
    others = np.delete(weights, source, axis=1)
    return 0, np.hstack((weights[:, [source]], others.sum(axis=1, keepdims=True) if rules.sources == 2 else others))
