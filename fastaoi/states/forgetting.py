"""Forgetting what cannot matter, so that states with the same future become one.

| Forgotten | When |
|---|---|
| the order of sending | the rule reads neither `busy` nor `obsolete` |
| which packets are obsolete | the rule does not read `obsolete` |
| the order of birth | there is no preemption either |
| the order of birth among packets newer than the tagged one | always: the acceptance of any of them ends the chain |
| which source is which | the rule reads neither `source` nor `sources`. Under a schedule, see `as_seen_from` |
"""

from functools import lru_cache

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.states.rules import OBSOLETE, Occupancy, Packet, Rules

NEWER, TAGGED, OLDER = 1, 0, -1
"""What `born` becomes. Where their order matters, older packets count down from OLDER."""


def forget(rules: Rules, occupancy: Occupancy, tagged: Packet | None = None) -> Occupancy:
    """The one occupancy that stands for all like this one. With no `tagged` packet, every packet counts as older."""
    if tagged and not any(packet and packet.source == tagged.source for packet in occupancy.held):
        tagged = None  # so that the chains of many sources share this work
    return _forget(rules.preempt, rules.dispatcher.reads, occupancy, tagged)


@lru_cache(maxsize=1 << 15)
def _forget(preempt: bool, reads: frozenset[str], occupancy: Occupancy, tagged: Packet | None) -> Occupancy:
    """Replace each packet's numbers by small ranks.

    With preemption, packets born 7, 1000 and 3, of which the first is tagged, become TAGGED, NEWER and OLDER.
    """
    ranks = _birth_ranks(occupancy, tagged, preempt, reads)
    turns = {server: turn for turn, server in enumerate(occupancy.busy)} if keeps_sendings(reads) else {}
    held = [
        packet._replace(born=ranks[packet.source, packet.born], sent=turns.get(place, 0)) if packet else None
        for place, packet in enumerate(occupancy.held)
    ]
    return occupancy.with_held(held)


def _birth_ranks(
    occupancy: Occupancy, tagged: Packet | None, preempt: bool, reads: frozenset[str]
) -> dict[tuple[int, int], int]:
    """The new `born`, by source and old `born`."""
    ranks, oldest_so_far = {}, dict[int, int]()
    for source, born in sorted({(packet.source, packet.born) for packet in occupancy.held if packet}, reverse=True):
        if tagged and source == tagged.source and born >= tagged.born:
            ranks[source, born] = TAGGED if born == tagged.born else NEWER
        elif born == OBSOLETE and "obsolete" in reads:
            ranks[source, born] = OBSOLETE
        elif keeps_births(preempt, reads):
            ranks[source, born] = oldest_so_far[source] = oldest_so_far.get(source, TAGGED) - 1
        else:
            ranks[source, born] = OLDER
    return ranks


def keeps_sendings(reads: frozenset[str]) -> bool:
    return "busy" in reads or "obsolete" in reads


def keeps_births(preempt: bool, reads: frozenset[str]) -> bool:
    return preempt or "obsolete" in reads


def tells_sources_apart(reads: frozenset[str]) -> bool:
    return "source" in reads or "sources" in reads


def with_distinct_sources(rules: Rules) -> Rules:
    """The other sources of a chain count as one, unless one packet of theirs can affect another."""
    can_merge = rules.sources.count > 2 and not (rules.sources.schedule or _sources_interact(rules))
    return rules.with_sources(count=2) if can_merge else rules


def _sources_interact(rules: Rules) -> bool:
    reads = rules.dispatcher.reads
    # With a buffer, a waiting packet can be overtaken on a single server too, but only if the rule lets a newer one by.
    return tells_sources_apart(reads) or (len(rules.links) > 1 and keeps_births(rules.preempt, reads))


def as_seen_from(source: int, rules: Rules) -> tuple[Rules, int]:
    """The rules of a source's chain, and its number there. Unless the rule tells sources apart, that is 0.

    So sources that differ only in their shares have one chain. Under a schedule, so have those that see the same
    turns ahead of them, as in round robin.
    """
    if tells_sources_apart(rules.dispatcher.reads):
        return rules, source
    if not (schedule := rules.sources.schedule):
        return rules, 0
    first = schedule.index(source)
    turns = schedule[first:] + schedule[:first]
    numbers = {old: new for new, old in enumerate(dict.fromkeys(turns))}
    if not _sources_interact(rules):
        numbers = {old: min(new, 1) for old, new in numbers.items()}
    return rules.with_sources(count=max(numbers.values()) + 1, schedule=tuple(numbers[old] for old in turns)), 0


def weights_seen_from(source: int, rules: Rules, weights: Floats) -> Floats:
    """The systems' arrival rates or shares, in the order of a source's chain. A schedule draws by none."""
    if weights.shape[1] == 1 or tells_sources_apart(rules.dispatcher.reads):
        return weights
    others = np.delete(weights, source, axis=1)
    return np.hstack((weights[:, [source]], others.sum(axis=1, keepdims=True) if rules.sources.count == 2 else others))
