"""The work that is measured. Each function starts from a new `System`."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import fastaoi as fa
from benchmarks import textbook

if TYPE_CHECKING:
    import xarray as xr

RATES, FREEZE = (0.5, 0.1), 1.0
AGES = np.linspace(0, 30, 201)
LOSSY = [(1, 0.1), (0.8, 0.05), (0.3, 0.3), (0.6, 0.2), (0.45, 0.15), (0.2, 0.1)]


def main_system(k: float, preempt: bool = True) -> fa.System:
    return fa.System(RATES, FREEZE, k, preempt)


def lossy_system(servers: int, k: float) -> fa.System:
    return fa.System([fa.Server(*link) for link in LOSSY[:servers]], 0.25, k)


def both_means(result: fa.Solution) -> np.ndarray:
    return np.array([result.aoi.mean(), result.peak.mean()])


def means(method: str, k: float) -> np.ndarray:
    if method in ("textbook", "dense"):
        return (textbook.means if method == "textbook" else textbook.dense_means)(
            textbook.build(*RATES, FREEZE, int(k))
        )
    return both_means(fa.solve(main_system(k), method))


def cdfs(method: str, k: float) -> np.ndarray:
    if method in ("textbook", "dense"):
        solve = textbook.cdfs if method == "textbook" else textbook.dense_cdfs
        return solve(textbook.build(*RATES, FREEZE, int(k)), AGES)
    solution = fa.solve(main_system(k), *(("sparse", method) if method == "expm_multiply" else (method,)))
    return np.array([solution.aoi.cdf(AGES), solution.peak.cdf(AGES)])


def lossy_means(engine: str, servers: int, k: float) -> np.ndarray:
    return both_means(fa.solve(lossy_system(servers, k), engine))


def grid(points: int, k: float, preempt: bool = True, **options: object) -> "xr.Dataset":
    """A sweep of both means over mu2 and freeze, on a nearly square grid. `points` is a power of 10."""
    rows = 10 ** (round(math.log10(points)) // 2)
    axes = {"mu2": np.geomspace(0.01, 1, rows), "freeze": np.linspace(0.002, 2, points // rows)}
    return fa.sweep(main_system(k, preempt), axes, progress=False, **options)


ORDERS = {"50": 50, "2000": 2000, "1e6": 10**6, "inf": math.inf}
TAIL_SYSTEMS = {
    f"{name}, k = {text}": system.replace(k=k)
    for name, system in {
        "F/P": fa.System((1, 0.5)),
        "freeze-only": fa.System((1, 0.5), preempt=False),
        "lossy F/P": fa.System([fa.Server(1, 0.1), fa.Server(0.5, 0.2)]),
        "timer": fa.System((1, 0.5), 1, periodic=True),
    }.items()
    for text, k in ORDERS.items()
}


def tails(name: str, metric: str, side: int, **options: object) -> "xr.Dataset":
    """A sweep of one percentile or violation probability, on a square grid."""
    axes = {"mu2": np.linspace(0.1, 1, side), "freeze": np.linspace(0.05, 2, side)}
    return fa.sweep(TAIL_SYSTEMS[name], axes, metric, progress=False, **options)


POLICY_SYSTEMS = {
    "freeze-only": fa.System((1, 0.5), preempt=False),
    "loss": fa.System([fa.Server(1, 0.1), fa.Server(0.5, 0.2)]),
    "replicate": fa.System((1, 0.5), dispatch="replicate"),
    "arrivals": fa.System((1, 0.5), arrivals=[1.5]),
    "three servers": fa.System((1, 0.5, 0.3)),
    "Erlang-4 service": fa.System([fa.Server(1, 0, fa.Erlang(4)), fa.Server(0.5, 0, fa.Erlang(4))]),
}


def square(base: fa.System, metrics: list[str], side: int, workers: int = 1) -> "xr.Dataset":
    axes = {"mu2": np.linspace(0.4, 1, side), "freeze": np.linspace(0.05, 2, side)}
    return fa.sweep(base, axes, metrics, workers=workers, progress=False)


def sample_of_means(name: str, side: int, workers: int = 1) -> list[list[float]]:
    """Sweep both means, and return those at the first and the last point."""
    grid = square(POLICY_SYSTEMS[name], ["aoi_mean", "peak_mean"], side, workers)
    return [[float(values.values.flat[point]) for values in grid.values()] for point in (0, -1)]


def stream_means(name: str, side: int, path: str) -> int:
    """Sweep both means into a file, and count its points."""
    axes = {"mu2": np.linspace(0.4, 1, side), "freeze": np.linspace(0.05, 2, side)}
    return fa.sweep(POLICY_SYSTEMS[name], axes, out=path, force=True, progress=False)["aoi_mean"].size


def forget_skeletons() -> None:
    from fastaoi.states import decisions, exploring, skeleton

    skeleton._explored.cache_clear()
    exploring._shared_steps.cache_clear()
    decisions._surveys.clear()


def table_age(model: str, size: int) -> tuple[float, float]:
    from fastaoi.states import backward
    from tests import tables

    backward._explored.cache_clear()
    age = fa.solve(getattr(tables, model)(size)).aoi
    return age.mean(), age.ppf(0.99)


def sources_system(servers: int, sources: int, rule: str) -> fa.System:
    return fa.System((1, 0.5, 0.3)[:servers], dispatch=rule, arrivals=np.linspace(1, 3, sources) / sources)


def source_means(servers: int, sources: int, rule: str) -> list[float]:
    return [source.aoi.mean() for source in fa.solve(sources_system(servers, sources, rule)).sources]


def storm(k: int, folder: Path) -> Callable[[], float]:
    """Load the exported chain into Storm. What is returned finds the peak CDF at the last age."""
    import stormpy

    from fastaoi.files.chains import chain_files, write_chain

    chain = fa.build_chain(main_system(k))
    write_chain(chain, chain_files(folder / "chain", "storm", True), True)
    model = stormpy.build_model_from_explicit(str(folder / "chain.tra"), str(folder / "chain.lab"))
    formulas = stormpy.parse_properties(f'P=? [F<={AGES[-1]} "ok"]; P=? [F "ok"]')

    def probability(formula: object) -> float:
        result = stormpy.model_checking(model, formula)
        return sum(chain.initial[state] * result.get_value(int(state)) for state in np.flatnonzero(chain.initial))

    ever = probability(formulas[1])
    return lambda: probability(formulas[0]) / ever


def read(path: str, is_points: bool) -> int:
    """Read a file, and count its rows."""
    from fastaoi.files.points import read_points

    if is_points:
        return len(read_points(Path(path)).rows)
    loaded = fa.load(path)
    return len(loaded.initial) if isinstance(loaded, fa.AbsorbingChain) else loaded["aoi_mean"].size


def measure_log(path: str) -> int:
    """Read a log, report its age and outages, and count its probes."""
    trace = fa.read_trace(path)
    assert "aoi_p99" in str(trace)
    return len(trace.latencies)


def latencies(samples: int, seed: int = 0) -> np.ndarray:
    """A floor, a narrow bulk and a long tail."""
    return 15 + 5 * seed + np.random.default_rng(seed).lognormal(1.2, 1.1, samples)


def write_logs(folder: Path, timed: bool) -> list[str]:
    """Two logs of a probe every 20 ms, and the options that name them. Timed ones have short and long outages."""
    options = []
    for seed, probes in enumerate((1200, 3600)):
        path, random, sent = folder / f"{seed}.csv", np.random.default_rng(seed), 20.0 * np.arange(probes)
        held = np.zeros(probes)
        for start, length in zip(random.uniform(0, sent[-1], 12), random.lognormal(4.5, 0.8, 12), strict=True):
            held = np.maximum(held, (sent >= start) * (start + length - sent))
        if timed:
            rows = np.c_[sent, held + 12 + 5 * seed + random.gamma(4, 1.5, probes)]
            np.savetxt(path, rows, delimiter=",", header="sent_ms,rtt_ms", comments="")
        else:
            np.savetxt(path, latencies(probes, seed))
        options += ["--latencies", str(path)]
    return options
