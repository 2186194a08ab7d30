"""Each hot path beside what limits it on this machine, and a check that its inner loop is vectorised."""

import re

import numba
import numpy as np
import pytest

import fastaoi as fa
from benchmarks import work
from fastaoi.chain.builder import build, lift
from fastaoi.engines import closed_form
from fastaoi.engines.sparse import transient
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.jit.helpers import OPTIONS
from fastaoi.states.batch import Batch

sized = pytest.mark.sized


@numba.njit(fastmath={"contract"})
def dependent_multiply_adds(count, a, b):
    x = 1.0
    for _ in range(count):
        x = (x * a + b) * a
    return x


@numba.njit(fastmath={"contract"})
def streaming_multiply_adds(vectors, passes):
    """Two multiply-adds for each element, to and fro between two vectors as long as the chain."""
    for step in range(passes):
        left, right, new = vectors[step % 2, :-1], vectors[step % 2, 1:], vectors[1 - step % 2, :-1]
        for j in range(len(new)):
            new[j] = 0.25 * left[j] + 0.75 * right[j]


@pytest.mark.parametrize("method", ["ours", "writing its bytes"])
@sized("k", [5], [100_000], [])
def test_builder(measure, method, k):
    batch = Batch.single(work.main_system(k))
    graph = batch.skeleton.absorbing
    rates, exits = graph.rates(batch.base_rates), graph.success(batch.base_rates)

    def ours():
        return lift(graph, k, rates, exits, np.array([float(k)]))

    size = sum(array.nbytes for array in ours())
    measure(("builder", method, k), ours if method == "ours" else lambda: np.ones(size // 8), seconds=0.3)


@pytest.mark.parametrize("method", ["ours", "reading its bytes", "a chain of its multiply-adds"])
@sized("k", [5], [100_000], [])
def test_triangular_solve(measure, method, k):
    chains, _ = build(Batch.single(work.main_system(k)))
    factors = SparseMoments(chains).resolvent.factors
    data = np.ones((sum(array.nbytes for array in chains.generator) + 3 * chains.initial.nbytes) // 8)
    calls = {
        "ours": lambda: factors.forward(chains.initial),
        "reading its bytes": data.max,
        "a chain of its multiply-adds": lambda: dependent_multiply_adds(chains.initial.size, 0.5, 1.0),
    }
    measure(("triangular solve", method, k), calls[method], seconds=0.3)


@pytest.mark.parametrize("method", ["ours", "its multiply-adds"])
@sized("k", [5], [2000], [])
def test_uniformization(measure, method, k):
    """A thousand steps with mass in every state, so that none is skipped."""
    chain = fa.build_chain(work.main_system(k))
    rewards, mass = np.vstack((chain.aoi_states, chain.success)), np.ones(len(chain.initial))
    stepper = transient.Stepper(chain._snapshot().generator, -chain.generator.diagonal().min(), rewards)
    passes = 1000 * chain.generator.nnz // (2 * len(mass))
    calls = {
        "ours": lambda: stepper.advance(mass, 1000),
        "its multiply-adds": lambda: streaming_multiply_adds(np.vstack((mass, mass)), passes),
    }
    measure(("uniformization", method, k), calls[method], seconds=0.3)


@pytest.mark.parametrize("method", ["ours", "NumPy's log1p and expm1"])
@sized("points", [5], [8192], [])
def test_closed_form(measure, method, points):
    columns, out = np.random.default_rng(0).uniform(1, 2, (4, points)), np.empty((3, points))
    room = np.empty((8, 256)), np.empty((4, 256))
    calls = {
        "ours": lambda: closed_form.means(*columns, *room, (out[0], out[1], np.empty(0), np.empty(0))),
        "NumPy's log1p and expm1": lambda: np.expm1(np.log1p(columns[:3], out=out), out=out),
    }
    measure(("closed form", method, points), calls[method], seconds=0.3)


@pytest.mark.parametrize(
    ("kernel", "signature"),
    [
        (transient._step_block, "u4[::1], u4[::1], f8[::1], i8, i8, f8[::1], f8[::1]"),
        (closed_form.ends_within, "f8[::1], f8[::1]"),
        (closed_form._combine, "f8[:, ::1], i8, f8[:, ::1]"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_inner_loops_are_vectorised(kernel, signature):
    """Cached code cannot be inspected, so each helper is compiled anew."""
    fresh = numba.jit(f"({signature})", **OPTIONS)(kernel)
    assert re.search(r"store <\d+ x double>", fresh.inspect_llvm(fresh.signatures[0]))
