"""Helpers: the named steps of a kernel."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, overload

from numba import extending

F = TypeVar("F", bound=Callable[..., Any])
_LARGEST_EXPONENT = 709.0

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
"""For all compiled code."""
with suppress(ImportError):
    from numba.core.cpu import CPUTargetOptions

    if hasattr(CPUTargetOptions, "_nrt"):
        OPTIONS["_nrt"] = False  # code that counts no references to arrays compiles and runs faster


def _register_publicly(name: Callable[..., Any], body: Callable[..., Any], inline: bool) -> None:
    extending.overload(name, OPTIONS | {"forceinline": inline}, strict=False)(lambda *arguments: body)


try:
    from fastaoi.jit.unoptimised import register
except ImportError:
    register = _register_publicly


def vectorised(body: F) -> F:
    """A helper whose plain loops must become vector code. They do so only if it is first optimised alone."""
    _register_publicly(body, body, inline=False)
    return body


@overload
def helper(body: F) -> F: ...
@overload
def helper(*, inline: bool = False, plain: Callable[..., Any] | None = None) -> Callable[[F], F]: ...
def helper(body: Any = None, *, inline: bool = False, plain: Callable[..., Any] | None = None) -> Any:
    """Let kernels and helpers call a function. It returns no part of an array, except within a tuple.

    `inline` is for one that does so little, or is called so seldom in the code, that passing its arguments costs more.
    `plain` says the same in NumPy, to the bit, and runs in its place outside compiled code.
    """
    if body is None:
        return partial(helper, inline=inline, plain=plain)
    register(plain or body, body, inline)
    return plain or body


@helper(inline=True)
def exp(x: float) -> float:
    """Like `log`, it gives ±inf where `math` would raise, both in Python and compiled."""
    return math.inf if x > _LARGEST_EXPONENT else math.exp(x)


@helper(inline=True)
def log(x: float) -> float:
    return -math.inf if x <= 0 else math.log(x)
