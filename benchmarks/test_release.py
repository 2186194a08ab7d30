"""Side by side with the last release, which runs in a process of its own. An error is the distance between the two."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from benchmarks import work

RELEASE, ROOT = "a9e6c0b", Path(__file__).parents[1]
_SERVER = """
import json, sys
from benchmarks import work
for line in sys.stdin:
    name, *arguments = json.loads(line)
    print(json.dumps(getattr(work, name)(*arguments)), flush=True)
"""
sized = pytest.mark.sized


@pytest.fixture(scope="module")
def release_folder(pytestconfig):
    """It holds the release's package, whose kernels stay in pytest's cache between runs."""
    folder = pytestconfig.cache.mkdir(RELEASE)
    if not (folder / "fastaoi").exists():
        archive = subprocess.run(["git", "archive", RELEASE, "fastaoi"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"this clone has no commit {RELEASE}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def release(release_folder):
    """Calls a function of `work` on the release's package."""
    folder = release_folder
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # The working folder comes first on the path, so the package is the release's, and the benchmarks are ours.
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen([sys.executable, "-c", _SERVER], cwd=folder, env=environment, **pipes) as server:

        def call(function, *arguments):
            print(json.dumps([function.__name__, *arguments]), file=server.stdin, flush=True)
            return json.loads(server.stdout.readline())

        assert call(work.package_folder) == str(folder / "fastaoi")
        yield call


def distance_from(ours):
    return lambda theirs: float(np.abs(np.divide(theirs, ours) - 1).max())


@pytest.mark.parametrize("name", work.POLICY_SYSTEMS)
@sized("version,side", [("ours", 3)], [("ours", 150), ("release", 150)], [])
def test_means_of_each_policy(measure, request, name, version, side):
    key, ours = (f"means, {name}", version, side**2), work.sample_of_means(name, side)
    if version == "ours":
        single = work.both_means(work.fa.solve(work.POLICY_SYSTEMS[name].replace(mu2=1, freeze=2), "reduced"))
        row = measure(key, lambda: work.sample_of_means(name, side), lambda found: distance_from(single)(found[-1]))
    else:
        call = request.getfixturevalue("release")
        row = measure(key, lambda: call(work.sample_of_means, name, side), distance_from(ours))
    assert row.error < 1e-10


@sized("version,order", [("ours", 3)], [("ours", 40), ("release", 40)], [])
def test_best_freeze_of_two_fits(measure, request, version, order):
    """The fits are made once, in the call that warms up."""
    key, ours = ("best freeze for aoi_p99, two fits", version, order), work.best_tail_of_fits(order)
    if version == "ours":
        row = measure(key, lambda: work.best_tail_of_fits(order), lambda found: abs(found[1] / found[0] - 1))
    else:
        call = request.getfixturevalue("release")
        row = measure(key, lambda: call(work.best_tail_of_fits, order), distance_from(ours))
    assert row.error < 1e-6


@sized(
    "case,options", [("timed", ["--fit-order", "3"])], [("timed", []), ("untimed", []), ("release, untimed", [])], []
)
def test_from_logs_to_the_best_freeze(measure, request, tmp_path, case, options):
    folder = request.getfixturevalue("release_folder") if case.startswith("release") else ROOT
    line = [sys.executable, "-m", "fastaoi", "optimize", "--metric", "aoi_p99", "--json", *options]
    line += work.write_logs(tmp_path, case == "timed")

    def optimize():
        found = json.loads(subprocess.run(line, cwd=folder, capture_output=True, check=True).stdout)
        assert found["aoi_p99"] <= found["no_freeze_aoi_p99"]

    measure(("process, optimize aoi_p99", case, 2), optimize, warm_up=optimize)
