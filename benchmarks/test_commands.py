"""Whole processes, as a user at a shell waits for them."""

import itertools
import os
import subprocess
import sys

import pytest

from benchmarks.report import FIRST_JOBS

SOLVE = "-m fastaoi solve --mu 0.5,0.1 --freeze 1 --k 5000"


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done


def test_imports(measure):
    measure(("process", "import numba, scipy", 1), lambda: python("-c", "import numba, scipy.sparse.linalg"), seconds=4)


def test_solve(measure):
    def solve():
        assert "3.40229662489" in python(*SOLVE.split()).stdout

    measure(("process", "solve", 1), solve, seconds=4)


def test_imports_with_xarray(measure):
    code = "import numba, scipy.sparse.linalg, xarray"
    measure(("process", "import numba, scipy, xarray", 1), lambda: python("-c", code), seconds=4)


@pytest.mark.parametrize("name", FIRST_JOBS)
def test_first_answer(measure, name, tmp_path):
    def answer():
        assert not python("-m", "fastaoi", *FIRST_JOBS[name].split(), NUMBA_CACHE_DIR=str(tmp_path)).stderr

    measure(("process, empty cache", name, 1), answer)


def test_compile(measure, tmp_path, pytestconfig):
    def fill():
        cache = {} if pytestconfig.option.size == "tiny" else {"NUMBA_CACHE_DIR": str(tmp_path)}
        assert "kernels" in python("-m", "fastaoi", "compile", **cache).stdout

    measure(("process, empty cache", "compile", 1), fill, warm_up=lambda: python("-m", "fastaoi", "--version"))


def test_percentile_grid(measure, tmp_path, pytestconfig):
    """The README's grid."""
    side = 3 if pytestconfig.option.size == "tiny" else 100
    line = f"-m fastaoi sweep --mu 1,0.5 --vary mu2=0.01:1:{side}:log --vary freeze=0:2:{2 * side + 1} --metric aoi_p99"

    def sweep():
        assert "Wrote" in python(*line.split(), "--force", "-o", tmp_path / "grid.parquet").stderr

    measure(("process", "sweep of aoi_p99", side * (2 * side + 1)), sweep, warm_up=sweep)


@pytest.mark.parametrize("k", ["inf", "2000"])
def test_the_readmes_sweep_on_an_empty_cache(measure, k, tmp_path, pytestconfig):
    side, caches = 3 if pytestconfig.option.size == "tiny" else 100, itertools.count()
    axes = f"--vary mu2=0.01:1:{side}:log --vary freeze=0:2:{2 * side + 1}"
    line = f"-m fastaoi sweep --mu 1,0.5 --k {k} {axes} --metric aoi_mean,aoi_p99 --force"

    def sweep():
        files, cache = ("-o", tmp_path / "grid.parquet", "--plot", tmp_path / "grid.png"), tmp_path / str(next(caches))
        assert "Wrote" in python(*line.split(), *files, NUMBA_CACHE_DIR=str(cache)).stderr

    measure(("process, empty cache", f"the README's sweep, k = {k}", side * (2 * side + 1)), sweep)


def test_reproduce(measure, tmp_path, pytestconfig):
    if pytestconfig.option.size == "tiny":
        pytest.skip("it has no tiny size, and the tests run it")

    def reproduce():
        assert "0.2894" in python("-m", "fastaoi", "reproduce", "--force", "-o", tmp_path).stdout

    measure(("process", "reproduce", 1), reproduce, warm_up=reproduce)
