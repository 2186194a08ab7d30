"""Reading users' files. Time and memory should grow as the number of rows."""

import numpy as np
import pandas as pd
import pytest

import fastaoi as fa
from benchmarks import work
from fastaoi.files.chains import chain_files, write_chain


def write(kind, rows, folder):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"site": [f"site {row}" for row in range(rows)], "mu2": random.random(rows) + 0.1})
    table["freeze"] = random.random(rows)
    path = folder / f"table.{kind.split()[-1]}"
    if kind == "points csv":
        table.to_csv(path, index=False, sep=";", decimal=",")
    elif kind == "points xlsx":
        table.to_excel(path, index=False)
    elif kind == "chain mtx":
        write_chain(fa.build_chain(fa.System((0.5, 0.1), 1.0, rows // 9)), chain_files(path, "mtx", False), False)
    else:
        axes = {"mu2": np.linspace(0.1, 1, rows // 100), "freeze": np.linspace(0, 1, 100)}
        fa.sweep(fa.System((1, 0.5)), axes, out=path)
    return path


def write_log(kind, probes, folder):
    """A probe every 50 ms, of which one in a hundred is lost."""
    latencies, sent = work.latencies(probes).round(1), 1.7e9 + 0.05 * np.arange(probes)
    latencies[50::100] = np.nan
    path = folder / "log"
    if kind == "ping -D":
        received = sent + latencies / 1000
        line = "[{:.6f}] 64 bytes from 192.0.2.1: icmp_seq={} ttl=57 time={} ms\n"
        order = np.argsort(received)[: np.isfinite(received).sum()]
        path.write_text("".join(map(line.format, received[order], order % 65536, latencies[order])))
    elif kind == "JSON lines":
        table = pd.DataFrame({"sent": sent, "ok": latencies > 0, "rtt_ms": latencies})
        table.to_json(path, orient="records", lines=True)
    elif kind == "gzipped table with spaces":
        table = pd.DataFrame({"seq": np.arange(probes), "sent": sent, "rtt_ms": latencies}).dropna()
        table.to_csv(path, sep=" ", index=False, compression="gzip")
    else:
        stamps = (1000 * sent).round().astype("int64").astype("datetime64[ms]") if kind == "table of dates" else sent
        pd.DataFrame({"sent": stamps, "rtt_ms": pd.Series(latencies).astype(object).fillna("lost")}).to_csv(path)
    return path


LOGS = ["table of numbers", "table of dates", "ping -D", "JSON lines", "gzipped table with spaces"]
KINDS = ["points csv", "result csv", "result parquet", "chain mtx"]


@pytest.mark.sized(
    ("kind", "rows"),
    [(kind, 200) for kind in [*KINDS, "points xlsx"]],
    [(kind, 10**5) for kind in KINDS],
    [*((kind, 10**6) for kind in KINDS), ("points xlsx", 10**4), ("points xlsx", 10**5)],
)
def test_reading(kind, rows, measure, tmp_path):
    (tmp_path / "small").mkdir()
    small = str(write(kind, 200, tmp_path / "small"))
    path, is_points = str(write(kind, rows, tmp_path)), kind.startswith("points")

    def read():
        assert work.read(path, is_points) > 0.9 * rows

    measure(
        ("reading", kind, rows),
        read,
        warm_up=lambda: work.read(small, is_points),
        source=f"read({path!r}, {is_points})",
    )


@pytest.mark.sized(
    ("kind", "probes"),
    [(kind, 200) for kind in LOGS],
    [(kind, 10**5) for kind in LOGS],
    [(kind, 10**6) for kind in LOGS],
)
def test_measuring_a_log(kind, probes, measure, tmp_path):
    (tmp_path / "small").mkdir()
    small, path = str(write_log(kind, 200, tmp_path / "small")), str(write_log(kind, probes, tmp_path))

    def read():
        assert work.measure_log(path) == probes

    measure(("reading", kind, probes), read, warm_up=lambda: work.measure_log(small), source=f"measure_log({path!r})")


TIMER = {
    "an interval": lambda first, second: first.every(100, second).aoi.ppf_interval(0.99),
    "a search": lambda first, second: first.longest_interval({"aoi_p99": 150}, second),
}


@pytest.mark.parametrize("job", TIMER)
def test_a_sender_on_a_timer(job, measure, tmp_path):
    """Two logs that repeat. A search should cost no more than some dozens of intervals."""
    first, second = map(fa.read_trace, work.write_logs(tmp_path, timed=True)[1::2])
    measure(("timer", job, 1), lambda: TIMER[job](first, second), warm_up=lambda: first.every(2000, second).aoi.mean())
