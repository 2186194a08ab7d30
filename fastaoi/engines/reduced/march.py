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
from fastaoi.engines.reduced import asymptote, clock, convolution, mesh, remainder, stays, table
from fastaoi.engines.reduced.freezes import Freeze
from fastaoi.engines.reduced.mesh import DONE, FULL, STOPPED, TOO_LONG, TOO_SHARP, UNBALANCED, Mesh
from fastaoi.engines.reduced.remainder import Outlook
from fastaoi.engines.reduced.stays import Stays
from fastaoi.engines.reduced.table import Table
from fastaoi.jit import helper
from fastaoi.jit.lanes import Lanes, aligned, full, load, store, total
from fastaoi.numerics import chebyshev
from fastaoi.numerics.chebyshev import (
    POINTS,
    TO_SERIES,
    Piecewise,
    combine,
    sample,
)

MAX_WORK = 3e10
"""Multiply-adds of whole lanes: about a minute."""

_MAX_PASSES = 3000
_ROUNDING, _NOTHING = (
    1e-32,
    1e-200,
)  # the squares of a relative and an absolute gain, below which circulating has settled


class Case(NamedTuple):
    """All that the march knows of one system."""

    network: Network
    own: Numbers
    k: float
    rate: float
    """The largest total rate out of a state."""
    mean: float
    asymptote: Floats
    freeze: Freeze
    delay_count: int
    """How many of the freeze's delays can stand in for its kernels. With 0, the kernels themselves are convolved."""


class Cursor(NamedTuple):
    """The panel to try next, and the law at its start."""

    start: float
    width: float
    below: float
    above: float
    """The cdf and the sf."""
    highest: float
    """About the largest pdf."""


class Trial(NamedTuple):
    """What became of a panel."""

    outcome: int
    """DONE if it can be kept, and otherwise its flaw."""
    error: float
    """Over the tolerance."""
    mass: float
    above: float
    """The sf at its end."""
    work: float


class Room(NamedTuple):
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
    """Forcings, or followers a delay ago, at the points of the panel."""
    basis: Floats
    """The Chebyshev polynomials at the points that are being sampled."""
    gathered: Floats
    """One vector, whose lanes are about to be read one by one."""
    delayed: Floats
    """For k = inf, the Chebyshev polynomials one freeze before the points of the panel."""
    stays: Stays
    convolution: convolution.Room
    outlook: Outlook

    @classmethod
    def empty(cls, network: Network, freeze: Freeze, panels: int) -> "Room":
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
            gathered=aligned(POINTS),
            delayed=aligned(POINTS, POINTS),
            stays=Stays.empty(network),
            convolution=convolution.Room.empty(followers, functions - len(network.frozen_nodes)),
            outlook=Outlook.empty(table_panels, followers),
        )


@helper
def march(case: Case, extent: tuple[float, float, float], room: Room, law_table: Table, stop: Flags) -> int:
    """Fill in the `law_table` as far as one system's `Extent`, and return the outcome."""
    cursor, work, off_asymptote = _restart(case, room, law_table), 0.0, 0.0
    while _falls_short(cursor, extent):
        if stop[0]:
            return STOPPED
        if work > MAX_WORK:
            return TOO_LONG
        if room.history.filled[0] == len(room.history.series):
            return FULL

        trial = try_panel(case, cursor, room, stop)
        work += trial.work
        if trial.outcome != DONE:
            if mesh.is_too_narrow(cursor.start, cursor.width / 2):
                return trial.outcome
            cursor = Cursor(cursor.start, cursor.width / 2, cursor.below, cursor.above, cursor.highest)
            continue
        if not abs(cursor.below + trial.mass + trial.above - 1) <= AGREEMENT:
            return UNBALANCED

        if not asymptote.is_followed(case.asymptote, cursor.start, cursor.width, room.trial.values[-1], trial.above):
            off_asymptote = cursor.start + cursor.width
        cursor = _keep_panel(case.network, cursor, trial, room, law_table)
        if cursor.start >= 2 * off_asymptote + clock.longest(case.k):
            asymptote.append_tail(law_table, case.asymptote[asymptote.RATE], room.gathered)
            break
    return DONE


@helper(inline=True)
def _restart(case: Case, room: Room, law_table: Table) -> Cursor:
    """Go back to time 0, for another system."""
    network, own, freeze = case.network, case.own, case.freeze
    mesh.restart(room.trial)
    for node in range(len(network.states)):
        room.trial.scales[node], room.opening[node] = abs(own.visits[node]), own.rewards[network.states[node]]
    for slot in range(len(room.convolution.widths)):
        room.convolution.widths[slot] = 0.0
    room.history.filled[0] = 0
    stays.sort_into_kinds(network, own, room.stays)
    remainder.prepare(network, own, case.k, freeze, room.outlook)
    return Cursor(
        start=0.0,
        width=freeze.functions.edges[1] if len(network.frozen_nodes) else mesh.first_width(case.rate),
        below=0.0,
        above=remainder.beyond(network, own, freeze.functions, room.outlook, room.history, 0, room.opening),
        highest=1 / (4 * case.mean),  # half of the mass lies within two means, so the pdf reaches this
    )


@helper(inline=True)
def _falls_short(cursor: Cursor, extent: tuple[float, float, float]) -> bool:
    age, below, above = extent
    return cursor.above > NEGLIGIBLE and (cursor.start <= age or cursor.below <= below or cursor.above >= above)


@helper(inline=True)
def try_panel(case: Case, cursor: Cursor, room: Room, stop: Flags) -> Trial:
    """Solve the equation on the cursor's panel, into `room.trial`, and judge the result."""
    network, own, freeze, start, width = case.network, case.own, case.freeze, cursor.start, cursor.width
    delay_count = _usable_delays(case, start)
    stays.fit_to_width(room.stays, width)
    work = _add_past(network, freeze, delay_count, start, width, room)
    has_settled, more_work = _circulate(network, own, freeze, delay_count, case.k, width, room, stop)
    error = _judge(own, room.trial, width, case.rate, cursor.below, cursor.highest)
    # A stay so short that no panel can resolve it passes for a jump, as long as the mass balances.
    if not (has_settled and (error <= 1 or mesh.is_too_narrow(start, width / 2))):
        return Trial(TOO_SHARP, error, 0.0, 0.0, work + more_work)
    mass, above = _weigh(network, own, freeze, start, width, room)
    flaw = UNBALANCED if error <= 1 else TOO_SHARP
    return Trial(DONE if mesh.is_balanced(cursor.above, mass, above) else flaw, error, mass, above, work + more_work)


@helper(inline=True)
def _usable_delays(case: Case, start: float) -> int:
    """Gauss's rule needs a smooth past, so an Erlang freeze must not reach back to the jump at time 0."""
    count = case.delay_count
    is_smooth = case.k == math.inf or (count > 0 and start >= case.freeze.delays[count - 1])
    return count if is_smooth else 0


@helper
def _add_past(network: Network, freeze: Freeze, delay_count: int, start: float, width: float, room: Room) -> float:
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
        _add_flows(network, freeze.chances[delay], sampled, values)
    return float(delay_count * (2 * POINTS * followers + len(network.flow_origins)))


def _add_flows_in_numpy(network: Network, chances: Floats, sampled: Floats, values: Floats) -> None:
    np.add.at(values, network.flow_origins, chances[:, None] * sampled[network.flow_followers])


@helper(inline=True, plain=_add_flows_in_numpy)
def _add_flows(network: Network, chances: Floats, sampled: Floats, values: Floats) -> None:
    """Each flow adds its follower's past, times its chance, to its origin."""
    for flow in range(len(network.flow_origins)):
        part = chances[flow] * load(sampled, network.flow_followers[flow])
        store(values, network.flow_origins[flow], load(values, network.flow_origins[flow]) + part)


@helper
def _circulate(
    network: Network, own: Numbers, freeze: Freeze, delay_count: int, k: float, width: float, room: Room, stop: Flags
) -> tuple[bool, float]:
    """Add what the panel gives itself. Returns whether that has settled, and the work.

    A pass goes from the last node to the first, so one is enough unless there are cycles.
    """
    values, fresh, gathered = room.trial.values, room.fresh, room.gathered
    holds_freeze = width > clock.shortest(k)  # whether a freeze can start and end on the panel
    slot, work = 0, 0.0
    if holds_freeze and k == math.inf:
        convolution.fill_delayed_basis(1.0, width, room.delayed)
    elif holds_freeze and delay_count:
        slot, work = convolution.prepare_delayed_responses(freeze.delays, freeze.chances, width, room.convolution)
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
            elif k == math.inf:
                gain = _gain_by_delay(network, freeze.chances[0], node, room)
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
    per_flow = (1 if k == math.inf else POINTS) if holds_freeze else 0
    per_pass = 4 * POINTS * len(network.states) + per_flow * len(network.flow_edges)
    return has_settled, work + passes * per_pass


@helper(inline=True)
def _gain_of_stay(network: Network, own: Numbers, node: int, room: Room) -> Lanes:
    inflow, gathered = full(0.0), room.gathered
    for e in range(network.indptr[node], network.indptr[node + 1]):
        inflow += own.weights[e] * load(room.fresh, network.targets[e])
    store(gathered, 0, inflow)
    return combine(gathered, room.stays.responses[room.stays.kinds[node]])


@helper(inline=True)
def _gain_by_delay(network: Network, chances: Floats, node: int, room: Room) -> Lanes:
    inflow = full(0.0)
    for flow in range(network.first_flow[node], network.first_flow[node + 1]):
        inflow += chances[flow] * load(room.fresh, network.targets[network.flow_edges[flow]])
    store(room.gathered, 0, inflow)
    return combine(room.gathered, room.delayed)


@helper(inline=True)
def _gain_by_responses(network: Network, slot: int, node: int, room: Room) -> Lanes:
    gain = full(0.0)
    for flow in range(network.first_flow[node], network.first_flow[node + 1]):
        gain += combine(room.fresh[network.targets[network.flow_edges[flow]]], room.convolution.responses[slot, flow])
    return gain


@helper(inline=True)
def _judge(own: Numbers, trial: Mesh, width: float, rate: float, below: float, highest: float) -> float:
    """Add the law's pdf as the last function, and turn all into series. Returns the worst error over its tolerance."""
    nodes, pdf = len(own.initial), full(0.0)
    for node in range(nodes):
        pdf += own.initial[node] * load(trial.values, node)
    store(trial.values, nodes, pdf)
    mesh.to_series(trial, nodes + 1)
    return max(mesh.judge(trial, nodes + 1, width, rate, below, 0.0), mesh.judge_height(trial, nodes, highest))


@helper(inline=True)
def _weigh(
    network: Network, own: Numbers, freeze: Freeze, start: float, width: float, room: Room
) -> tuple[float, float]:
    """The panel's mass, and the sf at its end. For that, it is written into the history, but not yet counted there."""
    trial, history, panel = room.trial, room.history, room.history.filled[0]
    history.edges[panel + 1] = start + width
    for place in range(len(network.followers)):
        store(history.series, (panel, place), load(trial.series, network.followers[place]))
    for node in network.stays:
        room.closing[node] = trial.values[node, POINTS - 1]
    mass = chebyshev.mass(load(trial.series, len(network.states)), width)
    return mass, remainder.beyond(network, own, freeze.functions, room.outlook, history, panel + 1, room.closing)


@helper(inline=True)
def _keep_panel(network: Network, cursor: Cursor, trial: Trial, room: Room, law_table: Table) -> Cursor:
    """Count the panel in the history and in the law's table, and move on to the next."""
    end, below, nodes = cursor.start + cursor.width, cursor.below + trial.mass, len(network.states)
    table.append(law_table, end, room.trial.series[nodes], below, trial.above)
    room.history.filled[0] += 1
    for node in network.stays:
        room.opening[node] = room.closing[node]
    width = mesh.accept(room.trial, nodes + 1, end, cursor.width, trial.error)
    return Cursor(end, width, below, trial.above, max(cursor.highest, trial.mass / cursor.width))
