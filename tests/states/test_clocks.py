"""Timers, schedules and rules that choose by chance."""

import math
import random

import numpy as np
import pytest

import fastaoi as fa
from tests.support import assert_same_laws, assert_simulator_agrees, laws


def timer(period, rate=1.0, **more):
    return fa.System([rate], period, periodic=True, **more)


def dm11_mean(period, rate=1.0):
    p = np.exp(-rate * period)
    return 1 / rate + period / 2 * (1 + p) / (1 - p)


def dm11_peak_sf(x, period):
    """A peak is the n periods between two sends, which is geometric, and then a service of rate 1."""
    p, whole = math.exp(-period), np.floor(x / period)
    return p**whole + whole * (1 / p - 1) * np.exp(-x)


def dm11_aoi_sf(x, period):
    """The density is the rate of cycles times P(service <= x < peak), and a peak outlasts the service that began it."""
    p, whole = math.exp(-period), np.floor(x / period)
    beyond = p**whole * ((whole + 1) * period - x + period * p / (1 - p))
    beyond += (1 / p - 1) * (whole * np.exp(-x) + p ** (whole + 1) / (1 - p))
    return (beyond - np.exp(-x)) * (1 - p) / period


@pytest.mark.parametrize(("sources", "rate"), [(1, 1), (2, 0.5), (3, 2), (20, 1)])
def test_sources_in_turn_on_one_server_have_the_known_mean(sources, rate):
    solution = fa.solve(fa.System([rate], schedule=range(sources)))
    assert [own.aoi.mean() for own in solution.sources] == pytest.approx(
        [(sources + 3) / 2 / rate] * sources, rel=1e-10
    )


def test_turns_that_are_unevenly_spaced_give_each_source_its_own_mean():
    """A gap of n turns is Erlang-n. Sources 0 and 1 have equal shares, and so have 2 and 3."""
    gaps = [(1, 5), (2, 4), (6,), (6,)]
    expected = [1 + sum(n * (n + 1) for n in own) / 2 / 6 for own in gaps]
    system = fa.System([1], schedule=(0, 0, 1, 2, 1, 3))
    assert [own.aoi.mean() for own in fa.solve(system).sources] == pytest.approx(expected, rel=1e-10)
    swept = fa.sweep(system, {"mu1": [1]}, [f"aoi{number}_mean" for number in (1, 2, 3, 4)])
    assert [values.item() for values in swept.data_vars.values()] == pytest.approx(expected, rel=1e-10)


def test_round_robin_over_twenty_sources_on_two_servers_agrees_with_the_simulator():
    system = fa.System((1, 0.5), 0.3, schedule=range(20))
    exact, run = fa.solve(system), fa.simulate(system, 400_000)
    assert [own.aoi.mean() for own in exact.sources] == pytest.approx([exact.aoi.mean()] * 20, rel=1e-10)
    low, high = run.aoi.mean_interval(0.99999)
    assert low < exact.aoi.mean() < high
    low, high = run.sources[19].aoi.cdf_interval(exact.sources[19].aoi.ppf(0.99), 0.99999)
    assert low < 0.99 < high


@pytest.mark.parametrize("period", [1e-4, 0.05, 1, 7, 300])
@pytest.mark.parametrize("rate", [1, 2.5])
def test_a_timer_on_one_server_has_the_mean_of_dm11(period, rate):
    solution = fa.solve(timer(period, rate))
    assert solution.aoi.mean() == pytest.approx(dm11_mean(period, rate), rel=1e-10)
    assert solution.delivery_rate == pytest.approx(-math.expm1(-rate * period) / period, rel=1e-10)


def test_a_timer_with_a_buffer_has_the_known_means():
    solution = fa.solve(timer(1, buffer=True))
    assert (solution.aoi.mean(), solution.peak.mean()) == pytest.approx((2.0819767069, 2.4680979275), abs=1e-10)


@pytest.mark.parametrize(("k", "engine"), [(2, "sparse"), (2, "reduced"), (math.inf, "reduced")])
def test_a_timer_with_a_buffer_sends_as_many_packets_as_its_servers_finish(k, engine):
    system = fa.System([fa.Server(1, service=fa.Erlang(2)), 0.5], 0.7, k, preempt=False, periodic=True, buffer=True)
    solution = fa.solve(system, engine)
    assert solution.generation_rate == pytest.approx(np.dot(solution.utilization, (1, 0.5)), rel=1e-10)


@pytest.mark.parametrize("period", [0.01, 0.05, 0.4, 1, 3, 12])
def test_the_tails_of_dm11_keep_their_ripple_far_out(period):
    solution, x = fa.solve(timer(period)), np.linspace(0.0011, 45, 1500)
    for law, sf in zip(laws(solution), (dm11_aoi_sf, dm11_peak_sf), strict=True):
        np.testing.assert_allclose(law.sf(x), sf(x, period), rtol=1e-6, atol=1e-18)
        np.testing.assert_allclose(law.cdf(x), 1 - sf(x, period), rtol=0, atol=1e-9)
        tails = np.logspace(-12, -0.1, 30)
        np.testing.assert_allclose(sf(law.isf(tails), period), tails, rtol=1e-6)


@pytest.mark.parametrize(("period", "loss"), [(0.5, 0.0), (2, 0.6), (5, 0.97)])
def test_the_tail_of_a_timer_that_replaces_its_packet_ripples_as_it_should(period, loss):
    """Each period fails with the same chance, so one period on, the tail is so many times smaller."""
    system = fa.System([fa.Server(1, loss)], period, dispatch="replace_oldest", periodic=True)
    fails = loss + (1 - loss) * math.exp(-period)

    def fails_for(time):
        return loss * time - (1 - loss) * np.expm1(-time)

    x = np.linspace(period, period * math.log(1e-14) / math.log(fails), 997)
    whole, part = np.divmod(x, period)
    sf = fails ** (whole - 1) * (fails_for(period) - (1 - fails) * fails_for(part)) / period
    np.testing.assert_allclose(fa.solve(system).aoi.sf(x), sf, rtol=1e-6)
    swept = fa.sweep(system, {"mu1": [1]}, [f"aoi_sf@{age}" for age in x[::166]])
    np.testing.assert_allclose([values.item() for values in swept.data_vars.values()], sf[::166], rtol=1e-6)


def test_a_sweep_of_periods_has_the_means_and_far_tails_of_dm11():
    periods = np.geomspace(0.02, 9, 19)
    swept = fa.sweep(timer(1), {"freeze": periods}, ["aoi_mean", "aoi_sf@25.3", "peak_p99.9999999"])
    np.testing.assert_allclose(swept["aoi_mean"], dm11_mean(periods), rtol=1e-10)
    np.testing.assert_allclose(swept["aoi_sf@25.3"], [dm11_aoi_sf(25.3, period) for period in periods], rtol=1e-6)
    tails = [dm11_peak_sf(*both) for both in zip(swept["peak_p99.9999999"].values, periods, strict=True)]
    np.testing.assert_allclose(tails, 1e-9, rtol=1e-6)


@pytest.mark.parametrize("buffer", [False, True])
@pytest.mark.parametrize("engine", ["sparse", "reduced"])
def test_an_exponential_timer_is_a_poisson_source(buffer, engine):
    servers = [fa.Server(1, 0.2, channel=fa.outages(5, 1)), 0.4]
    timed = fa.solve(fa.System(servers, 0.5, k=1, periodic=True, shares=(1, 3), buffer=buffer), engine)
    poisson = fa.solve(fa.System(servers, arrivals=(0.5, 1.5), buffer=buffer))
    for own, other in zip(timed.sources, poisson.sources, strict=True):
        assert_same_laws(own, other)


@pytest.mark.parametrize("k", [3, math.inf])
def test_a_timer_whose_packets_are_all_sent_is_a_freeze(k):
    system = fa.System((1, 0.4), 0.7, k, dispatch="replace_oldest", schedule=(0, 1, 0))
    assert_same_laws(fa.solve(system.replace(periodic=True)), fa.solve(system))


def test_on_a_timer_the_turn_passes_with_each_tick():
    """The server is idle at each tick with the same chance, whoever's turn it is."""
    solution, idle = fa.solve(timer(0.5, schedule=(0, 1, 0, 2))), -math.expm1(-0.5)
    assert [own.delivery_rate for own in solution.sources] == pytest.approx([idle, idle / 2, idle / 2], rel=1e-10)
    assert solution.sources[1].peak.mean() == pytest.approx(1 + 2 / idle, rel=1e-10)


@pytest.mark.parametrize("chance", [0, 1e-9, 0.3, 1])
def test_replacing_by_chance_has_the_mean_of_the_balance_equations(chance):
    """M/M/1/1 at the rates 2 and 1. The unknowns are the monitor's mean age while idle and while busy."""
    system = fa.System([1], arrivals=[2], dispatch=lambda view: view.idle or {view.busy: chance, (): 1 - chance})
    packet = 2 / 3 / (1 + 2 * chance)
    idle = (1 / 3 + packet) / 2
    assert fa.solve(system).aoi.mean() == pytest.approx(idle + 2 / 3 + 2 * idle, rel=1e-10)


def test_declining_by_chance_thins_the_arrivals():
    def thinned(view):
        return {view.idle[:1]: 0.25, (): 0.75} if view.idle else ()

    assert_same_laws(
        fa.solve(fa.System((1, 0.5), 0.4, arrivals=[4], dispatch=thinned)),
        fa.solve(fa.System((1, 0.5), 0.4, arrivals=[1])),
    )


def test_a_timer_that_sends_by_chance_may_leave_its_server_idle():
    system = timer(0.7, dispatch=lambda view: {(0,): 0.4, (): 0.6})
    exact = fa.solve(system)
    assert exact.generation_rate == pytest.approx(0.4 / 0.7, rel=1e-10)
    assert_simulator_agrees(exact, fa.simulate(system, 100_000))


def test_answers_that_name_the_same_servers_add_up():
    rule = {(0, 1): 0.25, (1, 0): 0.75, (0,): 0}
    assert_same_laws(
        fa.solve(fa.System((1, 0.5), 0.6, dispatch=lambda view: rule)),
        fa.solve(fa.System((1, 0.5), 0.6, dispatch=lambda view: (0, 1))),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"periodic": True}, "needs a freeze"),
        ({"periodic": True, "freeze": 1, "arrivals": [1]}, "periodic=True and arrivals"),
        ({"schedule": (0, 2)}, "skips source 1"),
        ({"schedule": (1, 2)}, "skips source 0"),
        ({"schedule": (0, 10**12)}, "skips source 1"),
        ({"schedule": (0, 1), "shares": (1, 1)}, "schedule and shares"),
        ({"schedule": (0, 1), "arrivals": (1, 1)}, "schedule and arrivals"),
        ({"schedule": (0, -1)}, "schedule.*-1"),
        ({"schedule": (0, 0.5)}, "schedule.*0.5"),
        ({"schedule": ()}, "schedule is empty"),
        ({"schedule": (0, 1), "buffer": True}, "buffer=True needs"),
    ],
)
def test_a_bad_timer_or_schedule_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fa.System((1, 0.5), **arguments)


@pytest.mark.parametrize("schedule", [3, "010", {0, 1}])
def test_a_schedule_must_be_a_sequence(schedule):
    with pytest.raises(TypeError, match=r"\(0, 1, 0, 2\)"):
        fa.System([1], schedule=schedule)


@pytest.mark.parametrize("run", [fa.solve, lambda system: fa.simulate(system, 1000)], ids=["solve", "simulate"])
@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({(0,): -0.2, (1,): 1.2}, "probability -0.2"),
        ({(0,): 0.5, (1,): 0.4}, "sum to 0.9, not 1"),
        ({(0,): 0.7, (1,): 0.7}, "sum to 1.4, not 1"),
        ({(0,): math.nan, (1,): 1}, "probability nan"),
        ({(0,): "1"}, "probability '1'"),
        ({}, "sum to 0, not 1"),
        ({0: 0.5, 1: 0.5}, "sequence of servers"),
        ({(2,): 1}, "numbered 0 to 1"),
    ],
)
def test_bad_probabilities_are_refused(answer, message, run):
    with pytest.raises(ValueError, match=message):
        run(fa.System((1, 0.5), 0.6, dispatch=lambda view: answer))


@pytest.mark.parametrize("run", [fa.solve, lambda system: fa.simulate(system, 1000)], ids=["solve", "simulate"])
@pytest.mark.parametrize("chance", [0.5, 0.01])
@pytest.mark.parametrize("generator", [random.Random, np.random.default_rng])
def test_a_rule_that_draws_its_own_random_numbers_is_shown_how_to_give_probabilities(generator, chance, run):
    own = generator(1)
    with pytest.raises(ValueError, match=r"return the probabilities, as in \{"):
        run(fa.System((1, 0.5), 0.6, dispatch=lambda view: (1,) if own.random() < chance else (0,)))


def test_a_sweep_refuses_a_timer_with_no_period():
    with pytest.raises(ValueError, match="needs a freeze"):
        fa.sweep(timer(1), {"freeze": [0, 1]})
