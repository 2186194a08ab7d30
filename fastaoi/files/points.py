"""Tables of points, from CSV, xlsx or a DataFrame."""

import csv
import difflib
import io
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.files.atomic import read_bytes
from fastaoi.files.cells import decimal_marks, parse_cell
from fastaoi.files.datasets import is_reserved
from fastaoi.files.headers import check_label, parameter_of
from fastaoi.files.text import decode
from fastaoi.model.dispatch import BUILT_IN
from fastaoi.model.parameters import PARAMETERS, Form, form_of, split_name

if TYPE_CHECKING:
    import pandas as pd

_HEADER_ROWS = 50
_Rows = list[tuple[int, list[Any]]]


class Table(NamedTuple):
    values: dict[str, Any]
    """The columns that are parameters, by their proper names."""
    labels: dict[str, np.ndarray]
    rows: Sequence[object]
    """What the user calls each row."""


def read_points(path: Path) -> Table:
    data = read_bytes(path)
    try:
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("this is an old or encrypted Excel file. Save it as xlsx or CSV.")
        rows, mark = (_read_workbook(data), ".") if data.startswith(b"PK\x03\x04") else _read_text(decode(data, "this"))
        return _from_rows(rows, mark)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def from_frame(frame: "pd.DataFrame") -> Table:
    if any(name is not None and parameter_of(name) for name in frame.index.names):
        frame = frame.reset_index()
    columns = []
    for _, column in frame.items():
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        columns.append(column.to_numpy() if plain else column.astype(object).where(column.notna(), None).tolist())
    return _from_columns([str(name) for name in frame.columns], columns, frame.index, ".")


def _read_text(text: str) -> tuple[_Rows, str]:
    """The rows, split at the delimiter that gives the best header; and the decimal mark that it suggests."""

    def split(delimiter: str, source: str) -> _Rows:
        reader = csv.reader(io.StringIO(source, newline=""), delimiter=delimiter, skipinitialspace=True, strict=False)
        try:
            return [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise ValueError(f"row {reader.line_num}: {error}. Look for a quote that is never closed.") from None

    top = "\n".join(text[:100_000].splitlines()[:_HEADER_ROWS])
    # On a tie the file has one column, in which a comma can only be a decimal mark.
    delimiter = max("\t;,|", key=lambda delimiter: _find_header(split(delimiter, top))[0])
    rows = split(delimiter, text)
    if rows and text.count('"') % 2 and any("\n" in cell for cell in rows[-1][1]):
        raise ValueError(
            f"a quote is never closed after row {rows[-2][0] if len(rows) > 1 else 0}. Close or remove it."
        )
    return rows, "" if delimiter == ";" else "."


def _read_workbook(data: bytes) -> _Rows:
    import openpyxl

    try:
        book, sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True), {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record a wrong size
            sheets[sheet.title] = [(number, list(row)) for number, row in enumerate(sheet.values, 1)]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"this is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from None
    tables = [title for title, rows in sheets.items() if _find_header(rows)[0]]
    if len(tables) > 1:
        raise ValueError(f"the sheets {', '.join(map(repr, tables))} all hold points. Keep one in each file.")
    return sheets[tables[0]] if tables else []


def _find_header(rows: _Rows) -> tuple[int, int]:
    """The most parameters that one of the top rows names, and the first such row."""
    counts = [sum(parameter_of(cell) is not None for cell in row) for _, row in rows[:_HEADER_ROWS]]
    return max(counts, default=0), counts.index(max(counts)) if counts else 0


def _from_rows(rows: _Rows, mark: str) -> Table:
    rows = [(number, row) for number, row in rows if any(map(_text, row))]
    found, top = _find_header(rows)
    if not found:
        for cell in re.split(r"[,;\t]", ",".join(map(_text, rows[0][1]))) if rows else []:
            check_label(cell)
        raise ValueError("no header names a parameter. Start with a row such as mu1,mu2,freeze,k.")
    header = [_text(cell) for cell in rows[top][1]]
    body = [(number, row) for number, row in rows[top + 1 :] if not _is_comment(row, header)]
    for number, row in body:
        if any(map(_text, row[len(header) :])):
            raise ValueError(
                f"row {number} has {len(row)} cells, but the header has {len(header)}. Name every column, quote text "
                "that holds the delimiter, and separate by semicolons if numbers have decimal commas."
            )
    columns = [[_cell(row, place) for _, row in body] for place in range(len(header))]
    return _from_columns(header, columns, [number for number, _ in body], mark)


def _cell(row: list[Any], place: int) -> Any:
    cell = row[place] if place < len(row) else None
    return cell.strip() if isinstance(cell, str) else cell


def _is_comment(row: list[Any], header: list[str]) -> bool:
    alone = not any(map(_text, row[1:]))
    return _text(row[0]).startswith("# ") and (alone or parameter_of(header[0]) is not None)


def _from_columns(header: list[str], columns: list[Any], rows: Sequence[object], mark: str) -> Table:
    cells: dict[str, Any] = {}
    labels: dict[str, np.ndarray] = {}
    for place, (title, column) in enumerate(zip(header, columns, strict=True), 1):
        name = parameter_of(title)
        if name and _is_label_after_all(name, column):
            progress.notice(f"The column {title!r} holds no values of the parameter {name}, so it is kept as text.")
            labels[f"input_{title}" if title in labels else title] = _as_text(column)
        elif name:
            if name in cells:
                raise ValueError(f"two columns give {name}, one of them as {title!r}. Remove one.")
            cells[name] = column
        elif title or any(map(_text, column)):
            check_label(title)
            name = title or f"column_{place}"
            while name in labels or is_reserved(name):
                name = f"input_{name}"
            labels[name] = _as_text(column)
    if not cells:
        raise ValueError(f"none of the columns {header} is a parameter. Name some mu1, mu2, freeze or k.")
    if not len(rows):
        raise ValueError("the table has a header but no points. Add a row for each point.")
    marks = decimal_marks({cell for column in cells.values() if isinstance(column, list) for cell in column}, mark)
    return Table({name: _parse_column(name, column, rows, marks) for name, column in cells.items()}, labels, rows)


def _as_text(column: Any) -> np.ndarray:
    return np.array(["" if cell is None or cell != cell else str(cell) for cell in column], object)


def _is_label_after_all(name: str, column: Any) -> bool:
    """A column named like a later parameter was once free text, and stays so unless a cell suggests otherwise."""
    parameter = PARAMETERS[split_name(name)[0]]
    if parameter.version == 1:
        return False
    for cell in set(map(_text, column)) - {""}:
        if parameter.form == Form.WORD and (re.search(r"[_.:(]", cell) or difflib.get_close_matches(cell, BUILT_IN)):
            return False
        with suppress(ValueError):
            parse_cell(name, cell, {"."})
            return False
    return any(map(_text, column))


def _parse_column(name: str, cells: Any, rows: Sequence[object], marks: set[str]) -> np.ndarray:
    if isinstance(cells, np.ndarray) and (form_of(name) in (Form.REAL, Form.WHOLE) or cells.dtype == bool):
        return cells
    known: dict[tuple[type, object], float | bool | str] = {}
    for row, cell in zip(rows, cells, strict=True):
        if (type(cell), cell) not in known:
            try:
                known[type(cell), cell] = parse_cell(name, cell, marks)
            except ValueError as error:
                raise ValueError(f"row {row}, column {name}: {error}") from None
    return np.array([known[type(cell), cell] for cell in cells])


def _text(cell: object) -> str:
    return "" if cell is None else str(cell).strip()
