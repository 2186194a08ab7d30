"""The errors that a user can mend. Any other exception is a bug of ours, and the command line shows it as one."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A bad value."""


class InputTypeError(TypeError):
    """A value of the wrong type."""


class LimitError(InputError):
    """The request is valid, but cannot be answered within the accuracy contract, or in reasonable time and memory.

    It is a `ValueError`, and its message says what to change.

    Examples
    --------
    >>> try:
    ...     fa.solve(fa.System([1.0] * 11))
    ... except fa.LimitError as error:
    ...     print(str(error).split(".")[0])
    11 servers are past the solvers' limit of 10
    """


class NoLongRunError(LimitError):
    """Under its dispatch rule, a system has no law of age: it stalls, starves a source, or sends for ever."""


class PathError(OSError, InputError):
    """A file that cannot be read or written."""


class PathExistsError(FileExistsError, PathError):
    """A file that would be overwritten."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a file or a row, before the message of any such error in the block."""
    try:
        yield
    except (InputError, InputTypeError) as error:
        raise type(error)(f"{place}: {error}") from None
