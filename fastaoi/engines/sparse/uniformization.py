"""Distributions by uniformization: exp(Sx) = Σₙ Poisson(n; qx)·Pⁿ, with P = I + S/q.

The pdf is the Poisson mixture of the sequence β·Pⁿ·rewards. Its sums before and after n, both of non-negative terms,
give the cdf and the sf in the same way.
"""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.engines import poisson
from fastaoi.engines.locking import Lock
from fastaoi.errors import LimitError
from fastaoi.solution.protocols import NEGLIGIBLE, Moments

MASS, BELOW, ABOVE = range(3)
_BOUNDING_ORDERS = 40
USE_REDUCED = "Use engine='reduced', a lower k, or freeze=0 in place of a tiny freeze."


class Steps(Protocol):
    """Whatever takes the steps. It keeps them, and extends them on demand."""

    rate: float

    def terms(self, law: int, steps: float) -> tuple[Floats, int]:
        """The MASS β·Pⁿ·rewards/q of each step, and the mass BELOW and ABOVE it; and how many steps are filled in.

        They run past `steps`, or to the end of the mass.
        """


class Uniformization:
    def __init__(self, steps: Steps, moments: Moments) -> None:
        self._steps, self._moments, self._lock = steps, moments, Lock()

    def evaluate(self, law: int, x: Floats) -> Floats:
        live = self.within_horizon(x)
        values = np.tile([[0.0], [1.0], [0.0]], len(x))
        if live.any():
            means = self._steps.rate * x[live]
            mass, below, above = poisson.mixture(*self._terms(law, poisson.last_term(means.max())), means)
            values[:, live] = mass * self._steps.rate, below / (below + above), above / (below + above)
        return values

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        """Draw the step at which the chain ends, and then the time of that step."""
        tails, steps = 1 - random.random(size), self._steps.rate * self._moments.raw(1).max()
        while True:
            steps = 1.25 * steps + 1
            terms, count = self._terms(law, steps)
            above = terms[ABOVE, :count]
            if above[-1] < tails.min():
                break
        return random.standard_gamma(np.maximum(np.searchsorted(-above, -tails, "right"), 1)) / self._steps.rate

    def within_horizon(self, x: Floats) -> Flags:
        """Which ages have any mass left. The bound costs some solves, so it is skipped when all are near the mean."""
        return x <= (math.inf if x.max() < 12 * self._moments.raw(1).max() else self._horizon)

    @cached_property
    def _horizon(self) -> float:
        """An age past which both tails are negligible, by Markov's bound P(X > x) <= E[Xⁿ]/xⁿ."""
        raw = (float(self._moments.raw(order).max()) for order in range(1, _BOUNDING_ORDERS + 1))
        return min(((moment / NEGLIGIBLE) ** (1 / n) for n, moment in enumerate(raw, 1) if moment), default=math.inf)

    def _terms(self, law: int, steps: float) -> tuple[Floats, int]:
        with self._lock:
            return self._steps.terms(law, steps)


def check_steps(steps: float, most: float, cure: str) -> None:
    if steps > most:
        raise LimitError(
            f"this chain is too stiff or too large for the sparse engine's distributions: they need {steps:.3g} "
            f"steps, past the limit of {most:.3g} at its size. Its moments still work. {cure}"
        )
