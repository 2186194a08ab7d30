"""Tables of points, from CSV, xlsx or a DataFrame."""

import difflib
import re
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.errors import InputError, did_you_mean
from fastaoi.files.access import reading
from fastaoi.files.cells import (
    decimal_marks,
    holds_labels,
    parameter_of,
    parse_cell,
    parse_column,
    parse_number,
    plain_numbers,
    squeeze,
)
from fastaoi.files.formats import is_reserved
from fastaoi.files.tables import as_list, read_table, text_of
from fastaoi.model.parameters import PARAMETERS, Form, form_of

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 1e9
# Names near those that format version 2 added, such as "shape1", get only a notice: scripts use them as labels.
_EASILY_MISSPELT = [
    f"{kind}{place}"
    for kind, parameter in PARAMETERS.items()
    for place in (range(1, 10) if parameter.among else [""])
    if parameter.version == 1
]
# These match a squeezed header. "?" is what a wrong encoding leaves of μ or λ.
_LOOKALIKES = re.compile(
    r"(?:mean|erlang|service|packet)?(?:mu|μ|u|m|rate|loss|order|\?)[a-z]?[0-9]+[a-z]?"  # rate1, mu0, packetloss2
    r"|mu|μ|loss|rate|\?|serviceorder"  # with no number
    r"|(?:mean|no)?(?:freez|preempt).{0,8}"  # meanfreeze, freezetime, preemption
    r"|erlang(?:k|order)?|k(?:[0-9]+|k|val|value|order|phases)"  # erlangk, kvalue
)
_SUMMARY = re.compile(
    r"\s*((grand|sub) ?)?(totals?|totale|sum|summe|suma|somme|gesamt\w*|average|mean|итого|合計|合计)\b", re.I
)


class PointColumns(NamedTuple):
    values: dict[str, Any]
    """The columns that are parameters, by their proper names."""
    labels: dict[str, np.ndarray]
    rows: Sequence[object]
    """What the user calls each row."""


def read_points(path: Path, names: Collection[str] | None = None) -> PointColumns:
    """`names` are the parameters of a table of transitions. By default, they are those of a `System`."""
    name_of = partial(parameter_of, names=names)
    with reading(path):
        header, cells, rows, mark = read_table(path, name_of, MAX_BYTES)
        if not any(map(name_of, header)):
            for title in re.split(r"[,;\t]", ",".join(header)):
                _check_label(title, names)
            example = ",".join(names or ("mu1", "mu2", "freeze", "k"))
            raise InputError(f"no header names a parameter. Start with a row such as {example}.")
        columns = [[cell.strip() if isinstance(cell, str) else cell for cell in as_list(column)] for column in cells]
        # A label may start like a comment, but then its row has other cells.
        comments = {row for row, first in enumerate(columns[0]) if isinstance(first, str) and first.startswith("# ")}
        if comments := {row for row in comments if name_of(header[0]) or not any(text_of(c[row]) for c in columns[1:])}:
            rows = [number for row, number in enumerate(rows) if row not in comments]
            columns = [[cell for row, cell in enumerate(column) if row not in comments] for column in columns]
        return _from_columns(header, columns, rows, mark, names)


def from_frame(frame: "pd.DataFrame", names: Collection[str] | None = None) -> PointColumns:
    """An index other than 0, 1, 2, ... is kept among the labels, so that the results can be joined to the frame."""
    if any(name is not None and parameter_of(name, names) for name in frame.index.names):
        frame = frame.reset_index()
    columns = []
    for _, column in frame.items():
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        columns.append(column.to_numpy() if plain else column.astype(object).where(column.notna(), None).tolist())
    table = _from_columns([str(name) for name in frame.columns], columns, frame.index, ".", names)
    if frame.index.names != [None] or not np.array_equal(frame.index, np.arange(len(frame))):
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level).to_numpy()
            title = str(name) if name is not None else "index" if frame.index.nlevels == 1 else f"level_{level}"
            _add_label(table.labels, title, values if values.dtype.kind in "biufM" else _as_text(values))
    return table


def _from_columns(
    header: list[str], columns: list[Any], rows: Sequence[object], mark: str, names: Collection[str] | None
) -> PointColumns:
    cells: dict[str, Any] = {}
    labels: dict[str, np.ndarray] = {}
    for place, (title, column) in enumerate(zip(header, columns, strict=True), 1):
        name = parameter_of(title, names)
        if name and names is None and holds_labels(name, column):
            progress.caution(f"The column {title!r} holds no values of the parameter {name}, so it is kept as text.")
            _add_label(labels, title, _as_text(column))
        elif name:
            if name in cells:
                raise InputError(f"two columns give {name}, one of them as {title!r}. Remove one.")
            cells[name] = column
        elif title or any(map(text_of, column)):
            _check_label(title, names)
            _add_label(labels, title or f"column_{place}", _as_text(column))
    if not cells:
        raise InputError(
            f"none of the columns {header} is a parameter. Name some {', '.join(names or ['mu1, mu2, freeze or k'])}."
        )
    if not len(rows):
        raise InputError("the table has a header but no points. Add a row for each point.")
    marks = decimal_marks((cell for column in cells.values() if isinstance(column, list) for cell in column), mark)
    table = PointColumns(
        {name: _parse(name, column, rows, marks, names is None) for name, column in cells.items()}, labels, rows
    )
    _caution_of_totals(table)
    return table


def _check_label(header: str, names: Collection[str] | None = None) -> None:
    """Refuse a column that would pass through as text, if it looks meant as a parameter."""
    bare = re.sub(r"\s*[(\[].*", "", header)
    if names is not None:
        if hint := did_you_mean(squeeze(bare).replace("λ", "lam").replace("μ", "mu"), names, 0.65):
            raise InputError(f"column {header!r} is no parameter.{hint} To keep it as text, name it 'label'.")
        return
    squeezed, known = squeeze(bare), [*_EASILY_MISSPELT, "lambda"]
    close = squeezed != "order" and difflib.get_close_matches(squeezed, known, cutoff=0.78)  # "freze", but not "size"
    if close or parameter_of(bare) or _LOOKALIKES.fullmatch(squeezed):
        if squeezed in PARAMETERS and PARAMETERS[squeezed].among:
            raise InputError(
                f"column {header!r} is no parameter, but looks like one. "
                f"Each has its own: write {squeezed}1 or {squeezed}2."
            )
        guess = re.sub("^(μ|rate)", "mu", squeezed)
        # Of names that are as near, the first has the lowest number.
        nearest = parameter_of(bare) or max(known, key=lambda name: difflib.SequenceMatcher(None, guess, name).ratio())
        raise InputError(
            f"column {header!r} is no parameter, but looks like one. Did you mean {nearest!r}? Correct it, or to keep "
            "it as text, give it a name such as 'label'."
        )
    if squeezed == "order":
        progress.caution(
            f"The column {header!r} is no parameter, so it is kept as text. A server's Erlang order is 'order1', and "
            "the freeze's is 'k'."
        )
    newer = [kind for kind, parameter in PARAMETERS.items() if parameter.version > 1]
    stem = re.sub(r"rates?|rule|\d", "", squeezed)  # "dispatchrule" is near "dispatch"
    if near := difflib.get_close_matches(stem, newer, n=1, cutoff=0.8 if len(stem) > 4 else 1):
        name = near[0] + ("1" if PARAMETERS[near[0]].among else "")
        progress.caution(f"The column {header!r} is no parameter, so it is kept as text. Did you mean {name!r}?")


def _caution_of_totals(table: PointColumns) -> None:
    """A spreadsheet's last row often sums or averages the others, and then passes for a point."""
    numbers = [column for column in table.values.values() if column.dtype.kind in "iuf"]
    holds_sums = (
        len(table.rows) > 3 and len(numbers) > 1 and all(np.isclose(one[-1], one[:-1].sum()) for one in numbers)
    )
    if holds_sums or (len(table.rows) > 2 and any(_SUMMARY.match(str(one[-1])) for one in table.labels.values())):
        progress.caution(
            f"Row {table.rows[-1]} looks like the totals of the rows above, but is solved as a point. If it is no "
            "point, remove it."
        )


def _add_label(labels: dict[str, np.ndarray], name: str, values: np.ndarray) -> None:
    while name in labels or is_reserved(name):
        name = f"input_{name}"
    labels[name] = values


def _as_text(column: Any) -> np.ndarray:
    return np.array(["" if cell is None or cell != cell else str(cell) for cell in column], object)


def _parse(name: str, cells: Any, rows: Sequence[object], marks: set[str], of_system: bool) -> np.ndarray:
    is_number = not of_system or form_of(name) in (Form.REAL, Form.WHOLE)
    if isinstance(cells, np.ndarray) and (is_number or cells.dtype == bool):
        return cells
    if is_number and (numbers := plain_numbers(cells, marks)) is not None:
        return numbers
    parse = partial(parse_cell, name) if of_system else partial(parse_number, allows_percent=True)
    return parse_column(name, cells, rows, lambda cell: parse(cell, marks))
