"""Reads sweep results back. Each value takes its coordinates from its own row, so rows may be sorted, cut or joined."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastaoi.arrays import check_memory, physical_memory
from fastaoi.errors import InputError
from fastaoi.files import versions
from fastaoi.files.access import unguard
from fastaoi.files.cells import parse_cell, parse_column, parse_flag, read_numbers
from fastaoi.files.datasets import ERROR, GOAL_COLUMNS, POINT, assemble, attributes, is_result
from fastaoi.files.headers import parameter_of
from fastaoi.files.tables import Cells, as_list, read_table, text_of
from fastaoi.model import checks
from fastaoi.model.hybrid import TABLE, parameters_in
from fastaoi.model.parameters import Form, parameter_named

if TYPE_CHECKING:
    import xarray as xr

_Columns = dict[str, np.ndarray]


class _Format(NamedTuple):
    """What the columns of one file can be."""

    version: int
    names: list[str] | None
    """The parameters of its table of transitions, if it is from one."""

    @classmethod
    def of(cls, version: int, signatures: Sequence[object]) -> "_Format":
        return cls(version, [*{name for one in set(signatures) for name in parameters_in(str(one))}] or None)

    def form(self, name: str) -> Form | None:
        """It is None for all but parameters."""
        if self.names:
            return Form.WORD if name == TABLE else Form.REAL if name in self.names else None
        parameter = parameter_named(name)
        return parameter.form if parameter and parameter.version <= self.version else None

    def is_result(self, name: str) -> bool:
        return is_result(name) and versions.first_to_know([name]) <= self.version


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
            known = _Format.of(version, file.read([TABLE])[TABLE].unique().to_pylist() if TABLE in names else ())
            results = _results_among(names, known)
            check_memory(file.metadata.num_rows, len(results) + 4, "Read it in parts with pyarrow or Dask.")
            columns = {name: _compact(name, file.read([name])[name], known) for name in names}
    except (pa.ArrowException, OSError, json.JSONDecodeError) as error:
        raise InputError(f"this is no readable Parquet file ({str(error).rstrip('.')}). Write it again.") from None
    return _assemble(columns, known, record)


def read_csv(path: Path) -> "xr.Dataset":
    cells = read_table(path, _proper_name, physical_memory() / 6)
    places = [place for place, title in enumerate(cells.header) if _proper_name(title) == versions.COLUMN]
    if not places:
        raise InputError(f"it has no column {versions.COLUMN}. To solve a table of points, pass it to sweep.")
    if not len(cells.rows):
        raise InputError("it has a header but no rows. Run its sweep again.")
    stated = read_numbers(versions.COLUMN, cells.columns[places[-1]], cells.rows, missing=True)
    _check_last_row(stated, cells.rows)
    version = versions.newest_in(stated, versions.RESULTS)
    tables = [column for title, column in zip(cells.header, cells.columns, strict=True) if _proper_name(title) == TABLE]
    known, columns = _Format.of(version, as_list(tables[-1]) if tables and version > 3 else ()), {}
    for name, column in _named_columns(cells, known).items():
        if known.is_result(name) or name == POINT:
            columns[name] = read_numbers(name, column, cells.rows, missing=name != POINT)
        elif known.form(name) in (None, Form.WORD) or (not known.names and _holds_labels(name, column)):
            columns[name] = np.array([unguard(str(text or "")) for text in as_list(column)], object)
        elif known.form(name) == Form.FLAG:
            columns[name] = parse_column(name, as_list(column), cells.rows, parse_flag)
        else:
            columns[name] = read_numbers(name, column, cells.rows)
    # A goal that has come to vary, by a join, is a label like any other.
    goal = [name for name in GOAL_COLUMNS if version > 2 and name in columns and len(set(columns[name])) == 1]
    return _assemble(columns, known, {GOAL_COLUMNS[name]: columns.pop(name)[0] for name in goal})


def _check_last_row(stated: np.ndarray, rows: Sequence[int]) -> None:
    """Each row states its version, so a row that a spreadsheet has added shows there."""
    is_sum = len(stated) > 2 and stated[-1] == stated[:-1].sum() and (stated[:-1] == stated[0]).all()
    if (row := checks.first(np.isnan(stated))) is not None or is_sum:
        raise InputError(
            f"row {rows[-1 if row is None else row]} is no point of the sweep, as its {versions.COLUMN} shows. If it "
            "holds totals, remove it."
        )


def _proper_name(title: str, names: list[str] | None = None) -> str | None:
    """The column that a header cell means, whatever its letter case, if it is one of ours."""
    plain = title.strip().casefold().replace(" ", "_")
    return parameter_of(title, names) or (
        plain if is_result(plain) or plain in (POINT, ERROR, TABLE, versions.COLUMN) else None
    )


def _named_columns(cells: Cells, known: _Format) -> dict[str, Any]:
    columns = {}
    for place, (name, column) in enumerate(zip(_column_names(cells.header, known), cells.columns, strict=True)):
        if name == versions.COLUMN or (not name and _is_left_by_a_tool(place, column)):
            continue
        if name in columns:
            raise InputError(f"two columns are named {name}. Remove one.")
        columns[name or f"column_{place + 1}"] = column
    return columns


def _column_names(header: Sequence[str], known: _Format) -> list[str]:
    """Our columns get their proper names. A table's labels keep theirs, however like ours those are.

    They lie between `point` and the first parameter, as "Error" does in: point,site,Error,mu2,AOI_MEAN.
    """
    names, among_labels = [], False
    for title in map(unguard, header):
        proper = _proper_name(title, known.names) or title
        if versions.first_to_know([proper]) > known.version:
            proper = title
        # From version 2 on, a label can be a parameter's name in another letter case, such as "Policy".
        if known.form(title if known.version > 1 else proper):
            among_labels = False
        names.append(title if among_labels else proper)
        if names[-1] == POINT:
            among_labels = True
    return names


def _is_left_by_a_tool(place: int, column: Any) -> bool:
    """An unnamed column is empty after trailing commas, and holds row numbers after pandas."""
    texts = set(map(text_of, as_list(column)))
    return texts == {""} or (place == 0 and all(text.isdecimal() for text in texts))


def _holds_labels(name: str, column: Any) -> bool:
    """A column of free text may bear the name of a parameter that format version 2 added."""
    try:
        parse_cell(name, as_list(column[:1])[0], {"."})
    except InputError:
        return versions.first_to_know([name]) > 1 and text_of(as_list(column[:1])[0])[:1].isalpha()
    return False


def _results_among(names: Sequence[str], known: _Format) -> list[str]:
    results = [name for name in names if known.is_result(name)]
    if not results:
        raise InputError(f"none of its columns {list(names)} is a result, such as aoi_mean. Load a sweep's output.")
    return [*results, ERROR] if ERROR in names else results


def _compact(name: str, column: Any, known: _Format) -> np.ndarray:
    """An Arrow column as an array. A parameter that never changes takes no memory."""
    values = np.require(column.to_numpy(), requirements="W")
    if values.dtype == object:
        values[np.equal(values, None)] = ""  # type: ignore[call-overload]
    is_fixed = len(values) and known.form(name) and (values == values[0]).all()
    return np.broadcast_to(values[:1].copy(), values.shape) if is_fixed else values


def _assemble(columns: _Columns, known: _Format, record: Mapping[str, Any]) -> "xr.Dataset":
    names = list(columns)
    results = _results_among(names, known)
    size = len(columns[results[0]])
    if not size:
        raise InputError("it has no rows. Run its sweep again.")
    # The fixed parameters follow the results. One that has come to vary, by a join, is a coordinate like the rest.
    after = [name for name in names[names.index(results[0]) :] if known.form(name)]
    fixed = {name: columns[name][0] for name in after if (columns[name] == columns[name][0]).all()}
    coords = {name: values for name, values in columns.items() if name not in (*results, *fixed)}
    data = {name: columns[name] for name in results}
    is_as_written = len(fixed) == len(after)
    attrs = attributes(
        fixed, record if is_as_written else {key: record[key] for key in GOAL_COLUMNS.values() if key in record}
    )
    if coords and all(known.form(name) for name in coords):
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
