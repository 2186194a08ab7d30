"""What a user meets at a prompt: printed results, reprs, docstrings and `replace`."""

import doctest
import inspect
import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot

import fastaoi as fa
from tests.support import cli

SYSTEM = fa.System((1, 0.5), 0.3, shares=(1, 2))
PUBLIC = [
    *(getattr(fa, name) for name in fa.__all__),
    *(getattr(fa.plots, name) for name in fa.plots.__all__),
    fa.System.replace,
    fa.Trace.every,
    fa.Trace.longest_interval,
]


@pytest.mark.parametrize(
    ("command", "make"),
    [
        ("solve --freeze 0.3", lambda: fa.solve(SYSTEM)),
        ("simulate --freeze 0.3 --updates 1000", lambda: fa.simulate(SYSTEM, 1000)),
        ("optimize", lambda: fa.optimize_freeze(SYSTEM)),
    ],
)
def test_a_result_prints_as_the_command_does(command, make):
    result, printed = make(), cli(f"{command} --mu 1,0.5 --shares 1,2").stdout
    assert f"{result}\n" == printed and len(repr(result)) < 100
    page = ElementTree.fromstring(f"<p>{result._repr_html_()}</p>")
    assert " ".join(page.itertext()).split() == printed.split()


def test_users_text_is_escaped():
    def rule(view):
        return view.idle[:1]

    rule.__name__ = "<script>&"
    assert "user:&lt;script&gt;&amp;" in fa.solve(fa.System([1], dispatch=rule))._repr_html_()


def test_reprs_are_short():
    shape = fa.PhaseType(np.eye(200)[0], np.eye(200, k=1) - np.eye(200))
    large = fa.System([fa.Server(1, service=shape)] * 50, arrivals=[1] * 1000)
    assert len(repr(large)) < 350 and "200 phases" in repr(large) and "998 more" in repr(large)
    small = fa.System([1, fa.Server(2, 0.1, fa.PhaseType([1, 0], [[-1, 1], [0, -2]]))], 0.3, dispatch="replicate")
    assert eval(repr(small), {name: getattr(fa, name) for name in fa.__all__} | {"inf": math.inf}) == small


def test_replace():
    assert SYSTEM.replace() == SYSTEM
    changed = SYSTEM.replace(
        servers=(1, 2, 3), loss3=0.1, shares=None, arrivals=[1, 1], arrival2=4, buffer=True, dispatch=len
    )
    assert changed == fa.System((1, 2, fa.Server(3, 0.1)), 0.3, dispatch=len, arrivals=(1, 4), buffer=True)
    with pytest.raises(ValueError, match="Did you mean 'freeze'"):
        SYSTEM.replace(freze=1)
    with pytest.raises(ValueError, match="needs a freeze"):
        SYSTEM.replace(freeze=0, policy="freeze-only")


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__qualname__)
def test_a_docstring_has_the_parameters_and_an_example_that_runs(thing, folder):
    text = inspect.getdoc(thing)
    example = doctest.DocTestParser().get_doctest(text, {"fa": fa}, thing.__name__, None, 0)
    assert example.examples and not doctest.DocTestRunner().run(example).failed
    pyplot.close("all")
    if thing is not fa.LimitError:
        signature, listed = inspect.signature(thing), text.split("Parameters\n")[1].split("Examples\n")[0]
        names = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", listed, re.MULTILINE)))
        assert names == [name for name in signature.parameters if name != "self"]
        assert len(str(signature)) < 400
