"""Compiling, and its cache."""

import math
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import fastaoi as fa
from tests.support import COMMAND, python


def test_it_runs_with_no_writable_cache_and_says_that_it_compiles(folder):
    """Files stand where the cache folders would be, which stops even root."""
    shutil.copytree(Path(fa.__file__).parent, "fastaoi", ignore=shutil.ignore_patterns("__pycache__"))
    for package in folder.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(folder / "fastaoi" / "py.typed" / "none")
    )
    line = [*COMMAND, "solve", "--mu", "1,1", "--metric", "aoi_mean"]
    done = subprocess.run(line, capture_output=True, text=True, env=os.environ | blocked)
    assert "1.125" in done.stdout and done.stderr.count("Compiling") == 1
    assert not list(folder.rglob("*.nbi"))


def test_a_damaged_cache_or_a_full_disk_only_costs_a_compilation(folder):
    (folder / "user.py").write_text("from fastaoi.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n")
    call, options = (
        "import user; print(user.twice(21))",
        {"env": os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}},
    )
    for suffix, keep in (("nbi", 0), ("nbi", 0.5), ("nbc", 0), ("nbc", 0.5)):
        assert python(call, **options) == "42"
        (file,) = folder.rglob(f"*.{suffix}")
        whole = file.stat().st_size
        os.truncate(file, int(keep * whole))
        assert python(call, **options) == "42" and file.stat().st_size > 0.9 * whole
    shutil.rmtree("cache")
    full = "import os\ndef fail(*_): raise OSError(28, 'No space left on device')\nos.replace = fail\n"
    assert python(full + call, **options) == "42"


def test_a_change_of_compile_options_outdates_the_cache(folder):
    shutil.copytree(Path(fa.__file__).parent, "fastaoi", ignore=shutil.ignore_patterns("__pycache__"))
    call = "import numpy as np, fastaoi.numerics.products as p; p.dot(*np.ones((2, 1, 2)))"
    call += "; print(len(p._dot.stats.cache_hits))"
    assert [python(call), python(call)] == ["0", "1"]
    options = folder / "fastaoi" / "jit" / "kernels.py"
    options.write_text(options.read_text().replace('"reassoc", ', ""))
    assert python(call) == "0"


def test_uncompiled_kernels_give_the_compiled_values():
    axes = "{'freeze': [0.3, 9], 'k': [3, math.inf]}"
    call = f"fa.sweep(fa.System((1, 0.5), 0.3), {axes}, workers=1).to_array().values.ravel()"
    printed = python(f"import math, fastaoi as fa; print(*{call})", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert list(map(float, printed.split())) == pytest.approx(eval(call, {"fa": fa, "math": math}), rel=1e-13)
