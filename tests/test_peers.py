"""Other people's solvers. These run only where the extras `storm` and `line` are installed."""

import numpy as np
import pandas as pd
import pytest

import fastaoi as fa
from tests.support import CYCLIC, cli


def test_storm_reads_an_export_and_agrees(folder):
    stormpy = pytest.importorskip("stormpy")
    assert cli("export --mu 1,0.5 --loss 0.2,0 --freeze 1 --k 20 -o chain.tra").exit_code == 0
    model, initial = (
        stormpy.build_model_from_explicit("chain.tra", "chain.lab"),
        pd.read_csv("chain.tra.states.csv")["initial"],
    )
    within, ever = (
        np.fromiter(map(stormpy.model_checking(model, formula).get_value, initial.index), float) @ initial
        for formula in stormpy.parse_properties('P=? [F<=3 "ok"]; P=? [F "ok"]')
    )
    assert within / ever == pytest.approx(fa.solve(fa.System([fa.Server(1, 0.2), 0.5], 1, 20)).peak.cdf(3), abs=1e-5)


@pytest.mark.parametrize("shape", [fa.PhaseType([1], [[-1]]), fa.fit_service(0.4), fa.fit_service(5), CYCLIC])
def test_line_agrees_on_one_server(shape):
    """LINE has Poisson arrivals, which approach zero wait as their rate grows."""
    aoi = pytest.importorskip("line_solver.api.aoi")
    initial, generator = np.array(shape.initial), np.array(shape.generator)
    theirs = aoi.solve_bufferless(np.ones(1), np.array([[-1e6]]), initial, generator, 0.0)
    rate = 1 / (initial @ np.linalg.solve(-generator, np.ones(shape.order)))
    ours = fa.solve(fa.System([fa.Server(rate, service=shape)]))
    expected = [theirs[name] for name in ("AoI_mean", "AoI_var", "PAoI_mean", "PAoI_var")]
    assert [ours.aoi.mean(), ours.aoi.var(), ours.peak.mean(), ours.peak.var()] == pytest.approx(expected, rel=1e-4)
