"""`fastaoi measure`, and the plots of a trace."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import fastaoi as fa
from fastaoi.plots import figures
from fastaoi.traces.trace import Timer, line_up, metrics_of_age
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


@pytest.fixture
def pair(folder):
    """Two steady links, of 20 and 50 ms, that were logged together."""
    for name, latency in (("a.csv", 20), ("b.csv", 50)):
        rows = (f"{1_700_000_000_000 + 10 * probe},{latency}" for probe in range(2001))
        (folder / name).write_text("\n".join(["sent_ms,rtt_ms", *rows]))


def test_several_logs(pair):
    copies = cli_json("measure a.csv b.csv --every 40,100 --metric aoi_mean")
    assert copies["aoi_mean"] == copies["link1_aoi_mean"] == pytest.approx([40, 70])
    assert copies["link2_aoi_mean"] == pytest.approx([70, 100])
    assert (copies["packets_per_second"], copies["in_step"], copies["link2_probes"]) == ([50, 20], True, 2001)
    turns = cli_json("measure a.csv b.csv --every 100 --alternate --metric aoi_mean")
    assert (turns["aoi_mean"], turns["packets_per_second"]) == (pytest.approx((130 * 85 + 70 * 85) / 200), 10)
    assert cli_json("measure a.csv b.csv --metric aoi_mean")["every"] == 10


def test_the_report_of_several_logs(pair):
    lines = cli("measure a.csv b.csv --every 40 --metric aoi_mean").stdout.splitlines()
    assert {
        "Logs    in step, over the 20000 ms that they share",
        "Packets  50 a second, with a tick every 40 ms",
    } <= set(lines)
    assert lines[-2].endswith("a.csv alone   b.csv alone")
    assert lines[-1].split() == ["aoi_mean", "40", "40", "40", "40", "70"]
    apart = cli("measure a.csv log.csv b.csv --every 400 --metric aoi_mean").stdout
    assert "a.csv with b.csv and log.csv repeat independently" in apart


@pytest.mark.parametrize("logs", ["a.csv", "b.csv a.csv"])
def test_a_limit(pair, logs):
    advice = cli_json(f"measure {logs} --at-most aoi_mean=60.01 --metric peak_mean")
    assert advice["every_low"] == advice["every"] == advice["every_high"] == pytest.approx(80, rel=0.005)
    assert (advice["aoi_mean"], advice["peak_mean"]) == pytest.approx((60, 100), rel=0.005)
    assert f"of {advice['every']:g} ms keeps the limit" in cli(f"measure {logs} --at-most aoi_mean=60.01").stdout


def test_logs_with_no_units_that_seem_to_differ(folder):
    for name, latency in (("a", 20), ("b", 0.02)):
        (folder / name).write_text(f"{latency}\n" * 50)
    printed = cli("measure a b --probe-interval 100 --metric aoi_mean")
    assert "differ 1,000-fold" in printed.stderr and "0.02 per unit of time" in printed.stdout


def test_a_dead_link_has_no_age_alone(pair, folder):
    rows = (f"{1_700_000_000_000 + 10 * probe},{'lost' if probe else 5}" for probe in range(2001))
    (folder / "dead.csv").write_text("\n".join(["sent_ms,rtt_ms", *rows]))
    both = cli_json("measure a.csv dead.csv --every 40 --metric aoi_p50")
    assert (both["aoi_p50"], both["link2_aoi_p50"]) == (pytest.approx(40, rel=0.01), None)


def test_age_is_drawn_against_the_interval(pair):
    timer = Timer(line_up([fa.read_trace("a.csv"), fa.read_trace("b.csv")], ["a", "b"]))
    (ax,) = figures.measured_figure(timer, [80], metrics_of_age(["aoi_mean"]), {"aoi_mean": 60}).axes
    for line, latency in zip(ax.lines, (20, 20, 50), strict=False):
        assert line.get_ydata() == pytest.approx(latency + line.get_xdata() / 2)
    assert [line.get_label() for line in ax.lines] == ["a copy on every link", "a", "b", "limit, kept at 80"]
    assert ax.get_ylabel() == "mean AoI (ms)"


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
    [
        ("--metric delivery_rate", "does not give"),
        ("--every 0", "above 0"),
        ("--probe-interval -1", "> 0"),
        ("--every 20 --at-most aoi_p99=300", "Keep one"),
        ("--at-most aoi_mean=1", "can be reached is aoi_mean="),
    ],
)
def test_bad_options(options, message):
    refused = cli(f"measure log.csv {options}")
    assert refused.exit_code == 2 and message in refused.stderr


def test_a_plot_is_not_overwritten_unasked(folder):
    assert cli("measure log.csv --plot log.png --every 20").exit_code == 0
    assert (folder / "log.png").read_bytes().startswith(b"\x89PNG")
    assert [cli(f"measure log.csv --plot log.png {force}").exit_code for force in ("", "--force")] == [2, 0]


def test_the_log_is_drawn_with_its_outages_and_lost_probes():
    ax = figures.draw_log(fa.Trace(LATENCIES, TIMES), Figure().add_subplot(), "$a$")
    assert ax.lines[1].get_xdata().tolist() == [500, 2000, 2010, 2020]
    spans = [path.get_extents().intervalx.tolist() for path in ax.collections[0].get_paths()]
    assert spans == [[1000, 1205], [3000, 3095]]
    assert figures.draw_log(fa.Trace(LATENCIES), Figure().add_subplot(), "a").get_xlabel() == "probe"


def test_the_plots_of_a_law_take_a_trace():
    trace, ages = fa.Trace(LATENCIES, TIMES), brute_force(LATENCIES, TIMES)[0]
    cdf, tail, pdf = (draw(trace, Figure().add_subplot()) for draw in (fa.plots.cdf, fa.plots.tail, fa.plots.pdf))
    assert cdf.get_legend_handles_labels()[1] == ["measured AoI", "measured peak AoI"]
    x, y = tail.lines[0].get_data()
    assert y == pytest.approx((ages > x[:, None]).mean(axis=1), abs=0.05)
    x, y = pdf.lines[0].get_data()
    assert y.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.01)
