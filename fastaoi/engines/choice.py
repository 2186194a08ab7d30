"""The choice of engine."""

import math

from fastaoi.chain import builder
from fastaoi.chain.lift import count_entries
from fastaoi.engines.reduced.embedding import embedding
from fastaoi.engines.reduced.moments import ReducedMoments
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.errors import LimitError
from fastaoi.model.batch import Batch
from fastaoi.model.traffic import Traffic

ENGINES = ("auto", "sparse", "reduced")
_SMALL_SKELETON = 3000  # states. Up to here the reduced engine takes at most tens of milliseconds for moments
_SHORT_CHAIN, _QUICK_WORK = 100, 5e5


def choose_engine(batch: Batch) -> str:
    """The faster engine for moments. It is the reduced one, unless service phases far outnumber the freeze's."""
    graph, k = batch.skeleton.absorbing, float(batch.k[0])
    if not batch.skeleton.rules.freezes:
        return "sparse"
    entries = count_entries(graph, k) if k < math.inf else math.inf
    if ignores_k(batch, "auto") or entries > builder.MAX_ENTRIES:
        return "reduced"
    try:
        series = 20 * embedding(graph).step_cost
    except LimitError:
        return "sparse"
    return "sparse" if entries < series else "reduced"


def choose_for_solution(batch: Batch) -> str:
    """The same where distributions may follow. On a short chain, uniformization is the quicker way to them."""
    graph, k, freeze = batch.skeleton.absorbing, float(batch.k[0]), float(batch.freeze[0])
    if freeze and max(k, len(graph.frozen)) <= _SHORT_CHAIN:
        jump_rate = k / freeze + sum(link.service.order for link in batch.skeleton.rules.links)
        if count_entries(graph, k) * jump_rate * (1 + freeze) < _QUICK_WORK:
            return "sparse"
    return choose_engine(batch)


def ignores_k(batch: Batch, engine: str) -> bool:
    """Whether the reduced engine is used at any k. Only then may the systems of a batch differ in k."""
    return engine == "reduced" or (engine == "auto" and len(batch.skeleton.absorbing.frozen) <= _SMALL_SKELETON)


def solve_moments(batch: Batch, engine: str, order: int = 1) -> tuple[SparseMoments | ReducedMoments, Traffic]:
    if engine == "reduced":
        reduced = ReducedMoments(batch, order)
        return reduced, reduced.traffic
    chains, traffic = builder.build(batch)
    return SparseMoments(chains), traffic
