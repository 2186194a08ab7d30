import io
import re

import pandas as pd
import pytest

import fastaoi as fa
from tests.support import REPRODUCE, cli, cli_json

SYSTEM = "--mu 0.5,0.1 --freeze 1"


def test_the_main_job():
    text = cli(f"solve {SYSTEM} --k 5000").stdout
    assert "Erlang-5000" in text and "peak_p99.9" in text
    assert next(line for line in text.splitlines() if "aoi_mean" in line).split()[1:3] == [
        "3.40229662489",
        "3.7962962963",
    ]


def test_solve_as_json():
    found = cli_json("solve --mu 1,0.8,0.3 --loss 0.1,0,0.3 --service-order 1,4,1 --freeze-rate 4 --no-preempt")
    exact = fa.solve(
        fa.System([fa.Server(1, 0.1), fa.Server(0.8, 0, fa.Erlang(4)), fa.Server(0.3, 0.3)], 0.25, preempt=False)
    )
    assert (found["k"], found["freeze"], found["order2"], found["engine"]) == ("inf", 0.25, 4, "reduced")
    assert (found["aoi_mean"], found["peak_p90"]) == pytest.approx((exact.aoi.mean(), exact.peak.ppf(0.9)))
    assert not any(isinstance(value, dict | list) for value in found.values())


def test_moments_are_printed_where_percentiles_are_refused():
    found = cli_json(f"solve {SYSTEM} --k 1e12")
    assert found["aoi_p99"] is None and found["aoi_mean"] == pytest.approx(3.4022728626)
    result = cli("solve --mu 1,0.5 --freeze 1e-8 --k 5000 --engine sparse")
    assert result.exit_code == 2 and "too stiff" in result.stderr and "1.481481" in result.stdout


def test_flags_override_a_system_file_and_a_chain_solves(folder):
    (folder / "system.toml").write_text("servers = [0.5, 0.1]\nfreeze = 7\nk = 50")
    assert cli("export --system system.toml --freeze-rate 1 -o chain.npz").exit_code == 0
    assert cli_json("solve --chain chain.npz")["aoi_mean"] == pytest.approx(3.404677189700668)


def test_simulate():
    found = cli_json(f"simulate {SYSTEM} --updates 1e5 --seed 3 --engine auto")
    assert found["aoi_mean_low"] < found["exact_aoi_mean"] < found["aoi_mean_high"] < 3.5
    assert f"{found['peak_p99']:.6g}" in cli(f"simulate {SYSTEM} --updates 1e5 --seed 3").stdout


def test_optimize():
    assert round(cli_json("optimize --mu 1,1 --k 50")["best_freeze"], 4) == 0.2894
    assert "13.60 %" in cli("optimize --mu 1,0.7943 --k 50 --method golden").stdout
    assert "0 is best" in cli("optimize --mu 1,1 --metric peak_mean").stdout


def test_converge():
    found = cli_json(f"converge {SYSTEM} --orders 10,1000 --metric aoi_mean,delivery_rate --tolerance 1e-2")
    assert found["k"] == [10, 1000] and found["aoi_mean_rate"] == [None, pytest.approx(1, abs=0.02)]
    assert found["peak_cdf_distance_required_order"] == 50
    assert "3.40227286263" in cli(f"converge {SYSTEM} --no-distances --tolerance 1e-9").stdout


def test_sweep_prints_csv_or_json():
    line = "sweep --vary mu1=0.5 --vary μ2=0.1 --freeze 1 --vary k=1:50:3:log,∞ --vary preempt=yes,no"
    table = pd.read_csv(io.StringIO(cli(line).stdout), converters={"aoi_mean": float})
    assert table["k"].tolist()[::2] == [1, 7, 50, float("inf")] and table["aoi_mean"][4] == pytest.approx(3.4046771897)
    assert cli_json(line)["aoi_mean"] == table["aoi_mean"].tolist()


def test_a_failed_point_gives_exit_code_1(folder):
    (folder / "points.csv").write_text("mu1,mu2,freeze,k\n1,1,1,2\n1,1,1,inf\n")
    result = cli("sweep --points points.csv --engine sparse -o out.csv")
    assert result.exit_code == 1 and "point 1 (mu1=1, mu2=1, freeze=1, k=inf)" in result.stderr
    assert fa.load("out.csv")["aoi_mean"].notnull().values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve", "--mu"),
        ("solve --mu 1,x", "'x'"),
        ("solve --mu 1,nan", "mu2 must be .* nan"),
        ("solve --mu 1 --freeze -1", "freeze=0"),
        ("solve --mu 1 --k 2.5", "2.5"),
        ("solve --mu 1 --freeze 1 --freeze-rate 1", "Keep one"),
        ("solve --mu 1,1 --loss 0.1", "--loss has 1"),
        ("solve --mu 1 --metric age", "aoi_ or peak_"),
        ("solve --mu 1 --plot a.doc", ".png"),
        ("solve --mu 1 --freeze 1 --engine sparse", "k=inf"),
        ("solve --mu 1,1,1,1,1,1,1,1,1,1,1,1", "simulate"),
        ("solve --system none.toml", "cannot read"),
        ("converge --mu 1", "--freeze"),
        ("converge --mu 1 --freeze 1 --tolerance 0", "no order"),
        ("export --mu 1 --freeze 1 -o a.npz", "finite k"),
        ("export --mu 1 -o a.npz --format mtx", "does not match"),
        ("sweep --mu 1", "--vary"),
        ("sweep --mu 1 --vary freeze=0:1", "START:STOP:COUNT"),
        ("sweep --mu 1 --vary freeze=0:1:0.1", "not the step"),
        ("sweep --mu 1 --vary freeze=0:1:5:log", "above 0"),
        ("sweep --mu 1 --vary k=1 --vary K=2", "twice"),
        ("sweep --vary mu2=1", "mu1 is not among"),
    ],
)
def test_bad_input_exits_with_2(line, message, folder):
    result = cli(line)
    assert result.exit_code == 2 and re.search(message, result.stderr) and not result.stdout
    assert not list(folder.iterdir())


def test_reproduce(folder):
    rows = cli(REPRODUCE).stdout.splitlines()[-3:]
    assert [row.replace(" %", "").split()[-1] for row in rows] == ["10.00", "13.60", "0.2894"]
    assert len(list(folder.glob("figures/*.png"))) == len(list(folder.glob("figures/*.csv"))) == 5
    cdfs = pd.read_csv("figures/cdfs.csv")
    assert (
        set(cdfs["k"]) == {1, 10, 50, float("inf")} and (cdfs["aoi_cdf"] - cdfs["aoi_cdf_simulated"]).abs().max() < 3e-3
    )
    assert "--force" in cli(REPRODUCE).stderr
