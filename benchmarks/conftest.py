"""Collects every measurement of a run, and ends the run with the report."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from benchmarks import report
from fastaoi.jit.kernels import Kernel

ROOT = Path(__file__).parents[1]
ROWS: dict[report.Key, report.Row] = {}
_PEAK_MEMORY = """
from math import inf
from benchmarks import work
work.{call}
print(*(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def pytest_addoption(parser):
    parser.addoption("--size", choices=["tiny", "quick", "full"], default="quick", help="How much to measure.")
    parser.addoption("--plots", type=Path, metavar="DIR", help="Draw time and memory against size in this folder.")


def pytest_generate_tests(metafunc):
    """`sized(names, tiny, quick, more)` parametrizes a benchmark by --size. The full size adds `more` to `quick`."""
    for mark in metafunc.definition.iter_markers("sized"):
        names, tiny, quick, more = mark.args
        metafunc.parametrize(names, {"tiny": tiny, "quick": quick, "full": quick + more}[metafunc.config.option.size])


def pytest_configure(config):
    Kernel.patience = 0.0  # times are of compiled code, except where a benchmark starts with an empty cache
    config.addinivalue_line("markers", "sized: parameters for each --size")


@pytest.fixture
def measure(benchmark, pytestconfig):
    """Time a call, and record it with its error and, given the call as source code, a fresh process's peak memory."""

    def run(key, call, error=None, warm_up=None, source=None, seconds=1.0):
        is_tiny, rounds = pytestconfig.option.size == "tiny", 1
        # The first call compiles. A smaller one may stand in for it, where the real one is slow.
        if not is_tiny:
            (warm_up or call)()
        if not is_tiny and warm_up is None:
            started = time.perf_counter()
            call()
            rounds = int(np.clip(seconds / (time.perf_counter() - started), 3, 300))
        benchmark.group = key[0]
        result = benchmark.pedantic(call, rounds=rounds)
        best = benchmark.stats.stats.min if benchmark.stats else np.nan
        # A new process takes a second. The quick size spends it where the work is large, and the tiny size once.
        weigh = {"tiny": not any(row.megabytes for row in ROWS.values()), "quick": best > 0.1, "full": True}
        row = report.Row(best, error and error(result), _memory(source) if weigh[pytestconfig.option.size] else None)
        ROWS[key] = row
        benchmark.extra_info.update(error=row.error, megabytes=row.megabytes)
        return row

    return run


def _memory(source):
    if source is None or sys.platform != "linux":
        return None
    code = _PEAK_MEMORY.format(call=source)
    return int(subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True).stdout) / 1024


def pytest_terminal_summary(terminalreporter, config):
    if ROWS:
        terminalreporter.section("fastaoi: best times, errors and ratios of this run")
        table = report.tables(ROWS)
        terminalreporter.write_line("Nothing was timed." if config.option.benchmark_disable else table)
        if config.option.plots:
            report.draw(ROWS, config.option.plots)
