"""The plan: which method answers which question. No other module chooses between methods."""

import math
from collections.abc import Sequence

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.chain import builder
from fastaoi.chain.lift import count_entries
from fastaoi.engines import closed_form
from fastaoi.engines.embedding import embedding
from fastaoi.engines.reduced.moments import ReducedMoments
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.errors import LimitError
from fastaoi.model.batch import Batch, rules_of
from fastaoi.model.points import Points, equal_sets
from fastaoi.model.system import System
from fastaoi.model.traffic import Traffic
from fastaoi.solution.metrics import Metric
from fastaoi.solution.protocols import Curves

ENGINES = ("auto", "sparse", "reduced")
TRANSIENTS = ("uniformization", "expm_multiply")
_SMALL_SKELETON = 3000  # states. Up to here the reduced engine takes at most tens of milliseconds for moments
_SHORT_CHAIN, _QUICK_WORK = 100, 5e5
_BATCH_ENTRIES = 300_000  # matrix entries in one part: enough to hide Python's overhead, and few enough for the cache


def measure_in_closed_form(family: Points, metrics: Sequence[Metric], engine: str, out: Floats) -> Flags:
    """Fill `out`, by metric and point, wherever a closed form applies. Returns those points."""
    if _has_closed_form(family.base, metrics, engine):
        return closed_form.measure(family, metrics, out)
    return np.zeros(family.size, bool)


def measure(batch: Batch, metrics: Sequence[Metric], engine: str) -> Floats:
    """The metrics, by metric and system. A value that is withheld is nan."""
    values = np.full((len(metrics), len(batch.k)), np.nan)
    if any(metric.order is None for metric in metrics):
        return values
    order = max(metric.order or 0 for metric in metrics)
    for rows, chosen in _parts(batch, engine):
        part = batch.take(rows)
        moments, traffic = solve_moments(part, chosen, order)
        values[:, rows] = [metric.of_moments(moments, traffic, part.fastest) for metric in metrics]
    return values


def seconds(system: System, metrics: Sequence[Metric], engine: str) -> float:
    """Roughly how long a point of a sweep takes, found without exploring."""
    if _has_closed_form(system, metrics, engine):
        return 5e-8
    states = rules_of(system).most_states()
    phases = system.k if engine == "sparse" and system.k < math.inf else 0
    moments = states * (2e-8 * phases + 1e-7 * math.sqrt(states))
    return moments if all(metric.order is not None for metric in metrics) else 0.01 + 1000 * moments


def engine_for_moments(batch: Batch) -> str:
    """The faster engine for moments. It is the reduced one, unless service phases far outnumber the freeze's."""
    graph, k = batch.skeleton.absorbing, float(batch.k[0])
    if not batch.skeleton.rules.freezes:
        return "sparse"
    entries = count_entries(graph, k) if k < math.inf else math.inf
    if _ignores_k(batch, "auto") or entries > builder.MAX_ENTRIES:
        return "reduced"
    try:
        series = 20 * embedding(graph).step_cost
    except LimitError:
        return "sparse"
    return "sparse" if entries < series else "reduced"


def engine_for_solution(batch: Batch) -> str:
    """The same where distributions may follow. On a short chain, uniformization is the quicker way to them."""
    graph, k, freeze = batch.skeleton.absorbing, float(batch.k[0]), float(batch.freeze[0])
    if freeze and max(k, len(graph.frozen)) <= _SHORT_CHAIN:
        jump_rate = k / freeze + sum(link.service.order for link in batch.skeleton.rules.links)
        if count_entries(graph, k) * jump_rate * (1 + freeze) < _QUICK_WORK:
            return "sparse"
    return engine_for_moments(batch)


def solve_moments(batch: Batch, engine: str, order: int = 1) -> tuple[SparseMoments | ReducedMoments, Traffic]:
    if engine == "reduced":
        reduced = ReducedMoments(batch, order)
        return reduced, reduced.traffic
    chains, traffic = builder.build(batch)
    return SparseMoments(chains), traffic


def _has_closed_form(system: System, metrics: Sequence[Metric], engine: str) -> bool:
    return engine != "sparse" and closed_form.solves(rules_of(system), metrics)


def _ignores_k(batch: Batch, engine: str) -> bool:
    """Whether the reduced engine is used at any k. Only then may the systems of a part differ in k."""
    return engine == "reduced" or (engine == "auto" and len(batch.skeleton.absorbing.frozen) <= _SMALL_SKELETON)


def _parts(batch: Batch, engine: str) -> list[tuple[Ints, str]]:
    """Cut a batch into sets of rows that one engine solves at once, each with that engine."""
    graph, parts = batch.skeleton.absorbing, []
    for rows in [np.arange(len(batch.k))] if _ignores_k(batch, engine) else equal_sets([batch.k]):
        sample = batch.take(rows[:1])
        chosen = engine_for_moments(sample) if engine == "auto" else engine
        if chosen == "sparse":
            entries = count_entries(graph, builder.check_size(sample))
        else:
            entries = 4 * len(embedding(graph).reach)
        size = int(_BATCH_ENTRIES / entries) + 1
        parts += [(rows[start : start + size], chosen) for start in range(0, len(rows), size)]
    return parts


class LazyCurves:
    """Sets up distributions on first use. Given a `spare` batch, it turns to the other engine if the first refuses."""

    def __init__(self, moments: SparseMoments | ReducedMoments, transient: str, spare: Batch | None) -> None:
        self._moments, self._transient, self._spare = moments, transient, spare
        self._curves: Curves | None = None

    def evaluate(self, law: int, x: Floats) -> Floats:
        return self._call("evaluate", law, x)

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        return self._call("sample", law, size, random)

    def _call(self, method: str, *arguments: object) -> Floats:
        spare = self._spare
        self._curves = self._curves or self._make(self._moments)
        try:
            return getattr(self._curves, method)(*arguments)
        except LimitError as refusal:
            if spare is None:
                raise
            try:
                other = "sparse" if isinstance(self._moments, ReducedMoments) else "reduced"
                curves = self._make(solve_moments(spare, other)[0])
                values = getattr(curves, method)(*arguments)
            except LimitError:
                raise refusal from None
        self._curves, self._spare = curves, None
        return values

    def _make(self, moments: SparseMoments | ReducedMoments) -> Curves:
        if isinstance(moments, ReducedMoments):
            from fastaoi.engines.reduced.curves import ReducedCurves

            return ReducedCurves(moments)
        from fastaoi.engines.sparse.exponential import Exponential
        from fastaoi.engines.sparse.transient import Transient
        from fastaoi.engines.sparse.uniformization import Uniformization

        return (Uniformization if self._transient == TRANSIENTS[0] else Exponential)(Transient(moments))
