"""Reading a log that a test has made up."""

import math
import warnings
from pathlib import Path

import numpy as np

from fastaoi.files.logs import Request, read_log

NAN = math.nan
LATENCIES = np.random.default_rng(0).uniform(10, 30, 30).round(1)


def read(text, encoding="utf-8", **options):
    """The log in the working directory, and all that was said of it."""
    Path("file").write_bytes(text.encode(encoding))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        log = read_log(Path("file"), Request(**options))
    return log, " ".join(str(warning.message) for warning in said)


def assert_probes(log, latencies, times=None, atol=1e-3):
    np.testing.assert_allclose(log.trace.latencies, latencies, rtol=0, atol=1e-9 if times is None else atol)
    assert (log.trace.times is None) == (times is None)
    if times is not None:
        np.testing.assert_allclose(log.trace.times, times, rtol=0, atol=atol)
