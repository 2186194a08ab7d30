"""The skeleton: both chains of one source with the freeze's phase left out, found by exploring the rules.

Its shape depends on the rules and the service shapes alone, so it is built once and refilled with rates.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.numerics.products import Product
from fastaoi.states import sizes, tagging
from fastaoi.states.causes import Cause, Causes, Kind
from fastaoi.states.forgetting import NEWER, forget, tells_sources_apart
from fastaoi.states.graph import Edge, Graph, Refill
from fastaoi.states.rules import Rules
from fastaoi.states.sources import AtWill
from fastaoi.states.tagging import REPLACED, Outcome, Stage, State
from fastaoi.states.world import Step, World

_ANY_RATE = Cause(Kind.PHASE)  # the fastest server's


class Births(NamedTuple):
    """Edges from the recurrent chain to the states in which they start the absorbing chain."""

    origins: Ints
    targets: Ints
    rates: Refill
    product: Product

    def __call__(self, causes: Floats, activity: Floats) -> Floats:
        """The rate at which new packets enter each state of the absorbing chain."""
        return self.product(activity, self.rates(causes))


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The paper's recurrent and absorbing chains for one source, and the edges by which one starts the other.

    The *activity* of a recurrent state is its probability if it is unfrozen, and otherwise its rate of thaws.
    """

    rules: Rules
    source: int
    causes: Causes
    recurrent: Graph
    absorbing: Graph
    aoi_states: Floats
    """One row, with 1 for the states of the absorbing chain that lie on the AoI curve: the paper's h."""
    busy: Product
    """Sums the recurrent chain's probabilities over the states in which each server is busy."""
    sends: Refill
    """The source's sends from each recurrent state, for each unit of activity."""
    births: Births
    births_in_freezes: Births
    """Those into the waiting place while a freeze runs. They go by a state's probability, and keep its phase."""

    def __reduce__(self) -> tuple[object, ...]:
        return explore, (self.rules, self.source)


def explore(rules: Rules, source: int = 0) -> Skeleton:
    found = _explore(rules, source)
    if isinstance(found, str):
        raise LimitError(found)
    return found


@lru_cache(maxsize=128)
def _explore(rules: Rules, source: int) -> Skeleton | str:
    """A refusal is kept too, since it may have taken seconds."""
    try:
        return _Explorer(rules, source).skeleton()
    except LimitError as error:
        return str(error)


class _Explorer:
    def __init__(self, rules: Rules, source: int) -> None:
        self.rules, self.source = rules, source
        self.steps = _shared_steps(rules) if tells_sources_apart(rules.dispatcher.reads) else partial(_steps, rules)
        self.is_bounded = rules.dispatcher.is_default and rules.sources == AtWill(1)
        self.causes: dict[Cause, int] = {}
        self.sends: list[Edge] = []
        self.births: list[Edge] = []

    def skeleton(self) -> Skeleton:
        rules = self.rules
        recurrent = self._chain([State(Stage.RECURRENT, forget(rules, step.world)) for step in rules.first_steps()])
        absorbing = self._chain([birth.target for birth in self.births])
        held = [[packet is not None for packet in state.world.packets] for state in recurrent.states]
        states, servers = np.argwhere(held).T
        senders = [recurrent.numbers[send.origin] for send in self.sends]
        in_freezes = [birth for birth in self.births if birth.in_freeze]
        return Skeleton(
            rules,
            self.source,
            Causes.of(list(self.causes), len(rules.links), rules.sources.count),
            recurrent,
            absorbing,
            aoi_states=np.array([[state.stage == Stage.DELIVERED for state in absorbing.states]], float),
            busy=Product.of(states, 0 * states, servers, len(rules.links)),
            sends=Refill.of(self.sends, senders, len(recurrent.states)),
            births=_births([birth for birth in self.births if not birth.in_freeze], recurrent, absorbing),
            births_in_freezes=_births(in_freezes, recurrent, absorbing),
        )

    def _chain(self, entries: list) -> Graph:
        """The chain that can be reached from `entries`."""
        states = list(dict.fromkeys(entries))
        seen, edges = {state: state for state in states}, []
        with progress.bar("exploring", None, " states") as advance:
            for state in states:
                if state == REPLACED:
                    edges.append(Edge(state, Outcome.FAILURE, self._number(_ANY_RATE), 1.0, False))
                    continue
                for step in self.steps(state.world):
                    target = tagging.follow(self.rules, self.source, state.stage, step)
                    if not isinstance(target, Outcome):
                        if target not in seen:
                            seen[target] = target
                            states.append(target)
                        target = seen[target]  # so that the edges share one copy
                    edge = Edge(state, target, self._number(step.cause), step.weight, step.cause.kind == Kind.THAW)
                    # An event that changes nothing is no edge. A freeze that ends where it began still starts anew.
                    if target is not state or edge.thaws:
                        edges.append(edge)
                    if state.stage == Stage.RECURRENT and (step.fresh or step.sent):
                        self._note_packets(edge, step)
                if not self.is_bounded:
                    sizes.check_explored(len(states), len(edges))
                advance(1)
        return Graph.of(states, edges, entries)

    def _note_packets(self, edge: Edge, step: Step) -> None:
        self.sends += [edge for packet in step.sent if packet.source == self.source]
        self.births += [edge._replace(target=start) for start in tagging.births(self.rules, self.source, step)]

    def _number(self, cause: Cause) -> int:
        return self.causes.setdefault(cause, len(self.causes))


def _steps(rules: Rules, world: World) -> Iterable[Step]:
    """The acceptance of a newer packet than the tagged one ends the chain, so the rule is asked no further.

    The order among those packets is forgotten, so the next view could be one that the real system never shows.
    """
    return rules.steps(world, ends_at=NEWER)


@lru_cache(maxsize=1)
def _shared_steps(rules: Rules) -> Callable[[World], Iterable[Step]]:
    """Where each source needs a skeleton of its own, they at least share the physical steps."""
    return lru_cache(maxsize=4096)(partial(_steps, rules))


def _births(edges: list[Edge], recurrent: Graph, absorbing: Graph) -> Births:
    origins = np.array([recurrent.numbers[edge.origin] for edge in edges], int)
    targets = np.array([absorbing.numbers[edge.target] for edge in edges], int)
    every = np.arange(len(edges))
    product = Product.of(origins, every, targets, len(absorbing.states))
    return Births(origins, targets, Refill.of(edges, every, len(edges)), product)
