"""Every probe of a log is accounted for, whatever its form, its flags and its clock."""

import gzip
import json
import re
import warnings
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import fastaoi as fa
from fastaoi.files import logs
from tests.files.logs import NAN, assert_probes, read
from tests.support import cli, cli_json

pytestmark = pytest.mark.usefixtures("folder")
EPOCH = 1_700_000_000
START = "PING host (192.0.2.1) 56(84) bytes of data."
REPLY = "64 bytes from 192.0.2.1: icmp_seq={} ttl=57 time={:g} ms"


def schedule(count, interval, *outages):
    """Latencies and times of sending, in milliseconds."""
    latencies = 20.0 + 7 * np.arange(count) % 11
    for start, stop in outages:
        latencies[start:stop] = NAN
    return latencies, interval * np.arange(count, dtype=float)


def unix(at):
    return f"[{EPOCH + at / 1000:.6f}] "


def ping(latencies, sent, stamp=None, summary=True, first=1, reply=REPLY, failure=None):
    events = [
        (at + took, reply.format((first + place) % 65536, took)) if took >= 0 else (at, failure)
        for place, (took, at) in enumerate(zip(latencies, sent, strict=True))
        if took >= 0 or failure
    ]
    lines = [(stamp(at) if stamp else "") + line for at, line in sorted(events)]
    counts = f"{len(sent)} packets transmitted, {np.isfinite(latencies).sum()} received, 9% packet loss"
    return "\n".join([START, *lines, "", f"{counts}, time {sent[-1]:.0f}ms"] if summary else lines) + "\n"


def table(header, row, latencies, sent, lost=None):
    """Each row has the fields n, ms (since the start), s (a Unix time), date and rtt."""
    rows = [
        (row if took >= 0 else lost).format(n=n, ms=at, s=EPOCH + at / 1000, date=moment(at), rtt=took)
        for n, (took, at) in enumerate(zip(latencies, sent, strict=True))
        if took >= 0 or lost
    ]
    return "\n".join([header, *rows]).strip() + "\n"


def moment(at):
    return datetime.fromtimestamp(EPOCH, UTC) + timedelta(milliseconds=at)


def assert_result(log, probes, lost, mean):
    assert (len(log.trace.latencies), np.isnan(log.trace.latencies).sum()) == (probes, lost)
    assert log.trace.aoi.mean() == pytest.approx(mean, abs=0.051)


@pytest.mark.parametrize(("stamp", "summary"), [(None, True), (unix, False)])
def test_an_outage_across_the_wrap(stamp, summary):
    log, said = read(ping(*schedule(72_000, 200, (62_000, 68_000)), stamp, summary))
    assert_result(log, 72_000, 6000, 50_134.26)
    assert not said


@pytest.mark.parametrize(("stamp", "summary"), [(None, True), (unix, False)])
@pytest.mark.parametrize("length", [50_000, 70_000, 131_070])
def test_an_outage_as_long_as_the_numbers(stamp, summary, length):
    probes = schedule(length + 200, 100, (100, 100 + length))
    assert_probes(read(ping(*probes, stamp, summary))[0], *probes)


def test_a_wrap_that_nothing_confirms_is_named():
    latencies, sent = schedule(6200, 200, (100, 6100))
    log, said = read(ping(latencies, sent, summary=False, first=61_901))
    assert_probes(log, latencies)
    assert "from 62000 to 2465" in said and "6,000 lost" in said


FLAGS = [
    ("lost", "0.0", "1.0"),
    ("success", "1", "0"),
    ("up", "True", "False"),
    ("probe_success", "1.0", "0.0"),
    ("timed_out", "no", "yes"),
    ("packet_loss", "0", "100"),
    ("loss_pct", "0%", "100%"),
    ("pop_ping_drop_rate", "0.0", "1.0"),
    ("lost", "false", "true_up"),
    ("lost", "false", "true_down"),
    ("true_up", "0", "1"),
    ("status", "1", "0"),
    ("status", "0", "11010"),
    ("exit_code", "0", "1"),
    ("http_status", "200", "504"),
    ("state", "UP", "DOWN"),
    ("error", "", "EHOSTUNREACH"),
    ("errno", "0", "110"),
    ("ping_ok", "1", "0"),
    ("ping_timeout", "0", "1"),
    ("packetsReceived", "1", "0"),
]


@pytest.mark.parametrize("stand_in", [0, 1000])
@pytest.mark.parametrize(("title", "good", "bad"), FLAGS)
def test_flags(title, good, bad, stand_in):
    rows = f"{{s}},{good},{{rtt}}", *schedule(120, 1000, (50, 80)), f"{{s}},{bad},{stand_in}"
    log, said = read(table(f"timestamp,{title},rtt_ms", *rows))
    assert_result(log, 120, 30, 4433.6)
    assert not said


@pytest.mark.parametrize(
    ("title", "cells", "words"),
    [
        ("verloren", "1,0", "30 rows.*'verloren'"),
        ("ttl", ",1000", "30 rows.*'ttl'"),
        ("note", "timed out,10{n}", "30 rows.*'note'"),
        ("loss", "0.5,10{n}", "30 rows.*'loss'"),
        ("x", "0,0", "30 latencies are about 0"),
        ("x", "0,1000.{n}", "30 latencies are about 1000"),
        ("verloren", "ja,1000.{n}", "30 rows.*'verloren'"),
    ],
)
def test_what_may_mark_a_loss_is_named(title, cells, words):
    text = table(f"timestamp,{title},rtt_ms", "{s},0,{rtt}", *schedule(120, 1000, (50, 80)), "{s}," + cells)
    Path("file").write_text(text)
    with pytest.warns(UserWarning, match=words):
        assert np.isfinite(fa.read_trace("file").latencies).all()


@pytest.mark.parametrize("title", ["timeout", "bytes_down", "bytes_up", "retries", "failover"])
def test_other_columns_mark_nothing(title):
    latencies, sent = schedule(120, 1000)
    log, said = read(
        table(f"timestamp,{title},rtt_ms", "{s},1,{rtt}" if title == "timeout" else "{s},{n},{rtt}", latencies, sent)
    )
    assert_probes(log, latencies, sent)
    assert not said


def test_a_gap_with_no_numbers_is_given_both_ways():
    latencies, sent = schedule(4000, 15, *((start, start + 33) for start in range(200, 4000, 390)))
    text, down = table("timestamp,rtt_ms", "{s},{rtt}", latencies, sent), fa.Trace(latencies, sent).aoi
    (unsettled, said), (paused, none), (lost, nothing) = (read(text, gaps=gaps) for gaps in (None, "pause", "lost"))
    assert_probes(lost, latencies, sent)
    assert unsettled.trace.aoi.mean() == paused.trace.aoi.mean() < 35 and not none and not nothing
    assert "10 times" in said and "either" in said and "330 lost probes" in said
    assert f"{down.mean():.6g}" in said and f"{down.ppf(0.99):.6g}" in said and f"{paused.trace.aoi.mean():.6g}" in said
    assert cli_json("measure file --gaps lost")["lost"] == 330


def test_a_stall_beside_lost_probes_is_part_of_their_outage():
    latencies, sent = schedule(630, 200, (300, 330))
    sent[300:] += 10_000
    text = ping(latencies, sent, unix, failure="ping: sendmsg: No buffer space available")
    log, said = read(text)
    assert_result(log, 630, 30, 1078.72)
    assert "10200" in said and "--gaps pause" in said and "paused" not in said
    assert read(text, gaps="pause")[0].trace.aoi.mean() < 130


@pytest.mark.parametrize("gaps", [None, "lost"])
def test_numbers_that_carry_on_show_a_pause(gaps):
    latencies, sent = schedule(100, 200)
    sent[50:] += 100_000
    log, said = read(ping(latencies, sent, unix), gaps=gaps)
    assert_result(log, 100, 0, 125)
    assert "paused once" in said and "--gaps" not in said


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("lost", [range(50, 80), [number for number in range(120) if number % 5 in (1, 3)]])
def test_skipped_numbers_are_lost_however_scattered_and_in_either_order(lost, direction):
    latencies = [np.nan if number in lost else 20 + 7 * number % 11 for number in range(120)]
    rows = [f"{number},{latencies[number]}\n" for number in range(120)[::direction] if number not in lost]
    assert_probes(read("icmp_seq,rtt_ms\n" + "".join(rows), interval=1000)[0], latencies, 1000 * np.arange(120))


@pytest.mark.parametrize(("number", "skip"), [("", 0), ("49", 0), ("", 30), ("-1", 30), ("0", 0), ("0", 30)])
def test_a_failure_with_no_number_of_its_own_is_a_lost_probe(number, skip):
    numbers = [*range(50), *[number] * 30, *range(50 + skip, 90 + skip)]
    rows = [f"{n},{1000 * at},{'timeout' if 50 <= at < 80 else 20}\n" for at, n in enumerate(numbers)]
    log, said = read("seq,sent_ms,rtt_ms\n" + "".join(rows))
    assert_probes(log, [20] * 50 + [np.nan] * 30 + [20] * 40, 1000 * np.arange(120))
    assert not said


@pytest.mark.parametrize("first", [0, 1, 1000])
def test_a_0_on_each_failure_hides_no_skipped_number(first):
    latencies, sent = schedule(120, 1000, (0, 1), (20, 22), (40, 41), (50, 70))
    rows = [f"{first + n},{sent[n]},20" if latencies[n] > 0 else f"0,{sent[n]},timeout" for n in range(120)]
    log, said = read("\n".join(["seq,sent_ms,rtt_ms", *rows[:90], *rows[100:]]))
    assert "'seq' skips" in said
    assert np.isnan(log.trace.latencies[-119:]).sum() == 33


@pytest.mark.parametrize("title", ["index", "", "lfd"])
def test_skips_in_any_column_that_counts_are_named(title):
    log, said = read(table(f"{title},rtt_ms", "{n},{rtt}", *schedule(120, 1000, (50, 80))), interval=1000)
    assert f"{title!r} skips 30 numbers" in said and "name it seq" in said and len(log.trace.latencies) == 90


@pytest.mark.parametrize("direction", [1, -1])
def test_a_running_count_of_losses_that_only_reaches_1_is_no_flag(direction):
    latencies, sent = schedule(120, 1000, (50, 51))
    rows = [f"{sent[n]},{int(n >= 50)},{'timeout' if n == 50 else latencies[n]}\n" for n in range(120)]
    log, said = read("sent_ms,lost,rtt_ms\n" + "".join(rows[::direction]))
    assert_probes(log, latencies, sent)
    assert "69 rows count as delivered, though their 'lost' may mark a loss" in said


def test_counts_that_disagree_are_named():
    latencies, sent = schedule(60, 1000, (20, 30))
    lines = ping(latencies, sent, unix).splitlines(keepends=True)
    assert "60 probes and 50 replies, but 60 and 45" in read("".join(lines[:5] + lines[10:]))[1]
    assert "60 probes and 50 replies, but 51 and 41" in read("".join(lines[10:]))[1]
    text = table("timestamp,rtt_ms", "{s},{rtt}", latencies, sent)
    assert "span 59000, but 50 probes at the given interval span 49000" in read(text, interval=1000)[1]


@pytest.mark.parametrize("title", ["host", "target", "dst_ip", "server_id"])
def test_a_table_of_two_hosts(title):
    rows = [f"{EPOCH + n},{host},{took + n % 3}" for n in range(30) for host, took in (("1", 20), ("2", 90))]
    text = "\n".join([f"timestamp,{title},rtt_ms", *rows])
    with pytest.raises(ValueError, match=r"hosts '1', '2'.*--host"):
        read(text)
    assert_probes(read(text, host="2")[0], 90 + np.arange(30) % 3, 1000 * np.arange(30))
    assert len(read(text, host="all")[0].samples) == 60
    assert cli_json("measure file --host 1")["latency_max"] == 22
    assert cli_json("fit file --host 2 --independent --fit-order 1")["server1_measured_latency_mean"] == 91
    assert "hosts '1', '2'" in cli("solve --latencies file --host 3").stderr


def test_any_column_can_choose_the_link():
    text = "provider,rtt_ms\n" + "".join(f"north,{20 + n}\nsouth,{90 + n}\n" for n in range(9))
    assert "'provider' take turns" in read(text)[1]
    assert_probes(read(text, host="south")[0], 90 + np.arange(9))


def test_pings_of_two_hosts():
    first = ping(*schedule(9, 1000, (3, 5)))
    second = ping(*schedule(5, 500)).replace("0.2.1", "0.2.11")
    assert "2 hosts" in read(first + second)[1]
    assert_probes(read(first + second, host="192.0.2.1")[0], *schedule(9, 1000, (3, 5)))
    in_turn = "".join(f"{REPLY.format(n, 5)}\n{REPLY.format(n, 7).replace('.1:', '.2:')}\n" for n in (1, 2, 4))
    with pytest.raises(ValueError, match=r"'192.0.2.1', '192.0.2.2'.*--host"):
        read(in_turn)
    assert_probes(read(in_turn, host="192.0.2.2")[0], [7, 7, NAN, 7])


def test_fping_below_a_routers_complaints():
    latencies = schedule(60, 1000, (20, 30))[0]
    items = " ".join(f"{took:.2f}" for took in latencies).replace("nan", "-")
    complaint = "ICMP Host Unreachable from 192.0.2.9 for ICMP Echo sent to 192.0.2.1\n"
    assert_probes(read(f"{10 * complaint}192.0.2.1 : {items}\n")[0], latencies)


def clock(form, start, jump=timedelta(0), zones=("", "")):
    """Whole seconds, on a clock that jumps after 25 of them."""

    def stamp(at):
        is_after = bool(at > 25_000)
        return f"{start + timedelta(milliseconds=at) + is_after * jump:{form}} {zones[is_after]} "

    return stamp


HOUR = timedelta(hours=1)
CLOCKS = {
    "February": clock("%b %d %H:%M:%S", datetime(2023, 2, 28, 23, 59, 35)),
    "leap day": clock("%b %d %H:%M:%S", datetime(2024, 2, 28, 23, 59, 35)),
    "new year": clock("%b %d %H:%M:%S", datetime(2023, 12, 31, 23, 59, 30)),
    "spring": clock("%H:%M:%S", datetime(2024, 3, 31, 1, 59, 35), HOUR, ("CET", "CEST")),
    "autumn": clock("%H:%M:%S", datetime(2024, 10, 27, 2, 59, 35), -HOUR, ("CEST", "CET")),
    "date": clock("%a %b %d %H:%M:%S", datetime(2024, 3, 31, 1, 59, 35), HOUR, ("CET 2024", "CEST 2024")),
    "no zone": clock("%Y-%m-%d %H:%M:%S", datetime(2024, 3, 31, 1, 59, 35), HOUR),
    "set back": clock("%Y-%m-%d %H:%M:%S", datetime(2024, 5, 5), timedelta(seconds=-437)),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_the_numbers_settle_a_jump_of_the_clock(name):
    log, said = read(ping(*schedule(60, 1000, (20, 30)), CLOCKS[name], summary=False))
    assert_result(log, 60, 10, 1456.41)
    assert "paused" not in said and "--gaps" not in said


@pytest.mark.parametrize("host", ["dropbox.example", "lost.example", "timeout"])
@pytest.mark.parametrize("failure", [None, "No reply from 192.0.2.9 on port 443"])
def test_a_hosts_name_is_no_failure(host, failure):
    reply = f"Reply from {host} (192.0.2.9) on port 443 TCP_conn={{}} time={{:.3f}} ms"
    text = ping(*schedule(60, 1000, (20, 30)), unix, summary=False, reply=reply, failure=failure)
    assert_result(read(text)[0], 60, 10, 1456.41)


def test_a_log_that_lists_its_losses_needs_no_numbers_to_settle_a_jump():
    assert_result(read(ping(*schedule(60, 1000, (20, 30)), CLOCKS["no zone"], False, **WINDOWS))[0], 60, 10, 1456.41)


def test_a_row_that_is_written_late_is_no_jump():
    latencies, sent = schedule(120, 200, (50, 53))
    rows = np.argsort(sent + np.nan_to_num(latencies, nan=5000))
    assert_probes(read(table("sent,rtt_ms", "{s},{rtt}", latencies[rows], sent[rows], "{s},lost"))[0], latencies, sent)


def test_a_log_that_came_in_one_block():
    with pytest.raises(ValueError, match="buffered pipe"):
        read(ping(*schedule(60, 1000), lambda at: unix(2e-5 * at), summary=False))


@pytest.mark.parametrize("spread", [0, 2e-5, 2e-3])
def test_stamps_from_a_buffered_pipe(spread):
    latencies, sent = schedule(640, 1000, (20, 30))
    text = ping(latencies, sent, lambda at: unix(at // 64_000 * 64_000 + spread * at), summary=False)
    with pytest.raises(ValueError, match=r"blocks of about [56]\d lines.*buffered pipe.*--probe-interval"):
        read(text)
    assert_probes(read(text, interval=1000)[0], latencies, sent)


def test_two_clocks_that_differ():
    latencies, sent = schedule(60, 1000, (20, 30))
    rows = [
        f"{EPOCH * 10**9 + int(at) * 10**6},{EPOCH * 10**9 + int(at + took - 25) * 10**6 if took >= 0 else ''}"
        for took, at in zip(latencies, sent, strict=True)
    ]
    text = "\n".join(["sent_ns,received_ns", *rows])
    with pytest.raises(ValueError, match=r"offset.* at least 5000000 ns.*--offset"):
        read(text)
    log, _ = read(text, offset=25e6)
    assert_probes(log, 1e6 * latencies, 1e6 * sent, atol=0)
    assert (log.trace.unit, log.trace.epoch) == ("ns", EPOCH)
    assert cli_json("measure file --offset 25e6")["aoi_mean"] == pytest.approx(1456.41e6, rel=1e-5)


def test_known_units_need_no_check():
    latencies, sent = schedule(600, 10)
    log, said = read(ping(latencies + 130, sent, unix))
    assert_probes(log, latencies + 130, sent)
    assert not said and "share a unit" in read(ping(latencies, sent), interval=0.5)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gaps": "outage"}, "gaps.*'lost'"),
        ({"offset": NAN}, "offset"),
        ({"host": 1}, "host"),
        ({"host": "a"}, "hosts"),
    ],
)
def test_bad_options(options, message):
    Path("file").write_text("rtt\n1\n2\n")
    with pytest.raises((ValueError, TypeError), match=message):
        fa.read_trace("file", **options)


def test_gzip_that_is_damaged_or_too_large(monkeypatch):
    Path("file").write_bytes(gzip.compress(b"12\n" * 1000)[:-9])
    with pytest.raises(ValueError, match="gzip file is damaged"):
        fa.read_trace("file")
    monkeypatch.setattr(logs, "MAX_BYTES", 1000)
    with pytest.raises(fa.LimitError, match="unpacks to more than"):
        fa.read_trace("file")


def irtt(latencies, sent):
    trips = [
        {
            "timestamps": {"client": {"send": {"wall": EPOCH * 10**9 + int(at) * 10**6}}},
            "delay": {"rtt": int(took * 10**6)} if took >= 0 else {},
        }
        for took, at in zip(latencies, sent, strict=True)
    ]
    return json.dumps({"round_trips": trips})


def atlas(latencies, sent):
    items = [{"rtt": took} if took >= 0 else {"x": "*"} for took in latencies]
    return json.dumps(
        [{"prb_id": 1, "timestamp": EPOCH + at / 1000, "result": [item]} for item, at in zip(items, sent, strict=True)]
    )


def pair(latencies, sent):
    ends = [moment(at + took) if took >= 0 else "" for took, at in zip(latencies, sent, strict=True)]
    return "sent,received\n" + "".join(f"{moment(at)},{end}\n" for at, end in zip(sent, ends, strict=True))


def rows_of(header, row, lost=None):
    return lambda latencies, sent: table(header, row, latencies, sent, lost)


def newest_first(latencies, sent):
    header, *rows = table("seq,sent,rtt_ms", "{n},{s},{rtt}", latencies, sent).splitlines()
    return "\n".join([header, *reversed(rows)])


WINDOWS = {"reply": "Reply from 192.0.2.1: bytes=32 time={1:g}ms TTL=57", "failure": "Request timed out."}
FPING = "host : [{}], 64 bytes, {:g} ms (25 avg, 0% loss)"
WITH_EPOCH = {
    "ping -D": lambda *probes: ping(*probes, unix),
    "ping with dates, at the wrap": lambda *probes: ping(*probes, lambda at: f"{moment(at)} ", False, 65_500),
    "Windows": lambda *probes: ping(*probes, unix, False, **WINDOWS),
    "fping": lambda *probes: ping(*probes, unix, False, 0, FPING),
    "irtt": irtt,
    "Atlas": atlas,
    "words": rows_of("date;rtt (ms)", "{date};{rtt}", "{date};timeout"),
    "flags": rows_of("timestamp,lost,rtt_ms", "{s},0.0,{rtt}", "{s},1.0,0"),
    "empty cells": rows_of("timestamp,rtt_ms", "{s},{rtt}", "{s},"),
    "numbers": rows_of("seq,timestamp,rtt_ms", "{n},{s},{rtt}"),
    "replies only": rows_of("timestamp,rtt_ms", "{s},{rtt}"),
    "spaces": rows_of("  time   rtt (ms)", " {date}  {rtt}", " {date}  timed out"),
    "date and time": rows_of("date time status rtt_ms", "{date} ok {rtt}", "{date} fail 0"),
    "a wrap at 256": lambda latencies, sent: re.sub(
        r"(?m)^\d+", lambda n: str((int(n[0]) + 240) % 256), table("id,ts,rtt_ms", "{n},{s},{rtt}", latencies, sent)
    ),
    "JSON lines": rows_of("", '{{"ts": {s}, "ping": {{"rtt_ms": {rtt}}}}}', '{{"ts": {s}, "error": "no route"}}'),
    "sent and received": pair,
    "newest first": newest_first,
}
WITH_TIMES = {"ping": ping, "spaces and no epoch": rows_of("# sent_ms rtt_ms", "{ms} {rtt}", "{ms} nan")}
WITH_NO_TIMES = {
    "list": rows_of("", "{rtt}", "lost"),
    "fping -C": lambda latencies, _: "host : " + " ".join(map(str, latencies)).replace("nan", "-"),
}


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=12, phases=[Phase.generate])
@given(
    st.lists(st.tuples(st.integers(8, 30), st.integers(1, 40)), min_size=1, max_size=4),
    st.sampled_from([125, 200, 1000]),
    st.integers(0, 2**32),
    st.booleans(),
)
def test_every_form_gives_the_same_trace(spells, interval, seed, is_gzipped):
    is_lost = np.concatenate([*([False] * up + [True] * down for up, down in spells), [False] * 8])
    latencies = np.where(is_lost, NAN, np.random.default_rng(seed).integers(100, 900, len(is_lost)) / 8)
    sent = interval * np.arange(len(latencies), dtype=float)
    for name, write in (WITH_EPOCH | WITH_TIMES | WITH_NO_TIMES).items():
        data = write(latencies, sent).encode()
        Path("file").write_bytes(gzip.compress(data) if is_gzipped else data)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            trace = fa.read_trace("file", interval=interval if name in WITH_NO_TIMES else None, gaps="lost")
        np.testing.assert_allclose([trace.latencies, trace.times], [latencies, sent], atol=2e-3, err_msg=name)
        assert trace.epoch == (pytest.approx(EPOCH, abs=1e-5) if name in WITH_EPOCH else None), name
        assert trace.unit == (None if name == "list" else "ms"), name
