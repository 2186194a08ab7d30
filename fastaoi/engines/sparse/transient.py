"""One CSR chain as its distributions need it, and those distributions by plain steps of uniformization."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fastaoi.arrays import Floats
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.stepping import Stepper
from fastaoi.engines.sparse.uniformization import ABOVE, BELOW, USE_REDUCED, Uniformized, terms_of
from fastaoi.errors import LimitError
from fastaoi.numerics.products import dot

MAX_STEPS = 5e6
"""Each step can lose one rounding of mass, so more could break the accuracy contract."""
MAX_WORK = 1e12
"""Steps times non-zeros: some minutes."""

CDF_AGREEMENT = 1e-9
"""The contract itself. A closer check would fail, since MAX_STEPS roundings can add up to half of it."""

MAX_SQUARED = 1200
"""States for `squaring`, which keeps some 60 matrices: 700 MB at this size."""

_SHRINK_CHAIN = f"Lower its fastest rates, or bring it down to {MAX_SQUARED} states, at which any rates work."
_SLICE = 5e7  # multiply-adds between checks for Ctrl-C and for the end of the mass


class Transient(Uniformized):
    """pdf = β·exp(Sx)·rewards, and sf = β·exp(Sx)·tails, with a row for each law."""

    def __init__(self, solved: Solved) -> None:
        self._chain = moments = solved.chain()
        chains, self.entries = moments.chains, len(moments.chains.generator.indices)
        rate = float(-chains.generator.values.min())  # only the diagonal is negative
        cure = USE_REDUCED if solved.has_skeleton else _SHRINK_CHAIN
        super().__init__(moments, rate, min(MAX_STEPS, MAX_WORK / self.entries), cure)
        self.initial, self.exits = chains.initial[0], chains.success[0] + chains.failure[0]
        self.rewards = np.vstack((chains.aoi_states, chains.success)) / moments.totals.T
        # The mass after the last step, and both laws' terms. One value, so that Ctrl-C cannot split it.
        self._state = self.initial, np.empty((2, 3, 0))

    @cached_property
    def generator(self) -> csr_array:
        indptr, indices, values, _ = self._chain.chains.generator
        return csr_array((values[0], indices, indptr), shape=(len(self.initial),) * 2)

    @cached_property
    def tails(self) -> Floats:
        return np.vstack([self._chain.resolvent.backward(row[None]) for row in self.rewards])

    def check_total(self, totals: Floats) -> None:
        """cdf + sf must be 1. The sf rests on the tails, which come from the moments' factors."""
        if not np.abs(totals - 1).max() <= CDF_AGREEMENT:
            raise LimitError(
                f"this chain's distribution does not match its exact moments to {CDF_AGREEMENT:g}, so it is withheld. "
                "The moments still work. Narrow the range of its rates."
            )

    def sequence(self, law: int, steps: float) -> Floats:
        """One pass serves both laws."""
        mass: Floats

        def next_slice(done: int, earlier: Floats) -> Floats:
            nonlocal mass
            mass, density = self._stepper.advance(mass, int(min(_SLICE / self.entries + 16, done / 4 + 256)))
            terms = terms_of(density / self.rate, earlier, dot(self.tails, mass[None])[:, None])
            self.check_total(terms[:, BELOW, -1] + terms[:, ABOVE, -1])
            return terms

        with self._lock:
            mass, terms = self._state
            terms = self._extend(terms, steps, next_slice)
            self._state = mass, terms
        return terms[law]

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._chain.chains.generator, self.rate, self.rewards)
