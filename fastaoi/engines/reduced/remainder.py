"""The mass of a law beyond the time t that the march has reached, as a sum of terms that are not negative.

Integrate the renewal equation from t on, and weigh each node by its visits. What lies beyond t then drops out:

    sf(t) = Σ visits_i·(∫ g_i beyond t  +  Σ_j ∫ (K_ij's mass beyond s)·p_j(t - s) ds)  over the freezes
          + Σ visits_i·p_i(t)/ν_i                                                       over the stays

The visits come from the moments. So cdf + sf = 1 holds the march against them, at every panel.
"""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines.network import Network, Numbers
from fastaoi.engines.reduced.freezes import Freeze
from fastaoi.jit import helper
from fastaoi.jit.lanes import aligned, full, load, store, total
from fastaoi.numerics.chebyshev import (
    MEAN_AHEAD,
    POINTS,
    Piecewise,
    combine,
    fill_basis,
    gauss,
    mass,
    panel_at,
    value_at,
)

_GAUSS = gauss(POINTS)


class Outlook(NamedTuple):
    """The kernels into each follower, and last the forcings, weighed by visits and summed, on the freeze's panels."""

    ahead: Floats
    """By panel and function: the series of its mean from s to the panel's end."""
    beyond: Floats
    """Its mass past the panel's end."""
    bases: Floats

    @classmethod
    def empty(cls, panels: int, followers: int) -> "Outlook":
        return cls(
            aligned(panels, followers + 1, POINTS), np.empty((panels, followers + 1)), aligned(2, POINTS, POINTS)
        )


@helper
def prepare(network: Network, own: Numbers, k: float, freeze: Freeze, outlook: Outlook) -> None:
    table, summed, forcings = freeze.functions, len(network.followers), len(network.frozen_nodes)
    ahead, beyond, last = outlook.ahead, outlook.beyond, table.filled[0] - 1
    for panel in range(last, -1, -1):
        for f in range(summed + 1):
            store(ahead, (panel, f), full(0.0))
            if panel == last:
                beyond[panel, f] = 0.0
        for place in range(forcings):
            part = own.visits[network.frozen_nodes[place]] * load(table.series, (panel, place))
            store(ahead, (panel, summed), load(ahead, (panel, summed)) + part)
        for flow in range(len(network.flow_origins)):
            follower, visits = network.flow_followers[flow], own.visits[network.flow_origins[flow]]
            if k < math.inf:
                part = visits * load(table.series, (panel, forcings + flow))
                store(ahead, (panel, follower), load(ahead, (panel, follower)) + part)
            elif panel == last:
                beyond[panel, follower] += visits * freeze.chances[0, flow]
        for f in range(summed + 1):
            if panel > 0:
                width = table.edges[panel + 1] - table.edges[panel]
                beyond[panel - 1, f] = beyond[panel, f] + mass(load(ahead, (panel, f)), width)
            store(ahead, (panel, f), combine(ahead[panel, f], MEAN_AHEAD))


@helper
def beyond(
    network: Network, own: Numbers, table: Piecewise, outlook: Outlook, history: Piecewise, panels: int, stays: Floats
) -> float:
    """sf at the end of the first `panels` of the history. `stays` holds the p of each stay there."""
    time, followers, sf = history.edges[panels], len(network.followers), 0.0
    lag_basis, past_basis = outlook.bases[0], outlook.bases[1]
    for node in network.stays:
        sf += own.visits[node] * stays[node] / own.leaving[network.states[node]]

    if time < table.edges[table.filled[0]]:
        panel = panel_at(table.edges, table.filled[0], time)
        left, right = table.edges[panel], table.edges[panel + 1]
        fill_basis(full(2 * (time - left) / (right - left) - 1), full(right - time), lag_basis)
        sf += outlook.beyond[panel, followers]
        sf += value_at(outlook.ahead[panel, followers], lag_basis)

    # Walk back through the stretches of lag on which neither the table nor the history changes panel.
    sums, low, panel, past = full(0.0), 0.0, 0, panels - 1
    while panel < table.filled[0] and past >= 0:
        left, right = table.edges[panel], table.edges[panel + 1]
        near, far = time - history.edges[past + 1], time - history.edges[past]
        high = min(right, far)
        along = (high - low) * load(_GAUSS, 0)
        fill_basis(((low - left) + along) * (2 / (right - left)) - 1.0, (right - low) - along, lag_basis)
        fill_basis(1.0 - ((low - near) + along) * (2 / (far - near)), (high - low) * load(_GAUSS, 1), past_basis)
        for f in range(followers):
            unended = outlook.beyond[panel, f] + combine(outlook.ahead[panel, f], lag_basis)
            sums += unended * combine(history.series[past, f], past_basis)
        low = high
        if right == high:
            panel += 1
        if far == high:
            past -= 1
    return sf + total(sums)
