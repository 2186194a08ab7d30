"""The transform, expectations and the rest of SciPy's interface, against closed forms and mpmath."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy import stats

import fastaoi as fa

ALONE, GAMMA = fa.solve(fa.System([2.0])), stats.gamma(2, scale=0.5)
"""One exponential server under zero wait has an Erlang-2 age."""
LOSSY = fa.System([fa.Server(1, 0.2, fa.Erlang(2)), fa.Server(0.4, 0.5)], 0.7)


@pytest.mark.parametrize("name", ["logpdf", "logcdf", "logsf"])
def test_logarithms(name):
    x = np.array([-1, 0, 1e-3, 0.4, 3, 15])
    assert getattr(ALONE.aoi, name)(x) == pytest.approx(getattr(GAMMA, name)(x), rel=1e-8, abs=0)


def test_a_logarithm_past_our_accuracy_is_refused():
    assert ALONE.aoi.logsf(math.inf) == -math.inf
    for function in (ALONE.aoi.logsf, ALONE.aoi.logpdf):
        with pytest.raises(fa.LimitError, match="x=100"):
            function([1, 100])


def test_stats_interval_and_support():
    law = ALONE.peak
    assert law.stats("kvms") == pytest.approx(GAMMA.stats("mvsk")) and law.stats("s") == pytest.approx(2**0.5)
    assert law.stats() == (law.mean(), law.var()) and law.support() == GAMMA.support()
    assert np.array(law.interval([0.5, 0.9])) == pytest.approx(np.array(GAMMA.interval([0.5, 0.9])))
    with pytest.raises(fa.LimitError, match="swamp"):
        fa.solve(fa.System([1], 1000)).peak.stats("k")


def test_expect():
    law, delayed = ALONE.aoi, fa.solve(LOSSY).peak
    assert law.expect() == pytest.approx(1, rel=1e-10)
    assert law.expect(math.log) == pytest.approx(1 - np.euler_gamma - math.log(2), rel=1e-8)
    assert law.expect(math.sin, 1, 2, conditional=True) == pytest.approx(
        GAMMA.expect(math.sin, lb=1, ub=2, conditional=True)
    )
    assert delayed.expect(lambda x: x**3) == pytest.approx(delayed.moment(3), rel=1e-9)
    for age in np.linspace(0.1, 9, 12):
        assert delayed.expect(lambda x, age=age: x > age) == pytest.approx(delayed.sf(age), rel=1e-8)


@pytest.mark.parametrize("function", [lambda x: math.exp(1.9 * x), lambda x: np.exp(9 * x), lambda x: x > 25])
def test_expect_refuses_where_the_far_tail_matters(function):
    with pytest.raises(fa.LimitError, match="limit of our accuracy"):
        ALONE.aoi.expect(function)


def test_mgf_of_one_server():
    assert ALONE.aoi.mgf([-3, 0, 1.999, 2, 2.5, 1e9]) == pytest.approx([0.16, 1, 4e6, math.inf, math.inf, math.inf])
    # A packet that is replaced after a constant time: the age is exponential plus uniform.
    law = fa.solve(fa.System([1], 3, dispatch="replace_oldest")).aoi
    for a in (-40, -0.5, 1e-9, 0.3, 0.999):
        assert law.mgf(a) == pytest.approx(math.expm1(3 * a) / (3 * a) / (1 - a), rel=1e-11)
    assert law.mgf([1.001, 2, 500]).tolist() == [math.inf] * 3


@pytest.mark.parametrize("system", [LOSSY.replace(k=2), LOSSY.replace(freeze=0, preempt=False), fa.System([1], 4, 1)])
def test_mgf_against_mpmath_up_to_its_pole(system):
    chain, solution = fa.build_chain(system), pickle.loads(pickle.dumps(fa.solve(system)))
    generator = chain.generator.toarray()
    pole = -np.linalg.eigvals(generator).real.max()
    for law, reward in (
        (solution.aoi, chain.aoi_states),
        (solution.peak, chain.success),
        (fa.solve(chain).peak, chain.success),
    ):

        def earned(a, reward=reward):
            times = mpmath.lu_solve(mpmath.matrix(-generator.T - a * np.eye(len(reward))), chain.initial.tolist())
            return mpmath.fdot(times, reward.astype(float).tolist())

        assert law.mgf(0.99 * pole) == pytest.approx(float(earned(0.99 * pole) / earned(0)), rel=1e-10)
        assert (law.mgf(pole * np.array([1.01, 1.3, 2, 7])) == math.inf).all()


@pytest.mark.parametrize("changes", [{}, {"preempt": False}, {"shares": (1, 2)}, {"arrivals": [2], "freeze": 9}])
def test_mgf_of_the_embedded_chain_is_that_of_the_whole_one(changes):
    system = LOSSY.replace(k=1001, **changes)
    a, own, whole = np.linspace(-1, 1.5, 26), fa.solve(system).sources[0], fa.solve(fa.build_chain(system))
    for name in ("aoi", "peak"):
        found = getattr(own, name).mgf(a)
        assert found == pytest.approx(getattr(whole, name).mgf(a), rel=1e-9) and np.isinf(found[-1])


def test_mgf_at_any_k_agrees_with_quadrature():
    for system in (LOSSY, LOSSY.replace(k=1e6), LOSSY.replace(arrivals=(1, 2))):
        law = fa.solve(system).aoi
        assert law.mgf(0.05) == pytest.approx(law.expect(lambda x: math.exp(0.05 * x)), rel=1e-9)
    assert fa.solve(LOSSY.replace(k=1e12)).aoi.mgf(0.3) == pytest.approx(fa.solve(LOSSY).aoi.mgf(0.3), rel=1e-11)


def test_a_slow_state_that_never_counts_makes_no_pole():
    chain = fa.AbsorbingChain([[-3, 1, 0], [0, -0.1, 0], [0, 0, -0.1]], [1, 0, 0], [2, 0, 0.1], [1, 0, 1])
    assert fa.solve(chain).aoi.mgf(1) == pytest.approx(1.5)


def test_mgf_and_utilization_are_metrics(folder):
    names, rates = ["aoi_mgf@0.1", "peak_mgf@5", "utilization1", "utilization2"], [0.3, 2]
    grid = fa.sweep(LOSSY, {"mu2": rates}, names, out="grid.csv")
    for rate in rates:
        solution = fa.solve(LOSSY.replace(mu2=rate))
        expected = [solution.aoi.mgf(0.1), math.inf, *solution.utilization]
        assert [fa.load("grid.csv")[name].sel(mu2=rate).item() for name in names] == pytest.approx(expected)
    run = fa.simulate(LOSSY.replace(mu2=2), 200_000)
    low, high = run.aoi.mgf_interval(0.1, 0.999)
    assert low < grid["aoi_mgf@0.1"][1] < high < 1.01 * low
    low, high = run.utilization_interval(0.999)
    assert low[1] < grid["utilization2"][1] < high[1]
    with pytest.raises(fa.LimitError, match="may be infinite"):
        run.peak.mgf(5)
    with pytest.raises(ValueError, match="Use 1 to 2"):
        fa.sweep(LOSSY, {"mu2": rates}, "utilization3")


def test_the_best_freeze_for_an_exponential_penalty():
    system = fa.System((1, 1))
    best = fa.optimize_freeze(system, "aoi_mgf@0.5")
    assert best.value <= fa.sweep(system, {"freeze": np.linspace(0, 1, 21)}, best.metric)[best.metric].min()
    with pytest.raises(fa.LimitError, match="infinite"):
        fa.optimize_freeze(system, "aoi_mgf@9")


@pytest.mark.parametrize(("freeze", "a"), [(3, 0.5), (20, 0.7), (60, 0.7), (100, 0.5), (240, 0.99)])
def test_mgf_over_a_long_freeze(freeze, a):
    # The age is a service, plus the time since the last of sends that are max(freeze, service) apart.
    cycle = math.exp(a * freeze) + a * math.exp((a - 1) * freeze) / (1 - a)
    expected = (cycle - 1) / (a * (1 - a) * (freeze + math.exp(-freeze)))
    assert fa.solve(fa.System([1], freeze)).aoi.mgf(a) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("k", [1000, 2000, math.inf])
def test_mgf_over_long_freezes_with_rare_loss(k):
    # Each service ends well inside its freeze, so the peak is a service plus a geometric number of freezes.
    loss, a, freeze = 1e-14, 0.3, 100
    growth = math.exp(a * freeze) if k == math.inf else (1 - a * freeze / k) ** -k
    law = fa.solve(fa.System([fa.Server(1, loss)], freeze, k)).peak
    assert law.mgf(a) == pytest.approx((1 - loss) * growth / (1 - loss * growth) / (1 - a), rel=1e-9)
    assert law.mgf(0.33) == math.inf


def test_an_optimum_is_found_past_freezes_at_which_the_penalty_is_infinite():
    system = fa.System([fa.Server(1, 0.5), 0.2], dispatch="replace_oldest", arrivals=[50])
    values = fa.sweep(system, {"freeze": [0, 0.01, 0.1, 0.9]}, "aoi_mgf@0.65")["aoi_mgf@0.65"]
    assert values[-1] == math.inf and fa.optimize_freeze(system, "aoi_mgf@0.65").value <= values.min()
    for study in (fa.required_order, fa.convergence):
        with pytest.raises(fa.LimitError, match="infinite"):
            study(LOSSY, **{"metric" if study is fa.required_order else "metrics": "aoi_mgf@5"})
