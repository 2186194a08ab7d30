"""When a kernel runs as Python, and when it is compiled.

A kernel that is in the cache at its first call is used. The others run as Python, for five seconds between them in one
process, so that a small job never waits. After that, and in a `large_job` from the start, each kernel that takes more
than a moment as Python is compiled.

Compiled kernels are serial and release the GIL. `parallel=True` would abort the process under Python threads or after
a fork, so callers run kernels side by side instead.
"""

import gc
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import update_wrapper
from typing import Any, ClassVar, TypeVar, cast

import numba
import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags
from fastaoi.jit.caching import KernelCache, why_not_kept, writable_folder
from fastaoi.jit.helpers import OPTIONS

F = TypeVar("F", bound=Callable[..., Any])
_PYTHON_SECONDS, _MOMENT = 5.0, 0.05
_ELEMENT_SECONDS = 1e-6  # of an inner loop in Python
_compiling = threading.Lock()
_is_large = ContextVar("is_large", default=False)


def large_job(is_large: bool = True) -> AbstractContextManager[None]:
    return progress.setting(_is_large, is_large or _is_large.get())


def kernel(function: F) -> F:
    """Make a function of arrays a `Kernel`.

    If its work can be far more than the size of its arrays, end the arguments with `stop: Flags`. A call in Python is
    then cut short when its time is up, and must bear being repeated.
    """
    return cast(F, Kernel(function))


class Kernel:
    patience: ClassVar[float] = math.inf if numba.config.DISABLE_JIT else 1.0
    """A factor on the time that kernels may run as Python. With inf, even cached ones do."""
    seen: ClassVar[set[tuple["Kernel", tuple[Any, ...]]] | None] = None
    """If it is a set, each call in Python adds its kernel and the types of its arguments."""
    all_python_seconds: ClassVar[float] = 0.0

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.function, self._can_stop = function, function.__annotations__.get("stop") in (Flags, "Flags")
        self.cache, self.compiled = KernelCache(function), numba.njit(nogil=True, **OPTIONS)(function)
        self.compiled._cache = self.cache
        self._is_native, self._cache_unchecked, self._has_failed, self._python_seconds = False, True, False, 0.0

    def __reduce__(self) -> str:
        return self.function.__name__

    def __call__(self, *arguments: Any) -> Any:
        if Kernel.patience == math.inf or self._has_failed:
            return self._run_as_python(arguments)
        if self._is_native:
            return self.compiled(*arguments)
        if not (self._cache_unchecked and self.cache.holds(_types(arguments))):
            self._cache_unchecked = False
            if self._seconds_left() > (0 if self._can_stop else _ELEMENT_SECONDS * _elements(*arguments)):
                with suppress(_TimeIsUpError):
                    return self._run_as_python(arguments)
        self.compile(_types(arguments))
        return self(*arguments)

    def compile(self, signature: tuple[Any, ...]) -> None:
        """Load the kernel from the cache, or else compile it. If this numba cannot, Python still gives the answer."""
        with _compiling, _no_garbage_collection():
            if not (signature in self.compiled.signatures or self.cache.holds(signature)):
                fate = "is cached for later runs." if writable_folder() else f"cannot be cached: {why_not_kept()}"
                progress.compiling(fate)
            try:
                self.compiled.compile(signature)
                self._is_native = True
            except Exception as error:
                self._has_failed = True
                warnings.warn(
                    f"numba {numba.__version__} could not compile {self.function.__name__}, so it runs as Python, "
                    f"which is far slower. Try another version of numba. It said: {error}",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _seconds_left(self) -> float:
        """For which this kernel may still run as Python."""
        shared = 0 if _is_large.get() else Kernel.patience * _PYTHON_SECONDS - Kernel.all_python_seconds
        return math.inf if self._has_failed else max(shared, Kernel.patience * _MOMENT - self._python_seconds)

    def _run_as_python(self, arguments: tuple[Any, ...]) -> Any:
        """The calls of all threads add up, since Python runs only one of them at a time."""
        if Kernel.seen is not None:
            Kernel.seen.add((self, _types(arguments)))
        charged_until = time.thread_time()

        def charge() -> bool:
            nonlocal charged_until
            before, charged_until = charged_until, time.thread_time()
            self._python_seconds += charged_until - before
            Kernel.all_python_seconds += charged_until - before
            return self._seconds_left() <= 0

        # Unlike Python's floats, NumPy's can be divided by 0.
        given: list[Any] = [np.float64(one) if type(one) is float else one for one in arguments]
        if self._can_stop:
            given[-1] = _Deadline(given[-1], charge)
        try:
            with np.errstate(all="ignore"):
                return self.function(*given)
        finally:
            charge()


class _TimeIsUpError(Exception):
    """A kernel has run as Python for long enough."""


class _Deadline:
    """Stands in for a kernel's flag `stop`."""

    def __init__(self, stop: Flags, is_over: Callable[[], bool]) -> None:
        self._stop, self._is_over = stop, is_over

    def __getitem__(self, index: int) -> bool:
        if self._is_over():
            raise _TimeIsUpError
        return bool(self._stop[index])


def _types(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, arguments))


def _elements(*arguments: Any) -> int:
    return sum(_elements(*one) if isinstance(one, tuple) else getattr(one, "size", 1) for one in arguments)


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and searching them for cycles takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
