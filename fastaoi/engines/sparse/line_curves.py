"""Distributions from the delay line: a sequence for each system of a batch, driven by `engines.tabulating`."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.embedding import Pattern
from fastaoi.engines.network import Equations, Network, Numbers, row
from fastaoi.engines.protocols import AGREEMENT, NEGLIGIBLE, Random
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse import delay_line, uniformization
from fastaoi.engines.sparse.delay_line import STEP, Line
from fastaoi.engines.sparse.uniformization import ABOVE, BELOW, MASS, USE_REDUCED, Sequences
from fastaoi.engines.tabulating import DONE, FULL, STOPPED, TOO_LONG, UNBALANCED, Reach, Tabulated
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import WIDTH
from fastaoi.jit.stopping import interruptibly
from fastaoi.numerics import poisson
from fastaoi.numerics.quantiles import first_past

MAX_STEPS = 2e7
"""The sequences of one law take 24 bytes a step."""
_LONGEST_FREEZE = 500  # mean jumps of the servers. The first tap, about exp(-500), must not underflow
_MAX_BYTES = 2e9
_MAX_SECONDS = 200
_SLICE_SECONDS = 0.02  # between checks for Ctrl-C


def accepts(solved: Solved) -> Flags | bool:
    """The systems with a finite k, whose freeze is short enough and whose line fits in memory."""
    if not solved.has_skeleton or (solved.for_solution and not solved.batch.skeleton.rules.freezes):
        return False  # with no freeze, it only spares a batch the Python of plain steps
    network, (k, a) = solved.equations().network, solved.equations().jump_rates()
    with np.errstate(invalid="ignore"):
        taps = _taps(k, a)
        floats = (3 * len(network.states)) * (k + taps + 100) + len(network.flow_edges) * taps
        return (k < math.inf) & ((k == 0) | (a <= _LONGEST_FREEZE)) & (8 * floats <= _MAX_BYTES)


def seconds(solved: Solved) -> Floats:
    """A `Solution` is likely to be asked for both laws, and each has a line of its own."""
    return solved.typical_steps() * _seconds_per_step(solved.equations()) * (2 if solved.for_solution else 1)


class Lines(Tabulated):
    def __init__(self, solved: Solved, expected: Sequence[Reach]) -> None:
        super().__init__(solved.equations(), expected)
        (k, a), per_step = self.equations.jump_rates(), _seconds_per_step(self.equations)
        self._typical_steps, self._per_step = solved.typical_steps(), per_step
        self._clocks = _Clocks(
            k=np.where(k < 2**53, k, 0).astype(np.int64),
            a=a,
            longest_slice=np.clip(_SLICE_SECONDS / per_step, WIDTH, 1e6).astype(np.int64),
            most_steps=np.minimum(MAX_STEPS, _MAX_SECONDS / per_step).round(),
        )

    def sample(self, law: int, size: int, random: Random) -> Floats:
        tails = 1 - random.random(size)
        ((sequences, _),) = self.cover(law, np.zeros(1, int), Reach.uniform(1, sf=tails.min()))
        return sequences.draw(tails, random) * self.equations.unit[0]

    def check_ahead(self, law: int, systems: Ints, wanted: Reach) -> None:
        ages = np.maximum(wanted.age, self._likely_quantiles(law, wanted))
        steps, most = self._steps_to(systems, ages), self._clocks.most_steps[systems]
        if (steps > most).any():  # unless the mass ends sooner
            last_ages = uniformization.horizon(self.equations.moments) / self.equations.unit
            steps = np.minimum(steps, self._steps_to(systems, last_ages))
            worst = np.argmax(steps / most)
            uniformization.check_steps(steps[worst], most[worst], USE_REDUCED)

    def capacities(self, law: int, systems: Ints, reach: Reach) -> Sequence[int]:
        typical, most = self._typical_steps[systems], self._clocks.most_steps[systems].max()
        first = np.clip(2 * self._steps_to(systems, reach.age), 4 * typical, 50 * typical).max()
        return sorted({int(min(first * 16**growths, most)) for growths in range(5)})

    def refusal(self, system: int, outcome: int) -> str:
        if outcome != UNBALANCED:
            return uniformization.too_many_steps("more", self._clocks.most_steps[system], USE_REDUCED)
        return (
            f"the uniformized sequence does not match the exact moments to {AGREEMENT:g}, so it is withheld. The "
            "moments still work. Use engine='reduced', or a lower k."
        )

    def run(self, law: int, systems: Ints, reach: Reach, capacity: int, outcomes: Ints) -> Sequences:
        equations, clocks = self.equations, self._clocks
        pattern, network = equations.embedding.pattern, equations.network
        k, a = clocks.k[systems], clocks.a[systems]
        line = Line.empty(network, len(pattern.frozen), int(k.max()), int(_taps(k, a).max()))
        terms = np.empty((3, capacity + int(self._typical_steps[systems[1:]].sum())))
        first, steps = np.zeros((2, len(outcomes)), np.int64)
        sequences = Sequences(terms, first, steps, clocks.k + clocks.a)
        given = pattern, network, equations.numbers(law), clocks, systems, reach, capacity
        with progress.bar("uniformization", None, " steps") as advance:
            interruptibly(
                partial(_extend_each, *given, line, sequences, outcomes),
                progress.follower(advance, sequences.steps.sum),
                is_brief=terms.shape[1] * self._per_step[systems].max() < _SLICE_SECONDS,
            )
        return sequences

    def _likely_quantiles(self, law: int, wanted: Reach) -> Floats:
        """Where a quantile is asked: about the mean, or for a far tail a third of an exponential law's."""
        e_folds = -np.log(np.minimum(wanted.sf, 1))
        return self.equations.means[:, law] * np.maximum(e_folds / 3, (wanted.cdf > 0) | (wanted.sf < 1))

    def _steps_to(self, systems: Ints, ages: Floats) -> Floats:
        rates = (self._clocks.k + self._clocks.a)[systems]
        return poisson.last_term(rates * np.clip(ages[systems], 0, 1e100))


def _taps(k: Floats | Ints, a: Floats) -> Floats:
    return np.where(k > 0, delay_line.most_taps(a, np.maximum(k, 1.0)), 0)


def _seconds_per_step(equations: Equations) -> Floats:
    network, (k, a) = equations.network, equations.jump_rates()
    filtering = len(network.flow_edges) * _taps(k, a) / 3 / np.clip(k, 1, WIDTH)
    return 1.5e-9 * (filtering + len(network.stays) + len(network.targets) - len(network.flow_edges) + 3)


class _Clocks(NamedTuple):
    """How each system of a batch is uniformized."""

    k: Ints
    """0 with no freeze."""
    a: Floats
    longest_slice: Ints
    most_steps: Floats


def _least_steps(
    pattern: Pattern, network: Network, numbers: Numbers, clocks: _Clocks, systems: Ints, *_: object
) -> float:
    return (300 + 3 * clocks.k[systems]).sum() * len(network.targets)


@kernel(compiles_in=4, steps=_least_steps)
def _extend_each(
    pattern: Pattern,
    network: Network,
    numbers: Numbers,
    clocks: _Clocks,
    systems: Ints,
    reach: Reach,
    capacity: int,
    line: Line,
    sequences: Sequences,
    outcomes: Ints,
    stop: Flags,
) -> None:
    """Run one system's line after another, for as long as the `sequences` have `capacity` for one more."""
    used = 0
    for system in systems:
        if used + capacity > sequences.terms.shape[1]:
            return
        own, k, q = row(numbers, system), clocks.k[system], sequences.rate[system]
        delay_line.restart(pattern, network, own, k, clocks.a[system], line)
        sequences.first[system], outcome, mass_so_far = used, DONE, 0.0
        while outcome == DONE and _falls_short(sequences, system, reach):
            done = line.clock[STEP]
            end = done + _slice_length(done, k, clocks.longest_slice[system])
            if stop[0] or end > min(capacity, clocks.most_steps[system]):
                outcome = STOPPED if stop[0] else TOO_LONG if end > clocks.most_steps[system] else FULL
                break
            mass_so_far = _add_slice(network, own, k, q, line, mass_so_far, sequences.terms, used + done, used + end)
            if math.isnan(mass_so_far):
                outcome = UNBALANCED
            else:
                sequences.steps[system] = end
        outcomes[system], used = outcome, used + sequences.steps[system]


@helper
def _falls_short(sequences: Sequences, system: int, reach: Reach) -> bool:
    first, steps = sequences.first[system], sequences.steps[system]
    below, above = sequences.terms[BELOW], sequences.terms[ABOVE]
    if steps and above[first + steps - 1] == 0:
        return False
    mean = max(sequences.rate[system] * reach.age[system], 0.0)
    for tail, upper in ((reach.cdf[system], False), (reach.sf[system], True)):
        # A quantile lies some deviations from the step at which the sequence crosses its tail.
        crossing = first_past(below, above, first, first + steps, tail, upper) - first
        mean = max(mean, crossing + 3 * math.sqrt(crossing))
    return steps <= poisson.last_term(mean) + 2


@helper
def _slice_length(done: int, k: int, longest: int) -> int:
    """It depends on the slice's place alone, so that results do not depend on what else was asked."""
    return min((128 + k // 4 + done // 16) // WIDTH * WIDTH, longest)


@helper
def _add_slice(
    network: Network, own: Numbers, k: int, q: float, line: Line, before: float, terms: Floats, first: int, end: int
) -> float:
    """Fill in some steps. Their sums run from the left for the cdf, and from the remainder on the right for the sf.

    Returns the mass so far, or nan if that and the remainder do not add up to 1.
    """
    masses, below, above = terms[MASS, first:end], terms[BELOW, first:end], terms[ABOVE, first:end]
    delay_line.advance(network, own, k, q, line, masses)
    after = delay_line.remainder(network, own, k, q, line)
    from_left, from_right, last = 0.0, 0.0, len(masses) - 1
    for n in range(len(masses)):
        below[n] = before + from_left
        from_left, from_right = from_left + masses[n], from_right + masses[last - n]
        above[last - n] = after + from_right
    if after <= NEGLIGIBLE:
        masses[last], below[last], above[last] = 0.0, before + from_left, 0.0
    return before + from_left if abs(before + from_left + after - 1) <= AGREEMENT else math.nan
