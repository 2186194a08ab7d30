"""Metrics at many points, solved in batches.

A point's result depends on that point alone, never on the others beside it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines import plan
from fastaoi.engines.solving import solve
from fastaoi.errors import LimitError
from fastaoi.model.batch import Systems
from fastaoi.model.points import Points
from fastaoi.model.system import System, by_speed
from fastaoi.solution.metrics import Metric


class Results(NamedTuple):
    values: Floats
    """By variable and point. A point that failed has nan."""
    failures: dict[int, str]
    """Why each of those points failed."""


def evaluate(points: Points, metrics: Sequence[Metric], engine: str, out: Floats | None = None) -> Results:
    values = np.empty((len(metrics), points.size)) if out is None else out
    families = points.families()
    if len(families) == 1:  # in place, since a copy would cost the closed form a tenth of its time
        return Results(values, _evaluate_family(families[0][1], metrics, engine, values))
    failures = {}
    for rows, family in families:
        own = np.empty((len(metrics), family.size))
        for place, reason in _evaluate_family(family, metrics, engine, own).items():
            failures[int(rows[place])] = reason
        values[:, rows] = own
    return Results(values, failures)


def _evaluate_family(family: Points, metrics: Sequence[Metric], engine: str, values: Floats) -> dict[int, str]:
    """Fill `values`, and return the failures."""
    rest = np.flatnonzero(~plan.measure_in_closed_form(family, metrics, engine, values))
    failures: dict[int, str] = {}
    for alike in family.take(rest).by_skeleton() if rest.size else ():
        rows = rest[alike]
        try:
            systems = family.take(rows).systems()
        except LimitError as refusal:
            values[:, rows] = np.nan
            failures |= dict.fromkeys(rows.tolist(), str(refusal))
            continue
        order = by_speed(family.system(rows[0]))
        found = values[:, rows] = _in_batches(systems, [metric.for_servers(order) for metric in metrics], engine)
        # A single solve has more methods to try on what a batch has left out, and says why if they all fail.
        for row in rows[np.isnan(found).any(axis=0)].tolist():
            if reason := _alone(family.system(row), metrics, engine, values[:, row]):
                failures[row] = reason
    return failures


def _in_batches(systems: Systems, metrics: Sequence[Metric], engine: str) -> Floats:
    """A batch that is refused is halved, until the points past a limit stand alone."""
    size = len(systems.k)
    try:
        return _over_sources(systems, metrics, engine)
    except LimitError:
        if size == 1:
            return np.full((len(metrics), 1), np.nan)
    halves = slice(size // 2), slice(size // 2, None)
    return np.hstack([_in_batches(systems.take(half), metrics, engine) for half in halves])


def _over_sources(systems: Systems, metrics: Sequence[Metric], engine: str) -> Floats:
    """Measure only the sources that some metric needs, and then put each metric together from its parts."""
    sources = systems.weights.shape[1]
    parts = [metric.parts(sources) for metric in metrics]
    wanted: dict[int, dict[Metric, None]] = {}
    for part in (part for some in parts for part in some):
        wanted.setdefault(part.source or 0, {})[part] = None
    measured: dict[Metric, Floats] = {}
    for source, own in wanted.items():
        measured.update(zip(own, plan.measure(systems.batch(source), list(own), engine), strict=True))
    values = np.full((len(metrics), len(systems.k)), np.nan)
    for place, (metric, some) in enumerate(zip(metrics, parts, strict=True)):
        if some:
            values[place] = metric.of_parts([measured[part] for part in some])
    return values


def _alone(system: System, metrics: Sequence[Metric], engine: str, values: Floats) -> str:
    """Fill in the values that are nan. Returns the first refusal, or "" if there is none."""
    try:
        solution = solve(system, engine)
    except LimitError as error:
        values[:] = np.nan
        return str(error)
    refusal = ""
    for place in np.flatnonzero(np.isnan(values)).tolist():
        try:
            values[place] = metrics[place].of(solution)
        except LimitError as error:
            refusal = refusal or str(error)
    return refusal
