"""An absorbing chain in files: NumPy's .npz, or a Matrix Market or Storm file with its table of states."""

import csv
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import mminfo, mmread, mmwrite
from scipy.sparse import coo_array, csr_array, diags_array, hstack, vstack

from fastaoi import progress
from fastaoi.arrays import Floats, physical_memory
from fastaoi.chain.absorbing import AbsorbingChain
from fastaoi.errors import InputError, LimitError, explained, located
from fastaoi.files import formats
from fastaoi.files.access import check_output, decode, guard, read_bytes, unguard, writing
from fastaoi.files.cells import parameter_of, parse_column, parse_flag, read_numbers
from fastaoi.files.tables import as_list, read_table, text_of
from fastaoi.model import checks

VECTORS = ("initial", "success", "failure", "aoi_states")
_MATRIX = ("data", "indices", "indptr", "shape")
_COLUMNS = ("state", *VECTORS, "label", formats.COLUMN)
_column_of = partial(parameter_of, names=_COLUMNS)
_BLOCK = 100_000
_Writer = Callable[[AbsorbingChain, Path], None]


def read_npz(path: Path) -> AbsorbingChain:
    errors = ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error
    with explained("this is no readable .npz file", "Export it again.", *errors), zipfile.ZipFile(path) as archive:
        if (unpacked := sum(part.file_size for part in archive.infolist())) > physical_memory() / 2:
            raise LimitError(
                f"it unpacks to {unpacked / 1e9:,.1f} GB, past half this machine's memory. Use a smaller chain."
            )
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
    if lacking := [name for name in (*_MATRIX, *VECTORS, "format_version") if name not in arrays]:
        raise InputError(
            f"it holds {', '.join(arrays) or 'nothing'}, and lacks {', '.join(lacking)}. For a bare matrix, pass "
            "scipy.sparse.load_npz(path) and the vectors to AbsorbingChain."
        )
    formats.check_version(arrays["format_version"].item(), formats.CHAIN, "it")
    with explained("its matrix is damaged", "Export it again.", ValueError):
        generator = csr_array(tuple(arrays[name] for name in _MATRIX[:3]), shape=tuple(arrays["shape"]))
        generator.check_format()
    labels = np.char.decode(arrays["labels"], "utf-8").tolist() if len(arrays.get("labels", ())) else None
    return AbsorbingChain(generator, labels=labels, **{name: arrays[name] for name in VECTORS})


def read_matrix_market(path: Path) -> AbsorbingChain:
    """The matrix is S, with its diagonal. Its first row is the lowest `state` of the table."""
    numbers, states = _read_states(path)
    content = decode(read_bytes(path)).encode()
    with explained("this is no readable Matrix Market file", "Write it again.", ValueError, OverflowError):
        rows, columns, entries, *_ = mminfo(BytesIO(content[:100_000]))
        fits = rows == columns == len(numbers) and entries <= len(content)
        generator = mmread(BytesIO(content)) if fits else None
    if generator is None or numbers[0] > 1 or numbers[-1] - numbers[0] != rows - 1:
        raise InputError(
            f"its matrix is {rows} × {columns} with {entries} entries, but its table has {len(numbers)} states, from "
            f"{numbers[0]} to {numbers[-1]}. Give a row for each state, numbered from 0, and the whole matrix."
        )
    return AbsorbingChain(generator, **states)


def read_storm(path: Path) -> AbsorbingChain:
    """The table lists the transient states. A transition to any other state is an absorption."""
    numbers, states = _read_states(path)
    sources, targets, rates = _read_transitions(path)
    rows, columns = (np.minimum(numbers.searchsorted(ends), len(numbers) - 1) for ends in (sources, targets))
    leaves, stays = (numbers[rows] == sources) & (sources != targets), numbers[columns] == targets
    checks.refuse(
        (numbers[rows] != sources) & (sources != targets),
        "state {state:.0f} has a transition to another state, but is not in the table of states. List every state that "
        "is not absorbing.",
        state=sources,
    )
    moves = coo_array((rates[leaves & stays], (rows[leaves & stays], columns[leaves & stays])), (len(numbers),) * 2)
    absorbed = np.bincount(rows[leaves & ~stays], rates[leaves & ~stays], len(numbers))
    if "failure" not in states:
        rest = absorbed - states["success"]
        states["failure"] = np.where(rest > 1e-12 * absorbed, rest, 0)
    return AbsorbingChain(moves - diags_array(moves.sum(axis=1) + absorbed), **states)


def _read_transitions(path: Path) -> Floats:
    """A row each of sources, targets and rates."""
    heading, _, body = decode(read_bytes(path)).lstrip().replace("\r", "\n").partition("\n")
    if not re.fullmatch(r"ctmc|[0-9]+\s+[0-9]+", heading.strip(), re.IGNORECASE):
        raise InputError(
            f"its first line is {heading[:40]!r}, and not 'ctmc'. Give the rates of a continuous-time chain."
        )
    cure = "Write each line as: source target rate."
    # NumPy warns of an empty file, which is refused below.
    with explained("a line is not readable", cure, ValueError), warnings.catch_warnings(action="ignore"):
        entries = np.loadtxt(StringIO(body), ndmin=2)
    if entries.shape[1] != 3 or (entries[:, :2] % 1).any() or not (entries >= 0).all():
        raise InputError(f"its lines are not two state numbers and a rate >= 0. {cure}")
    return entries.T


def _read_states(matrix: Path) -> tuple[np.ndarray, dict[str, Any]]:
    """The states' numbers in ascending order, and in that order the vectors and labels that the table has."""
    path = matrix.with_name(matrix.name + ".states.csv")
    if not path.exists():
        raise InputError(
            f"its table of states, {path.name}, is missing. Write it with the columns "
            "state, initial, success and aoi_states."
        )
    with located(path.name):
        header, cells, rows, _ = read_table(path, _column_of)
        names = [_column_of(title) for title in header]
        columns = {name: column for name, column in zip(names, cells, strict=True) if name}
        if lacking := [name for name in ("initial", "success", "aoi_states") if name not in columns]:
            raise InputError(f"it lacks the column {lacking[0]}. Give state, initial, success and aoi_states.")
        if len(columns) < sum(map(bool, names)) or not len(rows):
            raise InputError(
                "it has two columns of one name, or no rows. Give each column once, and a row for each state."
            )
        if unused := [title for title, name in zip(header, names, strict=True) if title and not name]:
            progress.caution(
                f"{path.name}: the columns {unused} are not read. The known ones are {', '.join(_COLUMNS)}."
            )
        formats.newest_in(read_numbers(formats.COLUMN, columns.get(formats.COLUMN, []), rows), formats.CHAIN)
        numbers = read_numbers("state", columns["state"], rows) if "state" in columns else np.arange(len(rows))
        order = np.argsort(numbers)
        if (numbers % 1).any() or numbers.min() < 0 or not np.diff(numbers[order]).all():
            raise InputError("the column state must hold whole numbers >= 0, each once. Renumber the states.")
        states: dict[str, Any] = {
            name: read_numbers(name, columns[name], rows)[order] for name in VECTORS[:3] if name in columns
        }
        marks = parse_column("aoi_states", as_list(columns["aoi_states"]), rows, parse_flag)
        labels = [unguard(text_of(cell)) for cell in as_list(columns.get("label", []))]
    states |= {"aoi_states": marks[order], "labels": [labels[row] for row in order] if any(labels) else None}
    return numbers[order].astype(np.int64), states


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
    np.savez_compressed(
        path,
        format_version=formats.CHAIN,
        format=b"csr",
        _is_array=True,
        labels=np.array([label.encode() for label in chain.labels or []], bytes),
        **{name: getattr(chain.generator, name) for name in _MATRIX},
        **{name: getattr(chain, name) for name in VECTORS},
    )


def _write_matrix_market(chain: AbsorbingChain, path: Path) -> None:
    comment = f" fastaoi chain, format version {formats.CHAIN}. The vectors and labels are in the .states.csv file."
    with path.open("wb") as file:
        mmwrite(file, chain.generator, comment, precision=17, symmetry="general")


def _write_states(chain: AbsorbingChain, path: Path) -> None:
    labels = chain.labels or [""] * len(chain.initial)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_COLUMNS)
        rows = zip(*(getattr(chain, name) for name in VECTORS), map(guard, labels), strict=True)
        writer.writerows([state, *row, formats.CHAIN] for state, row in enumerate(rows))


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
    size, marks = len(chain.initial), {"init": chain.initial, "aoi": chain.aoi_states}
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write("#DECLARATION\ninit aoi ok failed\n#END\n")
        for state in np.flatnonzero(chain.initial + chain.aoi_states):
            print(state, *(label for label in marks if marks[label][state]), file=file)
        file.write(f"{size} ok\n{size + 1} failed\n")
