"""A sweep's results as an `xarray.Dataset`, and in CSV or Parquet files with one row a point.

Both files have the same columns, in this order: `point` and the labels (for a table), the swept parameters, the
results, `error` (if any point failed), and the fixed parameters. CSV ends with the goal of an optimised sweep,
and its format version. On reading, each value takes its coordinates from its row, so rows may be sorted, cut or joined.
"""

import csv
import io
import json
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastaoi import __version__, progress
from fastaoi.arrays import Floats, check_memory
from fastaoi.errors import InputError, explained
from fastaoi.files import formats
from fastaoi.files.access import guard, unguard
from fastaoi.files.cells import holds_labels, parameter_of, parse_column, parse_flag, read_numbers
from fastaoi.files.formats import ERROR, GOAL_COLUMNS, POINT, is_result, shown
from fastaoi.files.systems import to_data
from fastaoi.files.tables import Cells, as_list, read_table, text_of
from fastaoi.model import checks
from fastaoi.model.hybrid import TABLE, parameters_in
from fastaoi.model.parameters import Form, as_attributes, parameter_named
from fastaoi.studies.layout import Layout

if TYPE_CHECKING:
    import pyarrow as pa
    import xarray as xr

SUFFIXES = (".csv", ".parquet")
_ROWS = 1 << 18
_Columns = dict[str, np.ndarray]


class Contents(NamedTuple):
    """What a sweep's results are of. It gives them each of their forms."""

    layout: Layout
    variables: Sequence[str]
    about: Mapping[str, str]
    """The engine, and any goal."""

    @property
    def version(self) -> int:
        return formats.version_for(self.layout.base, [*self.layout.columns, *self.layout.fixed, *self.variables])

    @property
    def provenance(self) -> dict[str, Any]:
        return {"fastaoi_version": __version__, **self.about, "system": to_data(self.layout.base)}

    def dataset(self, values: Floats, failures: Mapping[int, str]) -> "xr.Dataset":
        layout, data = self.layout, dict[str, np.ndarray](zip(self.variables, values, strict=True))
        if failures:
            data[ERROR] = np.full(layout.size, "", object)
            data[ERROR][list(failures)] = list(failures.values())
        return _dataset(layout.labels | layout.columns, layout.is_grid, data, layout.fixed, self.provenance)

    def tables(
        self, read: Callable[[int, int], Floats], failures: Iterator[tuple[int, str]]
    ) -> "Generator[pa.Table, None, None]":
        """The rows in blocks of a fixed size, so that a file does not depend on how the work was cut.

        `read` gives the values from one point to another, and `failures` each failed point in order, with its reason.
        """
        import pyarrow as pa

        layout, waiting = self.layout, next(failures, None)
        any_failed = waiting is not None
        with progress.bar("writing", layout.size, " points") as advance:
            for start in range(0, layout.size, _ROWS):
                stop = min(start + _ROWS, layout.size)
                columns: dict[str, Any] = {} if layout.is_grid else {POINT: np.arange(start, stop)}
                columns |= {name: labels[start:stop] for name, labels in layout.labels.items()}
                columns |= layout.points(start, stop).columns
                columns |= zip(self.variables, read(start, stop), strict=True)
                if any_failed:
                    columns[ERROR] = [""] * (stop - start)
                while waiting and waiting[0] < stop:
                    columns[ERROR][waiting[0] - start], waiting = waiting[1], next(failures, None)
                columns |= {
                    name: np.full(stop - start, value, {str: object, bool: bool}.get(type(value), float))
                    for name, value in shown(layout.fixed, self.variables).items()
                }
                yield pa.table(columns)
                advance(stop - start)

    def write(self, path: Path, tables: "Iterator[pa.Table]") -> None:
        first, labels = next(tables), self.layout.labels
        if path.suffix.lower() == ".csv":
            texts = chain(labels, *(texts for texts in labels.values() if texts.dtype == object))
            is_ascii = ERROR not in first.column_names and all(text.isascii() for text in texts)
            with path.open("wb") as file:
                file.write(b"" if is_ascii else b"\xef\xbb\xbf")  # Excel needs this mark to read UTF-8
                file.writelines(self.as_csv(chain([first], tables)))
        else:
            import pyarrow.parquet as pq

            record = self.provenance | {"format_version": self.version, "shape": self.layout.shape}
            schema = first.schema.with_metadata({"fastaoi": json.dumps(record)})
            repeating = [name for name in schema.names if name not in (*self.variables, POINT)]
            with pq.ParquetWriter(path, schema, use_dictionary=repeating) as writer:
                for table in chain([first], tables):
                    writer.write_table(table)

    def as_csv(self, tables: "Iterable[pa.Table]") -> Iterator[bytes]:
        import pyarrow as pa
        from pyarrow.csv import WriteOptions, write_csv

        goal = {column: self.about[key] for column, key in GOAL_COLUMNS.items() if key in self.about}
        for number, table in enumerate(tables):
            for name, value in {**goal, formats.COLUMN: max(3 if goal else 1, self.version)}.items():
                table = table.append_column(name, pa.repeat(value, len(table)))
            if not number:
                header = io.StringIO()
                csv.writer(header).writerow(map(guard, table.column_names))
                yield header.getvalue().removesuffix("\r\n").encode() + b"\n"
            safe = [[*map(guard, one.to_pylist())] if one.type == pa.string() else one for one in table.columns]
            body = io.BytesIO()
            write_csv(pa.table(safe, table.column_names), body, WriteOptions(include_header=False))
            yield body.getvalue()


def _dataset(
    inputs: _Columns, is_grid: bool, data: _Columns, fixed: Mapping[str, Any], record: Mapping[str, Any]
) -> "xr.Dataset":
    """Its attributes are numbers and text only, so that it can also be saved as netCDF."""
    import xarray as xr

    attrs = as_attributes(shown(fixed, data)) | {key: record[key] for key in GOAL_COLUMNS.values() if key in record}
    if "system" in record:
        attrs |= {key: record[key] for key in ("fastaoi_version", "engine")} | {"system": json.dumps(record["system"])}
    if is_grid:
        dims, coords = tuple(inputs), dict[str, Any](inputs)
    else:
        dims, coords = (POINT,), {name: (POINT, values) for name, values in inputs.items() if name != POINT}
        coords[POINT] = inputs.get(POINT, np.arange(len(next(iter(data.values()))))).astype(np.int64)
    shape = [len(coords[dim]) for dim in dims]
    # Each variable has the attributes too, so that a plot of one alone can state its parameters.
    return xr.Dataset({name: (dims, values.reshape(shape), attrs) for name, values in data.items()}, coords, attrs)


class _Format:
    """What the columns of one file can be. A table of transitions has parameters of its own, named in `signatures`."""

    def __init__(self, version: int, signatures: Sequence[object]) -> None:
        self.version = version
        self.names = [*{name for one in set(signatures) for name in parameters_in(str(one))}] or None

    def form(self, name: str) -> Form | None:
        """It is None for all but parameters."""
        if self.names:
            return Form.WORD if name == TABLE else Form.REAL if name in self.names else None
        parameter = parameter_named(name)
        return parameter.form if parameter and parameter.version <= self.version else None

    def is_result(self, name: str) -> bool:
        return is_result(name) and formats.first_to_know(name) <= self.version

    def results(self, names: Sequence[str]) -> list[str]:
        results = [name for name in names if self.is_result(name)]
        if not results:
            raise InputError(f"none of its columns {list(names)} is a result, such as aoi_mean. Load a sweep's output.")
        return [*results, ERROR] if ERROR in names else results


def read_parquet(path: Path) -> "xr.Dataset":
    import pyarrow as pa
    import pyarrow.parquet as pq

    errors = pa.ArrowException, OSError, json.JSONDecodeError
    with explained("this is no readable Parquet file", "Write it again.", *errors), pq.ParquetFile(path) as file:
        # pandas drops our metadata, and the columns are enough without it.
        record = json.loads((file.schema_arrow.metadata or {}).get(b"fastaoi", "{}"))
        version = record.get("format_version", formats.RESULTS)
        formats.check_version(version, formats.RESULTS, "it")
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        known = _Format(version, file.read([TABLE])[TABLE].unique().to_pylist() if TABLE in names else ())
        check_memory(file.metadata.num_rows, len(known.results(names)) + 4, "Read it in parts with pyarrow or Dask.")
        columns = {name: _compact(name, file.read([name])[name], known) for name in names}
    return _assemble(columns, known, record)


def read_csv(path: Path) -> "xr.Dataset":
    cells = read_table(path, _proper_name)
    ours = dict(zip(map(_proper_name, cells.header), cells.columns, strict=True))  # they follow labels of their names
    if formats.COLUMN not in ours:
        raise InputError(f"it has no column {formats.COLUMN}. To solve a table of points, pass it to sweep.")
    stated = read_numbers(formats.COLUMN, ours[formats.COLUMN], cells.rows, missing=True)
    # Each row states its version, so a row that a spreadsheet has added shows there.
    is_sum = len(stated) > 2 and stated[-1] == stated[:-1].sum() and (stated[:-1] == stated[0]).all()
    message = f"row {{row}} is no point of the sweep, as its {formats.COLUMN} shows. If it holds totals, remove it."
    checks.refuse(np.isnan(stated) | (is_sum & (stated != stated[:1])), message, row=cells.rows)
    version = formats.newest_in(stated, formats.RESULTS)
    known, columns = _Format(version, as_list(ours.get(TABLE, [])) if version > 3 else ()), {}
    for name, column in _named_columns(cells, known).items():
        if known.is_result(name) or name == POINT:
            columns[name] = read_numbers(name, column, cells.rows, missing=name != POINT)
        elif known.form(name) in (None, Form.WORD) or (not known.names and holds_labels(name, as_list(column[:50]))):
            columns[name] = np.array([unguard(str(text or "")) for text in as_list(column)], object)
        elif known.form(name) == Form.FLAG:
            columns[name] = parse_column(name, as_list(column), cells.rows, parse_flag)
        else:
            columns[name] = read_numbers(name, column, cells.rows)
    # A goal that has come to vary, by a join, is a label like any other.
    goal = [name for name in GOAL_COLUMNS if version > 2 and name in columns and len(set(columns[name])) == 1]
    return _assemble(columns, known, {GOAL_COLUMNS[name]: columns.pop(name)[0] for name in goal})


def _proper_name(title: str, names: list[str] | None = None) -> str | None:
    """The column that a header cell means, whatever its letter case, if it is one of ours."""
    plain = title.strip().casefold().replace(" ", "_")
    return parameter_of(title, names) or (plain if formats.is_reserved(plain) else None)


def _named_columns(cells: Cells, known: _Format) -> dict[str, Any]:
    """Our columns get their proper names. A table's labels keep theirs, however like ours those are.

    They lie between `point` and the first parameter, as "Error" does in: point,site,Error,mu2,AOI_MEAN.
    """
    columns, among_labels = {}, False
    for place, (title, column) in enumerate(zip(map(unguard, cells.header), cells.columns, strict=True)):
        proper = _proper_name(title, known.names) or title
        if formats.first_to_know(proper) > known.version:
            proper = title
        # From version 2 on, a label can be a parameter's name in another letter case, such as "Policy".
        is_label = among_labels and not known.form(title if known.version > 1 else proper)
        name = title if is_label else proper
        among_labels = is_label or name == POINT
        if name in columns:
            raise InputError(f"two columns are named {name}. Remove one.")
        if name != formats.COLUMN and (name or not _is_left_by_a_tool(place, column)):
            columns[name or f"column_{place + 1}"] = column
    return columns


def _is_left_by_a_tool(place: int, column: Any) -> bool:
    """An unnamed column is empty after trailing commas, and holds row numbers after pandas."""
    texts = set(map(text_of, as_list(column)))
    return texts == {""} or (place == 0 and all(text.isdecimal() for text in texts))


def _compact(name: str, column: Any, known: _Format) -> np.ndarray:
    """An Arrow column as an array. A parameter that never changes takes no memory."""
    values = np.require(column.to_numpy(), requirements="W")
    if values.dtype == object:
        values[np.equal(values, None)] = ""  # type: ignore[call-overload]
    is_fixed = len(values) and known.form(name) and (values == values[0]).all()
    return np.broadcast_to(values[:1].copy(), values.shape) if is_fixed else values


def _assemble(columns: _Columns, known: _Format, record: Mapping[str, Any]) -> "xr.Dataset":
    if not any(map(len, columns.values())):
        raise InputError("it has a header but no rows. Run its sweep again.")
    names = list(columns)
    data = {name: columns[name] for name in known.results(names)}
    # The fixed parameters follow the results. One that has come to vary, by a join, is a coordinate like the rest.
    after = [name for name in names[names.index(next(iter(data))) :] if known.form(name)]
    fixed = {name: columns[name][0] for name in after if (columns[name] == columns[name][0]).all()}
    coords = {name: values for name, values in columns.items() if name not in (*data, *fixed)}
    if len(fixed) < len(after):
        record = {key: value for key, value in record.items() if key != "system"}
    if coords and all(known.form(name) for name in coords):
        for shape, rows in _possible_grids(list(coords.values()), record.get("shape", ())):
            if axes := _axes({name: values[rows] for name, values in coords.items()}, shape):
                return _dataset(axes, True, {name: values[rows] for name, values in data.items()}, fixed, record)
    return _dataset({name: np.array(values) for name, values in coords.items()}, False, data, fixed, record)


def _possible_grids(coords: list[np.ndarray], stored: Sequence[int]) -> Iterator[tuple[Sequence[int], Any]]:
    """Shapes and orders of the rows, the likeliest first: as stored, by the distinct values, and with sorted axes."""
    yield stored if len(coords) > 1 else [len(coords[0])], slice(None)
    axes = [np.unique(column) for column in coords]
    shape = [len(axis) for axis in axes]
    if math.prod(shape) == len(coords[0]):
        yield shape, slice(None)
        yield shape, np.argsort(np.ravel_multi_index([*map(np.searchsorted, axes, coords)], shape))


def _axes(coords: _Columns, shape: Sequence[int]) -> _Columns | None:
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
