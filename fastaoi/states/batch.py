"""Systems that share a skeleton, as the arrays that the engines take. A single solve is a batch of one."""

from itertools import accumulate, zip_longest
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.model.channel import has_outages, moves_of
from fastaoi.model.points import Points
from fastaoi.model.system import System, by_speed, weights_of
from fastaoi.states import sizes
from fastaoi.states.decisions import rules_of
from fastaoi.states.forgetting import as_seen_from, weights_seen_from
from fastaoi.states.rules import BaseRate, Kind, Poisson, Rules
from fastaoi.states.skeleton import BIRTHS, COPIES, FIRST_SERVER, PERIOD, SENDS, Skeleton, explore

MAX_SPREAD = 1e30
"""How far a time scale may lie from the fastest server's. Farther out, products of rates could underflow."""
INSTANT_RATE = 1e18
"""Offers that can repeat at one instant are states, which are left at this many times the fastest server's rate."""


class Batch(NamedTuple):
    """One source's chains, with a row for each system. Time is in mean service times of its fastest server."""

    skeleton: Skeleton
    base_rates: Floats
    """The rate of each of the skeleton's base rates."""
    freeze: Floats
    k: Floats
    fastest: Floats
    """The fastest rate in the user's unit of time."""

    @classmethod
    def single(cls, system: System, source: int = 0) -> "Batch":
        return Systems.single(system).batch(source)

    def arrival_rate(self) -> Floats:
        """Of all sources together."""
        arrivals = [place for place, base_rate in enumerate(self.skeleton.base_rates) if base_rate.kind == Kind.ARRIVAL]
        return self.base_rates.take(arrivals, axis=1).sum(axis=1)

    def take(self, rows: Ints | list[int] | slice) -> "Batch":
        return Batch(self.skeleton, *(column[rows] for column in self[1:]))


class Traffic(NamedTuple):
    """What the recurrent chain tells of one source, by system, in the batch's unit of time and order of servers."""

    birth_rate: Floats
    """The rate at which absorbing chains start. With a buffer, more packets are born than are sent."""
    generation_rate: Floats
    copy_rate: Floats
    utilization: Floats
    initial: Floats
    """What a new packet finds: β on the skeleton's `starts`, less any births in freezes."""
    born_at_thaw: Floats
    born_at_start: Floats
    """For each birth, the rates at which packets would enter the `starts` if born just as a freeze ends, or begins.

    They stand in for all births in freezes: see "A packet born in mid-freeze" in docs/reduced-engine.md. Where there
    are none, they have no columns.
    """

    @classmethod
    def of(cls, batch: Batch, sums: Floats) -> "Traffic":
        """From the sums of `Skeleton.traffic`, over any one period."""
        first, starts = FIRST_SERVER + len(batch.skeleton.rules.links), len(batch.skeleton.starts)
        per_time, per_birth = sums[:, :first] / sums[:, PERIOD, None], sums[:, first:] / sums[:, BIRTHS, None]
        return cls(
            per_time[:, BIRTHS],
            per_time[:, SENDS],
            per_time[:, COPIES],
            np.minimum(per_time[:, FIRST_SERVER:], 1),
            per_birth[:, :starts],
            per_birth[:, starts : 2 * starts],
            per_birth[:, 2 * starts :],
        )


class Systems(NamedTuple):
    """Systems that follow the same rules, with a row for each, in the user's unit of time."""

    rules: Rules
    rates: Floats
    losses: Floats
    """Both list the servers fastest first."""
    weights: Floats
    """The sources' arrival rates, or their shares."""
    moves: Floats
    """The rates of the moves of all channels."""
    freeze: Floats
    k: Floats

    @classmethod
    def single(cls, system: System) -> "Systems":
        servers = [system.servers[place] for place in by_speed(system)]
        rates, losses = np.array([[one.rate for one in servers]]), np.array([[one.loss for one in servers]])
        freeze, k = np.array([system.freeze]), np.array([system.k], float)
        moves = [rate for one in servers if one.channel for rate in moves_of(one.channel).ravel() if rate]
        return cls(rules_of(system), rates, losses, np.array([weights_of(system)]), np.array([moves]), freeze, k)

    @classmethod
    def of(cls, points: Points) -> "Systems":
        """The points must be one of the sets of `Points.by_skeleton`."""
        system = points.system(0)
        rates, losses = (points.each(kind)[:, by_speed(system)] for kind in ("mu", "loss"))
        kind = "arrival" if system.arrivals else "share" if system.shares else None
        weights = points.each(kind) if kind else np.ones((points.size, len(weights_of(system))))
        with_outages = [place for place in by_speed(system) if has_outages(system.servers[place].channel)]
        moves = np.hstack([rates[:, :0], *map(points.channel_rates, with_outages)])
        return cls(rules_of(system), rates, losses, weights, moves, points.column("freeze"), points.column("k"))

    def take(self, rows: Ints) -> "Systems":
        """`rows` ascend."""
        if len(rows) == len(self.k):
            return self
        return Systems(self.rules, *(column[rows] for column in self[1:]))

    def skeleton(self, source: int) -> Skeleton:
        skeleton = explore(*as_seen_from(source, self.rules))
        sizes.check(border=max(skeleton.recurrent.border, skeleton.absorbing.border))
        return skeleton

    def batch(self, source: int) -> Batch:
        rules, skeleton, fastest = self.rules, self.skeleton(source), self.rates[:, 0]
        arrivals = isinstance(rules.sources, Poisson)
        with np.errstate(over="ignore"):
            rates, moves, freeze = self.rates / fastest[:, None], self.moves / fastest[:, None], self.freeze * fastest
            weights = self.weights / fastest[:, None] if arrivals else self.weights
        check_spread("the slowest rate over the fastest", rates, "Leave that server out.")
        if moves.size:
            check_spread("a channel's rate over the fastest rate", moves, "Check the units of its times.")
        if rules.freezes:
            check_spread("freeze × fastest rate", freeze, "Check the units, or use freeze=0.")
        if arrivals:
            check_spread("an arrival rate over the fastest rate", weights, "Check the units, or leave arrivals out.")
        elif rules.sources.count > 1:
            weights = weights / weights.max(axis=1, keepdims=True)
            check_spread("a share over the largest share", weights, "Leave that source out.")
            weights = weights / weights.sum(axis=1, keepdims=True)
        base_rates = _columns(
            skeleton.base_rates, rates, self.losses, weights_seen_from(source, skeleton.rules, weights), moves
        )
        return Batch(skeleton, base_rates, freeze, self.k if rules.freezes else np.ones(len(freeze)), fastest)


def _columns(base_rates: list[BaseRate], mu: Floats, loss: Floats, sources: Floats, moves: Floats) -> Floats:
    """A column for each base rate, and a row for each system. `sources` holds arrival rates, or shares."""
    ones, spared = np.ones((len(mu), 1)), mu * (1 - loss)
    by_kind = {
        Kind.PHASE: mu,
        Kind.DELIVERY: spared,
        Kind.LOSS: mu * loss,
        Kind.ARRIVAL: sources,
        Kind.THAW: ones,
        Kind.OFFER: ones * INSTANT_RATE,
        Kind.CHANNEL_LOSS: spared,
        Kind.CHANNEL_MOVE: moves,
    }
    firsts = dict(zip(by_kind, accumulate((block.shape[1] for block in by_kind.values()), initial=0), strict=False))
    columns = np.concatenate(list(by_kind.values()), axis=1).take(
        [firsts[kind] + at for kind, at, _ in base_rates], axis=1
    )
    for drawn in zip_longest(*[base_rate.draws for base_rate in base_rates], fillvalue=-1):
        columns *= np.hstack((sources, ones)).take(drawn, axis=1)  # -1, for no draw, takes the ones
    return columns


def check_spread(name: str, values: Floats, cure: str) -> None:
    least, most = values.min(), values.max()
    if least < 1 / MAX_SPREAD or most > MAX_SPREAD:
        raise LimitError(
            f"{name} is {least if least < 1 / MAX_SPREAD else most:.3g}, outside the limits of {1 / MAX_SPREAD:g} to "
            f"{MAX_SPREAD:g}. {cure}"
        )
