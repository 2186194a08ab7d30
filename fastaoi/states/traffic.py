"""What the recurrent chain tells of one source, once either engine has solved it."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.numerics.products import dot
from fastaoi.states.batch import Batch


class Traffic(NamedTuple):
    """One row for each system of a batch, in the batch's unit of time and order of servers."""

    initial: Floats
    """What a new packet finds: the absorbing chain's initial vector on the skeleton, less any births in freezes."""
    birth_rate: Floats
    """The rate at which absorbing chains start. With a buffer, more packets are born than are sent."""
    generation_rate: Floats
    utilization: Floats

    @classmethod
    def of(cls, batch: Batch, time: Floats, activity: Floats) -> "Traffic":
        """From the time in each recurrent state and its `activity` (see `Skeleton`), over any one period."""
        skeleton, period = batch.skeleton, time.sum(axis=1)
        entering = skeleton.births(batch.causes, activity)
        births = entering.sum(axis=1)
        if skeleton.rules.births_in_freezes:
            births += skeleton.births_in_freezes(batch.causes, time).sum(axis=1)
        sends, busy = dot(activity, skeleton.sends(batch.causes)), skeleton.busy(time, np.ones((1, 1)))
        return cls(entering / births[:, None], births / period, sends / period, np.minimum(busy / period[:, None], 1))
