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

from fastaoi.errors import LimitError, NoLongRunError
from fastaoi.model import asking
from fastaoi.model.asking import Choices
from fastaoi.model.dispatch import DEFAULT, Rule, View, fastest_idle
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang
from fastaoi.model.system import System, by_speed
from fastaoi.states import long_run, sizes, skeleton
from fastaoi.states.forgetting import as_seen_from, keeps_sendings, tells_sources_apart, with_distinct_sources
from fastaoi.states.rules import OBSOLETE, AtWill, Link, Occupancy, Rules, Sources, sources_of

_FEW_SERVERS = 5
_Key = tuple[object, ...]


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
        outcome = _tabulate(system.dispatch, rules.without_phases(), order)
        if isinstance(outcome, LimitError):
            raise type(outcome)(*outcome.args)
        rules = replace(outcome, links=rules.links)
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


@dataclass
class _Tabulation:
    question: tuple[str, Rules, tuple[int, ...]]
    answers: dict[View, asking.Answer]
    outcome: Rules | LimitError
    """The rules with their table of decisions, or why the system was refused."""
    examined: str | Rule | None = None
    """The last rule that was searched for randomness at these views."""

    def holds_for(self, dispatch: str | Rule) -> bool:
        answers = () if isinstance(dispatch, str) else self.answers.items()
        return all(asking.ask(dispatch, view) == answer for view, answer in answers)


_tabulations: deque[_Tabulation] = deque(maxlen=64)
_lock = threading.RLock()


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
    question = asking.name_of(dispatch), rules, order
    with _lock:
        known = next((one for one in _tabulations if one.question == question and one.holds_for(dispatch)), None)
        if known is None:
            asker = _Asker(dispatch, order)
            try:
                known = _Tabulation(question, asker.answers, _explore_views(asker, rules))
            except LimitError as error:
                known = _Tabulation(question, asker.answers, error.with_traceback(None))
            _tabulations.appendleft(known)
        if callable(dispatch) and known.examined is not dispatch:
            asking.check_not_random(dispatch, known.answers)
            known.examined = dispatch
    return known.outcome


def _explore_views(asker: "_Asker", rules: Rules) -> Rules:
    """Explore with all forgotten that the rule has not read, and again for as long as it reads more."""
    while True:
        asking_rules = _for_asking(asker, rules)
        survey = long_run.Survey.of(asking_rules)
        if not asker.reads_too:
            break
        asker.restart()
    long_run.check(survey, asking_rules, asker.dispatch, asker.view, rules.sources.count)
    decisions = Decisions(asker.reads, frozenset(asker.table.items()))
    return replace(rules, dispatcher=decisions, sources=_looping(rules.sources, survey.has_instant_cycle()))


def _for_asking(asker: "_Asker", rules: Rules) -> Rules:
    """Until the survey shows otherwise, sends at will may loop."""
    rules = with_distinct_sources(replace(rules, dispatcher=asker, sources=_looping(rules.sources, True)))
    if tells_sources_apart(asker.reads) or rules.sources.schedule:
        return rules
    return rules.with_source_count(min(rules.sources.count, len(rules.links) + 1))  # no more can meet at one time


def _looping(sources: Sources, loops: bool) -> Sources:
    return replace(sources, loops=loops) if isinstance(sources, AtWill) else sources


class _Asker:
    """A dispatcher that asks the rule itself, and keeps its answers."""

    is_default = False

    def __init__(self, dispatch: str | Rule, order: tuple[int, ...]) -> None:
        self.dispatch, self.order = dispatch, order
        self.reads = frozenset[str]()
        self.reads_too = frozenset[str]()
        """Fields that the rule has read, though the survey has forgotten them. That survey is then void."""
        self.table: dict[_Key, Choices] = {}
        self.answers: dict[View, asking.Answer] = {}

    def restart(self) -> None:
        self.reads, self.reads_too = self.reads | self.reads_too, frozenset()
        self.table.clear()
        self.answers.clear()

    def decide(self, occupancy: Occupancy, source: int) -> Choices:
        """In a void survey every offer is declined, which soon ends it."""
        key = _key(occupancy, source, self.reads)
        if key not in self.table and not self.reads_too:
            view = self.view(occupancy, source)
            answer = self.answers[view] = asking.ask(self.dispatch, view)
            self.reads_too = answer.reads - self.reads
            if answer.fault and not self.reads_too:
                raise answer.fault
            self.table[key] = tuple(
                (tuple(sorted(map(self.order.index, servers))), chance) for servers, chance in answer.choices
            )
        return asking.DECLINE if self.reads_too else self.table[key]

    def view(self, occupancy: Occupancy, source: int) -> View:
        """The view in the user's numbering of the servers."""
        idle, busy, obsolete = (tuple(self.order[server] for server in some) for some in _server_lists(occupancy))
        held = [occupancy.packets[self.order.index(server)] for server in range(len(self.order))]
        return View(idle, busy, obsolete, tuple(packet.source if packet else None for packet in held), source)


def _server_lists(occupancy: Occupancy) -> tuple[tuple[int, ...], ...]:
    """A view's `idle`, `busy` and `obsolete`."""
    sendings = sorted((packet.sent, server, packet.born) for server, packet in enumerate(occupancy.packets) if packet)
    busy, obsolete = [server for _, server, _ in sendings], [server for _, server, born in sendings if born == OBSOLETE]
    return _idle(occupancy), tuple(busy), tuple(obsolete)


def _idle(occupancy: Occupancy) -> tuple[int, ...]:
    return tuple([server for server, packet in enumerate(occupancy.packets) if packet is None])


def _key(occupancy: Occupancy, source: int, reads: frozenset[str]) -> _Key:
    """The fields of the view that the rule reads."""
    key: list[object] = [_idle(occupancy)] if "idle" in reads else []
    if keeps_sendings(reads):
        _, busy, obsolete = _server_lists(occupancy)
        key += [busy if "busy" in reads else None, obsolete if "obsolete" in reads else None]
    if "sources" in reads:
        key.append(tuple([packet.source if packet else None for packet in occupancy.packets]))
    if "source" in reads:
        key.append(source)
    return tuple(key)
