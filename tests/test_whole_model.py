"""Seeded systems from the whole model, on which both engines, batched sweeps and the simulator must agree."""

import math
from dataclasses import replace
from random import Random
from typing import NamedTuple

import numpy as np
import pytest

import fastaoi as fa
from fastaoi.errors import NoLongRunError
from tests.support import (
    CYCLIC,
    assert_same_laws,
    assert_simulator_agrees,
    laws,
    one_at_a_time,
    random_server,
    reuse_obsolete,
    slowest_idle,
    sometimes_copy,
    sometimes_replace,
)

SHAPES = fa.Erlang(2), fa.Erlang(3), fa.fit_service(3), CYCLIC
RATES = "generation_rate", "delivery_rate"


def sometimes_favour_the_first_source(view):
    return view.idle[:1] or ({view.busy[-1:]: 0.4, (): 0.6} if view.source == 0 else ())


class ArbitraryRule(NamedTuple):
    """Any answer at all for each view, as a function of the idle servers and the `fields` that it reads."""

    seed: int
    servers: int
    fields: tuple

    def __call__(self, view):
        draw = Random(f"{self.seed} {view.idle} {[getattr(view, field) for field in self.fields]}")
        if len(view.idle) == self.servers:
            return draw.sample(view.idle, draw.randint(1, self.servers))
        return [server for server in range(self.servers) if draw.random() < (0.6 if server in view.idle else 0.2)]


def pick(random, *options):
    return options[random.integers(len(options))]


def decades(random, low, high):
    return float(10 ** random.uniform(low, high))


def some_channel(random):
    up, down = decades(random, -0.3, 1.2), decades(random, -0.7, 0.5)
    moves = np.array([[0, 1 / up, 0.3 / up], [1 / down, 0, 1], [2 / down, 0.5, 0]])
    return pick(
        random,
        fa.outages(up, down),
        fa.outages(up, down, order=2),
        fa.outages(up, down, speed=0.3),
        fa.outages(up, down, speed=1, loss=pick(random, 0.6, 1)),
        fa.Channel(moves - np.diag(moves.sum(axis=1)), random.permutation([0, 0.5, 2]), [0.2, 0, 0.5]),
    )


def any_system(random, ks):
    count = pick(random, 1, *[2] * 8, 3, 3, 3)
    servers = [
        fa.Server(
            decades(random, -0.7, 0.3),
            pick(random, 0, 0, 0, 0.3, 0.3, 1 if place else 0.4),
            pick(random, *SHAPES) if random.random() < 0.3 else fa.Erlang(1),
            some_channel(random) if random.random() < 0.4 else None,
        )
        for place in range(count)
    ]
    buffer, weights = pick(random, False, True), random.uniform(0.3, 1.5, pick(random, 2, 2, 3)).tolist()
    schedule = pick(random, (0, 1), (1, 0, 0), (0, 1, 0, 2), (0, 0, 1, 1))
    sources = pick(
        random,
        {},
        {"shares": weights},
        {"schedule": schedule},
        {"arrivals": weights[:1], "buffer": buffer},
        {"arrivals": weights, "buffer": buffer},
        {"periodic": True, "buffer": buffer},
        {"periodic": True, "buffer": buffer, "shares": weights},
        {"periodic": True, "buffer": buffer, "schedule": schedule},
    )
    freeze = decades(random, -0.7, 0.5) if "periodic" in sources or random.random() < 0.75 else 0.0
    rules = ["fastest_idle", "replicate", slowest_idle, one_at_a_time, sometimes_copy, sometimes_replace]
    if freeze or "arrivals" in sources:  # these would send for ever at one instant
        rules += ["replace_oldest", "replace_own", sometimes_favour_the_first_source, *[random_server] * (count > 1)]
    fields = tuple(field for field in ("busy", "obsolete", "sources", "source") if random.random() < 0.5)
    rule = pick(random, *rules, reuse_obsolete, *[ArbitraryRule(int(random.integers(1000)), count, fields)] * 4)
    return fa.System(servers, freeze, pick(random, *ks), pick(random, True, False), dispatch=rule, **sources)


def size_of(system):
    """Roughly, the states of its recurrent chain."""
    sources = len(set(system.schedule or system.shares or system.arrivals or [0]))
    size = math.factorial(len(system.servers)) * len(system.schedule or [0]) * (1 + system.buffer * sources)
    for server in system.servers:
        size *= (1 + server.service.order * sources) * (len(server.channel.speeds) if server.channel else 1)
    return size


def has_a_long_run(system):
    """Many arbitrary rules send for ever, and some others send only to a server that loses everything."""
    try:
        return bool(fa.solve(system))
    except NoLongRunError:
        return False


def has_three_with_phases(system):
    phases = [server.service.order for server in system.servers if not server.channel]
    return len(phases) == 3 and max(phases) > 1


def some_system(seed, ks=(1, 2, 7, 30, math.inf, math.inf), largest=75, such_that=bool):
    random = np.random.default_rng(seed)
    while True:
        system = any_system(random, ks)
        if size_of(system) <= largest and such_that(system) and has_a_long_run(system):
            return system


def assert_same_solutions(one, other):
    assert one.utilization == pytest.approx(other.utilization, rel=1e-10)
    for part, others in [(one, other), *zip(one.sources, other.sources, strict=True)]:
        assert_same_laws(part, others)
        for name in RATES:
            assert getattr(part, name) == pytest.approx(getattr(others, name), rel=1e-10)
        for law, other_law in zip(laws(part), laws(others), strict=True):
            np.testing.assert_allclose(law.sf(other_law.isf([0.9, 0.01, 1e-9])), [0.9, 0.01, 1e-9], rtol=2e-6)


@pytest.mark.parametrize("seed", range(90))
def test_the_engines_and_the_simulator_agree(seed):
    """Few small systems have three servers with phases, so some seeds ask for a larger one that does."""
    system = some_system(seed) if seed % 6 else some_system(seed, (1, 2, 5, math.inf), 250, has_three_with_phases)
    if system.k < math.inf:
        assert_same_solutions(fa.solve(system, "sparse"), fa.solve(system, "reduced"))
    assert_simulator_agrees(fa.solve(system), fa.simulate(system, 100_000))


@pytest.mark.parametrize("seed", range(100, 112))
def test_swapping_two_sources_swaps_their_results(seed):
    def treats_sources_alike(system):
        return isinstance(system.dispatch, str) and len(system.arrivals or system.shares or ()) > 1

    system = some_system(seed, such_that=treats_sources_alike)
    name = "arrivals" if system.arrivals else "shares"
    swapped = replace(system, **{name: getattr(system, name)[::-1]})
    for one, other in zip(fa.solve(system).sources, fa.solve(swapped).sources[::-1], strict=True):
        assert_same_laws(one, other, [0.5, 3])
        assert (one.generation_rate, one.delivery_rate) == pytest.approx((other.generation_rate, other.delivery_rate))


@pytest.mark.parametrize("seed", range(120, 132))
def test_one_share_and_endless_arrivals_are_the_source_at_will(seed):
    def is_at_will(system):
        has_sources = system.arrivals or system.shares or system.schedule or system.periodic
        return not has_sources and system.dispatch in ("fastest_idle", "replicate", slowest_idle)

    system = some_system(seed, such_that=is_at_will)
    solution, endless = fa.solve(system), fa.solve(replace(system, arrivals=[1e12]))
    assert fa.solve(replace(system, shares=[3])).peak.moment(2) == solution.peak.moment(2)
    assert_same_laws(endless, solution)
    assert (endless.generation_rate, *endless.utilization) == pytest.approx(
        (solution.generation_rate, *solution.utilization)
    )


@pytest.mark.parametrize("seed", range(200, 210))
def test_a_constant_freeze_is_the_limit_of_the_sparse_engines_erlang_ones(seed):
    system, ks = some_system(seed, largest=40), np.array([100, 200, 400, 800])
    system, names = replace(system, freeze=system.freeze or 0.7), ["aoi_mean", "aoi1_var", "peak_mean", *RATES]
    erlang = fa.sweep(system, {"k": ks}, names, engine="sparse")
    constant = fa.sweep(system, {"k": [math.inf]}, names, engine="reduced")
    for name in names:
        assert constant[name].item() == pytest.approx(np.polyfit(100 / ks, erlang[name], 3)[-1], rel=1e-6), name


@pytest.mark.parametrize("seed", range(300, 316))
def test_a_batched_sweep_agrees_with_single_solves(seed):
    """The first server passes the others in rate, and the points of one order of servers share a batch."""
    system = some_system(seed, such_that=lambda system: all(server.loss < 1 for server in system.servers))
    axes = {"mu1": [0.3, 0.35, 2.2], "freeze": [system.freeze, 1.3 * system.freeze + 0.1]}
    axes |= {"down1": [0.4, 1.5]} if system.servers[0].channel else {}
    last = len(fa.solve(system).sources)
    names = ["aoi_mean", f"peak{last}_var", "aoi_p99", f"peak{last}_p50", "aoi1_sf@9", "aoi_mgf@-0.2", "utilization1"]
    engines = ["auto", "reduced", *["sparse"] * (system.k < math.inf)]
    swept = fa.sweep(system, axes, [*names, *RATES], engine=engines[seed % len(engines)])
    for end in (0, -1):
        point = {name: values[end] for name, values in axes.items()}
        found, alone = swept.sel(point), fa.solve(system.replace(**point))
        first, final = alone.sources[0], alone.sources[-1]
        exact = {"aoi_mean": alone.aoi.mean(), f"peak{last}_var": final.peak.var(), "aoi_mgf@-0.2": alone.aoi.mgf(-0.2)}
        exact |= {"utilization1": alone.utilization[0]} | {name: getattr(alone, name) for name in RATES}
        assert {name: found[name].item() for name in exact} == pytest.approx(exact, rel=1e-9)
        assert alone.aoi.sf(found["aoi_p99"].item()) == pytest.approx(0.01, rel=1e-6)
        assert final.peak.sf(found[f"peak{last}_p50"].item()) == pytest.approx(0.5, rel=1e-6)
        assert found["aoi1_sf@9"].item() == pytest.approx(first.aoi.sf(9), rel=1e-6, abs=1e-18)


@pytest.mark.parametrize("seed", range(400, 406))
def test_a_points_value_does_not_depend_on_its_batch(seed):
    system, names = some_system(seed), ["aoi_mean", "peak1_std", "aoi_p90"]
    freezes = np.linspace(0.5, 2, 18)  # more than the lanes of a vector
    together = fa.sweep(system, {"freeze": freezes}, names)
    for place in (0, 17):
        alone = fa.sweep(system, {"freeze": [freezes[place]]}, names)
        assert [alone[name].item() for name in names] == [together[name].values[place] for name in names]


@pytest.mark.parametrize("seed", range(500, 510))
def test_the_tails_of_a_constant_freeze_integrate_to_its_moments(seed):
    """The moments come from the embedded chain, and the tails from the march. Kinks lie at multiples of the freeze."""
    system = some_system(seed, ks=[math.inf])
    system, (nodes, weights) = replace(system, freeze=system.freeze or 0.7), np.polynomial.legendre.leggauss(24)
    for law in laws(fa.solve(system).sources[-1]):
        x = system.freeze * (np.arange(law.isf(1e-16) / system.freeze)[:, None] + (nodes + 1) / 2)
        for n, tolerance in ((1, 1e-8), (3, 1e-7), (8, 1e-5)):
            integral = (n * x ** (n - 1) * law.sf(x) @ weights).sum() * system.freeze / 2
            assert integral == pytest.approx(law.moment(n), rel=tolerance)


@pytest.mark.parametrize("seed", range(600, 608))
def test_neither_the_unit_of_time_nor_the_order_of_servers_matters(seed):
    system, unit = some_system(seed), (1e-9, 3e7)[seed % 2]

    def scaled(server):
        old = server.channel
        channel = old and fa.Channel(np.array(old.generator) / unit, old.speeds, old.losses)
        return replace(server, rate=server.rate / unit, channel=channel)

    names_servers = system.dispatch is random_server or isinstance(system.dispatch, ArbitraryRule)
    servers = [scaled(server) for server in system.servers[:: 1 if names_servers else -1]]
    arrivals = system.arrivals and [rate / unit for rate in system.arrivals]
    other = fa.solve(replace(system, servers=servers, freeze=system.freeze * unit, arrivals=arrivals))
    for law, other_law in zip(laws(fa.solve(system)), laws(other), strict=True):
        assert other_law.moment(2) / unit**2 == pytest.approx(law.moment(2), rel=1e-10)
        np.testing.assert_allclose(other_law.sf(law.isf([0.9, 0.3, 1e-9]) * unit), [0.9, 0.3, 1e-9], rtol=2e-6)
