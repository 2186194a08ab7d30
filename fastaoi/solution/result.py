"""The result of a solve."""

from dataclasses import dataclass

from fastaoi.model.system import System
from fastaoi.solution.distribution import Distribution


@dataclass(frozen=True, eq=False)
class Solution:
    """The exact laws of AoI and peak AoI. It can be pickled, and shared between threads.

    A bare chain does not tell how often packets are sent, so the fields after `engine` are None for one.
    """

    aoi: Distribution
    peak: Distribution
    engine: str
    """"sparse" or "reduced"."""
    system: System | None = None
    generation_rate: float | None = None
    """Packets sent per unit of time."""
    delivery_rate: float | None = None
    """Packets accepted by the monitor per unit of time."""
    utilization: tuple[float, ...] | None = None
    """The share of time that each server is busy, in the order of `system.servers`."""
