"""What both transient methods share: the rewards to come, the horizon, and the limits on work."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fastaoi.arrays import Floats
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.errors import LimitError
from fastaoi.solution.protocols import NEGLIGIBLE

MAX_STEPS = 5e6
"""Each step can lose one rounding of mass, so more could break the accuracy contract."""
MAX_WORK = 1e12
"""Steps times non-zeros: some minutes."""

_BOUNDING_ORDERS = 40


class Transient:
    """One chain, as its laws need it: pdf = β·exp(Sx)·rewards, and sf = β·exp(Sx)·tails, with a row for each law."""

    def __init__(self, moments: SparseMoments) -> None:
        chains = moments.chains
        indptr, indices, values = chains.generator
        self.moments, self.initial = moments, chains.initial[0]
        self.generator = csr_array((values[0], indices, indptr), shape=(len(self.initial),) * 2)
        self.rate = float(-self.generator.diagonal().min())
        self.rewards = np.vstack((chains.aoi_states, chains.success)) / moments.totals.T

    @cached_property
    def tails(self) -> Floats:
        return np.vstack([self.moments.resolvent.backward(row[None]) for row in self.rewards])

    @cached_property
    def _horizon(self) -> float:
        """An age past which both tails are negligible, by Markov's bound P(X > x) <= E[Xⁿ]/xⁿ."""
        raw = (float(self.moments.raw(order).max()) for order in range(1, _BOUNDING_ORDERS + 1))
        return min(((moment / NEGLIGIBLE) ** (1 / n) for n, moment in enumerate(raw, 1) if moment), default=math.inf)

    def within_horizon(self, x: Floats) -> np.ndarray:
        """Which ages have any mass left. The bound costs some solves, so it is skipped when all are near the mean."""
        return x <= (math.inf if x.max() < 12 * self.moments.raw(1).max() else self._horizon)

    def check_work(self, steps: float, cost: float = 1) -> None:
        """Refuse so many steps, each of which costs `cost` steps of uniformization."""
        most = min(MAX_STEPS, MAX_WORK / (cost * (self.generator.nnz + 1000 * (cost > 1))))
        if steps > most:
            raise LimitError(
                f"this chain is too stiff or too large for the sparse engine's distributions: they need {steps:.3g} "
                f"steps, past the limit of {most:.3g} at its size. Its moments still work. Use engine='reduced', a "
                "lower k, or freeze=0 in place of a tiny freeze."
            )
