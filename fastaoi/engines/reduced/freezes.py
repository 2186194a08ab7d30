"""Tabulates one freeze: the first-sojourn density of each frozen node, and the transition density of each exit.

Both hold exp(As). Uniformization gives it at every s from one series. Where that series would be too long, each s is
crossed as a deterministic freeze of that length.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.engines.embedding import Embedding, Pattern
from fastaoi.engines.network import Coefficients, Network, fill_powers
from fastaoi.engines.reduced import clock, mesh, sojourn
from fastaoi.engines.reduced.mesh import DONE, FULL, TOO_LONG, TOO_SHARP, Mesh
from fastaoi.jit import helper
from fastaoi.jit.lanes import aligned, load, store
from fastaoi.numerics import poisson
from fastaoi.numerics.chebyshev import PLACES, POINTS, Piecewise, mass
from fastaoi.numerics.patterns import clear

_SMOOTH = 30.0  # e-folds of exp(As) across the delays, up to which Gauss's rule is exact to rounding
# If exp(As) falls by only so many e-folds in a freeze, this much mass is still to come at any time before 1.
_GENTLE, _MASS_AHEAD = 5.0, 1e-3


class FreezeTable(NamedTuple):
    """One system's freeze."""

    functions: Piecewise
    """The first-sojourn densities, and then the transition densities if k is finite."""
    delays: Floats
    """A few lengths that stand in for the freeze against a smooth past: Gauss's nodes, or 1 alone for k = inf."""
    chances: Floats
    """By delay and freeze exit: the weight of the freeze exit at that delay."""
    ahead: Floats
    """For the `remainder`: each K(s) into one exit target, and last each g(s), weighted by visits and summed.

    By panel and such a sum, it is the series of its mean from s to the panel's end.
    """
    beyond: Floats
    """The mass of that sum past the panel's end."""

    @classmethod
    def empty(cls, network: Network, k: float, panels: int) -> "FreezeTable":
        delays, sums = clock.DELAYS if k < math.inf else 1, len(network.exit_targets) + 1
        return cls(
            functions=Piecewise.empty(panels, functions_in_table(network, k)),
            delays=np.ones(delays),
            chances=np.empty((delays, len(network.exit_edges))),
            ahead=aligned(panels, sums, POINTS),
            beyond=np.empty((panels, sums)),
        )


class Sampler(NamedTuple):
    """Workspace for exp(As)."""

    powers: Floats
    """The series, by function of the table and term."""
    weights: Floats
    vectors: Floats
    crossing: sojourn.Workspace
    in_floats: sojourn.FloatWorkspace
    at_one_age: Floats
    """exp(As)·c for each frozen node, and then for a finite k exp(As)·E for each freeze exit."""
    trial: Mesh

    @classmethod
    def empty(cls, embedded: Embedding, functions: int, terms: int) -> "Sampler":
        crossing = sojourn.Workspace.empty(embedded, 0)
        return cls(
            powers=np.empty((functions, terms)),
            weights=poisson.workspace_for_weights(terms),
            vectors=np.empty((3, len(embedded.pattern.frozen))),
            crossing=crossing,
            in_floats=sojourn.FloatWorkspace.empty(embedded, crossing),
            at_one_age=np.empty(functions),
            trial=Mesh.empty(functions),
        )


@helper
def functions_in_table(network: Network, k: float) -> int:
    return len(network.frozen_nodes) + (len(network.exit_edges) if k < math.inf else 0)


@helper
def tabulate(
    pattern: Pattern,
    network: Network,
    system: Coefficients,
    rule: Floats,
    freeze: FreezeTable,
    sampler: Sampler,
    stop: Flags,
) -> tuple[int, int]:
    """Fill in the freeze's functions, panel by panel, and its delays. Returns the outcome and the number of delays."""
    table, trial, frozen_count = freeze.functions, sampler.trial, len(network.frozen_nodes)
    k, rate, functions = system.k, system.fastest_in_freeze, functions_in_table(network, system.k)
    terms = _restart(pattern, network, system, sampler)
    start, cdf, width, table.filled[0] = 0.0, 0.0, mesh.first_width(rate), 0
    while frozen_count and start < clock.longest(k):
        panel = table.filled[0]
        if stop[0] or panel == len(table.series):
            return TOO_LONG if stop[0] else FULL, 0
        for i in range(POINTS):
            s = start + width * PLACES[i]
            _exponential(pattern, network, system, min(s, clock.longest(k)), terms, sampler, stop)
            lasting, ending = (clock.survival(k, s), clock.density(k, s)) if k < math.inf else (1.0, 0.0)
            for f in range(functions):
                trial.values[f, i] = sampler.at_one_age[f] * (lasting if f < frozen_count else ending)
        ahead = _MASS_AHEAD if rate <= _GENTLE and start + width <= 1 else 0.0
        error = mesh.estimate_error(trial, functions, width, rate, cdf, ahead)
        if error <= 1:
            for f in range(functions):
                store(table.series, (panel, f), load(trial.series, f))
            for place in range(frozen_count):
                cdf += system.initial[network.frozen_nodes[place]] * mass(load(trial.series, place), width)
            start += width
            table.edges[panel + 1], table.filled[0] = start, panel + 1
            width = mesh.accept(trial, functions, start, width, error)
        else:
            width /= 2
            if mesh.is_too_narrow(start, width):
                return TOO_SHARP, 0
    return DONE, _find_delays(pattern, network, system, rule, terms, freeze, sampler, stop)


@helper(inline=True)
def _restart(pattern: Pattern, network: Network, system: Coefficients, sampler: Sampler) -> int:
    """Find the series for another system. Returns its length, or 0 if it does not fit."""
    terms = series_terms(system.fastest_in_freeze, system.k)
    count = int(terms) if terms <= sampler.powers.shape[1] else 0
    fill_powers(pattern, network, system, system.fastest_in_freeze, count, sampler.vectors, sampler.powers)
    mesh.restart(sampler.trial)
    for place, node in enumerate(network.frozen_nodes):
        sampler.trial.scales[place] = abs(system.visits[node])
    return count


@helper(inline=True)
def _find_delays(
    pattern: Pattern,
    network: Network,
    system: Coefficients,
    rule: Floats,
    terms: int,
    freeze: FreezeTable,
    sampler: Sampler,
    stop: Flags,
) -> int:
    """From the nodes and the weights of Gauss's `rule`. There are none if exp(As) changes too fast for them."""
    if system.k == math.inf:
        for i in range(len(network.exit_edges)):
            freeze.chances[0, i] = system.weights[network.exit_edges[i]]
        return 1
    if not len(network.exit_targets) or system.fastest_in_freeze * (rule[0, clock.DELAYS - 1] - rule[0, 0]) > _SMOOTH:
        return 0
    for delay in range(clock.DELAYS):
        freeze.delays[delay] = rule[0, delay]
        _exponential(pattern, network, system, rule[0, delay], terms, sampler, stop)
        for i in range(len(network.exit_edges)):
            freeze.chances[delay, i] = rule[1, delay] * sampler.at_one_age[len(network.frozen_nodes) + i]
    return clock.DELAYS


@helper
def series_terms(rate: Any, k: Any) -> Any:
    """The length of the series for exp(As), for one system or an array of them."""
    return poisson.last_term(rate * clock.longest(k))


@helper(inline=True)
def _exponential(
    pattern: Pattern, network: Network, system: Coefficients, s: float, terms: int, sampler: Sampler, stop: Flags
) -> None:
    """Fill in `sampler.at_one_age`, by so many `terms` of the series, or else by crossing a freeze of length s."""
    out = sampler.at_one_age
    if terms:
        poisson.mix(sampler.powers, terms, system.fastest_in_freeze * s, sampler.weights, out)
        return
    sojourn.cross(pattern, system.rates, system.exits, s, math.inf, 0.0, sampler.crossing, sampler.in_floats, stop)
    end, thawed, frozen_count = sampler.crossing.whole[sojourn.END, 0], sampler.vectors[2], len(network.frozen_nodes)
    clear(thawed)
    for place, node in enumerate(network.frozen_nodes):
        source, out[place] = network.states[node], 0.0
        for entry in range(pattern.first_reachable[source], pattern.first_reachable[source + 1]):
            state = pattern.reachable[entry]
            out[place] += end[entry] * system.rewards[state]
            for e in range(pattern.indptr[state], pattern.indptr[state + 1]):
                if pattern.thaws[e]:
                    thawed[pattern.targets[e]] += end[entry] * system.rates[e]
        if len(out) == frozen_count:
            continue
        for i in range(network.first_exit[node], network.first_exit[node + 1]):
            target = network.states[network.targets[network.exit_edges[i]]]
            out[frozen_count + i], thawed[target] = thawed[target], 0.0
