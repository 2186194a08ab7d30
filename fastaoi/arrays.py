"""Names for the array types in annotations, and the grouping of rows."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Flags = NDArray[np.bool_]


def equal_sets(keys: list[np.ndarray]) -> list[Ints]:
    """The sets of rows on which all keys are equal. Each set ascends."""
    varying = [key.astype(str) if key.dtype == object else key for key in keys if (key != key[0]).any()]
    if not varying:
        return [np.arange(len(keys[0]))]
    ranked = np.lexsort(varying)
    changes = np.any([key[ranked][1:] != key[ranked][:-1] for key in varying], axis=0)
    return np.split(ranked, np.flatnonzero(changes) + 1)
