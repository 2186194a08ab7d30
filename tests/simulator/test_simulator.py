import numpy as np
import pytest

import fastaoi as fa
from fastaoi.model.dispatch import BUILT_IN
from fastaoi.model.metrics import parse_metric
from tests.support import MAIN


def test_a_seed_fixes_the_run():
    first, again, other = (fa.simulate(MAIN, 1000, seed).aoi.mean() for seed in (7, 7, 8))
    assert first == again != other
    drawn = fa.simulate(MAIN, 1000, None)
    assert fa.simulate(MAIN, 1000, drawn.seed).aoi.mean() == drawn.aoi.mean()


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_loop_follows_a_built_in_rule_as_if_it_had_asked_it(name):
    system = fa.System((1, 3, 2), arrivals=(4, 2, 1), preempt=False, dispatch=name)
    followed, asked = (fa.simulate(system.replace(dispatch=rule), 5000) for rule in (name, lambda v: BUILT_IN[name](v)))
    assert (followed.aoi.mean(), followed.utilization) == (asked.aoi.mean(), asked.utilization)


@pytest.fixture(scope="module")
def runs():
    return [fa.simulate(MAIN, 10_000, seed) for seed in range(150)]


@pytest.mark.parametrize("name", ["aoi_mean", "peak_std", "aoi_var", "aoi_p90", "peak_sf@5", "generation_rate"])
def test_intervals_cover_the_truth_as_often_as_they_claim(name, runs):
    metric = parse_metric(name)
    truth = metric.of(fa.solve(MAIN))
    intervals = [metric.interval(run, 0.9) for run in runs]
    assert 0.82 < np.mean([low <= truth <= high for low, high in intervals]) < 0.98


def test_an_event_never_seen_is_not_ruled_out():
    peak = fa.simulate(MAIN, 1000).peak
    assert peak.sf(60) == 0 < fa.solve(MAIN).peak.sf(60) < peak.sf_interval(60)[1]
    assert peak.ppf_interval(0.99999)[1] == np.inf


def test_the_sample_path_is_a_sawtooth_whose_average_is_the_mean():
    run = fa.simulate(MAIN, 500)
    times, ages = run.sample_path(500)
    np.testing.assert_allclose(np.diff(times)[::2], np.diff(ages)[::2])
    assert np.all(np.diff(ages)[1::2] < 0)
    assert np.trapezoid(ages, times) / times[-1] == pytest.approx(run.aoi.mean())
    np.testing.assert_array_equal(run.aoi.cdf([-1, 0, np.inf, np.nan]), [0, 0, 1, np.nan])


def test_it_runs_what_the_solvers_refuse():
    low, high = fa.simulate(fa.System([1] * 12, preempt=False), 200_000).aoi.sf_interval(0.4, 0.9999)
    assert low < (1.4 * np.exp(-0.4)) ** 12 < high
    run = fa.simulate(fa.System([fa.Server(1, 0, fa.Erlang(1000))] * 3, preempt=False), 100_000)
    assert run.generation_rate == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((MAIN, 0), "got 0"),
        ((MAIN, 1e12), "limit"),
        ((MAIN, 1000, -1), "seed"),
        ((fa.System([fa.Server(1, 1 - 1e-12)]), 100), "hours"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        fa.simulate(*arguments)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_any_unit_of_time(unit):
    run, scaled = (fa.simulate(fa.System((1 / one, 0.5 / one), one), 1000) for one in (1, unit))
    assert np.array(scaled.aoi.std_interval()) / unit == pytest.approx(run.aoi.std_interval())
    assert scaled.peak.ppf(0.9) / unit == pytest.approx(run.peak.ppf(0.9))
