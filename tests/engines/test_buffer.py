"""A buffer with a freeze on the reduced engine, where a packet can be born in mid-freeze."""

import math

import numpy as np
import pytest

import fastaoi as fa
from tests.support import assert_same_laws, assert_simulator_agrees, laws, sometimes_replace

BUFFERED = fa.System((1, 0.5), 0.6, arrivals=[1.5], buffer=True)
OTHERS = [
    BUFFERED.replace(preempt=False, dispatch="replicate"),
    BUFFERED.replace(arrivals=(0.4, 1.1), dispatch="replace_own"),
    BUFFERED.replace(servers=[fa.Server(1, 0.3, fa.Erlang(2), fa.outages(5, 1))], dispatch=sometimes_replace),
]


def test_a_constant_freeze_has_the_extrapolated_means():
    solution = fa.solve(BUFFERED)
    assert solution.engine == "reduced"
    assert (solution.aoi.mean(), solution.peak.mean()) == pytest.approx((1.816058351, 2.228995629), abs=1e-9)


@pytest.mark.parametrize(
    "system",
    [
        *[BUFFERED.replace(k=k) for k in (1, 2, 9, 50, 300, 2000)],
        *[BUFFERED.replace(k=12, arrival1=rate) for rate in (1e-3, 40, 1e3)],
        *[BUFFERED.replace(k=12, freeze=freeze) for freeze in (0.01, 30)],
        *[system.replace(k=25) for system in OTHERS],
    ],
)
def test_the_reduced_engine_agrees_with_the_sparse_one(system, answered):
    reduced = fa.solve(system, "reduced")
    reduced.aoi.sf(1.0)
    assert answered == {"embedded chain", "march"}
    sparse = fa.solve(system, "sparse")
    for own, other in zip(reduced.sources, sparse.sources, strict=True):
        assert_same_laws(own, other)
        a = np.array([-1, 0.05]) / other.peak.mean()
        np.testing.assert_allclose(own.aoi.mgf(a), other.aoi.mgf(a), rtol=1e-9)


@pytest.mark.parametrize("system", [BUFFERED, *OTHERS])
def test_a_constant_freeze_agrees_with_the_simulator(system):
    assert_simulator_agrees(fa.solve(system), fa.simulate(system, 200_000))


def test_the_laws_of_a_constant_freeze_are_the_limit_of_the_sparse_engines():
    """The ages lie away from the kinks at multiples of the freeze, where the error is a series in 1/k."""
    ks, x = np.array([800, 1600, 3200]), [0.3, 0.9, 1.5, 4.5, 20.1]
    erlang = [[law.sf(x) for law in laws(fa.solve(BUFFERED.replace(k=k), "sparse"))] for k in ks]
    limit = np.polyfit(800 / ks, np.reshape(erlang, (3, -1)), 2)[-1]
    np.testing.assert_allclose(np.ravel([law.sf(x) for law in laws(fa.solve(BUFFERED))]), limit, rtol=1e-6)


@pytest.mark.parametrize(("rate", "freeze"), [(1.5, 0.6), (0.05, 3), (30, 2)])
def test_a_very_fast_server_gives_the_closed_form(rate, freeze):
    """Sends are the longer of a freeze and the next arrival apart. A packet's wait bears on no later gap."""
    none = math.exp(-rate * freeze)
    gap, square = freeze + none / rate, freeze**2 + 2 * none * (freeze / rate + 1 / rate**2)
    wait = (1 - none) / rate - freeze * none
    solution = fa.solve(fa.System([1e10], freeze, arrivals=[rate], buffer=True))
    assert (solution.aoi.mean(), solution.peak.mean()) == pytest.approx((wait + square / gap / 2, wait + gap), rel=1e-8)


@pytest.mark.parametrize("k", [7, math.inf])
def test_a_flood_of_arrivals_is_a_source_at_will(k):
    flooded, at_will = fa.solve(BUFFERED.replace(k=k, arrival1=1e9), "reduced"), fa.solve(fa.System((1, 0.5), 0.6, k))
    for law, limit in zip(laws(flooded), laws(at_will), strict=True):
        assert law.moment(2) == pytest.approx(limit.moment(2), rel=1e-8)
        np.testing.assert_allclose(law.sf([0.5, 2, 15]), limit.sf([0.5, 2, 15]), rtol=1e-6)


def test_a_sweep_over_k_agrees_with_single_solves():
    ks = [1, 50, 2000, 10**6, math.inf]
    swept = fa.sweep(BUFFERED, {"k": ks}, ["aoi_mean", "peak_p99"], engine="reduced")
    for k, mean, percentile in zip(ks, swept["aoi_mean"].values, swept["peak_p99"].values, strict=True):
        alone = fa.solve(BUFFERED.replace(k=k), "sparse" if k <= 2000 else "reduced")
        assert mean == pytest.approx(alone.aoi.mean(), rel=1e-10)
        assert alone.peak.sf(percentile) == pytest.approx(0.01, rel=1e-6)


@pytest.mark.parametrize("k", [50, math.inf])
@pytest.mark.parametrize("metric", ["aoi_mean", "aoi_p90"])
def test_no_freeze_of_a_scan_beats_the_best_one(metric, k):
    system = BUFFERED.replace(servers=(1, 1), arrival1=40, k=k)
    best = fa.optimize_freeze(system, metric, engine="reduced")
    scan = fa.sweep(system, {"freeze": np.linspace(0, 1, 41)}, metric)[metric]
    assert best.freeze > 0 and best.freeze == pytest.approx(scan.idxmin().item(), abs=0.025)
    assert scan.min() * (1 - 1e-4) < best.value <= scan.min()


def test_erlang_freezes_converge_to_a_constant_one_as_one_over_k():
    study = fa.convergence(BUFFERED, [100, 1000, 10**5])
    assert study["aoi_mean_limit"].item() == pytest.approx(1.816058351, abs=1e-9)
    assert study["peak_mean_rate"].values[1:] == pytest.approx([1, 1], abs=0.01)
    assert study["aoi_cdf_distance_rate"].values[1:] == pytest.approx([1, 1], abs=0.1)
    k = fa.required_order(BUFFERED, 1e-3)
    errors = [abs(fa.solve(BUFFERED.replace(k=one), "sparse").aoi.mean() / 1.816058351 - 1) for one in (k - 1, k)]
    assert errors[0] > 1e-3 >= errors[1]
