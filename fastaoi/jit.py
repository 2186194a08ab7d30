"""How every kernel is compiled: serial, without the GIL, and cached where a cache can be written.

`parallel=True` would abort the process under Python threads or after a fork, so callers run kernels side by side
instead. numba's cache does not see changes in other files, so a kernel calls only kernels of its own file.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from fastaoi import progress

F = TypeVar("F", bound=Callable[..., Any])


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        progress.compiling()

    def on_end(self, ended: event.Event) -> None:
        """Only the start is news."""


event.register("numba:compile", _Announcer())


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic."""
    return _compile(function)


def fused_kernel(function: F) -> F:
    """Compile with fused multiply-adds, but keep the order of operations."""
    return _compile(function, fastmath={"contract"})


def vector_kernel(function: F) -> F:
    """Compile with fused multiply-adds and reordered sums, so that reductions vectorise. inf and nan still work."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def helper(function: F) -> F:
    """A step of some kernel, compiled into it. It cannot allocate, and so counts no references to its arrays."""
    return cast(F, register_jitable(_nrt=False, error_model="numpy", fastmath={"contract"})(function))


def interruptibly(call: Callable[[], object]) -> None:
    """Wait for a long kernel that cannot work in slices. After Ctrl-C, it runs out in the background."""
    outcome: Future[object] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    outcome.result()
