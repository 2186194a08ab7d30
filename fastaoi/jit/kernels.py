"""How every kernel is compiled: serial, without the GIL, and cached where a cache can be written.

`parallel=True` would abort the process under Python threads or after a fork, so callers run kernels side by side
instead.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted

from fastaoi import progress
from fastaoi.jit.caching import KernelCache

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic."""
    return _compile(function)


def fused_kernel(function: F) -> F:
    """Compile with fused multiply-adds, but keep the order of operations."""
    return _compile(function, fastmath={"contract"})


def vector_kernel(function: F) -> F:
    """Compile with fused multiply-adds and reordered sums, so that reductions vectorise. inf and nan still work."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def bare_kernel(function: F) -> F:
    """A fused kernel that allocates nothing. It counts no references to arrays, so it compiles and runs faster."""
    return _compile(function, fastmath={"contract"}, _nrt=False)


def _compile(function: F, **options: Any) -> F:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    if is_jitted(compiled):
        with suppress(RuntimeError):  # no cache folder is writable
            compiled._cache = KernelCache(function)
    return cast(F, compiled)


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        progress.compiling()

    def on_end(self, ended: event.Event) -> None:
        """Only the start is news."""


event.register("numba:compile", _Announcer())
