"""Seeded properties across the domain."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastaoi as fa
from tests.support import CYCLIC, assert_same_laws, laws


def decades(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


def orders(high):
    return decades(0, high).map(int)


def pairs(freezes, ks):
    slow = st.sampled_from([1.0, 1 - 1e-9]) | decades(-6, 0)
    return st.builds(fa.System, st.tuples(st.just(1.0), slow), st.just(0.0) | freezes, ks, st.booleans())


def general(ks):
    shapes = st.sampled_from([fa.Erlang(1), fa.Erlang(1), fa.Erlang(2), fa.fit_service(3), CYCLIC])
    others = st.builds(fa.Server, decades(-1, 0.3), st.sampled_from([0, 0.3, 1]), shapes)
    first = st.builds(fa.Server, st.just(1.0), st.sampled_from([0, 0.4]), shapes)
    servers = st.builds(lambda one, rest: [one, *rest], first, st.lists(others, max_size=2))
    return st.builds(fa.System, servers, st.just(0.0) | decades(-1, 0.5), ks, st.booleans())


DOMAIN = pairs(decades(-8, 4), orders(6) | st.just(math.inf))


@given(pairs(decades(-8, 4), orders(4.3)))
def test_engines_agree_on_moments(system):
    sparse, reduced = (fa.solve(system, engine) for engine in ("sparse", "reduced"))
    assert_same_laws(sparse, reduced, x=[])
    for name in ("generation_rate", "delivery_rate", "utilization"):
        assert getattr(sparse, name) == pytest.approx(getattr(reduced, name), rel=1e-10)


@given(pairs(decades(-1.5, 3.5), orders(2.3)))
def test_engines_agree_on_distributions(system):
    assert_same_laws(fa.solve(system, "sparse"), fa.solve(system, "reduced"))


@settings(max_examples=25)
@given(pairs(decades(0, 2.3), decades(2.3, 5).map(int)))
def test_engines_agree_on_distributions_at_large_k(system):
    assert_same_laws(fa.solve(system, "sparse"), fa.solve(system, "reduced"))


@given(DOMAIN, decades(-12, 12))
def test_the_unit_of_time_does_not_matter(system, unit):
    scaled = replace(system, servers=[server.rate / unit for server in system.servers], freeze=system.freeze * unit)
    for law, other in zip(laws(fa.solve(system)), laws(fa.solve(scaled)), strict=True):
        x = law.isf([0.9, 0.3, 1e-9])
        assert other.moment(2) / unit**2 == pytest.approx(law.moment(2), rel=1e-11)
        np.testing.assert_allclose(other.sf(x * unit), [0.9, 0.3, 1e-9], rtol=1e-7)


@given(DOMAIN)
def test_the_order_of_servers_does_not_matter(system):
    solution, swapped = fa.solve(system), fa.solve(replace(system, servers=system.servers[::-1]))
    assert_same_laws(solution, swapped)
    tie = system.servers[0] == system.servers[1]
    assert solution.utilization == (swapped.utilization if tie else swapped.utilization[::-1])


@given(DOMAIN)
def test_cdfs_are_monotone_and_quantiles_invert_them(system):
    for law in laws(fa.solve(system)):
        tails = np.logspace(-12, -0.01, 20)
        np.testing.assert_allclose(law.sf(law.isf(tails)), tails, rtol=1e-6)
        np.testing.assert_allclose(law.cdf(law.ppf(tails[12:])), tails[12:], rtol=1e-6)
        x = np.union1d(np.linspace(0, law.isf(1e-15), 500), system.freeze * np.linspace(0, 3, 601))
        cdf, sf = law.cdf(x), law.sf(x)
        assert cdf[0] == 0 and cdf.max() <= 1 and sf.min() >= 0 and law.pdf(x).min() >= 0
        assert np.diff(cdf).min() > -1e-15 and np.diff(sf).max() < 1e-15


@given(DOMAIN)
def test_far_tails_integrate_to_high_moments(system):
    """The 14th moment comes from the matrices alone, and weighs the tail down to about 1e-12."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    for law in laws(fa.solve(system)):
        levels = np.logspace(-16, -0.3, 48)
        edges = np.unique([0, *law.ppf(levels), *law.isf(levels), *system.freeze * np.array([1, 2])])
        x = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        assert 14 * x**13 * law.sf(x) @ weights @ np.diff(edges) / 2 == pytest.approx(law.moment(14), rel=2e-5)
