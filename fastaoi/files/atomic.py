"""Writes that leave either the whole file or the old one, and never overwrite unasked."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fastaoi.errors import InputError, PathError, PathExistsError

UNFINISHED = ".unfinished-"
"""How the name of a file starts while it is being written."""


def check_output(path: str | os.PathLike[str], force: bool, suffixes: Sequence[str] = ()) -> Path:
    """Report, before any work is done, a path that could not be written."""
    target = Path(path).expanduser()
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {str(target)!r}. End its name in {' or '.join(suffixes)}.")
    if target.is_dir():
        raise PathError(f"{str(target)!r} is a folder. Name a file inside it.")
    _check_free(target, force)
    probe = _temporary(target, target.parent)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise PathError(
            f"cannot write {str(target)!r}: {error.strerror}. Choose a writable folder that exists."
        ) from None
    return target


@contextmanager
def writing(target: Path, force: bool, folder: Path | None = None) -> Iterator[Path]:
    """Yield a path to write in `folder`, or beside `target`. It becomes `target` once the block has succeeded."""
    temporary = _temporary(target, folder or target.parent)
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


def _temporary(target: Path, folder: Path) -> Path:
    return folder / f"{UNFINISHED}{secrets.token_hex(4)}{target.suffix}"
