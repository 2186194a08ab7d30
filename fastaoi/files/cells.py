"""Values of parameters as people type them into cells."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

import numpy as np

from fastaoi.model.parameters import Form, check_value, form_of

_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "on", "1", "1.0", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "no", "n", "f", "off", "0", "0.0", "falsch", "faux"), False
)
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[-+]?[0-9]+)?")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MARK_NAMES = {",": "comma", ".": "point"}


def decimal_marks(cells: Iterable[object], assumed: str) -> set[str]:
    """The decimal marks that some cell proves, such as 0,5; or else those `assumed`. 1,000 proves nothing."""
    texts = (_clean(cell).rstrip("% ") for cell in cells if isinstance(cell, str))
    proofs = [text for text in texts if _NUMBER.fullmatch(text) and not _MAYBE_GROUPED.fullmatch(text)]
    return {mark for mark in ".," if any(mark in text for text in proofs)} or set(assumed)


def parse_cell(name: str, cell: object, marks: set[str]) -> float | bool | str:
    if cell is None or not (text := _clean(str(cell))):
        raise ValueError("the cell is empty. Fill it, or remove the row.")
    if form_of(name) == Form.WORD:
        return check_value(name, re.sub(r"[\s-]+", "_", text))
    if form_of(name) == Form.FLAG:
        if text not in _FLAGS:
            raise ValueError(f"{cell!r} is neither true nor false. Write TRUE, FALSE, yes, no, 1 or 0.")
        return _FLAGS[text]
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.bool_):
        return float(cell)
    if text.lstrip("+") in ("inf", "infinity", "∞"):
        return math.inf
    if percent := name.startswith("loss") and text.endswith("%"):
        text = text.rstrip("% ")
    if not isinstance(cell, str) or not _NUMBER.fullmatch(text):
        raise ValueError(
            f"{str(cell)!r} is not a number. Write a plain one such as 0.5, 1E+03 or inf, with no unit or grouping."
        )
    if _MAYBE_GROUPED.fullmatch(text) and marks != {text[-4]}:
        raise ValueError(
            f"{cell!r} is ambiguous: its {_MARK_NAMES[text[-4]]} could mark decimals or thousands. Write "
            f"{text.replace(text[-4], '')} or {text}0."
        )
    text = text.replace(",", ".")
    return float(Decimal(text).scaleb(-2) if percent else text)


def _clean(text: str) -> str:
    # NFKC would read 10² as 102, so only spaces and full-width digits are normalised.
    plain = (
        text if text.isascii() else re.sub(r"[\s\uff01-\uff5e]", lambda m: unicodedata.normalize("NFKC", m[0]), text)
    )
    return plain.replace("−", "-").strip(" \t\r\n\"'\u200b\ufeff").casefold()
