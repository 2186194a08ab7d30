"""Exact distributions of Age of Information (AoI) and peak AoI over parallel servers.

The names in `__init__.pyi` and the functions of `fastaoi.plots` are the public interface. Each loads on first use, so
importing the package costs no numba, pandas or matplotlib.
"""

import pkgutil
import re
from importlib import import_module

__version__ = "0.4.0"
# lazy_loader would read the stub too, but not from a zip file.
_STUB = (pkgutil.get_data(__name__, "__init__.pyi") or b"").decode()
_HOMES = {name: module for module, name in re.findall(r"^from (\.[\w.]+) import (\w+)", _STUB, re.MULTILINE)}
__all__ = sorted(_HOMES)  # without `plots`: `from fastaoi import *` should not wait for matplotlib


def __getattr__(name: str) -> object:
    if name == "plots":
        return import_module(".plots", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'fastaoi' has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(_HOMES[name], __name__), name))


def __dir__() -> list[str]:
    return [*__all__, "plots", "__version__"]
