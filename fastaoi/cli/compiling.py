"""The command `compile`, and the tiny jobs that show it which kernels there are."""

import math

import click
import numpy as np

import fastaoi as fa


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
    resolvent.backward(resolvent.forward(chains.initial))
