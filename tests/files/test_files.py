"""System files, exported chains, and files stored by earlier releases."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import io, sparse

import fastaoi as fa
from fastaoi.files import formats
from fastaoi.sweeps import job
from tests.support import MAIN, ROOT, assert_same_laws, cli, one_at_a_time

STORED = ROOT / "tests" / "stored" / "version-1"
EXPORT = "export --mu 0.5,1 --loss 0.1,0 --freeze 1 --k 3 -o"
EXPORTED = fa.System([fa.Server(0.5, 0.1), 1], 1, 3)
TOML = """freeze = 0.3
k = inf

[[servers]]
rate = 1
initial = [0.75, 0.25]
generator = [[-3, 0], [0, -0.5]]

[[servers]]
rate = 0.5
loss = 0.1
order = 2
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_system_file(encoding, folder):
    (folder / "system.toml").write_text(TOML, encoding, newline="\r\n")
    shape = fa.PhaseType([0.75, 0.25], [[-3, 0], [0, -0.5]])
    assert fa.load("system.toml") == fa.System([fa.Server(1, 0, shape), fa.Server(0.5, 0.1, fa.Erlang(2))], 0.3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("loss", "los", "server 2: unknown key 'los' on line 11. Did you mean 'loss'"),
        ("freeze", "freez", "'freez' on line 1. Did you mean 'freeze'"),
        ("order = 2", "preempt = false", "Move it above"),
        ("rate = 0.5", "rate = 0,5", "line 10"),
        ("rate = 0.5", "rate = -1", "server 2: rate .* got -1"),
        ("rate = 1\n", "", "server 1: rate is missing"),
        ("order = 2", "order = 2\nscv = 3", "order and scv"),
        ("0.75", "0.7", "server 1: initial"),
        ("k = inf", "format_version = 4", "Upgrade"),
    ],
)
def test_a_bad_system_file_names_the_place(old, new, message, folder):
    (folder / "system.toml").write_text(TOML.replace(old, new))
    with pytest.raises(ValueError, match=f"system.toml: .*{message}"):
        fa.load("system.toml")


def test_npz(folder):
    assert cli(EXPORT, "chain.npz").exit_code == 0
    built, loaded = fa.build_chain(EXPORTED), fa.load("chain.npz")
    assert loaded.labels == list(built.labels) and (sparse.load_npz("chain.npz") != built.generator).nnz == 0
    assert_same_laws(fa.solve(loaded), fa.solve(EXPORTED))
    assert "--force" in cli(EXPORT, "chain.npz").stderr


def test_matrix_market(folder):
    assert cli(EXPORT, "chain.mtx").exit_code == 0
    states = pd.read_csv("chain.mtx.states.csv")
    chain = fa.AbsorbingChain(io.mmread("chain.mtx"), states["initial"], states["success"], states["aoi_states"])
    assert_same_laws(fa.solve(chain), fa.solve(EXPORTED))


def test_storms_format(folder):
    assert cli(EXPORT, "chain", "--format", "storm").exit_code == 0
    rows, columns, rates = np.loadtxt("chain.tra", skiprows=1).T
    full, built = sparse.coo_array((rates, (rows.astype(int), columns.astype(int)))).toarray(), fa.build_chain(EXPORTED)
    np.testing.assert_allclose((full - np.diag(full.sum(axis=1)))[:-2, :-2], built.generator.toarray(), atol=1e-14)
    np.testing.assert_array_equal(full[:-2, -2], built.success)
    assert f"{len(built.initial)} ok" in (folder / "chain.lab").read_text().splitlines()


@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "a.npz", "a.txt"])
@pytest.mark.parametrize("content", [None, b"", b"mu1,k\n1,2\n", b"PK\x03\x04"])
def test_load_refuses_other_files(name, content, folder):
    if content is not None:
        (folder / name).write_bytes(content)
    with pytest.raises(ValueError, match=name):
        fa.load(name)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_newer_format_is_refused(name, folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(formats, "version_for", lambda system, names: 99)
        fa.sweep(MAIN, {"k": [1]}, out=name)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        fa.load(name)


@pytest.mark.parametrize("name", ["grid.csv", "grid.parquet"])
def test_stored_results_still_open(name):
    xr.testing.assert_allclose(fa.load(STORED / name), fa.sweep(MAIN, {"mu2": [0.1, 1], "k": [1, np.inf]}), rtol=1e-10)


def test_a_stored_chain_still_opens():
    assert_same_laws(fa.solve(fa.load(STORED / "chain.npz")), fa.solve(EXPORTED))


def test_a_stored_checkpoint_still_resumes(folder, monkeypatch):
    shutil.copytree(STORED / "grid.csv.partial", "grid.csv.partial")
    sizes, solve = [], job.Job.solve
    monkeypatch.setattr(
        job.Job, "solve", lambda self, points, out: sizes.append(points.size) or solve(self, points, out)
    )
    resumed = fa.sweep(MAIN, {"mu2": [0.1, 1], "k": [1, np.inf]}, out="grid.csv")
    xr.testing.assert_allclose(resumed, fa.load(STORED / "grid.csv"), rtol=1e-10)
    assert sum(sizes) == 2


def test_a_csv_whose_columns_were_moved_loses_nothing(folder):
    grid = fa.sweep(MAIN, {"mu2": [0.1, 1], "k": [1, 2]}, out="out.csv")
    pd.read_csv("out.csv").iloc[:, ::-1].assign(note="x").to_csv("moved.csv", index=False)
    table = fa.load("moved.csv")
    assert table["mu2"].values.tolist() == [0.1, 0.1, 1, 1] and table["k"].values.tolist() == [1, 2, 1, 2]
    np.testing.assert_allclose(table["aoi_mean"], grid["aoi_mean"].values.ravel())


WIDER = fa.System((0.5, 0.1), 1.0, 50, dispatch="replicate", arrivals=(0.5, 1.0), buffer=True)
WIDER_SWEEP = {"dispatch": ["replace_own", "fastest_idle"], "arrival1": [0.1, 1]}, ["aoi_mean", "peak2_p99"]


@pytest.mark.parametrize("name", ["grid.csv", "grid.parquet"])
def test_stored_results_of_version_2_still_open(name):
    xr.testing.assert_allclose(fa.load(STORED.with_name("version-2") / name), fa.sweep(WIDER, *WIDER_SWEEP), rtol=1e-9)


@pytest.mark.parametrize("name", ["policies.csv", "policies.parquet"])
def test_stored_policies_shapes_and_penalties_still_open(name):
    axes = {"policy": ["zero wait", "freeze/preempt"], "scv1": [0.5, 4]}
    fresh = fa.sweep(fa.System((0.5, 0.1), 1.0), axes, ["aoi_mgf@0.01", "utilization2"])
    xr.testing.assert_allclose(fa.load(STORED.with_name("version-2") / name), fresh, rtol=1e-9)


def test_stored_system_files_still_open():
    assert fa.load(STORED / "system.toml") == fa.System(
        [fa.Server(1, 0, fa.fit_service(4)), fa.Server(0.5, 0.1, fa.Erlang(2))], 0.25, 7, False
    )
    assert fa.load(STORED.with_name("version-2") / "system.toml") == WIDER


def test_a_stored_checkpoint_of_version_2_still_resumes(folder, capsys):
    shutil.copytree(STORED.with_name("version-2") / "own-rule.csv.partial", "own-rule.csv.partial")
    system, axes = fa.System((0.5, 0.1), 1.0, dispatch=one_at_a_time), {"mu2": [0.1, 0.2, 1, 2]}
    xr.testing.assert_allclose(fa.sweep(system, axes, out="own-rule.csv"), fa.sweep(system, axes), rtol=1e-10)
    assert "after 2 of 4" in capsys.readouterr().err


TIMED = fa.System(
    [fa.Server(1, channel=fa.outages(20, 2, order=2, speed=0.1, loss=0.5)), 0.5], 0.6, periodic=True, schedule=(0, 1, 0)
)
TIMED_AXES = {"up1": [10, 100], "down1": [1, 3]}
LIMITED = {"optimize": "generation_rate", "at_most": {"aoi_mean": 5}}


@pytest.mark.parametrize("name", ["limited.csv", "limited.parquet"])
def test_stored_results_of_version_3_still_open(name):
    stored = fa.load(STORED.with_name("version-3") / name)
    xr.testing.assert_allclose(stored, fa.sweep(TIMED, TIMED_AXES, **LIMITED), rtol=1e-6)
    assert stored.attrs["optimize"] == "generation_rate" and "aoi_mean" in stored.attrs["at_most"]


def test_a_stored_system_and_checkpoint_of_version_3_still_open(folder, capsys):
    assert fa.load(STORED.with_name("version-3") / "system.toml") == TIMED
    shutil.copytree(STORED.with_name("version-3") / "limited.csv.partial", "limited.csv.partial")
    resumed = fa.sweep(TIMED, TIMED_AXES, out="limited.csv", **LIMITED)
    xr.testing.assert_allclose(resumed, fa.sweep(TIMED, TIMED_AXES, **LIMITED), rtol=1e-6)
    assert "after 2 of 4" in capsys.readouterr().err


def test_a_file_has_the_first_version_that_can_hold_it(folder):
    fa.sweep(MAIN, {"k": [1]}, out="old.csv"), fa.sweep(MAIN, {"k": [1]}, "aoi1_mean", out="new.csv")
    old, new = (pd.read_csv(name) for name in ("old.csv", "new.csv"))
    assert list(old) == ["k", "aoi_mean", "peak_mean", "mu1", "mu2", "freeze", "preempt", "fastaoi_format"]
    assert (old["fastaoi_format"][0], new["fastaoi_format"][0]) == (1, 2)


def test_labels_of_version_1_stay_text_though_they_are_now_names(folder):
    (folder / "old.csv").write_text(
        "point,buffer,share1,aoi2_mean,k,aoi_mean,mu1,fastaoi_format\n0,big,007,x,1,2.5,1,1\n"
    )
    table = fa.load("old.csv")
    assert [table[name].item() for name in ("buffer", "share1", "aoi2_mean")] == ["big", "007", "x"]
    assert list(table.data_vars) == ["aoi_mean"]
