"""Every reader and writer, and `load`, which picks a reader by a file's suffix."""

from __future__ import annotations

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from fastaoi.errors import InputError
from fastaoi.files.access import reading

CHAIN_SUFFIXES = (".npz", ".mtx", ".tra")
# Each reader is imported on first use, since a system file should not wait for pandas or SciPy.
_READERS = {
    ".parquet": ("results", "read_parquet"),
    ".csv": ("results", "read_csv"),
    ".npz": ("chains", "read_npz"),
    ".mtx": ("chains", "read_matrix_market"),
    ".tra": ("chains", "read_storm"),
    ".toml": ("systems", "read_toml"),
}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a stored result, chain or system.

    Parameters
    ----------
    path
        A sweep's .parquet or .csv gives an `xarray.Dataset`, a .npz, .mtx or .tra an `AbsorbingChain`, and a .toml a
        `System`.

    Examples
    --------
    >>> _ = fa.sweep(fa.System((1, 0.5)), {"freeze": [0, 0.5, 1]}, out="grid.csv")
    >>> dict(fa.load("grid.csv").sizes)
    {'freeze': 3}
    """
    file = Path(path).expanduser()
    if file.suffix.lower() not in _READERS:
        raise InputError(f"cannot tell the format of {str(file)!r}. load reads {', '.join(_READERS)} files.")
    module, reader = _READERS[file.suffix.lower()]
    with reading(file):
        return getattr(import_module(f"fastaoi.files.{module}"), reader)(file)
