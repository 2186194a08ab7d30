"""Sweeps that could be slow, each beside a neighbour. An error is the relative distance from a single solve."""

from math import inf

import numpy as np
import pytest

import fastaoi as fa
from benchmarks import work
from fastaoi.model.metrics import parse_metric

sized = pytest.mark.sized
SOURCES = fa.System((1, 0.5), shares=(1, 2))
LINKS = {
    "no channel": fa.System([fa.Server(1, 0.1), fa.Server(0.5)]),
    "a channel": fa.System([fa.Server(1, 0.1, channel=fa.outages(20, 2)), fa.Server(0.5)]),
}


def swept(measure, key, base, metrics, side):
    last = fa.solve(base.replace(mu2=1, freeze=2))

    def error(grid):
        return max(abs(grid[name].values[-1, -1] / parse_metric(name).of(last) - 1) for name in metrics)

    return measure((*key, side**2), lambda: work.square(base, metrics, side), error).error


@pytest.mark.parametrize("metric", ["aoi_mean", "aoi_mgf@0.1"])
@pytest.mark.parametrize("name", ["freeze-only", "loss", "three servers"])
@sized("side", [2], [100], [])
def test_mgf(measure, name, metric, side):
    assert swept(measure, (f"mgf, {name}", metric), work.POLICY_SYSTEMS[name], [metric], side) < 1e-10


@pytest.mark.parametrize(("name", "metrics"), [("the mixture", ["aoi_p99"]), ("each source", ["aoi1_p99", "aoi2_p99"])])
@sized("side", [2], [30], [])
def test_percentile_of_a_mixture(measure, name, metrics, side):
    assert swept(measure, ("aoi_p99 of two sources", name), SOURCES, metrics, side) < 1e-7


@pytest.mark.parametrize("buffer", [False, True])
@pytest.mark.parametrize("k", [50, 2000, inf])
@sized("side", [2], [20], [])
def test_percentile_with_a_buffer(measure, k, buffer, side):
    base = fa.System((1, 0.5), 1, k, arrivals=[1.5], buffer=buffer)
    assert swept(measure, (f"aoi_p99, k = {k}", "buffer" if buffer else "no buffer"), base, ["aoi_p99"], side) < 1e-7


@pytest.mark.parametrize("name", LINKS)
@sized("metric,side", [("aoi_mean", 2), ("aoi_p99", 2)], [("aoi_mean", 100), ("aoi_p99", 30)], [])
def test_channel(measure, name, metric, side):
    assert swept(measure, (f"{metric}, one lossy link", name), LINKS[name], [metric], side) < 1e-7


@pytest.mark.parametrize("name", ["a timer", "a schedule", "chance"])
@sized("metric,side", [("aoi_mean", 2), ("aoi_p99", 2)], [("aoi_mean", 100), ("aoi_p99", 30)], [])
def test_other_sources_and_rules(measure, name, metric, side):
    base = {
        "a timer": fa.System((1, 0.5), 1, periodic=True),
        "a schedule": fa.System((1, 0.5), schedule=(0, 1)),
        "chance": fa.System((1, 0.5), dispatch=lambda view: view.idle[:1] or {view.busy[:1]: 0.3, (): 0.7}),
    }[name]
    assert swept(measure, (metric, name), base, [metric], side) < 1e-7


@sized("sources", [2], [20], [])
def test_round_robin(measure, sources):
    """Exploring is included. All sources are alike, so the last one's mean must be the mixture's."""

    def solve():
        work.forget_skeletons()
        solution = fa.solve(fa.System((1, 0.5), 0.3, schedule=np.arange(sources).tolist()))
        return solution.aoi.mean() / solution.sources[-1].aoi.mean()

    assert measure(("round robin", "two servers", sources), solve, lambda ratio: abs(ratio - 1)).error < 1e-10


@sized("k", [3], [1000, 10_000], [])
def test_sparse_moments_with_a_channel(measure, k):
    system = LINKS["a channel"].replace(freeze=0.5, k=k)
    truth = fa.solve(system, "reduced").aoi.mean()
    row = measure(
        ("means with a channel", "sparse", k),
        lambda: fa.solve(system, "sparse").aoi.mean(),
        lambda x: abs(x / truth - 1),
    )
    assert row.error < 1e-10


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("name", work.POLICY_SYSTEMS)
@sized("side", [3], [700], [])
def test_workers_on_each_policy(measure, name, side, workers):
    single = work.both_means(fa.solve(work.POLICY_SYSTEMS[name].replace(mu2=1, freeze=2)))
    row = measure(
        ("1 worker" if workers == 1 else "2 workers", name, side**2),
        lambda: work.sample_of_means(name, side, workers),
        lambda found: np.abs(found[-1] / single - 1).max(),
    )
    assert row.error < 1e-10


@sized("side", [3], [300, 1000], [3000])
def test_memory_of_a_streamed_sweep(measure, side, tmp_path):
    call = f"stream_means('loss', {side}, {str(tmp_path / 'out.parquet')!r})"

    def stream(side):
        return work.stream_means("loss", side, str(tmp_path / "out.parquet"))

    row = measure(
        ("streamed, with loss", "Parquet", side**2),
        lambda: stream(side),
        lambda points: points - side**2,
        lambda: stream(3),
        call,
    )
    assert row.error == 0
