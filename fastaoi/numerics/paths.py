"""Which states of a chain lead to which."""

import numpy as np
from scipy.sparse import sparray
from scipy.sparse.csgraph import dijkstra

from fastaoi.arrays import Flags


def reached(moves: sparray, starts: Flags) -> Flags:
    """The states on some path from one of `starts`. Every stored entry of `moves` is an edge."""
    if not starts.any():
        return starts
    return np.isfinite(dijkstra(moves, indices=np.flatnonzero(starts), unweighted=True, min_only=True))
