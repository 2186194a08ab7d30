"""Reading metrics from the laws of a batch, as `Metric.of` reads them from one solution."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastaoi.arrays import Floats, Ints, equal_sets
from fastaoi.engines.plan import in_halves
from fastaoi.engines.protocols import LAWS, SMALLEST_TAIL, quantiles
from fastaoi.engines.tabulating import Reach
from fastaoi.model.metrics import Metric
from fastaoi.numerics.quantiles import SF
from fastaoi.solution.distribution import check_tail, representable, standard_deviation
from fastaoi.solution.laws import Mixture, SourceLaws

_GROUP_SECONDS = 0.1  # of work on distributions. Only so much is held in memory at a time


def measure(sources: Mixture, metrics: Sequence[Metric], fastest: Floats) -> tuple[Floats, dict[int, str]]:
    """The values by metric and system, with nan where one is refused, and each such system's first refusal.

    If the moments of a source are refused, this raises.
    """
    values, failures = np.full((len(metrics), len(fastest)), np.nan), dict[int, str]()
    needed = [_sources_of(metric, sources) for metric in metrics]
    with_curves = {laws for metric, own in zip(metrics, needed, strict=True) if metric.needs_curves for laws in own}
    expected = {}
    for laws in with_curves:
        own = [metric for metric, some in zip(metrics, needed, strict=True) if laws in some]
        expected[laws] = [_reach(own, name, fastest) for name in LAWS]

    def fill(place: int, systems: Ints) -> None:
        values[place, systems] = _value(metrics[place], sources, fastest, systems)

    for group in _groups(with_curves, len(fastest)):
        for laws in with_curves:
            laws.restart_curves(expected[laws])
        for place in range(len(metrics)):
            for system, refusal in in_halves(partial(fill, place), group).items():
                failures.setdefault(system, str(refusal))
    return values, failures


def _sources_of(metric: Metric, sources: Mixture) -> list[SourceLaws]:
    return list(sources) if metric.is_over_sources else [sources[metric.source or 0]]


def _reach(metrics: Sequence[Metric], law: str, fastest: Floats) -> Reach:
    ages = [metric.argument for metric in metrics if metric.law == law and metric.kind == "sf"]
    tails = [metric.tail for metric in metrics if metric.law == law and metric.kind == "p"]
    reach = Reach.uniform(
        len(fastest),
        cdf=max((tail for tail, is_upper in tails if not is_upper), default=-1.0),
        sf=min((tail for tail, is_upper in tails if is_upper and tail >= SMALLEST_TAIL), default=2.0),
    )
    return reach._replace(age=_in_batch_unit(max(ages), fastest)) if ages else reach


def _groups(with_curves: set[SourceLaws], size: int) -> list[Ints]:
    seconds = sum((laws.plan().least_seconds() for laws in with_curves), np.zeros(size))
    return (
        equal_sets([np.minimum(seconds, _GROUP_SECONDS).cumsum() // _GROUP_SECONDS])
        if with_curves
        else [np.arange(size)]
    )


def _value(metric: Metric, sources: Mixture, fastest: Floats, systems: Ints) -> Floats:
    if metric.kind == "utilization":
        return sources[0].solved.traffic.utilization[systems, int(metric.argument)]
    laws, rate = (
        sources if metric.source is None and sources.count > 1 else sources[metric.source or 0],
        fastest[systems],
    )
    with np.errstate(over="ignore"):
        if metric.law is None:
            return getattr(laws, metric.kind)()[systems] * rate
        law = LAWS.index(metric.law)
        if metric.kind == "mean":
            return representable("moment 1", laws.raw(1)[systems, law] / rate)
        if metric.order == 2:
            std = standard_deviation(laws.raw(1)[systems, law], laws.raw(2)[systems, law]) / rate
            return std if metric.kind == "std" else representable("the variance", std * std)
        if metric.kind == "mgf":
            return laws.mgf(law, systems, metric.argument / fastest)
    if metric.kind == "sf":
        return laws.evaluate(law, systems, _in_batch_unit(metric.argument, rate))[SF]
    tail, is_upper = metric.tail
    check_tail(tail)
    return quantiles(laws, law, systems, np.full(len(systems), tail), np.full(len(systems), is_upper)) / rate


def _in_batch_unit(age: float, fastest: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.minimum(age * fastest, np.finfo(float).max)
