"""Distributions by uniformization: exp(Sx) = Σₙ Poisson(n; qx)·Pⁿ, with P = I + S/q.

One pass gives the sequence β·Pⁿ·rewards of each law. Its Poisson mixture is the pdf. Its sums before and after n,
both of non-negative terms, give the cdf and the sf. The sequences are kept, and extended on demand.
"""

from functools import cached_property

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.engines import poisson
from fastaoi.engines.locking import Lock
from fastaoi.engines.sparse.stepping import Stepper
from fastaoi.engines.sparse.transient import Transient
from fastaoi.linalg.products import dot
from fastaoi.solution.protocols import NEGLIGIBLE

_SLICE = 5e7  # multiply-adds between checks for Ctrl-C and for the end of the mass


class Uniformization:
    def __init__(self, chain: Transient) -> None:
        self._chain = chain
        self._lock = Lock()
        # The mass after the last step; and by law, pdf, cdf and sf at each step. One value, so Ctrl-C cannot split it.
        self._state = chain.initial, np.empty((2, 3, 0))

    def evaluate(self, law: int, x: Floats) -> Floats:
        live = self._chain.within_horizon(x)
        values = np.tile([[0.0], [1.0], [0.0]], len(x))
        if live.any():
            means = self._chain.rate * x[live]
            terms = self._terms(poisson.last_term(means.max()))[law]
            pdf, below, above = poisson.mixture(terms, means)
            values[:, live] = pdf, below / (below + above), above / (below + above)
        return values

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        """Draw the step at which the chain ends, and then the time of that step."""
        tails, steps = 1 - random.random(size), self._chain.rate * self._chain.moments.raw(1).max()
        while (above := self._terms(steps := 1.25 * steps + 1)[law, 2])[-1] >= tails.min():
            pass
        return random.standard_gamma(np.maximum(np.searchsorted(-above, -tails, "right"), 1)) / self._chain.rate

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._chain.generator, self._chain.rate, self._chain.rewards)

    def _terms(self, steps: float) -> Floats:
        """The sequences, up to `steps` or to the end of the mass."""
        with self._lock:
            mass, terms = self._state
            slices, done = [terms], terms.shape[2]
            if done > steps or not mass.any():
                return terms
            self._chain.check_work(steps)
            with progress.bar("uniformization", steps - done, " steps") as advance:
                while done <= steps and mass.any():
                    # A slice's length depends on its place alone, so results do not depend on earlier calls.
                    length = int(min(_SLICE / self._chain.generator.nnz + 16, done / 4 + 256))
                    mass, more = self._slice(mass, length, slices[-1])
                    slices.append(more)
                    done += length
                    advance(length)
            self._state = mass, np.concatenate(slices, axis=2)
            return self._state[1]

    def _slice(self, mass: Floats, length: int, earlier: Floats) -> tuple[Floats, Floats]:
        rate = self._chain.rate
        mass, density = self._stepper.advance(mass, length)
        ending, left = density / rate, dot(self._chain.tails, mass[None])[:, None]
        before = earlier[:, 1, -1:] + earlier[:, 0, -1:] / rate if earlier.size else np.zeros((2, 1))
        below = np.hstack((before, before + ending[:, :-1].cumsum(axis=1)))
        terms = np.stack((density, below, left + ending[:, ::-1].cumsum(axis=1)[:, ::-1]), axis=1)
        if left.max() > NEGLIGIBLE:
            return mass, terms
        terms[:, ::2, -1], terms[:, 1, -1] = 0, below[:, -1] + ending[:, -1]
        return np.zeros(len(mass)), terms
