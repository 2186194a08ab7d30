"""Systems that share a skeleton, as the arrays that the engines take. A single solve is a batch of one."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.linalg.resolvent import MAX_BORDER
from fastaoi.model.rules import Link, Rules
from fastaoi.model.skeleton import SHRINK, Skeleton, explore
from fastaoi.model.system import System

MAX_SPREAD = 1e30
"""How far a time scale may lie from the fastest server's. Farther out, products of rates could underflow."""


class Batch(NamedTuple):
    """One row for each system, with time measured in mean service times of its fastest server."""

    skeleton: Skeleton
    causes: Floats
    """μ, μ·(1 - loss) and μ·loss of each server in turn, fastest first, and then 1."""
    freeze: Floats
    k: Floats
    fastest: Floats
    """The fastest rate in the user's unit of time."""

    @classmethod
    def of(cls, rules: Rules, rates: Floats, losses: Floats, freeze: Floats, k: Floats) -> "Batch":
        """Gather systems whose `rates` and `losses` list the servers fastest first."""
        skeleton, fastest = explore(rules), rates[:, 0]
        if skeleton.border > MAX_BORDER:
            raise LimitError(
                f"cycles return to {skeleton.border:,} of the states, past the limit of {MAX_BORDER:,}. {SHRINK}"
            )
        causes = np.ones((len(rates), 3 * len(rules.links) + 1))
        causes[:, 0:-1:3] = scaled = rates / rates[:, :1]
        causes[:, 1::3], causes[:, 2::3] = scaled * (1 - losses), scaled * losses
        with np.errstate(over="ignore"):
            freeze = freeze * fastest
        if scaled.min() < 1 / MAX_SPREAD:
            raise LimitError(
                f"the slowest rate is {scaled.min():.3g} of the fastest, past the limit of {1 / MAX_SPREAD:g}. "
                "Leave that server out."
            )
        if rules.freezes and not 1 / MAX_SPREAD <= freeze.min() <= freeze.max() <= MAX_SPREAD:
            raise LimitError(
                f"freeze × fastest rate is {freeze.min() if freeze.min() < 1 / MAX_SPREAD else freeze.max():.3g}, "
                f"outside the limits of {1 / MAX_SPREAD:g} to {MAX_SPREAD:g}. Check the units, or use freeze=0."
            )
        return cls(skeleton, causes, freeze, k if rules.freezes else np.ones(len(k)), fastest)

    @classmethod
    def single(cls, system: System) -> "Batch":
        servers = [system.servers[place] for place in by_speed(system)]
        rates, losses = np.array([[one.rate for one in servers]]), np.array([[one.loss for one in servers]])
        return cls.of(rules_of(system), rates, losses, np.array([system.freeze]), np.array([system.k], float))

    def take(self, rows: Ints | slice) -> "Batch":
        return Batch(self.skeleton, *(column[rows] for column in self[1:]))


def by_speed(system: System) -> list[int]:
    """The servers' places in the user's list, fastest first, and the first listed on a tie."""
    return sorted(range(len(system.servers)), key=lambda place: -system.servers[place].rate)


def rules_of(system: System) -> Rules:
    servers = [system.servers[place] for place in by_speed(system)]
    links = tuple(Link(server.service, server.loss > 0, server.loss < 1) for server in servers)
    return Rules(links, system.freeze > 0, system.preempt)
