"""Crosses a freeze in one step.

With A the generator during a freeze and τ its length, the sojourn matrices of order j are

    end[j]  = E[τʲ/j! · exp(Aτ)]               where the freeze ends, and
    time[j] = E ∫ tʲ/j! · exp(At) dt, t < τ    the time spent on the way.

Uniformizing at rate q, with P = I + A/q and N the number of events in a freeze (negative binomial, or Poisson for
k = inf), gives sums of non-negative terms:

    end[j]  = Σₙ C(n + j, j) · P(N = n + j) · Pⁿ / qʲ
    time[j] = Σₙ C(n + j, j) · P(N > n + j) · Pⁿ / qʲ⁺¹

The transform at s weighs each time t by exp(-st). That changes only the weights of order 0. Here s is real and not
positive, since a positive s is just one more way out of each state. `complex_sojourn` goes on from there.

A freeze with too many events for that is joined from short pieces. Nothing is subtracted and no eigenvalue is used, so
equal rates, a singular A and stiffness do no harm, and the cost does not grow with k.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.engines.embedding import Embedding, Pattern
from fastaoi.errors import LimitError
from fastaoi.jit import helper
from fastaoi.jit.lanes import WIDTH, aligned, as_lanes, is_zero, larger, where_less
from fastaoi.numerics.patterns import FLUSH_FACTOR

Allocator = Callable[[tuple[int, ...]], Floats]
END, TIME = 0, 1
MAX_WORK = 2e11
_MAX_BYTES = 2e9
_PIECE = 2.0  # mean events in a short piece
_CUTOFF = 1e-18
_HUGE = 2.0**500
_NO_LANES = np.empty((0, 0, WIDTH)), np.empty((0, 0, 0, WIDTH))


class Workspace(NamedTuple):
    """Work space for a series, of floats or of lanes."""

    leaving: Floats
    """Each state's total rate out, the freeze's clock aside."""
    keeping: Floats
    moving: Floats
    """P, on its diagonal and on the edges."""
    mass: Floats
    """Two vectors on the states, which are zero between uses."""
    chances: Floats
    """P(N = n), up to a factor."""
    weights: Floats
    """The weight of Pⁿ, by n, END or TIME, and order."""
    whole: Floats
    """The matrices so far, by END or TIME, order and entry."""

    @classmethod
    def empty(cls, embedded: Embedding, order: int, empty: Allocator = np.empty) -> "Workspace":
        pattern = embedded.pattern
        # Each further order adds at most a ninth to the length of a series.
        size, terms = len(pattern.frozen), int(longest_series(embedded) * (1 + (order + 1) / 9)) + 2
        mass = empty((2, size))
        mass.fill(0)
        by_term = empty((terms,)), empty((terms, 2, order + 1))
        whole = empty((2, order + 1, len(pattern.reachable)))
        return cls(empty((size,)), empty((size,)), empty(pattern.targets.shape), mass, *by_term, whole)


class FloatWorkspace(NamedTuple):
    """More work space, for a system that is solved in floats."""

    longest_series: float
    phase: Floats
    joined: Floats
    """These two are for joining pieces."""
    mass: Floats
    rows: Floats
    """These two are the work's `mass` and rows of `whole`, in lanes, for rows that are summed side by side."""

    @classmethod
    def empty(cls, embedded: Embedding, work: Workspace, may_join: bool = True) -> "FloatWorkspace":
        shape, widest = work.whole.shape if may_join else (0, 0, 0), embedded.widest_alike
        mass, rows = _NO_LANES
        if widest:
            mass, rows = aligned(*work.mass.shape, WIDTH), aligned(*work.whole.shape[:2], widest, WIDTH)
            mass.fill(0)
        return cls(longest_series(embedded), np.empty(shape), np.empty(shape), mass, rows)


def longest_series(embedded: Embedding) -> float:
    """The most terms for which one series is cheaper than joining pieces.

    A series visits only the states that hold mass, so in a large skeleton it stays the cheaper way for long.
    """
    ratio = embedded.product_cost / embedded.step_cost
    return 400 + 20 * ratio * min(1 + ratio, 20)


def check_work(embedded: Embedding, terms: float, order: int) -> None:
    """Refuse a freeze whose series would have so many `terms`, if neither that nor joining pieces will do."""
    is_joined, pairs = terms > longest_series(embedded), len(embedded.pattern.reachable)
    work = 15 * (order + 1) ** 2 * embedded.product_cost if is_joined else terms * embedded.step_cost / 20
    if 16 * (order + 1) * (pairs if is_joined else len(embedded.over_sojourn.left)) > _MAX_BYTES or work > MAX_WORK:
        raise LimitError(
            f"moments of order {order} over {pairs:,} linked pairs of states are past the reduced engine's limit. "
            "Use a shorter freeze, fewer service phases, engine='sparse' with a finite k, or simulate."
        )


@helper
def cross(
    pattern: Pattern,
    rates: Floats,
    exits: Floats,
    freeze: float,
    k: float,
    s: float,
    work: Workspace,
    in_floats: FloatWorkspace | None,
    stop: Flags,
) -> None:
    """Leave the matrices in `work.whole`, in the rows of the frozen nodes. Time t is weighted by exp(-st).

    Lanes have no `in_floats`, so each of their freezes must fit one series.
    """
    q = uniformize(pattern, rates, exits, s, work.leaving)
    if in_floats is not None:  # noqa: SIM102 - numba drops a branch only on a plain test for None
        if series_length(q * freeze / (1 + s * freeze / k), k, 0) > in_floats.longest_series:
            _join_pieces(pattern, rates, exits, q, freeze, k, s, work, in_floats, stop)
            return
    terms = fill_weights(q, freeze, k, s, work.chances, work.weights)
    _sum_series(pattern, pattern.nodes, rates, q, 0.0, terms, work, in_floats, stop)


@helper
def series_length(events: Any, phases: Any, orders: int) -> Any:
    """A number of terms past which N's tail is negligible, for one system or an array of them."""
    spread = 1 + events / phases
    return events + (9 + orders) * np.sqrt(events * spread) + (42 + 3 * orders) * spread


@helper
def uniformize(pattern: Pattern, rates: Floats, exits: Floats, s: float, leaving: Floats) -> float:
    """Fill in each state's rate out. Returns q: the largest among the frozen states, and at least -s."""
    largest = larger(0.0 - s, 1e-100)
    for state in range(len(leaving)):
        rate = exits[state]
        for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
            if not pattern.thaws[e]:
                rate += rates[e]
        leaving[state] = rate
        if pattern.frozen[state]:
            largest = larger(rate, largest)
    return largest


@helper
def fill_weights(q: float, length: float, phases: float, s: float, chances: Floats, weights: Floats) -> int:
    """Fill in the series' weights for a gamma time of this mean `length`, and return their number."""
    orders, per_q = weights.shape[2], 1.0 / q
    terms = _fill_chances(q * length / (1.0 + (q + s) * length / phases), phases, orders, chances)
    # At s = 0, the chances sum to 1.
    unweigh, total = 1.0 + s * per_q, 0.0
    for n in range(terms - 1, -1, -1):
        total = chances[n] + unweigh * total
    for n in range(max(terms - orders, 0), terms):
        for j in range(orders):
            weights[n, END, j] = weights[n, TIME, j] = 0.0
    scale, beyond = 1.0 / total, 0.0
    for m in range(terms - 1, -1, -1):
        ending, lasting = chances[m] * scale, beyond * scale * per_q
        for j in range(min(orders, m + 1)):
            weights[m - j, END, j], weights[m - j, TIME, j] = ending, lasting
            factor = (m - j) / (j + 1) * per_q
            ending, lasting = ending * factor, lasting * factor
        beyond = chances[m] + unweigh * beyond
    return terms


@helper(inline=True)
def _fill_chances(first: float, phases: float, orders: int, chances: Floats) -> int:
    """P(N = n + 1)/P(N = n) is first·(1 + n/phases)/(n + 1). Past its own last term, a lane has zeros."""
    slope, chance, n = first / phases, 1.0, 0
    # `top` is a term as the highest order weighs it. The series ends once that is below _CUTOFF of the largest.
    top, largest = 1.0, 1.0
    while n < len(chances) and not is_zero(chance):
        chances[n], ratio = chance, (first + n * slope) * (1 / (n + 1))
        n += 1
        chance = chance * ratio
        if n > orders:
            chance = where_less(top, _CUTOFF * largest, 0.0, chance)
            top = top * ratio * (n / (n - orders))
            largest = larger(top, largest)
            shrink = where_less(_HUGE, top, 1 / _HUGE, 1.0)
            top, largest = top * shrink, largest * shrink
        if not is_zero(where_less(_HUGE, chance, 1.0, 0.0)):  # far from the mode, it would overflow
            shrink = where_less(_HUGE, chance, 1 / _HUGE, 1.0)
            chance = chance * shrink
            for earlier in range(n):
                chances[earlier] *= shrink
    return n


@helper
def _sum_series(
    pattern: Pattern,
    rows: Flags,
    rates: Floats,
    q: float,
    clock: float,
    terms: int,
    work: Workspace,
    in_floats: FloatWorkspace | None,
    stop: Flags,
) -> None:
    """Sum the series for A - clock·I into `whole`, for the frozen states among `rows`."""
    fill_step(rates, q, clock, work)
    done = 0
    for row in range(len(rows)):
        if row < done or not (rows[row] and pattern.frozen[row]) or stop[0]:
            continue
        if in_floats is not None:  # noqa: SIM102
            if pattern.alike[row] > 1:
                done = row + _sum_rows_alike(pattern, row, terms, work, in_floats)
                continue
        work.mass[0, row] = 1.0
        _sum_row(pattern, row, terms, work, work.mass, work.whole, np.uint32(0))


@helper
def _sum_rows_alike(pattern: Pattern, row: int, terms: int, work: Workspace, in_floats: FloatWorkspace) -> int:
    """Sum rows that reach the same states in lanes, which is several times faster for channels. Returns how many."""
    count = min(int(pattern.alike[row]), WIDTH)
    for lane in range(count):
        in_floats.mass[0, row + lane, lane] = 1.0
    _sum_row(
        pattern, row, terms, work, as_lanes(in_floats.mass), as_lanes(in_floats.rows), pattern.first_reachable[row]
    )
    for kind in range(2):
        for j in range(work.whole.shape[1]):
            for lane in range(count):
                first, end = pattern.first_reachable[row + lane], pattern.first_reachable[row + lane + 1]
                for entry in range(first, end):
                    work.whole[kind, j, entry] = in_floats.rows[kind, j, entry - first, lane]
    return count


@helper(inline=True)
def _sum_row(pattern: Pattern, row: int, terms: int, work: Workspace, mass: Floats, whole: Floats, offset: Any) -> None:
    """Sum one row of the series: add the `mass` to each sum with the weights of its term, and move it on by P.

    `mass` holds this term's vector and the next one's, in turn. The caller puts the row's 1 in the first, and both are
    left zero. In lanes, each may be another row that is alike. `whole` starts at the matrices' entry `offset`.
    """
    first, end = pattern.first_reachable[row], pattern.first_reachable[row + 1]
    for j in range(whole.shape[1]):
        for entry in range(first, end):
            whole[END, j, entry - offset] = whole[TIME, j, entry - offset] = 0.0
    for n in range(terms):
        old, new, lowest_held = mass[n & 1], mass[1 - (n & 1)], len(pattern.lowest)
        for entry in range(first, end):
            state = pattern.reachable[entry]
            share, old[state] = where_less(old[state], FLUSH_FACTOR, 0.0, old[state]), 0.0
            if is_zero(share):  # in a long Erlang service, that is all but a narrow front
                continue
            for j in range(whole.shape[1]):
                whole[END, j, entry - offset] += share * work.weights[n, END, j]
                whole[TIME, j, entry - offset] += share * work.weights[n, TIME, j]
            move_on(pattern, work, state, share, new)
            lowest_held = min(lowest_held, pattern.lowest[state])
        # No mass can come back to the states behind that front.
        while first < end and pattern.reachable[first] < lowest_held:
            first += np.uint32(1)
    for entry in range(first, end):
        mass[terms & 1, pattern.reachable[entry]] = 0.0


@helper(inline=True)
def move_on(pattern: Pattern, work: Workspace, state: int, share: Any, new: Floats) -> None:
    """Add a state's `share` of the mass, times its row of P, to the `new` mass."""
    new[state] += share * work.keeping[state]
    for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
        if not pattern.thaws[e]:
            new[pattern.targets[e]] += share * work.moving[e]


@helper(inline=True)
def fill_step(rates: Floats, q: Any, clock: float, work: Workspace) -> None:
    """P = I + (A - clock·I)/q."""
    per_q = 1.0 / q
    for state in range(len(work.leaving)):
        work.keeping[state] = (q - clock - work.leaving[state]) * per_q
    for e in range(len(rates)):
        work.moving[e] = rates[e] * per_q


@helper
def _join_pieces(
    pattern: Pattern,
    rates: Floats,
    exits: Floats,
    q: float,
    freeze: float,
    k: float,
    s: float,
    work: Workspace,
    in_floats: FloatWorkspace,
    stop: Flags,
) -> None:
    """Sum the series for a short piece, and double that. A later piece can begin in any frozen state."""
    if q * freeze <= k:
        # A gamma time is the sum of 2ⁿ equal gamma times.
        clock, s_in_piece, doublings = 0.0, s, _doublings(q * freeze)
        length, phases = math.ldexp(freeze, -doublings), math.ldexp(k, -doublings)
    else:
        # Stop the chain at the clock's rate, and follow it until nothing is left: that is one phase.
        clock, s_in_piece, e_folds = k / freeze + s, 0.0, 50 + 4 * work.whole.shape[1]  # higher orders weigh more
        length, phases, doublings = _PIECE / (q + clock), math.inf, _doublings(e_folds * (q + clock) / clock)
    terms = fill_weights(q + clock, length, phases, s_in_piece, work.chances, work.weights)
    _sum_series(pattern, pattern.frozen, rates, q + clock, clock, terms, work, in_floats, stop)
    for _ in range(doublings):
        _join(pattern, exits, clock, s_in_piece == 0, work.whole, work, in_floats, stop)
    if clock:
        _raise_phase(pattern, exits, k / freeze, k, s == 0, work, in_floats, stop)


@helper(inline=True)
def _doublings(events: float) -> int:
    """How often a short piece must double to hold so many events."""
    return max(math.frexp(events / _PIECE)[1], 0)


@helper(inline=True)
def _raise_phase(
    pattern: Pattern,
    exits: Floats,
    clock: float,
    k: float,
    is_unweighted: bool,
    work: Workspace,
    in_floats: FloatWorkspace,
    stop: Flags,
) -> None:
    """Turn the time matrices of one phase, in `whole`, into both matrices of k phases."""
    whole, phase = work.whole, in_floats.phase
    for j in range(whole.shape[1]):
        for entry in range(whole.shape[2]):
            phase[TIME, j, entry] = whole[TIME, j, entry]
            phase[END, j, entry] = whole[END, j, entry] = clock * whole[TIME, j, entry]
    # k = count·2ⁿ, where the count fits an integer. Square and multiply, from its highest bit down.
    doublings = 0
    while k > 2.0**53:
        k, doublings = k / 2, doublings + 1
    count, bits = int(k), math.frexp(k)[1]
    for bit in range(bits - 2, -1 - doublings, -1):
        _join(pattern, exits, 0.0, is_unweighted, whole, work, in_floats, stop)
        if bit >= 0 and (count >> bit) & 1:
            _join(pattern, exits, 0.0, is_unweighted, phase, work, in_floats, stop)


@helper
def _join(
    pattern: Pattern,
    exits: Floats,
    clock: float,
    is_unweighted: bool,
    later: Floats,
    work: Workspace,
    in_floats: FloatWorkspace,
    stop: Flags,
) -> None:
    """Extend `whole` by a `later` piece.

    end[j] becomes Σ end[m]·later.end[j - m], and time[j] gains Σ end[m]·later.time[j - m].
    """
    rows, columns = pattern.first_reachable, pattern.reachable
    whole, joined, sums = work.whole, in_floats.joined, work.mass[0]
    for i in range(len(pattern.frozen)):
        if stop[0] or not pattern.frozen[i]:
            continue
        for kind in (END, TIME):
            for j in range(whole.shape[1]):
                for m in range(j + 1):
                    for entry in range(rows[i], rows[i + 1]):
                        if whole[END, m, entry] > FLUSH_FACTOR:
                            for e in range(rows[columns[entry]], rows[columns[entry] + 1]):
                                sums[columns[e]] += whole[END, m, entry] * later[kind, j - m, e]
                for entry in range(rows[i], rows[i + 1]):
                    joined[kind, j, entry] = sums[columns[entry]] + (whole[TIME, j, entry] if kind == TIME else 0.0)
                    sums[columns[entry]] = 0.0
        if not is_unweighted:  # a weighted row has no known total
            continue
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
