"""The uniformized sequence β·Pⁿ·c of a system's chain, without visiting the phases of its freezes.

In mean freezes, the chain's largest total rate is q = k + a, where a covers the servers' rates in a freeze. Uniformize
at q. In a freeze, a step then advances the phase with probability p = k/q, and otherwise applies M = I + A/a. The two
commute. So a freeze is left after k + j steps, through Mʲ·E, with the negative binomial probability
C(k + j - 1, j)·pᵏ·(1 - p)ʲ: it is a delay line with a short filter. Write u[n] for Pⁿ·c at the nodes of
`engines.network`. Its renewal equation becomes

    in a freeze   u[n] = forcing[n] + Σⱼ taps[j]·u[n - k - j]
    in a stay     u[n + 1] = (1 - ν/q)·u[n] + B·u[n]/q

No term is negative, and the mean of j is a, whatever k is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.engines.embedding import Pattern
from fastaoi.engines.network import Network, Numbers, forcing_powers, kernel_powers
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import WIDTH, full, load, store, total

_CUTOFF = 1e-24  # the share of a flow that its taps may leave out
_FLUSH = 1e-200  # smaller values are dropped before they become denormal, and slow
_LEAST_SPARE = 256
_PLACES = np.arange(float(WIDTH))


class Line(NamedTuple):
    """One system's line, which remembers how far it has run."""

    values: Floats
    """u by node, for at least the last k + taps steps."""
    forcing: Floats
    """By frozen node and step. It is 0 from step k + taps on."""
    powers: Floats
    """Mʲ·c, by frozen node and j."""
    taps: Floats
    """By flow and j."""
    lengths: Ints
    """The number of taps of each flow, which is even."""
    chances: Floats
    """Work space, by phase. `vectors` is by state, and `spare` holds one vector of lanes."""
    vectors: Floats
    spare: Floats
    clock: Ints
    """The next STEP, its COLUMN in `values`, and the SPAN of steps that a freeze can last."""

    @classmethod
    def empty(cls, network: Network, states: int, k: int, taps: int) -> "Line":
        """Room for up to `k` phases and `taps` taps."""
        forcings, flows, span = len(network.frozen_nodes), len(network.flow_edges), k + taps + WIDTH
        return cls(
            values=np.zeros((len(network.states), 2 * span + _LEAST_SPARE)),
            forcing=np.zeros((forcings, span)),
            powers=np.empty((forcings, taps)),
            taps=np.empty((flows, taps)),
            lengths=np.empty(flows, np.uint32),
            chances=np.empty(span),
            vectors=np.empty((3, states)),
            spare=np.empty(WIDTH),
            clock=np.zeros(3, np.int64),
        )


STEP, COLUMN, SPAN = range(3)


def most_taps(a: Any, k: Any) -> Any:
    """The room to make for taps. It must bound `_count_taps`, since `_start` does not check that they fit."""
    spread = 1 + a / k
    return a + 12 * np.sqrt(a * spread) + 64 * spread


@kernel
def run(pattern: Pattern, network: Network, own: Numbers, k: int, a: float, line: Line, masses: Floats) -> float:
    """Take the line's next steps, and fill in their `masses`. Returns the mass of all later steps."""
    if not line.clock[STEP]:
        _start(pattern, network, own, k, a, line)
    _advance(network, own, k, k + a, line, masses)
    return _remainder(network, own, k, k + a, line)


@helper
def _start(pattern: Pattern, network: Network, own: Numbers, k: int, a: float, line: Line) -> None:
    """Set up the line for step 0."""
    taps = _count_taps(k, a)
    _fill_taps_and_forcing(pattern, network, own, k, a, taps, line)
    for flow in range(len(line.lengths)):
        line.lengths[flow] = _trimmed(line.taps[flow, :taps])
    span = k + taps
    for node in range(len(network.states)):
        line.values[node, span] = own.rewards[network.states[node]]
    line.clock[COLUMN] = line.clock[SPAN] = span


@helper(inline=True)
def _fill_taps_and_forcing(
    pattern: Pattern, network: Network, own: Numbers, k: int, a: float, taps: int, line: Line
) -> None:
    """Weigh Mʲ·E and Mʲ·c by the chance of j steps of the servers."""
    forcing_powers(pattern, network, own, a, taps, line.vectors, line.powers)
    kernel_powers(pattern, network, own, a, taps, line.vectors, line.taps)
    forcing = line.forcing

    # chances[i] is the probability of having advanced i phases, and applied M j times, after i + j steps.
    chances, log_advance = line.chances, -math.log1p(a / k)
    for i in range(k + WIDTH):
        chances[i] = math.exp(i * log_advance) if i < k else 0.0
    lanes = load(_PLACES, 0)
    for j in range(taps):
        for flow in range(len(line.taps)):
            line.taps[flow, j] *= chances[k - 1] * k / (k + a)
        for i in range(0, k, WIDTH):
            chance = load(chances, i)
            for place in range(len(forcing)):
                store(forcing, (place, i + j), load(forcing, (place, i + j)) + chance * line.powers[place, j])
            store(chances, i, chance * (lanes + (i + j + 1.0)) * (a / (k + a) / (j + 1)))


@helper
def _count_taps(k: int, a: float) -> int:
    chance, taps = math.exp(-k * math.log1p(a / k)), 1
    while taps <= a or chance > _CUTOFF / 100:
        chance *= (k + taps - 1) / taps * a / (k + a)
        taps += 1
    return taps + taps % 2


@helper
def _trimmed(taps: Floats) -> int:
    whole, dropped, length = 0.0, 0.0, len(taps)
    for j in range(len(taps)):
        whole += taps[j]
    while length and dropped + taps[length - 2] + taps[length - 1] <= _CUTOFF * whole:
        dropped, length = dropped + taps[length - 2] + taps[length - 1], length - 2
    return length


@helper
def _advance(network: Network, own: Numbers, k: int, q: float, line: Line, out: Floats) -> None:
    """Take a step for each element of `out`, and record its mass β·u/q there."""
    values, span, done = line.values, line.clock[SPAN], 0
    # Up to k steps depend only on earlier ones, so they can be the lanes of a vector.
    stride = min(k, WIDTH)
    while done < len(out):
        if line.clock[COLUMN] + 2 * WIDTH >= values.shape[1]:
            _shift(values, line.clock[COLUMN] - span, span + 1)
            line.clock[COLUMN] = span
        column, count = line.clock[COLUMN], min(stride, len(out) - done)
        _leave_freezes(network, k, line)
        if network.stays_cycle:
            for lane in range(count):
                _step_stays(network, own, q, line, column + lane, 1)
        else:
            _step_stays(network, own, q, line, column, count)
        density = full(0.0)
        for node in range(len(values)):
            if own.initial[node]:
                density += own.initial[node] * load(values, (node, column))
        store(line.spare, 0, density * (1 / q))
        for lane in range(count):
            out[done + lane] = line.spare[lane]
        line.clock[STEP], line.clock[COLUMN], done = line.clock[STEP] + count, column + count, done + count


@helper
def _leave_freezes(network: Network, k: int, line: Line) -> None:
    """Fill in the frozen nodes at the next steps."""
    values, step, column, forcings = line.values, line.clock[STEP], line.clock[COLUMN], len(network.frozen_nodes)
    for place in range(forcings):
        node = network.frozen_nodes[place]
        # Two sums, since each multiply-add must wait for the one before.
        even, odd = load(line.forcing, (place, step)) if step < line.clock[SPAN] else full(0.0), full(0.0)
        for flow in range(network.first_flow[node], network.first_flow[node + 1]):
            target, taps = network.targets[network.flow_edges[flow]], line.taps[flow]
            for j in range(0, line.lengths[flow], 2):
                even += taps[j] * load(values, (target, column - k - j))
                odd += taps[j + 1] * load(values, (target, column - k - j - 1))
        store(values, (node, column), even + odd)


@helper
def _step_stays(network: Network, own: Numbers, q: float, line: Line, column: int, count: int) -> None:
    """Carry the stays `count` steps on from `column`, from the last to the first."""
    values, inflows = line.values, line.spare
    for place in range(len(network.stays) - 1, -1, -1):
        node = network.stays[place]
        inflow = full(0.0)
        for e in range(network.indptr[node], network.indptr[node + 1]):
            inflow += own.weights[e] * load(values, (network.targets[e], column))
        store(inflows, 0, inflow * (1 / q))
        leak, later = min(own.leaving[network.states[node]] / q, 1.0), values[node, column + 1 :]
        value = values[node, column] if values[node, column] > _FLUSH else 0.0
        for lane in range(count):
            # Rounding 1 - leak would change the stay's rate, by as much as k roundings.
            value = later[lane] = (value - leak * value) + inflows[lane]


@helper
def _shift(values: Floats, first: int, count: int) -> None:
    """Move `count` columns from `first` on to the front."""
    for node in range(len(values)):
        for column in range(0, count, WIDTH):
            store(values, (node, column), load(values, (node, first + column)))


@helper
def _remainder(network: Network, own: Numbers, k: int, q: float, line: Line) -> float:
    """The sum of β·u/q over all steps to come, from the visits, as in `reduced.remainder`."""
    values, step, column, forcings = line.values, line.clock[STEP], line.clock[COLUMN], len(network.frozen_nodes)
    in_stays = in_freezes = 0.0
    for node in network.stays:
        in_stays += own.visits[node] * values[node, column] / own.leaving[network.states[node]]
    for place in range(forcings):
        in_freezes += own.visits[network.frozen_nodes[place]] * _sum(line.forcing[place, step : line.clock[SPAN]])
    latest = line.vectors[0]
    for place, node in enumerate(network.followers):
        latest[place] = _sum(values[node, column - k : column])
    for flow in range(len(line.lengths)):
        target, window, through = network.targets[network.flow_edges[flow]], latest[network.flow_followers[flow]], 0.0
        for j in range(line.lengths[flow]):
            through += line.taps[flow, j] * window
            window += values[target, column - k - j - 1]
        in_freezes += own.visits[network.flow_origins[flow]] * through
    return in_stays + in_freezes / q


@helper
def _sum(values: Floats) -> float:
    sums, rest, in_lanes = full(0.0), 0.0, len(values) - len(values) % WIDTH
    for n in range(0, in_lanes, WIDTH):
        sums += load(values, n)
    for n in range(in_lanes, len(values)):
        rest += values[n]
    return total(sums) + rest
