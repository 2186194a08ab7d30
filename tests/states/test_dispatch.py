"""Dispatch rules, built in and users' own."""

import copy
import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import brentq

import fastaoi as fa
from fastaoi.states import exploring, sizes
from fastaoi.states.batch import Systems
from fastaoi.sweeps import job
from tests.support import MAIN, assert_same_laws, one_at_a_time
from tests.sweeps.test_streaming import fill_the_disk

ENGINES = ["sparse", "reduced"]


def test_sun_best_waiting_on_one_server():
    best, beta = fa.optimize_freeze(fa.System([2.0])), brentq(lambda b: b * b - 2 * math.exp(-b), 0, 2, xtol=1e-15)
    assert round(beta, 9) == 0.901201032
    assert 2 * best.freeze == pytest.approx(beta, rel=1e-6) and 2 * best.value == pytest.approx(1 + beta, rel=1e-12)


def test_replication_is_one_server_of_the_total_rate():
    assert round(fa.optimize_freeze(fa.System((1, 1), dispatch="replicate")).value, 10) == 0.9506005159
    assert_same_laws(fa.solve(fa.System((1, 0.5, 2), 0.3, dispatch="replicate")), fa.solve(fa.System([3.5], 0.3)))


@pytest.mark.parametrize("k", [1, 2, 40, math.inf])
def test_a_freeze_that_ends_where_it_began(k):
    """Yates et al., eq. 29, for k = inf. The mean residual freeze takes the place of freeze/2."""
    for engine in ENGINES[k == math.inf :]:
        solution = fa.solve(fa.System([2.0], 0.7, k, dispatch="replace_oldest"), engine)
        assert solution.aoi.mean() == pytest.approx(1 / 2 + 0.7 * (1 + 1 / k) / 2, rel=1e-13)
        assert solution.generation_rate == pytest.approx(1 / 0.7, rel=1e-13)


@pytest.mark.parametrize("name", ["fastest_idle", "replicate", "replace_oldest", "replace_own"])
def test_a_built_in_rule_is_its_function(name):
    system = fa.System([fa.Server(0.5, 0.2), 1, 1], 0.3, 4, dispatch=name, shares=(1, 2))
    own = replace(system, dispatch=getattr(fa.model.dispatch, name))
    assert fa.solve(own).sources[0].peak.moment(2) == pytest.approx(
        fa.solve(system).sources[0].peak.moment(2), rel=1e-12
    )
    assert fa.simulate(own, 3000).aoi.mean() == fa.simulate(system, 3000).aoi.mean()


def test_a_view_uses_the_users_numbers_and_is_a_plain_value():
    seen = []

    def rule(view):
        seen.append(copy.copy(view))
        return view.idle[:2]

    fa.solve(fa.System((0.5, 1, 1, 2), 1, preempt=False, dispatch=rule))
    assert fa.View((3, 1, 2, 0), (), (), (None,) * 4, 0) in seen
    assert (
        fa.View((), (3, 1, 2, 0), (), (0,) * 4, 0) in seen
        and fa.View((1,), (3, 2, 0), (3,), (0, None, 0, 0), 0) in seen
    )
    assert pickle.loads(pickle.dumps(seen[0])) == seen[0]


def test_a_rule_that_changes_is_asked_again():
    most = [1]

    def rule(view):
        return view.idle[: most[0]]

    system = fa.System((1, 0.5), 0.3, dispatch=rule, shares=(1, 1))
    before, swept = fa.solve(system), fa.sweep(system, {"k": [math.inf]})
    most[0] = 2
    for found, name in ((before, "fastest_idle"), (fa.solve(system), "replicate")):
        assert found.aoi.mean() == pytest.approx(fa.solve(replace(system, dispatch=name)).aoi.mean(), rel=1e-12)
    assert swept["aoi_mean"].item() - fa.sweep(system, {"k": [math.inf]})["aoi_mean"].item() > 0.1


def test_a_sweep_does_not_call_the_rule_for_each_point():
    calls = []
    system = fa.System((1, 0.5), dispatch=lambda view: calls.append(1) or one_at_a_time(view))
    grid = fa.sweep(system, {"mu2": np.linspace(0.1, 2, 100), "freeze": np.linspace(0, 2, 50)}, workers=1)
    assert len(calls) < 500
    one_server = fa.sweep(fa.System([2.0]), {"freeze": grid["freeze"].values})
    np.testing.assert_allclose(grid["aoi_mean"].sel(mu2=2), one_server["aoi_mean"], rtol=1e-12)


def test_a_checkpoint_resumes_only_under_the_same_decisions(folder, monkeypatch):
    most = [1]
    system, axes = fa.System((1, 0.5), 0.3, dispatch=lambda view: view.idle[: most[0]]), {"mu2": np.arange(1, 61) / 30}
    monkeypatch.setattr(job, "_LARGEST_CHUNK", 10)
    fill_the_disk(monkeypatch, 6, system, axes)
    most[0] = 2
    with pytest.raises(ValueError, match="rule decided otherwise"):
        fa.sweep(system, axes, out="out.csv")
    with pytest.raises(ValueError, match="other parameters"):
        fa.sweep(replace(system, dispatch="fastest_idle"), axes, out="out.csv")
    most[0] = 1
    xr.testing.assert_identical(fa.sweep(system, axes, out="out.csv"), fa.sweep(system, axes))
    assert fa.load("out.csv").attrs["dispatch"] == "user:<lambda>"


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_rule_on_an_axis_fails_only_where_it_sends_for_ever(name, folder):
    with pytest.warns(RuntimeWarning, match="(?s)1 of 4 points.*dispatch=replace_oldest.*for ever"):
        grid = fa.sweep(MAIN, {"dispatch": ["replicate", "replace_oldest"], "freeze": [0, 1]}, out=name)
    xr.testing.assert_equal(fa.load(name), grid)


def test_a_data_file_never_names_code(folder):
    (folder / "system.toml").write_text('servers = [1]\ndispatch = "os.system"')
    with pytest.raises(ValueError, match=r"must be one of .*'os\.system'"):
        fa.load("system.toml")
    for cell in ("os.system", "user:rule", "replicat"):
        with pytest.raises(ValueError, match="row 0, column dispatch"):
            fa.sweep(MAIN, pd.DataFrame({"dispatch": [cell]}))


def test_a_function_on_an_axis_is_swept_under_its_name():
    grid = fa.sweep(MAIN, {"dispatch": ["replicate", one_at_a_time]})["aoi_mean"]
    assert grid["dispatch"].values.tolist() == ["replicate", "user:one_at_a_time"]
    singles = [fa.solve(MAIN.replace(dispatch=rule)).aoi.mean() for rule in ("replicate", one_at_a_time)]
    assert grid.values == pytest.approx(singles, rel=1e-12)


def test_label_columns_that_are_now_parameters_still_pass_through(capsys):
    table = fa.sweep(MAIN, pd.DataFrame({"k": [1, 2], "dispatch": ["north", "south"], "buffer": ["large", "small"]}))
    assert table["buffer"].values.tolist() == ["large", "small"] and "kept as text" in capsys.readouterr().err


def test_the_best_freeze_of_a_rule_that_needs_one():
    system = fa.System([fa.Server(1, 0, fa.Erlang(4))], dispatch="replace_oldest")
    best = fa.optimize_freeze(system)
    grid = fa.sweep(system, {"freeze": np.linspace(0.1, 3, 200)})["aoi_mean"]
    assert best.value <= grid.min() < best.value * (1 + 1e-4) and math.isnan(best.no_freeze)
    assert best.zero_wait == pytest.approx(1 + 1.25 / 2)
    with pytest.raises(fa.LimitError, match="still improves as the freeze shrinks"):
        fa.optimize_freeze(fa.System([1.0], dispatch="replace_oldest"))


def test_convergence_under_a_rule():
    study = fa.convergence(fa.System([2.0], 0.7, dispatch="replace_oldest"), [10, 100])
    np.testing.assert_allclose(study["aoi_mean_error"], [0.035, 0.0035], rtol=1e-9)


def test_the_simulator_takes_a_rule_on_many_servers():
    low, high = fa.simulate(fa.System([1] * 40, 0.05, dispatch=lambda view: view.idle), 20_000).aoi.mean_interval(
        0.9999
    )
    assert low < fa.solve(fa.System([40], 0.05)).aoi.mean() < high


def counting():
    calls = []
    return lambda view: calls.append(1) or view.idle[len(calls) % 2 :][:1]


@pytest.mark.parametrize("run", [fa.solve, lambda system: fa.simulate(system, 1000)], ids=["solve", "simulate"])
@pytest.mark.parametrize(
    ("rule", "freeze", "message"),
    [
        (lambda view: [view.idle[0]], 0.1, r"raised IndexError.* for View\(idle=\(\), busy=\("),
        (lambda view: None, 1, r"returned None for View\(idle=\(0, 1\).*\(\) to decline"),
        (lambda view: 0, 1, "returned 0 for View"),
        (lambda view: "0", 1, "returned '0' for View"),
        (lambda view: [0.0], 1, r"returned \[0.0\] for View"),
        (lambda view: [True], 1, r"returned \[True\] for View"),
        (lambda view: (0, 0), 1, "View.*twice"),
        (lambda view: (2,), 1, "View.*numbered 0 to 1"),
        (lambda view: (-1,), 1, "View.*numbered 0 to 1"),
        (counting(), 1, "one and the same View"),
        ("replace_oldest", 0, r"for ever at one instant, as for View\(idle=\(\)"),
        (lambda view: (), 1, r"idle for good, since it declines View\(idle=\(0, 1\)"),
        (lambda view: (), 0, "idle for good"),
        (lambda view: {(0,): 0.5, (): 0.5}, 1, "idle for good.*periodic=True"),
        (lambda view: (1,), 1, "never deliver.*View"),
    ],
)
def test_a_bad_rule_is_refused_with_its_view(run, rule, freeze, message):
    with pytest.raises(ValueError, match=message):
        run(fa.System([1, fa.Server(0.5, 1)], freeze, dispatch=rule))


def test_a_rule_that_settles_by_chance_is_refused():
    def keep_going(view):
        """The first two packets choose between two cycles, by which of them ends first."""
        if not view.busy:
            return (0, 1)
        return {(0,): (2,), (2,): (0,), (1,): (3,), (3,): (1,)}.get(view.busy, ())

    with pytest.raises(fa.LimitError, match="settles by chance into one of 2 patterns"):
        fa.solve(fa.System((1, 1, 1, 1), preempt=False, dispatch=keep_going))


@pytest.mark.parametrize(
    ("servers", "rules"),
    [
        ([1] * 7, {"arrivals": [1], "freeze": 1}),
        ([1] * 10, {"arrivals": [1]}),
        ([fa.Server(1, 0.1)] * 7, {"freeze": 1}),
        ([fa.Server(1, 0, fa.Erlang(2))] * 7, {"periodic": True, "freeze": 1}),
        ([1] * 8, {"freeze": 1, "dispatch": "replace_oldest"}),
    ],
)
def test_too_many_servers_are_refused_before_they_are_explored(servers, rules, monkeypatch):
    explored, explore = [], exploring.explore
    monkeypatch.setattr(exploring, "explore", lambda rules, *_: explored.append(len(rules.links)) or explore(rules, *_))
    with pytest.raises(fa.LimitError, match=r"past the limit.*simulate"):
        fa.solve(fa.System(servers, **rules))
    assert max(explored, default=0) <= 5


@pytest.mark.parametrize("rules", [{"arrivals": [1]}, {"arrivals": [1], "preempt": False}])
def test_a_system_just_within_the_limits_is_not_refused_by_its_forecast(rules, monkeypatch):
    system = fa.System([1] * 6, **rules)
    skeleton = Systems.single(system).skeleton(0)
    monkeypatch.setattr(sizes, "MAX_STATES", len(skeleton.absorbing.frozen))
    monkeypatch.setattr(sizes, "MAX_FORECAST_TRANSITIONS", skeleton.explored)
    monkeypatch.setattr(sizes, "MAX_BORDER", max(skeleton.recurrent.border, skeleton.absorbing.border))
    Systems.single(system)
    monkeypatch.setattr(sizes, "MAX_FORECAST_TRANSITIONS", int(0.9 * skeleton.explored))
    with pytest.raises(fa.LimitError, match="transitions"):
        Systems.single(system)


def test_too_many_states_are_refused_while_exploring(monkeypatch):
    monkeypatch.setattr("fastaoi.states.sizes.MAX_STATES", 500)
    for servers in ([1] * 9, [fa.Server(1, 0, fa.Erlang(10**9))]):
        with pytest.raises(fa.LimitError, match=r"over 500 states.*simulate"):
            fa.solve(fa.System(servers, 0.123, dispatch="replace_oldest"))


@pytest.mark.parametrize("chance", [0.5, 0.02])
def test_a_rule_that_is_seldom_random_is_refused(chance):
    random = np.random.default_rng(0)
    for _ in range(10):
        with pytest.raises(ValueError, match="no random numbers of its own"):
            fa.solve(
                fa.System((1, 0.1), 1.0, dispatch=lambda v: v.idle[-1:] if random.random() < chance else v.idle[:1])
            )


@pytest.mark.parametrize(
    ("servers", "rule"),
    [
        ((3, 2, 1), lambda view: view.obsolete[:1] or view.idle[:1]),
        ((2, fa.Server(1, 0.3), 1), lambda view: (*view.idle, *view.obsolete)),
    ],
)
def test_rules_that_reuse_obsolete_servers_among_three(servers, rule):
    system = fa.System(servers, preempt=False, dispatch=rule)
    low, high = fa.simulate(system, 300_000).aoi.mean_interval(0.999)
    assert low < fa.solve(system).aoi.mean() < high
