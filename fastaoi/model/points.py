"""Many variations of one system, held as columns, and how they fall into batches."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints, equal_sets
from fastaoi.model.channel import moves_of, rate_multipliers, with_outages
from fastaoi.model.dispatch import POLICIES, Rule
from fastaoi.model.parameters import changes_states, form_of, kind_of, names_of_kind, value_of, with_parameters
from fastaoi.model.system import System


@dataclass(frozen=True)
class Points:
    """`columns` holds checked values by parameter name. Any other parameter is as in `base`."""

    base: Any
    """A `System`. With a `HybridSystem`, only `take` applies."""
    columns: Mapping[str, np.ndarray]
    size: int
    rules: Mapping[str, Rule] = field(default_factory=dict)
    """The user's dispatch rules, by the names that stand for them in a column."""

    def take(self, rows: Ints | slice) -> "Points":
        if isinstance(rows, slice) and rows == slice(0, self.size):
            return self
        size = len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows)
        return Points(self.base, {name: column[rows] for name, column in self.columns.items()}, size, self.rules)

    def with_freeze(self, freeze: Floats) -> "Points":
        others = {name: column for name, column in self.columns.items() if name != "freeze_rate"}
        return Points(self.base, {**others, "freeze": freeze}, self.size, self.rules)

    def with_policy_expanded(self) -> "Points":
        """The same points, with a column `policy` spelt out as the freeze and preemption that it stands for."""
        if "policy" not in self.columns:
            return self
        freezes, preempt = policy_flags(self.columns["policy"])
        others = {name: column for name, column in self.columns.items() if name not in ("policy", "freeze_rate")}
        return replace(self, columns=others | {"freeze": self.column("freeze") * freezes, "preempt": preempt})

    def system(self, row: int) -> System:
        return self.base_with({name: column[row] for name, column in self.columns.items()})

    def base_with(self, values: dict[str, Any]) -> System:
        user_rule = {"dispatch": self.rules[values["dispatch"]]} if values.get("dispatch") in self.rules else {}
        return with_parameters(self.base, values | user_rule)

    def families(self) -> list[tuple[Ints | range, "Points"]]:
        """Split the points into sets that differ only in rates, shares, the freeze and the size of their losses.

        Each set comes with its rows. Its base has the set's policy, service shapes and lossy servers.
        """
        assert "policy" not in self.columns, "expand the policy first"
        shaping = {name: column for name, column in self.columns.items() if changes_states(name)}
        if not shaping:
            return [(range(self.size), self)]
        keys = [_kind_of_loss(column) if kind_of(name) == "loss" else column for name, column in shaping.items()]
        # A timer needs a freeze, even in a base whose points all give their own.
        stand_in = {"freeze": 1.0} if "periodic" in shaping and self.columns.keys() & {"freeze", "freeze_rate"} else {}
        sets = equal_sets(keys)
        bases = (self.base_with(stand_in | {name: shaping[name][rows[0]] for name in shaping}) for rows in sets)
        return [(rows, replace(self.take(rows), base=base)) for rows, base in zip(sets, bases, strict=True)]

    def by_skeleton(self) -> list[Ints]:
        """Split a family's rows into sets that have one skeleton and one order of servers."""
        rates = map(self.column, names_of_kind(self.base, "mu"))
        ranking = [one >= other for one, other in combinations(rates, 2)]
        times = [column for name, column in self.columns.items() if kind_of(name) in ("up", "down")]
        return equal_sets([self.column("freeze") > 0, *ranking, *((time > 0) & (time < np.inf) for time in times)])

    def samples(self) -> list[tuple[Ints, System]]:
        """The sets of rows that follow the same rules, each with one of its systems."""
        return [
            (np.asarray(rows)[alike], family.system(alike[0]))
            for rows, family in self.families()
            for alike in family.by_skeleton()
        ]

    def column(self, name: str) -> np.ndarray:
        """A parameter's value at every point. A phase-type service has the order 0."""
        if name in self.columns:
            return self.columns[name]
        if name == "freeze" and "freeze_rate" in self.columns:
            return 1 / self.columns["freeze_rate"]
        return np.full(self.size, value_of(self.base, name), form_of(name).dtype)

    def channel_rates(self, server: int) -> Floats:
        """The rate of each move of a server's channel, by point and move. The points must all have outages there."""
        channel = with_outages(self.base.servers[server].channel)
        up, down = self.columns.get(f"up{server + 1}"), self.columns.get(f"down{server + 1}")
        origins, targets = moves_of(channel).nonzero()
        return moves_of(channel)[origins, targets] * rate_multipliers(channel, up, down, self.size)[:, origins]

    def each(self, kind: str) -> np.ndarray:
        """A parameter of each server or source, such as mu, by point and by server or source."""
        return np.column_stack([self.column(name) for name in names_of_kind(self.base, kind)])


def policy_flags(policies: np.ndarray) -> tuple[Flags, Flags]:
    """Whether each policy freezes, and whether it preempts."""
    flags = np.array([policies == name for name in POLICIES]).T @ np.array(list(POLICIES.values()))
    return flags[:, 0], flags[:, 1]


def _kind_of_loss(losses: Floats) -> Floats:
    """0 for no loss, 1 for the loss of every packet, and a half for anything between."""
    return np.where((losses > 0) & (losses < 1), 0.5, losses)
