"""The columns of a list or a table, with only the rows that are probes."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastaoi import progress
from fastaoi.errors import InputError
from fastaoi.files.logs.columns import TITLE, Column, is_number, names_a_latency, says_lost
from fastaoi.files.logs.found import leave_out
from fastaoi.files.tables import Cells, IsName, as_list

_NUMBERS = re.compile(r"[-+\[\d.,][-+\[\]\d\s.,;eE]*")  # a line such as "12.5" or "[12.5, 13]"
_LIST_SEPARATOR = re.compile(r"\s*;\s*|,?\s+")  # leaves the decimal commas in "1,5; 2,5" and "1,5 2,5"
_SEVERAL_CELLS = re.compile(r"[\s;]|,.*[,.]|\..*,")  # "1 12", "1,12,13" or "1,12.5", but not "12,5"
_MISTYPED_NUMBER = re.compile(r"[\d.,]+\D?[\d.]*")  # "12o.5"
_TOTAL = (
    r"^[^\pL\d]*(?:grand |sub)?(?:totals?|totale|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|promedio|median"
    r"|min|minimum|max|maximum|std|stdev|stddev|count|итого|合計|合计|平均)(?: \pL+)?[^\pL]*(?:ms)?$"
)
_MOST_TOTALS = 10


def is_list(first_line: str) -> bool:
    return bool(_NUMBERS.fullmatch(first_line.strip(' \t"')))


def of_list(lines: list[str]) -> list[Column]:
    """One number in each line, or all of them in one."""
    numbered = {row: line.strip() for row, line in enumerate(lines, 1) if not line.startswith("#")}
    while not numbered[next(reversed(numbered))]:
        numbered.popitem()
    filled = [line for line in numbered.values() if line]
    if len(filled) == 1:
        line = filled[0].strip("[],; ")
        cells = _LIST_SEPARATOR.split(line) if _LIST_SEPARATOR.search(line) else line.split(",")
        return [Column("", cells, [f"1, number {place}" for place in range(1, len(cells) + 1)], ".")]
    cells = [line.strip('",;') for line in numbered.values()]
    pairs = [cell.split(",") for cell in cells[:50] if cell[:1].isdecimal()]
    counts_up = (
        len(pairs) > 1
        and all(len(pair) == 2 and pair[0].isdecimal() for pair in pairs)
        and (np.diff([float(pair[0]) for pair in pairs]) > 0).all()
    )
    if counts_up or _SEVERAL_CELLS.search(filled[0].strip('",;')):
        raise InputError("there are several columns and no header. Add a first row of names, such as seq,rtt_ms.")
    columns = _without_totals([Column("", cells, list(numbered), ".")])
    if columns[0].matches(",").any():
        progress.caution("The commas are read as decimal marks. If they separate columns, add a header row.")
    return columns


def of_table(read: Callable[[IsName], Cells], is_wanted: IsName | None, keeps_blanks: bool) -> list[Column]:
    """The header is the row that has a wanted title, or else the first."""
    table = read(is_wanted) if is_wanted else None
    if not (table and is_wanted and any(map(is_wanted, table.header))) or _is_below_a_title(table):
        table = read(lambda title: TITLE.fullmatch(title) or is_number(title))
    header, columns, rows, mark = table
    if not any(header):
        raise InputError("the file is empty. Give a latency in each row.")
    if not any(map(is_wanted or names_a_latency, header)) and _is_a_probe(header):
        columns = [[cell, *as_list(cells)] for cell, cells in zip(header, columns, strict=True)]
        header, rows = [""] * len(header), [1, *rows]
    blank = rows[-1] - rows[0] + 1 - len(rows) if len(rows) else 0
    # In a lone column, an empty row is an empty cell, unless the file is double-spaced.
    if blank and keeps_blanks and len(header) == 1 and (np.diff(rows) == 1).any():
        cells = dict(zip(rows, as_list(columns[0]), strict=True))
        rows = range(rows[0], rows[-1] + 1)
        columns = [[cells.get(row, "") for row in rows]]
    elif blank:
        progress.caution(f"{blank:,} empty rows are left out.")
    return _without_totals([Column(title, cells, rows, mark) for title, cells in zip(header, columns, strict=True)])


def _is_below_a_title(table: Cells) -> bool:
    """As where "Latency log" stands above "sent,received"."""
    first = as_list(table.columns[0][:1])
    return len(table.header) == len(first) == 1 and bool(re.fullmatch(r"\D+[,;\t]\D+", str(first[0])))


def _is_a_probe(header: list[str]) -> bool:
    """Whether the row that was taken for the header is none."""
    return any(is_number(title) or _MISTYPED_NUMBER.fullmatch(title) for title in header) or all(map(says_lost, header))


def _without_totals(columns: list[Column]) -> list[Column]:
    """A label such as "Total" marks one among numbers or dates. Among other text, it does so only at the end."""
    rows = columns[0].rows
    comments = columns[0].matches("^# ")
    totals = np.zeros(len(rows), bool)
    for column in columns:
        labels = column.matches(_TOTAL)
        at_end = np.logical_and.accumulate(labels[::-1])[::-1]
        if labels.any() and (column.holds_numbers or column.holds_dates):
            totals |= labels
        elif at_end.sum() <= _MOST_TOTALS and (labels == at_end).all() and not labels.all():
            totals |= at_end
    leave_out([rows[place] for place in np.flatnonzero(totals).tolist()], "a total or another summary")
    return select(columns, ~(totals | comments))


def select(columns: list[Column], kept: np.ndarray) -> list[Column]:
    if kept.all():
        return columns
    places = np.flatnonzero(kept).tolist()
    rows = [columns[0].rows[place] for place in places]
    return [
        replace(
            column,
            cells=[column.cells[place] for place in places]
            if isinstance(column.cells, list)
            else column.cells.filter(kept),
            rows=rows,
        )
        for column in columns
    ]
