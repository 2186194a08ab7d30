"""Replays of timed logs against a brute force, and the order of events at one instant."""

import math
import warnings

import numpy as np
import pytest

import fastaoi as fa
from tests.traces.links import link

FIRST, SECOND = link(1, 300, up=500, down=80), link(2, 170, 13.0, up=700, down=60, base=22)
LOSSY = link(3, 300, up=400, down=50, loses=True)
UNITS = [1, 1e-3, 1 / 3, 7, 1e9]
pytestmark = pytest.mark.filterwarnings("ignore:.*ticks were dropped")


def fate_in(trace, random):
    """A function from the time of sending to the time of the end, and whether the packet arrives."""
    times, median = trace.times - trace.times[0], np.nanmedian(trace.latencies)
    length = times[-1] + np.median(np.diff(times))
    start, times = random.uniform(0, length), np.append(times, length)

    def fate(now):
        latency = trace.latencies[np.abs(times - (start + now) % length).argmin() % len(trace.latencies)]
        return (now + median, False) if math.isnan(latency) else (now + latency, True)

    return fate


def one_pass(system, fates, horizon):
    """When the monitor is refreshed, and the births of those packets. Servers are listed fastest first."""
    flying, seen, now, thaw, waiting = {}, [(0.0, -1.0)], 0.0, 0.0, None
    while now < horizon:
        born = now if now >= thaw else waiting
        if system.periodic and now >= thaw:
            thaw, waiting = now + system.freeze, now if system.buffer else None
        idle = [server for server in range(len(fates)) if server not in flying]
        oldest = list(flying)[:1] if system.dispatch == "replace_oldest" else []
        if born is not None and (chosen := idle if system.dispatch == "replicate" else idle[:1] or oldest):
            for server in chosen:
                flying.pop(server, None)
                flying[server] = (*fates[server](now), born)
            thaw, waiting = thaw if system.periodic else now + system.freeze, None
            continue
        server = min(flying, key=flying.get, default=None)
        if now < thaw and (server is None or thaw < flying[server][0]):
            now = thaw
            continue
        now, arrives, born = flying.pop(server)
        if arrives and born > seen[-1][1]:
            seen.append((now, born))
            flying = {other: own for other, own in flying.items() if own[2] > born or not system.preempt}
    return np.transpose(seen[1:])


def brute_force(system, traces, passes=30):
    """By pass: the mean age, and the share of time over 80, read off a grid over one length of the first log."""
    random, found = np.random.default_rng(0), []
    for _ in range(passes):
        times, births = one_pass(system, [fate_in(trace, random) for trace in traces], 4000)
        grid = np.arange(1000, 4000, 0.37)
        ages = grid - births[np.searchsorted(times, grid) - 1]
        found.append((ages.mean(), (ages > 80).mean()))
    return np.array(found)


@pytest.mark.parametrize(
    ("traces", "policy"),
    [
        ([FIRST], {}),
        ([FIRST], {"freeze": 33}),
        ([FIRST], {"freeze": 41, "dispatch": "replace_oldest"}),
        ([FIRST], {"freeze": 17, "periodic": True}),
        ([FIRST], {"freeze": 17, "periodic": True, "buffer": True}),
        ([LOSSY], {}),
        ([LOSSY], {"freeze": 23, "dispatch": "replace_oldest"}),
        ([FIRST, SECOND], {"preempt": False}),
        ([FIRST, SECOND], {"freeze": 9}),
        ([LOSSY, SECOND], {"freeze": 5, "dispatch": "replicate"}),
        ([LOSSY, SECOND], {"freeze": 14, "dispatch": "replace_oldest", "preempt": False}),
    ],
)
def test_a_replay_agrees_with_a_brute_force(traces, policy):
    system = fa.System([1 / 20, 1 / 28][: len(traces)], **policy)
    aoi, passes = fa.simulate(system, 100_000, latencies=traces).aoi, brute_force(system, traces)
    means, errors = passes.mean(axis=0), 4 * passes.std(axis=0) / math.sqrt(len(passes))
    assert errors[0] < 0.04 * means[0]
    for (low, high), mean, error in zip(
        (aoi.mean_interval(0.9999), aoi.sf_interval(80, 0.9999)), means, errors, strict=True
    ):
        assert low - error <= mean <= high + error


def test_a_replay_averages_over_the_cycles_that_a_start_can_fall_into():
    """A tick every 20 meets only the even probes or only the odd ones, and the age is the latency plus 10."""
    trace, system = fa.Trace([4, 12] * 50, 10 * np.arange(100)), fa.System([0.1], 20, periodic=True)
    intervals = np.array([fa.simulate(system, 5000, seed, latencies=[trace]).aoi.mean_interval() for seed in range(60)])
    assert ((intervals[:, 0] < 18) & (intervals[:, 1] > 18)).sum() >= 52
    assert np.diff(intervals).max() < 3


@pytest.mark.parametrize("updates", [1000, 20_000])
def test_the_intervals_of_a_replay_are_honest_even_if_it_is_shorter_than_its_log(updates):
    trace, system = link(4, 10_000), fa.System([0.05])
    truth = fa.simulate(system, 2_000_000, 99, latencies=[trace]).aoi.mean()
    low, high = np.transpose(
        [fa.simulate(system, updates, seed, latencies=[trace]).aoi.mean_interval() for seed in range(50)]
    )
    assert ((low < truth) & (truth < high)).sum() >= 42
    assert np.mean((low + high) / 2) == pytest.approx(truth, rel=0.04)


def test_one_server_replays_while_the_other_keeps_its_own_law():
    system, constant = fa.System((0.1, 0.05), 4), fa.Trace([10] * 50, 7 * np.arange(50))
    replayed, drawn = (fa.simulate(system, 200_000, latencies=[data, None]) for data in (constant, 10.0))
    assert replayed.aoi.mean() == pytest.approx(drawn.aoi.mean(), rel=0.005)
    assert replayed.utilization == pytest.approx(drawn.utilization, abs=0.005)


def test_a_lost_packet_holds_its_server_for_the_median_latency():
    """Every fourth packet is lost, so deliveries are 10, 10 and 20 apart."""
    run = fa.simulate(fa.System([1]), 20_000, latencies=[fa.Trace([10, 10, 10, math.nan] * 25, 10 * np.arange(100))])
    assert (run.aoi.mean(), run.generation_rate, run.delivery_rate) == pytest.approx((17.5, 0.1, 0.075), rel=2e-3)


def test_a_loss_that_is_given_replaces_the_logs():
    trace = fa.Trace([10, 10, 10, math.nan] * 25, 10 * np.arange(100))
    run = fa.simulate(fa.System([fa.Server(1, loss=0.5)]), 100_000, latencies=[trace])
    assert (run.aoi.mean(), run.delivery_rate) == pytest.approx((25, 0.05), rel=0.015)


def test_a_replay_has_the_outages_of_its_log_in_place_of_its_servers():
    servers = fa.Server(0.05), fa.Server(0.05, channel=fa.outages(100, 100))
    plain, fitted = (fa.simulate(fa.System([server]), 50_000, latencies=[FIRST]) for server in servers)
    assert fitted.aoi.mean() == pytest.approx(plain.aoi.mean(), rel=0.01)


@pytest.mark.parametrize(
    ("latencies", "policy", "percent"),
    [([25], {}, 50), ([45], {"buffer": True}, 55.6), ([15, 45], {"dispatch": "replicate", "preempt": False}, 33.3)],
)
def test_a_timer_says_how_many_of_its_ticks_found_a_link_busy(latencies, policy, percent):
    system = fa.System([1 / latency for latency in latencies], 20, periodic=True, **policy)
    traces = [fa.Trace([latency] * 30, 10 * np.arange(30)) for latency in latencies]
    with pytest.warns(UserWarning, match="ticks were dropped.*measure") as notices:
        fa.simulate(system, 20_000, latencies=traces)
    assert float(str(notices[0].message).split()[0]) == pytest.approx(percent, abs=0.5)
    with warnings.catch_warnings(action="error"):
        fa.simulate(system.replace(freeze=50), 1000, latencies=traces)
        fa.simulate(system, 1000)


def test_a_pause_in_logging_is_no_outage():
    with pytest.warns(UserWarning, match="paused"):
        paused = fa.Trace(FIRST.latencies, FIRST.times + 1e6 * (FIRST.times > 1500))
    whole, cut = (fa.simulate(fa.System([0.05]), 20_000, latencies=[trace]).aoi.mean() for trace in (FIRST, paused))
    assert cut == pytest.approx(whole, rel=1e-9)


def test_a_trace_with_no_times_is_drawn_from_independently():
    run, latencies = fa.simulate(fa.System([0.05]), 300_000, latencies=[fa.Trace(FIRST.latencies)]), FIRST.latencies
    low, high = run.aoi.mean_interval(0.9999)
    assert low < latencies.mean() + (latencies**2).mean() / latencies.mean() / 2 < high


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_a_replay_depends_on_neither_the_unit_nor_the_origin_of_time(unit):
    scaled = fa.Trace(LOSSY.latencies * unit, (LOSSY.times + 1.7e6) * unit)
    run = fa.simulate(fa.System([0.05], 30), 20_000, latencies=[LOSSY])
    other = fa.simulate(fa.System([0.05 / unit], 30 * unit), 20_000, latencies=[scaled])
    assert other.aoi.mean() / unit == pytest.approx(run.aoi.mean(), rel=1e-3)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("is_timed", [False, True])
@pytest.mark.parametrize(
    ("servers", "latency", "policy", "mean"),
    [
        (3, 0.9, {"freeze": 0.3, "dispatch": "replace_oldest"}, 1.05),
        (7, 0.7, {"freeze": 0.1, "dispatch": "replace_oldest"}, 0.75),
        (1, 0.3, {"freeze": 0.3, "dispatch": "replace_oldest"}, 0.45),
        (1, 0.9, {"freeze": 0.3, "periodic": True}, 1.35),
        (2, 0.6, {"freeze": 0.3, "periodic": True}, 0.75),
        (1, 0.7, {"freeze": 0.1, "periodic": True, "buffer": True}, 1.15),
    ],
)
def test_a_delivery_comes_before_a_thaw_at_the_same_instant(servers, latency, policy, mean, is_timed, unit):
    system = fa.System([1 / unit] * servers, **policy | {"freeze": policy["freeze"] * unit})
    data = fa.Trace([latency * unit] * 30, unit * np.arange(30)) if is_timed else latency * unit
    assert fa.simulate(system, 2000, latencies=[data] * servers).aoi.mean() / unit == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize("unit", UNITS)
def test_of_two_deliveries_at_one_instant_the_newer_comes_first(unit):
    """Two packets leave together and arrive together, and only one of them is news."""
    run = fa.simulate(fa.System([1 / unit] * 2, preempt=False), 2000, latencies=[0.3 * unit, 0.1 * 3 * unit])
    assert (run.peak.mean() / unit, run.delivery_rate * unit) == pytest.approx((0.6, 1 / 0.3), rel=1e-9)
