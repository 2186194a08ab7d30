"""Tables of transitions."""

import numpy as np
import pytest

import fastaoi as fa
from benchmarks import work
from tests.tables import queue

sized = pytest.mark.sized


@pytest.mark.parametrize("metric", ["aoi_mean", "aoi_p99"])
@pytest.mark.parametrize("model", ["table", "System"])
@sized("side", [3], [100], [])
def test_a_swept_queue(measure, model, metric, side):
    """A queue of two places. The error is against a single solve."""
    base, names = (
        (queue(2), ("lam", "mu"))
        if model == "table"
        else (fa.System([1], arrivals=[1], buffer=True), ("arrival1", "mu1"))
    )
    last = fa.solve(base.replace(**dict.fromkeys(names, 2))).aoi
    exact = last.mean() if metric == "aoi_mean" else last.ppf(0.99)
    row = measure(
        (f"{metric} of a queue", model, side**2),
        lambda: fa.sweep(base, dict.fromkeys(names, np.linspace(0.1, 2, side)), metric, workers=1, progress=False),
        lambda grid: abs(grid[metric].values[-1, -1] / exact - 1),
    )
    assert row.error < (1e-10 if metric == "aoi_mean" else 1e-7)


def ring_mean(nodes, lam=1, gossip=2):
    """The least age on an arc of a ring follows from that on an arc of one node more."""
    mean = 1 / lam
    for arc in range(nodes - 1, 0, -1):
        mean = (1 + gossip * mean) / (lam * arc / nodes + gossip)
    return mean


@sized("model,size", [("gossip", 4)], [("queue", 20), ("queue", 200), ("gossip", 10), ("gossip", 100)], [])
def test_the_age_of_a_large_table(measure, model, size):
    """Checking the rows and exploring are included."""
    exact = ring_mean(size) if model == "gossip" else fa.solve(queue(size), "reduced").aoi.mean()
    row = measure(
        ("mean and p99 of a table", model, size),
        lambda: work.table_age(model, size),
        lambda age: abs(age[0] / exact - 1),
        source=f"table_age({model!r}, {size})",
    )
    assert row.error < 1e-10
