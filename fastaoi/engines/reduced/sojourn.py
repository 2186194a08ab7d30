"""Crosses a freeze in one step.

With A the generator during a freeze and τ its length, the sojourn matrices of order j are

    end[j]  = E[τʲ/j! · exp(Aτ)]               where the freeze ends, and
    time[j] = E ∫ tʲ/j! · exp(At) dt, t < τ    the time spent on the way.

Uniformizing at rate q, with P = I + A/q and N the number of jumps in a freeze (negative binomial, or Poisson for
k = inf), gives sums of non-negative terms:

    end[j]  = Σₙ C(n + j, j) · P(N = n + j) · Pⁿ / qʲ
    time[j] = Σₙ C(n + j, j) · P(N > n + j) · Pⁿ / qʲ⁺¹

A freeze with too many jumps for that is joined from short pieces. Nothing is subtracted and no eigenvalue is used, so
equal rates, a singular A and stiffness do no harm, and the cost does not grow with k.
"""

import math

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.reduced.embedding import Embedding
from fastaoi.errors import LimitError
from fastaoi.jit import interruptibly, kernel
from fastaoi.model.skeleton import Graph

MAX_WORK = 2e11
_MAX_BYTES = 2e9
_LONG_CALL = 1e5
_PIECE = 2.0  # mean jumps in a short piece
_CUTOFF = 1e-18
_FLUSH = 1e-150  # smaller probabilities are dropped before they become denormal, and slow


def sojourns(
    graph: Graph, pattern: Embedding, rates: Floats, exits: Floats, freeze: Floats, k: Floats, order: int
) -> tuple[Floats, Floats]:
    """`end` and `time`, indexed by order, system and entry. An unfrozen state has 1/(rate out)ʲ⁺¹ in both."""
    shape = (2, order + 1, len(rates), len(pattern.reach))
    # A series visits only the states that hold mass, so in a large skeleton it stays the cheaper way for long.
    ratio = pattern.product_cost / pattern.step_cost
    longest_series, is_large = 100 + 20 * ratio * min(1 + ratio, 20), pattern.step_cost > _LONG_CALL
    work = 0.0
    if is_large:
        terms = _series_length(float(rates.max() * freeze.max()), float(k.min()), order)
        work = (
            terms * pattern.step_cost / 20 if terms < longest_series else 15 * (order + 1) ** 2 * pattern.product_cost
        )
    if 8 * math.prod(shape) > _MAX_BYTES or work > MAX_WORK:
        raise LimitError(
            f"moments of order {order} over {len(pattern.reach):,} linked pairs of states are past the reduced "
            "engine's limit. Use a shorter freeze, fewer service phases, engine='sparse' with a finite k, or simulate."
        )
    out = np.zeros(shape)
    moves = (graph.indptr.view(np.uint32), graph.targets.view(np.uint32), graph.thaws)
    reach = (pattern.reach_indptr.view(np.uint32), pattern.reach.view(np.uint32))
    arguments = (moves, reach, graph.frozen, pattern.nodes, rates, exits, freeze, k, longest_series, out)
    if is_large:
        interruptibly(lambda: _sojourns(*arguments))
    else:
        _sojourns(*arguments)
    return out[0], out[1]


@kernel
def _sojourns(
    moves: tuple[Ints, Ints, Flags],
    reach: tuple[Ints, Ints],
    frozen: Flags,
    nodes: Flags,
    rates: Floats,
    exits: Floats,
    freeze: Floats,
    k: Floats,
    longest_series: float,
    out: Floats,
) -> None:
    (indptr, _, thaws), size, orders = moves, len(frozen), out.shape[1]
    leaving, work = np.empty(size), np.zeros((2, size))
    shape = (2, orders, out.shape[3])
    whole, piece, spare = np.empty(shape), np.empty(shape), np.empty(shape)
    for point in range(len(rates)):
        own, leak, q = rates[point], exits[point], 1e-100
        for i in range(size):
            leaving[i] = leak[i]
            for e in range(indptr[i], indptr[i + 1]):
                leaving[i] += 0.0 if thaws[e] else own[e]
            q = max(q, leaving[i] if frozen[i] else 0.0)

        # Choose the piece: all of the freeze, a 2ⁿ-th of it, or a short time within one phase of it.
        jumps, phases, kill, doublings = q * freeze[point], k[point], 0.0, 0
        direct = _series_length(jumps, phases, 0) <= longest_series
        if not direct and jumps <= phases:
            doublings = math.frexp(jumps / _PIECE)[1]
            jumps, phases = math.ldexp(jumps, -doublings), math.ldexp(phases, -doublings)
        elif not direct:
            kill = phases / freeze[point]
            q, jumps, phases = q + kill, _PIECE, math.inf
            doublings = math.frexp((50 + 4 * orders) * q / kill / _PIECE)[1]
        weights = _weights(jumps, phases, q, orders)
        _series(moves, reach, frozen, nodes, direct, own, leaving, kill, q, weights, work, whole)
        for _doubling in range(doublings):
            _join(reach, frozen, leak, kill, whole, whole, work[0], spare)
            whole, spare = spare, whole

        if kill:
            # A phase ends at rate `kill`, so its end matrices are its time matrices times that. Raise it to the k.
            for j in range(orders):
                for e in range(shape[2]):
                    whole[0, j, e] = piece[0, j, e] = kill * whole[1, j, e]
                    piece[1, j, e] = whole[1, j, e]
            for bit in range(math.frexp(k[point])[1] - 2, -1, -1):
                for again in range(1 + int(np.floor(math.ldexp(k[point], -bit)) % 2)):
                    _join(reach, frozen, leak, 0.0, whole, piece if again else whole, work[0], spare)
                    whole, spare = spare, whole

        for i in range(size):
            stay = 1.0
            for j in range(orders if nodes[i] else 0):
                stay /= leaving[i]
                for e in range(reach[0][i], reach[0][i + 1]):
                    out[0, j, point, e] = whole[0, j, e] if frozen[i] else stay
                    out[1, j, point, e] = whole[1, j, e] if frozen[i] else stay


@kernel
def _series_length(jumps: float, phases: float, orders: int) -> float:
    """A number of terms past which N's tail is negligible."""
    spread = 1 + jumps / phases
    return jumps + (9 + orders) * math.sqrt(jumps * spread) + (42 + 3 * orders) * spread


@kernel
def _weights(jumps: float, phases: float, q: float, orders: int) -> Floats:
    """The weight of Pⁿ in end[j] and time[j], at [n, 0, j] and [n, 1, j], when N has the mean `jumps`."""
    chance = np.zeros(int(_series_length(jumps, phases, orders)) + 2)
    # P(N = n + 1)/P(N = n) = (first + n·slope)/(n + 1). Start near the mode, so that nothing underflows.
    first, slope = jumps / (1 + jumps / phases), jumps / (phases + jumps)
    last = int(jumps)
    total = chance[last] = 1.0
    for n in range(last - 1, -1, -1):
        chance[n] = chance[n + 1] * (n + 1) / (first + n * slope)
        total += chance[n]
    top = largest = 1.0  # the term's share in the highest order, up to a factor
    while last + 1 < len(chance) and (last < orders or top > _CUTOFF * largest):
        ratio = (first + last * slope) / (last + 1)
        chance[last + 1] = chance[last] * ratio
        last += 1
        total += chance[last]
        top *= ratio * last / (last - orders) if last > orders else 1.0
        largest = max(largest, top)

    weights, beyond = np.zeros((last + 1, 2, orders)), 0.0
    for m in range(last, -1, -1):
        factor = 1 / total
        for j in range(min(orders, m + 1)):
            weights[m - j, 0, j], weights[m - j, 1, j] = factor * chance[m], factor * beyond / q
            factor *= (m - j) / ((j + 1) * q)
        beyond += chance[m]
    return weights


@kernel
def _series(
    moves: tuple[Ints, Ints, Flags],
    reach: tuple[Ints, Ints],
    frozen: Flags,
    nodes: Flags,
    nodes_only: bool,
    rates: Floats,
    leaving: Floats,
    kill: float,
    q: float,
    weights: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Sum the series row by row, for A - kill·I. `work` is zero before and after.

    Only the states that hold mass are visited: in a long Erlang service, they are a narrow front.
    """
    (indptr, targets, thaws), (rows, columns), step = moves, reach, 1 / q
    holding, entries = np.empty((2, len(frozen)), np.uint32), np.empty(len(frozen), np.uint32)
    for i in range(len(frozen)):
        if not frozen[i] or (nodes_only and not nodes[i]):
            continue
        for entry in range(rows[i], rows[i + 1]):
            entries[columns[entry]] = entry
            for j in range(out.shape[1]):
                out[0, j, entry] = out[1, j, entry] = 0.0
        work[0, i], holding[0, 0], held = 1.0, i, 1
        for n in range(len(weights)):
            old, new, count, held = n & 1, 1 - (n & 1), held, 0
            for place in range(count):
                state = holding[old, place]
                mass, work[old, state] = work[old, state], 0.0
                for j in range(out.shape[1]):
                    out[0, j, entries[state]] += mass * weights[n, 0, j]
                    out[1, j, entries[state]] += mass * weights[n, 1, j]
                for e in range(indptr[state], indptr[state + 1] + 1):
                    stays = e == indptr[state + 1]
                    target = state if stays else targets[e]
                    flow = mass * step * (q - kill - leaving[state] if stays else 0.0 if thaws[e] else rates[e])
                    if flow > _FLUSH and n + 1 < len(weights):
                        if work[new, target] == 0:
                            holding[new, held] = target
                            held += 1
                        work[new, target] += flow


@kernel
def _join(
    reach: tuple[Ints, Ints], frozen: Flags, exits: Floats, kill: float, a: Floats, b: Floats, work: Floats, out: Floats
) -> None:
    """Piece a, then b: end[j] = Σ a.end[m]·b.end[j - m], and time[j] = a.time[j] + Σ a.end[m]·b.time[j - m]."""
    rows, columns = reach
    for i in range(len(frozen)):
        if not frozen[i]:
            continue
        for kind in range(2):
            for j in range(out.shape[1]):
                for m in range(j + 1):
                    for entry in range(rows[i], rows[i + 1]):
                        if a[0, m, entry] > _FLUSH:
                            for e in range(rows[columns[entry]], rows[columns[entry] + 1]):
                                work[columns[e]] += a[0, m, entry] * b[kind, j - m, e]
                for entry in range(rows[i], rows[i + 1]):
                    out[kind, j, entry] = work[columns[entry]] + (a[1, j, entry] if kind else 0.0)
                    work[columns[entry]] = 0.0
        # Restore the row's total probability, whose rounding error would otherwise double with each doubling.
        total = 0.0
        for entry in range(rows[i], rows[i + 1]):
            total += out[0, 0, entry] + out[1, 0, entry] * (exits[columns[entry]] + kill)
        for entry in range(rows[i], rows[i + 1]):
            out[0, 0, entry] /= total
