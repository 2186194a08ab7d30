"""Reading and writing users' files. A write leaves the whole file or the old one, and never overwrites unasked."""

import codecs
import os
import re
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fastaoi import progress
from fastaoi.arrays import physical_memory
from fastaoi.errors import InputError, LimitError, PathError, PathExistsError, located

UNFINISHED = ".unfinished-"
"""How the name of a file starts while it is being written."""

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[-=+@＝＋－＠])")
_SIGNED_NUMBER = re.compile(r"[-+][0-9]*\.?[0-9]+")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Refuse a file that cannot be opened, and put its path before any error in the block."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise PathError(f"cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    with located(path):
        yield


def read_bytes(path: Path, most_bytes: float | None = None) -> bytes:
    """By default, the limit is a sixth of the memory."""
    if (size := path.stat().st_size) > (most := most_bytes or physical_memory() / 6):
        raise LimitError(f"it has {size / 1e6:,.0f} MB, past the limit of {most / 1e6:,.0f} MB. Split it into parts.")
    return path.read_bytes()


def decode(data: bytes) -> str:
    """Go by the byte-order mark, or by the zero bytes of UTF-16. Otherwise try UTF-8, and then Windows' cp1252."""
    encodings = [encoding for encoding, marks in _MARKS.items() if data.startswith(marks)][:1]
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


def check_output(path: str | os.PathLike[str], force: bool, suffixes: Sequence[str] = ()) -> Path:
    """Report, before any work is done, a path that could not be written."""
    target = Path(path).expanduser()
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {str(target)!r}. End its name in {' or '.join(suffixes)}.")
    if target.is_dir():
        raise PathError(f"{str(target)!r} is a folder. Name a file inside it.")
    _check_free(target, force)
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise PathError(
            f"cannot write {str(target)!r}: {error.strerror}. Choose a writable folder that exists."
        ) from None
    return target


@contextmanager
def writing(target: Path, force: bool, folder: Path | None = None) -> Iterator[Path]:
    """Yield a path to write in `folder`, or beside `target`. It becomes `target` once the block has succeeded."""
    temporary = (folder or target.parent) / f"{UNFINISHED}{secrets.token_hex(4)}{target.suffix}"
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        _check_free(target, force)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _check_free(target: Path, force: bool) -> None:
    if not force and os.path.lexists(target):
        raise PathExistsError(
            f"{str(target)!r} exists. Choose another name, or overwrite it with --force (force=True)."
        )
