"""The choice of methods."""

import numpy as np
import pytest

import fastaoi as fa
from fastaoi.engines import plan
from fastaoi.engines.reduced.curves import Marches
from tests.support import MAIN


def test_the_first_method_that_does_not_refuse_answers_and_the_first_refusal_stands():
    def ask(number):
        if number < 3:
            raise fa.LimitError(f"not {number}")
        return number

    assert plan.first_answer([1, 4, 3], ask) == 4
    with pytest.raises(fa.LimitError, match="not 2"):
        plan.first_answer([2, 1], ask)


def test_only_the_systems_at_fault_are_refused():
    taken = []

    def ask(systems):
        if {3, 5} & set(systems.tolist()):
            raise fa.LimitError("not these")
        taken.extend(systems.tolist())

    assert plan.in_halves(ask, np.arange(8)).keys() == {3, 5} and taken == [0, 1, 2, 4, 6, 7]


def test_only_auto_turns_to_the_other_engine(monkeypatch, answered):
    def refuse(*_):
        raise fa.LimitError("not today")

    system = MAIN.replace(k=500)
    expected = fa.solve(system, "reduced").aoi.ppf(0.9)
    monkeypatch.setattr(Marches, "_check_ahead", refuse)
    assert fa.solve(system).aoi.ppf(0.9) == pytest.approx(expected, rel=1e-9) and "delay line" in answered
    with pytest.raises(fa.LimitError, match="not today"):
        fa.solve(system, "reduced").aoi.ppf(0.9)


@pytest.mark.parametrize("engine", ["sparse", "reduced"])
def test_an_answer_does_not_depend_on_earlier_questions(engine):
    fresh, used = fa.solve(MAIN, engine).aoi, fa.solve(MAIN, engine).aoi
    used.cdf(0.5), used.isf(1e-12), used.sf(70)
    assert (used.ppf(0.9), used.sf(3)) == (fresh.ppf(0.9), fresh.sf(3))


def test_draws_from_the_delay_line_are_in_the_users_unit(answered):
    law = fa.solve(fa.System((3, 1), 0.1, 300), "sparse").aoi
    assert law.rvs(20_000, 0).mean() == pytest.approx(law.mean(), rel=0.02) and "delay line" in answered
