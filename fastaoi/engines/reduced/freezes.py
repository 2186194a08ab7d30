"""Tabulates what happens in one freeze: the forcing of each frozen node, and the kernel of each flow.

Both hold exp(As). Uniformization gives it at every s from one series. Where that series would be too long, each s is
crossed as a deterministic freeze of that length.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.embedding import Embedding, Pattern
from fastaoi.engines.network import Network, Numbers, forcing_powers, kernel_powers
from fastaoi.engines.reduced import clock, mesh, sojourn
from fastaoi.engines.reduced.mesh import DONE, FULL, STOPPED, TOO_SHARP, Mesh
from fastaoi.jit import helper
from fastaoi.jit.lanes import load, store
from fastaoi.numerics import poisson
from fastaoi.numerics.chebyshev import PLACES, POINTS, Piecewise, mass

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
    """The series, by function of the table and term."""
    terms: Ints
    """One element: the length of the series, or 0 if it does not fit."""
    weights: Floats
    vectors: Floats
    crossing: sojourn.Workspace
    extra: sojourn.FloatWorkspace
    at_one_age: Floats
    """exp(As)·c for each frozen node, and then for a finite k exp(As)·E for each flow."""
    trial: Mesh

    @classmethod
    def empty(cls, embedded: Embedding, functions: int, terms: int) -> "Sampler":
        crossing = sojourn.Workspace.empty(embedded, 0)
        return cls(
            powers=np.empty((functions, terms)),
            terms=np.zeros(1, np.int64),
            weights=poisson.workspace_for_weights(terms),
            vectors=np.empty((3, len(embedded.pattern.frozen))),
            crossing=crossing,
            extra=sojourn.FloatWorkspace.empty(embedded, crossing),
            at_one_age=np.empty(functions),
            trial=Mesh.empty(functions),
        )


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
    freeze: Freeze,
    sampler: Sampler,
    stop: Flags,
) -> int:
    """Fill in the freeze's functions panel by panel, given the servers' largest total `rate`. Returns the outcome."""
    table, trial, forcings = freeze.functions, sampler.trial, len(network.frozen_nodes)
    functions = functions_in_table(network, k)
    _restart(pattern, network, own, k, rate, sampler)
    start, cdf, width, table.filled[0] = 0.0, 0.0, mesh.first_width(rate), 0
    while forcings and start < clock.longest(k):
        panel = table.filled[0]
        if stop[0] or panel == len(table.series):
            return STOPPED if stop[0] else FULL
        for i in range(POINTS):
            s = start + width * PLACES[i]
            values = sampler.at_one_age
            _exponential(pattern, network, own, rate, min(s, clock.longest(k)), sampler, stop)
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
                return TOO_SHARP
    return DONE


@helper(inline=True)
def _restart(pattern: Pattern, network: Network, own: Numbers, k: float, rate: float, sampler: Sampler) -> None:
    """Find the series for another system, if it fits."""
    terms, forcings = series_terms(rate, k), len(network.frozen_nodes)
    count = sampler.terms[0] = int(terms) if terms <= sampler.powers.shape[1] else 0
    forcing_powers(pattern, network, own, rate, count, sampler.vectors, sampler.powers)
    if k < math.inf:
        kernel_powers(pattern, network, own, rate, count, sampler.vectors, sampler.powers[forcings:])
    mesh.restart(sampler.trial)
    for place in range(forcings):
        sampler.trial.scales[place] = abs(own.visits[network.frozen_nodes[place]])


@helper
def find_delays(
    pattern: Pattern,
    network: Network,
    own: Numbers,
    k: float,
    rate: float,
    rule: Floats,
    freeze: Freeze,
    sampler: Sampler,
    stop: Flags,
) -> int:
    """After `tabulate`, fill in the freeze's delays from the nodes and the weights of Gauss's `rule`.

    Returns their number, which is 0 if exp(As) changes too fast for them.
    """
    if k == math.inf:
        freeze.delays[0] = 1.0
        for flow in range(len(network.flow_edges)):
            freeze.chances[0, flow] = own.weights[network.flow_edges[flow]]
        return 1
    forcings = len(network.frozen_nodes)
    if not len(network.followers) or rate * (rule[0, clock.DELAYS - 1] - rule[0, 0]) > _SMOOTH:
        return 0
    for delay in range(clock.DELAYS):
        freeze.delays[delay] = rule[0, delay]
        _exponential(pattern, network, own, rate, rule[0, delay], sampler, stop)
        for flow in range(len(network.flow_edges)):
            freeze.chances[delay, flow] = rule[1, delay] * sampler.at_one_age[forcings + flow]
    return clock.DELAYS


@helper
def series_terms(rate: Any, k: Any) -> Any:
    """The length of the series for exp(As), for one system or an array of them."""
    return poisson.last_term(rate * clock.longest(k))


@helper
def _exponential(
    pattern: Pattern, network: Network, own: Numbers, rate: float, s: float, sampler: Sampler, stop: Flags
) -> None:
    """Fill in `sampler.at_one_age`, by the series or else by crossing a freeze of length s."""
    out = sampler.at_one_age
    if sampler.terms[0]:
        poisson.mix(sampler.powers, sampler.terms[0], rate * s, sampler.weights, out)
        return
    sojourn.cross(pattern, own.rates, own.exits, s, math.inf, 0.0, sampler.crossing, sampler.extra, stop)
    end, thawed, forcings = sampler.crossing.whole[sojourn.END, 0], sampler.vectors[2], len(network.frozen_nodes)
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
