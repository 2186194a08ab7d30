"""Distributions by uniformization: exp(Sx) = Σₙ Poisson(n; qx)·Pⁿ, with P = I + S/q.

The pdf is the Poisson mixture of the sequence β·Pⁿ·rewards. Its sums before and after n, both of non-negative terms,
give the cdf and the sf in the same way. The sequence comes from plain steps (`transient`) or from the `delay_line`.
"""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.protocols import NEGLIGIBLE, Moments, Random
from fastaoi.engines.tabulating import Reach
from fastaoi.errors import LimitError
from fastaoi.jit import kernel
from fastaoi.numerics import poisson
from fastaoi.numerics.quantiles import CDF, PDF, SF, first_past

MASS, BELOW, ABOVE = range(3)
USE_REDUCED = "Use engine='reduced', a lower k, or freeze=0 in place of a tiny freeze."
_BOUNDING_ORDERS = 40


class Sequences(NamedTuple):
    """The sequences of some systems of a batch, end to end."""

    terms: Floats
    """The MASS β·Pⁿ·rewards/q of each step, and the mass BELOW and ABOVE it."""
    first: Ints
    steps: Ints
    rate: Floats
    """These three are by system: where its sequence starts, its length, and q."""

    @classmethod
    def single(cls, terms: Floats, rate: float) -> "Sequences":
        return cls(terms, np.zeros(1, np.int64), np.array([terms.shape[1]]), np.array([rate]))

    def ends(self, systems: Ints) -> Reach:
        steps = self.steps[systems]
        below, above = np.where(steps > 0, self.terms[BELOW:, self.first[systems] + steps - 1], [[0], [1]])
        return Reach(poisson.largest_mean_within(steps - 1) / self.rate[systems], below, above)

    def read(self, systems: Ints, ages: Floats) -> Floats:
        values = np.empty((3, len(ages)))
        _read_each(self, systems, ages, poisson.room_for_weights(self.steps.max()), np.empty(3), values)
        return values

    def bracket(self, systems: Ints, tail: Floats, upper: Flags) -> Floats:
        brackets = np.empty((3, len(tail)))
        _bracket_each(self, systems, tail, upper, brackets)
        return brackets

    def draw(self, tails: Floats, random: Random) -> Floats:
        """For the first system: find the step at which the chain ends, and then draw the time of that step."""
        above = self.terms[ABOVE, self.first[0] :][: self.steps[0]]
        return random.standard_gamma(np.maximum(np.searchsorted(-above, -tails, "right"), 1)) / self.rate[0]


def horizon(moments: Moments) -> Floats:
    """For each system, an age past which both tails are negligible, by Markov's bound P(X > x) <= E[Xⁿ]/xⁿ."""
    orders = np.arange(1, _BOUNDING_ORDERS + 1)
    raw = np.array([moments.raw(order).max(axis=1) for order in orders.tolist()])
    with np.errstate(over="ignore"):
        return np.min((raw / NEGLIGIBLE) ** (1 / orders[:, None]), axis=0, where=raw > 0, initial=np.inf)


def check_steps(steps: float, most: float, cure: str) -> None:
    if steps > most:
        raise LimitError(too_many_steps(f"{steps:.3g}", most, cure))


def too_many_steps(steps: str, most: float, cure: str) -> str:
    return (
        f"this chain is too stiff or too large for the sparse engine's distributions: they need {steps} steps, past "
        f"the limit of {most:.3g} at its size. Its moments still work. {cure}"
    )


@kernel(compiles_in=0.8, steps=lambda sequences, systems, ages, weights, *_: len(ages) * len(weights) / 3)
def _read_each(sequences: Sequences, systems: Ints, ages: Floats, weights: Floats, mixed: Floats, out: Floats) -> None:
    for i, system in enumerate(systems):
        q = sequences.rate[system]
        poisson.mix(sequences.terms, sequences.first[system], sequences.steps[system], q * ages[i], weights, mixed)
        whole = mixed[BELOW] + mixed[ABOVE]
        out[PDF, i], out[CDF, i], out[SF, i] = q * mixed[MASS], mixed[BELOW] / whole, mixed[ABOVE] / whole


@kernel(steps=lambda sequences, systems, *_: 10 * len(systems))
def _bracket_each(sequences: Sequences, systems: Ints, tail: Floats, upper: Flags, out: Floats) -> None:
    """A search starts at the step where the sequence itself crosses the tail."""
    below, above = sequences.terms[BELOW], sequences.terms[ABOVE]
    for i, system in enumerate(systems):
        first = sequences.first[system]
        past = first_past(below, above, first, first + sequences.steps[system], tail[i], upper[i])
        out[0, i], out[1, i], out[2, i] = (past - first) / sequences.rate[system], 0.0, np.inf
