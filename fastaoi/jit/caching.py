"""The cache of compiled kernels. No state of it can change an answer.

numba's own has an index that names files, which a failed write can leave pointing at an older kernel. Here each kernel
is one file, which appears whole or not at all. It starts with a checksum of its code, and of all that this code was
made from: the package's source, the types of the arguments, the compiler and the processor. Any other file counts as
none.
"""

import hashlib
import os
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding

_PACKAGE = Path(__file__).parents[1]
_BESIDE_PACKAGE = _PACKAGE / "__pycache__"
_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT", "BOUNDSCHECK")
_CHECKSUM_BYTES = 32


class KernelCache:
    """It stands in for a numba dispatcher's own cache, and has the methods that this calls.

    It rests on numba's private form of compiled code. If that fails in any way, the kernel is just not cached.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._file = Path(function.__code__.co_filename)
        self._source = _source_stamp(self._file, _package_stamp_at_start())

    @property
    def cache_path(self) -> str:
        return str(writable_folder())

    def holds(self, signature: tuple[Any, ...]) -> bool:
        return self._read(signature) is not None

    def load_overload(self, signature: tuple[Any, ...], context: Any) -> Any:
        with suppress(Exception):
            if code := self._read(signature):
                from numba.core.compiler import CompileResult

                context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: tuple[Any, ...], compiled: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            # After an upgrade, this process may run a mixture of both sources. Such code is not kept.
            if self._source == _source_stamp(self._file, _package_stamp()) and not compiled.library.has_dynamic_globals:
                self._write(signature, dumps(compiled._reduce()))

    def _file_name(self, signature: tuple[Any, ...]) -> str:
        variant = hashlib.sha256(f"{_compiler()} {tuple(signature)}".encode()).hexdigest()
        return f"{self._name}-{variant[:24]}-{self._source[:24]}.kernel"

    def _checksum(self, signature: tuple[Any, ...], code: bytes) -> bytes:
        return hashlib.sha256(self._file_name(signature).encode() + code).digest()

    def _read(self, signature: tuple[Any, ...]) -> bytes | None:
        for folder in folders():
            with suppress(OSError):
                content = (folder / self._file_name(signature)).read_bytes()
                checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == self._checksum(signature, code):
                    return code
        return None

    def _write(self, signature: tuple[Any, ...], code: bytes) -> None:
        folder, name = writable_folder(), self._file_name(signature)
        if folder is None:
            return
        unfinished = folder / f"{secrets.token_hex(8)}.unfinished"
        try:
            unfinished.write_bytes(self._checksum(signature, code) + code)
            unfinished.replace(folder / name)
        finally:
            unfinished.unlink(missing_ok=True)
        if folder == _BESIDE_PACKAGE:  # elsewhere, the kernels of other sources may belong to another installation
            for other in folder.glob(f"{self._name}-*.kernel"):
                if other.name.rpartition("-")[2] != name.rpartition("-")[2]:
                    other.unlink()


def folders() -> list[Path]:
    """Kernels are read from any of these, so that a user can run what an image's builder has compiled."""
    if not _PACKAGE.is_dir():  # as in a zip file, where the source cannot be checked
        return []
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / "fastaoi"]
    home = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return [_BESIDE_PACKAGE, Path(home or os.path.expanduser("~/.cache")) / "fastaoi"]


def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def why_not_kept() -> str:
    """What to tell a user whose kernels cannot be kept."""
    if not folders():
        return "fastaoi is imported from a zip file. Install it to keep them."
    return f"nothing can be written to {' or '.join(map(str, folders()))}. Name another folder in NUMBA_CACHE_DIR."


@cache
def _compiler() -> str:
    features = ""
    with suppress(RuntimeError):  # LLVM does not know them on every system
        features = binding.get_host_cpu_features().flatten()
    processor = binding.get_process_triple(), binding.get_host_cpu_name(), features
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    return repr((sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, processor, settings))


def _package_stamp() -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))).digest()


_package_stamp_at_start = cache(_package_stamp)


def _source_stamp(module: Path, package: bytes) -> str:
    """The kernel's own module counts too, since it may lie outside the package."""
    return hashlib.sha256(package + module.read_bytes()).hexdigest() if module.is_file() else ""
