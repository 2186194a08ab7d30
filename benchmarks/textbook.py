"""The baseline: the paper's two-server F/P tables, corrected, and solved with plain SciPy or with dense matrices."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply, splu

# For each state: where the end of a freeze leads (0 outside a freeze), and where a completion on each server leads.
RECURRENT = {1: (2, 0, 0), 2: (4, 1, 0), 3: (5, 0, 1), 4: (6, 3, 1), 5: (7, 1, 2), 6: (0, 5, 2), 7: (0, 2, 4)}
ABSORBING = {
    1: (4, 11, 0),
    2: (8, 0, 11),
    4: (3, 13, 16),
    6: (5, 11, 1),
    8: (7, 16, 12),
    10: (9, 2, 11),
    11: (12, 0, 0),
    12: (14, 15, 0),
    13: (14, 0, 15),
    3: (0, 14, 16),
    5: (0, 12, 4),
    7: (0, 16, 14),
    9: (0, 8, 12),
    14: (0, 15, 15),
    15: (0, 0, 0),
    16: (0, 0, 0),
}


class Chain(NamedTuple):
    generator: sparse.csr_array
    initial: np.ndarray
    rewards: np.ndarray
    """The paper's h and V1, as columns."""


def _generator(table: dict, rates: tuple[float, float], clock: float, k: int) -> tuple[sparse.csr_array, dict]:
    stops = np.cumsum([k if row[0] else 1 for row in table.values()])
    phases = dict(zip(table, np.split(np.arange(stops[-1]), stops[:-1]), strict=True))
    edges = []
    for state, (thawed, *completed) in table.items():
        own = phases[state]
        if thawed:
            edges.append((own, np.append(own[1:], phases[thawed][0]), np.full(k, clock)))
        for target, rate in zip(completed, rates, strict=True):
            if target:
                edges.append((own, np.broadcast_to(phases[target][: len(own)], own.shape), np.full(len(own), rate)))
    rows, columns, values = map(np.concatenate, zip(*edges, strict=True))
    moves = sparse.csr_array((values, (rows, columns)), shape=(stops[-1],) * 2)
    return moves - sparse.diags_array(moves.sum(axis=1), format="csr"), phases


def build(mu1: float, mu2: float, freeze: float, k: int) -> Chain:
    clock = k / freeze
    q, phases = _generator(RECURRENT, (mu1, mu2), clock, k)
    # Fix the first state's probability at 1, and solve the balance equations of the others.
    pi = np.append(1, splu(q[1:, 1:].T).solve(-q[[0], 1:].toarray().ravel()))
    last = {state: pi[own[-1]] for state, own in phases.items()}
    q, phases = _generator(ABSORBING, (mu1, mu2), clock, k)
    size = q.shape[0] - 2
    initial, on_curve = np.zeros(size), np.zeros(size)
    initial[phases[1][0]] = clock * last[1] + mu2 * last[6] + mu1 * last[7]
    initial[phases[10][0]] = clock * last[2] + mu2 * last[7]
    initial[phases[6][0]] = clock * last[3] + mu1 * last[6]
    on_curve[np.concatenate([phases[state] for state in (11, 12, 13, 14)])] = 1
    return Chain(q[:size, :size], initial / initial.sum(), np.column_stack((on_curve, q[:size, [size]].toarray())))


def means(chain: Chain) -> np.ndarray:
    factors = splu(-chain.generator.T)
    time = factors.solve(chain.initial)
    return factors.solve(time) @ chain.rewards / (time @ chain.rewards)


def cdfs(chain: Chain, x: np.ndarray) -> np.ndarray:
    """`x` is an even grid from 0."""
    tails = splu(-chain.generator.tocsc()).solve(chain.rewards)
    mass = expm_multiply(chain.generator.T.tocsr(), chain.initial, start=0, stop=x[-1], num=len(x))
    return 1 - (mass @ tails / (chain.initial @ tails)).T


def dense_means(chain: Chain) -> np.ndarray:
    factors = linalg.lu_factor(-chain.generator.toarray().T)
    time = linalg.lu_solve(factors, chain.initial)
    return linalg.lu_solve(factors, time) @ chain.rewards / (time @ chain.rewards)


def dense_cdfs(chain: Chain, x: np.ndarray) -> np.ndarray:
    """`x` is an even grid from 0, so one matrix exponential serves every step."""
    generator = chain.generator.toarray()
    tails, step, mass = linalg.solve(-generator, chain.rewards), linalg.expm(generator * x[1]), [chain.initial]
    for _ in x[1:]:
        mass.append(mass[-1] @ step)
    return 1 - (np.array(mass) @ tails / (chain.initial @ tails)).T
