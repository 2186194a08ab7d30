"""Distributions of a small, stiff chain: exp(Sh) for a short h, squared again and again as a dense matrix.

No term is negative. What a state has lost to absorption is carried beside the matrix, since 1 - loss would round it
away, and each row is scaled back to a total of 1. So rates may lie any distance apart, in cycles too.
"""

from functools import cached_property

import numpy as np
from scipy.special import gammainc, gammaln, xlogy

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.engines.protocols import NEGLIGIBLE, Curves, Lock
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.transient import Transient
from fastaoi.numerics.patterns import FLUSH_FACTOR, with_diagonal

_TERMS = 24  # of the series for one step or less
_AGES_AT_ONCE = 2048

_Span = tuple[Floats, Floats]
"""What happens in 2ⁿ steps, from each state: where it moves, and what it earns. That is each distribution's reward,
and last the probability of absorption."""


class Squaring(Curves):
    def __init__(self, solved: Solved) -> None:
        self._chain, self.moments, self._lock = Transient(solved), solved.moments, Lock()

    def evaluate(self, law: int, x: Floats) -> Floats:
        return np.hstack([self._at(law, x[start : start + _AGES_AT_ONCE]) for start in range(0, len(x), _AGES_AT_ONCE)])

    def _at(self, law: int, x: Floats) -> Floats:
        """Take the part of a step that x has left over, and then the spans of its binary digits."""
        chain = self._chain
        with self._lock:
            first_masses, spans, tails = self._squares
        with np.errstate(over="ignore"):
            steps = np.minimum(x * chain.rate, 2.0 ** (len(spans) - 1))
        whole = np.floor(steps)
        exactly, beyond = _poisson(steps - whole)
        mass, cdf = exactly @ first_masses, beyond @ (first_masses @ chain.rewards[law]) / chain.rate
        for moves, earned in spans:
            whole, digit = np.divmod(whole, 2)
            taking = np.flatnonzero(digit)
            cdf[taking] += mass[taking] @ earned[:, law]
            mass[taking] = mass[taking] @ moves
        mass[steps == 2.0 ** (len(spans) - 1)] = 0
        sf = mass @ tails[:, law]
        chain.check_total(cdf + sf)
        return np.array([mass @ chain.rewards[law], cdf / (cdf + sf), sf / (cdf + sf)])

    @cached_property
    def _squares(self) -> tuple[Floats, list[_Span], Floats]:
        """The mass after each of the first steps; the spans, until the mass ends; and both sfs from each state."""
        chain = self._chain
        generator = with_diagonal(chain.generator.matrix(), chain.exits).toarray()
        step = np.maximum(generator + chain.rate * np.eye(len(generator)), 0) / chain.rate
        rewards = np.column_stack((*chain.rewards, chain.exits)) / chain.rate

        (exactly,), (beyond,) = _poisson(np.ones(1))
        power, moves, earned, masses = np.eye(len(step)), np.zeros_like(step), np.zeros_like(rewards), []
        for n in range(_TERMS):
            moves, earned = moves + exactly[n] * power, earned + beyond[n] * (power @ rewards)
            masses.append(chain.initial @ power)
            power = power @ step

        tails = np.array([chain.still_to_earn(mass) for mass in np.eye(len(step))])
        spans: list[_Span] = []
        with progress.bar("squaring", None, " matrices") as advance:
            while not spans or (chain.initial @ moves @ tails).max() > NEGLIGIBLE:
                if spans:
                    moves, earned = moves @ moves, earned + moves @ earned
                moves /= moves.sum(axis=1, keepdims=True) + earned[:, -1:]
                moves[moves < FLUSH_FACTOR] = 0
                spans.append((moves, earned))
                advance(1)
        return np.array(masses), spans, tails


def _poisson(means: Floats) -> tuple[Floats, Floats]:
    """P(N = n) and P(N > n), by mean and n."""
    n, column = np.arange(_TERMS), means[:, None]
    return np.exp(xlogy(n, column) - column - gammaln(n + 1)), gammainc(n + 1, column)
