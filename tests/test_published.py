"""Published results: the paper's tables and closed forms, and those of Chen et al. and Yates et al."""

import math

import numpy as np
import pytest
from scipy.linalg import expm, null_space

import fastaoi as fa
from tests.support import CYCLIC

ENGINES = ["sparse", "reduced"]


def from_table(table, k, rate):
    """A dense generator. A row is (next state after phase k, or None outside a freeze; {target: rate})."""
    states = [(j, phase) for j, (after, _) in table.items() for phase in range(k if after else 1)]
    at, q = {state: place for place, state in enumerate(states)}, np.zeros((len(states), len(states)))
    for j, phase in states:
        after, moves = table[j]
        if after:
            q[at[j, phase], at[j, phase + 1] if phase + 1 < k else at[after, 0]] += rate
        for target, value in moves.items():
            q[at[j, phase], at[target, phase if table[target][0] else 0]] += value
    return q - np.diag(q.sum(axis=1)), at


def papers_chain(m1, m2, freeze, k, after_10=11):
    """Tables IV and VI. The paper prints after_10=12."""
    rate = k / freeze
    recurrent = {
        1: (2, {}),
        2: (4, {1: m1}),
        3: (5, {1: m2}),
        4: (6, {3: m1, 1: m2}),
        5: (7, {1: m1, 2: m2}),
        6: (None, {5: m1, 2: m2}),
        7: (None, {2: m1, 4: m2}),
    }
    absorbing = {
        1: (4, {11: m1}),
        2: (8, {11: m2}),
        3: (None, {14: m1, 16: m2}),
        4: (3, {13: m1, 16: m2}),
        5: (None, {12: m1, 4: m2}),
        6: (5, {11: m1, 1: m2}),
        7: (None, {16: m1, 14: m2}),
        8: (7, {16: m1, 12: m2}),
        9: (None, {8: m1, 12: m2}),
        10: (9, {2: m1, after_10: m2}),
        11: (12, {}),
        12: (14, {15: m1}),
        13: (14, {15: m2}),
        14: (None, {15: m1 + m2}),
        15: (None, {}),
        16: (None, {}),
    }
    p, at = from_table(recurrent, k, rate)
    pi = dict(zip(at, np.abs(null_space(p.T)[:, 0]), strict=True))
    q, at = from_table(absorbing, k, rate)
    beta = np.zeros(len(q) - 2)
    beta[at[1, 0]] = rate * pi[1, k - 1] + m2 * pi[6, 0] + m1 * pi[7, 0]
    beta[at[10, 0]] = rate * pi[2, k - 1] + m2 * pi[7, 0]
    beta[at[6, 0]] = rate * pi[3, k - 1] + m1 * pi[6, 0]
    return q[:-2, :-2], beta / beta.sum(), q[:-2, -2], np.array([11 <= j <= 14 for j, _ in at][:-2])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("m1", "m2", "freeze", "k"), [(0.5, 0.1, 1, 1), (1, 0.8, 1, 10), (2, 2, 0.1, 7)])
def test_the_corrected_tables(m1, m2, freeze, k, engine):
    s, beta, v, h = papers_chain(m1, m2, freeze, k)
    solution, inverse = fa.solve(fa.System((m1, m2), freeze, k), engine), np.linalg.inv(-s)
    for law, c in ((solution.aoi, h), (solution.peak, v)):
        total = beta @ inverse @ c
        assert law.mean() == pytest.approx(beta @ inverse @ inverse @ c / total, rel=1e-11)
        for x in (0.2, 1, 5):
            assert law.pdf(x) == pytest.approx(beta @ expm(s * x) @ c / total, abs=1e-9)


def test_the_simulator_sides_with_the_correction():
    printed = fa.solve(fa.AbsorbingChain(*papers_chain(1, 0.8, 1, 10, after_10=12))).peak.mean()
    system = fa.System((1, 0.8), 1, 10)
    low, high = fa.simulate(system).peak.mean_interval(0.999)
    assert (round(printed, 5), round(fa.solve(system).peak.mean(), 5)) == (1.90833, 1.99690)
    assert printed < low < 1.99690 < high


@pytest.mark.parametrize("k", [1, 2, 30])
def test_state_counts(k):
    assert fa.build_chain(fa.System((1, 0.5), 1, k)).generator.shape[0] == 9 * k + 5
    assert fa.build_chain(fa.System((1, 0.5), 0, k, preempt=False)).generator.shape[0] == 7


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("a", "b"), [(1, 1), (0.5, 0.1), (1e-3, 7)])
def test_zero_wait_closed_forms(a, b, engine):
    solution = fa.solve(fa.System((a, b), preempt=False), engine)
    assert solution.peak.mean() == pytest.approx(2 * (a + b) / (a * a + a * b + b * b), rel=1e-13)
    assert solution.aoi.mean() == pytest.approx(2 * (a * a + 3 * a * b + b * b) / (a + b) ** 3, rel=1e-13)
    assert solution.generation_rate == pytest.approx(a + b, rel=1e-13)
    assert solution.utilization == pytest.approx((1, 1), rel=1e-13)


def test_the_papers_three_numbers():
    even, uneven = (fa.optimize_freeze(fa.System((1, mu2), k=50)) for mu2 in (1, 0.7943))
    assert 1 - even.no_freeze / even.zero_wait == pytest.approx(0.10, abs=1e-13)
    assert round(even.freeze, 4) == 0.2894
    assert round(100 * uneven.gain_vs_zero_wait, 2) == 13.60


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("order", "gains"), [(1, (37.5, 33.33)), (500, (39.74, 27.72))])
def test_chen_second_server(order, gains, engine):
    solution = fa.solve(fa.System((1, fa.Server(1, service=fa.Erlang(order))), preempt=False), engine)
    assert tuple(round(100 * (1 - law.mean() / 2), 2) for law in (solution.aoi, solution.peak)) == gains


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("scv", [0.01, 0.3, 0.5, 0.99, 1, 4, 100])
def test_yates_single_server(scv, engine):
    solution = fa.solve(fa.System([fa.Server(0.5, service=fa.fit_service(scv))]), engine)
    assert solution.aoi.mean() == pytest.approx(2 + 4 * (1 + scv) / (2 * 2), rel=1e-11)


@pytest.mark.parametrize("engine", ENGINES)
def test_zero_wait_tails_multiply(engine):
    servers, x = [fa.Server(1, 0.2, CYCLIC), fa.Server(0.7, 0, fa.Erlang(3)), fa.Server(0.4)], np.linspace(0, 12, 25)
    alone = [fa.solve(fa.System([server])).aoi.sf(x) for server in servers]
    np.testing.assert_allclose(alone[2], (1 + 0.4 * x) * np.exp(-0.4 * x), rtol=1e-10)
    np.testing.assert_allclose(
        fa.solve(fa.System(servers, preempt=False), engine).aoi.sf(x), math.prod(alone), rtol=1e-8
    )
    assert fa.solve(fa.System((1, 1, 1), preempt=False), engine).aoi.mean() == pytest.approx(26 / 27, rel=1e-13)
