"""Opening a user's file, with a clear error if it cannot be read or is too large."""

from pathlib import Path

from fastaoi.errors import LimitError, PathError


def check_readable(path: Path) -> None:
    _read(path, 1)


def read_bytes(path: Path, most_bytes: float) -> bytes:
    check_readable(path)
    if (size := path.stat().st_size) > most_bytes:
        raise LimitError(
            f"it has {size / 1e6:,.0f} MB, past the limit of {most_bytes / 1e6:,.0f} MB. Split it into parts."
        )
    return _read(path, -1)


def _read(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise PathError(f"cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
