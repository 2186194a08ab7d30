"""No state of the cache changes an answer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fastaoi as fa
from tests.support import python

MODULE = "from fastaoi.jit.kernels import *\nKernel.patience = 0\n@kernel\ndef scale(x):\n    return {} * x\n"
CALL = "from user import scale; print(scale(21), scale(0.5), len(scale.compiled.stats.cache_hits))"


@pytest.fixture
def run(folder):
    (folder / "user.py").write_text(MODULE.format(2))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    return lambda before="": python(before + CALL, env=environment)


def kernel_files():
    return sorted(Path("cache").rglob("*.kernel"))


def test_a_damaged_or_misplaced_file_only_costs_a_compilation(run):
    assert [run(), run()] == ["42 1.0 0", "42 1.0 2"]
    first, second = kernel_files()
    one, other = first.read_bytes(), second.read_bytes()
    flipped = other[:5000] + bytes([other[5000] ^ 1]) + other[5001:]
    for contents in ((other, one), (one[: len(one) // 2], flipped)):
        first.write_bytes(contents[0]), second.write_bytes(contents[1])
        assert run() == "42 1.0 0"
    assert run() == "42 1.0 2"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_an_upgrade_and_then_a_full_disk_leave_no_old_kernel_in_use(run, folder):
    assert run() == "42 1.0 0"
    (folder / "user.py").write_text(MODULE.format(3))
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); "
    assert [run(full), run(), run()] == ["63 1.5 0", "63 1.5 0", "63 1.5 2"]
    assert not list(folder.rglob("*.unfinished"))


def test_a_killed_writer_and_two_writers_at_once(run, folder):
    with pytest.raises(AssertionError):
        run("import os, pathlib; pathlib.Path.replace = lambda *_: os._exit(9); ")
    assert not kernel_files()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    calls = ["scale(1); scale(1.5)", "scale(1.5); scale(1)"]
    writers = [subprocess.Popen([sys.executable, "-c", f"from user import *; {one}"], env=environment) for one in calls]
    assert [writer.wait() for writer in writers] == [0, 0] and run() == "42 1.0 2"


def test_code_that_was_replaced_while_it_ran_is_not_kept(run):
    assert run(f"import user; open('user.py', 'w').write({MODULE.format(3)!r}); ") == "42 1.0 0"
    assert not kernel_files() and run() == "63 1.5 0"


def test_a_change_in_any_file_outdates_a_kernel_and_an_unwritable_cache_is_still_read(folder):
    shutil.copytree(Path(fa.__file__).parent, "fastaoi", ignore=shutil.ignore_patterns("__pycache__"))
    call = "import numpy as np, fastaoi.numerics.patterns as p; p.dot(*np.ones((2, 1, 10**7)))"
    call += "; print(len(p._dot.compiled.stats.cache_hits))"
    options = {"env": {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}}
    options["env"]["XDG_CACHE_HOME"] = str(folder / "home")
    assert python(call, **options) == "0"
    assert python(f"import os; os.access = lambda *_: False; {call}", **options) == "1"
    with (folder / "fastaoi" / "errors.py").open("a") as file:
        file.write("# changed\n")
    assert python(call, **options) == "0" and len(list(folder.rglob("*.kernel"))) == 1


LARGE_DOT = "import numpy as np, fastaoi.numerics.patterns as p; print(*p.dot(*np.ones((2, 1, 10**7))))"


def test_from_a_zip_file_it_runs_uncached_and_says_so(folder):
    archive = shutil.make_archive("package", "zip", Path(fa.__file__).parents[1], "fastaoi")
    code = f"{LARGE_DOT}; import fastaoi as fa; print(fa.__file__, fa.solve(fa.System([2.0])).peak.mean())"
    environment = os.environ | {"PYTHONPATH": archive, "NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["10000000.0", str(Path(archive, "fastaoi", "__init__.py")), "1.0"], done.stderr
    assert "cannot be cached: fastaoi is imported from a zip file" in done.stderr and not kernel_files()


def test_with_no_usable_folder_it_says_why_nothing_is_kept(folder):
    (folder / "file").touch()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "file")}
    done = subprocess.run([sys.executable, "-c", LARGE_DOT], env=environment, capture_output=True, text=True)
    assert done.stdout == "10000000.0\n" and f"nothing can be written to {folder / 'file'}" in done.stderr
    assert "later runs" not in done.stderr
