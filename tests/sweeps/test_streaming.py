"""Sweeps to disk, and how they survive."""

import errno
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fastaoi as fa
from fastaoi.sweeps import checkpoint, job, run
from tests.support import COMMAND, MAIN, cli

AXES = {"mu2": np.geomspace(0.01, 1, 20), "k": [1, 50, np.inf], "preempt": [True, False], "freeze_rate": [2.0]}
TABLE = pd.DataFrame({"=name": ["=1+1", "'=x", 'é,"\n', "007", "NA", "", "-5", "@a"], "mu2": np.arange(1, 9) / 7})
LONG = "sweep --mu 1,0.5 --no-preempt --vary mu2=0.1:1:500 --vary freeze=0.1:2:600 -o"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and locks")


@pytest.fixture
def solved(monkeypatch):
    """The size of each chunk solved, with chunks of at most 10 points."""
    sizes, solve = [], job.Job.solve
    monkeypatch.setattr(job, "_LARGEST_CHUNK", 10)
    monkeypatch.setattr(
        job.Job, "solve", lambda self, points, out: sizes.append(points.size) or solve(self, points, out)
    )
    return sizes


def fill_the_disk(monkeypatch, writes, system=MAIN, axes=AXES):
    """Sweep to out.csv on a disk that fills up in the middle of a write."""
    left, write_all = iter(range(writes, -1, -1)), checkpoint._write_all

    def write(file, data):
        if not next(left):
            write_all(file, data[: len(data) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")
        write_all(file, data)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*resume"):
        patch.setattr(checkpoint, "_write_all", write)
        fa.sweep(system, axes, out="out.csv", workers=1)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("points", [AXES, TABLE], ids=["grid", "table"])
def test_a_file_loads_back_exactly(points, name, folder):
    result, compare = fa.sweep(MAIN, points), xr.testing.assert_equal if "csv" in name else xr.testing.assert_identical
    xr.testing.assert_identical(fa.sweep(MAIN, points, out=name), result)
    compare(fa.load(name), result)
    assert [path.name for path in folder.iterdir()] == [name]


def test_text_in_a_csv_is_no_formula(folder):
    fa.sweep(MAIN, TABLE, out="out.csv")
    written = pd.read_csv("out.csv", dtype=str, keep_default_na=False)["'=name"]
    assert written.tolist() == ["'=1+1", "''=x", 'é,"\n', "007", "NA", "", "-5", "'@a"]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_failures_are_stored(name, folder):
    with pytest.warns(RuntimeWarning):
        result = fa.sweep(MAIN, {"k": [1, np.inf, 2]}, engine="sparse", out=name)
    xr.testing.assert_equal(fa.load(name), result)
    assert "k=inf" in result["error"].values[1]


@pytest.mark.parametrize("can_delete_mapped", [True, False])
def test_a_huge_result_is_mapped(can_delete_mapped, folder, monkeypatch):
    monkeypatch.setattr(checkpoint, "_CAN_DELETE_MAPPED", can_delete_mapped)
    monkeypatch.setattr(run, "_MAPPED_POINTS", 5)
    xr.testing.assert_identical(fa.sweep(MAIN, AXES, out="out.parquet"), fa.sweep(MAIN, AXES))


@pytest.mark.parametrize(
    ("path", "message"), [("old.csv", "--force"), ("no/out.csv", "cannot write"), ("a.xls", ".csv")]
)
def test_a_bad_path_is_reported_first(path, message, folder, solved):
    (folder / "old.csv").write_text("precious")
    with pytest.raises(ValueError, match=message):
        fa.sweep(MAIN, AXES, out=path)
    assert not solved and (folder / "old.csv").read_text() == "precious"


@pytest.mark.parametrize("writes", [6, 7])
def test_a_run_resumes_after_a_full_disk(writes, folder, monkeypatch, solved):
    fa.sweep(MAIN, AXES, out="whole.csv")
    fill_the_disk(monkeypatch, writes)
    assert not (folder / "out.csv").exists()
    solved.clear()
    fa.sweep(MAIN, AXES, out="out.csv", workers=3)
    assert sum(solved) == 120 - 30
    assert (folder / "out.csv").read_bytes() == (folder / "whole.csv").read_bytes()


def test_damaged_values_are_solved_again(folder, monkeypatch, solved):
    fill_the_disk(monkeypatch, 6)
    with open("out.csv.partial/values.bin", "r+b") as values:
        values.seek(200)
        values.write(b"\0" * 8)
    xr.testing.assert_identical(fa.sweep(MAIN, AXES, out="out.csv"), fa.sweep(MAIN, AXES))


@pytest.mark.parametrize(
    "change",
    [
        {"system": fa.System((0.6, 0.1))},
        {"points": AXES | {"k": [1, 51, np.inf]}},
        {"metrics": "aoi_std"},
        {"engine": "reduced"},
    ],
)
def test_resuming_another_sweep_is_refused(change, folder, monkeypatch, solved):
    fill_the_disk(monkeypatch, 6)
    kept = (folder / "out.csv.partial" / "log.jsonl").read_bytes()
    with pytest.raises(ValueError, match="other parameters"):
        fa.sweep(**{"system": MAIN, "points": AXES, "out": "out.csv", "force": True} | change)
    assert (folder / "out.csv.partial" / "log.jsonl").read_bytes() == kept


@posix
@pytest.mark.parametrize("blow", ["SIGINT", "SIGKILL"])
def test_the_same_command_resumes_after_a_signal(blow, folder):
    assert cli(LONG, "whole.parquet").exit_code == 0
    log = folder / "out.parquet.partial" / "log.jsonl"
    with subprocess.Popen(
        [*COMMAND, *LONG.split(), "out.parquet", "--workers", "1"], stderr=subprocess.PIPE
    ) as process:
        while process.poll() is None and not (log.exists() and log.stat().st_size):
            time.sleep(0.01)
        assert "another sweep" in cli(LONG, "out.parquet").stderr
        process.send_signal(getattr(signal, blow))
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == (130 if blow == "SIGINT" else -9)
    assert "Resuming" in cli(LONG, "out.parquet").stderr
    assert (folder / "out.parquet").read_bytes() == (folder / "whole.parquet").read_bytes()


@posix
def test_a_file_system_with_no_locks_gets_a_notice(folder, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    xr.testing.assert_identical(fa.sweep(MAIN, AXES, out="out.csv"), fa.sweep(MAIN, AXES))
    assert "cannot be locked" in capsys.readouterr().err


@pytest.mark.parametrize("first", ["Total", "1.1"])
def test_a_result_with_a_row_of_totals_names_the_row(first, folder):
    fa.sweep(MAIN, {"mu2": [0.1, 1]}, out="out.csv")
    with open("out.csv", "a") as file:
        print(first, *pd.read_csv("out.csv").sum().iloc[1:], sep=",", file=file)
    with pytest.raises(ValueError, match=r"row 4 .* totals"):
        fa.load("out.csv")
