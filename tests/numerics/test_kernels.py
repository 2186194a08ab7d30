"""Each fast kernel against a plain statement of what it computes."""

import numpy as np
import pytest
from scipy import sparse, stats

import fastaoi as fa
from fastaoi.chain.builder import build
from fastaoi.numerics import brent, poisson
from fastaoi.numerics.elimination import Elimination, find_border
from fastaoi.numerics.fixed_lu import FixedLU
from fastaoi.numerics.patterns import Rates
from fastaoi.numerics.resolvent import SuperLU, stationary
from fastaoi.states.batch import Batch
from tests.engines.test_kernels import LOSSY


@pytest.mark.parametrize("kind", ["by runs", "state by state", "superlu", "fixed pattern"])
@pytest.mark.parametrize("servers", [LOSSY.servers, [fa.Server(1, 0.2), 0.5]])
def test_factors_solve_the_chain(kind, servers):
    chains, _ = build(Batch.single(fa.System(servers, 0.5, 53)))
    indptr, indices, values, _ = rates = chains.generator
    s, exits = sparse.csr_array((values[0], indices, indptr)), chains.success + chains.failure
    if kind == "state by state":
        rates = Rates.of(indptr, indices, values)
    factors = SuperLU(rates, exits) if kind == "superlu" else Elimination(rates, exits, find_border(rates))
    if kind == "fixed pattern":  # any groups must do
        factors = FixedLU(rates, exits, np.random.default_rng(1).integers(0, 9, exits.size))
    b = np.random.default_rng(0).normal(size=exits.shape)
    np.testing.assert_allclose(factors.forward(b) @ -s, b, atol=1e-11)


def test_the_border_and_the_fill_do_not_outgrow_k():
    borders, fills = [], []
    for k in (100, 400):
        s = fa.build_chain(fa.System([fa.Server(1, 0.1), fa.Server(0.5, 0.2), 0.2], 1, k)).generator
        borders.append(find_border(Rates.of(s.indptr, s.indices, s.data[None])).sum())
        s = fa.build_chain(fa.System(LOSSY.servers, 1, k)).generator
        ((lower, upper, *_),) = SuperLU(Rates.of(s.indptr, s.indices, s.data[None]), -s.sum(axis=1)[None])._factors
        fills.append((lower.nnz + upper.nnz) / s.nnz)
    assert 0 < borders[0] == borders[1] and fills[1] < 1.1 * fills[0]


@pytest.mark.parametrize("size", [30, 6000])
def test_stationary_vector_of_a_birth_and_death_chain(size):
    rates = sparse.diags_array([1.0, 1.01], offsets=[-1, 1], shape=(size, size)).tocsr()
    rates.resize(size + 1, size + 1)  # an isolated state, as in an embedded chain
    found, expected = (
        stationary(Rates.of(rates.indptr, rates.indices, rates.data[None]), 0)[0],
        np.append(1.01 ** np.arange(size), 0),
    )
    np.testing.assert_allclose(found / found.sum(), expected / expected.sum(), rtol=1e-9)


def test_poisson_mixture():
    terms, means = np.random.default_rng(0).random((2, 3000)), np.array([0, 1e-9, 0.7, 40, 2000, 2990, 1e300])
    weights = stats.poisson.pmf(np.arange(3000)[:, None], means)
    weights[-1] += stats.poisson.sf(2999, means)
    found = np.empty((len(means), 2))
    for mean, out in zip(means, found, strict=True):
        poisson.mix(terms, 3000, mean, poisson.workspace_for_weights(3000), out)
    np.testing.assert_allclose(found.T, terms @ weights, rtol=1e-10)


@pytest.mark.parametrize(("parabolic", "most"), [(True, 20), (False, 45)])
def test_brent_finds_known_minima(parabolic, most):
    centres, rounds = np.linspace(0.6, 2.4, 50), []

    def function(problems, x):
        rounds.append(1)
        return np.cosh(x - centres[problems])

    x = centres + np.array([[-0.5], [0.2], [0.9]])
    found, _, converged = brent.minimize(function, x, np.cosh(x - centres), np.zeros(50), parabolic)
    np.testing.assert_allclose(found, centres, rtol=2e-7)
    assert converged.all() and len(rounds) <= most
