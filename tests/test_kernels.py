"""Each fast kernel against a plain statement of what it computes."""

import itertools
import math
from types import SimpleNamespace

import mpmath as mp
import numba
import numpy as np
import pytest
from scipy import integrate, sparse, stats
from scipy.linalg import expm

import fastaoi as fa
from fastaoi.chain.builder import build
from fastaoi.chain.lift import Phases, lift
from fastaoi.engines import closed_form, plan, poisson
from fastaoi.engines.embedding import embedding
from fastaoi.engines.reduced import clock, convolution, stays
from fastaoi.engines.reduced.panels import PLACES, TO_SERIES, Piecewise
from fastaoi.engines.reduced.sojourn import sojourns
from fastaoi.engines.sparse.line_curves import LineSteps
from fastaoi.engines.sparse.stepping import Stepper
from fastaoi.jit import lanes
from fastaoi.linalg.elimination import Elimination, find_border
from fastaoi.linalg.products import row_numbers
from fastaoi.linalg.rates import Rates
from fastaoi.linalg.resolvent import stationary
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
    indptr, indices, values, _ = lift(graph, Phases.of(graph, k), rates, exits, np.array([3.0]))
    found = sparse.csr_array((values[0], indices, indptr)).toarray()
    np.testing.assert_allclose(found, (np.kron(moves, phase) + ticks)[np.ix_(kept, kept)], atol=1e-14)


@pytest.mark.parametrize("kind", ["by runs", "state by state", "superlu"])
@pytest.mark.parametrize("servers", [LOSSY.servers, [fa.Server(1, 0.2), 0.5]])
def test_factors_solve_both_ways(kind, servers):
    chains, _ = build(Batch.single(fa.System(servers, 0.5, 53)))
    indptr, indices, values, _ = rates = chains.generator
    s, exits = sparse.csr_array((values[0], indices, indptr)), chains.success + chains.failure
    if kind == "state by state":
        rates = Rates.of(indptr, indices, values)
    factors = SuperLU(*rates[:3], exits) if kind == "superlu" else Elimination(rates, exits, find_border(rates))
    b = np.random.default_rng(0).normal(size=exits.shape)
    np.testing.assert_allclose(factors.forward(b) @ -s, b, atol=1e-11)
    np.testing.assert_allclose(-s @ factors.backward(b)[0], b[0], atol=1e-11)


def test_the_border_and_the_fill_do_not_outgrow_k():
    borders, fills = [], []
    for k in (100, 400):
        s = fa.build_chain(fa.System([fa.Server(1, 0.1), fa.Server(0.5, 0.2), 0.2], 1, k)).generator
        borders.append(find_border(Rates.of(s.indptr, s.indices, s.data[None])).sum())
        s = fa.build_chain(fa.System(LOSSY.servers, 1, k)).generator
        (factors,) = SuperLU(s.indptr, s.indices, s.data[None], -s.sum(axis=1)[None])._factors
        fills.append((factors.lower.nnz + factors.upper.nnz) / s.nnz)
    assert 0 < borders[0] == borders[1] and fills[1] < 1.1 * fills[0]


@pytest.mark.parametrize("size", [30, 6000])
def test_stationary_vector_of_a_birth_and_death_chain(size):
    rates = sparse.diags_array([1.0, 1.01], offsets=[-1, 1], shape=(size, size)).tocsr()
    rates.resize(size + 1, size + 1)  # an isolated state, as in an embedded chain
    found, expected = (
        stationary(Rates.of(rates.indptr, rates.indices, rates.data[None]), 0)[0],
        np.append(1.01 ** np.arange(size), 0),
    )
    np.testing.assert_allclose(found / found.sum(), expected / expected.sum(), rtol=1e-9)


@pytest.mark.parametrize("system", [fa.System((1, 0.5), 0.1, 40), fa.System(LOSSY.servers, 0.1, 40)])
def test_stepper_is_a_matrix_product(system):
    chain = fa.build_chain(system)
    rate, rewards = -chain.generator.diagonal().min(), np.vstack((chain.aoi_states, chain.success))
    stepper, mass, expected = Stepper(chain._snapshot().generator, rate, rewards), chain.initial, chain.initial
    for _ in range(4):
        mass, earned = stepper.advance(mass, 101)
        for step in range(101):
            np.testing.assert_allclose(earned[:, step], rewards @ expected, atol=1e-14)
            expected = expected + expected @ chain.generator / rate


def test_poisson_mixture():
    terms, means = np.random.default_rng(0).random((2, 3000)), np.array([0, 1e-9, 0.7, 40, 2000, 2990, 1e300])
    weights = stats.poisson.pmf(np.arange(3000)[:, None], means)
    weights[-1] += stats.poisson.sf(2999, means)
    np.testing.assert_allclose(poisson.mixture(terms, 3000, means), terms @ weights, rtol=1e-10)


@pytest.mark.parametrize(("freeze", "k"), [(0.3, 1), (0.3, 1e12), (60, 3), (60, 500), (60, math.inf)])
def test_sojourns_are_matrix_functions(freeze, k):
    graph, rates, exits, moves, _ = blocks()
    pattern, frozen = embedding(graph).pattern, np.flatnonzero(graph.frozen)
    end, time = sojourns(embedding(graph), rates, exits, np.array([freeze], float), np.array([k], float), 1)
    # exp of [[A, I, I], [0, A, 0], [0, 0, 0]]·τ has end[0], end[1] and time[0] in its top row.
    a, one = moves[np.ix_(frozen, frozen)], np.eye(len(frozen))
    big = np.block([[a, one, one], [0 * one, a, 0 * one], [0 * one] * 3]) * freeze
    top = expm(big) if k > 1e9 else np.linalg.matrix_power(np.linalg.inv(np.eye(len(big)) - big / k), k)
    rows, place = row_numbers(pattern.reach_indptr), np.cumsum(graph.frozen) - 1
    own = (graph.frozen & pattern.nodes)[rows]
    for found, expected in zip((end[0], end[1], time[0]), np.hsplit(top[: len(a)], 3), strict=True):
        np.testing.assert_allclose(found[0, own], expected[place[rows[own]], place[pattern.reach[own]]], atol=1e-11)


def test_convolutions_are_integrals():
    def table(function, edges, functions):
        series = [function(low + (high - low) * PLACES) @ TO_SERIES for low, high in itertools.pairwise(edges)]
        return Piecewise(np.array(edges), np.repeat(np.array(series)[:, None], functions, 1), np.array([len(series)]))

    one_flow = SimpleNamespace(frozen_nodes=[0], followers=[0], flow_sources=[0], flow_followers=[0])
    kernel, room = table(np.exp, [0, 0.25, 0.5, 1.5], 2), convolution.Room.empty(1, 1)
    values = np.zeros((1, len(PLACES)))
    convolution.add_past(one_flow, kernel, table(np.cos, [0, 1, 1.5, 2], 1), 2.0, 1.0, room, values)
    expected = [integrate.quad(lambda s, t=t: math.exp(s) * math.cos(t - s), t - 2, 1.5)[0] for t in 2 + PLACES]
    np.testing.assert_allclose(values[0], expected, atol=1e-12)

    slot, _ = convolution.prepare_responses(one_flow, kernel, 1.0, room)
    expected = (np.exp(PLACES) + np.sin(PLACES) - np.cos(PLACES)) / 2
    np.testing.assert_allclose(np.cos(PLACES) @ TO_SERIES @ room.responses[slot, 0], expected, atol=1e-12)


@pytest.mark.parametrize("rate", [1e-9, 0.1, 30, 1e4])
def test_a_stay_responds_with_its_exact_exponential(rate):
    one = stays.Stays(np.zeros(1, int), np.array([rate]), np.empty((1, 16)), np.empty((1, 16, 16)))
    stays.fit_to_width(one, 1, 1.0)
    expected = (np.expm1(PLACES) - np.expm1(-rate * PLACES)) / (1 + rate)
    np.testing.assert_allclose(np.exp(PLACES) @ TO_SERIES @ one.responses[0], expected, rtol=1e-11)
    np.testing.assert_allclose(one.decays[0], np.exp(-rate * PLACES), atol=1e-15)


@pytest.mark.parametrize("k", [1, 50, 1e8])
def test_gauss_rules_give_the_transform_of_the_freeze(k):
    ((nodes, weights),) = clock.gauss_rules(np.array([k]))
    assert weights @ np.exp(-0.3 * nodes) == pytest.approx(math.exp(-k * math.log1p(0.3 / k)), rel=1e-13)


def test_lanes_compute_as_arrays_do():
    def compute(a, out):
        x, y = lanes.load(a, (0, 0)), lanes.load(a, (1, 3))
        x += 2.0 * y - x / (1.5 + y * y)
        lanes.store(out, 1, lanes.where_negative(x, y, lanes.full(7.0)) - 1.0)
        return lanes.total(x) + 10 * lanes.is_zero(x) + 100 * lanes.is_zero(x - x)

    a, compiled, plain = np.random.default_rng(0).normal(size=(2, 19)), np.zeros((2, 16)), np.zeros((2, 16))
    rows = np.ascontiguousarray(a[:, :16])
    assert numba.njit(lambda a: lanes.total(lanes.load(a, 1)))(rows) == pytest.approx(rows[1].sum(), rel=1e-14)
    assert numba.njit(compute)(a, compiled) == pytest.approx(compute(a, plain), rel=1e-14)
    np.testing.assert_array_equal(compiled, plain)


@pytest.mark.parametrize(
    "system",
    [
        fa.System((1, 0.5), 0.3, 100),
        fa.System((1, 0.5), 9, 3, preempt=False),
        fa.System(LOSSY.servers, 2, 40),
        fa.System([fa.Server(1, 0.3), fa.Server(0.7, 0, fa.Erlang(3)), 0.2], 0.1, 17),
        fa.System(LOSSY.servers),
    ],
)
def test_the_delay_line_gives_the_uniformized_sequence_of_the_chain(system):
    chain, line = fa.build_chain(system), LineSteps(plan.solve_moments(Batch.single(system), "sparse").equations())
    assert line.rate == pytest.approx(-chain.generator.diagonal().min(), rel=1e-14)
    steps = sparse.eye_array(len(chain.initial)) + chain.generator / line.rate
    for law, rewards in enumerate((chain.aoi_states, chain.success)):
        tails = sparse.linalg.spsolve(-chain.generator.tocsc(), rewards)
        terms, count = line.terms(law, 3000)
        mass, expected = chain.initial / (chain.initial @ tails), []
        for _ in range(count - 1):
            expected.append((mass @ rewards / line.rate, mass @ tails))
            mass = mass @ steps
        np.testing.assert_allclose(terms[::2, : count - 1].T, expected, rtol=1e-10, atol=1e-24)


@pytest.mark.parametrize("k", [1, 99, 100, 999, 1000, 100_000, 10**7])
def test_the_erlang_law(k):
    def density(s):
        return mp.exp(k * mp.log(k) + (k - 1) * mp.log(s) - k * s - mp.loggamma(k))

    for s in (max(1 + z / k**0.5, 0.01) for z in (-4.6, 0, 1, 8)):
        with mp.workdps(40):
            tail = mp.quad(density, [s + n / k**0.5 for n in (0, 1, 2, 4, 7, 12, 40)])
            assert clock.density(k, s) == pytest.approx(float(density(mp.mpf(s))), rel=1e-10)
        assert clock.survival(k, s) == pytest.approx(float(tail), rel=2e-11 if tail > 0.5 else 1e-9)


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
