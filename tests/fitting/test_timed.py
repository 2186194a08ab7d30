"""Fits to made-up timed logs, judged against their replay, and what the commands say of them."""

import math
import warnings
from unittest import mock

import numpy as np
import pytest

import fastaoi as fa
from fastaoi.fitting import quality
from tests.support import cli, cli_json
from tests.traces.links import link, write

HELD, LOST = link(1), link(2, loses=True)
LOGS = {
    "held": HELD,
    "lost": LOST,
    "rare and long": link(3, 60_000, up=20_000, down=600),
    "frequent": link(4, up=400, down=80),
    "probed slowly": link(5, 8000, interval=50.0, down=250),
    "held and lost": fa.Trace(HELD.latencies + 0 * LOST.latencies, HELD.times),
}


def fitted(trace, **options):
    """The server, and the notices."""
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", UserWarning)
        return fa.fit_server(trace, **options), " ".join(str(notice.message) for notice in notices)


@pytest.fixture(scope="module")
def fits():
    return {name: fitted(trace) for name, trace in LOGS.items()}


@pytest.fixture
def logs(folder):
    write(link(6, 2000, up=1000), folder / "held.csv")
    write(link(7, 2000, up=1000, loses=True), folder / "lost.csv")
    return folder


def assert_near_the_replay(system, traces, mean=1.1):
    solved, replayed = fa.solve(system).aoi, fa.simulate(system, 200_000, latencies=traces).aoi
    assert abs(math.log(solved.mean() / replayed.mean())) < math.log(mean)
    assert abs(math.log(solved.ppf(0.99) / replayed.ppf(0.99))) < math.log(1.3)


def up_and_down(server):
    """From the generator alone: the mean stay in condition 0, and the mean time away from it."""
    generator = np.array(server.channel.generator)
    up = -1 / generator[0, 0]
    return up, up * generator[0, 1:] @ np.linalg.solve(-generator[1:, 1:], np.ones(len(generator) - 1))


@pytest.mark.filterwarnings("ignore:.*ticks were dropped")
@pytest.mark.parametrize("policy", [{}, {"freeze": 40, "dispatch": "replace_oldest"}, {"freeze": 60, "periodic": True}])
@pytest.mark.parametrize("name", LOGS)
def test_a_fitted_link_is_near_its_replay(name, policy, fits):
    server, notices = fits[name]
    is_hard = name == "frequent"  # it is down for a sixth of the time, which leaves few phases for the service
    assert_near_the_replay(fa.System([server], **policy), [LOGS[name]], 1.15 if is_hard else 1.1)
    assert is_hard or not notices


def test_a_pair_of_fitted_links_is_near_its_replay(fits):
    names = "held", "probed slowly"
    assert_near_the_replay(fa.System([fits[name][0] for name in names], preempt=False), [LOGS[name] for name in names])


@pytest.mark.parametrize(("name", "speed", "loss"), [("held", 0, 0), ("lost", 1, 1)])
def test_the_fit_finds_the_outages_that_made_the_log(name, speed, loss, fits):
    server, _ = fits[name]
    assert up_and_down(server) == pytest.approx((2000, 150), rel=0.3)
    assert 1 / server.rate == pytest.approx(20, rel=0.06) and server.loss == 0
    assert server.channel.speeds[1:] == pytest.approx([speed] * (len(server.channel.speeds) - 1), abs=0.03)
    assert set(server.channel.losses[1:]) == {loss}


def test_sending_again_does_not_escape_an_outage_as_it_would_a_slow_draw(fits):
    with pytest.warns(UserWarning, match="correlated"):
        drawn = fa.fit_server(fa.Trace(HELD.latencies), order=10)

    def gain(server):
        waiting, resending = fa.System([server]), fa.System([server], 40, dispatch="replace_oldest")
        return fa.solve(waiting).aoi.ppf(0.99) / fa.solve(resending).aoi.ppf(0.99)

    assert drawn.channel is None and gain(drawn) > 2 and gain(fits["held"][0]) < 1.1


@pytest.mark.parametrize("interval", [200.0, 1000.0])
def test_sparse_probes_keep_their_share_of_slow_ones(interval):
    random = np.random.default_rng(1)
    latencies = 2.4 + random.gamma(3, 0.35, 292)
    latencies[random.choice(292, 40, replace=False)] = random.uniform(10, 110, 40)
    trace = fa.Trace(latencies, interval * np.arange(292), unit="ms")
    server, notices = fitted(trace)
    up, down = up_and_down(server)
    assert down / (up + down) == pytest.approx(40 / 292, rel=0.15)
    assert_near_the_replay(fa.System([server]), [trace], 1.3)
    assert "too sparse" in notices and f"every {5 * np.median(latencies):.3g} ms" in notices
    assert "--fit-order" not in notices


def test_a_sparse_sample_of_a_log_is_fitted_near_the_whole_log():
    whole = link(1, 400_000, 2.0, up=300, down=50, base=2.0)
    server, _ = fitted(fa.Trace(whole.latencies[::250], whole.times[::250]))
    assert_near_the_replay(fa.System([server]), [whole])


@pytest.mark.parametrize("is_one_outage", [False, True])
def test_outages_of_thousands_of_latencies_are_checked_on_a_short_chain(is_one_outage):
    """With an exact timeout, the solver would step through thousands of them."""
    random = np.random.default_rng(0)
    latencies = 2 + random.gamma(3, 0.3, 646)
    latencies[200 + np.arange(210) if is_one_outage else random.choice(646, 210, replace=False)] = np.nan
    trace = fa.Trace(latencies, 1000 * np.arange(646))
    with mock.patch.object(quality, "solve", wraps=fa.solve) as solve:
        _, notices = fitted(trace)
    assert solve.call_args.args[0].k == 1 and "could not be checked" not in notices
    assert is_one_outage or "poor" not in notices


@pytest.mark.parametrize("loss", ["", "--loss 0.1"])
def test_the_check_the_report_and_the_plot_share_one_replay_of_each_policy(folder, loss):
    write(link(5, 1000, loses=True), folder / "a.csv")
    with mock.patch.object(quality, "simulate", wraps=fa.simulate) as simulate:
        cli(f"fit a.csv --fit-order 4 --plot fit.png {loss}")
    assert simulate.call_count == len(quality.POLICIES)


def test_lone_losses_are_a_chance_of_loss():
    trace = fa.Trace(np.where(np.random.default_rng(0).random(20_000) < 0.1, np.nan, HELD.latencies), HELD.times)
    server = fa.fit_server(trace)
    assert server.loss == pytest.approx(0.1, abs=0.01) and not any(server.channel.losses)
    assert_near_the_replay(fa.System([server]), [trace])


@pytest.mark.parametrize("loss", [0, 0.2])
def test_a_loss_that_is_given_replaces_the_logs(loss):
    server, notices = fitted(LOGS["held and lost"], loss=loss)
    assert server.loss == loss and not any(server.channel.losses) and "poor" not in notices
    assert up_and_down(server) == pytest.approx((2000, 150), rel=0.3)


def test_the_unit_of_time_does_not_matter(fits):
    unit = 1e-3
    scaled = fa.fit_server(fa.Trace(HELD.latencies * unit, HELD.times * unit))
    one, other = (fa.solve(fa.System([server])).aoi for server in (fits["held"][0], scaled))
    assert (other.mean() / unit, other.ppf(0.99) / unit) == pytest.approx((one.mean(), one.ppf(0.99)), rel=1e-3)


def test_a_pause_in_logging_is_not_fitted_as_an_outage(fits):
    with pytest.warns(UserWarning, match="paused"):
        paused = fa.Trace(HELD.latencies, HELD.times + 1e6 * (HELD.times > 70_000))
    assert up_and_down(fa.fit_server(paused)) == pytest.approx(up_and_down(fits["held"][0]), rel=1e-6)


def test_a_log_with_no_outages_gives_a_server_with_none():
    trace = link(9, 2000, up=1e12)
    server, notices = fitted(trace)
    assert server.channel is None and "no outages, too few" in notices
    assert_near_the_replay(fa.System([server]), [trace])


@pytest.mark.parametrize(
    ("options", "made", "notice"),
    [
        ("--fit-order 1", {"up": 1e12}, "The fit is poor"),
        ("--fit-order 4", {"up": 15_000}, "too few to tell"),
        ("--fit-order 4", {"interval": 200.0, "up": 500}, "too sparse to tell"),
        ("--fit-order 4 --independent", {}, "correlated"),
    ],
)
@pytest.mark.parametrize("command", ["fit", "solve", "optimize"])
def test_every_command_that_fits_says_what_may_mislead(command, options, made, notice, folder):
    write(link(10, 100 if "interval" in made else 2000, **made), folder / "log.csv")
    result = cli(f"{command} --latencies log.csv {options} --json")
    assert result.exit_code == 0 and result.stderr.count(notice) == 1


@pytest.mark.parametrize("command", ["fit", "solve", "optimize"])
def test_every_command_says_when_a_fit_to_samples_is_poor(command, folder):
    np.savetxt("samples.txt", 20 + np.random.default_rng(0).lognormal(1, 0.5, 2000))
    result = cli(f"{command} --latencies samples.txt")
    assert result.exit_code == 0 and "percentile 99" in result.stderr and "--fit-order" in result.stderr


def test_the_report_of_a_fit_shows_the_model_beside_the_replay(logs):
    found, trace = cli_json("fit lost.csv -o links.toml"), fa.read_trace("lost.csv")
    system, is_lost = fa.load("links.toml"), np.isnan(trace.latencies)
    assert system.servers == (fa.fit_server(trace),)
    assert found["server1_interval"] == 10 and found["server1_outages"] == 0
    assert found["server1_lost_runs"] == (np.diff(is_lost.astype(int), prepend=0) > 0).sum()
    resending = system.replace(freeze=2 * np.nanmedian(trace.latencies), dispatch="replace_oldest")
    for name, own in (("aoi", system), ("resending_aoi", resending)):
        for side, law in (
            ("fitted", fa.solve(own).aoi),
            ("measured", fa.simulate(own, 200_000, 1, latencies=[trace]).aoi),
        ):
            pair = found[f"server1_{side}_{name}_mean"], found[f"server1_{side}_{name}_p99"]
            assert pair == pytest.approx((law.mean(), law.ppf(0.99)), rel=1e-7 if side == "fitted" else 0.02)
    text = cli("fit lost.csv").stdout
    assert "replay" in text and "sending again" in text


def test_the_simulate_command_replays_beside_the_fit(logs):
    found = cli_json("simulate --latencies held.csv --freeze 30 --updates 1e5 --engine auto")
    trace = fa.read_trace("held.csv")
    replayed = fa.simulate(fa.System([0.05], 30), 100_000, 1, latencies=[trace]).aoi
    assert found["aoi_mean"] == pytest.approx(replayed.mean(), rel=0.01)
    assert found["exact_aoi_mean"] == pytest.approx(replayed.mean(), rel=0.1)


def test_independent_ignores_the_times_of_a_log(logs):
    np.savetxt("samples.txt", fa.read_trace("held.csv").latencies)
    timed, bare = (
        cli_json(f"solve --fit-order 4 --latencies {name}") for name in ("held.csv --independent", "samples.txt")
    )
    assert timed == bare and "up1" not in timed
    refused = cli("solve --latencies held.csv --independent --probe-interval 10")
    assert refused.exit_code and "Keep one" in refused.stderr


def test_a_probe_interval_gives_times_to_bare_samples(logs):
    np.savetxt("samples.txt", fa.read_trace("held.csv").latencies)
    given, logged = (cli_json(f"solve --latencies {name}") for name in ("samples.txt --probe-interval 10", "held.csv"))
    assert given == logged and "up1" in given


@pytest.mark.parametrize("command", ["solve", "simulate --updates 1e5"])
@pytest.mark.parametrize("loss", [0, 0.3])
def test_the_loss_option_replaces_the_loss_of_a_log(command, loss, logs):
    found = cli_json(f"{command} --latencies lost.csv --loss {loss}")
    assert found["delivery_rate"] / found["generation_rate"] == pytest.approx(1 - loss, abs=0.01)
    assert found["generation_rate"] == pytest.approx(1 / 20, rel=0.06)
