"""Lists and tables of latencies, and their times."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fastaoi as fa
from fastaoi.errors import InputError
from tests.files.logs import LATENCIES, NAN, assert_probes, read
from tests.support import cli, cli_json

pytestmark = pytest.mark.usefixtures("folder")
SENT = 250.0 * np.arange(30)
ZERO = datetime(2024, 2, 1, 23, 59, 57, tzinfo=UTC)
MOMENTS = [ZERO + timedelta(milliseconds=sent) for sent in SENT]


def table(header, *columns, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def dates(form, moments=MOMENTS):
    return [f"{moment:{form}}" for moment in moments]


@pytest.mark.parametrize(
    "text",
    [
        "12.5\n7\n30.25\n",
        "# timeout=1000ms\n12,5\n7\n30,25",
        "[12.5, 7, 30.25]",
        "12.5,7,30.25\n",
        "x, a, b, share\n12.5, a 9, b 2, 5%\n7, a 9, b 2, 5%\n30.25, a 9, b 2, 5%\n",
        table("label,x", ["seq=1", "seq=2", "seq=3"], [12.5, 7, 30.25]),
        "12,5 7 30,25",
        "x\n12.5\n7\n30.25",
        "12.5 ms\n7 ms\n30.25 ms",
        "rtt\n12500 µs\n0.007s\n30.25 ms",
        "Latency of the roof link, in March\nRTT (ms)\n12.5 ms\n7 ms\n30.25 ms",
        "with delay=10ms\nrtt\n12.5\n7\n30.25",
        "seq;ping_id;Delay\n1;4;12,5\n2;4;7\n3;4;30,25\n",
        "host,when,x\na,10:00,12.5\na,10:01,7\na,10:02,30.25\n",
        table("profile,rtt_ms", ["delay=10ms"] * 3, [12.5, 7, 30.25]),
        table("profile,x", ["delay=10ms", "delay=20ms", "delay=30ms"], [12.5, 7, 30.25]),
        table("rtt_ms,raw", [12.5, 7, 30.25], ["icmp_seq=1 ttl=5 time=1 ms"] * 3),
        table("ping,time_ms", [1, 2, 3], [12.5, 7, 30.25]),
        table("Ping #,ttl,time", [1, 2, 3], [57] * 3, [12.5, 7, 30.25]),
        table("bssid,started,rtt", ["00:11:22:33:44:55"] * 2 + ["00:11:22:33:44:56"], [ZERO] * 3, [12.5, 7, 30.25]),
        table("site,rtt_ms,timeout_ms", ["Max", "Ada", "Max"], [12.5, 7, 30.25], [900] * 3),
    ],
)
def test_lists_and_tables(text):
    log, _ = read(text)
    assert_probes(log, [12.5, 7, 30.25])
    assert log.loss is None


@pytest.mark.parametrize("header", [True, False])
def test_a_workbook(header):
    pd.DataFrame({"x": [12.5, 7, 30.25]}).to_excel("book.xlsx", index=False, header=header)
    assert fa.read_trace("book.xlsx").latencies.tolist() == [12.5, 7, 30.25]


def test_whole_numbers_are_no_summary():
    assert_probes(read("30, 12, 7\n")[0], [30, 12, 7])


def test_a_workbook_with_dates():
    pd.DataFrame({"at": [at.replace(tzinfo=None) for at in MOMENTS], "rtt_ms": LATENCIES}).to_excel("book.xlsx")
    np.testing.assert_allclose(fa.read_trace("book.xlsx").times, SENT)


def test_the_user_names_a_column():
    assert_probes(read("rtt_up,rtt_down\n1,2\n3,4\n", column="RTT_down")[0], [2, 4])
    with pytest.raises(ValueError, match=r"no column 'up'.*'rtt_up', 'rtt_down'"):
        read("rtt_up,rtt_down\n1,2\n3,4\n", column="up")


@pytest.mark.parametrize(
    ("text", "row"),
    [
        (table("seq,rtt_ms", range(30), LATENCIES) + "Total,522.8\n", 32),
        (table("host;rtt_ms", "a" * 30, LATENCIES, delimiter=";") + "Mittelwert:;17.4\nMax;30\n", 32),
        (table("rtt_ms", LATENCIES) + "Total,522.8\n", 32),
        (table("seq,rtt_ms", range(30), LATENCIES) + f",{LATENCIES.sum():.1f}\n", 32),
        (table("seq,rtt_ms\nAverage,17.4", range(30), LATENCIES), 2),
        (table("# a list", LATENCIES) + "mean 17.4\n", 32),
    ],
)
def test_totals_are_left_out(text, row):
    log, said = read(text)
    assert_probes(log, LATENCIES)
    assert "total" in said and f"row {row}" in said


@pytest.mark.parametrize(
    "text",
    [
        "status,rtt_ms\nSuccess,5\nTimedOut,0\ntimeout,2000\nSuccess,7\n",
        "rtt_ms,error\n5,\n-1,Destination unreachable\n,Request timed out\n7,no error\n",
        "rtt_ms,lost\n5,0\n0,1\n999,1\n7,0\n",
        "success,rtt_ms\nTrue,5\nFalse,0\nFalse,0\nTrue,7\n",
        "rtt_ms\n5\ntimeout\n*\n7\n",
        "5\nlost\nRequest timed out.\n7\n",
    ],
)
def test_rows_that_say_they_were_lost(text):
    log, said = read(text)
    assert_probes(log, [5, NAN, NAN, 7])
    assert log.loss == 0.5 and not said


def test_an_unknown_status_is_named():
    assert "'held'" in read("status,rtt_ms\nok,5\nheld,9\n")[1]


def test_an_empty_cell_is_lost_only_in_a_log_with_times():
    text = "sent_ms,rtt_ms\n0,5\n10,\n20,7\n30,8\n"
    (timed, said), (untimed, also) = read(text), read(text, timed=False)
    assert (timed.loss, untimed.loss, untimed.samples.tolist()) == (0.25, None, [5, 7, 8])
    assert untimed.trace.latencies.tolist() == [5, 7, 8]
    assert "count as lost" in said and "1 of 4 latencies are empty, and are left out" in also
    assert_probes(read('rtt\n5\n""\n7\n8\n', interval=10)[0], [5, NAN, 7, 8], [0, 10, 20, 30])


def test_skipped_numbers_are_lost_probes_and_no_pause():
    numbers = np.r_[:15, 45:60]
    log, said = read(table("seq,sent_ms,rtt_ms", numbers, 100 * numbers, LATENCIES))
    assert_probes(log, np.r_[LATENCIES[:15], [NAN] * 30, LATENCIES[15:]], 100 * np.arange(60))
    assert log.loss == 0.5 and "skips 30" in said and "paused" not in said


SUMMER = [at.astimezone(timezone(timedelta(hours=1 + (place > 9)))) for place, at in enumerate(MOMENTS)]


@pytest.mark.parametrize(
    "text",
    [
        table("sent_ms,rtt_ms", SENT, LATENCIES),
        table("Time (s),RTT (ms)", SENT / 1000, LATENCIES),
        table("offsetMicros,rtt_ms", SENT * 1000, LATENCIES),
        table("t_s;rtt_ms", SENT / 1000, LATENCIES, delimiter=";").replace(".", ","),
        table("timestamp,rtt_ms", 1.7e9 + SENT / 1000, LATENCIES),
        table("ts,rtt", (1.7e12 + SENT).astype(int), [f"{latency} ms" for latency in LATENCIES]),
        table("time,rtt_ms", 1_700_000_000 * 10**9 + SENT.astype(int) * 10**6, LATENCIES),
        table("x,rtt_ms", dates("%Y-%m-%dT%H:%M:%S.%fZ"), LATENCIES),
        table("x,rtt_ms", [at.isoformat() for at in SUMMER], LATENCIES),
        table("x,rtt_ms", dates("%d/%m/%Y %H:%M:%S.%f"), LATENCIES),
        table("x,rtt_ms", dates("%m/%d/%y %I:%M:%S.%f %p"), LATENCIES),
        table("x,rtt_ms", dates("%d-%b-%Y %H:%M:%S.%f"), LATENCIES),
        table("x,rtt_ms", dates("%H:%M:%S.%f"), LATENCIES),
        table("x,rtt_ms", dates("%Y-%m-%d %H:%M:%S"), LATENCIES),
        table("date,time,rtt_ms", dates("%d.%m.%Y"), dates("%H:%M:%S.%f"), LATENCIES),
        table("timestamp,time_ms", dates("%Y-%m-%d %H:%M:%S.%f"), LATENCIES),
        table("sent_ms,rtt_ms", SENT[::-1], LATENCIES[::-1]),
        table("received_ms,rtt_ms", SENT + LATENCIES, LATENCIES),
        table("sent,received", SENT, SENT + LATENCIES),
        table("Latency log\nsent_ms,received_ms", SENT, SENT + LATENCIES),
        table("elapsed_minutes,rtt_ms", SENT / 60_000, LATENCIES),
        table("tx_ms,rx_s", SENT, (SENT + LATENCIES) / 1000),
        table(
            "sent_at,received_at",
            dates("%H:%M:%S.%f"),
            dates("%H:%M:%S.%f", [at + timedelta(milliseconds=ms) for at, ms in zip(MOMENTS, LATENCIES, strict=True)]),
        ),
    ],
    ids=lambda text: text[:45],
)
def test_times(text):
    assert_probes(read(text)[0], LATENCIES, SENT)
    assert sorted(read(text, timed=False)[0].samples) == pytest.approx(sorted(LATENCIES))


def test_times_take_the_unit_of_the_latencies():
    assert_probes(read(table("sent_ms,rtt_s", SENT, LATENCIES / 1000))[0], LATENCIES / 1000, SENT / 1000, atol=1e-12)


def test_a_pair_with_no_receipt_is_lost():
    assert_probes(read("sent_s,recv_s\n0,0.5\n1,\n2,2.25\n3,3.5\n")[0], [0.5, NAN, 0.25, 0.5], [0, 1, 2, 3])


@pytest.mark.parametrize("marks_receipt", [False, True])
def test_an_outage_shows_whether_stamps_mark_the_receipt(marks_receipt):
    latencies = LATENCIES + np.where((SENT > 2000) & (SENT < 4000), 4000 - SENT, 0)
    rows = np.argsort(SENT + latencies)
    log, said = read(table("time_ms,rtt_ms", (SENT + marks_receipt * latencies)[rows], latencies[rows]))
    assert_probes(log, latencies, SENT)
    assert ("receipt" in said) == marks_receipt and log.samples.tolist() == latencies[rows].tolist()


def test_stamps_as_coarse_as_the_interval_get_a_notice():
    text = table("time,rtt_ms", (1.7e9 + 1.1 * np.arange(30)).astype(int), LATENCIES)
    assert "--probe-interval" in read(text)[1]


def test_a_unit_is_never_guessed():
    text = table("t,rtt", SENT / 1000, LATENCIES)
    with pytest.raises(ValueError, match=r"'t' is unknown.*--time-column t:s.*--independent"):
        read(text)
    with pytest.raises(ValueError, match=r"'rtt' is unknown.*--latency-column rtt:ms.*--independent"):
        read(text, time_column="t:s")
    np.testing.assert_allclose(fa.read_trace("file", "rtt:ms", time_column="T:s").times, SENT)
    assert_probes(read(text, timed=False)[0], LATENCIES)
    assert_probes(read(text, interval=250)[0], LATENCIES, SENT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rtt\n1\n-1\n", "row 3: the latency -1 is negative.*write lost"),
        ("1\n2\nslow\n", "row 3.*'slow' is not a number.*write lost"),
        ("rtt\n1\n2 s\n", "row 2.*no unit"),
        ("a,b\n1,2\n3,4\n", "'a', 'b'. Name one with --latency-column"),
        ("rtt_up,rtt_down\n1,2\n3,4\n", "--latency-column"),
        ("ping,sent_ms\n1,0\n2,10\n3,20\n", "--latency-column"),
        ("1,23\n2,25\n3,22\n", "no header"),
        ("1,23.5\n1,25.5\n", "no header"),
        ("rtt\n1,234\n2\n", "row 2.*ambiguous"),
        ("2O\n3\n4\n", "row 1.*'2O'"),
        ("", "empty"),
        (table("n,note", range(30), "a" * 30), "'n' is not named like latencies"),
        ("10:00:00,5\n10:00:01,7\n10:00:02,6\n", "no header to give the latencies' unit"),
        ("seq,host\n1,a\n2,a\n", "'seq' is not named like latencies"),
        (table("sent_ms,rtt_ms", [f"{1 + sent / 1e5:.4f}" for sent in SENT], LATENCIES), "units seem to differ"),
        ("sent_ms,rtt_ms\n0,1\n,2\n20,3\n", "row 3.*no time"),
        ("sent_ms,rtt_ms\n0,1\n50,2\n10,3\n60,4\n", "row 4: the time steps back by 40.*--independent"),
        ("sent_ms,received_ms\n0,5\n10,7\n", "row 3: the latency -3"),
        ("at,rtt_ms\n10:00:00,1\nnoon,2\n10:00:02,3\n", "row 3: 'noon' is no time"),
        ("at,rtt_ms\n01/02/2024 10:00:00,1\n05/04/2024 10:00:00,2\n", "order of the dates '01/02/2024'"),
    ],
)
def test_bad_files(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_empty_cells_and_lost_pings_get_a_notice(folder):
    (folder / "a.csv").write_text("seq,rtt\n0,\n" + "".join(f"{n},{10 + n * n % 7}\n" for n in range(1, 30)))
    (folder / "b.log").write_text("".join(f"icmp_seq={n} time={9 + n * n % 5} ms\n" for n in range(40) if n % 10 != 5))
    notices = cli("solve --latencies a.csv --latencies b.log --fit-order 2").stderr
    assert "1 of 30 latencies are empty" in notices and "--loss 0,0.1" in notices
    assert "latencies in the column 'rtt'" in notices and "b.log as the output of ping" in notices
    assert "--loss" not in cli("solve --latencies b.log --fit-order 2 --loss 0.1").stderr
    found = cli_json("fit a.csv b.log --fit-order 2")
    assert (found["server1_samples"], found["server1_suggested_loss"]) == (29, None)
    assert (found["server2_samples"], found["server2_suggested_loss"]) == (36, pytest.approx(0.1))


TITLES = ["rtt_ms", "ping", "seq", "sent_ms", "received_ms", "time", "date", "status", "lost", "x", ""]
CELLS = ["", "0", "1", "2", "3", "2.5", "-1", "inf", "1700000000", "7 ms", "timeout", "Total", "10:00:00", "1.2.2024"]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(
    st.lists(st.sampled_from(TITLES), min_size=1, max_size=3),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=3, max_size=3), max_size=5),
    st.sampled_from([None, 10]),
)
def test_any_table_gives_a_log_or_a_clear_error(header, rows, interval):
    try:
        log, _ = read("\n".join(",".join(row[: len(header)]) for row in [header, *rows]), interval=interval)
    except InputError:
        return
    assert set(log.trace.latencies[log.trace.latencies >= 0]) <= set(log.samples)
    assert log.trace.times is None or (np.diff(log.trace.times) >= 0).all()
