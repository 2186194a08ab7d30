"""Writes an absorbing chain as NumPy's .npz, Matrix Market, and Storm's explicit format."""

import csv
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.io import mmwrite
from scipy.sparse import csr_array, diags_array, hstack, vstack

from fastaoi.chain.absorbing import AbsorbingChain
from fastaoi.files import versions
from fastaoi.files.access import check_output, guard, writing
from fastaoi.files.chain_reading import VECTORS

_BLOCK = 100_000
_Writer = Callable[[AbsorbingChain, Path], None]


def chain_files(path: Path, form: str, force: bool) -> dict[Path, _Writer]:
    """The files that make up an export as "npz", "mtx" or "storm", each checked to be writable."""
    stem = path.with_suffix("") if path.suffix.lower() in (".npz", ".mtx", ".tra", ".lab") else path
    writers = {
        "npz": {".npz": _write_npz},
        "mtx": {".mtx": _write_matrix_market, ".mtx.states.csv": _write_states},
        "storm": {".tra": _write_transitions, ".lab": _write_labels, ".tra.states.csv": _write_states},
    }[form]
    return {check_output(stem.with_name(stem.name + suffix), force): writer for suffix, writer in writers.items()}


def write_chain(chain: AbsorbingChain, files: dict[Path, _Writer], force: bool) -> None:
    with ExitStack() as stack:
        for path, writer in files.items():
            writer(chain, stack.enter_context(writing(path, force)))


def _write_npz(chain: AbsorbingChain, path: Path) -> None:
    """The matrix is stored under the keys of `scipy.sparse.save_npz`, so `load_npz` reads it too."""
    matrix = {name: getattr(chain.generator, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez_compressed(
        path,
        format_version=versions.CHAIN,
        format=b"csr",
        _is_array=True,
        labels=np.array([label.encode() for label in chain.labels or []], bytes),
        **matrix,
        **{name: getattr(chain, name) for name in VECTORS},
    )


def _write_matrix_market(chain: AbsorbingChain, path: Path) -> None:
    comment = f" fastaoi chain, format version {versions.CHAIN}. The vectors and labels are in the .states.csv file."
    with path.open("wb") as file:
        mmwrite(file, chain.generator, comment, precision=17, symmetry="general")


def _write_states(chain: AbsorbingChain, path: Path) -> None:
    labels = chain.labels or [""] * len(chain.initial)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["state", *VECTORS, "label", versions.COLUMN])
        rows = zip(*(getattr(chain, name) for name in VECTORS), map(guard, labels), strict=True)
        writer.writerows([state, *row, versions.CHAIN] for state, row in enumerate(rows))


def _write_transitions(chain: AbsorbingChain, path: Path) -> None:
    """Two states follow the transient ones: success and then failure. Storm wants a loop on each."""
    size, moves = len(chain.initial), chain.generator - diags_array(chain.generator.diagonal())
    exits = csr_array(np.column_stack((chain.success, chain.failure)))
    loops = csr_array(([1.0, 1.0], ([0, 1], [size, size + 1])))
    entries = csr_array(vstack((hstack((moves, exits)), loops))).sorted_indices().tocoo()
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write("ctmc\n")
        for start in range(0, entries.nnz, _BLOCK):
            block = (part[start : start + _BLOCK].tolist() for part in (entries.row, entries.col, entries.data))
            file.writelines(f"{row} {column} {rate!r}\n" for row, column, rate in zip(*block, strict=True) if rate)


def _write_labels(chain: AbsorbingChain, path: Path) -> None:
    size = len(chain.initial)
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write("#DECLARATION\ninit aoi ok failed\n#END\n")
        for state in np.flatnonzero(chain.initial + chain.aoi_states):
            labels = [label for label, marks in (("init", chain.initial), ("aoi", chain.aoi_states)) if marks[state]]
            file.write(f"{state} {' '.join(labels)}\n")
        file.write(f"{size} ok\n{size + 1} failed\n")
