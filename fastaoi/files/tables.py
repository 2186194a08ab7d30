"""The one way in for tables: points, results, latencies and the states of a chain, as CSV or as an xlsx workbook.

It finds the encoding, the delimiter and the header, and leaves the meaning of the cells to its callers.
"""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.errors import InputError, LimitError, explained
from fastaoi.files.access import decode, read_bytes

MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 50_000_000
"""Both are limits on a workbook, which can unpack to a thousand times its size."""

FENCE = r"(?m)^ *(?:```|~~~)[^\r\n]*"
"""The lines around a block in Markdown."""

_HEADER_ROWS = 50
_Row = tuple[int, list[Any]]
IsName = Callable[[str], object]
"""Whether a cell could be the name of a column. The header is the top row with the most such cells."""


class Cells(NamedTuple):
    """A table below its header, without empty rows. If no name was found, it has only its first row."""

    header: list[str]
    columns: list[Any]
    """Arrow arrays of text for a CSV file, and lists of values for a workbook."""
    rows: Sequence[int]
    """What the user calls each row."""
    mark: str
    """The decimal mark to assume where no cell proves one, or ""."""


def read_table(path: Path, is_name: IsName, most_bytes: float | None = None, mend: Callable[[str], str] = str) -> Cells:
    """`mend` may change the text of a CSV file before it is split."""
    data = read_bytes(path, most_bytes)
    return table_of_workbook(data, is_name) if is_workbook(data) else table_of_text(mend(decode(data)), is_name)


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file. Save it as xlsx or CSV.")
    return data.startswith(b"PK\x03\x04")


def as_list(column: Any) -> list[Any]:
    return column if isinstance(column, list) else column.to_pylist()


def text_of(cell: object) -> str:
    return "" if cell is None else str(cell).strip()


def table_of_text(text: str, is_name: IsName) -> Cells:
    import pyarrow as pa

    top = "\n".join(text[:200_000].splitlines()[:_HEADER_ROWS])
    # On a tie the file has one column, in which a comma can only be a decimal mark.
    delimiter = max("\t;,|", key=lambda delimiter: _find_header(list(_split(top, delimiter)), is_name)[0])
    mark = "" if delimiter == ";" else "."
    if cells := _read_regular(text, delimiter, is_name, mark):
        return cells
    rows = list(_split(text, delimiter))
    if rows and text.count('"') % 2 and any("\n" in cell for cell in rows[-1][1]):
        raise InputError(
            f"a quote is never closed after row {rows[-2][0] if len(rows) > 1 else 0}. Close or remove it."
        )
    cells = _from_rows(rows, is_name, mark)
    return cells._replace(columns=[pa.array([cell or "" for cell in column], pa.string()) for column in cells.columns])


def _split(text: str, delimiter: str) -> Iterator[_Row]:
    """Each row, with the number of its last line."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        yield from ((reader.line_num, row) for row in reader)
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: {error}. Look for a quote that is never closed.") from None


def _read_regular(text: str, delimiter: str, is_name: IsName, mark: str) -> Cells | None:
    """The quick way, by Arrow, for a header in the first line and rows that are all as long and none empty."""
    import pyarrow as pa
    from pyarrow import compute
    from pyarrow import csv as arrow_csv

    top = list(islice(_split(text[:200_000], delimiter), _HEADER_ROWS))
    found, place = _find_header(top, is_name)
    if not found or place or top[0][0] != 1 or f"{delimiter} " in text or text.count('"') % 2:
        return None
    names = [str(number) for number in range(len(top[0][1]))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names, skip_rows_after_names=1),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    filled = (compute.not_equal(compute.utf8_trim_whitespace(column), "").to_numpy() for column in table.columns)
    if not any(so_far.all() for so_far in accumulate(filled, np.logical_or)):  # the first column often settles it
        return None
    return Cells([cell.strip() for cell in top[0][1]], table.columns, range(2, len(table) + 2), mark)


def table_of_workbook(data: bytes, is_name: IsName) -> Cells:
    """From the one sheet that has a header."""
    import openpyxl

    errors = zipfile.BadZipFile, KeyError, OSError, SyntaxError, EOFError
    with explained("this is not a readable xlsx workbook", "Save it again as xlsx or CSV.", *errors):
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise LimitError(
                f"this workbook unpacks to {unpacked / 1e6:,.0f} MB, past the limit of {MAX_UNPACKED_BYTES / 1e6:,.0f} "
                "MB. Save its table as CSV."
            )
        books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)]
        tops = {sheet.title: list(islice(_sheet_rows(sheet), _HEADER_ROWS)) for sheet in books[0].worksheets}
        titles = [title for title, rows in tops.items() if _find_header(rows, is_name)[0]]
        if len(titles) > 1:
            raise InputError(f"the sheets {', '.join(map(repr, titles))} all hold such a table. Keep one in each file.")
        if not titles:
            return _from_rows(next(filter(None, tops.values()), []), is_name, ".")
        rows = list(_sheet_rows(books[0][titles[0]]))
        _check_formulas(books[1][titles[0]], dict(rows), data)
    if others := [title for title, top in tops.items() if top and title != titles[0]]:
        progress.caution(f"Only the sheet {titles[0]!r} is read, and not {', '.join(map(repr, others))}.")
    return _from_rows(rows, is_name, ".")


def _sheet_rows(sheet: Any) -> Iterator[_Row]:
    sheet.reset_dimensions()  # some programs record a wrong size
    cells = 0
    for number, row in enumerate(sheet.values, 1):
        cells += len(row) + 1
        if cells > MAX_CELLS:
            raise LimitError(f"the sheet {sheet.title!r} spans over {MAX_CELLS:,} cells. Save its table as CSV.")
        if any(cell is not None for cell in row):
            yield number, list(row)


def _check_formulas(sheet: Any, values: dict[int, list[Any]], data: bytes) -> None:
    """A formula has a value only once a spreadsheet has saved it. Until then it reads as an empty cell."""
    from openpyxl.utils import get_column_letter

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        if not any(re.search(rb"<(\w+:)?f[ >]", xml) for xml in sheets):
            return
    for number, row in _sheet_rows(sheet):
        saved = values.get(number, [])
        for place, cell in enumerate(row):
            formula = getattr(cell, "text", cell)
            if str(formula).startswith("=") and (place >= len(saved) or saved[place] is None) and '""' not in formula:
                raise InputError(
                    f"cell {get_column_letter(place + 1)}{number} holds the formula {formula} with no saved value. "
                    "Open the workbook in a spreadsheet program, and save it."
                )


def _find_header(rows: list[_Row], is_name: IsName) -> tuple[int, int]:
    """The most names that one of the top rows holds, and the first such row."""
    counts = [sum(bool(is_name(text_of(cell))) for cell in row) for _, row in rows[:_HEADER_ROWS]]
    return max(counts, default=0), counts.index(max(counts)) if counts else 0


def _from_rows(rows: list[_Row], is_name: IsName, mark: str) -> Cells:
    rows = [(number, row) for number, row in rows if any(map(text_of, row))]
    if not rows:
        return Cells([], [], [], mark)
    found, top = _find_header(rows, is_name)
    header, body = [text_of(cell) for cell in rows[top][1]], rows[top + 1 :] if found else []
    if skipped := [
        number for number, row in rows[:top] if sum(bool(text_of(cell)) for cell in row) >= max(len(header), 2)
    ]:
        progress.caution(f"Row {skipped[0]} stands above the header in row {rows[top][0]}, so it is not read.")
    for number, row in body:
        if any(map(text_of, row[len(header) :])) and not text_of(row[0]).startswith("# "):
            raise InputError(
                f"row {number} has {len(row)} cells, but the header has {len(header)}. Name every column, quote text "
                "that holds the delimiter, and separate by semicolons if numbers have decimal commas."
            )
    columns = [[row[place] if place < len(row) else None for _, row in body] for place in range(len(header))]
    return Cells(header, columns, [number for number, _ in body], mark)
