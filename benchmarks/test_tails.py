"""Sweeps of percentiles and violation probabilities. An error is the largest relative distance from single solves."""

from dataclasses import replace

import numpy as np
import pytest

import fastaoi as fa
from benchmarks import textbook, work
from fastaoi.model.metrics import parse_metric

sized = pytest.mark.sized


def tail_error(name, metric):
    def error(grid):
        base, random, worst = work.TAIL_SYSTEMS[name], np.random.default_rng(0), 0.0
        for _ in range(min(20, grid[metric].size)):
            point = grid[metric].isel({dim: random.integers(size) for dim, size in grid.sizes.items()})
            servers = base.servers[0], replace(base.servers[1], rate=point["mu2"].item())
            single = fa.solve(replace(base, servers=servers, freeze=point["freeze"].item()))
            worst = max(worst, abs(point.item() / parse_metric(metric).of(single) - 1))
        return worst

    return error


def test_yardstick(measure):
    truth = fa.solve(fa.System((1, 0.5), 0.3, 50)).peak.cdf(10)
    row = measure(
        ("both CDFs at one age", "textbook", 50),
        lambda: textbook.cdfs(textbook.build(1, 0.5, 0.3, 50), np.array([0.0, 10.0])),
        lambda cdfs: abs(cdfs[1, -1] - truth),
    )
    assert row.error < 1e-9


@pytest.mark.parametrize("metric", ["aoi_p99", "aoi_sf@10"])
@pytest.mark.parametrize("name", work.TAIL_SYSTEMS)
@sized("side", [2], [30], [])
def test_tails(measure, name, metric, side):
    row = measure((metric, name, side**2), lambda: work.tails(name, metric, side, workers=1), tail_error(name, metric))
    assert row.error < 1e-7


@pytest.mark.parametrize("metric", ["aoi_p50", "aoi_p99.9999"])
@pytest.mark.parametrize("name", ["F/P, k = 2000", "F/P, k = inf"])
@sized("side", [2], [30], [])
def test_medians_and_far_tails(measure, name, metric, side):
    test_tails(measure, name, metric, side)


@pytest.mark.parametrize("workers", [1, 2])
@sized("name,side", [("F/P, k = inf", 2)], [(f"F/P, k = {k}", 300) for k in (50, 2000, "inf")], [])
def test_tails_on_workers(measure, name, side, workers):
    key = ("1 worker" if workers == 1 else "2 workers", f"aoi_p99, {name}", side**2)
    row = measure(key, lambda: work.tails(name, "aoi_p99", side, workers=workers), tail_error(name, "aoi_p99"))
    assert row.error < 1e-7


@sized("side", [2], [100], [1000])
def test_streamed_tails(measure, side, tmp_path):
    arguments, options = ("F/P, k = inf", "aoi_p99", side), {"out": str(tmp_path / "out.parquet"), "force": True}
    row = measure(
        ("streamed aoi_p99", "Parquet", side**2),
        lambda: work.tails(*arguments, **options),
        tail_error(*arguments[:2]),
        lambda: work.tails(*arguments[:2], 2, **options),
        f"tails(*{arguments}, **{options})",
    )
    assert row.error < 1e-7
