"""The best freeze where short ones are hopeless, where a tail has several dips, and where trials are refused."""

import numpy as np
import pytest
from scipy import optimize, stats

import fastaoi as fa
from fastaoi.studies import freeze_search


def resending(order, channel=None):
    return fa.System([fa.Server(1, 0, fa.Erlang(order), channel)], dispatch="replace_oldest")


@pytest.fixture
def refuse(monkeypatch):
    """Makes the search's trials between two freezes fail, and returns the list of those that did."""

    def between(low, high):
        refused, evaluate = [], freeze_search.evaluate

        def refusing(points, metrics, engine, out):
            results, freezes = evaluate(points, metrics, engine, out), points.column("freeze")
            places = np.flatnonzero((low <= freezes) & (freezes < high)).tolist()
            results.fail(dict.fromkeys(places, fa.LimitError("the test refuses it")))
            refused.extend(freezes[places])
            return results

        monkeypatch.setattr(freeze_search, "evaluate", refusing)
        return refused

    return between


@pytest.mark.parametrize("limits", [None, {"generation_rate": 5}, {"aoi_p99": 50}])
@pytest.mark.parametrize("order", [20, 60])
def test_the_best_timeout_for_the_mean_is_that_of_the_closed_form(order, limits):
    """Each send succeeds with the chance p that its service ends in time, so deliveries are a geometric time apart."""

    def mean(freeze):
        p, in_time = (stats.gamma.cdf(freeze, shape, scale=1 / order) for shape in (order, order + 1))
        return in_time / p + freeze * (2 - p) / (2 * p)

    exact = optimize.minimize_scalar(mean, bounds=(1, 2), options={"xatol": 1e-9})
    best = fa.optimize_freeze(resending(order), at_most=limits)
    assert best.freeze == pytest.approx(exact.x, rel=1e-5) and best.value == pytest.approx(exact.fun, rel=1e-9)


@pytest.mark.parametrize(
    ("system", "metric"),
    [
        (resending(4), "aoi_p99"),
        (resending(20), "peak_p99"),
        (resending(4, fa.outages(300, 40)), "aoi_p99"),
        (resending(8), "aoi_p99.9"),
        (resending(20), "aoi_sf@6"),
    ],
)
def test_the_lowest_of_several_dips_is_found(system, metric):
    best = fa.optimize_freeze(system, metric)
    grid = fa.sweep(system, {"freeze": np.geomspace(1, 4, 500)}, metric)[metric].values
    assert ((grid[1:-1] < grid[:-2]) & (grid[1:-1] < grid[2:])).sum() > 1
    assert best.value <= grid.min() < 1.01 * best.value


@pytest.mark.parametrize("limits", [None, {"generation_rate": 0.7}])
@pytest.mark.parametrize(
    ("metric", "dispatch"), [("aoi_p99", "fastest_idle"), ("aoi_mean", "fastest_idle"), ("aoi_p50", "replicate")]
)
def test_the_coarse_scan_of_a_large_system_finds_the_same_optimum(metric, dispatch, limits, monkeypatch):
    servers = fa.Server(0.87, 0.02, fa.Erlang(4)), fa.Server(0.354, 0.2, fa.Erlang(4), fa.outages(30, 5))
    system = fa.System(servers, dispatch=dispatch)
    expected = fa.optimize_freeze(system, metric, at_most=limits)
    monkeypatch.setattr(freeze_search, "_LARGE", 0)
    assert fa.optimize_freeze(system, metric, at_most=limits).value == pytest.approx(expected.value, rel=1e-7)


def test_no_tail_is_solved_at_a_hopeless_timeout(monkeypatch):
    with_tails, evaluate = [], freeze_search.evaluate

    def watched(points, metrics, *rest):
        with_tails.extend(points.column("freeze") if any(metric.needs_curves for metric in metrics) else ())
        return evaluate(points, metrics, *rest)

    monkeypatch.setattr(freeze_search, "evaluate", watched)
    best = fa.optimize_freeze(resending(4), "aoi_p99")
    assert (best.freeze, best.value) == pytest.approx((2.362, 4.394), abs=1e-3) and min(with_tails) > 0.3


@pytest.mark.parametrize("limits", [None, {"aoi_p99": 9}])
@pytest.mark.parametrize("metric", ["aoi_mean", "aoi_p90"])
@pytest.mark.parametrize("freezes", [(0, 0.1), (0.05, 0.1), (2, np.inf)])
def test_refused_freezes_that_cannot_win_change_nothing(refuse, freezes, metric, limits):
    system = fa.System([1], preempt=False) if metric == "aoi_mean" else fa.System((1, 1))
    expected, refused = fa.optimize_freeze(system, metric, at_most=limits), refuse(*freezes)
    best = fa.optimize_freeze(system, metric, at_most=limits)
    assert refused and best.value == pytest.approx(expected.value, rel=1e-9)


@pytest.mark.parametrize(
    ("metric", "limits", "freezes"),
    [
        ("aoi_mean", None, (0.85, 0.95)),
        ("aoi_mean", None, (0, 0.95)),
        ("peak_mean", None, (0, 1e-9)),
        ("generation_rate", {"aoi_mean": 4}, (3, np.inf)),
    ],
)
def test_a_refused_freeze_that_could_win_ends_the_search(refuse, metric, limits, freezes):
    refuse(*freezes)
    with pytest.raises(fa.LimitError, match=r"at freeze=.*the test refuses it"):
        fa.optimize_freeze(fa.System([1]), metric, at_most=limits)
