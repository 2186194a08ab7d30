"""Metrics at many points, solved in batches.

A point's result depends on that point alone, never on the others beside it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.engines import plan
from fastaoi.engines.solving import solve
from fastaoi.errors import LimitError
from fastaoi.model.points import Points
from fastaoi.model.system import System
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
    if not rest.size:
        return {}
    for rows in family.take(rest).by_skeleton():
        _in_batches(family, rest[rows], metrics, engine, values)
    # A single solve has more methods to try on what a batch has left out, and says why if they all fail.
    failures = {}
    for row in rest[np.isnan(values[:, rest]).any(axis=0)].tolist():
        if reason := _alone(family.system(row), metrics, engine, values[:, row]):
            failures[row] = reason
    return failures


def _in_batches(family: Points, rows: Ints, metrics: Sequence[Metric], engine: str, values: Floats) -> None:
    """Fill `values` at `rows`. A batch that is refused is halved, until the points past a limit stand alone."""
    try:
        values[:, rows] = plan.measure(family.take(rows).batch(), metrics, engine)
    except LimitError:
        if len(rows) == 1:
            values[:, rows] = np.nan
        else:
            for half in np.array_split(rows, 2):
                _in_batches(family, half, metrics, engine, values)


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
