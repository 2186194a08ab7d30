"""`fastaoi measure`, and the plots of a trace."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import fastaoi as fa
from fastaoi.plots import traces
from tests.support import cli, cli_json
from tests.traces.test_trace import brute_force, held

LATENCIES, TIMES = held()
LATENCIES[[50, 200, 201, 202]] = np.nan


@pytest.fixture(autouse=True)
def log(folder):
    rows = (f"{sent / 1000},{took:g}".replace("nan", "lost") for sent, took in zip(TIMES, LATENCIES, strict=True))
    (folder / "log.csv").write_text("\n".join(["sent_s,rtt_ms", *rows]))


def test_age_loss_and_outages():
    found, (ages, peaks) = cli_json("measure log.csv"), brute_force(LATENCIES, TIMES)
    assert (found["aoi_mean"], found["peak_mean"]) == pytest.approx((ages.mean(), peaks.mean()))
    assert found["aoi_p99"] == pytest.approx(np.quantile(ages, 0.99), abs=1)
    assert found["aoi_mean_low"] < ages.mean() < found["aoi_mean_high"]
    facts = {"probes": 400, "loss": 0.01, "lost_runs": 2, "outages": 2, "outage_max": 205, "interval": 10}
    assert {name: found[name] for name in facts} == pytest.approx(facts)
    printed = cli("measure log.csv")
    assert printed.stdout == f"{fa.read_trace('log.csv')}\n"
    assert "times from the column 'sent_s'" in printed.stderr


def test_other_intervals():
    means = [brute_force(LATENCIES[::step], TIMES[::step])[0].mean() for step in (1, 2, 3)]
    one, two = cli_json("measure log.csv --every 20"), cli_json("measure log.csv --every 20,30 --metric aoi_mean")
    assert [one["logged_aoi_mean"], one["aoi_mean"]] == pytest.approx(means[:2])
    assert two["every"] == [20, 30] and two["aoi_mean"] == pytest.approx(means[1:])
    last = cli("measure log.csv --every 20 --every 30 --metric aoi_mean").stdout.splitlines()[-1]
    assert last.split()[-2:] == [f"{mean:.6g}" for mean in means[1:]]
    assert "misses what happens between" in cli("measure log.csv --every 1").stderr


def test_a_log_with_no_times_needs_its_interval(folder):
    (folder / "list").write_text("5\n5\n5\n")
    refused = cli("measure list")
    assert refused.exit_code == 2 and "--probe-interval" in refused.stderr
    assert cli_json("measure list --probe-interval 10")["aoi_mean"] == pytest.approx(10)


def test_columns_and_their_units(folder):
    (folder / "odd.csv").write_text("a,b\n0,5\n1,5\n2,5\n")
    assert cli_json("measure odd.csv --latency-column b:ms --time-column a:s")["aoi_mean"] == pytest.approx(505)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--metric delivery_rate", "does not give"), ("--every 0", "above 0"), ("--probe-interval -1", "> 0")],
)
def test_bad_options(options, message):
    refused = cli(f"measure log.csv {options}")
    assert refused.exit_code == 2 and message in refused.stderr


def test_a_plot_is_not_overwritten_unasked(folder):
    assert cli("measure log.csv --plot log.png --every 20").exit_code == 0
    assert (folder / "log.png").read_bytes().startswith(b"\x89PNG")
    assert [cli(f"measure log.csv --plot log.png {force}").exit_code for force in ("", "--force")] == [2, 0]


def test_the_log_is_drawn_with_its_outages_and_lost_probes():
    ax = traces.log(fa.Trace(LATENCIES, TIMES), Figure().add_subplot(), "$a$")
    assert ax.lines[1].get_xdata().tolist() == [500, 2000, 2010, 2020]
    spans = [path.get_extents().intervalx.tolist() for path in ax.collections[0].get_paths()]
    assert spans == [[1000, 1205], [3000, 3095]]
    assert traces.log(fa.Trace(LATENCIES), Figure().add_subplot(), "a").get_xlabel() == "probe"


def test_the_plots_of_a_law_take_a_trace():
    trace, ages = fa.Trace(LATENCIES, TIMES), brute_force(LATENCIES, TIMES)[0]
    cdf, tail, pdf = (draw(trace, Figure().add_subplot()) for draw in (fa.plots.cdf, fa.plots.tail, fa.plots.pdf))
    assert cdf.get_legend_handles_labels()[1] == ["measured AoI", "measured peak AoI"]
    x, y = tail.lines[0].get_data()
    assert y == pytest.approx((ages > x[:, None]).mean(axis=1), abs=0.05)
    x, y = pdf.lines[0].get_data()
    assert y.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.01)
