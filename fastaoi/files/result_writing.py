"""Writes sweep results as CSV or Parquet, with one row a point.

Both files have the same columns, in this order: `point` and the labels (for a table), the swept parameters, the
results, `error` (if any point failed), and the fixed parameters. CSV ends with the goal of an optimised sweep,
and its format version.
"""

import csv
import io
import json
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.files import versions
from fastaoi.files.access import guard
from fastaoi.files.datasets import ERROR, GOAL_COLUMNS, POINT, provenance, reasons, shown, version_of
from fastaoi.studies.layout import Layout

if TYPE_CHECKING:
    import pyarrow as pa

SUFFIXES = (".csv", ".parquet")
_ROWS = 1 << 18

Block = tuple[int, Floats, Mapping[int, str]]
"""The first point's number, the values by variable and point, and the reasons for failures by point number."""


def write_results(
    path: Path,
    layout: Layout,
    variables: Sequence[str],
    blocks: Iterable[Block],
    any_failed: bool,
    about: Mapping[str, str],
) -> None:
    tables = (_arrow_table(layout, variables, block, any_failed) for block in blocks)
    if path.suffix.lower() == ".csv":
        with path.open("wb") as file:
            # Excel reads a file as UTF-8 only if it starts with a byte-order mark.
            texts = chain(layout.labels, *(texts for texts in layout.labels.values() if texts.dtype == object))
            file.write(b"" if not any_failed and all(text.isascii() for text in texts) else b"\xef\xbb\xbf")
            for piece in _csv_pieces(tables, version_of(layout, variables), about):
                file.write(piece)
        return
    import pyarrow.parquet as pq

    first = next(tables)
    record = provenance(layout, about) | {"format_version": version_of(layout, variables), "shape": layout.shape}
    schema = first.schema.with_metadata({"fastaoi": json.dumps(record)})
    repeating = [name for name in schema.names if name not in (*variables, POINT)]
    with pq.ParquetWriter(path, schema, use_dictionary=repeating) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def csv_bytes(
    layout: Layout, variables: Sequence[str], values: Floats, failures: Mapping[int, str], about: Mapping[str, str]
) -> Iterator[bytes]:
    """The CSV of results that are in memory, in pieces."""
    blocks = in_blocks(layout.size, lambda start, stop: values[:, start:stop], iter(failures.items()))
    tables = (_arrow_table(layout, variables, block, bool(failures)) for block in blocks)
    return _csv_pieces(tables, version_of(layout, variables), about)


def in_blocks(
    size: int, read: Callable[[int, int], Floats], failures: Iterator[tuple[int, str]]
) -> Generator[Block, None, None]:
    """Cut results into blocks of a fixed size, so that a file does not depend on how the work was cut."""
    waiting = next(failures, None)
    with progress.bar("writing", size, " points") as advance:
        for start in range(0, size, _ROWS):
            stop, failed = min(start + _ROWS, size), {}
            while waiting and waiting[0] < stop:
                failed[waiting[0]], waiting = waiting[1], next(failures, None)
            yield start, read(start, stop), failed
            advance(stop - start)


def _csv_pieces(tables: Iterable["pa.Table"], version: int, about: Mapping[str, str]) -> Iterator[bytes]:
    import pyarrow as pa
    from pyarrow.csv import WriteOptions, write_csv

    goal = {column: about[key] for column, key in GOAL_COLUMNS.items() if key in about}
    for number, table in enumerate(tables):
        for column, text in goal.items():
            table = table.append_column(column, pa.repeat(text, len(table)))
        table = table.append_column(versions.COLUMN, pa.repeat(max(3 if goal else 1, version), len(table)))
        for place, column in enumerate(table.schema):
            if column.type == pa.string():
                table = table.set_column(place, column, pa.array(map(guard, table[place].to_pylist()), pa.string()))
        if not number:
            header = io.StringIO()
            csv.writer(header).writerow(map(guard, table.column_names))
            yield header.getvalue().removesuffix("\r\n").encode() + b"\n"
        body = io.BytesIO()
        write_csv(table, body, WriteOptions(include_header=False))
        yield body.getvalue()


def _arrow_table(layout: Layout, variables: Sequence[str], block: Block, any_failed: bool) -> "pa.Table":
    import pyarrow as pa

    start, values, failures = block
    stop = start + values.shape[1]
    columns: dict[str, Any] = {} if layout.is_grid else {POINT: np.arange(start, stop)}
    columns |= {
        name: pa.array(texts[start:stop], pa.string() if texts.dtype == object else None)
        for name, texts in layout.labels.items()
    }
    columns |= dict(layout.points(start, stop).columns) | dict(zip(variables, values, strict=True))
    if any_failed:
        columns[ERROR] = pa.array(reasons(start, stop, failures), pa.string())
    for name, value in shown(layout.fixed, variables).items():
        columns[name] = np.full(stop - start, value, {str: object, bool: bool}.get(type(value), float))
    return pa.table(columns)
