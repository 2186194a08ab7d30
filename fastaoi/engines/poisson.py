"""Poisson mixtures of a sequence, which turn the steps of a uniformized chain into continuous time."""

import math

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.jit import vector_kernel

_CUTOFF = 1e-28
"""Weights below this share of the largest are left out."""


def last_term(mean: float) -> float:
    """An index past which all weights are below the cutoff, by Bernstein's bound on the Poisson tail."""
    return mean + 11.6 * math.sqrt(mean) + 45


def mixture(terms: Floats, means: Floats) -> Floats:
    """Σₙ Poisson(n; mean)·terms[row, n], for each row and mean. The last term stands for all later ones."""
    out = np.empty((len(terms), len(means)))
    _mix(terms, np.minimum(means, 2 * last_term(terms.shape[1]) + 100), out)
    return out


@vector_kernel
def _mix(terms: Floats, means: Floats, out: Floats) -> None:
    """Weights grow outward from 1 at the mode and are normalised by their sum, so none underflows at any mean."""
    largest = 0.0
    for mean in means:
        largest = max(largest, mean)
    middle = int(12 * math.sqrt(largest)) + 64
    weights = np.empty(2 * middle + 1)
    for i, mean in enumerate(means):
        mode, left, right = int(mean), 0, 0
        weights[middle] = 1.0
        while left < mode and weights[middle - left] > _CUTOFF:
            weights[middle - left - 1] = weights[middle - left] * ((mode - left) / mean)
            left += 1
        while weights[middle + right] > _CUTOFF:
            weights[middle + right + 1] = weights[middle + right] * (mean / (mode + right + 1))
            right += 1
        window = weights[middle - left : middle + right + 1]
        stored = max(min(terms.shape[1] - (mode - left), len(window)), 0)
        total = beyond = 0.0
        for n in range(len(window)):
            total += window[n]
        for n in range(stored, len(window)):
            beyond += window[n]
        for row in range(len(terms)):
            part, value = terms[row, mode - left :], beyond * terms[row, -1]
            for n in range(stored):
                value += window[n] * part[n]
            out[row, i] = value / total
