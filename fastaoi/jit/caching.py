"""The cache of compiled kernels."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (fastaoi[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


class KernelCache(FunctionCache):
    """numba's cache watches only a kernel's own file. This one also watches the modules that the file imports.

    It sees only `from fastaoi... import` at the top level, so a kernel's file must import its helpers in that way.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _fingerprint(Path(function.__code__.co_filename))
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """A damaged file can fail in any way, and counts as no file."""
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """With a full disk, the kernel is just compiled again next time."""
        with suppress(OSError, EOFError, UnpicklingError):
            super().save_overload(signature, compiled)


@cache
def _fingerprint(path: Path) -> str:
    files = [path]
    for file in files:
        files += [other for other in _read_module(file)[1] if other not in files]
    return hashlib.sha256(b"".join(_read_module(file)[0] for file in files)).hexdigest()


@cache
def _read_module(path: Path) -> tuple[bytes, list[Path]]:
    """A hash of a module's source, and the modules of this package that it imports."""
    source, imported = path.read_bytes(), []
    for module, names in _IMPORT.findall(source):
        place = _ROOT.joinpath(*module.decode().split("."))
        if not place.is_dir():
            imported.append(place.with_suffix(".py"))
            continue
        for name in re.findall(r"\w+", names.decode()):
            imported.append(place / f"{name}.py" if (place / f"{name}.py").is_file() else place / "__init__.py")
    return hashlib.sha256(source).digest(), imported
