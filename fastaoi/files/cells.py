"""What people type into cells: the values of parameters, and in a header their names."""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.errors import InputError, located
from fastaoi.files.tables import as_list, text_of
from fastaoi.model.dispatch import BUILT_IN, POLICIES
from fastaoi.model.parameters import PARAMETERS, Form, check_value, form_of, kind_of, parameter_named

_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "on", "1", "1.0", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "no", "n", "f", "off", "0", "0.0", "falsch", "faux"), False
)
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[-+]?[0-9]+)?")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WORDS = {re.sub(r"[\s_/-]", "", word): word for word in (*BUILT_IN, *POLICIES)}
MISSING = ("", "nan", "na", "n/a", "#n/a", "#num!", "null")


def parameter_of(header: object, names: Collection[str] | None = None) -> str | None:
    """The parameter that a header names, whatever its letter case, spaces and spelling; or None.

    `names` are the parameters of a table of transitions, which replace those of a `System`.
    """
    squeezed = squeeze(str(header))
    if names is not None:
        alike = [name for name in names if squeeze(name) == squeezed]
        return alike[0] if len(alike) == 1 else str(header) if header in alike else None
    name = re.sub("^serviceorder", "order", re.sub("^μ", "mu", squeezed))
    name = re.sub("^arrival(?:s|rate)", "arrival", re.sub("^(?:lambda|λ|freezerate)$", "freeze_rate", name))
    return name if parameter_named(name) else None


def squeeze(header: str) -> str:
    # NFKC turns the micro sign into μ, and subscripts into digits.
    return re.sub(r"[\s_\-.{}$\\\"'\u200b\ufeff]", "", unicodedata.normalize("NFKC", header).casefold())


def holds_labels(name: str, column: Any) -> bool:
    """A name that format version 2 added was free text before, and stays so unless a cell suggests otherwise."""
    if PARAMETERS[kind_of(name)].version == 1:
        return False
    texts = set(map(text_of, column)) - {""}
    for text in texts:
        if name == "dispatch" and (re.search(r"[_.:(]", text) or difflib.get_close_matches(text, BUILT_IN)):
            return False
        with suppress(InputError):
            parse_cell(name, text, {"."})
            return False
    return bool(texts)


def decimal_marks(cells: Iterable[object], assumed: str) -> set[str]:
    """The decimal marks that some cell proves, such as 0,5; or else those `assumed`. 1,000 proves nothing."""
    texts, proved = [cell for cell in cells if isinstance(cell, str)], set()
    for mark in ".,":
        marked = (_clean(text).rstrip("% ") for text in texts if mark in text or not text.isascii())
        if any(mark in text and _NUMBER.fullmatch(text) and not _MAYBE_GROUPED.fullmatch(text) for text in marked):
            proved.add(mark)
    return proved or set(assumed)


def parse_cell(name: str, cell: object, marks: set[str]) -> float | bool | str:
    if form_of(name) == Form.FLAG:
        return parse_flag(cell)
    text = _filled(cell)
    if form_of(name) == Form.WORD:
        return check_value(name, _WORDS.get(re.sub(r"[\s_/-]+", "", text), text))
    return parse_number(cell, marks, allows_percent=kind_of(name) == "loss")


def parse_flag(cell: object) -> bool:
    text = _filled(cell).replace(",", ".")
    if text not in _FLAGS:
        raise InputError(f"{cell!r} is neither true nor false. Write TRUE, FALSE, yes, no, 1 or 0.")
    return _FLAGS[text]


def _filled(cell: object) -> str:
    if cell is None or not (text := _clean(str(cell))):
        raise InputError("the cell is empty. Fill it, or remove the row.")
    return text


def parse_number(cell: object, marks: set[str], allows_percent: bool = False) -> float:
    text = _clean(str(cell))
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.bool_):
        return float(cell)
    if text.lstrip("+") in ("inf", "infinity", "∞"):
        return math.inf
    if percent := allows_percent and text.endswith("%"):
        text = text.rstrip("% ")
    if not isinstance(cell, str) or not _NUMBER.fullmatch(text):
        raise InputError(
            f"{str(cell)!r} is not a number. Write a plain one such as 0.5, 1E+03 or inf, with no unit or grouping."
        )
    if _MAYBE_GROUPED.fullmatch(text) and marks != {text[-4]}:
        raise InputError(
            f"{cell!r} is ambiguous: its {'comma' if ',' in text else 'point'} could mark decimals or thousands. Write "
            f"{text.replace(text[-4], '')} or {text}0."
        )
    text = text.replace(",", ".")
    return float(Decimal(text).scaleb(-2) if percent else text)


def plain_numbers(column: Any, marks: set[str] | None, missing: bool = False) -> Floats | None:
    """The quick way through a list or an Arrow array, if each cell is text that `parse_number` reads as it stands.

    `marks` is None where no number groups its digits. With `missing`, a cell may be empty or nan.
    """
    import pyarrow as pa
    from pyarrow import compute

    try:
        texts = pa.array(column, pa.string()) if isinstance(column, list) else column
        used = {mark for mark in ".," if compute.any(compute.match_substring(texts, mark)).as_py()}
        texts = compute.replace_substring(texts, ",", ".") if "," in used else texts
        values = np.require(compute.if_else(compute.equal(texts, ""), "nan", texts).cast(pa.float64()), None, "W")
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return None
    # With one decimal mark proved, no number is ambiguous.
    is_clear = marks is None or not used or (used == marks and len(used) == 1)
    return values if is_clear and (missing or not np.isnan(values).any()) else None


def parse_column(name: str, cells: Iterable[Any], rows: Sequence[object], parse: Callable[[Any], Any]) -> np.ndarray:
    """Each distinct cell is parsed once. An error names its row."""
    known: dict[tuple[type, object], Any] = {}
    for row, cell in zip(rows, cells, strict=True):
        if (type(cell), cell) not in known:
            with located(f"row {row}, column {name}"):
                known[type(cell), cell] = parse(cell)
    return np.array([known[type(cell), cell] for cell in cells])


def read_numbers(name: str, column: Any, rows: Sequence[object], missing: bool = False) -> Floats:
    """A column that a program wrote, with no grouping of digits: a comma can only be a decimal mark.

    With `missing`, a cell may be empty or nan.
    """

    def parse(cell: object) -> float:
        if missing and _clean(text_of(cell)) in MISSING:
            return math.nan
        return parse_number(cell, {"," if "," in _filled(cell) else "."})

    values = plain_numbers(column, None, missing)
    return parse_column(name, as_list(column), rows, parse) if values is None else values


def _clean(text: str) -> str:
    # NFKC would read 10² as 102, so only spaces and full-width digits are normalised.
    plain = (
        text if text.isascii() else re.sub(r"[\s\uff01-\uff5e]", lambda m: unicodedata.normalize("NFKC", m[0]), text)
    )
    return plain.replace("−", "-").strip(" \t\r\n\"'\u200b\ufeff").casefold()
