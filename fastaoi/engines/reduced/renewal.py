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
from fastaoi.jit import helper, tiny_helper
from fastaoi.jit.lanes import Lanes, aligned, full, load, store, total, where_negative
from fastaoi.solution.protocols import AGREEMENT, NEGLIGIBLE

MAX_WORK = 3e10
"""Multiply-adds of whole lanes: about a minute."""

_MAX_PASSES = 3000
_ROUNDING, _NOTHING = 1e-16, 1e-100  # a relative and an absolute gain, below which circulating has settled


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
        table_panels, functions, _ = freeze.functions.series.shape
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
            convolution=convolution.Room.empty(followers, functions - len(network.frozen_nodes)),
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
    delay_count: int,
    reach: Reach,
    room: March,
    law_table: Table,
    stop: Flags,
) -> int:
    """Fill in the `law_table` as far as `reach`, and return the outcome.

    `rate` is the largest total rate out of a state, `mean` the law's, and `tail` its asymptote. `delay_count` says how
    many of the freeze's delays stand in for its kernels. With 0, the kernels themselves are convolved.
    """
    trial, history, nodes = room.trial, room.history, len(network.states)
    kinds = _restart(network, own, room, law_table)
    remainder.prepare(network, own, k, freeze, room.outlook)
    # The panel that is being tried begins at `start`, where the cdf is `below` and the sf is `above`.
    above = remainder.beyond(network, own, freeze.functions, room.outlook, history, 0, room.opening)
    start = below = work = fitted = off_asymptote = 0.0
    highest = 1 / (4 * mean)  # half of the mass lies within two means, so the pdf reaches this
    width = freeze.functions.edges[1] if len(network.frozen_nodes) else mesh.first_width(rate)

    while above > NEGLIGIBLE and (start <= reach.age or below <= reach.below or above >= reach.above):
        if stop[0] or work > MAX_WORK or history.filled[0] == len(history.series):
            return STOPPED if stop[0] else TOO_LONG if work > MAX_WORK else FULL
        if width != fitted:
            stays.fit_to_width(room.stays, kinds, width)
            fitted = width

        # Gauss's rule needs a smooth past, so the freeze must not reach back to the jump at time 0.
        is_smooth = k == math.inf or (delay_count > 0 and start >= freeze.delays[delay_count - 1])
        delays_here = delay_count if is_smooth else 0
        work += _add_past(network, freeze, delays_here, start, width, room)
        has_settled, cost = _circulate(network, own, freeze, delays_here, k, width, room, stop)
        work += cost
        error = _judge(own, trial, width, rate, below, highest)

        # A stay so short that no panel can resolve it passes for a jump, as long as the mass balances.
        is_narrowest = mesh.is_too_narrow(start, width / 2)
        is_sound, mass, sf_after = has_settled and (error <= 1 or is_narrowest), 0.0, 0.0
        if is_sound:
            mass, sf_after = _weigh(network, own, freeze, start, width, room)
            is_sound = mesh.is_balanced(above, mass, sf_after)
        if not is_sound:
            if is_narrowest:
                return UNBALANCED if has_settled and error <= 1 else TOO_SHARP
            width /= 2
            continue

        if not asymptote.is_followed(tail, start, width, trial.values[nodes], sf_after):
            off_asymptote = start + width
        start, below, above, highest = start + width, below + mass, sf_after, max(highest, mass / width)
        if not _check_and_keep(network, start, below, above, room, law_table):
            return UNBALANCED
        if start >= 2 * off_asymptote + clock.longest(k):
            asymptote.append_tail(law_table, tail[asymptote.RATE], room.basis)
            break
        width = mesh.accept(trial, nodes + 1, start, width, error)
    return DONE


@helper
def _restart(network: Network, own: Numbers, room: March, law_table: Table) -> int:
    """Go back to time 0 for another system. Returns the number of kinds of stay."""
    mesh.restart(room.trial)
    for node in range(len(network.states)):
        room.trial.scales[node], room.opening[node] = own.visits[node], own.rewards[network.states[node]]
    for slot in range(len(room.convolution.widths)):
        room.convolution.widths[slot] = 0.0
    room.history.filled[0] = law_table.panels.filled[0] = 0
    law_table.below[0], law_table.above[0] = 0.0, 1.0
    return stays.sort_into_kinds(network, own, room.stays)


@helper
def _add_past(network: Network, freeze: Freeze, delay_count: int, start: float, width: float, room: March) -> float:
    """Set each node's values to what the time before the panel gives it. Returns the work."""
    values, sampled, followers = room.trial.values, room.sampled, len(network.followers)
    for node in network.stays:
        store(values, node, room.opening[node] * load(room.stays.decays, room.stays.kinds[node]))
    sample(freeze.functions, len(network.frozen_nodes), start, width, 0.0, room.basis, sampled)
    for place in range(len(network.frozen_nodes)):
        store(values, network.frozen_nodes[place], load(sampled, place))
    if not delay_count:
        return convolution.add_past(network, freeze.functions, room.history, start, width, room.convolution, values)
    for delay in range(delay_count):
        sample(room.history, followers, start, width, freeze.delays[delay], room.basis, sampled)
        for flow in range(len(network.flow_sources)):
            part = freeze.chances[delay, flow] * load(sampled, network.flow_followers[flow])
            store(values, network.flow_sources[flow], load(values, network.flow_sources[flow]) + part)
    return float(delay_count * (2 * POINTS * followers + len(network.flow_sources)))


@helper
def _circulate(
    network: Network, own: Numbers, freeze: Freeze, delay_count: int, k: float, width: float, room: March, stop: Flags
) -> tuple[bool, float]:
    """Add what the panel gives itself. Returns whether that has settled, and the work.

    A pass goes from the last node to the first, so one is enough unless there are cycles.
    """
    values, fresh, gathered = room.trial.values, room.fresh, room.basis[0]
    holds_freeze = width > clock.shortest(k)  # whether a freeze can start and end on the panel
    slot, work = 0, 0.0
    if holds_freeze and delay_count:
        _fill_delayed(freeze, delay_count, width, room.delayed)
    elif holds_freeze:
        slot, work = convolution.prepare_responses(network, freeze.functions, width, room.convolution)
    for node in range(len(network.states)):
        store(fresh, node, full(0.0))

    passes, has_settled = 0, False
    while not has_settled and passes < _MAX_PASSES and not stop[0]:
        has_settled = True
        for node in range(len(network.states) - 1, -1, -1):
            if not network.frozen[node]:
                gain = _gain_of_stay(network, own, node, room)
            elif not holds_freeze:
                gain = full(0.0)
            elif delay_count:
                gain = _gain_by_delays(network, freeze, delay_count, node, room)
            else:
                gain = _gain_by_convolution(network, slot, node, room)
            value = load(values, node) + gain
            store(values, node, value)
            # The first pass also carries on what the past gave.
            gain = gain if passes else value
            store(gathered, 0, gain)
            store(fresh, node, combine(gathered, TO_SERIES))
            if network.returns[node] and total(gain * gain) > _ROUNDING**2 * total(value * value) + _NOTHING**2:
                has_settled = False
        passes += 1
    per_flow = (delay_count if delay_count else POINTS) if holds_freeze else 0
    per_pass = (3 + delay_count) * POINTS * len(network.states) + per_flow * len(network.flow_edges)
    return has_settled, work + passes * per_pass


@tiny_helper
def _fill_delayed(freeze: Freeze, delay_count: int, width: float, delayed: Floats) -> None:
    for delay in range(delay_count):
        into = width * load(PLACES, 0) - freeze.delays[delay]
        on_panel = where_negative(into, full(0.0), full(1.0))
        fill_basis(on_panel * into * (2 / width) - 1.0, on_panel, delayed[delay])


@tiny_helper
def _gain_of_stay(network: Network, own: Numbers, node: int, room: March) -> Lanes:
    inflow, gathered = full(0.0), room.basis[0]
    for e in range(network.indptr[node], network.indptr[node + 1]):
        inflow += own.weights[e] * load(room.fresh, network.targets[e])
    store(gathered, 0, inflow)
    return combine(gathered, room.stays.responses[room.stays.kinds[node]])


@tiny_helper
def _gain_by_delays(network: Network, freeze: Freeze, delay_count: int, node: int, room: March) -> Lanes:
    gain, gathered = full(0.0), room.basis[0]
    for delay in range(delay_count):
        inflow = full(0.0)
        for flow in range(network.first_flow[node], network.first_flow[node + 1]):
            inflow += freeze.chances[delay, flow] * load(room.fresh, network.targets[network.flow_edges[flow]])
        store(gathered, 0, inflow)
        gain += combine(gathered, room.delayed[delay])
    return gain


@tiny_helper
def _gain_by_convolution(network: Network, slot: int, node: int, room: March) -> Lanes:
    gain = full(0.0)
    for flow in range(network.first_flow[node], network.first_flow[node + 1]):
        gain += combine(room.fresh[network.targets[network.flow_edges[flow]]], room.convolution.responses[slot, flow])
    return gain


@tiny_helper
def _judge(own: Numbers, trial: Mesh, width: float, rate: float, below: float, highest: float) -> float:
    """Add the law's pdf as the last function, and turn all into series. Returns the worst error over its tolerance."""
    nodes, pdf = len(own.initial), full(0.0)
    for node in range(nodes):
        pdf += own.initial[node] * load(trial.values, node)
    store(trial.values, nodes, pdf)
    mesh.to_series(trial, nodes + 1)
    return max(mesh.judge(trial, nodes + 1, width, rate, below, 0.0), mesh.judge_height(trial, nodes, highest))


@tiny_helper
def _weigh(
    network: Network, own: Numbers, freeze: Freeze, start: float, width: float, room: March
) -> tuple[float, float]:
    """The panel's mass, and the sf at its end. For that, it is written into the history, but not yet counted there."""
    trial, history, panel = room.trial, room.history, room.history.filled[0]
    history.edges[panel + 1] = start + width
    for place in range(len(network.followers)):
        store(history.series, (panel, place), load(trial.series, network.followers[place]))
    for node in network.stays:
        room.closing[node] = trial.values[node, POINTS - 1]
    mass = panels.mass(load(trial.series, len(network.states)), width)
    return mass, remainder.beyond(network, own, freeze.functions, room.outlook, history, panel + 1, room.closing)


@tiny_helper
def _check_and_keep(network: Network, end: float, below: float, above: float, room: March, law_table: Table) -> bool:
    """Keep the panel, unless the cdf and the sf at its `end` fail to add up to 1."""
    if not abs(below + above - 1) <= AGREEMENT:
        return False
    table.append(law_table, end, room.trial.series[len(network.states)], below, above)
    room.history.filled[0] += 1
    for node in network.stays:
        room.opening[node] = room.closing[node]
    return True
