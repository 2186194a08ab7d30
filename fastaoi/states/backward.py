"""The chains of a table of transitions, which run backward in time from its stationary distribution.

The monitor's age is the least of some earlier ages. Follow that set of ages back: the time until one of them meets a
reset to 0 is the age. So it is the time to success of a chain on *pairs* of a state and a set. A peak starts at a row
that resets the monitor. The new value's set runs beside the old one's, and the chain fails unless it meets its 0 first.
"""

from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError, NoLongRunError, or_refusal, unless_refused
from fastaoi.model.hybrid import HybridSystem, Transition, parse_resets
from fastaoi.numerics.patterns import Rates, reached
from fastaoi.numerics.resolvent import stationary
from fastaoi.states.batch import Batch, check_spread
from fastaoi.states.exploring import Numbering
from fastaoi.states.graph import Graph, adjacency, strong_classes
from fastaoi.states.phases import Edges
from fastaoi.states.skeleton import Skeleton, of_plain_chain

MAX_PAIRS = 100_000
MAX_STEPS = 10_000_000
"""A step is one row tried at one pair, or one age followed through a row."""
_RARE = 1e-130  # `stationary` cannot tell smaller probabilities apart. Such states are left out
_MOST_DENSE = 30  # states. Small tables are factorised for all points at once, and larger ones sparsely
_SUCCESS, _FAILURE = -1, -2

Pair = tuple[int, int, int]
"""A state, the old value's ages as bits, and those of the new value while it has yet to meet its 0."""


class _Row(NamedTuple):
    origin: int
    base_rate: int
    """Rows with the same states and rate share it."""
    touched: int
    zeroed: int
    sources: dict[int, int]
    """Ages are bits here too. By age that is reset, those whose least it becomes."""

    def before(self, ages: int) -> int:
        """The ages whose least, before this row, is the least of `ages` after it. None, if that is 0."""
        if ages & self.zeroed:
            return 0
        earlier, changed = ages & ~self.touched, ages & self.touched
        while changed:
            lowest = changed & -changed
            earlier, changed = earlier | self.sources[lowest], changed ^ lowest
        return earlier

    def race(self, old: int, new: int) -> Pair | int:
        """Where a pair goes, back through this row. An age in both sets cannot make the new value the smaller."""
        if not (earlier := self.before(old)):
            return _FAILURE if new else _SUCCESS
        racing = new and self.before(new)
        return _FAILURE if racing and not racing & ~earlier else (self.origin, earlier, racing & ~earlier)


class BackwardChain(NamedTuple):
    """One distribution's chain, whatever the values of the rates."""

    skeleton: Skeleton
    forward: Graph
    """The table's own chain, for its stationary distribution."""
    joins: Edges
    """For each base rate, the states that it joins."""
    rows: list[int]
    """For each base rate, a row that has its rate."""
    labels: Callable[[], Iterator[str]]


class TableSystems(NamedTuple):
    """One table at some points, as `Systems` are for servers. In their batch, `law` is the time to success."""

    table: HybridSystem
    rates: Floats
    """By point and row. They must be 0 in the same rows at every point."""
    law: str

    def take(self, points: Ints) -> "TableSystems":
        return self._replace(rates=self.rates[points])

    def explore(self) -> BackwardChain:
        if self.law == "peak":  # only the age's chain shows an age that grows for ever
            self._replace(law="aoi").explore()
        rows = tuple((number, self.table.transitions[number]) for number in np.flatnonzero(self.rates[0]).tolist())
        return unless_refused(_explored(_explore, rows, self.table.monitor, self.law == "peak"))

    def batch(self, source: int = 0) -> Batch:
        explored, fastest, ones = self.explore(), self.rates.max(axis=1), np.ones((len(self.rates), 1))
        rates, forward = self.rates[:, explored.rows] / fastest[:, None], explored.forward
        check_spread("a rate over the fastest rate", rates, "Set it to 0.")
        moves = Rates.of(forward.indptr, forward.targets, forward.rates(np.hstack((ones, rates)).copy("C")))
        time = stationary(moves, 0, forward.groups if len(forward.groups) > _MOST_DENSE else None)
        chances = time / time.sum(axis=1, keepdims=True)
        chances[chances < _RARE] = 0
        flows, entered = chances[:, explored.joins.origins] * rates, chances[:, explored.joins.targets]
        reversed_rates = np.divide(flows, entered, out=np.ones(flows.shape), where=entered > 0)
        base_rates = np.hstack((ones, reversed_rates, flows if self.law == "peak" else chances)).copy("C")
        return Batch(explored.skeleton, base_rates, np.zeros(len(rates)), np.ones(len(rates)), fastest)


_explored: Any = lru_cache(maxsize=16)(or_refusal)


def _recurrent(rows: dict[int, Transition]) -> dict[int, Transition]:
    """The rows of the one closed class. Only rates of 0 can leave others."""
    states = Numbering()
    joins = Edges.of([(states[row.origin], states[row.target], 0, 1) for row in rows.values()])
    classes, closed = strong_classes(joins.origins, joins.targets, len(states))
    names = " or ".join(repr(states.listed[np.argmax(classes == one)]) for one in closed[:2])
    kept = {number: row for number, row in rows.items() if classes[states[row.origin]] in closed}
    if len(closed) > 1 or not kept:
        raise NoLongRunError(f"rates of 0 leave no way out of the state {names or 'it starts in'}. Raise one of them.")
    return kept


def _explore(rows: tuple[tuple[int, Transition], ...], monitor: str, is_peak: bool) -> BackwardChain:
    states, ages, base_rates = Numbering(), Numbering(), Numbering()
    watched, entering, row_of = 1 << ages[monitor], defaultdict(list), {}
    for number, (origin, target, rate, resets) in _recurrent(dict(rows)).items():
        sources = {1 << ages[age]: sum({1 << ages[one] for one in new}) for age, new in parse_resets(resets).items()}
        zeroed, base_rate = (
            sum(age for age in sources if not sources[age]),
            base_rates[states[origin], states[target], rate],
        )
        entering[states[target]].append(_Row(states[origin], 1 + base_rate, sum(sources), zeroed, sources))
        row_of[base_rate] = number
    # The base rates are 1, the reversed rates, and the weights of the starts: each rate's flow, or each state's chance.
    if is_peak:
        drops = [(row, row.before(watched)) for some in entering.values() for row in some]
        starts = [((row.origin, watched, new & ~watched), row.base_rate) for row, new in drops if new != watched]
    else:
        starts = [((state, watched, 0), 1 + state) for state in states.values()]
    pairs, edges = _follow([pair for pair, _ in starts], entering, "peak AoI" if is_peak else "AoI")

    def label(number: int) -> str:
        state, *sets = pairs.listed[number]
        old, new = (",".join(age for age, place in ages.items() if bits >> place & 1) for bits in sets)
        return f"state={states.listed[state]} ages={old}" + (f" new={new}" if new else "")

    moves = edges.where(edges.targets >= 0)
    exits = np.bincount(edges.origins[edges.targets < 0], minlength=len(pairs)) > 0
    can_end = reached(adjacency(moves.targets, moves.origins, len(pairs)), exits)
    for stuck in np.flatnonzero(~can_end)[-1:]:  # the last lies nearest to the fault
        raise NoLongRunError(
            f"the monitor's age grows for ever: {label(stuck)} never leads back to a 0. Check the resets on the way to "
            "that state, and any rates of 0."
        )
    # SciPy numbers the classes against the edges, so in this order only the edges within a class point back.
    classes = -strong_classes(moves.origins, moves.targets, len(pairs))[0]
    order = np.argsort(classes, kind="stable")
    places = np.append(np.argsort(order), [_FAILURE, _SUCCESS])  # which keep their negative numbers
    edges = edges._replace(origins=places[edges.origins], targets=places[edges.targets])
    births = Edges.of([(0, places[pairs[pair]], len(base_rates) + weight, 1) for pair, weight in starts])
    ends = (edges.where(edges.targets == end) for end in (_SUCCESS, _FAILURE))
    graph = Graph.plain(classes[order], births.targets, edges.where(edges.targets >= 0), *ends)
    joins = Edges.of([(origin, target, 1 + base_rate, 1) for (origin, target, _), base_rate in base_rates.items()])
    forward = Graph.plain(np.zeros(len(states), int), np.zeros(1, int), joins.where(joins.origins != joins.targets))
    skeleton = of_plain_chain(graph, births, 1 + len(base_rates) + len(base_rates if is_peak else states))
    return BackwardChain(skeleton, forward, joins, list(row_of.values()), lambda: map(label, order))


def _follow(starts: list[Pair], entering: Mapping[int, list[_Row]], law: str) -> tuple[Numbering, Edges]:
    """All pairs that can be reached, with their numbers, and their edges."""
    pairs, edges, steps = Numbering(starts), array("q"), 0
    for number, pair in enumerate(pairs.listed):
        (state, old, new), both = pair, pair[1] | pair[2]
        rows = [row for row in entering[state] if row.origin != state or row.touched & both]
        for (following, base_rate), count in Counter((row.race(old, new), row.base_rate) for row in rows).items():
            if following != pair:
                edges.extend((number, following if isinstance(following, int) else pairs[following], base_rate, count))
        steps += len(entering[state]) + sum((row.touched & both).bit_count() for row in rows)
        if len(pairs) > MAX_PAIRS or steps > MAX_STEPS:
            raise LimitError(
                f"the {law} of this table is past the limit of {MAX_PAIRS:,} pairs of a state and a set of ages, or "
                f"{MAX_STEPS:,} steps to find them. Use fewer states or ages"
                + (", or ask for aoi_ metrics only." if law != "AoI" else ", or fewer resets to a min.")
            )
    return pairs, Edges.of(edges)
