"""What a long job says. A clock that the tests move stands in for the time."""

import sys
import threading
from itertools import count

import pytest

import fastaoi as fa
from fastaoi import progress
from tests.support import cli


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 5.0)
    return now


def work(clock, steps, seconds_each):
    with progress.bar("sweeping", steps, " points") as advance:
        for _ in range(steps):
            clock[0] += seconds_each
            advance(1)


def test_with_no_terminal_a_long_job_gives_a_line_now_and_then_and_a_short_one_none(clock, capsys):
    work(clock, 4, 1)
    assert not capsys.readouterr().err
    work(clock, 200, 1)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "After 5 s, sweeping: 5 points, about 3 min left."
    assert lines[-1] == "After 3 min, sweeping: 180 points, about 20 s left." and len(lines) == 6
    with progress.reporting(False):
        work(clock, 200, 1)
    assert not capsys.readouterr().err


def test_an_inner_step_speaks_until_the_outer_one_can_tell_its_time(clock, capsys):
    with progress.bar("optimising", 10, " solves") as advance:
        work(clock, 8, 1)
        advance(1)
        work(clock, 8, 1)
    assert capsys.readouterr().err.splitlines() == [
        "After 5 s, optimising; sweeping: 5 points, about 3 s left.",
        "After 15 s, optimising: 1 solves, about 2 min left.",
    ]


def test_on_a_terminal_the_bar_is_redrawn_in_place_and_leaves_no_trace(clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.reporting():
        work(clock, 10, 1)
    said = capsys.readouterr().err
    assert "\rAfter 5 s, sweeping: 5 points [#####     ], about 5 s left.\r" in said
    assert "\n" not in said and said.endswith("  \r")


def test_a_command_whose_work_counts_no_steps_is_not_silent(clock, capsys, monkeypatch):
    has_spoken, write = threading.Event(), progress._Status.write
    monkeypatch.setattr(progress._Status, "write", lambda *given: (write(*given), has_spoken.set()))
    with progress.watching("fit"):
        clock[0] += 6
        assert has_spoken.wait(30)
    assert capsys.readouterr().err == "After 6 s, fit is still at work.\n"


@pytest.mark.parametrize(
    ("line", "doing"),
    [
        ("solve --mu 1,1,1,1,1,1 --loss 0,0,0,0,0,0.1 --no-preempt --metric aoi_mean", "exploring"),
        ("sweep --mu 1,1 --vary freeze=0,1", "sweeping"),
        ("optimize --mu 1,1", "optimising"),
        ("converge --mu 1,1 --freeze 1 --orders 1,2 --no-distances", "converging"),
        ("simulate --mu 1 --updates 1000", "simulating"),
        ("fit latencies.txt --fit-order 3", "fitting"),
    ],
)
def test_each_command_says_what_it_is_doing_and_how_long_that_will_take(line, doing, folder, monkeypatch):
    (folder / "latencies.txt").write_text("\n".join(str(10 + 7 * i % 11) for i in range(200)))
    seconds = count(step=100)
    monkeypatch.setattr(progress, "monotonic", lambda: next(seconds))
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 5.0)
    assert any(doing in said and said.endswith(" left.") for said in cli(line).stderr.splitlines())


def test_the_library_explains_a_long_wait_unless_told_not_to(monkeypatch, capsys):
    seconds = count(step=100)
    monkeypatch.setattr(progress, "monotonic", lambda: next(seconds))
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 5.0)
    fa.sweep(fa.System((1, 1)), {"mu2": [1, 2]}, optimize="aoi_mean", progress=False)
    assert not capsys.readouterr().err
    fa.optimize_freeze(fa.System((1, 1)))
    assert "optimising" in capsys.readouterr().err
