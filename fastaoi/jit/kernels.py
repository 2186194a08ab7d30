"""When a kernel runs as Python, and when it is compiled.

A kernel that is in the cache at its first call is used. Any other runs as Python until that has taken, or is
about to take, as long as compiling it would. So a small job never waits, and none takes much over twice as long as it
had to.

Compiled kernels are serial and release the GIL. `parallel=True` would abort the process under Python threads or after
a fork, so callers run kernels side by side instead.
"""

import gc
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, update_wrapper
from typing import Any, ClassVar, TypeVar, overload

import numba
import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags
from fastaoi.jit.caching import KernelCache
from fastaoi.jit.helpers import OPTIONS

F = TypeVar("F", bound=Callable[..., Any])
_STEP_SECONDS = 1e-6  # of an inner loop in Python
_compiling = threading.Lock()
_repeats = ContextVar("repeats", default=1.0)


@contextmanager
def repeated(times: float) -> Iterator[None]:
    """Say that work like the block's will be done so many times, so that kernels which will be needed compile now."""
    token = _repeats.set(times)
    try:
        yield
    finally:
        _repeats.reset(token)


@overload
def kernel(function: F) -> F: ...
@overload
def kernel(*, compiles_in: float = ..., steps: Callable[..., float] | None = None) -> Callable[[F], F]: ...
def kernel(function: Any = None, *, compiles_in: float = 0.5, steps: Callable[..., float] | None = None) -> Any:
    """Make a function of arrays a `Kernel`.

    `compiles_in` is in seconds. `steps` takes the function's arguments, and counts the steps of its inner loops. By
    default that is the size of all its arrays. If they cannot be foreseen, give a lower bound, and end the arguments
    with `stop: Flags`: a call is then cut short when its time is up, and must bear being repeated.
    """
    return Kernel(function, compiles_in, steps) if function else partial(Kernel, compiles_in=compiles_in, steps=steps)


class Kernel:
    patience: ClassVar[float] = math.inf if numba.config.DISABLE_JIT else 1.0
    """How long kernels may run as Python, in times to compile them. With inf, even cached ones do."""
    seen: ClassVar[set[tuple["Kernel", tuple[Any, ...]]] | None] = None
    """If it is a set, each call in Python adds its kernel and the types of its arguments."""

    def __init__(self, function: Callable[..., Any], compiles_in: float, steps: Callable[..., float] | None) -> None:
        update_wrapper(self, function)
        self.function, self.compiles_in, self._steps = function, compiles_in, steps
        self._can_stop = function.__annotations__.get("stop") in (Flags, "Flags")
        self.cache, self.compiled = KernelCache(function), numba.njit(nogil=True, **OPTIONS)(function)
        self.compiled._cache = self.cache
        self._is_native, self._is_new, self._has_failed, self._python_seconds = False, True, False, 0.0

    def __reduce__(self) -> str:
        return self.function.__name__

    def __call__(self, *arguments: Any) -> Any:
        if Kernel.patience == math.inf or self._has_failed:
            return self._run_as_python(arguments, math.inf)
        if self._is_native:
            return self.compiled(*arguments)
        if not (self._is_new and self.cache.holds(_types(arguments))):
            self._is_new = False
            allowance = Kernel.patience * self.compiles_in
            if self._python_seconds + self._seconds_ahead(arguments) < allowance:
                try:
                    return self._run_as_python(arguments, allowance)
                except _TimeIsUpError:
                    pass
        self.compile(_types(arguments))
        return self(*arguments)

    def compile(self, signature: tuple[Any, ...]) -> None:
        """Load the kernel from the cache, or else compile it. If this numba cannot, Python still gives the answer."""
        with _compiling, _no_garbage_collection():
            if not (signature in self.compiled.signatures or self.cache.holds(signature)):
                progress.compiling()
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

    def _seconds_ahead(self, arguments: tuple[Any, ...]) -> float:
        """In Python. A kernel with no count of its steps may be one that runs just once, so it is not repeated."""
        return _STEP_SECONDS * (self._steps(*arguments) * _repeats.get() if self._steps else _elements(*arguments))

    def _run_as_python(self, arguments: tuple[Any, ...], allowance: float) -> Any:
        """All calls of all threads share the `allowance` of seconds, since Python runs only one of them at a time."""
        if Kernel.seen is not None:
            Kernel.seen.add((self, _types(arguments)))
        charged_until = time.thread_time()

        def charge() -> bool:
            nonlocal charged_until
            before, charged_until = charged_until, time.thread_time()
            self._python_seconds += charged_until - before
            return self._python_seconds > allowance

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
