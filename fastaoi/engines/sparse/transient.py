"""One CSR chain as its distributions need it, and those distributions by plain steps of uniformization."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fastaoi import progress
from fastaoi.arrays import Flags, Floats
from fastaoi.engines.locking import Lock
from fastaoi.engines.protocols import NEGLIGIBLE, Random
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.engines.sparse.stepping import Stepper
from fastaoi.engines.sparse.uniformization import ABOVE, BELOW, MASS, Sequences, check_steps, horizon
from fastaoi.errors import LimitError
from fastaoi.numerics import poisson
from fastaoi.numerics.products import dot

MAX_STEPS = 5e6
"""Each step can lose one rounding of mass, so more could break the accuracy contract."""
MAX_WORK = 1e12
"""Steps times non-zeros: some minutes."""

CDF_AGREEMENT = 1e-9
"""The contract itself. A closer check would fail, since MAX_STEPS roundings can add up to half of it."""

_SLICE = 5e7  # multiply-adds between checks for Ctrl-C and for the end of the mass


class Transient:
    """pdf = β·exp(Sx)·rewards, and sf = β·exp(Sx)·tails, with a row for each law."""

    def __init__(self, moments: SparseMoments, cure: str) -> None:
        """`cure` is the advice for a chain that is too stiff."""
        chains, self._cure, self._lock = moments.chains, cure, Lock()
        self.moments, self.initial, self.exits = moments, chains.initial[0], chains.success[0] + chains.failure[0]
        self.entries = len(chains.generator.indices)
        self.rate = float(-chains.generator.values.min())  # only the diagonal is negative
        self.rewards = np.vstack((chains.aoi_states, chains.success)) / moments.totals.T
        # The mass after the last step, and both laws' terms. One value, so that Ctrl-C cannot split it.
        self._state = self.initial, np.empty((2, 3, 0))

    @cached_property
    def generator(self) -> csr_array:
        indptr, indices, values, _ = self.moments.chains.generator
        return csr_array((values[0], indices, indptr), shape=(len(self.initial),) * 2)

    @cached_property
    def tails(self) -> Floats:
        return np.vstack([self.moments.resolvent.backward(row[None]) for row in self.rewards])

    def check_work(self, steps: float, cost: float = 1) -> None:
        """Refuse so many steps, each of which costs `cost` steps of uniformization."""
        overhead = 1000 if cost > 1 else 0  # in entries: the costlier steps are taken from Python
        check_steps(steps, min(MAX_STEPS, MAX_WORK / (cost * (self.entries + overhead))), self._cure)

    def check_total(self, totals: Floats) -> None:
        """cdf + sf must be 1. The sf rests on the tails, which come from the moments' factors."""
        if not np.abs(totals - 1).max() <= CDF_AGREEMENT:
            raise LimitError(
                f"this chain's distribution does not match its exact moments to {CDF_AGREEMENT:g}, so it is withheld. "
                "The moments still work. Narrow the range of its rates."
            )

    def evaluate(self, law: int, x: Floats) -> Floats:
        live = self.within_horizon(x)
        values = np.tile([[0.0], [1.0], [0.0]], len(x))
        if live.any():
            sequence = self._sequence(law, poisson.last_term(self.rate * x[live].max()))
            values[:, live] = sequence.read(np.zeros(live.sum(), int), x[live])
        return values

    def sample(self, law: int, size: int, random: Random) -> Floats:
        tails, steps = 1 - random.random(size), self.rate * self.moments.raw(1).max()
        while True:
            steps = 1.25 * steps + 1
            sequence = self._sequence(law, steps)
            if sequence.terms[ABOVE, -1] < tails.min():
                return sequence.draw(tails, random)

    def within_horizon(self, x: Floats) -> Flags:
        """Which ages have any mass left. The bound costs some solves, so it is skipped when all are near the mean."""
        return x <= (np.inf if x.max() < 12 * self.moments.raw(1).max() else self._horizon)

    @cached_property
    def _horizon(self) -> float:
        return float(horizon(self.moments)[0])

    def _sequence(self, law: int, steps: float) -> Sequences:
        """It runs past `steps`, or to the end of the mass."""
        with self._lock:
            self._extend(steps)
            return Sequences.single(self._state[1][law], self.rate)

    def _extend(self, steps: float) -> None:
        """One pass serves both laws."""
        mass, terms = self._state
        slices, done = [terms], terms.shape[2]
        if done > steps or not mass.any():
            return
        self.check_work(steps)
        with progress.bar("uniformization", steps - done, " steps") as advance:
            while done <= steps and mass.any():
                # A slice's length depends on its place alone, so results do not depend on earlier calls.
                length = int(min(_SLICE / self.entries + 16, done / 4 + 256))
                mass, more = self._slice(mass, length, slices[-1])
                slices.append(more)
                done += length
                advance(length)
        self._state = mass, np.concatenate(slices, axis=2)

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self.moments.chains.generator, self.rate, self.rewards)

    def _slice(self, mass: Floats, length: int, earlier: Floats) -> tuple[Floats, Floats]:
        mass, density = self._stepper.advance(mass, length)
        ending, left = density / self.rate, dot(self.tails, mass[None])[:, None]
        before = earlier[:, BELOW, -1:] + earlier[:, MASS, -1:] if earlier.size else np.zeros((2, 1))
        below = np.hstack((before, before + ending[:, :-1].cumsum(axis=1)))
        terms = np.stack((ending, below, left + ending[:, ::-1].cumsum(axis=1)[:, ::-1]), axis=1)
        self.check_total(terms[:, BELOW, -1] + terms[:, ABOVE, -1])
        if left.max() > NEGLIGIBLE:
            return mass, terms
        terms[:, MASS, -1], terms[:, BELOW, -1], terms[:, ABOVE, -1] = 0, below[:, -1] + ending[:, -1], 0
        return np.zeros(len(mass)), terms
