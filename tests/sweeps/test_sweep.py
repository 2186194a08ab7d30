"""Sweeps in memory."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fastaoi as fa
from fastaoi.model.metrics import parse_metric
from fastaoi.model.parameters import with_parameters
from fastaoi.sweeps import job
from tests.support import CYCLIC, MAIN

MEANS = ["aoi_mean", "peak_mean", "generation_rate", "delivery_rate"]
CORNERS = {
    "mu2": [0.5e-6, 0.2, 0.5 - 1e-9, 0.5, 3, 5e5],
    "freeze": [0, 2e-8, 1e-3, 1, 2e4],
    "k": [1, 7, 1e6, 1e12, math.inf],
    "preempt": [True, False],
}


@pytest.mark.parametrize(
    ("base", "axes", "metrics", "engine"),
    [
        (MAIN, CORNERS, MEANS, "auto"),
        (MAIN, CORNERS, ["aoi_std", "aoi_var", "delivery_rate"], "reduced"),
        (MAIN, CORNERS | {"k": [1, 30]}, MEANS, "sparse"),
        (MAIN, {"freeze_rate": [math.inf, 2], "k": [3, math.inf]}, ["peak_p99", "aoi_sf@5", "aoi_mean"], "auto"),
        (MAIN, {"loss2": [0, 0.5, 1], "order1": [1, 3], "mu1": [0.05, 1]}, MEANS, "auto"),
        (MAIN, {"order2": [280], "k": [1, 2], "preempt": [True, False]}, MEANS, "auto"),
        (fa.System([fa.Server(1, 0, CYCLIC), 1, 1], 0.3, 4), {"mu3": [0.5, 1, 2], "loss1": [0, 0.1]}, MEANS, "sparse"),
    ],
)
def test_every_point_equals_a_single_solve(base, axes, metrics, engine):
    grid = fa.sweep(base, axes, metrics, engine=engine)
    assert list(grid.dims) == list(axes) and list(grid) == metrics
    for values in itertools.product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        solution, found = fa.solve(with_parameters(base, point)), grid.sel(point)
        for name in metrics:
            assert found[name].item() == pytest.approx(parse_metric(name).of(solution), rel=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metrics": "peak_std"},
        {"engine": "sparse"},
        {"optimize": "aoi_mean"},
        {"metrics": ["aoi_p99", "peak_sf@9"]},
    ],
    ids=str,
)
def test_results_do_not_depend_on_workers_or_chunks(options, monkeypatch):
    axes = {"mu2": np.geomspace(0.01, 2, 23), "k": [1, 9, 40], "preempt": [True, False]}
    whole = fa.sweep(MAIN, axes, workers=1, **options)
    for size, workers in ((1, 2), (17, 3)):
        monkeypatch.setattr(job, "_LARGEST_CHUNK", size)
        xr.testing.assert_identical(fa.sweep(MAIN, axes, workers=workers, **options), whole)


def test_the_best_freeze_at_each_point():
    best = fa.sweep(MAIN, {"mu2": [1e-4, 0.5, 9], "preempt": [True, False]}, "peak_mean", optimize="aoi_mean")
    for mu2, preempt in itertools.product(best["mu2"].values, [True, False]):
        single = fa.optimize_freeze(with_parameters(MAIN, {"mu2": mu2, "preempt": preempt}))
        found = best.sel(mu2=mu2, preempt=preempt)
        assert found["best_freeze"].item() == single.freeze
        assert found["peak_mean"].item() == pytest.approx(fa.solve(single.system).peak.mean(), rel=1e-10)


def test_a_table_gives_a_result_for_each_row():
    table = pd.DataFrame({"site": ["a", None], "μ2": [0.1, 2], "k": [50, "inf"], "aoi_mean": [1, 2]}, index=[7, 3])
    result = fa.sweep(MAIN, table)
    assert result["aoi_mean"].dims == ("point",) and result["site"].values.tolist() == ["a", ""]
    assert result["input_aoi_mean"].values.tolist() == ["1", "2"]
    assert result["aoi_mean"].values == pytest.approx([3.404677189700668, fa.solve(fa.System((0.5, 2), 1)).aoi.mean()])


@pytest.mark.parametrize(
    ("axes", "options", "reason"),
    [
        ({"k": [5, 1e10, 6]}, {"engine": "sparse"}, "past the limit"),
        ({"k": [5, 1e10, 6]}, {"metrics": "peak_sf@1"}, "past the limit"),
        ({"mu2": [1, 1e-40, 2]}, {}, "slowest rate"),
        ({"mu2": [1, 1e-40, 2]}, {"optimize": "aoi_mean"}, "slowest rate"),
        ({"freeze": [1, 1e9, 2], "k": math.inf}, {"metrics": "peak_std"}, "variance"),
    ],
)
def test_a_failed_point_is_reported_and_the_rest_are_kept(axes, options, reason):
    with pytest.warns(RuntimeWarning, match=f"(?s)1 of 3 points failed.*{reason}"):
        result = fa.sweep(MAIN, axes, **options).squeeze()
    assert [reason in text for text in result["error"].values] == [False, True, False]
    assert result[next(iter(result))].isnull().values.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ({"freze": [1]}, {}, "Did you mean 'freeze'"),
        ({"mu3": [1]}, {}, "it has 2"),
        ({"mu2": [1, -2]}, {}, "axis mu2: .* got -2"),
        ({"k": np.array([1, 2.5, np.inf])}, {}, "axis k: .* got 2.5"),
        ({"k": [2, True]}, {}, "axis k: .* got True"),
        ({"freeze": np.array([1, np.nan, 0])}, {}, "axis freeze: .* got nan"),
        ({"freeze": []}, {}, "at least one"),
        ({}, {}, "nothing to sweep"),
        ({"freeze": [1], "freeze_rate": [1]}, {}, "Keep one"),
        ({"loss1": [0, 1], "loss2": [1]}, {}, "every server"),
        ({"order1": [1000], "order2": [1000]}, {}, "simulate"),
        ({"freeze": [1]}, {"optimize": "aoi_mean"}, "optimize chooses"),
        ({"k": [1]}, {"workers": 0}, "workers"),
        ({name: np.arange(1.0, 1e4) for name in ("mu1", "mu2", "freeze")}, {}, "Stream"),
        (pd.DataFrame({"mu2": [1, 0]}, index=["a", "b"]), {}, "row b, column mu2"),
        (pd.DataFrame({"loss1": [1, 1], "loss2": [0, 1]}), {}, "row 1: every server"),
        ([1, 2], {}, "mapping"),
    ],
)
def test_bad_input_is_refused_before_any_solve(points, options, message, monkeypatch):
    monkeypatch.setattr(job.Job, "solve", lambda *_: pytest.fail("a point was solved"))
    with pytest.raises((ValueError, TypeError), match=message):
        fa.sweep(MAIN, points, **options)


@pytest.mark.parametrize(
    "axes", [{"preempt": [True, False]}, {"policy": ["freeze/preempt", "freeze-only"]}, {"scv1": [1, 0.25]}], ids=str
)
def test_a_sweep_is_refused_as_too_large_only_if_all_its_points_are(axes, monkeypatch):
    monkeypatch.setattr("fastaoi.states.sizes.MAX_STATES", 250)
    base = fa.System([fa.Server(1, 0, fa.Erlang(4))] * 2, freeze=1, preempt=False)
    with pytest.warns(RuntimeWarning, match="1 of 2 points failed"):
        assert np.isfinite(fa.sweep(base, axes)["aoi_mean"].values).tolist() == [True, False]
    with pytest.raises(fa.LimitError, match="states"):
        fa.sweep(base, {name: values[1:] for name, values in axes.items()})


def test_an_invalid_scv_between_valid_ones_is_found_first():
    with pytest.raises(ValueError, match=r"axis scv1.*0\.00033"):
        fa.sweep(fa.System([1]), {"scv1": np.array([1e-4, 3.3e-4, 0.5])})


def test_a_swept_percentile_has_the_limit_of_a_single_one():
    with pytest.warns(RuntimeWarning, match="limit of 1e-16 for quantiles"):
        grid = fa.sweep(fa.System((1, 0.5)), {"freeze": [0.5]}, "aoi_p1e-20")
    assert np.isnan(grid["aoi_p1e-20"].item())
