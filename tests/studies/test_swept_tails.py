"""Percentiles and violation probabilities in sweeps, whichever methods answer."""

import math
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import fastaoi as fa
from fastaoi.engines.network import Equations
from fastaoi.engines.reduced import curves, inversion
from fastaoi.sweeps import job
from tests.support import MAIN, laws
from tests.test_properties import DOMAIN, general, orders

TAILS = {"p1": 0.99, "p50": 0.5, "p99": 1e-2, "p99.9999999999": 1e-12}


@pytest.fixture
def no_inversion(monkeypatch):
    monkeypatch.setattr(inversion, "_ATTEMPTS", 0)


def assert_swept_as_solved(system, engine):
    """The swept point has neighbours in its batch."""
    for name, law in zip(("aoi", "peak"), laws(fa.solve(system)), strict=True):
        ages = law.isf([0.999, 0.6, 1e-4, 1e-12]).tolist()
        names = [f"{name}_sf@{age!r}" for age in ages] + [f"{name}_{kind}" for kind in TAILS]
        freezes = {"freeze": [0.9 * system.freeze, system.freeze]}
        found = fa.sweep(system, freezes, names, engine=engine, workers=1, progress=False).to_array().values[:, 1]
        np.testing.assert_allclose(found[:4], law.sf(ages), rtol=0, atol=1e-9)
        np.testing.assert_allclose(found[:4], law.sf(ages), rtol=1e-6)
        np.testing.assert_allclose(law.sf(found[4:]), list(TAILS.values()), rtol=1e-6)


@settings(max_examples=150)
@given(DOMAIN, st.sampled_from(["auto", "reduced"]))
def test_swept_values_keep_the_contract_across_the_domain(system, engine):
    assert_swept_as_solved(system, engine)


@settings(max_examples=25)
@given(general(orders(2.5) | st.just(math.inf)))
def test_swept_values_keep_it_for_general_systems(system):
    assert_swept_as_solved(system, "auto")


@pytest.mark.parametrize("engine", ["auto", "reduced"])
def test_a_value_depends_on_its_point_alone(engine, monkeypatch):
    axes = {"k": [1, 50, 3000, math.inf], "freeze": [0, 0.02, 1, 3000], "loss2": [0, 0.2], "preempt": [True, False]}
    whole = fa.sweep(MAIN, axes, ["aoi_p99", "aoi_sf@10", "peak_p5", "aoi_p99.9999"], engine=engine, workers=1)
    monkeypatch.setattr(job, "_LARGEST_CHUNK", 1)
    for name in whole:
        xr.testing.assert_equal(fa.sweep(MAIN, axes, name, engine=engine, workers=3)[name], whole[name])


def test_the_sparse_engine_takes_one_system_at_a_time(answered, no_inversion):
    axes = {"k": [20, 2000], "freeze": [0, 1], "mu2": [0.1, 3]}
    sparse = fa.sweep(MAIN, axes, "peak_p99", engine="sparse")
    assert "delay line" in answered and "march" not in answered
    xr.testing.assert_allclose(sparse, fa.sweep(MAIN, axes, "peak_p99", engine="reduced"), rtol=1e-9)


def test_ages_far_out_and_at_zero():
    found = fa.sweep(MAIN, {"k": [3, math.inf]}, ["aoi_sf@0", "aoi_sf@1e6", "aoi_sf@1e308"])
    assert found.to_array().values.tolist() == [[1, 1], [0, 0], [0, 0]]


@pytest.mark.parametrize(("engine", "k"), [("reduced", math.inf), ("reduced", 500), ("sparse", 500)])
def test_a_result_that_misses_the_moments_is_withheld(engine, k, monkeypatch, no_inversion):
    """The visits come from the moments, so to spoil them is to make the two disagree."""
    coefficients = Equations.coefficients

    def refuse():
        raise fa.LimitError("plain steps use no visits")

    def spoilt(self, law):
        sound = coefficients(self, law)
        return sound._replace(visits=sound.visits * (1 + 1e-8))

    monkeypatch.setattr(Equations, "coefficients", spoilt)
    monkeypatch.setattr("fastaoi.engines.plan.Transient", lambda _: refuse())
    monkeypatch.setattr("fastaoi.engines.plan.MAX_SQUARED", 0)
    with pytest.warns(RuntimeWarning, match="withheld"):
        assert fa.sweep(MAIN, {"k": [k]}, "aoi_p99", engine=engine)["aoi_p99"].isnull().all()


def test_a_march_that_outgrows_its_room_starts_anew(monkeypatch, no_inversion):
    expected = fa.sweep(MAIN, {"k": [math.inf, 9000]}, "aoi_p99")
    monkeypatch.setattr(curves, "_PANELS", (3, 8192))
    xr.testing.assert_identical(fa.sweep(MAIN, {"k": [math.inf, 9000]}, "aoi_p99"), expected)


def test_a_point_past_a_limit_fails_alone_and_keeps_its_moments():
    with pytest.warns(RuntimeWarning, match="(?s)1 of 3 points.*more time steps"):
        found = fa.sweep(fa.System([1.0], 1e4), {"loss1": [0.1, 0.9999, 0.3]}, ["aoi_p99", "aoi_mean"])
    assert found["aoi_p99"].isnull().values.tolist() == [False, True, False] and found["aoi_mean"].notnull().all()


@pytest.mark.parametrize(
    "system", [MAIN, fa.System((1, 1), preempt=False), fa.System((1, 1, 1)), fa.System((1, fa.Server(1, 0.1)))]
)
def test_the_closed_form_gets_only_the_rules_that_it_names(system, answered):
    fa.sweep(system, {"mu1": [1, 2]})
    assert answered == {"closed form" if system == MAIN else "embedded chain"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_the_kernels_of_a_sweep(workers):
    """The whole sweep would take half an hour, and Python waits for its worker threads at exit."""
    code = f"""
import numpy as np, fastaoi as fa
system = fa.System([fa.Server(1, 0.999)] * 2, 30, 10**6)
fa.sweep(fa.System((1, 1), 1), {{"k": [10**6]}}, "aoi_p99")
print(flush=True)
fa.sweep(system, {{"mu2": np.linspace(0.1, 1, 2000)}}, "aoi_p99.9999999", workers={workers})
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
