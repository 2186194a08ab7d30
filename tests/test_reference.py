"""Every reference case, on each engine that applies, within the accuracy contract."""

import itertools

import numpy as np
import pytest

import fastaoi as fa
from tests.support import reference, system_of

ERLANG, STIFF, GENERAL = (reference(name) for name in ("erlang", "deterministic_and_stiff", "general"))
FINITE = [case for case in ERLANG + GENERAL if case.values[0]["k"] != "inf"]


def check(solution, case):
    for name in ("aoi", "peak"):
        law, x, sf = getattr(solution, name), case["x"], np.array(case[f"{name}_sf"])
        np.testing.assert_allclose([law.moment(n) for n in (1, 2, 3)], case[f"{name}_moments"], rtol=1e-10)
        np.testing.assert_allclose(law.cdf(x), 1 - sf, rtol=0, atol=1e-9)
        np.testing.assert_allclose(law.sf(x), sf, rtol=1e-6, atol=1e-18)


@pytest.mark.parametrize("case", FINITE)
def test_sparse(case):
    check(fa.solve(system_of(case), engine="sparse"), case)


@pytest.mark.parametrize("case", [case for case in FINITE if case.values[0]["k"] <= 200])
def test_expm_multiply(case):
    check(fa.solve(system_of(case), engine="sparse", transient="expm_multiply"), case)


@pytest.mark.parametrize("engine", ["reduced", "auto"])
@pytest.mark.parametrize("case", ERLANG + STIFF + GENERAL)
def test_reduced_and_auto(case, engine):
    check(fa.solve(system_of(case), engine=engine), case)


@pytest.mark.parametrize("case", [case for case in ERLANG + STIFF + GENERAL if case.values[0]["x"]])
def test_through_a_sweep(case):
    system, names = system_of(case), [f"{law}_sf@{x!r}" for law in ("aoi", "peak") for x in case["x"]]
    expected = np.array(case["aoi_sf"] + case["peak_sf"])
    for engine in ("auto", "reduced", "sparse") if case in [one.values[0] for one in FINITE] else ("auto", "reduced"):
        swept = fa.sweep(system, {"mu1": [system.servers[0].rate]}, names, engine=engine)
        found = np.array([swept[name].item() for name in names])
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-18)


WIDER = reference("dispatch") + reference("sources") + reference("channels") + reference("clocks")


def engines_for(system):
    return ["auto", *["sparse"] * (system.k < np.inf or not system.freeze), "reduced"]


@pytest.mark.parametrize("case", WIDER)
def test_dispatch_rules_and_sources(case):
    for engine in engines_for(system := system_of(case)):
        for own, expected in zip(fa.solve(system, engine).sources, case["sources"], strict=True):
            check(own, expected)


@pytest.mark.parametrize("case", WIDER)
def test_dispatch_rules_and_sources_through_a_sweep(case):
    moments, tails = {}, {}
    for (number, own), law in itertools.product(enumerate(case["sources"], 1), ("aoi", "peak")):
        first, second, _ = own[f"{law}_moments"]
        moments |= {f"{law}{number}_mean": first, f"{law}{number}_var": second - first**2}
        tails |= {f"{law}{number}_sf@{x!r}": sf for x, sf in zip(own["x"], own[f"{law}_sf"], strict=True)}
    for engine in engines_for(system := system_of(case)):
        swept = fa.sweep(system, {"mu1": [system.servers[0].rate]}, [*moments, *tails], engine=engine)
        assert {name: swept[name].item() for name in moments} == pytest.approx(moments, rel=1e-10)
        found, expected = [swept[name].item() for name in tails], list(tails.values())
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-18)
