"""Sweeps of a table of transitions, their files and plots, and the commands that read one."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import fastaoi as fa
from fastaoi.errors import InputError
from fastaoi.model.metrics import parse_metric
from fastaoi.states import backward
from fastaoi.sweeps.job import Job
from tests.support import ROOT, cli
from tests.tables import BLOCKING, gossip, queue

STORED = ROOT / "tests" / "stored" / "version-4"
# Its parameters are named as a System's are, and mean other things.
NAMESAKES = fa.HybridSystem(
    [(0, 1, "k * policy", {"x1": 0}), (1, 0, "mu1 * freeze", {"x0": "x1"})],
    {"k": 0.5, "policy": 2, "mu1": 4, "freeze": 0.5},
)
CSV = "from,to,rate,resets\nidle,busy,lam,x1=0\nbusy,idle,0.5 * mu,x0=min(x0, x1); x1=0\nbusy,idle,1.5,x0=x1\n"


def blocking_mean(lam, mu):
    return 1 / lam + 2 / mu - 1 / (lam + mu)


@pytest.mark.parametrize("table,other", [(queue(3), "mu"), (gossip(4), "gossip")])
def test_a_grid_matches_single_solves(table, other):
    metrics = ["aoi_mean", "peak_std", "delivery_rate", "aoi_p99", "peak_p50", "aoi_sf@4", "peak_mgf@-1"]
    grid = fa.sweep(table, {"lam": [1e-3, 0.7, 1e3], other: [1e-3, 1, 2]}, metrics)
    for lam, value in [(1e-3, 2), (0.7, 1), (1e3, 1e-3)]:
        solution, point = fa.solve(table.replace(lam=lam, **{other: value})), grid.sel({"lam": lam, other: value})
        for metric in map(parse_metric, metrics):
            assert point[metric.name].item() == approx(metric.of(solution), rel=1e-6 if metric.needs_curves else 1e-10)


def test_swept_percentiles_come_from_the_transform(answered):
    """The age is the sum of two exponentials of one rate."""
    table = fa.HybridSystem([(0, 0, "lam", "x1=0"), (0, 0, "lam", "x0=x1")], {"lam": 1})
    grid = fa.sweep(table, {"lam": np.geomspace(0.1, 10, 20)}, "aoi_p99")
    scaled = (grid["aoi_p99"] * grid["lam"]).values
    assert (1 + scaled) * np.exp(-scaled) == approx(0.01, rel=1e-6)
    assert "inversion" in answered and "march" not in answered


@pytest.mark.parametrize("engine", ["auto", "sparse"])
def test_rates_far_apart(engine):
    grid = fa.sweep(BLOCKING, {"lam": [1e-6, 1, 1e6], "mu": [1e-3, 1]}, "aoi_mean", engine=engine)
    assert grid["aoi_mean"].values == approx(blocking_mean(grid["lam"], grid["mu"]).values, rel=1e-12)


def test_states_are_explored_once_and_only_for_what_is_asked(monkeypatch):
    laws, follow = [], backward._follow
    monkeypatch.setattr(backward, "_follow", lambda *given: (laws.append(given[-1]), follow(*given))[1])
    fa.sweep(queue(4), {"lam": np.linspace(0.1, 2, 100), "mu": np.linspace(1, 2, 100)}, "aoi_mean")
    assert laws == ["AoI"]


def test_rates_of_0_at_some_points():
    with pytest.warns(RuntimeWarning, match="2 of 4 points failed"):
        grid = fa.sweep(gossip(3), {"lam": [0, 2], "gossip": [0, 1]})
    assert grid["aoi_mean"].sel(lam=2, gossip=0).item() == approx(3 / 2)
    assert grid["peak_mean"].sel(lam=2, gossip=1).item() == approx(
        fa.solve(gossip(3).replace(lam=2, gossip=1)).peak.mean()
    )
    assert np.isnan(grid["aoi_mean"].sel(lam=0)).all() and "grows for ever" in grid["error"].sel(lam=0, gossip=1).item()


@pytest.mark.parametrize(
    "points,options,message",
    [
        ({"lam": [1, -2]}, {}, "the row from 0 to 1: the rate 'lam' is -2"),
        ({"lamb": [1]}, {}, "Did you mean 'lam'"),
        ({"lam": ["fast"]}, {}, "lam must be a real number"),
        (pd.DataFrame({"λ": [1], "mu": [1]}), {}, "Did you mean 'lam'"),
        ({"lam": [1]}, {"metrics": "generation_rate"}, "a table has no 'generation_rate'"),
        ({"lam": [1]}, {"optimize": "aoi_mean"}, "needs a System"),
    ],
)
def test_wrong_sweeps(points, options, message):
    with pytest.raises((InputError, TypeError), match=message):
        fa.sweep(BLOCKING, points, **options)


def test_a_parameter_cannot_take_the_name_of_a_result():
    with pytest.raises(InputError, match=r"'error'\. Rename"):
        fa.sweep(fa.HybridSystem([(0, 0, "lam * error", "x0=0")], {"lam": 1, "error": 0.1}), {"lam": [1]})


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    "points",
    [{"k": [0.5, 1.5], "policy": [2, 0.25]}, pd.DataFrame({"buffer": ["a", "b"], "K": [0.5, 1.5], "policy": [2, 3]})],
)
def test_results_come_back_from_files(folder, points, suffix):
    swept, loaded = fa.sweep(NAMESAKES, points, out=f"out.{suffix}"), fa.load(f"out.{suffix}")
    xr.testing.assert_equal(loaded, swept)
    assert loaded["aoi_mean"].values == approx(blocking_mean(swept["k"] * swept["policy"], 2).values)
    assert loaded.attrs["fastaoi_table"] in repr(NAMESAKES) and loaded.attrs["freeze"] == 0.5
    if suffix == "parquet":
        record = json.loads(loaded.attrs["system"])
        assert fa.HybridSystem(record["transitions"], record["parameters"], record["monitor"]) == NAMESAKES


def test_stored_results_open_and_resume(folder, monkeypatch):
    for name in ("table.csv", "table.parquet"):
        stored = fa.load(STORED / name)
        assert stored["aoi_mean"].values == approx(blocking_mean(stored["lam"], 1).values)
        assert stored.attrs["fastaoi_table"] in repr(BLOCKING)
    shutil.copytree(STORED / "table.csv.partial", "table.csv.partial")
    with pytest.raises(InputError, match="other parameters: it has table=table-"):
        fa.sweep(queue(2), {"lam": [1, 2, 3, 4]}, out="table.csv")
    sizes, solve = [], Job.solve
    monkeypatch.setattr(Job, "solve", lambda job, points, out: (sizes.append(points.size), solve(job, points, out))[1])
    xr.testing.assert_allclose(fa.sweep(BLOCKING, {"lam": [1, 2, 3, 4]}, out="table.csv"), stored)
    assert sum(sizes) == 2


def test_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=1, **local) as client:
        grid = fa.sweep(NAMESAKES, {"k": [0.5, 1.5]}, client=client)
    assert grid["aoi_mean"].values == approx(blocking_mean(np.array([1, 3]), 2))


def test_plots_keep_the_names_of_a_table():
    import matplotlib.pyplot as plt

    grid = fa.sweep(NAMESAKES, {"k": [0.5, 1, 2], "policy": [1, 2]})
    curves, heatmap = fa.plots.curves(grid, x="policy"), fa.plots.heatmap(grid)
    assert (curves.get_xlabel(), curves.get_title()) == ("policy", "freeze = 0.5, mu1 = 4")
    assert curves.get_legend_handles_labels()[1] == ["k = 0.5", "k = 1", "k = 2"]
    assert (heatmap.get_xlabel(), heatmap.get_ylabel()) == ("k", "policy")
    assert fa.plots.cdf(fa.solve(BLOCKING)).get_title() == "lam = 0.8, mu = 1"
    plt.close("all")


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        f"```csv\n{CSV}\n```\n",
        f"~~~\r\n{CSV}\r\n~~~",
        '\ufeffQ\r\nRate;From;To;Reset;note\r\nlam;0;1.0;x1= 0;in\r\n# out\r\n0,5×mu;1;0;"x0=x1;x1=0"\r\n1,5;1;0;x0=x1',
        "from\tto\trate\tresets\n01\t1\tlam\tx1=0\n1\t01\tmu/2 + 1.5\tx0=x1, x1=0\n1\t1\t1\t-\n1\t1\t1\t\n",
    ],
)
def test_solving_a_file(folder, text):
    (folder / "t.csv").write_text(text, "utf-8")
    solved = json.loads(cli("solve --table t.csv --set lam=1 --set mu=1 --json").stdout)
    assert (solved["lam"], solved["aoi_mean"], solved["delivery_rate"]) == approx((1, 5 / 3, 2 / 3))


def test_a_reset_is_never_taken_for_a_note(folder):
    (folder / "t.csv").write_text("from;to;rate;resets;note\n0;0;1;x1=0\n0;0;1;x0=x1; x1=0\n")
    assert "row 3: a reset stands after the column of resets" in cli("solve --table t.csv").stderr


def test_sweeping_and_exporting_a_file(folder):
    (folder / "t.csv").write_text(CSV)
    (folder / "points.csv").write_text("site;LAM\na;0,5\nb;2\n")
    for points in ("--vary lam=0.5,2", "--points points.csv"):
        swept = json.loads(cli(f"sweep --table t.csv --set mu=1 {points} --json").stdout)
        assert swept["aoi_mean"] == approx(blocking_mean(np.array([0.5, 2]), 2))
    assert cli("export --table t.csv --set lam=1,mu=1 -o chain.tra").exit_code == 0
    assert fa.solve(fa.load("chain.tra")).peak.mean() == approx(2)


@pytest.mark.parametrize(
    "command,message",
    [
        ("solve --table t.csv --set lam=1", "t.csv: row 3: unknown parameter 'mu'"),
        ("solve --table t.csv --set lam=1,mu=1,muu=2", "Did you mean 'mu'?"),
        ("solve --table t.csv --set lam=1,mu=1 --monitor x2", "no row sets the monitor 'x2'"),
        ("solve --table t.csv --mu 1", "Leave --mu out"),
        ("sweep --table t.csv --set lam=1,mu=1 --vary freeze=0,1", "unknown parameter 'freeze'"),
        ("simulate --table t.csv", "--table is for solve, sweep and export"),
        ("solve --mu 1 --set lam=1", "--set and --monitor need it"),
    ],
)
def test_wrong_commands(folder, command, message):
    (folder / "t.csv").write_text(CSV)
    result = cli(command)
    assert result.exit_code == 2 and message in result.stderr


def test_a_chain_with_no_edges_has_its_percentiles():
    poisson = fa.HybridSystem([(0, 0, "lam", {"x0": 0})], {"lam": 1})
    grid = fa.sweep(poisson, {"lam": [0.5, 2]}, ["aoi_p50", "peak_sf@1"])
    assert grid["aoi_p50"].values == approx(np.log(2) / np.array([0.5, 2]), rel=1e-7)
    assert grid["peak_sf@1"].values == approx(np.exp([-0.5, -2]), rel=1e-7)
