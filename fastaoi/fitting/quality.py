"""How well a fitted server matches independent draws from its samples, or a replay of its log."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.chain.absorbing import AbsorbingChain
from fastaoi.errors import LimitError
from fastaoi.fitting.mixtures import Atoms, Erlangs
from fastaoi.model.server import Server
from fastaoi.model.service import DONE, phases_of
from fastaoi.model.system import System
from fastaoi.simulator.run import simulate
from fastaoi.solution.distribution import Distribution
from fastaoi.solution.solving import solve
from fastaoi.traces.probes import timeline, usual_latencies
from fastaoi.traces.trace import Trace

POLICIES = {"aoi": "zero wait", "resending_aoi": "sending again"}
"""Those of a comparison, by their names in JSON."""
_POOR_DRAWS, _POOR_MEAN, _POOR_TAIL = 1.05, 1.1, 1.3  # factors off the data
_MORE_PHASES = "Try a higher order (--fit-order)"
_MOST_TIMEOUTS = 25  # within the percentile 99 of the age
_TIMED_OUT = np.array([0.3, 0.2, 0.1])  # the shares of packets that the timeouts of a check give up, at most


class Measured(NamedTuple):
    """What a comparison reads of a measured distribution."""

    mean: float
    p99: float
    x: Floats
    sf: Callable[[Floats], Any]
    """The ages at which to draw the tail, and the tail."""


Sides = tuple[Measured, Distribution]
"""A measured distribution and its fitted one."""

_latest_replays: WeakKeyDictionary[Trace, dict[Server, dict[str, Sides]]] = WeakKeyDictionary()
"""A fit's check, its report and its plot all ask for them."""


def distributions(data: Trace | Floats, server: Server) -> dict[str, Sides]:
    """The latency outside outages, and the AoI of the server alone under some `POLICIES`."""
    samples = usual_latencies(data) if isinstance(data, Trace) else data
    atoms = Atoms.of_samples(samples)
    measured = _measured(atoms.mean, atoms.sf, lambda chance: np.quantile(samples, 1 - chance), len(samples))
    latency = {"latency": (measured, _service_time(server))}
    if not isinstance(data, Trace):
        drawn = _measured(atoms.aoi_mean(), np.vectorize(atoms.aoi_sf), atoms.aoi_isf, len(samples))
        return latency | {"aoi": (drawn, solve(System([replace(server, loss=0.0)], preempt=False)).aoi)}
    if server not in _latest_replays.get(data, ()):
        waiting = _replayed_and_solved(data, System([server], preempt=False))
        timeout = 2 * float(np.nanmedian(data.latencies))
        # The solver steps through exact timeouts one by one. Where outages dwarf them, exponential ones tell as much.
        k = 1 if waiting[0].p99 > _MOST_TIMEOUTS * timeout else math.inf
        resending = _replayed_and_solved(data, System([server], timeout, k, dispatch="replace_oldest"))
        _latest_replays[data] = {server: {"aoi": waiting, "resending_aoi": resending}}
    return latency | _latest_replays[data][server]


def compare(data: Trace | Floats, server: Server) -> dict[str, list[float]]:
    """Measured and fitted values, under names such as aoi_mean and latency_p99."""
    return {
        f"{name}_{kind}": pair
        for name, (measured, fitted) in distributions(data, server).items()
        for kind, pair in (("mean", [measured.mean, fitted.mean()]), ("p99", [measured.p99, float(fitted.isf(0.01))]))
    }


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
        aoi = simulate(system, int(updates), latencies=[trace]).aoi
    measured = _measured(aoi.mean(), aoi.sf, aoi.isf, len(trace.latencies))
    tabulated = partial(np.interp, xp=measured.x, fp=aoi.sf(measured.x))  # the cycles are too many to keep
    return measured._replace(sf=tabulated), solve(system, "sparse" if system.k == 1 else "auto").aoi


def _measured(mean: float, sf: Callable[[Floats], Floats], isf: Callable[[float], Any], samples: int) -> Measured:
    """The tail goes as far as so many `samples` tell."""
    x = np.geomspace(max(0.7 * isf(0.99), 0.002 * mean), 1.5 * isf(0.5 / samples), 150)
    return Measured(mean, float(isf(0.01)), x, sf)


def _service_time(server: Server) -> Distribution:
    """The time to success of the chain of its phases."""
    initial, rates = phases_of(server.service)
    generator = (rates[:, :DONE] - np.diag(rates.sum(axis=1))) * server.rate
    return solve(AbsorbingChain(generator, initial, rates[:, DONE] * server.rate, np.ones(len(initial)))).peak
