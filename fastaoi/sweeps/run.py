"""`sweep`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastaoi import progress as progress_bars
from fastaoi.arrays import Floats, check_memory
from fastaoi.engines.plan import ENGINES
from fastaoi.errors import InputError, InputTypeError, PathError
from fastaoi.files import points as points_files
from fastaoi.files.access import check_output, writing
from fastaoi.files.formats import ATTRIBUTES, BEST_FREEZE, is_reserved
from fastaoi.files.results import SUFFIXES, Contents
from fastaoi.jit.stopping import cores
from fastaoi.model import checks
from fastaoi.model.goal import Goal
from fastaoi.model.hybrid import HybridSystem
from fastaoi.model.metrics import parse_metrics
from fastaoi.model.system import System, check_system
from fastaoi.studies.evaluation import Results
from fastaoi.studies.layout import Layout, check_axes, check_table
from fastaoi.sweeps.checkpoint import Checkpoint
from fastaoi.sweeps.job import Job
from fastaoi.sweeps.workers import on_cluster, on_threads

if TYPE_CHECKING:
    import xarray as xr

_MAPPED_POINTS = 4_000_000
_REPORTED = 5


def sweep(
    system: System | HybridSystem,
    points: Any,
    metrics: str | Iterable[str] | None = None,
    *,
    optimize: str | None = None,
    engine: str = "auto",
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    at_most: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Solve many variations of a system, and return an `xarray.Dataset`.

    A value that cannot be found is nan. Its point has its reason in the variable "error", and a warning.

    Parameters
    ----------
    system
        The base, a `System` or a `HybridSystem`, which gives every parameter that the points do not.
    points
        A grid, as a mapping from names of parameters to axes; or a table, as a DataFrame or the path of a CSV or xlsx
        file.
    metrics
        Names such as "aoi_p99". By default, both means.
    optimize
        A metric. Each point then gets the freeze that is best for it, returned as "best_freeze".
    engine
        As for `solve`.
    workers
        The number of threads. By default, all cores.
    client
        A Dask client, on whose cluster the work then runs.
    progress
        Whether stderr gets notices and, on a terminal, a bar. Without it, a notice about the input is a warning.
    out
        A .csv or .parquet path. Results then stream to disk, and an interrupted call resumes when it is repeated.
    force
        Whether `out` may be overwritten.
    at_most
        Limits for `optimize`, as for `optimize_freeze`. "binds_aoi_p99" is then 1 where that limit binds, and so on.

    Examples
    --------
    >>> grid = fa.sweep(fa.System((1, 0.5)), {"mu2": [0.5, 1], "freeze": [0, 0.3, 0.6]}, "aoi_p99")
    >>> grid["aoi_p99"].shape
    (2, 3)
    """
    with progress_bars.reporting(checks.flag("progress", progress)):
        layout = lay_out(system, points)
        outcome = solve_layout(layout, job_for(layout, metrics, optimize, at_most, engine), workers, client, out, force)
    if outcome.failed:
        warnings.warn(outcome.report(), RuntimeWarning, stacklevel=2)
    return outcome.dataset()


@dataclass(frozen=True)
class SweepResult:
    contents: Contents
    values: Floats
    failed: int
    failures: dict[int, str]
    mapped: bool = False
    """Whether the sweep is too large to hold. Its values then stay on disk, and `failures` has only the first few."""

    def dataset(self) -> xr.Dataset:
        return self.contents.dataset(self.values, {} if self.mapped else self.failures)

    def report(self) -> str:
        layout = self.contents.layout
        lines = [f"{self.failed:,} of {layout.size:,} points failed. Gaps are nan, with the reason in 'error'."]
        for point, reason in islice(self.failures.items(), _REPORTED):
            columns = layout.points(point, point + 1).columns
            values = ", ".join(
                f"{name}={column[0]:{'' if column.dtype == object else '.12g'}}" for name, column in columns.items()
            )
            lines.append(f"  point {point} ({values}): {reason}")
        return "\n".join(lines)


def lay_out(system: System | HybridSystem, points: Any) -> Layout:
    if not isinstance(system, HybridSystem):
        check_system(system)
    names = getattr(system, "parameters", None)
    if isinstance(points, Mapping):
        return Layout.grid(system, points)
    if isinstance(points, str | os.PathLike):
        return Layout.table(system, *points_files.read_points(Path(points).expanduser(), names))
    if hasattr(points, "iloc") and hasattr(points, "columns"):
        return Layout.table(system, *points_files.from_frame(points, names))
    raise InputTypeError(
        f"points must be a mapping of axes, a DataFrame or a path, got {points!r:.200}. Try {{'k': [1, 10]}}."
    )


def solve_layout(
    layout: Layout,
    job: Job,
    workers: int | None,
    client: Any,
    out: str | os.PathLike[str] | None,
    force: bool,
) -> SweepResult:
    threads = cores() if workers is None else checks.count("workers", workers, cure="Omit it to use all cores.")
    if client is not None and workers is not None:
        raise InputError("both workers and a cluster are given. Leave workers out: the cluster has its own.")

    def compute(start: int, store: Callable[[int, Results], object], values: Floats | None = None) -> None:
        chunks = (
            on_threads(job, layout, start, threads, values)
            if client is None
            else on_cluster(job, layout, start, client)
        )
        with closing(chunks), progress_bars.bar("sweeping", layout.size - start, " points") as advance:
            for first, results in chunks:
                store(first, results)
                advance(results.values.shape[1])

    if out is None:
        return _in_memory(layout, job, compute)
    return _streamed(layout, job, compute, check_output(out, force, SUFFIXES), force)


def job_for(
    layout: Layout, metrics: str | Iterable[str] | None, optimize: str | None, at_most: Any, engine: str
) -> Job:
    if at_most and optimize is None:
        raise InputError("limits are given, but nothing is optimised. Add optimize='aoi_mean' (--optimize aoi_mean).")
    goal = None if optimize is None else Goal.parse(optimize, at_most, check_system(layout.base))
    names = [metrics] if isinstance(metrics, str) or not isinstance(metrics, Iterable | None) else metrics
    if names is not None and BEST_FREEZE in (names := list(names)):
        if not goal:
            raise InputError(
                f"{BEST_FREEZE} needs a metric to optimise. Add optimize='aoi_mean' (--optimize aoi_mean)."
            )
        names = [name for name in names if name != BEST_FREEZE] or [goal.metric.name]  # it is always a result
    chosen = list(dict.fromkeys(parse_metrics(names, layout.base) + (goal.metrics if goal else [])))
    swept = [name for name in ("freeze", "freeze_rate") if name in layout.columns]
    if goal and swept:
        raise InputError(f"{swept[0]} is swept, but optimize chooses the freeze. Leave out one of the two.")
    if isinstance(layout.base, HybridSystem):
        if taken := [name for name in layout.base.parameters if is_reserved(name) or name in ATTRIBUTES]:
            raise InputError(f"a sweep's result has a use for the name {taken[0]!r}. Rename that parameter.")
        check_table(layout, chosen)
    else:
        check_axes(layout, goal is not None)
    return Job(tuple(chosen), checks.choice("engine", engine, ENGINES), goal)


def _in_memory(layout: Layout, job: Job, compute: Callable[..., None]) -> SweepResult:
    check_memory(layout.size, len(job.variables), "Stream the results to a file with -o FILE (out=).")
    values, failures = np.empty((len(job.variables), layout.size)), {}

    def store(first: int, results: Results) -> None:
        if results.values.base is not values:
            values[:, first : first + results.values.shape[1]] = results.values
        failures.update({first + row: reason for row, reason in sorted(results.failures.items())})

    try:
        compute(0, store, values)
    except ConnectionError as error:
        raise ConnectionError(f"{error}. Run the sweep again, with -o FILE (out=) so that it can resume.") from None
    return SweepResult(Contents(layout, job.variables, job.about), values, len(failures), failures)


def _streamed(layout: Layout, job: Job, compute: Callable[..., None], out: Path, force: bool) -> SweepResult:
    contents = Contents(layout, job.variables, job.about)
    with closing(Checkpoint(out, layout, job)) as checkpoint:
        if checkpoint.done:
            progress_bars.notice(f"Resuming {out} after {checkpoint.done:,} of {layout.size:,} points.")
        try:
            compute(checkpoint.done, lambda _, results: checkpoint.append(results))
            tables = contents.tables(checkpoint.values, checkpoint.failures())
            with writing(out, force, checkpoint.folder) as path, closing(tables):
                contents.write(path, tables)
        except KeyboardInterrupt:
            progress_bars.notice(f"{checkpoint.done:,} points are kept. Repeat the command to resume.")
            raise
        except OSError as error:
            raise PathError(
                f"could not finish {out}: {error.strerror or error}. {checkpoint.done:,} points are kept in "
                f"{checkpoint.folder}. Mend the cause and repeat the command to resume."
            ) from None
        mapped = layout.size > _MAPPED_POINTS
        failures = dict(islice(checkpoint.failures(), _REPORTED if mapped else None))
        values = checkpoint.mapped_values() if mapped else checkpoint.values(0, layout.size)
        checkpoint.remove()
    return SweepResult(contents, values, checkpoint.failed, failures, mapped)
