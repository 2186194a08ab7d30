"""Runs chunks on threads or on a Dask cluster. Results come back in order, with a bounded number in flight."""

import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputTypeError
from fastaoi.jit import kernels, stopping
from fastaoi.studies.evaluation import Results
from fastaoi.studies.layout import Layout
from fastaoi.sweeps.job import Job

Chunks = Generator[tuple[int, Results], None, None]


def import_distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise ImportError("a cluster needs Dask. In fastaoi's folder, install it with: pip install '.[dask]'") from None
    return distributed


def on_threads(job: Job, layout: Layout, start: int, workers: int, out: Floats | None) -> Chunks:
    def solve(first: int, stop: int) -> Results:
        with kernels.large_job(is_large=layout.size - start >= 500):
            return job.solve(layout.points(first, stop), None if out is None else out[:, first:stop])

    spans = _spans(start, layout.size, job.chunk_size(layout, seconds=0.05), workers)
    if workers == 1:
        yield from ((first, solve(first, stop)) for first, stop in spans)
    else:
        with stopping.thread_pool(workers) as submit:
            yield from _in_order(partial(submit, solve), spans, lambda: workers, stopping.wait_for)


def on_cluster(job: Job, layout: Layout, start: int, client: Any) -> Chunks:
    """Points and results travel inside the tasks, so no file is shared. Dask runs a lost worker's tasks again."""

    def submit(first: int, stop: int) -> Any:
        return client.submit(job.solve, job.decided(layout.points(first, stop)), pure=False)

    def threads() -> int:
        return max(sum(client.nthreads().values()), 1)

    distributed = import_distributed()
    if not isinstance(client, distributed.Client):
        raise InputTypeError(f"client must be a dask.distributed.Client, got {client!r}. Pass Client(address).")
    try:
        spans = _spans(start, layout.size, job.chunk_size(layout, seconds=0.5), threads())
        yield from _in_order(submit, spans, threads, partial(_wait_for_task, client))
    except distributed.KilledWorker as error:
        raise ConnectionError(f"the cluster lost a task for good ({error})") from None
    except Exception as error:  # a client that is closed raises classes of its own
        if client.status == "running" and not isinstance(
            error, distributed.CancelledError | distributed.comm.CommClosedError | ConnectionError
        ):
            raise
        raise ConnectionError("the connection to the Dask scheduler was lost") from None


def _wait_for_task(client: Any, future: Any) -> Results:
    """Dask's own timeout covers the download too, so a slow one would start over for ever. This wait has none."""
    next_look = time.monotonic() + 1

    def watch_cluster() -> None:
        nonlocal next_look
        if client.status != "running":
            raise ConnectionError
        if time.monotonic() > next_look:
            next_look = time.monotonic() + 1
            if not client.nthreads():
                next_look = math.inf
                progress.caution("The cluster has no workers. Waiting for one: start it, or stop with Ctrl-C.")

    return stopping.interruptibly(lambda stop: future.result(), watch_cluster)


def _spans(start: int, stop: int, most: int, workers: int) -> Iterable[tuple[int, int]]:
    """Equal chunks of at most `most` points, as many for each worker."""
    count = -(-(stop - start) // (most * workers)) * workers
    size = max(-(-(stop - start) // max(count, 1)), 1)
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def _in_order(
    submit: Callable[[int, int], Any],
    spans: Iterable[tuple[int, int]],
    workers: Callable[[], int],
    result: Callable[[Any], Results],
) -> Chunks:
    flying: deque[tuple[int, Any]] = deque()
    try:
        for number, (first, stop) in enumerate(spans):
            if number % 64 == 0:  # a cluster can grow
                window = 2 * workers() + 2
            flying.append((first, submit(first, stop)))
            while len(flying) >= window:
                yield flying[0][0], result(flying[0][1])
                flying.popleft()
        while flying:
            yield flying[0][0], result(flying[0][1])
            flying.popleft()
    finally:
        for _, future in flying:
            with suppress(OSError, RuntimeError):  # the scheduler may be gone
                future.cancel()
