"""Means and rates in closed form for two exponential, lossless servers with preemption: the tuned path of sweeps.

Let a >= b be the rates, c = a + b, τ the freeze, and φ(y) = E[exp(-yτ)]. A packet is sent

    E   on a, with b idle;    X   on b, behind an older packet on a;    Y   on a, behind an older packet on b.

The next send is an X after an E with probability φ(a), a Y after an X with probability φ(b) - φ(c)·b/c, and an X
after a Y with probability φ(a) - φ(c)·a/c. Otherwise it is an E. That gives the shares of the three kinds.

AoI exceeds x when no packet generated in the last x has arrived. So it is distributed as the wait for the next send,
plus the time W from that send until it or a later packet arrives. Peak AoI is an accepted packet's service time, plus
the time to the next acceptance. docs/reduced-engine.md has the steps.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.errors import LimitError, or_refusal
from fastaoi.jit import helper, kernel
from fastaoi.jit.helpers import vectorised
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.metrics import Metric
from fastaoi.model.parameters import changes_states
from fastaoi.model.points import Points
from fastaoi.model.server import Server
from fastaoi.model.system import System
from fastaoi.states.batch import MAX_SPREAD
from fastaoi.states.decisions import default_decisions, rules_of
from fastaoi.states.rules import AtWill, Link, Rules

METRICS = ("aoi_mean", "peak_mean", "generation_rate", "delivery_rate")
_LINKS = (Link.of(Server(1.0)),) * 2
_RULES = [Rules(_LINKS, freezes, True, default_decisions(2), AtWill(1)) for freezes in (False, True)]
_PARAMETERS = ("mu1", "mu2", "freeze", "freeze_rate", "k")
_BLOCK = 256  # points whose intermediate values stay in the first cache
_HUGE_K = 1e100  # (1 + y/k)^-k is exp(-y) to the last bit here
# The rows of a block. The last three hold 1 - φ(y) for y = a, b and c.
_FASTEST, _B, _FREEZE, _PHASE, _K, _DONE_A, _DONE_B, _DONE_C = range(8)
_LN2 = math.log(2)
_ATANH = tuple(2 / n for n in range(1, 24, 2))
_EXPM1 = tuple(1 / math.factorial(n) for n in range(2, 14))


def accepts(family: Points, metrics: Sequence[Metric]) -> bool:
    are_means = all(metric.name in METRICS for metric in metrics)
    # The base tells of all parameters that change the states. Of the others, the formula must know each.
    are_known = all(changes_states(name) or name in _PARAMETERS for name in family.columns)
    return are_means and are_known and family.base.dispatch == DEFAULT and _has_its_rules(family.base)


@lru_cache(maxsize=16)
def _has_its_rules(system: System) -> bool:
    """A search for the best freeze asks again in each of its rounds."""
    return or_refusal(rules_of, system) in _RULES


def measure(family: Points, metrics: Sequence[Metric], out: Floats) -> None:
    """Fill a row of `out` for each metric."""
    first, second, freeze, k = (family.column(name) for name in ("mu1", "mu2", "freeze", "k"))
    rows = {metric.name: row for metric, row in zip(metrics, out, strict=True)}
    wanted = tuple(rows.get(name, np.empty(0)) for name in METRICS)
    if not means(first, second, freeze, k, np.empty((8, _BLOCK)), np.empty((len(METRICS), _BLOCK)), wanted):
        raise LimitError("the time scales are too far apart for the closed form.")
    if len(rows) < len(out):  # a metric is asked twice
        out[:] = [rows[metric.name].copy() for metric in metrics]


@kernel
def means(
    first: Floats, second: Floats, freeze: Floats, k: Floats, scaled: Floats, results: Floats, out: tuple[Floats, ...]
) -> bool:
    """Fill in the METRICS whose arrays in `out` are not empty, for the rates `first` and `second` in either order.

    Returns whether all results hold: time scales are within MAX_SPREAD of the fastest, and products stay in range.
    """
    valid = 0
    for start in range(0, len(k), _BLOCK):
        size = min(_BLOCK, len(k) - start)
        one, other, time, order = first[start:], second[start:], freeze[start:], k[start:]
        # Time is in mean service times of the faster server, so a = 1.
        for i in range(size):
            fastest = max(one[i], other[i])
            b, t, phases = min(one[i], other[i]) / fastest, time[i] * fastest, min(order[i], _HUGE_K)
            timed = (time[i] == 0) | ((t >= 1 / MAX_SPREAD) & (t <= MAX_SPREAD))
            valid += timed & (b * MAX_SPREAD >= 1) & (fastest > 1e-100) & (fastest < 1e100)
            scaled[_FASTEST, i], scaled[_B, i], scaled[_FREEZE, i] = fastest, b, t
            scaled[_PHASE, i], scaled[_K, i] = t / phases, phases
        for i in range(size):
            b, phase = scaled[_B, i], scaled[_PHASE, i]
            scaled[_DONE_A, i], scaled[_DONE_B, i], scaled[_DONE_C, i] = phase, b * phase, (1 + b) * phase
        for row in range(_DONE_A, _DONE_C + 1):
            ends_within(scaled[row, :size], scaled[_K])
        _combine(scaled, size, results)
        for row in range(len(out)):
            target, source = out[row][start : start + size], results[row]
            for i in range(len(target)):
                target[i] = source[i]
    return valid == len(k)


@vectorised
def ends_within(z: Floats, k: Floats) -> None:
    """z ← 1 - (1 + z)^-k = -expm1(-k·log1p(z)), for z >= 0.

    Both functions are spelt out, because calls to the C library would stop the loops from vectorising.
    """
    for i in range(len(z)):
        # 1 + z = 2ⁿ·m with m in [0.71, 1.42), and log m = 2·atanh(s) with s = (m - 1)/(m + 1).
        n = (np.float64((1 + z[i]) * math.sqrt(2)).view(np.int64) >> 52) - 1023
        power = np.int64((n + 1023) << 52).view(np.float64)
        s = (z[i] + (1 - power)) / (z[i] + (1 + power))
        z[i] = min(50.0, k[i] * (np.int32(n) * _LN2 + s * _polynomial(_ATANH, s * s)))
    for i in range(len(z)):
        # exp(-z) = exp(r)/2^halvings with |r| < 0.35.
        halvings = np.int32(z[i] * (1 / _LN2) + 0.5)
        r = halvings * _LN2 - z[i]
        power = np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)
        z[i] = (1 - power) - power * (r + r * r * _polynomial(_EXPM1, r))


@helper(inline=True)
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Of twelve coefficients, lowest first. Unlike Horner's steps, these do not each wait for the last."""
    x2 = x * x
    x4 = x2 * x2
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * x2
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * x2
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * x2
    return low + (middle + high * x4) * x4


@vectorised
def _combine(scaled: Floats, size: int, results: Floats) -> None:
    for i in range(size):
        fastest, b, t, phase = scaled[_FASTEST, i], scaled[_B, i], scaled[_FREEZE, i], scaled[_PHASE, i]
        done_a, done_b, per_c = scaled[_DONE_A, i], scaled[_DONE_B, i], 1 / (1 + b)
        phi_a, phi_b, phi_c = 1 - done_a, 1 - done_b, 1 - scaled[_DONE_C, i]
        # ψ(y) = E[τ·exp(-yτ)]
        psi_a, psi_b, psi_c = t * phi_a / (1 + phase), t * phi_b / (1 + b * phase), t * phi_c / (1 + (1 + b) * phase)
        p_x, p_y = phi_b - phi_c * b * per_c, phi_a - phi_c * per_c
        e, x, y = 1 - p_x * p_y, phi_a, phi_a * p_x

        # After an X or a Y, both servers may outlast the freeze. The gap to the next send then has a wait added.
        wait = phi_c * per_c
        late = (psi_c + wait) * per_c  # L: E[gap, where both outlast the freeze]/c
        period = (e + x + y) * t + (x + y) * wait
        half_square = (e + x + y) * t * (t + phase) / 2 + (x + y) * late
        # E[gap, where the packet is still in service at its end], and E[W].
        gap_x, gap_y = psi_b - psi_c + late, psi_a - psi_c + late * b
        w_e, w_x, w_y = done_a + phi_a * per_c, done_b / b + wait + p_x * per_c, done_a + wait + p_y * per_c
        gap_times_w = period * w_e + (e * psi_a + y * gap_y) * (w_x - w_e) + x * gap_x * (w_y - w_e)
        results[0, i] = (half_square + gap_times_w) / (period * fastest)

        # A packet is in service throughout its W, so it is accepted with probability rate·E[W].
        accepted = e * w_e + x * b * w_x + y * w_y
        # Its service time then counts rate·E[W²]/2: the part before the next send, and the race after it.
        service = (
            e * (done_a - psi_a + (psi_a + phi_a * per_c) * per_c)
            + x * (done_b / b - psi_b + (late + (gap_x + p_x * per_c) * per_c) * b)
            + y * (done_a - psi_a + late + (gap_y + p_y * per_c) * per_c)
        )
        results[1, i] = (service + period) / (accepted * fastest)
        per_time = fastest / period
        results[2, i], results[3, i] = (e + x + y) * per_time, accepted * per_time
