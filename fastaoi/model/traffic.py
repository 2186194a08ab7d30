"""What the recurrent chain tells of a system, once either engine has solved it."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.model.batch import Batch


class Traffic(NamedTuple):
    """One row for each system of a batch, in the batch's unit of time and order of servers."""

    initial: Floats
    """What a new packet finds: the absorbing chain's initial vector, on the skeleton."""
    generation_rate: Floats
    utilization: Floats

    @classmethod
    def of(cls, batch: Batch, time: Floats, activity: Floats) -> "Traffic":
        """From the time in each recurrent state and its `activity` (see `Skeleton.arrivals`), over any one period."""
        period = time.sum(axis=1)
        arrivals = batch.skeleton.arrivals(batch.causes, activity)
        sends = arrivals.sum(axis=1)
        busy = batch.skeleton.busy(time, np.ones((1, 1)))
        return cls(arrivals / sends[:, None], sends / period, np.minimum(busy / period[:, None], 1))
