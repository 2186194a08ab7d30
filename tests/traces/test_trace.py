"""A log's own age, against the age read off at every instant."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import fastaoi as fa
from fastaoi.traces.probes import find_outages, interval_of, loss_of, lost_spells, slow_probes, timeline

NAN = math.nan
PROBES = st.lists(st.tuples(st.integers(3, 9), st.integers(0, 30) | st.just(NAN)), min_size=3, max_size=40)


def brute_force(latencies, times):
    """For whole numbers: the age in the middle of each unit of time, and the peaks."""
    arrivals = [(sent + took, sent) for sent, took in zip(times, latencies, strict=True) if not math.isnan(took)]
    instants = range(int(min(arrivals)[0]), int(max(arrivals)[0]) + 1)
    shown = {now: max(sent for got, sent in arrivals if got <= now) for now in instants}
    news = [now for now in instants[1:] if shown[now] > shown[now - 1]]
    ages = [now + 0.5 - shown[now] for now in instants if news and now < news[-1]]
    return np.array(ages), np.array([now - shown[now - 1] for now in news])


def held(count=400, interval=10.0, outages=((1000, 1205), (3000, 3095))):
    """Probes take 5, once any outage has ended."""
    times = interval * np.arange(count)
    latencies = np.full(count, 5.0)
    for start, end in outages:
        latencies += np.where((times >= start) & (times < end), end - times, 0)
    return latencies, times


@given(PROBES, st.booleans())
def test_own_age(probes, by_receipt):
    gaps, latencies = np.array(probes, float).T
    times = gaps.cumsum()
    assume(not np.isnan(latencies).all())
    ages, peaks = brute_force(latencies, times)
    assume(peaks.size)
    rows = np.argsort(times + np.nan_to_num(latencies, nan=50)) if by_receipt else np.arange(len(times))
    trace = fa.Trace(latencies[rows], times[rows])
    np.testing.assert_array_equal([trace.latencies, trace.times], [latencies, times])
    assert trace.aoi.mean() == pytest.approx(ages.mean())
    assert trace.aoi.var() == pytest.approx(ages.var() + 1 / 12)
    assert trace.peak.mean() == pytest.approx(peaks.mean())
    x = np.arange(60)
    assert trace.aoi.sf(x) == pytest.approx((ages > x[:, None]).mean(axis=1))
    assert trace.peak.sf(x + 0.5) == pytest.approx((peaks > x[:, None]).mean(axis=1))


@given(PROBES, st.integers(1, 6))
def test_every_takes_the_fate_of_the_nearest_probe(probes, interval):
    gaps, latencies = np.array(probes, float).T
    times = gaps.cumsum()
    assume(not np.isnan(latencies).all())
    sent = np.arange(times[0], times[-1] + 0.5, interval)
    nearest = [np.abs(times - now - 0.01).argmin() for now in sent]  # a tie goes to the later one
    resampled = fa.Trace(latencies, times).every(interval)
    np.testing.assert_array_equal([resampled.latencies, resampled.times], [latencies[nearest], sent])


def test_intervals_cover_the_links_mean():
    """A probe each 10 that takes 2, and is lost with probability 0.2, gives a mean age of 2 + 5 · 1.2 / 0.8."""
    random = np.random.default_rng(0)
    logs = (fa.Trace(np.where(random.random(2000) < 0.2, NAN, 2), 10 * np.arange(2000)) for _ in range(200))
    covered = [low < 9.5 < high for low, high in (log.aoi.mean_interval(0.9) for log in logs)]
    assert 0.83 < np.mean(covered) < 0.96


def test_outages_and_lost_runs():
    latencies, times = held()
    latencies[[50, 200, 201, 202]] = NAN
    trace = fa.Trace(latencies, times + 7000)
    np.testing.assert_allclose(find_outages(trace), [[1000, 3000], [1205, 3095]])
    np.testing.assert_allclose(lost_spells(trace), [[495, 1995], [505, 2025]])
    assert (slow_probes(trace).sum(), loss_of(trace), interval_of(trace)) == (20 + 9, 0.01, 10)
    assert not find_outages(fa.Trace(*held(outages=()))).starts.size


def test_a_pause_is_no_age_and_no_outage():
    latencies, times = held()
    with pytest.warns(UserWarning, match="paused once, for 1e\\+06 after the time 1990"):
        trace = fa.Trace(latencies, times + (times >= 2000) * 999_990)
    ages = np.concatenate([brute_force(latencies[part], times[part])[0] for part in (slice(200), slice(200, None))])
    assert trace.aoi.mean() == pytest.approx(ages.mean())
    np.testing.assert_array_equal(timeline(trace), times)
    np.testing.assert_allclose(find_outages(trace), [[1000, 3000], [1205, 3095]])
    assert trace.every(20).aoi.mean() == pytest.approx(brute_force(latencies[::2], times[::2])[0].mean())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("waits", [False, True])
def test_lost_and_held_probes_are_no_pause(waits):
    latencies = np.full(300, 5.0)
    latencies[50], latencies[100:130] = 900, NAN
    gaps = 5 + np.nan_to_num(latencies, nan=400) if waits else np.full(300, 10.0)
    times = gaps.cumsum() - gaps
    assert fa.Trace(latencies, times).aoi.mean() == pytest.approx(brute_force(latencies, times)[0].mean())


def test_poisson_probes_have_no_pause():
    with warnings.catch_warnings(action="error"):
        fa.Trace(np.ones(50_000), np.random.default_rng(0).exponential(10, 50_000).cumsum())


@pytest.mark.filterwarnings("ignore:Logging paused")
@pytest.mark.parametrize(("interval", "error"), [(200, 1e-12), (55, 0.005), (700, 0.05)])
def test_coarse_stamps_are_spread(interval, error):
    times = interval * np.r_[3:302, 5004:5302]
    latencies = np.random.default_rng(0).uniform(20, 30, len(times))
    with pytest.warns(UserWarning, match="coarser.*1000"):
        trace = fa.Trace(latencies, times // 1000 * 1000)
    np.testing.assert_array_equal(trace.latencies, latencies)
    assert np.ptp(trace.times - times) < interval
    assert trace.aoi.mean() == pytest.approx(fa.Trace(latencies, times).aoi.mean(), rel=error)


def test_the_newest_row_may_come_first():
    latencies, times = held()
    np.testing.assert_array_equal(fa.Trace(latencies[::-1], times[::-1]).latencies, latencies)


@pytest.mark.parametrize(
    ("latencies", "times", "message"),
    [
        ([1, -1], None, r"row 1 \(from 0\).*negative.*write nan"),
        ([1, math.inf], None, "row 1.*infinite"),
        ([], None, "no latencies"),
        ([NAN, NAN], None, "all 2 probes were lost"),
        ([1, 2, 3], [0, 1], r"3 latencies.*\(2,\)"),
        ([1, 2, 3], 10, "one for each"),
        ([1, 2, 3], [0, NAN, 2], "row 1.*nan"),
        ([1, 2, 3], [0, "x", 2], "times: row 1.*'x'"),
        ([1, 2, 3], [4, 4, 4], "every probe has the time 4"),
        ([1] * 6, [0, 10, 20, 0, 10, 20.5], "row 3.*steps back by 20"),
        ([20, 23, 21] * 400, np.arange(1200) * 0.05, "units seem to differ"),
        ([1, 2], pd.date_range("2024-01-01", periods=2), "dates.*timedelta64"),
        ([1, 2], pd.date_range("2024-01-01", periods=2, tz="UTC"), "dates"),
    ],
)
def test_bad_logs(latencies, times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fa.Trace(latencies, times)


@pytest.mark.parametrize("interval", [0, -1, NAN, math.inf, 1e-9, 1e9, "20"])
def test_bad_intervals(interval):
    with pytest.raises((ValueError, TypeError), match="interval"):
        fa.Trace(*held()).every(interval)


def test_a_trace_prints_and_pickles():
    trace = pickle.loads(pickle.dumps(fa.Trace(*held())))
    assert repr(trace) == "<Trace of 400 probes, 0 % lost, with times from 0 to 3990>"
    assert "2, of mean length 150 and at most 205" in str(trace)
    assert f"{brute_force(*held())[0].mean():.6g}" in trace._repr_html_()
    assert "inf" in str(fa.Trace([1, 1], [0, 10]))


def test_no_times_give_no_age():
    trace = fa.Trace([1, NAN, 3, 4])
    assert trace.times is None and "1 (25.00 %)" in str(trace)
    with pytest.raises(ValueError, match="--probe-interval"):
        trace.aoi.mean()


def test_the_unit_is_kept_and_shown():
    trace = fa.Trace(*held(), unit="ms", epoch=1.7e9).every(20)
    assert (trace.unit, trace.epoch) == ("ms", 1.7e9)
    assert str(trace).startswith("Unit     ms\n") and "Unit" not in str(fa.Trace(*held()))
    for bad in ({"unit": "hours"}, {"epoch": 1.7e9}, {"unit": "ms", "epoch": NAN}):
        with pytest.raises(ValueError, match="unit"):
            fa.Trace(*held(), **bad)
