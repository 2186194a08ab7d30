"""Distributions by the reduced engine: a march for each system of a batch, as far as its questions need."""

import math
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.embedding import Pattern
from fastaoi.engines.locking import Lock
from fastaoi.engines.network import Equations, Network, Numbers, row
from fastaoi.engines.reduced import asymptote, clock, freezes, renewal, sojourn, table
from fastaoi.engines.reduced.freezes import Freeze, Sampler
from fastaoi.engines.reduced.outcomes import DONE, FULL, REFUSALS, TOO_LONG, UNBALANCED
from fastaoi.engines.reduced.panels import MEAN, POINTS, Piecewise
from fastaoi.engines.reduced.renewal import March, Reach
from fastaoi.engines.reduced.table import Table
from fastaoi.errors import LimitError
from fastaoi.jit import bare_kernel, helper
from fastaoi.jit.stopping import interruptibly
from fastaoi.model.points import equal_sets
from fastaoi.solution.protocols import AGREEMENT, ASK_ISF, ASK_PPF, ASK_SF, NEGLIGIBLE, PDF, SF, Questions
from fastaoi.solution.quantiles import MAX_STEPS, draws, refine

MAX_K = 1e8
"""Past it, the rounding of a time blurs the freeze's narrow density."""
MAX_FUNCTIONS = 60_000
"""Forcings and kernels K(s) to tabulate."""

_PANELS = (256, 8192, 262_144)  # room is made for so many. A march that fills it starts anew with the next
_MAX_BYTES = 1e9  # of each array of panels
_MAX_POWERS = 1e8
_E_FOLDS = -math.log(NEGLIGIBLE)
_FIRST_MOMENT = np.array([0 if n % 2 == 0 else 1 / (4 - n * n) for n in range(POINTS)])  # the mean of x·Tₙ(x)


def solves(equations: Equations) -> Flags:
    """The systems whose distributions are within the limits that are known ahead."""
    k = equations.batch.k
    return (k == math.inf) | ((k <= MAX_K) & (freezes.functions_in_table(equations.network, MAX_K) <= MAX_FUNCTIONS))


def seconds(equations: Equations) -> Floats:
    """Roughly how long a march takes. A finite k costs some twenty times as much on each flow."""
    network, k = equations.network, equations.batch.k
    size = len(network.states) + len(network.flow_edges) * np.where(k < math.inf, 20, 1)
    cycles = 1 + 0.05 * np.minimum(equations.cycles, 1000)
    return 1e-6 * size * cycles * np.log2(2 + equations.freeze_rate)


def answer(equations: Equations, law: int, questions: Questions, points: Ints) -> Floats:
    """The answers for some `points` that `solves` accepts, by point and question. Those withheld are nan."""
    return _Marches(equations, law, questions).run(points)[0][points]


class ReducedCurves:
    """The laws of a batch of one.

    Each is marched to its end on first use, and checked against its exact mean. One whose end is out of reach is
    marched only as far as it is asked, as in a sweep.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._lock = equations, Lock()
        self._tables: dict[int, tuple[Table, float]] = {}
        """Each law's table, and the largest age that it serves."""

    def evaluate(self, law: int, x: Floats) -> Floats:
        with self._lock:
            if law not in self._tables:
                self._tables[law] = self._whole(law)
            if x.max(initial=0) > self._tables[law][1]:
                self._tables[law] = self._partial(law, float(x.max(initial=0)))
            tabulated = self._tables[law][0]
        unit, values = self._equations.unit[0], np.empty((3, len(x)))
        with np.errstate(over="ignore"):
            table.read_each(tabulated, x / unit, values)
        values[PDF] /= unit
        return values

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        return draws(self, law, float(self._equations.moments.raw(1)[0, law]), size, random)

    def _march(self, law: int, age: float) -> tuple[Table, int]:
        marches = _Marches(self._equations, law, Questions(np.array([ASK_SF]), np.array([[age]])))
        (outcome,) = marches.run(np.array([0]))[1]
        return marches.law_table, outcome

    def _partial(self, law: int, age: float) -> tuple[Table, float]:
        """Going further than asked spares the next question a march."""
        for reach in (2 * age, age):
            marched, outcome = self._march(law, reach)
            if outcome == DONE:
                return marched, reach
        raise LimitError(REFUSALS[outcome])

    def _whole(self, law: int) -> tuple[Table, float]:
        _check_limits(self._equations)
        marched, outcome = self._march(law, math.inf)
        if outcome in (FULL, TOO_LONG):
            return Table.empty(0), -math.inf
        if outcome != DONE:
            raise LimitError(REFUSALS[outcome])
        (edges, series, filled), below, _ = marched
        edges, series, below = edges[: filled[0] + 1].copy(), series[: filled[0]].copy(), below[: filled[0] + 1].copy()
        pdf, widths = series[:, table.PDF], np.diff(edges)
        masses = pdf @ MEAN * widths
        mean = masses @ (edges[:-1] + widths / 2) + pdf @ _FIRST_MOMENT @ widths**2 / 2
        if not abs(mean / self._equations.means[0, law] - 1) <= AGREEMENT:
            raise LimitError(REFUSALS[UNBALANCED])
        # Summed from the right, the sf is monotone to rounding across the edges.
        return Table(Piecewise(edges, series, filled), below, np.append(masses[::-1].cumsum()[::-1], 0)), math.inf


def _check_limits(equations: Equations) -> None:
    if solves(equations)[0]:
        return
    if (k := equations.batch.k[0]) > MAX_K:
        raise LimitError(
            f"k={k:.12g} is past the limit of {MAX_K:g} for distributions. Its moments still work. "
            "Use k=inf for a deterministic freeze."
        )
    functions = freezes.functions_in_table(equations.network, k)
    raise LimitError(
        f"this system's distributions need {functions:,} kernels and forcings, past the reduced engine's limit of "
        f"{MAX_FUNCTIONS:,}. Its moments still work. Use fewer service phases, engine='sparse', or simulate."
    )


class _Marches:
    """Makes room for the marches of one law, and runs them."""

    def __init__(self, equations: Equations, law: int, questions: Questions) -> None:
        self._equations, self._numbers = equations, equations.numbers(law)
        self._questions = questions.in_unit(equations.unit)
        self.law_table = Table.empty(0)
        """The table of the latest march."""
        self._means, self._e_folds = equations.means[:, law].copy(), 0.0
        self._tails = asymptote.asymptotes(equations, law)

    def run(self, points: Ints) -> tuple[Floats, Ints]:
        """The answers and the outcome, for every point of the batch. Only those of `points` are filled in."""
        equations = self._equations
        answers = np.full(self._questions.targets.shape, np.nan)
        outcomes = np.where(self._least_work() > renewal.MAX_WORK, TOO_LONG, FULL)
        terms = freezes.series_terms(equations.freeze_rate, equations.batch.k)
        for panels in _PANELS:
            todo = points[outcomes[points] == FULL]
            if not todo.size:
                break
            # Points are set apart by the code that they need, so that none depends on its neighbours.
            for finite in equal_sets([equations.batch.k[todo] < math.inf]):
                own = todo[finite]
                for alike in equal_sets([terms[own] > self._most_terms(own)]):
                    self._march(own[alike], panels, terms[own[alike]].max(), answers, outcomes)
        return self._questions.out_of_unit(answers, equations.unit), outcomes

    def _least_work(self) -> Floats:
        """Under heavy loss, each cycle until the mass has fallen far enough takes some passes over the network."""
        equations = self._equations
        e_folds = np.minimum(self._questions.e_folds(self._means), _E_FOLDS)
        cycles = np.where(np.isnan(self._tails[:, asymptote.RATE]), equations.cycles, 0)
        return e_folds * cycles * len(equations.network.states) * POINTS * 20

    def _most_terms(self, points: Ints) -> int:
        """The longest series for exp(As) that is worth summing, and fits in memory."""
        functions = freezes.functions_in_table(self._equations.network, self._equations.batch.k[points[0]])
        return int(min(20 * sojourn.longest_series(self._equations.embedding), _MAX_POWERS / (functions + 1)))

    def _march(self, points: Ints, panels: int, terms: float, answers: Floats, outcomes: Ints) -> None:
        equations, network = self._equations, self._equations.network
        k, rate = equations.batch.k, equations.freeze_rate
        finite, followers = k[points[0]] < math.inf, len(network.followers)
        functions = freezes.functions_in_table(network, k[points[0]])
        freeze = Freeze.empty(network, k[points[0]], _fitting(min(panels, _PANELS[1]), max(functions, followers)))
        sampler = Sampler.empty(equations.embedding, functions, int(min(terms + 1, self._most_terms(points))))
        # Without this room, the kernel is compiled without the code that would use it.
        crossing = sojourn.Room.empty(equations.embedding, 0) if terms > sampler.powers.shape[1] else None
        room = March.empty(network, freeze, _fitting(panels, followers))
        self.law_table = Table.empty(len(room.history.series) + asymptote.PANELS)

        quadratures = clock.gauss_rules(k[points]) if finite and followers else np.ones((len(points), 2, 1))
        systems = _Systems(
            points, k, rate, np.maximum(rate, equations.stay_rate), self._means, self._tails, quadratures
        )
        given = equations.embedding.pattern, network, self._numbers, systems, self._questions
        with progress.bar("distributions", _E_FOLDS, " e-folds") as advance:
            interruptibly(
                lambda stop: _answer_each(
                    *given, freeze, sampler, crossing, room, self.law_table, answers, outcomes, stop
                ),
                lambda: advance(self._new_e_folds()),
            )

    def _new_e_folds(self) -> float:
        """By how much the sf has fallen since the last call. The kernel is still writing the table."""
        panels = self.law_table.panels.filled[0]
        before, self._e_folds = (
            self._e_folds,
            -math.log(max(self.law_table.above[panels], NEGLIGIBLE)) if panels else 0.0,
        )
        return self._e_folds - before


def _fitting(panels: int, functions: int) -> int:
    return int(min(panels, _MAX_BYTES / (8 * POINTS * (functions + 1))))


class _Systems(NamedTuple):
    points: Ints
    k: Floats
    freeze_rate: Floats
    rate: Floats
    """The servers' largest total rate, in a freeze or not."""
    mean: Floats
    tail: Floats
    quadratures: Floats
    """Gauss's rule for each of `points` in turn."""


@bare_kernel
def _answer_each(
    pattern: Pattern,
    network: Network,
    numbers: Numbers,
    systems: _Systems,
    questions: Questions,
    freeze: Freeze,
    sampler: Sampler,
    crossing: sojourn.Room | None,
    room: March,
    law_table: Table,
    answers: Floats,
    outcomes: Ints,
    stop: Flags,
) -> None:
    for place, point in enumerate(systems.points):
        own, k, targets = row(numbers, point), systems.k[point], questions.targets[point]
        outcome, delay_count = freezes.tabulate(
            pattern,
            network,
            own,
            k,
            systems.freeze_rate[point],
            systems.quadratures[place],
            freeze,
            sampler,
            crossing,
            stop,
        )
        if outcome == DONE:
            rate, mean, tail = systems.rate[point], systems.mean[point], systems.tail[point]
            reach = _reach(questions.kinds, targets)
            outcome = renewal.march(
                network, own, k, rate, mean, tail, freeze, delay_count, reach, room, law_table, stop
            )
            for question in range(len(targets)):
                answers[point, question] = _answer(law_table, questions.kinds[question], targets[question])
        outcomes[point] = outcome


@helper
def _reach(kinds: Ints, targets: Floats) -> Reach:
    age, below, above = -1.0, -1.0, 2.0
    for question in range(len(kinds)):
        if kinds[question] == ASK_SF:
            age = max(age, targets[question])
        elif kinds[question] == ASK_PPF:
            below = max(below, targets[question])
        else:
            above = min(above, targets[question])
    return Reach(age, below, above)


@helper
def _answer(law_table: Table, kind: int, target: float) -> float:
    """nan if the table ends too soon. An answer is read from its own panel, however far the march went for others."""
    edges, panels = law_table.panels.edges, law_table.panels.filled[0]
    if kind == ASK_SF:
        return (
            table.read(law_table, target)[SF]
            if target < edges[panels] or law_table.above[panels] <= NEGLIGIBLE
            else math.nan
        )
    panel = 0
    while panel < panels and (
        law_table.above[panel + 1] >= target if kind == ASK_ISF else law_table.below[panel + 1] <= target
    ):
        panel += 1
    if panel == panels:
        return math.nan
    low, high = edges[panel], edges[panel + 1]
    x = (low + high) / 2
    for step in range(MAX_STEPS):
        pdf, cdf, sf = table.read(law_table, x)
        following, low, high = refine(x, low, high, pdf, sf if kind == ASK_ISF else cdf, target, kind == ASK_ISF, step)
        if following == x:
            return x
        x = following
    return math.nan
