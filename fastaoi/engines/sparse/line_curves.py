"""Distributions from the delay line: for a batch's questions, and for one system on demand."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines import poisson
from fastaoi.engines.embedding import Pattern
from fastaoi.engines.network import Equations, Network, Numbers, row
from fastaoi.engines.sparse import delay_line
from fastaoi.engines.sparse.delay_line import STEP, Line
from fastaoi.engines.sparse.uniformization import ABOVE, BELOW, MASS, USE_REDUCED, check_steps
from fastaoi.errors import LimitError
from fastaoi.jit import bare_kernel, helper
from fastaoi.jit.lanes import WIDTH
from fastaoi.jit.stopping import interruptibly
from fastaoi.solution.protocols import AGREEMENT, ASK_ISF, ASK_SF, NEGLIGIBLE, SF, Questions
from fastaoi.solution.quantiles import MAX_STEPS as MAX_SEARCH_STEPS
from fastaoi.solution.quantiles import refine

MAX_STEPS = 2e7
"""The sequences of one law take 24 bytes a step."""

_LONGEST_FREEZE = 500  # mean jumps of the servers. The first tap, about exp(-500), must not underflow
_MAX_BYTES = 2e9
_MAX_SECONDS = 200
_SLICE_SECONDS = 0.02  # between checks for Ctrl-C
_RUNNING, _ENDED, _FULL, _UNBALANCED = range(4)


class Clocks(NamedTuple):
    """How each system of a batch is uniformized."""

    k: Ints
    """0 with no freeze."""
    a: Floats
    longest_slice: Ints


class Terms(NamedTuple):
    terms: Floats
    """The MASS of each step, and the mass BELOW and ABOVE it."""
    sums: Floats
    """One element: the mass of all steps so far."""
    outcome: Ints
    """One element."""

    @classmethod
    def empty(cls, steps: float) -> "Terms":
        return cls(np.empty((3, int(steps))), np.zeros(1), np.full(1, _RUNNING))


def solves(equations: Equations) -> Flags:
    """The systems with a finite k, whose freeze is short enough and whose line fits in memory."""
    k, a = _rates(equations)
    network = equations.network
    with np.errstate(invalid="ignore"):
        taps = _taps(equations)
        floats = (3 * len(network.states)) * (k + taps + 100) + len(network.flow_edges) * taps
        return (k < math.inf) & ((k == 0) | (a <= _LONGEST_FREEZE)) & (8 * floats <= _MAX_BYTES)


def seconds_per_step(equations: Equations) -> Floats:
    k, _ = _rates(equations)
    network = equations.network
    filtering = len(network.flow_edges) * _taps(equations) / 3 / np.clip(k, 1, WIDTH)
    return 1.5e-9 * (filtering + len(network.stays) + len(network.targets) - len(network.flow_edges) + 3)


def steps_to(equations: Equations, ages: Floats) -> Floats:
    k, a = _rates(equations)
    means = (k + a) * ages
    return means + 12 * np.sqrt(means) + 200 + k  # setting up costs about as much as k steps


def answer(equations: Equations, law: int, questions: Questions, points: Ints) -> Floats:
    """The answers for some `points` that `solves` accepts, by point and question. Those withheld are nan."""
    asked, clocks, numbers = questions.in_unit(equations.unit), _clocks(equations), equations.numbers(law)
    answers, outcomes = np.full(asked.targets.shape, np.nan), np.full(len(asked.targets), _FULL)
    line, most = _room(equations, points), _most_steps(equations)
    steps, left = 4 * steps_to(equations, 4 * equations.means[:, law])[points].max(), points
    # A point that fills the room for its steps starts anew with more.
    while left.size:
        sequence = Terms.empty(min(steps, most[left].max()))
        given = equations.embedding.pattern, equations.network, numbers, clocks, most, left, asked
        weights, mixed = poisson.room_for_weights(sequence.terms.shape[1]), np.empty(3)
        interruptibly(partial(_answer_each, *given, line, sequence, weights, mixed, answers, outcomes))
        left, steps = left[(outcomes[left] == _FULL) & (most[left] > steps)], 16 * steps
    return asked.out_of_unit(answers, equations.unit)[points]


class LineSteps:
    """The sequences of a batch of one, extended on demand."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._clocks = equations, _clocks(equations)
        self.rate = float((self._clocks.k[0] + self._clocks.a[0]) / equations.unit[0])
        self._runs: dict[int, tuple[Line, Terms]] = {}

    def terms(self, law: int, steps: float) -> tuple[Floats, int]:
        equations = self._equations
        if law not in self._runs:
            self._runs[law] = _room(equations, np.array([0])), Terms.empty(0)
        line, sequence = self._runs[law]
        if line.clock[STEP] <= steps and sequence.outcome[0] == _RUNNING:
            check_steps(steps, _most_steps(equations)[0], USE_REDUCED)
            sequence = self._with_room(law, steps)
            shape = equations.embedding.pattern, equations.network
            numbers = equations.numbers(law)
            with progress.bar("uniformization", steps - line.clock[STEP], " steps") as advance:
                while (done := line.clock[STEP]) <= steps and sequence.outcome[0] == _RUNNING:
                    until = min(steps, done + self._clocks.longest_slice[0])
                    _extend_one(*shape, numbers, self._clocks, until, line, sequence)
                    advance(line.clock[STEP] - done)
        if sequence.outcome[0] == _UNBALANCED:
            raise LimitError(
                f"the uniformized sequence does not match the exact moments to {AGREEMENT:g}, so it is withheld. The "
                "moments still work. Use engine='reduced', or a lower k."
            )
        return sequence.terms, int(line.clock[STEP])

    def _with_room(self, law: int, steps: float) -> Terms:
        line, sequence = self._runs[law]
        needed, done = (
            steps + 2 + _slice_length(int(steps), self._clocks.k[0], self._clocks.longest_slice[0]),
            line.clock[STEP],
        )
        if sequence.terms.shape[1] < needed:
            larger = Terms.empty(max(needed, 1.5 * done))._replace(sums=sequence.sums)
            larger.terms[:, :done] = sequence.terms[:, :done]
            self._runs[law] = line, larger
        return self._runs[law][1]


def _rates(equations: Equations) -> tuple[Floats, Floats]:
    """The rate of the freeze's phases, and what the chain's largest total rate has beyond it."""
    k = np.where(equations.batch.freeze > 0, equations.batch.k, 0.0)
    return k, np.maximum(equations.freeze_rate, equations.stay_rate - k)


def _taps(equations: Equations) -> Floats:
    k, a = _rates(equations)
    return np.where(k > 0, delay_line.most_taps(a, np.maximum(k, 1)), 0)


def _clocks(equations: Equations) -> Clocks:
    k, a = _rates(equations)
    longest = np.clip(_SLICE_SECONDS / seconds_per_step(equations), WIDTH, 1e6)
    return Clocks(np.where(solves(equations), k, 0).astype(np.int64), a, longest.astype(np.int64))


def _most_steps(equations: Equations) -> Floats:
    return np.minimum(MAX_STEPS, _MAX_SECONDS / seconds_per_step(equations)).round()


def _room(equations: Equations, points: Ints) -> Line:
    k, taps = _rates(equations)[0][points].max(), _taps(equations)[points].max()
    return Line.empty(equations.network, len(equations.embedding.pattern.frozen), int(k), int(taps))


class _Run(NamedTuple):
    """One system's line, with all that it takes to carry it on."""

    network: Network
    own: Numbers
    k: int
    q: float
    longest_slice: int
    most_steps: float
    line: Line
    sequence: Terms


@bare_kernel
def _extend_one(
    pattern: Pattern, network: Network, numbers: Numbers, clocks: Clocks, steps: float, line: Line, sequence: Terms
) -> None:
    own, k, a = row(numbers, 0), clocks.k[0], clocks.a[0]
    if line.clock[STEP] == 0:
        delay_line.restart(pattern, network, own, k, a, line)
    while line.clock[STEP] <= steps and sequence.outcome[0] == _RUNNING:
        _add_slice(_Run(network, own, k, k + a, clocks.longest_slice[0], math.inf, line, sequence))


@bare_kernel
def _answer_each(
    pattern: Pattern,
    network: Network,
    numbers: Numbers,
    clocks: Clocks,
    most_steps: Floats,
    points: Ints,
    questions: Questions,
    line: Line,
    sequence: Terms,
    weights: Floats,
    mixed: Floats,
    answers: Floats,
    outcomes: Ints,
    stop: Flags,
) -> None:
    for point in points:
        own, k, a = row(numbers, point), clocks.k[point], clocks.a[point]
        delay_line.restart(pattern, network, own, k, a, line)
        sequence.sums[0], sequence.outcome[0] = 0.0, _RUNNING
        run = _Run(network, own, k, k + a, clocks.longest_slice[point], most_steps[point], line, sequence)
        for question, kind in enumerate(questions.kinds):
            target = questions.targets[point, question]
            if kind == ASK_SF:
                answers[point, question] = _read(run, target, weights, mixed, stop)[SF]
            else:
                answers[point, question] = _quantile(run, target, kind == ASK_ISF, weights, mixed, stop)
        outcomes[point] = sequence.outcome[0]
        if stop[0]:
            return


@helper
def _read(run: _Run, x: float, weights: Floats, mixed: Floats, stop: Flags) -> tuple[float, float, float]:
    """The pdf, cdf and sf at x. They are nan if the sequence cannot be carried so far."""
    while run.line.clock[STEP] <= poisson.last_term(run.q * x) and run.sequence.outcome[0] != _ENDED:
        if stop[0] or run.sequence.outcome[0] != _RUNNING:
            return math.nan, math.nan, math.nan
        _add_slice(run)
    poisson.mix(run.sequence.terms, run.line.clock[STEP], run.q * x, weights, mixed)
    whole = mixed[BELOW] + mixed[ABOVE]
    return run.q * mixed[MASS], mixed[BELOW] / whole, mixed[ABOVE] / whole


@helper
def _quantile(run: _Run, tail: float, upper: bool, weights: Floats, mixed: Floats, stop: Flags) -> float:
    """The search starts at the step where the sequence itself crosses the tail. It gives nan if it cannot end."""
    while _crossing(run.sequence.terms, run.line.clock[STEP], tail, upper) == run.line.clock[STEP]:
        if stop[0] or run.sequence.outcome[0] != _RUNNING:
            return math.nan
        _add_slice(run)
    x, low, high = _crossing(run.sequence.terms, run.line.clock[STEP], tail, upper) / run.q, 0.0, math.inf
    for step in range(MAX_SEARCH_STEPS):
        pdf, cdf, sf = _read(run, x, weights, mixed, stop)
        if math.isnan(sf):
            break
        following, low, high = refine(x, low, high, pdf, sf if upper else cdf, tail, upper, step)
        if following == x:
            return x
        x = following
    return math.nan


@helper
def _crossing(terms: Floats, count: int, tail: float, upper: bool) -> int:
    """The first step past the quantile, or `count` if the sequence has not come so far."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        is_past = terms[ABOVE, middle] < tail if upper else terms[BELOW, middle] > tail
        if is_past:
            high = middle
        else:
            low = middle + 1
    return low


@helper
def _slice_length(done: int, k: int, longest: int) -> int:
    """It depends on the slice's place alone, so that results do not depend on what else was asked."""
    return min((128 + k // 4 + done // 16) // WIDTH * WIDTH, longest)


@helper
def _add_slice(run: _Run) -> None:
    """Add some steps. Their sums run from the left for the cdf, and from the remainder on the right for the sf."""
    network, own, k, q, longest_slice, most_steps, line, sequence = run
    terms, first = sequence.terms, line.clock[STEP]
    end = first + _slice_length(first, k, longest_slice)
    if end > min(most_steps, terms.shape[1]):
        sequence.outcome[0] = _FULL
        return
    masses, below, above = terms[MASS, first:end], terms[BELOW, first:end], terms[ABOVE, first:end]
    delay_line.advance(network, own, k, q, line, masses)
    before, after = sequence.sums[0], delay_line.remainder(network, own, k, q, line)
    from_left, from_right, last = 0.0, 0.0, len(masses) - 1
    for n in range(len(masses)):
        below[n] = before + from_left
        from_left, from_right = from_left + masses[n], from_right + masses[last - n]
        above[last - n] = after + from_right
    sequence.sums[0] = before + from_left
    if not abs(sequence.sums[0] + after - 1) <= AGREEMENT:
        line.clock[STEP], sequence.outcome[0] = first, _UNBALANCED
    elif after <= NEGLIGIBLE:
        masses[last], below[last], above[last], sequence.outcome[0] = 0.0, sequence.sums[0], 0.0, _ENDED
