"""Solves the chain embedded at sojourns, whose size does not depend on k. It serves both chains of a skeleton.

In the letters of docs/reduced-engine.md, each order j finds

    y[j]·(I - K[0]) = inflow[j] + Σ y[j - m]·K[m]        time[j] = Σ y[j - m]·R[m]

Here y is `begins`, R[j] is the sojourn matrix TIME, and K[j] is END followed by the jump that ends the sojourn.

The same helpers solve one system in floats, or sixteen in lanes, and give each the same bits either way.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.embedding import Pattern, embedding
from fastaoi.engines.reduced import sojourn
from fastaoi.engines.reduced.sojourn import END, TIME
from fastaoi.jit import helper, kernel, lanes
from fastaoi.jit.lanes import WIDTH, as_lanes, larger, where_less, where_negative
from fastaoi.jit.stopping import interruptibly
from fastaoi.numerics import fixed_lu
from fastaoi.numerics.fixed_lu import LUPattern, LUValues
from fastaoi.numerics.products import Product, apply, clear
from fastaoi.numerics.rates import reached
from fastaoi.states.graph import Graph, Readout
from fastaoi.states.skeleton import Skeleton

_FEWEST_IN_LANES = 4
_MOST_PAIRS_IN_LANES = 20_000  # more would not stay in the cache
_LONG_CALL = 1e5  # multiply-adds in one term of a series
TINY_LEAK = 1e-150
AT_THE_POLE = 1 + 1e-15
"""A tilt within rounding of a state's rate out counts as equal to it, and makes the mgf infinite."""
_MOST_KEPT = 20_000
_Allocator = Callable[[tuple[int, ...]], Floats]


class Given(NamedTuple):
    """A row for each system."""

    causes: Floats
    freeze: Floats
    k: Floats
    tilt: Floats
    """Time t is weighted by exp(tilt·t)."""
    inflows: Floats
    """By order, as far as any has one, and by start."""


class Found(NamedTuple):
    """A row for each system."""

    sums: Floats
    """The readout's, by order."""
    diverges: Floats
    """1 where the tilt makes them infinite."""
    visits: Floats
    entries: Floats
    """y[0], and the entries of K[0]. They have no columns unless they were asked for."""


class _Shape(NamedTuple):
    """All that does not depend on the numbers."""

    pattern: Pattern
    starts: Ints
    refill: Ints
    refill_weights: Floats
    """These two give `_Room.filled` from the causes. Like the next five, the first holds the terms of a `Product`."""
    through_jump: Ints
    through_sojourn: Ints
    over_sojourn: Ints
    embed: Ints
    readout: Ints
    factors: LUPattern
    can_succeed: Flags
    """By state. Only these can make a sum diverge. In the recurrent chain, all count."""
    is_recurrent: bool
    """It has no exit, and gets a tiny leak. The time until then is in proportion to its stationary law."""


class _Room(NamedTuple):
    filled: Floats
    """The rates of the edges, then each state's exits, and then the rates of the readout."""
    crossing: sojourn.Room
    entries: Floats
    factors: LUValues
    begins: Floats
    """By order."""
    vector: Floats
    """The three parts from which a readout reads."""


class EmbeddedChain:
    """The embedded chain of a graph, with the states that it can `start` in, and the sums to read from it."""

    def __init__(self, graph: Graph, starts: Ints, readout: Readout) -> None:
        self.embedded = embedded = embedding(graph)
        self._readout, size = readout, len(graph.frozen)
        order = fixed_lu.order_of_groups(embedded.indptr, embedded.indices, graph.groups)
        factors = fixed_lu.find_pattern(embedded.indptr, embedded.indices, order[embedded.pattern.nodes[order]])
        succeeds = np.bincount(graph.success.product.into, minlength=size) > 0
        moves = csr_array((np.ones(len(graph.targets)), graph.targets, graph.indptr), (size, size))
        can_succeed = reached(moves.T, succeeds) if succeeds.any() else ~succeeds
        self._shape = _Shape(
            embedded.pattern,
            starts.astype(np.uint32),
            *_joined_refills(graph, readout),
            graph.through_jump.terms,
            embedded.through_sojourn.terms,
            embedded.over_sojourn.terms,
            embedded.embed.terms,
            readout.product.terms,
            factors,
            can_succeed,
            not succeeds.any(),
        )
        self._bounds = _bounds_on_leaving(graph)
        self._spare_rooms: dict[tuple[int, _Allocator], _Room] = {}

    def solve(self, given: Given, order: int, in_detail: bool = False) -> Found:
        """Short series go in lanes, long ones go singly, and a mixed batch is split."""
        embedded, size = self.embedded, len(given.k)
        is_large = embedded.step_cost > _LONG_CALL
        fits_lanes = size >= _FEWEST_IN_LANES and len(embedded.pattern.reach) * (order + 1) <= _MOST_PAIRS_IN_LANES
        if not (is_large or fits_lanes):
            return self._one_by_one(given, order, in_detail, is_brief=True, may_join=True)
        terms = sojourn.series_length(self.most_events(given), given.k, 0)
        if is_large:
            sojourn.check_work(embedded, terms.max(), order)
        # Lanes have no room to join pieces, so the margin keeps out any series that rounding could make too long.
        is_long = terms > 0.99 * sojourn.longest_series(embedded)
        if not fits_lanes or is_long.all():
            return self._one_by_one(given, order, in_detail, is_brief=not is_large, may_join=bool(is_long.any()))
        if not is_long.any():
            return self._in_lanes(given, order, in_detail)
        found = Found(*(np.empty(shape) for shape in self._shapes_found(size, order, in_detail)))
        for own in (is_long, ~is_long):
            for whole, part in zip(
                found, self.solve(Given(*(one[own] for one in given)), order, in_detail), strict=True
            ):
                whole[own] = part
        return found

    def most_events(self, given: Given) -> Floats:
        """A bound on how many events of the servers a freeze holds."""
        rate = np.abs(given.tilt)
        for cause, weight in self._bounds:
            rate = rate + weight * given.causes[:, cause]
        return rate * given.freeze / (1 - np.maximum(given.tilt, 0) * given.freeze / given.k)

    def _one_by_one(self, given: Given, order: int, in_detail: bool, is_brief: bool, may_join: bool) -> Found:
        room = self._room(order, np.empty)
        extra = sojourn.Extra.empty(self.embedded, room.crossing, may_join)
        found = Found(*map(np.empty, self._shapes_found(len(given.k), order, in_detail)))
        interruptibly(partial(_solve_in_floats, self._shape, given, room, extra, found), is_brief=is_brief)
        self._keep(room, order, np.empty)
        return found

    def _in_lanes(self, given: Given, order: int, in_detail: bool) -> Found:
        blocks, room = Given(*map(lanes.in_blocks, given)), self._room(order, _empty_lanes)
        found = Found(*map(_empty_lanes, self._shapes_found(len(blocks.k), order, in_detail)))
        interruptibly(partial(_solve_in_lanes, self._shape, blocks, room, found), is_brief=True)
        self._keep(room, order, _empty_lanes)
        return Found(*(lanes.in_rows(part, len(given.k)) for part in found))

    def _keep(self, room: _Room, order: int, empty: _Allocator) -> None:
        """A small room serves again, since to make one takes as long as to solve."""
        if room.crossing.whole.size < _MOST_KEPT:
            self._spare_rooms[order, empty] = room

    def _shapes_found(self, size: int, order: int, in_detail: bool) -> list[tuple[int, ...]]:
        states, entries = (len(self._shape.can_succeed), self.embedded.embed.size) if in_detail else (0, 0)
        return [(size, order + 1, self._readout.product.size), (size,), (size, states), (size, entries)]

    def _room(self, order: int, empty: _Allocator) -> _Room:
        if spare := self._spare_rooms.pop((order, empty), None):
            return spare
        shape, size = self._shape, len(self._shape.can_succeed)
        holding, leaks, leak_sizes, row = empty((4, size))
        row.fill(0)
        return _Room(
            filled=empty((len(shape.pattern.targets) + size + shape.readout.shape[1],)),
            crossing=sojourn.Room.empty(self.embedded, order, empty),
            entries=empty(shape.factors.indices.shape),
            factors=LUValues(empty(shape.factors.columns.shape), holding, leaks, leak_sizes, row),
            begins=empty((order + 1, size)),
            vector=empty((3 * size,)),
        )


@lru_cache(maxsize=32)
def embedded_chain(skeleton: Skeleton, is_recurrent: bool) -> EmbeddedChain:
    if is_recurrent:
        return EmbeddedChain(skeleton.recurrent, skeleton.recurrent.entries[:1], skeleton.traffic)
    return EmbeddedChain(skeleton.absorbing, skeleton.starts, skeleton.earnings)


def _empty_lanes(shape: tuple[int, ...]) -> Floats:
    return lanes.aligned(*shape, WIDTH)


def _joined_refills(graph: Graph, readout: Readout) -> tuple[Ints, Floats]:
    refills, edges = (graph.rates, graph.success, graph.failure, readout.rates), len(graph.targets)
    firsts = 0, edges, edges, edges + len(graph.frozen)
    causes = np.concatenate([refill.product.left for refill in refills])
    into = np.concatenate([first + refill.product.into for first, refill in zip(firsts, refills, strict=True)])
    weights = np.concatenate([refill.weights[0] for refill in refills])
    return Product.of(causes, np.arange(len(into)), into, 0).terms, weights


def _bounds_on_leaving(graph: Graph) -> list[tuple[int, float]]:
    """For each cause, the most that it can add to a frozen state's rate out."""
    edges = np.repeat(np.arange(len(graph.frozen)), np.diff(graph.indptr))[graph.rates.product.into]
    moves = np.where(graph.thaws[graph.rates.product.into], 0, graph.rates.weights[0])
    states = np.concatenate((edges, graph.success.product.into, graph.failure.product.into))
    causes = np.concatenate([refill.product.left for refill in (graph.rates, graph.success, graph.failure)])
    weights = np.concatenate((moves, graph.success.weights[0], graph.failure.weights[0])) * graph.frozen[states]
    if not weights.any():
        return []
    most = csr_array((weights, (causes, states))).max(axis=1).toarray().ravel()
    return [(cause, weight) for cause, weight in enumerate(most.tolist()) if weight]


def _least_steps(shape: _Shape, given: Given, *_: object) -> float:
    return len(given.k) * (50 * shape.embed.shape[1] + len(shape.factors.columns))


@kernel(compiles_in=5, steps=_least_steps)
def _solve_in_floats(
    shape: _Shape,
    given: Given,
    room: _Room,
    extra: sojourn.Extra,
    found: Found,
    stop: Flags,
) -> None:
    _solve_each(shape, given, room, extra, found, stop)


@kernel(compiles_in=4, steps=_least_steps)
def _solve_in_lanes(shape: _Shape, given: Given, room: _Room, found: Found, stop: Flags) -> None:
    _solve_each(shape, as_lanes(given), as_lanes(room), None, as_lanes(found), stop)


@helper(inline=True)
def _solve_each(
    shape: _Shape,
    given: Given,
    room: _Room,
    extra: sojourn.Extra | None,
    found: Found,
    stop: Flags,
) -> None:
    edges, size = len(shape.pattern.targets), len(shape.can_succeed)
    rates, exits, readout_rates = room.filled[:edges], room.filled[edges : edges + size], room.filled[edges + size :]
    for system in range(len(given.k)):
        clear(room.filled)
        apply(shape.refill, given.causes[system], shape.refill_weights, room.filled)
        freeze, k, tilt = given.freeze[system], given.k[system], given.tilt[system]
        # A negative tilt is one more way out.
        for state in range(size):
            exits[state] -= where_negative(tilt, tilt, 0.0)
        tilt = larger(tilt, 0.0)

        sojourn.cross(shape.pattern, rates, exits, freeze, k, tilt, room.crossing, extra, stop)
        diverges = _fill_stays(shape, tilt, room.crossing)
        found.diverges[system] = _factor(shape, rates, exits, tilt, diverges, room, stop)
        for order in range(len(room.begins)):
            _solve_order(shape, rates, given.inflows[system], order, room)
            clear(found.sums[system, order])
            apply(shape.readout, room.vector, readout_rates, found.sums[system, order])
        for state in range(found.visits.shape[1]):
            found.visits[system, state] = room.begins[0, state]
        for entry in range(found.entries.shape[1]):
            found.entries[system, entry] = room.entries[entry]


@helper(inline=True)
def _fill_stays(shape: _Shape, tilt: float, crossing: sojourn.Room) -> float:
    """An unfrozen state has 1/(rate out)ʲ⁺¹ in both matrices. Returns 1 if the tilt makes that infinite."""
    pattern, whole, diverges = shape.pattern, crossing.whole, 0.0
    for state in range(len(pattern.frozen)):
        if pattern.frozen[state]:
            continue
        # A lone state with no way out, as when every server is always busy, gets any time.
        rate, holding = crossing.leaving[state], 0.0
        if shape.can_succeed[state]:
            holding = where_less(0.0, rate, 1.0 / (rate - tilt), 1.0)
            diverges = where_less(rate, tilt * AT_THE_POLE, 1.0, diverges)
        power, entry = holding, pattern.reach_indptr[state]
        for j in range(whole.shape[1]):
            whole[END, j, entry] = whole[TIME, j, entry] = power
            power = power * holding
    return diverges


@helper(inline=True)
def _factor(
    shape: _Shape, rates: Floats, exits: Floats, tilt: float, diverges: float, room: _Room, stop: Flags
) -> float:
    """Factorise I - K[0], whose rows sum to R[0]·(exits - tilt). Returns 1 if it `diverges`, or a pivot shows so."""
    whole, factors, pattern = room.crossing.whole, room.factors, shape.factors
    clear(room.entries)
    apply(shape.embed, whole[END, 0], rates, room.entries)
    for state in range(len(exits)):
        room.vector[state], factors.leaks[state] = exits[state] - tilt, TINY_LEAK if shape.is_recurrent else 0.0
    apply(shape.over_sojourn, whole[TIME, 0], room.vector, factors.leaks)
    for state in pattern.order:
        if not shape.can_succeed[state]:
            factors.leaks[state] = 1.0
            clear(room.entries[pattern.indptr[state] : pattern.indptr[state + 1]])
    for start in range(0, len(pattern.order), 64):
        if not stop[0]:
            fixed_lu.factor(pattern, room.entries, 1.0, factors, start, start + 64)
    for state in pattern.order:
        diverges = where_less(0.0, 1.0 / factors.holding[state], diverges, 1.0)
    return diverges


@helper(inline=True)
def _solve_order(shape: _Shape, rates: Floats, inflows: Floats, order: int, room: _Room) -> None:
    """Find y of one order from the lower ones, and fill in the `vector` for the readout."""
    whole, begins, size = room.crossing.whole, room.begins, len(shape.can_succeed)
    spent, ended, begun = room.vector[:size], room.vector[size : 2 * size], room.vector[2 * size :]
    clear(room.vector)
    clear(begins[order])
    for lower in range(order):
        apply(shape.through_sojourn, begins[lower], whole[END, order - lower], ended)
    if order:
        apply(shape.through_jump, ended, rates, begins[order])
    for place in range(len(shape.starts) if order < len(inflows) else 0):
        begins[order, shape.starts[place]] += inflows[order, place]
    fixed_lu.forward(shape.factors, room.factors, begins[order])
    for lower in range(order + 1):
        apply(shape.through_sojourn, begins[lower], whole[TIME, order - lower], spent)
    if shape.is_recurrent:  # only its readout needs the other two parts
        apply(shape.through_sojourn, begins[order], whole[END, 0], ended)
        for state in range(size):
            begun[state] = begins[order, state]
