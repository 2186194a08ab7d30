"""One CSR chain as its distributions need it, and its uniformized sequences by plain steps."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.engines.sparse.stepping import Stepper
from fastaoi.engines.sparse.uniformization import ABOVE, BELOW, MASS, check_steps
from fastaoi.errors import LimitError
from fastaoi.linalg.products import dot
from fastaoi.solution.protocols import NEGLIGIBLE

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
        chains, self._cure = moments.chains, cure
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

    def terms(self, law: int, steps: float) -> tuple[Floats, int]:
        """One pass serves both laws."""
        mass, terms = self._state
        slices, done = [terms], terms.shape[2]
        if done > steps or not mass.any():
            return terms[law], done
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
        return self._state[1][law], done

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
