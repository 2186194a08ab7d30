"""∫ K(s)·p(t - s) ds on a panel, by Gauss's rule.

For a freeze, the rule is applied on each stretch where neither factor changes panel. For a stay, K(s) is the exact
exponential, so that stiffness forces no narrow panels.
"""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.engines.network import Coefficients, Network
from fastaoi.engines.reduced.freezes import FreezeTable
from fastaoi.jit import helper
from fastaoi.jit.lanes import Lanes, aligned, full, load, store, where_negative
from fastaoi.numerics.chebyshev import (
    PLACES,
    POINTS,
    Piecewise,
    add_to,
    clear_rows,
    combine,
    fill_basis,
    gauss,
    panel_at,
)

# Exact to degree 19. Both series have died out by degree 15, so higher terms of their product are far below the
# accuracy, and the march's balance of mass would show them.
_NODES = 10
_GAUSS = gauss(_NODES)
_NOTHING = 1e-30  # a transition density's mass that is far below the floor of any accuracy
_GAUSS_OF_STAYS = gauss(32)
_DECAYED = 42.0  # exp(-42) is below rounding
_HALVINGS = 7
_TAYLOR = np.array([1 / math.factorial(n) for n in range(14, 0, -1)])


class Integrals(NamedTuple):
    """Workspace, and the responses of the last few widths."""

    polynomials: Floats
    """The series of each Chebyshev polynomial itself."""
    lag_bases: Floats
    """By Gauss's node."""
    past_basis: Floats
    past_values: Floats
    """By function and node."""
    projections: Floats
    """∫ Tₙ(s)·p(t - s) ds over one panel of the transition densities, by function p, degree n and point t."""
    responses: Floats
    """By slot and freeze exit: ∫ K(s)·Tₙ(t - s) ds, from a panel's start to each of its points t."""
    widths: Floats
    """The width of the panel that each slot is for. It is negative where delays stand in for K(s)."""

    @classmethod
    def empty(cls, exit_targets: int, transition_densities: int) -> "Integrals":
        slots = int(np.clip(200_000 // (transition_densities + 1), 1, 8))
        functions = max(exit_targets, POINTS)
        return cls(
            polynomials=np.eye(POINTS),
            lag_bases=aligned(_NODES, POINTS, POINTS),
            past_basis=aligned(POINTS, POINTS),
            past_values=aligned(functions, _NODES, POINTS),
            projections=aligned(functions, POINTS, POINTS),
            responses=aligned(slots, transition_densities, POINTS, POINTS),
            widths=np.zeros(slots),
        )


@helper
def add_past(
    network: Network,
    table: Piecewise,
    history: Piecewise,
    start: float,
    width: float,
    integrals: Integrals,
    values: Floats,
) -> float:
    """Add to each frozen node's `values` what the `history` gives it on the next panel. Returns the work."""
    first, exit_targets, edges, work = len(network.frozen_nodes), len(network.exit_targets), history.edges, 0.0
    for panel in range(table.filled[0]):
        left, right = table.edges[panel], table.edges[panel + 1]
        if left >= start + width or start == 0 or _is_empty(network, table, panel):
            continue
        _clear(integrals.projections, exit_targets)
        for past in range(panel_at(edges, history.filled[0], start - right), history.filled[0]):
            near, far = start - edges[past + 1], start - edges[past]
            if far + width <= left:
                break
            _add_projections(history.series[past], exit_targets, left, right, near, far, width, integrals)
            work += 2 * _NODES * POINTS * (exit_targets + 2)
        for i in range(len(network.exit_origins)):
            projections = integrals.projections[network.exit_places[i]]
            add_to(values, network.exit_origins[i], combine(table.series[panel, first + i], projections))
        work += POINTS * len(network.exit_origins)
    return work


@helper
def prepare_responses(
    network: Network, freeze: FreezeTable, by_delays: bool, width: float, integrals: Integrals
) -> tuple[int, float]:
    """See that some slot holds the responses for this width. Returns that slot, and the work."""
    slot, label = math.frexp(width)[1] % len(integrals.widths), -width if by_delays else width
    if integrals.widths[slot] == label:
        return slot, 0.0
    responses, integrals.widths[slot] = integrals.responses[slot], label
    table, first, freeze_exits = freeze.functions, len(network.frozen_nodes), len(network.exit_origins)
    _clear(responses, freeze_exits)
    if by_delays:
        for delay in range(len(freeze.delays)):
            fill_delayed_basis(freeze.delays[delay], width, integrals.past_basis)
            _add_multiples(freeze.chances[delay], integrals.past_basis, responses)
        return slot, float(len(freeze.delays) * POINTS * (freeze_exits + 2))
    for panel in range(table.filled[0]):
        left, right = table.edges[panel], table.edges[panel + 1]
        if left >= width or _is_empty(network, table, panel):
            continue
        # The past is each Chebyshev polynomial in turn, on the panel itself.
        _clear(integrals.projections, POINTS)
        _add_projections(integrals.polynomials, POINTS, left, right, -width, 0.0, width, integrals)
        for i in range(freeze_exits):
            for n in range(POINTS):
                add_to(responses, (i, n), combine(table.series[panel, first + i], integrals.projections[n]))
    return slot, float(table.filled[0] * POINTS**2 * (freeze_exits + 2 * _NODES))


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
            add_to(sums, (place, n), factors[place] * load(matrix, n))


@helper
def _add_projections(
    series: Floats,
    functions: int,
    left: float,
    right: float,
    near: float,
    far: float,
    width: float,
    integrals: Integrals,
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
        fill_basis(first_lag + along * per_lag, length * _GAUSS[1, g], integrals.lag_bases[g])
        fill_basis(first_age - along * per_age, full(1.0), integrals.past_basis)
        for f in range(functions):
            store(integrals.past_values, (f, g), combine(series[f], integrals.past_basis))
    _sum_over_nodes(integrals.past_values, integrals.lag_bases, functions, integrals.projections)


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
    for i in range(len(network.exit_origins)):
        height += abs(table.series[panel, len(network.frozen_nodes) + i, 0])
    return height * (table.edges[panel + 1] - table.edges[panel]) < _NOTHING


@helper
def _clear(matrices: Floats, count: int) -> None:
    for matrix in range(count):
        clear_rows(matrices[matrix], POINTS)


class Stays(NamedTuple):
    """Stays that are left at the same rate are of one kind, and share their work."""

    kinds: Ints
    """By node."""
    rates: Floats
    """By kind, as are the two below."""
    decays: Floats
    """exp(-rate·t) at the points of the panel."""
    responses: Floats
    """∫ exp(-rate·s)·Tₙ(t - s) ds, from the panel's start to each of its points t."""
    width: Floats
    """One element: the width of that panel."""
    filled: Ints
    """One element: the number of kinds."""

    @classmethod
    def empty(cls, network: Network) -> "Stays":
        return cls(
            kinds=np.zeros(len(network.states), np.uint32),
            rates=np.empty(len(network.stays)),
            decays=aligned(len(network.stays), POINTS),
            responses=aligned(len(network.stays), POINTS, POINTS),
            width=np.zeros(1),
            filled=np.zeros(1, np.int64),
        )


@helper
def sort_into_kinds(network: Network, system: Coefficients, stays: Stays) -> None:
    count = 0
    for node in network.stays:
        rate, kind = system.leaving[network.states[node]], 0
        while kind < count and stays.rates[kind] != rate:
            kind += 1
        stays.kinds[node], stays.rates[kind], count = kind, rate, max(count, kind + 1)
    stays.filled[0], stays.width[0] = count, 0.0


@helper
def fit_to_width(stays: Stays, width: float, basis: Floats) -> None:
    """Fill in the decays and the responses for a panel of this width."""
    if width == stays.width[0]:
        return
    places, stays.width[0] = load(PLACES, 0), width
    for kind in range(stays.filled[0]):
        rate, response = stays.rates[kind], stays.responses[kind]
        # The integral runs over this share of the panel, back from each point.
        memory = _DECAYED / (rate * width)
        length = where_negative(places - memory, places, full(memory))
        clear_rows(response, POINTS)
        for g in range(_GAUSS_OF_STAYS.shape[1]):
            back = length * _GAUSS_OF_STAYS[0, g]
            fill_basis(2.0 * (places - back) - 1.0, 1.0 - _decayed(rate * width * back), basis)
            _add_multiples(_GAUSS_OF_STAYS[1, g : g + 1], basis, stays.responses[kind : kind + 1])
        # Make the response to a constant exact, since under heavy loss a leak repeats thousands of times.
        lost = _decayed(rate * width * length)
        scale = lost / (rate * load(response, 0))
        for n in range(POINTS):
            store(response, n, load(response, n) * scale)
        store(stays.decays, kind, 1.0 - lost)


@helper
def _decayed(z: Lanes) -> Lanes:
    """1 - exp(-z) for z up to _DECAYED, spelt out since the C library has no vector form."""
    small, series = z * -(0.5**_HALVINGS), full(0.0)
    for n in range(len(_TAYLOR)):
        series = series * small + _TAYLOR[n]
    change = series * small
    for _ in range(_HALVINGS):
        change *= change + 2.0
    return 0.0 - change  # lanes have no unary minus
