"""Reads sweep results back. Each value takes its coordinates from its own row, so rows may be sorted, cut or joined."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastaoi.errors import InputError
from fastaoi.files import versions
from fastaoi.files.cells import parse_cell, parse_column, read_numbers
from fastaoi.files.datasets import ERROR, POINT, assemble, attributes, is_result
from fastaoi.files.headers import parameter_of
from fastaoi.files.tables import Cells, as_list, read_table, text_of
from fastaoi.files.text import unguard
from fastaoi.memory import check_memory, physical_memory
from fastaoi.model.parameters import Form, form_of, parameter_named

if TYPE_CHECKING:
    import xarray as xr

_Columns = dict[str, np.ndarray]


def read_parquet(path: Path) -> "xr.Dataset":
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            # pandas drops our metadata, and the columns are enough without it.
            record = json.loads((file.schema_arrow.metadata or {}).get(b"fastaoi", "{}"))
            version = record.get("format_version", versions.RESULTS)
            versions.check_version(version, versions.RESULTS, "it")
            names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
            results = _results_among(names, version)
            check_memory(file.metadata.num_rows, len(results) + 4, "Read it in parts with pyarrow or Dask.")
            columns = {name: _compact(name, file.read([name])[name], version) for name in names}
    except (pa.ArrowException, OSError, json.JSONDecodeError) as error:
        raise InputError(f"this is no readable Parquet file ({str(error).rstrip('.')}). Write it again.") from None
    return _assemble(columns, version, record)


def read_csv(path: Path) -> "xr.Dataset":
    cells = read_table(path, _proper_name, physical_memory() / 6)
    places = [place for place, title in enumerate(cells.header) if _proper_name(title) == versions.COLUMN]
    if not places:
        raise InputError(f"it has no column {versions.COLUMN}. To solve a table of points, pass it to sweep.")
    if not len(cells.rows):
        raise InputError("it has a header but no rows. Run its sweep again.")
    version = versions.newest_in(read_numbers(versions.COLUMN, cells.columns[places[-1]], cells.rows), versions.RESULTS)
    columns = {}
    for name, column in _named_columns(cells, version).items():
        if _is_result(name, version) or name == POINT:
            columns[name] = read_numbers(name, column, cells.rows, missing=name != POINT)
        elif not _is_parameter(name, version) or form_of(name) == Form.WORD or _holds_labels(name, column):
            columns[name] = np.array([unguard(str(text or "")) for text in as_list(column)], object)
        elif form_of(name) == Form.FLAG:
            columns[name] = parse_column(
                name, as_list(column), cells.rows, lambda cell: parse_cell("preempt", cell, set())
            )
        else:
            columns[name] = read_numbers(name, column, cells.rows)
    return _assemble(columns, version, {})


def _proper_name(title: str) -> str | None:
    """The column that a header cell means, whatever its letter case, if it is one of ours."""
    plain = title.strip().casefold().replace(" ", "_")
    return parameter_of(title) or (plain if is_result(plain) or plain in (POINT, ERROR, versions.COLUMN) else None)


def _named_columns(cells: Cells, version: int) -> dict[str, Any]:
    """A table's labels lie between `point` and its parameters. They keep their names, however like ours those are."""
    columns, in_labels = {}, False
    for place, (written, column) in enumerate(zip(cells.header, cells.columns, strict=True)):
        title = unguard(written)
        name = _proper_name(title) or title
        if versions.first_to_know([name]) > version:
            name = title
        in_labels = in_labels and not _is_parameter(title if version > 1 else name, version)
        name = title if in_labels else name
        in_labels = in_labels or name == POINT
        texts = set(map(text_of, as_list(column))) if not name else {"named"}
        # An unnamed column is empty after trailing commas, and holds row numbers after pandas.
        if name == versions.COLUMN or texts == {""} or (place == 0 and all(text.isdecimal() for text in texts)):
            continue
        if name in columns:
            raise InputError(f"two columns are named {name}. Remove one.")
        columns[name or f"column_{place + 1}"] = column
    return columns


def _holds_labels(name: str, column: Any) -> bool:
    """A column of free text may bear the name of a later parameter."""
    try:
        parse_cell(name, as_list(column[:1])[0], {"."})
    except InputError:
        return versions.first_to_know([name]) > 1 and text_of(as_list(column[:1])[0])[:1].isalpha()
    return False


def _is_parameter(name: str, version: int) -> bool:
    return parameter_named(name) is not None and versions.first_to_know([name]) <= version


def _is_result(name: str, version: int) -> bool:
    return is_result(name) and versions.first_to_know([name]) <= version


def _results_among(names: Sequence[str], version: int) -> list[str]:
    results = [name for name in names if _is_result(name, version)]
    if not results:
        raise InputError(f"none of its columns {list(names)} is a result, such as aoi_mean. Load a sweep's output.")
    return results + [ERROR] * (ERROR in names)


def _compact(name: str, column: Any, version: int) -> np.ndarray:
    """An Arrow column as an array. A parameter that never changes takes no memory."""
    values = np.require(column.to_numpy(), requirements="W")
    if values.dtype == object:
        values[np.equal(values, None)] = ""  # type: ignore[call-overload]
    is_fixed = len(values) and _is_parameter(name, version) and (values == values[0]).all()
    return np.broadcast_to(values[:1].copy(), values.shape) if is_fixed else values


def _assemble(columns: _Columns, version: int, record: Mapping[str, Any]) -> "xr.Dataset":
    names = list(columns)
    results = _results_among(names, version)
    size = len(columns[results[0]])
    if not size:
        raise InputError("it has no rows. Run its sweep again.")
    # The fixed parameters follow the results. One that has come to vary, by a join, is a coordinate like the rest.
    after = [name for name in names[names.index(results[0]) :] if _is_parameter(name, version)]
    fixed = {name: columns[name][0] for name in after if (columns[name] == columns[name][0]).all()}
    coords = {name: values for name, values in columns.items() if name not in (*results, *fixed)}
    data = {name: columns[name] for name in results}
    is_as_written = len(fixed) == len(after)
    attrs = attributes(fixed, record if is_as_written else {})
    if coords and all(_is_parameter(name, version) for name in coords):
        axes = _stored_axes(coords, record.get("shape", ())) or _axes_in_order(coords)
        if axes:
            return assemble(axes, True, data, attrs)
        if shuffled := _shuffled_axes(coords):
            return assemble(shuffled[0], True, {name: values[shuffled[1]] for name, values in data.items()}, attrs)
    numbers = coords.pop(POINT, np.arange(size)).astype(np.int64)
    table = assemble({name: np.array(values) for name, values in coords.items()}, False, data, attrs)
    return table.assign_coords({POINT: numbers})


def _stored_axes(coords: _Columns, shape: Sequence[int]) -> _Columns | None:
    """The axes of a grid of this shape, if the rows do run through it."""
    if len(shape) != len(coords) or math.prod(shape) != len(next(iter(coords.values()))):
        return None
    axes = {}
    for place, (name, column) in enumerate(coords.items()):
        blocks = column.reshape(math.prod(shape[:place]), shape[place], -1)
        axes[name] = blocks[0, :, 0].copy()
        if (blocks != axes[name][:, None]).any():
            return None
    return axes


def _axes_in_order(coords: _Columns) -> _Columns | None:
    shape = [len(column) if len(coords) == 1 else len(np.unique(column)) for column in coords.values()]
    return _stored_axes(coords, shape)


def _shuffled_axes(coords: _Columns) -> tuple[_Columns, np.ndarray] | None:
    """If the rows fill a grid in some other order: its sorted axes, and the row of each of its points."""
    axes = [np.unique(column) for column in coords.values()]
    places = [axis.searchsorted(column) for axis, column in zip(axes, coords.values(), strict=True)]
    if math.prod(map(len, axes)) != len(places[0]):
        return None
    points = np.asarray(np.ravel_multi_index(places, [len(axis) for axis in axes]))
    rows = np.argsort(points)
    return (dict(zip(coords, axes, strict=True)), rows) if (points[rows] == np.arange(len(rows))).all() else None
