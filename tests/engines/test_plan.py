"""The table of methods, and the loop that tries them."""

import numpy as np
import pytest

import fastaoi as fa
from fastaoi.engines import plan
from fastaoi.engines.plan import Method, Plan, Question
from fastaoi.engines.reduced.curves import Marches
from tests.support import MAIN


def test_each_system_gets_its_cheapest_method_that_does_not_refuse_it(monkeypatch):
    every, taken = np.arange(8), {}
    methods = [
        Method("odd ones", "sparse", frozenset({3, 5}), lambda _: every % 2 == 1, lambda _: 1.0),
        Method("growing", "reduced", frozenset({0, 5}), None, lambda _: every / 2),
    ]
    monkeypatch.setitem(plan.METHODS, Question.CURVES, methods)

    def ask(method, systems):
        if method.run & set(systems.tolist()):
            raise fa.LimitError(method.name)
        taken.update(dict.fromkeys(systems.tolist(), method.name))

    left = Plan(Question.CURVES, None, "auto").attempt(every, ask)
    assert taken == dict.fromkeys([1, 2, 3, 4, 6], "growing") | {7: "odd ones"}
    assert {system: str(left.refusals[system]) for system in left.systems} == {0: "growing", 5: "odd ones"}


def test_only_auto_turns_to_the_other_engine(monkeypatch, answered):
    def refuse(*_):
        raise fa.LimitError("not today")

    system = MAIN.replace(k=500)
    expected = fa.solve(system, "reduced").aoi.ppf(0.9)
    monkeypatch.setattr(Marches, "check_ahead", refuse)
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
