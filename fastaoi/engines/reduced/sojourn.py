"""Crosses a freeze in one step.

With A the generator during a freeze and τ its length, the sojourn matrices of order j are

    end[j]  = E[τʲ/j! · exp(Aτ)]               where the freeze ends, and
    time[j] = E ∫ tʲ/j! · exp(At) dt, t < τ    the time spent on the way.

Uniformizing at rate q, with P = I + A/q and N the number of events in a freeze (negative binomial, or Poisson for
k = inf), gives sums of non-negative terms:

    end[j]  = Σₙ C(n + j, j) · P(N = n + j) · Pⁿ / qʲ
    time[j] = Σₙ C(n + j, j) · P(N > n + j) · Pⁿ / qʲ⁺¹

A freeze with too many events for that is joined from short pieces. Nothing is subtracted and no eigenvalue is used, so
equal rates, a singular A and stiffness do no harm, and the cost does not grow with k.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.embedding import Embedding, Pattern
from fastaoi.errors import LimitError
from fastaoi.jit import helper, kernel
from fastaoi.jit.stopping import interruptibly

END, TIME = 0, 1
MAX_WORK = 2e11
_MAX_BYTES = 2e9
_LONG_CALL = 1e5
_PIECE = 2.0  # mean events in a short piece
_CUTOFF = 1e-18
_FLUSH = 1e-150  # smaller probabilities are dropped before they become denormal, and slow


class Room(NamedTuple):
    """Work space for crossing a freeze."""

    longest_series: float
    leaving: Floats
    """Each state's total rate out, the freeze's clock aside."""
    mass: Floats
    """Two vectors on the states, which are zero between uses."""
    holding: Ints
    """The states that hold mass in each of those vectors."""
    entries: Ints
    """Where each state lies in the row that is being summed."""
    chances: Floats
    """P(N = n), up to a factor."""
    weights: Floats
    """The weight of Pⁿ, by n, END or TIME, and order."""
    whole: Floats
    """The matrices so far, by END or TIME, order and entry."""
    phase: Floats
    joined: Floats

    @classmethod
    def empty(cls, embedded: Embedding, order: int) -> "Room":
        size, longest = len(embedded.pattern.frozen), longest_series(embedded)
        # Each further order adds at most a ninth to the length of a series.
        terms, matrices = int(longest * (1 + (order + 1) / 9)) + 2, (2, order + 1, len(embedded.pattern.reach))
        return cls(
            longest_series=longest,
            leaving=np.empty(size),
            mass=np.zeros((2, size)),
            holding=np.empty((2, size), np.uint32),
            entries=np.empty(size, np.uint32),
            chances=np.empty(terms),
            weights=np.empty((terms, 2, order + 1)),
            whole=np.empty(matrices),
            phase=np.empty(matrices),
            joined=np.empty(matrices),
        )


def sojourns(
    embedded: Embedding, rates: Floats, exits: Floats, freeze: Floats, k: Floats, order: int
) -> tuple[Floats, Floats]:
    """`end` and `time`, by order, system and entry. An unfrozen state has 1/(rate out)ʲ⁺¹ in both."""
    shape = (2, order + 1, len(rates), len(embedded.pattern.reach))
    longest, is_large = longest_series(embedded), embedded.step_cost > _LONG_CALL
    work = 0.0
    if is_large:
        terms = _series_length(float(rates.max() * freeze.max()), float(k.min()), order)
        work = terms * embedded.step_cost / 20 if terms < longest else 15 * (order + 1) ** 2 * embedded.product_cost
    if 8 * math.prod(shape) > _MAX_BYTES or work > MAX_WORK:
        raise LimitError(
            f"moments of order {order} over {shape[-1]:,} linked pairs of states are past the reduced engine's limit. "
            "Use a shorter freeze, fewer service phases, engine='sparse' with a finite k, or simulate."
        )
    out = np.zeros(shape)
    given, room = (embedded.pattern, rates, exits, freeze, k), Room.empty(embedded, order)
    interruptibly(partial(_cross_each, *given, room, out), is_brief=not is_large)
    return out[END], out[TIME]


def longest_series(embedded: Embedding) -> float:
    """The most terms for which one series is cheaper than joining pieces.

    A series visits only the states that hold mass, so in a large skeleton it stays the cheaper way for long.
    """
    ratio = embedded.product_cost / embedded.step_cost
    return 100 + 20 * ratio * min(1 + ratio, 20)


@kernel(compiles_in=3, steps=lambda pattern, rates, *_: 20 * len(pattern.reach) * len(rates) / 4)
def _cross_each(
    pattern: Pattern, rates: Floats, exits: Floats, freeze: Floats, k: Floats, room: Room, out: Floats, stop: Flags
) -> None:
    for point in range(len(rates)):
        cross(pattern, rates[point], exits[point], freeze[point], k[point], room, stop)
        for state in range(len(pattern.nodes)):
            if not pattern.nodes[state]:
                continue
            stay, frozen = 1.0, pattern.frozen[state]
            for j in range(out.shape[1]):
                stay /= room.leaving[state]
                for entry in range(pattern.reach_indptr[state], pattern.reach_indptr[state + 1]):
                    out[END, j, point, entry] = room.whole[END, j, entry] if frozen else stay
                    out[TIME, j, point, entry] = room.whole[TIME, j, entry] if frozen else stay


@helper
def cross(pattern: Pattern, rates: Floats, exits: Floats, freeze: float, k: float, room: Room, stop: Flags) -> None:
    """Leave one system's matrices in `room.whole`, in the rows of the frozen nodes."""
    q = _fill_leaving(pattern, rates, exits, room.leaving)
    events, phases, clock, doublings = _choose_piece(q, freeze, k, room)
    terms = _fill_weights(events, phases, q + clock, room.chances, room.weights)
    # A later piece can begin in any frozen state.
    _sum_series(pattern, pattern.frozen if doublings else pattern.nodes, rates, q + clock, clock, terms, room, stop)
    _double(pattern, exits, clock, doublings, room, stop)
    if clock:
        _raise_phase(pattern, exits, clock, k, room, stop)


class _Piece(NamedTuple):
    """The time that one series covers: a gamma time of some `phases`, in which so many `events` fall on average."""

    events: float
    phases: float
    clock: float
    """For a piece of one phase, the rate at which that phase ends and stops the chain. Otherwise 0."""
    doublings: int


@helper(inline=True)
def _choose_piece(q: float, freeze: float, k: float, room: Room) -> _Piece:
    events = q * freeze
    if _series_length(events, k, 0) <= room.longest_series:
        return _Piece(events, k, 0.0, 0)
    if events <= k:
        # A gamma time is the sum of 2ⁿ equal gamma times.
        doublings = _doublings(events)
        return _Piece(math.ldexp(events, -doublings), math.ldexp(k, -doublings), 0.0, doublings)
    # Stop the chain at the clock's rate, and follow it until nothing is left: that is one phase.
    clock, e_folds = k / freeze, 50 + 4 * room.whole.shape[1]  # higher orders weigh late times more
    return _Piece(_PIECE, math.inf, clock, _doublings(e_folds * (q + clock) / clock))


@helper(inline=True)
def _doublings(events: float) -> int:
    """How often a short piece must double to hold so many events."""
    return max(math.frexp(events / _PIECE)[1], 0)


@helper
def _fill_leaving(pattern: Pattern, rates: Floats, exits: Floats, leaving: Floats) -> float:
    """Fill in each state's rate out, and return the largest among the frozen states."""
    largest = 1e-100
    for state in range(len(leaving)):
        leaving[state] = exits[state]
        for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
            if not pattern.thaws[e]:
                leaving[state] += rates[e]
        if pattern.frozen[state]:
            largest = max(largest, leaving[state])
    return largest


@helper
def _double(pattern: Pattern, exits: Floats, clock: float, doublings: int, room: Room, stop: Flags) -> None:
    for _ in range(doublings):
        _join(pattern, exits, clock, room.whole, room, stop)


@helper
def _raise_phase(pattern: Pattern, exits: Floats, clock: float, k: float, room: Room, stop: Flags) -> None:
    """Turn the time matrices of one phase, in `whole`, into both matrices of k phases."""
    whole, phase = room.whole, room.phase
    for j in range(whole.shape[1]):
        for entry in range(whole.shape[2]):
            phase[TIME, j, entry] = whole[TIME, j, entry]
            phase[END, j, entry] = whole[END, j, entry] = clock * whole[TIME, j, entry]
    # k = count·2ⁿ, where the count fits an integer. Square and multiply, from its highest bit down.
    bits, doublings = 1, 0
    while k > 2.0**53:
        k, doublings = k / 2, doublings + 1
    count = int(k)
    while count >> bits:
        bits += 1
    for bit in range(bits - 2, -1, -1):
        _join(pattern, exits, 0.0, whole, room, stop)
        if (count >> bit) & 1:
            _join(pattern, exits, 0.0, phase, room, stop)
    _double(pattern, exits, 0.0, doublings, room, stop)


@helper
def _series_length(events: float, phases: float, orders: int) -> float:
    """A number of terms past which N's tail is negligible."""
    spread = 1 + events / phases
    return events + (9 + orders) * math.sqrt(events * spread) + (42 + 3 * orders) * spread


@helper
def _fill_weights(events: float, phases: float, q: float, chance: Floats, weights: Floats) -> int:
    """Fill in the series' weights when N has the mean `events`, and return their number."""
    orders = weights.shape[2]
    most = int(_series_length(events, phases, orders)) + 2
    # P(N = n + 1)/P(N = n) = (first + n·slope)/(n + 1). Start near the mode, so that nothing underflows.
    first, slope = events / (1 + events / phases), events / (phases + events)
    last = int(events)
    total = chance[last] = 1.0
    for n in range(last - 1, -1, -1):
        chance[n] = chance[n + 1] * (n + 1) / (first + n * slope)
        total += chance[n]
    top = largest = 1.0  # the term's share in the highest order, up to a factor
    while last + 1 < most and (last < orders or top > _CUTOFF * largest):
        ratio = (first + last * slope) / (last + 1)
        chance[last + 1] = chance[last] * ratio
        last += 1
        total += chance[last]
        top *= ratio * last / (last - orders) if last > orders else 1.0
        largest = max(largest, top)

    for n in range(last + 1):
        for j in range(orders):
            weights[n, END, j] = weights[n, TIME, j] = 0.0
    beyond = 0.0
    for m in range(last, -1, -1):
        factor = 1 / total
        for j in range(min(orders, m + 1)):
            weights[m - j, END, j], weights[m - j, TIME, j] = factor * chance[m], factor * beyond / q
            factor *= (m - j) / ((j + 1) * q)
        beyond += chance[m]
    return last + 1


@helper
def _sum_series(
    pattern: Pattern, rows: Flags, rates: Floats, q: float, clock: float, terms: int, room: Room, stop: Flags
) -> None:
    """Sum the series for A - clock·I into `whole`, for the frozen states among `rows`.

    Only the states that hold mass are visited: in a long Erlang service, they are a narrow front.
    """
    whole, mass, holding, weights, step = room.whole, room.mass, room.holding, room.weights, 1 / q
    for row in range(len(rows)):
        if stop[0] or not (rows[row] and pattern.frozen[row]):
            continue
        for entry in range(pattern.reach_indptr[row], pattern.reach_indptr[row + 1]):
            room.entries[pattern.reach[entry]] = entry
            for j in range(whole.shape[1]):
                whole[END, j, entry] = whole[TIME, j, entry] = 0.0
        mass[0, row], holding[0, 0], held = 1.0, row, 1
        for n in range(terms):
            old, new, count, held = n & 1, 1 - (n & 1), held, 0
            for place in range(count):
                state = holding[old, place]
                share, mass[old, state] = mass[old, state], 0.0
                for j in range(whole.shape[1]):
                    whole[END, j, room.entries[state]] += share * weights[n, END, j]
                    whole[TIME, j, room.entries[state]] += share * weights[n, TIME, j]
                if n + 1 == terms:
                    continue
                for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
                    if not pattern.thaws[e]:
                        held = _give(share * step * rates[e], pattern.targets[e], mass[new], holding[new], held)
                held = _give(share * step * (q - clock - room.leaving[state]), state, mass[new], holding[new], held)


@helper
def _give(flow: float, state: int, mass: Floats, holding: Ints, held: int) -> int:
    """Add to a state's mass, and return how many states then hold some."""
    if flow > _FLUSH:
        if mass[state] == 0:
            holding[held] = state
            held += 1
        mass[state] += flow
    return held


@helper
def _join(pattern: Pattern, exits: Floats, clock: float, later: Floats, room: Room, stop: Flags) -> None:
    """Extend `whole` by a `later` piece.

    end[j] becomes Σ end[m]·later.end[j - m], and time[j] gains Σ end[m]·later.time[j - m].
    """
    rows, columns = pattern.reach_indptr, pattern.reach
    whole, joined, sums = room.whole, room.joined, room.mass[0]
    for i in range(len(pattern.frozen)):
        if stop[0] or not pattern.frozen[i]:
            continue
        for kind in (END, TIME):
            for j in range(whole.shape[1]):
                for m in range(j + 1):
                    for entry in range(rows[i], rows[i + 1]):
                        if whole[END, m, entry] > _FLUSH:
                            for e in range(rows[columns[entry]], rows[columns[entry] + 1]):
                                sums[columns[e]] += whole[END, m, entry] * later[kind, j - m, e]
                for entry in range(rows[i], rows[i + 1]):
                    joined[kind, j, entry] = sums[columns[entry]] + (whole[TIME, j, entry] if kind == TIME else 0.0)
                    sums[columns[entry]] = 0.0
        # Restore the row's total probability, whose rounding error would otherwise double with each doubling.
        total = 0.0
        for entry in range(rows[i], rows[i + 1]):
            total += joined[END, 0, entry] + joined[TIME, 0, entry] * (exits[columns[entry]] + clock)
        for entry in range(rows[i], rows[i + 1]):
            joined[END, 0, entry] /= total
    for kind in (END, TIME):
        for j in range(whole.shape[1]):
            for entry in range(whole.shape[2]):
                whole[kind, j, entry] = joined[kind, j, entry]
