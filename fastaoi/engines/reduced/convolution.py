"""∫ K(s)·p(t - s) ds for tabulated kernels, by Gauss's rule on each stretch where neither factor changes panel."""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines.network import Network
from fastaoi.jit import helper
from fastaoi.jit.lanes import aligned, full, load, store, where_negative
from fastaoi.numerics.chebyshev import PLACES, POINTS, Piecewise, combine, fill_basis, gauss, panel_at

# Exact to degree 19. Both series have died out by degree 15, so higher terms of their product are far below the
# accuracy, and the march's balance of mass would show them.
_NODES = 10
_GAUSS = gauss(_NODES)
_NOTHING = 1e-30  # a kernel's mass that is far below the floor of any accuracy


class Room(NamedTuple):
    """Work space, and the responses of the last few widths."""

    polynomials: Floats
    """The series of each Chebyshev polynomial itself."""
    lag_bases: Floats
    """By Gauss's node."""
    past_basis: Floats
    past_values: Floats
    """By function and node."""
    projections: Floats
    """∫ Tₙ(s)·p(t - s) ds over one panel of the kernels, by function p, degree n and point t."""
    responses: Floats
    """By slot and flow: ∫ K(s)·Tₙ(t - s) ds, from a panel's start to each of its points t."""
    widths: Floats
    """The width of the panel that each slot is for. It is negative where delays stand in for the kernels."""

    @classmethod
    def empty(cls, followers: int, kernels: int) -> "Room":
        slots = int(np.clip(200_000 // (kernels + 1), 1, 8))
        functions = max(followers, POINTS)
        return cls(
            polynomials=np.eye(POINTS),
            lag_bases=aligned(_NODES, POINTS, POINTS),
            past_basis=aligned(POINTS, POINTS),
            past_values=aligned(functions, _NODES, POINTS),
            projections=aligned(functions, POINTS, POINTS),
            responses=aligned(slots, kernels, POINTS, POINTS),
            widths=np.zeros(slots),
        )


@helper
def add_past(
    network: Network, table: Piecewise, history: Piecewise, start: float, width: float, room: Room, values: Floats
) -> float:
    """Add to each frozen node's `values` what the followers' `history` gives it on the next panel. Returns the work."""
    first, followers, edges, work = len(network.frozen_nodes), len(network.followers), history.edges, 0.0
    for panel in range(table.filled[0]):
        left, right = table.edges[panel], table.edges[panel + 1]
        if left >= start + width or start == 0 or _is_empty(network, table, panel):
            continue
        _clear(room.projections, followers)
        for past in range(panel_at(edges, history.filled[0], start - right), history.filled[0]):
            near, far = start - edges[past + 1], start - edges[past]
            if far + width <= left:
                break
            _add_projections(history.series[past], followers, left, right, near, far, width, room)
            work += 2 * _NODES * POINTS * (followers + 2)
        for flow in range(len(network.flow_origins)):
            part = combine(table.series[panel, first + flow], room.projections[network.flow_followers[flow]])
            store(values, network.flow_origins[flow], load(values, network.flow_origins[flow]) + part)
        work += POINTS * len(network.flow_origins)
    return work


@helper
def prepare_responses(network: Network, table: Piecewise, width: float, room: Room) -> tuple[int, float]:
    """See that some slot holds the responses for this width. Returns that slot, and the work."""
    slot, first, flows = math.frexp(width)[1] % len(room.widths), len(network.frozen_nodes), len(network.flow_origins)
    if room.widths[slot] == width:
        return slot, 0.0
    responses, room.widths[slot] = room.responses[slot], width
    _clear(responses, flows)
    for panel in range(table.filled[0]):
        left, right = table.edges[panel], table.edges[panel + 1]
        if left >= width or _is_empty(network, table, panel):
            continue
        # The past is each Chebyshev polynomial in turn, on the panel itself.
        _clear(room.projections, POINTS)
        _add_projections(room.polynomials, POINTS, left, right, -width, 0.0, width, room)
        for flow in range(flows):
            for n in range(POINTS):
                part = combine(table.series[panel, first + flow], room.projections[n])
                store(responses, (flow, n), load(responses, (flow, n)) + part)
    return slot, float(table.filled[0] * POINTS**2 * (flows + 2 * _NODES))


@helper
def prepare_delayed_responses(delays: Floats, chances: Floats, width: float, room: Room) -> tuple[int, float]:
    """As `prepare_responses`, where some `delays` stand in for the kernels, with `chances` by delay and flow."""
    slot, flows = math.frexp(width)[1] % len(room.widths), chances.shape[1]
    if room.widths[slot] == -width:
        return slot, 0.0
    responses, room.widths[slot] = room.responses[slot], -width
    _clear(responses, flows)
    for delay in range(len(delays)):
        fill_delayed_basis(delays[delay], width, room.past_basis)
        _add_multiples(chances[delay], room.past_basis, responses)
    return slot, float(len(delays) * POINTS * (flows + 2))


@helper
def fill_delayed_basis(delay: float, width: float, basis: Floats) -> None:
    """Tₙ(t - delay) at the points t of a panel, or 0 where that lies before it."""
    into = width * load(PLACES, 0) - delay
    on_panel = where_negative(into, full(0.0), full(1.0))
    fill_basis(on_panel * into * (2 / width) - 1.0, on_panel, basis)


def _add_multiples_in_numpy(factors: Floats, matrix: Floats, sums: Floats) -> None:
    sums += factors[:, None, None] * matrix


@helper(inline=True, plain=_add_multiples_in_numpy)
def _add_multiples(factors: Floats, matrix: Floats, sums: Floats) -> None:
    for place in range(len(factors)):
        for n in range(POINTS):
            store(sums, (place, n), load(sums, (place, n)) + factors[place] * load(matrix, n))


@helper
def _add_projections(
    series: Floats, functions: int, left: float, right: float, near: float, far: float, width: float, room: Room
) -> None:
    """Add to the projections over the lags from `left` to `right`, for a panel that lies from `far` to `near` back."""
    ahead, zero = width * load(PLACES, 0), full(0.0)
    opening, closing = near + ahead, far + ahead
    low = where_negative(opening - left, full(left), opening)
    length = where_negative(closing - right, closing, full(right)) - low
    # A point whose stretch is empty is parked in the middle of both panels, with no weight.
    per_lag, per_age = 2 / (right - left), 2 / (far - near)
    first_lag = where_negative(length, zero, (low - left) * per_lag - 1.0)
    first_age = where_negative(length, zero, 1.0 - (low - opening) * per_age)
    length = where_negative(length, zero, length)
    for g in range(_NODES):
        along = length * _GAUSS[0, g]
        fill_basis(first_lag + along * per_lag, length * _GAUSS[1, g], room.lag_bases[g])
        fill_basis(first_age - along * per_age, full(1.0), room.past_basis)
        for f in range(functions):
            store(room.past_values, (f, g), combine(series[f], room.past_basis))
    _sum_over_nodes(room.past_values, room.lag_bases, functions, room.projections)


def _sum_in_numpy(values: Floats, bases: Floats, functions: int, projections: Floats) -> None:
    for g in range(_NODES):
        projections[:functions] += values[:functions, g, None] * bases[g]


@helper(inline=True, plain=_sum_in_numpy)
def _sum_over_nodes(values: Floats, bases: Floats, functions: int, projections: Floats) -> None:
    """Four degrees at a time, so that each value is loaded once for all four, and each sum is stored once."""
    for f in range(functions):
        for n in range(0, POINTS, 4):
            a, b = load(projections, (f, n)), load(projections, (f, n + 1))
            c, d = load(projections, (f, n + 2)), load(projections, (f, n + 3))
            for g in range(_NODES):
                value = load(values, (f, g))
                a, b = a + value * load(bases, (g, n)), b + value * load(bases, (g, n + 1))
                c, d = c + value * load(bases, (g, n + 2)), d + value * load(bases, (g, n + 3))
            store(projections, (f, n), a)
            store(projections, (f, n + 1), b)
            store(projections, (f, n + 2), c)
            store(projections, (f, n + 3), d)


@helper
def _is_empty(network: Network, table: Piecewise, panel: int) -> bool:
    height = 0.0
    for flow in range(len(network.flow_origins)):
        height += abs(table.series[panel, len(network.frozen_nodes) + flow, 0])
    return height * (table.edges[panel + 1] - table.edges[panel]) < _NOTHING


@helper
def _clear(matrices: Floats, count: int) -> None:
    for matrix in range(count):
        for n in range(POINTS):
            store(matrices, (matrix, n), full(0.0))
