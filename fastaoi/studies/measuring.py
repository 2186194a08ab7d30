"""Reading metrics from a batch, as `Metric.of` reads them from one solution."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.engines import plan
from fastaoi.engines.protocols import LAWS, SMALLEST_TAIL
from fastaoi.engines.reduced import inversion
from fastaoi.engines.reduced.curves import Marches, march_seconds
from fastaoi.engines.reduced.table import Extent
from fastaoi.engines.solved import Solved
from fastaoi.model.metrics import Metric
from fastaoi.numerics.quantiles import SF, Brackets, search
from fastaoi.solution.distribution import check_tail, distributions, representable, standard_deviation
from fastaoi.solution.laws import Mixture, SourceLaws
from fastaoi.solution.solving import SourceSolution

_GROUP_SECONDS = 0.1  # of marching. Only so many tables are held in memory at a time
_Fill = Callable[[Metric, Callable[[Metric, Ints], Floats], Ints], None]


def measure(sources: Mixture, metrics: Sequence[Metric], fastest: Floats) -> tuple[Floats, dict[int, str]]:
    """The values by metric and system, with nan where one is refused, and each such system's first refusal.

    If the moments of a source are refused, this raises.
    """
    values = {metric: np.full(len(fastest), np.nan) for metric in metrics}
    refusals: dict[Metric, dict[int, Exception]] = {metric: {} for metric in metrics}

    def fill(metric: Metric, read: Callable[[Metric, Ints], Floats], systems: Ints) -> None:
        """Read the values that some systems still lack."""
        row = values[metric]
        refused = plan.in_halves(lambda some: row.put(some, read(metric, some)), systems[np.isnan(row[systems])])
        refusals[metric] = {**refused, **refusals[metric]}

    needed = {metric: tuple(sources) if metric.is_over_sources else (sources[metric.source or 0],) for metric in values}
    for metric in values:
        if not metric.needs_curves:
            fill(metric, partial(_value, sources, fastest), np.arange(len(fastest)))
    for laws in dict.fromkeys(needed.values()):
        if tails := {metric: row for metric, row in values.items() if metric.needs_curves and needed[metric] == laws}:
            _measure_tails(laws, tails, fastest, fill)
    failures = {
        system: str(why)
        for metric in reversed(refusals)  # so that the first metric's refusal stands
        for system, why in refusals[metric].items()
        if np.isnan(values[metric][system])
    }
    return np.array([values[metric] for metric in metrics]), failures


def _measure_tails(laws: Sequence[SourceLaws], values: dict[Metric, Floats], fastest: Floats, fill: _Fill) -> None:
    """Percentiles and violation probabilities of some sources' mixture. Each method takes what the last has left."""
    sources, engine = [source.solved for source in laws], laws[0].engine

    def unanswered() -> Ints:
        return np.flatnonzero(np.isnan(list(values.values())).any(axis=0))

    if sources[0].engine == "reduced":
        for metric in values if plan.may_invert(sources[0].batch) else ():
            fill(metric, partial(_by_inversion, sources, fastest), np.arange(len(fastest)))
        if not (left := unanswered()).size:
            return
        marched = left[plan.is_marched(sources[0], engine)[left]]
        seconds = np.minimum(sum(march_seconds(source.equations)[marched] for source in sources), _GROUP_SECONDS)
        for group in np.split(marched, np.flatnonzero(np.diff(seconds.cumsum() // _GROUP_SECONDS)) + 1):
            lacking = [metric for metric, row in values.items() if np.isnan(row[group]).any()]
            marches = [Marches(source, [_extent(lacking, law, fastest) for law in LAWS]) for source in sources]
            for metric in values:
                fill(metric, partial(_by_march, marches, fastest), group)
    for system in unanswered().tolist():
        if engine != "reduced" and sources[0].batch.k[system] < math.inf:
            alone = Mixture(len(sources), partial(_lifted, sources, system, engine))
            for metric in values:
                fill(metric, partial(_by_solution, alone, fastest), np.array([system]))


def _by_inversion(sources: Sequence[Solved], fastest: Floats, metric: Metric, systems: Ints) -> Floats:
    law = LAWS.index(str(metric.law))
    if metric.kind == "sf":
        return inversion.tails(sources, law, systems, _in_batch_unit(metric.argument, fastest))
    check_tail(metric.tail[0])
    return inversion.quantiles(sources, law, systems, *metric.tail) / fastest[systems]


def _by_march(marches: Sequence[Marches], fastest: Floats, metric: Metric, systems: Ints) -> Floats:
    law = LAWS.index(str(metric.law))

    def evaluate(places: Ints | slice, x: Floats) -> Floats:
        return np.sum([source.evaluate(law, x, systems[places]) for source in marches], axis=0) / len(marches)

    if metric.kind == "sf":
        return evaluate(slice(None), _in_batch_unit(metric.argument, fastest[systems]))[SF]
    tail, upper = (np.full(len(systems), value) for value in metric.tail)
    check_tail(tail)
    start = Brackets.of_mixture([source.bracket(law, tail, upper, systems) for source in marches], upper)
    return search(evaluate, start, tail, upper) / fastest[systems]


def _lifted(sources: Sequence[Solved], system: int, engine: str, source: int) -> SourceLaws:
    return SourceLaws(sources[source].lifted(system), engine)


def _by_solution(alone: Mixture, fastest: Floats, metric: Metric, systems: Ints) -> Floats:
    return np.array([replace(metric, source=None).of(SourceSolution(*distributions(alone, fastest[systems].item())))])


def _extent(metrics: Sequence[Metric], law: str, fastest: Floats) -> Extent:
    ages = [metric.argument for metric in metrics if metric.law == law and metric.kind == "sf"]
    tails = [metric.tail for metric in metrics if metric.law == law and metric.kind == "p"]
    extent = Extent.uniform(
        len(fastest),
        cdf=max((tail for tail, is_upper in tails if not is_upper), default=-1.0),
        sf=min((tail for tail, is_upper in tails if is_upper and tail >= SMALLEST_TAIL), default=2.0),
    )
    return extent._replace(age=_in_batch_unit(max(ages), fastest)) if ages else extent


@np.errstate(over="ignore")
def _value(sources: Mixture, fastest: Floats, metric: Metric, systems: Ints) -> Floats:
    """A moment, a rate or the mgf."""
    if metric.kind == "utilization":
        return sources[0].solved.traffic.utilization[systems, int(metric.argument)]
    laws, rate = sources if metric.source is None else sources[metric.source], fastest[systems]
    if metric.law is None:
        return laws.rate(metric.kind)[systems] * rate
    law = LAWS.index(metric.law)
    if metric.kind == "mean":
        return representable("moment 1", laws.raw(1)[systems, law] / rate)
    if metric.order == 2:
        std = standard_deviation(laws.raw(1)[systems, law], laws.raw(2)[systems, law]) / rate
        return std if metric.kind == "std" else representable("the variance", std * std)
    return laws.mgf(law, systems, metric.argument / fastest)


@np.errstate(over="ignore")
def _in_batch_unit(age: float, fastest: Floats) -> Floats:
    return np.minimum(age * fastest, np.finfo(float).max)
