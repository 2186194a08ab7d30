"""`copy_rate` counts a packet once for each server that gets it."""

import numpy as np
import pytest
import xarray as xr

import fastaoi as fa

TWINS = fa.System((1, 1), dispatch="replicate")


def copy_the_first_source(view):
    return view.idle if view.source == 0 else view.idle[:1]


def test_preempted_twins_send_two_copies_at_each_delivery():
    solution = fa.solve(TWINS)
    assert (solution.generation_rate, solution.copy_rate) == pytest.approx((2, 4), rel=1e-13)
    assert "copy_rate" in str(solution) and "copy_rate" not in str(fa.solve(fa.System((1, 1))))


@pytest.mark.parametrize(("engine", "k"), [("sparse", 3), ("reduced", 3), ("reduced", np.inf)])
def test_without_preemption_every_copy_is_served_to_its_end(engine, k):
    system = fa.System([0.5, fa.Server(2, 0.1, fa.Erlang(3))], 0.7, k=k, preempt=False, dispatch="replicate")
    solution = fa.solve(system, engine)
    assert solution.copy_rate == pytest.approx(np.dot(solution.utilization, (0.5, 2)), rel=1e-10)


def test_each_source_counts_its_own_copies():
    system = fa.System((1, 0.5, 2), 0.4, shares=(1, 2), dispatch=copy_the_first_source)
    exact, run = fa.solve(system), fa.simulate(system, 20_000)
    for solved, seen in [(exact, run), *zip(exact.sources, run.sources, strict=True)]:
        low, high = seen.copy_rate_interval(0.9999)
        assert low < solved.copy_rate < high and low < seen.copy_rate < high
    assert exact.sources[1].copy_rate == pytest.approx(exact.sources[1].generation_rate, rel=1e-13)
    swept = fa.sweep(system, {"freeze": [0.4]}, ["copy_rate", "copy_rate1"])
    assert swept["copy_rate"].item() == pytest.approx(exact.copy_rate, rel=1e-12)
    assert swept["copy_rate1"].item() == pytest.approx(exact.sources[0].copy_rate, rel=1e-12)


def test_copies_are_a_budget_or_a_cost():
    # Two copies go out every max(freeze, the first of two services), whose mean is F + exp(-2F)/2.
    best = fa.optimize_freeze(TWINS, at_most={"copy_rate": 1})
    assert best.binding == "copy_rate" and best.freeze + np.exp(-2 * best.freeze) / 2 == pytest.approx(2, rel=1e-7)
    cheapest = fa.optimize_freeze(TWINS, "copy_rate", at_most={"aoi_mean": best.value})
    assert cheapest.value == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("asked", [{"metrics": "copy_rate"}, {"optimize": "aoi_mean", "at_most": {"copy_rate": 1}}])
def test_copies_are_stored(name, asked, folder):
    swept = fa.sweep(TWINS, {"mu2": [0.5, 1]}, out=name, **asked)
    loaded = fa.load(name)
    xr.testing.assert_allclose(loaded, swept)
    assert any("copy_rate" in variable for variable in loaded.data_vars)


def test_a_label_in_an_older_result_stays_a_label(folder):
    (folder / "old.csv").write_text('point,copy_rate,mu1,aoi_mean,fastaoi_format\n0,"3",1,2,3\n1,"4",2,1,3\n')
    loaded = fa.load("old.csv")
    assert list(loaded.data_vars) == ["aoi_mean"] and loaded["copy_rate"].values.tolist() == ["3", "4"]
