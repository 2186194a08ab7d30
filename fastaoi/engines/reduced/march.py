"""The march: solves the renewal equation of `engines.network` forward in time, panel by panel.

On a panel, each p_i is what the past contributes, plus what the panel contributes to itself. The second part is passed
from node to node until none is left. The panel is kept if the mesh finds it smooth and its mass balances.
"""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.engines.network import Network, Numbers
from fastaoi.engines.protocols import AGREEMENT, NEGLIGIBLE
from fastaoi.engines.reduced import clock, convolution, mesh, remainder, table
from fastaoi.engines.reduced.convolution import Stays
from fastaoi.engines.reduced.freezes import Freeze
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
# The squares of a relative and an absolute gain, below which circulating has settled.
_ROUNDING, _NOTHING = 1e-32, 1e-200


class Room(NamedTuple):
    """Work space."""

    trial: Mesh
    """Each node's p on the panel that is being tried, and last the law's pdf."""
    history: Piecewise
    """The followers' p so far."""
    opening: Floats
    """Each stay's p at the panel's start."""
    fresh: Floats
    """The series of what each node has just gained, and has yet to pass on."""
    sampled: Floats
    """Forcings, or followers a delay ago, at the points of the panel."""
    basis: Floats
    """The Chebyshev polynomials at the points that are being sampled, or one freeze before the panel's."""
    gathered: Floats
    """One vector, whose lanes are about to be read one by one."""
    stays: Stays
    convolution: convolution.Room

    @classmethod
    def empty(cls, network: Network, freeze: Freeze, panels: int) -> "Room":
        nodes, followers = len(network.states), len(network.followers)
        return cls(
            trial=Mesh.empty(nodes + 1),
            history=Piecewise.empty(panels, followers),
            opening=np.empty(nodes),
            fresh=aligned(nodes, POINTS),
            sampled=aligned(nodes, POINTS),
            basis=aligned(POINTS, POINTS),
            gathered=aligned(POINTS),
            stays=Stays.empty(network),
            convolution=convolution.Room.empty(followers, freeze.functions.series.shape[1] - len(network.frozen_nodes)),
        )


@helper
def march(
    network: Network,
    own: Numbers,
    freeze: Freeze,
    delay_count: int,
    asymptote: Floats,
    extent: Extent,
    tables: Tables,
    point: int,
    room: Room,
    stop: Flags,
) -> int:
    """Fill in the table of the system at one `point` of a batch, as far as its extent, and return the outcome.

    `delay_count` is how many of the freeze's delays can stand in for its kernels. With 0, those are convolved.
    """
    start, below, above = 0.0, 0.0, _restart(network, own, freeze, room)  # the panel's start, and the cdf and sf there
    width = freeze.functions.edges[1] if len(network.frozen_nodes) else mesh.first_width(own.fastest)
    highest = 1 / (4 * own.mean)  # half of the mass lies within two means, so the pdf reaches this
    nodes, work, off_asymptote = len(network.states), 0.0, 0.0
    while above > NEGLIGIBLE and (
        start <= extent.age[point] or below <= extent.cdf[point] or above >= extent.sf[point]
    ):
        if stop[0] or work > MAX_WORK:
            return TOO_LONG
        if room.history.filled[0] == len(room.history.series):
            return FULL

        # Gauss's rule needs a smooth past, so an Erlang freeze must not reach back to the jump at time 0.
        by_delays = own.k == math.inf or (delay_count > 0 and start >= freeze.delays[delay_count - 1])
        convolution.fit_to_width(room.stays, width, room.basis)
        past_work = _add_past(network, freeze, by_delays, start, width, room)
        has_settled, panel_work = _circulate(network, own, freeze, by_delays, width, room, stop)
        work += past_work + panel_work

        error, is_narrowest = _judge(own, room.trial, width, below, highest), mesh.is_too_narrow(start, width / 2)
        # A stay so short that no panel can resolve it passes for a jump, as long as the mass balances.
        is_resolved = has_settled and (error <= 1 or is_narrowest)
        mass, sf = _weigh(network, own, freeze, start, width, room) if is_resolved else (0.0, 0.0)
        if not (is_resolved and mesh.is_balanced(above, mass, sf)):
            if is_narrowest:
                return UNBALANCED if has_settled and error <= 1 else TOO_SHARP
            width /= 2
            continue
        if not abs(below + mass + sf - 1) <= AGREEMENT:
            return UNBALANCED

        if not remainder.is_on_asymptote(asymptote, start, width, room.trial.values[nodes], sf):
            off_asymptote = start + width
        start, below, above, highest = start + width, below + mass, sf, max(highest, mass / width)
        table.append(tables, point, start, room.trial.series[nodes], below, above)
        room.history.filled[0] += 1
        for node in network.stays:
            room.opening[node] = room.trial.values[node, POINTS - 1]
        width = mesh.accept(room.trial, nodes + 1, start, width, error)
        if start >= 2 * off_asymptote + clock.longest(own.k):
            remainder.append_tail(tables, point, asymptote[remainder.RATE], room.gathered)
            break
    return DONE


@helper(inline=True)
def _restart(network: Network, own: Numbers, freeze: Freeze, room: Room) -> float:
    """Go back to time 0, for another system. Returns the sf there."""
    mesh.restart(room.trial)
    for node in range(len(network.states)):
        room.trial.scales[node] = abs(own.visits[node])
        room.opening[node] = room.trial.values[node, POINTS - 1] = own.rewards[network.states[node]]
    clear(room.convolution.widths)
    room.history.filled[0] = 0
    convolution.sort_into_kinds(network, own, room.stays)
    remainder.prepare(network, own, freeze)
    return remainder.beyond(network, own, freeze, room.history, 0, room.trial.values, room.convolution.lag_bases)


@helper
def _add_past(network: Network, freeze: Freeze, by_delays: bool, start: float, width: float, room: Room) -> float:
    """Set each node's values to what the time before the panel gives it. Returns the work."""
    values, sampled, followers = room.trial.values, room.sampled, len(network.followers)
    for node in network.stays:
        store(values, node, room.opening[node] * load(room.stays.decays, room.stays.kinds[node]))
    sample(freeze.functions, len(network.frozen_nodes), start, width, 0.0, room.basis, sampled)
    for place in range(len(network.frozen_nodes)):
        store(values, network.frozen_nodes[place], load(sampled, place))
    if not by_delays:
        return convolution.add_past(network, freeze.functions, room.history, start, width, room.convolution, values)
    for delay in range(len(freeze.delays)):
        sample(room.history, followers, start, width, freeze.delays[delay], room.basis, sampled)
        _add_flows(network, freeze.chances[delay], sampled, values)
    return float(len(freeze.delays) * (2 * POINTS * followers + len(network.flow_origins)))


def _add_flows_in_numpy(network: Network, chances: Floats, sampled: Floats, values: Floats) -> None:
    np.add.at(values, network.flow_origins, chances[:, None] * sampled[network.flow_followers])


@helper(inline=True, plain=_add_flows_in_numpy)
def _add_flows(network: Network, chances: Floats, sampled: Floats, values: Floats) -> None:
    """Each flow adds its follower's past, times its chance, to its origin."""
    for flow in range(len(network.flow_origins)):
        add_to(values, network.flow_origins[flow], chances[flow] * load(sampled, network.flow_followers[flow]))


@helper
def _circulate(
    network: Network, own: Numbers, freeze: Freeze, by_delays: bool, width: float, room: Room, stop: Flags
) -> tuple[bool, float]:
    """Add what the panel gives itself. Returns whether that has settled, and the work.

    A pass goes from the last node to the first, so one is enough unless there are cycles.
    """
    values, fresh, gathered = room.trial.values, room.fresh, room.gathered
    holds_freeze = width > clock.shortest(own.k)  # whether a freeze can start and end on the panel
    slot, work = 0, 0.0
    if holds_freeze and own.k == math.inf:
        convolution.fill_delayed_basis(1.0, width, room.basis)
    elif holds_freeze:
        slot, work = convolution.prepare_responses(network, freeze, by_delays, width, room.convolution)
    clear_rows(fresh, len(network.states))

    passes, has_settled = 0, False
    while not has_settled and passes < _MAX_PASSES and not stop[0]:
        has_settled = True
        for node in range(len(network.states) - 1, -1, -1):
            if not network.frozen[node]:
                gain = _gain_by_inflow(network, own, node, room.stays.responses[room.stays.kinds[node]], room)
            elif not holds_freeze:
                gain = full(0.0)
            elif own.k == math.inf:
                gain = _gain_by_inflow(network, own, node, room.basis, room)
            else:
                gain = _gain_by_responses(network, slot, node, room)
            value = load(values, node) + gain
            store(values, node, value)
            # The first pass also carries on what the past gave.
            gain = gain if passes else value
            store(gathered, 0, gain)
            store(fresh, node, combine(gathered, TO_SERIES))
            if network.returns[node] and total(gain * gain) > _ROUNDING * total(value * value) + _NOTHING:
                has_settled = False
        passes += 1
    per_flow = (1 if own.k == math.inf else POINTS) if holds_freeze else 0
    per_pass = 4 * POINTS * len(network.states) + per_flow * len(network.flow_edges)
    return has_settled, work + passes * per_pass


@helper(inline=True)
def _gain_by_inflow(network: Network, own: Numbers, node: int, response: Floats, room: Room) -> Lanes:
    """All edges out of a stay, or out of a deterministic freeze, share one `response`."""
    inflow, gathered = full(0.0), room.gathered
    for e in range(network.indptr[node], network.indptr[node + 1]):
        inflow += own.weights[e] * load(room.fresh, network.targets[e])
    store(gathered, 0, inflow)
    return combine(gathered, response)


@helper(inline=True)
def _gain_by_responses(network: Network, slot: int, node: int, room: Room) -> Lanes:
    gain = full(0.0)
    for flow in range(network.first_flow[node], network.first_flow[node + 1]):
        gain += combine(room.fresh[network.targets[network.flow_edges[flow]]], room.convolution.responses[slot, flow])
    return gain


@helper(inline=True)
def _judge(own: Numbers, trial: Mesh, width: float, below: float, highest: float) -> float:
    """Add the law's pdf as the last function, and turn all into series. Returns the worst error over its tolerance."""
    nodes, pdf = len(own.initial), full(0.0)
    for node in range(nodes):
        pdf += own.initial[node] * load(trial.values, node)
    store(trial.values, nodes, pdf)
    error = mesh.judge(trial, nodes + 1, width, own.fastest, below, 0.0)
    return max(error, mesh.judge_height(trial, nodes, highest))


@helper(inline=True)
def _weigh(
    network: Network, own: Numbers, freeze: Freeze, start: float, width: float, room: Room
) -> tuple[float, float]:
    """The panel's mass, and the sf at its end. For that, it is written into the history, but not yet counted there."""
    trial, history, panel = room.trial, room.history, room.history.filled[0]
    history.edges[panel + 1] = start + width
    for place in range(len(network.followers)):
        store(history.series, (panel, place), load(trial.series, network.followers[place]))
    mass = chebyshev.mass(load(trial.series, len(network.states)), width)
    return mass, remainder.beyond(network, own, freeze, history, panel + 1, trial.values, room.convolution.lag_bases)
