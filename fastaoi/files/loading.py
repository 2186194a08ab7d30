"""`load`."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

from fastaoi.errors import LimitError
from fastaoi.files.atomic import read_bytes


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file by its suffix.

    A sweep's .parquet or .csv gives an `xarray.Dataset`, an exported .npz an `AbsorbingChain`, and a .toml a `System`.
    """
    file = Path(path).expanduser()
    suffix = file.suffix.lower()
    if suffix not in (".parquet", ".csv", ".npz", ".toml"):
        raise ValueError(f"cannot tell the format of {str(file)!r}. load reads .parquet, .csv, .npz and .toml files.")
    read_bytes(file, 1)
    if suffix == ".toml":
        from fastaoi.files.systems import read_system

        return read_system(file)
    from fastaoi.files.chains import read_npz
    from fastaoi.files.result_reading import read_csv, read_parquet

    try:
        return {".parquet": read_parquet, ".csv": read_csv, ".npz": read_npz}[suffix](file)
    except LimitError:
        raise
    except (ValueError, TypeError, LookupError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{file} cannot be loaded: {str(error).rstrip('.')}. load reads files as fastaoi wrote them."
        ) from None
