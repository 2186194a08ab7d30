"""Many variations of one system, held as columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.model.parameters import split_name, with_parameters
from fastaoi.model.service import Erlang
from fastaoi.model.system import System


@dataclass(frozen=True)
class Points:
    """`columns` holds checked values by parameter name. Any other parameter is as in `base`."""

    base: System
    columns: Mapping[str, np.ndarray]
    size: int

    def take(self, rows: Ints | slice) -> "Points":
        size = len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows)
        return Points(self.base, {name: column[rows] for name, column in self.columns.items()}, size)

    def with_freeze(self, freeze: Floats) -> "Points":
        return replace(self, columns={**self.columns, "freeze": freeze})

    def system(self, row: int) -> System:
        return with_parameters(self.base, {name: column[row] for name, column in self.columns.items()})

    def largest(self) -> System:
        """A system about as costly as the costliest of the points, for sizing chunks."""
        extremes = {name: column.max() for name, column in self.columns.items() if name.startswith("order")}
        if (k := self.columns.get("k")) is not None:
            extremes["k"] = k[k < np.inf].max(initial=1)
        extremes["preempt"] = bool(np.any(self.where("preempt", True)))
        return with_parameters(self.base, extremes | {"freeze": 1.0})

    def column(self, name: str) -> np.ndarray:
        """A parameter's value at every point. A phase-type service has the order 0."""
        if name in self.columns:
            return self.columns[name]
        if name == "freeze" and "freeze_rate" in self.columns:
            return 1 / self.columns["freeze_rate"]
        return np.full(self.size, self._fixed(name))

    def where(self, name: str, value: object) -> Flags | bool:
        """Where a parameter has a value. It is one bool for all points if the parameter is fixed."""
        return self.columns[name] == value if name in self.columns else self._fixed(name) == value

    def per_server(self, kind: str) -> np.ndarray:
        """mu, loss or order, by point and server."""
        return np.column_stack([self.column(f"{kind}{place + 1}") for place in range(len(self.base.servers))])

    def _fixed(self, name: str) -> object:
        kind, index = split_name(name)
        if index is None:
            return float(self.base.k) if name == "k" else getattr(self.base, name)
        server = self.base.servers[index]
        if kind == "order":
            return float(server.service.order) if isinstance(server.service, Erlang) else 0.0
        return server.rate if kind == "mu" else server.loss
