"""Sweeps. An error is the largest relative distance from single solves, at a sample of the points."""

from math import inf

import numpy as np
import pytest

import fastaoi as fa
from benchmarks import work

sized = pytest.mark.sized
WORKLOADS = {"F/P": {}, "freeze-only": {"preempt": False}, "sparse": {"engine": "sparse"}}


def grid_error(grid):
    random, worst = np.random.default_rng(0), 0.0
    for _ in range(30):
        point = grid.isel({dim: random.integers(size) for dim, size in grid.sizes.items()})
        system = fa.System((grid.mu1, point["mu2"].item()), point["freeze"].item(), grid.k, bool(grid.preempt))
        worst = max(worst, np.abs(point.to_array().values / work.both_means(fa.solve(system, "reduced")) - 1).max())
    return worst


@pytest.mark.parametrize("k", [5000, inf])
@pytest.mark.parametrize("policy", ["F/P", "freeze-only"])
@sized("points", [100], [10**6], [])
def test_grid(measure, points, policy, k):
    warm_up = None if policy == "F/P" else lambda: work.grid(100, k, False)
    row = measure(
        ("grid", f"{policy}, k = {k}", points), lambda: work.grid(points, k, policy == "F/P"), grid_error, warm_up
    )
    assert row.error < 1e-10


@sized("points", [10], [10_000], [])
def test_best_freeze(measure, points):
    def search():
        return fa.sweep(work.main_system(5000), {"mu2": np.geomspace(0.01, 1, points)}, optimize="aoi_mean")

    golden = fa.optimize_freeze(fa.System((0.5, 1), k=5000), method="golden").value
    row = measure(
        ("best freeze", "F/P, k = 5000", points), search, lambda best: abs(best["aoi_mean"].values[-1] / golden - 1)
    )
    assert row.error < 1e-10


@pytest.mark.parametrize("workers", [1, 2])
@sized("name,points", [("sparse", 10)], [("F/P", 10**6), ("F/P", 10**7), ("freeze-only", 10**5), ("sparse", 1000)], [])
def test_workers(measure, name, points, workers):
    key = ("1 worker" if workers == 1 else "2 workers", name, points)
    assert measure(key, lambda: work.grid(points, 5000, workers=workers, **WORKLOADS[name]), grid_error).error < 1e-10


@pytest.mark.parametrize("streamed", [False, True])
@sized("points", [100], [10**4, 10**5, 10**6, 10**7], [10**8])
def test_sweep_size(measure, points, streamed, tmp_path):
    options = {"out": str(tmp_path / "out.parquet"), "force": True} if streamed else {}
    row = measure(
        ("streamed", "Parquet", points) if streamed else ("in memory", "Dataset", points),
        lambda: work.grid(points, inf, **options),
        grid_error,
        (lambda: work.grid(100, inf, **options)) if points > 10**7 else None,
        f"grid({points}, inf, **{options})",
    )
    (tmp_path / "out.parquet").unlink(missing_ok=True)
    assert row.error < 1e-10
