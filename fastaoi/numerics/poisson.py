"""Poisson mixtures of a sequence, which turn the steps of a uniformized chain into continuous time."""

import math
from typing import Any

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.jit import helper
from fastaoi.jit.lanes import WIDTH, full, load, total

_CUTOFF = 1e-28
"""Weights below this share of the largest are left out."""
SPREAD, SKEW = 11.6, 45.0
"""By Bernstein's bound, that is all past mean + SPREAD·√mean + SKEW. A lower cutoff needs larger ones."""


@helper
def last_term(mean: Any) -> Any:
    """The last term that `mix` may read: where the weights reach the cutoff, and one vector more.

    It takes one mean, or an array of them.
    """
    return mean + SPREAD * np.sqrt(mean) + SKEW + WIDTH


@helper
def _farthest_mean(count: int) -> float:
    """At this mean, no weight falls on the first `count` terms, so any larger one gives the same mixture."""
    return 2 * last_term(count) + 100


def workspace_for_weights(count: int) -> Floats:
    """Work space for `mix` on `count` terms, which does not check that its weights fit."""
    mean = _farthest_mean(count)
    return np.empty(2 * math.ceil(last_term(mean) - mean + WIDTH))


@helper
def mix(terms: Floats, count: int, mean: float, weights: Floats, out: Floats) -> None:
    """out[row] = Σₙ Poisson(n; mean)·terms[row, n]. The last of `count` terms stands for all later ones.

    Weights grow outward from 1 at the mode and are normalised by their sum, so none underflows at any mean.
    """
    mean = min(mean, _farthest_mean(count))
    mode, middle = int(mean), len(weights) // 2
    left = right = 0
    weight = whole = weights[middle] = 1.0
    while left < mode and weight > _CUTOFF:
        weight *= (mode - left) / mean
        left += 1
        weights[middle - left] = weight
        whole += weight
    weight = 1.0
    while weight > _CUTOFF:
        right += 1
        weight *= mean / (mode + right)
        weights[middle + right] = weight
        whole += weight
    while (left + right + 1) % WIDTH:
        right += 1
        weights[middle + right] = 0.0

    window, first = weights[middle - left : middle + right + 1], mode - left
    stored, beyond = max(min(count - first, len(window)), 0), 0.0
    for n in range(stored, len(window)):
        beyond += window[n]
    _sum_rows(terms, first, window, stored, out)
    for row in range(len(out)):
        out[row] = (out[row] + beyond * terms[row, count - 1]) / whole


def _sum_rows_in_numpy(terms: Floats, first: int, window: Floats, count: int, out: Floats) -> None:
    products, in_lanes = (window[:count] * terms[: len(out), first : first + count]).T, count - count % WIDTH
    sums = np.zeros((WIDTH, len(out)))
    for n in range(0, in_lanes, WIDTH):
        sums += products[n : n + WIDTH]
    out[:] = sum(products[in_lanes:], total(sums))


@helper(inline=True, plain=_sum_rows_in_numpy)
def _sum_rows(terms: Floats, first: int, window: Floats, count: int, out: Floats) -> None:
    """out[row] = Σ window[n]·terms[row, first + n], for n below `count`."""
    in_lanes = count - count % WIDTH
    for row in range(len(out)):
        sums = full(0.0)
        for n in range(0, in_lanes, WIDTH):
            sums += load(window, n) * load(terms, (row, first + n))
        value = total(sums)
        for n in range(in_lanes, count):
            value += window[n] * terms[row, first + n]
        out[row] = value
