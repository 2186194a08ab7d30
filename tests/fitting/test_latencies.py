"""Fitted servers, and simulation from the data, against the exact ages for independent draws."""

import json
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fastaoi as fa
from fastaoi.plots import figures
from tests.support import cli

RANDOM, N = np.random.default_rng(7), 1500
SAMPLES = {
    "lognormal": RANDOM.lognormal(3, 1, N),
    "pareto": 20 * (1 + RANDOM.pareto(2.2, N)),
    "shifted": 18 + RANDOM.lognormal(1.5, 1, N),
    "bimodal": np.where(RANDOM.random(N) < 0.8, RANDOM.normal(20, 2, N), RANDOM.normal(80, 8, N)),
}


@cache
def fitted(name):
    return fa.fit_server(SAMPLES[name])


def exact(*traces):
    """The mean and 99th percentile of AoI under zero wait, from every pair of successive latencies."""

    def one_sf(samples):
        # Over a cycle, the age rises from one latency to the sum of it and the next.
        sums, firsts = np.sort(np.add.outer(samples, samples).ravel()), np.sort(samples)

        def excess(values):
            above = np.append(values[::-1].cumsum()[::-1], 0)
            return lambda x: (above[at := np.searchsorted(values, x)] - (len(values) - at) * x) / len(values)

        of_sums, of_firsts = excess(sums), excess(firsts)
        return lambda x: (of_sums(x) - of_firsts(x)) / samples.mean()

    each, top = list(map(one_sf, traces)), 2 * max(map(max, traces))

    def sf(x):
        return np.prod([one(x) for one in each], axis=0)

    ages = np.linspace(0, top, 200_001)
    return np.trapezoid(sf(ages), ages), optimize.brentq(lambda x: sf(x) - 0.01, 0, top)


@pytest.mark.parametrize("names", [("lognormal", "pareto"), ("shifted", "bimodal"), ("pareto",), ("bimodal",)])
def test_fitted_servers_give_the_ages_of_the_samples(names):
    traces = [SAMPLES[name] for name in names]
    servers = list(map(fitted, names))
    for server, samples in zip(servers, traces, strict=True):
        assert server.service.order <= 40 and 1 / server.rate == pytest.approx(samples.mean(), rel=1e-14)
    aoi, (mean, p99) = fa.solve(fa.System(servers, preempt=False)).aoi, exact(*traces)
    assert aoi.mean() == pytest.approx(mean, rel=0.01) and aoi.ppf(0.99) == pytest.approx(p99, rel=0.03)


def test_a_fit_invents_no_tail():
    samples = 21 + np.random.default_rng(0).gamma(2, 3, N).clip(max=25)
    assert fa.solve(fa.System([fa.fit_server(samples)])).aoi.isf(1e-4) < 1.2 * 2 * samples.max()


@pytest.mark.parametrize(("freeze", "preempt"), [(0, True), (10, True), (10, False)])
def test_two_fitted_servers_match_a_run_on_their_samples_under_the_other_policies(freeze, preempt):
    traces = [SAMPLES["shifted"], SAMPLES["bimodal"]]
    system = fa.System([fitted("shifted"), fitted("bimodal")], freeze, preempt=preempt)
    assert fa.solve(system).aoi.mean() == pytest.approx(fa.simulate(system, latencies=traces).aoi.mean(), rel=0.015)


@pytest.mark.filterwarnings("ignore:The fit is")
@pytest.mark.parametrize("order", [1, 2, 3, 7, 100])
def test_a_fit_is_deterministic_keeps_its_order_and_ignores_the_unit(order):
    server = fa.fit_server(SAMPLES["bimodal"], order, loss=0.1)
    assert server == fa.fit_server(SAMPLES["bimodal"].tolist(), order, 0.1)
    assert server.service.order <= order and server.loss == 0.1
    assert fa.fit_server(SAMPLES["bimodal"] * 1e-9, order).service.scv == pytest.approx(server.service.scv, rel=1e-3)


def test_a_law_is_fitted():
    assert fa.fit_server(stats.gamma(5, scale=2)) == fa.Server(0.1, service=fa.Erlang(5))
    assert fa.fit_server(stats.expon(scale=4)) == fa.Server(0.25)
    for law in (stats.lognorm(1.2), stats.pareto(3), stats.poisson(9)):
        mean_aoi = law.mean() + law.moment(2) / (2 * law.mean())
        assert fa.solve(fa.System([fa.fit_server(law)])).aoi.mean() == pytest.approx(mean_aoi, rel=0.02)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1.0] * 30 + [-2], "row 30.*-2 is negative"),
        ([1.0] * 30 + [np.inf], "row 30.*infinite"),
        ([1.0] * 30 + ["slow"], "row 30.*'slow'"),
        ([1, 2, 3], "3 latencies, and at least 20"),
        ([0] * 30, "all 30 latencies are 0"),
        (np.ones((30, 2)), r"shape \(30, 2\)"),
        ("rtt.csv", "Read the file first"),
        (stats.norm(20, 1), "support starts at -inf"),
        (stats.pareto(1.5), "variance is inf"),
        (stats.lognorm, "Freeze it"),
    ],
)
def test_bad_data_is_refused(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fa.fit_server(data)


@pytest.mark.parametrize(
    ("data", "notice", "mean"),
    [
        ([5.0] * 30, "constant", 5),
        (np.random.default_rng(0).permutation([0, 0, 1, 3] * 50), "100 of 200 latencies are 0", 1),
        (pd.Series([None, *SAMPLES["shifted"]], dtype="Float64"), "1 of 1,501", SAMPLES["shifted"].mean()),
        (np.repeat(SAMPLES["shifted"], 4), r"correlation 0\.7[45]", SAMPLES["shifted"].mean()),
    ],
)
def test_odd_samples_get_a_notice(data, notice, mean):
    with pytest.warns(UserWarning, match=notice):
        assert 1 / fa.fit_server(data).rate == pytest.approx(mean)


def test_a_poor_fit_gets_a_notice():
    with pytest.warns(UserWarning, match=r"-2\d % off"):
        fa.fit_server(stats.pareto(2.1))


def test_a_fit_that_is_poor_only_for_a_timeout_says_by_how_much():
    samples = 0.9 + np.random.default_rng(0).exponential(0.1, 5000)
    with pytest.warns(UserWarning, match="not compared under the policy that you solve") as notices:
        server = fa.fit_server(samples)
    percent, period = map(float, re.search(r"(\d+) % off .* every ([\d.]+)\. ", str(notices[0].message)).groups())
    system = fa.System([server], period, periodic=True, dispatch="replace_oldest")
    drawn = fa.simulate(system, 100_000, latencies=[samples]).aoi.mean()
    assert 100 * (fa.solve(system).aoi.mean() / drawn - 1) == pytest.approx(percent, abs=1) and percent > 10


def test_independent_samples_get_no_notice():
    with warnings.catch_warnings(action="error"):
        assert fa.fit_server(SAMPLES["pareto"]).loss == 0


def test_a_run_serves_from_samples_a_law_a_constant_or_its_own_law():
    traces = [SAMPLES["shifted"], SAMPLES["bimodal"]]
    run, (mean, p99) = fa.simulate(fa.System((2, 1), preempt=False), latencies=traces), exact(*traces)
    assert run.aoi.mean() == pytest.approx(mean, rel=2e-3) and run.aoi.ppf(0.99) == pytest.approx(p99, rel=1e-2)
    system = fa.System([fa.Server(1, 0.2, fa.Erlang(3)), 0.5], 0.3)
    plain = fa.System([fa.Server(1, 0.2), 0.5], 0.3)
    runs = [fa.simulate(plain, 300_000, latencies=[stats.gamma(3, scale=1 / 3), None]) for _ in range(2)]
    assert runs[0].aoi.mean() == runs[1].aoi.mean() == pytest.approx(fa.solve(system).aoi.mean(), rel=5e-3)
    steady = fa.simulate(fa.System([1], freeze=5), 1000, latencies=[2])
    assert (steady.aoi.mean(), steady.peak.mean()) == pytest.approx((4.5, 7))


def test_a_run_refuses_bad_latencies_and_notices_another_ranking():
    system = fa.System((2, 1))
    for latencies, message in [
        (np.ones(50), "50 entries"),
        ([0, None], r"latencies\[0\].*> 0"),
        ([1, [-1]], "negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            fa.simulate(system, latencies=latencies)
    with pytest.warns(UserWarning, match="another order"):
        fa.simulate(system, 100, latencies=[9, 1])


def test_fit_reports_and_writes_a_system(folder):
    np.savetxt("a.txt", SAMPLES["shifted"])
    done = cli("fit --latencies a.txt --fit-order 12 --loss 0.1 --freeze 3 --json -o links.toml --plot fit.pdf")
    report = json.loads(done.stdout)
    assert fa.load("links.toml") == fa.System([fa.fit_server(SAMPLES["shifted"], 12, 0.1)], 3)
    measured = [report[f"server1_measured_aoi_{kind}"] for kind in ("mean", "p99")]
    assert measured == pytest.approx(exact(SAMPLES["shifted"]), rel=1e-6)
    assert report["server1_fitted_latency_mean"] == pytest.approx(SAMPLES["shifted"].mean())
    erlang = json.loads(cli("fit a.txt --fit-order 1 --json").stdout)
    assert erlang["server1_fitted_latency_p99"] == pytest.approx(np.log(100) * SAMPLES["shifted"].mean())
    assert "% off in the" in cli("fit a.txt --fit-order 1").stderr


def test_the_plot_of_a_fit_draws_both_tails():
    samples, shape = SAMPLES["lognormal"], fa.PhaseType([0.5, 0.5], [[-2, 0], [0, -2 / 3]])
    of_latency, of_aoi = figures.fit_figure([("a", samples, fa.Server(0.1, service=shape))]).axes
    x = of_latency.lines[0].get_xdata()
    assert of_latency.lines[0].get_ydata() == pytest.approx((samples > x[:, None]).mean(axis=1))
    assert of_latency.lines[1].get_ydata() == pytest.approx((np.exp(-x / 5) + np.exp(-x / 15)) / 2)
    assert np.interp(exact(samples)[1], *of_aoi.lines[0].get_data()) == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    "line",
    [
        "solve",
        "simulate --updates 1000",
        "optimize",
        "converge --freeze 9 --orders 1,2 --no-distances",
        "sweep --vary freeze=1,2",
    ],
)
def test_every_command_takes_latencies(line, folder):
    np.savetxt("a.txt", SAMPLES["shifted"])
    done = cli(f"{line} --latencies a.txt --latencies a.txt --fit-order 3 --json")
    assert json.loads(done.stdout)["mu2"] == pytest.approx(1 / SAMPLES["shifted"].mean())
    assert ("under this policy" in done.stderr) == ("freeze" in line or line == "optimize")
    assert "Keep one" in cli(f"{line} --latencies a.txt --mu 1").stderr
