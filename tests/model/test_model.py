"""Systems, service shapes and users' own chains."""

import math
import pickle

import numpy as np
import pytest
from scipy import sparse

import fastaoi as fa
from tests.support import CYCLIC, MAIN, assert_same_laws


def test_a_system_is_a_value():
    system = fa.System(np.array([0.5, 0.1]), np.float64(1), k=5e1, preempt=np.True_)
    assert system == MAIN == fa.System([fa.Server(0.5), 0.1], 1, np.int32(50))
    assert len({system, pickle.loads(pickle.dumps(MAIN))}) == 1 and type(system.k) is int
    assert hash(fa.Server(1, 0, CYCLIC)) == hash(pickle.loads(pickle.dumps(fa.Server(1, 0, CYCLIC))))
    with pytest.raises(AttributeError):
        system.k = 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *[(lambda rate=rate: fa.System((1, rate)), f"server 2 .* got {rate}") for rate in (0, -1, math.nan, math.inf)],
        *[(lambda k=k: fa.System([1], 1, k), f"k must .* got {k!r}.*inf") for k in (0, 2.5, True, "5", math.nan)],
        (lambda: fa.System([1], -1), "got -1.0. Use freeze=0"),
        (lambda: fa.System([1], preempt="no"), "True or False"),
        (lambda: fa.System(1.0), "sequence"),
        (lambda: fa.System([]), "empty"),
        (lambda: fa.System([fa.Server(1, 1), fa.Server(2, 1)]), "every server"),
        (lambda: fa.Server(1, 1.5), r"\[0, 1\], got 1.5"),
        (lambda: fa.Server(1, service=4), "Erlang"),
        (lambda: fa.Erlang(0), "got 0"),
        (lambda: fa.fit_service(0), "got 0"),
        (lambda: fa.fit_service(1.0001e-5 / 3), "Erlang"),
        (lambda: fa.PhaseType([0.5, 0.4], -np.eye(2)), "sum to 1"),
        (lambda: fa.PhaseType([1], -np.eye(2)), "shape"),
        (lambda: fa.PhaseType([1, 0], [[-1, -1], [0, -1]]), r"generator\[0\]\[1\]"),
        (lambda: fa.PhaseType([1, 0], [[-1, 2], [0, -1]]), "row 0"),
        (lambda: fa.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never ends"),
        (lambda: fa.solve(MAIN, "dense"), "'sparse'"),
        (lambda: fa.solve(MAIN, "reduced", "expm_multiply"), "sparse engine"),
        (lambda: fa.solve((1, 2)), "System"),
    ],
)
def test_bad_input_names_the_value(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_ties_go_to_the_first_listed():
    lossy, clean = fa.Server(1, 0.9), fa.Server(1)
    first, second = (fa.solve(fa.System(servers, 50)) for servers in ([clean, lossy], [lossy, clean]))
    assert (first.delivery_rate, second.delivery_rate) == pytest.approx((1 / 50, 0.1 / 50), rel=1e-12)


def test_a_phase_type_is_rescaled_to_its_servers_rate():
    shapes = fa.Erlang(2), fa.PhaseType([1, 0], [[-70, 70], [0, -70]])
    assert_same_laws(*(fa.solve(fa.System([fa.Server(3, 0.1, shape), 1], 0.2)) for shape in shapes))


@pytest.mark.parametrize("form", [np.array, list, sparse.csr_array, sparse.coo_matrix])
def test_a_cyclic_chain_of_integers(form):
    generator, success = [[-3, 2, 0], [1, -4, 2], [1, 0, -2]], [0, 1, 1]
    solution = fa.solve(fa.AbsorbingChain(form(generator), [1, 0, 0], success, [False, True, True]))
    inverse = np.linalg.inv(-np.array(generator, float))
    assert solution.peak.mean() == pytest.approx((inverse @ inverse @ success)[0] / (inverse @ success)[0], rel=1e-13)
    assert solution.engine == "sparse" and solution.generation_rate is None


@pytest.mark.parametrize("k", [5, 2000])
def test_a_shuffled_chain_gives_the_same_laws(k):
    """At the larger k, the shuffle leaves no thin border, so SuperLU takes over."""
    system = fa.System([fa.Server(2e3, 0.2), 500], 1e-3, k)
    chain = fa.build_chain(system)
    order = np.random.default_rng(0).permutation(len(chain.initial))
    vectors = (vector[order] for vector in (chain.initial, chain.success, chain.aoi_states))
    assert_same_laws(fa.solve(fa.AbsorbingChain(chain.generator[order][:, order], *vectors)), fa.solve(system), [1e-3])


def test_a_built_chain_is_labelled_and_keeps_its_digits():
    system = fa.System((0.1, 0.5), 1e-8, 2000)
    chain = fa.build_chain(system)
    assert isinstance(chain.generator, sparse.csr_array) and chain.generator.has_canonical_format
    assert len(set(chain.labels)) == len(chain.initial)
    assert "in-flight S1=idle S2=tagged freeze@1" in [chain.labels[state] for state in np.flatnonzero(chain.initial)]
    assert_same_laws(fa.solve(chain), fa.solve(system), x=[])


def test_an_edited_chain_is_solved_as_edited():
    chain = fa.build_chain(MAIN)
    before = fa.solve(chain)
    chain.generator *= 2
    chain.success *= 2
    assert fa.solve(chain).aoi.moment(2) == pytest.approx(before.aoi.moment(2) / 4, rel=1e-11)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": [[-1, 2], [0, -1]]}, "row 0 .* no sub-generator"),
        ({"generator": [[-1, -1], [0, -1]]}, r"generator\[0, 1\]"),
        ({"generator": [[-1, np.nan], [0, -1]]}, "nan"),
        ({"generator": [[-1, 1], [1, -1]], "success": [0, 0]}, "never absorbs"),
        ({"generator": [[-1, 1, 0], [0, -1, 0]]}, "square"),
        ({"initial": [1, 0, 0]}, r"initial has shape \(3,\)"),
        ({"initial": [0.5, 0]}, "sums to 0.5"),
        ({"success": [0, 2]}, r"success\[1\]"),
        ({"success": [0, 0]}, "success is 0"),
        ({"aoi_states": [0, 2]}, "0 or 1"),
        ({"failure": [1, 0]}, r"failure\[0\]"),
        ({"labels": ["a"]}, "1 labels"),
    ],
)
def test_a_bad_chain_is_refused(change, message):
    good = {"generator": [[-1, 1], [0, -1]], "initial": [1, 0], "success": [0, 1], "aoi_states": [0, 1]}
    with pytest.raises(ValueError, match=message):
        fa.AbsorbingChain(**good | change)


def test_failure_keeps_a_rate_that_the_diagonal_has_lost():
    generator = [[-1, 0.5, 0.5, 0], [0, -1e17, 1e17, 0], [0, 1e17, -1e17 - 1, 0], [0, 0, 0, -1]]
    chain = fa.AbsorbingChain(generator, [0.5, 0, 0, 0.5], [0, 0, 0, 1], [0, 0, 0, 1], failure=[0, 0, 1, 0])
    assert fa.solve(chain).peak.mean() == pytest.approx(1)
