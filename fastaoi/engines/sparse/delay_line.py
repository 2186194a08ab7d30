"""The uniformized sequence β·Pⁿ·c of a system's chain, without visiting the phases of its freezes.

In mean freezes, the chain's largest total rate is q = k + a, where a covers the servers' rates in a freeze. Uniformize
at q. In a freeze, a step then advances the phase with probability p = k/q, and otherwise applies M = I + A/a. The two
commute. So a freeze is left after k + j steps, through Mʲ·E, with the negative binomial probability
C(k + j - 1, j)·pᵏ·(1 - p)ʲ: it is a delay line with a short filter. Write u[n] for Pⁿ·c at the nodes of
`engines.network`. Its renewal equation becomes

    in a freeze   u[n] = g[n] + Σⱼ taps[j]·u[n - k - j]
    in a stay     u[n + 1] = (1 - ν/q)·u[n] + B·u[n]/q

No term is negative, and the mean of j is a, whatever k is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.engines.embedding import Pattern
from fastaoi.engines.network import Coefficients, Equations, Network, fill_powers, row
from fastaoi.engines.protocols import AGREEMENT
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.uniformization import USE_REDUCED, Uniformized
from fastaoi.errors import LimitError
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import WIDTH, full, load, store, total
from fastaoi.numerics.chebyshev import add_to
from fastaoi.numerics.patterns import FLUSH

MAX_STEPS = 2e7
"""The sequence of one distribution takes 24 bytes a step."""
_LONGEST_FREEZE = 500  # mean jumps of the servers. The first tap, about exp(-500), must not underflow
_MAX_BYTES = 2e9
_MAX_SECONDS = 200
_SLICE_SECONDS = 0.02  # between checks for Ctrl-C
_CUTOFF = 1e-24  # the share of a freeze exit that its taps may leave out
_LEAST_SPARE = 256
_PLACES = np.arange(float(WIDTH))


@np.errstate(invalid="ignore")
def seconds_per_line_step(equations: Equations) -> Floats:
    """For each system. It is inf unless k is finite, the freeze is short enough and the line fits in memory."""
    network, (k, a) = equations.network, equations.jump_rates()
    freeze_exits, taps = len(network.exit_edges), _most_taps(a, np.maximum(k, 1.0))
    floats = 3 * len(network.states) * (k + taps + 100) + freeze_exits * taps
    fits = (k < math.inf) & ((k == 0) | (a <= _LONGEST_FREEZE)) & (8 * floats <= _MAX_BYTES)
    filtering = freeze_exits * taps / 3 / np.clip(k, 1, WIDTH)
    return np.where(fits, 1.5e-9 * (filtering + len(network.stays) + len(network.targets) - freeze_exits + 3), math.inf)


def _most_taps(a: Any, k: Any) -> Any:
    """A j past which the negative binomial probabilities are far below the cutoff."""
    spread = 1 + a / k
    return a + 12 * np.sqrt(a * spread) + 64 * spread


class _Line(NamedTuple):
    """The line of one distribution. Its span is k + taps, the most steps that a freeze can last."""

    system: Coefficients
    values: Floats
    """u by node, for at least the last span."""
    first_sojourn_density: Floats
    """By frozen node and step. It is 0 after the first span."""
    taps: Floats
    """By freeze exit and j."""
    lengths: Ints
    """The number of taps of each freeze exit, which is even."""
    column: int
    """That of the next step, in `values`."""


class DelayLine(Uniformized):
    """Each distribution has a line of its own. The system must have a freeze."""

    def __init__(self, solved: Solved) -> None:
        self._equations = equations = solved.equations
        (k,), (a,), (per_step,) = *equations.jump_rates(), seconds_per_line_step(equations)
        rate, most_steps = float((k + a) / equations.unit[0]), min(MAX_STEPS, _MAX_SECONDS / per_step)
        super().__init__(solved.moments, rate, most_steps, USE_REDUCED)
        self._k, self._a, self._longest_slice = int(k), float(a), int(np.clip(_SLICE_SECONDS / per_step, WIDTH, 1e6))

    def _start(self, law: int) -> _Line:
        pattern, network, k, a = self._equations.embedding.pattern, self._equations.network, self._k, self._a
        system, j = row(self._equations.coefficients(law), 0), np.arange(1, _most_taps(a, k))
        chances = np.append(math.exp(-k * math.log1p(a / k)), (k + j - 1) / j * a / (k + a)).cumprod()
        count = 2 * (int(np.flatnonzero(chances > _CUTOFF / 100)[-1]) // 2 + 1)

        # Mʲ·c by frozen node, and then Mʲ·E by freeze exit.
        powers = np.empty((len(network.frozen_nodes) + len(network.exit_edges), count))
        first_sojourn_density = np.zeros((len(network.frozen_nodes), k + count + WIDTH))
        vectors = np.empty((3, len(pattern.frozen)))
        _fill_first_freeze(pattern, network, system, k, a, vectors, np.zeros(k + WIDTH), powers, first_sojourn_density)
        taps = powers[len(first_sojourn_density) :] * chances[:count]
        from_here_on = taps[:, ::-1].cumsum(axis=1)[:, ::-2]
        lengths = 2 * (from_here_on > _CUTOFF * from_here_on[:, :1]).sum(axis=1)

        values = np.zeros((len(network.states), 2 * first_sojourn_density.shape[1] + _LEAST_SPARE))
        values[:, k + count] = system.rewards[network.states]
        return _Line(system, values, first_sojourn_density, taps, lengths.astype(np.uint32), k + count)

    def _next_slice(self, state: _Line, done: int) -> tuple[_Line, Floats, Floats]:
        masses = np.empty(min(1024 + self._k + done // 4, self._longest_slice))
        network, q = self._equations.network, self._k + self._a
        column = _advance(network, self._k, q, state, done, np.empty(WIDTH), masses)
        left = _remainder(network, self._k, q, state, done + len(masses), column, np.empty(len(network.exit_targets)))
        return state._replace(column=column), masses[None], np.array([left])

    def check_total(self, totals: Floats) -> None:
        if not abs(totals[0] - 1) <= AGREEMENT:
            raise LimitError(
                f"the uniformized sequence does not match the exact moments to {AGREEMENT:g}, so it is withheld. The "
                "moments still work. Use engine='reduced', or a lower k."
            )


@kernel
def _fill_first_freeze(
    pattern: Pattern,
    network: Network,
    system: Coefficients,
    k: int,
    a: float,
    vectors: Floats,
    chances: Floats,
    powers: Floats,
    first_sojourn_density: Floats,
) -> None:
    """Find the powers, and weigh Mʲ·c by chances[i]: that of i phases and j steps of M, in the first i + j steps."""
    fill_powers(pattern, network, system, a, powers.shape[1], vectors, powers)
    for i in range(k):
        chances[i] = math.exp(-i * math.log1p(a / k))
    for j in range(powers.shape[1]):
        for i in range(0, k, WIDTH):
            chance = load(chances, i)
            for place in range(len(first_sojourn_density)):
                add_to(first_sojourn_density, (place, i + j), chance * powers[place, j])
            store(chances, i, chance * (load(_PLACES, 0) + (i + j + 1.0)) * (a / (k + a) / (j + 1)))


@kernel
def _advance(network: Network, k: int, q: float, line: _Line, step: int, spare: Floats, out: Floats) -> int:
    """From `step` on, take one for each element of `out`, and record its mass β·u/q there. Returns the next column."""
    system, values, column, span = line.system, line.values, line.column, k + line.taps.shape[1]
    # Up to k steps depend only on earlier ones, so they can be the lanes of a vector.
    for done in range(0, len(out), min(k, WIDTH)):
        if column + 2 * WIDTH >= values.shape[1]:  # move the last span to the front
            for node in range(len(values)):
                for place in range(0, span + 1, WIDTH):
                    store(values, (node, place), load(values, (node, column - span + place)))
            column = span
        count = min(k, WIDTH, len(out) - done)
        _leave_freezes(network, k, line, step + done, column)
        at_once = 1 if network.stays_cycle else count
        for lane in range(0, count, at_once):
            _step_stays(network, system, q, values, column + lane, at_once, spare)
        density = full(0.0)
        for node in range(len(values)):
            if system.initial[node]:
                density += system.initial[node] * load(values, (node, column))
        store(spare, 0, density * (1 / q))
        for lane in range(count):
            out[done + lane] = spare[lane]
        column += count
    return column


@helper(inline=True)
def _leave_freezes(network: Network, k: int, line: _Line, step: int, column: int) -> None:
    """Fill in the frozen nodes at the next steps."""
    values, span = line.values, k + line.taps.shape[1]
    for place in range(len(network.frozen_nodes)):
        node = network.frozen_nodes[place]
        # Two sums, since each multiply-add must wait for the one before.
        even, odd = load(line.first_sojourn_density, (place, step)) if step < span else full(0.0), full(0.0)
        for freeze_exit in range(network.first_exit[node], network.first_exit[node + 1]):
            target, taps = network.targets[network.exit_edges[freeze_exit]], line.taps[freeze_exit]
            for j in range(0, line.lengths[freeze_exit], 2):
                even += taps[j] * load(values, (target, column - k - j))
                odd += taps[j + 1] * load(values, (target, column - k - j - 1))
        store(values, (node, column), even + odd)


@helper(inline=True)
def _step_stays(
    network: Network, system: Coefficients, q: float, values: Floats, column: int, count: int, inflows: Floats
) -> None:
    """Carry the stays `count` steps on from `column`, from the last to the first."""
    for place in range(len(network.stays) - 1, -1, -1):
        node = network.stays[place]
        inflow = full(0.0)
        for e in range(network.indptr[node], network.indptr[node + 1]):
            inflow += system.weights[e] * load(values, (network.targets[e], column))
        store(inflows, 0, inflow * (1 / q))
        leak, later = min(system.leaving[network.states[node]] / q, 1.0), values[node, column + 1 :]
        value = values[node, column] if values[node, column] > FLUSH else 0.0
        for lane in range(count):
            # Rounding 1 - leak would change the stay's rate, by as much as k roundings.
            value = later[lane] = (value - leak * value) + inflows[lane]


@kernel
def _remainder(network: Network, k: int, q: float, line: _Line, step: int, column: int, latest: Floats) -> float:
    """The sum of β·u/q from this step on, from the visits, as in `reduced.remainder`."""
    system, values, in_stays, in_freezes = line.system, line.values, 0.0, 0.0
    for node in network.stays:
        in_stays += system.visits[node] * values[node, column] / system.leaving[network.states[node]]
    for place, node in enumerate(network.frozen_nodes):
        in_freezes += system.visits[node] * _sum(line.first_sojourn_density[place, step:])
    for place, node in enumerate(network.exit_targets):
        latest[place] = _sum(values[node, column - k : column])
    for i, place in enumerate(network.exit_places):
        window, through = latest[place], 0.0  # tap j has yet to pass on the last k + j values of its target
        for j in range(line.lengths[i]):
            through += line.taps[i, j] * window
            window += values[network.exit_targets[place], column - k - j - 1]
        in_freezes += system.visits[network.exit_origins[i]] * through
    return in_stays + in_freezes / q


@helper
def _sum(values: Floats) -> float:
    sums, rest, in_lanes = full(0.0), 0.0, len(values) - len(values) % WIDTH
    for n in range(0, in_lanes, WIDTH):
        sums += load(values, n)
    for n in range(in_lanes, len(values)):
        rest += values[n]
    return total(sums) + rest
