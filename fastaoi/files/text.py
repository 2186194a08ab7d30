"""Text as people save it, and text that must stay text in a spreadsheet."""

import codecs
import re

from fastaoi import progress
from fastaoi.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[-=+@＝＋－＠])")
_SIGNED_NUMBER = re.compile(r"[-+][0-9]*\.?[0-9]+")


def decode(data: bytes) -> str:
    """Go by the byte-order mark, or by the zero bytes of UTF-16. Otherwise try UTF-8, and then Windows' cp1252."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data:
        if data.count(0) < len(data) / 4:  # in UTF-16, about every other byte of a table is 0
            line = data.count(b"\n", 0, data.index(0)) + 1
            raise InputError(f"line {line} holds a NUL byte, so the file is damaged or is not text. Remove it.")
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                progress.caution(
                    "The file is not UTF-8, so it is read as cp1252. If its text looks wrong, save it as UTF-8."
                )
            return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError("this is not text in UTF-8, UTF-16 or cp1252. Save it again as UTF-8.")


def guard(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula. `unguard` undoes it exactly."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and guard(text[1:]) == text else text
