"""Lists, tables and ping logs."""

import pandas as pd
import pytest

from fastaoi.files import pings
from fastaoi.files.latencies import read_latencies
from tests.support import cli

LINUX = """PING host (192.0.2.1) 56(84) bytes of data.
64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=12.5 ms
64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=99.0 ms (DUP!)
From 192.0.2.9 icmp_seq=2 Destination Host Unreachable
[1700000000.123] 64 bytes from 192.0.2.1: icmp_seq=4 ttl=57 time=1020 ms

--- host ping statistics ---
5 packets transmitted, 2 received, +1 duplicates, 60% packet loss, time 4005ms
rtt min/avg/max/mdev = 12.5/500/1020/400 ms
"""
MACOS = """PING host (192.0.2.1): 56 data bytes
64 bytes from 192.0.2.1: icmp_seq=0 ttl=57 time=12.500 ms
Request timeout for icmp_seq 1
64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=14.125 ms
^C
--- host ping statistics ---
3 packets transmitted, 2 packets received, 33.3% packet loss
round-trip min/avg/max/stddev = 12.5/13.3/14.125/0.8 ms
"""
WINDOWS = """
Pinging 192.0.2.1 with 32 bytes of data:
Reply from 192.0.2.1: bytes=32 time=14ms TTL=117
Request timed out.
Reply from 192.0.2.9: Destination host unreachable.
Reply from 192.0.2.1: bytes=32 time=16ms TTL=117

Ping statistics for 192.0.2.1:
    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),
Approximate round trip times in milli-seconds:
    Minimum = 14ms, Maximum = 16ms, Average = 15ms
"""
GERMAN = """Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:
Antwort von 192.0.2.1: Bytes=32 Zeit=14ms TTL=117
Zeitüberschreitung der Anforderung.

Ping-Statistik für 192.0.2.1:
    Pakete: Gesendet = 2, Empfangen = 1, Verloren = 1
    (50% Verlust),
"""
WRAPPED = "".join(f"64 bytes from host: icmp_seq={number} ttl=57 time=3 ms\n" for number in (65534, 65535, 1))


def read(text, folder, column=None, encoding="utf-8"):
    (folder / "file").write_bytes(text.encode(encoding))
    return read_latencies(folder / "file", column)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp850"])
@pytest.mark.parametrize(
    ("text", "latencies", "sent"),
    [
        (LINUX, [12.5, 1020], 5),
        (LINUX.split("---")[0], [12.5, 1020], 4),
        (LINUX + MACOS, [12.5, 1020, 12.5, 14.125], 8),
        (WINDOWS, [14, 16], 4),
        (WINDOWS.split("Ping stat")[0], [14, 16], 4),
        (GERMAN, [14], 2),
        ("# ping interval=200ms\n" + MACOS, [12.5, 14.125], 3),
        ("icmp_seq=1 time=2 ms\nicmp_seq=20 time=3 ms\n" * 2, [2, 3, 2, 3], 40),
        (WRAPPED, [3, 3, 3], 4),
    ],
)
def test_ping_logs(text, latencies, sent, encoding, folder):
    trace = read(text.replace("\n", "\r\n"), folder, encoding=encoding)
    assert (trace.latencies.tolist(), trace.sent) == (latencies, sent)


def test_a_reply_below_the_clock_counts_as_half_a_step(folder):
    with pytest.warns(UserWarning, match="time<1ms"):
        assert read(WINDOWS.replace("time=14", "time<1"), folder).latencies.tolist() == [0.5, 16]


@pytest.mark.filterwarnings("ignore:The commas")
@pytest.mark.parametrize(
    "text",
    [
        "12.5\n7\n30.25\n",
        "# timeout=1000ms\n12,5\n7\n30,25",
        "[12.5, 7, 30.25]",
        "12.5,7,30.25\n",
        "12,5 7 30,25",
        "x\n12.5\n7\n30.25",
        "12.5 ms\n7 ms\n30.25 ms",
        "Latency of the roof link, in March\nRTT (ms)\n12.5 ms\n7 ms\n30.25 ms",
        "seq;ping_id;Delay\n1;4;12,5\n2;4;7\n3;4;30,25\n",
        "host,when,x\na,10:00,12.5\nb,10:01,7\nc,10:02,30.25\n",
    ],
)
def test_lists_and_tables(text, folder):
    assert read(text, folder).latencies.tolist() == [12.5, 7, 30.25]


@pytest.mark.parametrize("header", [True, False])
def test_a_workbook(header, folder):
    pd.DataFrame({"x": [12.5, 7, 30.25]}).to_excel("book.xlsx", index=False, header=header)
    assert read_latencies(folder / "book.xlsx").latencies.tolist() == [12.5, 7, 30.25]


def test_the_user_names_a_column(folder):
    assert read("rtt_up,rtt_down\n1,2\n3,4\n", folder, "RTT_down").latencies.tolist() == [2, 4]
    with pytest.raises(ValueError, match=r"no column 'up'.*'rtt_up', 'rtt_down'"):
        read("rtt_up,rtt_down\n1,2\n3,4\n", folder, "up")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rtt\n1\n-1\n", "row 3: the latency -1 is negative"),
        ("1\n2\ntimeout\n", "row 3.*'timeout' is not a number"),
        ("a,b\n1,2\n3,4\n", "'a', 'b'. Name one with --latency-column"),
        ("rtt_up,rtt_down\n1,2\n3,4\n", "--latency-column"),
        ("1,23\n2,25\n3,22\n", "no header"),
        ("1,23.5\n1,25.5\n", "no header"),
        ("rtt\n1,234\n2\n", "row 2.*ambiguous"),
        (LINUX.replace("12.5 ms", "-3 ms"), "row 2"),
        ("2O\n3\n4\n", "row 1.*'2O'"),
        ("", "empty"),
        ("seq,host\n1,a\n2,a\n", "'seq' is not named like latencies"),
    ],
)
def test_bad_files(text, message, folder):
    with pytest.raises(ValueError, match=message):
        read(text, folder)


def test_empty_cells_and_lost_pings_get_a_notice(folder):
    (folder / "a.csv").write_text("seq,rtt\n0,\n" + "".join(f"{n},{10 + n * n % 7}\n" for n in range(1, 30)))
    (folder / "b.log").write_text("".join(f"icmp_seq={n} time={9 + n * n % 5} ms\n" for n in range(40) if n % 10 != 5))
    notices = cli("solve --latencies a.csv --latencies b.log --fit-order 2").stderr
    assert "1 of 30 latencies are empty" in notices and "--loss 0,0.1" in notices
    assert "--loss" not in cli("solve --latencies b.log --fit-order 2 --loss 0.1").stderr


def test_only_a_last_line_that_is_cut_short_may_lack_its_time():
    reply, cut = "64 bytes from a: icmp_seq={} ttl=5 time=2.0 ms\n", "64 bytes from a: icmp_seq={} ttl=5 time="
    assert pings.read_log(reply.format(1) + cut.format(2)).latencies == [2.0]
    with pytest.raises(ValueError, match="row 2"):
        pings.read_log(reply.format(1) + cut.format(2) + "\n" + cut.format(3))
