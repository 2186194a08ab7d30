"""Means and rates in closed form for two exponential, lossless servers with preemption: the tuned path of sweeps.

Let a >= b be the rates, c = a + b, τ the freeze, and φ(y) = E[exp(-yτ)]. A packet is sent

    E   on a, with b idle;    X   on b, behind an older packet on a;    Y   on a, behind an older packet on b.

The next send is an X after an E with probability φ(a), a Y after an X with probability φ(b) - φ(c)·b/c, and an X
after a Y with probability φ(a) - φ(c)·a/c. Otherwise it is an E. That gives the shares of the three kinds.

AoI exceeds x when no packet generated in the last x has arrived. So it is distributed as the wait for the next send,
plus the time W from that send until it or a later packet arrives. Peak AoI is an accepted packet's service time, plus
the time to the next acceptance. docs/reduced-engine.md has the steps.
"""

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.jit import vector_kernel

METRICS = ("aoi_mean", "peak_mean", "generation_rate", "delivery_rate")
_BLOCK = 8192  # points whose intermediate arrays stay in cache
_HUGE_K = 1e100  # (1 + y/k)^-k is exp(-y) to the last bit here


def means(first: Floats, second: Floats, freeze: Floats, k: Floats) -> Floats:
    """One row for each of METRICS, for the rates `first` and `second` in either order."""
    out = np.empty((len(METRICS), len(k)))
    for start in range(0, len(k), _BLOCK):
        block = [column[start : start + _BLOCK] for column in (first, second, freeze, k)]
        # φ(y) - 1 = expm1(-k·log1p(y·freeze/k)). NumPy's functions are vectorised, and numba's are not.
        decay, phases = np.empty((3, len(block[0]))), np.empty(len(block[0]))
        _per_phase(*block, decay, phases)
        np.log1p(decay, out=decay)
        decay *= phases
        _combine(*block, np.expm1(decay, out=decay), *out[:, start : start + _BLOCK])
    return out


@vector_kernel
def in_range(first: Floats, second: Floats, freeze: Floats, spread: float) -> Flags:
    """Where all time scales are within `spread` of the fastest, and the unit of time keeps products in range."""
    inside = np.empty(len(freeze), np.bool_)
    for i in range(len(freeze)):
        fastest = max(first[i], second[i])
        t = freeze[i] * fastest
        timed = (freeze[i] == 0) | ((1 / spread <= t) & (t <= spread))
        inside[i] = timed & (min(first[i], second[i]) * spread >= fastest) & (fastest > 1e-100) & (fastest < 1e100)
    return inside


@vector_kernel
def _per_phase(first: Floats, second: Floats, freeze: Floats, k: Floats, decay: Floats, phases: Floats) -> None:
    for i in range(len(k)):
        phases[i] = -min(k[i], _HUGE_K)
        phase = freeze[i] / -phases[i]
        fast, slow = max(first[i], second[i]) * phase, min(first[i], second[i]) * phase
        decay[0, i], decay[1, i], decay[2, i] = fast, slow, fast + slow


@vector_kernel
def _combine(
    first: Floats,
    second: Floats,
    freeze: Floats,
    k: Floats,
    decay: Floats,
    aoi: Floats,
    peak: Floats,
    generation: Floats,
    delivery: Floats,
) -> None:
    for i in range(len(k)):
        # Time is in mean service times of the faster server, so a = 1.
        fastest = max(first[i], second[i])
        b, t = min(first[i], second[i]) / fastest, freeze[i] * fastest
        phase, both = t / k[i], 1 / (1 + b)
        done_a, done_b = -decay[0, i], -decay[1, i]
        phi_a, phi_b, phi_c = 1 - done_a, 1 - done_b, 1 + decay[2, i]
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
        aoi[i] = (half_square + gap_times_w) / (period * fastest)

        # A packet is in service throughout its W, so it is accepted with probability rate·E[W].
        accepted = e * w_e + x * b * w_x + y * w_y
        service = (
            e * (done_a - psi_a + (psi_a + phi_a * both) * both)
            + x * (done_b / b - psi_b + (late + (stay_x + x_to_y * both) * both) * b)
            + y * (done_a - psi_a + late + (stay_y + y_to_x * both) * both)
        )
        peak[i] = (service + period) / (accepted * fastest)
        per_time = fastest / period
        generation[i], delivery[i] = (e + x + y) * per_time, accepted * per_time
