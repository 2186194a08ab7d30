"""LU factors of any chain, by SuperLU."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu, spsolve_triangular

from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError

MAX_ENTRIES = 20_000_000


class SuperLU:
    """Solves with -S, where S has `rates` off its diagonal and each row leaks at its rate in `exits`."""

    def __init__(self, indptr: Ints, indices: Ints, rates: Floats, exits: Floats) -> None:
        if len(indices) > MAX_ENTRIES:
            raise LimitError(
                f"this cyclic chain has {len(indices):,} non-zeros, past SuperLU's limit here of {MAX_ENTRIES:,}. "
                "Use fewer states, or number them so that fewer edges point back."
            )
        self._factors = [_Factors(indptr, indices, *pair) for pair in zip(rates, exits, strict=True)]

    def forward(self, b: Floats) -> Floats:
        """y with y·(-S) = b."""
        return np.array([factors.forward(row) for factors, row in zip(self._factors, b, strict=True)])

    def backward(self, b: Floats) -> Floats:
        """x with (-S)·x = b."""
        return np.array([factors.backward(row) for factors, row in zip(self._factors, b, strict=True)])


class _Factors:
    """Factors of -Sᵀ as plain arrays, since SciPy's object cannot be pickled, and leaks if another thread frees it."""

    def __init__(self, indptr: Ints, indices: Ints, rates: Floats, exits: Floats) -> None:
        moves = csr_array((rates, indices, indptr), shape=(len(exits),) * 2)
        moves = moves - diags_array(moves.diagonal())
        matrix = (diags_array(moves.sum(axis=1) + exits) - moves).T.tocsc()
        try:
            # The matrix is diagonally dominant, so it needs no pivoting, which would only add fill.
            lu = splu(matrix, permc_spec="COLAMD", diag_pivot_thresh=0)
        except (RuntimeError, MemoryError) as error:
            raise LimitError(f"SuperLU failed on this chain ({error}). Make it smaller or less stiff.") from None
        self.lower, self.upper, self.rows, self.columns = lu.L, lu.U, lu.perm_r.copy(), lu.perm_c.copy()

    def forward(self, b: Floats) -> Floats:
        return _solve(self.lower, self.upper, self.rows, self.columns, b)

    def backward(self, b: Floats) -> Floats:
        return _solve(self.upper.T, self.lower.T, self.columns, self.rows, b)


def _solve(lower: csr_array, upper: csr_array, rows: Ints, columns: Ints, b: Floats) -> Floats:
    permuted = np.empty(len(b))
    permuted[rows] = b
    return spsolve_triangular(upper, spsolve_triangular(lower, permuted), lower=False)[columns]
