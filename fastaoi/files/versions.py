"""The newest version of each stored format. A change of format raises it, and keeps a reader for every older one.

Version 2 adds dispatch rules, arrivals, shares, the buffer, mgf, utilization and the metrics of one source.
Version 3 adds channels, timers, schedules, limits, and in a CSV file the goal of an optimised sweep.
Version 4 adds tables of transitions, and copy_rate.
A file is written in the first version that knows all that it holds, so that older releases still open it.
"""

from collections.abc import Iterable

import numpy as np

from fastaoi.errors import InputError
from fastaoi.model.hybrid import HybridSystem
from fastaoi.model.metrics import parse_metric
from fastaoi.model.parameters import parameter_named, parameters_of
from fastaoi.model.system import System

RESULTS = CHECKPOINT = 4
SYSTEM = 3
CHAIN = 1
COLUMN = "fastaoi_format"
"""Where a CSV file holds its version."""


def check_version(found: object, newest: int, name: object) -> None:
    if isinstance(found, bool) or found not in range(1, newest + 1):
        raise InputError(
            f"{name} has format version {found!r}, and this fastaoi reads up to {newest}. Upgrade fastaoi."
        )


def newest_in(column: np.ndarray, newest: int) -> int:
    """The version of a table that has one in each row. They can differ where files were joined."""
    found = np.unique(column).tolist()
    for version in found:
        check_version(int(version) if version % 1 == 0 else version, newest, "it")
    return int(max(found))


def first_to_know(names: Iterable[str]) -> int:
    """The first version that knows all of these parameters and metrics. Any other name counts as text."""
    return max(map(_first_to_know, names), default=1)


def of_system(system: System) -> int:
    return max(least_for(system), first_to_know(parameters_of(system)))


def least_for(system: System | HybridSystem) -> int:
    """The first version that knows what a system has besides its parameters."""
    return 4 if isinstance(system, HybridSystem) else 3 if system.schedule else 1


def _first_to_know(name: str) -> int:
    if parameter := parameter_named(name):
        return parameter.version
    try:
        metric = parse_metric(name.removeprefix("binds_"))
    except ValueError:
        return 1
    if metric.kind == "copy_rate":
        return 4
    if metric.name != name:
        return 3
    return 1 if metric.source is None and metric.kind not in ("mgf", "utilization") else 2
