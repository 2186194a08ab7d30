"""Sweep results as an `xarray.Dataset`, and the names of their variables."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastaoi import __version__
from fastaoi.arrays import Floats
from fastaoi.files import versions
from fastaoi.files.systems import to_data
from fastaoi.model.hybrid import TABLE
from fastaoi.model.metrics import parse_metric
from fastaoi.model.parameters import as_attributes
from fastaoi.studies.layout import Layout

if TYPE_CHECKING:
    import xarray as xr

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


def result_names(result: "xr.Dataset") -> list[str]:
    return [str(name) for name in result.data_vars if is_result(str(name))]


def is_reserved(name: str) -> bool:
    return name in (POINT, ERROR, TABLE, versions.COLUMN, *GOAL_COLUMNS) or is_result(name)


def to_dataset(
    layout: Layout, variables: Sequence[str], values: Floats, failures: Mapping[int, str], about: Mapping[str, str]
) -> "xr.Dataset":
    data: dict[str, np.ndarray] = dict(zip(variables, values, strict=True))
    if failures:
        data[ERROR] = reasons(0, layout.size, failures)
    attrs = attributes(layout.fixed, provenance(layout, about))
    return assemble(layout.labels | layout.columns, layout.is_grid, data, attrs)


def reasons(start: int, stop: int, failures: Mapping[int, str]) -> np.ndarray:
    """The error of each of some points, or "" for one that was solved."""
    texts = np.full(stop - start, "", object)
    texts[[point - start for point in failures]] = list(failures.values())
    return texts


def shown(fixed: Mapping[str, Any], variables: Iterable[str]) -> dict[str, Any]:
    """The fixed parameters, less the base system's freeze where each point has its best one."""
    return {name: value for name, value in fixed.items() if name != "freeze" or BEST_FREEZE not in variables}


def version_of(layout: Layout, variables: Iterable[str]) -> int:
    """The format version that a sweep is stored in."""
    return max(versions.first_to_know([*layout.columns, *layout.fixed, *variables]), versions.least_for(layout.base))


def provenance(layout: Layout, about: Mapping[str, str]) -> dict[str, Any]:
    return {"fastaoi_version": __version__, **about, "system": to_data(layout.base)}


def attributes(fixed: Mapping[str, Any], record: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers and text only, so that the Dataset can also be saved as netCDF."""
    attrs = as_attributes(fixed) | {key: record[key] for key in (OPTIMIZE, AT_MOST) if key in record}
    if "system" in record:
        attrs |= {key: record[key] for key in ("fastaoi_version", "engine")} | {"system": json.dumps(record["system"])}
    return attrs


def assemble(inputs: dict[str, np.ndarray], is_grid: bool, data: dict[str, np.ndarray], attrs: dict) -> "xr.Dataset":
    import xarray as xr

    if is_grid:
        dims, coords = tuple(inputs), dict[str, Any](inputs)
    else:
        dims, coords = (POINT,), {name: (POINT, values) for name, values in inputs.items()}
        coords[POINT] = np.arange(len(next(iter(data.values()))))
    shape = [len(coords[dim]) for dim in dims]
    # Each variable has the attributes too, so that a plot of one alone can state its parameters.
    fixed = shown(attrs, data)
    return xr.Dataset({name: (dims, values.reshape(shape), fixed) for name, values in data.items()}, coords, fixed)
