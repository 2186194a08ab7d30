"""Metrics at many points, solved in batches.

A point's result depends on that point alone, never on the others beside it. The points are cut ever finer: into
families, into sets with one skeleton, and into the parts that a method takes at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints, equal_sets, keep_freed_arrays
from fastaoi.engines import closed_form, plan
from fastaoi.engines.plan import in_halves
from fastaoi.engines.solved import Solved
from fastaoi.errors import LimitError
from fastaoi.model.hybrid import table_rates
from fastaoi.model.metrics import Metric
from fastaoi.model.points import Points
from fastaoi.model.system import by_speed
from fastaoi.solution.laws import Mixture, SourceLaws
from fastaoi.states.backward import TableSystems
from fastaoi.states.batch import Systems
from fastaoi.studies.measuring import measure


class Results(NamedTuple):
    values: Floats
    """By variable and point. A value that was refused is nan."""
    failures: dict[int, str]
    """For each point with such a value, the first reason."""

    def put(self, rows: Ints, part: "Results") -> None:
        is_run = rows[-1] - rows[0] + 1 == len(rows)  # rows ascend, and a slice is far quicker
        self.values[:, slice(rows[0], rows[-1] + 1) if is_run else rows] = part.values
        self.failures.update({int(rows[place]): reason for place, reason in part.failures.items()})

    def or_raise(self) -> Floats:
        """The values, for a caller that needs all of them."""
        if self.failures:
            raise LimitError(self.failures[min(self.failures)])
        return self.values

    def fail(self, refusals: dict[int, LimitError]) -> None:
        self.values[:, list(refusals)] = np.nan
        self.failures.update({row: str(refusal) for row, refusal in refusals.items()})


def evaluate(points: Points, metrics: Sequence[Metric], engine: str, out: Floats | None = None) -> Results:
    keep_freed_arrays()
    results = Results(np.empty((len(metrics), points.size)) if out is None else out, {})
    families = points.families()
    if len(families) == 1:  # in place, since a copy would cost the closed form a tenth of its time
        _evaluate_family(families[0][1], metrics, engine, results)
    else:
        for rows, family in families:
            results.put(np.asarray(rows), evaluate(family, metrics, engine))
    return results


def evaluate_table(points: Points, metrics: Sequence[Metric], engine: str) -> Results:
    """For a `HybridSystem`. Each distribution has its chain, in which it takes the place of the peak."""
    keep_freed_arrays()
    results = Results(np.empty((len(metrics), points.size)), {})
    rates = table_rates(points.base, points.columns, points.size)
    for law in dict.fromkeys(metric.law or "peak" for metric in metrics):
        places = [place for place, metric in enumerate(metrics) if (metric.law or "peak") == law]
        asked = [replace(metrics[place], law=metrics[place].law and "peak") for place in places]
        part, tables = Results(results.values[places], {}), TableSystems(points.base, rates, law)
        for rows in equal_sets(list(rates.T > 0)):
            _solve_in_halves(tables, rows, asked, engine, part)
        results.values[places] = part.values
        results.failures.update(part.failures | results.failures)
    return results


def _evaluate_family(family: Points, metrics: Sequence[Metric], engine: str, results: Results) -> None:
    def fill_means(rows: Ints) -> None:
        span = slice(rows[0], rows[-1] + 1)  # halves of a range are ranges
        closed_form.measure(family.take(span), metrics, results.values[:, span])

    rest = np.arange(family.size)
    if engine != "sparse" and closed_form.accepts(family, metrics):
        rest = np.array(sorted(in_halves(fill_means, rest)), int)
    for alike in family.take(rest).by_skeleton() if rest.size else ():
        rows = rest[alike]
        results.put(rows, _evaluate_alike(family.take(rows), metrics, engine))


def _evaluate_alike(points: Points, metrics: Sequence[Metric], engine: str) -> Results:
    """The points have one skeleton."""
    results, every = Results(np.empty((len(metrics), points.size)), {}), np.arange(points.size)
    try:
        systems = Systems.of(points)
        systems.skeleton(0)
    except LimitError as refusal:
        results.fail(dict.fromkeys(every.tolist(), refusal))
    else:
        order = by_speed(points.system(0))
        _solve_in_halves(systems, every, [metric.for_servers(order) for metric in metrics], engine, results)
    return results


def _solve_in_halves(systems: Any, rows: Ints, metrics: Sequence[Metric], engine: str, results: Results) -> None:
    """A point whose time scales lie too far apart can be in no batch."""
    results.fail(in_halves(lambda some: results.put(some, _solve(systems.take(some), metrics, engine)), rows))


def _solve(systems: Systems | TableSystems, metrics: Sequence[Metric], engine: str) -> Results:
    """The first source's chain decides on the method for the moments of all."""
    results = Results(np.empty((len(metrics), len(systems.rates))), {})
    count = 1 if isinstance(systems, TableSystems) else systems.weights.shape[1]
    first, for_curves = systems.batch(0), any(metric.needs_curves for metric in metrics)
    order = 2 if for_curves and plan.may_invert(first) else max(metric.order or 1 for metric in metrics)

    def solve_source(method: Callable[..., Solved], rows: Ints, source: int) -> SourceLaws:
        batch = systems.take(rows).batch(source) if source else first.take(rows)
        return SourceLaws(method(batch, order, for_curves), engine)

    def solve_part(rows: Ints) -> None:
        """All metrics are read while a part's chains are at hand."""

        def by(method: Callable[..., Solved]) -> Results:
            sources = Mixture(count, partial(solve_source, method, rows))
            return Results(*measure(sources, metrics, first.fastest[rows]))

        results.put(rows, plan.first_answer(plan.moment_methods(first.take(rows), engine), by))

    for part in plan.parts(first, engine, for_curves):
        results.fail(in_halves(solve_part, part))
    return results
