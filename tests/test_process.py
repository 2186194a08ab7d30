"""The package as a guest in someone's process."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import fastaoi as fa
from tests.support import COMMAND, MAIN, python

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
    assert sorted(fa._HOMES) == sorted(fa.__all__)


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


def test_it_runs_with_no_writable_cache_and_says_that_it_compiles(folder):
    """Files stand where the cache folders would be, which stops even root."""
    shutil.copytree(Path(fa.__file__).parent, "fastaoi", ignore=shutil.ignore_patterns("__pycache__"))
    for package in folder.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(folder / "fastaoi" / "py.typed" / "none")
    )
    line = [*COMMAND, "solve", "--mu", "1,1", "--metric", "aoi_mean"]
    done = subprocess.run(line, capture_output=True, text=True, env=os.environ | blocked)
    assert "1.125" in done.stdout and done.stderr.count("Compiling") == 1
    assert not list(folder.rglob("*.nbi"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_command_that_is_stuck_in_native_code():
    code = """
import hashlib
from fastaoi.cli.process import command_context
with command_context():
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
