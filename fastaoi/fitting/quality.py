"""How well a fitted server matches its samples."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from fastaoi.arrays import Floats
from fastaoi.fitting.atoms import Atoms
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang
from fastaoi.model.system import System
from fastaoi.solution.result import Solution
from fastaoi.solution.solving import solve


class Pair(NamedTuple):
    measured: float
    fitted: float

    @property
    def error(self) -> float:
        return self.fitted / self.measured - 1 if self.measured else np.nan


def compare(samples: Floats, server: Server) -> dict[str, Pair]:
    """The latency, and the AoI of the server alone under zero wait. Its measured AoI is exact for independent draws."""
    atoms, aoi, mean = Atoms.of_samples(samples), solve_alone(server).aoi, 1 / server.rate
    latency_p99 = optimize.brentq(
        lambda x: latency_sf(server, np.array([x]))[0] - 0.01, 0, 101 * mean, xtol=1e-9 * mean
    )
    return {
        "latency_mean": Pair(atoms.mean, mean),
        "latency_p99": Pair(float(np.quantile(samples, 0.99)), latency_p99),
        "aoi_mean": Pair(atoms.aoi_mean(), aoi.mean()),
        "aoi_p99": Pair(atoms.aoi_isf(0.01), float(aoi.isf(0.01))),
    }


def solve_alone(server: Server) -> Solution:
    return solve(System([replace(server, loss=0.0)], preempt=False))


def latency_sf(server: Server, latencies: Floats) -> Floats:
    shape, scaled = server.service, latencies * server.rate
    if isinstance(shape, Erlang):
        return special.gammaincc(shape.order, shape.order * scaled)
    generator = np.array(shape.generator)
    generator *= np.linalg.solve(-generator.T, shape.initial).sum()  # to a mean of 1
    return np.array([(shape.initial @ linalg.expm(generator * x)).sum() for x in scaled])
