"""Both laws as tables of polynomials. They are computed once, on first use, and checked against the exact moments."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import leggauss

from fastaoi.arrays import Floats
from fastaoi.engines.locking import Lock
from fastaoi.engines.reduced.moments import ReducedMoments
from fastaoi.engines.reduced.network import Network
from fastaoi.engines.reduced.panels import MEAN, NODES, POINTS, TO_SERIES
from fastaoi.engines.reduced.renewal import densities
from fastaoi.errors import LimitError
from fastaoi.jit import kernel
from fastaoi.solution.quantiles import quantiles

_AGREEMENT = 1e-10


def _running_mean(end: float) -> Floats:
    """The map from a polynomial's series to that of its mean between x and one `end` of the panel."""
    nodes, weights = leggauss(POINTS)
    between = end + np.outer(2 * NODES - 1 - end, (nodes + 1) / 2)
    return TO_SERIES @ np.einsum("g,ign->in", weights / 2, chebvander(between, POINTS - 1))


_VIEWS = np.array([np.eye(POINTS), _running_mean(-1), _running_mean(1)])
_FIRST_MOMENT = np.array([0 if n % 2 == 0 else 1 / (4 - n * n) for n in range(POINTS)])  # the mean of x·Tₙ(x)


class _Table(NamedTuple):
    """One law. A partial integral is a distance times a mean, which keeps its relative accuracy near an edge."""

    edges: Floats
    series: Floats
    """By panel: the pdf, its mean to the left of x, and its mean to the right."""
    below: Floats
    above: Floats


class ReducedCurves:
    def __init__(self, moments: ReducedMoments) -> None:
        self._moments, self._lock = moments, Lock()
        self._tables: tuple[float, list[_Table]] | None = None

    def evaluate(self, law: int, x: Floats) -> Floats:
        with self._lock:
            unit, tables = self._tables = self._tables or self._tabulate()
        table, values = tables[law], np.empty((3, len(x)))
        with np.errstate(over="ignore"):
            times = x / unit
        _evaluate(*table, table.edges.searchsorted(times, "right") - 1, times, values)
        values[0] /= unit
        return values

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        uniform = np.maximum(random.random(size), 2.0**-53)
        mean = float(self._moments.raw(1)[0, law])
        return quantiles(self, law, mean, np.minimum(uniform, 1 - uniform), uniform > 0.5)

    def _tabulate(self) -> tuple[float, list[_Table]]:
        network = Network(self._moments)
        laws, tables = densities(network), []
        edges, widths = laws.edges.copy(), np.diff(laws.edges)
        for law, mean in enumerate(self._moments.raw(1)[0] / network.unit):
            series = laws.series[:, law]
            masses = series @ MEAN * widths
            first = masses @ (edges[:-1] + widths / 2) + series @ _FIRST_MOMENT @ widths**2 / 2
            if not (error := max(abs(masses.sum() - 1), abs(first / mean - 1))) <= _AGREEMENT:
                raise LimitError(
                    f"the reduced engine's distribution is off by {error:.1e} from its exact moments, so it is "
                    "withheld. The moments still work. Use less extreme rates or losses, or simulate."
                )
            below, above = np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)
            tables.append(_Table(edges, np.einsum("vmn,pn->pvm", _VIEWS, series, order="C"), below, above))
        return network.unit, tables


@kernel
def _evaluate(
    edges: Floats, series: Floats, below: Floats, above: Floats, panels: np.ndarray, times: Floats, out: Floats
) -> None:
    for i, panel in enumerate(panels):
        if panel >= len(series):
            out[0, i], out[1, i], out[2, i] = 0.0, 1.0, 0.0
            continue
        behind, ahead = times[i] - edges[panel], edges[panel + 1] - times[i]
        x = (behind - ahead) / (behind + ahead)
        pdf = left = right = 0.0
        previous, basis = x, 1.0
        for n in range(series.shape[2]):
            pdf += series[panel, 0, n] * basis
            left += series[panel, 1, n] * basis
            right += series[panel, 2, n] * basis
            previous, basis = basis, 2 * x * basis - previous
        cdf, sf = max(below[panel] + behind * left, 0.0), max(above[panel + 1] + ahead * right, 0.0)
        out[0, i], out[1, i], out[2, i] = max(pdf, 0.0), cdf / (cdf + sf), sf / (cdf + sf)
