"""How well a fitted server matches its samples, or a replay of its log."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import LimitError
from fastaoi.fitting.atoms import Atoms
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang
from fastaoi.model.system import System
from fastaoi.simulator.result import Run
from fastaoi.simulator.run import simulate
from fastaoi.solution.result import Solution
from fastaoi.solution.solving import solve
from fastaoi.traces.probes import timeline, usual_latencies
from fastaoi.traces.trace import Trace

_WORDS = {
    "aoi_mean": "mean AoI under zero wait",
    "aoi_p99": "percentile 99 of AoI under zero wait",
    "resending_aoi_mean": "mean AoI when sending again",
    "resending_aoi_p99": "percentile 99 of AoI when sending again",
}
_POOR_MEAN, _POOR_TAIL = 1.1, 1.3  # factors off the replay


class Pair(NamedTuple):
    measured: float
    fitted: float

    @property
    def error(self) -> float:
        return self.fitted / self.measured - 1 if self.measured else np.nan


def compare(data: Trace | Floats, server: Server) -> dict[str, Pair]:
    """The latency, and the AoI of the server alone. For a timed log: outside its outages, and in a replay."""
    if not isinstance(data, Trace):
        return _compare_with_draws(data, server)
    return _compare_latencies(usual_latencies(data), server) | _compare_with_replay(data, server)


def _compare_with_draws(samples: Floats, server: Server) -> dict[str, Pair]:
    """Under zero wait, for which the AoI of independent draws is known exactly."""
    atoms, aoi = Atoms.of_samples(samples), solve_alone(server).aoi
    return _compare_latencies(samples, server) | {
        "aoi_mean": Pair(atoms.aoi_mean(), aoi.mean()),
        "aoi_p99": Pair(atoms.aoi_isf(0.01), float(aoi.isf(0.01))),
    }


def _compare_latencies(samples: Floats, server: Server) -> dict[str, Pair]:
    mean = 1 / server.rate
    p99 = optimize.brentq(lambda x: latency_sf(server, np.array([x]))[0] - 0.01, 0, 101 * mean, xtol=1e-9 * mean)
    return {
        "latency_mean": Pair(Atoms.of_samples(samples).mean, mean),
        "latency_p99": Pair(float(np.quantile(samples, 0.99)), p99),
    }


def policies_of(trace: Trace, server: Server) -> dict[str, System]:
    """One that waits for each reply, and one that sends again, by their names in JSON."""
    resending = System([server], 2 * float(np.nanmedian(trace.latencies)), dispatch="replace_oldest")
    return {"aoi": System([server], preempt=False), "resending_aoi": resending}


def replay(trace: Trace, system: System) -> Run:
    """Some hundred passes over a short log, and a sample of a long one."""
    updates = np.clip(100 * timeline(trace)[-1] / np.nanmedian(trace.latencies), 20_000, 2e6)
    with progress.reporting(False), warnings.catch_warnings(action="ignore"):
        return simulate(system, int(updates), latencies=[trace])


def _compare_with_replay(trace: Trace, server: Server) -> dict[str, Pair]:
    pairs = {}
    for name, system in policies_of(trace, server).items():
        replayed, solved = replay(trace, system).aoi, solve(system).aoi
        pairs[f"{name}_mean"] = Pair(replayed.mean(), solved.mean())
        pairs[f"{name}_p99"] = Pair(float(replayed.isf(0.01)), float(solved.isf(0.01)))
    return pairs


def caution_if_poor(trace: Trace, server: Server) -> None:
    try:
        pairs = _compare_with_replay(trace, server)
    except LimitError as refusal:
        progress.caution(f"The fit could not be checked against a replay of its log: {refusal}")
        return
    badness = {
        name: abs(np.log1p(pair.error)) / np.log(_POOR_MEAN if name.endswith("mean") else _POOR_TAIL)
        for name, pair in pairs.items()
    }
    if badness[name := max(badness, key=badness.__getitem__)] > 1:
        progress.caution(
            f"The fit is poor: its {_WORDS[name]} is {100 * pairs[name].error:+.0f} % off the replay of its log. Try a "
            "higher order (--fit-order), and check your answer by a replay (simulate --latencies)."
        )


def solve_alone(server: Server) -> Solution:
    return solve(System([replace(server, loss=0.0)], preempt=False))


def latency_sf(server: Server, latencies: Floats) -> Floats:
    shape, scaled = server.service, latencies * server.rate
    if isinstance(shape, Erlang):
        return special.gammaincc(shape.order, shape.order * scaled)
    generator = np.array(shape.generator)
    generator *= np.linalg.solve(-generator.T, shape.initial).sum()  # to a mean of 1
    return np.array([(shape.initial @ linalg.expm(generator * x)).sum() for x in scaled])
