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

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.jit import fused_kernel
from fastaoi.model.batch import MAX_SPREAD
from fastaoi.model.decisions import default_decisions
from fastaoi.model.points import Points
from fastaoi.model.rules import Link, Rules
from fastaoi.model.service import EXPONENTIAL
from fastaoi.solution.metrics import Metric

METRICS = ("aoi_mean", "peak_mean", "generation_rate", "delivery_rate")
_LINKS = (Link(EXPONENTIAL, loses=False, delivers=True),) * 2
_RULES = [Rules(_LINKS, freezes, preempt=True, dispatcher=default_decisions(2)) for freezes in (False, True)]
_BLOCK = 256  # points whose intermediate values stay in the first cache
_HUGE_K = 1e100  # (1 + y/k)^-k is exp(-y) to the last bit here
_LN2 = math.log(2)
_ATANH = tuple(2 / n for n in range(21, 0, -2))
_EXPM1 = tuple(1 / math.factorial(n) for n in range(13, 0, -1))


def solves(rules: Rules, metrics: Sequence[Metric]) -> bool:
    return rules in _RULES and all(metric.name in METRICS for metric in metrics)


def measure(family: Points, metrics: Sequence[Metric], out: Floats) -> Flags:
    """Fill a row of `out` for each metric, and return where the results hold."""
    first, second, freeze, k = (family.column(name) for name in ("mu1", "mu2", "freeze", "k"))
    wanted = np.array([METRICS.index(metric.name) for metric in metrics])
    return means(first, second, freeze, k, wanted, MAX_SPREAD, out)


@fused_kernel
def means(first: Floats, second: Floats, freeze: Floats, k: Floats, wanted: Ints, spread: float, out: Floats) -> Flags:
    """Fill a row of `out` for each of the `wanted` METRICS, for the rates `first` and `second` in either order.

    Returns where the results hold: all time scales are within `spread` of the fastest, and products stay in range.
    """
    valid, scaled, results = np.empty(len(k), np.bool_), np.empty((8, _BLOCK)), np.empty((len(METRICS), _BLOCK))
    for start in range(0, len(k), _BLOCK):
        size = min(_BLOCK, len(k) - start)
        one, other, time, order, inside = first[start:], second[start:], freeze[start:], k[start:], valid[start:]
        # Time is in mean service times of the faster server, so a = 1.
        for i in range(size):
            fastest = max(one[i], other[i])
            b, t, phases = min(one[i], other[i]) / fastest, time[i] * fastest, min(order[i], _HUGE_K)
            timed = (time[i] == 0) | ((1 / spread <= t) & (t <= spread))
            inside[i] = timed & (b * spread >= 1) & (fastest > 1e-100) & (fastest < 1e100)
            scaled[0, i], scaled[1, i], scaled[2, i], scaled[3, i], scaled[4, i] = fastest, b, t, t / phases, phases
        for i in range(size):
            b, phase = scaled[1, i], scaled[3, i]
            scaled[5, i], scaled[6, i], scaled[7, i] = phase, b * phase, (1 + b) * phase
        for row in range(5, 8):
            ends_within(scaled[row, :size], scaled[4])
        _combine(scaled, size, results)
        for row in range(len(wanted)):
            target, source = out[row, start:], results[wanted[row]]
            for i in range(size):
                target[i] = source[i]
    return valid


@fused_kernel
def ends_within(z: Floats, k: Floats) -> None:
    """z ← 1 - (1 + z)^-k = -expm1(-k·log1p(z)), for z >= 0.

    Both functions are spelt out, because calls to the C library would stop the loops from vectorising.
    """
    for i in range(len(z)):
        # 1 + z = 2ⁿ·m with m in [0.71, 1.42), and log m = 2·atanh(s) with s = (m - 1)/(m + 1).
        n = (np.float64((1 + z[i]) * math.sqrt(2)).view(np.int64) >> 52) - 1023
        power = np.int64((n + 1023) << 52).view(np.float64)
        s, series = (z[i] + (1 - power)) / (z[i] + (1 + power)), 0.0
        for coefficient in _ATANH:
            series = series * (s * s) + coefficient
        z[i] = min(k[i] * (np.int32(n) * _LN2 + s * series), 50.0)
    for i in range(len(z)):
        # exp(-z) = exp(r)/2^halvings with |r| < 0.35.
        halvings = np.int32(z[i] * (1 / _LN2) + 0.5)
        r, series = halvings * _LN2 - z[i], 0.0
        for coefficient in _EXPM1:
            series = series * r + coefficient
        power = np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)
        z[i] = (1 - power) - power * (r * series)


@fused_kernel
def _combine(scaled: Floats, size: int, results: Floats) -> None:
    for i in range(size):
        fastest, b, t, phase = scaled[0, i], scaled[1, i], scaled[2, i], scaled[3, i]
        done_a, done_b, both = scaled[5, i], scaled[6, i], 1 / (1 + b)
        phi_a, phi_b, phi_c = 1 - done_a, 1 - done_b, 1 - scaled[7, i]
        # ψ(y) = E[τ·exp(-yτ)]
        psi_a, psi_b, psi_c = t * phi_a / (1 + phase), t * phi_b / (1 + b * phase), t * phi_c / (1 + (1 + b) * phase)
        x_to_y, y_to_x = phi_b - phi_c * b * both, phi_a - phi_c * both
        e, x, y = 1 - x_to_y * y_to_x, phi_a, phi_a * x_to_y

        # After an X or a Y, both servers may outlast the freeze. The gap to the next send then has a wait added.
        wait = phi_c * both
        late = (psi_c + wait) * both  # E[gap, where both outlast the freeze]/c
        period = (e + x + y) * t + (x + y) * wait
        half_square = (e + x + y) * t * (t + phase) / 2 + (x + y) * late
        # E[gap, where the packet is still in service at its end], and E[W].
        stay_x, stay_y = psi_b - psi_c + late, psi_a - psi_c + late * b
        w_e, w_x, w_y = done_a + phi_a * both, done_b / b + wait + x_to_y * both, done_a + wait + y_to_x * both
        gap_times_w = period * w_e + (e * psi_a + y * stay_y) * (w_x - w_e) + x * stay_x * (w_y - w_e)
        results[0, i] = (half_square + gap_times_w) / (period * fastest)

        # A packet is in service throughout its W, so it is accepted with probability rate·E[W].
        accepted = e * w_e + x * b * w_x + y * w_y
        service = (
            e * (done_a - psi_a + (psi_a + phi_a * both) * both)
            + x * (done_b / b - psi_b + (late + (stay_x + x_to_y * both) * both) * b)
            + y * (done_a - psi_a + late + (stay_y + y_to_x * both) * both)
        )
        results[1, i] = (service + period) / (accepted * fastest)
        per_time = fastest / period
        results[2, i], results[3, i] = (e + x + y) * per_time, accepted * per_time
