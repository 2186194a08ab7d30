"""The mass of a distribution beyond the time t that the march has reached, as a sum of terms that are not negative.

Integrate the renewal equation from t on, and weigh each node by its visits. What lies beyond t then drops out:

    sf(t) = Σ visits_i·(∫ g_i beyond t  +  Σ_j ∫ (K_ij's mass beyond s)·p_j(t - s) ds)  over the freezes
          + Σ visits_i·p_i(t)/ν_i                                                       over the stays

The visits come from the moments. So cdf + sf = 1 holds the march against them, at every panel.

A chain that goes round its cycles very many times, as for a rare source or heavy loss, has an *asymptote*. Once every
faster mode has died out, sf(t) = amplitude·exp(-rate·t). High moments give both numbers, since they are
n!·amplitude/rateⁿ. The march stops when it has kept to that curve for as long again as it took to reach it.
"""

import math
from contextlib import suppress

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines.network import Coefficients, Equations, Network
from fastaoi.engines.protocols import AGREEMENT, LAWS, NEGLIGIBLE
from fastaoi.engines.reduced.freezes import FreezeTable
from fastaoi.engines.reduced.table import Tables, append
from fastaoi.errors import LimitError
from fastaoi.jit import helper
from fastaoi.jit.lanes import full, load, store, total
from fastaoi.numerics.chebyshev import (
    MEAN_AHEAD,
    PLACES,
    POINTS,
    TO_SERIES,
    Piecewise,
    add_to,
    clear_rows,
    combine,
    fill_basis,
    gauss,
    mass,
    panel_at,
    value_at,
)
from fastaoi.numerics.patterns import clear

_GAUSS = gauss(POINTS)
AMPLITUDE, RATE = range(2)
_MANY_CYCLES = 300
_E_FOLDS = 2.0  # on each panel
_FALLING = np.exp(-_E_FOLDS * PLACES) @ TO_SERIES
_PDF_AGREEMENT = 4e-9
TAIL_PANELS = math.ceil(-math.log(NEGLIGIBLE) / _E_FOLDS) + 2
"""The most that `append_tail` adds."""


@helper
def prepare(network: Network, system: Coefficients, freeze: FreezeTable) -> None:
    """Fill in what the freeze has `ahead` and `beyond`."""
    table, summed, frozen_count = freeze.functions, len(network.exit_targets), len(network.frozen_nodes)
    ahead, beyond, last = freeze.ahead, freeze.beyond, table.filled[0] - 1
    for panel in range(last, -1, -1):
        clear_rows(ahead[panel], summed + 1)
        if panel == last:
            clear(beyond[panel])
        for place, node in enumerate(network.frozen_nodes):
            add_to(ahead, (panel, summed), system.visits[node] * load(table.series, (panel, place)))
        for freeze_exit in range(len(network.exit_origins)):
            exit_target, visits = network.exit_places[freeze_exit], system.visits[network.exit_origins[freeze_exit]]
            if system.k < math.inf:
                add_to(ahead, (panel, exit_target), visits * load(table.series, (panel, frozen_count + freeze_exit)))
            elif panel == last:
                beyond[panel, exit_target] += visits * freeze.chances[0, freeze_exit]
        for f in range(summed + 1):
            if panel > 0:
                width = table.edges[panel + 1] - table.edges[panel]
                beyond[panel - 1, f] = beyond[panel, f] + mass(load(ahead, (panel, f)), width)
            store(ahead, (panel, f), combine(ahead[panel, f], MEAN_AHEAD))


@helper(inline=True)
def beyond(
    network: Network,
    system: Coefficients,
    freeze: FreezeTable,
    history: Piecewise,
    panels: int,
    values: Floats,
    bases: Floats,
) -> float:
    """sf at the end of the first `panels` of the history. `values` holds each stay's p on the last of those."""
    time, exit_targets, sf = history.edges[panels], len(network.exit_targets), 0.0
    table, lag_basis, past_basis = freeze.functions, bases[0], bases[1]
    for node in network.stays:
        sf += system.visits[node] * values[node, POINTS - 1] / system.leaving[network.states[node]]

    if time < table.edges[table.filled[0]]:
        panel = panel_at(table.edges, table.filled[0], time)
        left, right = table.edges[panel], table.edges[panel + 1]
        fill_basis(full(2 * (time - left) / (right - left) - 1), full(right - time), lag_basis)
        sf += freeze.beyond[panel, exit_targets] + value_at(freeze.ahead[panel, exit_targets], lag_basis)

    # Walk back through the stretches of lag on which neither the table nor the history changes panel.
    sums, low, panel, past = full(0.0), 0.0, 0, panels - 1
    while panel < table.filled[0] and past >= 0:
        left, right = table.edges[panel], table.edges[panel + 1]
        near, far = time - history.edges[past + 1], time - history.edges[past]
        high = min(right, far)
        along = (high - low) * load(_GAUSS, 0)
        fill_basis(((low - left) + along) * (2 / (right - left)) - 1.0, (right - low) - along, lag_basis)
        fill_basis(1.0 - ((low - near) + along) * (2 / (far - near)), (high - low) * load(_GAUSS, 1), past_basis)
        for f in range(exit_targets):
            unended = freeze.beyond[panel, f] + combine(freeze.ahead[panel, f], lag_basis)
            sums += unended * combine(history.series[past, f], past_basis)
        low = high
        if right == high:
            panel += 1
        if far == high:
            past -= 1
    return sf + total(sums)


def asymptotes(equations: Equations) -> Floats:
    """AMPLITUDE and RATE, by distribution and system. Both are nan unless one slow mode rules moments 5 to 12."""
    found, cycling = np.full((len(LAWS), len(equations.unit), 2), np.nan), equations.cycles > _MANY_CYCLES
    if not cycling.any():
        return found
    with suppress(LimitError), np.errstate(all="ignore"):
        m12, m11, m6, m5 = (equations.moments.raw(order).T for order in (12, 11, 6, 5))
        rate = 12 * m11 / m12
        is_single = cycling & (np.abs(6 * m5 / m6 / rate - 1) <= AGREEMENT / 10)
        found[is_single] = np.stack((m6 * rate**6 / math.factorial(6), rate * equations.unit), axis=-1)[is_single]
    return found


@helper(inline=True)
def is_on_asymptote(asymptote: Floats, start: float, width: float, pdf: Floats, sf: float) -> bool:
    """Whether the `pdf` at a panel's points, and the `sf` at its end, lie on the asymptote."""
    amplitude, rate = asymptote[AMPLITUDE], asymptote[RATE]
    if not abs(sf / (amplitude * math.exp(-rate * (start + width))) - 1) <= AGREEMENT:
        return False
    for i in range(POINTS):
        if abs(pdf[i] / (amplitude * rate * math.exp(-rate * (start + width * PLACES[i]))) - 1) > _PDF_AGREEMENT:
            return False
    return True


@helper
def append_tail(tables: Tables, point: int, rate: float, pdf: Floats) -> None:
    """Carry a system's table on exponentially, until its mass ends. `pdf` is workspace for one vector."""
    last = tables.first[point] + tables.filled[point]
    while tables.above[last] > NEGLIGIBLE:
        sf = tables.above[last]
        store(pdf, 0, sf * rate * load(_FALLING, 0))
        end, sf_after = tables.edges[last] + _E_FOLDS / rate, sf * math.exp(-_E_FOLDS)
        append(tables, point, end, pdf, tables.below[last] + (sf - sf_after), sf_after)
        last += 1
