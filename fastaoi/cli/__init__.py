"""The `fastaoi` program: its commands, `compile`, and the exit codes, Ctrl-C and notices that they share.

Commands import the solvers only when they run, so that help and usage errors are quick.
"""

import atexit
import gc
import logging
import math
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
import numpy as np

import fastaoi as fa
from fastaoi import __version__, progress
from fastaoi.cli import figures, logs, options, solve, studies, sweep
from fastaoi.errors import InputError, InputTypeError

_INTERRUPTED = 130


class _Refusal(click.ClickException):
    exit_code = 2


def _say_interrupted() -> None:
    print("\nInterrupted.", file=sys.stderr, flush=True)


@contextmanager
def prompt_interrupt() -> Iterator[None]:
    """End the process soon after Ctrl-C, even inside native code such as SuperLU. Every write is safe against that."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    unwound = threading.Event()

    def watch() -> None:
        with receiver:
            while signals := receiver.recv(16):
                if signal.SIGINT in signals:
                    time.sleep(0.7)  # the command may yet end by itself
                    if not unwound.is_set():
                        _say_interrupted()
                    os._exit(_INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
    previous = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    try:
        yield
    finally:
        unwound.set()
        signal.set_wakeup_fd(previous)
        sender.close()


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Turn what a user can mend into a message and an exit code. A bug keeps its traceback."""
        try:
            with progress.reporting():
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly
        except (InputError, InputTypeError, OSError, ImportError) as error:
            raise _Refusal(str(error)) from None
        except MemoryError:
            raise _Refusal("this ran out of memory. Use a smaller model or fewer points.") from None
        except KeyboardInterrupt:
            _say_interrupted()
            raise click.exceptions.Exit(_INTERRUPTED) from None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            options.caution_of_repeats(command, rest)
        return name, command, rest


@click.command("compile")
def compile_kernels() -> None:
    """Compile all kernels now, and cache them for later runs.

    No job needs this: a small one runs uncompiled, and a large one compiles what it uses. It is for images, clusters
    and benchmarks. NUMBA_CACHE_DIR names another folder for the cache.
    """
    from fastaoi.jit.filling import fill_cache

    compiled, total, folder = fill_cache(run_samples)
    click.echo(
        f"Compiled {compiled} of the {total} kernels into {folder}" if compiled else f"All {total} kernels are cached."
    )


def run_samples() -> None:
    """Tiny jobs that between them call every kernel."""
    from fastaoi.chain.builder import build
    from fastaoi.model.metrics import parse_metrics
    from fastaoi.numerics.resolvent import Resolvent
    from fastaoi.states.batch import Batch
    from fastaoi.studies.evaluation import evaluate
    from fastaoi.studies.layout import Layout

    lossy = fa.System([fa.Server(1, 0.1)], freeze=1, k=2)
    for engine in ("sparse", "reduced"):
        fa.solve(lossy.replace(k=2 if engine == "sparse" else math.inf), engine).aoi.ppf(0.5)
    grid = Layout.grid(lossy, {"mu1": np.linspace(1, 2, 20), "k": [2]})
    evaluate(grid.points(0, grid.size), parse_metrics(["aoi_mean", "aoi_mgf@0.1"]), "auto")
    evaluate(grid.points(0, 2), parse_metrics("aoi_p50"), "auto")
    fa.solve(lossy.replace(k=100), "sparse").aoi.cdf(1)
    fa.solve(fa.System([fa.Server(1, channel=fa.outages(1, 1))]), "sparse").aoi.mean()
    fa.optimize_freeze(fa.System((1, 1)))
    fa.simulate(lossy, 100)
    # Of real chains, only large ones have their solves refined.
    chains, _ = build(Batch.single(lossy))
    resolvent = Resolvent(chains.generator, chains.success + chains.failure)
    resolvent.needs_refining = True
    resolvent.forward(chains.initial)


@click.group(
    cls=_Group,
    commands=[
        solve.solve,
        solve.simulate,
        studies.optimize,
        studies.converge,
        sweep.sweep,
        figures.plot,
        logs.measure,
        logs.fit,
        solve.export,
        figures.reproduce,
        compile_kernels,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100, "show_default": True},
)
@click.version_option(__version__, prog_name="fastaoi", message="%(prog)s %(version)s")
@click.pass_context
def main(context: click.Context) -> None:
    """Exact Age of Information (AoI) and peak AoI for a source that sends updates over parallel servers.

    \b
    Example:
      fastaoi solve --mu 0.5,0.1 --freeze 1 --k 5000
    """
    context.with_resource(progress.watching(str(context.invoked_subcommand)))


def script() -> None:
    """The `fastaoi` program. It tunes its process and may end it, which no host that calls `main` would want."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")
    # Loading numba makes some 100,000 lasting objects. Searching them for cycles takes a fifth of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    logging.disable(logging.CRITICAL)  # Dask logs a traceback for each lost connection, which we report once
    with prompt_interrupt():
        main()
