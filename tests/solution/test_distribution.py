"""A law as users call it, on every method of computing it."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fastaoi as fa
from fastaoi.engines.sparse.transient import Stepper
from tests.support import CYCLIC, MAIN

GAMMA = stats.gamma(2, scale=2)


@pytest.fixture(params=[("sparse",), ("sparse", "expm_multiply"), ("reduced",)], ids="-".join)
def method(request):
    return request.param


@pytest.fixture
def law(method):
    """One exponential server under zero wait has the gamma law of shape 2."""
    return fa.solve(fa.System([0.5]), *method).aoi


@pytest.mark.parametrize("name", ["pdf", "cdf", "sf"])
@pytest.mark.parametrize("x", [3, np.float32(2.5), [], [5, 1, 5, 0], [[-1, 1e9], [np.nan, -np.inf]], 1e308, range(3)])
def test_functions_of_x(law, name, x):
    found, expected = getattr(law, name)(x), getattr(GAMMA, name)(np.asarray(x, float))
    assert np.shape(found) == np.shape(expected) and isinstance(found, float) == isinstance(expected, float)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_infinite_x(law):
    assert (law.pdf(np.inf), law.cdf(np.inf), law.sf(np.inf)) == (0, 1, 0)


@pytest.mark.parametrize("name", ["ppf", "isf"])
def test_quantiles(law, name):
    q = np.array([[0.5, 0, 1], [1e-12, np.nan, 0.999]])
    np.testing.assert_allclose(getattr(law, name)(q), getattr(GAMMA, name)(q), rtol=1e-7)
    assert getattr(law, name)([]).shape == (0,)
    with pytest.raises(ValueError, match=r"got 99.0.*0.99"):
        getattr(law, name)(99)
    with pytest.raises(fa.LimitError, match="1e-30"):
        getattr(law, name)(1e-30)


def test_moments(law):
    assert (law.mean(), law.var(), law.std(), law.median()) == pytest.approx((4, 8, 8**0.5, GAMMA.median()), rel=1e-10)
    for n in (0, 5, 60):
        assert law.moment(n) == pytest.approx(math.factorial(n + 1) * 2**n, rel=1e-11)
    for bad in (-1, 1.5, 165, 1000):
        with pytest.raises(ValueError, match=str(bad)):
            law.moment(bad)


def test_high_moments_agree_across_engines():
    for system in (MAIN, fa.System((1, 0.5), 300, 3)):
        sparse, reduced = (fa.solve(system, engine).peak.moment(25) for engine in ("sparse", "reduced"))
        assert sparse == pytest.approx(reduced, rel=1e-10)


def test_draws(law):
    assert stats.kstest(law.rvs(20_000, random_state=1), GAMMA.cdf).pvalue > 0.001
    assert law.rvs((2, 3), random_state=5).tolist() == law.rvs((2, 3), np.random.default_rng(5)).tolist()
    assert isinstance(law.rvs(), float) and law.rvs(0).shape == (0,)


@pytest.mark.parametrize("x", ["3", None, 1j, [1, [2]]])
def test_x_must_be_real(x):
    with pytest.raises(TypeError, match="x must be"):
        fa.solve(MAIN).aoi.cdf(x)


def test_the_global_random_state_is_left_alone(method):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    fa.solve(MAIN, *method).peak.cdf([30.0])
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize("system", [MAIN, fa.System((0.5, 0.1), 1, 400), fa.System([fa.Server(1, 0.1, CYCLIC)], 1, 3)])
def test_a_solution_survives_pickling_and_threads(system, method):
    ages = [9.0, 0.5, 3.0, 14.0] * 2
    expected, solution = fa.solve(system, *method).peak.sf(ages), fa.solve(system, *method)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(solution.peak.sf, ages)), expected, rtol=1e-10)
    copy = pickle.loads(pickle.dumps(solution))
    np.testing.assert_allclose(copy.peak.sf(ages), expected, rtol=1e-10)
    assert copy.aoi.moment(4) == pytest.approx(solution.aoi.moment(4), rel=1e-14)


def test_uniformization_reuses_its_steps_and_stops_with_the_mass(monkeypatch):
    steps, advance = [], Stepper.advance
    monkeypatch.setattr(Stepper, "advance", lambda self, mass, n: steps.append(n) or advance(self, mass, n))
    solution = fa.solve(fa.build_chain(MAIN))
    solution.aoi.cdf(10)
    taken = sum(steps)
    solution.peak.pdf([3, 9]), solution.aoi.sf(1e9)
    assert 0 < sum(steps) == taken < 2000
    solution.aoi.sf(np.linspace(0, 1e4, 1000))
    assert sum(steps) < 10_000
