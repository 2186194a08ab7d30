"""Filling the cache ahead of any job, on several cores."""

import math
import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from fastaoi import progress
from fastaoi.errors import InputError, PathError
from fastaoi.jit import caching
from fastaoi.jit.kernels import Kernel
from fastaoi.jit.stopping import cores

_Variant = tuple[Kernel, tuple[Any, ...]]
"""A kernel, and the types of its arguments."""


def fill_cache(run_samples: Callable[[], None]) -> tuple[int, int, Path | None]:
    """Compile each kernel that the samples call. Returns how many that were missing, of how many, and the folder."""
    if numba.config.DISABLE_JIT:
        raise InputError("NUMBA_DISABLE_JIT is set, so nothing can be compiled. Unset it.")
    variants = variants_called_by(run_samples)
    missing = sorted(_not_cached(variants), key=lambda variant: -len(str(variant[1])))  # the long ones take long
    folder = caching.writable_folder()
    if missing and folder:
        processes = min(cores(), 4, len(missing))  # more would idle: the march alone takes a third of the time
        progress.notice(f"Kernels to compile: {len(missing)}.")
        with (
            multiprocessing.get_context("spawn").Pool(processes) as pool,
            # Some kernels take a hundred times as long as others, so their count says nothing of the time left.
            progress.bar("compiling", None, f" of {len(missing)} kernels") as advance,
        ):
            for _ in pool.imap_unordered(_compile, missing):
                advance(1)
    if _not_cached(missing):
        raise PathError(f"the kernels could not be kept: {caching.why_not_kept()}")
    return len(missing), len(variants), folder


def variants_called_by(job: Callable[[], None]) -> list[_Variant]:
    """They are found by running the job as Python."""
    patience, Kernel.patience = Kernel.patience, math.inf
    Kernel.seen = set()
    try:
        job()
        return list(Kernel.seen)
    finally:
        Kernel.patience, Kernel.seen = patience, None


def _not_cached(variants: list[_Variant]) -> list[_Variant]:
    return [(kernel, signature) for kernel, signature in variants if not kernel.cache.holds(signature)]


def _compile(variant: _Variant) -> None:
    with progress.reporting(False):
        variant[0].compile(variant[1])
