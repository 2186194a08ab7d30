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
from fastaoi.states.rules import Occupancy, Rules


class Survey(NamedTuple):
    """Every occupancy that a rule can lead to, with one more for each offer, and the edges between them."""

    occupancies: list[Occupancy]
    origins: Ints
    targets: Ints
    accepts: Ints
    """For each edge, the source whose packet it delivers, or -1."""

    @classmethod
    def of(cls, rules: Rules) -> "Survey":
        occupancies = list(dict.fromkeys(forget(rules, step.occupancy) for step in rules.first_steps()))
        numbers, edges = {occupancy: number for number, occupancy in enumerate(occupancies)}, []
        for number, occupancy in enumerate(occupancies):
            for step in rules.steps(occupancy):
                following = forget(rules, step.occupancy)
                if following not in numbers:
                    numbers[following] = len(occupancies)
                    occupancies.append(following)
                edges.append((number, numbers[following], step.accepted.source if step.accepted else -1))
            sizes.check_explored(len(occupancies), len(edges))
        return cls(occupancies, *np.array(edges, int).reshape(-1, 3).T)

    def classes(self, edges: Flags) -> Ints:
        """The strongly connected class of each occupancy, by some of the edges."""
        links = (np.ones(edges.sum()), (self.origins[edges], self.targets[edges]))
        return connected_components(csr_array(links, (len(self.occupancies),) * 2), connection="strong")[1]

    def has_instant_cycle(self) -> bool:
        instant = np.array([occupancy.offering for occupancy in self.occupancies])[self.origins]
        classes = self.classes(instant)
        return bool((classes[self.origins] == classes[self.targets])[instant].any())


def check(
    survey: Survey, rules: Rules, dispatch: str | Rule, view: Callable[[Occupancy, int], View], system_sources: int
) -> None:
    """The system must end up in one closed class of occupancies, in which time passes and every source delivers."""
    classes = survey.classes(np.ones(len(survey.origins), bool))
    class_of_edge = classes[survey.origins]
    transient = class_of_edge[class_of_edge != classes[survey.targets]]
    closed = np.setdiff1d(classes, transient)
    for number in closed:
        occupancies = [survey.occupancies[place] for place in np.flatnonzero(classes == number)]
        if all(occupancy.offering for occupancy in occupancies):
            raise asking.sends_for_ever(dispatch, view(occupancies[0], 0))
        starved = np.setdiff1d(np.arange(rules.sources.count), survey.accepts[class_of_edge == number]).tolist()
        if not any(packet for occupancy in occupancies for packet in occupancy.packets):
            declined = next(source for source in starved if _may_decline(rules, occupancies[0], source))
            raise asking.idles_for_good(dispatch, view(occupancies[0], declined))
        if starved:
            emptiest = max(occupancies, key=lambda occupancy: occupancy.packets.count(None))
            raise asking.starves(dispatch, starved[0], system_sources, view(emptiest, starved[0]))
    if len(closed) > 1:
        views = [view(survey.occupancies[np.argmax(classes == number)], 0) for number in closed[:2]]
        raise NoLongRunError(
            f"this dispatch rule settles by chance into one of {len(closed)} patterns that it never leaves, such as "
            f"those of {views[0]} and {views[1]}. So it has no one law of age. Let it pass from each to the others."
        )


def _may_decline(rules: Rules, occupancy: Occupancy, source: int) -> bool:
    return any(not servers for servers, _ in rules.dispatcher.decide(occupancy, source))
