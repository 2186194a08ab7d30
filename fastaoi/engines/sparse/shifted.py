"""The mgf from a whole chain, E[exp(aX)] = β·(-S - aI)⁻¹·c / β·(-S)⁻¹·c.

Subtracting a from every state's exit rate turns the solve for the moments into this one. The expectation is finite
exactly where the solution has no negative entry. Only states that can be reached, and can still earn a reward, count.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.chain.builder import Chains
from fastaoi.engines.protocols import AOI
from fastaoi.engines.reduced.embedded_chain import AT_THE_POLE
from fastaoi.engines.solved import Solved
from fastaoi.numerics.products import row_numbers
from fastaoi.numerics.rates import Rates, reached
from fastaoi.numerics.resolvent import Resolvent

_MOST_CANCELLATION = 1e3


class _Shifted(NamedTuple):
    """y·(D - M) = β, for the weighted visits y to each state. Its rows are given twice, for two ways to solve."""

    moves: Rates
    """M."""
    diagonal: Floats
    """D."""
    leaks: Floats
    """The row sums of D - M, found without that subtraction. They can be negative."""
    can_earn: Flags
    initial: Floats
    groups: Ints | None


def mgf(solved: Solved, law: int, systems: Ints, a: Floats) -> Floats:
    """`a` is by system of the batch."""
    return np.array([_of_chain(solved.chain(system).chains, law, float(a[system])) for system in systems])


def _of_chain(chains: Chains, law: int, a: float) -> float:
    """For the first of `chains`, in its unit of time."""
    indptr, indices, values, _ = chains.generator
    origins, reward = row_numbers(indptr), (chains.aoi_states if law == AOI else chains.success)[0]
    rates, exits = np.where(origins == indices, 0, values[0]), (chains.success + chains.failure)[0]
    can_earn = _earning_states(origins, indices, rates, chains.initial[0], reward)
    moves, leaving = Rates.of(indptr, indices, rates[None]), np.bincount(origins, rates, len(exits)) + exits
    if (can_earn & (leaving <= a * AT_THE_POLE)).any():
        return math.inf
    weighted, plain = (
        _earned(_Shifted(moves, leaving - shift, exits - shift, can_earn, chains.initial[0], chains.groups), reward)
        for shift in (a, 0)
    )
    return weighted / plain


def _earned(shifted: _Shifted, reward: Floats) -> float:
    """y·c, or inf if the sum that y stands for diverges.

    Pivots that are built from the leaks keep every digit under heavy loss or stiffness. But where exp(at) has grown
    large, so have the negative leaks, and they cancel against the moves. The diagonal then serves better.
    """
    moves, _, leaks, can_earn, initial, groups = shifted
    with np.errstate(all="ignore"):
        visits = Resolvent(moves, np.where(can_earn, leaks, 1.0)[None], groups).forward(initial[None])[0][can_earn]
        if not (_converges(visits) and visits @ np.abs(leaks[can_earn]) < _MOST_CANCELLATION):
            visits = _solve_by_diagonal(shifted)
        return float(visits @ reward[can_earn]) if _converges(visits) else math.inf


def _converges(visits: Floats) -> bool:
    return bool(((visits >= 0) & (visits < np.inf)).all())


def _solve_by_diagonal(shifted: _Shifted) -> Floats:
    """Without pivoting, no entry off the diagonal changes sign, so even tiny visits keep their digits."""
    (indptr, indices, values, _), diagonal, _, can_earn, initial, _ = shifted
    matrix = diags_array(diagonal) - csr_array((values[0], indices, indptr), (len(can_earn),) * 2)
    try:
        return splu(matrix.tocsr()[can_earn][:, can_earn].T.tocsc(), diag_pivot_thresh=0).solve(initial[can_earn])
    except RuntimeError:  # singular, as at the pole
        return np.full(can_earn.sum(), np.inf)


def _earning_states(origins: Ints, targets: Ints, rates: Floats, initial: Floats, reward: Floats) -> Flags:
    """The states on some path from the start to a reward."""
    used = rates > 0
    moves = csr_array((rates[used], (origins[used], targets[used])), (len(initial),) * 2)
    return reached(moves, initial > 0) & reached(moves.T, reward > 0)
