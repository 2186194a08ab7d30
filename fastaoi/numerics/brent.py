"""Brent's minimisation of many functions in step, so that each round of evaluations is one batch.

SciPy's `elementwise.find_minimum` cannot start from an end of a bracket, where a freeze of 0 lies, and has no
golden-section mode. It also makes a sweep of best freezes some 1.6 times as slow.
"""

import math
from collections.abc import Callable

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.jit import kernel

MAX_ROUNDS = 200
FINE, ROUGH = 5e-8, 1e-4
"""Relative tolerances. Over so much, a smooth minimum is flat to rounding, or to some nine digits."""
_GOLDEN = (3 - 5**0.5) / 2
_LOW, _HIGH, _BEST, _SECOND, _THIRD, _F_BEST, _F_SECOND, _F_THIRD, _STEP, _EARLIER, _LEAST = range(11)


def minimize(
    function: Callable[[Ints, Floats], Floats],
    x: Floats,
    f: Floats,
    least: Floats,
    parabolic: bool,
    tolerance: float = FINE,
) -> tuple[Floats, Floats, Flags]:
    """Refine brackets. `x` and `f` have three rows: the lower end, the best point so far, and the upper end.

    `function(problems, x)` evaluates some of the problems. A bracket that lies below `least` counts as closed.
    Without `parabolic` steps this is golden-section search. Returns the minimisers, the minima, and which converged.
    """
    span = x[2] - x[0]
    state = np.column_stack((x[0], x[2], x[1], x[0], x[2], f[1], f[0], f[2], span, span, least))
    problems = np.arange(len(state))
    for _ in range(MAX_ROUNDS):
        trials = np.empty(len(problems))
        left = _propose(state, problems, parabolic, tolerance, trials)
        problems, trials = problems[:left], trials[:left]
        if not left:
            break
        _accept(state, problems, trials, function(problems, trials))
    converged = np.bincount(problems, minlength=len(state)) == 0
    return state[:, _BEST], state[:, _F_BEST], converged


@kernel
def _propose(state: Floats, problems: Ints, parabolic: bool, relative: float, trials: Floats) -> int:
    """Move the unfinished problems to the front, with the point to try next for each. Returns how many there are."""
    left = 0
    for problem in problems:
        s = state[problem]
        low, high, x = s[_LOW], s[_HIGH], s[_BEST]
        middle, tolerance = (low + high) / 2, relative * x
        if high < s[_LEAST] or abs(x - middle) <= 2 * tolerance - (high - low) / 2:
            continue
        # The step to the vertex of the parabola through the three best points. It must beat half the step before last.
        second, third = (x - s[_SECOND]) / high, (x - s[_THIRD]) / high
        r, q = second * (s[_F_BEST] - s[_F_THIRD]), third * (s[_F_BEST] - s[_F_SECOND])
        step = (third * q - second * r) / (2 * (r - q)) * high
        if parabolic and tolerance < abs(s[_EARLIER]) > 2 * abs(step) and low < x + step < high:
            s[_EARLIER] = s[_STEP]
            if min(x + step - low, high - x - step) < 2 * tolerance:
                step = tolerance if x < middle else -tolerance
        else:
            s[_EARLIER] = (high if x < middle else low) - x
            step = _GOLDEN * s[_EARLIER]
        s[_STEP] = step
        problems[left], trials[left] = problem, x + math.copysign(max(abs(step), tolerance), step)
        left += 1
    return left


@kernel
def _accept(state: Floats, problems: Ints, trials: Floats, values: Floats) -> None:
    for i, problem in enumerate(problems):
        s, u, f = state[problem], trials[i], values[i]
        if f < s[_F_BEST]:
            s[_LOW if u > s[_BEST] else _HIGH] = s[_BEST]
            s[_THIRD], s[_SECOND], s[_BEST] = s[_SECOND], s[_BEST], u
            s[_F_THIRD], s[_F_SECOND], s[_F_BEST] = s[_F_SECOND], s[_F_BEST], f
            continue
        s[_HIGH if u > s[_BEST] else _LOW] = u
        if f <= s[_F_SECOND] or s[_SECOND] == s[_BEST]:
            s[_THIRD], s[_SECOND], s[_F_THIRD], s[_F_SECOND] = s[_SECOND], u, s[_F_SECOND], f
        elif f <= s[_F_THIRD] or s[_THIRD] in (s[_BEST], s[_SECOND]):
            s[_THIRD], s[_F_THIRD] = u, f
