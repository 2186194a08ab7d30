"""What the recurrent chain tells of one source, once either engine has solved it."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.states.batch import Batch
from fastaoi.states.skeleton import BIRTHS, COPIES, FIRST_SERVER, PERIOD, SENDS


class Traffic(NamedTuple):
    """One row for each system of a batch, in the batch's unit of time and order of servers."""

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
