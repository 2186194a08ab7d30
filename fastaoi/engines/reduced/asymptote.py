"""The exponential tail of a chain that goes round its cycles very many times, as for a rare source or heavy loss.

Once every faster mode has died out, sf(t) = amplitude·exp(-rate·t). High moments give both numbers, since they are
n!·amplitude/rateⁿ. The march stops when it has kept to that curve for as long again as it took to reach it.
"""

import math
from contextlib import suppress

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines.network import Equations
from fastaoi.engines.protocols import AGREEMENT, LAWS, NEGLIGIBLE
from fastaoi.engines.reduced import table
from fastaoi.engines.reduced.table import Table
from fastaoi.errors import LimitError
from fastaoi.jit import helper
from fastaoi.jit.lanes import store
from fastaoi.numerics.chebyshev import PLACES, POINTS, TO_SERIES, combine

AMPLITUDE, RATE = range(2)
_MANY_CYCLES = 300
_E_FOLDS = 2.0  # on each panel
_PDF_AGREEMENT = 4e-9
PANELS = math.ceil(-math.log(NEGLIGIBLE) / _E_FOLDS) + 2
"""The most that `append_tail` adds."""


def asymptotes(equations: Equations) -> Floats:
    """The AMPLITUDE and the RATE, by law and system. Both are nan unless one slow mode rules moments 5 to 12."""
    found, cycling = np.full((len(LAWS), len(equations.unit), 2), np.nan), equations.cycles > _MANY_CYCLES
    if not cycling.any():
        return found
    with suppress(LimitError), np.errstate(all="ignore"):
        m12, m11, m6, m5 = (equations.moments.raw(order).T for order in (12, 11, 6, 5))
        rate = 12 * m11 / m12
        is_single = cycling & (np.abs(6 * m5 / m6 / rate - 1) <= AGREEMENT / 10)
        found[is_single] = np.stack((m6 * rate**6 / math.factorial(6), rate * equations.unit), axis=-1)[is_single]
    return found


@helper
def is_followed(asymptote: Floats, start: float, width: float, pdf: Floats, sf: float) -> bool:
    """Whether the `pdf` at a panel's points, and the `sf` at its end, lie on the asymptote."""
    amplitude, rate = asymptote[AMPLITUDE], asymptote[RATE]
    if not abs(sf / (amplitude * math.exp(-rate * (start + width))) - 1) <= AGREEMENT:
        return False
    for i in range(POINTS):
        if abs(pdf[i] / (amplitude * rate * math.exp(-rate * (start + width * PLACES[i]))) - 1) > _PDF_AGREEMENT:
            return False
    return True


@helper
def append_tail(law_table: Table, rate: float, pdf: Floats) -> None:
    """Carry a table on exponentially, until its mass ends. `pdf` is room for one vector."""
    panel = law_table.panels.filled[0]
    while law_table.above[panel] > NEGLIGIBLE:
        sf = law_table.above[panel]
        for i in range(POINTS):
            pdf[i] = sf * rate * math.exp(-_E_FOLDS * PLACES[i])
        store(pdf, 0, combine(pdf, TO_SERIES))
        sf_after = sf * math.exp(-_E_FOLDS)
        table.append(
            law_table,
            law_table.panels.edges[panel] + _E_FOLDS / rate,
            pdf,
            law_table.below[panel] + (sf - sf_after),
            sf_after,
        )
        panel += 1
