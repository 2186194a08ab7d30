"""The sojourn matrices of order 0 at many complex s, for sixteen systems in lanes.

The powers Pⁿ of `sojourn` are real and do not depend on s, so they are found once. Only their weights do. With
d(s) = 1 + (q + s)·freeze/k, the END weight of Pⁿ is in proportion to d(s)^-(k + n). The TIME weights follow from

    (q + s)·time[n] = q·time[n - 1] - end[n],    where q·time[-1] is 1
"""

import math
from typing import Any, NamedTuple

from fastaoi.arrays import Floats
from fastaoi.engines.embedding import Pattern
from fastaoi.engines.reduced.sojourn import END, TIME, Workspace, fill_step, move_on
from fastaoi.jit import helper
from fastaoi.jit.complex_lanes import Complex
from fastaoi.jit.lanes import Lanes, is_zero, total, where_less, where_negative

_MOST_SQUARED = 2.0**20  # phases. More are taken in so many equal groups
_HUGE = 1e100


class Uniformization(NamedTuple):
    """The numbers that `sojourn` has crossed a freeze with."""

    q: Any
    length: Lanes
    k: Lanes
    s0: Lanes
    """The real s of its weights."""
    terms: int


@helper
def fill_powers(pattern: Pattern, rates: Floats, freeze: Uniformization, work: Workspace, powers: Floats) -> None:
    """powers[place, n] is an entry of Pⁿ. The places run through the rows of the frozen nodes."""
    fill_step(rates, freeze.q, 0.0, work)
    place = 0
    for row in range(len(pattern.frozen)):
        if not (pattern.nodes[row] and pattern.frozen[row]):
            continue
        reachable = pattern.reachable[pattern.first_reachable[row] : pattern.first_reachable[row + 1]]
        work.mass[0, row] = 1.0
        for n in range(freeze.terms):
            old, new = work.mass[n & 1], work.mass[1 - (n & 1)]
            for offset, state in enumerate(reachable):
                powers[place + offset, n], old[state] = old[state], 0.0
                move_on(pattern, work, state, powers[place + offset, n], new)
        for state in reachable:
            work.mass[freeze.terms & 1, state] = 0.0
        place += len(reachable)


@helper(inline=True)
def cross(pattern: Pattern, freeze: Uniformization, powers: Floats, weights: Any, whole: Any) -> None:
    """Leave the matrices in `whole`, in the rows of the frozen nodes."""
    place = 0
    for row in range(len(pattern.frozen)):
        if pattern.nodes[row] and pattern.frozen[row]:
            for entry in range(pattern.first_reachable[row], pattern.first_reachable[row + 1]):
                end = time = Complex(0.0, 0.0)
                for n in range(freeze.terms):
                    end, time = end + powers[place, n] * weights[n, END], time + powers[place, n] * weights[n, TIME]
                whole[END, 0, entry], whole[TIME, 0, entry], place = end, time, place + 1


@helper(inline=True)
def fill_weights(freeze: Uniformization, s: Complex, real_weights: Floats, weights: Any) -> None:
    """The `weights` at s, from the real ones at s₀. Past its last term, a lane has zeros.

    The END weight of Pⁿ is the real one times the `turn`, (d(s₀)/d(s))^(k + n).
    """
    q, groups = freeze.q, where_less(freeze.k, _MOST_SQUARED, freeze.k, _MOST_SQUARED)
    # d(s)/d(s₀) is 1 + x·share. Its power for one group is a binomial series, which is just 1 + x for single phases.
    share = groups / freeze.k
    x = (s - freeze.s0) * (freeze.length / (groups + (q + freeze.s0) * freeze.length * share))
    series = 1.0 + x * ((1.0 - share) / 2) * (1.0 + x * ((1.0 - 2 * share) / 3) * (1.0 + x * ((1.0 - 3 * share) / 4)))
    step, growth = 1.0 / (1.0 + x * share), _power_less_one(x * series, groups)
    # Where the growth overflows, the freeze has no weight left. Where it is small, 1 - turn would lose its digits.
    turn, per_rate = where_less(abs(growth), _HUGE, 1.0 / (1.0 + growth), 0.0), 1.0 / (q + s)
    turned_away = where_less(abs(growth), 1.0, growth * turn, 1.0 - turn)
    time = ((q + freeze.s0) * real_weights[0, TIME, 0] + real_weights[0, END, 0] * turned_away) * per_rate
    weights[0, END], weights[0, TIME] = real_weights[0, END, 0] * turn, time
    for n in range(1, freeze.terms):
        turn = turn * step
        end = real_weights[n, END, 0] * turn
        time = (q * time - end) * per_rate
        weights[n, END], weights[n, TIME] = end, time * where_less(0.0, real_weights[n, TIME, 0], 1.0, 0.0)
    _redo_times_backward(q, s, real_weights[: freeze.terms], weights)


@helper(inline=True)
def _redo_times_backward(q: Lanes, s: Complex, real_weights: Floats, weights: Any) -> None:
    """Where |q + s| < q, rounding grows from term to term. Once it outgrows the real weights, go the other way."""
    ratio = ((q + s.real) * (q + s.real) + s.imag * s.imag) / (q * q)  # of the squares
    if is_zero(where_less(ratio, 1.0, 1.0, 0.0)):
        return
    time, per_q, later_square = Complex(0.0, 0.0), 1.0 / q, 0.0 * q
    for n in range(len(real_weights) - 1, -1, -1):
        square = real_weights[n, TIME, 0] * real_weights[n, TIME, 0]
        choice = where_less(ratio, 1.0, ratio * later_square - square, 0.0)
        weights[n, TIME] = where_negative(Complex(choice, 0.0), time, weights[n, TIME])
        time, later_square = (weights[n, END] + (q + s) * time) * per_q, square


@helper(inline=True)
def _power_less_one(x: Complex, power: Lanes) -> Complex:
    """(1 + x)^power - 1, bit by bit from the highest. Leaving out the 1 keeps the digits of a tiny x."""
    result, bit = Complex(0.0, 0.0), min(math.ldexp(0.5, math.frexp(total(power))[1]), _MOST_SQUARED)
    while bit >= 1:
        result, is_set = result * (2.0 + result), where_less(power, bit, 0.0, 1.0)
        if not is_zero(is_set):
            result, power = result + (1.0 + result) * (x * is_set), power - bit * is_set
        bit /= 2
    return result
