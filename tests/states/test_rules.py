"""What keeps a new field from being dropped."""

from collections import namedtuple
from dataclasses import fields

import pytest

import fastaoi as fa
from fastaoi.files.systems import write_system
from fastaoi.states.decisions import rules_of
from fastaoi.states.forgetting import forget
from fastaoi.states.rules import Occupancy

SERVERS = [fa.Server(1, 0.1, fa.Erlang(2)), 0.5]


class WiderOccupancy(namedtuple("Fields", [*Occupancy._fields, "extra"])):
    held, with_held, idle, busy = Occupancy.held, Occupancy.with_held, Occupancy.idle, Occupancy.busy


@pytest.mark.parametrize(
    "system",
    [
        fa.System(SERVERS, 1),
        fa.System(SERVERS, preempt=False, dispatch="replicate", shares=(1, 2)),
        fa.System(SERVERS, 1, arrivals=(1, 2), buffer=True),
        fa.System([fa.Server(1, channel=fa.outages(9, 1))], 1, buffer=True, periodic=True, schedule=(0, 1, 0)),
    ],
)
def test_the_rules_carry_along_a_field_that_they_do_not_know(system):
    rules = rules_of(system)
    occupancies = [WiderOccupancy(*rules.first_steps()[0].occupancy, extra="kept")]
    for occupancy in occupancies:
        following = {forget(rules, step.occupancy) for step in rules.steps(occupancy)}
        occupancies += following - set(occupancies)
    assert len(occupancies) >= 5 and {occupancy.extra for occupancy in occupancies} == {"kept"}


BASE = fa.System((1, 0.5), 0.3, 5, arrivals=[1])
CHANGES = {
    "servers": {"servers": (1, 0.5, 0.2)},
    "freeze": {"freeze": 0.4},
    "k": {"k": 6},
    "preempt": {"preempt": False},
    "dispatch": {"dispatch": "replicate"},
    "arrivals": {"arrivals": [2]},
    "shares": {"arrivals": None, "shares": [1, 2]},
    "buffer": {"buffer": True},
    "periodic": {"arrivals": None, "periodic": True},
    "schedule": {"arrivals": None, "schedule": (0, 1, 0)},
    "channel": {"up2": 9, "down2": 1},
    "rate": {"mu2": 0.6},
    "loss": {"loss2": 0.1},
    "service": {"order2": 2},
}


@pytest.mark.parametrize("name", [field.name for field in (*fields(fa.System), *fields(fa.Server))])
def test_every_field_reaches_the_solvers_the_simulator_and_the_files(name, folder):
    """A new field fails here until it is listed, and then until each of these knows it."""
    system = BASE.replace(**CHANGES[name])
    without = BASE.replace(arrivals=system.arrivals) if name != "arrivals" else BASE
    exact = fa.solve(system).aoi.mean()
    assert exact != pytest.approx(fa.solve(without).aoi.mean(), rel=1e-6)
    assert fa.sweep(system, {"mu1": [1]})["aoi_mean"].item() == pytest.approx(exact, rel=1e-12)
    assert fa.simulate(system, 1000).aoi.mean() != fa.simulate(without, 1000).aoi.mean()
    write_system(system, folder / "system.toml", force=False)
    assert fa.load("system.toml") == system
