"""Reference cases, and ways to run the command line."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import fastaoi as fa
from fastaoi.cli import main

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "fastaoi"]
REPRODUCE = "reproduce -o figures"
MAIN = fa.System((0.5, 0.1), freeze=1.0, k=50)
CYCLIC = fa.PhaseType([0.6, 0.4, 0], [[-3, 2, 0], [0, -2, 1.5], [1, 0, -4]])


def slowest_idle(view):
    return view.idle[-1:]


def one_at_a_time(view):
    return () if view.busy else view.idle[:1]


def reuse_obsolete(view):
    return view.idle[:1] or view.obsolete[:1]


def sometimes_replace(view):
    return view.idle[:1] or {view.busy[:1]: 0.3, (): 0.7}


def random_server(view):
    return {(0,): 0.6, (1,): 0.4}


def sometimes_copy(view):
    return {view.idle: 0.25, view.idle[:1]: 0.75} if len(view.idle) > 1 else view.idle


_RULES = slowest_idle, one_at_a_time, reuse_obsolete, sometimes_replace, random_server, sometimes_copy
OWN_RULES = {rule.__name__: rule for rule in _RULES}


def reference(name):
    lines = (ROOT / "tests" / "reference" / f"{name}.jsonl").read_text().splitlines()
    return [pytest.param(json.loads(line), id=f"{name}-{number}") for number, line in enumerate(lines, 1)]


def system_of(case):
    servers = []
    for one in case["servers"]:
        shape = fa.PhaseType(one["initial"], one["generator"]) if "initial" in one else fa.Erlang(one.get("order", 1))
        servers.append(
            fa.Server(
                one["rate"], one.get("loss", 0), shape, fa.Channel(**one["channel"]) if "channel" in one else None
            )
        )
    more = {
        key: case[key] for key in ("dispatch", "arrivals", "shares", "buffer", "periodic", "schedule") if key in case
    }
    if more.get("dispatch") in OWN_RULES:
        more["dispatch"] = OWN_RULES[more["dispatch"]]
    return fa.System(servers, case["freeze"], float(case["k"]), case["preempt"], **more)


def laws(result):
    return result.aoi, result.peak


def assert_same_laws(one, other, x=None):
    """Two solutions agree within the accuracy contract."""
    for a, b in zip(laws(one), laws(other), strict=True):
        np.testing.assert_allclose([a.moment(n) for n in (1, 2, 3)], [b.moment(n) for n in (1, 2, 3)], rtol=1e-10)
        ages = np.linspace(0, a.isf(1e-12), 301) if x is None else x
        np.testing.assert_allclose(a.cdf(ages), b.cdf(ages), rtol=0, atol=1e-9)
        np.testing.assert_allclose(a.sf(ages), b.sf(ages), rtol=1e-6, atol=1e-18)


def assert_simulator_agrees(exact, run):
    """Source by source, and for all together."""
    for own, seen in [(exact, run), *zip(exact.sources, run.sources, strict=True)]:
        for law, estimate in zip(laws(own), laws(seen), strict=True):
            low, high = estimate.mean_interval(0.999999)
            assert low < law.mean() < high
            low, high = estimate.cdf_interval(law.ppf([0.1, 0.5, 0.95]), 0.999999)
            assert np.all((low < [0.1, 0.5, 0.95]) & (high > [0.1, 0.5, 0.95]))
        for name in ("generation_rate", "delivery_rate"):
            low, high = getattr(seen, f"{name}_interval")(0.999999)
            assert low * (1 - 1e-4) < getattr(own, name) < high * (1 + 1e-4)
    assert run.utilization == pytest.approx(exact.utilization, abs=0.02)


def cli(line, *more):
    return CliRunner().invoke(main, [*line.split(), *map(str, more)], catch_exceptions=False)


def cli_json(line, *more):
    result = cli(line, *more, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
