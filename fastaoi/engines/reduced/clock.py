"""The law of an Erlang-k freeze of mean 1, accurate up to very large k."""

import math

import numpy as np
from scipy.special import erfc, gammaincc, xlogy

from fastaoi.arrays import Floats


def density(k: float, s: Floats) -> Floats:
    """kᵏ·sᵏ⁻¹·exp(-ks)/(k - 1)!, with the large terms of its logarithm cancelled by Stirling's series."""
    if k < 100:
        scale = k * math.log(k) - k - math.lgamma(k)
    else:
        scale = math.log(k / (2 * math.pi)) / 2 - 1 / (12 * k) + 1 / (360 * k**3) - 1 / (1260 * k**5)
    return np.exp(xlogy(k - 1, s) - k * (s - 1) + scale)


def survival(k: float, s: Floats) -> Floats:
    """The probability that the freeze outlasts s."""
    if k <= 1e5:
        return gammaincc(k, k * s)
    # SciPy cuts its series short in the left tail at such k. This is Temme's expansion (DLMF 8.12).
    d = np.clip(s - 1, -0.5, 0.5)
    eta = np.sign(d) * np.sqrt(2 * (d - np.log1p(d)))
    series = -1 / 3 + eta / 12 - 2 * eta**2 / 135 + eta**3 / 864 - (1 / 540 + eta / 288) / k
    return erfc(eta * math.sqrt(k / 2)) / 2 + np.exp(-k * eta**2 / 2) / math.sqrt(2 * math.pi * k) * series
