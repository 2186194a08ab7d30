"""Tabulates what happens in one freeze: the forcing of each frozen node, and the kernel of each flow.

Both hold exp(As). Uniformization gives it at every s from one series. Where that series would be too long, each s is
crossed as a deterministic freeze of that length.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.engines import poisson
from fastaoi.engines.embedding import Embedding, Pattern
from fastaoi.engines.network import Network, Numbers, forcing_powers, kernel_powers
from fastaoi.engines.reduced import clock, mesh, sojourn
from fastaoi.engines.reduced.mesh import Mesh
from fastaoi.engines.reduced.outcomes import DONE, FULL, STOPPED, TOO_SHARP
from fastaoi.engines.reduced.panels import PLACES, POINTS, Piecewise, mass
from fastaoi.jit import helper
from fastaoi.jit.lanes import load, store

_SMOOTH = 30.0  # e-folds of exp(As) across the delays, up to which Gauss's rule is exact to rounding
# If exp(As) falls by only so many e-folds in a freeze, this much mass is still to come at any time before 1.
_GENTLE, _MASS_AHEAD = 5.0, 1e-3


class Freeze(NamedTuple):
    """One system's freeze."""

    functions: Piecewise
    """The forcings, and then the kernels if k is finite."""
    delays: Floats
    """A few lengths that stand in for the freeze against a smooth past: Gauss's nodes, or 1 alone for k = inf."""
    chances: Floats
    """By delay and flow: the weight of the flow at that delay."""

    @classmethod
    def empty(cls, network: Network, k: float, panels: int) -> "Freeze":
        delays, flows = clock.DELAYS if k < math.inf else 1, len(network.flow_edges)
        return cls(Piecewise.empty(panels, functions_in_table(network, k)), np.empty(delays), np.empty((delays, flows)))


class Sampler(NamedTuple):
    """Work space for exp(As)."""

    powers: Floats
    """The series, by function of the table and term. It is used if its terms fit."""
    weights: Floats
    vectors: Floats
    at_one_age: Floats
    trial: Mesh

    @classmethod
    def empty(cls, embedded: Embedding, functions: int, terms: int) -> "Sampler":
        series = np.empty((functions, terms)), poisson.room_for_weights(terms)
        return cls(*series, np.empty((3, len(embedded.pattern.frozen))), np.empty(functions), Mesh.empty(functions))


@helper
def functions_in_table(network: Network, k: float) -> int:
    return len(network.frozen_nodes) + (len(network.flow_edges) if k < math.inf else 0)


@helper
def tabulate(
    pattern: Pattern,
    network: Network,
    own: Numbers,
    k: float,
    rate: float,
    quadrature: Floats,
    freeze: Freeze,
    sampler: Sampler,
    crossing: sojourn.Room | None,
    stop: Flags,
) -> tuple[int, int]:
    """Fill in `freeze`, given the servers' largest total `rate` in it.

    Returns the outcome and the number of delays, which is 0 if exp(As) changes too fast for them. `quadrature` holds
    the nodes and the weights of Gauss's rule.
    """
    table, forcings, functions = freeze.functions, len(network.frozen_nodes), functions_in_table(network, k)
    longest, values, trial = clock.longest(k), sampler.at_one_age, sampler.trial
    terms = series_terms(rate, k)
    count = int(terms) if terms <= sampler.powers.shape[1] else 0
    forcing_powers(pattern, network, own, rate, count, sampler.vectors, sampler.powers)
    if k < math.inf:
        kernel_powers(pattern, network, own, rate, count, sampler.vectors, sampler.powers[forcings:])

    mesh.restart(trial)
    for place in range(forcings):
        trial.scales[place] = own.visits[network.frozen_nodes[place]]
    start, cdf, width, table.filled[0] = 0.0, 0.0, mesh.first_width(rate), 0
    while forcings and start < longest:
        panel = table.filled[0]
        if stop[0] or panel == len(table.series):
            return STOPPED if stop[0] else FULL, 0
        for i in range(POINTS):
            s = start + width * PLACES[i]
            _exponential(pattern, network, own, rate, min(s, longest), count, sampler, crossing, values)
            lasting, ending = (clock.survival(k, s), clock.density(k, s)) if k < math.inf else (1.0, 0.0)
            for f in range(functions):
                trial.values[f, i] = values[f] * (lasting if f < forcings else ending)
        mesh.to_series(trial, functions)
        ahead = _MASS_AHEAD if rate <= _GENTLE and start + width <= 1 else 0.0
        error = mesh.judge(trial, functions, width, rate, cdf, ahead)
        if error <= 1:
            for f in range(functions):
                store(table.series, (panel, f), load(trial.series, f))
            for place in range(forcings):
                cdf += own.initial[network.frozen_nodes[place]] * mass(load(trial.series, place), width)
            start += width
            table.edges[panel + 1], table.filled[0] = start, panel + 1
            width = mesh.accept(trial, functions, start, width, error)
        else:
            width /= 2
            if mesh.is_too_narrow(start, width):
                return TOO_SHARP, 0

    if k == math.inf:
        freeze.delays[0] = 1.0
        for flow in range(len(network.flow_edges)):
            freeze.chances[0, flow] = own.weights[network.flow_edges[flow]]
        return DONE, 1
    if not forcings or rate * (quadrature[0, clock.DELAYS - 1] - quadrature[0, 0]) > _SMOOTH:
        return DONE, 0
    for delay in range(clock.DELAYS):
        freeze.delays[delay] = quadrature[0, delay]
        _exponential(pattern, network, own, rate, quadrature[0, delay], count, sampler, crossing, values)
        for flow in range(len(network.flow_edges)):
            freeze.chances[delay, flow] = quadrature[1, delay] * values[forcings + flow]
    return DONE, clock.DELAYS


@helper
def series_terms(rate: Any, k: Any) -> Any:
    """The length of the series for exp(As), for one system or an array of them."""
    return poisson.last_term(rate * clock.longest(k))


@helper
def _exponential(
    pattern: Pattern,
    network: Network,
    own: Numbers,
    rate: float,
    s: float,
    count: int,
    sampler: Sampler,
    crossing: sojourn.Room | None,
    out: Floats,
) -> None:
    """exp(As)·c for each frozen node, and then, if `out` has room, exp(As)·E for each flow."""
    if count:
        poisson.mix(sampler.powers, count, rate * s, sampler.weights, out)
    elif crossing is not None:
        sojourn.cross(pattern, own.rates, own.exits, s, math.inf, crossing)
        end, thawed, forcings = crossing.whole[sojourn.END, 0], sampler.vectors[2], len(network.frozen_nodes)
        for state in range(len(thawed)):
            thawed[state] = 0.0
        for place, node in enumerate(network.frozen_nodes):
            source, out[place] = network.states[node], 0.0
            for entry in range(pattern.reach_indptr[source], pattern.reach_indptr[source + 1]):
                state = pattern.reach[entry]
                out[place] += end[entry] * own.rewards[state]
                for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
                    if pattern.thaws[e]:
                        thawed[pattern.targets[e]] += end[entry] * own.rates[e]
            if len(out) == forcings:
                continue
            for flow in range(network.first_flow[node], network.first_flow[node + 1]):
                target = network.states[network.targets[network.flow_edges[flow]]]
                out[forcings + flow], thawed[target] = thawed[target], 0.0
