"""When kernels are compiled, and that it changes no answer."""

import gc
import math
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pytest

import fastaoi as fa
from fastaoi.arrays import Flags
from fastaoi.cli import run_samples
from fastaoi.jit import kernel
from fastaoi.jit.filling import variants_called_by
from fastaoi.jit.kernels import Kernel, large_job
from tests.support import COMMAND, CYCLIC, MAIN, cli, python
from tests.test_imports import FILES

LOSSY = fa.System([fa.Server(1, 0.2), fa.Server(0.5, 0.1)], 0.4, 20)
FADING = fa.System([fa.Server(1, channel=fa.outages(20, 2, order=2))], 0.5, math.inf, periodic=True)


def laws_of(system, *options):
    solution = fa.solve(system, *options)
    aoi, peak = solution.aoi, solution.peak
    return [aoi.moment(3), *(solution.utilization or ()), aoi.mgf(0.01), *aoi.ppf([1e-6, 0.99]), *peak.pdf([0, 1, 9])]


def swept(system, metrics, **options):
    return fa.sweep(system, {"mu1": np.linspace(1, 2, 40)}, metrics, workers=2, **options).to_array().values


JOBS = {
    "closed form": lambda: swept(MAIN, None, optimize="aoi_mean"),
    "embedded chain": lambda: swept(LOSSY, ["aoi_std", "peak_mgf@0.1"]),
    "inversion": lambda: [
        fa.sweep(system, {"k": [20, math.inf]}, ["aoi_p99", "peak_sf@40"]).to_array().values
        for system in (LOSSY, MAIN.replace(arrivals=[1], buffer=True))
    ],
    "lifted chain": lambda: laws_of(fa.System([fa.Server(1, 0.1, CYCLIC)], 0.5, 40), "sparse"),
    "delay line": lambda: laws_of(MAIN.replace(k=200), "sparse"),
    "plain steps": lambda: laws_of(fa.build_chain(LOSSY)),
    "squaring": lambda: laws_of(fa.System([1], arrivals=[1e7], dispatch="replace_oldest")),
    "march": lambda: np.concatenate(
        [
            laws_of(system, "reduced")
            for system in (LOSSY.replace(k=math.inf), MAIN.replace(k=5000), fa.System([1], 1e4), fa.System([1], 2, 3))
        ]
    ),
    "transform": lambda: np.concatenate(
        [laws_of(system) for system in (FADING, LOSSY.replace(k=math.inf, arrivals=[1], buffer=True))]
    ),
    "shifted chain": lambda: [
        fa.solve(FADING.replace(k=2), "sparse").aoi.mean(),
        fa.solve(fa.build_chain(LOSSY)).aoi.mgf(0.1),
    ],
    "simulator": lambda: [
        fa.simulate(LOSSY.replace(dispatch=rule), 200).aoi.mean() for rule in ("replace_own", max_one)
    ],
}


def max_one(view):
    return view.idle[:1]


@pytest.mark.parametrize("method", JOBS)
def test_python_gives_the_same_bits_as_compiled_code(method, answered, monkeypatch):
    compiled = JOBS[method]()
    monkeypatch.setattr(Kernel, "patience", math.inf)
    monkeypatch.setattr(Kernel, "seen", set())
    answered.clear()
    np.testing.assert_array_equal(JOBS[method](), compiled)
    assert Kernel.seen and (method in answered or method == "simulator")


def test_compile_covers_every_kernel_in_the_form_that_jobs_call():
    sampled = set(variants_called_by(run_samples))
    for module in FILES.keys() - {"fastaoi.__main__"}:
        import_module(module)
    ours = {one for one in gc.get_objects() if type(one) is Kernel and one.__module__.startswith("fastaoi")}
    assert {one for one, _ in sampled} == ours
    # Whichever tests have run in this process, none has needed another form.
    for job in JOBS.values():
        job()
    assert {(one, signature) for one in ours for signature in one.compiled.signatures} <= sampled


def test_the_compile_command():
    assert cli("compile").exit_code == 0 and "kernels are cached" in cli("compile").stdout


def with_cache(folder):
    return {"env": os.environ | {"NUMBA_CACHE_DIR": str(folder)}}


@pytest.mark.parametrize(
    "line",
    [
        "solve --mu 0.5,0.1 --loss 0.1,0 --freeze 1 --k 50",
        "solve --mu 0.5,0.1 --freeze 1",
        "optimize --mu 1,0.5",
        "sweep --mu 1,0.5 --no-preempt --vary freeze=0:2:40",
    ],
)
def test_a_small_job_compiles_nothing_and_prints_the_same(line, folder):
    done = subprocess.run([*COMMAND, *line.split()], capture_output=True, text=True, **with_cache(folder))
    assert (done.stdout, done.stderr) == (cli(line).stdout, "") and not list(folder.rglob("*.kernel"))


def test_a_large_job_compiles_with_one_notice_and_later_small_ones_use_that(folder):
    large = "sweep --mu 1,0.5 --vary freeze=0:2:1e6 -o out.parquet"
    done = subprocess.run([*COMMAND, *large.split()], capture_output=True, text=True, **with_cache(folder))
    assert done.returncode == 0 and done.stderr.count("Compiling") == 1
    small = (
        "import fastaoi as fa; from fastaoi.engines.closed_form import means; fa.sweep(fa.System((1, 1)), {'k': [1]})"
    )
    assert python(f"{small}; print(len(means.compiled.stats.cache_hits))", **with_cache(folder)) == "1"


def test_compile_says_when_it_can_keep_nothing(folder):
    (folder / "file").touch()
    done = subprocess.run([*COMMAND, "compile"], capture_output=True, text=True, **with_cache(folder / "file"))
    assert done.returncode == 2 and "NUMBA_CACHE_DIR" in done.stderr


@pytest.fixture
def uncached(monkeypatch, tmp_path):
    monkeypatch.setattr(Kernel, "patience", 0.04)  # 0.2 s between all kernels, and then 4 ms for each
    monkeypatch.setattr(Kernel, "all_python_seconds", 0.0)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


def test_a_long_loop_of_small_calls_is_compiled_in_the_end(uncached):
    @kernel
    def double(x):
        x[0] *= 2

    x = np.ones(1)
    double(x)
    assert x[0] == 2 and not double.compiled.signatures
    assert any(double(x) or double.compiled.signatures for _ in range(10**6))


def test_a_large_job_compiles_only_the_kernels_that_take_time(uncached):
    brief, slow = counting_kernel(10), counting_kernel(50_000)
    with large_job():
        assert [count(np.zeros(1, bool)) for count in (brief, slow)] == [10, 50_000]
    assert slow.compiled.signatures and not brief.compiled.signatures


def counting_kernel(end):
    @kernel
    def count(stop: Flags):
        done = 0
        while done < end and not stop[0]:
            done += 1
        return done

    return count


def test_threads_share_the_time_that_a_kernel_may_run_as_python(uncached):
    count = counting_kernel(10**8)
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(count, np.zeros((8, 1), bool))) == {10**8}
    assert 0.2 < count._python_seconds < 0.8  # each on its own would make 1.6


def test_a_call_that_outlasts_its_time_is_cut_short_and_compiled(uncached):
    count = counting_kernel(10**9)
    assert count(np.zeros(1, bool)) == 10**9 and count.compiled.signatures


def test_what_numba_cannot_compile_still_answers(uncached):
    @kernel
    def odd(x):
        return len(dir(x)) > 0

    with pytest.warns(RuntimeWarning, match="could not compile odd"):
        assert odd(np.ones(10**6))


def test_it_solves_without_the_private_names_of_numba(folder):
    code = """
import numba.core.codegen, numba.core.compiler, numba.core.serialize
del numba.core.codegen.JITCodeLibrary, numba.core.compiler.CompileResult._reduce
import numpy as np
from fastaoi.jit import helpers, kernels
from fastaoi.numerics.elimination import Elimination, _forward
from fastaoi.numerics.patterns import Rates
factors = Elimination(Rates.of(np.int32([0, 1, 1]), np.int32([1]), np.ones((1, 1))), np.ones((1, 2)), np.zeros(2, bool))
kernels.Kernel.patience = 0
print(*factors.forward(np.ones((1, 2)))[0], helpers.register.__name__, len(_forward.compiled.signatures))
"""
    assert python(code, **with_cache(folder)) == "0.5 1.5 _register_publicly 1"
