"""The distribution of an Erlang-k freeze of mean 1, accurate up to very large k."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from fastaoi.arrays import Floats
from fastaoi.jit import helper
from fastaoi.numerics.poisson import SKEW, SPREAD

DELAYS = 28
"""The points of Gauss's rule for the freeze's density. So many integrate a step as sharp as the density to 1e-13."""

_LARGE_K = 1000
_LOG_FACTORIALS = np.array([math.log(math.factorial(n)) for n in range(100)])
# Temme's expansion of the incomplete gamma function (DLMF 8.12): a row for each power of 1/k, in powers of η.
_TEMME = np.array(
    [
        [-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600],
        [-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860, 0, 0, 0],
        [25 / 6048, -139 / 51840, 1 / 1296, 0, 0, 0, 0, 0],
        [101 / 155520, 0, 0, 0, 0, 0, 0, 0],
    ]
)


def gauss_rules(k: Floats) -> Floats:
    """For each k, the nodes and the weights of Gauss's rule for the density."""
    orders, places = np.unique(k, return_inverse=True)
    return np.array([_gauss_rule(order) for order in orders.tolist()])[places]


@lru_cache(maxsize=4096)
def _gauss_rule(k: float) -> Floats:
    """Golub and Welsch's method, on the recurrence of the Laguerre polynomials in standard deviations from the mean."""
    n, deviation = np.arange(DELAYS), 1 / math.sqrt(k)
    # NumPy's eigh would wake the threads of BLAS, which then spin on the cores that a sweep needs.
    nodes, vectors = eigh_tridiagonal(2 * n * deviation, np.sqrt(n[1:] * (1 + n[:-1] / k)), lapack_driver="stev")
    return np.array([1 + nodes * deviation, vectors[0] ** 2 / np.sum(vectors[0] ** 2)])


@helper
def shortest(k: float) -> float:
    """A length that the freeze all but surely exceeds."""
    return max(1 - SPREAD / math.sqrt(k), 0.0)


@helper
def longest(k: float) -> float:
    """A length that it all but surely does not."""
    return 1 + SPREAD / np.sqrt(k) + SKEW / k


@helper
def density(k: float, s: float) -> float:
    """kᵏ·sᵏ⁻¹·exp(-ks)/(k - 1)!, with the large terms of its logarithm cancelled by Stirling's series."""
    if s == 0:
        return 1.0 if k == 1 else 0.0
    if k < len(_LOG_FACTORIALS):
        scale = k * math.log(k) - k - _LOG_FACTORIALS[int(k) - 1]
    else:
        scale = math.log(k / (2 * math.pi)) / 2 - (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    return math.exp((k - 1) * math.log(s) - k * (s - 1) + scale)


@helper
def survival(k: float, s: float) -> float:
    """The probability that the freeze outlasts s."""
    if k < _LARGE_K:
        # Fewer than k of a Poisson number of phases have ended. Sum the smaller side, from its largest term.
        term, side, n = density(k, s) / k, 0.0, k - 1
        while term > 1e-17 * side:
            if s >= 1:
                side, term, n = side + term, term * n / (k * s), n - 1
            else:
                term, n = term * (k * s) / (n + 1), n + 1
                side += term
        return side if s >= 1 else 1 - side
    d = min(max(s - 1, -0.5), 0.5)
    eta, series = math.copysign(math.sqrt(2 * (d - math.log1p(d))), d), 0.0
    for power in range(_TEMME.shape[0] - 1, -1, -1):
        coefficient = 0.0
        for degree in range(_TEMME.shape[1] - 1, -1, -1):
            coefficient = coefficient * eta + _TEMME[power, degree]
        series = series / k + coefficient
    return math.erfc(eta * math.sqrt(k / 2)) / 2 + math.exp(-k * eta * eta / 2) / math.sqrt(2 * math.pi * k) * series
