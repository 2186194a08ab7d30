"""A dispatch rule as a table of its decisions, which is all that the solvers keep of it.

The table is found by exploring the system without its service phases, asking the rule at each view. A function can
decide otherwise the next time that it is called, so a table is reused only after its views have been asked again.
"""

import threading
from collections import deque
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple

from fastaoi.errors import LimitError
from fastaoi.model import asking, long_run, sizes
from fastaoi.model.dispatch import DEFAULT, Rule, View, fastest_idle
from fastaoi.model.forgetting import distinct_sources, keeps_sendings, tells_sources_apart
from fastaoi.model.rules import OBSOLETE, Link, Rules, World
from fastaoi.model.service import EXPONENTIAL
from fastaoi.model.system import System, by_speed, weights_of

_Key = tuple[object, ...]


@dataclass(frozen=True)
class Decisions:
    """Servers are listed fastest first, in both the keys and the decisions."""

    reads: frozenset[str]
    table: frozenset[tuple[_Key, tuple[int, ...]]]
    loops: bool = False
    is_default: bool = False

    def decide(self, world: World, source: int) -> tuple[int, ...]:
        return self._by_key[_key(world, source, self.reads)]

    @cached_property
    def _by_key(self) -> dict[_Key, tuple[int, ...]]:
        return dict(self.table)


@cache
def default_decisions(servers: int) -> Decisions:
    """The default rule reads only `idle`, and always delivers, so it needs no exploring."""
    subsets = [idle for count in range(servers + 1) for idle in combinations(range(servers), count)]
    table = frozenset(((idle,), tuple(fastest_idle(View(idle, (), (), (), 0)))) for idle in subsets)
    return Decisions(frozenset({"idle"}), table, is_default=True)


def rules_of(system: System) -> Rules:
    """The rules as the system's dispatch rule decides now."""
    sizes.check_ahead(system)
    order, sources = by_speed(system), len(weights_of(system))
    servers = [system.servers[place] for place in order]
    links = tuple(Link(server.service, server.loss > 0, server.loss < 1) for server in servers)
    arrivals, default = system.arrivals is not None, default_decisions(len(links))
    rules = Rules(links, system.freeze > 0, system.preempt, default, sources, arrivals, system.buffer)
    if system.dispatch != DEFAULT:
        phaseless = replace(rules, links=tuple(link._replace(service=EXPONENTIAL) for link in links))
        rules = replace(rules, dispatcher=_tabulate(system.dispatch, phaseless, tuple(order)))
    if sources > 2:
        rules = replace(rules, sources=distinct_sources(sources, len(links), system.preempt, rules.dispatcher.reads))
    return rules


class _Known(NamedTuple):
    """An earlier tabulation."""

    question: tuple[str, Rules, tuple[int, ...]]
    answers: list[tuple[View, asking.Answer]]
    outcome: Decisions | LimitError
    """The table, or why the system was refused."""


_known: deque[_Known] = deque(maxlen=64)
_examined: deque[tuple[str | Rule, _Known]] = deque(maxlen=64)
"""Rules that have been searched for randomness, each with the tabulation whose views were asked."""
_lock = threading.RLock()


def _tabulate(dispatch: str | Rule, rules: Rules, order: tuple[int, ...]) -> Decisions:
    question = asking.name_of(dispatch), rules, order
    with _lock:
        known = next((one for one in _known if one.question == question and _still_holds(one, dispatch)), None)
        if known is None:
            asker = _Asker(dispatch, order)
            try:
                outcome: Decisions | LimitError = _explore_views(asker, rules)
            except LimitError as error:
                outcome = error.with_traceback(None)
            _known.appendleft(known := _Known(question, asker.answers, outcome))
        if not any(rule is dispatch and one is known for rule, one in _examined):
            asking.check_not_random(dispatch, known.answers)
            _examined.appendleft((dispatch, known))
    if isinstance(known.outcome, LimitError):
        raise type(known.outcome)(*known.outcome.args)
    return known.outcome


def _still_holds(known: _Known, dispatch: str | Rule) -> bool:
    return isinstance(dispatch, str) or all(asking.ask(dispatch, view) == answer for view, answer in known.answers)


class _ReadsMoreError(Exception):
    """The rule has read a field that the exploration had forgotten."""


class _Asker:
    """A dispatcher that asks the rule itself, and keeps its answers."""

    loops = True  # as far as is known yet, so each offer is a world of its own
    is_default = False

    def __init__(self, dispatch: str | Rule, order: tuple[int, ...]) -> None:
        self.dispatch, self.order, self.reads = dispatch, order, frozenset[str]()
        self.table: dict[_Key, tuple[int, ...]] = {}
        self.answers: list[tuple[View, asking.Answer]] = []

    def decide(self, world: World, source: int) -> tuple[int, ...]:
        key = _key(world, source, self.reads)
        if key not in self.table:
            view = self.view(world, source)
            answer = asking.ask(self.dispatch, view)
            if not answer.reads <= self.reads:
                self.reads, self.table, self.answers = self.reads | answer.reads, {}, []
                raise _ReadsMoreError
            if answer.fault:
                raise answer.fault
            self.table[key] = tuple(sorted(map(self.order.index, answer.servers)))
            self.answers.append((view, answer))
        return self.table[key]

    def view(self, world: World, source: int) -> View:
        """The view in the user's numbering of the servers."""
        idle, busy, obsolete = (tuple(self.order[server] for server in some) for some in _server_lists(world))
        held = [world.packets[self.order.index(server)] for server in range(len(self.order))]
        return View(idle, busy, obsolete, tuple(packet.source if packet else None for packet in held), source)


def _server_lists(world: World) -> tuple[tuple[int, ...], ...]:
    """A view's `idle`, `busy` and `obsolete`."""
    sendings = sorted((packet.sent, server, packet.born) for server, packet in enumerate(world.packets) if packet)
    busy, obsolete = [server for _, server, _ in sendings], [server for _, server, born in sendings if born == OBSOLETE]
    return _idle(world), tuple(busy), tuple(obsolete)


def _idle(world: World) -> tuple[int, ...]:
    return tuple([server for server, packet in enumerate(world.packets) if packet is None])


def _key(world: World, source: int, reads: frozenset[str]) -> _Key:
    """The fields of the view that the rule reads."""
    key: list[object] = [_idle(world)] if "idle" in reads else []
    if keeps_sendings(reads):
        _, busy, obsolete = _server_lists(world)
        key += [busy if "busy" in reads else None, obsolete if "obsolete" in reads else None]
    if "sources" in reads:
        key.append(tuple([packet.source if packet else None for packet in world.packets]))
    if "source" in reads:
        key.append(source)
    return tuple(key)


def _explore_views(asker: _Asker, rules: Rules) -> Decisions:
    """Explore with all forgotten that the rule has not read. Each time that it reads more, start again."""
    while True:
        sources = distinct_sources(rules.sources, len(rules.links), rules.preempt, asker.reads)
        if not tells_sources_apart(asker.reads):
            sources = min(sources, len(rules.links) + 1)  # no more can meet at one time
        asking_rules = replace(rules, dispatcher=asker, sources=sources)
        try:
            survey = long_run.Survey.of(asking_rules)
        except _ReadsMoreError:
            continue
        long_run.check(survey, asking_rules, asker.dispatch, asker.view, rules.sources)
        return Decisions(asker.reads, frozenset(asker.table.items()), survey.has_instant_cycle())
