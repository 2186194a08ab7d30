"""Ctrl-C for kernels that can run for long. Python handles a signal only between calls, and only in its main thread."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import numpy as np

from fastaoi.arrays import Flags

T = TypeVar("T")

_POLL_SECONDS = 0.1
_sweep_flag: ContextVar[Flags | None] = ContextVar("stop", default=None)


def new_flag() -> Flags:
    """A flag that a kernel reads as `stop[0]`. Once it is set, the kernel returns, and its results are void."""
    return np.zeros(1, bool)


def interruptibly(
    call: Callable[[Flags], T], meanwhile: Callable[[], object] = lambda: None, is_brief: bool = False
) -> T:
    """Return `call(stop)`, or raise KeyboardInterrupt at once and set `stop`. `meanwhile` is called while waiting.

    A call that is sure to be brief is spared the thread that this takes.
    """
    if (shared := _sweep_flag.get()) is not None:
        result = call(shared)
        if shared[0]:
            raise KeyboardInterrupt
        return result

    if is_brief:
        return call(new_flag())
    stop, outcome = new_flag(), Future[T]()

    def run() -> None:
        try:
            outcome.set_result(call(stop))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=copy_context().run, args=[run], daemon=True).start()
        return wait_for(outcome, meanwhile)
    finally:
        stop[0] = True


@contextmanager
def thread_pool(threads: int) -> Iterator[Callable[..., Future[Any]]]:
    """Yield `submit(function, *arguments)`. Once the block ends, as by Ctrl-C or an error, their kernels stop."""
    stop, pool = new_flag(), ThreadPoolExecutor(threads, "fastaoi")

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        context = copy_context()
        context.run(_sweep_flag.set, stop)
        return pool.submit(context.run, function, *arguments)

    try:
        yield submit
    finally:
        stop[0] = True
        pool.shutdown(wait=False, cancel_futures=True)


def wait_for(future: Future[T], meanwhile: Callable[[], object] = lambda: None) -> T:
    """On Windows, a wait with no timeout ignores Ctrl-C."""
    while not wait([future], _POLL_SECONDS).done:
        meanwhile()
    return future.result()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
