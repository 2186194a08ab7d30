"""Solves the chain embedded at sojourns, whose size does not depend on k. It serves both chains of a skeleton.

In the letters of docs/reduced-engine.md, each order j finds

    y[j]·(I - K[0]) = inflow[j] + Σ y[j - m]·K[m]        time[j] = Σ y[j - m]·R[m]

Here y is `begins`, R[j] is the sojourn matrix TIME, and K[j] is END followed by the jump that ends the sojourn.

At order 0, with each time t weighted by exp(-st), that is the Laplace transform at s.

The same helpers solve one system in floats, or sixteen in lanes, and give each the same bits either way. For complex s
they run on complex lanes.
"""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.embedding import Pattern, embedding
from fastaoi.engines.reduced import complex_sojourn, sojourn
from fastaoi.engines.reduced.sojourn import END, TIME
from fastaoi.jit import complex_lanes, helper, kernel, lanes
from fastaoi.jit.complex_lanes import Complex, as_complex_lanes
from fastaoi.jit.lanes import WIDTH, as_lanes, is_zero, larger, where_less, where_negative
from fastaoi.jit.stopping import interruptibly
from fastaoi.numerics import fixed_lu
from fastaoi.numerics.fixed_lu import LUPattern, LUValues
from fastaoi.numerics.patterns import Product, apply, clear, reached, row_numbers
from fastaoi.states.graph import Graph, RewardMap
from fastaoi.states.skeleton import Skeleton

_FEWEST_IN_LANES = 4
_MOST_PAIRS_IN_LANES = 20_000  # more would not stay in the cache
_LONG_CALL = 1e5  # multiply-adds in one term of a series
TINY_LEAK = 1e-150
AT_THE_POLE = 1 + 1e-15
"""A -s within rounding of a state's rate out counts as equal to it, and makes the mgf infinite."""


class Problems(NamedTuple):
    """What to solve, with a row for each system."""

    base_rates: Floats
    freeze: Floats
    k: Floats
    s: Floats
    """Time t is weighted by exp(-st)."""
    cutoff: Floats
    """A frequency for `_add_ripple_exits`, or 0 for every system."""
    initial: Floats
    """β, by start."""
    waiting: Floats
    arrival_rate: Floats
    """What stands in for births in freezes: the flow `waiting`·exp(-arrival_rate·t) into the starts, or none."""

    def take(self, rows: Flags | Ints) -> "Problems":
        return Problems(*(column[rows] for column in self))


class Sums(NamedTuple):
    """What a solve finds, with a row for each system."""

    sums: Floats
    """The reward map's, by order."""
    diverges: Floats
    """1 where s makes them infinite."""
    visits: Floats
    entries: Floats
    """y[0], and the entries of K[0]. They have no columns unless they were asked for."""


class _Structure(NamedTuple):
    """All that does not depend on the numbers."""

    pattern: Pattern
    starts: Ints
    rate_map: Ints
    rate_map_weights: Floats
    """These two give `filled` from the base rates. Like the next five, the first is a `Product`'s terms."""
    through_jump: Ints
    through_sojourn: Ints
    over_sojourn: Ints
    embed: Ints
    reward_map: Ints
    factors: LUPattern
    can_succeed: Flags
    """By state. Only these can make a sum diverge. In the recurrent chain, all count."""
    is_acyclic: bool
    """Whether I - K[0] is its own factor U."""
    is_recurrent: bool
    """It has no exit, and gets a tiny leak. The time until then is in proportion to its stationary distribution."""


class _ChainWorkspace(NamedTuple):
    filled: Floats
    """The rates of the edges, then each state's exits, and then the rates of the reward map."""
    crossing: sojourn.Workspace
    entries: Floats
    factors: LUValues
    begins: Floats
    """By order."""
    vector: Floats
    """By state: the time spent, and the sojourns that end and begin. `_factor` borrows the first part."""
    sums: Floats


class _ComplexWorkspace(NamedTuple):
    """What complex s needs beyond the workspace."""

    powers: Floats
    weights: Floats
    frequencies: Floats
    parts: Floats
    """The results, by block, real or imaginary part, and frequency."""


class EmbeddedChain:
    """The embedded chain of a graph, with the states that it can `start` in, and the sums to read from it."""

    def __init__(self, graph: Graph, starts: Ints, reward_map: RewardMap) -> None:
        self.embedded = embedded = embedding(graph)
        self._reward_map, size = reward_map, len(graph.frozen)
        order = fixed_lu.order_of_groups(embedded.indptr, embedded.indices, graph.groups)
        factors = fixed_lu.find_pattern(embedded.indptr, embedded.indices, order[embedded.pattern.nodes[order]])
        succeeds = np.bincount(graph.success.product.into, minlength=size) > 0
        moves = csr_array((np.ones(len(graph.targets)), graph.targets, graph.indptr), (size, size))
        can_succeed = reached(moves.T, succeeds) if succeeds.any() else ~succeeds
        is_triangular = (factors.lower == factors.upper).all() and np.array_equal(factors.columns, factors.indices)
        self.structure = _Structure(
            embedded.pattern,
            starts.astype(np.uint32),
            *_joined_rate_maps(graph, reward_map),
            graph.through_jump.terms,
            embedded.through_sojourn.terms,
            embedded.over_sojourn.terms,
            embedded.embed.terms,
            reward_map.product.terms,
            factors,
            can_succeed,
            is_acyclic=bool(is_triangular and succeeds.any()),
            is_recurrent=not succeeds.any(),
        )
        self._bounds = _bounds_on_leaving(graph)
        self._spare_workspaces: dict[tuple[int, sojourn.Allocator], _ChainWorkspace] = {}

    def solve(self, problems: Problems, order: int, in_detail: bool = False) -> Sums:
        """Short series go in lanes, long ones go singly, and a mixed batch is split."""
        embedded, size = self.embedded, len(problems.k)
        is_large = embedded.step_cost > _LONG_CALL
        fits_lanes = size >= _FEWEST_IN_LANES and len(embedded.pattern.reachable) * (order + 1) <= _MOST_PAIRS_IN_LANES
        if not (is_large or fits_lanes):
            return self._one_by_one(problems, order, in_detail, is_brief=True, may_join=True)
        terms = sojourn.series_length(self.most_events(*problems[:4], more_rate=problems.cutoff), problems.k, 0)
        if is_large:
            sojourn.check_work(embedded, terms.max(), order)
        # Lanes have no space to join pieces, so the margin keeps out any series that rounding could make too long.
        is_long = terms > 0.99 * sojourn.longest_series(embedded)
        if not fits_lanes or is_long.all():
            return self._one_by_one(problems, order, in_detail, is_brief=not is_large, may_join=bool(is_long.any()))
        if not is_long.any():
            return self._in_lanes(problems, order, in_detail)
        found = Sums(*(np.empty(shape) for shape in self._shapes_of_sums(size, order, in_detail)))
        for subset in (is_long, ~is_long):
            for whole, part in zip(found, self.solve(problems.take(subset), order, in_detail), strict=True):
                whole[subset] = part
        return found

    def solve_at_frequencies(self, problems: Problems, frequencies: Floats, reward: int) -> Floats:
        """One of the sums of order 0 at s + i·frequency, by real or imaginary part, system and frequency.

        Each freeze must fit one series.
        """
        # A few systems would leave lanes idle, so each takes several, with a share of its frequencies in each.
        shape = frequencies.shape
        copies = math.gcd(shape[1] // WIDTH, WIDTH) if shape[0] < 4 * WIDTH else 1
        problems = problems.take(np.arange(shape[0]).repeat(copies))
        events = self.most_events(*problems[:3], np.minimum(problems.s, 0))
        terms = int(1.12 * sojourn.series_length(events, problems.k, 0).max()) + 2  # as `Workspace` allows
        work = self._workspace(0, _empty_lanes, complex_lanes.empty)
        blocks = lanes.in_blocks(frequencies.reshape(shape[0] * copies, -1))
        series = _ComplexWorkspace(
            powers=_empty_lanes((self.embedded.through_sojourn.terms.shape[1], terms)),
            weights=complex_lanes.empty((terms, 2)),
            frequencies=blocks,
            parts=_empty_lanes((len(blocks), 2, blocks.shape[1])),
        )
        arguments = self.structure, Problems(*map(lanes.in_blocks, problems)), reward, work, series
        is_brief = series.powers.size * blocks.size < 1e10  # some tens of milliseconds
        interruptibly(partial(_solve_in_complex_lanes, *arguments), is_brief=is_brief)
        self._keep(work, 0, complex_lanes.empty)
        return series.parts.transpose(1, 0, 3, 2).reshape(2, -1)[:, : frequencies.size].reshape(2, *shape)

    def most_events(self, base_rates: Floats, freeze: Floats, k: Floats, s: Floats, more_rate: Any = 0) -> Floats:
        """A bound on how many events of the servers a freeze holds."""
        rate = sum((weight * base_rates[:, base_rate] for base_rate, weight in self._bounds), np.abs(s) + more_rate)
        return rate * freeze / (1 + np.minimum(s, 0) * freeze / k)

    def _one_by_one(self, problems: Problems, order: int, in_detail: bool, is_brief: bool, may_join: bool) -> Sums:
        work = self._workspace(order, np.empty, np.empty)
        in_floats = sojourn.FloatWorkspace.empty(self.embedded, work.crossing, may_join)
        found = Sums(*map(np.empty, self._shapes_of_sums(len(problems.k), order, in_detail)))
        interruptibly(partial(_solve_in_floats, self.structure, problems, work, in_floats, found), is_brief=is_brief)
        self._keep(work, order, np.empty)
        return found

    def _in_lanes(self, problems: Problems, order: int, in_detail: bool) -> Sums:
        blocks, work = Problems(*map(lanes.in_blocks, problems)), self._workspace(order, _empty_lanes, _empty_lanes)
        found = Sums(*map(_empty_lanes, self._shapes_of_sums(len(blocks.k), order, in_detail)))
        interruptibly(partial(_solve_in_lanes, self.structure, blocks, work, found), is_brief=True)
        self._keep(work, order, _empty_lanes)
        return Sums(*(lanes.in_rows(part, len(problems.k)) for part in found))

    def _keep(self, work: _ChainWorkspace, order: int, empty: sojourn.Allocator) -> None:
        """A small workspace serves again, since to make one takes as long as to solve."""
        if work.crossing.whole.size < 20_000:
            self._spare_workspaces[order, empty] = work

    def _shapes_of_sums(self, size: int, order: int, in_detail: bool) -> list[tuple[int, ...]]:
        states, entries = (len(self.structure.can_succeed), self.embedded.embed.size) if in_detail else (0, 0)
        return [(size, order + 1, self._reward_map.product.size), (size,), (size, states), (size, entries)]

    def _workspace(self, order: int, empty: sojourn.Allocator, empty_sums: sojourn.Allocator) -> _ChainWorkspace:
        """`empty_sums` makes the arrays that depend on s."""
        if spare := self._spare_workspaces.pop((order, empty_sums), None):
            return spare
        structure, size = self.structure, len(self.structure.can_succeed)
        holding, leaks, leak_sizes, row = empty_sums((4, size))
        row.fill(0)
        entries = factors = empty_sums(structure.factors.indices.shape)
        if structure.is_acyclic:
            holding[:] = 1 if np.isrealobj(holding) else complex_lanes.ONE
        else:
            factors = empty_sums(structure.factors.columns.shape)
        crossing = sojourn.Workspace.empty(self.embedded, order, empty)
        return _ChainWorkspace(
            filled=empty((len(structure.pattern.targets) + size + structure.reward_map.shape[1],)),
            crossing=crossing._replace(whole=empty_sums((2, order + 1, len(structure.pattern.reachable)))),
            entries=entries,
            factors=LUValues(factors, holding, leaks, leak_sizes, row),
            begins=empty_sums((order + 1, size)),
            vector=empty_sums((3 * size,)),
            sums=empty_sums((self._reward_map.product.size,)),
        )


@lru_cache(maxsize=32)
def embedded_chain(skeleton: Skeleton, is_recurrent: bool) -> EmbeddedChain:
    if is_recurrent:
        return EmbeddedChain(skeleton.recurrent, skeleton.recurrent.entries[:1], skeleton.traffic)
    return EmbeddedChain(skeleton.absorbing, skeleton.starts, skeleton.earnings)


def _empty_lanes(shape: tuple[int, ...]) -> Floats:
    return lanes.aligned(*shape, WIDTH)


def _joined_rate_maps(graph: Graph, reward_map: RewardMap) -> tuple[Ints, Floats]:
    rate_maps, edges = (graph.rates, graph.success, graph.failure, reward_map.rates), len(graph.targets)
    firsts = 0, edges, edges, edges + len(graph.frozen)
    base_rates = np.concatenate([rate_map.product.left for rate_map in rate_maps])
    into = np.concatenate([first + rate_map.product.into for first, rate_map in zip(firsts, rate_maps, strict=True)])
    weights = np.concatenate([rate_map.weights[0] for rate_map in rate_maps])
    return Product.of(base_rates, np.arange(len(into)), into, 0).terms, weights


def _bounds_on_leaving(graph: Graph) -> list[tuple[int, float]]:
    """For each base rate, the most that it can add to a frozen state's rate out."""
    edges = row_numbers(graph.indptr)[graph.rates.product.into]
    moves = np.where(graph.thaws[graph.rates.product.into], 0, graph.rates.weights[0])
    states = np.concatenate((edges, graph.success.product.into, graph.failure.product.into))
    base_rates = np.concatenate([rate_map.product.left for rate_map in (graph.rates, graph.success, graph.failure)])
    weights = np.concatenate((moves, graph.success.weights[0], graph.failure.weights[0])) * graph.frozen[states]
    if not weights.any():
        return []
    most = csr_array((weights, (base_rates, states))).max(axis=1).toarray().ravel()
    return [(base_rate, weight) for base_rate, weight in enumerate(most.tolist()) if weight]


@kernel
def _solve_in_floats(
    structure: _Structure,
    problems: Problems,
    work: _ChainWorkspace,
    in_floats: sojourn.FloatWorkspace,
    found: Sums,
    stop: Flags,
) -> None:
    _solve_each(structure, problems, work, in_floats, found, stop)


@kernel
def _solve_in_lanes(structure: _Structure, problems: Problems, work: _ChainWorkspace, found: Sums, stop: Flags) -> None:
    _solve_each(structure, as_lanes(problems), as_lanes(work), None, as_lanes(found), stop)


@kernel
def _solve_in_complex_lanes(
    structure: _Structure,
    blocks: Problems,
    reward: int,
    arrays: _ChainWorkspace,
    more_arrays: _ComplexWorkspace,
    stop: Flags,
) -> None:
    pattern, problems = structure.pattern, as_lanes(blocks)
    work, series = as_complex_lanes(as_lanes(arrays)), as_complex_lanes(as_lanes(more_arrays))
    crossing = work.crossing
    for block in range(len(problems.k)):
        rates, exits, reward_rates = _fill_rates(structure, problems.base_rates[block], work.filled)
        length, k, real = problems.freeze[block], problems.k[block], problems.s[block]
        negative = where_negative(real, real, 0.0)
        q = sojourn.uniformize(pattern, rates, exits, negative, crossing.leaving)
        terms = sojourn.fill_weights(q, length, k, negative, crossing.chances[: len(series.weights)], crossing.weights)
        freeze = complex_sojourn.Uniformization(q, length, k, negative, terms)
        complex_sojourn.fill_powers(pattern, rates, freeze, crossing, series.powers)
        initial, waiting = problems.initial[block], problems.waiting[block]
        for place in range(series.frequencies.shape[1]):
            if stop[0]:
                return
            s = Complex(real, series.frequencies[block, place])
            if terms > 1:  # or else there is no freeze
                complex_sojourn.fill_weights(freeze, s, crossing.weights, series.weights)
                complex_sojourn.cross(pattern, freeze, series.powers, series.weights, crossing.whole)
            _factor(structure, rates, exits, s, work, stop)
            wait = 1.0 / (problems.arrival_rate[block] + s)
            _solve_order(structure, rates, reward_rates, initial, waiting, wait, 0, work)
            series.parts[block, 0, place] = work.sums[reward].real
            series.parts[block, 1, place] = work.sums[reward].imag


@helper(inline=True)
def _solve_each(
    structure: _Structure,
    problems: Problems,
    work: _ChainWorkspace,
    in_floats: sojourn.FloatWorkspace | None,
    found: Sums,
    stop: Flags,
) -> None:
    for system in range(len(problems.k)):
        rates, exits, reward_rates = _fill_rates(structure, problems.base_rates[system], work.filled)
        freeze, k, s = problems.freeze[system], problems.k[system], problems.s[system]
        # A positive s is one more way out of each state.
        for state in range(len(exits)):
            exits[state] += larger(s, 0.0)
        s = where_negative(s, s, 0.0)
        if not is_zero(problems.cutoff[system]):
            _add_ripple_exits(
                structure.pattern, rates, exits, k / freeze, problems.cutoff[system], work.crossing.leaving
            )
        sojourn.cross(structure.pattern, rates, exits, freeze, k, s, work.crossing, in_floats, stop)
        found.diverges[system] = _factor(structure, rates, exits, s, work, stop)
        initial, waiting = problems.initial[system], problems.waiting[system]
        wait = power = 1.0 / (problems.arrival_rate[system] + problems.s[system])
        for order in range(len(work.begins)):
            _solve_order(structure, rates, reward_rates, initial, waiting, power, order, work)
            for place in range(len(work.sums)):
                found.sums[system, order, place] = work.sums[place]
            power = power * wait
        for state in range(found.visits.shape[1]):
            found.visits[system, state] = work.begins[0, state]
        for entry in range(found.entries.shape[1]):
            found.entries[system, entry] = work.entries[entry]


@helper(inline=True)
def _fill_rates(structure: _Structure, base_rates: Floats, filled: Floats) -> tuple[Floats, Floats, Floats]:
    """The rates of the edges, of each state's exits and of the reward map."""
    edges, size = len(structure.pattern.targets), len(structure.can_succeed)
    clear(filled)
    apply(structure.rate_map, base_rates, structure.rate_map_weights, filled)
    return filled[:edges], filled[edges : edges + size], filled[edges + size :]


@helper(inline=True)
def _add_ripple_exits(
    pattern: Pattern, rates: Floats, exits: Floats, clock: float, cutoff: float, leaving: Floats
) -> None:
    """Make each state lose as much as it damps a wave of frequency ω >= `cutoff`, or less.

    A state that is left at the total rate ν passes ν/|ν + iω| of it, and |ν + iω| >= ν + ω²/(2ν + ω).
    """
    sojourn.uniformize(pattern, rates, exits, 0.0 * cutoff, leaving)
    for state in range(len(exits)):
        rate = leaving[state] + clock if pattern.frozen[state] else leaving[state]
        exits[state] += cutoff * cutoff / (2.0 * rate + cutoff)


@helper(inline=True)
def _fill_stays(structure: _Structure, s: Any, leaving: Floats, whole: Floats) -> Any:
    """An unfrozen state has 1/(rate out + s)ʲ⁺¹ in both matrices. Returns 1 if a real s makes that infinite."""
    pattern, diverges = structure.pattern, 0.0
    for state in range(len(pattern.frozen)):
        if pattern.frozen[state]:
            continue
        # A lone state with no way out, as when every server is always busy, gets any time.
        rate, holding = leaving[state], 0.0
        if structure.can_succeed[state]:
            holding = 1.0 / (where_less(0.0, rate, rate, 1.0) + s)
            diverges = where_negative(rate + s * AT_THE_POLE, 1.0, diverges)
        power, entry = holding, pattern.first_reachable[state]
        for j in range(whole.shape[1]):
            whole[END, j, entry] = whole[TIME, j, entry] = power
            power = power * holding
    return diverges


@helper(inline=True)
def _factor(structure: _Structure, rates: Floats, exits: Floats, s: Any, work: _ChainWorkspace, stop: Flags) -> Any:
    """Factorise I - K[0], whose rows sum to R[0]·(exits + s). Returns 1 if a real s makes the sums diverge."""
    whole, factors, pattern = work.crossing.whole, work.factors, structure.factors
    diverges = _fill_stays(structure, s, work.crossing.leaving, whole)
    clear(work.entries)
    apply(structure.embed, whole[END, 0], rates, work.entries)
    if structure.is_acyclic:
        return diverges
    for state in range(len(exits)):
        work.vector[state], factors.leaks[state] = exits[state] + s, TINY_LEAK if structure.is_recurrent else 0.0
    apply(structure.over_sojourn, whole[TIME, 0], work.vector, factors.leaks)
    for state in pattern.order:
        if not structure.can_succeed[state]:
            factors.leaks[state] = 1.0
            clear(work.entries[pattern.indptr[state] : pattern.indptr[state + 1]])
    for start in range(0, len(pattern.order), 64):  # rows between looks at the flag
        if not stop[0]:
            fixed_lu.factor(pattern, work.entries, 1.0, factors, start, start + 64)
    for state in pattern.order:
        diverges = where_less(0.0, 1.0 / factors.holding[state], diverges, 1.0)
    return diverges


@helper(inline=True)
def _solve_order(
    structure: _Structure,
    rates: Floats,
    reward_rates: Floats,
    initial: Floats,
    waiting: Floats,
    wait: Any,
    order: int,
    work: _ChainWorkspace,
) -> None:
    """Find y of one order from the lower ones, and read the `sums` from it. `wait` weighs `waiting` in this order."""
    whole, begins, size = work.crossing.whole, work.begins, len(structure.can_succeed)
    spent, ended, begun = work.vector[:size], work.vector[size : 2 * size], work.vector[2 * size :]
    clear(work.vector if order or structure.is_recurrent else spent)
    clear(begins[order])
    for lower in range(order):
        apply(structure.through_sojourn, begins[lower], whole[END, order - lower], ended)
    if order:
        apply(structure.through_jump, ended, rates, begins[order])
    for place in range(0 if order else len(initial)):
        begins[order, structure.starts[place]] += initial[place]
    for place in range(len(waiting)):
        begins[order, structure.starts[place]] += waiting[place] * wait
    fixed_lu.forward(structure.factors, work.factors, begins[order])
    for lower in range(order + 1):
        apply(structure.through_sojourn, begins[lower], whole[TIME, order - lower], spent)
    if structure.is_recurrent:  # only its reward map needs the other two parts
        apply(structure.through_sojourn, begins[order], whole[END, 0], ended)
        for state in range(size):
            begun[state] = begins[order, state]
    clear(work.sums)
    apply(structure.reward_map, work.vector, reward_rates, work.sums)
