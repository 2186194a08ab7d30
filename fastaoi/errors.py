"""The errors that a user can mend. Any other exception is a bug of ours, and the command line shows it as one."""

import difflib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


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
    """Under its dispatch rule, a system has no distribution of age: it stalls, starves a source, or sends for ever."""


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


@contextmanager
def explained(fault: str, cure: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn these kinds of a library's errors into ours, with the library's reason between the fault and the cure."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(f"{fault} ({str(error).rstrip('.')}). {cure}") from None


def or_refusal(function: Callable[..., T], *arguments: Any) -> T | LimitError:
    """A result to keep in a cache. A refusal is kept too, since it may have taken seconds."""
    try:
        return function(*arguments)
    except LimitError as refusal:
        return type(refusal)(*refusal.args)  # without the traceback, which holds all that was explored


def unless_refused(kept: T | LimitError) -> T:
    if isinstance(kept, LimitError):
        raise type(kept)(*kept.args)
    return kept


def did_you_mean(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence, with a space before it, that suggests the nearest known name, if one is near."""
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=cutoff)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
