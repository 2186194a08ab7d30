"""Each feature of the model, through system files, commands, sweeps, exports and optimisation."""

import math
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import fastaoi as fa
from fastaoi.model.metrics import parse_metric
from tests.support import assert_same_laws, cli, cli_json


class Feature(NamedTuple):
    system: fa.System
    options: str
    toml: str
    axes: dict
    """Two of the feature's parameters."""
    table: str
    """A table of points whose last row is `system`, as a user might spell it."""
    stated: dict
    """What a command's JSON says of it."""


FEATURES = {
    "channel": Feature(
        fa.System([fa.Server(1, channel=fa.outages(8, 2)), 0.5], 0.6),
        "--mu 1,0.5 --freeze 0.6 --up 8,inf --down 2,0",
        "freeze = 0.6\n[[servers]]\nrate = 1\nup = 8\ndown = 2\n[[servers]]\nrate = 0.5",
        {"up1": [3, math.inf], "down1": [0.1, 3]},
        "mu1,up1,down1\n0.7,3,0.5\n1,8,2",
        {"up1": 8, "down1": 2},
    ),
    "timer": Feature(
        fa.System([1], 0.6, periodic=True, buffer=True),
        "--mu 1 --freeze 0.6 --periodic --buffer",
        "freeze = 0.6\nperiodic = true\nbuffer = true\nservers = [1]",
        {"buffer": [False, True], "k": [2, math.inf]},
        "Freeze,buffer\n2,no\n0.6,yes",
        {"periodic": True, "buffer": True},
    ),
    "schedule": Feature(
        fa.System([1], 0.6, periodic=True, schedule=(0, 1, 0)),
        "--mu 1 --freeze 0.6 --periodic --schedule 0,1,0",
        "freeze = 0.6\nperiodic = true\nschedule = [0, 1, 0]\nservers = [1]",
        {"periodic": [False, True], "k": [2, math.inf]},
        "periodic\nfalse\ntrue",
        {"schedule": [0, 1, 0]},
    ),
    "arrivals": Feature(
        fa.System((1, 0.5), 0.3, arrivals=(0.5, 1.0)),
        "--mu 1,0.5 --freeze 0.3 --arrivals 0.5,1",
        "servers = [1, 0.5]\nfreeze = 0.3\narrivals = [0.5, 1]\nbuffer = false",
        {"arrival1": [1e-6, 1, 1e12], "freeze": [0, 0.3]},
        "arrival1;Arrival 2\n2;3\n0,5;1",
        {"arrival2": 1, "buffer": False},
    ),
    "buffer": Feature(
        fa.System([1], 0.3, arrivals=(3, 6), buffer=True),
        "--mu 1 --freeze 0.3 --arrivals 3,6 --buffer",
        "servers = [1]\nfreeze = 0.3\narrivals = [3, 6]\nbuffer = true",
        {"buffer": [True, False], "dispatch": ["replicate", "replace_own"]},
        "buffer\n0\n1",
        {"buffer": True},
    ),
    "shares": Feature(
        fa.System((1, 1), 0.3, shares=(1, 1, 30)),
        "--mu 1,1 --freeze 0.3 --shares 1,1,30",
        "servers = [1, 1]\nfreeze = 0.3\nshares = [1, 1, 30]",
        {"share3": [0.1, 9], "preempt": [True, False]},
        "share1,share3\n2,5\n1,30",
        {"share3": 30},
    ),
    "dispatch": Feature(
        fa.System((1, 0.5), 0.3, dispatch="replicate"),
        "--mu 1,0.5 --freeze 0.3 --dispatch replicate",
        'servers = [1, 0.5]\nfreeze = 0.3\ndispatch = "replicate"',
        {"dispatch": ["replicate", "fastest_idle", "replace_oldest"], "freeze": [0.3, 1]},
        "Dispatch,freeze\nReplace oldest,1\nreplicate,0.3",
        {"dispatch": "replicate"},
    ),
}
each_feature = pytest.mark.parametrize("feature", FEATURES.values(), ids=FEATURES)


def of_last_source(system, metric):
    """aoi2_mean for aoi_mean, if there are two."""
    sources = len(fa.solve(system).sources)
    return metric.replace("_", f"{sources}_", 1) if sources > 1 else metric


@each_feature
def test_options_and_a_system_file_state_the_same_system(feature, folder):
    (folder / "system.toml").write_text(feature.toml)
    assert fa.load("system.toml") == feature.system
    solved, metric = cli_json(f"solve {feature.options}"), of_last_source(feature.system, "peak_p99")
    assert solved == cli_json("solve --system system.toml") and feature.stated.items() <= solved.items()
    assert solved[metric] == pytest.approx(fa.solve(feature.system).sources[-1].peak.ppf(0.99), rel=1e-10)


@each_feature
def test_the_commands_that_sweep_and_simulate(feature, folder):
    metric, exact = of_last_source(feature.system, "aoi_mean"), fa.solve(feature.system).sources[-1].aoi.mean()
    (folder / "system.toml").write_text(feature.toml)
    (folder / "points.csv").write_text(feature.table)
    other, same = cli_json(f"sweep --system system.toml --points points.csv --metric {metric}")[metric]
    assert same == pytest.approx(exact, rel=1e-10) and other != pytest.approx(exact, rel=1e-3)
    run = cli_json(f"simulate {feature.options} --updates 1e5 --engine auto")
    assert run[f"exact_{metric}"] == pytest.approx(exact, rel=1e-10) and run[metric] == pytest.approx(exact, rel=0.02)


@each_feature
def test_a_sweep_equals_single_solves_and_loads_back(feature, folder):
    system, axes = feature.system, feature.axes
    metrics = ["aoi_mean", "peak_std", "aoi_p90", "peak_sf@4", "peak1_var", "delivery_rate", "generation_rate1"]
    metrics.append(of_last_source(system, "aoi_p99"))
    grid = fa.sweep(system, axes, metrics, out="out.parquet")
    for values, row in grid.to_dataframe(list(axes)).iterrows():
        solution = fa.solve(system.replace(**dict(zip(axes, values, strict=True))))
        assert row.tolist() == pytest.approx([parse_metric(metric).of(solution) for metric in metrics], rel=1e-8)
    (folder / "system.toml").write_text(feature.toml)
    varied = " ".join(f"--vary {name}={','.join(map(str, values))}" for name, values in axes.items())
    assert cli(f"sweep --system system.toml {varied} --metric {','.join(metrics)} -o out.csv").exit_code == 0
    for name in ("out.parquet", "out.csv"):
        xr.testing.assert_equal(fa.load(name), grid)


@each_feature
@pytest.mark.parametrize("name", ["chain.npz", "chain.mtx", "chain.tra"])
def test_an_exported_chain_is_that_of_its_source(feature, name, folder):
    sources = fa.solve(feature.system.replace(k=3), "reduced").sources
    assert cli(f"export {feature.options} --k 3 --source {len(sources)} -o {name}").exit_code == 0
    chain = fa.load(name)
    assert_same_laws(fa.solve(chain), sources[-1])
    assert len(set(chain.labels)) == len(chain.initial)


@each_feature
def test_no_freeze_on_a_wide_grid_beats_the_best_within_a_budget(feature):
    """The budget is what the system sends as it stands. With none, a timer would tick ever faster."""
    metric, budget = of_last_source(feature.system, "aoi_mean"), fa.solve(feature.system).generation_rate * (1 + 1e-6)
    best = cli_json(f"optimize {feature.options} --metric {metric} --at-most generation_rate={budget}")[metric]
    freezes = feature.system.freeze * 1.02 ** np.arange(-300, 300)
    grid = fa.sweep(feature.system, {"freeze": freezes}, [metric, "generation_rate"])
    assert best <= grid[metric].where(grid["generation_rate"] <= budget).min() < best * (1 + 1e-4)


@each_feature
def test_an_erlang_freeze_converges_as_one_over_k(feature):
    metric = of_last_source(feature.system, "aoi_mean")
    assert fa.convergence(feature.system, [10**4, 10**5], metric)[f"{metric}_rate"][-1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--up 8,8", "both up and down"),
        ("--up 8 --down 2", "2 servers"),
        ("--up 8,8 --down 2,-1", "down2"),
        ("--periodic", "--freeze"),
        ("--periodic --freeze 1 --arrivals 2", "arrivals"),
        ("--schedule 1,2", "skips source 0"),
        ("--schedule 0,1 --shares 1,1", "schedule and shares"),
    ],
)
def test_bad_options_are_refused(options, message):
    result = cli(f"solve --mu 1,0.5 {options}")
    assert result.exit_code and message in result.stderr


def test_a_plain_system_states_no_feature():
    assert not {key for feature in FEATURES.values() for key in feature.stated} & cli_json("solve --mu 1,0.5").keys()
