"""Reads sweep results back."""

import csv
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastaoi.files import versions
from fastaoi.files.datasets import ERROR, POINT, assemble, attributes, is_result
from fastaoi.files.text import unguard
from fastaoi.memory import check_memory
from fastaoi.model.parameters import Form, form_of, parameter_named

if TYPE_CHECKING:
    import xarray as xr


def read_parquet(path: Path) -> "xr.Dataset":
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        record = json.loads((file.schema_arrow.metadata or {}).get(b"fastaoi", "{}"))
        if not record:
            raise ValueError("it has no fastaoi metadata")
        versions.check_version(record["format_version"], versions.RESULTS, "it")
        names = file.schema_arrow.names
        inputs, results, fixed = _split(names, record["format_version"])
        check_memory(file.metadata.num_rows, len(results) + 2, "Read it in parts with pyarrow or Dask.")

        def column(name: str) -> np.ndarray:
            return np.require(file.read([name])[name].to_numpy(), requirements="W")

        shape, top = record["shape"], next(file.iter_batches(1))
        coords = {
            name: column(name) if POINT in names else _axis(column(name), shape, place)
            for place, name in enumerate(inputs)
        }
        attrs = attributes({name: top[name][0].as_py() for name in fixed}, record)
        return assemble(coords, POINT not in names, {name: column(name) for name in results}, attrs)


def read_csv(path: Path) -> "xr.Dataset":
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.reader(file)
        written, first = next(rows, []), next(rows, [])
    if versions.COLUMN not in written:
        raise ValueError(f"it has no column {versions.COLUMN}. To solve a table of points, pass it to sweep")
    names, version = [unguard(name) for name in written], int(float(first[written.index(versions.COLUMN)]))
    versions.check_version(version, versions.RESULTS, "it")
    types = {name: pa.type_for_alias(_type_of(name, version)) for name in names}
    table = arrow_csv.read_csv(
        path,
        arrow_csv.ReadOptions(column_names=names, skip_rows_after_names=1),
        arrow_csv.ParseOptions(newlines_in_values=True),
        arrow_csv.ConvertOptions(column_types=types, null_values=[]),
    )
    columns = {name: np.require(table[name].to_numpy(), requirements="W") for name in names}
    del columns[versions.COLUMN]
    for texts in columns.values():
        if texts.dtype == object:
            texts[:] = [unguard(text) for text in texts]
    _, results, fixed = _split(list(columns), version)
    # A spreadsheet may have moved or added columns. Only a parameter with one value is fixed.
    fixed = [name for name in fixed if _is_parameter(name, version) and len(np.unique(columns[name])) == 1]
    coords = {name: column for name, column in columns.items() if name not in (POINT, *results, *fixed)}
    is_table = POINT in columns or not coords or not all(_is_parameter(name, version) for name in coords)
    axes = None if is_table else _find_axes(coords)
    attrs = attributes({name: columns[name][0] for name in fixed}, {})
    return assemble(axes or coords, bool(axes), {name: columns[name] for name in results}, attrs)


def _is_parameter(name: str, version: int) -> bool:
    return parameter_named(name) is not None and versions.first_to_know([name]) <= version


def _is_result(name: str, version: int) -> bool:
    return is_result(name) and versions.first_to_know([name]) <= version


def _type_of(name: str, version: int) -> str:
    if _is_parameter(name, version):
        return {Form.FLAG: "bool", Form.WORD: "string"}.get(form_of(name), "float64")
    return "float64" if _is_result(name, version) else "string"


def _split(names: list[str], version: int) -> tuple[list[str], list[str], list[str]]:
    """The columns before the results, the results, and those after."""
    results = [name for name in names if _is_result(name, version) or name == ERROR]
    first = names.index(results[0])
    return [name for name in names[:first] if name != POINT], results, [n for n in names[first:] if n not in results]


def _axis(column: np.ndarray, shape: Sequence[int], place: int) -> np.ndarray:
    return column[:: math.prod(shape[place + 1 :])][: shape[place]].copy()


def _find_axes(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray] | None:
    """The axes of the grid that the rows run through, or None if they have been filtered or sorted."""
    size, shape = len(next(iter(columns.values()))), [len(np.unique(column)) for column in columns.values()]
    if len(shape) == 1:
        return columns
    if math.prod(shape) != size:
        return None
    axes = {name: _axis(column, shape, place) for place, (name, column) in enumerate(columns.items())}
    grids = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    matches = all((column.reshape(shape) == grid).all() for column, grid in zip(columns.values(), grids, strict=True))
    return axes if matches else None
