"""Sweeps on a real Dask cluster of processes, on loopback."""

import os
import signal
import sys

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import fastaoi as fa
from fastaoi.sweeps import job
from tests.support import MAIN, cli

AXES = {"mu2": np.geomspace(0.01, 1, 60), "freeze": np.linspace(0, 2, 50), "preempt": [True, False]}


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


def test_a_users_rule_travels_to_the_workers(client):
    system = fa.System((1, 0.5), dispatch=lambda view: view.idle[-1:], arrivals=(1, 2))
    axes, metrics = {"freeze": [0, 0.5], "arrival1": [0.1, 9]}, ["aoi_mean", "peak2_p99"]
    xr.testing.assert_identical(fa.sweep(system, axes, metrics, client=client), fa.sweep(system, axes, metrics))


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
