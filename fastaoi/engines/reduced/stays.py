"""Stays in unfrozen states, integrated with their exact exponentials, so that stiffness forces no narrow panels."""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.engines.network import Network, Numbers
from fastaoi.jit import helper
from fastaoi.jit.lanes import Lanes, aligned, full, load, store, where_negative
from fastaoi.numerics.chebyshev import PLACES, POINTS, fill_basis, gauss

_GAUSS = gauss(32)
_DECAYED = 42.0  # exp(-42) is below rounding
_HALVINGS = 7
_TAYLOR = np.array([1 / math.factorial(n) for n in range(14, 0, -1)])


class Stays(NamedTuple):
    """Stays that are left at the same rate are of one kind, and share their work."""

    kinds: Ints
    """By node."""
    rates: Floats
    """By kind, as are the two below."""
    decays: Floats
    """exp(-rate·t) at the points of the panel."""
    responses: Floats
    """∫ exp(-rate·s)·Tₙ(t - s) ds, from the panel's start to each of its points t."""
    width: Floats
    """One element: the width of that panel."""
    filled: Ints
    """One element: the number of kinds."""
    basis: Floats

    @classmethod
    def empty(cls, network: Network) -> "Stays":
        most = len(network.stays)
        kinds = np.zeros(len(network.states), np.uint32)
        by_kind = np.empty(most), aligned(most, POINTS), aligned(most, POINTS, POINTS)
        return cls(kinds, *by_kind, np.zeros(1), np.zeros(1, np.int64), aligned(POINTS, POINTS))


@helper
def sort_into_kinds(network: Network, own: Numbers, stays: Stays) -> None:
    count = 0
    for node in network.stays:
        rate, kind = own.leaving[network.states[node]], 0
        while kind < count and stays.rates[kind] != rate:
            kind += 1
        stays.kinds[node], stays.rates[kind], count = kind, rate, max(count, kind + 1)
    stays.filled[0], stays.width[0] = count, 0.0


@helper
def fit_to_width(stays: Stays, width: float) -> None:
    """Fill in the decays and the responses for a panel of this width."""
    if width == stays.width[0]:
        return
    places, zero, stays.width[0] = load(PLACES, 0), full(0.0), width
    for kind in range(stays.filled[0]):
        rate, response = stays.rates[kind], stays.responses[kind]
        # The integral runs over this share of the panel, back from each point.
        memory = _DECAYED / (rate * width)
        length = where_negative(places - memory, places, full(memory))
        for n in range(POINTS):
            store(response, n, zero)
        for g in range(_GAUSS.shape[1]):
            back = length * _GAUSS[0, g]
            weight = _GAUSS[1, g] * (1.0 - _decayed(rate * width * back))
            fill_basis(2.0 * (places - back) - 1.0, weight, stays.basis)
            _add_rows(response, stays.basis)
        # Make the response to a constant exact, since under heavy loss a leak repeats thousands of times.
        lost = _decayed(rate * width * length)
        scale = lost / (rate * load(response, 0))
        for n in range(POINTS):
            store(response, n, load(response, n) * scale)
        store(stays.decays, kind, 1.0 - lost)


def _add_rows_in_numpy(sums: Floats, rows: Floats) -> None:
    sums += rows


@helper(inline=True, plain=_add_rows_in_numpy)
def _add_rows(sums: Floats, rows: Floats) -> None:
    for n in range(POINTS):
        store(sums, n, load(sums, n) + load(rows, n))


@helper
def _decayed(z: Lanes) -> Lanes:
    """1 - exp(-z) for z up to _DECAYED, spelt out since the C library has no vector form."""
    small, series = z * -(0.5**_HALVINGS), full(0.0)
    for n in range(len(_TAYLOR)):
        series = series * small + _TAYLOR[n]
    change = series * small
    for _ in range(_HALVINGS):
        change *= change + 2.0
    return 0.0 - change  # lanes have no unary minus
