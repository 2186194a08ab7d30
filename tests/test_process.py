"""The package as a guest in someone's process."""

import multiprocessing
import signal
import subprocess
import sys
import warnings

import pytest

import fastaoi as fa
from fastaoi import progress
from fastaoi.arrays import cgroup_limits
from tests.support import MAIN, cli, python

HEAVY = "{'numba', 'scipy', 'matplotlib', 'pandas', 'xarray', 'dask', 'pyarrow'}"
LOADED = f"import sys; print(sorted({HEAVY} & set(sys.modules)))"


def test_importing_and_solving_load_only_what_they_need():
    assert python(f"import fastaoi; {LOADED}") == "[]"
    assert python(f"import fastaoi as fa; fa.solve(fa.System([1], 1)).aoi.cdf(1); {LOADED}") == "['numba', 'scipy']"


@pytest.mark.parametrize(
    "line", ["--version", "sweep --help", "solve --mu 1 --freeze 1 --freeze-rate 1", "solve --mu 0"]
)
def test_help_and_usage_errors_do_not_load_numba(line):
    call = f"from fastaoi.cli import main\ntry: main({line.split()})\nexcept SystemExit: {LOADED}"
    assert python(call).splitlines()[-1] == "[]"


def test_every_public_name_resolves():
    assert [getattr(fa, name).__name__ for name in fa.__all__] == fa.__all__


@pytest.mark.parametrize(
    "method", [name for name in ("fork", "spawn") if name in multiprocessing.get_all_start_methods()]
)
def test_worker_processes_return_solutions(method):
    code = f"""
import multiprocessing, fastaoi as fa
system = fa.System((0.5, 0.1), 1, 500)
fa.sweep(system, {{"k": range(1, 9)}}, workers=2)
with multiprocessing.get_context("{method}").Pool(1) as pool:
    print(pool.apply(fa.solve, (system,)).peak.sf(5))
"""
    assert float(python(code)) == pytest.approx(fa.solve(fa.System(MAIN.servers, 1, 500)).peak.sf(5))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_command_that_is_stuck_in_native_code():
    code = """
import hashlib
from fastaoi.cli import prompt_interrupt
with prompt_interrupt():
    threading.Timer(0.2, print, ["busy"], {"flush": True}).start()
    hashlib.pbkdf2_hmac("sha256", b"a", b"b", 2**31 - 1)
"""
    with subprocess.Popen([sys.executable, "-c", "import threading" + code], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_host_that_calls_main_outlives_ctrl_c_and_is_left_as_it_was():
    code = """
import gc, os, signal, time
from fastaoi.solution import solving
from fastaoi.cli import main
solving.solve = lambda *_: os.kill(os.getpid(), signal.SIGINT) or time.sleep(9)
before = gc.get_threshold()
try:
    main(["solve", "--mu", "1"])
except SystemExit as end:
    time.sleep(1.5)
    print(end.code, gc.get_threshold() == before)
"""
    assert python(code) == "130 True"


@pytest.mark.parametrize("bug", [TypeError, ValueError])
def test_a_bug_of_ours_keeps_its_traceback(bug, monkeypatch):
    def solve(*_):
        raise bug("oops")

    monkeypatch.setattr("fastaoi.solution.solving.solve", solve)
    with pytest.raises(bug, match="oops"):
        cli("solve --mu 1")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "5000", "memory.max": "9000"}),
        ("7:cpu:/c\n4:memory:/a/b", {"memory/a/b/memory.limit_in_bytes": "5000", "c/memory.max": "1"}),
        ("4:memory:/docker/elsewhere", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_memory_limits_of_control_groups_are_seen(membership, files, folder):
    (folder / "cgroup").write_text(membership)
    for name, limit in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(limit)
    assert min(cgroup_limits(folder / "cgroup", folder)) == 5000


def test_a_caution_under_a_bar_is_still_a_plain_line(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with warnings.catch_warnings(action="error"), progress.reporting(), progress.bar("work", 1, " steps"):
        progress.caution("Mind this.")
    assert "Mind this.\n" in capsys.readouterr().err
