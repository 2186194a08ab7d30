"""A table of transitions in a CSV or xlsx file, with the columns from, to, rate and resets."""

import re
from pathlib import Path
from typing import Any

from fastaoi.errors import InputError, located
from fastaoi.files import tables
from fastaoi.files.access import decode, read_bytes
from fastaoi.files.cells import decimal_marks, parse_number

_MAX_BYTES = 2e7
_COLUMNS = ("from", "to", "rate", "reset")
_RESET = r"\w+ *= *(\w+|min\(.*\))"
_SIGNS = str.maketrans("−×·\u00a0；", "-** ;")
_COMMA = "\uff0c"  # hides the commas of min(x0, x1) from the CSV reader, since people type it with no quotes


def read_transitions(path: Path) -> dict[int, tuple[Any, ...]]:
    """The rows for `HybridSystem`, by their numbers in the file. Other columns are notes."""
    if tables.is_workbook(data := read_bytes(path, _MAX_BYTES)):
        cells = tables.table_of_workbook(data, _column_of)
    else:
        text = re.sub(r"(?i)min *\([\w ,]*\)", lambda least: least[0].replace(",", _COMMA), decode(data))
        cells = tables.table_of_text(text, _column_of)
    names = list(map(_column_of, cells.header))
    if faulty := [name for name in _COLUMNS if names.count(name) != 1]:
        raise InputError(f"it has no single column {faulty[0]!r}. Start with the header from,to,rate,resets.")
    columns = [[_text(cell) for cell in tables.as_list(column)] for column in cells.columns]
    marks, rows = decimal_marks(columns[names.index("rate")], cells.mark), {}
    for number, *row in zip(cells.rows, *columns, strict=True):
        origin, target, rate, resets = (row[names.index(name)] for name in _COLUMNS)
        with located(f"row {number}"):
            if any(re.fullmatch(_RESET, cell) for cell in row[names.index("reset") + 1 :]):
                raise InputError("a reset stands after the column of resets. Put quotes around all of the row's.")
            if not row[0].startswith("# "):
                rows[number] = _state(origin), _state(target), _rate(rate, marks), resets.removeprefix("-")
    return rows


def _column_of(title: str) -> str | None:
    name = title.strip("\"' \u00a0").casefold().removesuffix("s")
    return name if name in _COLUMNS else None


def _text(cell: object) -> str:
    return tables.text_of(cell).translate(_SIGNS).replace(_COMMA, ",")


def _state(text: str) -> int | str:
    """A name such as 01 stays a text."""
    return int(float(text)) if re.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.0+)?(E\+00)?", text) else text


def _rate(text: str, marks: set[str]) -> float | str:
    """In arithmetic, a comma is a decimal mark unless it could be grouping thousands."""
    if re.fullmatch(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?", text):
        return parse_number(text, marks)
    return re.sub(r"(?<=[0-9]),(?![0-9]{3}\b)(?=[0-9])", ".", text)
