"""Each fast kernel against a plain statement of what it computes."""

import itertools
import math
from types import SimpleNamespace

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, sparse
from scipy.linalg import expm

import fastaoi as fa
from fastaoi.chain.builder import lift
from fastaoi.engines import closed_form
from fastaoi.engines.embedding import embedding
from fastaoi.engines.reduced import clock, convolution, sojourn
from fastaoi.engines.reduced.embedded_chain import EmbeddedChain
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.delay_line import DelayLine
from fastaoi.engines.sparse.transient import Stepper
from fastaoi.numerics.chebyshev import PLACES, TO_SERIES, Piecewise
from fastaoi.numerics.patterns import row_numbers
from fastaoi.states.batch import Batch
from tests.support import CYCLIC

LOSSY = fa.System([fa.Server(1, 0.2, CYCLIC), fa.Server(0.5, 0.1)], 0.5, 4)


def blocks():
    """The lossy system's graph, rates and exits; and its moves and thaws as dense matrices."""
    batch = Batch.single(LOSSY)
    graph = batch.skeleton.absorbing
    rates, exits = graph.rates(batch.base_rates), graph.success(batch.base_rates) + graph.failure(batch.base_rates)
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
    indptr, indices, values, _ = lift(graph, k, rates, exits, np.array([3.0]))
    found = sparse.csr_array((values[0], indices, indptr)).toarray()
    np.testing.assert_allclose(found, (np.kron(moves, phase) + ticks)[np.ix_(kept, kept)], atol=1e-14)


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


@pytest.mark.parametrize(("freeze", "k"), [(0.3, 1), (0.3, 1e12), (60, 3), (60, 500), (60, math.inf)])
def test_sojourns_are_matrix_functions(freeze, k):
    graph, rates, exits, moves, _ = blocks()
    pattern, frozen = embedding(graph).pattern, np.flatnonzero(graph.frozen)
    workspace = sojourn.Workspace.empty(embedding(graph), 1)
    pieces = sojourn.FloatWorkspace.empty(embedding(graph), workspace)._replace(longest_series=150)
    sojourn.cross(pattern, rates[0], exits[0], freeze, k, 0.0, workspace, pieces, [False])
    end, time = workspace.whole
    # exp of [[A, I, I], [0, A, 0], [0, 0, 0]]·τ has end[0], end[1] and time[0] in its top row.
    a, one = moves[np.ix_(frozen, frozen)], np.eye(len(frozen))
    big = np.block([[a, one, one], [0 * one, a, 0 * one], [0 * one] * 3]) * freeze
    top = expm(big) if k > 1e9 else np.linalg.matrix_power(np.linalg.inv(np.eye(len(big)) - big / k), k)
    rows, place = row_numbers(pattern.first_reachable), np.cumsum(graph.frozen) - 1
    mask = (graph.frozen & pattern.nodes)[rows]
    for found, expected in zip((end[0], end[1], time[0]), np.hsplit(top[: len(a)], 3), strict=True):
        np.testing.assert_allclose(found[mask], expected[place[rows[mask]], place[pattern.reachable[mask]]], atol=1e-11)


def test_convolutions_are_integrals():
    def table(function, edges, functions):
        series = [function(low + (high - low) * PLACES) @ TO_SERIES for low, high in itertools.pairwise(edges)]
        return Piecewise(np.array(edges), np.repeat(np.array(series)[:, None], functions, 1), np.array([len(series)]))

    one_exit = SimpleNamespace(frozen_nodes=[0], exit_targets=[0], exit_origins=[0], exit_places=[0])
    density, workspace = table(np.exp, [0, 0.25, 0.5, 1.5], 2), convolution.Integrals.empty(1, 1)
    values = np.zeros((1, len(PLACES)))
    convolution.add_past(one_exit, density, table(np.cos, [0, 1, 1.5, 2], 1), 2.0, 1.0, workspace, values)
    expected = [integrate.quad(lambda s, t=t: math.exp(s) * math.cos(t - s), t - 2, 1.5)[0] for t in 2 + PLACES]
    np.testing.assert_allclose(values[0], expected, atol=1e-12)

    slot, _ = convolution.prepare_responses(one_exit, SimpleNamespace(functions=density), False, 1.0, workspace)
    expected = (np.exp(PLACES) + np.sin(PLACES) - np.cos(PLACES)) / 2
    np.testing.assert_allclose(np.cos(PLACES) @ TO_SERIES @ workspace.responses[slot, 0], expected, atol=1e-12)


@pytest.mark.parametrize("rate", [1e-9, 0.1, 30, 1e4])
def test_a_stay_responds_with_its_exact_exponential(rate):
    one = convolution.Stays.empty(SimpleNamespace(stays=[0], states=[0]))
    one.rates[0], one.filled[0] = rate, 1
    convolution.fit_to_width(one, 1.0, np.empty((len(PLACES),) * 2))
    expected = (np.expm1(PLACES) - np.expm1(-rate * PLACES)) / (1 + rate)
    np.testing.assert_allclose(np.exp(PLACES) @ TO_SERIES @ one.responses[0], expected, rtol=1e-11)
    np.testing.assert_allclose(one.decays[0], np.exp(-rate * PLACES), atol=1e-15)


@pytest.mark.parametrize("k", [1, 50, 1e8])
def test_gauss_rules_give_the_transform_of_the_freeze(k):
    ((nodes, weights),) = clock.gauss_rules(np.array([k]))
    assert weights @ np.exp(-0.3 * nodes) == pytest.approx(math.exp(-k * math.log1p(0.3 / k)), rel=1e-13)


@pytest.mark.parametrize(
    "system",
    [
        fa.System((1, 0.5), 0.3, 100),
        fa.System((1, 0.5), 9, 3, preempt=False),
        fa.System(LOSSY.servers, 2, 40),
        fa.System([fa.Server(1, 0.3), fa.Server(0.7, 0, fa.Erlang(3)), 0.2], 0.1, 17),
    ],
)
def test_the_delay_line_gives_the_uniformized_sequence_of_the_chain(system):
    chain, line = fa.build_chain(system), DelayLine(Solved.by_lifting(Batch.single(system)))
    rate = -chain.generator.diagonal().min()
    steps = sparse.eye_array(len(chain.initial)) + chain.generator / rate
    for law, rewards in enumerate((chain.aoi_states, chain.success)):
        tails = sparse.linalg.spsolve(-chain.generator.tocsc(), rewards)
        terms = line.sequence(law, 3000)
        count = terms.shape[1]
        assert line.rate == pytest.approx(rate, rel=1e-14)
        mass, expected = chain.initial / (chain.initial @ tails), []
        for _ in range(count - 1):
            expected.append((mass @ rewards / rate, mass @ tails))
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


@pytest.mark.parametrize(
    "system",
    [LOSSY, fa.System([fa.Server(1, channel=fa.outages(9, 1, order=3)), 0.5], arrivals=[2], buffer=True)],
    ids=["loss", "rows that are alike"],
)
def test_lanes_give_each_point_the_bits_that_it_has_alone(system, monkeypatch):
    """The longest freezes are joined from pieces, and so leave the lanes."""
    freezes, metrics, blocks = np.geomspace(1e-3, 3e3, 37), ["aoi_mean", "peak_std", "aoi_mgf@-0.1"], []
    in_lanes = EmbeddedChain._in_lanes
    monkeypatch.setattr(EmbeddedChain, "_in_lanes", lambda *given: blocks.append(1) or in_lanes(*given))
    alone = [fa.sweep(system, {"freeze": [freeze]}, metrics).to_array().values for freeze in freezes]
    assert not blocks
    np.testing.assert_array_equal(fa.sweep(system, {"freeze": freezes}, metrics).to_array(), np.hstack(alone))
    assert blocks
