"""Other people's solvers. These run only where the extras `storm` and `line` are installed."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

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


@pytest.mark.parametrize("shape", [fa.PhaseType([1], [[-1]]), fa.fit_service(0.4), fa.fit_service(5), CYCLIC])
@pytest.mark.parametrize("options", [{}, {"dispatch": "replace_oldest"}, {"buffer": True}], ids=["1/1", "1/1*", "1/2*"])
def test_line_agrees_on_whole_distributions_with_arrivals(shape, options):
    aoi = pytest.importorskip("line_solver.api.aoi")
    initial, generator = np.array(shape.initial), np.array(shape.generator)
    if "buffer" in options:
        theirs = aoi.solve_singlebuffer(0.7, initial, generator, 1.0)
    else:
        theirs = aoi.solve_bufferless(np.ones(1), np.array([[-0.7]]), initial, generator, float(bool(options)))
    rate = 1 / (initial @ np.linalg.solve(-generator, np.ones(shape.order)))
    ours = fa.solve(fa.System([fa.Server(rate, service=shape)], arrivals=[0.7], **options))
    for name, law in (("AoI", ours.aoi), ("PAoI", ours.peak)):
        g, a, h = (theirs[f"{name}_{part}"] for part in "gAh")
        x = law.isf([0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6])
        np.testing.assert_allclose([g @ expm(a * age) @ h for age in x], law.pdf(x), rtol=1e-7)
        np.testing.assert_allclose([g @ expm(a * age) @ np.linalg.solve(-a, h) for age in x], law.sf(x), rtol=1e-7)
