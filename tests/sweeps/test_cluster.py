"""Sweeps on a real Dask cluster of processes, on loopback."""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import fastaoi as fa
from fastaoi.sweeps import job
from tests.support import COMMAND, MAIN, cli, slowest_idle

AXES = {"mu2": np.geomspace(0.01, 1, 60), "freeze": np.linspace(0, 2, 50), "preempt": [True, False]}
PICK = slice(1)


def pick(view):
    return view.idle[PICK]


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        yield client


def test_a_worker_is_killed_and_few_tasks_are_in_flight(client, monkeypatch):
    expected, submit, flying = fa.sweep(MAIN, AXES), client.submit, []
    victim = next(iter(client.run(os.getpid).values()))

    def watched(*arguments, **options):
        flying.append(sum(state.status != "finished" for state in client.futures.values()))
        if len(flying) == 25:
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        return submit(*arguments, **options)

    monkeypatch.setattr(job, "_LARGEST_CHUNK", 100)
    monkeypatch.setattr(client, "submit", watched)
    xr.testing.assert_identical(fa.sweep(MAIN, AXES, client=client), expected)
    assert len(flying) == 60 and max(flying) <= 6


@contextmanager
def slow_line(address, bytes_a_second):
    """The address of a relay to a scheduler."""

    def relay(source, target):
        with suppress(OSError), source:
            while data := source.recv(10_000):
                time.sleep(len(data) / bytes_a_second)
                target.sendall(data)

    def serve():
        with suppress(OSError):
            while near := listener.accept()[0]:
                far = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])))
                for ends in (near, far), (far, near):
                    threading.Thread(target=relay, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def test_a_chunk_that_takes_seconds_to_download_arrives(client):
    axes, metrics = {"freeze": np.linspace(0.1, 2, 2000)}, ["aoi_mean", "peak_mean", "generation_rate", "delivery_rate"]
    with slow_line(client.scheduler.address, 20_000) as address, Client(address, set_as_default=False) as distant:
        give_up = threading.Timer(60, distant.close)
        give_up.start()
        found = fa.sweep(MAIN, axes, metrics, client=distant)
        give_up.cancel()
    xr.testing.assert_identical(found, fa.sweep(MAIN, axes, metrics))


def test_a_users_rule_travels_to_the_workers(client):
    system = fa.System((1, 0.5), dispatch=lambda view: view.idle[-1:], arrivals=(1, 2))
    axes, metrics = {"freeze": [0, 0.5], "arrival1": [0.1, 9]}, ["aoi_mean", "peak2_p99"]
    xr.testing.assert_identical(fa.sweep(system, axes, metrics, client=client), fa.sweep(system, axes, metrics))


def test_workers_decide_as_the_clients_rule_does_now(client, monkeypatch):
    """The workers import this module for themselves, so their `PICK` never changes."""
    system, axes = fa.System((1, 0.2), 0.3, dispatch=pick), {"freeze": [0.3, 1]}
    before = fa.sweep(system, axes, client=client)
    monkeypatch.setattr(sys.modules[__name__], "PICK", slice(-1, None))
    after = fa.sweep(system, axes, client=client)
    xr.testing.assert_equal(after, fa.sweep(system.replace(dispatch=slowest_idle), axes))
    assert np.all(after["aoi_mean"] != before["aoi_mean"])


def test_rules_on_an_axis_and_limits_travel_too(client):
    axes, options = {"dispatch": ["replicate", slowest_idle]}, {"optimize": "aoi_mean", "at_most": {"aoi_p99": 30}}
    xr.testing.assert_identical(fa.sweep(MAIN, axes, client=client, **options), fa.sweep(MAIN, axes, **options))


def test_a_sweep_says_how_to_resume_after_its_client_is_closed(client, folder, monkeypatch):
    monkeypatch.setattr(job, "_LARGEST_CHUNK", 100)
    with Client(client.scheduler.address, set_as_default=False) as closing:
        submit, count = closing.submit, itertools.count()

        def close_midway(*arguments, **options):
            if next(count) == 20:
                closing.close()
            return submit(*arguments, **options)

        monkeypatch.setattr(closing, "submit", close_midway)
        with pytest.raises(OSError, match="repeat the command to resume"):
            fa.sweep(MAIN, AXES, client=closing, out="out.csv")
    xr.testing.assert_identical(fa.sweep(MAIN, AXES, out="out.csv"), fa.sweep(MAIN, AXES))


def test_the_command_line_reaches_a_scheduler(client, folder):
    result = cli(
        "sweep --mu 1,1 --vary mu2=0.1:1:7 --optimize aoi_mean -o out.csv --scheduler", client.scheduler.address
    )
    assert result.exit_code == 0, result.stderr
    assert round(fa.load("out.csv")["best_freeze"].values[-1], 6) == 0.294923


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = cli("sweep --mu 1,1 --vary k=1,2 --scheduler tcp://127.0.0.1:1")
    assert result.exit_code == 2 and "pip install '.[dask]'" in result.stderr


def test_a_worker_with_another_version_is_refused(client):
    client.wait_for_workers(2)
    version = fa.__version__
    client.run(lambda: setattr(__import__("fastaoi"), "__version__", "0.0.0"))
    try:
        with pytest.raises(ValueError, match=r"a worker has fastaoi 0\.0\.0"):
            fa.sweep(MAIN, {"k": [1, 2]}, client=client)
    finally:
        client.run(lambda: setattr(__import__("fastaoi"), "__version__", version))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_the_last_worker_dies_and_then_the_scheduler(folder):
    dask, quiet = [sys.executable, "-m", "dask"], {"stderr": subprocess.DEVNULL}
    local = [
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
        "--scheduler-file",
        "scheduler.json",
    ]
    line = "sweep --mu 1,0.5 --no-preempt --vary mu2=0.1:1:5000 --vary freeze=0.1:2:6000 -o out.parquet --scheduler"
    log = folder / "out.parquet.partial" / "log.jsonl"
    with ExitStack() as stack:

        def start(*command, **options):
            process = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(process.kill)
            return process

        def wait_until(ready):
            deadline = time.monotonic() + 120
            while not ready():
                assert time.monotonic() < deadline
                time.sleep(0.05)

        scheduler = start(*dask, "scheduler", "--port", "0", *local, **quiet)
        worker = start(*dask, "worker", "--no-nanny", "--nthreads", "1", *local, **quiet)
        wait_until(
            lambda: (folder / "scheduler.json").exists() and (folder / "scheduler.json").read_text().endswith("}")
        )
        address = json.loads((folder / "scheduler.json").read_text())["address"]
        sweep = start(*COMMAND, *line.split(), address, stderr=subprocess.PIPE, text=True)
        wait_until(lambda: log.exists() and log.stat().st_size)
        worker.kill()
        assert any("no workers. Waiting" in line for line in sweep.stderr)
        scheduler.kill()
        said = sweep.communicate(timeout=120)[1]
    assert sweep.returncode == 2 and "Traceback" not in said
    assert said.count("scheduler was lost") == 1 and "repeat the command to resume" in said
