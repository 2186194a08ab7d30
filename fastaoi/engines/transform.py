"""The moment generating function, E[exp(aX)] = β·(-S - aI)⁻¹·c / β·(-S)⁻¹·c.

Subtracting a from every state's exit rate turns the solve for the moments into this one. The expectation is finite
exactly where the solution has no negative entry. Only states that can be reached, and can still earn a reward, count.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.chain.builder import Chains
from fastaoi.engines.embedding import embedding
from fastaoi.engines.protocols import AOI
from fastaoi.engines.reduced.sojourn import sojourns
from fastaoi.engines.solved import Solved
from fastaoi.errors import LimitError
from fastaoi.numerics.paths import reached
from fastaoi.numerics.products import row_numbers
from fastaoi.numerics.rates import Rates
from fastaoi.numerics.resolvent import Resolvent
from fastaoi.states.batch import Batch

_MOST_GROWTH = 250  # of a·freeze. Past it, flows that the engine drops as negligible would count
_MOST_TERMS = 300_000
_AT_THE_POLE = 1 + 1e-15
_MOST_CANCELLATION = 1e3


class _Shifted(NamedTuple):
    """y·(D - M) = β, for the weighted visits y to each state. Its rows are given twice, for two ways to solve."""

    moves: Rates
    """M."""
    diagonal: Floats
    """D."""
    leaks: Floats
    """The row sums of D - M, found without that subtraction. They can be negative."""
    counts: Flags
    initial: Floats


class Exponent(NamedTuple):
    """The a of E[exp(aX)], for each system of a batch."""

    solved: Solved
    law: int
    a: Floats


def by_chain(asked: Exponent, systems: Ints) -> list[float]:
    return [_of_chain(asked.solved.lifted(system).chains, asked.law, float(asked.a[system])) for system in systems]


def by_sojourns(asked: Exponent, systems: Ints) -> list[float]:
    """It needs a large k, or else a·freeze below k/2."""
    values = []
    for system in systems:
        given = asked.solved.batch.take(np.array([system])), asked.solved.traffic.initial[system], asked.law
        values.append(_earned_over_sojourns(*given, float(asked.a[system])) / _earned_over_sojourns(*given, 0.0))
    return values


def _of_chain(chains: Chains, law: int, a: float) -> float:
    """For the first of `chains`, in its unit of time."""
    indptr, indices, values, _ = chains.generator
    sources, reward = row_numbers(indptr), (chains.aoi_states if law == AOI else chains.success)[0]
    rates, exits = np.where(sources == indices, 0, values[0]), (chains.success + chains.failure)[0]
    counts = _counting_states(sources, indices, rates, chains.initial[0], reward)
    moves, leaving = Rates.of(indptr, indices, rates[None]), np.bincount(sources, rates, len(exits)) + exits
    if (counts & (leaving <= a * _AT_THE_POLE)).any():
        return math.inf
    weighted, plain = (
        _earned(_Shifted(moves, leaving - shift, exits - shift, counts, chains.initial[0]), reward) for shift in (a, 0)
    )
    return weighted / plain


def _earned(shifted: _Shifted, reward: Floats) -> float:
    """y·c, or inf if the sum that y stands for diverges.

    Pivots that are built from the leaks keep every digit under heavy loss or stiffness. But where exp(at) has grown
    large, so have the negative leaks, and they cancel against the moves. The diagonal then serves better.
    """
    moves, _, leaks, counts, initial = shifted
    with np.errstate(all="ignore"):
        visits = Resolvent(moves, np.where(counts, leaks, 1.0)[None]).forward(initial[None])[0][counts]
        if not (_converges(visits) and visits @ np.abs(leaks[counts]) < _MOST_CANCELLATION):
            visits = _solve_by_diagonal(shifted)
        return float(visits @ reward[counts]) if _converges(visits) else math.inf


def _converges(visits: Floats) -> bool:
    return bool(((visits >= 0) & (visits < np.inf)).all())


def _solve_by_diagonal(shifted: _Shifted) -> Floats:
    """Without pivoting, no entry off the diagonal changes sign, so even tiny visits keep their digits."""
    (indptr, indices, values, _), diagonal, _, counts, initial = shifted
    matrix = diags_array(diagonal) - csr_array((values[0], indices, indptr), (len(counts),) * 2)
    try:
        return splu(matrix.tocsr()[counts][:, counts].T.tocsc(), diag_pivot_thresh=0).solve(initial[counts])
    except RuntimeError:  # singular, as at the pole
        return np.full(counts.sum(), np.inf)


def _earned_over_sojourns(batch: Batch, initial: Floats, law: int, a: float) -> float:
    """y·R·c, where y = β + y·K, and both K and R of the reduced engine are integrated against exp(at).

    A freeze's row of I - K sums to R·(exits - a). A stay's rows are multiplied by (ν - a)/ν, which leaves its moves
    and its R·c as they are at a = 0, and puts that factor on the diagonal.
    """
    graph, freeze, k = batch.skeleton.absorbing, float(batch.freeze[0]), float(batch.k[0])
    embedded, sources, size = embedding(graph), row_numbers(graph.indptr), len(graph.frozen)
    rates, success = graph.rates(batch.causes)[0], graph.success(batch.causes)[0]
    exits = success + graph.failure(batch.causes)[0]
    reward = batch.skeleton.aoi_states[0] if law == AOI else success
    counts = _counting_states(sources, graph.targets, rates, initial, reward)
    moves = np.where(graph.thaws, 0, rates)
    leaving = exits + np.bincount(sources, moves, size)
    if (counts & ~graph.frozen & (leaving <= a * _AT_THE_POLE)).any():
        return math.inf
    if a * freeze > _MOST_GROWTH:
        if _earned_over_sojourns(batch, initial, law, 0.99 * _MOST_GROWTH / freeze) == math.inf:
            return math.inf
        raise LimitError(f"a × freeze is {a * freeze:.4g}, past the limit of {_MOST_GROWTH} for mgf. Use a smaller a.")

    # Weighing a freeze τ by exp(aτ) gives another Erlang-k freeze, times a constant.
    tilted = freeze / (1 - a * freeze / k)
    growth = math.exp(a * freeze if k == math.inf else -k * math.log1p(-a * freeze / k))
    (end,), _ = sojourns(embedded, rates[None], exits[None], np.array([tilted]), batch.k, 0)
    entries = embedded.embed(end, rates[None]) * np.where(graph.frozen, growth, 1)[row_numbers(embedded.indptr)]

    in_freeze = csr_array((moves * graph.frozen[sources], (sources, graph.targets)), (size, size))
    in_freeze -= diags_array(leaving * graph.frozen)
    earning = np.column_stack((exits - a, reward))
    over_stay = earning / np.where(graph.frozen, 1, leaving)[:, None]
    leaks, earned = np.where(graph.frozen[:, None], _over_freeze(in_freeze, earning, freeze, tilted, k, a), over_stay).T
    embedded_chain = Rates.of(embedded.indptr, embedded.indices, entries)
    diagonal = np.divide(leaving - a, leaving, out=np.ones(size), where=~graph.frozen)
    return _earned(_Shifted(embedded_chain, diagonal, leaks, counts & embedded.pattern.nodes, initial), earned)


def _over_freeze(generator: csr_array, vectors: Floats, freeze: float, tilted: float, k: float, a: float) -> Floats:
    """∫ exp(at)·P(τ > t)·exp(At)·v dt for each column v, by uniformization at the rate q.

    The weight of Pⁿ·v is (q/r)ⁿ·P(N > n)/r, where N counts the events of rate r = q - a in a freeze.
    """
    rate = max(-generator.diagonal().min(), 4 * a, 1 / freeze)
    mean, slower = rate * max(freeze, tilted), rate - a
    terms = mean + 10 * math.sqrt(mean * (1 + mean / k)) + 45 * (1 + mean / k)
    if terms > _MOST_TERMS:
        raise LimitError(f"a freeze spans {mean:.3g} of the fastest services, too many for mgf. Use k <= 1000.")
    n, events = np.arange(int(terms)), slower * freeze
    beyond = special.pdtrc(n, events) if k == math.inf else special.betainc(n + 1, k, events / (k + events))
    with np.errstate(divide="ignore"):
        weights = np.exp(n * math.log1p(a / slower) + np.log(beyond)) / slower
    step, total = generator / rate + diags_array(np.ones(len(vectors))), np.zeros(vectors.shape)
    for weight in weights:
        total += weight * vectors
        vectors = step @ vectors
    return total


def _counting_states(sources: Ints, targets: Ints, rates: Floats, initial: Floats, reward: Floats) -> Flags:
    """The states on some path from the start to a reward."""
    used = rates > 0
    moves = csr_array((rates[used], (sources[used], targets[used])), (len(initial),) * 2)
    return reached(moves, initial > 0) & reached(moves.T, reward > 0)
