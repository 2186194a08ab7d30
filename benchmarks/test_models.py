"""Dispatch rules, arrivals and several sources."""

import json
import subprocess
import sys
from math import inf

import numpy as np
import pytest
from scipy.linalg import expm

import fastaoi as fa
from benchmarks import work

sized = pytest.mark.sized


def unless_both_are_busy(view):
    """The default rule on two servers, as a user might write it."""
    return () if len(view.busy) == 2 else view.idle[:1]


@pytest.mark.parametrize("name", ["freeze-only", "a user's rule", "arrivals", "arrivals and a freeze"])
@sized("side", [3], [300], [])
def test_means_per_point(measure, name, side):
    mu2, freeze, rate = np.geomspace(0.01, 1, side), np.linspace(0.002, 2, side), np.geomspace(0.01, 100, side)
    base, axis = {
        "freeze-only": (work.main_system(inf, False), {"freeze": freeze}),
        "a user's rule": (fa.System(work.RATES, preempt=False, dispatch=unless_both_are_busy), {"freeze": freeze}),
        "arrivals": (fa.System(work.RATES, arrivals=[1]), {"arrival1": rate}),
        "arrivals and a freeze": (fa.System(work.RATES, 1, arrivals=[1]), {"arrival1": rate}),
    }[name]
    last = fa.solve(base.replace(mu2=1, **{key: axis[key][-1] for key in axis}), "reduced")
    row = measure(
        ("means of a grid", name, side**2),
        lambda: fa.sweep(base, {"mu2": mu2} | axis, workers=1, progress=False),
        lambda grid: abs(grid["aoi_mean"].values[-1, -1] / last.aoi.mean() - 1),
    )
    assert row.error < 1e-10


@pytest.mark.parametrize("rule", ["fastest_idle", "replace_own"])
@sized("servers,sources", [(2, 2)], [(1, 10), (1, 100), (2, 3), (2, 10)], [(1, 300), (2, 20), (3, 5)])
def test_many_sources(measure, servers, sources, rule):
    """Exploring is included."""

    def solve():
        work.forget_skeletons()
        return work.source_means(servers, sources, rule)

    system = work.sources_system(servers, sources, rule)
    states = len(fa.build_chain(system).initial)
    source = f"source_means({servers}, {sources}, {rule!r})"
    key = (f"all sources' means, {servers} servers", f"{rule}, {states} states", sources)
    row = measure(
        key,
        solve,
        lambda means: abs(means[0] / fa.solve(system, "reduced").sources[0].aoi.mean() - 1),
        source=source,
        seconds=0.3,
    )
    assert row.error < 1e-10


@pytest.mark.parametrize("method", ["ours", "LINE"])
def test_one_distribution_beside_line(measure, method):
    """M/PH/1/1 with Erlang-4 service. LINE gives a matrix form, which one exponential evaluates on an even grid."""
    initial, generator = np.eye(4)[0], 4 * (np.eye(4, k=1) - np.eye(4))

    def ours(engine="auto"):
        return fa.solve(fa.System([fa.Server(1, 0, fa.Erlang(4))], arrivals=[0.5]), engine).aoi.sf(work.AGES)

    def theirs():
        form = line.solve_bufferless(np.ones(1), np.array([[-0.5]]), initial, generator, 0.0)
        step, rows = expm(form["AoI_A"] * work.AGES[1]), [form["AoI_g"]]
        for _ in work.AGES[1:]:
            rows.append(rows[-1] @ step)
        return np.array(rows) @ np.linalg.solve(-form["AoI_A"], form["AoI_h"])

    line = pytest.importorskip("line_solver.api.aoi") if method == "LINE" else None
    truth = ours("reduced")
    row = measure(("M/PH/1/1", method, 4), ours if method == "ours" else theirs, lambda sf: np.abs(sf - truth).max())
    assert row.error < 1e-9


@pytest.mark.sized("samples", [100], [10**3, 10**6], [])
def test_fit(samples, measure):
    data = work.latencies(samples)
    mean_aoi = data.mean() + (data**2).mean() / (2 * data.mean())

    def error(server):
        return abs(fa.solve(fa.System([server])).aoi.mean() / mean_aoi - 1)

    assert measure(("fit", "fit_server", samples), lambda: fa.fit_server(data), error).error < 0.02


@sized("case,options", [("timed", ["--fit-order", "3"])], [("timed", []), ("untimed", [])], [])
def test_from_logs_to_the_best_freeze(measure, tmp_path, case, options):
    line = [sys.executable, "-m", "fastaoi", "optimize", "--metric", "aoi_p99", "--json", *options]
    line += work.write_logs(tmp_path, case == "timed")

    def optimize():
        found = json.loads(subprocess.run(line, capture_output=True, check=True).stdout)
        assert found["aoi_p99"] <= found["no_freeze_aoi_p99"]

    measure(("process, optimize aoi_p99", case, 2), optimize, warm_up=optimize)
