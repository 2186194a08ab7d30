"""Tiny jobs that between them call every kernel, for `fastaoi compile`."""

import math

import numpy as np

from fastaoi.chain.builder import build
from fastaoi.model.channel import outages
from fastaoi.model.metrics import parse_metrics
from fastaoi.model.server import Server
from fastaoi.model.system import System
from fastaoi.numerics.resolvent import Resolvent
from fastaoi.simulator.run import simulate
from fastaoi.solution.solving import solve
from fastaoi.states.batch import Batch
from fastaoi.studies.evaluation import evaluate
from fastaoi.studies.layout import Layout
from fastaoi.studies.optimize import optimize_freeze


def run_samples() -> None:
    lossy = System([Server(1, 0.1)], freeze=1, k=2)
    for engine in ("sparse", "reduced"):
        solve(lossy.replace(k=2 if engine == "sparse" else math.inf), engine).aoi.ppf(0.5)
    grid = Layout.grid(lossy, {"mu1": np.linspace(1, 2, 20), "k": [2]})
    evaluate(grid.points(0, grid.size), parse_metrics(["aoi_mean", "aoi_mgf@0.1"]), "auto")
    evaluate(grid.points(0, 2), parse_metrics("aoi_p50"), "sparse")
    solve(System([Server(1, channel=outages(1, 1))]), "sparse").aoi.mean()
    optimize_freeze(System((1, 1)))
    simulate(lossy, 100)
    # Of real chains, only large ones have their solves refined.
    chains, _ = build(Batch.single(lossy))
    resolvent = Resolvent(chains.generator, chains.success + chains.failure)
    resolvent.needs_refining = True
    resolvent.backward(resolvent.forward(chains.initial))
