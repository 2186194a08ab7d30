import signal

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from fastaoi import progress
from fastaoi.engines import closed_form
from fastaoi.engines.reduced import inversion, transform
from fastaoi.engines.reduced.curves import Marches
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.delay_line import DelayLine
from fastaoi.engines.sparse.squaring import Squaring
from fastaoi.engines.sparse.transient import Transient
from fastaoi.jit.kernels import Kernel

matplotlib.use("agg")
# The tests together are a large job, so they compile at once. tests/jit runs the kernels as Python too.
Kernel.patience = 0.0
progress.FIRST_LINE_SECONDS = float("inf")  # what a test sees on stderr must not depend on its speed
pytest.register_assert_rewrite("tests.support")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_works():
    """A shell makes its background jobs ignore Ctrl-C, and the processes that tests start would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


METHODS = [
    ("closed form", closed_form, "measure"),
    ("embedded chain", Solved, "by_embedding"),
    ("lifted chain", Solved, "by_lifting"),
    ("inversion", inversion, "quantiles"),
    ("inversion", inversion, "tails"),
    ("march", Marches, "evaluate"),
    ("delay line", DelayLine, "sequence"),
    ("plain steps", Transient, "sequence"),
    ("squaring", Squaring, "evaluate"),
    ("transform", transform, "mgf"),
    ("shifted chain", Solved, "mgf_by_lifting"),
]


@pytest.fixture
def answered(monkeypatch):
    """The names of the methods that have answered in this test."""
    names = set()

    def watched(name, method):
        def call(*arguments):
            answer = method(*arguments)
            if name != "inversion" or not np.isnan(answer).all():
                names.add(name)
            return answer

        return call

    for name, owner, method in METHODS:
        monkeypatch.setattr(owner, method, watched(name, getattr(owner, method)))
    return names
