"""A report, and its two forms: aligned text and HTML."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

Line = tuple[str, str]


class Report(NamedTuple):
    """Named lines above a table."""

    lines: Sequence[Line]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    """Why the table has gaps."""

    def as_text(self) -> str:
        table = table_as_text(self.header, self.rows) if self.header else ""
        parts = lines_as_text(self.lines), table, "\n".join(self.notes)
        return "\n\n".join(filter(None, parts))

    def as_html(self) -> str:
        lines = "".join(f"<tr>{_cell('th', name, 'left')}{_cell('td', text, 'left')}</tr>" for name, text in self.lines)
        rows = "".join(_row("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table>{lines}</table><table><thead>{_row('th', self.header)}</thead><tbody>{rows}</tbody></table>{notes}"
        )


def lines_as_text(lines: Sequence[Line]) -> str:
    width = max((len(name) for name, _ in lines), default=0)
    return "\n".join(f"{name:<{width}}  {text}" for name, text in lines)


def table_as_text(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column is aligned left, and the rest right."""
    table = [header, *rows]
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join("   ".join((name.ljust(first), *map(str.rjust, cells, widths))).rstrip() for name, *cells in table)


def figure(value: float | None, digits: int = 12) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def percent(fraction: float) -> str:
    return "-" if math.isnan(fraction) else f"{100 * fraction + 0.0:.2f} %"  # never -0.0


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(_cell(tag, cell, 'right' if place else 'left') for place, cell in enumerate(cells))}</tr>"


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="text-align: {side}">{html.escape(text)}</{tag}>'
