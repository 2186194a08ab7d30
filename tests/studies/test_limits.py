"""The best freeze under limits."""

import errno
import math
import re

import numpy as np
import pytest
from scipy import optimize

import fastaoi as fa
from fastaoi.model.metrics import parse_metric
from fastaoi.sweeps import checkpoint, job
from tests.states.test_clocks import dm11_aoi_sf, dm11_mean
from tests.support import cli, cli_json

ONE, TIMER = fa.System([1]), fa.System([1], 1, periodic=True)
BUDGET = {"generation_rate": 0.5}
SWEPT = {"system": ONE, "points": {"mu1": np.linspace(0.3, 2, 12)}, "optimize": "aoi_mean", "at_most": BUDGET}


def rate_at(freeze):
    """On one server of rate 1, sends are the longer of the freeze and the service apart."""
    return 1 / (freeze + math.exp(-freeze))


def mean_at(freeze):
    return 1 + (freeze**2 + 2 * (freeze + 1) * math.exp(-freeze)) * rate_at(freeze) / 2


def where(function, value, low, high):
    return optimize.brentq(lambda x: function(x) - value, low, high, xtol=1e-14)


BEST = where(lambda freeze: freeze**2 * math.exp(freeze), 2, 0, 2)


@pytest.mark.parametrize("method", ["brent", "golden"])
def test_the_freshest_within_a_budget_is_that_of_sun_et_al(method):
    best = fa.optimize_freeze(ONE, method=method, at_most=BUDGET)
    assert (best.value, best.freeze) == pytest.approx((2.0730091286, 1.8414056604), abs=1e-9)
    assert best.binding == "generation_rate" and 0.5 - 1e-9 < fa.solve(best.system).generation_rate <= 0.5
    assert "generation_rate at most 0.5, which binds" in str(best)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e5])
@pytest.mark.parametrize("budget", [0.76, 0.1, 1e-3])
def test_a_budget_that_binds_is_spent_in_any_unit_of_time(budget, unit):
    best = fa.optimize_freeze(fa.System([1 / unit]), at_most={"generation_rate": budget / unit})
    freeze = where(rate_at, budget, 0, 2 / budget)
    assert (best.freeze / unit, best.value / unit) == pytest.approx((freeze, mean_at(freeze)), rel=1e-9)


@pytest.mark.parametrize("budget", [0.77, 5])
def test_a_budget_that_does_not_bind_changes_nothing(budget):
    best = fa.optimize_freeze(ONE, at_most={"generation_rate": budget})
    assert best.freeze == pytest.approx(BEST, rel=1e-5) and best.value == pytest.approx(1 + BEST, rel=1e-10)
    assert best.binding is None and "does not bind" in str(best)


@pytest.mark.parametrize("limit", [1 + BEST + 1e-6, 1.95, 2.5, 1000])
def test_the_fewest_packets_within_a_mean_age_take_the_longest_such_freeze(limit):
    """The first two limits rule out short freezes too, and the first leaves a very narrow range."""
    best = fa.optimize_freeze(ONE, "generation_rate", at_most={"aoi_mean": limit})
    freeze = where(mean_at, limit, BEST, 3 * limit)
    assert (best.freeze, best.value) == pytest.approx((freeze, rate_at(freeze)), rel=1e-8)
    assert best.binding == "aoi_mean" and best.gain_vs_zero_wait == pytest.approx(1 - rate_at(freeze), rel=1e-7)


@pytest.mark.parametrize(("limited", "limit"), [("aoi_p50", 2.5), ("peak_p90", 7), ("aoi_p99", 8), ("aoi_sf@4", 0.1)])
def test_a_limit_on_a_tail_holds_when_the_optimum_is_solved_alone(limited, limit):
    best = fa.optimize_freeze(fa.System((1, 0.5), k=5), "generation_rate", at_most={limited: limit})
    assert best.binding and limit * (1 - 1e-6) < parse_metric(limited).of(fa.solve(best.system)) <= limit


def test_a_limit_can_bind_from_below():
    best = fa.optimize_freeze(ONE, "peak_mean", at_most={"aoi_mean": 1.95})
    assert best.freeze == pytest.approx(where(mean_at, 1.95, 0, BEST), rel=1e-9)


def test_no_freeze_is_chosen_where_it_is_best_and_allowed():
    best = fa.optimize_freeze(ONE, "peak_mean", at_most={"aoi_mean": 3})
    assert best.freeze == 0 and best.value == pytest.approx(2) and best.binding is None


@pytest.mark.parametrize(("peak", "binding"), [(3, "peak_mean"), (9, "aoi_mean")])
def test_the_tighter_of_two_limits_binds(peak, binding):
    best = fa.optimize_freeze(ONE, "generation_rate", at_most={"aoi_mean": 3, "peak_mean": peak})
    longest = min(where(mean_at, 3, BEST, 9), where(rate_at, 1 / (peak - 1), 0, 9))
    assert best.binding == binding and best.freeze == pytest.approx(longest, rel=1e-9)
    assert best.limited == pytest.approx({"aoi_mean": mean_at(longest), "peak_mean": 1 + 1 / rate_at(longest)})


@pytest.mark.parametrize(
    ("system", "metric", "limited", "limit"),
    [
        (fa.System((1, 0.5), k=10), "aoi_p99", "generation_rate", 0.6),
        (fa.System((1, 0.5)), "generation_rate", "aoi_p99", 6),
        (fa.System((1, 0.5), preempt=False), "generation_rate", "peak_sf@5", 0.1),
        (fa.System((1, 0.5)), "generation_rate", "aoi_std", 1.2),
        (fa.System((1, 0.5)), "generation_rate", "peak_std", 0.98),
        (fa.System((1, 0.5)), "generation_rate", "aoi_mgf@0.2", 1.8),
        (fa.System((1, 0.5)), "aoi_mean", "utilization2", 0.2),
        (fa.System((1, 0.5)), "delivery_rate", "generation_rate", 0.9),
        (fa.System([fa.Server(1, 0.2, channel=fa.outages(8, 2))]), "generation_rate", "aoi_p90", 9),
        (fa.System([1], schedule=(0, 1, 0)), "generation_rate", "aoi2_mean", 5),
        (fa.System([1], arrivals=[2], buffer=True), "aoi_mean", "generation_rate", 0.4),
        (fa.System((1, 0.5), dispatch="replace_oldest"), "aoi_mean", "generation_rate", 2),
        (fa.System((1, 0.5), 1, periodic=True, buffer=True), "generation_rate", "aoi_mean", 2),
    ],
)
def test_no_allowed_freeze_of_a_dense_scan_is_better(system, metric, limited, limit):
    best = fa.optimize_freeze(system, metric, at_most={limited: limit})
    freezes = np.append(best.freeze, np.geomspace(0.05, 30, 120))
    scan, sign = fa.sweep(system, {"freeze": freezes}, [metric, limited]), -1 if metric == "delivery_rate" else 1
    allowed = scan[limited].values <= limit
    assert allowed[0] and not allowed.all() and scan[metric].values[0] == pytest.approx(best.value, rel=1e-9)
    assert (sign * scan[metric].values[allowed]).min() >= sign * best.value - 1e-9
    assert best.binding == limited and scan[limited].values[0] == pytest.approx(limit, rel=1e-6)


@pytest.mark.parametrize("budget", [0.05, 0.5, 0.99])
def test_a_timer_ticks_as_often_as_its_budget_allows(budget):
    best = fa.optimize_freeze(TIMER, at_most={"generation_rate": budget})
    period = where(lambda period: -math.expm1(-period) / period, budget, 1e-6, 100)
    assert (best.freeze, best.value) == pytest.approx((period, dm11_mean(period)), rel=1e-8)


@pytest.mark.parametrize("limit", [6.7, 7, 100])
def test_a_timer_ticks_as_seldom_as_its_deadline_allows(limit):
    best = fa.optimize_freeze(TIMER, "generation_rate", at_most={"aoi_p99": limit})
    assert best.freeze == pytest.approx(where(lambda period: dm11_aoi_sf(limit, period), 0.01, 0.01, 200), rel=1e-5)
    assert "offer a packet every" in str(best) and "periodic timer" in str(best) and "freeze" not in str(best).lower()


@pytest.mark.parametrize("budget", [2, 100])
def test_a_rule_that_always_sends_spends_its_whole_budget(budget):
    best = fa.optimize_freeze(fa.System([1], dispatch="replace_oldest"), at_most={"generation_rate": budget})
    assert best.freeze == pytest.approx(1 / budget, rel=1e-8) and best.binding == "generation_rate"


def test_a_timer_that_is_better_the_faster_it_ticks_asks_for_a_budget():
    with pytest.raises(fa.LimitError, match=r"not attained.*at_most"):
        fa.optimize_freeze(TIMER)


@pytest.mark.parametrize(
    ("system", "limited", "least"), [(ONE, "aoi_mean", 1 + BEST), (ONE, "peak_mean", 2), (TIMER, "aoi_mean", 2)]
)
def test_a_limit_that_cannot_be_met_is_refused_with_the_best_value_within_reach(system, limited, least):
    with pytest.raises(fa.LimitError, match=f"no freeze keeps {limited} at most 1.5") as refusal:
        fa.optimize_freeze(system, "generation_rate", at_most={limited: 1.5})
    assert float(re.search(rf"{limited}=([\d.]+)", str(refusal.value))[1]) == pytest.approx(least, rel=1e-5)


def test_limits_that_exclude_each_other_are_refused():
    with pytest.raises(fa.LimitError, match=r"no freeze keeps generation_rate at most 0\.5 and aoi_mean at most 2"):
        fa.optimize_freeze(ONE, at_most=BUDGET | {"aoi_mean": 2})


def test_the_fewest_packets_with_no_limit_on_the_age_are_not_attained():
    with pytest.raises(fa.LimitError, match="not attained"):
        fa.optimize_freeze(ONE, "generation_rate", at_most=BUDGET)


@pytest.mark.parametrize(
    ("at_most", "message"),
    [
        *[({"aoi_mean": limit}, "limit on aoi_mean") for limit in (0, -1, math.nan, math.inf, "3")],
        ({"aoi_p999": 3}, "aoi_p999"),
        ({"rate": 3}, "unknown metric 'rate'"),
        ({"aoi2_mean": 3}, "source 2"),
        (0.5, "at_most must map"),
    ],
)
def test_bad_limits_are_refused(at_most, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fa.optimize_freeze(ONE, at_most=at_most)


def test_a_sweep_finds_each_points_best_freeze_and_says_where_the_limit_binds():
    swept, rates = fa.sweep(**SWEPT), SWEPT["points"]["mu1"]
    freezes = np.array([BEST if mu * rate_at(BEST) < 0.5 else where(rate_at, 0.5 / mu, 0, 9) for mu in rates])
    np.testing.assert_allclose(swept["best_freeze"], freezes / rates, rtol=1e-5)
    np.testing.assert_allclose(swept["aoi_mean"], list(map(mean_at, freezes)) / rates, rtol=1e-9)
    np.testing.assert_array_equal(swept["binds_generation_rate"], freezes > BEST)


def test_a_point_that_cannot_meet_its_limit_fails_alone():
    with pytest.warns(RuntimeWarning, match="1 of 2 points failed"):
        swept = fa.sweep(ONE, {"mu1": [0.5, 1]}, optimize="generation_rate", at_most={"aoi_mean": 2.5})
    assert "aoi_mean=3.8024" in swept["error"].values[0]
    np.testing.assert_allclose(swept["best_freeze"], [np.nan, where(mean_at, 2.5, BEST, 9)], rtol=1e-9)
    np.testing.assert_array_equal(swept["binds_aoi_mean"], [np.nan, 1])


def test_a_policy_with_no_freeze_is_not_passed_off_as_keeping_a_limit_that_it_breaks():
    with pytest.warns(RuntimeWarning, match="1 of 2 points failed"):
        swept = fa.sweep(**SWEPT | {"points": {"policy": ["zero wait", "freeze-only"]}})
    np.testing.assert_allclose(swept["aoi_mean"], [np.nan, 2.0730091286], rtol=1e-9)


def test_a_sweep_chooses_periods_and_freezes_alike():
    swept = fa.sweep(**SWEPT | {"points": {"periodic": [False, True]}})
    period = where(lambda period: -math.expm1(-period) / period, 0.5, 1, 9)
    assert swept["best_freeze"].values == pytest.approx([1.8414056604, period], rel=1e-9)


def test_limits_need_something_to_optimise():
    with pytest.raises(ValueError, match="optimize"):
        fa.sweep(**SWEPT | {"optimize": None})


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_saved_sweep_records_its_objective_and_its_limits(name, folder):
    swept, loaded = fa.sweep(**SWEPT, out=name), fa.load(name)
    assert loaded.equals(swept)
    for result in (swept, loaded):
        assert (result.attrs["optimize"], result.attrs["at_most"]) == ("aoi_mean", "generation_rate=0.5")


def test_an_interrupted_sweep_resumes_only_with_the_same_objective_and_limits(folder, monkeypatch):
    fa.sweep(**SWEPT, out="whole.csv")
    solved, solve, write_all = [], job.Job.solve, checkpoint._write_all

    def write(file, data):
        if len(solved) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_all(file, data)

    monkeypatch.setattr(job, "_LARGEST_CHUNK", 2)
    monkeypatch.setattr(
        job.Job, "solve", lambda own, points, out: solved.append(points.size) or solve(own, points, out)
    )
    with monkeypatch.context() as patch, pytest.raises(OSError, match="resume"):
        patch.setattr(checkpoint, "_write_all", write)
        fa.sweep(**SWEPT, out="out.csv", workers=1)
    for change in ({"at_most": {"generation_rate": 0.6}}, {"at_most": None}, {"optimize": "peak_mean"}):
        with pytest.raises(ValueError, match="other parameters"):
            fa.sweep(**SWEPT | change, out="out.csv")
    solved.clear()
    fa.sweep(**SWEPT, out="out.csv", workers=2)
    assert 0 < sum(solved) < 12
    assert (folder / "out.csv").read_bytes() == (folder / "whole.csv").read_bytes()


def test_the_optimize_command_takes_limits():
    found = cli_json("optimize --mu 1 --at-most generation_rate=0.5 --at-most peak_mean=9")
    assert (found["aoi_mean"], found["best_freeze"]) == pytest.approx((2.0730091286, 1.8414056604), abs=1e-9)
    assert (found["binding"], found["at_most_peak_mean"]) == ("generation_rate", 9)
    timed = cli_json("optimize --mu 1 --periodic --metric generation_rate --at-most aoi_mean=3")
    assert timed["best_freeze"] == pytest.approx(where(dm11_mean, 3, 1, 9), rel=1e-9)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("aoi_mean", "--at-most"),
        ("aoi_mean=soon", "soon"),
        ("aoi_mean=-1", "limit on aoi_mean"),
        ("aoi_mean=1.5", "aoi_mean=1.9012"),
    ],
)
def test_the_optimize_command_refuses_a_limit_that_is_bad_or_out_of_reach(option, message):
    result = cli("optimize --mu 1 --at-most", option)
    assert result.exit_code and message in result.stderr


def test_the_sweep_command_takes_limits():
    found = cli_json("sweep --vary mu1=0.5,1 --optimize aoi_mean --at-most generation_rate=0.5")
    assert found["best_freeze"] == pytest.approx([2 * BEST, 1.8414056604], rel=1e-5)
    assert found["binds_generation_rate"] == [0, 1] and found["at_most"] == "generation_rate=0.5"


def test_the_best_freeze_may_be_asked_for_as_a_metric():
    found = cli_json("sweep --vary mu1=1,2 --optimize aoi_p99 --metric best_freeze")
    alone = fa.optimize_freeze(ONE, "aoi_p99").freeze
    assert found["best_freeze"] == pytest.approx([alone, alone / 2], rel=1e-3) and found["optimize"] == "aoi_p99"
    refused = cli("sweep --vary mu1=1,2 --metric best_freeze")
    assert refused.exit_code and "optimize" in refused.stderr


def test_a_limit_binds_just_short_of_the_pole_of_an_mgf():
    best = fa.optimize_freeze(fa.System([1], k=1), "generation_rate", at_most={"aoi_mgf@0.2": 1000})
    assert best.binding and fa.solve(best.system).aoi.mgf(0.2) == pytest.approx(1000, rel=1e-8)
