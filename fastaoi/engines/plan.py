"""Which method answers a question. Each function lists methods in order, and `first_answer` tries them.

The times here are fits to timings on one machine, and a poor one costs only time. They rest on a system's own numbers
alone, so that its value never depends on the batch around it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints, equal_sets
from fastaoi.chain.builder import count_entries, count_states
from fastaoi.engines.embedding import embedding
from fastaoi.engines.protocols import Curves
from fastaoi.engines.reduced import transform
from fastaoi.engines.reduced.curves import Marches, march_seconds
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.delay_line import DelayLine, seconds_per_line_step
from fastaoi.engines.sparse.squaring import Squaring
from fastaoi.engines.sparse.transient import MAX_SQUARED, Exponential, Transient
from fastaoi.errors import LimitError
from fastaoi.states.batch import Batch
from fastaoi.states.rules import AtWill

Method = TypeVar("Method")
Answer = TypeVar("Answer")
CurveMethod = Callable[[Solved], Curves]

ENGINES = ("auto", "sparse", "reduced")
TRANSIENTS = ("uniformization", "expm_multiply")
_CHANGE_OF_ENGINE = 1.0  # seconds. A solution keeps to the engine that it names, unless that would be slow
_SMALL_SKELETON = 3000  # states. Up to here the embedded chain takes at most tens of milliseconds
_TYPICAL_TERMS = 20  # of the series that crosses a freeze
_TYPICAL_AGE = 5  # means. Times are compared at this age, so that the choice of a method does not depend on the metrics
_FEW_PHASES, _FEW_STATES, _QUICK_WORK = 100, 100, 5e5  # of a short chain. Its work is entries times steps
_PART_ENTRIES = 500_000  # enough to hide Python's overhead, and few enough for the cache


def first_answer(methods: Iterable[Method], ask: Callable[[Method], Answer]) -> Answer:
    """Ask each method in turn, until one does not raise `LimitError`. If all do, the first refusal stands."""
    refusals = []
    for method in methods:
        try:
            return ask(method)
        except LimitError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def in_halves(ask: Callable[[Ints], object], systems: Ints) -> dict[int, LimitError]:
    """Call `ask`, and halve what it refuses until the systems at fault stand alone. Returns their refusals."""
    try:
        if systems.size:
            ask(systems)
        return {}
    except LimitError as refusal:
        if len(systems) == 1:
            return {int(systems[0]): refusal.with_traceback(None)}
    middle = len(systems) // 2
    return in_halves(ask, systems[:middle]) | in_halves(ask, systems[middle:])


def moment_methods(batch: Batch, engine: str, for_solution: bool = False) -> list[Callable[..., Solved]]:
    """For one of the `parts`. Only a system that stands alone gets a second method, or its neighbours would too."""
    lifts = _prefers_lifting(batch, engine)[0] or (engine == "auto" and for_solution and _is_short(batch))
    methods = [Solved.by_lifting, Solved.by_embedding][:: 1 if lifts else -1]
    return methods if engine == "auto" and len(batch.k) == 1 else methods[:1]


def curve_methods(solved: Solved, engine: str) -> list[CurveMethod]:
    """For the whole distributions of one system. `engine` is the user's choice, or "expm_multiply"."""
    if engine == "expm_multiply":
        return [Exponential]
    is_reduced = solved.engine == "reduced"
    sparse = {} if engine == "reduced" else _sparse_seconds(solved)
    seconds = {method: time + _CHANGE_OF_ENGINE * is_reduced for method, time in sparse.items()}
    if engine != "sparse" and solved.has_skeleton:
        seconds[Marches] = math.inf
        if is_reduced or min(sparse.values()) > _CHANGE_OF_ENGINE:  # the estimate takes time too
            with suppress(LimitError):
                seconds[Marches] = march_seconds(solved.equations)[0] + _CHANGE_OF_ENGINE * (not is_reduced)
    return sorted(seconds, key=seconds.__getitem__)


def mgf_methods(solved: Solved, system: int, a: Floats) -> Sequence[Callable[..., Floats]]:
    """Only some methods can take each a, so the user's engine has no say. `a` is by system of the batch."""
    if not (solved.has_skeleton and transform.takes_mgf(solved.batch, a)[system]):
        return [Solved.mgf_by_lifting]
    return [transform.mgf, Solved.mgf_by_lifting][:: 1 if has_batched_mgf(solved, a)[system] else -1]


def has_batched_mgf(solved: Solved, a: Floats) -> Flags:
    return transform.takes_mgf(solved.batch, a) & ~_prefers_lifting(solved.batch, "auto", handicap=10)


def may_invert(batch: Batch) -> bool:
    """Inversion starts from the variance, and for a large skeleton that alone takes longer than the march."""
    return len(batch.skeleton.absorbing.frozen) <= _SMALL_SKELETON


def is_marched(solved: Solved, engine: str) -> Flags:
    """Which systems of a sweep the march takes, in a batch, if inversion has left them. The others go one by one."""
    line = _typical_steps(solved) * seconds_per_line_step(solved.equations)
    return (engine == "reduced") | (march_seconds(solved.equations) <= line + 0.002)


def parts(batch: Batch, engine: str, for_curves: bool) -> list[Ints]:
    """Cut a batch into the sets of systems that one method takes at once. Only lifted chains of one k share a shape."""
    graph, lifts, found = batch.skeleton.absorbing, _prefers_lifting(batch, engine), []
    for alike in equal_sets([np.where(lifts, batch.k, 0)]):
        if lifts[alike[0]]:
            entries = count_entries(graph, batch.k[alike[0]])
        else:
            entries = 10 * max(len(graph.targets), 1) if for_curves else len(graph.entries) + 20
        size = int(_PART_ENTRIES / entries) + 1
        found += [alike[start : start + size] for start in range(0, len(alike), size)]
    return found


def _prefers_lifting(batch: Batch, engine: str, handicap: float = 1) -> Flags:
    """The lifted chain is the quicker only for a large skeleton and a small k."""
    graph = batch.skeleton.absorbing
    if engine != "auto" or len(graph.frozen) <= _SMALL_SKELETON:
        return np.full(len(batch.k), engine == "sparse")
    try:
        return handicap * count_entries(graph, np.minimum(batch.k, 1e100)) < _TYPICAL_TERMS * embedding(graph).step_cost
    except LimitError:
        return batch.k < math.inf


def _is_short(batch: Batch) -> bool:
    """Whether distributions, if they follow, are quicker by uniformization. They then need the lifted chain anyway."""
    graph, rules, k, freeze = batch.skeleton.absorbing, batch.skeleton.rules, float(batch.k[0]), float(batch.freeze[0])
    if not freeze:
        return True
    if k > _FEW_PHASES or len(graph.frozen) > _FEW_STATES or rules.sources != AtWill(1):
        return False
    jump_rate = k / freeze + sum(link.service.order for link in rules.links)
    return count_entries(graph, k) * jump_rate * (1 + freeze) < _QUICK_WORK


def _sparse_seconds(solved: Solved) -> dict[CurveMethod, float]:
    """For those of the sparse engine's methods that can take the one system."""
    seconds: dict[CurveMethod, float] = {}
    if not solved.has_skeleton:
        chains = solved.chain().chains
        states, per_step = chains.initial.size, 1e-9 * (len(chains.generator.indices) + 20)
    elif (k := solved.batch.k[0]) > 1e50:
        return seconds
    else:
        graph = solved.batch.skeleton.absorbing
        states, in_first_phase = count_states(graph, k), count_entries(graph, 1)
        # A step vectorises over the phases of a state, if there are enough of them.
        per_step = 1e-9 * in_first_phase + min(1e-9, 1.5e-10 + 1e-8 / k) * (count_entries(graph, k) - in_first_phase)
    steps = _typical_steps(solved)[0]
    if solved.has_skeleton and solved.batch.skeleton.rules.freezes:
        with suppress(LimitError):
            if (per_line_step := seconds_per_line_step(solved.equations)[0]) < math.inf:
                seconds[DelayLine] = 2 * steps * per_line_step  # each distribution has its line
    seconds[Transient] = steps * per_step
    if states <= MAX_SQUARED:
        seconds[Squaring] = 0.01 + 5e-9 * states**3
    return seconds


def _typical_steps(solved: Solved) -> Floats:
    """How many steps of uniformization lead to a typical age."""
    if solved.engine == "sparse":
        rates = -solved.chain().chains.generator.values.min(axis=1)
    else:
        rates = sum(solved.equations.jump_rates()) / solved.equations.unit
    jumps = rates * _TYPICAL_AGE * solved.moments.raw(1).max(axis=1)
    return jumps + 12 * np.sqrt(jumps) + 200
