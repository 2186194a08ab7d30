"""Convolutions of piecewise polynomials. Gauss's rule is exact on each stretch where neither changes panel."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from fastaoi.arrays import Floats, Ints
from fastaoi.engines.reduced.panels import NODES, POINTS, TO_SERIES, Piecewise
from fastaoi.jit import vector_kernel


def _gauss(points: int) -> Floats:
    """Nodes and weights on [0, 1]."""
    nodes, weights = leggauss(points)
    return np.array([(nodes + 1) / 2, weights / 2])


_GAUSS, _FINE_GAUSS = _gauss(POINTS), _gauss(40)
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
def _chebyshev(first: float, step: float, nodes: Floats, basis: Floats) -> None:
    """basis[n, g] = Tₙ(first + step·nodes[g])."""
    for g in range(len(nodes)):
        basis[0, g], basis[1, g] = 1.0, first + step * nodes[g]
    for n in range(2, len(basis)):
        for g in range(len(nodes)):
            basis[n, g] = 2 * basis[1, g] * basis[n - 1, g] - basis[n - 2, g]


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
    points = len(nodes)
    kernel_basis, source_basis = np.empty((points, points)), np.empty((points, points))
    values, moments = np.empty(points), np.zeros((source_series.shape[1], points))
    for i in range(points):
        panel = len(source_series) - 1
        for own in range(len(kernel_series)):
            left, right = kernel_edges[own], kernel_edges[own + 1]
            touched = False
            # moments[source, n] = ∫ Tₙ(s)·source(t - s) ds over this panel of the kernel.
            while panel >= 0:
                near = (start - source_edges[panel + 1]) + width * nodes[i]
                far = (start - source_edges[panel]) + width * nodes[i]
                low, high = max(left, near), min(right, far)
                if low < high:
                    touched, length = True, high - low
                    scale = 2 / (right - left)
                    _chebyshev((low - left) * scale - 1, length * scale, gauss[0], kernel_basis)
                    scale = 2 / (source_edges[panel + 1] - source_edges[panel])
                    _chebyshev(1 - (low - near) * scale, -length * scale, gauss[0], source_basis)
                    for source in range(len(moments)):
                        values[:] = 0.0
                        for n in range(points):
                            coefficient = source_series[panel, source, n] * length
                            for g in range(points):
                                values[g] += coefficient * source_basis[n, g]
                        for g in range(points):
                            values[g] *= gauss[1, g]
                        for n in range(points):
                            total = 0.0
                            for g in range(points):
                                total += values[g] * kernel_basis[n, g]
                            moments[source, n] += total
                if far > right:
                    break
                panel -= 1
            if touched:
                for t in range(len(targets)):
                    total = 0.0
                    for n in range(points):
                        total += kernel_series[own, kernels[t], n] * moments[sources[t], n]
                    out[targets[t], i] += total
                moments[:] = 0.0


@vector_kernel
def _decay_responses(rates: Floats, width: float, nodes: Floats, gauss: Floats, out: Floats) -> None:
    basis = np.empty((len(nodes), gauss.shape[1]))
    for r in range(len(rates)):
        for i in range(len(nodes)):
            length = min(width * nodes[i], _DECAYED / rates[r])
            _chebyshev(2 * nodes[i] - 1, -2 * length / width, gauss[0], basis)
            for g in range(gauss.shape[1]):
                weight = length * gauss[1, g] * math.exp(-rates[r] * length * gauss[0, g])
                for n in range(len(nodes)):
                    out[r, n, i] += weight * basis[n, g]
