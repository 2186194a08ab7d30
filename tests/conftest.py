import signal

import matplotlib
import pytest
from hypothesis import settings

from fastaoi import progress
from fastaoi.engines.plan import Plan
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


@pytest.fixture
def answered(monkeypatch):
    """The names of the plan's methods that have answered in this test."""
    names, attempt = set(), Plan.attempt

    def watched(plan, systems, ask):
        return attempt(plan, systems, lambda method, some: (ask(method, some), names.add(method.name)))

    monkeypatch.setattr(Plan, "attempt", watched)
    return names
