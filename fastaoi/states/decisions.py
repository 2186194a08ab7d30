"""A dispatch rule as a table of its decisions, which is all that the solvers keep of it.

The table is found by exploring the system without its service phases, asking the rule at each view. A function can
decide otherwise the next time that it is called, so a table is reused only after its views have been asked again.
"""

import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from fastaoi.arrays import Ints
from fastaoi.errors import LimitError, NoLongRunError, or_refusal, unless_refused
from fastaoi.model import asking
from fastaoi.model.asking import Choices
from fastaoi.model.dispatch import DEFAULT, Rule, View, fastest_idle
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang
from fastaoi.model.system import System, by_speed
from fastaoi.states import sizes, skeleton
from fastaoi.states.exploring import Numbering
from fastaoi.states.forgetting import as_seen_from, forget, keeps_sendings, tells_sources_apart, with_distinct_sources
from fastaoi.states.graph import strong_classes
from fastaoi.states.rules import OBSOLETE, Link, Occupancy, Rules, sources_of

_FEW_SERVERS = 5
_Key = tuple[object, ...]
_surveys: "deque[_Survey]" = deque(maxlen=64)
_lock = threading.RLock()


@dataclass(frozen=True)
class Decisions:
    """Servers are listed fastest first, in both the keys and the decisions."""

    reads: frozenset[str]
    table: frozenset[tuple[_Key, Choices]]
    is_default: bool = False

    def decide(self, occupancy: Occupancy, source: int) -> Choices:
        return self._by_key[_key(occupancy, source, self.reads)]

    def in_words(self) -> list[str]:
        """Checkpoints store a hash of this, so its form must stay."""
        return sorted(repr((key, choices[0][0] if len(choices) == 1 else choices)) for key, choices in self.table)

    @cached_property
    def _by_key(self) -> dict[_Key, Choices]:
        return dict(self.table)


@cache
def default_decisions(servers: int) -> Decisions:
    """The default rule reads only `idle`, and always delivers, so it needs no exploring."""
    subsets = [idle for count in range(servers + 1) for idle in combinations(range(servers), count)]
    table = frozenset(((idle,), ((tuple(fastest_idle(View(idle, (), (), (), 0))), 1.0),)) for idle in subsets)
    return Decisions(frozenset({"idle"}), table, is_default=True)


def rules_of(system: System) -> Rules:
    """The rules as the system's dispatch rule decides now."""
    rules, order = _default_rules(system)
    occupancies = _forecast(system) if len(order) > _FEW_SERVERS and not callable(system.dispatch) else None
    if system.dispatch != DEFAULT:
        rules = replace(unless_refused(_tabulate(system.dispatch, rules.without_phases(), order)), links=rules.links)
    return with_distinct_sources(replace(rules, occupancies=occupancies) if occupancies else rules)


def _forecast(system: System) -> float | None:
    """How many occupancies there are, to judge by fewer and simpler servers. What is too large is refused at once."""
    servers = [server for server in system.servers if server.loss < 1]
    phases = Erlang(min(server.service.order for server in servers))
    simplest, counts, occupancies = Server(1.0, min(server.loss for server in servers), phases), [], None
    with suppress(NoLongRunError):  # the system itself will say so
        for fewer in range(2, min(len(servers) - 1, _FEW_SERVERS) + 1):
            small = skeleton.explore(*as_seen_from(0, rules_of(system.replace(servers=[simplest] * fewer))))
            graphs = small.absorbing, small.recurrent
            transitions, border = small.explored * (not small.rules.is_bounded), max(graph.border for graph in graphs)
            counts.append((len(graphs[0].frozen), transitions, border, sum(len(g.blocks.occupancies) for g in graphs)))
            occupancies = sizes.forecast(counts, len(servers) - fewer)
    return occupancies


def _default_rules(system: System) -> tuple[Rules, tuple[int, ...]]:
    """The rules with the default dispatch rule, and the order of the servers."""
    sizes.check_ahead(system)
    order = tuple(by_speed(system))
    links = tuple(Link.of(system.servers[place]) for place in order)
    return Rules(links, system.freeze > 0, system.preempt, default_decisions(len(links)), sources_of(system)), order


class Decided:
    """A user's rule, as it decides now for some systems. It travels in place of the function.

    A function of a module would travel by name, and a worker's copy of that module can hold other values.
    """

    def __init__(self, rule: Rule, systems: Iterable[System]) -> None:
        self.__name__ = asking.name_of(rule).removeprefix("user:")
        self.outcomes: dict[tuple[Rules, tuple[int, ...]], Rules | LimitError] = {}
        for system in systems:
            with suppress(LimitError):  # a worker finds that out too
                rules, order = _default_rules(system)
                self.outcomes[rules.without_phases(), order] = _tabulate(rule, rules.without_phases(), order)

    def __call__(self, view: View) -> tuple[int, ...]:
        raise TypeError("this rule is known only by its table of decisions")


def _tabulate(dispatch: str | Rule, rules: Rules, order: tuple[int, ...]) -> Rules | LimitError:
    if isinstance(dispatch, Decided):
        return dispatch.outcomes[rules, order]
    with _lock:
        survey = next((survey for survey in _surveys if survey.holds_for(dispatch, rules, order)), None)
        if survey is None:
            _surveys.appendleft(survey := _Survey(dispatch, rules, order))
        if callable(dispatch) and survey.examined is not dispatch:
            asking.check_not_random(dispatch, survey.answers)
            survey.examined = dispatch
    return survey.outcome


class _ReadsMoreError(Exception):
    """The rule has read a field that the survey had forgotten, so the survey must start again."""


class _Survey:
    """All that can happen under a rule. While it explores, it is a dispatcher that asks the rule itself."""

    is_default = False

    def __init__(self, dispatch: str | Rule, rules: Rules, order: tuple[int, ...]) -> None:
        self.dispatch, self.rules, self.order = dispatch, rules, order
        self.reads = frozenset[str]()
        self.table: dict[_Key, Choices] = {}
        self.answers: dict[View, asking.Answer] = {}
        self.examined: str | Rule | None = None
        """The last rule that was searched for randomness at these views."""
        self.outcome = or_refusal(self._explore)
        """The rules with their table of decisions, or why the system was refused."""

    def holds_for(self, dispatch: str | Rule, rules: Rules, order: tuple[int, ...]) -> bool:
        is_same = (asking.name_of(dispatch), rules, order) == (asking.name_of(self.dispatch), self.rules, self.order)
        answers = () if isinstance(dispatch, str) else self.answers.items()
        return is_same and all(asking.ask(dispatch, view) == answer for view, answer in answers)

    def decide(self, occupancy: Occupancy, source: int) -> Choices:
        key = _key(occupancy, source, self.reads)
        if key not in self.table:
            view = self._view(occupancy, source)
            answer = self.answers[view] = asking.ask(self.dispatch, view)
            if answer.reads - self.reads:
                self.reads, self.table, self.answers = self.reads | answer.reads, {}, {}
                raise _ReadsMoreError
            if answer.fault:
                raise answer.fault
            self.table[key] = tuple(
                (tuple(sorted(map(self.order.index, servers))), chance) for servers, chance in answer.choices
            )
        return self.table[key]

    def _view(self, occupancy: Occupancy, source: int) -> View:
        """The view in the user's numbering of the servers."""
        lists = occupancy.idle, occupancy.busy, _obsolete(occupancy)
        idle, busy, obsolete = (tuple(self.order[server] for server in some) for some in lists)
        held = [occupancy.packets[self.order.index(server)] for server in range(len(self.order))]
        return View(idle, busy, obsolete, tuple(packet.source if packet else None for packet in held), source)

    def _explore(self) -> Rules:
        """Forget all that the rule has not read so far. Until the survey shows otherwise, sends at will may loop."""
        rules = with_distinct_sources(replace(self.rules, dispatcher=self).with_sources(loops=True))
        if not (tells_sources_apart(self.reads) or rules.sources.schedule):  # no more can meet at one time
            rules = rules.with_sources(count=min(rules.sources.count, len(rules.links) + 1))
        try:
            occupancies, (origins, targets, accepts) = _all_that_can_happen(rules)
        except _ReadsMoreError:
            return self._explore()
        self._check_long_run(rules, occupancies, origins, targets, accepts)
        is_instant = np.array([occupancy.offering for occupancy in occupancies])[origins]
        classes, _ = strong_classes(origins[is_instant], targets[is_instant], len(occupancies))
        loops = bool((classes[origins] == classes[targets])[is_instant].any())
        decisions = Decisions(self.reads, frozenset(self.table.items()))
        return replace(self.rules, dispatcher=decisions).with_sources(loops=loops)

    def _check_long_run(
        self, rules: Rules, occupancies: list[Occupancy], origins: Ints, targets: Ints, accepts: Ints
    ) -> None:
        """The system must end up in one closed class of occupancies, in which time passes and every source delivers."""
        classes, closed = strong_classes(origins, targets, len(occupancies))
        for number in closed:
            members = [occupancies[place] for place in np.flatnonzero(classes == number)]
            if all(occupancy.offering for occupancy in members):
                raise asking.sends_for_ever(self.dispatch, self._view(members[0], 0))
            starved = np.setdiff1d(np.arange(rules.sources.count), accepts[classes[origins] == number]).tolist()
            if not any(packet for occupancy in members for packet in occupancy.packets):
                declined = next(source for source in starved if () in dict(self.decide(members[0], source)))
                raise asking.idles_for_good(self.dispatch, self._view(members[0], declined))
            if starved:
                view = self._view(max(members, key=lambda occupancy: len(occupancy.idle)), starved[0])
                raise asking.starves(self.dispatch, starved[0], self.rules.sources.count, view)
        if len(closed) > 1:
            one, other = (self._view(occupancies[np.argmax(classes == number)], 0) for number in closed[:2])
            raise NoLongRunError(
                f"this dispatch rule settles by chance into one of {len(closed)} patterns that it never leaves, such "
                f"as those of {one} and {other}. So it has no one distribution of age. Let it pass from each to the "
                "others."
            )


def _all_that_can_happen(rules: Rules) -> tuple[list[Occupancy], Ints]:
    """Every occupancy, and by edge: its origin, its target, and the source whose packet it delivers, or -1."""
    numbers, edges = Numbering(forget(rules, step.occupancy) for step in rules.first_steps()), []
    for origin, occupancy in enumerate(numbers.listed):
        edges += [
            (origin, numbers[forget(rules, step.occupancy)], step.accepted.source if step.accepted else -1)
            for step in rules.steps(occupancy)
        ]
        sizes.check(len(numbers), len(edges), most=sizes.MAX_EXPLORED_TRANSITIONS)
    return numbers.listed, np.array(edges, int).reshape(-1, 3).T


def _obsolete(occupancy: Occupancy) -> tuple[int, ...]:
    return tuple(server for server in occupancy.busy if (held := occupancy.packets[server]) and held.born == OBSOLETE)


def _key(occupancy: Occupancy, source: int, reads: frozenset[str]) -> _Key:
    """The fields of the view that the rule reads."""
    key: list[object] = [occupancy.idle] if "idle" in reads else []
    if keeps_sendings(reads):
        key += [occupancy.busy if "busy" in reads else None, _obsolete(occupancy) if "obsolete" in reads else None]
    if "sources" in reads:
        key.append(tuple([packet.source if packet else None for packet in occupancy.packets]))
    if "source" in reads:
        key.append(source)
    return tuple(key)
