"""Whether a dispatch rule leaves its system one law of age, judged from the graph of all that can happen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fastaoi.arrays import Flags, Ints
from fastaoi.errors import NoLongRunError
from fastaoi.model import asking
from fastaoi.model.dispatch import Rule, View
from fastaoi.states import sizes
from fastaoi.states.forgetting import forget
from fastaoi.states.rules import Rules
from fastaoi.states.world import World


class Survey(NamedTuple):
    """Every world that a rule can lead to, with each offer as a world of its own, and the edges between them."""

    worlds: list[World]
    origins: Ints
    targets: Ints
    accepts: Ints
    """For each edge, the source whose packet it delivers, or -1."""

    @classmethod
    def of(cls, rules: Rules) -> "Survey":
        worlds = list(dict.fromkeys(forget(rules, step.world) for step in rules.first_steps()))
        numbers, edges = {world: number for number, world in enumerate(worlds)}, []
        for number, world in enumerate(worlds):
            for step in rules.steps(world):
                following = forget(rules, step.world)
                if following not in numbers:
                    numbers[following] = len(worlds)
                    worlds.append(following)
                edges.append((number, numbers[following], step.accepted.source if step.accepted else -1))
            sizes.check_explored(len(worlds), len(edges))
        return cls(worlds, *np.array(edges, int).reshape(-1, 3).T)

    def classes(self, edges: Flags) -> Ints:
        """The strongly connected class of each world, by some of the edges."""
        links = (np.ones(edges.sum()), (self.origins[edges], self.targets[edges]))
        return connected_components(csr_array(links, (len(self.worlds),) * 2), connection="strong")[1]

    def has_instant_cycle(self) -> bool:
        instant = np.array([world.offering for world in self.worlds])[self.origins]
        classes = self.classes(instant)
        return bool((classes[self.origins] == classes[self.targets])[instant].any())


def check(
    survey: Survey, rules: Rules, dispatch: str | Rule, view: Callable[[World, int], View], system_sources: int
) -> None:
    """The system must end up in one closed class of worlds, in which time passes and every source delivers."""
    classes = survey.classes(np.ones(len(survey.origins), bool))
    class_of_edge = classes[survey.origins]
    transient = class_of_edge[class_of_edge != classes[survey.targets]]
    closed = np.setdiff1d(classes, transient)
    for number in closed:
        worlds = [survey.worlds[place] for place in np.flatnonzero(classes == number)]
        if all(world.offering for world in worlds):
            raise asking.sends_for_ever(dispatch, view(worlds[0], 0))
        starved = np.setdiff1d(np.arange(rules.sources.count), survey.accepts[class_of_edge == number]).tolist()
        if not any(packet for world in worlds for packet in world.packets):
            declined = next(source for source in starved if _may_decline(rules, worlds[0], source))
            raise asking.idles_for_good(dispatch, view(worlds[0], declined))
        if starved:
            emptiest = max(worlds, key=lambda world: world.packets.count(None))
            raise asking.starves(dispatch, starved[0], system_sources, view(emptiest, starved[0]))
    if len(closed) > 1:
        views = [view(survey.worlds[np.argmax(classes == number)], 0) for number in closed[:2]]
        raise NoLongRunError(
            f"this dispatch rule settles by chance into one of {len(closed)} patterns that it never leaves, such as "
            f"those of {views[0]} and {views[1]}. So it has no one law of age. Let it pass from each to the others."
        )


def _may_decline(rules: Rules, world: World, source: int) -> bool:
    return any(not servers for servers, _ in rules.dispatcher.decide(world, source))
