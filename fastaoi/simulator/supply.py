"""Service times from the user's own latencies, drawn in Python and handed to the event loop a pool at a time."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, InputTypeError, located
from fastaoi.model.system import System
from fastaoi.traces import measured


class Supply(NamedTuple):
    mean: float
    draw: Callable[[int, np.random.Generator], Floats]


def supplies_of(system: System, latencies: Sequence[Any] | None) -> dict[int, Supply]:
    """By server, for those that do not serve by their own law."""
    if latencies is None:
        return {}
    cure = "Give a list with samples, a scipy.stats law, a constant or None for each server, as in [samples, None]."
    if not isinstance(latencies, list | tuple | np.ndarray) or getattr(latencies, "ndim", 1) == 0:
        raise InputTypeError(f"latencies is {latencies!r:.100}. {cure}")
    if len(latencies) != len(system.servers):
        raise InputError(
            f"latencies has {len(latencies):,} entries, but the system has {len(system.servers)} servers. {cure}"
        )
    supplies = {}
    for server, data in enumerate(latencies):
        if data is not None:
            with located(f"latencies[{server}]"):
                supplies[server] = _supply(data)
    _caution_of_ranking(system, supplies)
    return supplies


def _supply(data: Any) -> Supply:
    if measured.is_law(data):
        law = measured.check_law(data)
        return Supply(float(law.mean()), lambda size, random: law.rvs(size=size, random_state=random))
    if isinstance(data, Real) and not isinstance(data, bool):
        constant = float(data)
        if not 0 < constant < math.inf:
            raise InputError(f"a constant latency must be finite and > 0, got {data!r}. Use None for the server's law.")
        return Supply(constant, lambda size, _: np.full(size, constant))
    samples = measured.check_samples(data, 1)
    return Supply(float(samples.mean()), lambda size, random: random.choice(samples, size))


def _caution_of_ranking(system: System, supplies: dict[int, Supply]) -> None:
    stated = np.array([1 / server.rate for server in system.servers])
    means = np.array([supplies[place].mean if place in supplies else own for place, own in enumerate(stated)])
    ranked = means[np.argsort(stated, kind="stable")]
    if (ranked[:-1] > 1.05 * ranked[1:]).any():
        progress.caution(
            "The dispatch rule ranks servers by the system's rates, and the latencies' means are in another order. To "
            "prefer the faster server, give each the rate 1/mean."
        )
