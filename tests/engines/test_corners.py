"""Deterministic freezes, stiff systems and the limits of both engines."""

import math

import mpmath as mp
import numpy as np
import pytest

import fastaoi as fa
from tests.support import CYCLIC, assert_same_laws, laws


def test_one_server_with_a_deterministic_freeze_at_and_beside_its_corners():
    """The peak is max(S, T) + S', so its sf is exp(T - x) + (x - T)·exp(-x) from x = T on."""
    freeze = 0.7
    x = np.array([0.3, np.nextafter(freeze, 0), freeze, np.nextafter(freeze, 1), 1.4 - 1e-9, 1.4, 1.4 + 1e-9, 28])
    peak, past = fa.solve(fa.System([1.0], freeze)).peak, x >= freeze
    sf = np.exp(freeze - x) + (x - freeze) * np.exp(-x)
    np.testing.assert_allclose(peak.sf(x), np.where(past, sf, 1), rtol=1e-9)
    np.testing.assert_allclose(peak.pdf(x), np.where(past, sf - np.exp(-x), 0), rtol=1e-8)


@pytest.mark.parametrize("k", [3, 1000, 10**6])
def test_a_long_freeze_gives_the_freeze_plus_one_service(k):
    freeze = 1e4
    peak = fa.solve(fa.System((1, 0.5), freeze, k)).peak
    for tail in (0.9, 0.4, 1e-5, 1e-12):
        x, rate = mp.mpf(float(peak.isf(tail))), mp.mpf(k) / freeze

        def outlasts(s, x=x, rate=rate):
            return mp.exp(k * mp.log(rate) + (k - 1) * mp.log(s) - rate * s - mp.loggamma(k) + min(s - x, 0))

        with mp.workdps(30):
            edges = [x - 60, x - 10, x, *(x + freeze / k**0.5 * n for n in (0.5, 1, 2, 4, 8, 16, 32))]
            assert float(mp.quad(outlasts, edges)) == pytest.approx(tail, rel=1e-7)


@pytest.mark.parametrize("preempt", [True, False])
@pytest.mark.parametrize("k", [1, 5000, 10**6, math.inf])
def test_a_vanishing_freeze_is_no_freeze(k, preempt):
    assert_same_laws(fa.solve(fa.System((1, 0.5), 1e-12, k, preempt)), fa.solve(fa.System((1, 0.5), 0, k, preempt)))


def test_erlang_distributions_tend_to_the_deterministic_ones_under_loss():
    servers, x = [fa.Server(1, 0.3, CYCLIC), fa.Server(0.6, 0.2)], np.array([0.2, 0.77, 1.3, 2.2, 9.1, 25.1])
    for near, limit in zip(*(laws(fa.solve(fa.System(servers, 0.5, k))) for k in (10**8, math.inf)), strict=True):
        np.testing.assert_allclose(near.sf(x), limit.sf(x), rtol=1e-6)


@pytest.mark.parametrize("freeze", [1e-8, 1.0, 100.0])
def test_sparse_moments_keep_their_digits_over_many_phases(freeze):
    system = fa.System([fa.Server(1, 0.5), 0.3], freeze, 100_000)
    for sparse, reduced in zip(laws(fa.solve(system, "sparse")), laws(fa.solve(system, "reduced")), strict=True):
        assert sparse.moment(3) == pytest.approx(reduced.moment(3), rel=1e-13)


@pytest.mark.parametrize("engine", ["sparse", "reduced"])
def test_heavy_loss_keeps_its_digits(engine):
    loss = 1 - 1e-9
    solution = fa.solve(fa.System([fa.Server(1, loss)]), engine)
    assert solution.aoi.mean() == pytest.approx(1 + 1 / (1 - loss), rel=1e-12)


def test_states_cut_off_by_underflow_do_no_harm():
    system = fa.System([fa.Server(1, 0, fa.Erlang(200)), 0.9], 1e-3, 3, preempt=False)
    assert_same_laws(fa.solve(system, "sparse"), fa.solve(system, "reduced"), x=[])


def test_five_lossy_servers():
    servers = [fa.Server(rate, 0.2) for rate in (1, 0.8, 0.6, 0.45, 0.3)]
    system = fa.System(servers, 0.25, 20)
    assert_same_laws(fa.solve(system, "sparse"), fa.solve(system, "reduced"), x=[])
    low, high = fa.simulate(fa.System(servers, 0.25)).peak.ppf_interval(0.99, 0.9999)
    assert low < fa.solve(fa.System(servers, 0.25)).peak.ppf(0.99) < high


def test_a_large_skeleton_with_a_deterministic_freeze():
    system = fa.System([1, fa.Server(1, 0, fa.Erlang(80))], 0.3)
    low, high = fa.simulate(system).aoi.sf_interval(1.5, 0.9999)
    assert low < fa.solve(system).aoi.sf(1.5) < high


def test_auto_says_what_it_chose_and_turns_to_the_other_engine():
    assert fa.solve(fa.System((0.5, 0.1), 1, 5000)).engine == "reduced"
    assert fa.solve(fa.System((0.5, 0.1), 1, 2)).engine == "sparse"
    slow = fa.System([fa.Server(1, 0, fa.fit_service(1e7)), fa.Server(1e-9, 1, fa.Erlang(200))], preempt=False)
    with pytest.raises(fa.LimitError):
        fa.solve(slow, "sparse").aoi.isf(1e-3)
    assert fa.solve(slow).aoi.isf(1e-3) == pytest.approx(fa.solve(slow, "reduced").aoi.isf(1e-3), rel=1e-12)


@pytest.mark.parametrize(
    ("system", "engine", "message"),
    [
        (fa.System((1, 0.5), 1, 1e10), "sparse", "k=10000000000 .* limit .* engine='reduced'"),
        (fa.System((1, 0.5), 1), "sparse", "k=inf.*engine='reduced'"),
        (fa.System([1] * 12), "auto", "12 servers .* limit of 10.*simulate"),
        (fa.System([fa.Server(1, 0, fa.Erlang(1000))] * 3), "auto", "limit of 100,000.*simulate"),
        (fa.System([fa.Server(1, 0.1, CYCLIC)] * 5), "auto", "transitions.*simulate"),
        (fa.System((1, 1e-40)), "auto", "1e-40"),
        (fa.System((1, 1), 1e300), "auto", "1e\\+300"),
    ],
)
def test_sizes_past_a_limit_are_refused(system, engine, message):
    with pytest.raises(fa.LimitError, match=message):
        fa.solve(system, engine)


@pytest.mark.parametrize(
    ("system", "engine", "mean", "age"),
    [
        (fa.System((1, 0.5), 1e-8, 5000), "sparse", 40 / 27, 40 / 27),
        (fa.System((0.5, 0.1), 1, 1e12), "auto", 3.4022728626, 3.4022728626),
        (fa.System([fa.Server(1, 0.9999)], 1e4), "auto", 1e8 - 5e3, 1e9),  # ages up to its mean are within reach
    ],
)
def test_moments_work_where_distributions_are_refused(system, engine, mean, age):
    aoi = fa.solve(system, engine).aoi
    with pytest.raises(fa.LimitError, match="moments still work"):
        aoi.cdf(age)
    assert aoi.mean() == pytest.approx(mean, rel=1e-7)


def test_a_law_whose_end_is_out_of_reach_is_solved_as_far_as_it_is_asked():
    """Half-way into freeze n + 1, n packets before the latest must be lost, and half of the time the latest too."""
    loss, freeze, n = 0.9999, 1e4, 999
    exact = loss**n * (loss / 2 + (1 - loss) / freeze + 1 / 2)
    assert fa.solve(fa.System([fa.Server(1, loss)], freeze)).aoi.sf((n + 0.5) * freeze) == pytest.approx(
        exact, abs=1e-9
    )


def test_a_variance_lost_in_rounding_is_refused():
    assert fa.solve(fa.System((1, 0.5), 1e4)).peak.std() == pytest.approx(1, rel=1e-6)
    with pytest.raises(fa.LimitError, match="variance"):
        fa.solve(fa.System((1, 0.5), 1e8)).peak.var()


@pytest.mark.parametrize(
    "shape",
    [
        fa.PhaseType([1, 0], [[-1e11, 1e11], [2e11, -2e11 - 1]]),
        fa.PhaseType([1, 0, 0], [[-2e12 - 1, 2e12, 0], [2e12, -2e12 - 4, 4], [0, 0, -1]]),
        fa.PhaseType([1, 0, 0], [[-0.3, 0.1, 0.2], [0, -1, 0], [0, 0, -1]]),
    ],
)
def test_a_stiff_cyclic_service_keeps_its_mean(shape):
    assert fa.solve(fa.System([fa.Server(1, service=shape)])).peak.mean() == pytest.approx(2, rel=1e-13)


@pytest.mark.parametrize("engine", ["sparse", "reduced"])
def test_updates_that_all_but_never_arrive_are_refused(engine):
    """The dead server is the faster one, and takes nearly every packet."""
    with pytest.raises(fa.LimitError, match="1e100"):
        fa.solve(fa.System([fa.Server(1, 1), 0.9], 800, 1000), engine)


def test_too_many_cycles_are_refused(monkeypatch):
    monkeypatch.setattr("fastaoi.states.sizes.MAX_BORDER", 10)
    with pytest.raises(fa.LimitError, match=r"cycles.*limit of 10.*simulate"):
        fa.solve(fa.System([fa.Server(1, 0.1)] * 4, 1))


@pytest.mark.parametrize("preempt", [True, False])
def test_a_tail_that_falls_far_within_one_sharp_freeze(preempt):
    system = fa.System((1, 0.109), 89, 523_090, preempt)
    assert_same_laws(fa.solve(system, "sparse"), fa.solve(system, "reduced"))


@pytest.mark.parametrize("loss", [0.999, 1 - 1e-12])
def test_the_tail_under_heavy_loss(loss):
    """With no freeze, AoI is a service time plus the time since the last delivery."""
    aoi, slow = fa.solve(fa.System([fa.Server(1, loss)]), "reduced").aoi, 1 - loss
    x = aoi.isf([0.999999, 0.5, 1e-12])
    np.testing.assert_allclose((np.exp(-slow * x) - slow * np.exp(-x)) / loss, [0.999999, 0.5, 1e-12], rtol=1e-10)


@pytest.mark.parametrize("k", [640_000, 650_000, 663_333])
@pytest.mark.parametrize("freeze", [0.2, 0.857, 3])
def test_a_tiny_loss_beside_an_erlang_server_at_large_k(freeze, k):
    servers = [fa.Server(1, 0, fa.Erlang(2)), fa.Server(0.6, 1.1e-7)]
    near, limit = (fa.solve(fa.System(servers, freeze, order, preempt=False)) for order in (k, math.inf))
    for law, exact in zip(laws(near), laws(limit), strict=True):
        assert law.ppf(0.99) == pytest.approx(exact.ppf(0.99), rel=1e-4)
