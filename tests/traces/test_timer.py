"""A sender on a timer, against a plain replay and closed forms."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import fastaoi as fa
from fastaoi.traces import trace as module
from tests.traces.links import link
from tests.traces.test_trace import NAN, brute_force, held

EPOCH = 1.7e9
PROBES = st.lists(st.tuples(st.integers(3, 9), st.integers(0, 30) | st.just(NAN)), min_size=20, max_size=40)


@pytest.fixture(autouse=True)
def few_ticks(monkeypatch):
    monkeypatch.setattr(module, "_TICKS", 100_000)


def fate(latencies, times, now):
    return latencies[np.abs(times - now - 0.01).argmin()]  # a tie goes to the later probe


def copies(logs, ticks, alternate):
    """The latency and the time of every packet on the wire."""
    turns = [[logs[tick % len(logs)]] if alternate else logs for tick in range(len(ticks))]
    return np.transpose([(fate(*log, now), now) for now, used in zip(ticks, turns, strict=True) for log in used])


def ages_from_random_starts(logs, interval, alternate, draws=100_000, back=60):
    """Each draw has its own starts. It looks back from one instant, for the latest packet that has arrived."""
    random = np.random.default_rng(5)
    ago = interval * (random.random(draws)[:, None] + np.arange(back))
    turn = (random.integers(len(logs), size=draws)[:, None] - np.arange(back)) % len(logs)
    has_arrived = np.zeros(ago.shape, bool)
    for place, log in enumerate(logs):
        step, count = log.times[1] - log.times[0], len(log.times)
        probe = np.floor(random.uniform(0, count, (draws, 1)) - ago / step).astype(int) % count
        has_arrived |= (log.latencies[probe] <= ago) & ((turn == place) | (not alternate))
    assert has_arrived.any(axis=1).all()
    return ago[np.arange(draws), has_arrived.argmax(axis=1)]


def steady(latency, count=2000, **clock):
    return fa.Trace([latency] * count, 10 * np.arange(count), **clock)


@given(st.lists(st.tuples(st.integers(0, 3), PROBES), min_size=2, max_size=3), st.integers(1, 12), st.booleans())
def test_logs_in_step_agree_with_a_replay_of_every_packet(drawn, interval, alternate):
    logs = [(np.array(rows, float)[:, 1], late + np.array(rows, float)[:, 0].cumsum()) for late, rows in drawn]
    assume(all(np.isfinite(latencies).any() for latencies, _ in logs))
    ticks = np.arange(max(times[0] for _, times in logs), min(times[-1] for _, times in logs) + 0.5, interval)
    latencies, sent = copies(logs, ticks, alternate)
    assume(np.isfinite(latencies).any())
    ages, peaks = brute_force(latencies, sent)
    assume(peaks.size)
    first, *others = (fa.Trace(each, times - times[0], unit="s", epoch=EPOCH + times[0]) for each, times in logs)
    trace = first.every(interval, *others, alternate=alternate)
    np.testing.assert_array_equal(trace.epoch + trace.times, EPOCH + ticks)
    assert (trace.aoi.mean(), trace.peak.mean()) == pytest.approx((ages.mean(), peaks.mean()))
    assert trace.aoi.sf(20) == pytest.approx((ages > 20).mean())


@pytest.mark.parametrize("alternate", [False, True])
@pytest.mark.parametrize("probes", [(1000, 1000), (700, 1500), (1000, 600, 1000)])
def test_other_logs_are_averaged_over_their_starts(probes, alternate):
    logs = [link(seed, count, up=600, loses=seed == 1) for seed, count in enumerate(probes)]
    aoi, ages = logs[0].every(20, *logs[1:], alternate=alternate).aoi, ages_from_random_starts(logs, 20, alternate)
    assert aoi.mean() == pytest.approx(ages.mean(), rel=0.01)
    assert aoi.ppf(0.99) == pytest.approx(np.quantile(ages, 0.99), rel=0.03)


def test_ticks_fall_on_every_probe_of_a_log_that_repeats():
    """One probe in two takes 4, and the other 12. Ticks every 20 keep to one kind."""
    trace = fa.Trace([4, 12] * 50, 10 * np.arange(100)).every(20, steady(90, 60))
    assert trace.aoi.mean() == pytest.approx(8 + 10, rel=0.03)


def test_a_link_alone_is_averaged_over_the_same_starts():
    """From its first probe, ticks every 20 would see only the fast ones. A link that is always late changes nothing."""
    timer = module.Timer(module.line_up([fa.Trace([4, 12] * 50, 10 * np.arange(100)), steady(90, 60)]))
    together, first, second = (each.every(20).aoi.mean() for each in (timer, *timer.alone))
    assert first == pytest.approx(together) == pytest.approx(8 + 10, rel=0.03)
    assert second == pytest.approx(90 + 10)


@pytest.mark.parametrize(("late", "is_in_step"), [(0, True), (1.9, True), (-1.9, True), (2.1, False), (60, False)])
def test_logs_are_in_step_if_they_share_half_of_the_shorter(late, is_in_step):
    """Both links fail at the same Unix time, so in step the second one is no help."""
    first = fa.Trace(*held(outages=[(1950, 2050)]), unit="ms", epoch=EPOCH)
    start = 1950 - 1000 * late if is_in_step else 1000
    second = fa.Trace(*held(outages=[(start, start + 100)]), unit="ms", epoch=EPOCH + late)
    trace = first.every(10, second)
    assert (len(trace.times) <= 400) == is_in_step == (trace.aoi.sf(50) > 0.01)


def test_unix_times_need_no_epoch():
    latencies, times = held()
    first, second = (fa.Trace(latencies, 1000 * EPOCH + times) for _ in range(2))
    assert first.every(10, second).aoi.mean() == pytest.approx(brute_force(latencies, times)[0].mean())


def test_a_large_count_of_a_fine_unit_is_no_unix_time():
    """Each clock began five seconds before its log, which says nothing of when the logs were taken."""
    latencies, times = held()
    first, second = (fa.Trace(1e6 * latencies, 5e9 + 1e6 * times, unit="ns") for _ in range(2))
    assert first.every(1e7, second).aoi.mean() < 0.95 * first.aoi.mean()


def test_logs_stay_in_step_beside_one_that_is_not():
    first, second = (fa.Trace(*held(), unit="ms", epoch=EPOCH) for _ in range(2))
    useless = fa.Trace([500] * 30, 100 * np.arange(30), unit="ms")
    assert first.every(10, useless, second).aoi.mean() == pytest.approx(first.aoi.mean(), rel=0.01)


def test_a_pause_in_one_log_is_cut_out_of_all():
    latencies, times = held(outages=[(1000, 1205), (3000, 3095)])
    kept = (times < 900) | (times >= 1500)
    with pytest.warns(UserWarning, match="paused"):
        paused = fa.Trace(latencies[kept], times[kept], unit="ms", epoch=EPOCH)
    trace = fa.Trace(latencies, times, unit="ms", epoch=EPOCH).every(10, paused)
    np.testing.assert_array_equal(trace.latencies, latencies[kept])


def test_units_are_converted_with_a_notice():
    with pytest.warns(UserWarning, match="units are ms, s"):
        trace = steady(30, unit="ms").every(50, fa.Trace([0.02] * 500, 0.01 * np.arange(500), unit="s"))
    assert (trace.unit, trace.aoi.mean()) == ("ms", pytest.approx(20 + 25))
    with pytest.warns(UserWarning, match="units are unknown, ms"):
        assert steady(30).every(50, steady(20, unit="ms")).unit == "ms"


def test_intervals_cover_the_links_mean_however_often_the_logs_repeat(monkeypatch):
    """Each link loses half of its probes, so a tick is lost with probability 1/4: a mean age of 2 + 5 · 1.25 / 0.75."""
    monkeypatch.setattr(module, "_TICKS", 20_000)
    random, covered = np.random.default_rng(0), []
    for _ in range(150):
        first, second = (fa.Trace(np.where(random.random(n) < 0.5, NAN, 2), 10 * np.arange(n)) for n in (800, 600))
        low, high = first.every(10, second).aoi.mean_interval(0.8)
        covered.append(low < 2 + 5 * 1.25 / 0.75 < high)
    assert 0.72 < np.mean(covered) < 0.92


def test_reused_probes_do_not_bound_a_rare_event():
    short = steady(5, 100)
    assert short.every(10, steady(5)).aoi.ppf_interval(0.99)[1] == short.every(1).aoi.ppf_interval(0.99)[1] == math.inf


@pytest.mark.parametrize(
    ("at_most", "longest"),
    [
        ({"aoi_mean": 60}, 80),
        ({"aoi_p90": 200}, 200),
        ({"aoi_mean": 60, "peak_mean": 70}, 50),
        ({"aoi_sf@70": 0.5}, 100),
    ],
)
def test_the_longest_interval_of_a_steady_link(at_most, longest):
    """The age is 20 and a uniform part of the interval."""
    assert steady(20).longest_interval(at_most)[0] == pytest.approx(longest, rel=0.011)


@pytest.mark.parametrize("alternate", [False, True])
def test_the_longest_interval_keeps_the_limit_in_a_plain_replay(alternate):
    logs = [link(seed, 3000, up=400) for seed in range(2)]
    best, low, high = logs[0].longest_interval({"aoi_mean": 70}, logs[1], alternate=alternate)
    assert ages_from_random_starts(logs, best, alternate, back=40).mean() == pytest.approx(70, rel=0.015)
    at_best, at_low, at_high = (logs[0].every(at, logs[1], alternate=alternate).aoi for at in (best, low, high))
    assert at_best.mean() <= 70 and low < best < high
    assert (at_low.mean_interval()[1], at_high.mean_interval()[0]) == pytest.approx((70, 70), rel=0.015)


def test_advice_from_too_few_probes_says_so():
    with pytest.warns(UserWarning, match="too few probes to promise"):
        assert steady(20, 100).longest_interval({"aoi_p99": 119})[:2] == (pytest.approx(100, rel=0.011), 0)
    with pytest.warns(UserWarning, match="too few probes to rule out"):
        assert steady(20, 101).longest_interval({"aoi_mean": 1000})[::2] == (250, math.inf)


def test_a_metric_that_the_log_cannot_tell_is_no_limit_out_of_reach():
    with pytest.raises(fa.LimitError, match="few ages of this run decide"):
        fa.Trace(*held()).longest_interval({"aoi_mgf@0.1": 20})


def test_a_limit_that_no_interval_keeps():
    with pytest.raises(fa.LimitError, match=r"can be reached is aoi_mean=20.625, at an interval of 1.25"):
        steady(20).longest_interval({"aoi_mean": 15})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda log: log.every(20, [log]), "must be a Trace"),
        (lambda log: log.every(20, fa.Trace([1, 2])), "log 2: .*--probe-interval"),
        (lambda log: log.every(20, log, alternate="yes"), "alternate"),
        (lambda log: log.every(500, steady(1, 30)), "length of 290"),
        (lambda log: log.every(1e-3, log), "past the limit"),
        (lambda log: log.longest_interval({}), "empty"),
        (lambda log: log.longest_interval(250), "must map"),
        (lambda log: log.longest_interval({"aoi_p99": -1}), "> 0"),
        (lambda log: log.longest_interval({"delivery_rate": 1}), "does not give"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(steady(20))
