"""The best freeze, and convergence in k."""

from dataclasses import replace

import numpy as np
import pytest

import fastaoi as fa
from fastaoi.numerics import brent
from fastaoi.studies.evaluation import Results
from tests.support import MAIN


@pytest.mark.parametrize("method", ["brent", "golden"])
@pytest.mark.parametrize("unit", [1, 1e-110, 1e9])
def test_the_best_deterministic_freeze(unit, method):
    best = fa.optimize_freeze(fa.System((1 / unit, 1 / unit)), method=method)
    assert (round(best.freeze / unit, 6), round(best.value / unit, 10)) == (0.294923, 1.0810931052)
    assert best.gain_vs_no_freeze == pytest.approx(1 - 1.0810931052 / 1.125)


@pytest.mark.parametrize("metric", ["peak_mean", "delivery_rate", "peak_sf@3"])
def test_no_freeze_is_exactly_zero(metric):
    best = fa.optimize_freeze(fa.System((1, 0.5), 3.0), metric)
    assert best.freeze == best.gain_vs_no_freeze == 0 and best.value == best.no_freeze


@pytest.mark.parametrize(
    ("system", "metric"),
    [
        (fa.System((1, 0.5)), "aoi_p99"),
        (fa.System((1, 0.5)), "aoi_sf@3"),
        (fa.System((1, 0.5), k=5, preempt=False), "peak_std"),
        (fa.System([fa.Server(1, 0.1, fa.Erlang(4)), 0.7, 0.7]), "aoi_mean"),
        (fa.System([fa.Server(1, 1, fa.Erlang(25)), 0.1]), "aoi_mean"),
        (fa.System([fa.Server(1, 0.1, fa.fit_service(20))]), "aoi_mean"),
    ],
)
def test_no_point_of_a_fine_grid_beats_the_optimum(system, metric):
    best = fa.optimize_freeze(system, metric)
    grid = fa.sweep(system, {"freeze": np.linspace(0, 4 * best.freeze, 150)}, metric)[metric]
    assert best.value <= grid.min() < best.value * (1 + 1e-3)


def test_a_failed_search_raises(monkeypatch):
    with pytest.raises(fa.LimitError, match="too small"):
        fa.optimize_freeze(MAIN, "aoi_sf@500")
    with pytest.raises(fa.LimitError, match=r"still improves .* not attained"):
        fa.optimize_freeze(fa.System([1.0]), "peak_std")
    monkeypatch.setattr(brent, "MAX_ROUNDS", 2)
    with pytest.raises(fa.LimitError, match="did not converge"):
        fa.optimize_freeze(MAIN)


@pytest.mark.parametrize(
    ("name", "message"),
    [("mean", "aoi_ or peak_"), ("aoi_p0", "between 0 and 100"), ("peak_p100", "between"), ("aoi_sf@-1", ">= 0")],
)
def test_bad_metrics(name, message):
    with pytest.raises(ValueError, match=message):
        fa.optimize_freeze(MAIN, name)


def test_convergence_is_linear_in_means_and_slower_in_the_peak_cdf():
    study = fa.convergence(MAIN, [1000, 10, 50, 100_000])
    assert [float(f"{gap:.2g}") for gap in study["peak_cdf_distance"].values[:3]] == [1.9e-2, 9.9e-3, 2.5e-3]
    last = study.isel(k=-1)
    assert float(last["aoi_mean_error"]) == pytest.approx(0.119e-5, rel=0.005)
    assert (float(last["aoi_mean_rate"]), float(last["peak_cdf_distance_rate"])) == pytest.approx((1, 0.5), abs=0.02)


def test_cdf_distances_match_a_dense_grid():
    system = fa.System([fa.Server(1, 0.3), 0.8], 1.5, 20)
    study, x = fa.convergence(system, [20]), np.linspace(0, 15, 300_001)
    near, limit = fa.solve(system), fa.solve(replace(system, k=np.inf))
    for name in ("aoi", "peak"):
        gap = np.abs(getattr(near, name).cdf(x) - getattr(limit, name).cdf(x)).max()
        assert study[f"{name}_cdf_distance"].item() == pytest.approx(gap, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("aoi_mean", 1e-4), ("aoi_p99", 1e-4), ("peak_p50", 1e-3), ("aoi_std", 0.5)]
)
def test_required_order_is_the_smallest(name, tolerance):
    k = fa.required_order(MAIN, tolerance, name)
    values = fa.sweep(MAIN, {"k": [*range(1, k + 1), np.inf]}, name)[name].values
    assert (np.abs(values[:-1] / values[-1] - 1) <= tolerance).tolist() == [False] * (k - 1) + [True]


def test_required_order_for_a_cdf():
    k = fa.required_order(MAIN, 5e-3, "peak_cdf_distance")
    before, at = fa.convergence(MAIN, [k - 1, k])["peak_cdf_distance"]
    assert at <= 5e-3 < before


@pytest.mark.parametrize(("tolerance", "metric"), [(0, "aoi_mean"), (1e-18, "aoi_mean"), (1e-7, "peak_cdf_distance")])
def test_a_tolerance_out_of_reach(tolerance, metric):
    with pytest.raises(ValueError, match="no order"):
        fa.required_order(MAIN, tolerance, metric)


def test_a_tail_too_small_to_rank_is_refused_however_large_it_is_with_no_freeze(monkeypatch):
    def one_deep_dip(points, metrics, engine, out):
        freeze = points.column("freeze")
        out[:] = np.where(freeze > 0, 1e-18 + 1e-3 * np.maximum(abs(freeze - 1) - 0.3, 0), 0.1)
        out[[metric.kind != "sf" for metric in metrics]] = 1
        return Results(out, {})

    monkeypatch.setattr("fastaoi.studies.freeze_search.evaluate", one_deep_dip)
    with pytest.raises(fa.LimitError, match="too small to rank"):
        fa.optimize_freeze(fa.System((1, 1)), "aoi_sf@5")
