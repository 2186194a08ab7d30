"""How well a fitted server matches independent draws from its samples, or a replay of its log."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import LimitError
from fastaoi.fitting.mixtures import Atoms, Erlangs
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang
from fastaoi.model.system import System
from fastaoi.simulator.run import simulate
from fastaoi.solution.solving import solve
from fastaoi.traces.probes import timeline, usual_latencies
from fastaoi.traces.trace import Trace

POLICIES = {"aoi": "zero wait", "resending_aoi": "sending again"}
"""Those of a comparison, by their names in JSON."""
_POOR_DRAWS, _POOR_MEAN, _POOR_TAIL = 1.05, 1.1, 1.3  # factors off the data
_MORE_PHASES = "Try a higher order (--fit-order)"
_MOST_TIMEOUTS = 25  # within the percentile 99 of the age
_TIMED_OUT = np.array([0.3, 0.2, 0.1])  # the shares of packets that the timeouts of a check give up, at most

Sides = tuple[Any, Any]
"""A measured distribution and its fitted one. A comparison reads their `mean`, `sf` and `isf`."""


def distributions(data: Trace | Floats, server: Server) -> dict[str, Sides]:
    """The latency outside outages, and the AoI of the server alone under some `POLICIES`."""
    samples = usual_latencies(data) if isinstance(data, Trace) else data
    atoms, mean, sf = Atoms.of_samples(samples), 1 / server.rate, partial(_latency_sf, server)
    latency = (
        SimpleNamespace(mean=lambda: atoms.mean, sf=atoms.sf, isf=lambda chance: np.quantile(samples, 1 - chance)),
        SimpleNamespace(mean=lambda: mean, sf=sf, isf=lambda chance: _invert(sf, chance, mean)),
    )
    if not isinstance(data, Trace):
        drawn = SimpleNamespace(mean=atoms.aoi_mean, sf=np.vectorize(atoms.aoi_sf), isf=atoms.aoi_isf)
        return {"latency": latency, "aoi": (drawn, solve(System([replace(server, loss=0.0)], preempt=False)).aoi)}
    waiting = _replayed_and_solved(data, System([server], preempt=False))
    timeout = 2 * float(np.nanmedian(data.latencies))
    # The solver steps through exact timeouts one by one. Where outages dwarf them, exponential ones tell as much.
    k = 1 if waiting[0].isf(0.01) > _MOST_TIMEOUTS * timeout else math.inf
    resending = _replayed_and_solved(data, System([server], timeout, k, dispatch="replace_oldest"))
    return {"latency": latency, "aoi": waiting, "resending_aoi": resending}


def compare(data: Trace | Floats, server: Server) -> dict[str, list[float]]:
    """Measured and fitted values, under names such as aoi_mean and latency_p99."""
    values = {}
    for name, sides in distributions(data, server).items():
        values[f"{name}_mean"] = [side.mean() for side in sides]
        values[f"{name}_p99"] = [float(side.isf(0.01)) for side in sides]
    return values


def check_against_replay(trace: Trace, server: Server, is_sparse: bool) -> None:
    """Between sparse probes a replay repeats one of them, which tells nothing of a packet that is sent again."""
    try:
        values = compare(trace, server)
    except LimitError as refusal:
        progress.caution(f"The fit could not be checked against a replay of its log: {refusal}")
        return
    ratios = {
        f"{words} of {POLICIES[name]}": (values[name + ending][1] / values[name + ending][0], factor)
        for name in (["aoi"] if is_sparse else POLICIES)
        for ending, words, factor in (("_mean", "mean AoI", _POOR_MEAN), ("_p99", "tail (percentile 99)", _POOR_TAIL))
    }
    _caution_if_poor(ratios, "a replay of its log", "Probe more often" if is_sparse else _MORE_PHASES)


def check_against_draws(fit: Erlangs, atoms: Atoms, mean: float, aoi_mean: float) -> None:
    """`fit` and `aoi_mean` are in units of the `mean` latency."""
    percentile = atoms.aoi_isf(0.01) / mean
    ages = percentile * np.geomspace(0.1, 10, 200)
    # Sent again every T, a latency S gives the mean age E[min(S, T)] / P(S ≤ T) + T/2.
    timeouts = np.maximum(atoms.values[(-atoms.sf(atoms.values)).searchsorted(-_TIMED_OUT)], mean)
    drawn = (atoms.mean - np.interp(timeouts, *atoms.excess)) / (1 - atoms.sf(timeouts)) + timeouts / 2
    fitted = mean * (1 - fit.excess(timeouts / mean)) / (1 - fit.sf(timeouts / mean)) + timeouts / 2
    worst = np.abs(np.log(fitted / drawn)).argmax()
    ratios = {
        "mean AoI of zero wait": ((1 + fit.excess_integral()) / aoi_mean, _POOR_DRAWS),
        "tail (percentile 99) of zero wait": (np.interp(-0.01, -fit.aoi_sf(ages), ages) / percentile, _POOR_DRAWS),
        f"mean AoI of sending again every {timeouts[worst]:.4g}": (fitted[worst] / drawn[worst], _POOR_MEAN),
    }
    _caution_if_poor(ratios, "draws from its latencies", _MORE_PHASES)


def _caution_if_poor(ratios: Mapping[str, tuple[float, float]], data: str, cure: str) -> None:
    """Each ratio of a fitted value to a measured one comes with the factor past which it is poor."""
    if poor := [
        f"{100 * (ratio - 1):+.0f} % off in the {what}"
        for what, (ratio, factor) in ratios.items()
        if not 1 / factor <= ratio <= factor
    ]:
        progress.caution(
            f"The fit is poor beside {data}: {', and '.join(poor)}. It is not compared under the policy that you "
            f"solve. {cure}, and check your answer by simulating from the latencies (simulate --latencies)."
        )


def _replayed_and_solved(trace: Trace, system: System) -> Sides:
    """The replay makes some hundred passes over a short log, and takes a sample of a long one."""
    updates = np.clip(100 * timeline(trace)[-1] / np.nanmedian(trace.latencies), 20_000, 2e6)
    with progress.reporting(False), warnings.catch_warnings(action="ignore"):
        replayed = simulate(system, int(updates), latencies=[trace])
    return replayed.aoi, solve(system, "sparse" if system.k == 1 else "auto").aoi


def _invert(sf: Callable[[Floats], Floats], chance: float, mean: float) -> float:
    return optimize.brentq(lambda x: sf(np.array([x]))[0] - chance, 0, mean + mean / chance, xtol=1e-9 * mean)


def _latency_sf(server: Server, latencies: Floats) -> Floats:
    shape, scaled = server.service, latencies * server.rate
    if isinstance(shape, Erlang):
        return special.gammaincc(shape.order, shape.order * scaled)
    generator = np.array(shape.generator)
    generator *= np.linalg.solve(-generator.T, shape.initial).sum()  # to a mean of 1
    return np.array([(shape.initial @ linalg.expm(generator * x)).sum() for x in scaled])
