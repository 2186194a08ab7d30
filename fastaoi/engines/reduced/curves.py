"""Distributions by the reduced engine: a march for each system of a batch, as far as its questions go.

A table does not depend on how far it runs, so no answer depends on what else was asked.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.embedding import Pattern
from fastaoi.engines.network import Coefficients, Equations, Network, row
from fastaoi.engines.protocols import LAWS, NEGLIGIBLE, Curves, Lock
from fastaoi.engines.reduced import clock, freezes, march, remainder, sojourn, table
from fastaoi.engines.reduced.freezes import FreezeTable, Sampler
from fastaoi.engines.reduced.mesh import DONE, FULL, NOT_RUN, TOO_LONG, TOO_SHARP, UNBALANCED
from fastaoi.engines.reduced.table import Extent, Tables
from fastaoi.engines.solved import Solved
from fastaoi.errors import LimitError
from fastaoi.jit import kernel
from fastaoi.jit.stopping import interruptibly
from fastaoi.numerics.chebyshev import POINTS
from fastaoi.numerics.quantiles import PDF, Brackets

MAX_K = 1e8
"""Past it, the rounding of a time blurs the freeze's narrow density."""
MAX_FUNCTIONS = 60_000
"""First-sojourn densities and transition densities K(s) to tabulate."""
_PANELS = (256, 8192, 262_144)
_TYPICAL_PANELS = 64
_MAX_BYTES = 1e9  # of each array of panels
_MAX_POWERS = 1e8
_E_FOLDS = -math.log(NEGLIGIBLE)  # by so much the sf falls in a whole distribution
_OLDEST = 1e300
_REFUSALS = {
    TOO_LONG: (
        "this system's distributions need more time steps than the reduced engine's limit. Its moments still work. Use "
        "less loss, a freeze or period that is nearer to the service times, fewer service phases, or simulate."
    ),
    TOO_SHARP: (
        "this distribution has features too sharp for the reduced engine to resolve. Its moments still work. Use a "
        "shorter freeze."
    ),
    UNBALANCED: (
        "the reduced engine's distribution does not match its exact moments to 1e-10, so it is withheld. The moments "
        "still work. Use less loss, bring the service times and the freeze or period nearer together, or simulate."
    ),
}


def march_seconds(equations: Equations) -> Floats:
    """For each system. A finite k costs some sixty times as much on each freeze exit."""
    network, k = equations.network, equations.batch.k
    size = len(network.states) + len(network.exit_edges) * np.where(k < math.inf, 60, 1)
    cycles = 1 + 0.05 * np.minimum(equations.cycles, 1000)
    return 1e-6 * size * cycles * np.log2(2 + equations.rate_in_freeze)


class Marches(Curves):
    """Its questions are about the first system, unless `systems` says which each is about.

    Inside, time is in the unit of the equations.
    """

    def __init__(self, solved: Solved, expected: Sequence[Extent] | None = None) -> None:
        """`expected` says for each distribution how far later questions will go, so that one march can serve them all.

        Without it, the one system may be asked anything. So its distributions are marched to their end, where the limit
        on work allows, and checked against their means.
        """
        self.equations, self.moments, self._size, self._lock = solved.equations, solved.moments, solved.size, Lock()
        self._asymptotes, self._seconds = remainder.asymptotes(self.equations), march_seconds(self.equations)
        self._tables, self._is_whole = [Tables.empty(self._size)] * len(LAWS), expected is None
        if expected is None:
            whole, nothing = Extent.uniform(1, age=math.inf), Extent.uniform(1)
            expected = [
                whole if self._least_work(law, whole) <= march.MAX_WORK else nothing for law in range(len(LAWS))
            ]
        self._expected = [extent._replace(age=self._in_unit(extent.age, slice(None))) for extent in expected]

    def evaluate(self, law: int, x: Floats, systems: Ints | None = None) -> Floats:
        systems = np.zeros(len(x), int) if systems is None else systems
        ages, wanted = self._in_unit(x, systems), Extent.uniform(self._size)
        np.maximum.at(wanted.age, systems, ages)
        values = self._cover(law, wanted).read(systems, ages)
        values[PDF] /= self.equations.unit[systems]
        return values

    def bracket(self, law: int, tail: Floats, upper: Flags, systems: Ints | None = None) -> Brackets:
        systems, wanted = np.zeros(len(tail), int) if systems is None else systems, Extent.uniform(self._size)
        np.maximum.at(wanted.cdf, systems[~upper], tail[~upper])
        np.minimum.at(wanted.sf, systems[upper], tail[upper])
        tables = self._cover(law, wanted)
        panels, unit = tables.crossing(systems, tail, upper), self.equations.unit[systems]
        low, high = tables.edges[panels] * unit, tables.edges[panels + 1] * unit
        return Brackets((low + high) / 2, low, high)

    @np.errstate(over="ignore")
    def _in_unit(self, x: Floats, systems: Ints | slice) -> Floats:
        return np.minimum(x / self.equations.unit[systems], _OLDEST)

    def _cover(self, law: int, wanted: Extent) -> Tables:
        """Tables that go as far as `wanted`. A system whose march has failed is not marched again."""
        with self._lock:
            tables = self._tables[law]
            if not (is_short := wanted.is_beyond(tables.ends())).any():
                return tables
            if (systems := np.flatnonzero(is_short & (tables.outcomes == DONE))).size:
                self._check_ahead(law, systems, wanted)
                # To go twice as far as before keeps a row of ever farther questions cheap.
                farther = wanted._replace(age=np.maximum(wanted.age, 2 * tables.ends().age))
                tables = self._tables[law] = self._march(law, systems, farther.joined(self._expected[law]), tables)
        if (refused := np.flatnonzero(wanted.is_beyond(tables.ends()))).size:
            raise LimitError(_REFUSALS.get(tables.outcomes[refused[0]], _REFUSALS[TOO_LONG]))
        return tables

    def _march(self, law: int, systems: Ints, extent: Extent, tables: Tables) -> Tables:
        """March anew from age 0. A table that outgrows its capacity starts over with more."""
        for capacity in _PANELS:
            waiting = systems
            while waiting.size:
                tables = tables.with_space(len(waiting) * _TYPICAL_PANELS + capacity + remainder.TAIL_PANELS + 1)
                tables.outcomes[waiting] = NOT_RUN
                self._call_kernel(law, waiting, extent, capacity, tables)
                waiting = waiting[tables.outcomes[waiting] == NOT_RUN]
            systems = systems[tables.outcomes[systems] == FULL]
        if self._is_whole and tables.ends().age[0] == math.inf:
            tables.check_whole(self.equations.means[0, law])
        return tables

    def _check_ahead(self, law: int, systems: Ints, wanted: Extent) -> None:
        """Refuse at once what is sure to be past a limit."""
        k = self.equations.batch.k[systems]
        highest = k.max(where=k < math.inf, initial=0)
        if highest > MAX_K:
            raise LimitError(
                f"k={highest:.12g} is past the limit of {MAX_K:g} for distributions. Its moments still work. "
                "Use k=inf for a deterministic freeze."
            )
        if highest and (functions := freezes.functions_in_table(self.equations.network, highest)) > MAX_FUNCTIONS:
            raise LimitError(
                f"this system's distributions need {functions:,} tabulated functions, past the reduced engine's limit "
                f"of {MAX_FUNCTIONS:,}. Its moments still work. Use fewer service phases, engine='sparse', or simulate."
            )
        if self._least_work(law, wanted)[systems].max() > march.MAX_WORK:
            raise LimitError(_REFUSALS[TOO_LONG])

    def _call_kernel(self, law: int, systems: Ints, extent: Extent, capacity: int, tables: Tables) -> None:
        """March one or more of `systems` into the free panels of the `tables`."""
        equations, network = self.equations, self.equations.network
        # Erlang freezes need other workspace than deterministic ones. `_march` comes back for the rest.
        is_erlang = equations.batch.k[systems] < math.inf
        systems = systems[is_erlang == is_erlang[0]]
        has_rules = is_erlang[0] and len(network.exit_targets)
        rules = clock.gauss_rules(equations.batch.k[systems]) if has_rules else np.ones((len(systems), 2, 1))
        problem = equations.embedding.pattern, network, equations.coefficients(law), self._asymptotes[law], extent
        arguments = *problem, systems, rules, *self._workspaces(systems, capacity), tables, tables.used
        with progress.bar("distributions", _E_FOLDS, " e-folds") as advance:
            interruptibly(
                partial(_march_each, *arguments),
                lambda: advance(_e_folds_so_far(tables, systems[0]) - advance.done),
                is_brief=capacity == _PANELS[0] and self._seconds[systems].sum() < 0.05,
            )

    @np.errstate(over="ignore")
    def _least_work(self, law: int, extent: Extent) -> Floats:
        """Under heavy loss, each cycle until the mass has fallen far enough takes some passes over the network."""
        equations = self.equations
        e_folds = np.maximum(extent.age / equations.means[:, law], -np.log(np.minimum(extent.sf, 1 - extent.cdf)))
        cycles = np.where(np.isnan(self._asymptotes[law, :, remainder.RATE]), equations.cycles, 0)
        return np.minimum(e_folds, _E_FOLDS) * cycles * len(equations.network.states) * POINTS * 20

    def _workspaces(self, systems: Ints, panels: int) -> tuple[FreezeTable, Sampler, march.MarchWorkspace]:
        equations, network = self.equations, self.equations.network
        k, exit_targets = equations.batch.k[systems], len(network.exit_targets)
        functions = freezes.functions_in_table(network, k[0])
        # A longer series for exp(As) is not worth summing, or does not fit in memory.
        most_terms = min(20 * sojourn.longest_series(equations.embedding), _MAX_POWERS / (functions + 1))
        terms = min(freezes.series_terms(equations.rate_in_freeze[systems], k).max() + 1, most_terms)
        freeze = FreezeTable.empty(network, k[0], _fitting(min(panels, _PANELS[1]), max(functions, exit_targets)))
        sampler = Sampler.empty(equations.embedding, functions, int(terms))
        return freeze, sampler, march.MarchWorkspace.empty(network, freeze, _fitting(panels, exit_targets))


def _fitting(panels: int, functions: int) -> int:
    return int(min(panels, _MAX_BYTES / (8 * POINTS * (functions + 1))))


def _e_folds_so_far(tables: Tables, system: int) -> float:
    """The kernel is still writing the table."""
    panels = tables.filled[system]
    return -math.log(max(tables.above[tables.first[system] + panels], NEGLIGIBLE)) if panels else 0.0


@kernel
def _march_each(
    pattern: Pattern,
    network: Network,
    coefficients: Coefficients,
    asymptotes: Floats,
    extent: Extent,
    points: Ints,
    gauss_rules: Floats,
    freeze: FreezeTable,
    sampler: Sampler,
    workspace: march.MarchWorkspace,
    tables: Tables,
    used: int,
    stop: Flags,
) -> None:
    """March the systems at some `points` of the batch, while the `tables` can hold the longest that one can get."""
    for place, point in enumerate(points):
        if used + len(workspace.history.series) + remainder.TAIL_PANELS >= len(tables.edges):
            return
        system = row(coefficients, point)
        table.begin(tables, point, used)
        outcome, delays = freezes.tabulate(pattern, network, system, gauss_rules[place], freeze, sampler, stop)
        if outcome == DONE:
            outcome = march.march(
                network, system, freeze, delays, asymptotes[point], extent, tables, point, workspace, stop
            )
        tables.outcomes[point] = outcome
        used += tables.filled[point] + 1
