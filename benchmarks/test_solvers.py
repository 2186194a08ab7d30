"""One solve, against the peers. An error is the distance from an engine that shares no method with the one timed."""

from functools import cache
from math import inf

import numpy as np
import pytest

import fastaoi as fa
from benchmarks import textbook, work

sized = pytest.mark.sized


def each(method, *sizes):
    return [(method, size) for size in sizes]


def relative_error(truth):
    return lambda found: np.abs(found / truth - 1).max()


@cache
def true_cdfs(method, k):
    """None where only the engine that is being timed can solve."""
    return work.cdfs("reduced", k) if method != "auto" else work.cdfs("sparse", k) if 500 <= k <= 1e5 else None


@sized(
    "method,k",
    [(method, 5) for method in ("dense", "textbook", "sparse", "auto")],
    each("dense", 10, 100)
    + each("textbook", 10, 100, 5000, 1e5)
    + each("sparse", 10, 100, 5000, 1e5, 1e6)
    + each("auto", 10, 100, 5000, 1e5, 1e6, 1e12, inf),
    each("dense", 1000) + each("textbook", 1e6),
)
def test_means(measure, method, k):
    closed_form = fa.sweep(work.main_system(k), {"k": [k]}).to_array().values[:, 0]
    warm_up = (lambda: work.means(method, 10)) if method in ("dense", "textbook") and k in (1000, 1e6) else None
    source = f"means({method!r}, {k})"
    row = measure(("means", method, k), lambda: work.means(method, k), relative_error(closed_form), warm_up, source)
    assert row.error < (1e-8 if method == "textbook" else 1e-10)


@sized(
    "method,k",
    [(method, 5) for method in ("dense", "textbook", "expm_multiply", "sparse", "auto")],
    each("dense", 10, 100)
    + each("textbook", 10, 100, 1000, 2000)
    + each("expm_multiply", 10, 100)
    + each("sparse", 10, 100, 1000, 2000, 5000, 1e5)
    + each("auto", 10, 100, 1000, 2000, 5000, 1e5, 1e6, inf),
    each("dense", 500) + each("expm_multiply", 1000) + each("sparse", 20_000, 5e5),
)
def test_cdfs(measure, method, k):
    truth, slow = true_cdfs(method, k), method != "auto" and k >= (5e5 if method == "sparse" else 500)
    row = measure(
        ("CDFs", method, k),
        lambda: work.cdfs(method, k),
        None if truth is None else lambda found: np.abs(found - truth).max(),
        (lambda: work.cdfs(method, 10)) if slow else None,
        None if slow and method != "sparse" else f"cdfs({method!r}, {k})",
    )
    assert truth is None or row.error < 1e-9


@sized("k", [5], [10, 100, 1000, 2000], [5000])
def test_storm(measure, k, tmp_path):
    pytest.importorskip("stormpy")
    truth = work.cdfs("reduced", k)[1, -1]
    row = measure(("peak CDF at one age", "Storm", k), work.storm(k, tmp_path), lambda found: abs(found - truth))
    assert row.error < 1e-5


@sized("updates", [1000], [1e7], [])
def test_simulator(measure, updates):
    """1e7 updates give each mean to about 0.07 %, with 95 % confidence."""
    error = relative_error(work.means("auto", 5000))
    row = measure(
        ("simulated means, k = 5000", "updates", updates),
        lambda: work.both_means(fa.simulate(work.main_system(5000), updates)),
        error,
    )
    assert row.error < 5 / updates**0.5


@sized(
    "engine,servers,k",
    [("sparse", 2, 3), ("reduced", 2, inf)],
    [("sparse", 3, 5000), ("sparse", 4, 1000)]
    + [(engine, n, k) for engine, k in (("sparse", 100), ("reduced", 100), ("reduced", inf)) for n in range(1, 6)],
    [("reduced", 6, 100), ("reduced", 6, inf)],
)
def test_lossy_servers(measure, engine, servers, k):
    checkable = k < inf and servers < 6
    truth = work.lossy_means("reduced" if engine == "sparse" else "sparse", servers, k) if checkable else None
    row = measure(
        (f"lossy, k = {k}", engine, servers),
        lambda: work.lossy_means(engine, servers, k),
        relative_error(truth) if checkable else None,
        source=f"lossy_means({engine!r}, {servers}, {k})",
        seconds=0.3,
    )
    assert not checkable or row.error < 1e-10


@sized("k", [3], [5000], [])
def test_splu_on_three_lossy_servers(measure, k):
    """SciPy's time leaves out the building of the chain."""
    built = fa.build_chain(work.lossy_system(3, k))
    chain = textbook.Chain(built.generator, built.initial, np.column_stack((built.aoi_states, built.success)))
    error = relative_error(work.lossy_means("reduced", 3, k))
    assert measure((f"lossy, k = {k}", "splu", 3), lambda: textbook.means(chain), error).error < 1e-9
