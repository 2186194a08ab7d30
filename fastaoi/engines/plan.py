"""The plan: which method answers which question. No other module chooses between methods.

    moments         the closed form, the reduced engine or the sparse engine
    distributions   the reduced engine's march, or uniformization by the delay line or by plain steps of the CSR chain;
                    and squaring, for a small chain that is too stiff for steps
    mgf             the sparse chain, or the chain embedded at sojourns

Each choice rests on one system's own numbers, so a point's value never depends on the batch around it. The
estimates of time, here and in each method, are rough fits to timings on one machine. A poor one costs only time.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.chain import builder
from fastaoi.chain.lift import count_entries
from fastaoi.engines import closed_form, transform
from fastaoi.engines.embedding import embedding
from fastaoi.engines.network import Equations
from fastaoi.engines.reduced import curves as marches
from fastaoi.engines.reduced import moments as reduced
from fastaoi.engines.reduced.moments import ReducedMoments
from fastaoi.engines.sparse import line_curves, squaring
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.engines.sparse.transient import MAX_STEPS, Transient
from fastaoi.engines.sparse.uniformization import USE_REDUCED, Uniformization
from fastaoi.errors import LimitError
from fastaoi.model.batch import Batch
from fastaoi.model.points import Points, equal_sets
from fastaoi.model.sizes import most_states
from fastaoi.model.system import System, weights_of
from fastaoi.model.traffic import Traffic
from fastaoi.solution.metrics import Metric, questions_of
from fastaoi.solution.protocols import LAWS, Curves, Questions

ENGINES = ("auto", "sparse", "reduced")
TRANSIENTS = ("uniformization", "expm_multiply")
_SMALL_SKELETON = 3000  # states. Up to here the reduced engine takes at most tens of milliseconds for moments
_FEW_PHASES, _FEW_STATES, _QUICK_WORK = 100, 100, 5e5  # of a short chain. Its work is entries times steps
_BATCH_ENTRIES = 500_000  # matrix entries in one part: enough to hide Python's overhead, and few enough for the cache
_TYPICAL_TERMS = 20  # of the series that crosses a freeze
_TYPICAL_AGE = 5  # means. Costs are compared at this age, so that the choice does not depend on the metrics
_SINGLE_SOLVE = 0.01  # seconds that a solve of one system is charged for its Python, which holds up other threads
_MGF_PHASES, _MGF_ENTRIES = 1000, 1e6  # up to here, mgf takes the sparse chain
_SHRINK_CHAIN = f"Lower its fastest rates, or bring it down to {squaring.MAX_STATES} states, at which any rates work."


class Solved(NamedTuple):
    """A batch whose moments are solved."""

    batch: Batch
    moments: SparseMoments | ReducedMoments
    traffic: Traffic

    def equations(self) -> Equations:
        _check_reduced(self.batch)
        visits, chain = self.moments.visits_and_chain(self.batch, self.traffic)
        return Equations(self.batch, self.moments, self.traffic.initial, visits, chain)


def solve_moments(batch: Batch, engine: str, order: int = 1) -> Solved:
    if engine == "reduced":
        _check_reduced(batch)
        moments = ReducedMoments(batch, order)
        return Solved(batch, moments, moments.traffic)
    chains, traffic = builder.build(batch)
    return Solved(batch, SparseMoments(chains), traffic)


def check(batch: Batch, engine: str) -> None:
    """Refuse what `solve_moments` would refuse at once."""
    if engine == "reduced":
        _check_reduced(batch)
    else:
        builder.check_size(batch)


def _check_reduced(batch: Batch) -> None:
    if not reduced.solves(batch.skeleton.rules):
        raise LimitError(
            "the reduced engine cannot solve a buffer with a freeze, since a packet can be born in mid-freeze. Use "
            "engine='sparse' with a large finite k, such as 1000, or simulate."
        )


# Many points


def measure_in_closed_form(family: Points, metrics: Sequence[Metric], engine: str, out: Floats) -> Flags:
    """Fill `out`, by metric and point, wherever a closed form applies. Returns those points."""
    if _has_closed_form(family.base, metrics, engine):
        return closed_form.measure(family, metrics, out)
    return np.zeros(family.size, bool)


def measure(batch: Batch, metrics: Sequence[Metric], engine: str) -> Floats:
    """The metrics, by metric and system. A value that is withheld, or that is quicker to solve alone, is nan."""
    values = np.full((len(metrics), len(batch.k)), np.nan)
    order = max(1 if metric.order is None else metric.order for metric in metrics)
    for rows, chosen in _parts(batch, engine):
        solved = solve_moments(batch.take(rows), chosen, order)
        for place, metric in enumerate(metrics):
            if metric.order is not None:
                values[place, rows] = metric.of_moments(solved.moments, solved.traffic, solved.batch.fastest)
        if any(metric.order is None for metric in metrics):
            with suppress(LimitError):  # there is no renewal equation, or it is too large
                _measure_curves(solved.equations(), metrics, engine, rows, values)
    return values


def seconds(system: System, metrics: Sequence[Metric], engine: str) -> float:
    """Roughly how long a point of a sweep takes, found without exploring."""
    if _has_closed_form(system, metrics, engine):
        return 5e-8
    sources = len(weights_of(system))
    states = most_states(system) * sources ** min(len(system.servers), 3)
    by_phases = system.k < math.inf and (engine == "sparse" or system.buffer)
    phases = system.k if by_phases else 0
    moments = sources * states * (2e-8 * phases + 1e-7 * math.sqrt(states))
    if all(metric.order is not None for metric in metrics):
        return moments
    if system.buffer or any(not metric.parts(sources) for metric in metrics):
        return _SINGLE_SOLVE + 100 * moments
    return moments * (10 if system.k == math.inf or system.k <= 100 else 50)


def _has_closed_form(system: System, metrics: Sequence[Metric], engine: str) -> bool:
    return engine != "sparse" and closed_form.solves(system, metrics)


def _parts(batch: Batch, engine: str) -> list[tuple[Ints, str]]:
    """Cut a batch into sets of rows that one engine solves at once, each with that engine."""
    graph, parts = batch.skeleton.absorbing, []
    any_k = engine == "reduced" or (engine == "auto" and _is_reduced_at_any_k(batch))
    for rows in [np.arange(len(batch.k))] if any_k else equal_sets([batch.k]):
        sample = batch.take(rows[:1])
        chosen = engine_for_moments(sample) if engine == "auto" else engine
        if chosen == "sparse":
            entries = count_entries(graph, builder.check_size(sample))
        else:
            entries = 4 * len(embedding(graph).pattern.reach)
        size = int(_BATCH_ENTRIES / entries) + 1
        parts += [(rows[start : start + size], chosen) for start in range(0, len(rows), size)]
    return parts


def _measure_curves(equations: Equations, metrics: Sequence[Metric], engine: str, rows: Ints, values: Floats) -> None:
    fastest = equations.batch.fastest
    for law, name in enumerate(LAWS):
        places = [place for place, metric in enumerate(metrics) if metric.order is None and metric.law == name]
        if places:
            questions = questions_of([metrics[place] for place in places], len(rows)).in_unit(1 / fastest)
            answers = questions.out_of_unit(_answer(equations, law, questions, engine), 1 / fastest)
            values[np.array(places)[:, None], rows] = answers.T


def _answer(equations: Equations, law: int, questions: Questions, engine: str) -> Floats:
    """Each system takes the cheapest method that its engine allows. The march also tries what the line withholds."""
    age = _TYPICAL_AGE * equations.means[:, law]
    steps = line_curves.steps_to(equations, age)
    by_line = np.where(line_curves.solves(equations), steps * line_curves.seconds_per_step(equations), math.inf)
    by_march = np.where(marches.solves(equations), marches.seconds(equations), math.inf)
    alone = _SINGLE_SOLVE + steps * _seconds_per_plain_step(equations.batch)
    if engine == "reduced":
        by_line[:] = alone[:] = math.inf
    elif engine == "sparse":
        by_march[:] = math.inf

    answers = np.full(questions.targets.shape, np.nan)
    if (points := np.flatnonzero(by_line < np.minimum(by_march, alone))).size:
        answers[points] = line_curves.answer(equations, law, questions, points)
    withheld = np.isnan(answers)
    if (points := np.flatnonzero(withheld.any(axis=1) & (by_march < alone))).size:
        answers[points] = np.where(withheld[points], marches.answer(equations, law, questions, points), answers[points])
    return answers


def _seconds_per_plain_step(batch: Batch) -> Floats:
    """A step vectorises over the phases of a state, if there are enough of them."""
    graph = batch.skeleton.absorbing
    in_skeleton, per_phase = count_entries(graph, 1), count_entries(graph, 2) - count_entries(graph, 1)
    return 1e-9 * in_skeleton + np.minimum(1e-9, 1.5e-10 + 1e-8 / batch.k) * (batch.k - 1) * per_phase


# One system


def engine_for_moments(batch: Batch) -> str:
    """The faster engine for moments. It is the reduced one, unless service phases far outnumber the freeze's."""
    graph, k = batch.skeleton.absorbing, float(batch.k[0])
    if not batch.skeleton.rules.freezes or not reduced.solves(batch.skeleton.rules):
        return "sparse"
    if _is_reduced_at_any_k(batch) or count_entries(graph, k) > builder.MAX_ENTRIES:
        return "reduced"
    try:
        series = _TYPICAL_TERMS * embedding(graph).step_cost
    except LimitError:
        return "sparse"
    return "sparse" if count_entries(graph, k) < series else "reduced"


def _is_reduced_at_any_k(batch: Batch) -> bool:
    return reduced.solves(batch.skeleton.rules) and len(batch.skeleton.absorbing.frozen) <= _SMALL_SKELETON


def engine_for_solution(batch: Batch) -> str:
    """The faster engine if distributions may follow. On a short chain, uniformization is the quicker way to them."""
    graph, k, freeze = batch.skeleton.absorbing, float(batch.k[0]), float(batch.freeze[0])
    if freeze and k <= _FEW_PHASES and len(graph.frozen) <= _FEW_STATES:
        jump_rate = k / freeze + sum(link.service.order for link in batch.skeleton.rules.links)
        has_no_far_rates = not batch.skeleton.rules.arrivals and batch.skeleton.rules.sources == 1
        if has_no_far_rates and count_entries(graph, k) * jump_rate * (1 + freeze) < _QUICK_WORK:
            return "sparse"
    return engine_for_moments(batch)


def mgf(solved: Solved, law: int, a: float) -> float:
    """The embedded chain cannot take an `a` near the rate k/freeze of a phase, and has no gain at a small k."""
    batch, k = solved.batch, float(solved.batch.k[0])
    is_short = k <= _MGF_PHASES and count_entries(batch.skeleton.absorbing, k) <= _MGF_ENTRIES
    has_sojourns = batch.skeleton.rules.freezes and reduced.solves(batch.skeleton.rules)
    if has_sojourns and not is_short and (k > _MGF_PHASES or a * batch.freeze[0] < k / 2):
        return transform.of_batch(batch, solved.traffic.initial, law, a)
    chains = solved.moments.chains if isinstance(solved.moments, SparseMoments) else builder.build(batch)[0]
    return transform.of_chain(chains, law, a)


def curve_methods(solved: Solved, engine: str, transient: str) -> list[Callable[[], Curves]]:
    """The ways to the distributions of a batch of one, in the order in which to try them."""
    own = partial(_curves_of_system, solved, transient)
    if engine != "auto" or not reduced.solves(solved.batch.skeleton.rules):
        return [own]
    return [own, partial(_curves_by_other_engine, solved)]


def _curves_of_system(solved: Solved, transient: str) -> Curves:
    """By the engine of the moments."""
    if isinstance(solved.moments, ReducedMoments):
        return marches.ReducedCurves(solved.equations())
    if transient == "uniformization" and solved.batch.skeleton.rules.freezes:
        with suppress(LimitError):
            equations = solved.equations()
            # Plain steps serve both laws at once.
            quicker = 2 * line_curves.seconds_per_step(equations) < _seconds_per_plain_step(solved.batch)
            if line_curves.solves(equations)[0] and quicker[0]:
                return Uniformization(line_curves.LineSteps(equations), solved.moments)
    cure = USE_REDUCED if reduced.solves(solved.batch.skeleton.rules) else "Use a lower k, or simulate."
    return curves_of_chain(solved.moments, transient, cure)


def _curves_by_other_engine(solved: Solved) -> Curves:
    other = "sparse" if isinstance(solved.moments, ReducedMoments) else "reduced"
    return _curves_of_system(solve_moments(solved.batch, other), "uniformization")


def curves_of_chain(moments: SparseMoments, transient: str, cure: str = _SHRINK_CHAIN) -> Curves:
    """A small chain takes plain steps for as long as they are cheaper than squaring."""
    if transient == "expm_multiply":
        from fastaoi.engines.sparse.exponential import Exponential

        return Exponential(Transient(moments, "Use the default transient method."))
    chain = Transient(moments, cure)
    if not squaring.solves(chain):
        return Uniformization(chain, moments)
    return squaring.Squaring(chain, min(squaring.seconds(chain) / (1e-9 * (chain.entries + 20)), MAX_STEPS / 10))
