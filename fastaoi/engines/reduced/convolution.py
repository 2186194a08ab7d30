"""Convolutions of piecewise polynomials, by Gauss's rule on each stretch where neither changes panel."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from fastaoi.arrays import Floats, Ints
from fastaoi.engines.reduced.panels import NODES, TO_SERIES, Piecewise
from fastaoi.jit import vector_kernel

POINTS = 16
"""As in `panels`. The kernels need it as a constant, and numba's cache would miss a change made in another file."""
assert len(NODES) == POINTS


def _gauss(points: int) -> Floats:
    """Nodes and weights on [0, 1]."""
    nodes, weights = leggauss(points)
    return np.array([(nodes + 1) / 2, weights / 2])


_GAUSS, _FINE_GAUSS = _gauss(10), _gauss(40)
_NOTHING = 1e-25  # a contribution to a density that is far below the floor of its accuracy
_DECAYED = 42.0  # exp(-42) is below rounding


class Terms(NamedTuple):
    """Term t adds the convolution of kernel `kernels[t]` and source `sources[t]` to the target `targets[t]`."""

    kernels: Ints
    sources: Ints
    targets: Ints


def convolve(kernel: Piecewise, source: Piecewise, terms: Terms, start: float, width: float, out: Floats) -> None:
    """Add ∫ kernel(s)·source(t - s) ds to `out`, by target and node t of a panel."""
    _convolve(kernel.edges, kernel.series, source.edges, source.series, *terms, start, width, NODES, _GAUSS, out)


def responses(kernel: Piecewise, width: float) -> Floats:
    """For each kernel, the matrix from a source's values on a panel to the convolution's values on the same one."""
    kernels, source = kernel.series.shape[1], Piecewise(POINTS)
    source.append(width, TO_SERIES.T)
    targets = np.arange(kernels * POINTS)
    out = np.zeros((kernels * POINTS, POINTS))
    convolve(kernel, source, Terms(targets // POINTS, targets % POINTS, targets), 0.0, width, out)
    return out.reshape(kernels, POINTS, POINTS)


def decay_responses(rates: Floats, width: float) -> Floats:
    """The same matrices for the kernels exp(-rate·s)."""
    out = np.zeros((len(rates), POINTS, POINTS))
    _decay_responses(rates, width, NODES, _FINE_GAUSS, out)
    return TO_SERIES.T @ out


@vector_kernel
def _convolve(
    kernel_edges: Floats,
    kernel_series: Floats,
    source_edges: Floats,
    source_series: Floats,
    kernels: Ints,
    sources: Ints,
    targets: Ints,
    start: float,
    width: float,
    nodes: Floats,
    gauss: Floats,
    out: Floats,
) -> None:
    """Each node of the panel is one vector lane. Loops over a series have a constant length, and so unroll."""
    lanes, count = len(nodes), source_series.shape[1]
    stretches, moments = np.empty((3, POINTS)), np.zeros((count, POINTS, POINTS))
    used, heights, newest = np.zeros(count, np.bool_), np.empty(count), len(source_series) - 1
    for own in range(len(kernel_series)):
        left, right = kernel_edges[own], kernel_edges[own + 1]
        heights[:] = 0.0
        for t in range(len(targets)):
            heights[sources[t]] = max(heights[sources[t]], abs(kernel_series[own, kernels[t], 0]) * (right - left))
        while newest >= 0 and (start - source_edges[newest]) + width <= left:
            newest -= 1
        for panel in range(newest, -1, -1):
            near, far = start - source_edges[panel + 1], start - source_edges[panel]
            if near >= right:
                break
            per_lag, per_age = 2 / (right - left), 2 / (source_edges[panel + 1] - source_edges[panel])
            for i in range(lanes):
                opening = near + width * nodes[i]
                low = max(left, opening)
                length = max(min(right, far + width * nodes[i]) - low, 0.0)
                stretches[0, i] = length
                stretches[1, i] = (low - left) * per_lag - 1 if length else 0.0
                stretches[2, i] = 1 - (low - opening) * per_age if length else 0.0
            for source in range(count):
                if abs(source_series[panel, source, 0]) * heights[source] * width > _NOTHING:
                    used[source] = True
                    _add_moments(source_series[panel, source], stretches, per_lag, per_age, gauss, moments[source])
        for t in range(len(targets)):
            series, weighted, target = kernel_series[own, kernels[t]], moments[sources[t]], out[targets[t]]
            for i in range(lanes * used[sources[t]]):
                total = 0.0
                for n in range(POINTS):
                    total += series[n] * weighted[n, i]
                target[i] += total
        for source in range(count):
            if used[source]:
                moments[source], used[source] = 0.0, False


@vector_kernel
def _add_moments(
    series: Floats, stretches: Floats, per_lag: float, per_age: float, gauss: Floats, moments: Floats
) -> None:
    """moments[n, i] += ∫ Tₙ(s)·source(tᵢ - s) ds over node i's stretch: its length, and its start on both panels."""
    lanes = moments.shape[1]
    local = np.zeros((POINTS, POINTS))
    for g in range(gauss.shape[1]):
        for i in range(lanes):
            along = stretches[0, i] * gauss[0, g]
            lag, age = stretches[1, i] + along * per_lag, stretches[2, i] - along * per_age
            later = value = 0.0
            for n in range(POINTS - 1, 0, -1):
                later, value = value, 2 * age * value + (series[n] - later)
            current = (age * value + (series[0] - later)) * stretches[0, i] * gauss[1, g]
            previous = lag * current
            for n in range(POINTS):
                local[n, i] += current
                previous, current = current, 2 * lag * current - previous
    for n in range(POINTS):
        for i in range(lanes):
            moments[n, i] += local[n, i]


@vector_kernel
def _decay_responses(rates: Floats, width: float, nodes: Floats, gauss: Floats, out: Floats) -> None:
    for r in range(len(rates)):
        for i in range(len(nodes)):
            length = min(width * nodes[i], _DECAYED / rates[r])
            for g in range(gauss.shape[1]):
                x = 2 * (nodes[i] - length * gauss[0, g] / width) - 1
                current = length * gauss[1, g] * math.exp(-rates[r] * length * gauss[0, g])
                previous = x * current
                for n in range(POINTS):
                    out[r, n, i] += current
                    previous, current = current, 2 * x * current - previous
            # Make the response to a constant exact, since under heavy loss a leak repeats thousands of times.
            scale = -math.expm1(-rates[r] * length) / rates[r] / out[r, 0, i] if length else 0.0
            for n in range(POINTS):
                out[r, n, i] *= scale
