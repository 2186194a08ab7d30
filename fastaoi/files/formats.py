"""The names in what is stored, and the versions of its formats.

A change of format raises its version, and keeps a reader for every older one.
Version 2 adds dispatch rules, arrivals, shares, the buffer, mgf, utilization and the metrics of one source.
Version 3 adds channels, timers, schedules, limits, and in a CSV file the goal of an optimised sweep.
Version 4 adds tables of transitions, and copy_rate.
A file is written in the first version that knows all that it holds, so that older releases still open it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fastaoi.errors import InputError
from fastaoi.model.hybrid import TABLE, HybridSystem
from fastaoi.model.metrics import parse_metric
from fastaoi.model.parameters import parameter_named
from fastaoi.model.system import System

RESULTS = CHECKPOINT = 4
SYSTEM = 3
CHAIN = 1
COLUMN = "fastaoi_format"
"""Where a CSV file holds its version."""
POINT, ERROR, BEST_FREEZE = "point", "error", "best_freeze"
BINDS = "binds_"
"""Before a limited metric: the result that is 1 where its limit binds."""
OPTIMIZE, AT_MOST = "optimize", "at_most"
"""The attributes that record an optimised sweep's goal. A CSV file has them as columns, after "fastaoi_"."""
GOAL_COLUMNS = {f"fastaoi_{key}": key for key in (OPTIMIZE, AT_MOST)}
ATTRIBUTES = (OPTIMIZE, AT_MOST, "fastaoi_version", "engine", "system")


def is_result(name: str) -> bool:
    try:
        return name == BEST_FREEZE or bool(parse_metric(name.removeprefix(BINDS)))
    except ValueError:
        return False


def is_metric(name: str) -> bool:
    return is_result(name) and name != BEST_FREEZE and not name.startswith(BINDS)


def is_reserved(name: str) -> bool:
    return name in (POINT, ERROR, TABLE, COLUMN, *GOAL_COLUMNS) or is_result(name)


def shown(fixed: Mapping[str, Any], variables: Iterable[str]) -> dict[str, Any]:
    """The fixed parameters, less the base system's freeze where each point has its best one."""
    return {name: value for name, value in fixed.items() if name != "freeze" or BEST_FREEZE not in variables}


def check_version(found: object, newest: int, name: object) -> None:
    if isinstance(found, bool) or found not in range(1, newest + 1):
        raise InputError(
            f"{name} has format version {found!r}, and this fastaoi reads up to {newest}. Upgrade fastaoi."
        )


def newest_in(column: np.ndarray, newest: int) -> int:
    """The version of a table that has one in each row. They can differ where files were joined."""
    for version in np.unique(column).tolist():
        check_version(int(version) if version % 1 == 0 else version, newest, "it")
    return int(column.max(initial=1))


def version_for(system: System | HybridSystem, names: Iterable[str]) -> int:
    """The version to write: the first that knows a system, and these parameters and results."""
    least = 4 if isinstance(system, HybridSystem) else 3 if system.schedule else 1
    return max([least, *map(first_to_know, names)])


def first_to_know(name: str) -> int:
    """The first version that knows a parameter or a result. Any other name counts as text."""
    if parameter := parameter_named(name):
        return parameter.version
    if name == BEST_FREEZE or not is_result(name):
        return 1
    metric = parse_metric(name.removeprefix(BINDS))
    if metric.kind == "copy_rate":
        return 4
    if metric.name != name:
        return 3
    return 1 if metric.source is None and metric.kind not in ("mgf", "utilization") else 2
