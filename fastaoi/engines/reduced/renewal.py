"""The march: solves the renewal equation of `engines.network` forward in time, panel by panel.

On a panel, each p_i is what the past contributes, plus what the panel contributes to itself. The second part is passed
from node to node until none is left. The panel is kept if the mesh finds it smooth and its mass balances.
"""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.engines.network import Network, Numbers
from fastaoi.engines.reduced import asymptote, clock, convolution, mesh, panels, remainder, stays, table
from fastaoi.engines.reduced.freezes import Freeze
from fastaoi.engines.reduced.mesh import Mesh
from fastaoi.engines.reduced.outcomes import DONE, FULL, STOPPED, TOO_LONG, TOO_SHARP, UNBALANCED
from fastaoi.engines.reduced.panels import (
    PLACES,
    POINTS,
    TO_SERIES,
    Piecewise,
    combine,
    fill_basis,
    sample,
)
from fastaoi.engines.reduced.remainder import Outlook
from fastaoi.engines.reduced.stays import Stays
from fastaoi.engines.reduced.table import Table
from fastaoi.jit import helper
from fastaoi.jit.lanes import aligned, full, load, store, total, where_negative
from fastaoi.solution.protocols import AGREEMENT, NEGLIGIBLE

MAX_WORK = 3e10
"""Multiply-adds of whole lanes: about a minute."""

_MAX_PASSES = 3000


class Reach(NamedTuple):
    """How far a march must go: past an age, until the cdf has risen to `below`, and the sf has fallen to `above`."""

    age: float
    below: float
    above: float


class March(NamedTuple):
    """Work space."""

    trial: Mesh
    """Each node's p on the panel that is being tried, and last the law's pdf."""
    history: Piecewise
    """The followers' p so far."""
    opening: Floats
    closing: Floats
    """Each stay's p at the panel's start, and at its end."""
    fresh: Floats
    """The series of what each node has just gained, and has yet to pass on."""
    sampled: Floats
    basis: Floats
    delayed: Floats
    """By delay: Tₙ(t - delay) at the points t of the panel, or 0 where that lies before it."""
    stays: Stays
    convolution: convolution.Room
    outlook: Outlook

    @classmethod
    def empty(cls, network: Network, freeze: Freeze, panels: int) -> "March":
        nodes, followers = len(network.states), len(network.followers)
        table_panels, functions, _ = freeze.table.series.shape
        return cls(
            trial=Mesh.empty(nodes + 1),
            history=Piecewise.empty(panels, followers),
            opening=np.empty(nodes),
            closing=np.empty(nodes),
            fresh=aligned(nodes, POINTS),
            sampled=aligned(nodes, POINTS),
            basis=aligned(POINTS, POINTS),
            delayed=aligned(len(freeze.delays), POINTS, POINTS),
            stays=Stays.empty(network),
            convolution=convolution.Room.empty(followers, functions - len(network.starts)),
            outlook=Outlook.empty(table_panels, followers),
        )


@helper
def march(
    network: Network,
    own: Numbers,
    k: float,
    rate: float,
    mean: float,
    tail: Floats,
    freeze: Freeze,
    delays: int,
    reach: Reach,
    room: March,
    law: Table,
    stop: Flags,
) -> int:
    """Fill in the `law` as far as `reach`, and return the outcome.

    `rate` is the largest total rate out of a state, `mean` the law's, and `tail` its asymptote.
    """
    trial, history, nodes = room.trial, room.history, len(network.states)
    kinds = _restart(network, own, room, law)
    remainder.prepare(network, own, k, freeze, room.outlook)
    above = remainder.beyond(network, own, freeze.table, room.outlook, history, 0, room.opening)
    start = below = work = fitted = off_asymptote = 0.0
    highest = 1 / (4 * mean)  # half of the mass lies within two means, so the pdf reaches this
    width = freeze.table.edges[1] if len(network.starts) else mesh.first_width(rate)

    while above > NEGLIGIBLE and (start <= reach.age or below <= reach.below or above >= reach.above):
        panel = history.filled[0]
        if stop[0] or work > MAX_WORK or panel == len(history.series):
            return STOPPED if stop[0] else TOO_LONG if work > MAX_WORK else FULL
        if width != fitted:
            stays.fit_to_width(room.stays, kinds, width)
            fitted = width

        # Gauss's rule needs a smooth past, so the freeze must not reach back to the jump at time 0.
        smooth = delays if k == math.inf or (delays and start >= freeze.delays[delays - 1]) else 0
        work += _add_past(network, freeze, smooth, start, width, room)
        passes, cost = _circulate(network, own, freeze, smooth, k, width, room, stop)
        work += cost
        pdf = full(0.0)
        for node in range(nodes):
            pdf += own.initial[node] * load(trial.values, node)
        store(trial.values, nodes, pdf)

        error = max(mesh.judge(trial, nodes + 1, width, rate, below, 0.0), mesh.judge_height(trial, nodes, highest))
        # A stay so short that no panel can resolve it passes for a jump, as long as the mass balances.
        narrowest = mesh.is_too_narrow(start, width / 2)
        kept, mass, left = (error <= 1 or narrowest) and passes < _MAX_PASSES, 0.0, 0.0
        if kept:
            history.edges[panel + 1] = start + width
            for place in range(len(network.followers)):
                store(history.series, (panel, place), load(trial.series, network.followers[place]))
            mass = panels.mass(load(trial.series, nodes), width)
            for node in network.stays:
                room.closing[node] = trial.values[node, POINTS - 1]
            left = remainder.beyond(network, own, freeze.table, room.outlook, history, panel + 1, room.closing)
            kept = mesh.is_balanced(above, mass, left)
        if not kept and narrowest:
            return UNBALANCED if error <= 1 and passes < _MAX_PASSES else TOO_SHARP
        if not kept:
            width /= 2
            continue

        if not asymptote.is_followed(tail, start, width, trial.values[nodes], left):
            off_asymptote = start + width
        start, below, above = start + width, below + mass, left
        if not abs(below + above - 1) <= AGREEMENT:
            return UNBALANCED
        table.append(law, start, trial.series[nodes], below, above)
        if start >= 2 * off_asymptote + clock.longest(k):
            asymptote.append_tail(law, tail[asymptote.RATE], room.basis)
            break
        history.filled[0], highest = panel + 1, max(highest, mass / width)
        for node in network.stays:
            room.opening[node] = room.closing[node]
        width = mesh.accept(trial, nodes + 1, start, width, error)
    return DONE


@helper
def _restart(network: Network, own: Numbers, room: March, law: Table) -> int:
    """Go back to time 0 for another system. Returns the number of kinds of stay."""
    mesh.restart(room.trial)
    for node in range(len(network.states)):
        room.trial.scales[node], room.opening[node] = own.visits[node], own.rewards[network.states[node]]
    for slot in range(len(room.convolution.widths)):
        room.convolution.widths[slot] = 0.0
    room.history.filled[0] = law.panels.filled[0] = 0
    law.below[0], law.above[0] = 0.0, 1.0
    return stays.sort_into_kinds(network, own, room.stays)


@helper
def _add_past(network: Network, freeze: Freeze, delays: int, start: float, width: float, room: March) -> float:
    """Set each node's values to what the time before the panel gives it. Returns the work."""
    values, sampled, followers = room.trial.values, room.sampled, len(network.followers)
    for node in network.stays:
        store(values, node, room.opening[node] * load(room.stays.decays, room.stays.kinds[node]))
    sample(freeze.table, len(network.starts), start, width, 0.0, room.basis, sampled)
    for place in range(len(network.starts)):
        store(values, network.starts[place], load(sampled, place))
    if not delays:
        return convolution.add_past(network, freeze.table, room.history, start, width, room.convolution, values)
    for delay in range(delays):
        sample(room.history, followers, start, width, freeze.delays[delay], room.basis, sampled)
        for flow in range(len(network.flow_sources)):
            part = freeze.chances[delay, flow] * load(sampled, network.flow_followers[flow])
            store(values, network.flow_sources[flow], load(values, network.flow_sources[flow]) + part)
    return float(delays * (2 * POINTS * followers + len(network.flow_sources)))


@helper
def _circulate(
    network: Network, own: Numbers, freeze: Freeze, delays: int, k: float, width: float, room: March, stop: Flags
) -> tuple[int, float]:
    """Add what the panel gives itself. Returns the number of passes, and the work.

    A pass goes from the last node to the first, so one is enough unless there are cycles.
    """
    values, fresh, gathered = room.trial.values, room.fresh, room.basis[0]
    within = width > clock.shortest(k)  # whether a freeze can start and end on the panel
    slot, work = 0, 0.0
    if within and not delays:
        slot, work = convolution.prepare_responses(network, freeze.table, width, room.convolution)
    for delay in range(delays if within else 0):
        into = width * load(PLACES, 0) - freeze.delays[delay]
        on_panel = where_negative(into, full(0.0), full(1.0))
        fill_basis(on_panel * into * (2 / width) - 1.0, on_panel, room.delayed[delay])
    for node in range(len(network.states)):
        store(fresh, node, full(0.0))

    passes, unsettled = 0, True
    while unsettled and passes < _MAX_PASSES and not stop[0]:
        unsettled = False
        for node in range(len(network.states) - 1, -1, -1):
            gain, flows = full(0.0), range(network.first_flow[node], network.first_flow[node + 1])
            if not network.frozen[node]:
                inflow = full(0.0)
                for e in range(network.indptr[node], network.indptr[node + 1]):
                    inflow += own.weights[e] * load(fresh, network.targets[e])
                store(gathered, 0, inflow)
                gain = combine(gathered, room.stays.responses[room.stays.kinds[node]])
            elif within and delays:
                for delay in range(delays):
                    inflow = full(0.0)
                    for flow in flows:
                        inflow += freeze.chances[delay, flow] * load(fresh, network.targets[network.flow_edges[flow]])
                    store(gathered, 0, inflow)
                    gain += combine(gathered, room.delayed[delay])
            elif within:
                for flow in flows:
                    gain += combine(
                        fresh[network.targets[network.flow_edges[flow]]], room.convolution.responses[slot, flow]
                    )
            value = load(values, node) + gain
            store(values, node, value)
            # The first pass also carries on what the past gave.
            gain = gain if passes else value
            store(gathered, 0, gain)
            store(fresh, node, combine(gathered, TO_SERIES))
            if network.returns[node] and total(gain * gain) > 1e-32 * total(value * value) + 1e-200:
                unsettled = True
        passes += 1
    per_flow = (delays if delays else POINTS) if within else 0
    return passes, work + passes * ((3 + delays) * POINTS * len(network.states) + per_flow * len(network.flow_edges))
