"""Each fast kernel against a plain statement of what it computes."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, sparse, stats
from scipy.linalg import expm

import fastaoi as fa
from fastaoi.chain.lift import Phases, lift
from fastaoi.engines import closed_form, poisson
from fastaoi.engines.embedding import embedding
from fastaoi.engines.reduced import clock
from fastaoi.engines.reduced.convolution import Terms, convolve, decay_responses
from fastaoi.engines.reduced.panels import NODES, TO_SERIES, Piecewise
from fastaoi.engines.reduced.sojourn import sojourns
from fastaoi.engines.sparse.stepping import Stepper
from fastaoi.linalg.elimination import Elimination, find_border
from fastaoi.linalg.products import row_numbers
from fastaoi.linalg.resolvent import Rates, stationary
from fastaoi.linalg.superlu import SuperLU
from fastaoi.model.batch import Batch
from fastaoi.studies import brent
from tests.support import CYCLIC

LOSSY = fa.System([fa.Server(1, 0.2, CYCLIC), fa.Server(0.5, 0.1)], 0.5, 4)


def blocks():
    """The lossy system's graph, rates and exits; and its moves and thaws as dense matrices."""
    batch = Batch.single(LOSSY)
    graph = batch.skeleton.absorbing
    rates, exits = graph.rates(batch.causes), graph.success(batch.causes) + graph.failure(batch.causes)
    shape = (len(graph.frozen),) * 2
    dense = (
        sparse.csr_array((rates[0] * kind, graph.targets, graph.indptr), shape) for kind in (~graph.thaws, graph.thaws)
    )
    moves, thaws = (matrix.toarray() for matrix in dense)
    return graph, rates, exits, moves - np.diag(moves.sum(axis=1) + exits[0]), thaws


@pytest.mark.parametrize("k", [1, 2, 7])
def test_lift_is_a_kronecker_sum(k):
    graph, rates, exits, moves, thaws = blocks()
    phase = np.eye(k)
    ticks = 3 * (np.kron(np.diag(graph.frozen), np.eye(k, k=1) - phase) + np.kron(thaws, np.outer(phase[-1], phase[0])))
    kept = np.flatnonzero(np.where(graph.frozen[:, None], 1, phase[0]))
    indptr, indices, values = lift(graph, Phases.of(graph, k), rates, exits, np.array([3.0]))
    found = sparse.csr_array((values[0], indices, indptr)).toarray()
    np.testing.assert_allclose(found, (np.kron(moves, phase) + ticks)[np.ix_(kept, kept)], atol=1e-14)


@pytest.mark.parametrize("kind", ["elimination", "superlu"])
def test_factors_solve_both_ways(kind):
    chain = fa.build_chain(LOSSY)
    s, b = chain.generator, np.random.default_rng(0).normal(size=(1, len(chain.initial)))
    parts = s.indptr, s.indices, s.data[None], (chain.success + chain.failure)[None]
    factors = SuperLU(*parts) if kind == "superlu" else Elimination(*parts, find_border(s.indptr, s.indices))
    np.testing.assert_allclose(factors.forward(b) @ -s, b, atol=1e-12)
    np.testing.assert_allclose(-s @ factors.backward(b)[0], b[0], atol=1e-12)


def test_the_border_and_the_fill_do_not_outgrow_k():
    borders, fills = [], []
    for k in (100, 400):
        s = fa.build_chain(fa.System([fa.Server(1, 0.1), fa.Server(0.5, 0.2), 0.2], 1, k)).generator
        borders.append(find_border(s.indptr, s.indices).sum())
        s = fa.build_chain(fa.System(LOSSY.servers, 1, k)).generator
        (factors,) = SuperLU(s.indptr, s.indices, s.data[None], -s.sum(axis=1)[None])._factors
        fills.append((factors.lower.nnz + factors.upper.nnz) / s.nnz)
    assert 0 < borders[0] == borders[1] and fills[1] < 1.1 * fills[0]


@pytest.mark.parametrize("size", [30, 6000])
def test_stationary_vector_of_a_birth_and_death_chain(size):
    rates = sparse.diags_array([1.0, 1.01], offsets=[-1, 1], shape=(size, size)).tocsr()
    rates.resize(size + 1, size + 1)  # an isolated state, as in an embedded chain
    found, expected = (
        stationary(Rates(rates.indptr, rates.indices, rates.data[None]), 0)[0],
        np.append(1.01 ** np.arange(size), 0),
    )
    np.testing.assert_allclose(found / found.sum(), expected / expected.sum(), rtol=1e-9)


@pytest.mark.parametrize("system", [fa.System((1, 0.5), 0.1, 40), fa.System(LOSSY.servers, 0.1, 40)])
def test_stepper_is_a_matrix_product(system):
    chain = fa.build_chain(system)
    rate, rewards = -chain.generator.diagonal().min(), np.vstack((chain.aoi_states, chain.success))
    stepper, mass, expected = Stepper(chain.generator, rate, rewards), chain.initial, chain.initial
    for _ in range(4):
        mass, earned = stepper.advance(mass, 101)
        for step in range(101):
            np.testing.assert_allclose(earned[:, step], rewards @ expected, atol=1e-14)
            expected = expected + expected @ chain.generator / rate


def test_poisson_mixture():
    terms, means = np.random.default_rng(0).random((2, 3000)), np.array([0, 1e-9, 0.7, 40, 2000, 2990, 1e300])
    weights = stats.poisson.pmf(np.arange(3000)[:, None], means)
    weights[-1] += stats.poisson.sf(2999, means)
    np.testing.assert_allclose(poisson.mixture(terms, means), terms @ weights, rtol=1e-10)


@pytest.mark.parametrize(("freeze", "k"), [(0.3, 1), (0.3, 1e12), (60, 3), (60, 500), (60, math.inf)])
def test_sojourns_are_matrix_functions(freeze, k):
    graph, rates, exits, moves, _ = blocks()
    pattern, frozen = embedding(graph), np.flatnonzero(graph.frozen)
    end, time = sojourns(graph, pattern, rates, exits, np.array([freeze], float), np.array([k], float), 1)
    # exp of [[A, I, I], [0, A, 0], [0, 0, 0]]·τ has end[0], end[1] and time[0] in its top row.
    a, one = moves[np.ix_(frozen, frozen)], np.eye(len(frozen))
    big = np.block([[a, one, one], [0 * one, a, 0 * one], [0 * one] * 3]) * freeze
    top = expm(big) if k > 1e9 else np.linalg.matrix_power(np.linalg.inv(np.eye(len(big)) - big / k), k)
    rows, place = row_numbers(pattern.reach_indptr), np.cumsum(graph.frozen) - 1
    own = (graph.frozen & pattern.nodes)[rows]
    for found, expected in zip((end[0], end[1], time[0]), np.hsplit(top[: len(a)], 3), strict=True):
        np.testing.assert_allclose(found[0, own], expected[place[rows[own]], place[pattern.reach[own]]], atol=1e-11)


def test_convolutions_are_integrals():
    def table(function, widths):
        pieces = Piecewise(1)
        for width in widths:
            pieces.append(width, function(pieces.edges[-1] + width * NODES)[None] @ TO_SERIES.T)
        return pieces

    out, times = np.zeros((1, len(NODES))), 2 + NODES
    convolve(table(np.exp, [0.25, 0.25, 1]), table(np.cos, [1, 0.5, 0.5]), Terms(*np.zeros((3, 1), int)), 2.0, 1.0, out)
    expected = [integrate.quad(lambda s, t=t: math.exp(s) * math.cos(t - s), t - 2, 1.5)[0] for t in times]
    np.testing.assert_allclose(out[0], expected, atol=1e-12)
    for rate in (0.1, 1e4):
        expected = (np.exp(NODES) - np.exp(-rate * NODES)) / (1 + rate)
        np.testing.assert_allclose(np.exp(NODES) @ decay_responses(np.array([rate]), 1.0)[0], expected, rtol=1e-11)


@pytest.mark.parametrize("k", [1, 99, 100, 100_000, 100_001, 10**7])
def test_the_erlang_law(k):
    def density(s):
        return mp.exp(k * mp.log(k) + (k - 1) * mp.log(s) - k * s - mp.loggamma(k))

    for s in (max(1 + z / k**0.5, 0.01) for z in (-4.6, 0, 1, 8)):
        with mp.workdps(40):
            tail = mp.quad(density, [s + n / k**0.5 for n in (0, 1, 2, 4, 7, 12, 40)])
            assert clock.density(k, np.array(s)) == pytest.approx(float(density(mp.mpf(s))), rel=1e-10)
        assert clock.survival(k, np.array(s)) == pytest.approx(float(tail), rel=2e-11 if tail > 0.5 else 1e-9)


def test_the_spelt_out_transform():
    random = np.random.default_rng(0)
    z, k = (
        np.append(10 ** random.uniform(-120, 30, 5000), random.uniform(0, 3, 5000)),
        10 ** random.uniform(0, 2, 10000),
    )
    k[:5000] = np.maximum(10 ** random.uniform(-10, 3, 5000) / z[:5000], 1)
    expected = -np.expm1(-k * np.log1p(z))
    closed_form.ends_within(z, k)
    np.testing.assert_allclose(z, expected, rtol=2e-15)


@pytest.mark.parametrize(("parabolic", "most"), [(True, 20), (False, 45)])
def test_brent_finds_known_minima(parabolic, most):
    centres, rounds = np.linspace(0.6, 2.4, 50), []

    def function(problems, x):
        rounds.append(1)
        return np.cosh(x - centres[problems])

    x = centres + np.array([[-0.5], [0.2], [0.9]])
    found, _, converged = brent.minimize(function, x, np.cosh(x - centres), np.zeros(50), parabolic)
    np.testing.assert_allclose(found, centres, rtol=2e-7)
    assert converged.all() and len(rounds) <= most
