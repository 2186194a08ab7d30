"""Metrics at many points. Moments are solved in batches, with no Python for each point.

A point's result depends on that point alone, never on the others beside it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.chain.builder import check_size
from fastaoi.chain.lift import count_entries
from fastaoi.engines.choice import choose_engine, ignores_k, solve_moments
from fastaoi.engines.reduced import two_servers
from fastaoi.engines.reduced.embedding import embedding
from fastaoi.engines.solving import solve
from fastaoi.errors import LimitError
from fastaoi.model.batch import MAX_SPREAD, Batch, by_speed, rules_of
from fastaoi.solution.distribution import LEAST_VARIANCE
from fastaoi.solution.protocols import AOI, PEAK
from fastaoi.studies.metrics import Metric
from fastaoi.studies.points import Points

_BATCH_ENTRIES = 300_000  # matrix entries in one batch: enough to hide Python's overhead, and few enough for the cache
_PLAIN = {"preempt": True, "loss1": 0, "loss2": 0, "order1": 1, "order2": 1}
"""What the closed form assumes."""


class Results(NamedTuple):
    values: Floats
    """By variable and point. A point that failed has nan."""
    failures: dict[int, str]
    """Why each of those points failed."""


def evaluate(points: Points, metrics: Sequence[Metric], engine: str, out: Floats | None = None) -> Results:
    results = Results(np.empty((len(metrics), points.size)) if out is None else out, {})
    if has_closed_form(points, metrics, engine):
        rest: Ints = np.flatnonzero(~_closed_form(points, metrics, results.values))
    else:
        rest = np.arange(points.size)
    if rest.size and all(metric.order is not None for metric in metrics):
        rest = _in_batches(points, rest, metrics, engine, results.values)
    # A single solve gives distributions, and says why a point that a batch left out has failed.
    for row in rest.tolist():
        results.values[:, row], solution = np.nan, None
        for place, metric in enumerate(metrics):
            try:
                solution = solution or solve(points.system(row), engine)
                results.values[place, row] = metric.of(solution)
            except LimitError as error:
                results.failures.setdefault(row, str(error))
    return results


def has_closed_form(points: Points, metrics: Sequence[Metric], engine: str, some: Callable = np.any) -> bool:
    """Whether `some` of the points can take the closed form."""
    wanted = engine != "sparse" and all(metric.name in two_servers.METRICS for metric in metrics)
    matches = (points.where(*pair) for pair in _PLAIN.items())
    return wanted and len(points.base.servers) == 2 and all(match is True or some(match) for match in matches)


def _closed_form(points: Points, metrics: Sequence[Metric], values: Floats) -> Flags:
    """Fill `values`, and return where they are valid."""
    first, second, freeze, k = (points.column(name) for name in ("mu1", "mu2", "freeze", "k"))
    wanted = np.array([two_servers.METRICS.index(metric.name) for metric in metrics])
    valid = two_servers.means(first, second, freeze, k, wanted, MAX_SPREAD, values)
    for name in _PLAIN.keys() & points.columns.keys():
        valid &= points.where(name, _PLAIN[name])
    return valid


def _in_batches(points: Points, rows: Ints, metrics: Sequence[Metric], engine: str, values: Floats) -> Ints:
    """Fill `values` at `rows`. Return the rows that are left, because they are refused or doubtful."""
    left, todo = [], _by_skeleton(points.take(rows), rows)
    while todo:
        rows = todo.pop()
        try:
            batch = _batch(points.take(rows))
            if not ignores_k(batch, engine) and len(by_k := _split(rows, [batch.k])) > 1:
                todo += by_k
                continue
            chosen = choose_engine(batch) if engine == "auto" else engine
            size = _batch_size(batch, chosen)
            for start in range(0, len(rows), size):
                part = slice(start, start + size)
                values[:, rows[part]] = _moment_metrics(batch.take(part), metrics, chosen)
        except LimitError:
            todo += np.array_split(rows, 2) if len(rows) > 1 else []
            left += rows.tolist() * (len(rows) == 1)
        else:
            found = values[:, rows]
            left += rows[~((found > 1e-300) & (found < np.inf)).all(axis=0)].tolist()
    return np.array(left, int)


def _by_skeleton(points: Points, rows: Ints) -> list[Ints]:
    """Split `rows` into sets that have one skeleton and one order of servers."""
    losses, freezes = points.per_server("loss"), points.column("freeze") > 0
    order = np.argsort(-points.per_server("mu"), axis=1, kind="stable")
    keys = [
        freezes,
        points.column("preempt"),
        *order.T,
        *(losses > 0).T,
        *(losses < 1).T,
        *points.per_server("order").T,
    ]
    return _split(rows, keys)


def _split(rows: Ints, keys: list[np.ndarray]) -> list[Ints]:
    """The sets of rows on which all keys are equal."""
    if not (keys := [key for key in keys if (key != key[0]).any()]):
        return [rows]
    ranked = np.lexsort(keys)
    changes = np.any([key[ranked][1:] != key[ranked][:-1] for key in keys], axis=0)
    return np.split(rows[ranked], np.flatnonzero(changes) + 1)


def _batch(points: Points) -> Batch:
    system = points.system(0)
    rates, losses = (points.per_server(kind)[:, by_speed(system)] for kind in ("mu", "loss"))
    return Batch.of(rules_of(system), rates, losses, points.column("freeze"), points.column("k"))


def _batch_size(batch: Batch, engine: str) -> int:
    graph = batch.skeleton.absorbing
    entries = count_entries(graph, check_size(batch)) if engine == "sparse" else 4 * len(embedding(graph).reach)
    return int(_BATCH_ENTRIES / entries) + 1


def _moment_metrics(batch: Batch, metrics: Sequence[Metric], engine: str) -> Floats:
    moments, traffic = solve_moments(batch, engine, max(metric.order or 0 for metric in metrics))
    rows = []
    with np.errstate(all="ignore"):
        for metric in metrics:
            if metric.law is None:
                share = moments.success if metric.kind == "delivery_rate" else 1
                rows.append(traffic.generation_rate * share * batch.fastest)
                continue
            law = AOI if metric.law == "aoi" else PEAK
            value = moments.raw(1)[:, law]
            if metric.order == 2:
                second = moments.raw(2)[:, law]
                value = np.sqrt(np.where(second - value**2 > LEAST_VARIANCE * second, second - value**2, np.nan))
            rows.append((value / batch.fastest) ** (2 if metric.kind == "var" else 1))
    return np.array(rows)
