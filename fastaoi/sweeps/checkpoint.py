"""The folder OUT.partial, which holds a streamed sweep's results until all are there.

    sweep.json   the format version, and what is being swept
    values.bin   little-endian doubles, one row a point, in order
    log.jsonl    a line for each chunk: where it stops, the checksum of its values, its failures, and for a user's
                 dispatch rule a hash of its decisions

A chunk counts once its line is whole and its checksum holds. Whatever follows the last such chunk is cut off.
"""

import hashlib
import json
import secrets
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import filelock
import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, LimitError, PathError, explained
from fastaoi.files import formats
from fastaoi.files.access import UNFINISHED, writing
from fastaoi.files.systems import to_data
from fastaoi.states.decisions import rules_of
from fastaoi.studies.evaluation import Results
from fastaoi.studies.layout import Layout
from fastaoi.sweeps.job import Job

_CAN_DELETE_MAPPED = sys.platform != "win32"  # there, a temporary file goes once its mapping does


class Checkpoint:
    """Opens the checkpoint of `out`, or starts one. `done` points are in it, and `failed` of them failed."""

    def __init__(self, out: Path, layout: Layout, job: Job) -> None:
        self.folder, self._width = out.with_name(out.name + ".partial"), len(job.variables)
        self.done = self.failed = 0
        self._decisions = partial(_decisions, layout, job)
        self.folder.mkdir(exist_ok=True)
        self._lock = filelock.FileLock(self.folder / "lock")
        self._log, self._values = (
            (self.folder / name).open("a+b", buffering=0) for name in ("log.jsonl", "values.bin")
        )
        try:
            self._take_lock()
            self._claim(_describe(layout, job))
            self._recover()
            self._check_disk(layout.size)
        except BaseException:
            self.close()
            raise

    def append(self, results: Results) -> None:
        data, stop = results.values.T.astype("<f8").tobytes(), self.done + results.values.shape[1]
        failures = {self.done + row: reason for row, reason in sorted(results.failures.items())}
        entry = {"stop": stop, "crc": zlib.crc32(data), "failures": failures}
        if decisions := self._decisions(self.done, stop):
            entry["decisions"] = decisions
        _write_all(self._values, data)
        _write_all(self._log, json.dumps(entry).encode() + b"\n")
        self.done, self.failed = stop, self.failed + len(failures)

    def failures(self) -> Iterator[tuple[int, str]]:
        return ((int(point), reason) for _, entry in self._entries() for point, reason in entry["failures"].items())

    def values(self, start: int, stop: int) -> Floats:
        """By variable and point."""
        return np.frombuffer(self._read(start, stop), "<f8").reshape(-1, self._width).T.astype(np.float64, order="C")

    def mapped_values(self) -> Floats:
        """All values. They stay valid after `remove`, and take no memory until read."""
        with nullcontext(self._values) if _CAN_DELETE_MAPPED else TemporaryFile(dir=self.folder.parent) as file:
            if file is not self._values:
                self._values.seek(0)
                shutil.copyfileobj(self._values, file)
                file.flush()
            return np.asarray(np.memmap(file, "<f8", "c", shape=(self.done, self._width)).T)

    def close(self) -> None:
        self._log.close()
        self._values.close()
        self._lock.release()

    def remove(self) -> None:
        self.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _take_lock(self) -> None:
        try:
            self._lock.acquire(blocking=False)
        except (NotImplementedError, OSError) as error:
            if isinstance(error, filelock.Timeout) and self._has_locks():
                raise PathError(
                    f"another sweep is writing {self.folder}. Wait for it, or choose another name."
                ) from None
            progress.caution(f"{self.folder} cannot be locked here. See that no other sweep writes it meanwhile.")

    def _has_locks(self) -> bool:
        """Some versions of filelock report a file system with no locks as a lock that is held."""
        probe = self.folder / f"{UNFINISHED}lock-{secrets.token_hex(4)}"
        try:
            with filelock.FileLock(probe).acquire(blocking=False):
                return True
        except (NotImplementedError, OSError):
            return False
        finally:
            probe.unlink(missing_ok=True)

    def _claim(self, wanted: dict[str, Any]) -> None:
        manifest = self.folder / "sweep.json"
        if not self._log.seek(0, 2):
            with writing(manifest, force=True) as path:
                path.write_text(json.dumps(wanted, indent=1))
            return
        cure = f"Choose another output, or delete {self.folder} to start anew."
        with explained(f"{manifest} is missing or damaged, so the sweep cannot be resumed", cure, OSError, ValueError):
            found = json.loads(manifest.read_text())
        formats.check_version(found.get("format_version"), formats.CHECKPOINT, self.folder)
        found, wanted = found.pop("system", {}) | found, wanted.pop("system") | wanted
        for key in wanted | found:
            if key != "format_version" and found.get(key) != wanted.get(key):
                raise InputError(
                    f"{self.folder} holds an unfinished sweep with other parameters: it has {key}={found.get(key)}, "
                    f"not {wanted.get(key)}. Run its own command again to resume it. {cure}"
                )

    def _recover(self) -> None:
        kept = 0
        for end, entry in self._entries():
            if zlib.crc32(self._read(self.done, entry["stop"])) != entry["crc"]:
                break
            if entry.get("decisions") != self._decisions(self.done, entry["stop"]):
                raise InputError(
                    f"{self.folder} holds an unfinished sweep with other parameters: its dispatch rule decided "
                    f"otherwise. Restore that rule to resume it, or delete {self.folder} to start anew."
                )
            kept, self.done, self.failed = end, entry["stop"], self.failed + len(entry["failures"])
        self._log.truncate(kept)
        self._values.truncate(8 * self._width * self.done)
        for leftover in self.folder.glob(f"{UNFINISHED}*"):
            leftover.unlink()

    def _check_disk(self, size: int) -> None:
        needed, free = 8 * self._width * (size - self.done), shutil.disk_usage(self.folder).free
        if needed > free:
            if not self.done:
                self.remove()
            raise LimitError(
                f"{size - self.done:,} points need at least {needed / 1e9:,.3f} GB of disk, and {free / 1e9:,.3f} GB "
                f"are free in {self.folder.parent}. Make room, or sweep fewer points."
            )

    def _entries(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each whole line of the log up to any damage, with the offset of its end."""
        with Path(self._log.name).open("rb") as log, suppress(ValueError):
            yield from ((log.tell(), json.loads(line)) for line in log if line.endswith(b"\n"))

    def _read(self, start: int, stop: int) -> bytes:
        self._values.seek(8 * self._width * start)
        return self._values.read(8 * self._width * (stop - start))


def _write_all(file: IO[bytes], data: bytes) -> None:
    """An unbuffered write may stop short, as on a full disk. The next one then raises."""
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _describe(layout: Layout, job: Job) -> dict[str, Any]:
    """All that the values depend on."""
    return {
        "format_version": formats.version_for(layout.base, [*layout.columns, *layout.fixed, *job.variables]),
        "system": to_data(layout.base),
        "layout": "grid" if layout.is_grid else "table",
        "points": [[name, len(values), _digest(values)] for name, values in layout.columns.items()],
        "results": job.variables,
        "engine": job.engine,
        "optimize": job.goal and job.goal.metric.name,
    } | ({"at_most": job.goal.limits_in_words()} if job.goal and job.goal.limits else {})


def _digest(values: np.ndarray) -> str:
    data = "\n".join(values).encode() if values.dtype == object else np.ascontiguousarray(values, "<f8").data
    return hashlib.sha256(data).hexdigest()[:24]


def _decisions(layout: Layout, job: Job, start: int, stop: int) -> str | None:
    """A hash of all that a user's dispatch rule decides at some points. Its name or its code would not tell."""
    if not (layout.rules or callable(getattr(layout.base, "dispatch", None))):
        return None
    tables = []
    for system in job.systems_with_own_rules(layout.points(start, stop)):
        try:
            tables.append(rules_of(system).dispatcher.in_words())  # type: ignore[attr-defined]
        except LimitError as refusal:
            tables.append([str(refusal)])
    return hashlib.sha256(repr(tables).encode()).hexdigest()[:24] if tables else None
