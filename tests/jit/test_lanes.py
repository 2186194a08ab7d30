"""Vectors of sixteen floats."""

import numba
import numpy as np
import pytest

from fastaoi.jit import lanes


def test_lanes_compute_as_arrays_do():
    def compute(a, out):
        x, y = lanes.load(a, (0, 0)), lanes.load(a, (1, 3))
        x += 2.0 * y - x / (1.5 + y * y)
        lanes.store(out, 1, lanes.where_negative(x, y, lanes.full(7.0)) - 1.0)
        return lanes.total(x) + 10 * lanes.is_zero(x) + 100 * lanes.is_zero(x - x)

    a, compiled, plain = np.random.default_rng(0).normal(size=(2, 19)), np.zeros((2, 16)), np.zeros((2, 16))
    rows = np.ascontiguousarray(a[:, :16])
    assert numba.njit(lambda a: lanes.total(lanes.load(a, 1)))(rows) == pytest.approx(rows[1].sum(), rel=1e-14)
    assert numba.njit(compute)(a, compiled) == compute(a, plain)
    np.testing.assert_array_equal(compiled, plain)
