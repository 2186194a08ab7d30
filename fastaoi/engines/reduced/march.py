"""The march: solves the renewal equation of `engines.network` forward in time, panel by panel.

On a panel, each p_i is what the past contributes, plus what the panel contributes to itself. The second part is passed
from node to node until none is left. The panel is kept if the mesh finds it smooth and its mass balances.
"""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.engines.network import Coefficients, Network
from fastaoi.engines.protocols import AGREEMENT, NEGLIGIBLE
from fastaoi.engines.reduced import clock, convolution, mesh, remainder, table
from fastaoi.engines.reduced.convolution import Integrals, Stays
from fastaoi.engines.reduced.freezes import FreezeTable
from fastaoi.engines.reduced.mesh import DONE, FULL, TOO_LONG, TOO_SHARP, UNBALANCED, Mesh
from fastaoi.engines.reduced.table import Extent, Tables
from fastaoi.jit import helper
from fastaoi.jit.lanes import Lanes, aligned, full, load, store, total
from fastaoi.numerics import chebyshev
from fastaoi.numerics.chebyshev import POINTS, TO_SERIES, Piecewise, add_to, clear_rows, combine, sample
from fastaoi.numerics.patterns import clear

MAX_WORK = 3e10
"""Multiply-adds of whole lanes: about a minute."""

_MAX_PASSES = 3000
# The squares of a relative and an absolute gain, below which iterating has settled.
_ROUNDING, _NOTHING = 1e-32, 1e-200


class MarchWorkspace(NamedTuple):
    """It serves one system after another."""

    trial: Mesh
    """Each node's p on the panel that is being tried, and last the distribution's pdf."""
    history: Piecewise
    """The exit targets' p so far."""
    opening: Floats
    """Each stay's p at the panel's start."""
    fresh: Floats
    """The series of what each node has just gained, and has yet to pass on."""
    sampled: Floats
    """First-sojourn densities, or exit targets a delay ago, at the points of the panel."""
    basis: Floats
    """The Chebyshev polynomials at the points that are being sampled, or one freeze before the panel's."""
    gathered: Floats
    """One vector, whose lanes are about to be read one by one."""
    stays: Stays
    integrals: Integrals

    @classmethod
    def empty(cls, network: Network, freeze: FreezeTable, panels: int) -> "MarchWorkspace":
        nodes, targets = len(network.states), len(network.exit_targets)
        return cls(
            trial=Mesh.empty(nodes + 1),
            history=Piecewise.empty(panels, targets),
            opening=np.empty(nodes),
            fresh=aligned(nodes, POINTS),
            sampled=aligned(nodes, POINTS),
            basis=aligned(POINTS, POINTS),
            gathered=aligned(POINTS),
            stays=Stays.empty(network),
            integrals=Integrals.empty(targets, freeze.functions.series.shape[1] - len(network.frozen_nodes)),
        )


@helper
def march(
    network: Network,
    system: Coefficients,
    freeze: FreezeTable,
    delay_count: int,
    asymptote: Floats,
    extent: Extent,
    tables: Tables,
    point: int,
    workspace: MarchWorkspace,
    stop: Flags,
) -> int:
    """Fill in the table of the system at one `point` of a batch, as far as its extent, and return the outcome.

    `delay_count` is how many of the freeze's delays can stand in for K(s). With 0, that is convolved itself.
    """
    # The start of the panel to try, and the cdf and the sf there.
    start, below, above = 0.0, 0.0, _restart(network, system, freeze, workspace)
    width = freeze.functions.edges[1] if len(network.frozen_nodes) else mesh.first_width(system.fastest)
    highest = 1 / (4 * system.mean)  # half of the mass lies within two means, so the pdf reaches this
    nodes, work, off_asymptote = len(network.states), 0.0, 0.0
    while above > NEGLIGIBLE and (
        start <= extent.age[point] or below <= extent.cdf[point] or above >= extent.sf[point]
    ):
        if stop[0] or work > MAX_WORK:
            return TOO_LONG
        if workspace.history.filled[0] == len(workspace.history.series):
            return FULL

        # Gauss's rule needs a smooth past, so an Erlang freeze must not reach back to the jump at time 0.
        by_delays = system.k == math.inf or (delay_count > 0 and start >= freeze.delays[delay_count - 1])
        convolution.fit_to_width(workspace.stays, width, workspace.basis)
        past_work = _add_past(network, freeze, by_delays, start, width, workspace)
        has_settled, panel_work = _iterate(network, system, freeze, by_delays, width, workspace, stop)
        work += past_work + panel_work

        error = _estimate_error(system, workspace.trial, width, below, highest)
        is_narrowest = mesh.is_too_narrow(start, width / 2)
        # A stay so short that no panel can resolve it passes for a jump, as long as the mass balances.
        is_resolved = has_settled and (error <= 1 or is_narrowest)
        mass, sf = _mass_and_sf(network, system, freeze, start, width, workspace) if is_resolved else (0.0, 0.0)
        if not (is_resolved and mesh.is_balanced(above, mass, sf)):
            if is_narrowest:
                return UNBALANCED if has_settled and error <= 1 else TOO_SHARP
            width /= 2
            continue
        if not abs(below + mass + sf - 1) <= AGREEMENT:
            return UNBALANCED

        if not remainder.is_on_asymptote(asymptote, start, width, workspace.trial.values[nodes], sf):
            off_asymptote = start + width
        start, below, above, highest = start + width, below + mass, sf, max(highest, mass / width)
        table.append(tables, point, start, workspace.trial.series[nodes], below, above)
        workspace.history.filled[0] += 1
        for node in network.stays:
            workspace.opening[node] = workspace.trial.values[node, POINTS - 1]
        width = mesh.accept(workspace.trial, nodes + 1, start, width, error)
        if start >= 2 * off_asymptote + clock.longest(system.k):
            remainder.append_tail(tables, point, asymptote[remainder.RATE], workspace.gathered)
            break
    return DONE


@helper(inline=True)
def _restart(network: Network, system: Coefficients, freeze: FreezeTable, workspace: MarchWorkspace) -> float:
    """Go back to time 0, for another system. Returns the sf there."""
    trial, history = workspace.trial, workspace.history
    mesh.restart(trial)
    for node in range(len(network.states)):
        trial.scales[node] = abs(system.visits[node])
        workspace.opening[node] = trial.values[node, POINTS - 1] = system.rewards[network.states[node]]
    clear(workspace.integrals.widths)
    history.filled[0] = 0
    convolution.sort_into_kinds(network, system, workspace.stays)
    remainder.prepare(network, system, freeze)
    return remainder.beyond(network, system, freeze, history, 0, trial.values, workspace.integrals.lag_bases)


@helper(inline=True)
def _add_past(
    network: Network, freeze: FreezeTable, by_delays: bool, start: float, width: float, workspace: MarchWorkspace
) -> float:
    """Set each node's values to what the time before the panel gives it. Returns the work."""
    values, sampled, exit_targets = workspace.trial.values, workspace.sampled, len(network.exit_targets)
    for node in network.stays:
        store(values, node, workspace.opening[node] * load(workspace.stays.decays, workspace.stays.kinds[node]))
    sample(freeze.functions, len(network.frozen_nodes), start, width, 0.0, workspace.basis, sampled)
    for place in range(len(network.frozen_nodes)):
        store(values, network.frozen_nodes[place], load(sampled, place))
    if not by_delays:
        return convolution.add_past(
            network, freeze.functions, workspace.history, start, width, workspace.integrals, values
        )
    for delay in range(len(freeze.delays)):
        sample(workspace.history, exit_targets, start, width, freeze.delays[delay], workspace.basis, sampled)
        _add_exits(network, freeze.chances[delay], sampled, values)
    return float(len(freeze.delays) * (2 * POINTS * exit_targets + len(network.exit_origins)))


def _add_exits_in_numpy(network: Network, chances: Floats, sampled: Floats, values: Floats) -> None:
    np.add.at(values, network.exit_origins, chances[:, None] * sampled[network.exit_places])


@helper(inline=True, plain=_add_exits_in_numpy)
def _add_exits(network: Network, chances: Floats, sampled: Floats, values: Floats) -> None:
    """Each freeze exit adds its target's past, times its chance, to its origin."""
    for i in range(len(network.exit_origins)):
        add_to(values, network.exit_origins[i], chances[i] * load(sampled, network.exit_places[i]))


@helper(inline=True)
def _iterate(
    network: Network,
    system: Coefficients,
    freeze: FreezeTable,
    by_delays: bool,
    width: float,
    workspace: MarchWorkspace,
    stop: Flags,
) -> tuple[bool, float]:
    """Add what the panel gives itself. Returns whether that has settled, and the work.

    A pass goes from the last node to the first, so one is enough unless there are cycles.
    """
    values, fresh, gathered, stays = workspace.trial.values, workspace.fresh, workspace.gathered, workspace.stays
    holds_freeze = width > clock.shortest(system.k)  # whether a freeze can start and end on the panel
    slot, work = 0, 0.0
    if holds_freeze and system.k == math.inf:
        convolution.fill_delayed_basis(1.0, width, workspace.basis)
    elif holds_freeze:
        slot, work = convolution.prepare_responses(network, freeze, by_delays, width, workspace.integrals)
    clear_rows(fresh, len(network.states))

    passes, has_settled = 0, False
    while not has_settled and passes < _MAX_PASSES and not stop[0]:
        has_settled = True
        for node in range(len(network.states) - 1, -1, -1):
            if not network.frozen[node]:
                gain = _gain_by_inflow(network, system, node, stays.responses[stays.kinds[node]], workspace)
            elif not holds_freeze:
                gain = full(0.0)
            elif system.k == math.inf:
                gain = _gain_by_inflow(network, system, node, workspace.basis, workspace)
            else:
                gain = _gain_by_responses(network, slot, node, workspace)
            value = load(values, node) + gain
            store(values, node, value)
            # The first pass also carries on what the past gave.
            gain = gain if passes else value
            store(gathered, 0, gain)
            store(fresh, node, combine(gathered, TO_SERIES))
            if network.returns[node] and total(gain * gain) > _ROUNDING * total(value * value) + _NOTHING:
                has_settled = False
        passes += 1
    per_exit = (1 if system.k == math.inf else POINTS) if holds_freeze else 0
    per_pass = 4 * POINTS * len(network.states) + per_exit * len(network.exit_edges)
    return has_settled, work + passes * per_pass


@helper(inline=True)
def _gain_by_inflow(
    network: Network, system: Coefficients, node: int, response: Floats, workspace: MarchWorkspace
) -> Lanes:
    """All edges out of a stay, or out of a deterministic freeze, share one `response`."""
    inflow, gathered = full(0.0), workspace.gathered
    for e in range(network.indptr[node], network.indptr[node + 1]):
        inflow += system.weights[e] * load(workspace.fresh, network.targets[e])
    store(gathered, 0, inflow)
    return combine(gathered, response)


@helper(inline=True)
def _gain_by_responses(network: Network, slot: int, node: int, workspace: MarchWorkspace) -> Lanes:
    gain = full(0.0)
    for i in range(network.first_exit[node], network.first_exit[node + 1]):
        gain += combine(workspace.fresh[network.targets[network.exit_edges[i]]], workspace.integrals.responses[slot, i])
    return gain


@helper(inline=True)
def _estimate_error(system: Coefficients, trial: Mesh, width: float, below: float, highest: float) -> float:
    """Add the pdf as the last function, and turn all into series. Returns the worst error over its tolerance."""
    nodes, pdf = len(system.initial), full(0.0)
    for node in range(nodes):
        pdf += system.initial[node] * load(trial.values, node)
    store(trial.values, nodes, pdf)
    error = mesh.estimate_error(trial, nodes + 1, width, system.fastest, below, 0.0)
    return max(error, mesh.estimate_height_error(trial, nodes, highest))


@helper(inline=True)
def _mass_and_sf(
    network: Network, system: Coefficients, freeze: FreezeTable, start: float, width: float, workspace: MarchWorkspace
) -> tuple[float, float]:
    """The panel's mass, and the sf at its end. For that, it is written into the history, but not yet counted there."""
    trial, history, panel = workspace.trial, workspace.history, workspace.history.filled[0]
    history.edges[panel + 1] = start + width
    for place in range(len(network.exit_targets)):
        store(history.series, (panel, place), load(trial.series, network.exit_targets[place]))
    mass = chebyshev.mass(load(trial.series, len(network.states)), width)
    return mass, remainder.beyond(
        network, system, freeze, history, panel + 1, trial.values, workspace.integrals.lag_bases
    )
