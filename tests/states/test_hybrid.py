"""Tables of transitions, against reference values, closed forms, `System`, and a simulation of timestamps."""

import itertools
import pickle
import re

import numpy as np
import pytest
from pytest import approx

import fastaoi as fa
from fastaoi.errors import InputError
from fastaoi.model import hybrid
from fastaoi.states import backward
from tests.support import reference
from tests.tables import BLOCKING, gossip, hops, queue


@pytest.mark.parametrize("case", reference("hybrid"))
def test_reference_values(case):
    table = fa.HybridSystem(case["transitions"], case["parameters"])
    solution = pickle.loads(pickle.dumps(fa.solve(table)))
    assert solution.delivery_rate == approx(case["delivery_rate"], rel=1e-10)
    for one in (solution, fa.solve(table, "reduced"), fa.solve(fa.build_chain(table))):
        for law in ("aoi", "peak"):
            assert [getattr(one, law).moment(n) for n in (1, 2, 3)] == approx(case[f"{law}_moments"], rel=1e-10)
            assert getattr(one, law).sf(case["x"]) == approx(case[f"{law}_sf"], rel=1e-8, abs=0)


@pytest.mark.parametrize("lam,mu", [(1, 2), (1e6, 1), (1e-9, 1e-3)])
def test_closed_forms(lam, mu):
    blocking = fa.solve(BLOCKING.replace(lam=lam, mu=mu))
    assert blocking.aoi.mean() == approx(1 / lam + 2 / mu - 1 / (lam + mu), rel=1e-12)
    assert blocking.delivery_rate == approx(lam * mu / (lam + mu), rel=1e-12, abs=0)
    age, x = fa.solve(hops(lam, mu)).aoi, np.array([0.1, 1, 25]) / min(lam, mu)
    assert age.sf(x) == approx((mu * np.exp(-lam * x) - lam * np.exp(-mu * x)) / (mu - lam), rel=1e-7, abs=0)
    assert age.mgf(a := min(lam, mu) / 2) == approx(lam / (lam - a) * mu / (mu - a), rel=1e-10)
    assert fa.solve(hops(lam, mu, 3, 0.5)).aoi.mean() == approx(1 / lam + 1 / mu + 1 / 3 + 2, rel=1e-12)


@pytest.mark.parametrize("load", [0.5, 1e-6])
def test_a_long_queue_is_the_unbounded_one(load):
    """At the low load, most states are too rare for a float."""
    solution = fa.solve(queue(70).replace(lam=load, mu=1))
    assert solution.aoi.mean() == approx(1 + 1 / load + load**2 / (1 - load), rel=1e-12)
    assert solution.peak.mean() == approx(1 / load + 1 / (1 - load), rel=1e-12)


def test_an_overloaded_queue_is_always_full():
    assert fa.solve(queue(70).replace(lam=1e12, mu=1)).aoi.mean() == approx(71, rel=1e-10)


ZERO_WAIT = [(0, 0, "mu1", {"x0": "min(x0, x1)", "x1": 0}), (0, 0, "mu2", {"x0": "min(x0, x2)", "x2": 0})]
REPLACING = [*queue(2).transitions, (2, 2, "lam", "x2=0")]


@pytest.mark.parametrize("fast", [2, 1e6])
def test_what_a_system_can_state_too(fast):
    for table, system in [
        (fa.HybridSystem(ZERO_WAIT, {"mu1": fast, "mu2": 1}), fa.System([fast, 1], preempt=False)),
        (fa.HybridSystem(REPLACING, {"lam": fast, "mu": 1}), fa.System([1], arrivals=[fast], buffer=True)),
    ]:
        ours, theirs = fa.solve(table), fa.solve(system)
        assert ours.delivery_rate == approx(theirs.delivery_rate, rel=1e-10)
        for one, other in ((ours.aoi, theirs.aoi), (ours.peak, theirs.peak)):
            assert one.stats("mvs") == approx(other.stats("mvs"), rel=1e-9, abs=0)
            assert one.isf([0.5, 1e-9]) == approx(other.isf([0.5, 1e-9]), rel=1e-6, abs=0)


def simulate(rows, events, random):
    """Each age is the time since a stamp. Returns the mean AoI, the mean peak, and the rate of peaks."""
    stamps = {age: 0.0 for row in rows for age in row[3]}
    state, now, area, peaks = rows[0][0], 0.0, 0.0, []
    for waits in random.exponential(size=(events, len(rows))).tolist():
        wait, number = min((waits[n] / row[2], n) for n, row in enumerate(rows) if row[0] == state and row[2])
        area, now, state = area + wait * (now - stamps["x0"] + wait / 2), now + wait, rows[number][1]
        new = {
            age: max((stamps[one] for one in re.findall(r"x\d", str(value))), default=now)
            for age, value in rows[number][3].items()
        }
        if new.get("x0", -1) > stamps["x0"]:
            peaks.append(now - stamps["x0"])
        stamps |= new
    return area / now, np.mean(peaks), len(peaks) / now


def random_rows(random):
    """A ring of states with a swap of two ages on it, and then any rows, one of them at a rate of 0."""
    values = [0, "x0", "x1", "x2", "min(x0, x1)", "min(x1, x2)", "min(x0, x1, x2)"]
    resets = [{"x1": 0}, {"x1": "x2", "x2": "x1"}, {"x0": "min(x0, x2)"}]
    rows = [(state, (state + 1) % 3, random.uniform(1, 2), resets[state]) for state in range(3)]
    for rate in [0, *random.uniform(0.2, 1, 4)]:
        chosen = {f"x{age}": values[random.integers(7)] for age in range(3) if random.random() < 0.5}
        rows.append((*random.integers(3, size=2), rate, chosen))
    return rows


@pytest.mark.parametrize("seed", range(8))
def test_random_tables_match_a_simulation(seed):
    rows = random_rows(random := np.random.default_rng(seed))
    solution = fa.solve(fa.HybridSystem(rows))
    exact = solution.aoi.mean(), solution.peak.mean(), solution.delivery_rate
    assert exact == approx(simulate(rows, 40_000, random), rel=0.04)


def test_resets_act_at_once():
    """The monitor holds the fresh age for half of the time, and else waits for a swap."""
    rows = [(0, 0, 1.0, {"x1": 0}), (0, 0, 2.0, {"x0": "x1", "x1": "x0"})]
    assert fa.solve(fa.HybridSystem(rows)).aoi.mean() == approx(2 / 1.0 + 1 / 2.0)
    assert fa.solve(fa.HybridSystem(rows, None, "x1")).aoi.mean() == approx(2 / 1.0)


def test_a_rate_of_0_removes_its_row():
    rows = [*BLOCKING.transitions, (0, "off", "fail", {}), ("off", 0, "mend", {}), (0, 0, "1 - 0.9 - 0.1", "x0=0")]
    for mend in (1, 0):
        table = fa.HybridSystem(rows, {"lam": 1, "mu": 2, "fail": 0, "mend": mend})
        assert fa.solve(table).aoi.mean() == approx(5 / 3, rel=1e-12)
    with pytest.raises(InputError, match="no way out of the state 'off'"):
        fa.solve(table.replace(fail=1))
    with pytest.raises(InputError, match="state=0 ages=x1 never leads back to a 0"):
        fa.solve(hops(0, 1))


@pytest.mark.parametrize("rate", ["1 - 0.7 - 0.3", "0.1 + 0.2 - 0.3", "-0.1 - 0.2 + 0.3"])
def test_a_rate_that_is_0_but_for_rounding_removes_its_row(rate):
    rows = [(0, 0, 1, "x0=0"), (0, 1, 1, {}), (1, 0, 1, {}), (1, 1, 1, "x0=0"), (0, 2, rate, {}), (2, 0, 0, {})]
    assert fa.solve(fa.HybridSystem(rows)).aoi.mean() == approx(1)


def test_rates_are_arithmetic():
    table = fa.HybridSystem([("a", "a", " -(1 - lambda) ** 3 / +μ * 1e1 + 2", {"x0": 0})], {"lambda": 3, "μ": 4})
    assert fa.solve(table).delivery_rate == approx(22)


@pytest.mark.parametrize(
    "row,message",
    [
        (("busy", "idel", 1, {}), "row 3: there is no way from the state 'idel' back to 'idle'. Did you mean 'idle'?"),
        (("bussy", "idle", 1, {}), "row 3: there is no way to the state 'bussy' from 'idle'. Did you mean 'busy'?"),
        ((7, 7, 1, {}), "row 3: there is no way from the state 7"),
        ((1.5, "idle", 1, {}), "row 3: it leads from 1.5"),
        (("idle", "idle", 1), "row 3: got ('idle', 'idle', 1), not (from, to, rate, resets)"),
        (("idle", "idle", -1, {}), "row 3: the rate -1.0 is -1"),
        (("idle", "idle", np.nan, {}), "row 3: the rate nan is nan"),
        (("idle", "idle", None, {}), "row 3: cannot read the rate None"),
        (("idle", "idle", "lam - 2", {}), "row 3: the rate 'lam - 2' is -1, at lam=1"),
        (("idle", "idle", "9 ** 9 ** 9", {}), "row 3: the rate '9 ** 9 ** 9' is inf"),
        (("idle", "idle", "lamb", {}), "row 3: unknown parameter 'lamb'. Did you mean 'lam'?"),
        *[
            (("idle", "idle", rate, {}), "row 3: cannot read the rate")
            for rate in [
                "",
                "2 lam",
                "lam ^ 2",
                "lam.real",
                "lam(1)",
                "1j",
                "'1'",
                "1 # 2",
                "open('made', 'w')",
                "-" * 5000 + "1",
            ]
        ],
        *[
            (("idle", "idle", 1, resets), "row 3: cannot read the reset")
            for resets in [{"x0": 1}, {"x0": "x1 + 1"}, {"x0": "max(x0, x1)"}, {"x0": "min()"}, "x0=0; x0=x1", ["x0"]]
        ],
        (("idle", "idle", 1, {"x0": "x11"}), "row 3 reads 'x11', which is never set. Did you mean 'x1'?"),
        (("idle", "idle", 1, {"x2": "x3", "x3": "x2"}), "row 3: the age 'x2' never leads back to a 0"),
    ],
)
def test_a_wrong_row_is_named(row, message, folder):
    with pytest.raises(InputError, match=re.escape(message)):
        fa.HybridSystem([("idle", "busy", "lam", {"x1": 0}), ("busy", "idle", 2, {"x0": "x1"}), row], {"lam": 1})
    assert not list(folder.iterdir())


def test_an_age_that_is_lost_on_the_way_is_refused():
    table = fa.HybridSystem([(0, 1, 1, {"x1": 0}), (1, 2, 1, {"x1": "x0"}), (2, 0, 1, {"x0": "x1"})])
    with pytest.raises(InputError, match="grows for ever: state=2 ages=x1"):
        fa.solve(table)
    with pytest.raises(InputError, match=r"no row sets the monitor 'x00'\. Did you mean 'x0'"):
        fa.HybridSystem(table.transitions, monitor="x00")


def test_only_the_chain_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(backward, "MAX_PAIRS", 100)
    solution = fa.solve(gossip(12))
    assert "aoi_mean" in str(solution) and "the peak AoI of this table is past the limit of 100" in str(solution)
    with pytest.raises(fa.LimitError, match="peak AoI"):
        solution.peak.mean()
    for call in (fa.solve, lambda table: fa.sweep(table, {"lam": [1, 2]}, "aoi_mean")):
        with pytest.raises(fa.LimitError, match="the AoI of this table"):
            call(gossip(16))


def test_endless_rows_are_refused(monkeypatch):
    with pytest.raises(fa.LimitError, match="4,001 ages"):
        fa.HybridSystem([(0, 0, 1, {f"x{age}": 0 for age in range(4001)})])
    monkeypatch.setattr(hybrid, "MAX_SIZE", 100)
    with pytest.raises(fa.LimitError, match="100 rows and resets"):
        fa.HybridSystem(itertools.repeat((0, 0, 1, "x0=0")))


@pytest.mark.parametrize("call", ["simulate", "optimize_freeze", "convergence", "required_order"])
def test_what_needs_servers_says_so(call):
    with pytest.raises(TypeError, match="a HybridSystem can only be solved, swept or exported"):
        getattr(fa, call)(BLOCKING)
