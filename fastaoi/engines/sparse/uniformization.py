"""Distributions by uniformization: exp(Sx) = Σₙ Poisson(n; qx)·Pⁿ, with P = I + S/q.

The pdf is the Poisson mixture of the sequence β·Pⁿ·rewards. Its sums before and after n, both of non-negative terms,
give the cdf and the sf in the same way. The sequence comes from plain steps (`transient`) or from the `delay_line`.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats
from fastaoi.engines.protocols import AOI, NEGLIGIBLE, PEAK, Curves, Lock, Moments, Random
from fastaoi.errors import LimitError
from fastaoi.jit import kernel
from fastaoi.jit.stopping import new_flag
from fastaoi.numerics import poisson
from fastaoi.numerics.quantiles import CDF, PDF, SF

MASS, BELOW, ABOVE = range(3)
"""The rows of a sequence's terms: the mass β·Pⁿ·rewards/q of each step, and the mass below and above it."""
USE_REDUCED = "Use engine='reduced', a lower k, or freeze=0 in place of a tiny freeze."


class Uniformized(Curves):
    """The distributions of one system, from sequences that grow slice by slice as questions need them."""

    laws_together: tuple[tuple[int, ...], ...] = ((AOI,), (PEAK,))
    """For each distribution, those whose sequences are found in the same pass."""

    def __init__(self, moments: Moments, rate: float, most_steps: float, cure: str) -> None:
        """`rate` is q, and `cure` is the advice for a chain that is too stiff."""
        self.moments, self.rate, self.most_steps, self.cure, self._lock = moments, rate, most_steps, cure, Lock()
        self._sequences: dict[tuple[int, ...], tuple[Any, Floats]] = {}

    def evaluate(self, law: int, x: Floats) -> Floats:
        live, values = self.within_horizon(x), np.tile([[0.0], [1.0], [0.0]], len(x))
        if live.any():
            terms, found = self.sequence(law, poisson.last_term(self.rate * x[live].max())), np.empty((3, live.sum()))
            weights = poisson.workspace_for_weights(terms.shape[1])
            _read_each(terms, self.rate, x[live], weights, np.empty(3), found, new_flag())
            values[:, live] = found
        return values

    def sample(self, law: int, size: int, random: Random) -> Floats:
        """Find the step at which the chain ends, and then draw the time of that step."""
        tails, steps = 1 - random.random(size), self.rate * self.moments.raw(1).max()
        while (above := self.sequence(law, steps)[ABOVE])[-1] >= tails.min():
            steps = 1.25 * len(above)
        return random.standard_gamma(np.maximum(np.searchsorted(-above, -tails, "right"), 1)) / self.rate

    def within_horizon(self, x: Floats) -> Flags:
        """Which ages have any mass left. The bound costs some solves, so it is skipped when all are near the mean."""
        return x <= (np.inf if x.max() < 12 * self.moments.raw(1).max() else self._horizon)

    @cached_property
    @np.errstate(over="ignore")
    def _horizon(self) -> float:
        """An age past which both tails are negligible, by Markov's bound P(X > x) <= E[Xⁿ]/xⁿ."""
        orders = np.arange(40, 0, -1)
        raw = np.array([self.moments.raw(order).max() for order in orders.tolist()])
        return float(np.min((raw / NEGLIGIBLE) ** (1 / orders), where=raw > 0, initial=np.inf))

    def sequence(self, law: int, steps: float) -> Floats:
        """A distribution's terms. They run past `steps`, or to the end of the mass."""
        laws = self.laws_together[law]
        with self._lock:
            known = self._sequences.get(laws)
            if known is None or (known[1].shape[-1] <= steps and not _has_ended(known[1])):
                check_steps(steps, self.most_steps, self.cure)
                # It is taken out meanwhile, so that after Ctrl-C it starts anew and not in mid-slice.
                state, terms = self._sequences.pop(laws) if known else (self._start(law), np.empty((len(laws), 3, 0)))
                self._sequences[laws] = self._extend(state, terms, steps)
            return self._sequences[laws][1][laws.index(law)]

    def _extend(self, state: Any, terms: Floats, steps: float) -> tuple[Any, Floats]:
        slices, done = [terms], terms.shape[-1]
        with progress.bar("uniformization", steps - done, " steps") as advance:
            while done <= steps and not _has_ended(slices[-1]):
                state, masses, left = self._next_slice(state, done)
                slices.append(_terms_of(masses, slices[-1], left[:, None]))
                self.check_total(slices[-1][:, BELOW, -1] + slices[-1][:, ABOVE, -1])
                done += masses.shape[1]
                advance(masses.shape[1])
        return state, np.concatenate(slices, axis=-1)

    @abstractmethod
    def _start(self, law: int) -> Any:
        """The method's state at step 0."""

    @abstractmethod
    def _next_slice(self, state: Any, done: int) -> tuple[Any, Floats, Floats]:
        """The state after some more steps and, by distribution, the masses of those steps and the mass that is left.

        A slice's length must depend on the steps `done` alone, so that results do not depend on earlier calls.
        """

    @abstractmethod
    def check_total(self, totals: Floats) -> None:
        """cdf + sf must be 1. The sf rests on the moments' solve, so this holds the steps against that."""


def _terms_of(masses: Floats, earlier: Floats, left: Floats) -> Floats:
    """A slice's terms, by distribution, from its `masses`, the slice before it and the mass `left` after it.

    The sums run from the left for the cdf and from the right for the sf, so that both tails keep their digits.
    """
    before = earlier[:, BELOW, -1:] + earlier[:, MASS, -1:] if earlier.size else 0 * left
    below = np.hstack((before, before + masses[:, :-1].cumsum(axis=1)))
    terms = np.stack((masses, below, left + masses[:, ::-1].cumsum(axis=1)[:, ::-1]), axis=1)
    if left.max() <= NEGLIGIBLE:
        terms[:, MASS, -1], terms[:, BELOW, -1], terms[:, ABOVE, -1] = 0, below[:, -1] + masses[:, -1], 0
    return terms


def _has_ended(terms: Floats) -> bool:
    return terms.size > 0 and not terms[..., ABOVE, -1].any()


def check_steps(steps: float, most: float, cure: str) -> None:
    if steps > most:
        raise LimitError(
            f"this chain is too stiff or too large for the sparse engine's distributions: they need {steps:.3g} steps, "
            f"past the limit of {most:.3g} at its size. Its moments still work. {cure}"
        )


@kernel
def _read_each(terms: Floats, q: float, ages: Floats, weights: Floats, mixed: Floats, out: Floats, stop: Flags) -> None:
    for i in range(len(ages)):
        if stop[0]:
            return
        poisson.mix(terms, terms.shape[1], q * ages[i], weights, mixed)
        whole = mixed[BELOW] + mixed[ABOVE]
        out[PDF, i], out[CDF, i], out[SF, i] = q * mixed[MASS], mixed[BELOW] / whole, mixed[ABOVE] / whole
