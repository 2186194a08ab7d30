"""Adds the phases of each service, and the conditions of each channel, to a chain over occupancies.

No dispatch rule sees them, so they never change which occupancies follow which. Each just becomes a block of states,
one for each phase of each busy server and each condition of each channel. An edge between two occupancies becomes the
Kronecker product of what it does to each of those: its *factors*.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache, reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.model import service
from fastaoi.model.service import Service
from fastaoi.states import sizes
from fastaoi.states.exploring import Edge, Numbering
from fastaoi.states.rules import BaseRate, Kind, Link
from fastaoi.states.tagging import REPLACED, Outcome, State

_ENDS_SERVICE = (Kind.DELIVERY, Kind.LOSS, Kind.CHANNEL_LOSS)


class Edges(NamedTuple):
    """Edges between states, as arrays."""

    origins: Ints
    targets: Ints
    base_rates: Ints
    weights: Floats

    @classmethod
    def of(cls, rows: Any) -> "Edges":
        """From the four numbers of each edge, in rows or in one flat list."""
        origins, targets, base_rates, weights = np.asarray(rows).reshape(-1, 4).T
        return cls(origins.astype(int), targets.astype(int), base_rates.astype(int), weights.astype(float))

    @classmethod
    def joined(cls, parts: Iterable["Edges"]) -> "Edges":
        return cls(*map(np.concatenate, zip(cls.of([]), *parts, strict=True)))

    def where(self, chosen: np.ndarray) -> "Edges":
        return Edges(*(column[chosen] for column in self))

    def leaving(self, kept: Ints) -> "Edges":
        """Those that leave some states, which ascend. Each origin becomes its place among them."""
        numbers = np.minimum(kept.searchsorted(self.origins), len(kept) - 1)
        return self._replace(origins=numbers).where(kept[numbers] == self.origins)


class _Factor(NamedTuple):
    """A sparse matrix. SciPy's take ten times as long at these sizes, which would double the time of a small build."""

    rows: Ints
    columns: Ints
    values: Floats
    shape: tuple[int, int]

    @classmethod
    def of(cls, entries: Sequence[tuple[int, int, float]], shape: tuple[int, int]) -> "_Factor":
        rows, columns, values = np.array([entry for entry in entries if entry[2]]).reshape(-1, 3).T
        return cls(rows.astype(int), columns.astype(int), values, shape)

    @classmethod
    def diagonal(cls, values: Sequence[float]) -> "_Factor":
        return cls.of([(place, place, value) for place, value in enumerate(values)], (len(values),) * 2)

    def kron(self, other: "_Factor") -> "_Factor":
        sizes.check(transitions=len(self.values) * len(other.values))
        return _Factor(
            np.add.outer(self.rows * other.shape[0], other.rows).ravel(),
            np.add.outer(self.columns * other.shape[1], other.columns).ravel(),
            np.outer(self.values, other.values).ravel(),
            (self.shape[0] * other.shape[0], self.shape[1] * other.shape[1]),
        )


class _ServiceFactors(NamedTuple):
    """A service time of mean 1."""

    phases: list[int]
    """In an order in which moves point forward, if there is one. The factors number them by their places here."""
    start: _Factor
    moves: _Factor
    end: _Factor
    drop: _Factor
    keep: _Factor


_ONE = _Factor.diagonal([1.0])


@lru_cache(maxsize=64)
def _factors_of(time: Service) -> _ServiceFactors:
    size = time.order
    moves = [(phase, *move) for phase in range(size) for move in service.moves(time, phase)]
    sorter = TopologicalSorter[int](dict.fromkeys(range(size), ()))
    for origin, target, _ in moves:
        if target != service.DONE:
            sorter.add(target, origin)
    try:
        phases = list(sorter.static_order())
    except CycleError:
        phases = list(range(size))
    place = {phase: place for place, phase in enumerate(phases)}
    return _ServiceFactors(
        phases,
        start=_Factor.of([(0, place[phase], chance) for phase, chance in service.starts(time)], (1, size)),
        moves=_Factor.of([(place[a], place[b], rate) for a, b, rate in moves if b != service.DONE], (size, size)),
        end=_Factor.of([(place[a], 0, rate) for a, b, rate in moves if b == service.DONE], (size, 1)),
        drop=_Factor.of([(phase, 0, 1.0) for phase in range(size)], (size, 1)),
        keep=_Factor.diagonal([1.0] * size),
    )


class Blocks:
    """Where the states of each occupancy lie. Within a block, the conditions vary fastest.

    Here an occupancy is a `State` of the exploration, with its stage, and a state is an integer.
    """

    def __init__(self, links: tuple[Link, ...], occupancies: list[State]) -> None:
        self.links, self.occupancies = links, occupancies
        self.phased = [server for server, link in enumerate(links) if link.service.order > 1]
        self.conditions = math.prod(len(link.conditions.speeds) for link in links)
        """How many all channels have together."""
        lengths = [math.prod(self._orders(one)) * self.conditions for one in occupancies] if self.phased else None
        sizes.check(sum(lengths) / 2 if lengths else len(occupancies) * self.conditions)  # not all are reachable
        self.first = np.append(0, np.cumsum(lengths or np.full(len(occupancies), self.conditions)))
        """The first state of each occupancy, and then the number of states."""
        self.first_of: dict[State | Outcome, int] = dict(zip(occupancies, self.first.tolist(), strict=False))

    def busy(self, occupancy: State | Outcome) -> tuple[int, ...]:
        """Those of the busy servers that have several phases."""
        packets = () if isinstance(occupancy, Outcome) else occupancy.occupancy.packets
        return tuple(server for server in self.phased if packets and packets[server])

    def details(self, state: int) -> tuple[State, list[str]]:
        """A state's occupancy, and each server's phase and condition in words."""
        place = int(self.first.searchsorted(state, "right")) - 1
        occupancy, counts = self.occupancies[place], [len(link.conditions.speeds) for link in self.links]
        digits = np.unravel_index(state - self.first[place], (*self._orders(occupancy), *counts))
        words = [f"/c{digit}" if count > 1 else "" for digit, count in zip(digits[-len(counts) :], counts, strict=True)]
        for server, digit in zip(self.busy(occupancy), digits, strict=False):
            words[server] = f"@{_factors_of(self.links[server].service).phases[digit] + 1}{words[server]}"
        return occupancy, words

    def _orders(self, occupancy: State) -> list[int]:
        return [self.links[server].service.order for server in self.busy(occupancy)]


class Expander:
    """Turns edges between occupancies into edges between states, and numbers their `base_rates`."""

    def __init__(self, links: tuple[Link, ...]) -> None:
        self.links = links
        self.base_rates = Numbering([BaseRate(Kind.THAW)])
        self._is_plain = [link == Link(link.delivers, link.losses) for link in links]
        """Whether each has an exponential service, and no channel."""
        self._factor = cache(self._find_factor)

    def expand(self, edges: Iterable[Edge], origins: Blocks, targets: Blocks) -> Edges:
        """An origin or a target that has no block, such as an outcome, counts as a block that starts at 0."""
        alike: dict[tuple, list[tuple[int, int, int, float]]] = defaultdict(list)
        is_plain = all(self._is_plain)
        for edge in edges:
            ends = origins.first_of.get(edge.origin, 0), targets.first_of.get(edge.target, 0)
            alike[() if is_plain else self._effect(edge, origins)].append(
                (*ends, self.base_rates[edge.base_rate], edge.weight)
            )
        return self._repeat((self._factor(*effect) if effect else _ONE, rows) for effect, rows in alike.items())

    def within_occupancies(self, blocks: Blocks) -> Edges:
        """The moves of services and of channels."""
        alike: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for state in () if all(self._is_plain) else blocks.occupancies:
            if state != REPLACED and not state.occupancy.offering:  # no time passes in these
                alike[blocks.busy(state)].append(blocks.first_of[state])
        return self._repeat(
            (factor, [(first, first, self.base_rates[base_rate], 1.0) for first in firsts])
            for busy, firsts in alike.items()
            for base_rate, factor in self._moves(busy)
        )

    def _repeat(self, parts: Iterable[tuple[_Factor, list[tuple[int, int, int, float]]]]) -> Edges:
        """Place a copy of each factor at each of its edges."""
        expanded, count = [], 0
        for factor, edges in parts:
            sizes.check(transitions=(count := count + len(edges) * len(factor.values)))
            origins, targets, base_rates, weights = Edges.of(edges)
            expanded.append(
                Edges(
                    np.add.outer(origins, factor.rows).ravel(),
                    np.add.outer(targets, factor.columns).ravel(),
                    base_rates.repeat(len(factor.values)),
                    np.outer(weights, factor.values).ravel(),
                )
            )
        return Edges.joined(expanded)

    def _effect(self, edge: Edge, blocks: Blocks) -> tuple:
        """All that an edge's factor depends on: the arguments of `_find_factor`."""
        kind, server, _ = edge.base_rate
        after = blocks.busy(edge.target)
        ending = (kind, server) if kind in _ENDS_SERVICE and not self._is_plain[server] else (None, -1)
        return *ending, blocks.busy(edge.origin), after, tuple(one for one in after if one in edge.started)

    def _find_factor(self, kind: Kind | None, ending: int, before: tuple, after: tuple, started: tuple) -> _Factor:
        """For an edge that ends the service of the server `ending` in the way `kind`, or that ends none.

        The last three hold the servers with several phases that are busy before it and after it, and that it starts.
        """
        factors = []
        for server in sorted({*before, *after}):
            of_service = _factors_of(self.links[server].service)
            goes_on = server in after and server not in started
            if server in before and not goes_on:
                factors.append(of_service.end if server == ending else of_service.drop)
            if server in after:
                factors.append(of_service.keep if goes_on else of_service.start)
        if kind is not None and self.links[ending].service.order == 1:  # it is in neither list
            factors.append(_factors_of(self.links[ending].service).end)
        return reduce(_Factor.kron, [_ONE, *factors, *self._paces(kind, ending)])

    def _moves(self, busy: tuple[int, ...]) -> Iterator[tuple[BaseRate, _Factor]]:
        by_server = {server: _factors_of(self.links[server].service) for server in busy}
        for moving in busy:
            phases = [
                of_service.moves if server == moving else of_service.keep for server, of_service in by_server.items()
            ]
            yield BaseRate(Kind.PHASE, moving), reduce(_Factor.kron, [*phases, *self._paces(Kind.PHASE, moving)])
        moves = [(server, *move) for server, link in enumerate(self.links) for move in link.conditions.moves]
        for number, (server, origin, target) in enumerate(moves):
            conditions = self._paces(None, server)
            conditions[server] = _Factor.of([(origin, target, 1.0)], conditions[server].shape)
            phases = [of_service.keep for of_service in by_server.values()]
            yield BaseRate(Kind.CHANNEL_MOVE, number), reduce(_Factor.kron, [*phases, *conditions])

    def _paces(self, kind: Kind | None, server: int) -> list[_Factor]:
        """For each channel, what its conditions multiply the rate of a server's event by: 1, for no `kind`."""
        factors = [_Factor.diagonal([1.0] * len(link.conditions.speeds)) for link in self.links]
        if kind is not None:
            speeds, losses = map(np.array, self.links[server].conditions[:2])
            share = {Kind.DELIVERY: 1 - losses, Kind.CHANNEL_LOSS: losses}.get(kind, 1.0)
            factors[server] = _Factor.diagonal((speeds * share).tolist())
        return factors
