"""Inversion where it is weakest, against the march and the reference values. What it declines comes back as nan."""

import math

import mpmath as mp
import numpy as np
import pytest
import xarray as xr

import fastaoi as fa
from fastaoi.engines.protocols import AOI, PEAK
from fastaoi.engines.reduced import inversion, transform
from fastaoi.engines.reduced.curves import Marches
from fastaoi.engines.reduced.table import Extent
from fastaoi.engines.solved import Solved
from fastaoi.numerics.quantiles import CDF, SF
from fastaoi.states.batch import Batch, Systems
from fastaoi.studies.layout import Layout
from tests.support import CYCLIC, MAIN, system_of
from tests.test_reference import ERLANG, GENERAL, STIFF

LOSSY = fa.System([fa.Server(1, 0.1), fa.Server(0.5, 0.2)], 1)
GRID = {"freeze": np.geomspace(0.05, 3, 8), "k": [3, 2000, 1e6, math.inf]}
HARD = {
    "the paper's": (fa.System((1, 0.5)), GRID),
    "freeze-only": (fa.System((1, 0.5), preempt=False), GRID),
    "loss": (LOSSY, GRID),
    "a timer": (LOSSY.replace(periodic=True), GRID),
    "a buffer": (LOSSY.replace(arrivals=[3], buffer=True), GRID),
    "nearly constant service": (fa.System([fa.Server(1, 0.5, fa.Erlang(60))]), {"loss1": np.linspace(0, 0.9, 10)}),
    "rates 1e4 apart": (fa.System((1, 1e-4), preempt=False), GRID),
    "outages": (fa.System([fa.Server(1, channel=fa.outages(50, 5))], 1), GRID | {"k": [1, 3, 2000, math.inf]}),
    "long freezes with no loss": (
        MAIN.replace(preempt=False),
        {"freeze": np.geomspace(20, 200, 8), "k": [1e5, math.inf]},
    ),
    "long freezes": (LOSSY, {"freeze": np.geomspace(5, 60, 8), "k": [1, 50, 1e5, math.inf]}),
}


@pytest.fixture
def eager(monkeypatch):
    """Inversion is tried even where the march would be quicker."""

    def generous(solved, systems, s):
        return np.where(transform._series_length(solved, systems, np.minimum(s, 0)) < math.inf, 2000, 0)

    monkeypatch.setattr(transform, "values_worth_the_march", generous)


def solved_on(system, axes):
    layout = Layout.grid(system.replace(freeze=1) if "freeze" in axes else system, axes)
    return Solved.by_embedding(Systems.of(layout.points(0, layout.size)).batch(0), 2)


def assert_within_contract(found, truth):
    assert np.all(np.abs(found - truth) <= np.minimum(1e-9, 1e-6 * np.maximum(truth, 1e-15)))


@pytest.mark.parametrize(
    "system", [LOSSY.replace(k=7), fa.System([fa.Server(1, 0.2, CYCLIC)], 2, 30, arrivals=[2], buffer=True)]
)
@pytest.mark.parametrize("real", [0.7, -0.2, 1e7])
def test_the_transform_is_that_of_the_whole_chain(system, real):
    chain, frequencies = fa.build_chain(system), np.geomspace(0.01, 300, 16)
    generator, solved = chain.generator.toarray(), Solved.by_embedding(Batch.single(system))
    for law, rewards in ((AOI, chain.aoi_states), (PEAK, chain.success)):
        whole = [
            chain.initial @ np.linalg.solve(s * np.eye(len(generator)) - generator, rewards)
            for s in (0, *(real + 1j * frequencies))
        ]
        parts = transform.transform(solved, law, np.arange(1), np.array([real]), frequencies[None])[:, 0]
        np.testing.assert_allclose(
            parts[0] + 1j * parts[1],
            np.array(whole[1:]) / whole[0],
            rtol=0,
            atol=1e-13 * abs(whole[1] / whole[0]) + 1e-99,
        )


@pytest.mark.parametrize("k", [10**6, 2**20 + 1, 10**7, 10**13, math.inf])
def test_the_transform_at_a_huge_k(k):
    """One server's peak is a service time, after the longer of a freeze and another service time."""
    frequencies, solved = np.geomspace(0.01, 300, 16), Solved.by_embedding(Batch.single(fa.System([1], 2, k)))
    real, imag = transform.transform(solved, PEAK, np.arange(1), np.array([0.5]), frequencies[None])[:, 0]

    def of_freeze(s):
        return mp.exp(-2 * s) if k == math.inf else (1 + 2 * s / k) ** -k

    with mp.workdps(50):
        points = [mp.mpc(0.5, frequency) for frequency in frequencies]
        expected = [complex((of_freeze(s) - s / (1 + s) * of_freeze(s + 1)) / (1 + s)) for s in points]
    np.testing.assert_allclose(real + 1j * imag, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("law", [AOI, PEAK])
def test_what_it_answers_keeps_the_contract(name, law, eager):
    solved = solved_on(*HARD[name])
    marches, freezes = Marches(solved, [Extent.uniform(solved.size, sf=1e-14)] * 2), solved.batch.freeze
    at_kinks = 0
    for tail, is_upper in [(0.01, False), (0.5, False), (0.01, True), (1e-6, True), (1e-12, True)]:
        ages = inversion.quantiles([solved], law, np.arange(solved.size), tail, is_upper)
        answered = np.flatnonzero(~np.isnan(ages))
        assert len(answered) >= solved.size / 4
        np.testing.assert_allclose(marches.evaluate(law, ages[answered], answered)[SF if is_upper else CDF], tail, 5e-7)

        # At and beside the nearest multiple of the freeze, where the law has a kink.
        kinks = np.nan_to_num(
            np.maximum(np.round(ages / np.maximum(freezes, 1e-9)), 1) * np.maximum(freezes, 1e-9), nan=1
        )
        for ages in (kinks, kinks * (1 + 1e-4), kinks * (1 - 3e-3)):
            tails = inversion.tails([solved], law, np.arange(solved.size), ages)
            answered = np.flatnonzero(~np.isnan(tails))
            assert_within_contract(tails[answered], marches.evaluate(law, ages[answered], answered)[SF])
            at_kinks += len(answered)
    assert at_kinks >= 2 * solved.size


def test_the_reference_tails(eager):
    asked = answered = 0
    for (case,) in (one.values for one in ERLANG + STIFF + GENERAL):
        solved = Solved.by_embedding(Batch.single(system_of(case)), 2)
        for law, name in ((AOI, "aoi_sf"), (PEAK, "peak_sf")):
            for age, truth in zip(case["x"], case[name], strict=True):
                (found,) = inversion.tails([solved], law, np.arange(solved.size), age * solved.batch.fastest)
                asked, answered = asked + 1, answered + (not np.isnan(found))
                assert np.isnan(found) or abs(found - truth) <= min(1e-9, 1e-6 * max(truth, 1e-12))
    assert answered > 0.8 * asked > 100


def test_a_ripple_that_no_term_reaches_is_not_missed(eager, monkeypatch):
    """The first 48 terms of a fast timer's series settle on a tail that is wrong, since it ripples 100 times an age."""
    solved = solved_on(fa.System([fa.Server(1, 0.3)], 1, periodic=True), {"freeze": np.linspace(0.05, 0.06, 8)})
    marches, every = Marches(solved, [Extent.uniform(8)] * 2), np.arange(8)
    truth = marches.evaluate(PEAK, np.full(8, 7.0), every)[SF]
    found = inversion.tails([solved], PEAK, np.arange(solved.size), np.full(8, 7.0))
    assert_within_contract(found[~np.isnan(found)], truth[~np.isnan(found)])

    monkeypatch.setattr(transform, "bound", lambda solved, law, systems, *_: np.zeros(len(systems)))
    assert np.abs(inversion.tails([solved], PEAK, np.arange(solved.size), np.full(8, 7.0)) - truth).max() > 1e-7


def test_a_service_that_cancels_one_multiple_of_the_ripples_frequency(answered):
    shape = fa.PhaseType([0.6] + [0] * 9 + [0.4], np.eye(11, k=1) - np.eye(11))
    system = fa.System([fa.Server(5.58, 0.7, shape)], freeze=1, k=1500)
    swept = fa.sweep(system, {"k": [1500]}, "aoi_sf@35")["aoi_sf@35"].item()
    assert answered == {"embedded chain", "inversion"}
    assert swept == pytest.approx(fa.solve(system).aoi.sf(35), rel=5e-7)


def test_a_far_tail_that_rounding_would_spoil_is_declined(eager, monkeypatch):
    solved = solved_on(MAIN, {"k": [5, 50]})
    assert not np.isnan(inversion.quantiles([solved], AOI, np.arange(solved.size), 1e-12, True)).any()
    monkeypatch.setattr(inversion, "_FINE_TOLERANCE", 0)  # with no bound on the later tails, σ must be large
    assert np.isnan(inversion.quantiles([solved], AOI, np.arange(solved.size), 1e-12, True)).all()


@pytest.mark.parametrize("k", [50, 2000, 10**6, 10**10, math.inf])
def test_the_readmes_sweep_needs_no_other_method(k, answered):
    axes = {"mu2": np.geomspace(0.01, 1, 100), "freeze": np.linspace(0, 2, 201)}
    assert fa.sweep(fa.System((1, 0.5), k=k), axes, "aoi_p99")["aoi_p99"].notnull().all()
    assert answered == {"embedded chain", "inversion"}


def test_a_mixture_of_sources_and_a_search(answered):
    system = fa.System((1, 0.5), 0.4, 3000, arrivals=(1, 0.2))
    swept = fa.sweep(system, {"k": [3000]}, ["aoi_p99", "peak2_sf@20"]).squeeze()
    best = fa.optimize_freeze(MAIN.replace(k=10**6), "aoi_p99")
    assert "inversion" in answered and not answered & {"march", "delay line"}
    solution = fa.solve(system)
    assert solution.aoi.sf(swept["aoi_p99"].item()) == pytest.approx(0.01, rel=5e-7)
    assert_within_contract(swept["peak2_sf@20"].item(), solution.sources[1].peak.sf(20))
    assert fa.solve(MAIN.replace(k=10**6, freeze=best.freeze)).aoi.sf(best.value) == pytest.approx(0.01, rel=5e-7)


def test_a_kink_at_the_age_goes_to_the_march_and_a_deterministic_timer_goes_there_at_once(answered):
    found = fa.sweep(LOSSY, {"freeze": [2.0]}, "peak_sf@10")
    assert answered == {"embedded chain", "march"}
    assert found["peak_sf@10"].item() == pytest.approx(fa.solve(LOSSY.replace(freeze=2)).peak.sf(10), rel=1e-9)
    fa.sweep(LOSSY.replace(periodic=True), {"freeze": [0.3, 1]}, "aoi_p99")
    assert "inversion" not in answered


def test_a_value_has_the_same_bits_in_any_batch(answered):
    axes, metrics = {"freeze": np.geomspace(0.01, 9, 24), "k": [2, 77, 10**6]}, ["aoi_p99", "peak_p99.9999", "aoi_sf@7"]
    whole = fa.sweep(LOSSY, axes, metrics, workers=1)
    alone = [fa.sweep(LOSSY, {"freeze": [freeze], "k": [77]}, metrics) for freeze in axes["freeze"]]
    xr.testing.assert_equal(xr.concat(alone, "freeze"), whole.sel(k=[77]))
    assert "inversion" in answered
