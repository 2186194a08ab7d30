"""Shapes of the service time. A server rescales its shape to mean 1/rate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fastaoi.arrays import Floats
from fastaoi.errors import InputError
from fastaoi.model import checks

DONE = -1
"""The phase that stands for the end of service."""

_ROUNDING = 1e-12
_MAX_FITTED_PHASES = 1000


@dataclass(frozen=True)
class Erlang:
    """A service shape: a sum of equal exponential phases.

    Parameters
    ----------
    order
        The number of phases. 1 is exponential, and a high order is nearly deterministic.

    Examples
    --------
    >>> fa.Erlang(4).scv
    0.25
    """

    order: int

    def __post_init__(self) -> None:
        cure = "Use 1 for exponential service, or some hundreds for a nearly deterministic one."
        object.__setattr__(self, "order", checks.count("service order", self.order, cure=cure))

    @property
    def scv(self) -> float:
        """The squared coefficient of variation."""
        return 1 / self.order


@dataclass(frozen=True, init=False, repr=False)
class PhaseType:
    """A service shape: the time to absorption of a Markov chain. A server rescales it to its mean.

    Parameters
    ----------
    initial
        The probability of starting in each phase.
    generator
        The rates among the phases, without the absorbing state. Its diagonal is minus each phase's total rate out.

    Examples
    --------
    >>> round(fa.PhaseType([0.5, 0.5], [[-3, 0], [0, -1]]).scv, 9)
    1.5
    """

    initial: tuple[float, ...]
    generator: tuple[tuple[float, ...], ...]

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        start, rates = checks.floats("initial", initial), checks.floats("generator", generator)
        if start.ndim == 2 and 1 in start.shape:
            start = start.ravel()
        epsilon = checks.rounding(initial, generator)
        if start.ndim != 1 or not start.size or rates.shape != (start.size, start.size):
            raise InputError(
                f"initial has shape {start.shape} and generator {rates.shape}. Give n probabilities and an n × n "
                "matrix."
            )
        if not (start >= 0).all() or abs(start.sum() - 1) > max(1e-9, 4 * epsilon):
            raise InputError(f"initial must hold probabilities that sum to 1, got {start.tolist()}. Rescale it.")
        checks.rates_of_generator(rates)
        checks.rows_of_sub_generator(rates.sum(axis=1), rates.diagonal(), max(_ROUNDING, 4 * epsilon), "phase")
        if epsilon > np.finfo(float).eps:
            # Coarse floats add up only to their own rounding. As doubles, a row would seem to leak that much.
            sums = rates.sum(axis=1)
            rates -= np.diag(np.where(sums > 4 * epsilon * rates.diagonal(), sums, 0))
            start /= start.sum()
        checks.refuse(
            ~checks.leads_to(rates > 0, _exits(rates) > 0),
            "service never ends from phase {at}. Give it a path to a row that sums to less than 0.",
        )
        vars(self).update(initial=tuple(start.tolist()), generator=tuple(map(tuple, rates.tolist())))  # it is frozen

    def __repr__(self) -> str:
        whole = f"PhaseType(initial={self.initial}, generator={self.generator})" if self.order <= 3 else ""
        return whole if 0 < len(whole) <= 100 else f"<PhaseType with {self.order} phases and scv {self.scv:.4g}>"

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self.initial)

    @property
    def scv(self) -> float:
        """The squared coefficient of variation."""
        start, rates = self._unit_mean
        return float(2 * start @ rewards_to_come(rates, rewards_to_come(rates, np.ones(self.order))) - 1)

    @cached_property
    def _unit_mean(self) -> tuple[Floats, Floats]:
        """The start, and the rates to other phases and then to DONE, scaled to a mean of 1."""
        start, generator = np.array(self.initial) / math.fsum(self.initial), np.array(self.generator)
        rates = np.column_stack((np.maximum(generator, 0), _exits(generator)))
        return start, rates * (start @ rewards_to_come(rates, np.ones(self.order)))


Service = Erlang | PhaseType
EXPONENTIAL = Erlang(1)


def phases_of(service: Service) -> tuple[Floats, Floats]:
    """The chance of starting in each phase, and the rates to other phases and then to DONE, for a mean of 1."""
    if isinstance(service, Erlang):
        return np.eye(1, service.order)[0], service.order * np.eye(service.order, service.order + 1, k=1)
    return service._unit_mean


def starts(service: Service) -> list[tuple[int, float]]:
    """The phases in which service can begin, with their probabilities."""
    if isinstance(service, Erlang):
        return [(0, 1.0)]
    return [(phase, chance) for phase, chance in enumerate(service._unit_mean[0].tolist()) if chance]


def moves(service: Service, phase: int) -> list[tuple[int, float]]:
    """The phases that can follow `phase`, DONE among them, with their rates when the mean service time is 1."""
    if isinstance(service, Erlang):
        return [(phase + 1 if phase + 1 < service.order else DONE, float(service.order))]
    row = service._unit_mean[1][phase]
    return [(int(target) if target < service.order else DONE, float(row[target])) for target in np.flatnonzero(row)]


def fit_service(scv: float) -> Service:
    """Return a service shape of a given variability. For measured latencies, `fit_server` is far closer.

    Below 1 it is an Erlang, or a mixture of two neighbouring orders. Above 1 it is a mixture of two exponentials
    that contribute equally to the mean.

    Parameters
    ----------
    scv
        The squared coefficient of variation: the variance over the squared mean.

    Examples
    --------
    >>> fa.fit_service(0.25)
    Erlang(order=4)
    """
    scv = checks.positive("scv", scv, "Use 0.002 for nearly deterministic service.")
    order = round(min(1 / scv, 1e300))
    if math.isclose(order * scv, 1, rel_tol=_ROUNDING):
        return Erlang(order)
    if scv > 1:  # two exponential branches that carry half of the mean each
        rare = 1 / (scv + 1) / (1 + math.sqrt((scv - 1) / (scv + 1)))
        return PhaseType([1 - rare, rare], [[-2 * (1 - rare), 0], [0, -2 * rare]])
    if order > _MAX_FITTED_PHASES:
        raise InputError(f"scv={scv!r} needs more than {_MAX_FITTED_PHASES} phases. Use Erlang({order:.6g}).")
    # Erlangs of two neighbouring orders, at one rate. The chance of skipping a phase matches the second moment.
    order = math.ceil(1 / scv)
    skip = (order * scv - math.sqrt(order * (1 + scv - order * scv))) / (1 + scv)
    return PhaseType([1 - skip, skip] + [0] * (order - 2), np.eye(order, k=1) - np.eye(order))


def _exits(generator: Floats) -> Floats:
    """The rate at which service ends in each phase. What is left of 0.3 - 0.1 - 0.2 in binary counts as none."""
    exits = np.array([-math.fsum(row) for row in generator])
    return np.where(exits > -2 * np.finfo(float).eps * generator.diagonal(), exits, 0)


def rewards_to_come(rates: Floats, rewards: Floats) -> Floats:
    """x with -S·x = rewards. Each pivot is a sum of rates, so fast cycles do not swamp a slow exit."""
    rows, x = rates.copy(), rewards.copy()
    for phase in range(len(x)):
        total = rows[phase, phase + 1 :].sum()
        rows[phase], x[phase] = rows[phase] / total, x[phase] / total
        later = phase + 1 + np.flatnonzero(rows[phase + 1 :, phase])
        x[later] += np.multiply.outer(rows[later, phase], x[phase])
        rows[later, phase + 1 :] += np.outer(rows[later, phase], rows[phase, phase + 1 :])
    for phase in reversed(range(len(x))):
        x[phase] += rows[phase, phase + 1 : -1] @ x[phase + 1 :]
    return x
