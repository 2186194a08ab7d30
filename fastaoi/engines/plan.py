"""The plan: the table of all methods, and the one loop that tries them. No other module chooses between methods."""

import math
from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import partial, reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints, equal_sets
from fastaoi.engines import closed_form, costs, transform
from fastaoi.engines.reduced import curves as marches
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse import alone, line_curves
from fastaoi.errors import LimitError

ENGINES = ("auto", "sparse", "reduced")
TRANSIENTS = ("uniformization", "expm_multiply")
_CHANGE_OF_ENGINE = 1.0  # seconds. A solution keeps to the engine that it names, unless that would be slow


class Question(Enum):
    """Each is asked of another kind of problem, which its methods' functions take."""

    MEANS = auto()
    """Of `closed_form.Means`: a family of points, with no chain built. A method fills in their values."""
    MOMENTS = auto()
    """Of an `Unsolved` batch. A method returns it `Solved`."""
    CURVES = auto()
    """Of a `Solved` batch. Given that and the `Reach` to expect of each law, a method returns its `Curves`."""
    MGF = auto()
    """Of a `transform.Exponent`. A method returns E[exp(aX)] for some of its systems."""


class Method(NamedTuple):
    name: str
    engine: str
    """The choice of the user's that allows it: an engine, or the transient method "expm_multiply"."""
    run: Callable[..., Any]
    """It raises `LimitError` for what is past its limits."""
    accepts: Callable[[Any], Flags | bool] | None = None
    """The systems for which it is worth trying. By default, all."""
    seconds: Callable[[Any], Floats | float] | None = None
    """Its cost for each system. By default, none to speak of."""
    parts: Callable[[Any, Ints], list[Ints]] | None = None
    """Cuts systems into the sets that it takes at once. By default, one."""


METHODS = {
    Question.MEANS: [
        Method("closed form", "reduced", closed_form.measure, closed_form.accepts),
    ],
    Question.MOMENTS: [
        Method("embedded chain", "reduced", Solved.by_embedding, None, costs.of_embedded_chain, costs.embedded_parts),
        Method("lifted chain", "sparse", Solved.by_lifting, None, costs.of_lifted_chain, costs.lifted_parts),
    ],
    Question.CURVES: [
        Method("delay line", "sparse", line_curves.Lines, line_curves.accepts, line_curves.seconds),
        Method("plain steps", "sparse", alone.by_plain_steps, None, costs.of_plain_steps),
        Method("squaring", "sparse", alone.by_squaring, costs.fits_squaring, costs.of_squaring),
        Method("march", "reduced", marches.Marches, costs.has_skeleton, marches.seconds),
        Method("expm_multiply", "expm_multiply", alone.by_expm_multiply),
    ],
    Question.MGF: [
        Method(
            "tilted sojourns", "reduced", transform.by_sojourns, costs.has_tilted_sojourns, costs.of_tilted_sojourns
        ),
        Method("shifted chain", "sparse", transform.by_chain, None, costs.of_shifted_chain),
    ],
}


_Route = tuple[Flags | None, list[Method]]
"""Some systems, or None for all, and the order in which they try the methods."""


class Unanswered(NamedTuple):
    systems: Ints
    refusals: dict[int, LimitError]
    """Why the first method refused each, if any accepted it."""

    def raise_first(self) -> None:
        if self.systems.size:
            raise self.refusals[int(self.systems[0])]


class Plan:
    """For each system of a problem, the methods that accept it, cheapest first."""

    def __init__(self, question: Question, problem: Any, engine: str, preferred: str | None = None) -> None:
        """`engine` is the user's choice, or "expm_multiply". With "auto", another than the `preferred` costs more."""
        engines = ("sparse", "reduced") if engine == "auto" else (engine,)
        methods = [method for method in METHODS[question] if method.engine in engines]
        # Estimates take time too. So methods are held in reserve behind one that costs nothing, and the other engine
        # while the preferred one is quick.
        costs = {}
        for method in methods:
            if preferred in (None, method.engine):
                costs[method] = seconds = _seconds(method, problem)
                if isinstance(seconds, float) and not seconds:
                    break
        self._reserve = [method for method in methods if method not in costs]
        if preferred and self._reserve and reduce(np.fmin, costs.values()) > _CHANGE_OF_ENGINE:
            costs |= {method: _seconds(method, problem) + _CHANGE_OF_ENGINE for method in self._reserve}
            self._reserve = []
        self.problem, self._costs, self._routes = problem, costs, _routes(costs)

    def least_seconds(self) -> Floats:
        return reduce(np.fmin, map(np.asarray, self._costs.values()))

    def attempt(self, systems: Ints, ask: Callable[[Method, Ints], object]) -> Unanswered:
        """Call `ask` with each system's first method, and with its next one for as long as that raises `LimitError`."""
        refusals: dict[int, LimitError] = {}
        for routes in self._stages():
            unanswered = systems[:0]
            for takes_route, methods in routes:
                left = systems if takes_route is None else systems[takes_route[systems]]
                for method in methods:
                    if left.size:
                        refused = self._ask_in_parts(method, left, ask)
                        left, refusals = np.array(sorted(refused), int), refused | refusals
                unanswered = np.sort(np.append(unanswered, left), kind="stable") if left.size else unanswered
            if not (systems := unanswered).size:
                break
        return Unanswered(systems, refusals)

    def _stages(self) -> Iterator[list[_Route]]:
        yield self._routes
        if self._reserve:
            yield _routes({method: _seconds(method, self.problem) for method in self._reserve})

    def _ask_in_parts(
        self, method: Method, systems: Ints, ask: Callable[[Method, Ints], object]
    ) -> dict[int, LimitError]:
        try:
            parts = method.parts(self.problem, systems) if method.parts and len(systems) > 1 else [systems]
        except LimitError as refusal:
            return dict.fromkeys(systems.tolist(), refusal)
        return {system: why for part in parts for system, why in in_halves(partial(ask, method), part).items()}


def in_halves(ask: Callable[[Ints], object], systems: Ints) -> dict[int, LimitError]:
    """Call `ask`, and halve what it refuses until the systems at fault stand alone. Returns their refusals."""
    try:
        ask(systems)
        return {}
    except LimitError as refusal:
        if len(systems) == 1:
            return {int(systems[0]): refusal.with_traceback(None)}
    middle = len(systems) // 2
    return in_halves(ask, systems[:middle]) | in_halves(ask, systems[middle:])


def _routes(seconds_by_method: dict[Method, Any]) -> list[_Route]:
    methods, costs = list(seconds_by_method), list(seconds_by_method.values())

    def route(own_costs: list[float]) -> list[Method]:
        ranked = sorted((cost, place) for place, cost in enumerate(own_costs) if not math.isnan(cost))
        return [methods[place] for _, place in ranked]

    if all(isinstance(cost, float) or cost.size == 1 for cost in costs):
        return [(None, route([cost if isinstance(cost, float) else cost.item() for cost in costs]))]
    seconds = np.array(np.broadcast_arrays(*costs))
    comparisons = [one <= other for one, other in combinations_with_replacement(seconds, 2)]
    routes: list[_Route] = []
    for alike in equal_sets(comparisons):
        takes_route = np.zeros(seconds.shape[1], bool)
        takes_route[alike] = True
        routes.append((takes_route, route(seconds[:, alike[0]].tolist())))
    return routes


def _seconds(method: Method, problem: Any) -> Any:
    """nan where the method does not accept. If even the estimate is past a limit, the method goes last, to say so."""
    accepted: Flags | bool = False
    try:
        accepted = method.accepts(problem) if method.accepts else True
        seconds = method.seconds(problem) if method.seconds and np.count_nonzero(accepted) else 0.0
    except LimitError:
        seconds = math.inf
    return seconds if accepted is True else np.where(accepted, seconds, math.nan)
