"""Poisson arrivals, the buffer and several sources."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fastaoi as fa
from fastaoi.engines.reduced import remainder
from fastaoi.engines.solved import Solved
from tests.support import CYCLIC, ROOT, assert_same_laws, assert_simulator_agrees, cli, cli_json, laws
from tests.test_properties import decades, orders

ENGINES = ["sparse", "reduced"]
TWO = fa.System((1, 0.5), 0.3, arrivals=(0.5, 1.0))
RULES = st.sampled_from(["fastest_idle", "replicate", "replace_oldest", "replace_own"])


def published(name):
    return list(pd.read_csv(ROOT / "tests" / "published" / f"{name}.csv").itertuples(index=False))


def printed(value):
    """To four decimals, whichever way a tie was rounded."""
    return pytest.approx(value, abs=5.0001e-5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rho", [1e-3, 0.5, 2, 300])
def test_survey_one_server(rho, engine):
    """Yates et al., arXiv 2007.08564, eq. 26."""
    buffered = rho**2 * (1 + 3 * rho + rho**2) / ((1 + rho + rho**2) * (1 + rho) ** 2)
    for options, x in (({"dispatch": "replace_oldest"}, 0), ({}, rho / (1 + rho)), ({"buffer": True}, buffered)):
        aoi = fa.solve(fa.System([2], arrivals=[2 * rho], **options), engine).aoi
        assert 2 * aoi.mean() == pytest.approx(1 + 1 / rho + x, rel=1e-12)


@pytest.mark.parametrize("preempt", [True, False])
@pytest.mark.parametrize("c", [1, 2, 4])
def test_survey_equal_servers(c, preempt):
    """Eq. 37."""
    t = np.cumprod([1, *(1.5 / (i + 1.5) for i in range(1, c))])
    aoi = fa.solve(fa.System([1] * c, preempt=preempt, dispatch="replace_oldest", arrivals=[1.5])).aoi
    assert aoi.mean() == pytest.approx(t[-1] / c + t.sum() / 1.5, rel=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_survey_several_sources_and_any_service(engine):
    """Eq. 33, for Erlang-3 service."""
    rates = np.array([0.2, 0.3, 1.1])
    solution = fa.solve(fa.System([fa.Server(2, 0, fa.Erlang(3))], dispatch="replace_oldest", arrivals=rates), engine)
    means = [source.aoi.mean() for source in solution.sources]
    np.testing.assert_allclose(means, (1 + rates.sum() / 6) ** 3 / rates, rtol=1e-12)


@pytest.mark.parametrize("row", published("1911.07274_table1"))
def test_akar_dogan_atay(row):
    model, rate, order, mean, second = row
    if model == "PH/M/1/1*":
        system = fa.System([rate], 1, order, dispatch="replace_oldest")
    else:
        options = {"buffer": True} if model == "M/PH/1/2*" else {"dispatch": "replace_oldest"}
        system = fa.System([fa.Server(1, 0, fa.Erlang(order))], arrivals=[rate], **options)
    aoi = fa.solve(system).aoi
    assert aoi.mean() == printed(mean) and (math.isnan(second) or aoi.moment(2) == printed(second))


@pytest.mark.parametrize(
    "row", [*published("2007.11656_table1_global_preemption"), *published("2007.11656_table2_self_preemption")]
)
def test_dogan_akar(row):
    rates, loss = row[:3], getattr(row, "e", 0)
    system = fa.System(
        [fa.Server(sum(rates) / row.rho, loss)], dispatch="replace_own" if loss else "replace_oldest", arrivals=rates
    )
    assert [source.aoi.mean() for source in fa.solve(system).sources] == printed(list(row[-3:]))


@pytest.mark.parametrize("servers", [[1], [1, 0.5]])
def test_offers_that_repeat_at_one_instant(servers):
    """Each offer replaces its source's packet, until one comes from a source that has none in service."""
    system = fa.System(servers, dispatch="replace_own", shares=(1, 2, 3))
    assert_simulator_agrees(fa.solve(system), fa.simulate(system, 200_000))
    assert_same_laws(fa.solve(system, "sparse"), fa.solve(system, "reduced"))


@settings(max_examples=60)
@given(
    decades(-6, 12), decades(-6, 0), st.just(0.0) | decades(-2, 2), orders(3) | st.just(math.inf), st.booleans(), RULES
)
def test_far_tails_integrate_to_the_moments_at_any_arrival_rate(rate, mu2, freeze, k, preempt, rule):
    nodes, weights = np.polynomial.legendre.leggauss(30)
    for law in laws(fa.solve(fa.System((1, mu2), freeze, k, preempt, dispatch=rule, arrivals=[rate]))):
        levels = np.logspace(-16, -0.3, 48)
        edges = np.unique([0, *law.ppf(levels), *law.isf(levels), *freeze * np.array([1, 2])])
        x = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        assert 14 * x**13 * law.sf(x) @ weights @ np.diff(edges) / 2 == pytest.approx(law.moment(14), rel=2e-5)


@pytest.mark.parametrize("rate", [1e-6, 1e3, 1e12])
def test_a_distribution_at_far_arrival_rates(rate):
    """Under M/M/1*, AoI is a service time plus a time between arrivals."""
    aoi = fa.solve(fa.System([1], dispatch="replace_oldest", arrivals=[rate])).aoi
    x = aoi.isf([0.9, 1e-3, 1e-12])
    np.testing.assert_allclose((rate * np.exp(-x) - np.exp(-rate * x)) / (rate - 1), [0.9, 1e-3, 1e-12], rtol=1e-9)


@pytest.mark.parametrize("rates", [(1e-6, 1), (1, 1e12), (1e-6, 1e12)])
@pytest.mark.parametrize("rule", ["fastest_idle", "replace_own"])
def test_a_rare_source_among_many_cycles_of_another(rates, rule, answered, monkeypatch):
    """The march ends on its asymptote, and the sparse engine squares its matrix."""
    system = fa.System((1, 0.5), 0.3, 2, dispatch=rule, arrivals=rates)
    for pair in zip(fa.solve(system, "sparse").sources, fa.solve(system, "reduced").sources, strict=True):
        assert_same_laws(*pair)
    assert {"squaring", "march"} <= answered

    # Without the asymptote, the rarest source's march would be too long.
    monkeypatch.setattr(remainder, "_MANY_CYCLES", math.inf)
    with pytest.raises(fa.LimitError, match="more time steps"):
        fa.solve(system.replace(arrival1=1e-9), "reduced").sources[0].aoi.isf(1e-12)


def test_the_mixture_and_the_totals():
    solution, x = fa.solve(TWO), np.linspace(0, 30, 7)
    first, second = solution.sources
    np.testing.assert_allclose(solution.peak.sf(x), (first.peak.sf(x) + second.peak.sf(x)) / 2)
    assert solution.aoi.moment(2) == pytest.approx((first.aoi.moment(2) + second.aoi.moment(2)) / 2)
    assert solution.delivery_rate == first.delivery_rate + second.delivery_rate
    assert stats.kstest(solution.aoi.rvs(5000, 1), solution.aoi.cdf).pvalue > 0.001
    assert pickle.loads(pickle.dumps(solution)).sources[-1].aoi.ppf(0.9) == second.aoi.ppf(0.9)


def test_a_source_is_solved_only_when_asked_for(monkeypatch):
    """The first is solved at once, since it decides on the engine."""
    solved, start = [], Solved.__init__
    monkeypatch.setattr(Solved, "__init__", lambda *given, **more: solved.append(1) or start(*given, **more))
    system = fa.System([1], arrivals=np.arange(1, 51), dispatch="replace_own")
    solution = fa.solve(system)
    assert len(solved) == 1
    (
        solution.sources[7].aoi.mean(),
        solution.sources[7].peak.sf(9),
        fa.sweep(system, {"mu1": [1, 2]}, "aoi9_mean", workers=1),
    )
    assert len(solved) == 3


@pytest.mark.parametrize(
    ("system", "metric"),
    [
        (fa.System((1, 1), arrivals=[20]), "aoi_mean"),
        (fa.System((1, 1), shares=(1, 30)), "aoi2_mean"),
        (fa.System([fa.Server(1, 0, fa.Erlang(5))], dispatch="replace_oldest", arrivals=(5, 0.1)), "peak2_mean"),
        (fa.System([1], k=3, arrivals=[9], buffer=True), "aoi_mean"),
    ],
)
def test_no_freeze_on_a_wide_grid_beats_the_optimum(system, metric):
    best = fa.optimize_freeze(system, metric)
    grid = fa.sweep(system, {"freeze": np.geomspace(1e-3, 1e3, 600)}, metric)[metric]
    assert best.freeze > 0 and best.value <= grid.min() < best.value * (1 + 1e-4)


def test_a_buffer_with_a_freeze_takes_any_k():
    for k in (300, math.inf):
        system = fa.System([fa.Server(1, 0.1, CYCLIC)], 0.6, k, arrivals=(1, 0.5), buffer=True)
        assert_simulator_agrees(fa.solve(system), fa.simulate(system, 200_000))


def test_a_label_names_the_source_of_another_packet():
    assert "in-flight S1=source1:older1 S2=tagged freeze@1" in fa.build_chain(replace(TWO, k=4), source=1).labels


def test_a_report_has_each_source_then_all_and_then_zero_wait():
    exact, report = fa.solve(TWO), cli("solve --mu 1,0.5 --freeze 0.3 --arrivals 0.5,1").stdout
    row = next(row for row in report.splitlines() if row.startswith("aoi_mean")).split()
    zero_wait = fa.solve(fa.System((1, 0.5), preempt=False, arrivals=(0.5, 1)))
    assert list(map(float, row[1:5])) == pytest.approx([one.aoi.mean() for one in (*exact.sources, exact, zero_wait)])


def test_shares_replace_the_arrivals_of_a_file(folder):
    (folder / "system.toml").write_text("servers = [1, 0.5]\narrivals = [0.5, 1]")
    assert cli_json("solve --system system.toml --shares 1,3")["share2"] == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *[
            (lambda bad=bad, name=name: fa.System([1], **{name: (1, bad)}), f"source 2 .* got {bad}")
            for bad in (0, -1, math.nan, math.inf)
            for name in ("arrivals", "shares")
        ],
        (lambda: fa.System([1], arrivals=2.0), r"for each source.*\[2.0\]"),
        (lambda: fa.System([1], shares=[]), "empty"),
        (lambda: fa.System([1], arrivals=[1], shares=[1]), "Keep one"),
        (lambda: fa.System([1], buffer=True), "needs arrivals"),
        (lambda: fa.sweep(fa.System([1]), {"buffer": [False, True]}), "needs arrivals"),
        (lambda: fa.sweep(TWO, {"k": [1]}, "aoi3_mean"), "source 3, but the system has 2"),
        (lambda: fa.optimize_freeze(TWO, "delivery_rate3"), "source 3"),
        (lambda: fa.convergence(TWO, [1], "peak3_p99"), "source 3"),
        (lambda: fa.sweep(TWO, {"k": [1]}, "aoi0_mean"), "counting from 1"),
        (lambda: fa.sweep(TWO, {"arrival3": [1]}), "source that the system lacks: it has 2"),
        (lambda: fa.sweep(TWO, {"share1": [1]}), "needs a system with shares"),
        (lambda: fa.sweep(TWO, {"arrival1": [1, 0]}), "axis arrival1: .* got 0"),
        (lambda: fa.build_chain(replace(TWO, k=1), source=2), "source=2 does not exist"),
        (lambda: fa.solve(replace(TWO, dispatch=lambda view: () if view.source else view.idle)), "source 2 .*View"),
        (lambda: fa.simulate(replace(TWO, dispatch=lambda view: () if view.source else view.idle), 1000), "source 2"),
        (lambda: fa.solve(fa.System([1], arrivals=[1] * 1001)), "1,001 sources .* simulate"),
        (lambda: fa.solve(fa.System([1], arrivals=[1e40])), "1e\\+40"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_law_whose_end_is_out_of_reach_is_marched_as_far_as_asked():
    system = fa.System([0.05], 0.2, dispatch="replace_oldest", shares=(1, 1))
    # From the sending of one delivered packet to the next is a geometric number of freezes, and then comes a service.
    delivers, law = -math.expm1(-0.01), fa.solve(system).peak
    assert law.sf(0.2 * np.array([3, 5001])) == pytest.approx((1 - delivers / 2) ** np.array([2, 5000]), rel=1e-7)
    assert law.ppf(0.99) == pytest.approx(fa.sweep(system, {"freeze": [0.2]}, "peak1_p99")["peak1_p99"].item())
