"""Users' own chains: stiff ones, coarse floats, and files from other tools."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import sparse

import fastaoi as fa
from tests.support import assert_same_laws, cli, cli_json

EXPORT = "export --mu 0.5,1 --loss 0.1,0 --freeze 1 --k 3 --dispatch replace_oldest -o"
EXPORTED = fa.System([fa.Server(0.5, 0.1), 1], 1, 3, dispatch="replace_oldest")


def stiff_chain(seed, size):
    """A ring with chords, whose rates lie up to 1e12 apart. Returns its moves, success and failure."""
    random = np.random.default_rng(seed)
    linked = (random.random((size, size)) < 2 / size) | np.roll(np.eye(size, dtype=bool), 1, axis=1)
    moves = linked * ~np.eye(size, dtype=bool) * 10 ** random.uniform(0, 12, (size, size))
    return moves, np.eye(size)[-1] * 10 ** random.uniform(0, 3), np.eye(size)[1] * 10 ** random.uniform(0, 3)


def exact_peak_sf(moves, success, failure, ages):
    with mp.workdps(60):
        s = mp.matrix(moves.tolist())
        for i in range(len(moves)):
            s[i, i] = -(mp.fsum(moves[i].tolist()) + float(success[i]) + float(failure[i]))
        tails = mp.lu_solve(-s, mp.matrix(success.tolist()))
        return [float((mp.expm(s * float(x)) * tails)[0] / tails[0]) for x in ages]


def chain_of(moves, success, failure, copies=1):
    """With `copies`, each state is split into so many that behave alike and trade places at the rate 1e12."""
    among = 1e12 * (np.roll(np.eye(copies), 1, axis=1) if copies > 1 else np.zeros((1, 1)))
    moves = np.kron(moves, np.eye(copies)) + np.kron(np.eye(len(moves)), among)
    success, failure = success.repeat(copies), failure.repeat(copies)
    generator = moves - np.diag(moves.sum(axis=1) + success + failure)
    return fa.AbsorbingChain(generator, np.eye(len(moves))[0], success, np.ones(len(moves)), failure=failure)


@pytest.mark.parametrize(("seed", "copies"), [(0, 1), (1, 1), (2, 1), (3, 1), (4, 64)])
def test_stiff_cyclic_chains_against_mpmath(seed, copies):
    parts = stiff_chain(seed, 8)
    peak, tails = fa.solve(chain_of(*parts, copies)).peak, [1 - 1e-6, 0.9, 0.3, 1e-6, 1e-12]
    np.testing.assert_allclose(exact_peak_sf(*parts, peak.isf(tails)), tails, rtol=1e-9)


def test_small_stiff_chains():
    aoi = fa.solve(fa.AbsorbingChain([[-1e7, 1e7], [0, -1]], [1, 0], [0, 1], [0, 1])).aoi
    assert aoi.sf(1) == pytest.approx(math.exp(-1) / (1 - 1e-7), rel=1e-12)
    assert aoi.rvs(4000, 0).mean() == pytest.approx(1, abs=0.06) and (aoi.cdf(1e300), aoi.pdf(1e300)) == (1, 0)


def test_a_rows_excess_is_dropped_for_distributions_too():
    chain = fa.AbsorbingChain(
        [[-99999.99999991, 1e5, 0], [1e5, -100001, 1], [0, 0, -1]], [1, 0, 0], [0, 0, 1], [0, 1, 1]
    )
    assert fa.solve(chain).peak.sf(3) == pytest.approx(0.39647492541, abs=1e-10)


def test_a_fast_state_that_cannot_be_reached_does_no_harm():
    generator = sparse.diags_array([np.append(-1e15, -np.ones(2000)), np.append(1e15, np.ones(1999))], offsets=[0, 1])
    chain = fa.AbsorbingChain(generator, np.eye(2001)[1], np.eye(2001)[-1], np.ones(2001))
    assert fa.solve(chain).peak.cdf(2000) == pytest.approx(
        float(mp.gammainc(2000, 0, 2000, regularized=True)), abs=1e-10
    )


def test_advice_for_a_chain_is_possible_for_a_chain():
    generator = sparse.diags_array([np.append(-1e15, -np.ones(2000)), np.append(1e15, np.ones(1999))], offsets=[0, 1])
    with pytest.raises(fa.LimitError, match="1200 states") as refusal:
        fa.solve(fa.AbsorbingChain(generator, np.eye(2001)[0], np.eye(2001)[-1], np.ones(2001))).peak.cdf(2000)
    assert "reduced" not in str(refusal.value)


def test_coarse_floats_are_valid_to_their_own_rounding():
    assert fa.solve(fa.AbsorbingChain(np.float32([[-0.7]]), [1], [0.7], [1])).peak.mean() == pytest.approx(1 / 0.7)
    shape = fa.PhaseType(np.float32([0.1, 0.2, 0.7]), np.float32([[-0.3, 0.1, 0.2], [0, -1, 0], [0, 0, -1]]))
    assert shape.scv == pytest.approx(fa.PhaseType([0.1, 0.2, 0.7], [[-0.3, 0.1, 0.2], [0, -1, 0], [0, 0, -1]]).scv)


def test_an_initial_vector_as_a_row():
    assert fa.PhaseType([[0.9, 0.1]], [[-1, 1], [0, -2]]).scv == pytest.approx(1.24 / 1.96)


def test_an_absorbing_state_is_to_be_left_out():
    with pytest.raises(ValueError, match="Leave the absorbing state out"):
        fa.PhaseType([1, 0], [[-1, 1], [0, 0]])
    with pytest.raises(ValueError, match="Leave the absorbing state out"):
        fa.AbsorbingChain([[-1, 1], [0, 0]], [1, 0], [0, 1], [0, 1])


@pytest.mark.parametrize("engine", ["sparse", "reduced"])
@pytest.mark.parametrize("order", [70, 150])
def test_a_moment_that_overflows_only_in_the_engines_unit(engine, order):
    aoi = fa.solve(fa.System([fa.Server(1000, loss=0.999)]), engine).aoi
    assert aoi.moment(order) == pytest.approx(math.factorial(order) / 0.999, rel=1e-9)


@pytest.mark.parametrize("name", ["chain.mtx", "chain.tra"])
def test_our_own_exports_read_back(name, folder):
    assert cli(EXPORT, name).exit_code == 0
    assert_same_laws(fa.solve(chain := fa.load(name)), exact := fa.solve(EXPORTED))
    assert chain.labels == list(fa.build_chain(EXPORTED).labels)
    assert cli_json("solve --chain", name)["peak_p99"] == pytest.approx(exact.peak.ppf(0.99))


MATRICES = {
    "queue.mtx": "%%MatrixMarket matrix coordinate integer general\n3 3 5\n1 1 -2\n1 2 2\n2 2 -1\n2 3 1\n3 3 -2\n",
    "queue.tra": "ctmc\r\n0 1 2\r\n1 2 1\r\n2 3 2.0\r\n3 3 1\r\n",
}
STATES = "State;AoI states;Initial;Success\n2;TRUE;0;2,0\n\n0;FALSE;1;0\n1;TRUE;0;0\n"


@pytest.mark.parametrize("name", MATRICES)
def test_a_chain_from_another_tool(name, folder):
    """M/M/1/1, with its states listed out of order by a spreadsheet."""
    (folder / name).write_text(MATRICES[name])
    with pytest.raises(ValueError, match=rf"{name}\.states\.csv, is missing"):
        fa.load(name)
    (folder / f"{name}.states.csv").write_text(STATES, "utf-16")
    assert fa.solve(fa.load(name)).aoi.mean() == pytest.approx(5 / 3, rel=1e-14)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1;TRUE;0;0\n", "", "table"),
        ("1;TRUE", "0;TRUE", "each once"),
        ("Success", "succes", "lacks the column success"),
        ("2,0", "x", "row 2, column success"),
        ("2,0", "3", r"success\[2\] is 3"),
    ],
)
def test_a_bad_table_of_states(name, old, new, message, folder):
    (folder / name).write_text(MATRICES[name])
    (folder / f"{name}.states.csv").write_text(STATES.replace(old, new))
    with pytest.raises(ValueError, match=message):
        fa.load(name)


def test_a_bare_matrix_says_what_it_lacks(folder):
    sparse.save_npz("bare.npz", sparse.csr_array([[-1.0]]))
    with pytest.raises(ValueError, match="lacks initial, success"):
        fa.load("bare.npz")
